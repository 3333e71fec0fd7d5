"""Running out of memory, as an error that says what to do."""

import contextlib
from collections.abc import Iterator

import jax

from jaxsmc.errors import OutOfMemoryError

_REMEDY = (
    "Out of memory. Lower ess, paths or simulations. On a GPU, see that no other program holds its memory, or set "
    "XLA_PYTHON_CLIENT_PREALLOCATE=false for each; or run on the CPU, with JAX_PLATFORMS=cpu."
)


@contextlib.contextmanager
def memory_named() -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise OutOfMemoryError(_REMEDY) from None
    except (jax.errors.JaxRuntimeError, ValueError) as error:  # JAX raises either
        if not str(error).startswith("RESOURCE_EXHAUSTED") and "Out of memory allocating" not in str(error):
            raise
        raise OutOfMemoryError(_REMEDY) from None
