"""Carrying exact draws on through new rows."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxsmc.filters.runs import run_filters
from jaxsmc.inference.cloud import Cloud
from jaxsmc.likelihoods.filter_pilots import FilterPilots
from jaxsmc.likelihoods.filter_tuner import FilterTuner
from jaxsmc.likelihoods.interface import AROUND, Typical
from jaxsmc.likelihoods.particle_filter import ParticleFilters
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.simulation.event_cap import is_tight
from jaxsmc.weights import effective_size, log_sum, pick

_NOISE = 0.1  # the variance to aim for in the new rows' log likelihood
_SLIGHT = 0.03  # of a typical weight


class Weighed(NamedTuple):
    """Exact draws, whose mean weight is the evidence."""

    cloud: Cloud
    blocks: np.ndarray
    truncations: np.ndarray

    @property
    def ess(self) -> float:
        return effective_size(self.cloud.log_weights)

    def joined(self, other: "Weighed") -> "Weighed":
        """Two independent samples of one posterior, each weighted by its ESS."""
        both, count = (self, other), len(self.blocks) + len(other.blocks)
        shares = [one.ess / (self.ess + other.ess) * count / len(one.blocks) for one in both]
        cloud = Cloud(
            np.concatenate([one.cloud.values for one in both]),
            np.concatenate([one.cloud.states for one in both]),
            np.concatenate([one.cloud.log_weights + np.log(share) for one, share in zip(both, shares)]),
        )
        blocks = np.append(self.blocks, other.blocks + self.blocks.max() + 1)
        return Weighed(cloud, blocks, np.append(self.truncations, other.truncations))


def thinned(cloud: Cloud, blocks: np.ndarray, streams: Streams) -> tuple[Cloud, np.ndarray]:
    """Rejection control (Liu, Chen and Wong 1998), so that draws which no longer matter do not pile up."""
    floor = log_sum(2 * cloud.log_weights) - log_sum(cloud.log_weights) + np.log(_SLIGHT)
    kept = np.log(streams.uniform(len(blocks))) < cloud.log_weights - floor
    log_weights = np.maximum(cloud.log_weights[kept], floor) + np.log(kept.mean())
    return Cloud(cloud.values[kept], cloud.states[kept], log_weights), blocks[kept]


def reweight(
    filters: ParticleFilters, streams: Streams, cloud: Cloud, blocks: np.ndarray, budget: float
) -> Weighed | None:
    """Each draw's weight times an unbiased likelihood of the new rows, from its hidden state.

    The filters' problem holds only those rows. None if it would pass the budget, or the filters fail their check.
    """
    cloud, blocks = thinned(cloud, blocks, streams)
    some = pick(cloud.log_weights, AROUND, streams)
    typical = Typical.among(cloud.values[some])
    pilots = FilterPilots(
        *(filters.simulator, replace(filters.options, exact_budget=budget), streams, typical),
        work=lambda tuned: len(blocks) * tuned.allocation.cost,
        noise=_NOISE,
        affordable=budget / len(blocks),
        starts=cloud.states[some],
    )
    tuned = FilterTuner(pilots).tune(filters.first_schedule(typical.values[0], cloud.states[some[0]]))
    if tuned.missed or pilots.work(tuned) > budget:
        return None
    found = run_filters(filters.simulator, tuned.schedule, streams, cloud.values, cloud.states)
    moved = replace(cloud, states=found.states, log_weights=cloud.log_weights + found.log_totals)
    return Weighed(moved, blocks, 1.0 * is_tight(tuned.schedule.max_events, found.longest))
