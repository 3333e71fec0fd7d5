"""Resampling whole filters, as in the island particle filter (Vergé, Dubarry, Del Moral and Moulines 2015).

Left alone, a filter's noise multiplies up along the series, and costs a factor exp(variance) of the effective sample
size. If lucky filters are split and unlucky ones dropped on the way, it only adds up, and costs 1 + variance. A
vector's estimate is the sum over its filters, each divided by the number of copies that it was expected to get, so it
stays unbiased.

A filter may also be ahead because its parameters suit the early rows. That part is smooth in the parameters, so it is
found by regression and left out, and the vectors keep the spread that they were drawn with.
"""

import numpy as np

from jaxsmc.filters.population import Population
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.weights import normalise, systematic_counts

_FILTERS_PER_TERM = 8
_EVEN_SHARE = 0.1  # of the copies, in case the regression misleads
_OUTLYING = 3.0  # interquartile ranges from the fit


class Islands:
    def __init__(self, positions: np.ndarray, streams: Streams) -> None:
        """`positions` is the standardised parameters, as [vector, parameter]."""
        first, second = np.triu_indices(positions.shape[1])
        bends = positions[:, first] * positions[:, second]
        if len(positions) < _FILTERS_PER_TERM * (1 + positions.shape[1] + len(first)):
            bends = np.sum(np.linalg.qr(positions - positions.mean(axis=0))[0] ** 2, axis=1) * len(positions)
        self.terms = np.column_stack([np.ones(len(positions)), positions, bends])
        self.trend, self.streams = np.zeros(len(positions)), streams

    def resample(self, population: Population, leg: int) -> Population:
        """After this leg."""
        levels = population.log_totals + population.log_twisted[:, leg] - self.trend[population.vectors]
        alive = np.flatnonzero(np.isfinite(levels))
        if len(alive) < _FILTERS_PER_TERM * self.terms.shape[1] / 2:
            return population
        terms, levels = self.terms[population.vectors[alive]], levels[alive]
        fitted = np.full(len(alive), np.median(levels))
        for _ in range(3):
            reach = _OUTLYING * np.ptp(np.quantile(levels - fitted, [0.25, 0.75]))
            slopes = np.linalg.lstsq(terms, np.clip(levels, fitted - reach, fitted + reach), rcond=1e-6)[0]
            fitted = terms @ slopes
        self.trend += self.terms @ slopes
        shares = (1 - _EVEN_SHARE) * normalise(np.minimum(levels - fitted, 2 * reach)) + _EVEN_SHARE / len(alive)
        expected = len(self.terms) * shares
        population.log_factors[alive] -= np.log(expected)
        return population.of_filters(alive.repeat(systematic_counts(expected, self.streams.uniform())))
