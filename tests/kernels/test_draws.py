"""The samplers in lanes, against SciPy's laws."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxsmc.kernels import draws, quantiles
from jaxsmc.kernels.near_one import chance_of_any, log_near_one
from jaxsmc.kernels.random_bits import Seed

SIZE = 1 << 20
LEVELS = np.array([1e-5, 1e-4, 1e-3, 0.01, *np.linspace(0.04, 0.96, 24), 0.99, 1 - 1e-3, 1 - 1e-4, 1 - 1e-5])


@functools.partial(jax.jit, static_argnums=0)
def sample(sampler, *arguments):
    return sampler(Seed((jnp.uint32(1), jnp.uint32(2)), jnp.arange(SIZE, dtype=jnp.uint32)).generator(), *arguments)[0]


def assert_follows(drawn, law):
    """In bins that reach far into both tails, each alone and all together."""
    edges = np.unique(law.ppf(LEVELS))
    edges = edges[law.sf(edges) > 0]
    expected = SIZE * np.diff([0, *law.cdf(edges), 1])
    found = np.bincount(np.searchsorted(edges, np.asarray(drawn, float)), minlength=len(expected))
    assert np.minimum(stats.poisson.cdf(found, expected), stats.poisson.sf(found - 1, expected)).min() > 1e-5
    assert stats.chi2.sf(np.sum(((found - expected) ** 2 / expected)[expected > 5]), len(expected)) > 1e-4


@pytest.mark.parametrize("mean", [2e-5, 0.3, 9.99, 17.99, 18, 37.5, 5000.25, 3e7, 1e9])
def test_poisson(mean):
    assert_follows(sample(draws.poisson, np.float32(mean)), stats.poisson(mean))


@pytest.mark.parametrize(
    ("n", "p"),
    [
        (1, 0.3),
        (19, 0.5),
        (35, 0.5),
        (36, 0.5),
        (40, 0.8),
        (3000, 0.003),
        (3000, 0.009),
        (10**5, 1e-9),
        (10**9, 1e-9),
        (10**9, 3e-8),
        (10**9, 0.25),
        (10**9, 1 - 1e-9),
        (123_456_789, 0.5),
    ],
)
def test_binomial(n, p):
    drawn = sample(draws.binomial, np.int32(n), np.float32(p), np.float32(1 - p))
    assert_follows(drawn, stats.binom(n, p))
    if n * p * (1 - p) > 1e4:  # float32 could not tell these apart
        assert stats.chisquare(np.bincount(drawn % 16)).pvalue > 1e-4


@jax.jit
def counts_at(n, p, tail, upper):
    """A Poisson with mean n where p is 0."""
    laws = draws.poisson_law(n), draws.binomial_law(n, p, 1 - p)
    return jnp.where(p == 0, *(quantiles.count_at(law, tail, upper) for law in laws))


@pytest.mark.parametrize("p", [0, 1e-7, 0.01, 0.125, 0.3, 0.5])
def test_a_large_mean_is_inverted_exactly_on_both_sides_of_every_jump_out_to_the_least_tail(p):
    p = float(np.float32(p))
    for mean in np.geomspace(quantiles.SMALL_MEAN + 0.01, 100 if 0 < p < 1e-3 else 5000, 30):
        n = np.float32(np.ceil(mean / p) if p else mean)
        law = stats.binom(int(n), p) if p else stats.poisson(float(n))
        k = np.resize(np.arange(max(0, int(mean - 9 * mean**0.5)), int(mean + 9 * mean**0.5 + 20)), 2048)
        margin = (1e-4 + 1e-5 * mean**0.5) * law.pmf(k)  # float32's rounding; the expansion alone errs far more
        for upper, edges in ((False, (law.cdf(k - 1), law.cdf(k))), (True, (law.sf(k), law.sf(k - 1)))):
            for tail in (edges[0] + margin, edges[1] - margin):
                usable = (tail >= 2.0**-50) & (tail <= 0.5)
                given = np.full(2048, n), np.full(2048, p, np.float32), np.float32(np.where(usable, tail, 0.5))
                assert np.array_equal(np.asarray(counts_at(*given, np.full(2048, upper)))[usable], k[usable])


def test_the_normal_quantile_keeps_float32_precision_in_the_far_tail():
    tail = np.geomspace(2.0**-50, 0.5, 5000, dtype=np.float32)
    assert np.asarray(quantiles.normal_beyond(tail)) == pytest.approx(stats.norm.isf(tail.astype(float)), rel=6e-7)


@pytest.mark.slow
def test_certain_outcomes():
    for n, p in ((0, 0.5), (7, 0.0), (10**9 - 1, 1.0)):
        assert (sample(draws.binomial, np.int32(n), np.float32(p), np.float32(1 - p)) == n * p).all()
    assert not sample(draws.poisson, np.float32(0)).any()
    assert (sample(draws.unit_gamma, np.float32(np.inf)) == 1).all()


@pytest.mark.parametrize("shape", [0.2, 0.99, 1, 3.3, 500, 1e7])
def test_gamma(shape):
    assert_follows(sample(draws.unit_gamma, np.float32(shape)), stats.gamma(shape, scale=1 / shape))


@pytest.mark.parametrize(
    ("family", "arguments", "law"),
    [
        ("BetaBinomial", (0.7, 3.0, 50), stats.betabinom(50, 0.7, 3)),
        ("DiscreteUniform", (3, 40), stats.randint(3, 41)),
        ("GammaPoisson", (3.0, 0.25), stats.nbinom(3, 0.2)),
        ("Geometric", (0.1,), stats.geom(0.1, loc=-1)),
        ("NegativeBinomial2", (12.0, 3.0), stats.nbinom(3, 0.2)),
    ],
)
@pytest.mark.slow
def test_the_families_built_on_them(family, arguments, law):
    typed = [np.int32(argument) if isinstance(argument, int) else np.float32(argument) for argument in arguments]
    assert_follows(sample(draws.COUNT_SAMPLERS[family], *typed), law)


def test_the_short_series_keep_float32_precision():
    excess = np.float32([-0.5, -0.2, -1e-9, 1e-4, 0.3, 1])
    assert np.asarray(log_near_one(excess)) == pytest.approx(np.log1p(excess.astype(float)), rel=4e-7)
    hazard = np.float32([1e-12, 1e-3, 0.349, 0.351, 5, 200])
    found = chance_of_any(hazard, jnp.exp(-hazard))
    assert np.asarray(found) == pytest.approx(-np.expm1(-hazard.astype(float)), rel=4e-7, abs=0)


def test_the_most_extreme_bits_never_give_more_hits_than_trials():
    trials, chances = (
        grid.ravel() for grid in np.meshgrid(np.arange(1, 33, dtype=np.int32), np.linspace(0.01, 0.99, 64))
    )
    zeros, found = jnp.zeros(len(trials), jnp.uint32), []
    for first in (0, 1 << 7):  # the least tails, on each side
        generator = zeros + first, zeros + first, zeros, zeros
        found.append(
            np.asarray(jax.jit(draws.binomial)(generator, trials, np.float32(chances), np.float32(1 - chances))[0])
        )
    assert ((np.min(found, axis=0) >= 0) & (np.max(found, axis=0) <= trials)).all() and (found == trials).any()
