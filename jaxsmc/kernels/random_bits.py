"""Random numbers in lanes.

Simulation i has its own xoshiro128+ generator (Blackman and Vigna), seeded with Threefry(key, (i, 0 and 1)). So it
sees the same bits whichever lane, thread or device runs it. Both are written out in uint32 operations, which fuse
into the loops; `jax.random` would not. Threefry at every step would take a third of the time under AVX2.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
_WORD = 0xFFFFFFFF


def threefry(key: Any, first: Any, second: Any) -> tuple[Any, Any]:
    """Threefry-2x32 with 20 rounds, on JAX or NumPy uint32 arrays."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    first, second = first + schedule[0], second + schedule[1]
    for block in range(1, 6):
        for rotation in _ROTATIONS[(block - 1) % 2]:
            first = first + second
            second = ((second << np.uint32(rotation)) | (second >> np.uint32(32 - rotation))) ^ first
        first = first + schedule[block % 3]
        second = second + schedule[(block + 1) % 3] + np.uint32(block)
    return first, second


def threefry_of_ints(key: tuple[int, int], first: int, second: int) -> tuple[int, int]:
    """The same cipher, several times quicker than NumPy's scalars for a single block."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ int(_PARITY))
    first, second = first + schedule[0], (second + schedule[1]) & _WORD
    for block in range(1, 6):
        for rotation in _ROTATIONS[(block - 1) % 2]:
            first += second
            second = ((second << rotation | second >> (32 - rotation)) ^ first) & _WORD
        first, second = (first + schedule[block % 3]) & _WORD, (second + schedule[(block + 1) % 3] + block) & _WORD
    return first, second


Generator = tuple[Array, ...]  # four words for each lane


class Seed(NamedTuple):
    """A key, and each lane's stream under it."""

    key: tuple[Array, Array]
    streams: Array

    def child(self, number: Any) -> "Seed":
        return Seed(threefry(self.key, jnp.asarray(number).astype(jnp.uint32), np.uint32(_WORD)), self.streams)

    def generator(self) -> Generator:
        return *threefry(self.key, self.streams, np.uint32(0)), *threefry(self.key, self.streams, np.uint32(1))


def xoshiro(generator: Generator) -> tuple[Array, Generator]:
    a, b, c, d = generator
    c_a, d_b = c ^ a, d ^ b
    return a + d, (a ^ d_b, b ^ c_a, c_a ^ (b << np.uint32(9)), (d_b << np.uint32(11)) | (d_b >> np.uint32(21)))


def two_words(generator: Generator) -> tuple[tuple[Array, Array], Generator]:
    first, generator = xoshiro(generator)
    second, generator = xoshiro(generator)
    return (first, second), generator


def uniform(bits: Array) -> Array:
    """A uniform strictly inside (0, 1), from the top 23 bits."""
    one_to_two = lax.bitcast_convert_type((bits >> np.uint32(9)) | np.uint32(0x3F800000), jnp.float32)
    return one_to_two - np.float32(1 - 2.0**-24)


def fine_uniform(first: Array, second: Array) -> Array:
    """A uniform in (0, 1] from two words, which keeps seven digits however near zero it falls."""
    high, low = ((word >> np.uint32(8)).astype(jnp.int32).astype(jnp.float32) for word in (first, second))
    return (high + (low + 0.5) * np.float32(2.0**-24)) * np.float32(2.0**-24)


def spare_uniform(first: Array, second: Array) -> Array:
    """A third, coarser uniform from the 18 bits that `uniform` leaves unused in two words."""
    low = np.uint32(0x1FF)
    bits = ((first & low) << np.uint32(9)) | (second & low)
    return (bits.astype(jnp.int32).astype(jnp.float32) + 0.5) * np.float32(2.0**-18)
