"""Work on each job by itself, which a CPU does a tile of jobs at a time.

So it costs by the jobs in use, stays in the cache, and is compiled as one function. In a function of its own, an
operation whose result takes an operand's place would be scalar code.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmc.kernels.backend import Layout, run_as_one_cpu_function
from jaxsmc.kernels.jobs import Jobs
from jaxsmc.kernels.network import Network
from jaxsmc.kernels.stacks import columns
from jaxsmc.kernels.wide import WideNetwork

_WIDTH = 256


def tiled(network: Network, layout: Layout, function: Callable[..., Any], jobs: Jobs, *arrays: Any) -> Any:
    """`function(jobs, *arrays)`, where the job is the last axis of each array and each result.

    The results for jobs that are not in use mean nothing.
    """
    if not layout.on_cpu or not network.elementwise or isinstance(network, WideNetwork):
        return function(jobs, *arrays)
    capacity = len(jobs.owner)
    width = min(_WIDTH, capacity)

    def of_tile(first: Array) -> Any:
        states, durations, owner, *own = jax.tree.map(
            lambda array: lax.dynamic_slice_in_dim(array, first, width, array.ndim - 1, allow_negative_indices=False),
            (jobs.states, jobs.durations, jobs.owner, *arrays),
        )
        return function(jobs._replace(states=states, durations=durations, owner=owner, unguided=None), *own)

    traced, shapes = jax.make_jaxpr(of_tile, return_shape=True)(np.int32(0))

    def add_tile(number: Array, results: list[Array]) -> list[Array]:
        parts = jax.core.eval_jaxpr(traced.jaxpr, traced.consts, first := number * np.int32(width))
        return [
            lax.dynamic_update_slice_in_dim(whole, part, first, whole.ndim - 1, allow_negative_indices=False)
            for whole, part in zip(results, parts)
        ]

    leaves, structure = jax.tree.flatten(shapes)
    loop = functools.partial(lax.fori_loop, np.int32(0), (jobs.size + width - 1) // width, add_tile)
    blank = [jnp.zeros((*leaf.shape[:-1], capacity), leaf.dtype) for leaf in leaves]
    return jax.tree.unflatten(structure, run_as_one_cpu_function(loop, blank))


def by_owner(layout: Layout, owner: Array, table: Array) -> Array:
    """Each job's column of the table. The owners are in order."""
    if not layout.on_cpu or len(owner) > _WIDTH:
        return columns(table, owner)

    def column(number: Array) -> Array:
        return lax.dynamic_slice_in_dim(table, number, 1, table.ndim - 1, allow_negative_indices=False)

    # A tile has few owners, and a vector pass for each beats a CPU's scalar gather.
    return lax.fori_loop(
        owner[0] + 1,
        owner[-1] + 1,
        lambda number, found: jnp.where(owner == number, column(number), found),
        jnp.broadcast_to(column(owner[0]), (*table.shape[:-1], len(owner))),
    )
