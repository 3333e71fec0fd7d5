"""Systematic resampling (Kitagawa 1996) and allocation along a queue, by running sums of whole numbers."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmc.kernels.backend import Layout, Once, compiles_loops_whole, run_as_one_cpu_function
from jaxsmc.kernels.stacks import take


class Particles(NamedTuple):
    """Filter f holds `each` particles from slot[f] * each on. A dead filter's slot is negative."""

    each: Array
    slot: Array  # [filter]
    states: Array  # [state, particle]
    log_weights: Array  # each filter's weights sum to one
    chances: Array  # of being resampled, likewise
    # Each one's column of `varying`, which differs within a pooled filter. Without them, it is the filter's own.
    vectors: Array | None = None
    pending: Array | None = None  # [particle, delay, slot], as in `arrivals`


def running_sum(layout: Layout, counts: Array) -> Array:
    """On a CPU a scalar loop runs and compiles several times faster than XLA's tree of partial sums."""
    counts = counts.astype(jnp.int32)
    if not (layout.on_cpu and compiles_loops_whole()):
        return jnp.cumsum(counts, dtype=jnp.int32)
    add = functools.partial(lax.scan, lambda so_far, count: (so_far + count,) * 2, np.int32(0))
    return run_as_one_cpu_function(lambda counts: add(counts)[1], counts)


def owners(layout: Layout, ends: Array, length: int) -> Array:
    """Whose each of so many things is, given where each owner's share ends. Things left over are the last one's."""
    marks = jnp.zeros(length, jnp.int32).at[ends[:-1]].add(1, mode="drop", wrap_negative_indices=False)
    return running_sum(layout, marks)


def chosen_first(layout: Layout, chosen: Array) -> tuple[Array, Array]:
    """The places of the chosen, in order and then padded; and how many are chosen up to each place."""
    ranks, places = running_sum(layout, chosen), jnp.arange(len(chosen), dtype=jnp.int32)
    order = jnp.zeros_like(places).at[jnp.where(chosen, ranks - 1, len(chosen))]
    return order.add(places, mode="drop", wrap_negative_indices=False), ranks


def resample(
    layout: Layout, before: Particles, count: Array, draws: Array, once: Once
) -> tuple[Array, Array, Array, Array]:
    """Systematically, within each filter. Gives the new slots, and each particle's filter, parent and log weight.

    The chances are rounded up to whole numbers, so that their running sum is exact, and the weights allow for that.
    Each particle marks the place after its last child, so a child's parent is the number of marks up to its own.
    """
    capacity, alive = len(before.chances), before.slot >= 0
    units = jnp.ceil(before.chances * before.each * np.float32(2**29 // capacity)).astype(jnp.int32)
    edges = jnp.concatenate([jnp.zeros(1, jnp.int32), running_sum(layout, units)])
    living, ranks = chosen_first(layout, alive)
    slots = jnp.where(alive, ranks - 1, -1)

    # By old slot: where its chances begin, their sum, and the living filters before it.
    bounds = take(edges, jnp.minimum(jnp.arange(len(alive) + 1, dtype=jnp.int32) * before.each, capacity))
    held = jnp.zeros_like(slots).at[jnp.where(alive, before.slot, len(alive))].add(1, mode="drop") > 0
    mass, earlier = jnp.diff(bounds), running_sum(layout, held) - held
    job = jnp.arange(capacity, dtype=jnp.int32)
    slot = jnp.minimum(lax.div(job, before.each), len(alive) - 1)
    scale = once(take(once(jnp.where(held, count / mass.astype(jnp.float32), 0)), slot))
    reached = (edges[1:] - take(bounds, slot)).astype(jnp.float32) * scale + take(once(draws), slot)
    is_last = edges[1:] >= take(bounds, slot + 1)
    children = jnp.where(is_last & (scale > 0), count, jnp.minimum(reached.astype(jnp.int32), count))
    parents = owners(layout, take(earlier, slot) * count + children, capacity)

    owner = take(living, jnp.clip(lax.div(job, count), 0, jnp.maximum(ranks[-1] - 1, 0)))
    return slots, owner, parents, take(once(before.log_weights - jnp.log(units * scale)), parents)
