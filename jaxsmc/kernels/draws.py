"""Exact binomial, Poisson and gamma draws in lanes, in float32, for counts up to a thousand million.

Small means are inverted term by term. Large ones use Hörmann's transformed rejection (BTRS and PTRS), and the gamma
uses Marsaglia and Tsang's. Each loop runs until every lane has its draw, and not at all if no lane needs it. Counts
are found as whole offsets from the mode, and densities as deviances, so nothing large is rounded or subtracted.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmc.kernels.random_bits import fine_uniform, threefry, uniform

_SMALL_MEAN = 10.0  # the rejection methods hold from here on
_TERMS_PER_TURN = 4
_MOST_ATTEMPTS = 200  # only an invalid argument could need so many
LARGEST_MEAN = 2e9


class Source(NamedTuple):
    """Random bits for one draw in every lane."""

    key: tuple[Array, Array]
    streams: Array

    def child(self, number: Any) -> "Source":
        return Source(threefry(self.key, jnp.asarray(number).astype(jnp.uint32), np.uint32(0xFFFFFFFF)), self.streams)

    def words(self, attempt: Any = 0) -> tuple[Array, Array]:
        return threefry(self.key, self.streams, jnp.asarray(attempt).astype(jnp.uint32))


def _normal(bits: Array) -> Array:
    return np.float32(np.sqrt(2)) * lax.erf_inv(2 * uniform(bits) - 1)


def normal(source: Source) -> Array:
    return _normal(source.words()[0])


def _until_accepted(source: Source, wanted: Array, attempt: Callable[[Array, Array], tuple[Array, Array]]) -> Array:
    """`attempt` turns two words into a value and whether to accept it. NaN marks a lane that is still waiting."""

    def again(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        turn, found = carry
        value, accepted = attempt(*source.words(turn))
        return turn + 1, jnp.where(jnp.isnan(found) & accepted, value, found)

    start = jnp.int32(1), jnp.where(wanted, np.float32(np.nan), np.float32(0))
    return lax.while_loop(lambda carry: jnp.isnan(carry[1]).any() & (carry[0] < _MOST_ATTEMPTS), again, start)[1]


def _invert(source: Source, wanted: Array, log_none: Array, rise: Callable[[Array], Array]) -> Array:
    """Counting down the upper tail, so that a chance of 1e-9 is not lost beside 1. `rise(k)` is p(k)/p(k - 1)."""

    def further(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        k, mass, beyond, found = carry
        for _ in range(_TERMS_PER_TURN):
            k = k + 1
            found = jnp.where(beyond > 0, k, found)
            mass = mass * rise(k)
            # What rounding leaves of the tail must not outlast the terms.
            beyond = jnp.where((rise(k + 1) < 0.5) & (mass * rise(k + 1) <= negligible), 0, beyond - mass)
        return k, mass, beyond, found

    some = -jnp.expm1(log_none)
    negligible, beyond = 1e-8 * some, jnp.where(wanted, some - fine_uniform(*source.words()), 0)
    start: tuple[Array, ...] = jnp.float32(0), jnp.exp(log_none), beyond, jnp.zeros_like(beyond)
    return lax.while_loop(lambda carry: (carry[2] > 0).any(), further, start)[3]


def _stirling_error(z: Array) -> Array:
    """Of log Γ(z), for whole z > 0."""
    inverse = 1 / z
    square = inverse * inverse
    return jnp.where(z == 1, np.float32(0.08106147), inverse * (1 / 12 - square * (1 / 360 - square / 1260)))


def _deviance(base: Array, gap: Array) -> Array:
    """(base + gap) log(1 + gap/base) - gap"""
    ratio = gap / (2 * base + gap)
    square = ratio * ratio
    near = gap * ratio + 2 * (base + gap) * ratio * square * (1 / 3 + square * (1 / 5 + square * (1 / 7 + square / 9)))
    return jnp.where(jnp.abs(ratio) < 0.2, near, (base + gap) * jnp.log((1 + ratio) / (1 - ratio)) - gap)


def poisson(source: Source, mean: Array) -> Array:
    mean = jnp.minimum(jnp.broadcast_to(mean, source.streams.shape), LARGEST_MEAN)
    large, mode = mean >= _SMALL_MEAN, jnp.floor(mean)
    b = 0.931 + 2.53 * jnp.sqrt(mean)
    a, scale = -0.059 + 0.02483 * b, 1.1239 + 1.1328 / (b - 3.4)

    def attempt(first: Array, second: Array) -> tuple[Array, Array]:
        u = uniform(first) - 0.5
        inverse = 1 / (0.5 - jnp.abs(u))
        offset = jnp.floor((2 * a * inverse + b) * u + (mean - mode + 0.43))
        k, height = mode + offset, uniform(second) * scale / (a * inverse * inverse + b)
        log_height = jnp.log(height * jnp.sqrt(jnp.where(k > 0, np.float32(2 * np.pi) * k, 1)))
        log_mass = jnp.where(k > 0, -_deviance(mean, offset - (mean - mode)) - _stirling_error(k), -mean)
        return offset, (k >= 0) & (log_height <= log_mass)

    few = _invert(source, ~large, -mean, lambda k: mean * (1 / k))
    return jnp.where(large, mode, few).astype(jnp.int32) + _until_accepted(source, large, attempt).astype(jnp.int32)


def binomial(source: Source, trials: Array, hit: Array, miss: Array) -> Array:
    """`hit` and `miss` sum to one. Both are asked for, since either may be too small to get from the other."""
    n = jnp.broadcast_to(trials, source.streams.shape).astype(jnp.float32)
    p, q = jnp.minimum(hit, miss), jnp.maximum(hit, miss)
    mean, odds = n * p, p / q
    large, mode, spread = mean >= _SMALL_MEAN, jnp.floor(mean + p), jnp.sqrt(mean * q)
    b = 1.15 + 2.53 * spread
    a, scale = -0.0873 + 0.0248 * b + 0.01 * p, (2.83 + 5.1 / b) * spread
    below, above = mode + 1, n - mode + 1
    slope = jnp.log1p((mean - mode + 2 * p - 1) / (q * below))
    at_mode = _stirling_error(below) + _stirling_error(above)

    def attempt(first: Array, second: Array) -> tuple[Array, Array]:
        u = uniform(first) - 0.5
        inverse = 1 / (0.5 - jnp.abs(u))
        offset = jnp.floor((2 * a * inverse + b) * u + (mean - mode + 0.5))
        hits, misses = below + offset, above - offset  # each one more than the count
        height = uniform(second) * scale / (a * inverse * inverse + b) * jnp.sqrt(below * above / (hits * misses))
        log_ratio = offset * slope - _deviance(below, offset) - _deviance(above, -offset)
        log_ratio += at_mode - _stirling_error(hits) - _stirling_error(misses)
        return offset, (hits >= 1) & (misses >= 1) & (jnp.log(height) <= log_ratio)

    few = _invert(source, ~large, n * jnp.log1p(-p), lambda k: (n - (k - 1)) * odds * (1 / k))
    rarer = jnp.where(large, mode, few).astype(jnp.int32) + _until_accepted(source, large, attempt).astype(jnp.int32)
    return jnp.where(hit <= miss, rarer, trials - rarer)


def unit_gamma(source: Source, shape: Array) -> Array:
    """A gamma with mean one."""
    shape = jnp.clip(jnp.broadcast_to(shape, source.streams.shape), 1e-30, 1e30)
    d = jnp.where(shape < 1, shape + 1, shape) - 1 / 3
    c = lax.rsqrt(9 * d)

    def attempt(first: Array, second: Array) -> tuple[Array, Array]:
        x = _normal(first)
        t = c * x
        cube = (1 + t) ** 3
        near = d * (t * t) ** 2 * (-3 / 4 + t * (3 / 5 + t * (-1 / 2 + t * (3 / 7 - t * 3 / 8))))
        log_chance = jnp.where(jnp.abs(t) < 0.1, near, x * x / 2 + d * (1 - cube + jnp.log(cube)))
        return cube, (t > -1) & (jnp.log(uniform(second)) < log_chance)

    boost = jnp.where(shape < 1, jnp.exp(jnp.log(fine_uniform(*source.words())) / shape), 1)
    return _until_accepted(source, shape == shape, attempt) * (d / shape) * boost


def _beta_binomial(source: Source, concentration1: Array, concentration0: Array, total_count: Array) -> Array:
    hit, miss = (
        one * unit_gamma(source.child(n), one) + 1e-37 for n, one in enumerate((concentration1, concentration0))
    )
    return binomial(source, total_count, hit / (hit + miss), miss / (hit + miss))


def _gamma_poisson(source: Source, concentration: Any, mean: Array) -> Array:
    return poisson(source, mean * unit_gamma(source.child(0), concentration))


def _discrete_uniform(source: Source, low: Array, high: Array) -> Array:
    """A word from the incomplete last cycle gives way to the second, which leaves a bias of (range/2**32)²."""
    span = jnp.maximum(high - low + 1, 1).astype(jnp.uint32)
    first, second = source.words()
    fair = first - first % span <= np.uint32(0) - span
    return low + (jnp.where(fair, first, second) % span).astype(jnp.int32)


# By NumPyro's names for the families and their arguments. Counts come in as int32.
COUNT_SAMPLERS: dict[str, Callable[..., Array]] = {
    "Bernoulli": lambda source, probs: binomial(source, jnp.int32(1), probs, 1 - probs),
    "BetaBinomial": _beta_binomial,
    "Binomial": lambda source, total_count, probs: binomial(source, total_count, probs, 1 - probs),
    "DiscreteUniform": _discrete_uniform,
    "GammaPoisson": lambda source, concentration, rate: _gamma_poisson(source, concentration, concentration / rate),
    "Geometric": lambda source, probs: _gamma_poisson(source, np.float32(1), (1 - probs) / probs),
    "NegativeBinomial2": lambda source, mean, concentration: _gamma_poisson(source, concentration, mean),
    "Poisson": lambda source, rate: poisson(source, rate),
}
