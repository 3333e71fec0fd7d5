"""Picking and adding up the rows of an array, by indexes that are known at trace time."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsmc.kernels.stacks import joined


def rows(array: Any, index: np.ndarray) -> Any:
    """`array[index]`, by a slice where that will do. An axis along which the index repeats is left to broadcast."""
    for axis in range(index.ndim):
        index = first if ((first := index.take([0], axis)) == index).all() else index
    start, step = int(index.flat[0]), int(index.flat[min(1, index.size - 1)] - index.flat[0])
    if step >= 0 and np.array_equal(index.ravel(), start + step * np.arange(index.size)):
        return array[start : start + step * (index.size - 1) + 1 : step or 1].reshape(*index.shape, *array.shape[1:])
    if isinstance(array, np.ndarray):
        return array[index]
    return array.at[index.astype(np.int32)].get(mode="promise_in_bounds", wrap_negative_indices=False)


def every_row(array: Array, index: np.ndarray) -> Array:
    """`rows`, with nothing left to broadcast."""
    return jnp.broadcast_to(rows(array, index), (*index.shape, *array.shape[1:]))


def entries(matrix: np.ndarray, width: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """[entry, row]: the columns and the values of each row's nonzeros. A short row repeats a column, with value 0."""
    width = width or max(1, int(np.count_nonzero(matrix, axis=1).max(initial=0)))
    (row, column), columns = np.nonzero(matrix), np.tile(np.argmax(matrix != 0, axis=1), (width, 1))
    entry, values = np.arange(len(row)) - np.searchsorted(row, row), np.zeros(columns.shape, matrix.dtype)
    columns[entry, row], values[entry, row] = column, matrix[row, column]
    return columns.astype(np.int32), values


def product(matrix: np.ndarray, array: Array) -> Array:
    """matrix @ array, in the array's type. Rows with about as many nonzeros go together."""
    widths = 1 << np.ceil(np.log2(np.maximum(np.count_nonzero(matrix, axis=1), 1))).astype(int)
    order, parts = np.argsort(widths, kind="stable"), list[Any]()
    for width in np.unique(widths).tolist():
        columns, values = entries(matrix[widths == width], width)
        weights = values.astype(array.dtype).reshape(*values.shape, *[1] * (array.ndim - 1))
        terms = [rows(array, column) * weight for column, weight in zip(columns, weights)] if width <= 4 else None
        parts.append(sum(terms) if terms else (rows(array, columns) * weights).sum(axis=0, dtype=array.dtype))
    return every_row(joined(parts), np.argsort(order))
