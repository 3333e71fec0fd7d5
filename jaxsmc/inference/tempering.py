"""Finding a posterior by an adaptive SMC sampler (Del Moral, Doucet and Jasra 2006).

Points from a density that is easy to draw are weighed by a growing power of the likelihood. Each rung of that ladder
keeps about half of the ESS; the points are then resampled, and moved by Markov steps.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxsmc.inference.ascent import LOWEST, Surface, summit
from jaxsmc.inference.mixture import Mixture, fit_mixture
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.weights import cholesky, effective_size, normalise, resample

_KEPT_SHARE = 0.4  # of the ESS, at each rung
_MOST_RUNGS = 120
_PROBED = 2.0  # sds from a peak

# From points to [point, 1 + row]: the log density that they were drawn from, and what each row adds to it.
Terms = Callable[[np.ndarray], np.ndarray]


class Rung(NamedTuple):
    """Weighted points at one power of the likelihood."""

    power: float  # the rows taken in, with a share of the next
    points: np.ndarray
    log_weights: np.ndarray
    row_weights: np.ndarray  # [row, point]: the log weights at the end of each row that this rung has passed
    mixture: Mixture


def least_population(unknowns: int) -> int:
    return 48 + 12 * unknowns


def population(unknowns: int, cost: float, seconds: float) -> int:
    """The points that a whole ladder can afford, at this cost for each value; or 0 if they would be too few."""
    count = int(min(seconds / (12 * (unknowns + 1) * cost + 1e-12), max(384, 128 * unknowns)))  # fewer may lose a mode
    return count * (count >= least_population(unknowns))


def rungs(terms: Terms, points: np.ndarray, streams: Streams, most_moves: int, is_noisy: bool) -> Iterator[Rung]:
    """They end early if no point is left, or if there are too many.

    Noisy terms are estimated afresh at each rung, or the points would stick wherever they had been lucky.
    """

    def totals_at(points: np.ndarray) -> np.ndarray:
        return np.cumsum(np.fmax(terms(points), -1e30), axis=1)

    totals, power, count = totals_at(points), 0.0, len(points)
    for _ in range(_MOST_RUNGS):
        row, here = int(power), _level(totals, power)
        ahead = totals[:, row + 1 :].T - here
        if not (least := _KEPT_SHARE * np.sum(ahead[0] > LOWEST)):
            return
        passed = next((number for number, own in enumerate(ahead) if effective_size(own) < least), len(ahead))
        power = max(power, row + passed)
        if passed < len(ahead):
            trials = power + (row + passed + 1 - power) * 0.8 ** np.arange(1, 200)
            power = next((trial for trial in trials if effective_size(_level(totals, trial) - here) >= least), power)
        log_weights = _level(totals, power) - here
        yield Rung(power, points, log_weights, ahead[:passed], mixture := fit_mixture(points, log_weights))
        if passed == len(ahead):
            return
        kept, has_moved = resample(normalise(log_weights), count, streams.uniform()), np.zeros(count, bool)
        points, totals = points[kept], totals_at(points[kept]) if is_noisy else totals[kept]
        for move in range(most_moves):
            trials, log_ratios = _proposed(points, None if move % 2 else mixture, streams)
            found = totals_at(trials)
            takes = np.log(streams.uniform(count)) < _level(found, power) - _level(totals, power) + log_ratios
            points[takes], totals[takes], has_moved[takes] = trials[takes], found[takes], True
            if has_moved.mean() > 0.7:
                break


def _level(totals: np.ndarray, power: float) -> np.ndarray:
    row = min(int(power), totals.shape[1] - 2)
    return np.asarray((row + 1 - power) * totals[:, row] + (power - row) * totals[:, row + 1])


def _proposed(points: np.ndarray, mixture: Mixture | None, streams: Streams) -> tuple[np.ndarray, np.ndarray]:
    """From the mixture, or else by differential evolution (ter Braak 2006); with their log Hastings ratios."""
    count, size = points.shape
    if mixture:
        trials = mixture.sample(streams, count)
        return trials, mixture.log_density(points) - mixture.log_density(trials)
    first, second = points[np.argsort(streams.uniform(2, count))]
    return points + (first - second) * 1.7 / np.sqrt(size) * np.exp(-2 * streams.uniform(count, 1)), np.zeros(count)


def laplace(log_target: Surface, starts: np.ndarray, spread: np.ndarray, stepped: np.ndarray) -> Mixture:
    """A component at the peak above each start. No direction is left much wider than `spread`."""
    peaks = [summit(lambda points: log_target(points * spread), start / spread, stepped, 0.05) for start in starts]
    sizes, axes = np.linalg.eigh([peak.information for peak in peaks])
    centres, heights = np.array([peak.point for peak in peaks]) * spread, np.array([peak.height for peak in peaks])
    roots = spread[:, None] * axes / np.sqrt(np.clip(sizes, 0.5, 1e12))[:, None]
    for _ in range(4):  # a parabola may be far too wide along a ridge that curves
        ends = centres[:, None] + np.multiply.outer([-_PROBED, _PROBED], roots.mT)
        falls = np.clip(heights[:, None] - log_target(ends), 1e-3, 1e4) / (_PROBED**2 / 2)
        roots = roots / np.maximum(np.mean(falls**-0.5, axis=0) ** -0.5 / 1.1, 1)[:, None]
    roots = cholesky(roots @ roots.mT)
    shares = normalise(heights + np.linalg.slogdet(roots)[1]) + 0.05 * (heights > heights.max() - 10)
    return Mixture(shares / shares.sum(), centres, roots)
