"""Turning a model into a `System`: names become positions, and expressions become JAX functions."""

import functools
import itertools
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxsmc import limits
from jaxsmc.kernels import network as kernel
from jaxsmc.kernels.network import Network
from jaxsmc.models.distributions import Written, is_count_argument
from jaxsmc.models.evaluation import whole_number_sum
from jaxsmc.models.events import Event
from jaxsmc.models.expressions import (
    STEP_LENGTH,
    TIME,
    Call,
    Expression,
    Name,
    Number,
    changes_with_time,
    date_in,
    interpolated_column,
    names_in,
)
from jaxsmc.models.lowering import Lowering, running, slope_name
from jaxsmc.models.model import Model
from jaxsmc.models.observations import EACH_LEG, Counter, Observation
from jaxsmc.models.random_rates import RandomRate
from jaxsmc.models.reactions import Reaction, labels_of
from jaxsmc.problem.kernel_events import kernel_event, lowered_event
from jaxsmc.problem.kernel_functions import RowFunctions, Scope
from jaxsmc.problem.matrix_form import Pooling, wide_network
from jaxsmc.problem.system import EVENT, FLOAT32_EXACT, STEPS, System

_WIDE = 16, 64  # states or reactions, beyond which the kernels take the matrix form


def system_for(
    model: Model,
    varying: Sequence[str],
    exact_species: Sequence[str] = (),
    censored: Collection[str] = (),
    is_timed: bool = False,
    counters: Sequence[Counter] = (),
) -> System:
    """Models of the same structure get the same object, and so share compiled code.

    `is_timed` says whether [timed] applies, and `counters` are wanted besides those that the model needs.
    """
    observations = model.observations + tuple(Observation(name, None, (Name(name),)) for name in exact_species)
    observations = tuple(replace(one, censored=one.column in censored) for one in observations)
    observations += tuple(one.observation for one in model.timed) * is_timed
    used = model.uses()
    constants = {name for name in model.constants if name in used or not date_in(name)}
    fixed = sorted({*model.priors, *constants, *(name for name in model.free_names() if name in used)} - set(varying))
    for name in used:
        if column := interpolated_column(name):
            fixed += [name, slope_name(column)]
    timed = any(one.condition is None for one in model.events)
    fixed += [name for name in (TIME, STEP_LENGTH) if name in used]
    fixed += [name for name, wanted in ((STEPS, model.step), (EVENT, timed)) if wanted]
    parts = model.reactions, observations, model.counted, model.events + model.bursts, model.random
    return build_system(*parts, tuple(varying), tuple(fixed), tuple(counters))


@functools.lru_cache(maxsize=256)
def build_system(
    reactions: tuple[Reaction, ...],
    observations: tuple[Observation, ...],
    species: tuple[str, ...],
    events: tuple[Event, ...],
    random: tuple[RandomRate, ...],
    varying: tuple[str, ...],
    fixed: tuple[str, ...],
    more_counters: tuple[Counter, ...] = (),
) -> System:
    counters, reals = _counters(reactions, observations, events, more_counters), tuple(one.name for one in random)
    counted = (*species, *(one.name for one in counters))
    state_names = (*counted, *reals)
    needs, jumps = _stoichiometry(reactions, state_names, counters)
    sums = [whole_number_sum(one.arguments[0], counted) if one.family is None else None for one in observations]
    readouts = [(one or (0,) * len(counted)) + (0,) * len(reals) for one in sums]
    triggers = [one for one in events if one.condition]
    is_wide = len(state_names) > _WIDE[0] or len(reactions) > _WIDE[1]

    lowering = Lowering(fixed)
    rates = tuple(lowering.lower(running(one.rate), is_rate=True) for one in reactions)
    lowered = [replace(one, arguments=tuple(map(lowering.lower, one.arguments))) for one in observations]
    lowered_events = [lowered_event(one, lambda tree: lowering.lower(running(tree))) for one in events]
    scales = [lowering.lower(running(one.scale)) for one in random]
    observed = names_in(*(tree for one in observations for tree in one.arguments))
    parts = (
        []
        if len(state_names) > limits.MAX_UNROLLED[0]
        else [_parameter_factor(one.rate, varying, state_names) for one in reactions]
    )
    alphas = [lowering.lower(tree) for tree in parts if tree]
    separates = len(alphas) == len(reactions) and not set(varying) & set(observed)
    pooling = Pooling.find(rates, needs, lowering) if is_wide and STEPS not in fixed else None
    hoisted = {name: tree for tree, name in lowering.hoisted.items()}
    scope = Scope(state_names, varying, (*fixed, *hoisted), reals)
    row = RowFunctions(scope.with_delays(lowered), lowered, readouts)

    fragile = _needs_exact_floats(reactions, events, observations, readouts)
    reads = np.array(readouts, dtype=int).reshape(-1, len(state_names))
    # A triggered event may lower anything that it touches.
    untouched = ~(reads * np.isin(state_names, [name for one in triggers for name in one.species])).any(axis=1)
    nodes = _distinct_calls(one.rate for one in reactions)
    thinned = STEPS not in fixed and changes_with_time(*(one.rate for one in reactions))
    kernel_events = tuple(kernel_event(scope, one, STEPS in fixed) for one in lowered_events)
    bursting = {name for one in events if one.counter for name in one.species}
    network = Network(
        jumps=jumps,
        needs=needs,
        ceilings=tuple(FLOAT32_EXACT if name in fragile else limits.MAX_COUNT for name in state_names),
        rates=functools.partial(scope.evaluate, rates),
        rate_factors=functools.partial(scope.of_values, alphas) if separates else None,
        rate_bounds=functools.partial(scope.bound, rates) if thinned else None,
        log_density=row.log_density,
        column_densities=row.column_densities,
        misfit=row.misfit,
        readouts=tuple(readouts),
        ratchets=_find_ratchets(untouched[:, None] * reads @ jumps.T) if reads.any() else (),
        reads=np.array([np.isin(state_names, names_in(*one.arguments)) for one in observations], bool).reshape(
            reads.shape
        ),
        noisy=any(one.family for one in observations),
        smooth=tuple(one.is_smooth for one in observations),
        elementwise=all(isinstance(node.function, str) for node in nodes)
        and not any(one.is_slow and one.condition for one in kernel_events),
        events=kernel_events,
        random=tuple(
            kernel.RandomRate(state_names.index(one.name), one.is_walk, functools.partial(scope.evaluate_one, scale))
            for one, scale in zip(random, scales)
        ),
        steps_at=fixed.index(STEPS) if STEPS in fixed else None,
        event_at=fixed.index(EVENT) if EVENT in fixed else None,
        timed=tuple(column for column, one in enumerate(observations) if one.is_timed),
        delayed=tuple(state_names.index(delay.counter.name) for one in observations for delay in one.delays),
        aimless=tuple(
            column for column, one in enumerate(observations) if one.delays or bursting & {*names_in(*one.arguments)}
        ),
    )
    names = species, state_names, varying, fixed
    wide = (
        wide_network(network, scope, rates, pooling, lowered, lowered_events, scales)
        if is_wide and not triggers
        else None
    )
    system = System(reactions, observations, *names, network, tuple(counters), events, random, hoisted, rates, wide)
    if wide is None:
        system.require_unrolled("A burst, or an event with a condition,", "Use 'at' for a known time, or fewer levels.")
    return system


def _counters(
    reactions: Sequence[Reaction], observations: Sequence[Observation], events: Sequence[Event], more: Sequence[Counter]
) -> list[Counter]:
    """Stored states rest on their order: by column, and then by label."""
    labels = {label: place for place, label in enumerate(labels_of(reactions))}
    columns = {
        column: place for place, column in enumerate((None, EACH_LEG, *(column.column for column in observations)))
    }
    found = {counter for one in observations for counter in one.counters}
    found |= {one.counter for one in events if one.counter and one.actions}
    return list(dict.fromkeys([*sorted(found, key=lambda one: (columns[one.column], labels[one.label])), *more]))


def _stoichiometry(
    reactions: Sequence[Reaction], states: Sequence[str], counters: Sequence[Counter]
) -> tuple[np.ndarray, np.ndarray]:
    """[reaction, state]: what each needs, and its jump."""
    places, counting = {name: place for place, name in enumerate(states)}, dict[str, list[int]]()
    for one in counters:
        counting.setdefault(one.label, []).append(places[one.name])
    needs, made = np.zeros((2, len(reactions), len(states)), np.int32)
    for index, reaction in enumerate(reactions):
        for table, side in ((needs, reaction.reactants), (made, reaction.products)):
            for name, count in side:
                table[index, places[name]] += count
        made[index, [place for label in reaction.counted_as for place in counting.get(label, ())]] = 1
    return needs, made - needs


def _distinct_calls(trees: Iterable[Expression]) -> set[Call]:
    found, waiting = set[Call](), list(trees)
    while waiting:
        if isinstance(node := waiting.pop(), Call) and node not in found:
            found.add(node)
            waiting += node.arguments
    return found


def _parameter_factor(tree: Expression, unknowns: Collection[str], states: Collection[str]) -> Expression | None:
    """α(θ), if the tree is α(θ) ρ(x)."""
    names = set(names_in(tree))
    if names.isdisjoint(unknowns):
        return Number(1.0)
    if names.isdisjoint(states):
        return tree
    if not isinstance(tree, Call) or tree.function not in ("*", "/", "neg"):
        return None
    parts = tuple(part for argument in tree.arguments if (part := _parameter_factor(argument, unknowns, states)))
    return Call(tree.function, parts) if len(parts) == len(tree.arguments) else None


def _needs_exact_floats(
    reactions: Sequence[Reaction], events: Sequence[Event], observations: Sequence[Observation], readouts: list[Any]
) -> set[str]:
    """Names whose rounding to float32 would not stay a small relative error: in differences, and in exact matches."""

    def is_large(tree: Expression) -> bool:
        return not isinstance(tree, Number) or abs(tree.value) > 1000

    trees = [
        one.arguments[0] for one, readout in zip(observations, readouts) if one.family is None and not any(readout)
    ]
    for node in _distinct_calls(one.rate for one in reactions):
        if node.function == "-" and sum(map(is_large, node.arguments)) > 1:
            trees.append(node)
    # An event may work out a count from another, unless that one stands alone as the number of trials.
    trees += [
        tree
        for one in events
        for action in one.actions
        for tree in action.trees
        if isinstance(tree, Call) and not _is_a_rate(action.amount, tree)
    ]
    return set(names_in(*trees))


def _is_a_rate(amount: Expression | Written | None, tree: Expression) -> bool:
    return isinstance(amount, Written) and any(
        tree is one and not is_count_argument(amount.family, name) for name, one in amount.arguments
    )


def _find_ratchets(effects: np.ndarray) -> tuple[tuple[int, ...], ...]:
    """Small signed sums of exact columns that no reaction lowers. They only speed up the guide, so a few suffice."""
    columns = np.flatnonzero(effects.any(axis=1))
    if not len(columns):
        return ()
    singles = np.eye(len(effects), dtype=int)[columns]
    if len(columns) <= 7:
        sums = np.array(list(itertools.product((0, 1, -1), repeat=len(columns)))) @ singles
    else:
        sums = np.cumsum(singles, axis=0)
    candidates = np.concatenate([singles, -singles, sums, -sums])
    clicks = candidates @ effects
    valid = (clicks >= 0).all(axis=1) & clicks.any(axis=1)
    chosen = {tuple(row) for row in candidates[: 2 * len(singles)][valid[: 2 * len(singles)]].tolist()}
    bluntness = clicks.sum(axis=1) * (len(effects) + 1) + np.abs(candidates).sum(axis=1)
    for raised in (clicks.T > 0) & valid:
        if raised.any():
            chosen.add(tuple(candidates[np.argmin(np.where(raised, bluntness, np.inf))].tolist()))
    return tuple(sorted(chosen))
