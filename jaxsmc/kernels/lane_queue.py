"""Keeping a fixed number of lanes busy from a queue of jobs.

The lanes step in lockstep. After each stride of a few steps, the finished ones write their results and take new
jobs, so that short jobs never wait for long ones, and every job that starts is run to its end.
"""

import functools
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmc.kernels.backend import Layout, compiles_loops_whole, run_as_one_cpu_function
from jaxsmc.kernels.stacks import within

_LONGEST_STRIDE = 128
# A lane idles for half a stride after each job, on average. Refills cost more in a loop not compiled whole.
_STRIDES_PER_JOB, _UNFUSED_STRIDES_PER_JOB = 24, 10


class Stepper(Protocol):
    """The work. `lanes` is a pytree with the lanes along every leaf's last axis, and a field `job`."""

    elementwise: bool  # whether `advance` holds only elementwise arithmetic and gathers

    def load(self, job: Array) -> Any:
        """Lanes about to begin these jobs. Past the end of the queue they are idle, and their `job` is negative."""

    def advance(self, lanes: Any, stride: Array) -> Any: ...

    def is_done(self, lanes: Any) -> Array: ...

    def outputs(self, lanes: Any) -> Any:
        """A pytree of float32 or int32 arrays."""


class _Progress(NamedTuple):
    lanes: Any
    written: Array  # int32[job, field]
    finished: Array
    lane_steps: Array


def _fields(stepper: Stepper, lanes: Any) -> Array:
    leaves = jax.tree.leaves(stepper.outputs(lanes))
    return jnp.concatenate([jnp.atleast_2d(lax.bitcast_convert_type(leaf, jnp.int32)).T for leaf in leaves], axis=1)


def _refill_together(stepper: Stepper, width: int, progress: _Progress) -> _Progress:
    """By a prefix sum and a scatter over all the lanes, as suits a GPU, or a CPU that cannot compile the loop whole."""
    lanes, done = progress.lanes, stepper.is_done(progress.lanes)
    rank = jnp.cumsum(done, dtype=jnp.int32)
    fresh = stepper.load(width + progress.finished + jnp.maximum(rank - 1, 0))
    # No two rows may be alike, even past the end, or a GPU would sort them to make the result repeatable.
    rows = jnp.where(done, lanes.job, len(progress.written) + jnp.arange(len(done), dtype=jnp.int32))
    return progress._replace(
        lanes=jax.tree.map(lambda new, old: jnp.where(done, new, old), fresh, lanes),
        written=progress.written.at[rows].set(_fields(stepper, lanes), mode="drop", unique_indices=True),
        finished=progress.finished + rank[-1],
    )


def _one(array: Array, index: Array) -> Array:
    return lax.dynamic_slice_in_dim(
        array, within(index, array.shape[-1]), 1, array.ndim - 1, allow_negative_indices=False
    )


def _put(array: Array, lane: Array, index: Array, axis: int = -1) -> Array:
    index, axis = within(index, array.shape[axis]), axis % array.ndim
    return lax.dynamic_update_slice_in_dim(array, lane, index, axis, allow_negative_indices=False)


def _refill_in_turn(stepper: Stepper, width: int, progress: _Progress) -> _Progress:
    """By scalar code that visits only the finished lanes. On a CPU it is cheap enough to run every few steps."""
    lanes = progress.lanes
    stops = jnp.append(stepper.is_done(lanes), True)

    def next_done(index: Array) -> Array:
        return lax.while_loop(lambda index: ~_one(stops, index)[0], lambda index: index + 1, index)

    def write(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        index, count, freed, written = carry
        lane = jax.tree.map(lambda leaf: _one(leaf, index), lanes)
        written = _put(written, _fields(stepper, lane), lane.job[0], axis=0)
        return next_done(index + 1), count + 1, _put(freed, index[None], count), written

    # Reading and overwriting the lanes in one loop would have XLA copy them at every turn.
    start: tuple[Array, ...] = next_done(jnp.int32(0)), jnp.int32(0), jnp.zeros_like(lanes.job), progress.written
    _, count, freed, written = lax.while_loop(lambda carry: carry[0] < len(lanes.job), write, start)

    def load(rank: Array, lanes: Any) -> Any:
        fresh = stepper.load((width + progress.finished + rank)[None])
        return jax.tree.map(functools.partial(_put, index=_one(freed, rank)[0]), lanes, fresh)

    lanes = lax.fori_loop(np.int32(0), count, load, lanes)
    return progress._replace(lanes=lanes, written=written, finished=progress.finished + count)


def _compiles_whole(stepper: Stepper, layout: Layout) -> bool:
    return layout.on_cpu and stepper.elementwise and compiles_loops_whole()


def _drain(stepper: Stepper, layout: Layout, width: int, progress: _Progress, until: Array) -> _Progress:
    """Run until so many jobs have finished. `width` jobs were loaded at the start."""
    whole = _compiles_whole(stepper, layout)

    def stride_for(progress: _Progress) -> Array:
        job_length = progress.lane_steps / (width + progress.finished).astype(jnp.float32)
        stride = 1 + job_length / _STRIDES_PER_JOB if whole else 3 + job_length / _UNFUSED_STRIDES_PER_JOB
        return jnp.minimum(stride, _LONGEST_STRIDE).astype(jnp.int32)

    def cycle(progress: _Progress) -> _Progress:
        stride = jnp.int32(layout.stride) if layout.stride else stride_for(progress)
        progress = progress._replace(
            lanes=stepper.advance(progress.lanes, stride),
            lane_steps=progress.lane_steps + stride.astype(jnp.float32) * len(progress.lanes.job),
        )
        return (_refill_in_turn if whole else _refill_together)(stepper, width, progress)

    loop = functools.partial(lax.while_loop, lambda progress: progress.finished < until, cycle)
    return run_as_one_cpu_function(loop, progress) if whole else loop(progress)


def run_queue(stepper: Stepper, layout: Layout, size: Array, capacity: int) -> tuple[Any, Array]:
    """The outputs of the first `size` jobs, in arrays of length `capacity`, and the steps taken by all lanes."""
    # Where a CPU dispatches each operation by itself, more lanes share that cost.
    width = min(layout.lanes * (2 if layout.on_cpu and not _compiles_whole(stepper, layout) else 1), capacity)
    lanes = stepper.load(jnp.arange(width, dtype=jnp.int32))
    examples, structure = jax.tree.flatten(stepper.outputs(lanes))
    sizes = [example.size // width for example in examples]
    progress = _Progress(lanes, jnp.zeros((capacity, sum(sizes)), jnp.int32), jnp.int32(0), jnp.float32(0))
    if 0 < layout.tail_lanes < width:
        progress = _drain(stepper, layout, width, progress, size - layout.tail_lanes)
        busy_first = jnp.argsort(progress.lanes.job < 0)[: layout.tail_lanes]
        progress = progress._replace(lanes=jax.tree.map(lambda leaf: leaf[..., busy_first], progress.lanes))
    progress = _drain(stepper, layout, width, progress, size)
    parts = zip(jnp.split(progress.written.T, np.cumsum(sizes)[:-1]), examples)
    fields = [lax.bitcast_convert_type(part.reshape(*like.shape[:-1], -1), like.dtype) for part, like in parts]
    return jax.tree.unflatten(structure, fields), progress.lane_steps
