"""Counter-based random numbers.

Step n of simulation i always sees the bits Threefry(key, (i, n)), whichever lane, thread or device runs it.
Written out in uint32 operations the cipher fuses into the event loop; `jax.random` would not.
"""

from typing import Any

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
