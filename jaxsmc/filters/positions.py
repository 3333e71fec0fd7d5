"""Parameter vectors on a scale fit for regression."""

from typing import NamedTuple

import numpy as np

_REACH = 4.0  # sds, beyond which a regression is not trusted


class Positions(NamedTuple):
    logged: np.ndarray  # [parameter]
    centres: np.ndarray
    scales: np.ndarray  # one over the sd; 0 for a parameter that does not vary

    @classmethod
    def around(cls, values: np.ndarray) -> "Positions":
        logged = (values > 0).all(axis=0)
        levels = _levels(values, logged)
        varies = np.ptp(levels, axis=0) > 0
        return cls(logged, levels.mean(axis=0), varies / (levels.std(axis=0) + ~varies))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return np.clip((_levels(values, self.logged) - self.centres) * self.scales, -_REACH, _REACH)


def _levels(values: np.ndarray, logged: np.ndarray) -> np.ndarray:
    return np.where(logged, np.log(np.maximum(values, 1e-300)), values)
