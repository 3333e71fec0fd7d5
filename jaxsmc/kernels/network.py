"""What the kernels know of a model: jumps, and pure functions of arrays.

A `Lanes` is a tuple with one array per species (or parameter, or reaction) and one element per path.
Keeping them apart lets the stoichiometry unroll at trace time into plain vector arithmetic.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from jaxsmc.kernels import lanes
from jaxsmc.kernels.lanes import Lanes as Lanes
from jaxsmc.kernels.lanes import combine as combine
from jaxsmc.kernels.stacks import row_sum

LARGEST_AMOUNT = 1e30

Rows = tuple[tuple[int, ...], ...]
ByColumn = Any  # an array for each observed column, or one [column, lane]
Firing = Callable[[Lanes, Array, Any], tuple[Lanes, Any]]  # from the state, a choice and the generators to the next two


class Target(NamedTuple):
    """One row of data. Each field has an element per observed column."""

    value: Array  # float32
    whole: Array  # the value as int32, so that large counts compare exactly
    seen: Array
    tolerance: Array
    side: Array  # -1 or 1 for a cell censored below or above `value`, which guides take as not seen; else 0
    width: Array  # of a range, which runs up from `value` with side 1; else infinite
    # The rest are not by column.
    fixed: Array  # the fixed values as they stand at this row
    delayed: Array | None = None  # [delay, path]: the value of each delayed(), which only a filter knows

    def by_column(self, change: Callable[[Any], Any]) -> "Target":
        return self._replace(**{name: change(getattr(self, name)) for name in self._fields[:-2]})


class Action(Protocol):
    """Its functions take the state, the parameter values and the time elapsed in the interval."""

    changes: np.ndarray  # for each place in the state, whether it may

    def apply(self, state: Lanes, values: Lanes, elapsed: Any, seed: Any) -> tuple[Lanes, Array]:
        """The new state, and whether it is valid."""

    def on_average(self, state: Lanes, values: Lanes, elapsed: Any) -> Lanes:
        """The mean new state, in floats. A count that is drawn lies as many sds out as its place held before."""

    def noise_root(self, state: Lanes, values: Lanes, elapsed: Any) -> Array:
        """Of its firings, as [state, source, lane]."""


class Burst(NamedTuple):
    """For the master equation."""

    counter: int  # its place in the state
    jump: tuple[int, ...]  # for each one made
    is_poisson: bool  # else geometric
    argument: Callable[[Lanes], Sequence[Array]] | None  # of the values, unless it depends on the state or the time


class Event(NamedTuple):
    condition: Callable[..., Array] | None  # None for a timed event
    parts: tuple[Action, ...]  # in turn
    is_slow: bool  # whether it draws by a loop, and so is worth skipping when no lane needs it
    burst: "Burst | None" = None


# A random walk; or, new in each step, a gamma with mean 1, a standard normal, or a count that an action draws.
Kind = Literal["walk", "gamma", "normal", "count"]


class RandomRate(NamedTuple):
    position: int  # in the state
    kind: Kind


class Round(NamedTuple):
    """Random rates that read none of each other's new values. The actions turn plain draws into those values."""

    members: np.ndarray
    actions: tuple[Action, ...]


class Flows(NamedTuple):
    """The reactions that move real amounts with no noise."""

    moves: np.ndarray  # [flow, state]
    rates: Callable[..., Sequence[Array]]  # as a network's
    # If they change with time: the least and most, between two times elapsed, of each part that does so in jumps.
    switches: Callable[[Lanes, Lanes, Array, Array], Sequence[tuple[Array, Array]]] | None


@dataclass(frozen=True, eq=False)
class Network:
    """A reaction network and how it is observed. It hashes by identity, as a static argument."""

    jumps: np.ndarray  # [reaction, species]
    needs: np.ndarray  # the count of each species that a reaction requires
    is_count: tuple[bool, ...]  # for each place in the state
    is_positive: tuple[bool, ...]  # whether a real amount seems to stay so. No likelihood rests on it
    ceilings: tuple[int, ...]  # the largest count of each species that the arithmetic can be trusted with
    rates: Callable[..., Sequence[Array]]  # of the state, the parameter values and perhaps the time elapsed
    # Of the parameter values: each rate's α(θ), if every rate is α(θ) ρ(x) and the noise holds no unknown.
    rate_factors: Callable[[Lanes], Sequence[Array]] | None
    # Where rates change with time: their least and most between two times elapsed.
    rate_bounds: Callable[[Lanes, Lanes, Array, Array], Sequence[tuple[Array, Array]]] | None
    log_density: Callable[[Lanes, Lanes, Target], Array]  # of the row, given int counts and parameter values
    column_densities: Callable[[Lanes, Lanes, Target], ByColumn]  # its terms, whether or not seen
    column_density: Callable[[Lanes, Lanes, Target, Any, int], Array]  # one of them; of a mixture, one law's term
    # A Gaussian stand-in for the row: per column, (observed - expected, variance).
    misfit: Callable[[Lanes, Lanes, Target], tuple[ByColumn, ByColumn]]
    readouts: Rows  # [column][species] for exact columns that are whole-number sums; zeros for the others
    ratchets: Rows  # sums of those columns that no reaction lowers, as [ratchet][column]
    reads: np.ndarray  # [column, state]: whether the column's law depends on it
    noisy: bool
    smooth: tuple[bool, ...]  # [column]: whether its density is smooth in counts that are not whole
    mixed: tuple[bool, ...]  # [column]: whether its noise is a mixture of two laws
    elementwise: bool  # whether the rates and the densities are known to hold nothing but elementwise arithmetic
    events: tuple[Event, ...]
    random: tuple[RandomRate, ...]
    random_scales: Callable[..., Sequence[Array]]  # as `rates`: the sd of each one's noise over a unit of time
    rounds: tuple[Round, ...]
    flows: Flows | None
    updates: tuple[Action, ...]  # they all read the state at a step's start
    # Places among the fixed values: of the interval's number of steps, if the model has fixed steps; and of the
    # number, from 1, of the timed event that ends it, if the model has any.
    steps_at: int | None
    event_at: int | None
    timed: tuple[int, ...]  # the private columns of the labels under [timed]
    delayed: tuple[int, ...]  # for each delayed(), the place in the state of its reaction's counter
    aimless: tuple[int, ...]  # the columns that no proposal could foresee, as bursts or delays move them

    @property
    def has_constant_rates(self) -> bool:
        """Whether it runs event by event, and only an event changes a rate."""
        return self.rate_bounds is None and self.steps_at is None

    @property
    def is_plain(self) -> bool:
        """Whether the process has constant rates and nothing else, as coupling, steering and sharing need."""
        return self.has_constant_rates and all(self.is_count) and not (self.events or self.timed or self.delayed)

    @property
    def is_ode(self) -> bool:
        return self.flows is not None and self.steps_at is None

    @property
    def noise_sources(self) -> int:
        """The reactions, and then the random rates."""
        return len(self.jumps) + len(self.random)

    def holds(self, *kinds: Kind) -> np.ndarray:
        """For each place in the state, whether it has a random rate of one of these kinds."""
        return np.isin(range(len(self.is_count)), [rate.position for rate in self.random if rate.kind in kinds])

    @functools.cached_property
    def is_noise(self) -> np.ndarray:
        """For each place in the state, whether it is drawn anew in each step."""
        return self.holds("gamma", "normal", "count")

    @functools.cached_property
    def is_amount(self) -> np.ndarray:
        """For each place in the state, whether it is real, and no random rate."""
        return np.asarray(~(np.array(self.is_count) | self.is_noise | self.holds("walk")))

    @functools.cached_property
    def pools_of_amounts(self) -> np.ndarray:
        """[pool, state]: the positive amounts that flow into one another. The last pool is empty."""
        moves = self.flows.moves if self.flows else self.jumps
        links = (moves != 0) & (moves < 0).any(axis=0) & np.array(self.is_positive)
        labels = connected_components(csr_array(links).T @ csr_array(links))[1]
        return np.array(labels == np.append(np.flatnonzero(np.bincount(labels) > 1), -1)[:, None], int)

    @functools.cached_property
    def takes(self) -> np.ndarray:
        """The jumps of the counts, but for a total over stages, which falls with its stage and competes for nothing."""
        return np.where(self.needs > 0, self.jumps, np.maximum(self.jumps, 0)) * np.array(self.is_count)

    @functools.cached_property
    def is_simple(self) -> np.ndarray:
        """For each reaction, whether it takes at most one head."""
        return np.asarray(np.minimum(self.takes, 0).sum(axis=1) >= -1)

    @property
    def touches(self) -> np.ndarray:
        """[column, reaction]: whether it changes a state that the column reads."""
        return self.reads @ (self.jumps != 0).T

    @property
    def choices(self) -> int:
        """That the event loop picks among."""
        return len(self.jumps)

    def split(self, array: Array) -> Lanes:
        """From [row, lane]."""
        return tuple(array)

    def join(self, lanes: Sequence[Array]) -> Array:
        return jnp.stack(lanes)

    def with_plain_draws(self, floats: Lanes) -> Lanes:
        """With each gamma at 1, and each other draw at 0 sds."""
        unit, zero = ([jnp.full_like(row, level) for row in floats] for level in (1, 0))
        return lanes.either(self.is_noise, lanes.either(self.holds("gamma"), unit, zero), floats)

    def with_values_drawn(self, floats: Lanes, values: Lanes, elapsed: Any) -> Lanes:
        """The random rates' values, from plain draws in their places."""
        for action in (action for own in self.rounds for action in own.actions):
            floats = action.on_average(floats, values, elapsed)
        return floats

    def with_mean_noise(self, state: Lanes, values: Lanes, elapsed: Any) -> Lanes:
        """In floats."""
        return self.with_values_drawn(self.with_plain_draws(self.as_floats(state)), values, elapsed)

    def drifted(self, floats: Lanes, values: Lanes, elapsed: Any, time: Any) -> Lanes:
        """After the updates, and a step of the flows."""
        after = floats
        for update in self.updates:
            after = lanes.either(update.changes, update.on_average(floats, values, elapsed), after)
        if self.flows is None:
            return after
        flowed = [rate * time for rate in self.flows.rates(floats, values, elapsed)]
        return lanes.plus(after, lanes.product(self.flows.moves.T, flowed))

    def where_stocked(self, state: Lanes, rates: Sequence[Array], dtype: Any = jnp.float32) -> Lanes:
        result = []
        for rate, needs in zip(rates, self.needs.tolist()):
            present = [count >= need for count, need in zip(state, needs) if need]
            gated = jnp.where(functools.reduce(jnp.logical_and, present), rate, 0) if present else rate
            result.append(jnp.broadcast_to(gated, state[0].shape).astype(dtype))
        return tuple(result)

    def has_overflowed(self, state: Lanes) -> Array:
        # A count that wrapped round is negative, and so huge when read as unsigned. So are the bits of inf and NaN.
        sizes = lanes.either(self.is_count, state, [row & np.int32(2**31 - 1) for row in state])
        most = np.where(self.is_count, self.ceilings, np.float32(LARGEST_AMOUNT).view(np.int32)).astype(np.uint32)
        limits = most if len(state) == len(most) else [most[:, None]]
        return in_any([size.astype(jnp.uint32) > limit for size, limit in zip(sizes, limits)])

    def firing(self, fixed: Array) -> Firing:
        """A choice past the last changes nothing."""

        def fire(state: Lanes, reaction: Array, generator: Any) -> tuple[Lanes, Any]:
            updated = []
            for level, changes in zip(lanes.either(self.is_count, state, lanes.as_reals(state)), self.jumps.T.tolist()):
                for index in np.flatnonzero(changes).tolist():
                    level = jnp.where(reaction == index, level + changes[index], level)
                updated.append(level)
            return lanes.either(self.is_count, updated, lanes.as_held(updated, state)), generator

        return fire

    @property
    def for_events(self) -> "Network":
        """With a rate for each of the `choices`."""
        return self

    def as_floats(self, state: Any) -> Lanes:
        return lanes.as_floats(self.is_count, tuple(state))

    def delayed_firings(self, states: Array) -> Array:
        """[delay, lane], from [state, lane]."""
        return self.join(lanes.picked(self.as_floats(self.split(states)), np.array(self.delayed)))

    def as_state(self, floats: Any) -> Lanes:
        """Counts are rounded, and up from 0.3, as a guide built with none of a species would never use it."""
        counts = tuple(jnp.ceil(row - 0.3).astype(jnp.int32) for row in floats)
        return lanes.either(self.is_count, counts, lanes.as_held(floats, counts))


def total(arrays: Sequence[Array]) -> Array:
    return functools.reduce(jnp.add, arrays)


def lane_total(rates: Sequence[Array]) -> Array:
    """`total`, and over the rows of any entry in matrix form."""
    return total([row_sum(rate) if rate.ndim > 1 else rate for rate in rates])


def in_any(flags: Sequence[Array]) -> Array:
    """For each lane, likewise. XLA's own `any` does not vectorise."""
    by_lane = [row_sum(flag.astype(jnp.int32)) > 0 if flag.ndim > 1 else flag for flag in flags]
    return functools.reduce(jnp.logical_or, by_lane)


def exact_gaps(network: Network, state: Lanes, target: Target) -> list[Array]:
    """Observed minus current value of each whole-number column, in exact integer arithmetic."""
    return [count - combine(readout, state) for count, readout in zip(target.whole, network.readouts)]
