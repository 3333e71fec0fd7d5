"""Priors that name other unknowns."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxsmc
from jaxsmc.problem.priors import JointPrior
from jaxsmc.runtime.random_streams import Streams

PRIORS = {"rate[g]": "LogNormal(centre[g], spread)", "slope": "Normal(0.2, 0.1)", "spread": "Gamma(4, 8)"}


def pooled(**priors):
    keywords = {"groups": {"g": 2}, "initial": {"X": 0}, "start": 0, "constants": {"size[g]": [1, 3]}}
    derived = {"centre[g]": "slope*size[g]"}
    return jaxsmc.Model("-> X[g]; rate[g]", priors=PRIORS | priors, derived=derived, **keywords)


def test_the_density_is_the_product_of_the_conditionals():
    prior = JointPrior(list(pooled().priors.values()))
    first, second, slope, spread = (values := prior.sample(Streams(0), 5)).T
    truth = stats.norm.logpdf(slope, 0.2, 0.1) + stats.gamma.logpdf(spread, 4, scale=1 / 8)
    truth += stats.lognorm.logpdf([first, second], spread, scale=np.exp([slope, 3 * slope])).sum(axis=0)
    assert prior.log_density(values) == pytest.approx(truth)


@pytest.mark.parametrize("is_traced", [False, True])
def test_draws_follow_their_parents(is_traced):
    prior = JointPrior(list(pooled().priors.values()))
    _, second, slope, spread = np.asarray(
        prior.draw(jax.random.key(0), 4000) if is_traced else prior.sample(Streams(0), 4000)
    ).T
    assert stats.kstest((np.log(second) - 3 * slope) / spread, "norm").pvalue > 1e-3


@pytest.mark.slow
def test_an_unknown_that_only_priors_name_needs_no_value():
    table = {"time": [2], "X[1]": [3], "X[2]": [1]}
    found = jaxsmc.log_likelihood(0, pooled(), table, {"rate": [1.0, 2.0]}, likelihood="master-equation")
    assert found == pytest.approx(stats.poisson.logpmf([3, 1], [2, 4]).sum(), abs=1e-4)
    assert jaxsmc.simulate(0, pooled(), {"rate": [0, 0]}, [1])["X"].max() == 0


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"slope": "Normal(rate[1], 1)"}, "defined in a circle"),
        ({"spread": "Gamma(shpe, 8)"}, "'shpe' is neither a constant nor an unknown"),
        ({"spread": "Gamma(X[1], 8)"}, "is neither a constant nor an unknown"),
        ({"spread": "Uniform(0, slope)"}, "the bounds of its law must be numbers"),
        ({"spread": "Normal(0, 1)"}, r"rate.1.: in LogNormal.*scale is out of range"),
    ],
)
def test_a_prior_that_cannot_be_is_refused(priors, message):
    with pytest.raises(jaxsmc.InputError, match=message):
        jaxsmc.fit(0, pooled(**priors), {"time": [2], "X[1]": [3], "X[2]": [1]})
