"""A fixed step in matrix form. It has the law that `fixed_steps` describes, and shares its loop."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmc.kernels import draws, sparse
from jaxsmc.kernels.backend import run_as_one_cpu_function
from jaxsmc.kernels.fixed_steps import Stepper, exits, share_out
from jaxsmc.kernels.jobs import View, followed
from jaxsmc.kernels.network import Lanes
from jaxsmc.kernels.random_bits import Generator
from jaxsmc.kernels.stacks import joined
from jaxsmc.kernels.wide import WideNetwork


class WideStepper(Stepper):
    network: WideNetwork

    def in_turn(self, draw: Any, carry: Any, arguments: Any) -> tuple[Any, Any]:
        """A scan over the rows."""

        def scan(given: tuple[Any, Any]) -> tuple[Any, Any]:
            return lax.scan(draw, *given)

        return run_as_one_cpu_function(scan, (carry, arguments)) if self.layout.on_cpu else scan((carry, arguments))

    def each_row(self, draw: Any, generator: Generator, *rows: Any) -> tuple[Lanes, Any, Generator]:
        def next_row(bits: Generator, given: list[Any]) -> tuple[Generator, Any]:
            value, gain, bits = draw(bits, *given)
            return bits, (value, gain + jnp.zeros_like(value))

        generator, (values, gains) = self.in_turn(next_row, generator, [matrix for (matrix,) in rows])
        return (values,), gains.sum(axis=0), generator

    def arrivals(self, means: Lanes) -> Array:
        jumps = self.network.takes
        gains = np.where(jumps.min(axis=1) >= 0, jumps.max(axis=1), 0).astype(np.float32)
        return (means[0] * gains[:, None]).sum(axis=0)

    def for_simple(self, factors: Lanes) -> Lanes:
        return (jnp.where(self.network.is_simple[:, None], factors[0], 1),)

    def firings(
        self, view: View, true: Lanes, factors: Lanes | None, generator: Generator
    ) -> tuple[list[Array], list[Array], Array, Generator]:
        groups, (plain,) = exits(self.network), true
        tilted = plain if factors is None else plain * factors[0]
        means, sources = followed(view.unguided, plain, tilted), np.array(groups.pop(None, []), int)
        parts, log_weight = [], jnp.zeros_like(plain[0])
        if len(sources):
            draw = lambda bits, mean: draws.poisson(bits, mean)[::-1]  # noqa: E731
            generator, arrivals = self.in_turn(draw, generator, sparse.every_row(means, sources))
            parts, log_weight = [arrivals], sparse.every_row(tilted - plain, sources).sum(axis=0)
        leaving = np.array([reaction for group in groups.values() for reaction in group], int)
        if len(leaving):
            found, log_norm, generator = self._leavers(view, groups, plain, factors and tilted, generator)
            parts, log_weight = [*parts, found], log_weight + log_norm
        idle = np.flatnonzero(~self.network.jumps.any(axis=1))
        parts += [jnp.zeros((len(idle), plain.shape[1]), jnp.int32)] * bool(len(idle))
        fired = sparse.every_row(joined(parts), np.argsort(np.concatenate([sources, leaving, idle])))
        if factors is not None:
            log_weight -= jnp.where(fired > 0, fired * jnp.log(factors[0]), 0).sum(axis=0)
        return [fired], [], log_weight, generator

    def _leavers(
        self, view: View, groups: dict[Any, list[int]], plain: Array, tilted: Any, generator: Generator
    ) -> tuple[Array, Array, Generator]:
        """Species by species. A species' first row draws its leavers, and each later row one reaction's share."""
        leaving, sizes = np.concatenate(list(groups.values())), np.array([len(group) for group in groups.values()])
        firsts, owners = np.cumsum(sizes) - sizes, np.arange(len(sizes)).repeat(sizes)
        by_species = np.zeros((len(sizes), len(plain)), np.int8)
        by_species[owners, leaving] = 1
        heads = sparse.every_row(view.state[0], np.array(list(groups)))
        totals = [(sparse.product(by_species, rates),) for rates in (plain, *([] if tilted is None else [tilted]))]
        truly, proposed, log_norm = self.exit_chances(heads, totals[0], None if tilted is None else totals[1])
        chances: Any = heads, *followed(view.unguided, truly, proposed)
        places = np.arange(len(leaving))
        is_first, is_last = np.isin(places, firsts), np.isin(places, firsts + sizes - 1)
        if len(leaving) > len(sizes):
            means = sparse.every_row(plain if tilted is None else followed(view.unguided, plain, tilted), leaving)
            later = lax.scan(_add_within, jnp.zeros_like(means[0]), (means, is_last), reverse=True)[1]
            own = jnp.roll(means, 1, axis=0)
            both = jnp.maximum(own + later, 1e-37)
            shares: Any = np.int32(-1), own / both, later / both
            chances = [
                jnp.where(is_first[:, None], sparse.rows(chance, owners), share)
                for chance, share in zip(chances, shares)
            ]

        def draw(carry: tuple[Generator, Array], given: tuple[Array, ...]) -> tuple[Any, tuple[Array, Array]]:
            drawn, generator, left = share_out(*carry, *given)
            return (generator, left), (drawn, left)

        (generator, _), (drawn, left) = self.in_turn(draw, (generator, jnp.zeros_like(heads[0])), chances)
        fired = jnp.where(is_last[:, None], left, jnp.roll(drawn, -1, axis=0))
        return fired, (log_norm + jnp.zeros(heads.shape, jnp.float32)).sum(axis=0), generator

    def within_stock(self, state: Lanes, fired: list[Array]) -> list[Array]:
        network, (counts,), crowded = self.network, state, np.flatnonzero(~self.network.is_simple)
        if len(crowded):
            takes = -np.minimum(network.takes, 0)
            stock = counts - sparse.product((takes * network.is_simple[:, None]).T, fired[0])
            given = *(table.T for table in sparse.entries(takes[crowded].astype(np.int32))), fired[0][crowded]
            return [fired[0].at[crowded].set(lax.scan(_take_what_is_left, stock, given)[1], unique_indices=True)]
        return fired

    def may_wrap(self, fired: list[Array]) -> Any:
        rises = np.maximum(self.network.takes.T, 0)
        if not len(rises := rises[rises.sum(axis=1) > 2]):
            return False
        return (sparse.product(rises, fired[0].astype(jnp.float32)) > 2.0 * max(self.network.ceilings)).any(axis=0)


def _add_within(so_far: Array, given: tuple[Array, Any]) -> tuple[Array, Array]:
    found = given[0] + jnp.where(given[1], 0, so_far)
    return found, found


def _take_what_is_left(stock: Array, given: tuple[Any, ...]) -> tuple[Array, Array]:
    species, each, wanted = given
    most = [jnp.where(heads > 0, stock[place] // jnp.maximum(heads, 1), wanted) for place, heads in zip(species, each)]
    fired = functools.reduce(jnp.minimum, most, wanted)
    return stock.at[species].add(-each[:, None] * fired), fired
