"""The package's master equation against the tests' own, against closed forms, and against simulation."""

import json

import numpy as np
import pytest
from scipy import linalg, stats

from jaxsmc import InputError, Model, fit, load_model, log_likelihood, read_series
from jaxsmc.likelihoods.master_equation import MasterEquation
from jaxsmc.problem.binding import bind, tables_from
from jaxsmc.runtime.workers import Workers
from tests.common import (
    SHARED,
    SIR_CHAIN,
    SIR_DATA,
    assert_matches,
    needs_shared,
    sir,
    sir_data,
    sir_filter,
    sir_posterior,
    warns,
)
from tests.likelihoods.test_simulated import HARD_CASES, hard_case
from tests.master_equation import advanced
from tests.problem.test_observations import arrivals

SOLVED = {"likelihood": "master-equation"}


def test_the_tests_own_solver_agrees_with_scipys():
    generator, start = SIR_CHAIN.generator((2.0, 9.0)), SIR_CHAIN.point((20, 3))
    np.testing.assert_allclose(advanced(generator, start), linalg.expm(generator.toarray()) @ start, atol=1e-12)


def assert_both_give(truth, model, data, params):
    solved = log_likelihood(0, model, data, params, **SOLVED)
    assert (solved.likelihood, solved.standard_error, solved.simulations) == ("master-equation", 0, 0)
    assert solved == pytest.approx(truth, abs=2e-4) and solved.lost_mass < 1e-4
    simulated = log_likelihood(0, model, data, params, 8000, likelihood="simulated")
    assert simulated.likelihood == "simulated" and abs(simulated - truth) < 4 * simulated.standard_error + 1e-3


@pytest.mark.parametrize("hidden", [False, True])
def test_an_epidemic(hidden):
    assert_both_give(sir_filter(0.08, 1, sir_data(hidden))[0], sir(), sir_data(hidden), {"beta": 0.08, "gamma": 1})


@pytest.mark.slow
@pytest.mark.parametrize("case", HARD_CASES)
def test_small_networks(case):
    model, data, params, truth = hard_case(case)
    assert_both_give(truth, model, data, params)


@pytest.mark.slow
def test_counters_covariates_censoring_and_repeats():
    model = Model(
        "x: C -> C; k*open\ny: C -> C; 1.5",
        initial={"C": 1},
        observe={"a": "Binomial(count(x), seen)", "b": "accrued(y)"},
    )
    data = {"time": [0, 1, 2, 2], "open": [1, 3, None, None], "seen": [None, 0.5, 0.2, 0.2]}
    data |= {"a": [None, 2, 1, 3], "b": [None, None, "<3", None]}
    x = np.arange(60)
    repeated = np.log(stats.poisson.pmf(x, 6) @ (stats.binom.pmf(1, x, 0.2) * stats.binom.pmf(3, x, 0.2)))
    with warns("repeated measurements"):
        assert_both_give(stats.poisson.logpmf(2, 1) + repeated + stats.poisson.logcdf(2, 3), model, data, {"k": 2})


@pytest.mark.slow
def test_an_uncertain_start_with_a_start_row():
    initial, observe = {"X": "Poisson(3*m)", "Y": "Poisson(2)"}, {"seen": "Poisson(X)", "both": "X + Y"}
    model = Model("X -> ; k*X\nY -> ; k*Y", priors={"m": "Gamma(2, 1)"}, initial=initial, observe=observe)
    x, data = np.arange(10), {"time": [0, 1], "seen": [4, None], "both": [9, 5]}
    truth = stats.binom.pmf(x, 9, 0.75) @ stats.poisson.pmf(4, x) * stats.binom.pmf(5, 9, np.exp(-0.5))
    assert_both_give(np.log(truth), model, data, {"k": 0.5, "m": 2})


@pytest.mark.slow
@pytest.mark.long
def test_the_box_widens_until_nothing_that_matters_is_lost():
    model = Model("-> X; 300\nX -> ; X", initial={"X": 0}, observe={"y": "Poisson(X/100)"}, start=0)
    x = np.arange(900)
    truth = np.log(stats.poisson.pmf(x, 300 * (1 - np.exp(-2))) @ stats.poisson.pmf(2, x / 100))
    assert log_likelihood(0, model, {"time": [2], "y": [2]}, {}, **SOLVED) == pytest.approx(truth, abs=1e-4)
    far = log_likelihood(0, arrivals(n="X"), {"time": [0, 0.001], "n": [0, 40]}, {"lam": 1}, **SOLVED)
    assert far == pytest.approx(stats.poisson.logpmf(40, 0.001))


def test_one_column_may_name_an_individuals_state():
    model = Model("A -> B; a*A\nB -> C; B", observe={"state": "which(A, B, C)"})
    visits = [{"time": [0, 1, 3], "state": [1, 1, 3]}, {"time": [2, 2.5], "state": [2, 2]}]
    dead = 1 - np.exp(-1) - (np.exp(-1) - np.exp(-2))
    assert log_likelihood(0, model, visits, {"a": 0.5}, **SOLVED) == pytest.approx(-0.5 + np.log(dead) - 0.5)
    with pytest.raises(InputError, match="4 names no state"):
        log_likelihood(0, model, {"time": [0, 1], "state": [1, 4]}, {"a": 1})
    with pytest.raises(InputError, match="for one individual"):
        Model("A -> A + B; A", observe={"state": "which(A, B)"})


@pytest.mark.slow
def test_a_fit_and_all_that_follows_from_it():
    posterior = fit(0, sir(), sir_data(hidden=True), **SOLVED)
    assert_matches(posterior, sir_posterior(hidden=True), mean=0.08, sd=0.08, evidence=0.06)
    assert (posterior.likelihood, posterior.method, posterior.reliable) == ("master-equation", "exact", True)
    assert posterior.to_dict()["lost_mass"] < 1e-4
    assert sum(step["log_likelihood"] for step in posterior.steps) == pytest.approx(posterior.log_evidence, abs=0.3)
    simulated = fit(0, sir(), sir_data(hidden=True), likelihood="simulated")
    assert posterior.hidden_states()["I"]["mean"] == pytest.approx(simulated.hidden_states()["I"]["mean"], abs=0.8)
    assert posterior.forecast(0, [4], 8000)["I"].mean() == pytest.approx(
        simulated.forecast(0, [4], 8000)["I"].mean(), abs=0.3
    )
    assert len(posterior.update(1, {"time": [4], "S": [5]}).steps) == 5 and len(posterior.check(0).rows) == 3


@pytest.mark.parametrize(
    ("model", "data", "options", "message"),
    [
        (sir(), {"time": [0, 1], "S": [90_000, 50_000], "I": [10, 900]}, {}, "likely states number over"),
        (sir(step=0.1), SIR_DATA, {}, "fixed steps"),
        (sir(), SIR_DATA, {"method": "liu-west"}, "for the simulated likelihood"),
        (Model("X -> ; k*(X - 30)", priors={"k": "Gamma(1, 1)"}), {"time": [0, 1], "X": [20, 10]}, {}, "is negative"),
    ],
)
def test_where_it_cannot_serve_it_says_why(model, data, options, message):
    with pytest.raises(InputError, match=message):
        fit(0, model, data, **SOLVED, **options)


@needs_shared
@pytest.mark.slow
def test_the_published_panel():
    folder = SHARED / "cases" / "transplant"
    exact = json.loads((folder / "exact.json").read_text())["log_likelihood"]
    found = log_likelihood(
        0, load_model(folder / "model.toml"), read_series(folder / "data.csv", "patient"), exact["at"]
    )
    assert found.likelihood == "master-equation" and -2 * found == pytest.approx(4833.0064, abs=1e-3)


def test_a_stationary_law_that_outgrows_the_box_with_every_count_seen():
    reactions, counts = ["A -> ; 0.454*k*A", "-> A; 3.671"], np.array([10, 13, 11, 13, 10])
    model = Model(reactions, start="stationary", priors={"k": "LogNormal(0, 0.5)"}, initial={"A": 1})
    table = {"time": [0, 1, 1.25, 2, 3, 4], "A": [*counts[:2], None, *counts[2:]]}
    problem = bind(model, tables_from(model, table), every_row=True)
    master, slow = MasterEquation(problem, Workers(alone=True), np.ones((1, 1))), np.full((1, 1), 0.35)
    master.refine(slow)
    stay, mean, kept = np.exp(-0.454 * 0.35), 3.671 / 0.454 / 0.35, np.arange(14)[:, None]
    later = stats.binom.pmf(kept, counts[:-1], stay) * stats.poisson.pmf(counts[1:] - kept, mean * (1 - stay))
    truth = stats.poisson.logpmf(10, mean) + np.log(later.sum(axis=0)).sum()
    assert master.by_row(slow).sum() == pytest.approx(truth, abs=0.01)


def test_a_series_tail_is_not_taken_for_mass_beyond_the_box():
    """No wider box could win it back, so the box would grow until the master equation gave up."""
    model = Model(["on -> off; k*on", "off -> on; off"], priors={"k": "LogNormal(0, 1)"})
    problem = bind(model, tables_from(model, {"time": [0, 3], "on": [1, 0], "off": [0, 1]}))
    master = MasterEquation(problem, Workers(), np.array([[2.0]]))
    master.depth = 5
    found = master.solve(np.array([[2.0]]))
    assert found.outside < 1e-12 < found.beyond
    assert found.log_likelihoods.sum() == pytest.approx(np.log(2 / 3 * (1 - np.exp(-9))), abs=found.beyond[0])
