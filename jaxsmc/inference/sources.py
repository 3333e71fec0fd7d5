"""Where the exact method first looks for the posterior."""

import numpy as np

from jaxsmc.inference.cloud import Cloud
from jaxsmc.inference.exact import ExactState
from jaxsmc.inference.mixture import fit_mixture
from jaxsmc.inference.scouting import Scout
from jaxsmc.likelihoods.interface import Smooth
from jaxsmc.problem.priors import JointPrior
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.weights import effective_size, normalise, resample

_HINTS = 3  # Liu-West draws to climb from
_SECOND_SHARE, _PRIOR_SHARE = 0.2, 0.04
_MOST_FOR_THE_PRIOR = 4  # unknowns; with more, no draw from the prior would land anywhere that matters


def first_state(
    prior: JointPrior, streams: Streams, cloud: Cloud | None, smooth: Smooth | None, cost: float = 0.0
) -> ExactState:
    hints = np.empty((0, len(prior.priors)))
    if cloud is not None:
        points = prior.scale.to_free(cloud.values)
        hints = points[resample(normalise(cloud.log_weights), _HINTS, streams.uniform())]
    found = None if smooth is None else Scout(smooth, prior, streams, cost).explore(hints)
    sources, transport = [found] if found else [], found.transport if found else None
    if cloud is not None:
        # The cloud is lumpier than its ESS admits, so trust it less when counting components.
        information = min(effective_size(cloud.log_weights) / 4, 250)
        sources.append(fit_mixture(points, cloud.log_weights, information, 1.1, transport))
    shares = [1.0, _SECOND_SHARE][: len(sources)]
    if len(prior.priors) <= _MOST_FOR_THE_PRIOR or not sources:
        points = prior.scale.to_free(prior.sample(streams, 500))
        sources.append(fit_mixture(points, np.zeros(len(points)), 10, 0.9, transport))
        shares.append(_PRIOR_SHARE)
    return ExactState(sources, shares)
