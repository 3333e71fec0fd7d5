"""Plain simulation of whole paths, on the same loop as inference."""

import functools
from typing import Any, NamedTuple

import numpy as np

from jaxsmc import limits
from jaxsmc.errors import InputError
from jaxsmc.kernels import programs
from jaxsmc.kernels.jobs import BAD_RATE, CAPPED, FINISHED, OVERFLOWED, Jobs
from jaxsmc.problem.delays import Firings
from jaxsmc.problem.system import STEPS, System
from jaxsmc.results.paths import Paths
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.runtime.workers import Arrays, Task, Workers
from jaxsmc.simulation import faults
from jaxsmc.simulation.simulator import padded, split
from jaxsmc.simulation.solving import solve
from jaxsmc.simulation.timeline import Timeline

_LEGS_PER_CALL = 16


class Simulated(NamedTuple):
    states: np.ndarray  # [path, time, state]; NaN once a path has met a limit
    paths: Paths  # with only the counts of events and of stopped paths, and any warnings
    firings: Firings


def run_paths(
    system: System,
    streams: Streams,
    values: np.ndarray,
    starts: np.ndarray,
    timeline: Timeline,
    max_events: int,
) -> Simulated:
    """`starts` are floats, or else as the kernels hold them."""
    count, legs = len(starts), len(timeline.durations)
    if count * legs * starts.shape[1] > limits.MAX_SIMULATED_VALUES:
        raise InputError(
            f"paths × times × species is over the limit of {limits.MAX_SIMULATED_VALUES:,}. Ask for fewer paths or "
            "times."
        )
    if (
        STEPS in system.fixed
        and (steps := count * timeline.fixed[:, system.fixed.index(STEPS)].sum()) > limits.MAX_SIMULATED_STEPS
    ):
        raise InputError(
            f"That is {steps:.3g} steps in all, which could take days. Lengthen `step`, or ask for fewer paths."
        )
    if system.network.is_ode:
        # Many paths may have the same values and start.
        distinct, places = np.unique(np.hstack([values, system.reals(starts)]), axis=0, return_inverse=True)
        solved = solve(
            system, Workers(alone=True), timeline, distinct[:, : values.shape[1]], distinct[:, values.shape[1] :]
        )
        recorded, status, events = solved.amounts[places].T, solved.status[places], 0
        _raise_if_invalid(system, values, timeline, 0, recorded.T, status)
        recorded[:, status.T != FINISHED], ends = np.nan, status[:, -1]
    else:
        recorded, ends, events = _by_kernels(system, streams, values, starts, timeline, max_events)
    capped, overflowed = int(np.sum(ends == CAPPED)), int(np.sum(ends == OVERFLOWED))
    notes = faults.limit_warnings(system, capped, overflowed, count, "are NaN from there on")
    if capped and not system.network.is_ode:
        last = recorded[:, ~np.isnan(recorded[0, :, 0]), 0].T
        state = last[-1] if len(last) else starts[0]
        notes += faults.step_advice(system, values[0], timeline.fixed[0], state, timeline.durations.max())
    states = recorded if len(timeline.asked) == legs else recorded[:, timeline.asked]
    firings = Firings(system, values, timeline.fixed_at, timeline.edges, recorded[list(system.network.delayed)].T)
    return Simulated(states.T, Paths(np.empty(0), {}, events, capped + overflowed, notes), firings)


def _raise_if_invalid(
    system: System, values: np.ndarray, timeline: Timeline, first: int, states: np.ndarray, status: np.ndarray
) -> None:
    """The arrays are [path, leg from the `first`]."""
    for path, leg in np.argwhere(status >= BAD_RATE)[:1]:
        fixed, duration = timeline.fixed[first + leg], timeline.durations[first + leg]
        raise faults.invalid_path(status[path, leg], system, values[path], fixed, duration, states[path, leg])


def _by_kernels(
    system: System, streams: Streams, values: np.ndarray, starts: np.ndarray, timeline: Timeline, max_events: int
) -> tuple[np.ndarray, np.ndarray, int]:
    """The states [state, leg, path], each path's last status, and all their events."""
    # Every path would have to cross to every process, and often only one process asks.
    workers, key, (count, legs) = Workers(alone=True), streams.key(), (len(starts), len(timeline.durations))
    given, starts = system.reals(starts), starts if starts.dtype.kind == "i" else system.held(starts)
    residues = given - system.reals(starts) if system.flows else None
    weighed = system.with_weights(values)
    variant = programs.Variant(system.wide or system.network, workers.layout.fitted(count))
    capacity = variant.layout.jobs
    packed = system.packed(timeline.fixed)
    recorded, status = np.empty((starts.shape[1], legs, count)), np.full(count, FINISHED)
    events = np.zeros(count, np.int64)
    # A leg's streams go by the time asked for, so that paths with and without an event share them on either side of it.
    periods = np.searchsorted(timeline.asked, np.arange(legs))
    lasting: np.ndarray = np.cumsum(timeline.durations > 0) - (timeline.durations > 0)
    numbers = periods + len(timeline.asked) * (lasting - lasting[np.searchsorted(periods, periods)])
    numbers = np.where(timeline.durations > 0, numbers, (1 << 31) + np.arange(legs))

    def arguments(run: slice, some: slice, starts: np.ndarray, stopped: np.ndarray) -> programs.Legs:
        fields: tuple[Any, ...] = (
            *(key, np.uint32(run.start), np.int32(run.stop - run.start), np.int32(max_events)),
            padded(starts[run], capacity, np.int32),
            padded(-stopped[run].astype(int), capacity, np.float32),
            np.arange(capacity, dtype=np.int32),
            padded(weighed[run], capacity, np.float32),
            *(packed[0], None, None if residues is None else padded(residues[run], capacity, np.float32)),
        )
        per_leg = [
            padded(array[some], _LEGS_PER_CALL, dtype).T
            for array, dtype in ((timeline.durations, np.float32), (packed, np.float32), (timeline.kept, np.int32))
        ]
        counters: list[Any] = [np.int32(some.stop - some.start), padded(numbers[some], _LEGS_PER_CALL, np.uint32)]
        return programs.Legs(Jobs(*fields), *counters, *per_leg)

    def digest(run: slice, some: slice, result: Any) -> Arrays:
        part = (slice(some.stop - some.start), Ellipsis, slice(run.stop - run.start))
        return {
            "states": result.states[part].T,
            "status": result.status[part].T,
            "events": result.events[part].sum(axis=0, dtype=np.int64),
        } | ({} if residues is None else {"residues": result.residues[part].T})

    runs = split(count, capacity, workers.width)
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
        _raise_if_invalid(system, values, timeline, first, found["states"].mT, found["status"])
        recorded[:, some] = system.reals(found["states"].mT).T
        if residues is not None:
            recorded[:, some] += found["residues"].transpose(1, 2, 0)
            residues = found["residues"][:, :, -1]
        recorded[:, some][:, found["status"].T != FINISHED] = np.nan
        starts, events = found["states"][:, :, -1], events + found["events"]
        status = np.where(status == FINISHED, found["status"][:, -1], status)
    return recorded, status, int(events.sum())
