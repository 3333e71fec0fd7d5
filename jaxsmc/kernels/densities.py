"""Observation noise: log densities that stay accurate in float32, and Gaussian stand-ins for the guide.

A textbook Poisson density subtracts terms of size y log y, which in float32 is wrong by whole units once y
reaches a million. Written with Stirling's error and the deviance (Loader's saddle-point form), nothing large
is subtracted.
"""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import betainc
from scipy import special

from jaxsmc.kernels.near_one import log_near_one, polynomial

_LOG_TWO_PI = float(np.log(2 * np.pi))
_HAIR = 5e-7
SUM_TOLERANCE = 1e-4  # of chances that must sum to 1
CONTINUOUS = "Normal", "LogNormal", "StudentT"
_NARROW = 0.2  # in sds; the normal mass of a narrower band would be lost in subtracting its ends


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
    near = gap * ratio + 2 * x * ratio * square * polynomial(square, [1 / power for power in range(3, 18, 2)])
    # A large x would multiply the rounding in two large logs, so they are taken in units of x.
    unit = jnp.where((x > 128) & (mean > 1), x, 1)
    return jnp.where(jnp.abs(ratio) < 0.36, near, x * (jnp.log(x / unit) - jnp.log(mean / unit)) - gap)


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
    # Arithmetic on an argument may leave it a hair outside its range.
    p = jnp.where(jnp.abs(p - jnp.clip(p, 0, 1)) < _HAIR, jnp.clip(p, 0, 1), p)
    n = jnp.where(jnp.abs(n - jnp.round(n)) < _HAIR * n, jnp.round(n), n)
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
    return jnp.where(y > 0, normal(jnp.log(y), mu, sd) - jnp.log(y), -jnp.inf)


def student_t(y: Array, df: Array, loc: Array, scale: Array) -> Array:
    half = df / 2
    level = half * jnp.log1p(1 / df) + _stirling_error(half + 0.5) - _stirling_error(half) - (1 + _LOG_TWO_PI) / 2
    density = level - (half + 0.5) * jnp.log1p(((y - loc) / scale) ** 2 / df) - jnp.log(scale)
    return jnp.where(df > 0, jnp.where(scale == 0, jnp.where(y == loc, 0, -jnp.inf), density), jnp.nan)


def _student_tail(bound: Array, side: Array, df: Array, loc: Array, scale: Array) -> Array:
    z = side * (bound - loc) / scale
    df, z = jnp.broadcast_arrays(df, z)
    is_near = z * z < jnp.minimum(df, 3)
    lesser = jnp.where(is_near, 1 - betainc(0.5, df / 2, z * z / (df + z * z)), betainc(df / 2, 0.5, df / (df + z * z)))
    return jnp.where(scale >= 0, jnp.where(z > 0, jnp.log(lesser / 2), jnp.log1p(-lesser / 2)), jnp.nan)


# log(Φ(-x) exp(x²/2)/t) is smooth in t = 4/(4 + x) for all x ≥ 0. Its series in 2t - 1 is good to 1e-8.
_MILLS = np.polynomial.chebyshev.cheb2poly(
    np.polynomial.chebyshev.chebinterpolate(lambda u: np.log(special.erfcx((8 / (u + 1) - 4) / 2**0.5) / (u + 1)), 11)
).tolist()


def log_ndtr(x: Array) -> Array:
    """log Φ(x). JAX's own is four times slower, which a fixed-step filter feels."""
    t = 4 / (4 + jnp.abs(x))
    lesser = polynomial(2 * t - 1, _MILLS) + jnp.log(t) - x * x / 2
    return jnp.where(x < 0, lesser, log_near_one(-jnp.exp(lesser)))


def _normal_tail(bound: Array, side: Array, mean: Array, sd: Array) -> Array:
    certain = jnp.where(side * (mean - bound) >= 0, 0, -jnp.inf)
    return jnp.where(sd > 0, log_ndtr(side * (mean - bound) / sd), jnp.where(sd == 0, certain, jnp.nan))


def rounded_normal(y: Array, mean: Array, sd: Array) -> Array:
    """A normal rounded to the nearest count, with all below a half counted as zero."""
    z, half = jnp.abs(y - mean) / sd, 0.5 / sd
    near, far = log_ndtr(jnp.where(y == 0, (0.5 - mean) / sd, half - z)), log_ndtr(-half - z)
    slope = jnp.maximum(z * half, 1e-6)
    narrow = normal(y, mean, sd) + slope + jnp.log(-jnp.expm1(-2 * slope) / (2 * slope)) - half * half / 6
    band = jnp.where(2 * half < _NARROW, narrow, near + jnp.log(-jnp.expm1(jnp.minimum(far - near, -1e-30))))
    density = jnp.where((y == 0) | (near == -jnp.inf), near, band)
    certain = jnp.where(y == jnp.maximum(jnp.floor(mean + 0.5), 0), 0, -jnp.inf)
    return jnp.where(sd > 0, density, jnp.where(sd == 0, certain, jnp.nan))


def beta_binomial(y: Array, a: Array, b: Array, n: Array) -> Array:
    """By Bayes' rule at one chance p: the binomial, times the prior density over the posterior's."""
    n = jnp.where(jnp.abs(n - jnp.round(n)) < _HAIR * n, jnp.round(n), n)
    misses, whole = jnp.maximum(n - y, 0), a + b + n
    p, q = (a + y) / whole, (b + misses) / whole

    def beta_density(first: Array, second: Array) -> Array:
        return _two_outcomes(first, second, p, q) + jnp.log(first * (second / (first + second)))

    ends = jnp.where(n == 0, 0, n * jnp.where(y == 0, _log_chance(q, p), _log_chance(p, q)))
    density = jnp.where((y == 0) | (y == n), ends, _two_outcomes(y, misses, p, q))
    density = jnp.where(y > n, -jnp.inf, density + beta_density(a, b) - beta_density(a + y, b + misses))
    return jnp.where((a > 0) & (b > 0) & (n >= 0) & (n == jnp.round(n)), density, jnp.nan)


def _log_chance(chance: Array, rest: Array) -> Array:
    return jnp.where(chance < 0.5, jnp.log(chance), jnp.log1p(-rest))


def _beta_binomial_tail(bound: Array, side: Array, a: Array, b: Array, n: Array) -> Array:
    """Its terms may fall and rise again, so all are summed."""
    bound, side, a, b, n = jnp.broadcast_arrays(bound, side, a, b, n)
    first, last = jnp.where(side > 0, bound.clip(0), 0), jnp.where(side > 0, n, jnp.minimum(bound, n))

    def add_term(taken: Array, total: Array) -> Array:
        term = beta_binomial(first + taken, a, b, n)
        return jnp.where(first + taken <= last + 0.5, jnp.logaddexp(total, term), total)

    terms = jnp.max(jnp.where(side != 0, jnp.nan_to_num(last - first) + 1.5, 0)).astype(jnp.int32)
    return lax.fori_loop(np.int32(0), terms, add_term, 0 * beta_binomial(0 * n, a, b, n) - jnp.inf)


def _chance_that(holds: Callable[[int], Array], chances: Sequence[Array]) -> Array:
    return functools.reduce(
        jnp.add, [jnp.where(holds(position), chance, 0) for position, chance in enumerate(chances, 1)]
    )


def _log_chance_that(holds: Callable[[int], Array], chances: Sequence[Array]) -> Array:
    """Of the positions, from 1, at which something holds."""
    is_law = jnp.abs(functools.reduce(jnp.add, chances) - 1) <= SUM_TOLERANCE
    is_law &= functools.reduce(jnp.minimum, chances) > -_HAIR
    return jnp.where(is_law, jnp.log(jnp.maximum(_chance_that(holds, chances), 0)), jnp.nan)


def _count_tail(
    log_density: Callable[..., Array], rise: Callable[..., Array], mean_of: Callable[..., Array]
) -> Callable[..., Array]:
    """`rise(k, ...)` is the probability of k + 1 over that of k. The tail away from the mean is summed."""

    def log_tail(bound: Array, side: Array, *arguments: Array) -> Array:
        bound, side, mean, *given = jnp.broadcast_arrays(bound, side, mean_of(*arguments), *arguments)
        direct = side * (bound - mean) > 0
        first, step = jnp.where(direct, bound, bound - side), jnp.where(direct, side, -side)

        def add_term(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            taken, term, total = carry
            k = first + step * taken
            term = term * jnp.where(step > 0, rise(k, *given), jnp.where(k > 0, 1 / rise(k - 1, *given), 0))
            term = jnp.where((term > 1e-9 * total) & (term < jnp.inf), term, 0)
            return taken + 1, term, total + term

        ones = jnp.ones(mean.shape, jnp.result_type(bound, mean, *given))
        start: tuple[Array, ...] = jnp.int32(0), jnp.abs(step) * ones, ones
        total = lax.while_loop(lambda carry: carry[1].any(), add_term, start)[2]
        summed = jnp.where(first < 0, -jnp.inf, log_density(first, *given) + jnp.log(total))
        return jnp.where(direct, summed, jnp.log(-jnp.expm1(jnp.minimum(summed, 0))))

    return log_tail


def _count_variance(y: Array, mean: Array) -> Array:
    return jnp.maximum(mean, 0.3 + y / 10)


class Family(NamedTuple):
    """The functions that make up one law of noise."""

    log_density: Callable[..., Array]  # NaN for arguments outside the family's range
    misfit: Callable[..., tuple[Array, Array]]  # observed minus expected, and its variance
    log_tail: Callable[..., Array]  # of (bound, side, ...): the chance of `bound` or more (side 1) or less (-1)
    is_continuous: bool = False

    def log_within(self, bound: Array, side: Array, width: Array, *given: Array) -> Array:
        """As `log_tail`, for values at most `width` beyond the bound: a difference of two tails, away from the mean."""
        step, is_range = 0 if self.is_continuous else 1, width < np.inf
        width = jnp.where(is_range, width, 0)
        turns = is_range & (self.misfit(bound + width / 2, *given)[0] < 0)
        near, side = jnp.where(turns, bound + width, bound), jnp.where(turns, -1, side)
        far = near + side * (width + step)
        near, far = self.log_tail(near, side, *given), self.log_tail(far, side * is_range, *given)
        return jnp.where(is_range & (far > -jnp.inf), near + jnp.log(-jnp.expm1(jnp.minimum(far - near, 0))), near)


def _beta_binomial_misfit(y: Array, a: Array, b: Array, n: Array) -> tuple[Array, Array]:
    mean = n * a / (a + b)
    return y - mean, _count_variance(y, mean) * b / (a + b) * (a + b + n) / (a + b + 1)


def _zero_inflated(law: Family) -> Family:
    def mixed(p: Array, has_zero: Array, log_chance: Array) -> Array:
        both = jnp.logaddexp(jnp.where(has_zero, jnp.log(p), -jnp.inf), jnp.log1p(-p) + log_chance)
        return jnp.where((p >= 0) & (p <= 1), both, jnp.nan)

    def misfit(y: Array, p: Array, *given: Array) -> tuple[Array, Array]:
        """A zero far from the law's mean says little."""
        gap, variance = law.misfit(y, *given)
        return gap, variance + jnp.where((y == 0) & (p > 0), gap * gap, 0)

    return Family(
        lambda y, p, *given: mixed(p, y == 0, law.log_density(y, *given)),
        misfit,
        lambda bound, side, p, *given: mixed(p, side * bound <= 0, law.log_tail(bound, side, *given)),
    )


def _mixture(first: Family, second: Family, split: int) -> Family:
    """The first law has so many arguments."""

    def mixed(method: str, leading: int) -> Callable[..., Array]:
        def log_chance(*arguments: Array) -> Array:
            cell, (p, *given) = arguments[:leading], arguments[leading:]
            these, those = getattr(first, method)(*cell, *given[:split]), getattr(second, method)(*cell, *given[split:])
            return jnp.where((p >= 0) & (p <= 1), jnp.logaddexp(jnp.log(p) + these, jnp.log1p(-p) + those), jnp.nan)

        return log_chance

    def misfit(y: Array, p: Array, *given: Array) -> tuple[Array, Array]:
        """The likelier law's, and a value far from that says little."""
        pairs = zip(first.misfit(y, *given[:split]), second.misfit(y, *given[split:]))
        gap, variance = (jnp.where(p >= 0.5, *pair) for pair in pairs)
        return gap, jnp.maximum(variance, gap * gap / 9)

    return Family(mixed("log_density", 1), misfit, mixed("log_tail", 2), first.is_continuous)


def inner_laws(name: str) -> list[tuple[str, int]]:
    """Each with its number of arguments. "Mixture Poisson ZeroInflated Poisson" has two, and "Poisson" none."""
    words, found = name.split()[1:], []
    while words:
        wanted, arguments, taken = 1, 0, list[str]()
        while wanted:
            taken.append(word := words.pop(0))
            wanted += {"Mixture": 1, "ZeroInflated": 0}.get(word, -1)
            arguments += len(inspect.signature(FAMILIES[word].log_density).parameters) - 1 if word in FAMILIES else 1
        found.append((" ".join(taken), arguments))
    return found


def family_named(name: str) -> Family:
    if not (inner := inner_laws(name)):
        return FAMILIES[name]
    laws = [family_named(own) for own, _ in inner]
    return _zero_inflated(laws[0]) if len(laws) == 1 else _mixture(laws[0], laws[1], inner[0][1])


FAMILIES = {
    "Bernoulli": Family(
        lambda y, p: binomial(y, jnp.ones_like(p), p),
        lambda y, p: (y - p, jnp.maximum(p * (1 - p), 0.1)),
        lambda bound, side, p: _log_chance_that(lambda position: side * (position - 1 - bound) >= 0, (1 - p, p)),
    ),
    "BetaBinomial": Family(beta_binomial, _beta_binomial_misfit, _beta_binomial_tail),
    "OneOf": Family(
        lambda y, *chances: _log_chance_that(lambda position: y == position, chances),
        lambda y, *chances: (1 - _chance_that(lambda position: y == position, chances), 0.25 + 0 * y),
        lambda bound, side, *chances: _log_chance_that(lambda position: side * (position - bound) >= 0, chances),
    ),
    "Poisson": Family(
        poisson,
        lambda y, mean: (y - mean, _count_variance(y, mean)),
        _count_tail(poisson, lambda k, mean: mean / (k + 1), lambda mean: mean),
    ),
    "Binomial": Family(
        binomial,
        lambda y, n, p: (y - n * p, _count_variance(y, n * p) * jnp.maximum(1 - p, 0)),
        _count_tail(binomial, lambda k, n, p: jnp.maximum(n - k, 0) * p / ((k + 1) * (1 - p)), lambda n, p: n * p),
    ),
    "NegativeBinomial2": Family(
        negative_binomial,
        lambda y, mean, k: (y - mean, _count_variance(y, mean) * (1 + jnp.maximum(mean, y / 10) / k)),
        _count_tail(negative_binomial, lambda n, mean, k: (n + k) / (n + 1) * mean / (mean + k), lambda mean, _: mean),
    ),
    "Normal": Family(normal, lambda y, mean, sd: (y - mean, sd * sd), _normal_tail, True),
    "StudentT": Family(
        student_t,
        lambda y, df, loc, scale: (y - loc, (df * scale * scale + (y - loc) ** 2) / (df + 1)),
        _student_tail,
        True,
    ),
    "LogNormal": Family(
        log_normal,
        lambda y, mu, sd: (jnp.log(y) - mu, sd * sd),
        lambda bound, side, mu, sd: _normal_tail(jnp.log(jnp.maximum(bound, 0)), side, mu, sd),
        True,
    ),
    "RoundedNormal": Family(
        rounded_normal,
        lambda y, mean, sd: (y - mean, sd * sd + 1 / 12),
        lambda bound, side, *given: jnp.where(
            (side > 0) & (bound < 1), 0, _normal_tail(bound - side / 2, side, *given)
        ),
    ),
}
