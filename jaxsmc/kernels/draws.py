"""Exact binomial, Poisson and gamma draws in lanes, in float32.

Counts are drawn by inversion (see `quantiles`), and the gamma by Marsaglia and Tsang's rejection. Each sampler takes
the lanes' generators and gives them back. A lane's moves on only by what that lane uses.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmc.kernels import densities
from jaxsmc.kernels.near_one import log_near_one
from jaxsmc.kernels.quantiles import Law, any_lane, count_at, normal_beyond
from jaxsmc.kernels.random_bits import Generator, fine_uniform, two_words, uniform

_MOST_ATTEMPTS = 200  # only an invalid argument could need so many
LARGEST_MEAN = 2e9

Drawn = tuple[Array, Generator]
Attempt = Callable[[Array, Array], tuple[Array, Array]]  # from two words to a value, and whether to accept it


def _normal(bits: Array) -> Array:
    below = uniform(bits)
    return jnp.where(below < 0.5, np.float32(-1), np.float32(1)) * normal_beyond(jnp.minimum(below, 1 - below))


def normal(generator: Generator) -> Drawn:
    words, generator = two_words(generator)
    return _normal(words[0]), generator


def _until_accepted(generator: Generator, attempt: Attempt) -> Drawn:
    """NaN marks a lane that is still waiting."""

    def again(carry: tuple[Array, Array, Generator]) -> tuple[Array, Array, Generator]:
        turn, found, before = carry
        (words, after), waiting = two_words(before), jnp.isnan(found)
        value, accepted = attempt(*words)
        generator = tuple(jnp.where(waiting, *pair) for pair in zip(after, before))
        return turn + 1, jnp.where(waiting & accepted, value, found), generator

    start = jnp.int32(0), jnp.full(generator[0].shape, np.nan, jnp.float32), generator
    return lax.while_loop(lambda carry: any_lane(jnp.isnan(carry[1])) & (carry[0] < _MOST_ATTEMPTS), again, start)[1:]


def _count(generator: Generator, law: Law) -> Drawn:
    """A tail and a side, since one uniform would resolve only one of the tails finely."""
    (first, second), generator = two_words(generator)
    return count_at(law, fine_uniform(first, second) / 2, (first & np.uint32(1 << 7)) > 0), generator


def poisson_law(mean: Array) -> Law:
    return Law(mean, 0.0, lambda: -mean, lambda k: densities.poisson(k, mean), lambda _: mean, np.inf)


def binomial_law(n: Array, p: Array, q: Array) -> Law:
    odds = p / q
    return Law(
        n * p, p, lambda: n * log_near_one(-p), lambda k: densities.binomial(k, n, p), lambda k: (n - (k - 1)) * odds, n
    )


def poisson(generator: Generator, mean: Array) -> Drawn:
    return _count(generator, poisson_law(jnp.minimum(jnp.broadcast_to(mean, generator[0].shape), LARGEST_MEAN)))


def binomial(generator: Generator, trials: Array, hit: Array, miss: Array) -> Drawn:
    """`hit` and `miss` sum to one. Both are asked for, since either may be too small to get from the other."""
    n, p = (
        jnp.broadcast_to(given, generator[0].shape).astype(jnp.float32) for given in (trials, jnp.minimum(hit, miss))
    )
    rarer, generator = _count(generator, binomial_law(n, p, jnp.maximum(hit, miss)))
    return jnp.where(hit <= miss, rarer, trials - rarer), generator


def unit_gamma(generator: Generator, shape: Array) -> Drawn:
    """A gamma with mean one."""
    shape = jnp.clip(jnp.broadcast_to(shape, generator[0].shape), 1e-30, 1e30)
    d = jnp.where(shape < 1, shape + 1, shape) - 1 / 3
    c = 1 / jnp.sqrt(9 * d)

    def attempt(first: Array, second: Array) -> tuple[Array, Array]:
        t = c * _normal(first)
        cube = (1 + t) ** 3
        near = (t * t) ** 2 * (-3 / 4 + t * (3 / 5 + t * (-1 / 2 + t * (3 / 7 - t * 3 / 8))))
        log_chance = d * jnp.where(jnp.abs(t) < 0.1, near, 4.5 * t * t + 1 - cube + jnp.log(cube))
        return cube, (t > -1) & (jnp.log(uniform(second)) < log_chance)

    words, generator = two_words(generator)
    boost = jnp.where(shape < 1, jnp.exp(jnp.log(fine_uniform(*words)) / shape), 1)
    cube, generator = _until_accepted(generator, attempt)
    return cube * (d / shape) * boost, generator


def _beta_binomial(generator: Generator, concentration1: Array, concentration0: Array, total_count: Array) -> Drawn:
    hit, generator = unit_gamma(generator, concentration1)
    miss, generator = unit_gamma(generator, concentration0)
    hit, miss = hit * concentration1 + 1e-37, miss * concentration0 + 1e-37
    return binomial(generator, total_count, hit / (hit + miss), miss / (hit + miss))


def _gamma_poisson(generator: Generator, concentration: Any, mean: Array) -> Drawn:
    factor, generator = unit_gamma(generator, concentration)
    return poisson(generator, mean * factor)


def _geometric(generator: Generator, probs: Array) -> Drawn:
    """With no loop, as a burst draws one at each event."""
    words, generator = two_words(generator)
    failures = jnp.log(fine_uniform(*words)) / jnp.minimum(jnp.log1p(-probs), -1e-30)
    return jnp.minimum(failures, LARGEST_MEAN).astype(jnp.int32), generator


def _discrete_uniform(generator: Generator, low: Array, high: Array) -> Drawn:
    """A word from the incomplete last cycle gives way to the second, which leaves a bias of (range/2**32)²."""
    span, ((first, second), generator) = jnp.maximum(high - low + 1, 1).astype(jnp.uint32), two_words(generator)
    fair = first - first % span <= np.uint32(0) - span
    return low + (jnp.where(fair, first, second) % span).astype(jnp.int32), generator


# By NumPyro's names for the families and their arguments. Counts come in as int32.
COUNT_SAMPLERS: dict[str, Callable[..., Drawn]] = {
    "Bernoulli": lambda bits, probs: binomial(bits, jnp.int32(1), probs, 1 - probs),
    "BetaBinomial": _beta_binomial,
    "Binomial": lambda bits, total_count, probs: binomial(bits, total_count, probs, 1 - probs),
    "DiscreteUniform": _discrete_uniform,
    "GammaPoisson": lambda bits, concentration, rate: _gamma_poisson(bits, concentration, concentration / rate),
    "Geometric": _geometric,
    "NegativeBinomial2": lambda bits, mean, concentration: _gamma_poisson(bits, concentration, mean),
    "Poisson": lambda bits, rate: poisson(bits, rate),
}
