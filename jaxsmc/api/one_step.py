"""Each row against its prediction from the rows before it."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxsmc import limits
from jaxsmc.api.prediction import History, fresh_starts, hidden_paths
from jaxsmc.problem.binding import Problem
from jaxsmc.problem.intervals import Interval
from jaxsmc.problem.noise import draw_observations
from jaxsmc.results.checks import Checks
from jaxsmc.results.estimate import Estimate
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.simulation.options import check_whole
from jaxsmc.simulation.timeline import timeline_of
from jaxsmc.simulation.whole_paths import run_paths
from jaxsmc.weights import normalise, resample

_BAND = 0.05, 0.5, 0.95
_HIDDEN_PATHS = 200


def check(problem: Problem, estimate: Estimate, streams: Streams, paths: int) -> Checks:
    """The first row is left out: before it there is only the prior, which may be too vague to simulate."""
    estimate.require_rows("check")
    system, count, rows = problem.system, check_whole("paths", paths, 100, 1e6), []
    filtered, timed = estimate.filtered(), list(system.network.timed)
    caps = {row: step["event_cap"] for row, step in enumerate(estimate.steps) if step["simulations"]}
    delayed, hazards = _delayed_columns(estimate, streams.child("delays"), count), np.zeros(len(timed))
    for row, (interval, before) in enumerate(zip(problem.intervals[1 : len(filtered)], filtered), 1):
        chosen = np.arange(count) % len(before["values"])
        values, starts = before["values"][chosen], before["states"][chosen]
        if interval.opening is not None and problem.model.is_stationary:
            starts = fresh_starts(problem, interval, streams, values)
        elif interval.opening is not None:
            drawn, log_weights = interval.opening.draw(streams, values)
            chosen = resample(normalise(log_weights), len(values), streams.uniform())
            values, starts = values[chosen], drawn[chosen]
        timeline = timeline_of([interval])
        states, stopped = run_paths(system, streams, values, starts, timeline, caps.get(row, limits.DEFAULT_MAX_EVENTS))
        names = system.named(values, interval.fixed_after, states[:, 0])
        predicted = draw_observations([one for one in system.observations if not one.delays], streams, names, (count,))
        predicted |= delayed.get((interval.series, interval.time), {})
        firings = np.array([predicted[system.observations[one].column] for one in timed]).reshape(-1, count)
        hazards = hazards * (interval.opening is None) - np.log(((firings == 0).sum(axis=1) + 0.5) / (count + 0.5))
        if (fired := interval.observed[timed] > 0).any():
            cells = [_wait(system.observations[one].column, hazards[n]) for n, one in enumerate(timed) if fired[n]]
            hazards[fired] = 0
        else:
            cells = list(_cells(problem, interval, predicted, (firings == 0).all(axis=0)))
        where = {"series": interval.series, "row": problem.tables[interval.series].rows[interval.row]}
        rows += [{**where, "time": interval.time, **cell, "capped": stopped.capped} for cell in cells]
    return Checks(rows)


def _cells(
    problem: Problem, interval: Interval, predicted: dict[str, np.ndarray], possible: np.ndarray
) -> Iterator[dict[str, Any]]:
    for one, observed in zip(problem.system.columns, interval.observed):
        draws = predicted[one.column][possible & ~np.isnan(predicted[one.column])]
        if not np.isnan(observed) and len(draws) and problem.tables[interval.series].find(one.column):
            tail = (min(np.sum(draws <= observed), np.sum(draws >= observed)) + 1) / (len(draws) + 1)
            yield _cell(one.column, observed, np.quantile(draws, _BAND).tolist(), tail)


def _wait(column: str, hazard: float) -> dict[str, Any]:
    """The hazard that builds up between timed firings is a unit exponential (time rescaling; Brown et al. 2002)."""
    if not hazard:  # a tie, or a wait too short for these paths to weigh
        hazard = math.log(2)
    return _cell(column, hazard, [-math.log1p(-one) for one in _BAND], min(math.exp(-hazard), -math.expm1(-hazard)))


def _cell(column: str, observed: float, band: list[float], tail: float) -> dict[str, Any]:
    shown = dict(zip(("q050", "q500", "q950"), band))
    return {"column": column, "observed": float(observed), **shown, "p_value": float(min(1, 2 * tail))}


def _delayed_columns(
    estimate: Estimate, streams: Streams, count: int
) -> dict[tuple[int, float], dict[str, np.ndarray]]:
    """By series and time. They rest on whole histories, so they are drawn from the hidden paths given all the data."""
    if not estimate.model.delays:
        return {}
    drawn, found = hidden_paths(estimate, streams, _HIDDEN_PATHS, least_seconds=3.0, share=0.1), {}
    system, chosen = drawn.problem.system, np.arange(count) % _HIDDEN_PATHS
    for position in range(len(drawn.problem.tables)):
        history = History.of(drawn, position)
        history = history._replace(values=history.values[chosen], states=history.states[chosen])
        delayed = [one for one in system.columns if one.delays]
        columns = draw_observations(delayed, streams, history.names(system), history.states.shape[:2])
        for index, time in enumerate(history.times.tolist()):
            found[position, time] = {name: one[:, index] for name, one in columns.items()}
    return found
