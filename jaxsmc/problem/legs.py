"""Cutting a stretch of time where events fall or a delay needs it, and saying for each piece what time it is.

A leg is what one kernel call simulates. Its fixed values hold its start, each interpolated column's level and slope,
its number of steps, and the event that ends it.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxsmc import limits
from jaxsmc.data.clock import Clock
from jaxsmc.errors import InputError
from jaxsmc.models.evaluation import evaluate
from jaxsmc.models.expressions import STEP_LENGTH, TIME, interpolated_column, names_in
from jaxsmc.models.lowering import slope_name
from jaxsmc.models.model import Model
from jaxsmc.problem.system import EVENT, STEPS, System

Curve = tuple[np.ndarray, np.ndarray]  # a column's times and values

_STEP_ALLOWANCE = 1e-3  # for rounding in the times
_MOST_CUTS = 64  # of one stretch, for a delay
_SENSELESS = 100  # a step this many times the whole series


class Leg(NamedTuple):
    """What one kernel call simulates: the time up to the next row or timed event."""

    duration: float
    fixed: np.ndarray
    event: bool  # whether one ends it


class Grain(NamedTuple):
    """How finely a delay needs to know when things fired."""

    width: float
    reach: float  # before a period's end. The delays of any earlier firing end within the period too

    def cuts(self, start: float, end: float) -> np.ndarray:
        span = min(end - start, self.reach)
        count = min(math.ceil(span / self.width - 1e-6), _MOST_CUTS)
        return end - np.linspace(span, 0, count, endpoint=False)[int(span == end - start) :]


def is_about_time(name: str) -> bool:
    """Whether a fixed value is set here, and not by a constant or a step function."""
    return name.endswith(")")


class Calendar:
    """A series' steps and events from `first` to `last`."""

    def __init__(
        self,
        model: Model,
        system: System,
        clock: Clock,
        constants: np.ndarray,
        curves: Mapping[str, Curve],
        first: float,
        last: float,
        done: int = 0,
        grain: Grain | None = None,
    ) -> None:
        """So many of the model's events, from the first, have already fired if they fall at `first`."""
        self.system, self.curves, names = system, curves, dict(zip(system.fixed, constants))
        self.grain, self.clock, self.needs_whole_steps = grain, clock, model.counts_steps or bool(model.renewals)
        self.position = {name: index for index, name in enumerate(system.fixed) if is_about_time(name)}
        self.tolerance = 1e-12 * max(abs(first), abs(last), 1e-100)
        self.is_read = np.isin(system.fixed, names_in(*(tree for event in model.events for tree in event.trees)))
        self.step = None if model.step is None else float(evaluate(model.step, names))
        if self.step is not None:
            _check_step(self.step, last - first)
        firings = []
        for number, event in enumerate(model.events, 1):
            if event.time is not None:
                time = float(evaluate(event.time, names))
                time = clock.read(time, event.title) if math.isfinite(time) else time
                time += event.is_late * 3 * self.tolerance
                period = None if event.period is None else float(evaluate(event.period, names))
                times = _repeats(event.title, time, period, first, last)
                firings += [(time, number) for time in times if number > done or time > first + self.tolerance]
        self.times, self.numbers = np.array(sorted(firings)).reshape(-1, 2).T

    def _steps_between(self, start: float, end: float, step: float) -> int:
        steps = (end - start) / step
        if abs(steps - round(steps)) <= _STEP_ALLOWANCE * round(steps):
            return round(steps)
        if self.needs_whole_steps:
            raise InputError(
                f"From {self.clock.text(start)} to {self.clock.text(end)} is {steps:.6g} steps of {step:g}, but "
                "[update], "
                "a draw in [random] and a delay in a rate all need a whole number. Change `step`, or the times."
            )
        return math.ceil(steps)

    def has_event_at(self, time: float) -> bool:
        return bool(np.any(np.abs(self.times - time) <= self.tolerance))

    def at(
        self, fixed: np.ndarray, time: float, end: float | None = None, steps: int = 0, event: float = 0
    ) -> np.ndarray:
        """The fixed values for a leg from `time` to `end`, or at that moment."""
        if not self.position:
            return fixed
        given: dict[str, float] = {TIME: time, STEPS: steps, EVENT: event}
        given[STEP_LENGTH] = (end - time) / steps if steps and end is not None else 0
        for name in self.position:
            if column := interpolated_column(name):
                level, later = np.interp([time, time if end is None else end], *self.curves[column])
                given |= {
                    name: level,
                    slope_name(column): (later - level) / (end - time) if end is not None and end > time else 0,
                }
        fixed = fixed.copy()
        fixed[list(self.position.values())] = [given[name] for name in self.position]
        return fixed

    def legs(self, fixed: np.ndarray, after: np.ndarray, start: float, end: float, from_start: bool) -> list[Leg]:
        """An event at `end` is included, and reads the values `after` it. One at `start` is only if `from_start`."""
        ends = start + self.tolerance * (-1 if from_start else 1), end + self.tolerance
        within = slice(*self.times.searchsorted(ends, "right"))
        times, numbers = self.times[within], self.numbers[within]
        steps = self._steps_between(start, end, self.step) if self.step is not None and end > start else 0
        if not (len(times) or self.grain) and end - start > self.tolerance:
            return [Leg(float(end - start), self.at(fixed, start, end, steps), False)]
        if self.grain:
            places = np.searchsorted(times, finer := self.grain.cuts(start, end))
            times, numbers = np.insert(times, places, finer), np.insert(numbers, places, 0)
        # Where a value that events read changes at the end, those there get legs of their own.
        early = np.sum(end - times > self.tolerance) if (fixed != after)[self.is_read].any() else len(times)
        times, numbers = np.insert(times, early, end), np.insert(numbers, early, 0)
        cuts = np.clip(times, start, end)
        cuts[end - cuts <= self.tolerance] = end
        cuts[cuts - start <= self.tolerance] = start if from_start else cuts[cuts - start <= self.tolerance]
        counts = np.zeros(len(cuts))
        if steps:
            counts = np.ceil((cuts - start) / (end - start) * steps - 1e-6).clip(0)
            cuts = np.where(counts == steps, end, start + counts * (end - start) / steps)
        parts = zip([start, *cuts[:-1]], cuts, np.diff(counts, prepend=0), numbers)
        legs = [
            Leg(
                float(until - since),
                self.at(fixed if n <= early else after, since, until, int(count), event),
                bool(event),
            )
            for n, (since, until, count, event) in enumerate(parts)
        ]
        return [leg for leg in legs if leg.duration or leg.event] or legs


def _check_step(step: float, span: float) -> None:
    if not 0 < step < math.inf or 0 < _SENSELESS * span < step:
        raise InputError(
            f"step = {step:g} makes no sense for times that span {span:g}. Give a length above zero, in the unit of "
            "the times."
        )
    if span / step > limits.MAX_STEPS:
        raise InputError(
            f"step = {step:g} would cut each path into {span / step:.3g} steps, and a run would take days; the limit "
            f"is {limits.MAX_STEPS:,}. Lengthen it, or remove it to simulate every event."
        )


def _repeats(title: str, time: float, period: float | None, first: float, last: float) -> list[float]:
    if not math.isfinite(time) or not (period is None or 0 < period < math.inf):
        raise InputError(f"{title}: its time must be finite, and any period above zero.")
    if period is None:
        return [time]
    if (last - max(time, first)) / period > limits.MAX_TIMED_FIRINGS:
        raise InputError(f"{title} would fire over {limits.MAX_TIMED_FIRINGS:,} times. Write it as a reaction.")
    turns = range(max(0, math.floor((first - time) / period)), math.floor((last - time) / period) + 2)
    return [time + period * turn for turn in turns]
