"""Posteriors against quadrature of the master equation or of closed forms."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from jaxsmc import Model, fit, load_model
from tests.common import (
    SHARED,
    SIR_DATA,
    assert_matches,
    needs_shared,
    sir,
    sir_data,
    sir_filter,
    sir_log_prior,
    sir_posterior,
    warns,
)
from tests.master_equation import quadrature


@pytest.mark.parametrize("proposal", ["blind", "steered", "guided", "auto"])
@pytest.mark.parametrize("coupling", [False, True])
@pytest.mark.slow
def test_every_variant_of_liu_west(proposal, coupling):
    posterior = fit(0, sir(), SIR_DATA, ess=2000, method="liu-west", proposal=proposal, coupling=coupling)
    assert_matches(posterior, sir_posterior(), mean=0.2, sd=0.15, evidence=0.25)
    assert (posterior.method, posterior.approximate) == ("liu-west", True)
    assert all(step["ess"] >= 2000 for step in posterior.steps)
    assert posterior.simulations == sum(step["simulations"] for step in posterior.steps)
    if proposal != "auto":
        assert {(step["proposal"], step["coupled"]) for step in posterior.steps[1:]} == {
            (proposal, coupling and proposal != "guided")
        }


@pytest.mark.parametrize("hidden", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_default_is_exact(hidden):
    posterior = fit(1, sir(), sir_data(hidden), ess=3000)
    assert (posterior.method, posterior.approximate) == ("exact", False)
    assert posterior.ess >= 3000
    assert_matches(posterior, sir_posterior(hidden), mean=0.1, evidence=0.12)


@pytest.mark.parametrize("proposal", ["blind", "guided"])
@pytest.mark.slow
def test_bounded_priors_have_their_jacobian_under_coupling(proposal):
    model = sir(priors={"beta": "Uniform(0.02, 0.12)", "gamma": "Uniform(0.1, 1.5)"})
    data = {name: cells[:2] for name, cells in SIR_DATA.items()}
    edges = [np.geomspace(*bounds, 31) for bounds in ((0.02, 0.12), (0.1, 1.5))]
    truth = quadrature(
        lambda *theta: sir_filter(*theta, data)[0] - np.log(0.1 * 1.4),
        *(np.sqrt(edge[1:] * edge[:-1]) for edge in edges),
    )
    posterior = fit(2, model, data, ess=6000, method="liu-west", proposal=proposal)
    assert_matches(posterior, truth, mean=0.06, sd=0.05, evidence=0.06)
    assert 0.02 <= posterior.values[:, 0].min() <= posterior.values[:, 0].max() <= 0.12


DECAY = "X -> ; a*X\nX -> ; b*X"
DECAY_DATA = {"time": [0, 0.5, 1, 2], "X": [400, 240, 150, 52]}


def decay_log_likelihood(rate, data=DECAY_DATA):
    return stats.binom.logpmf(data["X"][1:], data["X"][:-1], np.exp(-rate * np.diff(data["time"]))).sum()


@pytest.mark.slow
def test_a_ridge_where_only_a_sum_is_identified():
    model = Model(DECAY, priors={"a": "LogNormal(-1, 1)", "b": "LogNormal(-1, 1.5)"})
    by_total = [decay_log_likelihood(rate) for rate in np.linspace(0.001, 3, 3000)]
    axis = np.geomspace(2e-4, 1.5, 350)

    def log_posterior(a, b):
        prior = -((np.log(a) + 1) ** 2) / 2 - (np.log(b) + 1) ** 2 / 4.5 - np.log(2 * np.pi * 1.5 * a * b)
        return prior + by_total[np.clip(round(1000 * (a + b)) - 1, 0, 2999)]

    assert_matches(
        fit(3, model, DECAY_DATA, ess=3000, method="exact"),
        quadrature(log_posterior, axis, axis),
        mean=0.1,
        evidence=0.15,
    )


@pytest.mark.slow
def test_a_skewed_posterior_and_rates_of_very_different_sizes():
    model = Model("-> X; fast\n-> Y; 1e9*slow", priors={"fast": "Gamma(2, 0.002)", "slow": "Exponential(1e9)"})
    posterior = fit(4, model, {"time": [0, 0.02], "X": [0, 25], "Y": [0, 0]}, ess=4000)
    truths = {"fast": stats.gamma(27, scale=1 / 0.022), "slow": stats.expon(scale=1 / 1.02e9)}
    for name, truth in truths.items():
        row = posterior.summary()[name]
        assert abs(row["mean"] - truth.mean()) < 4 * row["mcse"] < 0.1 * truth.std()
        np.testing.assert_allclose(truth.cdf([row["q025"], row["q500"], row["q975"]]), [0.025, 0.5, 0.975], atol=0.03)
    assert abs(posterior.log_evidence - stats.nbinom.logpmf(25, 2, 0.002 / 0.022) + np.log(1.02)) < 0.1


@pytest.mark.slow
def test_an_unknown_noise_parameter_and_a_model_with_no_speed():
    model = Model(
        "arrive: -> X; 20",
        priors={"rho": "Beta(2, 2)"},
        initial={"X": 0},
        observe={"seen": "Binomial(count(arrive), rho)"},
        start=0,
    )
    data, edges = {"time": [1, 2, 3], "seen": [7, 4, 9]}, np.geomspace(0.02, 0.999, 400)
    truth = quadrature(
        lambda rho: stats.poisson.logpmf(data["seen"], 20 * rho).sum() + stats.beta.logpdf(rho, 2, 2), edges
    )
    posterior = fit(5, model, data, ess=2000, proposal="blind")
    assert_matches(posterior, truth)
    assert not any(step["coupled"] for step in posterior.steps)


@pytest.mark.slow
def test_replicates_share_one_posterior():
    other = {"time": [5, 6], "S": [20, 16], "I": [3, None]}
    model, axes = sir(), (np.geomspace(0.015, 0.3, 17), np.geomspace(0.15, 4, 17))
    truth = quadrature(
        lambda *theta: sir_filter(*theta)[0] + sir_filter(*theta, other)[0] + sir_log_prior(*theta), *axes
    )
    assert_matches(fit(6, model, [other, SIR_DATA], ess=2000), truth)


@pytest.mark.slow
def test_standard_errors_match_the_spread_over_seeds():
    fits = [fit(seed, sir(), sir_data(hidden=True), ess=300) for seed in range(30)]
    for values, errors in (
        ([run.mean["beta"] for run in fits], [run.mcse["beta"] for run in fits]),
        ([run.log_evidence for run in fits], [run.log_evidence_se for run in fits]),
    ):
        assert 1 / 1.5 < np.std(values, ddof=1) / np.mean(errors) < 1.5


def test_over_budget_the_result_says_it_is_approximate_and_what_exact_costs():
    with warns("over the budget", "corrected by"):
        posterior = fit(0, sir(), SIR_DATA, ess=200, exact_budget=1e-6)
    described = posterior.to_dict()
    assert (described["method"], described["approximate"]) == ("moments", True)
    assert described["exact_cost"] > 1e-6
    assert "approximate" in repr(posterior) and "exact would cost about" in repr(posterior)


@pytest.mark.slow
def test_a_tolerance_is_labelled_approximate():
    with warns("within a tolerance"):
        posterior = fit(0, sir(), SIR_DATA, ess=200, tolerance={"I": 1})
    assert posterior.approximate
    assert "approximate" in repr(posterior.summary())


@pytest.mark.slow
def test_mass_on_a_bound_is_flagged_only_when_it_is_there():
    def flagged(prior):
        model = sir(priors={"beta": "Uniform(0.02, 0.12)", "gamma": "Uniform(0.1, 1.5)"}) if prior else sir()
        data = {"time": [0, 0.2], "S": [20, 8], "I": [3, 15]}
        return [text for text in fit(0, model, data, ess=500).warnings if "piles up" in text]

    with warns("piles up"):
        assert "'beta' piles up on its prior's upper bound, 0.12" in flagged(True)[0]
    assert not flagged(False)


@pytest.mark.slow
def test_a_seed_fixes_the_result_and_new_data_never_recompile(compilations):
    first = fit(7, sir(), SIR_DATA, ess=200, proposal="guided")
    compilations.clear()
    again = fit(7, sir(), pd.DataFrame(SIR_DATA), ess=200, proposal="guided")
    assert np.array_equal(first.values, again.values) and np.array_equal(first.log_weights, again.log_weights)
    assert fit(8, sir(), SIR_DATA, ess=200, proposal="guided").mean != first.mean
    fit(7, sir(), {"time": [1, 2, 4], "S": [50, 40, 22], "I": [2, 9, 11]}, ess=700, proposal="guided")
    assert not compilations


@needs_shared
@pytest.mark.parametrize("case", ["eyam", "influenza"])
@pytest.mark.slow
def test_real_data(case):
    exact = json.loads((SHARED / "cases" / case / "exact.json").read_text())
    with warns(*["Ignored columns"] * (case == "eyam")):
        posterior = fit(
            0, load_model(SHARED / "cases" / case / "model.toml"), SHARED / "data" / f"{case}.csv", ess=2000
        )
    means, sds = zip(*((truth["mean"], truth["sd"]) for truth in exact["parameters"].values()))
    assert posterior.method == "exact"
    assert_matches(posterior, (means, sds, exact["log_evidence"]))


@pytest.mark.slow
def test_a_very_vague_prior_is_still_cheap():
    model = Model("-> X; a\n-> Y; b", priors={"a": "LogNormal(0, 10)", "b": "LogNormal(0, 10)"})
    posterior = fit(0, model, {"time": [0, 1], "X": [0, 300], "Y": [0, 900]}, method="liu-west")
    assert posterior.simulations < 30_000
    assert abs(posterior.mean["a"] - 300) < 0.15 * 300**0.5 and abs(posterior.mean["b"] - 900) < 0.15 * 30
