"""Keys and random numbers for the host.

Each use takes its own key from a tree rooted at the user's key, so a part of a fit (one row, one round) draws
the same numbers however the earlier parts were run or resumed.
"""

import functools
import zlib
from typing import Any

import numpy as np

from jaxsmc.kernels.random_bits import threefry_of_ints
from jaxsmc.seeds import key_words


class Streams:
    def __init__(self, key: Any) -> None:
        self.words = np.asarray(key_words(key))
        self._keys_used = 0

    def _derive(self, tag: int, index: int) -> np.ndarray:
        return np.array(threefry_of_ints(self.words.tolist(), tag, index), np.uint32)

    def child(self, label: str, index: int = 0) -> "Streams":
        return Streams(self._derive(zlib.crc32(label.encode()) | 1, index))

    def key(self) -> np.ndarray:
        """A key never given out before."""
        self._keys_used += 1
        return self._derive(0, self._keys_used)

    @functools.cached_property
    def _generator(self) -> np.random.Generator:
        # A call to `jax.random` would have to queue behind the kernels.
        return np.random.default_rng(self.key())

    def normal(self, *shape: int) -> np.ndarray:
        return self._generator.standard_normal(shape)

    def student(self, freedom: float, count: int, size: int) -> np.ndarray:
        """Rows from the standard multivariate Student-t."""
        return self.normal(count, size) / np.sqrt(self._generator.chisquare(freedom, (count, 1)) / freedom)

    def uniform(self, *shape: int) -> np.ndarray:
        """Strictly inside (0, 1), by a margin that survives adding it to a large count."""
        return np.asarray(self._generator.random(shape, np.float32), float) + 2.0**-25
