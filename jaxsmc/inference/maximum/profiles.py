"""Profile likelihoods, and their intervals.

With Monte Carlo error, the cutoff is χ²·(a·se² + ½), where a is the profile's curvature and se the error of its peak's
place (Ionides, Bretó, Park, Smith and King 2017).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsmc.inference.differences import Surface
from jaxsmc.inference.maximum.ascent import Peak, ascend
from jaxsmc.inference.maximum.response import Response
from jaxsmc.inference.maximum.sampling import Aim, Sampler, scattered
from jaxsmc.inference.maximum.search import Mode, nearby, stand_in
from jaxsmc.likelihoods.interface import AROUND, Smooth
from jaxsmc.runtime.random_streams import Streams

CHI_SQUARE = 3.841458820694124  # with one degree of freedom, at 95%
_GRID = np.linspace(-2.5, 2.5, 11)  # in standard errors
_BEYOND, _CLOSE = 0.7, 0.15  # in log likelihood: how far past the cutoff to go; how near to it a point must lie
_FURTHEST = 4.0, 300.0  # in the chart, with a bound (a factor of 3,000) and without: an end further off is open
_MOST_ADDITIONS, _MOST_ROUNDS = 14, 12
_ERROR = Aim(0.03**2, 0.15**2)  # of the height at each end, below the peak


class Ridge(NamedTuple):
    """The highest point for each value of one coordinate, in its order."""

    along: int
    points: np.ndarray
    heights: np.ndarray
    cutoff: float = CHI_SQUARE / 2

    @property
    def places(self) -> np.ndarray:
        return self.points[:, self.along]

    @property
    def falls(self) -> np.ndarray:
        return np.asarray(self.heights.max() - self.heights)

    def at(self, places: np.ndarray) -> np.ndarray:
        """Points on the way between its own, or level with the last."""
        found = np.column_stack([np.interp(places, self.places, one) for one in self.points.T])
        found[:, self.along] = places
        return found

    def bracket(self, side: int) -> tuple[int, int] | None:
        """The outermost point within the cutoff, and the next, if there is one."""
        last = int(np.flatnonzero(self.falls <= self.cutoff)[-1 if side > 0 else 0])
        return (last, last + side) if 0 <= last + side < len(self.heights) else None

    def end(self, side: int) -> float:
        """The root of the fall is nearly straight. An open end is infinite."""
        if (pair := self.bracket(side)) is None:
            return side * np.inf
        return float(np.interp(np.sqrt(self.cutoff), np.sqrt(self.falls[[*pair]]), self.places[[*pair]]))


def _across(peak: Peak, index: int) -> tuple[np.ndarray, np.ndarray]:
    """The ridge's direction, for one standard error of this coordinate; and a root for the others, given it."""
    unit = peak.root[index] / np.linalg.norm(peak.root[index])
    others = peak.root @ np.linalg.svd(unit[None])[2][1:].T
    others[index] = 0
    return peak.root @ unit, others


def _limits(peak: Peak, index: int) -> np.ndarray:
    furthest = _FURTHEST[not peak.chart.signs[index]] * np.array([-np.inf if peak.chart.signs[index] else -1, 1])
    return np.asarray(np.clip(peak.point[index] + furthest, *peak.chart.ends[:, index]))


def trace(surface: Surface, peak: Peak, index: int, limits: np.ndarray, earlier: Ridge | None = None) -> Ridge:
    """Out to the cutoff on each side, or to these limits."""
    (direction, others), charted = _across(peak, index), peak.chart.of(surface)
    places = np.unique(np.clip(peak.point[index] + _GRID * direction[index], *limits))
    starts = peak.point + np.outer((places - peak.point[index]) / direction[index], direction)
    starts[:, index] = places
    starts = (starts if earlier is None else earlier.at(places)) + 0.05 * others.sum(axis=1)
    ridge = Ridge(index, *ascend(charted, starts, others, 1e-3), earlier.cutoff if earlier else CHI_SQUARE / 2)
    for _ in range(_MOST_ADDITIONS):
        if not (wanted := [place for side in (-1, 1) for place in _next_place(ridge, side, limits)]):
            break
        more = ascend(charted, ridge.at(np.array(wanted)) + 0.05 * others.sum(axis=1), others, 1e-3)
        points, heights = (np.concatenate(pair) for pair in zip(ridge[1:3], more))
        order = np.argsort(points[:, index])
        ridge = ridge._replace(points=points[order], heights=heights[order])
    return ridge


def _next_place(ridge: Ridge, side: int, limits: np.ndarray) -> list[float]:
    last, top = -1 if side > 0 else 0, ridge.places[np.argmax(ridge.heights)]
    if ridge.falls[last] < ridge.cutoff + _BEYOND and ridge.places[last] != limits[last]:
        step = max(abs(ridge.places[last] - top) / 2, np.ptp(ridge.places) / 10)
        return [float(np.clip(ridge.places[last] + side * step, *limits))]
    if (pair := ridge.bracket(side)) and np.abs(ridge.falls[[*pair]] - ridge.cutoff).min() > _CLOSE:
        inner, outer = ridge.places[[*pair]]
        return [float(inner + (outer - inner) * np.clip((ridge.end(side) - inner) / (outer - inner), 0.2, 0.8))]
    return []


def exact_profile(smooth: Smooth, surface: Surface, peak: Peak, index: int) -> Ridge:
    ridge = trace(surface, peak, index, _limits(peak, index))
    while True:
        shown = ridge.falls < 2 * ridge.cutoff
        shown[1:] |= shown[:-1].copy()  # a limit of the computation may be what made the next one fall
        shown[:-1] |= ridge.falls[1:] < 2 * ridge.cutoff
        if not sum(smooth.refine(one[None]) for one in peak.chart.values(ridge.points[shown])[[0, -1]]):
            return ridge
        ridge = trace(surface, peak, index, _limits(peak, index), ridge)


def simulated_profile(
    sampler: Sampler, mode: Mode, index: int, streams: Streams, reach: Callable[[int], None]
) -> tuple[Ridge, float, list[str]]:
    """And the standard error of its height at the ends; and the rows at which the filter may have missed mass."""
    assert mode.evidence is not None
    assert mode.effort is not None
    peak, effort, evidence = mode.peak, mode.effort, nearby(mode.peak, mode.evidence, 1.0)
    chart, (direction, others), limits = peak.chart, _across(peak, index), _limits(peak, index)
    surface, count, variance, tuned = stand_in(sampler, mode), 0, 0.0, np.full(2, peak.point[index])
    covered = np.clip(peak.point[index] + direction[index] * _GRID[[0, -1]], *limits)
    ridge = trace(surface, peak, index, covered)
    for number in range(_MOST_ROUNDS):
        own, covered = streams.child("round", number), _covering(ridge)
        if (covered != np.clip(covered, *(tuned + np.ptp(tuned) * np.array([-0.1, 0.1])))).any():
            tuned, count = np.array([min(tuned[0], covered[0]), max(tuned[1], covered[1])]), 0
            places = np.resize([*covered, *np.linspace(covered[0], covered[1], 5)[1:-1]], AROUND // 2)
            effort = sampler.tuned(effort, own, *scattered(surface, chart, ridge.at(places), others / 2, own))
        if not (size := sampler.size(effort, len(peak.values), count, variance, _ERROR)):
            break
        # More of the places lie towards the ends, and each block of estimates has them all.
        places = covered[0] + np.ptp(covered) * np.sin(np.pi / 2 * (np.arange(size // 2) * 0.381966 % 1)) ** 2
        evidence = evidence.joined(
            sampler.at(effort, own, *scattered(surface, chart, ridge.at(places), others, own))[0]
        )
        surface, count = Response.fit(sampler.smooth, chart, evidence, index), count + size
        ridge = trace(surface, peak, index, np.clip(covered + np.ptp(covered) * np.array([-0.4, 0.4]), *limits), ridge)
        ends = chart.values(ridge.at(np.clip([ridge.end(-1), ridge.end(1)], *ridge.places[[0, -1]])))
        variance = float(surface.variances(ends, chart.values(ridge.points[np.argmax(ridge.heights)])).mean())
        # The ends are 2·√χ² standard errors apart, so the error of their difference gives that of the slope.
        ridge = ridge._replace(cutoff=CHI_SQUARE / 2 + float(surface.variances(ends[0], ends[1])) / 8)
        reach(number + 1)
    return ridge, float(np.sqrt(variance)), effort.missed


def _covering(ridge: Ridge) -> np.ndarray:
    """The stretch that a design should cover."""
    wider = ridge._replace(cutoff=ridge.cutoff + _BEYOND)
    return np.asarray(np.clip([wider.end(-1), wider.end(1)], *ridge.places[[0, -1]]))
