"""A network's mean and noise over a short time, linearised about a state. The batch is every array's last axis."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsmc.kernels.backend import Once
from jaxsmc.kernels.network import Lanes, Network, combine
from jaxsmc.kernels.small_matrices import SmallMatrices, identity, transpose

ROUNDING_VARIANCE = 1 / (2 * np.pi)  # gives a count that cannot change a density of 1
_LOWEST_COUNT = 1e-3


def stack(arrays: Sequence[Array], like: Array) -> Array:
    return jnp.stack([jnp.broadcast_to(array, like.shape[-1:]).astype(like.dtype) for array in arrays])


def with_jacobian(function: Callable[[Lanes], Sequence[Array]], state: Array) -> tuple[Array, Array]:
    """The outputs [output, batch] and their derivatives [output, species, batch]."""

    def stacked(point: Array) -> Array:
        return stack(function(tuple(point)), point)

    directions = jnp.broadcast_to(identity(len(state)), (len(state), *state.shape)).astype(state.dtype)
    return jax.vmap(lambda along: jax.jvp(stacked, (state,), (along,)), out_axes=(None, 1))(directions)


def finite(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, 0)


def mix(coefficients: np.ndarray, arrays: Array) -> Array:
    """coefficients @ arrays, for a sparse matrix known at trace time."""
    parts = list(arrays)
    return jnp.stack([jnp.zeros_like(parts[0]) + combine(row.tolist(), parts) for row in coefficients])


class Segment(NamedTuple):
    """The state goes from `start` + d to about `end` + `transition` d."""

    start: Array
    end: Array
    transition: Array
    noise_root: Array  # [species, source of noise]; its square is the covariance added


class Linearisation(SmallMatrices):
    """States are offsets from `origin`.

    With `stocked`, the noise is that of a path which holds each reaction's reactants, however few the mean holds.
    """

    def __init__(self, network: Network, values: Lanes, origin: Array, once: Once, stocked: bool) -> None:
        super().__init__(once)
        self.network, self.values, self.origin, self.stocked = network, values, origin, stocked

    def counts(self, state: Array) -> Array:
        return jnp.maximum(self.origin + state, _LOWEST_COUNT)

    def linearise(self, state: Array, time: Array) -> Segment:
        network, jumps, counts = self.network, np.array(self.network.jumps), self.counts(state)
        rates, slopes = with_jacobian(lambda point: network.rates(point, self.values), counts)
        slopes = jnp.where((rates >= 0)[:, None], finite(slopes), 0)
        rates = jnp.maximum(finite(rates), 0)
        growth = mix(jumps.T, slopes) * time
        # (exp(Z) - 1)/Z by an L-stable Padé form with no real pole: stiff and explosive networks stay finite.
        unit = identity(len(state))
        averaged = self.solve(unit - growth * (2 / 3) + self.matmul(growth, growth) / 6, unit - growth / 6)
        change = self.matvec(averaged, mix(jumps.T, rates)) * time

        floors = np.maximum(np.max(network.needs, axis=0) * self.stocked, _LOWEST_COUNT).astype(np.float32)
        midway = network.rates(tuple(jnp.maximum(counts + change / 2, floors[:, None])), self.values)
        firings = jnp.maximum(finite(stack(midway, state)), rates / 2) * time
        noise_root = transpose(mix(jumps, transpose(averaged))) * jnp.sqrt(firings)[None]
        return Segment(state, state + change, unit + self.matmul(growth, averaged), noise_root)
