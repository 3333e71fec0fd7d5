"""Exact quantiles of Poisson and binomial laws in lanes, in float32, for counts up to a thousand million.

A small mean is inverted term by term. For a large one, a normal expansion with a bounded error gives the count at once
(Giles 2016; Giles and Beentjes 2024). Only where a whole number lies within that error is the tail summed to decide.
Each loop runs until every lane has its count, and not at all if no lane needs it.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from jaxsmc.kernels.backend import Once
from jaxsmc.kernels.near_one import chance_of_any, polynomial

SMALL_MEAN = 18.0  # the expansion's bound holds from 10 on, but leaves too many counts in doubt to pay before this
_TERMS_PER_TURN = 5
_ROUNDING = 1e-5  # of a count: a smaller error is less than a sum in float32 would make
_FAR = 32  # in squared sds: beyond so much more, a tail holds under 1e-7 of its mass
_NEAREST, _FURTHEST = 4**-0.5, 39**-0.5  # the range of r, below, for tails down to 2e-16


class Law(NamedTuple):
    """A binomial whose chance is at most a half, or a Poisson, whose chance is 0."""

    mean: Array
    chance: Array | float
    log_none: Callable[[], Array]
    log_mass: Callable[[Array], Array]
    rise: Callable[[Array], Array]  # k p(k)/p(k - 1)
    most: Array | float


def _quantile_over_its_trend(place: Any) -> Any:
    r = _NEAREST + (_FURTHEST - _NEAREST) * (place + 1) / 2
    within = np.sqrt(-np.expm1(4 - r**-2))
    return -special.ndtri(np.exp(4 - r**-2) / (2 + 2 * within)) * r / within


# With tail t, x = 1 - 2t and r = 1/√(4 - log(1 - x²)), the quantile is x/r times a smooth function of r.
_SERIES = np.polynomial.chebyshev.cheb2poly(np.polynomial.chebyshev.chebinterpolate(_quantile_over_its_trend, 16))


def normal_beyond(tail: Array) -> Array:
    """The normal deviate with so much mass beyond it, at most a half. XLA's erf_inv loses a small tail's digits."""
    root = jnp.sqrt(4 - jnp.log(4 * tail * (1 - tail)))
    place = (1 / root - _NEAREST) * (2 / (_FURTHEST - _NEAREST)) - 1
    return (1 - 2 * tail) * root * polynomial(place, _SERIES.tolist())


def any_lane(flags: Array) -> Array:
    """By sums that vectorise, as XLA's own `any` does not."""
    return flags.astype(jnp.int32).reshape(-1, math.gcd(flags.size, 8)).sum(axis=0).sum() > 0


def _count_up(law: Law, wanted: Array, above: Array) -> Array:
    """The count with a chance `above` beyond it. The sum runs down that tail, so 1e-9 is not lost beside 1."""

    def further(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        k, mass, beyond = carry
        left, found = beyond, k + 1
        for _ in range(_TERMS_PER_TURN):
            k = k + 1
            mass = mass * (law.rise(k) * (1 / k))
            left = left - mass
            found = jnp.where(left > 0, k + 1, found)
        # Rounding may leave a sliver of the tail that no term takes. It goes to the middle, where it changes least.
        left = jnp.where(
            (mass <= negligible) & (k > law.mean) & (left > 0), -jnp.round(law.mean), jnp.where(left > 0, left, -found)
        )
        return k, mass, jnp.where(beyond > 0, left, beyond)

    log_chance = law.log_none()
    none = jnp.exp(log_chance)
    some = Once(above)(chance_of_any(-log_chance, none))
    # XLA works through the terms again for each array in the loop, so a lane that has its count holds it as -beyond.
    negligible, beyond = 1e-9 * some, jnp.where(wanted & (some > above), some - above, 0)
    start: tuple[Array, ...] = jnp.float32(0), none, beyond
    return -lax.while_loop(lambda carry: any_lane(carry[2] > 0), further, start)[2]


def _sum_inwards(law: Law, wanted: Array, tail: Array, upper: Array, far: Array) -> Array:
    """The first count, from `far` towards the middle, by which the masses add up to the tail."""

    def further(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        k, mass, missing = carry
        for _ in range(_TERMS_PER_TURN):
            higher = jnp.where(upper, k, k + 1)
            mass *= jnp.where(upper, higher, law.rise(higher)) / jnp.where(upper, law.rise(higher), higher)
            k, missing = jnp.where(missing > 0, jnp.where(upper, k - 1, k + 1), k), missing - mass
        return k, mass, jnp.where(mass > 0, missing, 0)

    mass = jnp.exp(law.log_mass(far) - jnp.log(tail))
    start: tuple[Array, ...] = far, mass, jnp.where(wanted, 1 - mass, 0)
    return lax.while_loop(lambda carry: any_lane(carry[2] > 0), further, start)[0]


def _offset(law: Law, wanted: Array, tail: Array, upper: Array) -> Array:
    """The count less the whole part of the mean, so that nothing large is rounded."""
    p, q, once = law.chance, 1 - law.chance, Once(tail)
    sd, w = jnp.sqrt(law.mean * q), once(jnp.where(upper, np.float32(1), np.float32(-1)) * normal_beyond(tail))
    odd = w * (sd + (14 * p * q - 2 - (1 + 2 * p * q) * w * w) / (72 * sd))
    guess = once(law.mean - jnp.floor(law.mean) + (2 + 2 * p + (q - p) * w * w) * (1 / 6) + odd)
    error = polynomial(w * w, [1 / 40, 1 / 80, 1 / 100]) / (law.mean * q)
    unsure = wanted & (error > _ROUNDING) & (jnp.abs(guess - jnp.floor(guess + 0.5)) < error)

    def decide() -> Array:
        whole, reach = jnp.floor(law.mean), error + sd * (jnp.sqrt(w * w + _FAR) - jnp.abs(w)) + 1
        far = jnp.clip(whole + jnp.floor(guess + jnp.where(upper, reach + _FAR / 6, -reach)), 0, law.most)
        found = _sum_inwards(law, unsure, tail, upper, far) - whole
        return jnp.where(unsure, jnp.clip(found, guess - error, guess + error), guess)

    # Past the last count the expansion runs on.
    least = -jnp.floor(law.mean)
    return jnp.floor(jnp.clip(lax.cond(any_lane(unsure), decide, lambda: guess), least, law.most + least))


def count_at(law: Law, tail: Array, upper: Array) -> Array:
    """The count at which the upper tail, or the lower, reaches this mass, which is at most a half."""
    large, nothing = law.mean >= SMALL_MEAN, lambda: jnp.zeros(tail.shape, jnp.float32)
    small = ~large & (law.mean > 0)
    few = lax.cond(any_lane(small), lambda: _count_up(law, small, jnp.where(upper, tail, 1 - tail)), nothing)
    offset = lax.cond(any_lane(large), lambda: _offset(law, large, tail, upper), nothing)
    return jnp.where(large, law.mean.astype(jnp.int32) + offset.astype(jnp.int32), few.astype(jnp.int32))
