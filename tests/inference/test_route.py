"""What a budget decides, and that one posterior lies behind every output."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxsmc import Model, fit, load
from jaxsmc.api.posterior import Posterior
from jaxsmc.inference import skewed_peak
from jaxsmc.inference.importance import adapted
from jaxsmc.inference.mixture import Mixture
from jaxsmc.inference.route import Route, route
from jaxsmc.inference.survey import ResponseSurface
from jaxsmc.problem.binding import bind, tables_from
from jaxsmc.results.checks import Checks
from jaxsmc.runtime.random_streams import Streams
from tests.common import SIR_CHAIN, SIR_DATA, assert_matches, sir, sir_data, sir_filter, sir_posterior, warns


@given(st.floats(0.01, 1.2), st.floats(1 / 3, 3))
def test_a_pilot_s_luck_does_not_decide_the_method(price, luck):
    """The whole ESS would cost up to four budgets, and the forecast is off by up to three times."""
    ess = 0
    while ess < 1000 and (way := route(ess * price, 300, ess, price * luck, may_give_up=True)) is Route.GO_ON:
        ess += 10
    assert way is not Route.GIVE_UP and ess >= min(1000, 300 / price)


def test_a_hopeless_forecast_gives_up_at_once_unless_there_is_nothing_else():
    assert [route(0, 300, 0, 100, may_give_up) for may_give_up in (True, False)] == [Route.GIVE_UP, Route.GO_ON]


def test_the_budget_may_be_overrun_to_reach_a_trusted_ess():
    ways = [route(spent, 300, ess, 3, True, trusted=150) for spent, ess in ((350, 120), (350, 160), (650, 120))]
    assert ways == [Route.GO_ON, Route.STOP_SHORT, Route.STOP_SHORT]


@pytest.mark.parametrize("further", [{"method": "exact"}, {"exact_budget": 500}])
def test_a_fit_that_gave_up_resumes_as_it_advises(further, tmp_path, monkeypatch):
    monkeypatch.setattr(Posterior, "report", lambda _: "")
    with warns("over the budget"):
        first = fit(0, sir(), SIR_DATA, out=tmp_path, exact_budget=1e-6, likelihood="simulated")
    assert first.method == "liu-west" and any("--resume" in text for text in first.warnings)
    resumed = fit(0, sir(), SIR_DATA, out=tmp_path, resume=True, likelihood="simulated", **further)
    assert load(tmp_path).method == "exact" and not any("Liu-West" in text for text in resumed.warnings)
    assert resumed.steps == first.steps and not (tmp_path / "checkpoint.zip").exists()
    assert_matches(resumed, sir_posterior())


@pytest.mark.parametrize("likelihood", ["simulated", "master-equation"])
def test_states_and_checks_ignore_a_liu_west_pass_that_went_astray(likelihood):
    data = sir_data(hidden=True)
    posterior = fit(0, sir(), data, ess=300, likelihood=likelihood)
    trail = [one | {"values": 30 * one["values"], "states": one["states"] + 40} for one in posterior.trail]
    astray, draws = replace(posterior, trail=trail), posterior.draws(0, 150)
    second_row = {name: cells[:3] for name, cells in data.items()}
    laws = np.array([sir_filter(*vector, second_row)[1] for vector in zip(draws["beta"], draws["gamma"])])
    means = laws @ SIR_CHAIN.states[:, 1]
    variance = np.mean(laws @ SIR_CHAIN.states[:, 1] ** 2) - means.mean() ** 2
    assert abs(astray.hidden_states()["I"]["mean"][1] - means.mean()) < 4 * np.sqrt(variance / 400 + means.var() / 60)
    checks = astray.check(0)
    assert checks.passed and not checks.surprises


def checks_of(scores):
    cells = {"series": 0, "column": "y", "q050": -1.6, "q500": 0.0, "q950": 1.6}
    p_values = 2 * stats.norm.sf(np.abs(scores))
    return Checks(
        [
            cells | {"row": n, "time": n, "observed": z, "p_value": p}
            for n, (z, p) in enumerate(zip(scores, p_values), 1)
        ]
    )


def test_a_run_on_one_side_fails_though_no_cell_is_a_surprise():
    scores = np.tile([0.5, -0.5], 30)
    scores[20:29] = 1.8
    checks = checks_of(scores)
    assert not checks.surprises and not checks.passed
    assert [(run["first_row"], run["last_row"], run["side"]) for run in checks.runs] == [(21, 29, "above")]
    assert "a run on one side" in repr(checks) and "first_row" in checks._repr_html_()


def test_chance_seldom_gives_a_run():
    alarms = sum(bool(checks_of(scores).runs) for scores in np.random.default_rng(0).normal(size=(1000, 80)))
    assert alarms <= stats.binom.ppf(0.999, 1000, 0.01)


@pytest.mark.slow
def test_the_report_says_when_the_model_does_not_fit():
    model = Model(
        "come: -> X; k", priors={"k": "Gamma(2, 0.1)"}, initial={"X": 0}, observe={"y": "count(come)"}, start=0
    )
    posterior = fit(0, model, {"time": range(1, 31), "y": [14] * 15 + [24] * 15}, ess=200)
    assert posterior.reliable and len(posterior.check(0).runs) == 2
    assert "does not fit the data" in posterior.report()


def test_a_survey_finds_a_posterior_eight_sds_away_through_the_noise():
    names = ["a", "b", "c"]
    model = Model("-> X; abs(a*b*c)", priors=dict.fromkeys(names, "Normal(0, 100)"), initial={"X": 0})
    prior, random = bind(model, tables_from(model, {"time": [0, 1], "X": [0, 1]})).prior, np.random.default_rng(0)
    survey, peak = (
        ResponseSurface(prior, Mixture(np.ones(1), np.zeros((1, 3)), np.eye(3)[None]), Streams(0)),
        [6, -5, 1],
    )
    for _ in range(7):
        values = survey.sample(32)
        moved = survey.observe(values, -np.sum((values - peak) ** 2, axis=1) / 2 + random.normal(0, 1.5, 32), 2.25)
    assert not moved and survey.is_astray and survey.origin + survey.root @ survey.mean == pytest.approx(peak, abs=0.6)


def test_a_learnt_filter_stops_short_where_another_would_give_up():
    assert route(600, 300, 40, 4.0, True) is Route.GIVE_UP
    assert route(600, 300, 40, 4.0, True, trusted=150) is Route.STOP_SHORT


def test_one_heavy_weight_does_not_end_a_fit_that_was_going_well():
    assert route(110, 300, 2, 50.0, True) is Route.GIVE_UP
    assert route(110, 300, 2, 50.0, True, best_ess=250) is Route.GO_ON


def test_a_skewed_peak_s_slopes_are_those_of_its_depths():
    random = np.random.default_rng(0)
    terms, points = random.normal(0, 0.5, 18), random.normal(0, 2, (30, 4))
    terms[4:6] = 0, 9  # a normal axis, and one that is so skewed as to be held constant
    nudged = [[skewed_peak._depths(terms + side * one, points) for one in 1e-6 * np.eye(18)] for side in (1, -1)]
    found, scale = skewed_peak._depth_slopes(terms, points).T, 1 + skewed_peak._depths(terms, points)
    assert found / scale == pytest.approx(np.subtract(*nudged) / 2e-6 / scale, abs=1e-5, rel=1e-4)


def test_an_adaptive_search_stops_at_the_draws_it_may_make():
    sizes, start = [], Mixture(np.ones(1), np.zeros((1, 2)), np.eye(2)[None])

    def noise(points):
        sizes.append(len(points))
        return np.random.default_rng(len(sizes)).normal(0, 5, len(points))

    adapted(start, noise, Streams(0), 200, most_draws=400)
    assert sum(sizes[:-1]) < 400 <= sum(sizes)
