"""Forecasts from a posterior, and scenarios.

With one key, every scenario takes the same parameters, starts, streams of events and uniforms for the noise.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxsmc import limits
from jaxsmc.api.labelling import label, means
from jaxsmc.api.periods import Reports, reports
from jaxsmc.api.prediction import History, fresh_starts, hidden_paths, series_position, with_own
from jaxsmc.data.table import Data
from jaxsmc.errors import InputError
from jaxsmc.models.expressions import DEFAULTS
from jaxsmc.models.model import Model
from jaxsmc.problem.binding import Problem
from jaxsmc.problem.compiling import system_for
from jaxsmc.problem.delays import delayed_names
from jaxsmc.problem.intervals import Interval
from jaxsmc.problem.noise import draw_observations
from jaxsmc.problem.system import EVENT, System
from jaxsmc.results.estimate import Estimate
from jaxsmc.results.paths import Paths
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.simulation.options import check_whole
from jaxsmc.simulation.timeline import Timeline, make_timeline, read_covariates, read_times
from jaxsmc.simulation.whole_paths import run_paths
from jaxsmc.weights import pick


@dataclass(frozen=True)
class Request:
    times: Any
    paths: int
    covariates: Any = None
    series: str | int | None = None
    new: bool = False
    changes: Mapping[str, Any] | None = None
    events: str | Sequence[str] | None = None
    since: Any = None
    are_rows: bool = False  # whether each time is one report, however long its period


class _Origin(NamedTuple):
    """Where the paths begin."""

    time: float
    system: System  # that the arrays are laid out for
    fixed: np.ndarray
    kept: np.ndarray | None  # None if any event at this time is still to fire
    values: np.ndarray
    states: np.ndarray
    history: History | None = None
    warnings: Sequence[str] = ()


def forecast(problem: Problem, estimate: Estimate, streams: Streams, request: Request) -> Paths:
    model, position = (
        problem.model.in_scenario(request.changes, request.events),
        series_position(estimate, request.series),
    )
    system, fitted = _free_running(model, problem.system), problem.tables[position]
    origin = _origin(problem, estimate, streams, request, position)
    table, warnings = _future_covariates(problem, fitted, request.covariates, origin.time, request.new)
    times = read_times(request.times, fitted.clock, origin.time)
    finer = Reports.at(times) if request.are_rows else reports(problem, position, origin.time, times)
    timeline = make_timeline(
        *(model, system, origin.time, finer.times),
        {**DEFAULTS, **model.constants, **dict(zip(origin.system.fixed, origin.fixed))},
        *(table, fitted.clock),
        kept=None if origin.kept is None else _laid_out(origin.kept, origin.system, system, system.kept),
        done=0 if origin.kept is None else len(problem.model.events),
        known=None if request.since is None else _own_covariates(problem.model, fitted),
    )
    starts, cap = _laid_out(origin.states, origin.system, system, 0), estimate.settings["max_events"]
    states, result = run_paths(system, streams, origin.values, starts, timeline, cap or limits.DEFAULT_MAX_EVENTS)

    names, shape = system.named(origin.values[:, None], timeline.fixed_at, states), states.shape[:2]
    names |= _delays(system, origin, timeline, finer.times, states)
    observed = draw_observations(system.columns, streams, names, shape, by_inversion=True)
    result.observed = {name: finer.at_times_asked(name, one) for name, one in observed.items()}
    result.means = {
        name: functools.partial(_mean_as_asked, finer, name, one)
        for name, one in means(system.columns, names, shape).items()
    }
    asked = system.named(origin.values[:, None], timeline.fixed_at[finer.asked], states[:, finer.asked])
    asked |= {one.name: finer.totals(names[one.name]) for one in system.counters}
    label(result, model, system, asked, (shape[0], len(times)))
    result.times, result.start, result.clock, result.position = times, origin.time, fitted.clock, position
    result.parameters = dict(zip(system.varying, origin.values.T))
    idle = _without_effect(problem.model, model, system, timeline)
    result.warnings = [*origin.warnings, *warnings, *finer.warnings, *idle, *result.warnings]
    return result.indexed_as(model)


def _mean_as_asked(finer: Reports, name: str, mean: Callable[[], np.ndarray]) -> np.ndarray:
    return finer.at_times_asked(name, mean())


def _free_running(model: Model, fitted: System) -> System:
    """With the fit's columns, the counters in [derived], and no [timed]."""
    exact = [one.column for one in fitted.columns[len(model.observations) :]]
    censored = [one.column for one in fitted.columns if one.censored]
    return system_for(model, fitted.varying, exact, censored, counters=model.derived_counters)


def _laid_out(array: np.ndarray, given: System, wanted: System, otherwise: Any) -> np.ndarray:
    """By state, along the last axis."""
    places = {name: place for place, name in enumerate(given.state_names)}
    found = np.array([places.get(name, -1) for name in wanted.state_names])
    return np.where(found >= 0, array[..., found], otherwise)


def _origin(problem: Problem, estimate: Estimate, streams: Streams, request: Request, position: int) -> _Origin:
    model, count = problem.model, check_whole("paths", request.paths, 1, 1e7)
    taken = problem.intervals if estimate.complete else problem.intervals[: len(estimate.steps)]
    own, chosen = [one for one in taken if one.series == position], pick(estimate.log_weights, count, streams)
    if not own:
        raise InputError("The fit stopped before that series.")
    values, units = estimate.values[chosen], None if estimate.unit_values is None else estimate.unit_values[chosen]
    if request.new or model.snapshots:
        if request.since is not None:
            raise InputError("`since` carries on from a row of a fitted series; new series and snapshots start afresh.")
        return _afresh(problem, streams, own[0], values, None if request.new else units)

    table, last = problem.tables[position], own[-1]
    since = last.time if request.since is None else _row_time(table, request.since)
    shows_old_counts = bool(model.derived_counters) and read_times(request.times, table.clock)[0] == since
    if since == last.time and not (model.delays or shows_old_counts):
        ends = estimate.states if last is taken[-1] else None
        ends = ends if estimate.unit_states is None else estimate.unit_states[:, position]
        if ends is not None:
            values = with_own(values, units, position)
            return _Origin(since, problem.system, last.fixed_after, last.kept_after, values, ends[chosen])
    drawn = hidden_paths(estimate, streams, count)
    whole = History.of(drawn, position)
    if not (rows := int(np.searchsorted(whole.times, since, "right"))):
        raise InputError(f"since: the series starts at {table.time_text(whole.times[0])}. Give a time from then on.")
    history, row = whole._replace(rows=whole.rows[:rows], states=whole.states[:, :rows]), whole.rows[rows - 1]
    parts = row.fixed_after, row.kept_after, history.values, history.states[:, -1]
    return _Origin(since, drawn.problem.system, *parts, history, drawn.warnings)


def _afresh(
    problem: Problem, streams: Streams, first: Interval, values: np.ndarray, units: np.ndarray | None
) -> _Origin:
    """A series that starts as this one did. Without `units` it draws its own values."""
    leg, system = first.legs[0], problem.system
    if units is None and problem.model.each:
        values = np.column_stack([values, problem.laws.draw(streams, values, leg.fixed)])
    values = with_own(values, units, first.series)
    assert leg.opening is not None
    # An event at the start is fired unless the first row, which gave the state, already shows it.
    kept = None if problem.model.snapshots or (leg.ends_in_event and not leg.duration) else system.kept
    return _Origin(leg.opening.time, system, leg.fixed, kept, values, fresh_starts(problem, first, streams, values))


def _row_time(table: Data, since: Any) -> float:
    time = table.clock.read(since, "since")
    nearest = float(table.times[np.argmin(np.abs(table.times - time))])
    if not abs(nearest - time) <= 1e-9 * max(1, abs(nearest)):
        raise InputError(
            f"since: no row is at {table.time_text(time)}. Give a row's time, such as {table.time_text(nearest)}."
        )
    return nearest


def _delays(
    system: System, origin: _Origin, timeline: Timeline, times: np.ndarray, states: np.ndarray
) -> dict[str, np.ndarray]:
    """With what was already on its way, which keeps the fitted law."""
    if not system.delays or origin.history is None:
        return delayed_names(system, origin.values, timeline.fixed_at, origin.time, times, states)
    history, later = origin.history, times > origin.time
    every = np.append(history.times, times[later])
    past, future = (np.zeros((len(states), len(every), len(one.state_names))) for one in (origin.system, system))
    past[:, : len(history.rows)], future[:, len(history.rows) :] = history.states, states[:, later]
    due = delayed_names(origin.system, origin.values, origin.fixed[None], history.start, every, past)
    new = delayed_names(system, origin.values, timeline.fixed_at, history.start, every, future)
    return {name: (due[name] + new[name])[:, -len(times) :] for name in new}


def _without_effect(fitted: Model, model: Model, system: System, timeline: Timeline) -> list[str]:
    fired: Any = timeline.fixed[:, system.fixed.index(EVENT)] if EVENT in system.fixed else []
    events = [
        f"The {one.title} falls outside the forecast, so it changes nothing. To change the past, give `since`."
        for number, one in enumerate(model.events, 1)
        if number > len(fitted.events) and one.condition is None and number not in fired
    ]
    parts = [(one.reactions, one.observations, one.bursts, one.random, one.derived) for one in (fitted, model)]
    is_same = parts[0] == parts[1] and model.events[: len(fitted.events)] == fitted.events
    moved = [name for name, tree in model.changes.items() if tuple(tree.names) != (name,)]
    changes = [
        f"The change of {', '.join(moved)} has no effect: no rate, event or column reads it once the paths have begun."
    ]
    return events + changes * (is_same and bool(moved) and not set(moved) & fitted.derived.keys())


def _own_covariates(model: Model, fitted: Data) -> Data:
    own = {header for name in model.free_names() if (header := fitted.find(name))}
    columns = {header: cells for header, cells in fitted.columns.items() if header in own}
    return replace(fitted, columns=columns, unreadable={})


def _future_covariates(
    problem: Problem, fitted: Data, given: Any, start: float, is_new: bool
) -> tuple[Data | None, list[str]]:
    """On the fit's clock. A new series has those of the one that it starts as, unless others are given."""
    table, warnings = read_covariates(problem.model, given, [fitted, *problem.tables])
    if table is None:
        return _own_covariates(problem.model, fitted) if is_new and not problem.model.snapshots else None, []
    if table.origin and not fitted.origin:
        raise InputError(
            f"{table.source}: the covariates have dates, but the fit's times are numbers. Write both alike."
        )
    table = fitted.continuing(table) if table.origin else table
    if table.times[-1] < start:
        warnings.append(
            f"The covariates end at {fitted.time_text(table.times[-1])}, before the forecast starts at "
            f"{fitted.time_text(start)}, so their last values hold throughout. Their times are on the data's clock."
        )
    return table, warnings
