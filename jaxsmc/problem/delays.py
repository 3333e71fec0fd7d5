"""The value of delayed(label, law): a convolution of each leg's firings with the law.

A firing is uniform in its leg (u₀, u₁], and legs are cut short beside the law. With G the integral of the law's
distribution function, its delay ends in the period (a, b] with the chance

    [G(b - u₀) - G(b - u₁) - G(a - u₀) + G(a - u₁)] / (u₁ - u₀).
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsmc.errors import InputError, quote
from jaxsmc.models.delay_laws import delay_quantiles, integrated_chance
from jaxsmc.models.expressions import names_in
from jaxsmc.models.observations import Delay
from jaxsmc.problem.intervals import Interval
from jaxsmc.problem.legs import Grain
from jaxsmc.problem.system import System

_ROUNDING = 1e-14  # of G, in double precision
_INSTANT = 1e-7  # of the series: the length given to a leg that has none
_PER_SD, _PER_PERIOD = 5, 16  # legs; the coarser of the two serves
_MOST_VECTORS = 64  # to size them by


def law_values(system: System, delay: Delay, values: np.ndarray, fixed: np.ndarray) -> dict[str, Any]:
    """By name, as [vector, 1]. `fixed` is [moment, name], within one series."""
    used = names_in(*delay.law.trees)
    for name in (name for name, cells in zip(system.fixed, fixed.T) if name in used and np.ptp(cells)):
        raise InputError(
            f"{delay.where}: the law of a delay cannot change within a series, but {quote(name)} does. Label the "
            "reaction's earlier and later firings apart, and give each its own delayed()."
        )
    return system.named(values[:, None] if set(used) & set(system.varying) else values[:1, None], fixed[0])


def grain_for(system: System, values: np.ndarray, fixed: np.ndarray, edges: np.ndarray) -> Grain | None:
    """For delays like those at these vectors, and periods that begin and end at these times."""
    gaps = np.diff(np.unique(edges))
    if not (system.delays and len(gaps)):
        return None
    widths, reaches = [], []
    for delay in system.delays:
        names = law_values(system, delay, values[:: math.ceil(len(values) / _MOST_VECTORS)], fixed[None])
        low, high, last = delay_quantiles(delay.law, names, np.array([[0.25, 0.75, 0.999]]), delay.where).T
        reaches.append(float(np.quantile(last, 0.9)))
        widths.append(max(np.median(high - low) / 1.35 / _PER_SD, min(np.median(gaps), reaches[-1]) / _PER_PERIOD))
    return Grain(float(min(widths)), max(reaches))


class Periods(NamedTuple):
    """Those that one delay is reported for, in order."""

    opens: np.ndarray
    closes: np.ndarray

    @classmethod
    def ending_at(cls, times: np.ndarray, reported: np.ndarray) -> "Periods":
        """Each begins at the last time `reported` before it, or else with the series."""
        return cls(np.append(-np.inf, reported)[np.searchsorted(reported, times)], times)


def reported_times(system: System, delay: Delay, rows: Sequence[Interval]) -> np.ndarray:
    """At which the delay's periods end, in these intervals of one series."""
    if delay.column is None:
        return np.unique([row.time for row in rows])
    column = [observation.column for observation in system.observations].index(delay.column)
    return np.unique([row.time for row in rows if row.target.seen[column] or row.target.side[column]])


def leg_edges(legs: Sequence[Interval]) -> np.ndarray:
    """The start of the first, and the end of each. They are worked back from their rows' times."""
    ends = [legs[-1].time]
    for leg, before in itertools.pairwise(legs[::-1]):
        ends.append(before.time if before.time < leg.time else ends[-1] - leg.duration)
    return np.array([ends[-1] - legs[0].duration, *ends[::-1]])


class Convolution:
    def __init__(
        self, system: System, delay: Delay, values: np.ndarray, fixed: np.ndarray, edges: np.ndarray, periods: Periods
    ) -> None:
        """`edges` are the times at which one series' legs begin and end."""
        span = max(edges[-1], periods.closes[-1]) - edges[0] or 1.0
        self.begins, self.ends = np.minimum(edges[:-1], edges[1:] - _INSTANT * span), edges[1:]
        self.periods = Periods(np.maximum(periods.opens, self.begins.min()), periods.closes)
        fired, self.leg_places = np.unique([self.begins, self.ends], return_inverse=True)
        ended, self.period_places = np.unique(self.periods, return_inverse=True)
        lags = np.maximum(ended[None] - fired[:, None], 0)
        _, firsts, places = np.unique((lags / span).round(13), return_index=True, return_inverse=True)
        self.places = places.reshape(lags.shape)
        names = law_values(system, delay, values, fixed)
        self.table = integrated_chance(delay.law, names, lags.ravel()[firsts], delay.where)

    def shares(self, leg: int, periods: Any) -> np.ndarray:
        """[vector, each of these periods], for the leg's firings. A law with no unknown has one vector."""
        (early_open, early_close), (late_open, late_close) = (
            self.table[:, self.places[edge, self.period_places[:, periods]]].swapaxes(0, 1)
            for edge in self.leg_places[:, leg]
        )
        found = (early_close - late_close) - (early_open - late_open)
        return np.where(found > _ROUNDING * early_close, found, 0) / (self.ends[leg] - self.begins[leg])

    def of(self, firings: np.ndarray) -> np.ndarray:
        """[path, period], from [path, leg]. A path that was stopped is NaN from then on."""
        found = np.zeros((len(firings), len(self.periods.closes)))
        for leg, first in enumerate(np.searchsorted(self.periods.closes, self.begins, "right")):
            found[:, first:] += firings[:, [leg]] * self.shares(leg, slice(first, None))
        return found


class Firings(NamedTuple):
    """What some paths fired, of the reactions that have delays, and under which laws."""

    system: System
    values: np.ndarray  # [path, parameter]
    fixed: np.ndarray  # [moment, name]
    edges: np.ndarray  # of the legs
    counts: np.ndarray  # [path, leg, delay]

    def ending_in(self, index: int, periods: Periods) -> np.ndarray:
        """[path, period], for the delay in this place among the system's."""
        given = self.system.delays[index], self.values, self.fixed, self.edges, periods
        return Convolution(self.system, *given).of(self.counts[..., index])

    def at_rows(self, times: np.ndarray, rows: Sequence[Interval]) -> dict[str, np.ndarray]:
        """Each delay's values [path, time], by name, at some times of a series with these intervals."""
        return {
            delay.name: self.ending_in(index, Periods.ending_at(times, reported_times(self.system, delay, rows)))
            for index, delay in enumerate(self.system.delays)
        }
