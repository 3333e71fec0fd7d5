"""Many filters between two calls, as the host holds them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxsmc.weights import log_sum


class Generation(NamedTuple):
    """The particles after one leg. Each array ends with the axes [filter, particle]."""

    states: np.ndarray
    log_weights: np.ndarray  # a living filter's sum to one
    chances: np.ndarray  # of being resampled, likewise
    choices: np.ndarray  # which of its filter's parameter vectors each one has
    parents: np.ndarray | None = None
    noises: np.ndarray | None = None  # [2, source of noise]: each path's firings less its exposure, and its exposure
    variables: np.ndarray | None = None  # those of a learnt twisting function, and then its log

    @classmethod
    def of(cls, states: np.ndarray, log_weights: np.ndarray, choices: np.ndarray | int = 0) -> "Generation":
        """From [filter, particle, state] and weights that need not sum to one."""
        totals = log_sum(log_weights, axis=1)[:, None]
        log_weights = (log_weights - np.where(totals > -np.inf, totals, 0)).astype(np.float32)
        return cls(
            np.moveaxis(states, -1, 0).astype(np.int32),
            log_weights,
            np.exp(log_weights),
            np.zeros(log_weights.shape, np.int32) + choices,
        )

    def of_filters(self, chosen: np.ndarray) -> "Generation":
        return Generation(*(None if array is None else array[..., chosen, :] for array in self))  # type: ignore[arg-type]


@dataclass
class Population:
    """Each array has an entry for each filter."""

    values: np.ndarray  # [filter, vector, parameter]
    log_ratios: np.ndarray  # [filter, vector]
    last: Generation
    longest: np.ndarray  # the most events in one leg of a path with any weight
    # [filter, leg]
    log_likelihoods: np.ndarray
    log_twisted: np.ndarray  # log Σ w ψ
    squared_cv: np.ndarray
    events: np.ndarray  # of a path, averaged over the filters of its call
    pending: np.ndarray | None = None  # [filter, particle, delay, slot]: the last generation's, as in `arrivals`

    @classmethod
    def begin(cls, values: np.ndarray, log_ratios: np.ndarray, starts: np.ndarray, legs: int) -> "Population":
        """With a particle for each of a filter's vectors."""
        last = Generation.of(starts, np.zeros(log_ratios.shape), np.arange(starts.shape[1], dtype=np.int32))
        return cls(values, log_ratios, last, np.zeros(len(values)), *np.zeros((4, len(values), legs)))

    @property
    def log_totals(self) -> np.ndarray:
        return np.asarray(self.log_likelihoods.sum(axis=1))
