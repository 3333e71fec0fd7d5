"""log1p and expm1 by short series, in float32. XLA's own cost twice as much, which the fixed-step loop feels."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array


def polynomial(x: Array, coefficients: list[float]) -> Array:
    """By Estrin's scheme. With Horner's, the processor would wait for each term in turn."""
    terms: list[Any] = list(coefficients)
    while len(terms) > 1:
        terms = [low + high * x for low, high in zip(terms[::2], terms[1::2])] + terms[len(terms) // 2 * 2 :]
        x = x * x
    return terms[0]


def log_near_one(excess: Array) -> Array:
    """log(1 + excess), for an excess from -1/2 to 1."""
    ratio = excess / (2 + excess)
    return ratio * polynomial(ratio * ratio, [2 / power for power in range(1, 14, 2)])


def chance_of_any(hazard: Array, chance_of_none: Array) -> Array:
    """1 - exp(-hazard), given exp(-hazard)."""
    series = hazard * polynomial(-hazard, [1 / math.factorial(power) for power in range(1, 8)])
    return jnp.where(hazard < 0.35, series, 1 - chance_of_none)
