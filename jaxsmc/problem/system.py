"""A model as the kernels see it, with the names that the host needs to read their arrays."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxsmc import limits
from jaxsmc.errors import InputError
from jaxsmc.kernels import sparse
from jaxsmc.kernels.network import Network
from jaxsmc.kernels.wide import WideNetwork
from jaxsmc.models.amounts import state_values
from jaxsmc.models.events import Event
from jaxsmc.models.expressions import TIME, Expression, Name, interpolated_column, substitute
from jaxsmc.models.lowering import slope_name
from jaxsmc.models.observations import Counter, Delay, Observation
from jaxsmc.models.random_rates import RandomRate
from jaxsmc.models.reactions import Reaction
from jaxsmc.problem.renewal import Memory
from jaxsmc.problem.vectorising import Inputs, Vectorised, places_of

FLOAT32_EXACT = 2**24
STEPS, EVENT = "steps()", "event()"  # fixed values that say how an interval is cut and how it ends
HAS_OVERSHOT = "overshot()"  # among named states: whether a step has taken a positive amount below zero


def place_name(space: int, place: int) -> str:
    """The spaces are the states, the unknowns and the fixed values."""
    return f"@{space} {place}"


class Process(NamedTuple):
    """The parts of a model that fix its dynamics, and so its compiled code."""

    reactions: tuple[Reaction, ...]  # the flows too
    species: tuple[str, ...]
    real: frozenset[str]
    events: tuple[Event, ...]
    random: tuple[RandomRate, ...]
    updates: tuple[tuple[str, Expression], ...]
    memories: tuple[Memory, ...] = ()  # those whose weights are unknown


@dataclass(frozen=True, eq=False)
class System:
    """The state is the species, the counters and the random rates; the values are `varying` and then `fixed`."""

    reactions: tuple[Reaction, ...]  # the jumps
    observations: tuple[Observation, ...]
    species: tuple[str, ...]
    state_names: tuple[str, ...]
    varying: tuple[str, ...]
    fixed: tuple[str, ...]
    network: Network
    counters: tuple[Counter, ...]
    process: Process
    hoisted: dict[str, Expression]  # parts of the expressions that the host works out for the kernels
    lowered_rates: tuple[Expression, ...]
    wide: WideNetwork | None  # the same network in matrix form, if it is large

    @property
    def events(self) -> tuple[Event, ...]:
        return self.process.events

    @property
    def flows(self) -> list[Reaction]:
        return [reaction for reaction in self.process.reactions if reaction.is_flow]

    @functools.cached_property
    def places(self) -> dict[str, Name]:
        spaces = enumerate((self.state_names, self.varying, self.fixed))
        return {name: Name(place_name(space, place)) for space, names in spaces for place, name in enumerate(names)}

    def anonymous(self, tree: Expression) -> Expression:
        """With places for names."""
        return substitute(tree, self.places, "")

    @functools.cached_property
    def _weighed(self) -> tuple[str, ...]:
        return *self.varying, *(name for memory in self.process.memories for name in memory.weight_names)

    def with_weights(self, values: np.ndarray) -> np.ndarray:
        """Parameter vectors as the kernels take them, along the last axis: with the weights of unknown delays."""
        if not self.process.memories:
            return values
        distinct, places = np.unique(values.reshape(-1, values.shape[-1]), axis=0, return_inverse=True)
        names = dict(zip(self.varying, distinct.T[..., None]))
        weights = np.hstack([memory.weights(names) for memory in self.process.memories])[places.ravel()]
        return np.concatenate([values, weights.reshape(*values.shape[:-1], -1)], axis=-1)

    @property
    def can_unroll(self) -> bool:
        return len(self.species) <= limits.MAX_UNROLLED[0] and len(self.reactions) <= limits.MAX_UNROLLED[1]

    def require_unrolled(self, what: str, remedy: str) -> None:
        if not self.can_unroll:
            raise InputError(
                "{} serves at most {} species and {} reactions. {}".format(what, *limits.MAX_UNROLLED, remedy)
            )

    @functools.cached_property
    def _hoisted(self) -> Vectorised:
        return Vectorised(list(self.hoisted.values()), places_of(self.fixed))

    @functools.cached_property
    def _rates(self) -> Vectorised:
        return Vectorised(
            [reaction.rate for reaction in self.reactions], places_of(self.state_names, self._weighed, self.fixed)
        )

    @functools.cached_property
    def rate_terms(self) -> int:
        return sum(len(rate.names) for rate in self.lowered_rates)

    @functools.cached_property
    def real_terms(self) -> int:
        """In the flows and the updates."""
        return sum(
            1 + len(tree.names) for tree in (*(flow.rate for flow in self.flows), *dict(self.process.updates).values())
        )

    @functools.cached_property
    def kernel_rates(self) -> Vectorised:
        """As the kernels work them out, from the packed values."""
        return Vectorised(self.lowered_rates, places_of(self.state_names, self._weighed, (*self.fixed, *self.hoisted)))

    def packed(self, fixed: np.ndarray, dtype: type = np.float32) -> np.ndarray:
        """The fixed values as the kernels take them, along the last axis: with the hoisted parts."""
        parts = np.moveaxis(self._hoisted(Inputs([np.moveaxis(fixed.astype(float), -1, 0)])), 0, -1)
        with np.errstate(over="ignore"):
            return np.concatenate([fixed, parts], axis=-1).astype(dtype)

    def later(self, fixed: np.ndarray, elapsed: np.ndarray) -> np.ndarray:
        """The fixed values [moment, name] so long into their leg."""
        names = dict(zip(self.fixed, fixed))
        slopes = [
            names[slope_name(column)] if (column := interpolated_column(name)) else name == TIME for name in names
        ]
        return fixed + np.outer(elapsed, slopes)

    @property
    def delays(self) -> list[Delay]:
        return [delay for column in self.observations for delay in column.delays]

    @property
    def columns(self) -> tuple[Observation, ...]:
        """The observations that data can have. The private ones come after them."""
        return tuple(column for column in self.observations if not column.is_timed)

    @property
    def jumps(self) -> np.ndarray:
        return self.network.jumps

    @property
    def needs(self) -> np.ndarray:
        return self.network.needs

    @functools.cached_property
    def readouts(self) -> np.ndarray:
        return np.array(self.network.readouts, dtype=int).reshape(-1, len(self.state_names))

    @functools.cached_property
    def kept(self) -> np.ndarray:
        """0 for a counter, and otherwise 1: what a row with every cell filled hands on."""
        return np.isin(self.state_names, [counter.name for counter in self.counters], invert=True).astype(np.int32)

    @functools.cached_property
    def kept_within(self) -> np.ndarray:
        """What one leg hands on to the next within an interval: all but the counters of delays."""
        return np.isin(self.state_names, [delay.counter.name for delay in self.delays], invert=True).astype(np.int32)

    def laid_out(self, array: np.ndarray, given: "System", otherwise: Any = 0) -> np.ndarray:
        """By this system's states along the last axis, from an array by the given one's."""
        places = {name: place for place, name in enumerate(given.state_names)}
        found = np.array([places.get(name, -1) for name in self.state_names])
        return np.where(found >= 0, array[..., found], otherwise)

    def reals(self, states: np.ndarray) -> np.ndarray:
        """The values of states as the kernels hold them, along the last axis."""
        return state_values(states, self.network.is_count)

    def held(self, reals: np.ndarray) -> np.ndarray:
        """The inverse of `reals`."""
        with np.errstate(all="ignore"):
            return np.where(self.network.is_count, reals.astype(np.int32), reals.astype(np.float32).view(np.int32))

    def named(self, values: np.ndarray, fixed: np.ndarray, states: np.ndarray | None = None) -> dict[str, Any]:
        """Arrays by name, from arrays whose last axis is the parameter or the species."""
        names: dict[str, Any] = dict(zip(self.varying, _columns(values))) | dict(zip(self.fixed, _columns(fixed)))
        if states is None:
            return names
        names |= dict(zip(self._weighed, _columns(self.with_weights(values))))
        reals = self.reals(states)
        if any(self.network.is_positive):
            names[HAS_OVERSHOT] = (reals[..., np.array(self.network.is_positive)] < 0).any(axis=-1)
        return names | dict(zip(self.state_names, _columns(reals)))

    def can_fire(self, values: np.ndarray, fixed: np.ndarray, states: np.ndarray) -> np.ndarray:
        """[state, reaction]: whether the rate is positive at any of the values, which are [setting, 1, name]."""
        return np.asarray((self.propensities(values, fixed, states[None]) > 0).any(axis=0))

    @functools.cached_property
    def _needed(self) -> tuple[np.ndarray, np.ndarray]:
        return sparse.entries(self.needs)

    def propensities(self, values: np.ndarray, fixed: np.ndarray, states: np.ndarray) -> np.ndarray:
        """[path, reaction], on the host."""
        arrays = [np.asarray(array, float) for array in (self.reals(states), self.with_weights(values), fixed)]
        arrays = [
            np.moveaxis(array.reshape((1,) * (states.ndim - array.ndim) + array.shape), -1, 0) for array in arrays
        ]
        species, needs = self._needed
        is_stocked = ((states[..., species] >= needs) | (needs == 0)).all(axis=-2)
        return np.where(is_stocked, np.moveaxis(self._rates(Inputs(arrays)), 0, -1), 0)


def _columns(array: np.ndarray) -> list[np.ndarray]:
    return [array[..., index] for index in range(array.shape[-1])]
