"""The order in which the master equation takes a problem's rows, so that they share their work.

A row whose law nobody needs afterwards is only looked at. All such rows with one start and one set of rates lie on a
single solution, so they are taken in order of duration, and equal ones once. Snapshots, and panels whose states are
seen exactly, therefore cost by their distinct times and values.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxsmc.kernels import master
from jaxsmc.likelihoods.state_space import StateSpace
from jaxsmc.problem.binding import Problem
from jaxsmc.problem.initial_state import InitialState
from jaxsmc.problem.intervals import Interval, stacked
from jaxsmc.problem.system import System

ROWS_PER_CALL = 128


@dataclass
class Call:
    """Rows that one call of the kernel takes together."""

    fixed: np.ndarray
    opening: InitialState | None  # whose law the rows may start from
    rows: list[master.Rows] = field(default_factory=list)
    intervals: list[Interval] = field(default_factory=list)  # one for each row, for messages


@dataclass(frozen=True)
class Plan:
    """All the calls for a problem."""

    calls: list[Call]
    arrays: list[master.Rows]
    own_row: np.ndarray  # for each interval, among all the calls' rows
    noisy_start: np.ndarray  # likewise for a noisy start row before it, or -1
    known_end: np.ndarray  # for each interval, the number of the state that the data fix, or -1
    durations: np.ndarray  # of the calls' rows


def master_row(
    interval: Interval, start: int, reset: int, begin: float, duration: float, target: Any, *flags: bool
) -> master.Rows:
    """Its fixed values are still to be `packed`."""
    ends = (interval.known_start, interval.known_end)
    jumps = 0.0 if ends[0] is None or ends[1] is None or not duration else float(np.abs(ends[1] - ends[0]).sum())
    fields: tuple[Any, ...] = start, reset, begin, duration, jumps, target, interval.fixed, *flags
    return master.Rows(*fields)


def packed(system: System, rows: list[master.Rows]) -> list[master.Rows]:
    return [
        row._replace(fixed=own) for row, own in zip(rows, system.packed(np.array([row.fixed for row in rows]), float))
    ]


def in_order(intervals: list[Interval], space: StateSpace) -> list[master.Rows]:
    """The rows of intervals that carry on from one another, with any at the start time first."""
    first, rows = intervals[0], []
    start = master.FROM_GIVEN if first.known_start is None else space.number(first.known_start)
    given = [first.opening.conditions, first.opening.noisy] if first.opening and first.draws_its_start else []
    for interval, target in [*((first, own) for own in given if own), *((own, None) for own in intervals)]:
        resets = target is None and start == master.CARRY_ON and not interval.kept.all()
        reset, duration = (
            space.patterns.index(interval.kept.tobytes()) if resets else -1,
            0.0 if target else interval.duration,
        )
        rows.append(master_row(interval, start, reset, 0.0, duration, target or interval.target, True, False))
        start = master.CARRY_ON
    return rows


def make_plan(problem: Problem, space: StateSpace) -> Plan:
    intervals, calls = problem.intervals, list[Call]()
    has_counters = bool(problem.system.counters)  # which a known end need not fix
    own_row, noisy_start, count = np.zeros(len(intervals), int), np.full(len(intervals), -1), 0

    def add(
        interval: Interval, start: int, reset: int, duration: float, target: Any, conditions: bool, begin: float = 0.0
    ) -> int:
        nonlocal count
        opening, call = interval.opening if start == master.FROM_GIVEN else None, calls[-1] if calls else None
        if not call or opening or len(call.rows) == ROWS_PER_CALL:
            calls.append(call := Call(interval.fixed, opening))
        samples = interval.known_end is None or has_counters
        call.rows.append(master_row(interval, start, reset, begin, duration, target, conditions, samples))
        call.intervals.append(interval)
        count += 1
        return count - 1

    def start_of(interval: Interval) -> int:
        if interval.known_start is not None:
            return space.number(interval.known_start)
        return master.FROM_GIVEN if interval.opening else master.CARRY_ON

    looked_at: dict[Any, list[int]] = {}
    for index, own in enumerate(intervals):
        start, later = start_of(own), intervals[index + 1 : index + 2]
        given = [own.opening.conditions, own.opening.noisy] if own.opening and start == master.FROM_GIVEN else []
        if start != master.CARRY_ON and not any(given) and all(start_of(next_) != master.CARRY_ON for next_ in later):
            looked_at.setdefault((own.fixed.tobytes(), start, id(own.opening) * (start < 0)), []).append(index)
            continue
        for position, target in enumerate(given):
            if target is not None:
                row, start = add(own, start, -1, 0.0, target, True), master.CARRY_ON
                noisy_start[index] = row if position else -1
        reset = space.patterns.index(own.kept.tobytes()) if start == master.CARRY_ON and not own.kept.all() else -1
        own_row[index] = add(own, start, reset, own.duration, own.target, True)

    for (_, start, _), members in sorted(looked_at.items(), key=lambda item: item[0][0]):
        reached, rows = 0.0, dict[Any, int]()
        for index in sorted(members, key=lambda index: intervals[index].duration):
            member = intervals[index]
            if (key := (member.duration, *(np.asarray(part).tobytes() for part in member.target))) not in rows:
                rows[key] = add(member, start, -1, member.duration - reached, member.target, False, reached)
                start, reached = master.CARRY_ON, member.duration
            own_row[index] = rows[key]
    known = [
        -1 if row.known_end is None or has_counters else space.numbers.get(row.known_end.tobytes(), 0)
        for row in intervals
    ]
    arrays = [stacked(packed(problem.system, call.rows), ROWS_PER_CALL) for call in calls]
    return Plan(
        calls, arrays, own_row, noisy_start, np.array(known), np.array([row[3] for call in calls for row in call.rows])
    )
