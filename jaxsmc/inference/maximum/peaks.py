"""The peaks of a surface that has no noise."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from jaxsmc.inference.ascent import Surface, composed, summit
from jaxsmc.inference.maximum.chart import Chart
from jaxsmc.plain import storable

# Along a plateau, a stand-in would lead to rates that are far too costly to simulate, for next to no gain. So it is
# pulled towards where a climb began, by this times the square of the distance in the chart.
PULL = 0.03
_FLAT = 0.25  # a curvature in the chart: the standard error is then a factor of fifty or so


@storable
@dataclass(frozen=True)
class Peak:
    """A local maximum, with its curvature and any flat directions."""

    values: np.ndarray
    height: float
    chart: Chart
    information: np.ndarray  # minus the Hessian, in the chart
    flat: np.ndarray  # [direction, coordinate]
    stepped: np.ndarray  # as `ascent.stepped_coordinates` gives them
    slight: float = 0.0  # a gain that is not worth a further step, where those are costly and noise is still to come

    @property
    def point(self) -> np.ndarray:
        return self.chart.points(self.values)

    @functools.cached_property
    def root(self) -> np.ndarray:
        """Columns one standard error long, or at most 1 in the chart."""
        sizes, axes = np.linalg.eigh(self.information)
        return np.asarray(axes / np.sqrt(np.clip(np.abs(sizes), 1, 1e14)))

    def distances(self, values: np.ndarray) -> np.ndarray:
        """In standard errors."""
        steps = self.chart.points(values) - self.point
        return np.asarray(np.linalg.norm(steps @ np.linalg.inv(self.root).T, axis=-1))

    def climbed(self, surface: Surface, pull: float, held: int = -1) -> "Peak":
        chart, start = self.chart, self.point
        pulled = composed(
            surface, chart.values, lambda points, heights: heights - pull * np.sum((points - start) ** 2, -1)
        )
        top = summit(pulled, start, self.stepped, max(1e-3 if held >= 0 else 1e-4 if pull else 1e-7, self.slight), held)
        values = chart.values(top.point)
        signs = np.where(np.isclose(chart.points(values), top.point, atol=1e-3), 1, -1)  # beyond a fold, it is mirrored
        information = top.information * np.outer(signs, signs) - 2 * pull * np.eye(len(start))
        sizes, axes = np.linalg.eigh(information)
        height = top.height + pull * float(np.sum((top.point - start) ** 2))
        return Peak(values, height, chart, information, axes.T[sizes < _FLAT], self.stepped, self.slight)

    def on_bounds(self, surface: Surface) -> "Peak":
        """With each value moved to its nearer bound, if that costs nothing and the direction is not flat."""
        chart, point, floor = self.chart, self.point, surface(self.values[None])[0] - 1e-3
        ends = np.where(point - chart.ends[0] <= chart.ends[1] - point, *chart.ends)
        near = (np.abs(ends - point) < np.linalg.norm(self.root, axis=1)) & (np.sum(self.flat**2, axis=0) < 0.1)
        for index in np.flatnonzero(near):
            moved = np.where(np.arange(len(point)) == index, ends, point)
            point = moved if chart.of(surface)(moved[None])[0] > floor else point
        return replace(self, values=chart.values(point))


def distinct(peaks: list[Peak], heights: list[float]) -> list[int]:
    """Highest first. Points of one height on a flat ridge are one peak."""
    kept: list[int] = []
    for index in np.argsort(heights)[::-1].tolist():
        kept += [index] * all(
            peaks[higher].distances(peaks[index].values) > 2
            and not (len(peaks[higher].flat) and heights[higher] - heights[index] < 0.5)
            for higher in kept
        )
    return kept
