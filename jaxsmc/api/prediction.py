"""Simulating onwards from a posterior: forecasts, and one-step-ahead checks of the rows already seen."""

from typing import Any

import numpy as np

from jaxsmc import limits
from jaxsmc.api.simulate import named_paths
from jaxsmc.data.reading import as_data
from jaxsmc.problem.binding import Problem
from jaxsmc.problem.noise import draw_observations
from jaxsmc.results.checks import Checks
from jaxsmc.results.estimate import Estimate
from jaxsmc.results.paths import Paths
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.simulation.options import check_whole
from jaxsmc.simulation.timeline import Timeline, make_timeline, read_times
from jaxsmc.simulation.whole_paths import run_paths
from jaxsmc.weights import normalise, resample


def forecast(problem: Problem, estimate: Estimate, streams: Streams, times: Any, paths: int, covariates: Any) -> Paths:
    system, last = problem.system, problem.intervals[len(estimate.steps) - 1]
    clock = problem.tables[last.series].clock
    times, table = (
        read_times(times, clock, last.time),
        None if covariates is None else as_data(covariates, problem.model.free_names()),
    )
    chosen = resample(normalise(estimate.log_weights), check_whole("paths", paths, 1, 1e7), streams.uniform())
    chosen = chosen[np.argsort(streams.uniform(len(chosen)))]
    values, starts = estimate.values[chosen], estimate.states[chosen]
    timeline = make_timeline(
        problem.model,
        system,
        last.time,
        times,
        dict(zip(system.fixed, last.fixed_after)),
        table,
        clock,
        last.kept_after,
    )
    states, result = run_paths(
        system, streams, values, starts, timeline, estimate.settings["max_events"] or limits.DEFAULT_MAX_EVENTS
    )
    names = system.named(values[:, None], timeline.fixed_at, states)
    result.times, result.counts = times, named_paths(problem.model, system, names, states.shape[:2])
    result.observed = draw_observations(system.observations, streams, names, states.shape[:2])
    return result


def check(problem: Problem, estimate: Estimate, streams: Streams, paths: int) -> Checks:
    """The first row is left out: before it there is only the prior, which may be too vague to simulate."""
    system, rows = problem.system, []
    for interval, before, step in zip(problem.intervals[1:], estimate.trail, estimate.steps[1:]):
        chosen = np.arange(check_whole("paths", paths, 100, 1e6)) % len(before["values"])
        values, starts = before["values"][chosen], before["states"][chosen]
        if interval.opening is not None:
            drawn, log_weights = interval.opening.draw(streams, values)
            chosen = resample(normalise(log_weights), len(values), streams.uniform())
            values, starts = values[chosen], drawn[chosen]
        fields = (np.array([getattr(leg, name) for leg in interval.legs]) for name in ("duration", "fixed", "kept"))
        timeline = Timeline(*fields, np.array([len(interval.earlier)]), interval.fixed_after[None])  # type: ignore[call-arg]
        states, stopped = run_paths(system, streams, values, starts, timeline, step["event_cap"])
        drawn_rows = draw_observations(
            system.observations, streams, system.named(values, interval.fixed_after, states[:, 0]), (len(values),)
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
