"""Plain simulation of whole paths, on the same loop as inference."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsmc import limits
from jaxsmc.data.reading import as_data
from jaxsmc.errors import InputError, quote, suggest, warn_caller
from jaxsmc.kernels import programs
from jaxsmc.kernels.gillespie import BAD_RATE, CAPPED, FINISHED, OVERFLOWED, Jobs
from jaxsmc.models.evaluation import evaluate
from jaxsmc.models.expressions import Name, Number, names_in
from jaxsmc.models.model import Model
from jaxsmc.problem.binding import check_model, split_overrides, start_time
from jaxsmc.problem.initial_state import InitialState
from jaxsmc.problem.noise import draw_observations
from jaxsmc.problem.system import System, system_for
from jaxsmc.results.paths import Paths
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.runtime.workers import Arrays, Task, Workers
from jaxsmc.simulation import faults
from jaxsmc.simulation.options import check_whole
from jaxsmc.simulation.simulator import padded, split

_LEGS_PER_CALL = 16


@dataclass(frozen=True)
class Timeline:
    """The stretches to simulate: from the start to each time asked for, cut wherever a covariate changes."""

    durations: np.ndarray
    fixed: np.ndarray  # [leg, name]
    asked: np.ndarray  # the leg that ends at each time asked for


def check_times(times: Any, start: float | None = None) -> np.ndarray:
    try:
        array = np.atleast_1d(np.asarray(times, dtype=float))
    except (TypeError, ValueError):
        raise InputError("times must be numbers.") from None
    if array.ndim != 1 or not len(array) or not np.isfinite(array).all() or not (np.diff(array) > 0).all():
        raise InputError("times must be a list of finite numbers in increasing order, with none repeated.")
    if start is not None and array[0] < start:
        raise InputError(f"times begin at {array[0]:g}, but the paths start at {start:g}. Ask for times from then on.")
    return array


def make_timeline(
    system: System, start: float, times: np.ndarray, constants: Mapping[str, float], covariates: Any, origin: Any = None
) -> Timeline:
    """`covariates` is a table whose columns override `constants` from each row's time on."""
    changes: dict[str, tuple[np.ndarray, np.ndarray]] = {}
    if covariates is not None:
        table = as_data(covariates)
        shift = (table.origin - origin).total_seconds() / 86400 if table.origin and origin else 0
        for name in system.fixed:
            if table.find(name, system.fixed):
                given = ~np.isnan(table[name])
                changes[name] = table.times[given] + shift, table[name][given]
    cuts = np.concatenate([times, *(when[(when > start) & (when < times[-1])] for when, _ in changes.values())])
    ends = np.unique(cuts)
    begins = np.concatenate([[start], ends[:-1]])
    fixed = np.full((len(ends), len(system.fixed)), np.nan)
    for position, name in enumerate(system.fixed):
        when, values = changes.get(name, ([], []))
        fixed[:, position] = np.concatenate([[constants.get(name, np.nan)], values])[
            np.searchsorted(when, begins, side="right")
        ]
        if np.isnan(fixed[:, position]).any():
            raise InputError(f"The covariate {quote(name)} has no value at time {start:g}. Give it one from the start.")
    return Timeline(ends - begins, fixed, np.searchsorted(ends, times))


def run_paths(
    system: System, streams: Streams, values: np.ndarray, starts: np.ndarray, timeline: Timeline, max_events: int
) -> tuple[np.ndarray, Paths]:
    """The states [path, time, species], NaN once a path has met a limit, and a `Paths` that holds only the counts."""
    count, legs = len(starts), len(timeline.durations)
    if count * legs * starts.shape[1] > limits.MAX_SIMULATED_VALUES:
        raise InputError(
            f"paths × times × species is over the limit of {limits.MAX_SIMULATED_VALUES:,}. Ask for fewer paths or "
            "times."
        )
    # Every path would have to cross to every process, and often only one process asks.
    workers, key = Workers(alone=True), streams.key()
    capacity, variant = workers.layout.jobs, programs.Variant(system.network, workers.layout)
    kept = np.where(np.isin(np.arange(legs) - 1, timeline.asked)[:, None], system.kept, 1)
    recorded, status = np.empty((starts.shape[1], legs, count)), np.full(count, FINISHED)
    events = np.zeros(count, np.int64)

    def arguments(run: slice, some: slice, starts: np.ndarray, stopped: np.ndarray) -> programs.Legs:
        fields: tuple[Any, ...] = (
            *(key, np.uint32(run.start), np.int32(run.stop - run.start), np.int32(max_events)),
            padded(starts[run], capacity, np.int32),
            padded(-stopped[run].astype(int), capacity, np.float32),
            np.arange(capacity, dtype=np.int32),
            padded(values[run], capacity, np.float32),
            timeline.fixed[0].astype(np.float32),
        )
        per_leg = [
            padded(array[some], _LEGS_PER_CALL, dtype).T
            for array, dtype in ((timeline.durations, np.float32), (timeline.fixed, np.float32), (kept, np.int32))
        ]
        counters: list[Any] = [np.int32(some.stop - some.start), np.int32(some.start)]
        return programs.Legs(Jobs(*fields), *counters, *per_leg)

    def digest(run: slice, some: slice, result: Any) -> Arrays:
        part = (slice(some.stop - some.start), Ellipsis, slice(run.stop - run.start))
        return {
            "states": result.states[part].T,
            "status": result.status[part].T,
            "events": result.events[part].sum(axis=0, dtype=np.int64),
        }

    runs = split(np.arange(count), capacity, capacity, workers.width)
    for first in range(0, legs, _LEGS_PER_CALL):
        some = slice(first, min(legs, first + _LEGS_PER_CALL))
        tasks = [
            Task(
                functools.partial(arguments, run, some, starts, status != FINISHED),
                functools.partial(digest, run, some),
            )
            for run in runs
        ]
        found = workers.run(programs.trajectories, variant, tasks)
        for path, leg in np.argwhere(found["status"] == BAD_RATE)[:1]:
            raise faults.bad_rate(system, values[path], timeline.fixed[first + leg], found["states"][path, :, leg])
        recorded[:, some] = found["states"].transpose(1, 2, 0)
        recorded[:, some][:, found["status"].T != FINISHED] = np.nan
        starts, events = found["states"][:, :, -1], events + found["events"]
        status = np.where(status == FINISHED, found["status"][:, -1], status)

    capped, overflowed = int(np.sum(status == CAPPED)), int(np.sum(status == OVERFLOWED))
    notes = faults.limit_warnings(capped, overflowed, count, "are NaN from there on")
    states = recorded if len(timeline.asked) == legs else recorded[:, timeline.asked]
    return states.T, Paths(np.empty(0), {}, int(events.sum()), capped + overflowed, notes)


def named_paths(
    model: Model, system: System, names: Mapping[str, Any], shape: tuple[int, ...]
) -> dict[str, np.ndarray]:
    trees = {name: model.derived.get(name, Name(name)) for name in (*system.species, *model.reported)}
    return {
        name: names[name] if name in system.species else np.full(shape, evaluate(tree, names), float)
        for name, tree in trees.items()
    }


def simulate(
    key: Any,
    model: Model,
    params: Mapping[str, Any] | None,
    times: Any,
    paths: int = 1,
    *,
    covariates: Any = None,
    observe: bool = False,
    max_events: int = limits.DEFAULT_MAX_EVENTS,
) -> Paths:
    """Exact paths of the model: `result["I"]` is [paths, times].

    The paths start at `times[0]` unless the model gives `start`. `params` gives the unknowns, and may also give
    initial counts and replace constants. `covariates` is a table of step functions. With `observe`, the result's
    `observed` holds a draw of each [observe] column. A path that takes more than `max_events` between two times
    is NaN from there on, and is counted in the result's `capped`.
    """
    check_model(model)
    count, streams = check_whole("paths", paths, 1, limits.MAX_SIMULATED_VALUES), Streams(key)
    params = {} if params is None else params
    model = model.with_open(params if isinstance(params, Mapping) else ())
    given, counts = split_overrides(model, params)
    table = None if covariates is None else as_data(covariates)
    start = start_time(model, table.origin if table else None, check_times(times)[0])
    times, system, constants = check_times(times, start), system_for(model, ()), {**model.constants, **given}

    needed = {
        name for name, place in model.uses().items() if observe or not place.startswith(("[observe]", "[derived]"))
    }
    needed |= set(names_in(*(model.derived.get(name, Name(name)) for name in model.reported)))
    for name in system.fixed:
        if name not in constants and not (table and table.find(name, system.fixed)):
            if name in needed:
                raise InputError(
                    f"{model.uses()[name]}: no value is given for {quote(name)}.{suggest(name, constants)} Pass it in "
                    f"the parameters, or with --set {name}=VALUE."
                )
            constants[name] = 1.0
    entries = {name: Number(value) for name, value in counts.items()} | {
        name: entry for name, entry in model.initial.items() if name not in counts
    }
    for name in system.species:
        if name not in entries:
            raise InputError(
                f"The initial count of {quote(name)} is not given. Add it under [initial] or to the parameters (--set "
                f"{name}=COUNT)."
            )

    timeline, values = make_timeline(system, start, times, constants, table), np.empty((count, 0))
    starts, _ = InitialState(system, entries, timeline.fixed[0]).draw(streams, values)
    states, result = run_paths(
        system, streams, values, starts, timeline, check_whole("max_events", max_events, 1, limits.MAX_EVENTS)
    )
    names = system.named(values[:, None], timeline.fixed[timeline.asked], states)
    result.times, result.counts = times, named_paths(model, system, names, states.shape[:2])
    if observe:
        result.observed = draw_observations(system.observations, streams, names, states.shape[:2])
    warn_caller(result.warnings)
    return result
