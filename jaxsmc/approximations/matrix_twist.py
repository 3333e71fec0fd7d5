"""The linear twisting function for a model with many states, in matrix form.

It is the ψ-auxiliary filter of Vihola, Helske and Franks (2020). A table for each parameter vector would cost more than
the filter that it serves. So all share one curvature, and the centres and slopes are linear in the parameters θ:

    log ψ(x) = g(θ)ᵀ d - dᵀ H d / 2,    d = x - c(θ), as `linear_twist.distances` measures it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsmc.approximations.linear_twist import distances
from jaxsmc.kernels.backend import Once
from jaxsmc.kernels.jobs import Jobs
from jaxsmc.kernels.network import Network
from jaxsmc.kernels.reverse import finite
from jaxsmc.kernels.stacks import columns, joined
from jaxsmc.kernels.tilting import Tilts, factor

_FURTHEST = 4.0  # spreads from the reference vector, beyond which nothing is extrapolated
_STEEPEST = 1.5


def _times(matrix: Array, array: Array) -> Array:
    return jnp.matmul(matrix, array, precision="highest")


class MatrixTwist(NamedTuple):
    """The terms are 1 and each parameter's distance from the reference. For several legs, there is a first axis too."""

    reference: Array  # [2, parameter]: a vector, and one over the spread about it
    starts: Array  # [state, term]: the centre at the leg's start
    centres: Array  # [state, term]: and at its end
    gradients: Array  # [state, term]
    curvature: Array  # [state, state]
    tilts: Array  # [choice of the loop or random rate, term + state]
    curvatures: Array  # [random rate]

    def for_filters(self, select: Callable[[Any], Any]) -> "MatrixTwist":
        return self

    def _about(self, network: Network, jobs: Jobs, states: Array, centres: Array, once: Once) -> tuple[Array, Array]:
        """The terms, and d."""
        spreads = (jobs.varying[: self.reference.shape[1]] - self.reference[0][:, None]) * self.reference[1][:, None]
        terms = joined([jnp.ones((1, spreads.shape[1])), jnp.clip(spreads, -_FURTHEST, _FURTHEST)])
        terms = once(columns(terms.astype(jnp.float32), jobs.owner))
        return terms, once(distances(network, (states,), (_times(centres, terms),))[0])

    def log_value(self, network: Network, jobs: Jobs, states: Array, once: Once) -> Array:
        terms, away = self._about(network, jobs, states, self.centres, once)
        slopes = _times(self.gradients, terms) - _times(self.curvature, away) / 2
        found = _times(jnp.ones(len(away), jnp.float32), away * slopes)
        return jnp.clip(jnp.where(jnp.isnan(found), 0, found), -1e30, 1e30)

    def tilt(self, network: Network, jobs: Jobs, once: Once) -> Tilts:
        tilts = finite(_times(self.tilts, joined(self._about(network, jobs, jobs.states, self.starts, once))))
        reactions, random = jnp.split(tilts, [network.choices])
        return Tilts(factor(reactions, _STEEPEST), random, jnp.broadcast_to(self.curvatures[:, None], random.shape))
