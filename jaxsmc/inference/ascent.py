"""Climbing a surface that has no noise. The coordinates are such that no peak is much wider than 1.

With a gradient, it goes by L-BFGS. With few unknowns, a gradient would take longer to compile than all the climbing.
There it is Newton's method on central differences, with several dampings tried at once (Marquardt 1963).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

Surface = Callable[[np.ndarray], np.ndarray]  # heights, from points along the last axis

LOWEST = -1e11  # a height below this is taken for an impossible point
_MOST_STEPS, _MOST_RUNS = 60, 10
_HAIR = 1e-5
_NUDGE = 0.1  # of the width along each coordinate


@dataclass(frozen=True)
class Sloped:
    """A surface that has a gradient."""

    heights: Surface
    with_slopes: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self.heights(points)


def composed(
    surface: Surface,
    inner: Surface = lambda points: points,
    outer: Callable[[np.ndarray, np.ndarray], np.ndarray] = lambda _, heights: heights,
) -> Surface:
    """`outer(points, surface(inner(points)))`. Those two are cheap, so the chain rule may take their differences."""

    def heights(points: np.ndarray) -> np.ndarray:
        return outer(points, surface(inner(points)))

    def chained(point: np.ndarray, height: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        near = point + np.multiply.outer([_HAIR, -_HAIR], np.eye(len(point)))
        return np.asarray(np.subtract(*outer(near, height + (inner(near) - inner(point)) @ slopes)) / (2 * _HAIR))

    def with_slopes(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        assert isinstance(surface, Sloped)
        found, slopes = surface.with_slopes(inner(points))
        return outer(points, found), np.array([*map(chained, points, found, slopes)])

    return Sloped(heights, with_slopes) if isinstance(surface, Sloped) else heights


class Summit(NamedTuple):
    """Where a climb ended, with the curvature there."""

    point: np.ndarray
    height: float
    information: np.ndarray  # minus the Hessian


def stepped_coordinates(surface: Surface, point: np.ndarray) -> np.ndarray:
    """Those along which it is level between jumps, as it is along a change point under fixed steps."""
    axes, heights = np.eye(len(point)), surface(np.vstack([point, point + _HAIR * np.eye(len(point))]))
    if (is_level := np.abs(heights[1:] - heights[0]) < 1e-11).any():
        further = surface(point + np.multiply.outer([0, -3, -1, 1, 3], axes[is_level]))
        is_level[is_level] = np.ptp(further, axis=0) > 0.02
    return np.asarray(is_level)


def summit(surface: Surface, point: np.ndarray, stepped: np.ndarray, arrived: float, held: int = -1) -> Summit:
    """It stops once a step gains less than `arrived`. The coordinate `held`, if there is one, stays as it is.

    A stepped coordinate has no slope to follow. So its best other level on each side is tried, with a fresh climb.
    """
    is_free, climb = np.arange(len(point)) != held, _quasi_newton if isinstance(surface, Sloped) else _newton
    best, offsets = climb(surface, point, is_free & ~stepped, arrived), np.geomspace(0.003, 3, 20)
    for _ in range(_MOST_STEPS):
        start, widths = best, np.zeros(len(point))
        for index in np.flatnonzero(stepped & is_free):
            trials = start.point + np.multiply.outer([-offsets, offsets], np.eye(len(point))[index])
            for side, falls in zip(trials, start.height - surface(trials)):
                widths[index] += offsets[falls > 0.5].min(initial=offsets[-1]) / 2
                if (is_other := np.abs(falls) > 0.02).any():
                    other = climb(surface, side[is_other][np.argmin(falls[is_other])], is_free & ~stepped, arrived)
                    best = other if other.height > best.height + 0.01 else best
        if best is start:
            break
    return best._replace(information=best.information + np.diag(np.where(widths, widths, np.inf) ** -2))


def _quasi_newton(surface: Any, point: np.ndarray, is_free: np.ndarray, arrived: float) -> Summit:
    """Each run is in the coordinates that the last Hessian makes round."""
    from scipy import optimize

    root = axes = np.eye(len(point))[is_free]
    for _ in range(_MOST_RUNS):

        def fall(step: np.ndarray, start: np.ndarray, root: np.ndarray, tried: list[float]) -> tuple[float, np.ndarray]:
            heights, slopes = surface.with_slopes((start + step @ root)[None])
            tried.append(-heights[0] if heights[0] > LOWEST or not tried else tried[0] + 100)  # a cliff would stop it
            return tried[-1], -root @ slopes[0]

        limits = {"maxiter": _MOST_STEPS, "maxcor": 30, "ftol": 1e-13, "gtol": np.sqrt(arrived / len(axes))}
        found = optimize.minimize(fall, np.zeros(len(axes)), (point, root, []), "L-BFGS-B", True, options=limits)
        point = point + found.x @ root
        heights, slopes = surface.with_slopes(np.vstack([point, point + 10 * _HAIR * axes]))
        information = (slopes[0] - slopes[1:]) @ axes.T / (10 * _HAIR)
        sizes, directions = np.linalg.eigh(information := (information + information.T) / 2)
        root = (directions / np.sqrt(np.abs(sizes) + 0.1)).T @ axes
        if np.sum((root @ slopes[0]) ** 2) < 2 * arrived or not found.x.any():
            break
    return Summit(point, float(heights[0]), axes.T @ information @ axes)


def _newton(surface: Surface, point: np.ndarray, is_free: np.ndarray, arrived: float) -> Summit:
    axes, height = np.eye(len(point))[is_free], float(surface(point[None])[0])
    widths, information = np.full(len(axes), 0.1), np.zeros((len(axes), len(axes)))
    for _ in range(_MOST_STEPS * bool(len(axes))):
        slopes, information = _derivatives(surface, point, height, axes, _NUDGE * widths)
        sizes, directions = np.linalg.eigh(information)
        steps = slopes @ directions / (np.abs(sizes) + 10.0 ** np.array([-6, -2, -1, 0, 1, 2, 3, 4, 6])[:, None])
        # Longer strides for an exponential's slope; and a way off a saddle, or off a fold, where the slope is zero.
        sideways = np.outer([-0.2, 0.2], (sizes < 0) / np.sqrt(np.abs(sizes) + 1))
        steps = np.vstack([steps, np.outer([0.3, 2, 4], steps[2]), sideways]) @ directions.T @ axes
        trials = point + steps / np.maximum(np.abs(steps).max(axis=1, keepdims=True) / max(2, *np.abs(point) / 5), 1)
        gains = surface(trials) - height
        if (gain := float(gains.max())) > 0:
            point, height = trials[np.argmax(gains)], height + gain
        earlier, widths = widths, np.clip(np.maximum(np.abs(np.diag(information)), 1) ** -0.5, widths / 30, None)
        if gain < arrived and (widths > earlier / 3).all():
            break
    return Summit(point, height, axes.T @ information @ axes)


def _derivatives(
    surface: Surface, point: np.ndarray, height: float, axes: np.ndarray, nudges: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The gradient, and minus the Hessian, along the axes."""
    (first, second), falls = np.triu_indices(len(axes)), np.zeros((len(axes), len(axes)))
    steps = (nudges[first, None] * axes[first] + nudges[second, None] * axes[second]) / 2
    above, below = surface(point + np.stack([steps, -steps]))
    falls[first, second] = falls[second, first] = 2 * height - above - below
    information = (2 * falls - (np.diag(falls)[:, None] + np.diag(falls)) / 2) / np.outer(nudges, nudges)
    return (above - below)[first == second] / (2 * nudges), information
