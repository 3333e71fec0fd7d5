"""A model's expressions as the pure functions of arrays that the kernels call."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmc.kernels.densities import family_named, inner_laws
from jaxsmc.kernels.network import Lanes, Target, combine, total
from jaxsmc.kernels.reverse import by_forward_slopes
from jaxsmc.models.bounds import bounds
from jaxsmc.models.evaluation import evaluate
from jaxsmc.models.expressions import Expression
from jaxsmc.models.lowering import ELAPSED
from jaxsmc.models.observations import Observation

_FLOAT32_MATCH = 4e-7  # relative; how near an exact column that is not a sum of counts must come


@dataclass(frozen=True)
class Scope:
    """The names of the kernels' arrays."""

    states: tuple[str, ...]
    varying: tuple[str, ...]
    fixed: tuple[str, ...]
    reals: tuple[str, ...]  # the states that are not counts

    @functools.cached_property
    def is_count(self) -> tuple[bool, ...]:
        return tuple(np.isin(self.states, self.reals, invert=True).tolist())

    def rates(self, trees: Sequence[Expression]) -> Callable[..., Sequence[Array]]:
        """Of the state, the values and the time elapsed."""
        return functools.partial(self.evaluate, trees)

    def rate_bounds(self, trees: Sequence[Expression]) -> Callable[..., Sequence[tuple[Array, Array]]]:
        return functools.partial(self.bound, trees)

    def names(self, state: Lanes, values: Lanes, elapsed: Any = 0.0) -> dict[str, Array]:
        """In float32, unless the state or the values are given in double precision."""
        real = (
            jnp.float64
            if any(getattr(array, "dtype", None) == jnp.float64 for array in (state[0], *values))
            else jnp.float32
        )
        given = dict(zip((*self.states, *self.varying, *self.fixed, ELAPSED), (*state, *values, elapsed)))
        for name in self.reals:
            if given[name].dtype == jnp.int32:
                given[name] = lax.bitcast_convert_type(given[name], jnp.float32)
        return {name: jnp.asarray(value, real) for name, value in given.items()}

    def with_delays(self, observations: Sequence[Observation]) -> "Scope":
        return replace(
            self, varying=(*self.varying, *(delay.name for column in observations for delay in column.delays))
        )

    def evaluate(self, trees: Sequence[Expression], state: Lanes, values: Lanes, elapsed: Any = 0.0) -> list[Array]:
        names = self.names(state, values, elapsed)
        return [jnp.asarray(evaluate(tree, names, jnp), names[ELAPSED].dtype) for tree in trees]

    def of_values(self, trees: Sequence[Expression], values: Lanes) -> list[Array]:
        """For trees that hold no state."""
        return self.evaluate(trees, (jnp.int32(0),) * len(self.states), values)

    def evaluate_one(self, tree: Expression, state: Lanes, values: Lanes, elapsed: Any) -> Array:
        return self.evaluate([tree], state, values, elapsed)[0]

    def bound(self, trees: Sequence[Expression], state: Lanes, values: Lanes, begin: Array, end: Array) -> list[Any]:
        return [bounds(tree, self.names(state, values), ELAPSED, (begin, end)) for tree in trees]


@dataclass(frozen=True)
class RowFunctions:
    scope: Scope  # whose varying names end with the delays'
    observations: Sequence[Observation]
    readouts: Sequence[tuple[int, ...]]

    def _arguments(self, state: Lanes, values: Lanes, target: Target, column: int) -> list[Array]:
        delayed = delayed_values(self.observations, target)
        values = (*values[: len(self.scope.varying) - len(delayed)], *delayed, *target.fixed)
        return self.scope.evaluate(self.observations[column].arguments, state, values)

    def column_density(self, state: Lanes, values: Lanes, target: Target, column: int, law: int | None = None) -> Array:
        given, readout = self._arguments(state, values, target, column), self.readouts[column]
        whole = combine(readout, state) if any(readout) else None
        return column_density(self.observations[column], _cell(target, column), given, whole, law)

    def column_densities(self, state: Lanes, values: Lanes, target: Target) -> list[Array]:
        return [self.column_density(state, values, target, column) for column in range(len(self.observations))]

    def log_density(self, state: Lanes, values: Lanes, target: Target) -> Array:
        counted = target.seen | (target.side != 0)
        terms = [jnp.where(*pair, 0) for pair in zip(counted, self.column_densities(state, values, target))]
        return total([jnp.zeros(state[0].shape, jnp.float32), *terms])

    def misfit(self, state: Lanes, values: Lanes, target: Target) -> tuple[list[Array], list[Array]]:
        pairs = [
            column_misfit(observation, _cell(target, column), self._arguments(state, values, target, column))
            for column, observation in enumerate(self.observations)
        ]
        return [gap for gap, _ in pairs], [variance for _, variance in pairs]


def _cell(target: Target, column: int) -> Target:
    return target.by_column(lambda part: part[column])


def delayed_values(observations: Sequence[Observation], target: Target) -> Any:
    """Where none are given, no column that reads one is in use."""
    return (
        np.ones(sum(len(column.delays) for column in observations), np.float32)
        if target.delayed is None
        else target.delayed
    )


def column_density(
    observation: Observation, cell: Target, given: Sequence[Array], whole: Any, law: int | None = None
) -> Array:
    """`given` is the column's arguments, and `whole` its exact value if it is a sum of counts.

    Of a mixture, `law` takes just the first or the second term.
    """
    if law is not None and observation.is_mixture:
        laws, (chance, *rest) = inner_laws(str(observation.family)), given
        share, own = (1 - chance, rest[laws[0][1] :]) if law else (chance, rest[: laws[0][1]])
        density = column_density(replace(observation, family=laws[law][0]), cell, own, whole)
        return jnp.where((share >= 0) & (share <= 1), jnp.log(share + 1e-30) + density, jnp.nan)
    if observation.family is not None:
        family = family_named(observation.family)
        density = by_forward_slopes(family.log_density)(cell.value, *given)
        if observation.censored:
            within = by_forward_slopes(family.log_within)(cell.value, cell.side, cell.width, *given)
            return jnp.where(cell.side == 0, density, within)
        return density
    if whole is None:
        gap, tolerance = cell.value - given[0], cell.tolerance + _FLOAT32_MATCH * jnp.abs(cell.value)
    else:
        gap, tolerance = (cell.whole - whole).astype(jnp.float32), cell.tolerance
    outside = jnp.maximum(cell.side * gap, -gap - cell.width)
    distance = jnp.where(cell.side == 0, jnp.abs(gap), outside) if observation.censored else jnp.abs(gap)
    return jnp.where(distance <= tolerance, np.float32(0), np.float32(-np.inf))


def column_misfit(observation: Observation, cell: Target, given: Sequence[Array]) -> tuple[Array, Array]:
    return (
        family_named(observation.family).misfit(cell.value, *given)
        if observation.family
        else (cell.value - given[0], cell.tolerance**2 / 3)
    )
