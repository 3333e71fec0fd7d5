"""Derivatives by central differences, in one batch of a function that takes many points."""

import itertools
from collections.abc import Callable

import numpy as np

Surface = Callable[[np.ndarray], np.ndarray]  # heights, from points along the last axis


def curvature(surface: Surface, point: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Minus the Hessian, from steps of half these widths."""
    pairs = list(itertools.combinations_with_replacement(range(len(point)), 2))
    first, second = np.array(pairs).T
    both = (np.diag(widths)[first] + np.diag(widths)[second]) / 2
    heights, falls = surface(point + np.concatenate([both, -both, 0 * both[:1]])), np.zeros((len(point), len(point)))
    falls[first, second] = falls[second, first] = 2 * heights[-1] - heights[: len(pairs)] - heights[len(pairs) : -1]
    return np.asarray((2 * falls - (np.diag(falls)[:, None] + np.diag(falls)) / 2) / np.outer(widths, widths))


def slopes(surface: Surface, points: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """[point, step]: the change in height along each step [step, coordinate]."""
    above, below = surface(points[:, None] + np.stack([steps, -steps])[:, None])
    return np.asarray((above - below) / 2)
