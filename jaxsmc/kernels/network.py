"""What the kernels know of a model: jumps, and pure functions of arrays.

A `Lanes` is a tuple with one array per species (or parameter, or reaction) and one element per path.
Keeping them apart lets the stoichiometry unroll at trace time into plain vector arithmetic.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmc.kernels.stacks import row_sum

Lanes = tuple[Array, ...]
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

    def apply(self, state: Lanes, values: Lanes, elapsed: Any, seed: Any) -> tuple[Lanes, Array]:
        """The new state, and whether it is valid."""

    def on_average(self, state: Lanes, values: Lanes, elapsed: Any) -> tuple[Array, Array]:
        """The mean new state [state, lane], and its noise's root [state, source, lane]."""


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


class RandomRate(NamedTuple):
    position: int  # in the state, which holds its float32 as the bits of an int32
    is_walk: bool  # else gamma noise
    scale: Callable[..., Array]  # of the state, the values and the time elapsed


@dataclass(frozen=True, eq=False)
class Network:
    """A reaction network and how it is observed. It hashes by identity, as a static argument."""

    jumps: np.ndarray  # [reaction, species]
    needs: np.ndarray  # the count of each species that a reaction requires
    ceilings: tuple[int, ...]  # the largest count of each species that the arithmetic can be trusted with
    rates: Callable[..., Sequence[Array]]  # of the state, the parameter values and perhaps the time elapsed
    # Of the parameter values: each rate's α(θ), if every rate is α(θ) ρ(x) and the noise holds no unknown.
    rate_factors: Callable[[Lanes], Sequence[Array]] | None
    # Where rates change with time: their least and most between two times elapsed.
    rate_bounds: Callable[[Lanes, Lanes, Array, Array], Sequence[tuple[Array, Array]]] | None
    log_density: Callable[[Lanes, Lanes, Target], Array]  # of the row, given int counts and parameter values
    column_densities: Callable[[Lanes, Lanes, Target], ByColumn]  # its terms, whether or not seen
    # A Gaussian stand-in for the row: per column, (observed - expected, variance).
    misfit: Callable[[Lanes, Lanes, Target], tuple[ByColumn, ByColumn]]
    readouts: Rows  # [column][species] for exact columns that are whole-number sums; zeros for the others
    ratchets: Rows  # sums of those columns that no reaction lowers, as [ratchet][column]
    reads: np.ndarray  # [column, state]: whether the column's law depends on it
    noisy: bool
    smooth: tuple[bool, ...]  # [column]: whether its density is smooth in counts that are not whole
    elementwise: bool  # whether `rates` is known to hold nothing but elementwise arithmetic
    events: tuple[Event, ...]
    random: tuple[RandomRate, ...]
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
        return self.has_constant_rates and not (self.events or self.timed or self.delayed)

    @property
    def noise_sources(self) -> int:
        """The reactions, and then the random rates."""
        return len(self.jumps) + len(self.random)

    @property
    def is_count(self) -> tuple[bool, ...]:
        """For each place in the state; the last hold the random rates."""
        return (True,) * (len(self.ceilings) - len(self.random)) + (False,) * len(self.random)

    @property
    def is_noise(self) -> np.ndarray:
        """For each place in the state, whether it holds gamma noise."""
        return np.isin(range(len(self.ceilings)), [one.position for one in self.random if not one.is_walk])

    @functools.cached_property
    def takes(self) -> np.ndarray:
        """The jumps, but for a total over stages, which falls with its stage and competes for nothing."""
        return np.where(self.needs > 0, self.jumps, np.maximum(self.jumps, 0))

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

    def random_scales(self, state: Lanes, values: Lanes, elapsed: Any) -> list[Array]:
        return [jnp.broadcast_to(one.scale(state, values, elapsed), state[0].shape) for one in self.random]

    def with_mean_noise(self, state: Lanes) -> Lanes:
        unit = np.float32(1).view(np.int32)
        return tuple(jnp.full_like(one, unit) if is_noise else one for one, is_noise in zip(state, self.is_noise))

    def where_stocked(self, state: Lanes, rates: Sequence[Array], dtype: Any = jnp.float32) -> Lanes:
        result = []
        for rate, needs in zip(rates, self.needs.tolist()):
            present = [count >= need for count, need in zip(state, needs) if need]
            gated = jnp.where(functools.reduce(jnp.logical_and, present), rate, 0) if present else rate
            result.append(jnp.broadcast_to(gated, state[0].shape).astype(dtype))
        return tuple(result)

    def has_overflowed(self, state: Lanes) -> Array:
        # A count that wrapped round is negative, and so huge when read as unsigned.
        limits = zip(state[: sum(self.is_count)], self.ceilings)
        return functools.reduce(jnp.logical_or, [count.astype(jnp.uint32) > np.uint32(most) for count, most in limits])

    def firing(self, fixed: Array) -> Firing:
        """A choice past the last changes nothing."""

        def fire(state: Lanes, reaction: Array, generator: Any) -> tuple[Lanes, Any]:
            updated = []
            for count, changes in zip(state, self.jumps.T):
                for index in np.flatnonzero(changes).tolist():
                    count = jnp.where(reaction == index, count + changes[index], count)
                updated.append(count)
            return tuple(updated), generator

        return fire

    @property
    def for_events(self) -> "Network":
        """With a rate for each of the `choices`."""
        return self

    def as_floats(self, state: Any) -> Lanes:
        return tuple(
            one.astype(jnp.float32) if is_count else lax.bitcast_convert_type(one, jnp.float32)
            for one, is_count in zip(state, self.is_count)
        )

    def as_state(self, floats: Any) -> Lanes:
        """Counts are rounded, and up from 0.3, as a guide built with none of a species would never use it."""
        return tuple(
            jnp.ceil(one - 0.3).astype(jnp.int32) if is_count else lax.bitcast_convert_type(one, jnp.int32)
            for one, is_count in zip(floats, self.is_count)
        )


def total(arrays: Sequence[Array]) -> Array:
    return functools.reduce(jnp.add, arrays)


def lane_total(rates: Sequence[Array]) -> Array:
    """`total`, and over the rows of any entry in matrix form."""
    return total([row_sum(one) if one.ndim > 1 else one for one in rates])


def in_any(flags: Sequence[Array]) -> Array:
    """For each lane, likewise. XLA's own `any` does not vectorise."""
    by_lane = [row_sum(one.astype(jnp.int32)) > 0 if one.ndim > 1 else one for one in flags]
    return functools.reduce(jnp.logical_or, by_lane)


def combine(coefficients: Any, arrays: Sequence[Array]) -> Array | int:
    """The sum of coefficient * array, skipping zeros at trace time."""
    total: Array | None = None
    for coefficient, array in zip(np.asarray(coefficients).tolist(), arrays):
        if coefficient:
            term = array if coefficient == 1 else coefficient * array
            total = term if total is None else total + term
    return 0 if total is None else total


def exact_gaps(network: Network, state: Lanes, target: Target) -> list[Array]:
    """Observed minus current value of each whole-number column, in exact integer arithmetic."""
    return [count - combine(readout, state) for count, readout in zip(target.whole, network.readouts)]
