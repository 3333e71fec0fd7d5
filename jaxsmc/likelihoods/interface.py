"""All that a sampler may ask of a likelihood."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from jaxsmc.likelihoods.pilots import Stage
from jaxsmc.runtime.random_streams import Streams

NOISE = 0.6  # the variance of a log likelihood estimate to aim for; the cost is near its least here
PILOT_ESS = 300
_MOST_PARTICLES = 200_000


@dataclass(frozen=True)
class Effort:
    """How hard a likelihood works for each estimate."""

    stages: list[Stage]
    particles: list[int]
    block: int  # estimates in a block share their noise; blocks are independent

    @property
    def cost(self) -> float:
        """Of one estimate, in modelled seconds."""
        return sum(stage.fixed_cost + stage.cost * count for stage, count in zip(self.stages, self.particles))


class Likelihood(Protocol):
    def plan(self, streams: Streams, typical: np.ndarray) -> Effort:
        """The effort that suits these parameter vectors."""

    def estimate(self, effort: Effort, streams: Streams, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row of `values`: the log of an unbiased estimate, and a state at the last row to go with it."""


def whole(particles: np.ndarray) -> list[int]:
    return [int(count) for count in np.clip(np.ceil(particles), 1, _MOST_PARTICLES)]


def least_cost_particles(stages: list[Stage]) -> np.ndarray:
    """The cheapest particle counts that give the log likelihood a variance of one."""
    variances, costs = np.array([stage.variance for stage in stages]), np.array([stage.cost for stage in stages])
    return np.sqrt(variances / costs) * np.sqrt(variances * costs).sum()
