"""Calling compiled functions at one fixed length, so that each compiles once."""

from typing import Any

import jax
import numpy as np

BLOCK = 4096


def in_blocks(function: Any, arrays: Any, count: int) -> np.ndarray:
    """Apply a compiled function of one fixed length to arrays of any length."""
    indices = np.minimum(np.arange(-(-count // BLOCK) * BLOCK), count - 1).reshape(-1, BLOCK)
    blocks = [function(jax.tree.map(lambda array, index=index: array[index], arrays)) for index in indices]
    return np.concatenate(blocks)[:count].astype(float)
