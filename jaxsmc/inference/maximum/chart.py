"""Coordinates in which a maximum on a bound is an ordinary one.

A value's distance from its bound is s·sinh²(u), with s about its standard error. Far from the bound that is the log
scale, which straightens ridges. At the bound it folds, so the likelihood is smooth and even in u, where on the log
scale it would be an endless plateau. A second bound, a width W away, is another fold: the distance is
W·sin²(√(s/W)·sinh u).
"""

from dataclasses import dataclass

import numpy as np

from jaxsmc.inference.ascent import Surface, composed
from jaxsmc.plain import storable

_INSIDE = 1e-9  # of the scale; a model may divide by a value at its bound
_FURTHEST = 30.0
_NOTICED, _WIDENINGS = 0.5, 10  # a change in log likelihood; and how often a scale is trebled to find it


@storable
@dataclass(frozen=True)
class Chart:
    low: np.ndarray
    high: np.ndarray
    signs: np.ndarray  # 1 to measure up from `low`, -1 down from `high`, 0 with no bound
    scales: np.ndarray

    @classmethod
    def about(cls, surface: Surface, low: np.ndarray, high: np.ndarray, at: np.ndarray, scales: np.ndarray) -> "Chart":
        """A scale that is too small for the likelihood to notice is widened, unless it notices none."""
        tried, height, open_ = scales.copy(), surface(at[None])[0], np.arange(len(at))
        for _ in range(_WIDENINGS):
            steps, margin = np.diag(tried)[open_], _INSIDE * scales
            heights = surface(np.clip(at + np.stack([steps, -steps]), low + margin, high - margin))
            if not len(open_ := open_[np.abs(heights - height).max(axis=0) < _NOTICED]):
                break
            tried[open_] *= 3
        tried[open_] = scales[open_]
        return cls.unwidened(low, high, at, tried)

    @classmethod
    def unwidened(cls, low: np.ndarray, high: np.ndarray, at: np.ndarray, scales: np.ndarray) -> "Chart":
        signs = np.where(np.isinf(low) & np.isinf(high), 0, np.where(at - low <= high - at, 1, -1))
        return cls(low, high, signs, np.minimum(scales, high - low))

    @property
    def _anchors(self) -> np.ndarray:
        return np.where(self.signs > 0, self.low, np.where(self.signs < 0, self.high, 0))

    @property
    def _widths(self) -> np.ndarray:
        return np.asarray(np.minimum((self.high - self.low) / self.scales, 1e100))

    def values(self, points: np.ndarray) -> np.ndarray:
        angles = np.sinh(np.clip(points, -_FURTHEST, _FURTHEST)) / np.sqrt(self._widths)
        distances = np.clip(self._widths * np.sin(angles) ** 2, _INSIDE, self._widths - _INSIDE)
        return np.asarray(self._anchors + self.scales * np.where(self.signs, self.signs * distances, points))

    def points(self, values: np.ndarray) -> np.ndarray:
        distances = (values - self._anchors) / self.scales
        angles = np.arcsin(np.sqrt(np.clip(np.abs(distances) / self._widths, 0, 1)))
        return np.where(self.signs, np.arcsinh(np.sqrt(self._widths) * angles), distances)

    @property
    def ends(self) -> np.ndarray:
        """[(least, most), coordinate]."""
        far = np.where(np.isfinite(self.high - self.low), np.arcsinh(np.sqrt(self._widths) * np.pi / 2), np.inf)
        return np.stack([np.where(self.signs, 0, -np.inf), far])

    def features(self, values: np.ndarray) -> np.ndarray:
        """Like the points, but without the folds: for regressions."""
        distances = (values - self._anchors) / self.scales
        return np.where(self.signs, np.arcsinh(distances), distances)

    def of(self, surface: Surface) -> Surface:
        """From a surface over the values, one over the points."""
        return composed(surface, self.values)
