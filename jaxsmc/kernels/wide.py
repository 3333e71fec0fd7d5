"""A network in matrix form, for many species or reactions. No program grows with their number.

A `Lanes` has a single entry, [row, lane], in place of one for each row. The loops treat it as they would the many.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmc.kernels import lanes, sparse
from jaxsmc.kernels.network import Firing, Lanes, Network
from jaxsmc.kernels.random_bits import Generator, uniform, xoshiro
from jaxsmc.kernels.stacks import take


def by_row(numbers: Any, like: Array) -> Any:
    """One for each row, to broadcast along the rest."""
    return np.reshape(numbers, (-1, *[1] * (like.ndim - 1)))


@dataclass(frozen=True, eq=False)
class Pools:
    """Reactions whose rates differ only by a fixed factor, such as the moves out of one place.

    The event loop chooses a pool, and then a reaction within it by bisection (as in Mauch and Stalzer 2011). So a step
    costs by the places, and not by the pairs of them.
    """

    members: Sequence[np.ndarray]  # each pool's reactions
    factors: Callable[[Array], Array]  # from the fixed values to each reaction's
    rates: Callable[..., Sequence[Array]]  # as a network's, for each pool
    rate_bounds: Callable[..., Sequence[tuple[Array, Array]]] | None

    @property
    def matrix(self) -> np.ndarray:
        """[pool, reaction]."""
        found = np.zeros((len(self.members), sum(map(len, self.members))), np.int8)
        found[np.arange(len(found)).repeat(list(map(len, self.members))), np.concatenate(self.members)] = 1
        return found

    def chooser(self, fixed: Array) -> Callable[[Array, Array], Array]:
        """From a pool and a uniform to a reaction. The place past the last pool gives that past the last reaction."""
        sizes = np.array([*map(len, self.members), 1], np.int32)
        shared, firsts = np.flatnonzero(sizes > 1), jnp.asarray(np.cumsum(sizes, dtype=np.int32) - sizes)
        width, order = 1 << int(sizes.max() - 1).bit_length(), np.append(np.concatenate(self.members), sizes.sum() - 1)
        reactions, is_member = sparse.entries(self.matrix[shared], width)
        factors = self.factors(fixed)[reactions] * is_member
        totals, edges = lax.scan(lambda so_far, factor: (so_far + factor,) * 2, jnp.zeros_like(factors[0]), factors)
        # A pool of one has the last row, whose edges are never passed.
        edges = jnp.concatenate([edges.T, jnp.ones((1, width), edges.dtype)]).ravel()
        totals, places = jnp.append(totals, 0), np.full(len(sizes), len(shared), np.int32)
        places[shared] = np.arange(len(shared))

        def choose(pool: Array, draw: Array) -> Array:
            place, position = take(jnp.asarray(places), pool), jnp.zeros_like(pool)
            threshold = draw * np.float32(1 - 2.0**-23) * take(totals, place)
            for stride in (width >> np.arange(1, width.bit_length())).astype(np.int32):
                position += stride * (threshold >= take(edges, place * width + position + stride - 1))
            return take(jnp.asarray(order, jnp.int32), jnp.minimum(take(firsts, pool) + position, len(order) - 1))

        return choose


@dataclass(frozen=True, eq=False)
class WideNetwork(Network):
    pools: Pools | None  # for the event loop

    def split(self, array: Array) -> Lanes:
        return (array,) * bool(len(array))

    def join(self, lanes: Sequence[Array]) -> Array:
        return lanes[0]

    @functools.cached_property
    def _needs(self) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """Of the reactions and of the pools, by their number."""
        needs = self.needs
        both = [needs, *([needs[[pool[0] for pool in self.pools.members]]] if self.pools else [])]
        return {len(table): sparse.entries(table) for table in both}

    def where_stocked(self, state: Lanes, rates: Sequence[Array], dtype: Any = jnp.float32) -> Lanes:
        present = [
            (sparse.rows(state[0], species) >= by_row(needs, state[0])) | by_row(needs == 0, state[0])
            for species, needs in zip(*self._needs[len(rates[0])])
        ]
        return (jnp.where(functools.reduce(jnp.logical_and, present), rates[0], 0).astype(dtype),)

    @property
    def choices(self) -> int:
        return len(self.pools.members if self.pools else self.jumps)

    @functools.cached_property
    def for_events(self) -> Network:
        return replace(self, rates=self.pools.rates, rate_bounds=self.pools.rate_bounds) if self.pools else self

    def firing(self, fixed: Array) -> Firing:
        choose, jumps = self.pools and self.pools.chooser(fixed), self.jumps
        species, changes = sparse.entries(np.vstack([jumps, 0 * jumps[0]]).astype(np.int32))

        def fire(state: Lanes, choice: Array, generator: Generator) -> tuple[Lanes, Generator]:
            reaction, counts = jnp.minimum(choice, self.choices), state[0] * all(self.is_count)
            if choose:
                bits, generator = xoshiro(generator)
                reaction = choose(reaction, uniform(bits))
            places = lax.broadcasted_iota(jnp.int32, counts.shape, 0)
            # Dividing by a one that XLA cannot see makes it store each gather, and not repeat it for every species.
            unit = (reaction >= 0).astype(jnp.int32)
            for which, change in zip(jnp.asarray(species), jnp.asarray(changes)):
                which, change = (lax.div(take(table, reaction), unit)[None] for table in (which, change))
                counts = counts + jnp.where(places == which, change, 0)
            if all(self.is_count):
                return (counts,), generator
            return lanes.moved(self.is_count, state, np.eye(len(counts), dtype=int), (counts,)), generator

        return fire
