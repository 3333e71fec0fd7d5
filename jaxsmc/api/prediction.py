"""Simulating onwards from a posterior: forecasts, and one-step-ahead checks of the rows already seen."""

from typing import Any

import numpy as np

from jaxsmc import limits
from jaxsmc.api.simulate import Timeline, check_times, make_timeline, named_paths, run_paths
from jaxsmc.problem.binding import Problem
from jaxsmc.problem.noise import draw_observations
from jaxsmc.results.checks import Checks
from jaxsmc.results.estimate import Estimate
from jaxsmc.results.paths import Paths
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.simulation.options import check_whole
from jaxsmc.weights import normalise, resample


def forecast(problem: Problem, estimate: Estimate, streams: Streams, times: Any, paths: int, covariates: Any) -> Paths:
    system, last = problem.system, problem.intervals[len(estimate.steps) - 1]
    table, times = problem.tables[last.series], check_times(times, last.time)
    chosen = resample(normalise(estimate.log_weights), check_whole("paths", paths, 1, 1e7), streams.uniform())
    chosen = chosen[np.argsort(streams.uniform(len(chosen)))]
    values, starts = estimate.values[chosen], estimate.states[chosen]
    timeline = make_timeline(
        system, last.time, times, dict(zip(system.fixed, last.fixed_after)), covariates, table.origin
    )
    # At the last row's own time, a counter shows that row's period; after it, it starts again.
    starts = starts if times[0] == last.time else starts * system.kept
    states, result = run_paths(
        system, streams, values, starts, timeline, estimate.settings["max_events"] or limits.DEFAULT_MAX_EVENTS
    )
    names = system.named(values[:, None], timeline.fixed[timeline.asked], states)
    result.times, result.counts = times, named_paths(problem.model, system, names, states.shape[:2])
    result.observed = draw_observations(system.observations, streams, names, states.shape[:2])
    return result


def check(problem: Problem, estimate: Estimate, streams: Streams, paths: int) -> Checks:
    """The first row is left out: before it there is only the prior, which may be too vague to simulate."""
    system, rows = problem.system, []
    for interval, before, step in zip(problem.intervals[1:], estimate.trail, estimate.steps[1:]):
        chosen = np.arange(check_whole("paths", paths, 100, 1e6)) % len(before["values"])
        values, starts = before["values"][chosen], before["states"][chosen] * system.kept
        if interval.opening is not None:
            drawn, log_weights = interval.opening.draw(streams, values)
            chosen = resample(normalise(log_weights), len(values), streams.uniform())
            values, starts = values[chosen], drawn[chosen]
        timeline = Timeline(np.array([interval.duration]), interval.fixed[None], np.zeros(1, int))
        states, stopped = run_paths(system, streams, values, starts, timeline, step["event_cap"])
        drawn_rows = draw_observations(
            system.observations, streams, system.named(values, interval.fixed, states[:, 0]), (len(values),)
        )
        for (column, predicted), observed in zip(drawn_rows.items(), interval.observed):
            predicted = predicted[~np.isnan(predicted)]
            if not np.isnan(observed) and len(predicted):
                tail = (min(np.sum(predicted <= observed), np.sum(predicted >= observed)) + 1) / (len(predicted) + 1)
                low, middle, high = np.quantile(predicted, [0.05, 0.5, 0.95]).tolist()
                where = {
                    "series": interval.series,
                    "row": problem.tables[interval.series].rows[interval.row],
                    "time": interval.time,
                    "column": column,
                }
                rows.append(
                    {
                        **where,
                        "observed": float(observed),
                        "q050": low,
                        "q500": middle,
                        "q950": high,
                        "p_value": float(min(1, 2 * tail)),
                        "capped": stopped.capped,
                    }
                )
    return Checks(rows)
