"""The guided proposal: every rate is scaled by how much its reaction would help to reach the data.

From a table, z is the whitened misfit and u = slope · jump is what a reaction does to it. With the pull
g = u·z and a = |g| + u·u/2, the rate is multiplied by

    2 max(g, 0) + 1 / (a + √(1 + a²)).

For a birth-death walk the exact factor is a ratio of Bessel functions, and this is close to it for every gap
and time. A reaction that raises a ratchet (a sum of exact columns that nothing lowers, such as the removals in
an epidemic) gets the factor 1 + g, which is exact for a Poisson process, and is switched off when it would
overshoot, since no such path can reach the data.

Rates are held constant between events and cell ends, so the weight is exact whatever the table holds.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmc.kernels.gillespie import Proposal, View, take
from jaxsmc.kernels.linear_noise import MAX_CELLS, Grid, Tables
from jaxsmc.kernels.network import Lanes, Network, Target, combine, exact_gaps
from jaxsmc.kernels.small_matrices import sum_rows

_LARGEST_PULL = np.float32(1e6)
_RATCHET_FLOOR = 0.25  # of the general factor, for where the linearisation makes 1 + g negative

Memory = tuple[Array, Lanes]  # the lane's row in the tables, and its anchor


class Guide(Proposal):
    def __init__(
        self, network: Network, tables: Tables, grid: Grid, target: Target, duration: Array, caution: Array
    ) -> None:
        """`caution` weakens the pull by 1 + caution × the fraction of the interval that remains."""
        self.network, self.target, self.anchors = network, target, tables.anchors
        _, _, self.columns, self.row_width = tables.rows.shape
        self.flat = tables.rows.reshape(-1)
        self.ends, self.nodes = grid.ends * duration, grid.nodes * duration
        self.caution = caution / duration
        exact = target.seen & (target.tolerance == 0)
        self.live_ratchets = [jnp.all(exact[np.flatnonzero(ratchet)]) for ratchet in network.ratchets]
        effects = np.array(network.readouts) @ np.array(network.jumps).T
        self.clicks = np.array(network.ratchets, dtype=int).reshape(-1, self.columns) @ effects

    def begin(self, job: Array, owner: Array) -> Memory:
        return owner * MAX_CELLS, tuple(take(row, owner) for row in self.anchors)

    def renew(self, memory: Memory, due: Array) -> Memory:
        return memory[0] + due.astype(jnp.int32), memory[1]

    def rates(self, memory: Memory, view: View) -> tuple[Lanes, Array]:
        row, anchor = memory
        cell = lax.rem(row, np.int32(MAX_CELLS))
        node, end = lax.optimization_barrier((take(self.nodes, cell), take(self.ends, cell)))
        first = (row * (self.columns * self.row_width))[None] + self.row_width * np.arange(self.columns, dtype=np.int32)[:, None]
        offset = take(self.flat, first)
        slopes = lax.optimization_barrier([take(self.flat, first + 1 + index) for index in range(len(anchor))])

        # The table is for the node's time, so carry the state there along its own drift.
        ahead = view.remaining - node
        misfit = offset
        for count, origin, changes, slope in zip(view.state, anchor, zip(*self.network.jumps), slopes):
            moved = (count - origin).astype(jnp.float32) + ahead * combine(changes, view.propensities)
            misfit = misfit - slope * lax.optimization_barrier(moved)[None]
        misfit = lax.optimization_barrier(misfit)

        trust = lax.optimization_barrier(1 / (1 + self.caution * node))
        gaps = exact_gaps(self.network, view.state, self.target)
        slack = [combine(ratchet, gaps) for ratchet in self.network.ratchets]
        guided = []
        for jump, rate, clicks in zip(self.network.jumps, view.propensities, self.clicks.T):
            if not any(jump):
                guided.append(rate)
                continue
            effect = combine(jump, slopes)
            pull = jnp.clip(trust * sum_rows(effect * misfit), -_LARGEST_PULL, _LARGEST_PULL)
            size = jnp.abs(pull) + jnp.minimum(trust * sum_rows(effect * effect) / 2, _LARGEST_PULL)
            factor = 2 * jnp.maximum(pull, 0) + 1 / (size + jnp.sqrt(1 + size * size))
            raised = np.flatnonzero(clicks)
            if len(raised):
                one_way = functools.reduce(jnp.logical_or, [self.live_ratchets[i] for i in raised])
                factor = jnp.where(one_way, jnp.maximum(1 + pull, _RATCHET_FLOOR * factor), factor)
                for i in raised:
                    factor = jnp.where(self.live_ratchets[i] & (slack[i] < int(clicks[i])), 0, factor)
            guided.append(rate * jnp.where(factor >= 0, factor, 1))
        return lax.optimization_barrier(tuple(guided)), end
