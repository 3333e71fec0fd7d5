"""The check for missed mass, at the sampler's own draws.

The filter is tuned and checked at a few typical vectors, but each draw has its own twisting function. Where that is
poor the estimates are far too low, so nothing there looks typical. Here a searching filter tries some of the draws that
got next to no weight. It too is unbiased, so it should find next to none.
"""

import numpy as np

from jaxsmc.inference.exact import ExactState, Target
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.weights import log_sum

_LOW = 0.02  # of the mean weight
_SHARE_TRIED, _FEWEST_TRIED = 0.04, 16  # of the draws
_MISSED = 0.1  # of the whole weight


def underrated(target: Target, state: ExactState, streams: Streams) -> np.ndarray:
    """The draws at which the search found most, if it found enough to matter. It tries those not yet `audited`."""
    draws, search = state.draws, state.effort and state.effort.searching()
    log_weights = draws.pooled_log_weights
    log_mean, fresh = log_sum(log_weights) - np.log(len(draws)), len(draws) - state.audited
    low = state.audited + np.flatnonzero(log_weights[state.audited :] < log_mean + np.log(_LOW))
    if search is None or not len(low):
        return np.empty(0, int)
    tried = low[np.argsort(streams.uniform(len(low)))[: max(_FEWEST_TRIED, round(_SHARE_TRIED * fresh))]]
    points = draws.points[tried]
    found = target.likelihood.estimate(search, streams, target.prior.scale.from_free(points)).log_likelihoods
    found = found + target.prior.log_density_free(points) - draws.log_mixture[tried] - log_mean
    is_missed = log_sum(found) + np.log(len(low) / len(tried) / fresh) > np.log(_MISSED)
    return tried[np.argsort(-found)[: np.sum(found > np.log(_MISSED)) * is_missed]]
