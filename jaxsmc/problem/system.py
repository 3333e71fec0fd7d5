"""A model as the kernels see it, with the names that the host needs to read their arrays."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsmc.kernels.network import Network
from jaxsmc.models.evaluation import evaluate, evaluate_each
from jaxsmc.models.events import Event
from jaxsmc.models.expressions import TIME, Expression, interpolated_column
from jaxsmc.models.lowering import slope_name
from jaxsmc.models.observations import Counter, Observation
from jaxsmc.models.random_rates import RandomRate, state_values
from jaxsmc.models.reactions import Reaction

FLOAT32_EXACT = 2**24
STEPS, EVENT = "steps()", "event()"  # fixed values that say how an interval is cut and how it ends


@dataclass(frozen=True, eq=False)
class System:
    """The state is the species, the counters and the random rates; the values are `varying` and then `fixed`."""

    reactions: tuple[Reaction, ...]
    observations: tuple[Observation, ...]
    species: tuple[str, ...]
    state_names: tuple[str, ...]
    varying: tuple[str, ...]
    fixed: tuple[str, ...]
    network: Network
    counters: tuple[Counter, ...]
    events: tuple[Event, ...]
    random: tuple[RandomRate, ...]
    hoisted: dict[str, Expression]  # parts of the expressions that the host works out for the kernels
    lowered_rates: tuple[Expression, ...]

    @property
    def kernel_names(self) -> tuple[str, ...]:
        return *self.varying, *self.fixed, *self.hoisted

    def packed(self, fixed: np.ndarray, dtype: type = np.float32) -> np.ndarray:
        """The fixed values as the kernels take them, along the last axis: with the hoisted parts."""
        names = dict(zip(self.fixed, _columns(fixed)))
        parts = [np.broadcast_to(evaluate(tree, names), fixed.shape[:-1])[..., None] for tree in self.hoisted.values()]
        with np.errstate(over="ignore"):
            return np.concatenate([fixed, *parts], axis=-1).astype(dtype)

    def later(self, fixed: np.ndarray, elapsed: np.ndarray) -> np.ndarray:
        """The fixed values [moment, name] so long into their leg."""
        names = dict(zip(self.fixed, fixed))
        slopes = [names[slope_name(one)] if (one := interpolated_column(name)) else name == TIME for name in names]
        return fixed + np.outer(elapsed, slopes)

    @functools.cached_property
    def jumps(self) -> np.ndarray:
        return np.array(self.network.jumps)

    @functools.cached_property
    def needs(self) -> np.ndarray:
        return np.array(self.network.needs)

    @functools.cached_property
    def readouts(self) -> np.ndarray:
        return np.array(self.network.readouts, dtype=int).reshape(-1, len(self.state_names))

    @functools.cached_property
    def kept(self) -> np.ndarray:
        """0 for a counter, and otherwise 1: what a row with every cell filled hands on."""
        return np.isin(self.state_names, [one.name for one in self.counters], invert=True).astype(np.int32)

    def reals(self, states: np.ndarray) -> np.ndarray:
        """The values of states as the kernels hold them, along the last axis."""
        return state_values(states, len(self.random))

    def named(self, values: np.ndarray, fixed: np.ndarray, states: np.ndarray | None = None) -> dict[str, Any]:
        """Arrays by name, from arrays whose last axis is the parameter or the species."""
        names = dict(zip(self.varying, _columns(values))) | dict(zip(self.fixed, _columns(fixed)))
        return names if states is None else names | dict(zip(self.state_names, _columns(self.reals(states))))

    def can_fire(self, values: np.ndarray, fixed: np.ndarray, states: np.ndarray) -> np.ndarray:
        """[state, reaction]: whether the rate is positive at any of the values, which are [setting, 1, name]."""
        names, shape = self.named(values, fixed, states[None]), (len(values), len(states))
        positive = [np.broadcast_to(evaluate(one.rate, names) > 0, shape).any(axis=0) for one in self.reactions]
        return np.stack(positive, axis=1) & (states[:, None] >= self.needs).all(axis=2)

    def propensities(self, values: np.ndarray, fixed: np.ndarray, states: np.ndarray) -> np.ndarray:
        """[path, reaction], on the host."""
        rates = evaluate_each([one.rate for one in self.reactions], self.named(values, fixed, states), len(states))
        return np.where(((states[:, None] >= self.needs) | (self.needs == 0)).all(axis=2), rates, 0)


def _columns(array: np.ndarray) -> list[np.ndarray]:
    return [array[..., index] for index in range(array.shape[-1])]
