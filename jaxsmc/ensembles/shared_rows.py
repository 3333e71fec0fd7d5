"""Rows whose start and end the data fix, simulated a piece at a time and shared among parameter vectors.

`path_sharing` has the reasoning.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmc.ensembles import path_sharing
from jaxsmc.kernels import linear_noise, programs, steering
from jaxsmc.kernels.backend import Layout, stage
from jaxsmc.kernels.jobs import Jobs
from jaxsmc.kernels.network import Target
from jaxsmc.kernels.random_bits import threefry
from jaxsmc.kernels.stacks import columns, fetch, store, take


class Kind(NamedTuple):
    """What fixes the compiled code."""

    variant: programs.Variant
    places: int  # the room for each block

    @property
    def layout(self) -> Layout:
        return self.variant.layout


class Pieces(NamedTuple):
    """Along the first axis. Each is one row's paths for a run of blocks, and fills the queue of jobs at most once."""

    number: Array  # which picks its random streams
    first_block: Array
    blocks: Array
    owners: Array  # the vectors in each block that simulate, evenly spaced
    runs: Array  # for each owner
    fewest_events: Array
    max_events: Array
    duration: Array
    start: Array
    target: Target
    guidance: tuple[linear_noise.Grid, Target] | None
    settings: steering.Settings | None


class Shares(NamedTuple):
    """The arguments of one call: parameter vectors, and the pieces of rows to simulate."""

    key: Array
    size: Array  # the pieces in use
    block: Array  # the places in use in each block
    varying: Array  # [parameter, vector], block after block
    fixed: Array
    pieces: Pieces


class Shared(NamedTuple):
    """For each piece."""

    log_totals: Array  # [vector]: the sum of the paths' parts in each vector's likelihood
    log_squares: Array  # and of their squares
    longest: Array  # the most events in a path with any weight
    sums: Array  # as `programs.Ends.sums`
    fault: Array  # as `programs.Ends.fault`, with the vector for the label


@stage
def _line_up(static: tuple[int, int], shares: Shares) -> tuple[programs.Batch, Array, Array]:
    """For one piece: its queue, the paths that each vector gets, and each job's vector."""
    (capacity, places), piece = static, shares.pieces
    index, tables = jnp.arange(shares.varying.shape[1], dtype=jnp.int32), piece.blocks * piece.owners
    table, stride = jnp.minimum(index, tables - 1), lax.div(shares.block, piece.owners)
    vectors = (piece.first_block + lax.div(table, piece.owners)) * places + lax.rem(table, piece.owners) * stride
    is_owner = (lax.rem(index % places, stride) == 0) & (index % places < stride * piece.owners)
    varying, request = columns(shares.varying, vectors), None
    if piece.guidance is not None:
        (grid, aim), anchors = piece.guidance, jnp.tile(piece.start[:, None], (1, len(table)))
        request = linear_noise.Request(tables, varying, shares.fixed, anchors, piece.duration, aim, grid)
    owner = jnp.minimum(lax.div(jnp.arange(capacity, dtype=jnp.int32), piece.runs), len(table) - 1)
    key, starts = (
        jnp.stack(threefry(shares.key, piece.number, np.uint32(0))),
        jnp.tile(piece.start[:, None], (1, capacity)),
    )
    sizes, durations = (jnp.uint32(0), tables * piece.runs, piece.max_events), jnp.full(capacity, piece.duration)
    jobs = Jobs(key, *sizes, starts, durations, owner, varying, shares.fixed)
    batch = programs.Batch(jobs, piece.target, None, piece.settings, request)
    return batch, jnp.where(is_owner, piece.runs, 0).astype(jnp.float32), take(vectors, owner)


@stage
def _sum_up(_: None, paths: path_sharing.Paths, found: Array) -> Shared:
    ends, size = paths.ends, paths.size
    longest = jnp.where((jnp.arange(len(ends.events)) < size) & (ends.log_weight > -jnp.inf), ends.events, 0).max()
    return Shared(found[0], found[1], longest, ends.sums(size), ends.fault(size, paths.vectors))


def _take_piece(kind: Kind, shares: Shares, piece: Pieces) -> Shared:
    batch, runs, vectors = _line_up((kind.layout.jobs, kind.places), shares._replace(pieces=piece))
    ends = programs.advance(kind.variant, batch)
    paths = path_sharing.Paths(shares.varying, shares.fixed, runs, batch.jobs.size, vectors, piece.fewest_events, ends)
    return _sum_up(None, paths, path_sharing.share_out((kind.variant.network, kind.layout, kind.places), paths))


def _run(kind: Kind, shares: Shares) -> Shared:
    def step(index: Array, so_far: Shared) -> Shared:
        return store(so_far, index, _take_piece(kind, shares, fetch(shares.pieces, index)))

    length, states = shares.pieces.start.shape
    by_vector = jnp.zeros((length, shares.varying.shape[1]), jnp.float32)
    whole = jnp.zeros((length, 2 + states), jnp.int32)
    blank = Shared(by_vector, by_vector, whole[:, 0], jnp.zeros((length, 5), jnp.float32), whole)
    return lax.fori_loop(np.int32(0), shares.size, step, blank)


@stage
def share_rows(kind: Kind, shares: Shares) -> Shared:
    """All the pieces in one compiled loop."""
    return programs.queued_under_vmap(lambda call: _run(kind, call), kind.layout)(shares)
