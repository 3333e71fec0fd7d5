"""Carrying exact draws on through new rows."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxsmc.inference.cloud import Cloud
from jaxsmc.likelihoods.interface import AROUND, PROPOSAL_EFFICIENCY, Typical
from jaxsmc.likelihoods.particle_filter import ParticleFilters
from jaxsmc.problem.binding import Problem
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.simulation.options import Options
from jaxsmc.simulation.simulator import Simulator
from jaxsmc.weights import effective_size, log_sum, pick

_NOISE = 0.1  # the variance to aim for in the new rows' log likelihood
_SLIGHT = 0.03  # of a typical weight


class Weighed(NamedTuple):
    """Exact draws, whose mean weight is the evidence."""

    cloud: Cloud
    blocks: np.ndarray
    truncations: np.ndarray
    units: tuple[np.ndarray, ...] = ()  # as in `Estimates`
    chains: dict[str, Any] | None = None  # as in `Estimate`, and likewise
    log_ratios: np.ndarray | None = None

    @property
    def ess(self) -> float:
        return effective_size(self.cloud.log_weights)

    def joined(self, other: "Weighed") -> "Weighed":
        """Two independent samples of one posterior, each weighted by its ESS."""
        both, count = (self, other), len(self.blocks) + len(other.blocks)
        shares = [sample.ess / (self.ess + other.ess) * count / len(sample.blocks) for sample in both]
        cloud = Cloud(
            np.concatenate([sample.cloud.values for sample in both]),
            np.concatenate([sample.cloud.states for sample in both]),
            np.concatenate([sample.cloud.log_weights + np.log(share) for sample, share in zip(both, shares)]),
        )
        blocks = np.append(self.blocks, other.blocks + self.blocks.max() + 1)
        return Weighed(cloud, blocks, np.append(self.truncations, other.truncations), chains=self.chains)


def thinned(cloud: Cloud, blocks: np.ndarray, streams: Streams) -> tuple[Cloud, np.ndarray]:
    """Rejection control (Liu, Chen and Wong 1998), so that draws which no longer matter do not pile up."""
    floor = log_sum(2 * cloud.log_weights) - log_sum(cloud.log_weights) + np.log(_SLIGHT)
    kept = np.log(streams.uniform(len(blocks))) < cloud.log_weights - floor
    log_weights = np.maximum(cloud.log_weights[kept], floor) + np.log(kept.mean())
    return Cloud(cloud.values[kept], cloud.states[kept], log_weights), blocks[kept]


def reweight(
    later: Problem, simulator: Simulator, options: Options, streams: Streams, cloud: Cloud, blocks: np.ndarray
) -> Weighed | None:
    """Each draw's weight times an unbiased likelihood of the later rows, from its hidden state.

    None if it would pass the budget, or the filters fail their check.
    """
    cloud, blocks = thinned(cloud, blocks, streams)
    some, budget = pick(cloud.log_weights, AROUND, streams), max(options.exact_budget, 1)
    options = replace(options, ess=max(10, round(len(blocks) * PROPOSAL_EFFICIENCY)))
    filters = ParticleFilters(later, simulator, options, unit=(1, _NOISE))
    effort = filters.tune(None, streams, Typical.among(cloud.values[some], cloud.states[some]), budget / len(blocks))
    if effort.missed or len(blocks) * effort.cost > budget:
        return None
    found = filters.estimate(effort, streams, cloud.values, starts=cloud.states)
    return Weighed(
        Cloud(cloud.values, found.states, cloud.log_weights + found.log_likelihoods), blocks, found.truncations
    )
