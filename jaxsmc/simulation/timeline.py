"""The stretches of a plain simulation: from the start to each time asked for, cut at covariates and events."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsmc.data.clock import Clock
from jaxsmc.data.frames import cells_of
from jaxsmc.data.reading import as_data, later_rows
from jaxsmc.data.table import Data
from jaxsmc.errors import InputError, quote, suggest
from jaxsmc.models.expressions import interpolated_column
from jaxsmc.models.groups import family_of
from jaxsmc.models.model import Model
from jaxsmc.problem.binding import wanted_columns
from jaxsmc.problem.by_level import spellings
from jaxsmc.problem.coding import in_numbers
from jaxsmc.problem.conditions import check_conditions
from jaxsmc.problem.delays import grain_for, leg_edges
from jaxsmc.problem.intervals import Interval
from jaxsmc.problem.legs import Calendar, Curve, is_about_time
from jaxsmc.problem.system import System


@dataclass(frozen=True)
class Timeline:
    durations: np.ndarray
    fixed: np.ndarray  # [leg, name]
    kept: np.ndarray  # [leg, state]: 0 for a counter that restarts with the leg
    asked: np.ndarray  # the leg that ends at each time asked for
    fixed_at: np.ndarray  # [time asked for, name]: as they stand at that time
    edges: np.ndarray  # the start, and the end of each leg


def timeline_of(intervals: Sequence[Interval]) -> Timeline:
    """Through consecutive rows of a series."""
    legs = [leg for row in intervals for leg in row.legs]
    durations, fixed, kept = (np.array([getattr(leg, name) for leg in legs]) for name in ("duration", "fixed", "kept"))
    asked = np.cumsum([len(row.legs) for row in intervals]) - 1
    return Timeline(
        durations, fixed, kept, asked, np.array([interval.fixed_after for interval in intervals]), leg_edges(legs)
    )


def read_times(times: Any, clock: Clock, start: float | None = None, name: str = "times") -> np.ndarray:
    if isinstance(times, np.ndarray) and times.dtype.kind in "iuf" and clock.origin is None:
        array = np.atleast_1d(times).astype(float)
    else:
        given = [times] if isinstance(times, str) or np.ndim(times) == 0 else times
        array = np.array([clock.read(cell, name) for cell in cells_of(name, given)])
    if array.ndim != 1 or not len(array) or not np.isfinite(array).all() or not (np.diff(array) > 0).all():
        raise InputError(f"{name} must be a list of finite numbers in increasing order, with none repeated.")
    if start is not None and array[0] < start:
        raise InputError(
            f"times begin at {clock.text(array[0])}, but the paths start at {clock.text(start)}. Ask for times from "
            "then on."
        )
    return array


def read_covariates(model: Model, given: Any, earlier: Sequence[Data] = ()) -> tuple[Data | None, list[str]]:
    """The table, read as the `earlier` ones were, and warnings. A column that is nearly a covariate is an error."""
    if given is None:
        return None, []
    names = [*model.free_names(), *model.constants]
    headers = spellings(model, names)
    table, *others = later_rows(given, earlier[0], headers) if earlier else [as_data(given, headers)]
    if others:
        raise InputError(f"{table.source}: the covariates are of several series. Give those of one.")
    (table,), known = in_numbers(model, names, [table], earlier), [*wanted_columns(model), *names, *model.priors]
    found = [name for name in names if table.find(name, names)]
    read = {table.find(name, known) for name in (*known, *map(family_of, known))}
    unused = [header for header in table.headers if header not in read]
    for header in unused:
        if hint := suggest(header, set(model.free_names()) - set(found)):
            raise InputError(f"{table.source}: the model has no covariate {quote(header)}.{hint}")
    return table, [f"Ignored columns that the model does not use: {', '.join(unused)}."] * bool(unused)


def _columns(system: System, covariates: Data | None, clock: Clock) -> dict[str, Curve]:
    if covariates is None:
        return {}
    if covariates.not_a_series:
        raise InputError(covariates.not_a_series)
    names = [interpolated_column(name) or name for name in system.fixed]
    times = covariates.times + clock.shift_from(covariates.clock, "The covariates")
    filled = {name: ~np.isnan(covariates[name]) for name in names if covariates.find(name, names)}
    for header in (header for name in filled if (header := covariates.find(name, names)) in covariates.ranges):
        row = int(np.argmax(~np.isnan(covariates.limits(str(header))[:, 0])))
        raise InputError(f"{covariates.place(row, header)}: a covariate cannot be censored. Give it a value.")
    return {name: (times[given], covariates[name][given]) for name, given in filled.items() if given.any()}


def make_timeline(
    model: Model,
    system: System,
    start: float,
    times: np.ndarray,
    constants: Mapping[str, float],
    covariates: Data | None,
    clock: Clock,
    kept: np.ndarray | None = None,
    done: int = 0,
    known: Data | None = None,
    values: np.ndarray | None = None,
) -> Timeline:
    """The columns of `covariates` override those of `known`, and `constants`, from each row's time on.

    Paths that carry on from a row have its `kept`; and `done` is as in `Calendar`. The paths' parameter `values`
    say how finely any delays need it cut.
    """
    changes = _columns(system, covariates, clock)
    for name, (when, cells) in _columns(system, known, clock).items():
        later = changes.get(name, (np.empty(0), np.empty(0)))
        before = when < later[0].min(initial=np.inf)
        changes[name] = np.append(when[before], later[0]), np.append(cells[before], later[1])
    cuts = np.concatenate([times, *(when[(when > start) & (when < times[-1])] for when, _ in changes.values())])
    edges = np.concatenate([[start], np.unique(cuts)])
    fixed, curves = np.zeros((len(edges), len(system.fixed))), {}
    for position, name in enumerate(system.fixed):
        column = interpolated_column(name)
        when, cells = changes.get(column or name, (np.empty(0), np.empty(0)))
        # A covariate's first value also holds back to the start, as it does in a fit.
        first: Any = constants.get(name, constants.get(column or name, next(iter(cells), None)))
        if first is None and (column or not is_about_time(name)):
            raise InputError(f"The covariate {quote(column or name)} has no value at time {start:g}. Give it one.")
        if column:
            joins_on = not len(when) or (name in constants and when[0] > start)
            curves[column] = (np.append(start, when), np.append(first, cells)) if joins_on else (when, cells)
        elif not is_about_time(name):
            fixed[:, position] = np.append(first, cells)[np.searchsorted(when, edges, side="right")]
    check_conditions(model, dict(zip(system.fixed, fixed.T)).get)

    grain = None if values is None else grain_for(system, values, fixed[0], np.append(start, times))
    calendar = Calendar(model, system, clock, fixed[0], curves, start, times[-1], done, grain)
    parts = [
        calendar.legs(fixed[n], fixed[n + 1], edges[n], edges[n + 1], from_start=n == 0) for n in range(len(edges) - 1)
    ]
    durations, legs, _ = map(np.array, zip(*(leg for part in parts for leg in part)))
    ends = np.searchsorted(edges[1:], times)
    asked = np.cumsum([len(part) for part in parts])[ends] - 1
    restarts = np.where(np.isin(np.arange(len(legs)) - 1, asked)[:, None], system.kept, system.kept_within)
    # At the start's own time, a counter still shows the period that ends there.
    restarts[np.flatnonzero(durations)[:1]] = system.kept if kept is None else kept
    at_times = np.array([calendar.at(fixed[end + 1], time) for end, time in zip(ends, times)])
    leg_ends = start + np.cumsum(durations)
    leg_ends[asked] = times
    return Timeline(durations, legs, restarts, asked, at_times, np.maximum.accumulate(np.append(start, leg_ends)))
