"""A network's mean and noise over a short time, linearised about a state. The batch is every array's last axis."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsmc.kernels import sparse
from jaxsmc.kernels.backend import Once
from jaxsmc.kernels.fixed_steps import exits
from jaxsmc.kernels.network import Action, Lanes, Network, combine
from jaxsmc.kernels.reverse import finite, root
from jaxsmc.kernels.small_matrices import SmallMatrices, identity, transpose
from jaxsmc.kernels.stacks import joined, joined_rows
from jaxsmc.kernels.wide import WideNetwork

ROUNDING_VARIANCE = 1 / (2 * np.pi)  # gives a count that cannot change a density of 1
_LOWEST_COUNT = 1e-3


def stack(arrays: Any, like: Array) -> Array:
    """[row, batch], from rows or from an entry in matrix form."""
    parts = [jnp.atleast_2d(array) for array in ([arrays] if isinstance(arrays, Array) else arrays)]
    return joined([jnp.broadcast_to(part, (len(part), like.shape[-1])).astype(like.dtype) for part in parts])


def with_jacobian(network: Network, function: Callable[[Lanes], Any], state: Array) -> tuple[Array, Array]:
    """The outputs [output, batch] and their derivatives [output, species, batch]."""

    def outputs(point: Array) -> Array:
        return stack(function(network.split(point)), point)

    directions = jnp.broadcast_to(identity(len(state)), (len(state), *state.shape)).astype(state.dtype)
    return jax.vmap(lambda along: jax.jvp(outputs, (state,), (along,)), out_axes=(None, 1))(directions)


class Segment(NamedTuple):
    """The state goes from `start` + d to about `end` + `transition` d."""

    start: Array
    end: Array
    transition: Array
    noise_root: Array  # [species, source of noise]; its square is the covariance added
    noise_sizes: Array | None  # [source of noise]: each one's own sd, as a number of firings or an integral over time


class Linearisation(SmallMatrices):
    """States are offsets from `origin`.

    With `stocked`, the noise is that of a path which holds each reaction's reactants, however few the mean holds.
    """

    def __init__(self, network: Network, values: Lanes, origin: Array, once: Once, stocked: bool) -> None:
        super().__init__(once, is_single=isinstance(network, WideNetwork))
        self.network, self.values, self.origin, self.stocked = network, values, origin, stocked
        self.floors = np.where(network.is_count, _LOWEST_COUNT, -1e30).astype(np.float32)[:, None]

    def counts(self, state: Array) -> Array:
        return jnp.maximum(self.origin + state, self.floors.reshape(-1, *[1] * (state.ndim - 1)))

    def mix(self, coefficients: np.ndarray, arrays: Array) -> Array:
        """coefficients @ arrays, for a sparse matrix known at trace time."""
        if self.is_single:
            return sparse.product(coefficients, arrays)
        parts = list(arrays)
        return joined_rows([jnp.zeros_like(parts[0]) + combine(row.tolist(), parts) for row in coefficients])

    def _about(self, state: Array) -> Array:
        return self.network.join(self.network.with_plain_draws(self.network.split(self.counts(state))))

    def _with_noise(self, slopes: Array, about: Array, elapsed: Any, time: Array) -> tuple[Array, list[Any], list[Any]]:
        """From the slopes of a change over this time: those in what carries over, the random rates' columns of the
        noise's root, and those rates' own sds.
        """
        network = self.network
        if not (count := len(network.random)):
            return slopes, [], []
        drawn = network.with_values_drawn(network.split(about), self.values, elapsed)
        sizes = finite(stack(network.random_scales(drawn, self.values, elapsed), about) * jnp.sqrt(time))
        # A gamma's noise adds up as itself times the step, and any other as itself times the step's root.
        per_unit = jnp.where(network.holds("gamma")[-count:, None], time, jnp.sqrt(time))
        is_noise = network.is_noise[None, :, None]
        directions = jnp.where(is_noise[:, -count:], slopes[:, -count:] / per_unit, identity(len(about))[:, -count:])
        return jnp.where(is_noise, 0, slopes), [finite(directions) * sizes[None]], [sizes]

    def linearise(self, state: Array, time: Array, middle: Any) -> Segment:
        """In continuous time, without flows or updates. `middle` is the time elapsed in the interval, halfway."""
        network, jumps, counts = self.network, np.array(self.network.jumps), self._about(state)

        def rates_at(point: Lanes) -> Any:
            return network.rates(network.with_values_drawn(point, self.values, middle), self.values, middle)

        rates, slopes = with_jacobian(network, rates_at, counts)
        rates, slopes = jnp.maximum(finite(rates), 0), jnp.where((rates >= 0)[:, None], finite(slopes), 0)
        growth, random, sizes = self._with_noise(self.mix(jumps.T, slopes) * time, counts, middle, time)
        # (exp(Z) - 1)/Z by an L-stable Padé form with no real pole: stiff and explosive networks stay finite.
        unit = identity(len(state))
        averaged = self.solve(unit - growth * (2 / 3) + self.matmul(growth, growth) / 6, unit - growth / 6)
        change = self.matvec(averaged, self.mix(jumps.T, rates)) * time

        floors = np.max(network.needs, axis=0)[:, None] * self.stocked
        floors = np.where(floors > 0, floors, np.where(network.is_noise[:, None], 0, self.floors)).astype(np.float32)
        midway = rates_at(network.split(jnp.maximum(counts + change / 2, floors)))
        firings = jnp.maximum(finite(stack(midway, state)), rates / 2) * time
        noise_root = transpose(self.mix(jumps, transpose(averaged))) * root(firings)[None]
        return Segment(
            state,
            state + change,
            unit + self.matmul(growth, averaged),
            joined([noise_root, *(self.matmul(averaged, rate) for rate in random)], axis=1),
            joined([root(firings), *sizes]),
        )

    def linearise_step(self, state: Array, time: Array, elapsed: Any) -> Segment:
        """One fixed step. Competing exits from a species are taken to be independent."""
        network, jumps, counts = self.network, np.array(self.network.jumps), self._about(state)
        groups = {species: reactions for species, reactions in exits(network).items() if species is not None}
        is_exit = (network.takes < 0).any(axis=1, keepdims=True)
        rivals = np.array([np.isin(range(len(jumps)), group) for group in groups.values()], int).reshape(-1, len(jumps))
        species, owners = np.array([*groups], int), rivals.argmax(axis=0) if groups else None

        def firings(point: Lanes) -> Array:
            means = stack(network.rates(point, self.values, elapsed), counts) * time
            if owners is None:
                return means
            hazards = jnp.maximum(self.mix(rivals, means) / sparse.rows(network.join(point), species), 1e-6)
            return means * jnp.where(is_exit, sparse.rows(-jnp.expm1(-hazards) / hazards, owners), 1)

        def step(point: Lanes) -> list[Array]:
            drawn = network.with_values_drawn(point, self.values, elapsed)
            means = firings(drawn)
            means = jnp.where((means >= 0) & (means < np.inf), means, 0)
            return [stack(network.drifted(drawn, self.values, elapsed, time), counts) + self.mix(jumps.T, means), means]

        (end, means), slopes = (jnp.split(part, [len(state)]) for part in with_jacobian(network, step, counts))
        chances = 0 if owners is None else jnp.where(is_exit, means / sparse.rows(counts, species[owners]), 0)
        spread = root(means * jnp.maximum(1 - chances, 0))
        transition, random, sizes = self._with_noise(finite(slopes[0]), counts, elapsed, time)
        noise_root = joined([jumps.T[:, :, None] * spread[None], *random], axis=1)
        return Segment(state, end - self.origin, transition, noise_root, joined([spread, *sizes]))

    def linearise_event(self, state: Array, action: Action, elapsed: Array) -> Segment:
        counts = self.counts(state)
        end, slopes = with_jacobian(self.network, lambda point: action.on_average(point, self.values, elapsed), counts)
        noise_root = action.noise_root(self.network.split(counts), self.values, elapsed)
        return Segment(state, finite(end) - self.origin, finite(slopes), finite(noise_root), None)
