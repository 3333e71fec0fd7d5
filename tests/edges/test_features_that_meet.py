"""Each has a right value in closed form."""

import contextlib

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import jaxsmc
from jaxsmc import InputError, JaxsmcWarning, Model, fit, log_likelihood, read_series, simulate
from tests.common import SIR_DATA, sir, warns


def written(folder, text, name="table.csv"):
    (folder / name).write_text(text.replace(" / ", "\n"))
    return folder / name


def assert_near(found, truth):
    assert found == pytest.approx(truth, abs=4 * found.standard_error + 1e-4) and found.standard_error < 0.1


def assert_mean(posterior, name, truth):
    assert posterior.mean[name] == pytest.approx(truth, abs=4 * posterior.mcse[name])


def arrivals(rate="k", noise="count(come)", **more):
    priors = {"k": "Gamma(2, 0.1)"}
    return Model([f"come: -> X; {rate}"], priors=priors, initial={"X": 0}, observe={"y": noise}, **more)


def losses():
    """With `stayed` survivals and `went` losses in steps of 1, exp(-g) is Beta(stayed + 1, went + 1)."""
    return Model(["X -> ; g*X"], priors={"g": "Exponential(1)"})


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", ["master-equation", "simulated"])
def test_a_first_row_conditions_the_counts_that_initial_ties_to_it(likelihood):
    model = Model(["S -> R; 0.4*S"], initial={"R": "Poisson(5)", "S": "max(30 - R, 0)"})
    data = {"time": [0, 1], "S": [18, None], "R": [None, 17]}
    assert_near(
        log_likelihood(0, model, data, {}, 8000, likelihood=likelihood), stats.binom.logpmf(5, 18, -np.expm1(-0.4))
    )


def test_an_event_reads_the_row_at_its_own_time():
    model = Model(["S -> V; 0*S"], initial={"S": 90, "V": 0}, events="at 2 every 2: S -> V; jabs")
    table = {"time": [0, 2, 3, 4], "jabs": [1, 30, 5, 20]}
    assert simulate(0, model, {}, [0, 2, 4, 6], covariates=table)["V"][0].tolist() == [0, 30, 50, 70]


def test_a_row_at_an_event_s_time_sees_at_but_not_after():
    model = Model(["X -> Y; 0*X"], initial={"X": 0, "Y": 0}, events="at 1: X = 4\nafter 1: Y = X + 1")
    paths = simulate(0, model, {}, [0, 1, 2])
    assert (paths["X"][0].tolist(), paths["Y"][0].tolist()) == ([0, 4, 4], [0, 0, 5])


@pytest.mark.slow
def test_an_update_that_changes_an_interpolated_past():
    old = {"time": [0, 1, 2, 3], "heat": [1, 1, None, None], "y": [None, 9, 16, 21]}
    found = fit(0, arrivals("k*linear(heat)"), old).update(1, {"time": [4], "heat": [4], "y": [30]})
    assert_mean(found, "k", (2 + 76) / (0.1 + 1 + 3 * 2.5))


@pytest.mark.parametrize("likelihood", ["auto", "simulated"])
@pytest.mark.slow
def test_an_update_joins_the_series_that_it_names(tmp_path, likelihood):
    old = read_series(written(tmp_path, "pot,day,X / a,0,40 / a,1,31 / b,0,70 / b,1,58"), "pot")
    new = read_series(written(tmp_path, "pot,day,X / A,2,25"), "pot")
    found = fit(0, losses(), old, likelihood=likelihood).update(1, new)
    assert [len(table.times) for table in found.data] == [3, 2]
    assert_mean(found, "g", special.digamma(114 + 27 + 2) - special.digamma(114 + 1))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("old", "new", "gaps"),
    [
        ("date,X / 13/12/2023,30 / 27/12/2023,29", "date,X / 03/01/2024,28 / 03/02/2024,27", [14, 7, 31]),
        ("date,X / 12/13/2023,30 / 12/27/2023,29", "date,X / 01/03/2024,28", [14, 7]),
        ("week,X / 2020-W52,30 / 2020-W53,29", "week,X / 2021-W02,28", [1, 2]),
        ("epiweek,X / 202551,30 / 202552,29", "epiweek,X / 202601,28", [1, 2]),
        ("year,month,X / 2023,10,30 / 2023,12,29", "year,month,X / 2024,2,28", [2, 2]),
    ],
)
def test_an_update_keeps_the_fit_s_reading_of_dates(tmp_path, old, new, gaps):
    with pytest.warns(JaxsmcWarning) if "date" not in old else np.errstate():
        fitted = fit(0, losses(), written(tmp_path, old), 100)
        fitted.save(tmp_path / "run")
        updated = jaxsmc.load(tmp_path / "run").update(1, written(tmp_path, new))
    assert np.diff(updated.data[0].times).tolist() == gaps


@pytest.mark.slow
def test_a_new_series_fires_a_start_event_only_if_the_first_row_does_not_show_it():
    keywords = {"reactions": ["X -> ; m*X"], "events": "at 3 every 9: -> X; 50", "priors": {"m": "LogNormal(-2, 0.5)"}}
    data = {"time": [3, 4, 5], "X": [80, 70, 61]}
    for model in (Model(**keywords), Model(**keywords, initial={"X": 30})):
        assert (fit(0, model, data, 100).forecast(1, [3, 4], 50, new=True)["X"][:, 0] == 80).all()


@pytest.fixture(scope="module")
def visits():
    data = {"time": range(7), "open": [1] * 7, "y": [None, 31, 12, 25, 44, 18, 27]}
    return fit(0, arrivals("k*open", "NegativeBinomial2(count(come), 4)"), data, 400)


@pytest.mark.slow
def test_a_forecast_s_covariates_must_be_the_model_s_and_reach_it(visits):
    with pytest.raises(InputError, match="open"):
        visits.forecast(1, [7], covariates={"time": [6], "opened": [0]})
    with pytest.warns(JaxsmcWarning, match="covariates end at 2"):
        assert not visits.forecast(1, [7], covariates={"time": [0, 2], "open": [1, 0]})["y"].any()


@pytest.mark.slow
def test_a_longer_period_has_the_noise_of_all_its_reports(visits):
    mean, square = visits.mean["k"], visits.mean["k"] ** 2 + visits.sd["k"] ** 2
    variance = 5 * (2 * mean + (mean + square) / 4) + 25 * visits.sd["k"] ** 2
    later = {"time": [6], "open": [1]}
    assert visits.forecast(1, [11], 20_000, covariates=later)["y"].var() == pytest.approx(variance, rel=0.06)
    with pytest.warns(JaxsmcWarning, match="takes each for one report"):
        visits.forecast(1, [6.5], covariates=later)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "mean"),
    [
        (lambda: dist.FoldedDistribution(dist.Uniform(-1.0, 3.0)), 1.25),
        (lambda: dist.TransformedDistribution(dist.Beta(2.0, 2.0), dist.transforms.AffineTransform(1.0, 4.0)), 3),
        (
            lambda: dist.MixtureGeneral(
                dist.Categorical(np.array([0.5, 0.5])), [dist.Gamma(2.0, 1.0), dist.LogNormal(0.0, 0.5)]
            ),
            1 + np.exp(0.125) / 2,
        ),
    ],
)
def test_a_numpyro_prior_keeps_its_whole_support(prior, mean):
    assert_mean(fit(0, Model(["X -> ; 0*k*X"], priors={"k": prior()}), {"time": [0, 1], "X": [3, 3]}), "k", mean)


@pytest.mark.slow
def test_a_run_is_refused_to_a_model_whose_objects_differ(tmp_path):
    def model(centre=0.2, speed=1):
        prior = dist.FoldedDistribution(dist.Normal(centre, 0.3))
        return Model(["go: X -> "], rates={"go": lambda X, d: speed * d * X}, priors={"d": prior})

    data = {"time": [0, 1], "X": [9, 6]}
    with pytest.warns(JaxsmcWarning):
        fit(0, model(), data, 5000, out=tmp_path, exact_budget=1e-3, likelihood="simulated")
    assert jaxsmc.load(tmp_path, model=model()).mean["d"] > 0
    for other in (model(centre=0.25), model(speed=2)):
        with pytest.raises(InputError, match="differs"):
            jaxsmc.load(tmp_path, model=other)
        with pytest.raises(InputError, match="differs"):
            fit(0, other, data, 5000, out=tmp_path, resume=True, likelihood="simulated")


@pytest.mark.parametrize("kind", ["threefry2x32", "rbg", "unsafe_rbg"])
def test_every_kind_of_key_fixes_a_result(kind):
    def path(key):
        return simulate(key, sir(initial={"S": 20, "I": 3}), {"beta": 0.1, "gamma": 1}, [0, 1], 30)["S"].tolist()

    typed = jax.random.key(5, impl=kind)
    assert path(typed) == path(jax.random.key_data(typed)) != path(jax.random.key(6, impl=kind))


@pytest.mark.slow
@pytest.mark.parametrize(
    "setting",
    [lambda: jax.default_prng_impl("rbg"), lambda: jax.numpy_dtype_promotion("strict")],
    ids=["rbg", "strict"],
)
@pytest.mark.parametrize("method", ["auto", "liu-west"])
def test_jax_s_settings_change_no_result(setting, method):
    def run():
        posterior = fit(0, sir(), SIR_DATA, 200, method=method)
        return posterior.mean, posterior.forecast(1, [4], 20)["I"].tolist(), posterior.draws(2, 5)["beta"].tolist()

    usual = run()
    jax.clear_caches()
    with setting():
        assert run() == usual


@pytest.mark.parametrize(
    ("column", "real", "mean"),
    [("X", [], 800), ("X", ["X"], 800), ("delayed(a, Exponential(1))", [], 760)],
    ids=["counts", "an equation", "a delay"],
)
@pytest.mark.parametrize("constants", [{}, {"k": 1}])
@pytest.mark.slow
def test_the_smooth_likelihood_takes_a_value_that_has_no_prior(column, real, mean, constants):
    observe = {"y": f"Normal({column}, 30)"}
    model = Model("a: -> X; k", constants=constants, initial={"X": 0}, start=0, real=real, observe=observe)
    with contextlib.nullcontext() if real else warns("approximate"):
        found = log_likelihood(0, model, {"time": [20], "y": [mean + 40]}, {"k": 40}, likelihood="moments")
    assert found == pytest.approx(stats.norm.logpdf(40, 0, np.sqrt(900 + mean * (not real))), abs=0.03)
