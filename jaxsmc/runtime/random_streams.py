"""Keys and random numbers for the host.

Each use takes its own key from a tree rooted at the user's key, so a part of a fit (one row, one round) draws
the same numbers however the earlier parts were run or resumed.
"""

import functools
import math
import zlib
from typing import Any

import jax
import numpy as np
from scipy import special

from jaxsmc.kernels.backend import stage_on_host
from jaxsmc.kernels.random_bits import threefry_of_ints
from jaxsmc.seeds import key_words

_SMALL_BLOCK, _LARGE_BLOCK = 1024, 16384


class Streams:
    """A node of the tree of keys. Each piece of work takes a child of its own."""

    def __init__(self, key: Any) -> None:
        self.words = np.asarray(key_words(key))
        self._keys_used, self._unused = 0, np.empty(0, np.uint32)

    def _derive(self, tag: int, index: int) -> np.ndarray:
        return np.array(threefry_of_ints(self.words.tolist(), tag, index), np.uint32)

    def child(self, label: str, index: int = 0) -> "Streams":
        return Streams(self._derive(zlib.crc32(label.encode()) | 1, index))

    def key(self) -> np.ndarray:
        """A key never given out before."""
        self._keys_used += 1
        return self._derive(0, self._keys_used)

    def _bits(self, *shape: int) -> np.ndarray:
        """From `jax.random`, in blocks of two sizes, so that it is seldom compiled and seldom called."""
        count = math.prod(shape)
        if (missing := count - len(self._unused)) > 0:
            _compile_both_sizes()
            size = _SMALL_BLOCK if missing <= 4 * _SMALL_BLOCK else _LARGE_BLOCK
            blocks = [_random_block(size, self.key(), self.key()) for _ in range(math.ceil(missing / size))]
            self._unused = np.concatenate([self._unused, *blocks])
        bits, self._unused = self._unused[:count], self._unused[count:]
        return bits.reshape(shape)

    def normal(self, *shape: int) -> np.ndarray:
        return special.ndtri((self._bits(*shape) + 0.5) * 2.0**-32)

    def student(self, freedom: int, count: int, size: int) -> np.ndarray:
        """Rows from the standard multivariate Student-t."""
        return self.normal(count, size) / np.sqrt(np.mean(self.normal(count, freedom) ** 2, axis=1, keepdims=True))

    def uniform(self, *shape: int) -> np.ndarray:
        """Strictly inside (0, 1), by a margin that survives adding it to a large count."""
        return np.asarray(((self._bits(*shape) >> 8) + 0.5) * 2.0**-24)


@functools.cache
def _compile_both_sizes() -> None:
    """At the first draw, so that a later, larger fit compiles nothing."""
    for size in (_SMALL_BLOCK, _LARGE_BLOCK):
        _random_block(size, *np.zeros((2, 2), np.uint32))


@stage_on_host
def _random_block(size: int, *words: jax.Array) -> jax.Array:
    """XLA's own generator compiles and starts in half the time of JAX's default."""
    return jax.random.bits(jax.random.wrap_key_data(jax.numpy.concatenate(words), impl="rbg"), (size,), np.uint32)
