"""Checks that a model's parts make sense together."""

import math
from typing import Any

from jaxsmc.errors import InputError, quote, suggest
from jaxsmc.models.amounts import changed_by
from jaxsmc.models.distributions import Written, is_distribution
from jaxsmc.models.evaluation import evaluate
from jaxsmc.models.expressions import TIME, Call, Number, changes_with_time, interpolated_column, names_in, walk
from jaxsmc.models.groups import member
from jaxsmc.models.random_rates import in_rounds
from jaxsmc.models.stages import staged_species

Parts = Any  # a `Model`, which imports this


def check_structure(model: Parts) -> None:
    _check_dynamics(model)
    _check_hierarchy(model)
    _check_counting(model)
    _check_updates(model)
    if model.real:
        _check_amounts(model)
    if model.is_ode:
        _check_ode(model)
    if model.is_stationary:
        _check_stationary(model)


def _check_dynamics(model: Parts) -> None:
    """What events, fixed steps and time may depend on."""
    moving = {*model.species, *(rate.name for rate in model.random), *model.priors, *model.each, TIME}
    if model.updates and model.step is None:
        raise InputError(
            f"[update] {next(iter(model.updates))}: an update happens once a step. Give the model a `step`."
        )
    if model.random and model.step is None:
        raise InputError(f"{model.random[0].where}: random rates need fixed steps. Give the model a `step`.")
    schedules = [(event.title, event.schedule_trees) for event in model.events] + [
        ("step", [model.step] if model.step else [])
    ]
    for where, trees in schedules:
        for name in names_in(*trees):
            if name in moving or interpolated_column(name):
                raise InputError(
                    f"{where}: only constants may set a time or a step, not {quote(name.removesuffix('()'))}. For an "
                    "unknown change point, write where(time < tau, a, b) in a rate."
                )
    if (
        model.step
        and set(names_in(model.step)) <= set(model.constants)
        and not 0 < evaluate(model.step, model.constants) < math.inf
    ):
        raise InputError("step must be a length of time above zero.")
    for happening in model.events:
        for name in happening.species:
            if name not in model.counted:
                raise InputError(
                    f"{happening.title}: {quote(name)} is not a species.{suggest(name, model.species)} "
                    "To change a rate at a known time, write where(time < 25, before, after) in it."
                )
        if happening.condition and model.step is None and changes_with_time(happening.condition):
            raise InputError(
                f"{happening.title}: without `step`, a condition cannot depend on time. Use 'at' for a time."
            )
    for reaction in model.reactions:
        nodes = (
            walk(reaction.rate)
            if model.step is None and not reaction.is_flow and changes_with_time(reaction.rate)
            else ()
        )
        if changes_with_time(
            *(node for node in nodes if isinstance(node, Call) and not isinstance(node.function, str))
        ):
            raise InputError(f"{reaction.title}: a function of time has no bound to simulate under. Write it as text.")
    free = model.free_names()
    for name in model.uses():
        if (column := interpolated_column(name)) and column not in free:
            raise InputError(f"{model.uses()[name]}: linear() takes a data column, which {quote(column)} is not.")


def _check_hierarchy(model: Parts) -> None:
    moving = {*model.species, *(rate.name for rate in model.random), *model.each, TIME}
    for name, own in model.each.items():
        for used in names_in(*(tree for _, tree in own.law.arguments)):
            if used in moving:
                raise InputError(
                    f"[each] {name}: its law cannot depend on {quote(used.removesuffix('()'))}. Use unknowns with "
                    "priors, constants, and columns that hold each series' own constants."
                )


def _check_counting(model: Parts) -> None:
    """Counts of firings, their delays and their exact times."""
    counts = {counter.name for counter in model.derived_counters}
    for name in (name for name in model.uses() if name in counts and name in model.process_names()):
        raise InputError(
            f"{model.uses()[name]}: {name} starts again at each row, so the process cannot depend on it. Let the "
            "reaction make a species instead."
        )
    moving = {*model.species, *(rate.name for rate in model.random), TIME}
    for renewal in model.renewals.values():
        if model.step is None:
            raise InputError(f"{renewal.where}: delayed() in a rate needs fixed steps. Give the model a `step`.")
    for delay in (*model.delays, *model.renewals.values()):
        for name in names_in(*delay.law.trees):
            if name in moving or "(" in name or name in model.renewals:
                raise InputError(
                    f"{delay.where}: the law of a delay cannot depend on {quote(name.removesuffix('()'))}. "
                    "Use unknowns and constants."
                )
        if model.snapshots or model.is_stationary:
            raise InputError(
                f"{delay.where}: delayed() follows one path from a start, so it does not serve snapshots or a "
                "stationary start. Give a time to start from, and each copy as a series (--series)."
            )
    if model.timed and model.snapshots:
        raise InputError(f"[timed] {model.timed[0].label}: snapshots have no exact times. Give each copy as a series.")


def _check_updates(model: Parts) -> None:
    in_rounds(model.random)
    for name in (name for name in model.updates if name not in model.species):
        raise InputError(f'[update] {name}: it has levels. Write "{member(name, model.shapes.get(name, ()))}".')
    for reaction in model.reactions if model.updates else ():
        for name in changed_by(reaction) & model.updates.keys():
            raise InputError(
                f"[update] {name}: {reaction.title} changes it too. Give a species an update, or reactions, and not "
                "both."
            )


def _check_amounts(model: Parts) -> None:
    flows, jumps = ([own for own in model.reactions if own.is_flow == wanted] for wanted in (True, False))
    if flows and jumps and model.step is None:
        raise InputError(
            f"The {flows[0].title} is a flow, as it changes only real species, and the {jumps[0].title} is a jump. "
            "Give the model a `step` to mix the two, or make every species real."
        )
    flowing = {label for flow in flows for label in flow.counted_as}
    for timed in (timed for timed in model.timed if timed.label in flowing):
        raise InputError(f"[timed] {timed.label}: a flow has no firings to time. Leave its species out of `real`.")
    for column in model.observations:
        real = model.real | {counter.name for counter in column.counters if counter.label in flowing}
        whole = {None: 0, "Binomial": 0, "BetaBinomial": 2}.get(column.family)
        tree = Number(0.0) if whole is None else column.arguments[whole]
        if column.family and {getattr(node, "function", None) for node in walk(tree)} & {"round", "floor", "ceil"}:
            continue
        for name in (name for name in tree.names if name in real):
            name = staged_species(name) or name
            raise InputError(
                f"[observe] {column.column}: {name} is real, "
                + (
                    f"but {column.family} needs a whole number. Round it, or use Poisson or NegativeBinomial2."
                    if column.family
                    else f'so it is observed only with noise, as in "Poisson({name})" or "Normal({name}, sd)".'
                )
            )
    if model.is_stationary:
        raise InputError('start = "stationary" does not serve real species. Give an earlier time to start from.')


def _check_ode(model: Parts) -> None:
    """Nothing but its start may be left to chance."""
    for event in (event for event in model.events if any(isinstance(own.amount, Written) for own in event.actions)):
        raise InputError(
            f"{event.title}: a differential equation has no chance in it. Write the mean amount, or give the model a "
            "`step`."
        )
    for name, entry in model.initial.items():
        if is_distribution(entry) or (isinstance(entry, Written) and model.snapshots):
            raise InputError(
                f"[initial] {name}: a differential equation takes a random start only in quotes, and not for "
                "snapshots. Write it so, or give the model a `step`."
            )


def _check_stationary(model: Parts) -> None:
    where = 'start = "stationary"'
    if (
        model.events
        or model.random
        or model.step
        or changes_with_time(*(reaction.rate for reaction in model.reactions))
    ):
        raise InputError(f"{where} needs constant rates, with no events or fixed steps. Give a time to start from.")
    lost = {
        name
        for reaction in model.reactions
        for name, heads in reaction.reactants
        if dict(reaction.products).get(name, 0) < heads
    }
    lost |= {
        name for reaction in model.reactions for name, change in reaction.products if change < 0
    }  # a total over stages
    for move in model.reactions:
        if not move.reactants and set(move.rate.names).isdisjoint(model.species):
            for name in (name for name, _ in move.products if name not in lost):
                raise InputError(no_stationary_law(name))


def no_stationary_law(species: str) -> str:
    return (
        f'start = "stationary": the process has no stationary law, as {species} keeps growing. Give it a way to be '
        "lost, or give a time to start from."
    )
