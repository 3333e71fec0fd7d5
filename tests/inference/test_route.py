"""What a budget decides, and that one posterior lies behind every output."""

import contextlib
import json

import numpy as np
import pytest
from scipy import stats

from jaxsmc import InputError, Model, fit, load, log_likelihood
from jaxsmc.api.posterior import Posterior
from jaxsmc.cli import run
from jaxsmc.inference.importance import adapted
from jaxsmc.inference.mixture import Mixture
from jaxsmc.results.checks import Checks
from jaxsmc.runtime.random_streams import Streams
from tests.common import (
    SIR,
    SIR_CHAIN,
    SIR_DATA,
    SIR_PRIORS,
    assert_matches,
    sir,
    sir_data,
    sir_filter,
    sir_posterior,
    warns,
)
from tests.inference.stand_ins import Noisy, Smooth, normal, routed
from tests.master_equation import quadrature


@pytest.mark.parametrize(
    ("cost", "least", "most"), [(0.05, 1000, 1300), (0.5, 250, 500), (2.5, 100, 130), (5, 100, 130)]
)
def test_a_budget_lowers_the_ess_but_may_be_overrun_to_reach_100(cost, least, most):
    with warns("budget ran out") if most < 1000 else contextlib.nullcontext():
        posterior = routed(Noisy(normal(1, 0.2), cost), Smooth(normal(1, 0.2)))
    assert posterior.method == "exact" and least <= posterior.ess < most


def test_out_of_reach_the_smooth_posterior_is_corrected_and_labelled():
    likelihood = Noisy(normal(1, 0.2), cost=0.5, noise=0.05)
    with warns("over the budget", "corrected by"):
        posterior = routed(likelihood, Smooth(lambda values: normal(0.8, 0.2)(values) - 7), exact_budget=5)
    assert (posterior.method, posterior.approximate, posterior.reliable) == ("moments", True, True)
    assert likelihood.used < 100 and list(posterior.mean.values()) == pytest.approx([1 / 1.04] * 2, abs=0.06)
    assert abs(posterior.log_evidence - 2 * stats.norm.logpdf(1, 0, np.sqrt(1.04))) < 4 * posterior.log_evidence_se < 1


@pytest.mark.parametrize(("cost", "centre"), [(100, 1), (0.5, -1)], ids=["no estimate is affordable", "it is far off"])
def test_it_is_unreliable_unless_the_estimates_bear_it_out(cost, centre):
    with warns("UNRELIABLE.*do not bear out", "over the budget|corrected by"):
        assert not routed(Noisy(normal(1, 0.2), cost), Smooth(normal(centre, 0.2)), exact_budget=5).reliable


@pytest.mark.parametrize("further", [{"method": "exact"}, {"exact_budget": 500}])
@pytest.mark.slow
def test_a_fit_that_gave_up_resumes_as_it_advises(further, tmp_path, monkeypatch):
    monkeypatch.setattr(Posterior, "report", lambda _: "")
    with warns("over the budget", "corrected by"):
        first = fit(0, sir(), SIR_DATA, out=tmp_path, exact_budget=1e-6, likelihood="simulated")
    assert first.method == "moments" and any("--resume" in text for text in first.warnings)
    resumed = fit(0, sir(), SIR_DATA, out=tmp_path, resume=True, likelihood="simulated", **further)
    assert load(tmp_path).method == "exact" and not (tmp_path / "checkpoint.zip").exists()
    assert_matches(resumed, sir_posterior())
    assert all(abs(first.mean[name] - resumed.mean[name]) < 0.5 * resumed.sd[name] for name in SIR_PRIORS)


@pytest.mark.slow
def test_the_moment_filter_alone_simulates_nothing_and_can_still_forecast(tmp_path):
    entries = {"initial": {"X": "Poisson(30)"}, "observe": {"y": "Poisson(X)"}, "start": 0}
    model = Model("-> X; a\nX -> ; X", priors={"a": "LogNormal(4, 1)"}, **entries)
    data, solved = {"time": [1, 2, 3, 4], "y": [52, 66, 57, 71]}, {"likelihood": "master-equation"}
    with warns("approximate.*moment filter"):
        posterior = fit(0, model, data, likelihood="moments")
        found = log_likelihood(0, model, data, {"a": 60}, likelihood="moments")
    exact = fit(0, model, data, **solved)
    assert (posterior.likelihood, posterior.approximate, posterior.simulations) == ("moments", True, 0)
    assert abs(posterior.mean["a"] - exact.mean["a"]) < 0.2 * exact.sd["a"] and "would cost" not in repr(posterior)
    assert found.standard_error == 0 and abs(found - log_likelihood(0, model, data, {"a": 60}, **solved)) < 0.25
    posterior.save(tmp_path, report=True)
    ours, theirs = (result.forecast(0, [4.2])["X"] for result in (load(tmp_path), exact))
    assert abs(ours.mean() - theirs.mean()) < 0.2 * theirs.std()


@pytest.mark.slow
def test_an_event_that_the_moment_filter_cannot_see():
    """Each tenth arrival empties the tank, so what is left says nothing of the rate unless the event is followed."""
    entries = {"events": "when X >= 10: X -> Y; 10", "initial": {"X": 0, "Y": 0}, "start": 0}
    model = Model("-> X; k", priors={"k": "LogNormal(1, 1.5)"}, observe={"y": "Poisson(Y + 1)"}, **entries)
    counts, data = np.arange(400), {"time": [4], "y": [118]}
    chances = stats.poisson.pmf(118, counts // 10 * 10 + 1)
    prior = stats.lognorm(1.5, scale=np.e)
    truth = quadrature(
        lambda k: np.log(stats.poisson.pmf(counts, 4 * k) @ chances) + prior.logpdf(k), np.geomspace(15, 55, 21)
    )
    posterior = fit(0, model, data)
    assert posterior.method == "exact" and posterior.reliable
    assert_matches(posterior, truth)
    with pytest.raises(InputError, match="cannot follow an event with a `when`"):
        fit(0, model, data, likelihood="moments")


@pytest.mark.parametrize("likelihood", ["simulated", "master-equation"])
@pytest.mark.slow
def test_the_history_is_worked_out_only_when_asked_for_and_nothing_rests_on_it(likelihood):
    data = sir_data(hidden=True)
    posterior = fit(0, sir(), data, ess=300, likelihood=likelihood)
    draws, second_row = posterior.draws(0, 150), {name: cells[:3] for name, cells in data.items()}
    laws = np.array([sir_filter(*vector, second_row)[1] for vector in zip(draws["beta"], draws["gamma"])])
    means = laws @ SIR_CHAIN.states[:, 1]
    variance = np.mean(laws @ SIR_CHAIN.states[:, 1] ** 2) - means.mean() ** 2
    assert abs(posterior.hidden_states()["I"]["mean"][1] - means.mean()) < 4 * np.sqrt(
        variance / 400 + means.var() / 60
    )
    assert posterior.check(0).passed and repr(posterior) and posterior.forecast(0, [4.0], 10)
    assert posterior.history is None
    early, step = fit(0, sir(), second_row, likelihood=likelihood), posterior.steps[1]
    assert all(abs(step["mean"][name] - early.mean[name]) < 0.5 * early.sd[name] for name in SIR_PRIORS)
    assert sum(step["log_likelihood"] for step in posterior.steps) == pytest.approx(posterior.log_evidence, abs=1)


def test_the_summary_comes_before_the_report_and_progress_names_each_stage(tmp_path, monkeypatch, capsys):
    priors = "".join(f'{name} = "{prior}"\n' for name, prior in SIR_PRIORS.items())
    (tmp_path / "m.toml").write_text(f"reactions = {json.dumps(SIR)}\n[priors]\n{priors}")
    (tmp_path / "d.csv").write_text("time,S,I\n0,20,3\n0.5,17,5\n")
    printed = []
    monkeypatch.setattr(Posterior, "report", lambda _: printed.append(capsys.readouterr()) or "")
    assert run(["fit", f"{tmp_path}/m.toml", f"{tmp_path}/d.csv", "--out", f"{tmp_path}/run", "--progress"]) == 0
    assert "log evidence" in printed[0].out
    assert all(words in printed[0].err for words in ("Tempering", "Warming up", "Sampling", "best log likelihood"))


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


def test_an_adaptive_search_stops_at_the_draws_it_may_make():
    sizes, start = [], Mixture(np.ones(1), np.zeros((1, 2)), np.eye(2)[None])

    def noise(points):
        sizes.append(len(points))
        return np.random.default_rng(len(sizes)).normal(0, 5, len(points))

    adapted(start, noise, Streams(0), 200, most_draws=400)
    assert sum(sizes[:-1]) < 400 <= sum(sizes)
