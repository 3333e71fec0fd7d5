"""A table in which each row is a different copy of the process, seen once. Equal rows become one interval."""

from dataclasses import replace

import numpy as np

from jaxsmc import limits
from jaxsmc.errors import InputError
from jaxsmc.problem.initial_state import InitialState
from jaxsmc.problem.intervals import Interval, Where, make_interval, make_target
from jaxsmc.problem.legs import Calendar
from jaxsmc.problem.series import Series

COPIES = "copies"


def snapshot_intervals(series: Series, values: dict[str, float], counts: dict[str, float]) -> list[Interval]:
    """A data column that the model reads is each copy's own constant."""
    model, system, table, columns = series.model, series.system, series.table, series.columns
    if table.not_a_series and not table.times.any() and not model.is_stationary:
        raise InputError(f'{table.not_a_series} Snapshots need no time only if start = "stationary".')
    cells, bounds = columns.observations()
    fixed, copies, start = columns.fixed_values(values, cells), _copies(series), _start(series)
    # In the stationary law all times are alike, unless a count of firings tells them apart.
    times = np.full(len(table), start) if model.is_stationary and not system.counters else table.times
    used = np.flatnonzero(~np.isnan(cells).all(axis=1) & (copies > 0))
    if not len(used):
        raise InputError(f"{table.title}: every row is empty or has 0 copies. Give at least one cell a value.")
    rows = np.column_stack([fixed, times, np.nan_to_num(cells, nan=np.inf), np.nan_to_num(bounds, nan=1e300)])[used]
    _, firsts, kinds = np.unique(rows, axis=0, return_index=True, return_inverse=True)

    curves, nothing, intervals = columns.curves(values), np.full(cells.shape[1], np.nan), []
    starts: dict[bytes, tuple[Calendar, InitialState, np.ndarray | None]] = {}
    for row, count in zip(used[firsts].tolist(), np.bincount(kinds, copies[used]).tolist()):
        if (key := fixed[row].tobytes()) not in starts:
            calendar = Calendar(model, system, table.clock, fixed[row], curves, start, times.max())
            opening = replace(series.opening(nothing, nothing, calendar.at(fixed[row], start), counts), time=start)
            starts[key] = calendar, opening, None if model.is_stationary else opening.known_state()
        (calendar, opening, known), time = starts[key], float(times[row])
        at_row, legs = (
            calendar.at(fixed[row], time),
            calendar.legs(fixed[row], fixed[row], start, time, from_start=True),
        )
        target = make_target(cells[row], bounds[row], series.tolerances, system.packed(at_row))
        where, observed = (
            Where(time, table.place(row), series.index, row, series.wild),
            np.where(np.isnan(bounds[row]), cells[row], np.nan),
        )
        interval = make_interval(
            system, where, [(leg, system.packed(leg.fixed)) for leg in legs], target, observed, at_row
        )
        intervals.append(replace(interval, opening=opening, known_start=known, copies=int(count)))
    return intervals


def _copies(series: Series) -> np.ndarray:
    table, header = series.table, series.columns.headers.get(COPIES)
    if header is None or COPIES in (*series.model.uses(), *(column.column for column in series.system.observations)):
        return np.ones(len(table))
    copies = table[header]
    for row in np.flatnonzero(~((copies >= 0) & (copies <= limits.MAX_COUNT) & (copies % 1 == 0)))[:1]:
        raise InputError(f"{table.place(row, header)}: write how many copies showed this row, as a whole number.")
    return copies


def _start(series: Series) -> float:
    model, table = series.model, series.table
    if model.is_stationary:
        return float(min(0, table.times[0]))
    start = 0.0 if model.start is None else table.clock.read(model.start, "start")
    if start > table.times[0]:
        raise InputError(
            f"{table.place(0)}: its time is before the start, {start:g}. Give the model an earlier `start`."
        )
    if model.start is None and table.times[0]:
        series.columns.notices.append(
            "The snapshots are taken to start from [initial] at time 0. To change that, give `start`."
        )
    return start
