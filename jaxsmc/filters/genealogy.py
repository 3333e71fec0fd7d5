"""What a filter's generations say: a whole path, the state given the rows so far, and the estimate's variance."""

from collections.abc import Sequence

import numpy as np

from jaxsmc.filters.population import Generation
from jaxsmc.filters.schedule import Schedule
from jaxsmc.problem.intervals import Interval
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.weights import pick_from_each

_FEWEST_FAMILIES = 30


def _begins_afresh(leg: Interval) -> bool:
    return leg.known_start is not None or leg.opening is not None


def trace(
    schedule: Schedule,
    streams: Streams,
    history: list[Generation],
    filters: np.ndarray | None = None,
    chosen: np.ndarray | None = None,
) -> np.ndarray:
    """[particle, leg, state]: the ancestors of these particles, or else of one from each filter, drawn by weight."""
    states, filters = [], np.arange(len(history[-1].chances)) if filters is None else filters
    for leg, generation in zip(reversed(schedule.legs), reversed(history)):
        assert generation.parents is not None
        chosen = pick_from_each(generation.log_weights, 1, streams)[filters, 0] if chosen is None else chosen
        states.append(generation.states[:, filters, chosen])
        # Only a learnt filter carries its weights on past a known state.
        forgets = leg.draws_its_start if schedule.is_learnt else _begins_afresh(leg)
        chosen = None if forgets else generation.parents[filters, chosen]
    return np.array(states[::-1]).transpose(2, 0, 1)


def filtered_particles(streams: Streams, count: int, legs: np.ndarray, history: list[Generation]) -> np.ndarray:
    """[filter, draw, leg]: some, drawn by weight."""
    return np.stack([pick_from_each(history[leg].log_weights, count, streams) for leg in legs], axis=-1)


def states_of(chosen: np.ndarray, legs: np.ndarray, history: list[Generation]) -> np.ndarray:
    """[filter, draw, leg, state], for particles as `filtered_particles` gives them."""
    filters = np.arange(len(chosen))[:, None]
    return np.array(
        [history[leg].states[:, filters, own] for leg, own in zip(legs, chosen.transpose(2, 0, 1))]
    ).transpose(2, 3, 0, 1)


def variances(legs: Sequence[Interval], history: list[Generation]) -> np.ndarray:
    """Of each log likelihood, from how unevenly the weight is shared among ancestors.

    For the particles of one generation, Σ (share of a later generation's weight - 1/n)² estimates the variance
    gathered between the two (Chan and Lai 2013). Over a long series the families dwindle to one, so the sum is taken
    in overlapping stretches, each as long as enough families survive.
    """
    return np.array(
        [_variance(legs, history, own) if chances.any() else 1.0 for own, chances in enumerate(history[-1].chances)]
    )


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
