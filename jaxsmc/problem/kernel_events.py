"""A model's events and updates as the pure functions of arrays that the kernels call."""

import functools
import itertools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmc import limits
from jaxsmc.kernels import lanes, network
from jaxsmc.kernels.draws import COUNT_SAMPLERS
from jaxsmc.kernels.linearisation import stack
from jaxsmc.kernels.network import Lanes, in_any
from jaxsmc.kernels.random_bits import Seed
from jaxsmc.models.bursts import summed
from jaxsmc.models.counts import MOMENTS
from jaxsmc.models.distributions import Written, argument_range, is_count_argument
from jaxsmc.models.evaluation import count_sum, evaluate
from jaxsmc.models.events import Action, Event, keyed
from jaxsmc.models.expressions import Expression, Name, names_in
from jaxsmc.models.lowering import ELAPSED
from jaxsmc.problem.kernel_functions import Scope

_DEFAULTS: dict[str, dict[str, Any]] = {
    "Binomial": {"total_count": 1},
    "BetaBinomial": {"total_count": 1},
    "GammaPoisson": {"rate": 1.0},
    "DiscreteUniform": {"low": 0, "high": 1},
}


class Functions(Protocol):
    """Turns trees into functions of arrays, for either form of network."""

    @property
    def states(self) -> tuple[str, ...]: ...

    @property
    def is_count(self) -> tuple[bool, ...]: ...

    def rates(self, trees: Sequence[Expression]) -> Callable[..., Sequence[Array]]: ...

    def rate_bounds(self, trees: Sequence[Expression]) -> Callable[..., Sequence[tuple[Array, Array]]]: ...


def _as_count(tree: Expression, names: dict[str, Any], exact: dict[str, Array]) -> tuple[Array, Array]:
    """The value as an int32, and whether it is a count. One that is `exact` never passes through float32."""
    value = jnp.asarray(evaluate(tree, names, jnp), jnp.float32)
    whole = jnp.round(value)
    count = jnp.minimum(whole, limits.MAX_COUNT * 1.1).astype(jnp.int32)
    if isinstance(tree, Name) and tree.name in exact:
        count = jnp.where(jnp.abs(value) < 1.1 * limits.MAX_COUNT, exact[tree.name], count)
        return jnp.maximum(count, 0), count >= 0
    valid = (whole >= 0) & (jnp.abs(value - whole) <= 1e-6 + 5e-7 * whole)
    return jnp.where(valid, count, 0), valid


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


class _Values:
    """Expressions, or laws of one family, side by side."""

    def __init__(self, scope: Functions, values: Sequence[Expression | Written]) -> None:
        keys, first = [key for key, _ in keyed(values[0])], values[0]
        by_key = {key: [dict(keyed(value))[key] for value in values] for key in keys}
        self.count, self.arguments = len(values), {key: scope.rates(trees) for key, trees in by_key.items()}
        self.form: Expression | Written = (
            Written(first.family, tuple((key, Name(key)) for key in keys))
            if isinstance(first, Written)
            else Name(keys[0])
        )
        self.sums = {
            key: np.array(sums, np.int32)
            for key, trees in by_key.items()
            if all(sums := [count_sum(tree, scope.states, scope.is_count) for tree in trees])
        }

    def given(self, state: Lanes, values: Lanes, elapsed: Any) -> list[dict[str, Any]]:
        """For each entry of the lanes."""
        found = {key: function(state, values, elapsed) for key, function in self.arguments.items()}
        return [dict(zip(found, own)) for own in zip(*found.values())] or [{}] * (self.count if len(state) > 1 else 1)

    def counts(self, state: Lanes, values: Lanes, elapsed: Any, seed: Seed) -> tuple[Lanes, Lanes]:
        """And whether each is valid."""
        sums, found = {key: lanes.product(sums, state) for key, sums in self.sums.items()}, []
        for entry, given in enumerate(self.given(state, values, elapsed)):
            own = seed.child(entry) if entry else seed
            if state[0].ndim > 1:
                own = seed.child(np.arange(self.count)[:, None])._replace(streams=seed.streams[None])
            found.append(draw_count(self.form, given, {key: rows[entry] for key, rows in sums.items()}, own))
        return tuple(count for count, _ in found), tuple(valid for _, valid in found)

    def moments(self, state: Lanes, values: Lanes, elapsed: Any) -> tuple[Lanes, Lanes]:
        """The means and the sds."""
        form, every = self.form, self.given(state, values, elapsed)
        pairs = [
            MOMENTS[form.family](**count_arguments(form, given))
            if isinstance(form, Written)
            else (given[form.names[0]], 0)
            for given in every
        ]
        sds = (lax.stop_gradient(jnp.sqrt(jnp.maximum(variance + 0 * mean, 0))) for mean, variance in pairs)
        return tuple(mean for mean, _ in pairs), tuple(sds)


def _everywhere(flags: Sequence[Array], state: Lanes) -> Array:
    shape = state[0].shape[-1:]
    return ~in_any([~jnp.broadcast_to(flag, (*flag.shape[:-1], *shape)) for flag in flags])


class _Assignments:
    """They all read the state from before any."""

    def __init__(self, scope: Functions, assignments: Sequence[tuple[str, Expression | Written]]) -> None:
        places, by_kind = {name: place for place, name in enumerate(scope.states)}, dict[tuple[Any, ...], list[Any]]()
        for name, value in assignments:
            is_sum = [bool(count_sum(tree, scope.states, scope.is_count)) for _, tree in keyed(value)]
            by_kind.setdefault((scope.is_count[places[name]], _form_of(value), *is_sum), []).append(
                (places[name], value)
            )
        self.groups = [
            (kind[0], np.array([place for place, _ in own]), _Values(scope, [value for _, value in own]))
            for kind, own in by_kind.items()
        ]
        self.changes = np.isin(scope.states, [name for name, _ in assignments])

    def apply(self, state: Lanes, values: Lanes, elapsed: Any, seed: Seed) -> tuple[Lanes, Array]:
        after, valid = state, list[Array]()
        for number, (is_count, places, own) in enumerate(self.groups):
            if is_count:
                counts, fits = own.counts(state, values, elapsed, seed.child(number))
                rows = tuple(count.astype(state[0].dtype) for count in counts)
            else:
                amounts = own.moments(state, values, elapsed)[0]
                rows, fits = lanes.as_held(amounts, state), tuple(~jnp.isnan(amount) for amount in amounts)
            after, valid = lanes.replaced(after, places, rows), [*valid, *fits]
        return after, _everywhere(valid, state)

    def on_average(self, state: Lanes, values: Lanes, elapsed: Any) -> Lanes:
        after = state
        for _, places, own in self.groups:
            means, sds = own.moments(state, values, elapsed)
            if isinstance(own.form, Written):
                means = lanes.plus(means, [sd * held for sd, held in zip(sds, lanes.picked(state, places))])
            after = lanes.replaced(after, places, means)
        return after

    def noise_root(self, state: Lanes, values: Lanes, elapsed: Any) -> Array:
        return jnp.zeros((len(self.changes), 1, state[0].shape[-1]), state[0].dtype)


class _Firings:
    """Reactions with amounts of one kind, none of which reads what an earlier one changes."""

    def __init__(self, scope: Functions, actions: Sequence[Action], mean_amount: Written | None = None) -> None:
        """`mean_amount` is given if its moments are not those of the action's own."""
        places, self.is_count = {name: place for place, name in enumerate(scope.states)}, scope.is_count
        self.jumps = np.zeros((len(actions), len(places)), np.int32)
        for row, action in enumerate(actions):
            for sign, side in ((-1, action.reactants), (1, action.products)):
                np.add.at(self.jumps[row], [places[name] for name, _ in side], [sign * count for _, count in side])
        self.amounts, self.changes = (
            _Values(scope, [action.values[0] for action in actions]),
            np.asarray(self.jumps.any(axis=0)),
        )
        self.mean_amounts = _Values(scope, [mean_amount]) if mean_amount else self.amounts

    def apply(self, state: Lanes, values: Lanes, elapsed: Any, seed: Seed) -> tuple[Lanes, Array]:
        counted = self.changes & np.array(self.is_count)
        if not (counted.any() or isinstance(self.amounts.form, Written)):
            amounts = self.amounts.moments(state, values, elapsed)[0]
            valid = _everywhere([~jnp.isnan(amount) for amount in amounts], state)
            return lanes.moved(self.is_count, state, self.jumps, amounts), valid
        times, fits = self.amounts.counts(state, values, elapsed, seed)
        after = lanes.moved(self.is_count, state, self.jumps, times)
        # So as not to wrap round, a count too large is held just above the limit.
        added = lanes.product(self.jumps.T, [count.astype(jnp.float32) for count in times])
        held = [jnp.where(gain > limits.MAX_COUNT, limits.MAX_COUNT + 1, count) for gain, count in zip(added, after)]
        stays = [(count >= 0) & (gain > -2e9) for gain, count in zip(added, held)]
        stocked = lanes.picked(stays, np.flatnonzero(counted)) if counted.any() else ()
        return lanes.either(counted, held, after), _everywhere([*fits, *stocked], state)

    def on_average(self, state: Lanes, values: Lanes, elapsed: Any) -> Lanes:
        return lanes.plus(state, lanes.product(self.jumps.T, self.mean_amounts.moments(state, values, elapsed)[0]))

    def noise_root(self, state: Lanes, values: Lanes, elapsed: Any) -> Array:
        return stack(self.mean_amounts.moments(state, values, elapsed)[1], state[0])[None] * self.jumps.T[:, :, None]


def _form_of(value: Expression | Written) -> Hashable:
    return (value.family, *dict(value.arguments)) if isinstance(value, Written) else None


def assigning(scope: Functions, assignments: Sequence[tuple[str, Expression | Written]]) -> tuple[network.Action, ...]:
    return (_Assignments(scope, assignments),) if assignments else ()


def in_runs(scope: Functions, actions: Sequence[Action]) -> tuple[network.Action, ...]:
    """Consecutive ones of a kind happen at once, if none reads what an earlier one changes."""
    counts, runs = {name for name, is_count in zip(scope.states, scope.is_count) if is_count}, list[list[Action]]()
    for _, alike in itertools.groupby(
        actions, lambda action: action.amount and (_form_of(action.amount), counts.isdisjoint(action.species))
    ):
        changed = set[str]()
        for action in alike:
            reads = [*names_in(*action.trees), *dict(action.assignments), *dict(action.reactants)]
            if not changed or changed.intersection(reads):
                runs, changed = [*runs, []], set()
            runs[-1].append(action)
            changed.update(action.species)
    return tuple(
        _Firings(scope, run)
        if run[0].amount
        else _Assignments(scope, [pair for own in run for pair in own.assignments])
        for run in runs
    )


def kernel_event(scope: Scope, event: Event, has_steps: bool) -> network.Event:
    condition = functools.partial(scope.evaluate_one, event.condition) if event.condition else None
    parts, burst = in_runs(scope, event.actions), None
    if event.counter and parts and isinstance(law := event.actions[0].amount, Written):
        total, trees = summed(law, Name(event.counter.name)), event.actions[0].trees
        # Event by event, there is never more than one firing to make up.
        making = _Firings(scope, [replace(event.actions[0], amount=total if has_steps else law)], total)
        is_steady = {*scope.states, ELAPSED}.isdisjoint(names_in(*trees))
        argument = functools.partial(scope.of_values, trees) if is_steady else None
        place, parts = scope.states.index(event.counter.name), (making, *parts[1:])
        burst = network.Burst(place, tuple(making.jumps[0].tolist()), law.family == "Poisson", argument)
    laws = [action.amount for action in event.actions if isinstance(action.amount, Written)]
    is_slow = any(law.family != "Geometric" for law in laws) or bool(burst and has_steps)
    return network.Event(condition, parts, is_slow, burst)
