"""Observation noise: log densities that stay accurate in float32, and Gaussian stand-ins for the guide.

A textbook Poisson density subtracts terms of size y log y, which in float32 is wrong by whole units once y
reaches a million. Written with Stirling's error and the deviance (Loader's saddle-point form), nothing large
is subtracted.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

_LOG_TWO_PI = np.float32(np.log(2 * np.pi))


def _stirling_error(n: Array) -> Array:
    """log n! - (n log n - n + log √(2πn)), for real n > 0; small n are shifted up by four."""

    def series(x: Array) -> Array:
        return (1 / 12 - (1 / 360 - 1 / (1260 * x * x)) / (x * x)) / x

    up = n + 4
    shifted = series(up) + (up + 0.5) * jnp.log(up) - 4 - (n + 0.5) * jnp.log(n)
    return jnp.where(n < 4, shifted - jnp.log((n + 1) * (n + 2) * (n + 3) * up), series(n))


def _deviance(x: Array, mean: Array, gap: Array) -> Array:
    """x log(x/mean) - gap, where gap = x - mean."""
    ratio = gap / (x + mean)
    square = ratio * ratio
    near = gap * ratio + 2 * x * ratio * square * (1 / 3 + square * (1 / 5 + square * (1 / 7 + square / 9)))
    return jnp.where(jnp.abs(ratio) < 0.2, near, x * (jnp.log(x) - jnp.log(mean)) - gap)


def _two_outcomes(hits: Array, misses: Array, p: Array, q: Array) -> Array:
    """The binomial log probability for real, positive numbers of hits and misses."""
    n = hits + misses
    gap = hits * q - misses * p
    errors = _stirling_error(n) - _stirling_error(hits) - _stirling_error(misses)
    deviances = _deviance(hits, n * p, gap) + _deviance(misses, n * q, -gap)
    return errors - deviances - (_LOG_TWO_PI + jnp.log(hits * (misses / n))) / 2


def poisson(y: Array, mean: Array) -> Array:
    positive = -_stirling_error(y) - _deviance(y, mean, y - mean) - (_LOG_TWO_PI + jnp.log(y)) / 2
    return jnp.where(mean >= 0, jnp.where(y == 0, -mean, positive), jnp.nan)


def binomial(y: Array, n: Array, p: Array) -> Array:
    density = _two_outcomes(y, n - y, p, 1 - p)
    density = jnp.where(y == 0, n * jnp.log1p(-p), jnp.where(y == n, n * jnp.log(p), density))
    density = jnp.where(y > n, -jnp.inf, jnp.where(n == 0, 0, density))
    return jnp.where((p >= 0) & (p <= 1) & (n >= 0) & (n == jnp.round(n)), density, jnp.nan)


def negative_binomial(y: Array, mean: Array, concentration: Array) -> Array:
    both = mean + concentration
    positive = _two_outcomes(y, concentration, mean / both, concentration / both) - jnp.log1p(y / concentration)
    density = jnp.where(y == 0, -concentration * jnp.log1p(mean / concentration), positive)
    return jnp.where((mean >= 0) & (concentration > 0), density, jnp.nan)


def normal(y: Array, mean: Array, sd: Array) -> Array:
    density = -(((y - mean) / sd) ** 2 + _LOG_TWO_PI) / 2 - jnp.log(sd)
    # With sd = 0, as in Normal(I, 0.1*I) at I = 0, the value is the mean for certain.
    return jnp.where(sd == 0, jnp.where(y == mean, 0, -jnp.inf), density)


def log_normal(y: Array, mu: Array, sd: Array) -> Array:
    return normal(jnp.log(y), mu, sd) - jnp.log(y)


def _count_variance(y: Array, mean: Array) -> Array:
    return jnp.maximum(mean, 0.3 + y / 10)


class Family(NamedTuple):
    log_density: Callable[..., Array]  # NaN for arguments outside the family's range
    misfit: Callable[..., tuple[Array, Array]]  # observed minus expected, and its variance


POISSON = Family(poisson, lambda y, mean: (y - mean, _count_variance(y, mean)))
BINOMIAL = Family(binomial, lambda y, n, p: (y - n * p, _count_variance(y, n * p) * (1 - p)))
NEGATIVE_BINOMIAL = Family(
    negative_binomial, lambda y, mean, k: (y - mean, _count_variance(y, mean) * (1 + jnp.maximum(mean, y / 10) / k))
)
NORMAL = Family(normal, lambda y, mean, sd: (y - mean, sd * sd))
LOG_NORMAL = Family(log_normal, lambda y, mu, sd: (jnp.log(y) - mu, sd * sd))
