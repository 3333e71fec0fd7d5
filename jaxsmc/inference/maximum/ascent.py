"""Climbing a surface that has no noise, by L-BFGS (Liu and Nocedal 1989) in coordinates that its curvature whitens."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxsmc.inference.differences import Surface, curvature, slopes
from jaxsmc.inference.maximum.chart import Chart
from jaxsmc.kernels.backend import stage_on_host

_NUDGE, _CURVATURE_NUDGE = 0.01, 0.2  # of a standard error, for slopes and for curvature
_STRIDES = 2.0 ** np.array([-8, -4, -2, -1, 0, 1, 2, 4])  # tried together
_LONGEST_STRIDE = 2.0  # in the chart
_MOST_STEPS, _MOST_CHARTS, _LANES = 60, 8, 16
_ARRIVED = 1e-6  # a step's gain
_PULL = 0.03  # towards where a climb began, by the square of the distance in the chart
_FLAT = 0.25  # a curvature in the chart: the standard error is then a factor of fifty or so
_OFF_THE_FOLD = 0.1  # where the slope is always zero


@dataclass(frozen=True)
class Peak:
    values: np.ndarray
    height: float
    chart: Chart
    information: np.ndarray  # minus the Hessian, in the chart

    @classmethod
    def at(cls, surface: Surface, chart: Chart, values: np.ndarray) -> "Peak":
        point, widths, height = chart.points(values), np.full(len(values), 0.1), float(surface(values[None])[0])
        for _ in range(2):
            steps = _CURVATURE_NUDGE * np.diag(widths)
            falls = 2 * height - chart.of(surface)(point + np.stack([steps, -steps])).sum(axis=0)
            widths = np.clip(_CURVATURE_NUDGE * widths / np.sqrt(np.abs(falls) + 1e-12), widths / 100, 1)
        return cls(values, height, chart, curvature(chart.of(surface), point, _CURVATURE_NUDGE * widths))

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Peak":
        return replace(cls(**plain), chart=Chart(**plain["chart"]))

    @property
    def point(self) -> np.ndarray:
        return self.chart.points(self.values)

    @functools.cached_property
    def root(self) -> np.ndarray:
        """Columns one standard error long, or at most 1 in the chart."""
        sizes, axes = np.linalg.eigh(self.information)
        return np.asarray(axes / np.sqrt(np.clip(np.abs(sizes), 1, 1e14)))

    @property
    def flat(self) -> np.ndarray:
        """[direction, coordinate]."""
        sizes, axes = np.linalg.eigh(self.information)
        return np.asarray(axes.T[sizes < _FLAT])

    def distances(self, values: np.ndarray) -> np.ndarray:
        """In standard errors."""
        return np.asarray(
            np.linalg.norm((self.chart.points(values) - self.point) @ np.linalg.inv(self.root).T, axis=-1)
        )


def summit(
    surface: Surface, low: np.ndarray, high: np.ndarray, values: np.ndarray, scales: np.ndarray, is_exact: bool
) -> Peak:
    """The chart is drawn again until the climb gains nothing. `scales` are rough standard errors."""
    for _ in range(_MOST_CHARTS):
        before = Peak.at(surface, Chart.about(surface, low, high, values, scales), values)
        values, height = climbed(surface, before, is_exact)
        if height - before.height < 0.01:
            break
    return Peak.at(surface, before.chart, values)


def climbed(surface: Surface, peak: Peak, is_exact: bool = False) -> tuple[np.ndarray, float]:
    """Along a plateau, a stand-in would lead to rates that are far too costly to simulate, for next to no gain."""
    chart, (pull, arrived) = peak.chart, (0.0, _ARRIVED) if is_exact else (_PULL, 100 * _ARRIVED)

    def held(points: np.ndarray) -> np.ndarray:
        return np.asarray(surface(chart.values(points)) - pull * np.sum((points - peak.point) ** 2, axis=-1))

    start = np.clip(peak.point, *(chart.ends + [[_OFF_THE_FOLD], [-_OFF_THE_FOLD]] * np.abs(peak.root).max(axis=1)))
    values = chart.values(ascend(held, start[None], peak.root, arrived)[0])
    return values[0], float(surface(values)[0])


def ascend(surface: Surface, points: np.ndarray, root: np.ndarray, arrived: float) -> tuple[np.ndarray, np.ndarray]:
    """Up to 16 points in lockstep, each along the columns of `root` alone."""
    heights, moving, memory = surface(points), np.arange(len(points) * bool(root.size)), None
    moves, gradients, points = np.zeros((_LANES, root.shape[1])), np.zeros((_LANES, root.shape[1])), points.copy()
    for _ in range(_MOST_STEPS):
        if not len(moving):
            break
        gradients[moving] = np.clip(slopes(surface, points[moving], _NUDGE * root.T) / _NUDGE, -1e6, 1e6)
        with jax.enable_x64(True):
            learnt, memory = _directions(root.shape[1], -gradients, moves.copy(), memory)
        # The strides meet no Wolfe condition, so what L-BFGS has learnt may point downhill.
        both = np.stack([np.nan_to_num(-np.asarray(learnt)), gradients], axis=1)[moving]
        longest = _LONGEST_STRIDE / (np.abs(both @ root.T).max(axis=-1, keepdims=True) + 1e-300)
        longest *= max(1, np.abs(points).max() / 10)
        steps = np.minimum(_STRIDES * np.minimum(longest, 1), longest)[..., None] * both[:, :, None]
        trials = np.concatenate([steps[:, 0], steps[:, 1, ::2]], axis=1)
        found = surface(points[moving, None] + trials @ root.T)
        gains, best = found.max(axis=1) - heights[moving], trials[np.arange(len(moving)), found.argmax(axis=1)]
        best[gains <= 0] = 0
        points[moving], moves[moving] = points[moving] + best @ root.T, moves[moving] + best
        heights[moving] += np.maximum(gains, 0)
        moving = moving[gains > arrived]
    return points, heights


@stage_on_host
def _directions(_: int, gradients: jax.Array, moves: jax.Array, memory: Any) -> Any:
    import optax

    lbfgs = optax.scale_by_lbfgs(scale_init_precond=False)
    return jax.vmap(lbfgs.update)(gradients, jax.vmap(lbfgs.init)(moves) if memory is None else memory, moves)
