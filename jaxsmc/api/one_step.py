"""Each row against its prediction from the rows before it."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxsmc import limits
from jaxsmc.api.prediction import fresh_starts
from jaxsmc.api.refiltering import refiltering
from jaxsmc.kernels.network import Target
from jaxsmc.problem.binding import Problem
from jaxsmc.problem.delays import Periods
from jaxsmc.problem.intervals import Interval
from jaxsmc.problem.noise import draw_observations
from jaxsmc.results.estimate import Estimate
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.simulation.timeline import timeline_of
from jaxsmc.simulation.whole_paths import run_paths
from jaxsmc.weights import normalise, resample

_BAND = 0.05, 0.5, 0.95

Cell = dict[str, Any]


def judged_cells(problem: Problem, estimate: Estimate, streams: Streams, count: int) -> tuple[list[Cell], list[Cell]]:
    """Those that have no fitted row before them, and the rest. The estimate may be of a table that lacks some."""
    system, first_cells, later_cells = problem.system, list[Cell](), list[Cell]()
    if estimate.method != "liu-west":
        again = refiltering(estimate)  # which also counts the firings that only [derived] reads
        filtered = [again.filtered[interval.series, interval.row] for interval in problem.intervals]
        filtered = [state | {"states": system.laid_out(state["states"], again.problem.system)} for state in filtered]
    else:
        filtered = estimate.filtered()
    cap = {(step["series"], step["time"]): step["event_cap"] for step in estimate.liu_west_steps}
    timed = list(system.network.timed)
    hazards = np.zeros(len(timed))
    for index, (interval, before) in enumerate(zip(problem.intervals, filtered[:1] + filtered[:-1])):
        table, chosen = problem.tables[interval.series], np.arange(count) % len(before["values"])
        values, starts, opening = before["values"][chosen], before["states"][chosen], interval.opening
        if opening is not None and problem.model.is_stationary:
            starts = fresh_starts(problem, interval, streams, values)
        elif opening is not None:
            drawn, log_weights = opening.draw(streams, values)
            if opening.noisy is not None:
                names = system.named(values, opening.fixed, drawn)
                at_start = draw_observations(
                    [column for column in system.columns if not column.counters], streams, names, (count,)
                )
                row = table.rows[np.searchsorted(table.times, opening.time)]
                where = {"series": interval.series, "row": row, "time": opening.time, "capped": 0}
                first_cells += [where | cell for cell in _cells(problem, interval, opening.noisy, at_start)]
            kept = resample(normalise(log_weights), len(values), streams.uniform())
            values, starts = values[kept], drawn[kept]
        most_events = cap.get((interval.series, interval.time), limits.DEFAULT_MAX_EVENTS)
        states, stopped, firings = run_paths(system, streams, values, starts, timeline_of([interval]), most_events)
        names = system.named(values, interval.fixed_after, states[:, 0])
        for place, delay in enumerate(system.delays):
            names[delay.name] = firings.ending_in(place, Periods(np.array([-np.inf]), np.array([interval.time])))[:, 0]
            names[delay.name] += before["due"][chosen, place] * (opening is None)
        predicted = draw_observations(system.observations, streams, names, (count,))
        fired = np.array([predicted[system.observations[place].column] for place in timed]).reshape(-1, count)
        hazards = hazards * (opening is None) - np.log(((fired == 0).sum(axis=1) + 0.5) / (count + 0.5))
        if (fires := interval.observed[timed] > 0).any():
            cells = [_wait(system.observations[place].column, hazards[n]) for n, place in enumerate(timed) if fires[n]]
            hazards[fires] = 0
        else:
            possible = {name: draws[(fired == 0).all(axis=0)] for name, draws in predicted.items()}
            cells = list(_cells(problem, interval, interval.target, possible))
        where = {"series": interval.series, "row": table.rows[interval.row], "time": interval.time}
        (later_cells if index else first_cells).extend({**where, **cell, "capped": stopped.capped} for cell in cells)
    return first_cells, later_cells


def _cells(problem: Problem, interval: Interval, target: Target, predicted: Mapping[str, np.ndarray]) -> Iterator[Cell]:
    """For a range or a limit, its point nearest to the prediction stands as `observed`."""
    for index, column in enumerate(problem.system.columns):
        if not (target.seen[index] or target.side[index]) or not problem.tables[interval.series].find(column.column):
            continue
        if len(draws := predicted[column.column][~np.isnan(predicted[column.column])]):
            is_plain = target is interval.target and target.seen[index]
            value = float(interval.observed[index] if is_plain else target.value[index])
            low = value if target.side[index] >= 0 else -np.inf
            high = value + float(target.width[index]) if target.side[index] > 0 else value
            band, tail = (
                np.quantile(draws, _BAND).tolist(),
                min(_upper_tail(draws, low, high), _upper_tail(-draws, -high, -low)),
            )
            yield _cell(column.column, np.clip(band[1], low, high), band, tail)


def _upper_tail(draws: np.ndarray, low: float, high: float) -> float:
    """The chance of the value or more, averaged over the values within these bounds that the draws take.

    Past the last draw it falls off exponentially, as the highest draws do.
    """
    if low <= (highest := draws.max()):
        within = draws[(draws >= low) & (draws <= high)]
        below = np.searchsorted(np.sort(draws), within if len(within) else [low]).mean()
        return float(1 - below / (len(draws) + 1))
    excess = draws[draws > (top := np.quantile(draws, _BAND[-1]))] - top
    scale = max(excess.mean() if len(excess) else 0, 1 if not (draws % 1).any() else 1e-300)
    return max(math.exp(max((highest - low) / scale, -700)) / (len(draws) + 1), 1e-300)


def _wait(column: str, hazard: float) -> Cell:
    """The hazard that builds up between timed firings is a unit exponential (time rescaling; Brown et al. 2002)."""
    if not hazard:  # a tie, or a wait too short for these paths to weigh
        hazard = math.log(2)
    return _cell(column, hazard, [-math.log1p(-level) for level in _BAND], min(math.exp(-hazard), -math.expm1(-hazard)))


def _cell(column: str, observed: float, band: list[float], tail: float) -> Cell:
    shown = dict(zip(("q050", "q500", "q950"), band))
    return {"column": column, "observed": float(observed), **shown, "p_value": float(np.clip(2 * tail, 1e-300, 1))}
