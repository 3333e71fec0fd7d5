"""The one pilot: repeated estimates at typical vectors, whose spread is a likelihood's noise.

An estimate's variance falls in inverse proportion to its work, so each pilot multiplies the work by the noise over its
aim (Pitt, Silva, Giordani and Kohn 2012). Pilots are thrown away, so no choice biases an estimate.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import jax
import numpy as np

from jaxsmc.likelihoods.interface import Effort, Likelihood, Typical
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.simulation.simulator import Counts

REPEATS, MOST_PILOTS = 3, 6
LARGEST_GROWTH = 8  # of the work, from one pilot to the next
AGREES = 2.5  # times the noise aimed for, below which no further pilot is needed
FAR_OVER = 3  # times the affordable cost, beyond which the exact size no longer matters

_Effort = TypeVar("_Effort", bound=Effort)


def pilot(estimate: Callable[[np.ndarray], Any], typical: Typical, block: int = 1) -> Any:
    """Each array that `estimate` gives, as [repeat, vector, ...]. No two repeats share a block."""
    count = len(typical.values)
    values = typical.values[np.arange(block * -(-count // block)) % count]
    found = estimate(np.tile(values, (REPEATS, 1)))
    return jax.tree.map(lambda one: one.reshape(REPEATS, -1, *one.shape[1:])[:, :count], found)


def sized(
    likelihood: Likelihood,
    effort: _Effort,
    streams: Streams,
    typical: Typical,
    affordable: float,
    aim: float,
    counts: Counts,
) -> _Effort:
    """With enough work for a noise of about `aim`. `counts` is where the likelihood's costs add up."""

    def estimate(values: np.ndarray) -> np.ndarray:
        nonlocal effort
        before = counts.cost
        found = likelihood.estimate(effort, streams, values)
        effort = replace(effort, cost=(counts.cost - before) / len(values))
        return found.log_likelihoods

    for _ in range(MOST_PILOTS):
        noise = max(typical.noise(pilot(estimate, typical, effort.block)), effort.noise)
        growth = float(np.clip(min(noise / aim, FAR_OVER * affordable / effort.cost), 1, LARGEST_GROWTH))
        effort, before = replace(effort, noise=noise).scaled(growth), effort.cost
        if effort.cost < AGREES * before:
            break
    return effort
