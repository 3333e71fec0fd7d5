"""Flows, updates and delays in rates under fixed steps, against closed forms."""

import numpy as np
import pytest
from scipy import integrate, stats

from jaxsmc import InputError, Model, log_likelihood, simulate
from tests.common import CONTINUOUS_LAWS, assert_mean, warns


def test_a_flow_moves_its_rate_times_the_step_whatever_is_there():
    model = Model(
        ["a: X -> Y; 3", "Y -> ; Y/2"], real=True, step=0.001, initial={"X": 1, "Y": 0}, derived={"n": "count(a)"}
    )
    paths = simulate(0, model, {}, [0, 4])
    assert [paths[name][0, 1] for name in "XYn"] == pytest.approx([-11, 6 * (1 - 0.9995**4000), 12], rel=1e-6)


def test_a_small_flow_is_not_lost_beside_a_large_amount():
    model = Model("S -> ; 0.01", real=True, step=0.1, initial={"S": 1e9 + 0.5})
    assert simulate(0, model, {}, np.arange(101))["S"][0] - 1e9 == pytest.approx(0.5 - np.arange(101) / 100, abs=1e-4)


@pytest.mark.slow
def test_every_law_is_drawn_as_written():
    random = {f"e{number}": text for number, text in enumerate(CONTINUOUS_LAWS)}
    paths = simulate(0, Model(step=1, update={"n": "n + 1"}, initial={"n": 0}, random=random), {}, [0, 2], 8000)
    chances = [stats.kstest(paths[name][:, 1], CONTINUOUS_LAWS[text].cdf).pvalue for name, text in random.items()]
    assert min(chances) > 0.001 / len(chances)


@pytest.mark.parametrize("levels", [1, pytest.param(6, marks=pytest.mark.slow)])
def test_updates_read_the_step_s_start_and_counts_stay_exact(levels):
    model = Model(
        "w: -> W[g]; noise[g]",
        groups={"g": levels},
        real=["W", "a", "b"],
        step=0.5,
        update={"S[g]": "S[g] - n[g]", "I[g]": "I[g] + n[g]", "a": "b", "b": "Gamma(a*m, 1)"},
        random={"n[g]": "Binomial(S[g], 0.1)", "noise[g]": "WhiteNoise(2)", "m": "DiscreteUniform(1, 3)"},
        initial={"S": 900_000_001, "I": 0, "W": 0, "a": 3, "b": 7},
    )
    paths = simulate(0, model, {}, [0, 0.5, 2], 4000)
    assert (paths["S[1]"] + paths["I[1]"] == 900_000_001).all() and (paths["a"][:, 1] == 7).all()
    assert_mean(paths["I[1]"][:, 2], 900_000_001 * (1 - 0.9**4))
    assert_mean(paths["b"][:, 1] - 3 * paths["m"][:, 1], 0)
    assert_mean(paths["W[1]"][:, 2] ** 2, 4 * 2)


@pytest.mark.parametrize("step", [None, 0.01])
def test_a_jump_may_change_an_amount(step):
    reactions, events = "X + food -> 3 waste; X", "at 1: food = food/2"
    model = Model(
        reactions, real=["food", "waste"], events=events, step=step, initial={"X": 9, "food": 0.5, "waste": 0}
    )
    paths = simulate(0, model, {}, [0, 1], 2000)
    assert_mean(paths["X"][:, 1], 9 / np.e)
    assert (paths["food"][:, 1] == (paths["X"][:, 1] - 8.5) / 2).all() and (paths["waste"] == 27 - 3 * paths["X"]).all()


@pytest.mark.parametrize(
    ("law", "cdf", "step"),
    [
        ("Gamma(2.4, rate)", stats.gamma(2.4, scale=2.5).cdf, 0.5),
        ("Table(0.1, 0, 0.6, 0.3)", stats.rv_discrete(values=([0, 2, 3], [0.1, 0.6, 0.3])).cdf, 1),
    ],
)
def test_the_renewal_equation_s_mean(law, cdf, step):
    model = Model(
        f"a: -> I; 1.3*delayed(a, {law}) + 20*(time < 1)", step=step, initial={"I": 0}, constants={"rate": 0.4}
    )
    ended = [integrate.quad(cdf, lag * step, (lag + 1) * step)[0] / step for lag in range(1, 61)]
    chances, means = np.diff(ended, prepend=0), []
    for turn in range(round(30 / step)):
        means.append(1.3 * chances[:turn] @ means[::-1] + 20 * step * (turn * step < 1))
    paths = simulate(0, model, {}, [0, 5, 30], 4000)
    assert_mean(paths["I"][:, 1], sum(means[: round(5 / step)]))
    assert_mean(paths["I"][:, 2], sum(means))


def test_each_path_may_have_a_delay_of_its_own():
    reactions = ["a: -> X; time < 1", "-> Y; delayed(a, Gamma(3, rate))"]
    rates = np.geomspace(0.1, 3, 600)
    paths = simulate(0, Model(reactions, real=True, step=1, initial={"X": 0, "Y": 0}), {"rate": rates}, [0, 8])
    truth = [integrate.quad(stats.gamma(3, scale=1 / rate).cdf, 7, 8)[0] for rate in rates]
    assert paths["Y"][:, 1] == pytest.approx(truth, abs=2e-5)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"update": {"X": "X/2"}}, r"\[update\] X comes to 1.5, which is not a count"),
        ({"update": {"X": "Normal(0, 2 - X)"}, "real": True}, r"\[update\] X: an argument is out of range"),
        ({"reactions": "a: X -> ; 2 + sqrt(X)", "real": True}, "The rate of reaction 'a' is NaN"),
    ],
)
def test_an_invalid_step_is_named(parts, message):
    with pytest.raises(InputError, match=message):
        simulate(0, Model(**parts, step=1, initial={"X": 3}), {}, [0, 3])


def test_an_amount_that_soars_is_counted():
    with warns("1 of 1 paths outgrew"):
        paths = simulate(0, Model(step=1, real=True, update={"X": "X*X - X"}, initial={"X": 3}), {}, [0, 2, 20])
    assert paths["X"][0, 1] == 30 and np.isnan(paths["X"][0, 2]) and paths.capped == 1


@pytest.mark.slow
def test_a_path_that_overshoots_zero_has_no_count_and_no_weight():
    parts = {"random": {"k": "Uniform(0, 2)"}, "initial": {"X": 4}, "observe": {"y": "Poisson(X)"}}
    model = Model("X -> ; k*X", real=True, step=1, start=0, **parts)
    with warns("draws of 'y' are NaN"):
        paths = simulate(0, model, {}, [1], 100, observe=True)
    assert (np.isnan(paths["y"]) == (paths["X"] < 0)).all() and 20 < np.isnan(paths["y"]).sum() < 80
    with warns("outgrew"):
        found = log_likelihood(0, model, {"time": [1], "y": [2]}, {}, 4000, proposal="blind")
    assert abs(found - np.log(stats.gamma(3).cdf(4) / 8)) < 4 * found.standard_error
