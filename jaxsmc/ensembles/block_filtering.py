"""The block particle filter (Rebeschini and van Handel 2015; Ionides, Asfaw, Park and King 2023).

Whole particles are simulated from the model. Each block of the state is then weighed by its own columns and resampled
by itself, and the blocks are put together at random. So the noise grows with a block's size and not with the model's.
That forgets how the blocks depend on one another: the estimate is biased, unless they do not.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmc.ensembles.systematic import Particles, resample
from jaxsmc.kernels import programs, sparse
from jaxsmc.kernels.backend import Once, stage
from jaxsmc.kernels.jobs import Jobs
from jaxsmc.kernels.linearisation import stack
from jaxsmc.kernels.network import Target
from jaxsmc.kernels.random_bits import threefry, uniform
from jaxsmc.kernels.stacks import fetch, store, take

LOWEST = -1e30  # a log weight that stands for no weight


class Blocks(NamedTuple):
    """Which block each state and each column belongs to."""

    variant: programs.Variant
    of_states: tuple[int, ...]
    of_columns: tuple[int, ...]
    records: bool  # whether every leg's particles are given back

    @property
    def has_many_columns(self) -> bool:
        return self.variant.has_many_columns


class Rows(NamedTuple):
    """As in `filtering.Rows`."""

    duration: Array
    fixed: Array
    target: Target
    kept: Array
    restart: Array


class Run(NamedTuple):
    """The arguments of one call of the block filter."""

    key: Array
    size: Array  # the rows in use
    max_events: Array
    varying: Array  # [parameter, 1]
    states: Array  # [state, particle], equally weighted
    rows: Rows


class Record(NamedTuple):
    """What the block filter keeps of each row."""

    log_likelihoods: Array  # [block]
    sizes: Array  # [block]: the ESS
    sums: Array
    fault: Array  # these two as in `programs.Ends`
    parents: Array | None  # [block, particle]: which was drawn for each place
    states: Array | None  # once they were


def _take_row(blocks: Blocks, run: Run, index: Array, states: Array) -> tuple[Array, Record]:
    row: Rows = fetch(run.rows, index)
    network, width, count = blocks.variant.network, max(blocks.of_states) + 1, states.shape[1]
    key, zeros, once = (
        jnp.stack(threefry(run.key, index.astype(jnp.uint32), np.uint32(0))),
        states[0] * 0,
        Once(run.size),
    )
    starts, durations = jnp.where(row.kept[:, None], states, row.restart[:, None]), jnp.full(count, row.duration)
    jobs = Jobs(key, jnp.uint32(0), jnp.int32(count), run.max_events, starts, durations, zeros, run.varying, row.fixed)
    nothing = row.target._replace(seen=row.target.seen & False, side=row.target.side * 0)
    ends = programs.run_batch(blocks.variant, programs.Batch(jobs, nothing), None)

    densities = network.column_densities(network.split(ends.states), jobs.values(network, once), row.target)
    densities = jnp.where((row.target.seen | (row.target.side != 0))[:, None], stack(densities, ends.log_weight), 0)
    members = (np.arange(width)[:, None] == blocks.of_columns).astype(np.int8)
    log_weights = sparse.product(members, once(jnp.maximum(densities, LOWEST))) + ends.log_weight
    log_weights, is_invalid = jnp.fmax(log_weights, LOWEST), jnp.isnan(log_weights).any(axis=0)
    peaks = log_weights.max(axis=1)
    weights = once(jnp.exp(log_weights - peaks[:, None]))
    chances = once(weights / weights.sum(axis=1, keepdims=True))

    numbers = jnp.arange(width, dtype=jnp.int32)
    draws = uniform(threefry(run.key, index.astype(jnp.uint32), 1 + numbers.astype(jnp.uint32))[0])
    before = Particles(jnp.int32(count), numbers, ends.states, chances.ravel(), chances.ravel())
    parents = resample(blocks.variant.layout, before, jnp.int32(count), draws, once)[2].reshape(width, count) % count
    places = (
        sparse.every_row(parents, np.array(blocks.of_states)) + count * np.arange(len(states), dtype=np.int32)[:, None]
    )
    states = take(ends.states.ravel(), places)
    return states, Record(
        peaks + jnp.log(weights.mean(axis=1)),
        1 / (chances**2).sum(axis=1),
        ends.sums(jobs.size),
        ends._replace(log_weight=jnp.where(is_invalid, np.nan, 0)).fault(jobs.size, zeros),
        *((parents, states) if blocks.records else (None, None)),
    )


@stage
def run_blocks(blocks: Blocks, run: Run) -> tuple[Array, Record]:
    """The particles after the last row in use, and a record of each row."""

    def step(index: Array, carry: tuple[Array, Record]) -> tuple[Array, Record]:
        states, record = _take_row(blocks, run, index, carry[0])
        return states, store(carry[1], index, record)

    (size, count), width = run.states.shape, max(blocks.of_states) + 1
    by_block, whole = jnp.zeros(width, jnp.float32), jnp.zeros(2 + size, jnp.int32)
    kept = (jnp.zeros((width, count), jnp.int32), run.states) if blocks.records else (None, None)
    example = Record(by_block, by_block, jnp.zeros(5, jnp.float32), whole, *kept)
    blank = jax.tree.map(lambda leaf: jnp.zeros((len(run.rows.duration), *leaf.shape), leaf.dtype), example)
    return lax.fori_loop(np.int32(0), run.size, step, (run.states, blank))
