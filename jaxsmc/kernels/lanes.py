"""Arithmetic on rows of lanes in either form: an array for each row, or a single array [row, lane].

A state is int32. A row that is not a count holds the bits of its float32, so 0 is zero in both. Floats, as the moment
filter and the differential equations have, hold every row as its value.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmc.kernels import sparse

Lanes = tuple[Array, ...]


def _is_matrix(rows: Sequence[Any]) -> bool:
    return len(rows) == 1 and np.ndim(rows[0]) > 1


def combine(coefficients: Any, arrays: Sequence[Array]) -> Array | int:
    """The sum of coefficient * array, skipping zeros at trace time."""
    total: Array | None = None
    for coefficient, array in zip(np.asarray(coefficients).tolist(), arrays):
        if coefficient:
            term = array if coefficient == 1 else coefficient * array
            total = term if total is None else total + term
    return 0 if total is None else total


def product(matrix: np.ndarray, rows: Sequence[Array]) -> tuple[Any, ...]:
    """matrix @ rows."""
    return (sparse.product(matrix, rows[0]),) if _is_matrix(rows) else tuple(combine(own, rows) for own in matrix)


def plus(these: Sequence[Any], those: Sequence[Any]) -> Lanes:
    return tuple(this + that for this, that in zip(these, those))


def either(mask: Any, these: Sequence[Any], those: Sequence[Any]) -> Lanes:
    """The rows of `these` where the mask holds, and of `those` elsewhere."""
    if all(mask) or not any(mask):
        return tuple(these if all(mask) else those)
    if len(these) == len(mask):
        return tuple(this if holds else that for holds, this, that in zip(mask, these, those))
    return (jnp.where(np.reshape(mask, (-1, *[1] * (these[0].ndim - 1))), these[0], those[0]),)


def picked(rows: Sequence[Array], positions: np.ndarray) -> Lanes:
    return (sparse.every_row(rows[0], positions),) if _is_matrix(rows) else tuple(rows[place] for place in positions)


def replaced(rows: Sequence[Array], positions: np.ndarray, new: Sequence[Array]) -> Lanes:
    if _is_matrix(rows):
        sources = np.zeros(len(rows[0]), int)
        sources[positions] = np.arange(len(positions))
        spread = jnp.broadcast_to(sparse.rows(new[0], sources), rows[0].shape)
        return either(np.isin(range(len(sources)), positions), (spread,), rows)
    given = dict(zip(positions.tolist(), new))
    return tuple(jnp.broadcast_to(given.get(place, row), row.shape) for place, row in enumerate(rows))


def as_reals(held: Sequence[Array]) -> Lanes:
    """The values of rows that are not counts."""
    return tuple(lax.bitcast_convert_type(row, jnp.float32) if row.dtype == jnp.int32 else row for row in held)


def as_held(reals: Sequence[Array], state: Lanes) -> Lanes:
    """As rows of this state."""
    if state[0].dtype != jnp.int32:
        return tuple(reals)
    return tuple(lax.bitcast_convert_type(jnp.asarray(row, jnp.float32), jnp.int32) for row in reals)


def as_floats(is_count: Sequence[bool], state: Sequence[Array]) -> Lanes:
    if state[0].dtype != jnp.int32:
        return tuple(state)
    return either(is_count, [row.astype(jnp.float32) for row in state], as_reals(state))


def moved(is_count: Sequence[bool], state: Lanes, jumps: np.ndarray, times: Sequence[Array]) -> Lanes:
    """After each reaction has fired so many times, which may be a fraction if it changes no count."""
    changes, real = product(jumps.T, times), jumps.any(axis=0) & ~np.array(is_count)
    counts = plus(state, [jnp.asarray(change).astype(state[0].dtype) for change in changes])
    return either(real, as_held(plus(as_reals(state), changes), state), counts)
