"""NumPyro's distributions with their arguments as arrays, so that each family compiles once for all its uses."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxsmc.kernels.backend import stage_on_host
from jaxsmc.models.distributions import Written
from jaxsmc.models.expressions import Name
from jaxsmc.seeds import jax_key


def built(family: str, arguments: dict[str, jax.Array]) -> Any:
    return Written(family, tuple((name, Name(name)) for name in arguments)).build(arguments, jnp)


@stage_on_host
def log_density(family: str, arguments: dict[str, jax.Array], points: jax.Array) -> jax.Array:
    return built(family, arguments).log_prob(points)


@stage_on_host
def sample(static: tuple[str, int], arguments: dict[str, jax.Array], words: jax.Array) -> jax.Array:
    family, count = static
    return built(family, arguments).expand((count,)).sample(jax_key(words))


@stage_on_host
def sample_object(static: tuple[Any, int], words: jax.Array) -> jax.Array:
    """For a NumPyro object that the user built."""
    distribution, count = static
    return distribution.sample(jax_key(words), (count,))
