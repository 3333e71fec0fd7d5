"""What a filter's generations say: a whole path, the state given the rows so far, and the estimate's variance."""

from collections.abc import Sequence

import numpy as np

from jaxsmc.filters.population import Generation
from jaxsmc.problem.intervals import Interval
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.weights import resample

_FEWEST_FAMILIES = 30


def _drawn(generation: Generation, filters: np.ndarray, count: int, streams: Streams) -> np.ndarray:
    """[filter, draw]: particles by weight."""
    weights = np.exp(generation.log_weights[filters].astype(float)) + 1e-300
    return resample(weights, count, streams.uniform(len(filters))) % weights.shape[1]


def _begins_afresh(leg: Interval) -> bool:
    return leg.known_start is not None or leg.opening is not None


def trace(legs: Sequence[Interval], streams: Streams, history: list[Generation], filters: np.ndarray) -> np.ndarray:
    """[filter, leg, state]: one particle's ancestors."""
    states, chosen = [], None
    for leg, generation in zip(reversed(legs), reversed(history)):
        assert generation.parents is not None and generation.sources is not None
        chosen = _drawn(generation, filters, 1, streams)[:, 0] if chosen is None else chosen
        states.append(generation.states[:, filters, chosen])
        chosen = None if _begins_afresh(leg) else generation.parents[filters, chosen]
        filters = generation.sources[filters, 0]
    return np.array(states[::-1]).transpose(2, 0, 1)


def filtered_states(
    streams: Streams, count: int, legs: np.ndarray, history: list[Generation], filters: np.ndarray
) -> np.ndarray:
    """[filter, draw, leg, state], from filters that were not resampled."""
    states = [history[leg].states[:, filters[:, None], _drawn(history[leg], filters, count, streams)] for leg in legs]
    return np.array(states).transpose(2, 3, 0, 1)


def variances(legs: Sequence[Interval], history: list[Generation], filters: np.ndarray) -> np.ndarray:
    """Of each log likelihood, from how unevenly the weight is shared among ancestors.

    For the particles of one generation, Σ (share of a later generation's weight - 1/n)² estimates the variance
    gathered between the two (Chan and Lai 2013). Over a long series the families dwindle to one, so the sum is taken
    in overlapping stretches, each as long as enough families survive.
    """
    return np.array([_variance(legs, history, one) if history[-1].chances[one].any() else 1.0 for one in filters])


def _variance(legs: Sequence[Interval], history: list[Generation], own: int) -> float:
    def by_parent(index: int, shares: np.ndarray) -> np.ndarray:
        parents, earlier = history[index].parents, history[index - (not _begins_afresh(legs[index]))]
        assert parents is not None
        return np.bincount(parents[own], shares, earlier.chances.shape[1])

    total, end, counted = 0.0, len(legs) - 1, len(legs)
    while counted > 0:
        shares, spreads, start = history[end].chances[own].astype(float), {end + 1: 0.0}, end
        while True:
            afresh = _begins_afresh(legs[start])
            if legs[start].draws_its_start:  # the first ancestors are the initial draws
                shares = by_parent(start, shares)
            spreads[start] = float(np.sum(shares**2) - 1 / len(shares))
            if afresh or (start < counted and spreads[start] > 1 / _FEWEST_FAMILIES):
                break
            shares, start = by_parent(start, shares), start - 1
        total += max(0.0, spreads[start] - spreads[min(counted, end + 1)])
        counted, end = start, start - 1 + (0 if afresh else (end - start) // 2)
    return total
