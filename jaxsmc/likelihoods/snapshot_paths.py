"""The likelihood of snapshots by simulation: one set of paths serves every copy.

Each row's probability is the mean of its density over the paths. Their product is consistent but not unbiased,
since the rows share the paths, so a result that rests on it is labelled approximate.
"""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsmc import limits
from jaxsmc.errors import InputError
from jaxsmc.kernels.backend import stage
from jaxsmc.kernels.network import Network, Target
from jaxsmc.kernels.stacks import fetch
from jaxsmc.likelihoods.interface import NOISE, Effort, Estimates, Typical
from jaxsmc.likelihoods.pilot import sized
from jaxsmc.problem.binding import Problem
from jaxsmc.problem.intervals import Interval, stacked
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.simulation.options import Options
from jaxsmc.simulation.proposals import Blind
from jaxsmc.simulation.simulator import Counts, Simulator
from jaxsmc.simulation.timeline import timeline_of
from jaxsmc.simulation.whole_paths import run_paths
from jaxsmc.weights import log_sum

BLOCK, _BLOCKS_PER_CALL, _ROWS_PER_CALL = 256, 128, 32  # a vector's paths are a whole number of blocks
_MOST_BLOCKS = 1024


@stage
def _block_sums(
    network: Network, states: jax.Array, values: jax.Array, finished: jax.Array, targets: Target, size: jax.Array
) -> jax.Array:
    """[row, block]: the log of the summed density. `states` is [state, block, path]."""

    def add_row(index: jax.Array, sums: jax.Array) -> jax.Array:
        target = fetch(targets, index)
        density = network.log_density(network.split(states), network.split(values[:, :, None]), target)
        return sums.at[index].set(jax.nn.logsumexp(jnp.where(finished, density, -jnp.inf), axis=1))

    return lax.fori_loop(0, size, add_row, jnp.zeros((_ROWS_PER_CALL, len(finished)), jnp.float32))


@dataclass(frozen=True, kw_only=True)
class SnapshotEffort(Effort):
    blocks: int  # of paths, for each vector

    def scaled(self, factor: float) -> Self:
        blocks = min(math.ceil(self.blocks * factor), _MOST_BLOCKS)
        return self.times(blocks / self.blocks, blocks=blocks)


@dataclass(frozen=True)
class SnapshotPaths:
    problem: Problem
    simulator: Simulator
    options: Options
    noise: float = NOISE

    def tune(self, earlier: Effort | None, streams: Streams, typical: Typical, affordable: float) -> Effort:
        # More tuning would not move the event cap, so any doubt is left to the verdict.
        first = earlier or SnapshotEffort(0.0, most_truncation=1, blocks=1)
        # The bias is about as large as the noise, so less is allowed than an unbiased estimate could have.
        return sized(self, first, streams, typical, affordable, self.noise / 2, self.simulator.counts)

    def estimate(
        self,
        effort: Effort,
        streams: Streams,
        values: np.ndarray,
        paths: bool = False,
        log_ratios: np.ndarray | None = None,
    ) -> Estimates:
        assert isinstance(effort, SnapshotEffort)
        (totals, stopped), refused = self.problem.wild.sparing(
            self.problem.system, values, lambda some: self.log_likelihoods(streams, some, effort.blocks)
        )
        totals = np.where(refused, -np.inf, totals)
        return Estimates(totals, np.zeros((len(values), len(self.problem.system.kept)), np.int32), stopped.clip(0, 1))

    def log_likelihoods(self, streams: Streams, values: np.ndarray, blocks: int) -> np.ndarray:
        """For each vector; and below, the share of its paths that met a limit, summed over the starts."""
        at_once, root = max(1, _BLOCKS_PER_CALL // blocks), Streams(streams.key())

        def run(simulator: Simulator, first: int) -> np.ndarray:
            groups = itertools.groupby(self.problem.intervals, lambda row: id(row.opening))
            some, own = values[first : first + at_once], root.child("vectors", first)
            return np.sum(
                [self._from_one_start(simulator, own, some, blocks, list(rows)) for _, rows in groups], axis=0
            )

        return np.concatenate(self.simulator.spread(run, range(0, len(values), at_once)), axis=1)

    def _from_one_start(
        self, simulator: Simulator, streams: Streams, values: np.ndarray, blocks: int, rows: list[Interval]
    ) -> np.ndarray:
        assert rows[0].opening is not None
        system, vectors, total = self.problem.system, values.repeat(blocks * BLOCK, axis=0), np.zeros(len(values))
        cap, reached = self.options.max_events or limits.DEFAULT_MAX_EVENTS // 100, None
        states, log_weights = rows[0].opening.draw(streams, vectors)
        is_running = log_weights > -np.inf
        for _, group in itertools.groupby(rows, lambda row: row.time):
            alike = list(group)
            leg = alike[0]
            if reached is not None and system.network.is_plain:
                leg = replace(leg.legs[-1], duration=leg.time - reached, kept=np.ones_like(leg.kept))
            elif reached is not None:  # events, steps or time itself make the paths start again
                states = rows[0].opening.draw(streams, vectors)[0]
            ends, paths, _ = run_paths(system, streams, vectors, states, timeline_of([leg]), cap)
            is_running &= ~np.isnan(ends[:, 0, 0])
            states = np.where(is_running[:, None], system.held(ends[:, 0]), states).astype(np.int32)
            cost = len(states) * Blind().path_cost(system, paths.events / len(states) + 1)
            simulator.count(Counts(len(states), paths.events, paths.capped, cost=cost))
            chances = self._densities(values, blocks, states, is_running, alike) - np.log(blocks * BLOCK)
            total, reached = total + np.array([row.copies for row in alike]) @ chances, leg.time
        return np.stack([total, 1 - is_running.reshape(len(values), -1).mean(axis=1)])

    def _densities(
        self, values: np.ndarray, blocks: int, states: np.ndarray, finished: np.ndarray, rows: list[Interval]
    ) -> np.ndarray:
        """[row, vector]: the log of the summed density."""
        count, network = len(values) * blocks, self.problem.system.wide or self.problem.system.network
        by_block = states.T.reshape(-1, count, BLOCK), values.T.repeat(blocks, axis=1).astype(np.float32)
        sums = np.empty((len(rows), count))
        for first, row in itertools.product(range(0, count, _BLOCKS_PER_CALL), range(0, len(rows), _ROWS_PER_CALL)):
            index, some = np.minimum(first + np.arange(_BLOCKS_PER_CALL), count - 1), rows[row : row + _ROWS_PER_CALL]
            targets = stacked([row.target for row in some], _ROWS_PER_CALL)
            found = _block_sums(
                network,
                *(array[:, index] for array in by_block),
                finished.reshape(count, BLOCK)[index],
                targets,
                len(some),
            )
            sums[row : row + len(some), index] = np.asarray(found)[: len(some)]
        if np.isnan(sums).any():
            raise InputError(
                f"{rows[0].place}: a noise distribution has an argument out of range. Correct [observe], or narrow the "
                "priors."
            )
        return log_sum(sums.reshape(len(rows), len(values), blocks), axis=2)
