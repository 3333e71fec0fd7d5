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
from jaxsmc.models.evaluation import count_sum
from jaxsmc.models.events import Action, Event, keyed
from jaxsmc.models.expressions import (
    COMPARISONS,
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
from jaxsmc.models.lowering import ELAPSED, Lowering, running, slope_name
from jaxsmc.models.model import Model
from jaxsmc.models.observations import EACH_LEG, Counter, Observation
from jaxsmc.models.random_rates import in_rounds
from jaxsmc.models.reactions import Reaction, labels_of
from jaxsmc.models.signs import positive_amounts
from jaxsmc.problem.kernel_events import Functions, assigning, kernel_event
from jaxsmc.problem.kernel_functions import RowFunctions, Scope
from jaxsmc.problem.matrix_form import Pooling, wide_network
from jaxsmc.problem.system import EVENT, FLOAT32_EXACT, STEPS, Process, System

_WIDE = 16, 64  # states or reactions, beyond which the kernels take the matrix form
_IDLE = Reaction(None, "", (), (), Number(0.0))  # for a model with no jump, so that no array is empty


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
    observations = tuple(replace(column, censored=column.column in censored) for column in observations)
    observations += tuple(timed.observation for timed in model.timed) * is_timed
    used = model.uses()
    constants = {name for name in model.constants if name in used or not date_in(name)}
    fixed = sorted({*model.priors, *constants, *(name for name in model.free_names() if name in used)} - set(varying))
    for name in used:
        if column := interpolated_column(name):
            fixed += [name, slope_name(column)]
    timed = any(event.condition is None for event in model.events)
    fixed += [name for name in (TIME, STEP_LENGTH) if name in used]
    fixed += [name for name, wanted in ((STEPS, model.step), (EVENT, timed)) if wanted]
    process = Process(
        *(model.reactions, model.counted, model.real, model.events + model.bursts, model.random),
        *(tuple(model.updates.items()), tuple(memory for memory in model.memories if memory.is_unknown)),
    )
    return build_system(process, observations, tuple(varying), tuple(fixed), tuple(counters))


@functools.lru_cache(maxsize=256)
def build_system(
    process: Process,
    observations: tuple[Observation, ...],
    varying: tuple[str, ...],
    fixed: tuple[str, ...],
    more_counters: tuple[Counter, ...] = (),
) -> System:
    _, species, _, events, random, updates, memories = process
    flows = tuple(reaction for reaction in process.reactions if reaction.is_flow)
    reactions = tuple(reaction for reaction in process.reactions if not reaction.is_flow) or (_IDLE,)
    counters = _counters(process.reactions, observations, events, more_counters)
    flowing = {label for flow in flows for label in flow.counted_as}
    amounts = process.real | {counter.name for counter in counters if counter.label in flowing}
    state_names = (*species, *(counter.name for counter in counters), *(rate.name for rate in random))
    real = amounts | {rate.name for rate in random if rate.kind != "count"}
    is_count = tuple(name not in real for name in state_names)
    (needs, jumps), (_, moves) = (_stoichiometry(own, state_names, counters) for own in (reactions, flows))
    needs *= np.array(is_count)
    sums = [None if column.family else count_sum(column.arguments[0], state_names, is_count) for column in observations]
    readouts = [own or (0,) * len(state_names) for own in sums]
    triggers = [event for event in events if event.condition]
    is_wide = len(state_names) > _WIDE[0] or len(process.reactions) > _WIDE[1]

    lowering = Lowering(fixed)

    def lower(tree: Expression) -> Expression:
        return lowering.lower(running(tree))

    rates, flow_rates = (
        tuple(lowering.lower(running(own.rate), is_rate=True) for own in some) for some in (reactions, flows)
    )
    lowered = [replace(column, arguments=tuple(map(lowering.lower, column.arguments))) for column in observations]
    lowered_events, drawn = [event.rewritten(lower) for event in events], [rate.rewritten(lower) for rate in random]
    lowered_updates = [(name, lower(tree)) for name, tree in updates]
    observed = names_in(*(tree for column in observations for tree in column.arguments))
    own_factors = (
        []
        if len(state_names) > limits.MAX_UNROLLED[0]
        else [_parameter_factor(reaction.rate, varying, state_names) for reaction in reactions]
    )
    alphas = [lowering.lower(tree) for tree in own_factors if tree]
    separates = len(alphas) == len(reactions) and not set(varying) & set(observed)
    pooling = Pooling.find(rates, needs, lowering) if is_wide and STEPS not in fixed else None
    hoisted = {name: tree for tree, name in lowering.hoisted.items()}
    weights = (name for memory in memories for name in memory.weight_names)
    scope = Scope(
        state_names, (*varying, *weights), (*fixed, *hoisted), tuple(name for name in state_names if name in real)
    )
    row = RowFunctions(scope.with_delays(lowered), lowered, readouts)

    steps = [Action(((rate.name, rate.value),)) for rate in random if rate.kind == "count"]
    steps += [Action((update,)) for update in updates if update[0] not in real]
    fragile = _needs_exact_floats(reactions, [*steps, *(own for event in events for own in event.actions)], scope)
    fragile |= {
        name
        for own, sums in zip(observations, readouts)
        if not (own.family or any(sums))
        for name in own.trees[0].names
    }
    reads = np.array(readouts, dtype=int).reshape(-1, len(state_names))
    # A triggered event may lower anything that it touches, as may an update.
    assigned = [*dict(updates), *(rate.name for rate in random if rate.kind == "count")]
    touched = [*assigned, *(name for event in triggers for name in event.species)]
    untouched = ~(reads * np.isin(state_names, touched)).any(axis=1)
    nodes = _distinct_calls(
        [*(reaction.rate for reaction in process.reactions), *(tree for column in lowered for tree in column.arguments)]
    )
    thinned = STEPS not in fixed and changes_with_time(*(reaction.rate for reaction in reactions))
    kernel_events = tuple(kernel_event(scope, event, STEPS in fixed) for event in lowered_events)
    bursting = {name for event in events if event.counter for name in event.species} | set(assigned).difference(real)
    changes = {
        name: [
            (table[row, place], own[row].rate)
            for table, own in ((jumps, reactions), (moves, flows))
            for row in np.flatnonzero(table[:, place])
        ]
        for place, name in enumerate(state_names)
        if name in amounts
    }
    positive, rounds = positive_amounts(list(changes), changes, dict(updates), random), in_rounds(random)
    switches = [node for node in _distinct_calls(flow_rates) if _switches_with_time(node, state_names)]

    def parts(scope: Functions) -> dict[str, Any]:
        def values_of(members: list[int]) -> tuple[kernel.Action, ...]:
            return assigning(scope, [(rate.name, rate.value) for rate in (drawn[own] for own in members) if rate.value])

        switching = scope.rate_bounds(switches) if switches else None
        return {
            "rates": scope.rates(rates),
            "rate_bounds": scope.rate_bounds(rates) if thinned else None,
            "random_scales": scope.rates([rate.scale for rate in drawn]) if random else lambda *_: [],
            "rounds": tuple(kernel.Round(np.array(members), values_of(members)) for members in rounds),
            "flows": kernel.Flows(moves, scope.rates(flow_rates), switching) if flows else None,
            "updates": assigning(scope, lowered_updates),
        }

    network = Network(
        **parts(scope),
        jumps=jumps,
        needs=needs,
        is_count=is_count,
        is_positive=tuple(name in positive for name in state_names),
        ceilings=tuple(FLOAT32_EXACT if name in fragile else limits.MAX_COUNT for name in state_names),
        rate_factors=functools.partial(scope.of_values, alphas) if separates else None,
        log_density=row.log_density,
        column_densities=row.column_densities,
        column_density=row.column_density,
        misfit=row.misfit,
        readouts=tuple(readouts),
        ratchets=_find_ratchets(untouched[:, None] * reads @ jumps.T) if reads.any() else (),
        reads=np.array([np.isin(state_names, names_in(*column.arguments)) for column in observations], bool).reshape(
            reads.shape
        ),
        noisy=any(column.family for column in observations),
        smooth=tuple(column.is_smooth for column in observations),
        mixed=tuple(column.is_mixture for column in observations),
        elementwise=all(isinstance(node.function, str) for node in nodes)
        and not any(event.is_slow and event.condition for event in kernel_events),
        events=kernel_events,
        random=tuple(kernel.RandomRate(state_names.index(rate.name), rate.kind) for rate in random),
        steps_at=fixed.index(STEPS) if STEPS in fixed else None,
        event_at=fixed.index(EVENT) if EVENT in fixed else None,
        timed=tuple(column for column, observation in enumerate(observations) if observation.is_timed),
        delayed=tuple(state_names.index(delay.counter.name) for column in observations for delay in column.delays),
        aimless=tuple(
            column
            for column, observation in enumerate(observations)
            if observation.delays or bursting & {*names_in(*observation.arguments)}
        ),
    )
    wide = wide_network(network, scope, pooling, lowered, lowered_events, parts) if is_wide and not triggers else None
    names = species, state_names, varying, fixed
    system = System(reactions, observations, *names, network, tuple(counters), process, hoisted, rates, wide)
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
    found = {counter for column in observations for counter in column.counters}
    found |= {event.counter for event in events if event.counter and event.actions}
    return list(
        dict.fromkeys([*sorted(found, key=lambda counter: (columns[counter.column], labels[counter.label])), *more])
    )


def _stoichiometry(
    reactions: Sequence[Reaction], states: Sequence[str], counters: Sequence[Counter]
) -> tuple[np.ndarray, np.ndarray]:
    """[reaction, state]: what each needs, and its jump."""
    places, counting = {name: place for place, name in enumerate(states)}, dict[str, list[int]]()
    for counter in counters:
        counting.setdefault(counter.label, []).append(places[counter.name])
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


def _switches_with_time(node: Call, states: Collection[str]) -> bool:
    is_timed = ELAPSED in node.names and set(node.names).isdisjoint(states)
    is_plain = is_timed and all(isinstance(inner.function, str) for inner in _distinct_calls([node]))
    return is_plain and node.function in (*COMPARISONS, "floor", "ceil", "round")


def _needs_exact_floats(reactions: Sequence[Reaction], actions: Sequence[Action], scope: Scope) -> set[str]:
    """Names whose rounding to float32 would not stay a small relative error: in differences, and in counts."""

    def is_large(tree: Expression) -> bool:
        return not isinstance(tree, Number) or abs(tree.value) > 1000

    nodes = _distinct_calls(reaction.rate for reaction in reactions)
    trees = [node for node in nodes if node.function == "-" and sum(map(is_large, node.arguments)) > 1]
    # An action may work out a count from others, unless it only adds them up.
    trees += [
        tree
        for action in actions
        for value in action.values
        for _, tree in keyed(value)
        if isinstance(tree, Call) and not (_is_a_rate(value, tree) or count_sum(tree, scope.states, scope.is_count))
    ]
    return set(names_in(*trees))


def _is_a_rate(amount: Expression | Written | None, tree: Expression) -> bool:
    return isinstance(amount, Written) and any(
        tree is argument and not is_count_argument(amount.family, name) for name, argument in amount.arguments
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
