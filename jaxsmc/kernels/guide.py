"""The guided proposal: every rate is scaled by how much its reaction would help to reach the data.

From a table, z is the whitened misfit and u = slope · jump is what a reaction does to it. The reaction then
gains g = u·z - u·u/2 in log likelihood, and its rate is multiplied by g + √(1 + g²). That factor is positive and
grows only linearly, as the exact one does for a birth-death walk.

A ratchet is a sum of exact columns that nothing lowers, such as the removals in an epidemic. A reaction that
alone raises one gets the factor 1 + u·z, which is exact for a Poisson process. Any reaction that would
overshoot one is switched off, since no such path can reach the data.

Rates are held constant between events and cell ends, so the weight is exact whatever the table holds.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsmc.kernels.jobs import Proposal, View
from jaxsmc.kernels.lanes import either
from jaxsmc.kernels.linear_noise import MAX_CELLS, STEP_CELLS, Grid, Tables
from jaxsmc.kernels.network import Lanes, Network, Target, combine, exact_gaps, total
from jaxsmc.kernels.stacks import take, within
from jaxsmc.kernels.tilting import bounded

_LARGEST_PULL = np.float32(1e6)
_CAUTION = 0.5  # the pull is weakened by 1 + this × the fraction of the time that remains
_LOWEST, _HIGHEST, _EARLY_LEEWAY = 0.8, 1.15, 0.7  # times the even pace: bounds at the end, and more above at first
_MOST_UNROLLED = 64

Memory = tuple[Array, Lanes]  # the lane's row in the tables, and its anchor


def _dot(left: Sequence[Any], right: Sequence[Any]) -> Array:
    products = total([this * other for this, other in zip(left, right)])
    return products if products.ndim == 1 else products.sum(axis=0)


def _poisson_factor(linear: Array, even: Array, fraction_left: Array) -> Array:
    """The linear factor, kept near `even`, which spreads the firings still needed evenly over the time left.

    The even pace needs no table and becomes exact at the end. Unchecked, the linear factor gives heavy-tailed
    weights wherever a path strays from the reference.
    """
    closeness = (1 - fraction_left) ** 2
    least = _LOWEST * jnp.minimum(even, jnp.maximum(1, even * closeness))
    return jnp.clip(linear, least, jnp.maximum(1, even) * (_HIGHEST + _EARLY_LEEWAY * (1 - closeness)))


class Guide(Proposal):
    def __init__(self, network: Network, tables: Tables, grid: Grid, target: Target, duration: Array) -> None:
        self.network, self.target, self.anchors = network, target, tables.anchors
        _, _, self.columns, self.row_width = tables.rows.shape
        self.flat = tables.rows.reshape(-1)
        self.ends, self.nodes = grid.ends * duration, grid.nodes * duration
        self.caution = _CAUTION / duration
        self.elementwise = self.columns * self.row_width <= _MOST_UNROLLED
        exact = target.seen & (target.tolerance == 0)
        self.live_ratchets = [jnp.all(exact[np.flatnonzero(ratchet)]) for ratchet in network.ratchets]
        effects = np.array(network.readouts) @ np.array(network.jumps).T
        self.clicks = np.array(network.ratchets, dtype=int).reshape(-1, self.columns) @ effects
        self.sole_raiser, self.duration = np.count_nonzero(self.clicks, axis=1) == 1, duration

    def begin(self, job: Array, owner: Array) -> Memory:
        return owner * MAX_CELLS, tuple(take(row, owner) for row in self.anchors)

    def renew(self, memory: Memory, due: Array) -> Memory:
        return memory[0] + due.astype(jnp.int32), memory[1]

    def seek(self, memory: Memory, remaining: Array) -> Memory:
        return memory[0] + total(
            [(end >= remaining * (1 - 1e-5)).astype(jnp.int32) for end in self.ends[:STEP_CELLS]]
        ), memory[1]

    def row_starts(self, row: Array) -> list[Array]:
        """Where each column's entries start: one array a column runs faster, one array for all compiles faster."""
        first = within(row, self.anchors.shape[1] * MAX_CELLS) * (self.columns * self.row_width)
        offsets = self.row_width * np.arange(self.columns, dtype=np.int32)
        return [first + offset for offset in offsets] if self.elementwise else [first[None] + offsets[:, None]]

    def factors(self, memory: Memory, view: View) -> tuple[Lanes, Array]:
        row, anchor = memory
        cell = row & np.int32(MAX_CELLS - 1)
        node, end = take(self.nodes, cell), take(self.ends, cell)
        # The table is for the node's time, so carry the state there along its own drift.
        ahead = view.remaining - node
        network = self.network
        counts = [(count - origin).astype(jnp.float32) for count, origin in zip(view.state, anchor)]
        reals = [value - origin for value, origin in zip(*map(network.as_floats, (view.state, anchor)))]
        away = either(network.is_count, counts, reals)
        moved = [
            view.once(distance + ahead * combine(changes, view.propensities))
            for distance, changes in zip(away, zip(*self.network.jumps))
        ]
        slopes, misfits = [], []
        for first in self.row_starts(row):
            slopes.append([take(self.flat, first + 1 + index) for index in range(len(moved))])
            expected = total(
                [slope * jnp.broadcast_to(distance, slope.shape) for slope, distance in zip(slopes[-1], moved)]
            )
            misfits.append(view.once(take(self.flat, first) - expected))

        trust = 1 / (1 + self.caution * node)
        gaps = exact_gaps(self.network, view.state, self.target)
        slack = [combine(ratchet, gaps) for ratchet in self.network.ratchets]
        factors = []
        for jump, rate, clicks in zip(self.network.jumps, view.propensities, self.clicks.T):
            if not any(jump):
                factors.append(jnp.ones_like(rate))
                continue
            effects = [combine(jump, slope) for slope in slopes]
            pull = jnp.clip(trust * _dot(effects, misfits), -_LARGEST_PULL, _LARGEST_PULL)
            gain = pull - jnp.minimum(trust * _dot(effects, effects) / 2, _LARGEST_PULL)
            # gain + √(1 + gain²), in a form that does not cancel when the gain is very negative
            factor = 2 * jnp.maximum(gain, 0) + 1 / (jnp.abs(gain) + jnp.sqrt(1 + gain * gain))
            for live, left, click, sole in zip(self.live_ratchets, slack, clicks.tolist(), self.sole_raiser):
                if click and sole:
                    even = jnp.asarray(left, jnp.float32) / (click * rate * node)
                    factor = jnp.where(live, _poisson_factor(1 + pull, even, node / self.duration), factor)
            for live, left, click in zip(self.live_ratchets, slack, clicks.tolist()):
                if click:
                    factor = jnp.where(live & (left < click), 0, factor)
            factors.append(view.once(jnp.where(rate > 0, bounded(factor), 1)))
        return tuple(factors), end
