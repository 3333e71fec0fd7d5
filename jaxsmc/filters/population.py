"""Many filters between two calls, as the host holds them."""

from dataclasses import dataclass, fields, replace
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
    sources: np.ndarray | None = None  # [filter, 1]: the filter in the last generation that holds those parents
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
        return Generation(*(None if one is None else one[..., chosen, :] for one in self))  # type: ignore[arg-type]


@dataclass
class Population:
    """Each array has an entry for each filter."""

    last: Generation
    vectors: np.ndarray  # the filter that it began as, and whose parameter vectors it has
    sources: np.ndarray  # its place in the last generation that was recorded
    log_factors: np.ndarray  # which undo the resampling of whole filters
    longest: np.ndarray  # the most events in one leg of a path with any weight
    # [filter, leg]
    log_likelihoods: np.ndarray
    log_twisted: np.ndarray  # log Σ w ψ
    roughness: np.ndarray
    events: np.ndarray  # of a path, averaged over the filters of its call

    @classmethod
    def begin(cls, starts: np.ndarray, log_weights: np.ndarray, legs: int) -> "Population":
        """With a particle for each of a filter's vectors."""
        count, choices = len(starts), np.arange(starts.shape[1], dtype=np.int32)
        last, places = Generation.of(starts, log_weights, choices), np.arange(count)
        return cls(last, places, places, *np.zeros((2, count)), *np.zeros((4, count, legs)))  # type: ignore[call-arg]

    @property
    def log_totals(self) -> np.ndarray:
        return np.asarray(self.log_likelihoods.sum(axis=1) + self.log_factors)

    def of_filters(self, chosen: np.ndarray) -> "Population":
        arrays = {one.name: getattr(self, one.name)[chosen] for one in fields(self)[1:]}
        return replace(self, last=self.last.of_filters(chosen), **arrays)
