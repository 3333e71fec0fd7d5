"""Estimates of a likelihood about a peak, and how long to go on making them."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxsmc.inference.ascent import Surface
from jaxsmc.inference.maximum.peaks import Peak
from jaxsmc.inference.sampling import LONGEST_ROUND
from jaxsmc.likelihoods.interface import AROUND, TYPICAL, Effort, Likelihood, Typical
from jaxsmc.plain import storable
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.weights import log_sum


class Aim(NamedTuple):
    """For a variance: what is reached if that is quick, and what is reached if the budget allows."""

    fine: float
    rough: float


@storable
class Level(NamedTuple):
    """An estimate of the log likelihood at one point."""

    height: float  # the log of the mean of fresh estimates
    error: float
    truncation: float


@dataclass(frozen=True)
class Estimator:
    likelihood: Likelihood
    budget: float  # modelled seconds, for one aim
    quick: float = 4.0

    def tuned(self, earlier: Effort | None, streams: Streams, surface: Surface, peak: Peak, spread: float) -> Effort:
        around, heights = scattered(surface, peak, spread, AROUND, streams)
        typical = Typical(around[:TYPICAL], heights.max() - heights[:TYPICAL], around)
        return self.likelihood.tune(earlier, streams, typical, self.budget / 100)

    def size(self, effort: Effort, unknowns: int, so_far: int, variance: float, aim: Aim) -> int:
        """Of the next round, or 0 if there have been enough."""
        quick = min(so_far * variance / aim.fine, self.quick / effort.cost)
        wanted = max(quick, min(so_far * variance / aim.rough, self.budget / effort.cost)) - so_far
        if so_far and wanted < so_far / 5:
            return 0
        least, unit = max(24 + 12 * unknowns + unknowns**2 // 4, 8 * effort.block), math.lcm(2, effort.block)
        count = max(least, min(wanted, 3 * so_far + 400, LONGEST_ROUND / effort.cost))
        return unit * math.ceil(count / unit)

    def level(self, effort: Effort, streams: Streams, values: np.ndarray, aim: Aim) -> Level:
        totals, truncations, variance = np.empty(0), list[float](), 0.0
        while count := self.size(effort, 0, len(totals) * effort.block, variance, aim):
            found = self.likelihood.estimate(effort, streams, np.tile(values, (count, 1)))
            blocks = log_sum(found.log_likelihoods.reshape(-1, effort.block), axis=1) - np.log(effort.block)
            totals, truncations = np.append(totals, blocks), [*truncations, found.truncations.mean()]
            if (height := float(log_sum(totals) - np.log(len(totals)))) == -np.inf:
                return Level(height, np.inf, float(np.mean(truncations)))
            variance = float(np.exp(totals - height).var(ddof=1) / len(totals)) * bool(effort.noise)
        return Level(height, math.sqrt(variance), float(np.mean(truncations)))


def scattered(
    surface: Surface, peak: Peak, spread: float, count: int, streams: Streams
) -> tuple[np.ndarray, np.ndarray]:
    """Opposed pairs of vectors, so many standard errors out, and their heights. One off a ridge is drawn back."""
    noise = spread * streams.normal(count // 2, len(peak.values))
    noise, charted = np.stack([noise, -noise], axis=1).reshape(count, -1), peak.chart.of(surface)
    floors, offsets = surface(peak.values[None]) - np.sum(noise**2, axis=1) - 3, noise @ peak.root.T
    heights = charted(peak.point + offsets)
    for _ in range(6):
        if not len(fallen := np.flatnonzero(heights < floors)):
            break
        offsets[fallen] *= 0.6
        heights[fallen] = charted(peak.point + offsets[fallen])
    return peak.chart.values(peak.point + offsets), heights
