"""Straightening a curved ridge, so that a few mixture components can follow it in many dimensions.

Along the principal axes, widest first, each coordinate is shifted by a quadratic in the wider ones. Such a shear keeps
volumes, so densities carry over unchanged.
"""

from dataclasses import dataclass

import numpy as np

from jaxsmc.plain import storable
from jaxsmc.weights import effective_size, moments, normalise

_REACH = 6.0  # sds, beyond which the quadratics level off
_EVIDENT = 2.5  # standard errors, below which a coefficient is taken for noise


def _products(white: np.ndarray) -> np.ndarray:
    """Of each pair of coordinates, ordered so that those among the first k come first."""
    first, second = np.tril_indices(white.shape[1])
    level = _REACH * np.tanh(white / _REACH)
    return level[:, first] * level[:, second] - (first == second)


@storable
@dataclass(frozen=True)
class TransportMap:
    centre: np.ndarray
    axes: np.ndarray  # [axis, coordinate], each one sd long
    coefficients: np.ndarray  # [pair of axes, axis]

    def straighten(self, points: np.ndarray) -> np.ndarray:
        return points - _products((points - self.centre) @ np.linalg.inv(self.axes)) @ self.coefficients @ self.axes

    def curve(self, points: np.ndarray) -> np.ndarray:
        """The inverse of `straighten`."""
        white = (points - self.centre) @ np.linalg.inv(self.axes)
        for axis in range(1, white.shape[1]):
            white[:, axis] += _products(white[:, :axis]) @ self.coefficients[: axis * (axis + 1) // 2, axis]
        return self.centre + white @ self.axes


def fit_transport(points: np.ndarray, log_weights: np.ndarray, spread: np.ndarray) -> TransportMap | None:
    """By weighted least squares, or None if no curve is evident. Widths are compared in units of `spread`."""
    matters = log_weights > log_weights.max() - 15
    points, weights, information = points[matters], normalise(log_weights[matters]), effective_size(log_weights)
    centre, covariance = moments(points / spread, weights)
    variances, directions = np.linalg.eigh(covariance)
    axes = (directions * np.sqrt(np.maximum(variances, 1e-14))).T[::-1] * spread
    white = (points - centre * spread) @ np.linalg.inv(axes)
    terms, size = np.column_stack([white, _products(white)]), len(spread)
    sums = moments(terms, weights)[1]
    coefficients = np.zeros((terms.shape[1] - size, size))
    for axis in range(1, size):
        used = np.r_[:axis, size : size + axis * (axis + 1) // 2]
        for _ in range(2):  # fit, drop what is noise, and fit again
            inverse = np.linalg.inv(sums[np.ix_(used, used)] + np.eye(len(used)) / information)
            found = inverse @ sums[used, axis]
            left = max(sums[axis, axis] - found @ sums[used, axis], 0) / max(information - len(used), 1)
            coefficients[:, axis] = 0
            coefficients[used[axis:] - size, axis] = found[axis:]
            used = used[(used < axis) | (found**2 > _EVIDENT**2 * left * np.diag(inverse))]
    return TransportMap(centre * spread, axes, coefficients) if coefficients.any() else None
