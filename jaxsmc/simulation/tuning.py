"""Gradient ascent, with optax, on things that only shape a proposal."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsmc.weights import effective_size, normalise

_LEAST_ESS = 25  # for a gradient worth following
_STRENGTHS, _POWERS = (0.01, 0.9), (0.3, 40.0)


@functools.cache
def _adam(step: float, momentum: float) -> tuple[Callable[..., Any], Callable[..., Any]]:
    import optax

    adam = optax.adam(step, b1=momentum)
    return jax.jit(adam.init), jax.jit(adam.update)


def climb(height: Callable[[np.ndarray], np.ndarray], points: np.ndarray, steps: int) -> np.ndarray:
    """Move each row of `points` uphill. `height` takes [copy, point, coordinate].

    Central differences reuse the compiled guide tables; differentiating through them would compile for seconds.
    """
    begin, update = _adam(0.1, 0.9)
    nudges, state = 0.01 * np.eye(points.shape[1])[:, None], begin(points.astype(np.float32))
    for _ in range(steps):
        above, below = np.split(np.maximum(height(points + np.concatenate([nudges, -nudges])), -1e9), 2)
        change, state = update(((below - above).T / 0.02).astype(np.float32), state)
        points = points + np.asarray(change)
    return points


class Tuner:
    """Improves the steering's strength and power (the paper's ε and κ) as a fit goes.

    The kernel returns each path's score, the gradient of its log proposal density. Weighted over the accepted
    paths, the scores give the gradient that brings the proposal closer to the paths that fit the data. A batch
    only ever uses settings learnt from earlier batches, so its weights stay unbiased.
    """

    def __init__(self, strength: float, power: float) -> None:
        self.strength, self.power = strength, power
        self._state: Any = None
        self._log_weights, self._scores = np.empty(0), np.empty((0, 2))

    def learn(self, log_weights: np.ndarray, scores: np.ndarray) -> None:
        """`scores` is [path, 2], with respect to log strength and log power."""
        self._log_weights = np.append(self._log_weights, log_weights)
        self._scores = np.vstack([self._scores, np.nan_to_num(scores)])
        if effective_size(self._log_weights) < _LEAST_ESS:
            return
        begin, update = _adam(0.25, 0.5)
        gradient = -(normalise(self._log_weights) @ self._scores).astype(np.float32)
        change, self._state = update(gradient, self._state or begin(gradient))
        strength, power = np.exp(np.asarray(change, float)) * (self.strength, self.power)
        self.strength, self.power = float(np.clip(strength, *_STRENGTHS)), float(np.clip(power, *_POWERS))
        self._log_weights, self._scores = self._log_weights[:0], self._scores[:0]
