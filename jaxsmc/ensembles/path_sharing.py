"""The paper's coupling, carried over to every rate at once.

Where each propensity is α_k(θ) ρ_k(x), a path's density at any θ is Π α_k^n_k × exp(-Σ α_k ∫ρ_k dt), up to a
factor free of θ. When the data also fix the state at both ends of an interval, paths simulated at one θ serve
all the others.

Parameter vectors come in blocks. Some simulate a few paths, and each path is shared out over its block by the
balance heuristic of multiple importance sampling. Every estimate is unbiased. If the vectors are too far apart to
share, each is simply left with its own paths.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmc.ensembles import systematic
from jaxsmc.kernels.backend import Layout, stage
from jaxsmc.kernels.network import Network, total
from jaxsmc.kernels.programs import Ends
from jaxsmc.kernels.stacks import take

LEAST_PLACES = 32  # the room for a block
_LEAST_FACTOR, _MOST_FACTOR = np.float32(1e-30), np.float32(1e30)


class Paths(NamedTuple):
    """A queue's paths, and the vectors to share them among."""

    varying: Array  # [parameter, vector]
    fixed: Array
    runs: Array  # [vector]: the number of paths that it was expected to get
    size: Array  # the jobs in use
    vectors: Array  # [job], in order: the one that it was simulated at
    fewest_events: Array  # a shorter path gets no weight
    ends: Ends


def _factors_at(network: Network, varying: Array, fixed: Array) -> Array:
    """Each α(θ), as [reaction, vector]."""
    assert network.rate_factors is not None
    factors = [jnp.broadcast_to(factor, varying.shape[1:]) for factor in network.rate_factors((*varying, *fixed))]
    return jnp.fmin(jnp.fmax(jnp.abs(jnp.stack(factors)), _LEAST_FACTOR), _MOST_FACTOR)


def block_for(ess: float) -> int:
    """The vectors in a block. They share their noise, so there must be enough blocks for the evidence to be precise."""
    return 1 << int(np.clip(math.log2(ess / 30), 3, 7))


def _log_ratio(factors: Array, base: Array) -> Array:
    """Precise near 1, where it may be multiplied by millions of firings."""
    change = (factors - base) / base
    return jnp.where(jnp.abs(change) < 0.5, jnp.log1p(change), jnp.log(factors) - jnp.log(base))


@stage
def share_out(static: tuple[Network, Layout, int], paths: Paths) -> Array:
    """[2, vector]: the log of the sum of the paths' parts in each vector's likelihood, and of their squares.

    Only the paths with any weight are visited, a chunk of one block's at a time.
    """
    (network, layout, places), ends, vectors = static, paths.ends, paths.vectors
    assert ends.firings is not None and ends.exposures is not None
    firings, exposures, runs = ends.firings, ends.exposures, paths.runs.reshape(-1, places)
    factors = _factors_at(network, paths.varying, paths.fixed).reshape(-1, *runs.shape)
    matched = (jnp.arange(len(vectors)) < paths.size) & (ends.log_weight > -jnp.inf)
    order, ranks = systematic.chosen_first(layout, matched & (total(list(firings)) >= paths.fewest_events))
    count, chunk = ranks[-1], jnp.arange(min(2 * layout.lanes, len(vectors)), dtype=jnp.int32)

    def add_chunk(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        done, found = carry
        jobs = take(order, jnp.minimum(done + chunk, count - 1))
        vector = take(vectors, jobs)
        block, place = vector[0] // places, vector % places
        inside = (done + chunk < count) & (vector // places == block)
        rates, due = factors[:, block], runs[block]
        terms = []
        for rate, logs, fired, exposure in zip(rates, _log_ratio(rates, rates[:, place[0], None]), firings, exposures):
            own = take(rate, place)
            times, area = take(fired, jobs), take(exposure, jobs) / own
            terms.append(
                (logs[:, None] - take(logs, place)[None]) * times[None] - (rate[:, None] - own[None]) * area[None]
            )
        densities = total(terms)
        densities -= jnp.where(due[:, None] > 0, densities, -jnp.inf).max(axis=0)[None]
        mixed = jnp.matmul(due, jnp.exp(jnp.minimum(densities, 0)), precision="highest")
        parts = jnp.where(inside[None], densities + (take(ends.log_weight, jobs) - jnp.log(mixed))[None], -jnp.inf)
        peak = parts.max(axis=1)
        shares = jnp.exp(parts - peak[:, None])
        added = jnp.stack([peak + jnp.log(shares.sum(axis=1)), 2 * peak + jnp.log((shares * shares).sum(axis=1))])
        added = jnp.logaddexp(found[:, block], jnp.where(jnp.isnan(added), -jnp.inf, added))
        return done + jnp.sum(inside, dtype=jnp.int32), found.at[:, block].set(added)

    blank = jnp.full((2, *factors.shape[1:]), -jnp.inf, jnp.float32)
    return lax.while_loop(lambda carry: carry[0] < count, add_chunk, (jnp.int32(0), blank))[1].reshape(2, -1)
