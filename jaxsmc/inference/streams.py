"""Random numbers for the host, from `jax.random`.

Each use takes its own key from a tree rooted at the user's key, so a part of a fit (one row, one round) draws
the same numbers however the earlier parts were run or resumed.
"""

import functools
import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsmc.kernels.random_bits import threefry
from jaxsmc.seeds import jax_key, key_words

_BLOCK = 8192  # draws come in blocks of one size, so that no request compiles anything


@functools.partial(jax.jit, static_argnums=0)
def _block(kind: str, words: jax.Array) -> jax.Array:
    return getattr(jax.random, kind)(jax_key(words), (_BLOCK,), jnp.float32)


class Streams:
    def __init__(self, key: Any) -> None:
        self.words = np.asarray(key_words(key))
        self._keys_used = 0
        self._spare = {"normal": np.empty(0), "uniform": np.empty(0)}

    def _derive(self, tag: int, index: int) -> np.ndarray:
        with np.errstate(over="ignore"):  # the cipher wraps round by design
            return np.array(threefry(self.words, np.uint32(tag), np.uint32(index)))

    def child(self, label: str, index: int = 0) -> "Streams":
        return Streams(self._derive(zlib.crc32(label.encode()) | 1, index))

    def key(self) -> np.ndarray:
        """A key never given out before."""
        self._keys_used += 1
        return self._derive(0, self._keys_used)

    def _draw(self, kind: str, shape: tuple[int, ...]) -> np.ndarray:
        count, spare = int(np.prod(shape)), self._spare[kind]
        if count > len(spare):
            blocks = [_block(kind, self.key()) for _ in range(-((len(spare) - count) // _BLOCK))]
            spare = np.concatenate([spare, *blocks])
        self._spare[kind] = spare[count:]
        return spare[:count].reshape(shape)

    def normal(self, *shape: int) -> np.ndarray:
        return self._draw("normal", shape)

    def uniform(self, *shape: int) -> np.ndarray:
        """Strictly inside (0, 1)."""
        return self._draw("uniform", shape) + 2.0**-24
