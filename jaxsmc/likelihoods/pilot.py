"""The one pilot: repeated estimates at typical vectors, whose spread is a likelihood's noise.

An estimate's variance falls in inverse proportion to its work, so each pilot multiplies the work by the noise over its
aim (Pitt, Silva, Giordani and Kohn 2012). Pilots are thrown away, so no choice biases an estimate.
"""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from jaxsmc.likelihoods.interface import Effort, Likelihood, Typical
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.simulation.simulator import Counts

_REPEATS, MOST_PILOTS = 3, 6
LARGEST_GROWTH = 8  # of the work, from one pilot to the next
AGREES = 2.5  # times the noise aimed for, below which no further pilot is needed
FAR_OVER = 3  # times the affordable cost, beyond which the exact size no longer matters

_Effort = TypeVar("_Effort", bound=Effort)


def pilot_vectors(typical: Typical, block: int) -> np.ndarray:
    """The typical ones again and again, so that no two repeats share a block."""
    count = len(typical.values)
    return np.tile(typical.values[np.arange(block * -(-count // block)) % count], (_REPEATS, 1))


def by_repeat(found: np.ndarray, typical: Typical) -> np.ndarray:
    """From a row for each of `pilot_vectors` to [repeat, typical vector, ...]."""
    return found.reshape(_REPEATS, -1, *found.shape[1:])[:, : len(typical.values)]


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
    for _ in range(MOST_PILOTS):
        values, before = pilot_vectors(typical, effort.block), counts.cost
        found, cost = likelihood.estimate(effort, streams, values), (counts.cost - before) / len(values)
        noise = max(typical.noise(by_repeat(found.log_likelihoods, typical)), effort.noise)
        growth = float(np.clip(min(noise / aim, FAR_OVER * affordable / cost), 1, LARGEST_GROWTH))
        effort = replace(effort, cost=cost, noise=noise).scaled(growth)
        if effort.cost < AGREES * cost:
            break
    return effort
