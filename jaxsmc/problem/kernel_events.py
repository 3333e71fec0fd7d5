"""A model's events as the pure functions of arrays that the kernels call."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsmc import limits
from jaxsmc.kernels import network
from jaxsmc.kernels.draws import COUNT_SAMPLERS
from jaxsmc.kernels.linearisation import stack
from jaxsmc.kernels.network import Lanes
from jaxsmc.kernels.random_bits import Seed
from jaxsmc.models.bursts import summed
from jaxsmc.models.counts import MOMENTS
from jaxsmc.models.distributions import Written, argument_range, is_count_argument
from jaxsmc.models.evaluation import evaluate
from jaxsmc.models.events import Action, Event
from jaxsmc.models.expressions import Expression, Name, names_in
from jaxsmc.models.lowering import ELAPSED
from jaxsmc.problem.kernel_functions import Scope

_DEFAULTS: dict[str, dict[str, Any]] = {
    "Binomial": {"total_count": 1},
    "BetaBinomial": {"total_count": 1},
    "GammaPoisson": {"rate": 1.0},
    "DiscreteUniform": {"low": 0, "high": 1},
}


def _as_count(tree: Expression, names: dict[str, Any], exact: dict[str, Array]) -> tuple[Array, Array]:
    """The value as an int32, and whether it is a count. A species' own count never passes through float32."""
    if isinstance(tree, Name) and tree.name in exact:
        return exact[tree.name], jnp.asarray(True)
    value = jnp.asarray(evaluate(tree, names, jnp), jnp.float32)
    whole = jnp.round(value)
    valid = (whole >= 0) & (jnp.abs(value - whole) <= 1e-6 + 5e-7 * whole)
    return jnp.where(valid, jnp.minimum(whole, limits.MAX_COUNT * 1.1), 0).astype(jnp.int32), valid


def count_arguments(written: Written, names: dict[str, Any]) -> dict[str, Any]:
    given = _DEFAULTS.get(written.family, {}) | {name: evaluate(tree, names, jnp) for name, tree in written.arguments}
    if "logits" in given:
        given["probs"] = jax.nn.sigmoid(given.pop("logits"))
    return given


def draw_count(
    entry: Expression | Written, names: dict[str, Any], exact: dict[str, Array], seed: Seed
) -> tuple[Array, Array]:
    """A count for each lane, and whether its arguments were valid."""
    if not isinstance(entry, Written):
        return _as_count(entry, names, exact)
    given, valid, trees = count_arguments(entry, names), jnp.asarray(True), dict(entry.arguments)
    for name, value in given.items():
        if is_count_argument(entry.family, name):
            given[name], fits = (
                _as_count(trees[name], names, exact) if name in trees else (jnp.int32(value), jnp.asarray(True))
            )
        else:
            low, high, closed = argument_range(entry.family, name)
            value = jnp.asarray(value, jnp.float32)
            fits = jnp.isfinite(value) & (((value >= low) & (value <= high)) if closed else (value > low))
            given[name] = jnp.where(fits, value, 0.5)
        valid &= fits
    return COUNT_SAMPLERS[entry.family](seed.generator(), **given)[0], valid


@dataclass(frozen=True)
class _Functions:
    scope: Scope
    action: Action
    mean_amount: Written | None = None  # if its moments are not those of the action's own

    @functools.cached_property
    def jump(self) -> list[int]:
        made, taken = dict(self.action.products), dict(self.action.reactants)
        return [made.get(name, 0) - taken.get(name, 0) for name in self.scope.states]

    def apply(self, state: Lanes, values: Lanes, elapsed: Any, seed: Seed) -> tuple[Lanes, Array]:
        names, counts = self.scope.names(state, values, elapsed), dict(zip(self.scope.states, state))
        exact = {name: count for name, count in counts.items() if name not in self.scope.reals}
        valid = jnp.ones(state[0].shape, bool)
        for name, tree in self.action.assignments:
            counts[name], fits = _as_count(tree, names, exact)
            valid &= fits
        if self.action.amount is not None:
            times, fits = draw_count(self.action.amount, names, exact, seed)
            for name, change in zip(self.scope.states, self.jump):
                if change:
                    # So as not to wrap round, a count too large is held just above the limit.
                    most = np.int32(limits.MAX_COUNT // abs(change) + 1)
                    counts[name] = counts[name] + change * jnp.minimum(times, most)
                    valid &= fits & (counts[name] >= 0)
        return tuple(counts.values()), valid

    def on_average(self, state: Lanes, values: Lanes, elapsed: Any) -> tuple[Array, Array]:
        names, amount = self.scope.names(state, values, elapsed), self.mean_amount or self.action.amount
        mean, variance = 0.0, 0.0
        if isinstance(amount, Written):
            mean, variance = MOMENTS[amount.family](**count_arguments(amount, names))
        elif amount is not None:
            mean = evaluate(amount, names, jnp)
        assigned = {name: evaluate(tree, names, jnp) for name, tree in self.action.assignments}
        ends = [assigned.get(name, names[name]) + change * mean for name, change in zip(self.scope.states, self.jump)]
        root = [change * jnp.sqrt(jnp.maximum(variance, 0.0)) for change in self.jump]
        return stack(ends, state[0]), stack(root, state[0])[:, None]


def lowered_event(event: Event, lower: Callable[[Expression], Expression]) -> Event:
    def lowered(action: Action) -> Action:
        amount = action.amount
        if isinstance(amount, Written):
            amount = Written(amount.family, tuple((name, lower(tree)) for name, tree in amount.arguments))
        elif amount is not None:
            amount = lower(amount)
        return replace(
            action, assignments=tuple((name, lower(tree)) for name, tree in action.assignments), amount=amount
        )

    return replace(
        event, actions=tuple(map(lowered, event.actions)), condition=event.condition and lower(event.condition)
    )


def kernel_event(scope: Scope, event: Event, has_steps: bool) -> network.Event:
    condition = functools.partial(scope.evaluate_one, event.condition) if event.condition else None
    parts, burst = [_Functions(scope, one) for one in event.actions], None
    if event.counter and parts and isinstance(law := event.actions[0].amount, Written):
        total, trees = summed(law, Name(event.counter.name)), event.actions[0].trees
        # Event by event, there is never more than one firing to make up.
        parts[0] = _Functions(scope, replace(event.actions[0], amount=total if has_steps else law), total)
        is_steady = {*scope.states, ELAPSED}.isdisjoint(names_in(*trees))
        argument = functools.partial(scope.of_values, trees) if is_steady else None
        place = scope.states.index(event.counter.name)
        burst = network.Burst(place, tuple(parts[0].jump), law.family == "Poisson", argument)
    laws = [one.action.amount for one in parts if isinstance(one.action.amount, Written)]
    return network.Event(condition, tuple(parts), any(one.family != "Geometric" for one in laws), burst)
