"""Words for what went wrong in a simulation."""

import numpy as np

from jaxsmc import limits
from jaxsmc.errors import InputError, quote
from jaxsmc.kernels.gillespie import BAD_RATE
from jaxsmc.models.evaluation import evaluate
from jaxsmc.problem.intervals import Interval
from jaxsmc.problem.system import FLOAT32_EXACT, System

_MOST_STARTS_EXAMINED = 40
OVERFLOW_REMEDY = (
    f"Counts may reach {limits.MAX_COUNT:,}, or {FLOAT32_EXACT:,} for a species that a rate subtracts from another "
    "large number. Count in larger units, make such a difference a species of its own, or narrow the priors."
)


def _listing(names: tuple[str, ...], values: np.ndarray) -> str:
    return ", ".join(
        f"{name} = {value:.10g}" if value % 1 == 0 else f"{name} = {value:.6g}" for name, value in zip(names, values)
    )


def _situation(system: System, values: np.ndarray, fixed: np.ndarray, state: np.ndarray) -> str:
    parameters = _listing(system.varying + system.fixed, np.concatenate([values, fixed]))
    return f"at {_listing(system.species, state)}" + (f", with {parameters}" if parameters else "")


def bad_rate(system: System, values: np.ndarray, fixed: np.ndarray, state: np.ndarray) -> InputError:
    rates = system.propensities(values[None], fixed, state[None])[0]
    index = int(np.argmin(np.where(np.abs(rates) < 1e38, rates, -np.inf)))
    kind = (
        f"negative ({rates[index]:.6g})"
        if rates[index] < 0
        else "NaN"
        if np.isnan(rates[index])
        else "negative or NaN in float32"
    )
    return InputError(
        f"The propensity of {system.reactions[index].title} is {kind} {_situation(system, values, fixed, state)}. "
        "A propensity must be zero or more in every state: correct it (max(0, ...) may help), or narrow the priors."
    )


def bad_noise(system: System, interval: Interval, values: np.ndarray, state: np.ndarray) -> InputError:
    names = system.named(values, interval.fixed_after, state)
    shown = [
        f"{quote(one.column)} is "
        f"{one.family}({', '.join(f'{float(evaluate(tree, names)):.6g}' for tree in one.arguments)})"
        for one, seen in zip(system.observations, interval.target.seen | (interval.target.side != 0))
        if one.family and seen
    ]
    return InputError(
        f"{interval.place}: a noise distribution has an argument out of range: {'; '.join(shown)} "
        f"{_situation(system, values, interval.fixed_after, state)}. Correct [observe], or narrow the priors."
    )


def stopped_by(status: int, system: System, interval: Interval, values: np.ndarray, state: np.ndarray) -> InputError:
    """The error for a path with an invalid rate, or else an invalid density."""
    return (
        bad_rate(system, values, interval.fixed, state)
        if status == BAD_RATE
        else bad_noise(system, interval, values, state)
    )


def observed_values(system: System, interval: Interval) -> str:
    seen = ~np.isnan(interval.observed)
    columns = tuple(one.column for one, shown in zip(system.observations, seen) if shown)
    return _listing(columns, interval.observed[seen]) or "its censored values"


def why_unreachable(system: System, interval: Interval, values: np.ndarray, starts: np.ndarray) -> str | None:
    """The reason, if no sequence of reactions can lead from any of the states to the row's exact values."""
    from scipy.optimize import LinearConstraint, milp

    exact = np.asarray(interval.target.seen) & system.readouts.any(axis=1)
    readouts, slack = system.readouts[exact], np.asarray(interval.target.tolerance)[exact]
    gaps = interval.observed[exact] - starts @ readouts.T
    alive = (system.propensities(values, interval.fixed, starts) > 0).any(axis=1)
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


def limit_warnings(capped: int, overflowed: int, total: int, consequence: str) -> list[str]:
    found = []
    if capped:
        found.append(
            f"{capped:,} of {total:,} paths met the event cap and {consequence}. To let them run on, raise max_events "
            "(--max-events)."
        )
    if overflowed:
        found.append(
            f"{overflowed:,} of {total:,} paths outgrew the largest count or rate that can be simulated and "
            f"{consequence}. {OVERFLOW_REMEDY}"
        )
    return found
