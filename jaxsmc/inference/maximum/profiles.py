"""Profile likelihoods, and their intervals.

A surface with no noise says where the ridge runs, and fresh estimates give its height there. So a poor surface costs
only in the second order. With Monte Carlo error, the cutoff is χ²·(a·se² + ½), where a is the profile's curvature and
se the error of its peak's place (Ionides, Bretó, Park, Smith and King 2017).
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxsmc.inference.ascent import Surface
from jaxsmc.inference.maximum.designs import Aim, Estimator, Level
from jaxsmc.inference.maximum.peaks import PULL, Peak
from jaxsmc.likelihoods.interface import Effort
from jaxsmc.likelihoods.state_space import Unserved
from jaxsmc.runtime.random_streams import Streams

CHI_SQUARE = 3.841458820694124  # with one degree of freedom, at 95%
MOST_POINTS = 16  # on each side
_FEWEST_PROBED = 3  # coordinates, for a plateau


class Ridge(NamedTuple):
    """The highest point for each value of one coordinate, in its order."""

    places: np.ndarray
    points: np.ndarray
    heights: np.ndarray
    errors: np.ndarray

    @property
    def falls(self) -> np.ndarray:
        """Noise alone makes no point the highest."""
        return np.asarray(np.clip(self.heights[np.argmax(self.heights - 2 * self.errors)] - self.heights, 0, 1e6))

    @property
    def error(self) -> float:
        """Of the heights near the cutoff."""
        return float(np.median(self.errors[self.falls < CHI_SQUARE]))

    @property
    def cutoff(self) -> float:
        """The ends are 2·√χ² standard errors apart, so the error of their difference gives that of the slope."""
        return CHI_SQUARE / 2 + self.error**2 / 4

    def bracket(self, side: int) -> list[int]:
        """The outermost point within the cutoff, and the next; or nothing, if there is no next."""
        last = int(np.flatnonzero(self.falls <= self.cutoff)[-1 if side > 0 else 0])
        return [last, last + side] * (0 <= last + side < len(self.heights))

    def end(self, side: int) -> float:
        """The root of the fall is nearly straight. An open end is infinite."""
        pair = self.bracket(side)
        return (
            float(np.interp(np.sqrt(self.cutoff), np.sqrt(self.falls[pair]), self.places[pair]))
            if pair
            else side * np.inf
        )

    def next_place(self, side: int, top: float, width: float, limit: float) -> float | None:
        """Outwards until it is well past the cutoff, and then until a point lies near that."""
        last = self.places[-1 if side > 0 else 0]
        if self.falls[-1 if side > 0 else 0] < self.cutoff + 0.5 and side * (limit - last) > 1e-3:
            return float(last + side * min(max(abs(last - top), width) / 2, abs(limit - last)))
        if (pair := self.bracket(side)) and np.abs(self.falls[pair] - self.cutoff).min() > 0.15 + self.error:
            inner, outer = self.places[pair]
            return float(inner + (outer - inner) * np.clip((self.end(side) - inner) / (outer - inner), 0.2, 0.8))
        return None


@dataclass
class Profiler:
    estimator: Estimator  # for one point
    surface: Surface
    peak: Peak
    level: Level
    streams: Streams
    effort: Effort
    tuned_at: np.ndarray

    def _highest(self, start: np.ndarray, index: int, aim: Aim) -> tuple[np.ndarray, Level]:
        """With this coordinate held. The likelihood is tuned again as the ridge leads away, or if a limit cuts it."""
        here = replace(self.peak, values=self.peak.chart.values(start))
        for is_cut in (False, True):
            if is_cut or here.distances(self.tuned_at) > 2:
                self.effort = self.estimator.tuned(self.effort, self.streams, self.surface, here, 0.3)
                self.tuned_at = here.values
            here = replace(here, values=here.climbed(self.surface, PULL * bool(self.effort.noise), index).values)
            level = self.estimator.level(self.effort, self.streams, here.values, aim)
            if level.truncation <= self.effort.most_truncation:
                break
        return here.point, level

    def _start(self, near: np.ndarray, index: int, place: float) -> np.ndarray:
        """From a point on the ridge, along the way that it runs at the peak, unless that is worse."""
        along = self.peak.root @ self.peak.root[index]
        starts = near + (place - near[index]) * np.stack([along / along[index], np.eye(len(near))[index]])
        return np.asarray(starts[np.argmax(self.peak.chart.of(self.surface)(starts))])

    def flat_directions(self) -> np.ndarray:
        """The peak's own, if the estimates bear them out; and that of any wide coordinate that leads to a plateau.

        A smooth likelihood may have a sharp peak where the true one levels off, so its curvature is no guide there.
        Where estimates are costly, only the widest few are tried.
        """
        peak, size = self.peak, len(self.peak.values)
        found = [own for own in peak.flat if self._stays_level(int(np.argmax(np.abs(own))), [-0.7, 0.7])]
        covariance = peak.root @ peak.root.T
        # The chart's scale is about a posterior sd, which no kink can make too narrow.
        least = np.where(peak.chart.signs, 0.5 / np.maximum(np.sinh(peak.point.clip(-20, 20)) ** 2, 2), 0)
        widths = np.maximum(np.sqrt(np.diag(covariance)), least)
        for index in np.argsort(-widths)[: max(_FEWEST_PROBED, int(self.estimator.budget / self.effort.cost / 10))]:
            width, along, has_bound = widths[index], covariance[index], bool(peak.chart.signs[index])
            if width < 0.05 or peak.stepped[index] or any(abs(own[index]) > 0.2 for own in found):
                continue
            far = [1.5] if has_bound else [-5, 5]
            if any(
                self._stays_level(index, [np.sign(step) * min(1.9 * width, 1)]) and self._stays_level(index, [step])
                for step in far
            ):
                found.append(along / np.linalg.norm(along))
        return np.reshape(found, (-1, size))

    def _stays_level(self, index: int, steps: list[float]) -> bool:
        """Whether the profile of this coordinate does, over one of these steps that the range has room for."""
        point = self.peak.point
        for step, place in zip(steps, np.clip(point[index] + np.array(steps), *self.peak.chart.ends[:, index])):
            if (place - point[index]) / step > 0.5:
                level = self._highest(self._start(point, index, place), index, Aim(0.1**2, 0.15**2))[1]
                if self.level.height - level.height < 0.3 + 2 * min(np.hypot(level.error, self.level.error), 0.3):
                    return True
        return False

    def ridge(self, index: int, reach: Callable[[int], None]) -> Ridge:
        """Out to the cutoff on each side. It stops short at a factor of 3,000, or where estimates grow too costly."""
        peak, top = self.peak, float(self.peak.point[index])
        ridge = Ridge(np.array([top]), peak.point[None], np.array([self.level.height]), np.array([self.level.error]))
        furthest = [-np.inf, 4.0] if peak.chart.signs[index] else [-300.0, 300.0]
        limits, at_peak = np.clip(top + np.array(furthest), *peak.chart.ends[:, index]), (self.effort, self.tuned_at)
        for side, limit in zip((-1, 1), limits):
            self.effort, self.tuned_at = at_peak
            dearest = max(self.estimator.budget / 100, 10 * self.effort.cost)
            with contextlib.suppress(Unserved):
                for _ in range(MOST_POINTS):
                    place = ridge.next_place(side, top, float(np.linalg.norm(peak.root[index])), limit)
                    if place is None or (self.effort.cost > dearest and not ridge.bracket(side)):
                        break
                    near = ridge.points[np.argmin(np.abs(ridge.places - place) + 1e9 * (ridge.falls > 20))]
                    point, level = self._highest(self._start(near, index, place), index, Aim(0.03**2, 0.15**2))
                    if level.truncation > 0.02:  # its fall may be the limit's doing
                        break
                    position, added = np.searchsorted(ridge.places, place), map(np.asarray, (place, point, *level[:2]))
                    ridge = Ridge(*(np.insert(old, position, new, axis=0) for old, new in zip(ridge, added)))
                    reach(len(ridge.places))
        return ridge
