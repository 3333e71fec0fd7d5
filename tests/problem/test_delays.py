"""delayed(), against quadrature and enumeration."""

import functools
import itertools

import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxsmc
from jaxsmc import InputError, Model
from jaxsmc.models.delay_laws import DELAY_LAWS, integrated_chance
from jaxsmc.models.distributions import read_call
from jaxsmc.models.expressions import parse
from tests.common import assert_mean

LAWS = {
    "Beta(2, 3)": stats.beta(2, 3),
    "BetaProportion(0.4, 5)": stats.beta(2, 3),
    "Chi2(3)": stats.chi2(3),
    "Exponential(2)": stats.expon(scale=0.5),
    "Gamma(2.5, 2)": stats.gamma(2.5, scale=0.5),
    "HalfCauchy(2)": stats.halfcauchy(scale=2),
    "HalfNormal(2)": stats.halfnorm(scale=2),
    "InverseGamma(0.7, 2)": stats.invgamma(0.7, scale=2),
    "Kumaraswamy(1, 3)": stats.beta(1, 3),
    "LogNormal(0.3, 0.6)": stats.lognorm(0.6, scale=np.exp(0.3)),
    "LogUniform(0.5, 3)": stats.loguniform(0.5, 3),
    "Pareto(0.5, 1)": stats.pareto(1, scale=0.5),
    "TruncatedCauchy(0, 2, low=0)": stats.halfcauchy(scale=2),
    "TruncatedNormal(1, 2, low=0.5, high=3)": stats.truncnorm(-0.25, 1, 1, 2),
    "Uniform(0.5, 2)": stats.uniform(0.5, 1.5),
    "Weibull(2, 1.5)": stats.weibull_min(1.5, scale=2),
}


@pytest.mark.parametrize("family", DELAY_LAWS)
def test_each_law_against_quadrature(family):
    (text,) = (one for one in LAWS if one.startswith(f"{family}("))
    lags = np.array([0, 0.3, 0.9, 2.5, 7])
    found = integrated_chance(read_call(parse(text, ""), tuple(DELAY_LAWS), ""), {}, lags, "")
    assert found == pytest.approx([integrate.quad(LAWS[text].cdf, 0, lag, limit=200)[0] for lag in lags], abs=1e-6)


def shares(edges, mean):
    """[period of the firing, period in which its delay ends]."""
    law, periods = stats.gamma(2, scale=mean / 2), list(itertools.pairwise(edges))
    nodes, weights = np.polynomial.legendre.leggauss(24)
    times = [early + (late - early) * (nodes + 1) / 2 for early, late in periods]
    return np.array([[weights @ (law.cdf(b - one) - law.cdf(a - one)) / 2 for a, b in periods] for one in times])


MODEL = Model(
    "arrival: -> X; k",
    constants={"k": 2},
    priors={"wait": "LogNormal(0.3, 0.5)"},
    initial={"X": 0},
    start=0,
    observe={"deaths": "Poisson(3*delayed(arrival, Gamma(2, 2/wait)))"},
)
EDGES, DATA = [0, 1, 2, 3, 4, 5], {"time": [1, 2, 3], "deaths": [1, 6, 11]}
FIRINGS = np.array(list(itertools.product(range(16), repeat=3)))


def joint(wait):
    """The chance of each history of firings and of the data; and what that history leaves due in each period."""
    due = FIRINGS @ shares(EDGES, wait)[:3]
    return stats.poisson.pmf(FIRINGS, 2).prod(1) * stats.poisson.pmf(DATA["deaths"], 3 * due[:, :3]).prod(1), due


def test_simulated_delays_convolve_each_path_s_own_firings():
    edges = [0, 0.5, 2, 2.2, 5]
    paths = jaxsmc.simulate(0, MODEL, {"wait": 1.5}, edges[1:], 20_000, observe=True)
    means = 3 * np.diff(paths["X"], prepend=0) @ shares(edges, 1.5)
    assert paths.expected("deaths") == pytest.approx(means, abs=2e-3)
    assert_mean(paths["deaths"][:, -1] - means[:, -1], 0)


def test_the_likelihood_sums_over_the_hidden_firings():
    found = jaxsmc.log_likelihood(0, MODEL, DATA, {"wait": 1.5}, 20_000)
    assert found.standard_error < 0.03
    assert abs(found - np.log(joint(1.5)[0].sum())) < 4 * found.standard_error


@pytest.mark.slow
def test_a_long_series_forgets_nothing_that_is_still_due():
    """With the firings seen, the likelihood is a product."""
    model = Model(**MODEL.description() | {"observe": MODEL.description()["observe"] | {"new": "count(arrival)"}})
    times = np.cumsum(np.random.default_rng(0).choice([0.5, 1], 150))
    drawn = jaxsmc.simulate(0, model, {"wait": 0.8}, times, observe=True)
    new, deaths = drawn["new"][0], drawn["deaths"][0]
    truth = stats.poisson.logpmf(new, 2 * np.diff(times, prepend=0)).sum()
    truth += stats.poisson.logpmf(deaths, 3 * new @ shares([0, *times], 0.8)).sum()
    found = jaxsmc.log_likelihood(0, model, {"time": times, "new": new, "deaths": deaths}, {"wait": 0.8}, 4000)
    assert found.standard_error < 0.3
    assert abs(found - truth) < 4 * found.standard_error + 0.01


@functools.cache
def fitted():
    return jaxsmc.fit(0, MODEL, {name: cells[:2] for name, cells in DATA.items()}, 200).update(1, DATA, ess=1000)


@functools.cache
def truth():
    """The posterior mean of the wait; and of what is due, and what is still to come, in the next two periods."""
    waits = np.exp(0.3 + 0.5 * np.linspace(-4, 4, 33))
    chances, due = map(np.array, zip(*map(joint, waits)))
    weights = special.softmax(np.log(chances + 1e-300) - np.linspace(-4, 4, 33)[:, None] ** 2 / 2)
    coming = np.array([2 * shares(EDGES, one)[3:, 3:].sum(axis=0) for one in waits])
    return weights.sum(axis=1) @ waits, np.einsum("wf,wfp->p", weights, due)[3:], weights.sum(axis=1) @ coming


@pytest.mark.slow
def test_the_posterior_of_a_delay_s_mean():
    assert fitted().method == "exact"
    assert abs(fitted().mean["wait"] - truth()[0]) < 4 * fitted().mcse["wait"]


@pytest.mark.slow
def test_a_forecast_includes_what_is_on_its_way(tmp_path):
    fitted().save(tmp_path, report=True)
    saved, (_, due, coming) = jaxsmc.load(tmp_path), truth()
    for changes, mean in (({}, due + coming), ({"k": 0}, due)):
        found = saved.forecast(0, [4, 5], 1000, changes=changes).expected("deaths")
        assert (np.abs(found.mean(axis=0) - 3 * mean) < 4 * found.std(axis=0) * np.sqrt(2 / 1000)).all()
    assert saved.check(0).passed


def test_liu_west_and_the_master_equation_refuse_delays():
    with pytest.raises(InputError, match="delayed"):
        jaxsmc.fit(0, MODEL, DATA, method="liu-west")
    with pytest.raises(InputError, match="delays"):
        jaxsmc.fit(0, MODEL, DATA, likelihood="master-equation")
