"""Differential equations, against closed forms and SciPy."""

import functools
import json

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import jaxsmc
from jaxsmc import Model, log_likelihood, simulate
from tests.common import SHARED, assert_matches, assert_mean, needs_shared, warns

TIMES = np.arange(1.0, 9)
CELLS = np.array([31, 20, 18, 41, 26, 22, 12, 11])
DOSED = Model(
    "X -> ; k*X",
    real=True,
    start=0,
    events="at 3.5: -> X; 30.5",
    initial={"X": 40},
    priors={"k": "LogNormal(-1, 0.5)"},
    observe={"y": "Poisson(X)"},
)


def dosed(k, times=TIMES):
    return 40 * np.exp(-k * times) + 30.5 * np.exp(-k * (times - 3.5)) * (times >= 3.5)


def height(k):
    return stats.poisson.logpmf(CELLS, dosed(k)).sum(axis=-1)


@functools.cache
def fitted():
    return jaxsmc.fit(0, DOSED, {"time": TIMES[:-1], "y": CELLS[:-1]}).update(1, {"time": [8], "y": CELLS[-1:]})


def test_a_linear_system_with_an_event():
    found = log_likelihood(0, DOSED, {"time": TIMES, "y": CELLS}, {"k": 0.3})
    assert (found, found.standard_error, found.likelihood) == (pytest.approx(height(0.3), abs=1e-4), 0, "ode")


def test_a_fit_has_the_posterior_by_quadrature():
    rates = np.linspace(0.1, 0.6, 1001)
    weights = np.exp(height(rates[:, None])) * stats.lognorm(0.5, scale=np.exp(-1)).pdf(rates)
    mean = np.average(rates, weights=weights)
    sd = np.sqrt(np.average((rates - mean) ** 2, weights=weights))
    assert_matches(fitted(), ([mean], [sd], np.log(np.trapezoid(weights, rates))), 0.06, 0.05, 0.03)
    assert (fitted().likelihood, fitted().reliable, fitted().approximate) == ("ode", True, False)


def test_what_follows_from_a_fit(tmp_path):
    fitted().save(tmp_path / "run")
    posterior = jaxsmc.load(tmp_path / "run")
    paths, whole = posterior.forecast(0, [10], changes={"k": "2*k"}), posterior.trajectories(0, 50)
    rates = paths.parameters["k"]
    assert paths["X"][:, 0] == pytest.approx(dosed(rates, 8) * np.exp(-4 * rates), rel=1e-5)
    assert whole["X"][:, -8:] == pytest.approx(dosed(whole.parameters["k"][:, None]), rel=1e-5)
    assert posterior.check(0).passed and len(posterior.steps) == 8
    assert posterior.hidden_states()["X"]["mean"][-1] == pytest.approx(dosed(posterior.mean["k"], 8), rel=0.05)


def test_its_maximum():
    found = jaxsmc.maximise(0, DOSED, {"time": TIMES, "y": CELLS})
    truth = optimize.minimize_scalar(lambda k: -height(k), bounds=(0.1, 0.6))
    assert (found.values["k"], found.log_likelihood) == pytest.approx((truth.x, -truth.fun), abs=1e-3)


@pytest.mark.slow
def test_no_switch_in_time_is_stepped_over():
    model = Model("-> X; where(mod(time, 100) < width, 1/width, 0)", real=True, start=1, initial={"X": 0})
    assert simulate(0, model, {"width": [1e-3, 0.5]}, [1050])["X"][:, 0] == pytest.approx([10, 10], rel=1e-6)


def test_a_condition_fires_when_it_turns_true():
    model = Model("-> X; X", real=True, initial={"X": 1}, events="when X > 2: X = 1")
    assert simulate(0, model, {}, [0, 3])["X"][0, 1] == pytest.approx(np.exp(3 % np.log(2)))


@pytest.mark.slow
def test_stages_and_an_event_that_thins_them():
    model = Model("w: E -> R; E/4", real=True, stages={"w": 3}, events="at 1: E -> ; 0.4*E", initial={"E": 9, "R": 0})
    waiting = 0.6 * 3 * sum(stats.gamma(left, scale=4 / 3).sf(5) for left in (1, 2, 3))
    assert simulate(0, model, {}, [0, 5])["E"][0, 1] == pytest.approx(waiting)


@pytest.mark.slow
def test_a_stiff_system_and_one_that_blows_up():
    reactions = ["A -> B; 0.04*A", "B + C -> A + C; 1e4*B*C", "2 B -> B + C; 3e7*B*B", "-> X; grows*X*X"]
    model = Model(reactions, real=True, initial={"A": 1, "B": 0, "C": 0, "X": 1})

    def slopes(_, amounts):
        first, second, third = 0.04 * amounts[0], 1e4 * amounts[1] * amounts[2], 3e7 * amounts[1] ** 2
        return second - first, first - second - third, third

    truth = integrate.solve_ivp(slopes, (0, 4e4), [1, 0, 0], "Radau", [40, 4e4], rtol=1e-9, atol=1e-14).y
    with warns("could not be solved for 1 of 2"):
        paths = simulate(0, model, {"grows": [0, 0.01]}, [0, 40, 4e4])
    assert np.array([paths[name][0, 1:] for name in "ABC"]) == pytest.approx(truth, rel=1e-5)
    assert paths["X"][1, 1] == pytest.approx(1 / 0.6) and np.isnan(paths["X"][1, 2]) and paths.capped == 1


@pytest.mark.slow
def test_a_random_start_and_a_delay_and_robust_noise():
    observe = {"y": "Mixture(0.9, Normal(delayed(d, 0.5 + Exponential(1)), 1), StudentT(3, 0, 9))"}
    model = Model("d: X -> ; k*X", real=True, start=0, initial={"X": "Poisson(20)"}, observe=observe)
    times, starts = np.arange(5.0), np.arange(70)[:, None]
    later = np.maximum(times - 0.5, 0)
    means = starts * -np.diff((np.exp(-0.4 * later) - 0.4 * np.exp(-later)) / 0.6)
    laws = stats.norm(means, 1), stats.t(3, 0, 9)
    cells = 0.9 * laws[0].pdf([1, 5, 30, 0]) + 0.1 * laws[1].pdf([1, 5, 30, 0])
    cells[:, 3] = (0.9 * laws[0].sf(4) + 0.1 * laws[1].sf(4))[:, 3]
    found = log_likelihood(0, model, {"time": times[1:], "y": [1, 5, 30, ">=4"]}, {"k": 0.4}, 8000)
    assert (
        abs(found - np.log(stats.poisson.pmf(starts[:, 0], 20) @ cells.prod(axis=1))) < 4 * found.standard_error + 0.01
    )
    assert_mean(simulate(0, model, {"k": 0.4}, [0], 2000)["X"][:, 0] ** 2, 20 + 20**2)


@needs_shared
@pytest.mark.slow
def test_the_school_s_influenza():
    folder = SHARED / "cases" / "school"
    exact, model = json.loads((folder / "exact.json").read_text()), jaxsmc.load_model(folder / "model.toml")
    means, sds = ([exact["parameters"][name][key] for name in model.parameters] for key in ("mean", "sd"))
    assert_matches(jaxsmc.fit(0, model, folder / "data.csv"), (means, sds, exact["log_evidence"]), 0.1, 0.1, 0.1)
