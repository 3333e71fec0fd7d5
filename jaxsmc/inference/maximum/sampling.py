"""Estimates of a simulated likelihood at the points of a design, and how long to go on making them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxsmc.inference.differences import Surface
from jaxsmc.inference.maximum.chart import Chart
from jaxsmc.inference.maximum.response import GROUPS, Evidence
from jaxsmc.inference.route import LONGEST_ROUND
from jaxsmc.likelihoods.interface import AROUND, TYPICAL, Effort, Likelihood, Typical
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.weights import log_sum

SPREAD = 1.2  # of a design, in standard errors
_QUICK = 4.0  # modelled seconds
_ESTIMATES = 600  # that a search may need, for judging what one may cost


class Aim(NamedTuple):
    """For a variance: what is reached if that is quick, and what is reached if the budget allows."""

    fine: float
    rough: float


@dataclass(frozen=True)
class Sampler:
    likelihood: Likelihood
    smooth: Surface | None
    budget: float
    note: Callable[[], None]

    def tuned(self, earlier: Effort | None, streams: Streams, around: np.ndarray, heights: np.ndarray) -> Effort:
        """For vectors that matter alike, whose log likelihoods are roughly these."""
        typical = Typical(
            around[:TYPICAL], heights.max() - heights[:TYPICAL], np.resize(around, (AROUND, around.shape[1]))
        )
        return self.likelihood.tune(earlier, streams, typical, self.budget / _ESTIMATES)

    def size(self, effort: Effort, unknowns: int, so_far: int, variance: float, aim: Aim) -> int:
        """Of the next round, or 0 if there have been enough."""
        quick = min(so_far * variance / aim.fine, _QUICK / effort.cost)
        wanted = max(quick, min(so_far * variance / aim.rough, self.budget / 3 / effort.cost)) - so_far
        if so_far and wanted < so_far / 5:
            return 0
        least = 40 + 8 * unknowns + unknowns**2 // 4
        count = max(least, min(max(wanted, 0.2 * _QUICK / effort.cost * (not so_far)), 3 * so_far + 400))
        unit = math.lcm(2, effort.block) * (GROUPS if effort.block > 1 and not so_far else 1)
        return unit * math.ceil(min(count, max(least, LONGEST_ROUND / effort.cost)) / unit)

    def at(self, effort: Effort, streams: Streams, values: np.ndarray, heights: np.ndarray) -> tuple[Evidence, float]:
        """And their mean truncation."""
        found = self.likelihood.estimate(effort, streams, values, log_ratios=heights.max() - heights)
        self.note()
        groups = (np.arange(len(values)) // effort.block + int(GROUPS * streams.uniform())) % GROUPS
        smooth = self.smooth(values) if self.smooth else np.zeros(len(values))
        return Evidence(values, found.log_likelihoods, smooth, groups), float(found.truncations.mean())

    def level(self, effort: Effort, streams: Streams, values: np.ndarray, aim: Aim) -> tuple[float, float, float]:
        """The log of the mean of fresh estimates, its standard error, and their mean truncation."""
        totals, truncations, variance = np.empty(0), list[float](), 0.0
        while count := self.size(effort, 0, len(totals) * effort.block, variance, aim):
            found = self.likelihood.estimate(effort, streams, np.tile(values, (count, 1)))
            self.note()
            blocks = log_sum(found.log_likelihoods.reshape(-1, effort.block), axis=1) - np.log(effort.block)
            totals, truncations = np.append(totals, blocks), [*truncations, found.truncations.mean()]
            if (value := float(log_sum(totals) - np.log(len(totals)))) == -np.inf:
                return value, np.inf, 0.0
            variance = float(np.exp(totals - value).var(ddof=1) / len(totals))
        return value, math.sqrt(variance), float(np.mean(truncations))


def scattered(
    surface: Surface, chart: Chart, centres: np.ndarray, root: np.ndarray, streams: Streams
) -> tuple[np.ndarray, np.ndarray]:
    """An opposed pair of vectors about each centre, and their heights. One that falls off a ridge is drawn back."""
    noise = SPREAD * streams.normal(len(centres), root.shape[1])
    noise, centres = np.stack([noise, -noise], axis=1).reshape(2 * len(centres), -1), centres.repeat(2, axis=0)
    distinct, places = np.unique(centres, axis=0, return_inverse=True)
    floors, offsets = chart.of(surface)(distinct)[places.ravel()] - np.sum(noise**2, axis=1) - 3, noise @ root.T
    heights = chart.of(surface)(centres + offsets)
    for _ in range(6):
        if not len(fallen := np.flatnonzero(heights < floors)):
            break
        offsets[fallen] *= 0.6
        heights[fallen] = chart.of(surface)(centres[fallen] + offsets[fallen])
    return chart.values(centres + offsets), heights
