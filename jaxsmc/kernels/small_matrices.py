"""Linear algebra on many small matrices at once, with the batch as the last axis.

LAPACK pays a call per matrix; here each operation is elementwise over the batch.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_MOST_UNROLLED = 8


def sum_rows(array: Array) -> Array:
    if len(array) > _MOST_UNROLLED:
        return array.sum(axis=0)
    return functools.reduce(jnp.add, list(array))


def identity(size: int) -> np.ndarray:
    return np.eye(size, dtype=np.float32)[:, :, None]


def transpose(matrix: Array) -> Array:
    return jnp.swapaxes(matrix, 0, 1)


def matmul(left: Array, right: Array) -> Array:
    # Without the barriers XLA recomputes each operand for every element that uses it.
    left, right = lax.optimization_barrier((left, right))
    terms = [left[:, inner, None] * right[None, inner] for inner in range(len(right))]
    return lax.optimization_barrier(functools.reduce(jnp.add, terms))


def matvec(matrix: Array, vector: Array) -> Array:
    return matmul(matrix, vector[:, None])[:, 0]


def solve(matrix: Array, right: Array) -> Array:
    """Gauss-Jordan elimination without pivoting, for matrices with a safe diagonal."""
    size = len(matrix)
    rows = np.arange(size)[:, None, None]

    def eliminate(index: Array, work: Array) -> Array:
        row = lax.optimization_barrier(work[index] / work[index, index][None])
        return lax.optimization_barrier(jnp.where(rows == index, row[None], work - work[:, index, None] * row[None]))

    work = jnp.concatenate([matrix, right], axis=1)
    return lax.fori_loop(0, size, eliminate, work, unroll=size <= _MOST_UNROLLED)[:, size:]


def whiten(covariance: Array, right: Array) -> tuple[Array, Array]:
    """L⁻¹ · right and log det L, where L is the Cholesky factor of `covariance`."""
    size = len(covariance)
    rows = np.arange(size)[:, None, None]

    def eliminate(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        work, log_root = carry
        scale = lax.rsqrt(work[index, index])
        row = lax.optimization_barrier(work[index] * scale[None])
        below = work - (work[:, index] * scale[None])[:, None] * row[None]
        work = jnp.where(rows == index, row[None], jnp.where(rows > index, below, work))
        return lax.optimization_barrier(work), log_root - jnp.log(scale)

    start = jnp.concatenate([covariance, right], axis=1), jnp.zeros_like(covariance[0, 0])
    work, log_root = lax.fori_loop(0, size, eliminate, start, unroll=size <= _MOST_UNROLLED)
    return work[:, size:], log_root
