"""Words for what went wrong in a simulation."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsmc import limits
from jaxsmc.errors import InputError, quote
from jaxsmc.kernels.densities import SUM_TOLERANCE
from jaxsmc.kernels.jobs import BAD_BOUND, BAD_RATE
from jaxsmc.models.distributions import Written, check_arguments
from jaxsmc.models.evaluation import evaluate
from jaxsmc.models.expressions import TIME
from jaxsmc.models.model import is_whole
from jaxsmc.problem.intervals import Interval
from jaxsmc.problem.legs import is_about_time
from jaxsmc.problem.system import FLOAT32_EXACT, STEPS, System

_MOST_STARTS_EXAMINED = 40
LARGEST_TRUNCATION = 0.02
OVERFLOW_REMEDY = (
    f"Counts may reach {limits.MAX_COUNT:,}, or {FLOAT32_EXACT:,} for a species that a rate subtracts from another "
    "large number. Count in larger units, make such a difference a species of its own, or narrow the priors."
)
_OVERSHOOT_REMEDY = (
    "So does a real amount that passes 1e30, or that a step takes below zero where its noise cannot be. Shorten "
    "`step`, or narrow the priors."
)


def _listing(names: tuple[str, ...], values: np.ndarray) -> str:
    return ", ".join(
        f"{name} = {value:.10g}" if value % 1 == 0 else f"{name} = {value:.6g}" for name, value in zip(names, values)
    )


def _situation(system: System, values: np.ndarray, fixed: np.ndarray, state: np.ndarray) -> str:
    named = {
        name: value
        for name, value in system.named(values, fixed).items()
        if not (is_about_time(name) or " of delay " in name)
    }
    shown = [name for name in system.species if " of delay " not in name]
    shown += [rate.name for rate in system.process.random if not rate.is_hidden]
    state = system.reals(state)[[system.state_names.index(name) for name in shown]]
    parameters = _listing(tuple(named), np.array(list(named.values())))
    return f"at {_listing(tuple(shown), state)}" + (f", with {parameters}" if parameters else "")


def _invalid_part(system: System, names: dict[str, Any]) -> str | None:
    """Among the random rates, the flows and the updates."""
    for rate in system.process.random:
        if not np.all((scale := evaluate(rate.scale, names)) >= 0):
            return f"{rate.where}: its scale is {np.min(scale):g}"
        if rate.value and np.isnan(names[rate.name]) and rate.kind != "count":
            return f"{rate.where}: an argument is out of range"
        if isinstance(rate.value, Written):
            check_arguments(rate.value, names, rate.where)
    for flow in system.flows:
        if np.isnan(evaluate(flow.rate, names)).any():
            return f"The rate of {flow.title} is NaN"
    for name, tree in system.process.updates:
        found = np.ravel(evaluate(tree, names))
        is_valid = ~np.isnan(found) if name in system.process.real else (found >= 0) & is_whole(found)
        if not is_valid.all():
            kind = "" if name in system.process.real else ", which is not a count (use round(...), or make it real),"
            return f"[update] {name} comes to {found[~is_valid][0]:g}{kind}"
    return None


def invalid_path(
    status: int, system: System, values: np.ndarray, fixed: np.ndarray, duration: float, state: np.ndarray
) -> InputError:
    situation = _situation(system, values, fixed, state)
    if status > BAD_BOUND:
        event = system.events[status - BAD_BOUND - 1]
        circle = " Events must not set each other off without end." * bool(event.condition and len(system.events) > 1)
        if event.counter:
            return InputError(
                f"The {event.title} has an argument out of range {situation}. Correct it, or narrow the priors."
            )
        return InputError(
            f"The {event.title} would make a count negative or not whole, or has an argument out of range, "
            f"{situation}. Correct it; round(...), min(...) or Binomial(...) may help.{circle}"
        )
    if status == BAD_BOUND:
        return InputError(
            f"A rate rose above the bound worked out for it {situation}, so it cannot be simulated exactly. Simplify "
            "how it depends on time, or give the model a `step`."
        )
    moments = system.later(fixed, np.linspace(0, duration, 2001))
    if found := _invalid_part(system, system.named(values, moments, state)):
        return InputError(f"{found} {situation}. Correct it (max(0, ...) may help), or narrow the priors.")
    rates = system.propensities(values[None], moments, np.tile(state, (len(moments), 1)))
    badness = np.where(np.abs(rates) < 1e38, rates, -np.inf)
    moment, index = np.unravel_index(np.argmin(badness), rates.shape)
    rate = rates[moment, index]
    kind = f"negative ({rate:.6g})" if rate < 0 else "NaN" if np.isnan(rate) else "negative or NaN in float32"
    when = f" near time {moments[moment, system.fixed.index(TIME)]:.6g}" if TIME in system.fixed else ""
    return InputError(
        f"The propensity of {system.reactions[index].title} is {kind}{when} {situation}. "
        "A propensity must be zero or more in every state: correct it (max(0, ...) may help), or narrow the priors."
    )


def step_advice(system: System, values: np.ndarray, fixed: np.ndarray, state: np.ndarray, duration: float) -> list[str]:
    """A step in which few of any species leave, for a model whose events are too many to simulate one by one."""
    if STEPS in system.fixed:
        return []
    state = np.maximum(state, 1)
    hazards = (
        np.nan_to_num(system.propensities(values[None], fixed, state[None])[0], posinf=0) @ (system.jumps < 0) / state
    )
    step = min(duration, 0.1 / max(np.nan_to_num(hazards).max(), 1e-300))
    return [
        f"With so many events, consider fixed steps, such as step = {step:.1g} in the model: their cost does not grow "
        "with the population. That is a slightly different model, so check it with half the step."
    ]


def bad_noise(system: System, interval: Interval, values: np.ndarray, state: np.ndarray) -> InputError:
    names, shown = system.named(values, interval.fixed_after, state) | {delay.name: 1.0 for delay in system.delays}, []
    for column, seen in zip(system.observations, interval.target.seen | (interval.target.side != 0)):
        if column.family and seen:
            given = [float(evaluate(tree, names)) for tree in column.arguments]
            is_no_law = column.family == "OneOf" and not abs(sum(given) - 1) <= SUM_TOLERANCE
            shown.append(
                f"{quote(column.column)} is {column.family}({', '.join(f'{value:.6g}' for value in given)})"
                + " for a delayed count of 1" * bool(column.delays)
                + f", whose chances sum to {sum(given):.6g} and not to 1," * is_no_law
            )
    return InputError(
        f"{interval.place}: a noise distribution has an argument out of range: {'; '.join(shown)} "
        f"{_situation(system, values, interval.fixed_after, state)}. Correct [observe], or narrow the priors."
    )


def found_invalid(system: System, intervals: Sequence[Interval], values: np.ndarray, state: np.ndarray) -> InputError:
    """The error for a state at which something is invalid, in one of these intervals with the same rates."""
    longest = max(intervals, key=lambda row: row.duration)
    moments = system.later(longest.fixed, np.linspace(0, longest.duration, 2001)[1:])
    if not (system.propensities(values[None], moments, np.tile(state, (len(moments), 1))) >= 0).all():
        return stopped_by(BAD_RATE, system, longest, values, state)
    for event in system.events:
        if isinstance(law := event.actions[0].amount, Written):
            check_arguments(law, system.named(values, longest.fixed, state), f"The {event.title}")
    return bad_noise(system, next((row for row in intervals if not row.is_void), longest), values, state)


def stopped_by(status: int, system: System, interval: Interval, values: np.ndarray, state: np.ndarray) -> InputError:
    """The error for a path with an invalid rate or event, or else an invalid density."""
    if status < BAD_RATE:
        return bad_noise(system, interval, values, state)
    return invalid_path(status, system, values, interval.fixed, interval.duration, state)


def raise_unless_wild(status: int, system: System, interval: Interval, values: np.ndarray, state: np.ndarray) -> None:
    """For a path that was stopped as invalid, and so has no weight."""
    if not interval.wild.excuses(system, values):
        raise stopped_by(status, system, interval, values, state)


def observed_values(system: System, interval: Interval) -> str:
    seen = ~np.isnan(interval.observed)
    columns = tuple(column.column for column, shown in zip(system.observations, seen) if shown)
    return _listing(columns, interval.observed[seen]) or "its censored values"


def why_unreachable(system: System, interval: Interval, values: np.ndarray, starts: np.ndarray) -> str | None:
    """The reason, if no sequence of reactions can lead from any of the states to the row's exact values."""
    from scipy.optimize import LinearConstraint, milp

    if system.events or system.process.updates:
        return None
    exact = np.asarray(interval.target.seen) & system.readouts.any(axis=1)
    readouts, slack = system.readouts[exact], np.asarray(interval.target.tolerance)[exact]
    gaps = interval.observed[exact] - starts @ readouts.T
    alive = (system.propensities(values, interval.fixed, starts) > 0).any(axis=1) | (not system.network.is_plain)
    if not exact.any() or (np.abs(gaps) <= slack).all(axis=1).any():
        return None
    if not alive.any():
        return f"the process has stopped by then (no reaction can fire at {_listing(system.species, starts[0])})"
    distinct = np.unique(gaps[alive], axis=0)
    if len(distinct) > _MOST_STARTS_EXAMINED:
        return None
    for gap in distinct:
        firings = LinearConstraint(readouts @ system.jumps.T, gap - slack, gap + slack)
        nothing = np.zeros(len(system.jumps))
        if milp(nothing, constraints=firings, integrality=nothing + 1, options={"node_limit": 1000}).status != 2:
            return None
    return f"no combination of the reactions leads there from {_listing(system.species, starts[0])}"


def missed_mass(places: Sequence[str]) -> str:
    return f"a wider search found rare paths that the simulations miss, at {', '.join(dict.fromkeys(places))}"


def cut_off(truncation: float) -> list[str]:
    """`truncation` is the share of the likelihood that a limit may have taken."""
    reason = "paths that fit the data came near the event cap (raise max_events) or the edge of the states"
    return [reason] * bool(truncation > LARGEST_TRUNCATION)


def limit_warnings(system: System, capped: int, overflowed: int, total: int, consequence: str) -> list[str]:
    if system.network.is_ode:
        return [
            f"The differential equations could not be solved for {capped + overflowed:,} of {total:,} sets of values, "
            f"which {consequence}. An amount grew without bound, or the rates changed too roughly."
        ] * bool(capped + overflowed)
    found = [
        f"{capped:,} of {total:,} paths met the event cap and {consequence}. To let them run on, raise max_events "
        "(--max-events)."
    ] * bool(capped)
    remedy = _OVERSHOOT_REMEDY if system.process.real and STEPS in system.fixed else OVERFLOW_REMEDY
    return found + [
        f"{overflowed:,} of {total:,} paths outgrew the largest count or rate that can be simulated and "
        f"{consequence}. {remedy}"
    ] * bool(overflowed)


def cannot_reach(system: System, interval: Interval, reason: str, remedy: str | None = None) -> str:
    remedy = remedy or "Check that row and the reactions, or allow for noise in [observe]."
    return f"{interval.place}: cannot reach {observed_values(system, interval)}: {reason}. {remedy}"
