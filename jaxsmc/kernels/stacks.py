"""Reading and filling arrays by indexes that a loop works out."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def store(stacks: Any, index: Array, items: Any) -> Any:
    return jax.tree.map(
        lambda stack, item: lax.dynamic_update_index_in_dim(
            stack, item.astype(stack.dtype), index, 0, allow_negative_indices=False
        ),
        stacks,
        items,
    )


def fetch(stacks: Any, index: Array) -> Any:
    return jax.tree.map(
        lambda stack: lax.dynamic_index_in_dim(stack, index, keepdims=False, allow_negative_indices=False), stacks
    )


def within(index: Array, size: int) -> Array:
    """An index known to be in range. Masked, it spares XLA's clamp, which would cost more than the load."""
    return index if size & (size - 1) else index & np.int32(size - 1)


def take(array: Array, index: Array) -> Array:
    """A gather whose indices are known to be in range."""
    return array.at[within(index, len(array))].get(mode="promise_in_bounds", wrap_negative_indices=False)


def columns(array: Array, index: Array) -> Array:
    """`take` along the last axis."""
    index = within(index, array.shape[-1])
    return array.at[..., index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def row_sum(*factors: Array) -> Array:
    """Of their product. XLA hands a long sum to a library, which a loop that is compiled whole cannot call."""

    def add(so_far: Array, rows: tuple[Array, ...]) -> tuple[Array, None]:
        return so_far + functools.reduce(jnp.multiply, rows), None

    start = jnp.zeros(np.broadcast_shapes(*(factor.shape[1:] for factor in factors)), factors[0].dtype)
    return lax.scan(add, start, factors, unroll=4)[0]


def joined(parts: Sequence[Array], axis: int = 0) -> Array:
    """`jnp.concatenate`, which XLA would fuse into its readers as a branch at each element, in scalar code."""
    if len(parts) == 1:
        return parts[0]
    shape, at = list(parts[0].shape), 0
    shape[axis] = sum(part.shape[axis] for part in parts)
    whole = lax.optimization_barrier(jnp.zeros(shape, jnp.result_type(*parts)))
    for piece in parts:
        whole, at = lax.dynamic_update_slice_in_dim(whole, piece.astype(whole.dtype), at, axis), at + piece.shape[axis]
    return whole


def joined_rows(rows: Sequence[Array]) -> Array:
    return joined([row[None] for row in rows])


def picked_rows(rows: Sequence[Array]) -> Array:
    """A stack of a few stored rows, by selects. These vectorise even where XLA fuses them into their readers."""
    places = lax.broadcasted_iota(jnp.int32, (len(rows), 1), 0)
    found = jnp.broadcast_to(rows[0], (len(rows), *rows[0].shape))
    for place, row in enumerate(rows[1:], 1):
        found = jnp.where(places == place, row[None], found)
    return found
