"""The stretch of time that ends at one row."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsmc.kernels.network import Target
from jaxsmc.problem.initial_state import InitialState
from jaxsmc.problem.legs import Leg
from jaxsmc.problem.system import System
from jaxsmc.problem.wild import WildDraws


@dataclass(frozen=True, eq=False)
class Interval:
    time: float
    duration: float  # zero for a repeated measurement
    observed: np.ndarray  # [column]; NaN where not observed, or censored
    target: Target
    fixed: np.ndarray  # constants, and covariates as they stand during the interval
    packed: np.ndarray  # the same, for the kernels
    fixed_after: np.ndarray  # as they stand at the row, and from there on
    kept: np.ndarray  # [state]: 0 for a counter that restarts with the interval
    kept_after: np.ndarray  # and with the next
    place: str
    series: int
    row: int  # index into the series' table
    wild: WildDraws
    opening: InitialState | None  # for the first interval of a series
    known_start: np.ndarray | None  # the whole state, where the data fix it
    known_end: np.ndarray | None
    # Where events or a delay cut it: the legs that come first. `duration` and `fixed` are the last leg's.
    earlier: tuple["Interval", ...] = ()
    ends_in_event: bool = False
    is_stage: bool = False  # whether it is only the earlier part of a leg
    copies: int = 1  # of a snapshot
    burns_in: bool = False  # whether the first leg only leads to the stationary law, so that counters restart after it

    @property
    def legs(self) -> list["Interval"]:
        """As separate intervals, each for one kernel call."""
        if not self.earlier:
            return [self]
        first, *rest = (*self.earlier, replace(self, earlier=()))
        start = {"kept": self.kept, "opening": self.opening, "known_start": self.known_start}
        carry_on = {"kept": first.kept, "opening": None, "known_start": None}
        legs = [replace(first, **start), *(replace(leg, **carry_on) for leg in rest)]  # type: ignore[arg-type]
        return [legs[0], replace(legs[1], kept=self.kept), *legs[2:]] if self.burns_in else legs

    def after_burn_in(self, duration: float) -> "Interval":
        """For the first interval of a series that begins in its stationary law."""
        blind = replace(self, observed=self.observed * np.nan, target=unseen(self.target), known_end=None, earlier=())
        return replace(self, earlier=(replace(blind, duration=duration),), burns_in=True)

    @property
    def restart(self) -> tuple[np.ndarray, np.ndarray]:
        """Which states a filter carries into this interval, and what the others start from."""
        if self.known_start is not None:
            return np.zeros(len(self.kept), bool), self.known_start
        return self.kept.astype(bool), np.zeros(len(self.kept), np.int32)

    @property
    def aim(self) -> Target:
        """What a guide can aim for."""
        return self.target if self.duration and not self.ends_in_event else unseen(self.target)

    @property
    def is_void(self) -> bool:
        """Whether it says nothing: no cell is observed at its end."""
        return not (self.target.seen.any() or self.target.side.any())

    @property
    def draws_its_start(self) -> bool:
        return self.opening is not None and self.known_start is None


class Where(NamedTuple):
    """The place of a row, for messages about it."""

    time: float
    place: str
    series: int
    row: int
    wild: WildDraws


def make_interval(
    system: System,
    where: Where,
    legs: Sequence[tuple[Leg, np.ndarray]],
    target: Target,
    observed: np.ndarray,
    at_row: np.ndarray,
) -> Interval:
    """With nothing yet known of its start or its end. Each leg comes with its packed values."""

    def leg_of(leg: Leg, packed: np.ndarray, target: Target, observed: np.ndarray) -> Interval:
        return Interval(
            **where._asdict(),
            duration=leg.duration,
            observed=observed,
            target=target,
            fixed=leg.fixed,
            packed=packed,
            fixed_after=at_row,
            kept=system.kept,
            kept_after=system.kept,
            opening=None,
            known_start=None,
            known_end=None,
            ends_in_event=leg.event,
        )

    last = leg_of(*legs[-1], target, observed)
    if len(legs) == 1:
        return last
    # All that is known at an earlier leg's end is that no timed reaction has fired.
    is_timed: Any = np.isin(np.arange(len(observed)), system.network.timed)
    quiet = unseen(target)._replace(seen=is_timed, value=target.value * ~is_timed, whole=target.whole * ~is_timed)
    earlier = tuple(
        replace(leg_of(*leg, quiet, np.where(is_timed, 0.0, np.nan)), kept=system.kept_within) for leg in legs[:-1]
    )
    return replace(last, earlier=earlier)


def can_share(system: System, interval: Interval) -> bool:
    """Whether paths simulated at one parameter vector serve the others; see `ensembles.path_sharing`."""
    known = interval.known_start is not None and interval.known_end is not None
    return (
        known
        and interval.duration > 0
        and system.network.is_plain
        and system.can_unroll
        and system.network.rate_factors is not None
    )


def stretches(intervals: Sequence[Interval], longest: int) -> Iterator[slice]:
    """Runs of intervals for one kernel call. The host draws an uncertain start, so one can only begin a run."""
    first = 0
    for index, interval in enumerate(intervals):
        if index - first == longest or (interval.draws_its_start and index > first):
            yield slice(first, index)
            first = index
    yield slice(first, len(intervals))


def stacked(rows: Sequence[Any], length: int) -> Any:
    """Equal pytrees as one, with a first axis of this length."""
    return jax.tree.map(lambda *leaves: np.array(leaves + leaves[-1:] * (length - len(leaves))), *rows)


def make_target(cells: np.ndarray, bounds: np.ndarray, tolerances: np.ndarray, packed: np.ndarray) -> Target:
    """A cell that is censored, or a range, is one end of its values, and its bound is the other. Else that is NaN."""
    given, is_bounded = ~np.isnan(cells), ~np.isnan(cells + bounds)
    filled, sides = np.where(given, cells, 1), np.where(is_bounded, np.where(bounds > cells, 1, -1), 0)
    whole, widths = np.clip(filled.round(), -2e9, 2e9), np.where(is_bounded & (sides > 0), bounds - cells, np.inf)
    fields: tuple[Any, ...] = filled.astype(np.float32), whole.astype(np.int32), given & ~is_bounded, tolerances
    fields += sides.astype(np.float32), widths.astype(np.float32), packed
    return Target(*fields)


def unseen(target: Target) -> Target:
    nothing: Any = np.zeros(len(target.seen), bool)
    return target._replace(seen=nothing, side=nothing.astype(np.float32))
