"""Running a study again in the model, with parameters from the prior or the posterior."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxsmc.api.prediction import fresh_starts, trajectories_of, with_own
from jaxsmc.api.trajectories import Drawn
from jaxsmc.data.table import Data
from jaxsmc.errors import warn_caller
from jaxsmc.models.model import Model
from jaxsmc.problem.binding import Problem, bind, tables_from
from jaxsmc.problem.intervals import Interval
from jaxsmc.problem.noise import draw_observations
from jaxsmc.results.estimate import Estimate
from jaxsmc.results.predictive import Panel, Predictive
from jaxsmc.results.quantities import series_names
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.simulation.event_cap import event_cap
from jaxsmc.simulation.options import check_whole
from jaxsmc.simulation.timeline import timeline_of
from jaxsmc.simulation.whole_paths import run_paths
from jaxsmc.weights import pick

_MOST_PANELS = 12
_STUDIES, _MOST_COPIES = 60, 2000  # of snapshots
_EVENTS_PER_COUNT = 30  # a guess at a path like the data
_MANY_STOPPED = 0.05


class Study:
    """The data's design, ready to be run again at other values."""

    def __init__(
        self, problem: Problem, streams: Streams, values_for: Callable[[int], np.ndarray], longest: float
    ) -> None:
        """`values_for` gives a series' parameter vectors, from its position. `longest` is a fitted path's events."""
        self.problem, self.streams, self.values_for, self.stopped, self.paths = problem, streams, values_for, 0, 0
        largest = np.nan_to_num(np.abs([row.observed for row in problem.intervals])).max()
        self.cap = event_cap(None, max(_EVENTS_PER_COUNT * largest, longest))

    @classmethod
    def like(
        cls, problem: Problem, estimate: Estimate, streams: Streams, values_for: Callable[[int], np.ndarray]
    ) -> "Study":
        """With room for paths like those of a fit."""
        usual = estimate.counts["events"] // max(estimate.counts["simulations"], 1)
        return cls(
            problem, streams, values_for, max([usual, *(step["longest_path"] for step in estimate.liu_west_steps)])
        )

    def run(self, intervals: list[Interval], values: np.ndarray) -> dict[str, np.ndarray]:
        system, timeline = self.problem.system, timeline_of(intervals)
        starts = fresh_starts(self.problem, intervals[0], self.streams, values)
        states, result, firings = run_paths(system, self.streams, values, starts, timeline, self.cap)
        self.stopped, self.paths = self.stopped + result.capped, self.paths + len(values)
        names = system.named(values[:, None], timeline.fixed_at, states)
        names |= firings.at_rows(np.array([interval.time for interval in intervals]), intervals)
        return draw_observations(system.observations, self.streams, names, states.shape[:2])

    def panels(self, drawn: Drawn | None) -> Iterator[Panel]:
        problem, names = self.problem, series_names(self.problem.tables)
        columns = [
            (index, column)
            for index, column in enumerate(problem.system.observations)
            if column.is_timed or any(table.find(column.column) for table in problem.tables)
        ]
        # Of many series, an even spread.
        for position in np.unique(
            np.linspace(0, len(names) - 1, max(1, _MOST_PANELS // len(columns))).round().astype(int)
        ).tolist():
            table, intervals, values = (
                problem.tables[position],
                problem.units[position].intervals,
                self.values_for(position),
            )
            suffix = f", series {names[position]}" * (len(names) > 1)
            if problem.model.snapshots:
                yield from self._snapshots(intervals, values, columns, suffix)
                continue
            runs, fitted = self.run(intervals, values), drawn and trajectories_of(drawn, self.streams, position)
            times = np.array([row.time for row in intervals])
            for index, shown in columns:
                observed = np.array([interval.observed[index] for interval in intervals])
                if shown.is_timed:
                    so_far = np.nancumsum(observed)
                    counted = Data(
                        times, {shown.column: so_far}, (0,) * len(times), origin=table.origin, unit=table.unit
                    )
                    title = f"{shown.counters[0].label}, in all{suffix}"
                    yield Panel(title, counted, shown.column, times, so_far, runs[shown.column].cumsum(axis=1))
                    continue
                given = (
                    fitted.observed[shown.column][:, np.searchsorted(fitted.times, times)]
                    if fitted and shown.family
                    else None
                )
                if any(interval.target.seen[index] or interval.target.side[index] for interval in intervals):
                    yield Panel(shown.column + suffix, table, shown.column, times, observed, runs[shown.column], given)

    def _snapshots(
        self, intervals: list[Interval], values: np.ndarray, columns: list[Any], suffix: str
    ) -> Iterator[Panel]:
        groups = [list(rows) for _, rows in itertools.groupby(intervals, lambda row: (id(row.opening), row.time))]
        table = self.problem.tables[intervals[0].series]
        for rows in (
            sorted(groups, key=lambda rows: -sum(row.copies for row in rows))[:_MOST_PANELS]
            if len(groups) > _MOST_PANELS
            else groups
        ):
            copies = np.array([row.copies for row in rows])
            runs = self.run(rows[:1], values[:_STUDIES].repeat(min(copies.sum(), _MOST_COPIES), axis=0))
            when = f" at time {table.time_text(rows[0].time)}" * (len({row.time for row in intervals}) > 1)
            for index, column in columns:
                observed = np.array([row.observed[index] for row in rows])
                if (seen := ~np.isnan(observed)).any():
                    studies = runs[column.column].reshape(len(values[:_STUDIES]), -1)
                    yield Panel(
                        column.column + when + suffix,
                        table,
                        column.column,
                        np.array([rows[0].time]),
                        observed[seen],
                        studies,
                        copies=copies[seen],
                    )

    def result(self, source: str, drawn: Drawn | None = None) -> Predictive:
        most = max(_MOST_PANELS, len(self.problem.system.observations) * bool(self.problem.model.groups))
        panels = list(itertools.islice(self.panels(drawn), most))
        warning = (
            f"{self.stopped / self.paths:.0%} of the runs from the {source} grew far beyond the data and were stopped, "
            "so the bands leave them out from there on."
        )
        return Predictive(source, panels, [warning] * (self.stopped > _MANY_STOPPED * self.paths))


def posterior_predictive(
    problem: Problem, estimate: Estimate, streams: Streams, runs: int, drawn: Drawn | None
) -> Predictive:
    chosen, units = pick(estimate.log_weights, runs, streams), estimate.unit_values
    values_for = functools.partial(with_own, estimate.values[chosen], None if units is None else units[chosen])
    return Study.like(problem, estimate, streams, values_for).result("posterior", drawn)


def _with_new_series(problem: Problem, streams: Streams, values: np.ndarray) -> Study:
    def values_for(position: int) -> np.ndarray:
        fixed = problem.units[position].intervals[0].fixed
        return np.column_stack([values, problem.laws.draw(streams, values, fixed)]) if problem.model.each else values

    return Study(problem, streams, values_for, 0)


def predictive_at(problem: Problem, streams: Streams, values: np.ndarray, runs: int = 400) -> Predictive:
    return _with_new_series(problem, streams, np.tile(values, (runs, 1))).result("maximum")


def prior_predictive(key: Any, model: Model, data: Any, runs: int = 400) -> Predictive:
    """Run the study again with parameters from the prior, to set beside the data.

    It fits nothing, so a prior that puts the data out of reach, or far too much within it, shows in seconds.

    Args:
        key: A JAX random key, or an integer seed. It fixes the result.
        model: The model.
        data: A table in any form that `fit` takes.
        runs: How many draws from the prior.

    Returns:
        The runs. Print them for a table, or call `plot()`.

    Raises:
        InputError: For a model or a table that cannot be used.

    Examples:
        >>> jaxsmc.prior_predictive(0, model, data).plot().savefig("prior.png")
    """
    problem, streams = bind(model, tables_from(model, data)), Streams(key)
    count = check_whole("runs", runs, 20, 1e6)
    values = problem.prior.sample(streams, count) if model.parameters else np.empty((count, 0))
    result = _with_new_series(problem, streams, values).result("prior")
    warn_caller(problem.notices + result.warnings)
    return result
