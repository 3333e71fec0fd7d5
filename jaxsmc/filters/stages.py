"""Cutting legs into stages, so that a filter can resample between rows (Del Moral and Murray 2015)."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxsmc.problem.intervals import Interval, unseen
from jaxsmc.problem.system import EVENT, STEPS, System

MOST_CELLS = 5
_SHRINK = 0.6  # of the time that remains, from one stage to the next, near a row
_STEPS_PER_STAGE = 4
_LONGEST_BRIDGE = 0.12  # of the leg, however few its events, since a rare one may set off many
_LAST_EVENTS, _SHORTEST = 10, 0.03  # in the last stage; and its share of the leg


def can_bridge(system: System, leg: Interval) -> bool:
    return bool(np.any(leg.aim.seen & system.readouts.any(axis=1)))


def _steps_in(system: System, leg: Interval) -> int | None:
    return max(1, int(leg.fixed[system.fixed.index(STEPS)])) if STEPS in system.fixed else None


def even_ends(system: System, leg: Interval, cells: int) -> list[float]:
    """As shares of the leg, and between its fixed steps if it has any."""
    steps = _steps_in(system, leg) or cells
    return [step / steps for step in sorted({round(steps * cell / cells) for cell in range(1, cells + 1)}) if step]


def stage_ends(system: System, leg: Interval, events: float, most: int = MOST_CELLS) -> list[float]:
    """As shares of the leg. They are even, and then close in on the row."""
    if not leg.duration:
        return [1.0]
    if steps := _steps_in(system, leg):
        ends = even_ends(system, leg, min(most, -(-steps // _STEPS_PER_STAGE)))
        return sorted({*ends, (steps - can_bridge(system, leg)) / steps} - {0})
    cells = int(np.clip(np.sqrt(events), min(2, most), most))
    ends, left = [cell / cells for cell in range(1, cells)], 1 / cells
    longest = _LONGEST_BRIDGE if can_bridge(system, leg) and most > 1 else 1
    while leg.aim.seen.any() and (left * events > _LAST_EVENTS or left > longest) and left * _SHRINK > _SHORTEST:
        left *= _SHRINK
        ends.append(1 - left)
    return [*ends, 1.0]


def in_stages(system: System, legs: Sequence[Interval], ends: Sequence[Sequence[float]]) -> list[Interval]:
    return [stage for leg, own in zip(legs, ends) for stage in _cut(system, leg, own)]


def _cut(system: System, leg: Interval, ends: Sequence[float]) -> list[Interval]:
    stages: list[Interval] = []
    for begin, end in itertools.pairwise([0.0, *ends]):
        fixed = system.later(leg.fixed, np.array([begin * leg.duration]))[0]
        if STEPS in system.fixed:
            fixed[system.fixed.index(STEPS)] = round((end - begin) * fixed[system.fixed.index(STEPS)])
        stage = replace(leg, duration=(end - begin) * leg.duration)
        if stages:
            stage = replace(stage, kept=np.ones_like(leg.kept), opening=None, known_start=None)
        if end < 1:
            if EVENT in system.fixed:
                fixed[system.fixed.index(EVENT)] = 0
            nothing = {"observed": leg.observed * np.nan, "target": unseen(leg.target), "known_end": None}
            stage = replace(stage, ends_in_event=False, is_stage=True, **nothing)  # type: ignore[arg-type]
        stages.append(replace(stage, fixed=fixed, packed=system.packed(fixed)))
    return stages
