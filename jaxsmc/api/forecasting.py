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
from jaxsmc.api.periods import Reports, one_report_each, plan_reports
from jaxsmc.api.prediction import History, fresh_starts, hidden_paths, series_position, with_own
from jaxsmc.data.table import Data
from jaxsmc.errors import InputError, quote
from jaxsmc.models.completeness import is_of_completeness
from jaxsmc.models.expressions import DEFAULTS, interpolated_column, names_in
from jaxsmc.models.groups import family_of
from jaxsmc.models.model import Model
from jaxsmc.models.observations import Observation
from jaxsmc.problem.binding import Problem, bind
from jaxsmc.problem.compiling import system_for
from jaxsmc.problem.delays import Firings, Periods, reported_times
from jaxsmc.problem.intervals import Interval
from jaxsmc.problem.noise import draw_observations
from jaxsmc.problem.nowcasts import completed
from jaxsmc.problem.renewal import with_memories_of
from jaxsmc.problem.system import EVENT, System
from jaxsmc.results.estimate import Estimate
from jaxsmc.results.paths import Paths
from jaxsmc.results.quantities import series_names
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.simulation.options import check_whole
from jaxsmc.simulation.timeline import Timeline, make_timeline, read_covariates, read_times
from jaxsmc.simulation.whole_paths import run_paths
from jaxsmc.weights import pick


@dataclass(frozen=True)
class Request:
    """The arguments of one call of `forecast`."""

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
    position = series_position(estimate, request.series)
    fitted, origin = problem.tables[position], _origin(problem, estimate, streams, request, position)
    own_model = problem.model.on_clock(fitted.clock)
    model = with_memories_of(
        own_model, own_model.in_scenario(request.changes, request.events, fitted.clock, origin.time)
    )
    system = _free_running(model, problem.system)
    table, warnings = _future_covariates(problem, fitted, request.covariates, origin.time, request.new)
    past = _rows_before(problem, request, fitted, origin.time)
    asked = read_times(request.times, fitted.clock, None if len(past) else origin.time)
    if not len(times := asked[len(past) :]):
        raise InputError(f"A nowcast must reach the last row. Add {fitted.time_text(origin.time)} to the times.")
    if request.are_rows:
        plan = one_report_each(system.columns, times)
    else:
        plan = plan_reports(problem, model, system.columns, position, origin.time, times)
    known = None if request.since is None else _own_covariates(problem.model, fitted)
    timeline = make_timeline(
        *(model, system, origin.time, plan.times),
        {**DEFAULTS, **model.constants, **_when_complete(origin.system, origin.fixed)},
        *(table, fitted.clock),
        kept=None if origin.kept is None else system.laid_out(origin.kept, origin.system, system.kept),
        done=0 if origin.kept is None else len(problem.model.events),
        known=known,
        values=origin.values,
    )
    starts, cap = system.laid_out(origin.states, origin.system), estimate.settings["max_events"]
    simulated = run_paths(system, streams, origin.values, starts, timeline, cap or limits.DEFAULT_MAX_EVENTS)
    result, count = simulated.paths, len(starts)

    def names_at(ends: np.ndarray) -> dict[str, Any]:
        """At some of the times simulated, with the counts of firings since the one before."""
        places = np.searchsorted(plan.times, ends)
        states = simulated.states[:, places]
        counted = slice(len(system.species), len(system.species) + len(system.counters))
        states[..., counted] = np.add.reduceat(simulated.states[..., counted], np.append(0, places[:-1] + 1), axis=1)
        return system.named(origin.values[:, None], timeline.fixed_at[places], states)

    for reports, columns in plan.columns.items():
        ends, rows = np.array(reports.times), problem.units[position].intervals
        names = names_at(ends) | _delays(simulated.firings, columns, origin, rows, ends)
        observed = draw_observations(columns, streams, names, (count, len(ends)), by_inversion=True)
        if _may_nowcast(problem, request):
            observed = completed(observed, problem.system, rows, streams.child("nowcast"), names, ends)
        for name, drawn in observed.items():
            result.observed[name] = reports.at_times_asked(times, drawn)
            result.hub_targets[name] = reports.hub_period, reports.at_times_asked(times, drawn, reports.hub_period)
        for name, mean in means(columns, names, (count, len(ends))).items():
            result.means[name] = functools.partial(_mean_as_asked, reports, times, mean)
    result.observed = {column.column: result.observed[column.column] for column in system.columns}
    label(result, model, system, names_at(times), (count, len(times)))
    result.times, result.start, result.clock, result.position = times, origin.time, fitted.clock, position
    if len(past):
        _with_nowcasts(result, problem, origin, streams, past)
    result.parameters = dict(zip(system.varying, origin.values.T))
    warnings += [] if request.are_rows else _held(model, origin, table, known, times[-1])
    idle = _without_effect(problem.model, model, system, timeline)
    result.warnings = [*origin.warnings, *warnings, *plan.warnings, *idle, *result.warnings]
    if len(problem.tables) > 1 and not request.new:
        labels = series_names(problem.tables)
        result.series_label = fitted.written.by or "series", labels[position]
        others = [other for other in range(len(labels)) if other != position and request.series is None]
        result.other_series = functools.partial(_of_series, estimate, streams.words, request, others)
    return result.indexed_as(model)


def _when_complete(system: System, fixed: np.ndarray) -> dict[str, Any]:
    """By name, from an array whose first axis is the name."""
    return {name: 0 * value if is_of_completeness(name) else value for name, value in zip(system.fixed, fixed)}


def _with_nowcasts(result: Paths, problem: Problem, origin: _Origin, streams: Streams, times: np.ndarray) -> None:
    """Puts earlier rows in front, from the hidden paths that the forecast carries on."""
    system, history = origin.system, origin.history
    assert history is not None
    places, shape = np.searchsorted(history.times, times), (len(origin.values), len(times))
    fixed = np.column_stack(
        [
            *_when_complete(system, np.array([history.rows[own].fixed_after for own in places]).T).values(),
            np.empty((len(times), 0)),
        ]
    )
    names = system.named(origin.values[:, None], fixed, system.reals(history.states[:, places]))
    names |= history.firings.at_rows(times, rows := problem.units[result.position].intervals)
    label(past := Paths(times, {}), problem.model, system, names, shape)
    observed = draw_observations(system.columns, streams, names, shape, by_inversion=True)
    past.observed = completed(observed, problem.system, rows, streams.child("earlier"), names, times)
    for own, earlier in (
        (result.counts, past.counts),
        (result.counters, past.counters),
        (result.observed, past.observed),
    ):
        own.update({name: np.hstack([earlier.get(name, np.full(shape, np.nan)), later]) for name, later in own.items()})
    for name, mean in means(system.columns, names, shape).items():
        period, later = result.hub_targets[name]
        result.hub_targets[name] = period, np.hstack([past.observed[name], later])
        result.means[name] = functools.partial(
            lambda *both: np.hstack([own() for own in both]), mean, result.means[name]
        )
    result.times = np.append(times, result.times)


def _of_series(estimate: Estimate, key: np.ndarray, request: Request, positions: Sequence[int]) -> list[Paths]:
    problem = bind(estimate.model, estimate.data, estimate.settings["tolerance"])
    return [forecast(problem, estimate, Streams(key), replace(request, series=position)) for position in positions]


def _mean_as_asked(reports: Reports, times: np.ndarray, mean: Callable[[], np.ndarray]) -> np.ndarray:
    return reports.at_times_asked(times, mean())


def _free_running(model: Model, fitted: System) -> System:
    """With the fit's columns, the counters in [derived], and no [timed]."""
    exact = [column.column for column in fitted.columns[len(model.observations) :]]
    censored = [column.column for column in fitted.columns if column.censored]
    return system_for(model, fitted.varying, exact, censored, counters=model.derived_counters)


def _origin(problem: Problem, estimate: Estimate, streams: Streams, request: Request, position: int) -> _Origin:
    model, count = problem.model, check_whole("paths", request.paths, 1, 1e7)
    taken = problem.intervals if estimate.complete else problem.intervals[: len(estimate.steps)]
    own, chosen = [row for row in taken if row.series == position], pick(estimate.log_weights, count, streams)
    if not own:
        raise InputError("The fit stopped before that series. Correct the row that its error names, and fit again.")
    values, units = estimate.values[chosen], None if estimate.unit_values is None else estimate.unit_values[chosen]
    if request.new or model.snapshots:
        if request.since is not None:
            raise InputError("`since` carries on from a row of a fitted series; new series and snapshots start afresh.")
        return _afresh(problem, streams, own[0], values, None if request.new else units)

    table, last = problem.tables[position], own[-1]
    since = last.time if request.since is None else _row_time(table, request.since)
    shows_old_counts = bool(model.derived_counters) and read_times(request.times, table.clock)[0] == since
    needs_paths = (
        model.delays or model.renewals or shows_old_counts or len(_rows_before(problem, request, table, since))
    )
    if since == last.time and not needs_paths:
        ends = estimate.states if last is taken[-1] else None
        ends = ends if estimate.unit_states is None else estimate.unit_states[:, position]
        if ends is not None and ends.size:
            values = with_own(values, units, position)
            return _Origin(since, problem.system, last.fixed_after, last.kept_after, values, ends[chosen])
    drawn = hidden_paths(estimate, streams, count)
    history = History.of(drawn, position, since)
    row = history.rows[-1]
    parts = row.fixed_after, row.kept_after, history.values, history.states[:, -1]
    return _Origin(since, drawn.problem.system, *parts, history, drawn.warnings)


def _rows_before(problem: Problem, request: Request, table: Data, start: float) -> np.ndarray:
    """The times asked for that are nowcasts of earlier rows."""
    times = read_times(request.times, table.clock)
    return np.array(
        [_row_time(table, time, "times") for time in times[(times < start) & _may_nowcast(problem, request)]]
    )


def _may_nowcast(problem: Problem, request: Request) -> bool:
    return any(map(is_of_completeness, problem.system.fixed)) and request.since is None and not request.new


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


def _row_time(table: Data, given: Any, where: str = "since") -> float:
    time = table.clock.read(given, where)
    nearest = float(table.times[np.argmin(np.abs(table.times - time))])
    if not abs(nearest - time) <= 1e-9 * max(1, abs(nearest)):
        raise InputError(
            f"{where}: no row is at {table.time_text(time)}. Give a row's time, such as {table.time_text(nearest)}."
        )
    return nearest


def _delays(
    new: Firings, columns: Sequence[Observation], origin: _Origin, rows: Sequence[Interval], ends: np.ndarray
) -> dict[str, np.ndarray]:
    """The columns' delays, for reports that end at these times. What was already on its way keeps the fitted law."""
    found, wanted = {}, [delay for column in columns for delay in column.delays]
    for index, delay in ((index, delay) for index, delay in enumerate(new.system.delays) if delay in wanted):
        past = [] if origin.history is None else [origin.history.firings]
        before = reported_times(origin.system, delay, [row for row in rows if past and row.time <= origin.time])
        periods = Periods.ending_at(ends, np.append(before, ends[ends > origin.time]))
        found[delay.name] = sum((firings.ending_in(index, periods) for firings in past), new.ending_in(index, periods))
    return found


def _held(model: Model, origin: _Origin, given: Data | None, known: Data | None, end: float) -> list[str]:
    """A warning of the covariates that keep their last values, since nothing gives later ones."""
    values, held = dict(zip(origin.system.fixed, origin.fixed)), {}
    trees = [*model.running_trees, *model.derived.values()]
    trees += [tree for event in model.events + model.bursts for tree in event.trees]
    trees += [tree for column in model.observations for tree in column.trees]
    for name in names_in(*trees):
        column = interpolated_column(name) or name
        if column not in model.free_names() or name not in values or column in DEFAULTS:
            continue
        lasts = [
            table.times[~np.isnan(table[column])].max(initial=-np.inf) if table and table.find(column) else -np.inf
            for table in (given, known)
        ]
        # A table of step functions speaks for all later times. A curve or the data's own rows do so only to their end.
        if end > max(origin.time, *lasts) and (lasts[0] == -np.inf or name != column):
            is_plain = max(lasts) <= origin.time and "[" not in column and column not in model.categories
            held[family_of(column)] = f" (at {values[name]:g})" * is_plain
    names = ", ".join(quote(name) + value for name, value in held.items())
    return [
        f"The forecast holds {names} at the last value that it has. To give later values, pass covariates "
        "(--covariates)."
    ] * bool(held)


def _without_effect(fitted: Model, model: Model, system: System, timeline: Timeline) -> list[str]:
    fired: Any = timeline.fixed[:, system.fixed.index(EVENT)] if EVENT in system.fixed else []

    def is_live(number: int) -> bool:
        return model.events[number - 1].condition is not None or number in fired

    events = [
        f"The {event.title} falls outside the forecast, so it changes nothing. To change the past, give `since`."
        for number, event in enumerate(model.events, 1)
        if number > len(fitted.events) and not is_live(number)
    ]
    idle = model.idle_changes(is_live)
    return events + [
        f"The change of {', '.join(idle)} has no effect on the paths: no rate, event or column reads it once they have "
        "begun. Change a name that one does."
    ] * bool(idle)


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
