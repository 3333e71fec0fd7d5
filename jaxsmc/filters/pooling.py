"""Learnt filters whose particles differ in their parameters.

In a filter of its own, a vector's noise multiplies up along the series, and costs a factor exp(variance) of the ESS.
In a pool, resampling moves particles from unlucky vectors to lucky ones, and the noise only adds up. A vector's
estimate is the total weight of its descendants, so it stays unbiased, though most are zero.
"""

from typing import NamedTuple

import numpy as np

from jaxsmc.filters import genealogy
from jaxsmc.filters.population import Generation
from jaxsmc.filters.runs import Filtered, run_filters
from jaxsmc.filters.schedule import Schedule
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.simulation.simulator import Simulator


class Pooled(NamedTuple):
    """By vector, pool after pool."""

    log_estimates: np.ndarray  # of the likelihood times exp(log_ratio)
    states: np.ndarray  # [vector, leg, state]: one descendant's, at the legs asked for
    filtered: Filtered  # by pool


def run_pools(
    simulator: Simulator,
    schedule: Schedule,
    streams: Streams,
    values: np.ndarray,
    log_ratios: np.ndarray,
    legs: np.ndarray | None = None,
) -> Pooled:
    """The arrays begin with the axes [pool, vector]. Without `legs`, only the last states are given."""
    vectors = values.shape[1]

    def read(history: list[Generation]) -> tuple[np.ndarray, np.ndarray]:
        last = history[-1]
        pools, each = last.choices.shape
        owners, weights = (last.choices + vectors * np.arange(pools)[:, None]).ravel(), last.log_weights.ravel()
        order, chosen = (
            np.argsort(weights - np.log(-np.log(streams.uniform(len(weights))))),
            np.zeros(pools * vectors, int),
        )
        chosen[owners[order]] = order
        places = np.divmod(chosen, each)
        states = (
            last.states[:, *places].T[:, None]
            if legs is None
            else genealogy.trace(schedule, streams, history, *places)[:, legs]
        )
        return np.bincount(owners, np.exp(weights.astype(float)), pools * vectors), states

    found = run_filters(simulator, schedule, streams, values, None, read, log_ratios, whole=legs is not None)
    shares, states = map(np.concatenate, zip(*found.readings))
    with np.errstate(divide="ignore"):
        return Pooled(np.log(vectors * shares) + found.log_totals.repeat(vectors), states, found)
