"""A model's expressions as the functions of a `WideNetwork`."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmc.kernels import sparse
from jaxsmc.kernels.lanes import as_floats
from jaxsmc.kernels.network import Lanes, Network, Target
from jaxsmc.kernels.stacks import joined
from jaxsmc.kernels.wide import Pools, WideNetwork
from jaxsmc.models.events import Event
from jaxsmc.models.expressions import Call, Expression, Name, Number, factors, product
from jaxsmc.models.lowering import Lowering
from jaxsmc.models.observations import Observation
from jaxsmc.problem.kernel_events import Functions, in_runs
from jaxsmc.problem.kernel_functions import Scope, column_density, column_misfit, delayed_values
from jaxsmc.problem.system import STEPS
from jaxsmc.problem.vectorising import Inputs, Vectorised, places_of

_SMALLEST_POOL = 4  # reactions


class WideScope:
    def __init__(self, scope: Scope) -> None:
        self.scope, self.states, self.is_count = scope, scope.states, scope.is_count
        self.places = places_of(scope.states, scope.varying, scope.fixed)

    def inputs(self, state: Lanes, values: Lanes, elapsed: Any = 0.0) -> Inputs:
        """In float32, unless the state or the values are given in double precision."""
        (states,), real = (
            state,
            jnp.float64 if any(array.dtype == jnp.float64 for array in (*state, *values)) else jnp.float32,
        )
        (states,) = as_floats(self.is_count, state) if self.scope.reals else state
        nothing = jnp.zeros(0, real)
        arrays = states, values[0] if self.scope.varying else nothing, values[-1] if self.scope.fixed else nothing
        ranked = [jnp.asarray(array, real).reshape(*array.shape, *[1] * (states.ndim - array.ndim)) for array in arrays]
        return Inputs(ranked, jnp, jnp.asarray(elapsed, real), uses_libraries=STEPS in self.scope.fixed)

    def function(self, trees: Sequence[Expression]) -> Any:
        """Of the state, the values and the time elapsed, as [tree, lane]."""
        vectorised = functools.cache(lambda: Vectorised(trees, self.places))
        return lambda *given: vectorised()(self.inputs(*given))

    def rates(self, trees: Sequence[Expression]) -> Any:
        function = self.function(trees)
        return lambda *given: [function(*given)]

    def rate_bounds(self, trees: Sequence[Expression]) -> Any:
        vectorised = functools.cache(lambda: Vectorised(trees, self.places, timed=True))
        return lambda state, values, *span: [tuple(vectorised().bounds(self.inputs(state, values), *span))]


class _Rows:
    """The columns of one kind of noise go together."""

    def __init__(self, narrow: Scope, observations: Sequence[Observation], readouts: np.ndarray) -> None:
        self.observations, self.readouts, self.has_varying = observations, readouts, bool(narrow.varying)
        scope = WideScope(narrow.with_delays(observations))
        kinds: dict[tuple[Any, ...], list[int]] = {}
        for column, observation in enumerate(observations):
            kinds.setdefault(
                (observation.family, observation.censored, readouts[column].any(), len(observation.arguments)), []
            ).append(column)
        self.order = np.argsort([column for some in kinds.values() for column in some])
        self.kinds = [
            (
                observations[some[0]],
                np.array(some),
                [*map(scope.function, zip(*(observations[n].arguments for n in some)))],
            )
            for some in kinds.values()
        ]

    def _by_kind(self, state: Lanes, values: Lanes, target: Target) -> Iterator[tuple[Any, ...]]:
        varying, lanes = values[: self.has_varying], [1] * (state[0].ndim - 1)
        if len(delayed := delayed_values(self.observations, target)):
            parts = [part.reshape(*part.shape, *lanes[part.ndim - 1 :]) for part in (*varying, delayed)]
            varying = (joined([jnp.broadcast_to(part, (len(part), *state[0].shape[1:])) for part in parts]),)

        def at(columns: Any, part: Array) -> Array:
            return sparse.every_row(jnp.asarray(part), columns).reshape(-1, *lanes)

        for observation, columns, arguments in self.kinds:
            cells = target.by_column(functools.partial(at, columns))
            yield observation, columns, cells, [function(state, (*varying, target.fixed)) for function in arguments]

    def _in_order(self, parts: Sequence[Any], like: Array) -> Array:
        whole = [jnp.broadcast_to(part, (len(kind[1]), *like.shape[1:])) for part, kind in zip(parts, self.kinds)]
        return sparse.every_row(joined(whole), self.order) if whole else jnp.zeros((0, *like.shape[1:]))

    def column_densities(self, state: Lanes, values: Lanes, target: Target) -> Array:
        parts = [
            column_density(
                observation,
                cell,
                given,
                sparse.product(sums, state[0]) if (sums := self.readouts[columns]).any() else None,
            )
            for observation, columns, cell, given in self._by_kind(state, values, target)
        ]
        return self._in_order(parts, state[0])

    def column_density(self, state: Lanes, values: Lanes, target: Target, column: Array, law: int) -> Array:
        """Of a column with noise."""
        found = jnp.zeros(state[0].shape[1:], state[0].dtype)
        for observation, columns, cells, given in self._by_kind(state, values, target):
            if observation.family:
                place = jnp.sum(columns < column).clip(max=len(columns) - 1)
                own = functools.partial(lax.dynamic_index_in_dim, index=place, keepdims=False)
                density = column_density(observation, cells.by_column(own), list(map(own, given)), None, law)
                found = jnp.where(jnp.any(columns == column), density, found)
        return found

    def log_density(self, state: Lanes, values: Lanes, target: Target) -> Array:
        counted = (target.seen | (target.side != 0)).reshape(-1, *[1] * (state[0].ndim - 1))
        return jnp.where(counted, self.column_densities(state, values, target), 0).sum(axis=0).astype(jnp.float32)

    def misfit(self, state: Lanes, values: Lanes, target: Target) -> tuple[Array, Array]:
        pairs = [
            column_misfit(observation, cell, given)
            for observation, _, cell, given in self._by_kind(state, values, target)
        ]
        gaps, variances = (self._in_order([pair[side] for pair in pairs], state[0]) for side in (0, 1))
        return gaps, variances


@dataclass(frozen=True)
class Pooling:
    """Which reactions go together, and their trees. The fixed factors and their sums are left to the host."""

    members: list[np.ndarray]
    factors: list[Expression]
    rates: list[Expression]

    @classmethod
    def find(cls, rates: Sequence[Expression], needs: np.ndarray, lowering: Lowering) -> "Pooling | None":
        """`rates` have been lowered."""
        known, alike, own = {name: tree for tree, name in lowering.hoisted.items()}, dict[Any, list[int]](), []
        for reaction, rate in enumerate(rates):
            powers = factors(rate)
            is_fixed = [all(name in known or name in lowering.fixed for name in factor.names) for factor, _ in powers]
            fixed, rest = (
                [power for power, mark in zip(powers, is_fixed) if mark == wanted] for wanted in (True, False)
            )
            own.append(
                product(
                    [(known.get(factor.name, factor) if isinstance(factor, Name) else factor, n) for factor, n in fixed]
                )
            )
            alike.setdefault((tuple(rest), needs[reaction].tobytes()), []).append(reaction)
        pools = {key: some for key, some in alike.items() if len(some) >= _SMALLEST_POOL}
        singles = sorted(reaction for some in alike.values() if len(some) < _SMALLEST_POOL for reaction in some)
        if not pools:
            return None
        sums = []
        for (rest, _), some in pools.items():
            terms = tuple(own[reaction] for reaction in some)
            is_invalid = Call("<", (Call("min", terms), Number(0.0)))  # which the sum must not hide
            sums.append(
                product([(lowering.hoist(Call("where", (is_invalid, Number(-1.0), Call("+", terms)))), 1), *rest])
            )
        members = [*(np.array([reaction]) for reaction in singles), *map(np.array, pools.values())]
        return cls(
            members, [lowering.hoist(factor) for factor in own], [*(rates[reaction] for reaction in singles), *sums]
        )


def wide_network(
    network: Network,
    narrow: Scope,
    pooling: Pooling | None,
    observations: Sequence[Observation],
    events: Sequence[Event],
    parts: Callable[[Functions], dict[str, Any]],
) -> WideNetwork:
    """The same network in matrix form. The trees have been lowered, and `parts` gives its other functions."""
    scope, is_thinned = WideScope(narrow), network.rate_bounds is not None
    row = _Rows(narrow, observations, np.array(network.readouts, np.int32).reshape(-1, len(narrow.states)))

    pools = None
    if pooling:
        coefficients = scope.function(pooling.factors)
        blank = jnp.zeros((len(narrow.states), 1), jnp.float32), jnp.zeros((len(narrow.varying), 1), jnp.float32)
        pools = Pools(
            pooling.members,
            lambda fixed: coefficients(blank[:1], (blank[1], fixed))[:, 0],
            scope.rates(pooling.rates),
            scope.rate_bounds(pooling.rates) if is_thinned else None,
        )
    changed = replace(
        network,
        **parts(scope),
        rate_factors=None,
        log_density=row.log_density,
        column_densities=row.column_densities,
        column_density=row.column_density,
        misfit=row.misfit,
        elementwise=network.elementwise and network.steps_at is None,
        events=tuple(
            narrow._replace(parts=in_runs(scope, event.actions)) for event, narrow in zip(events, network.events)
        ),
    )
    fields = {name: getattr(changed, name) for name in changed.__dataclass_fields__}
    return WideNetwork(**fields, pools=pools)
