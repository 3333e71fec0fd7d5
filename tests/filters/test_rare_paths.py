"""Where the likelihood rests on rare paths, an estimate is right or says that it may not be."""

import itertools
import json

import numpy as np
import pytest
from scipy import stats

from jaxsmc import JaxsmcWarning, Model, fit, load_model, log_likelihood, read_data
from jaxsmc.inference.sampling import Sampler
from tests.common import SHARED, assert_matches, assert_unbiased, needs_shared
from tests.filters import rare_paths
from tests.master_equation import exactly, quadrature

SIMULATED = {"likelihood": "simulated"}


def estimate(case, seed, **options):
    return log_likelihood(seed, case.model, case.data, case.params, **SIMULATED, **options)


@pytest.mark.slow
@pytest.mark.parametrize("make", rare_paths.CASES)
def test_each_kind_of_rare_path_gets_its_likelihood(make):
    case = make()
    found, truth = [estimate(case, seed) for seed in range(4)], case.truth()
    for result in found:
        assert result.reliable and result.standard_error < 0.5
        assert abs(result - truth) < 4 * result.standard_error


@pytest.mark.slow
@pytest.mark.long
def test_the_error_matches_the_spread_where_rare_paths_matter():
    case = rare_paths.resurgence()
    found = [estimate(case, seed) for seed in range(30)]
    assert 1 / 1.5 < np.std(found, ddof=1) / np.mean([estimate.standard_error for estimate in found]) < 1.5
    assert_unbiased(found, case.truth(), precision=0.1)


def test_a_proposal_that_was_asked_for_is_kept_and_its_miss_is_named():
    case = rare_paths.resurgence()
    with pytest.warns(JaxsmcWarning, match=r"UNRELIABLE.*rare paths.*row 1[5-7] .*proposal auto"):
        found = estimate(case, 0, proposal="blind")
    assert not found.reliable and found < case.truth() - 5


def one_unknown(log_likelihood_at, prior, low, high):
    return quadrature(lambda value: log_likelihood_at(value) + prior.logpdf(value), np.geomspace(low, high, 13))


@pytest.mark.slow
@pytest.mark.long
def test_the_posterior_of_an_outbreak_that_returns():
    case = rare_paths.resurgence()
    model = Model(**case.model.description() | {"priors": {"b": "LogNormal(0, 0.3)"}, "constants": {"e": 1e-12}})
    posterior = fit(0, model, case.data, **SIMULATED)
    assert posterior.method == "exact" and posterior.reliable
    assert_matches(posterior, one_unknown(lambda b: case.truth(b, 1e-12), stats.lognorm(0.3), 0.3, 3))
    # Given only the rows so far, the outbreak is all but surely over. Given them all, it is not.
    assert posterior.hidden_states()["I"]["high"][12] == 0
    assert posterior.trajectories(0, 50)["I"][:, 13].min() >= 1


@pytest.mark.slow
@pytest.mark.parametrize("repressor", [None, [5, 2, 4, 6, 3]], ids=["hidden", "observed, so that paths are shared"])
@pytest.mark.long
def test_the_posterior_under_a_scarce_repressor(repressor):
    case, chain = rare_paths.scarce_repressor(), rare_paths.repressor_chain()
    rows = [(1, exactly(*cells)) for cells in zip(case.cells, repressor or [None] * 5)]
    truth = one_unknown(
        lambda top: chain.filter((top,), chain.point((40, 4)), rows)[0],
        stats.lognorm(0.4, scale=np.exp(6.5)),
        200,
        2400,
    )
    posterior = fit(0, case.model, case.data | ({"P": repressor} if repressor else {}), **SIMULATED)
    assert posterior.method == "exact" and posterior.reliable
    assert_matches(posterior, truth)


@pytest.mark.slow
@pytest.mark.long
def test_a_learnt_filter_s_draws_are_not_trusted_if_the_budget_leaves_too_few(monkeypatch):
    case = rare_paths.scarce_repressor()
    assert fit(0, case.model, case.data, ess=50, **SIMULATED).ess >= 150
    rounds = Sampler.rounds
    monkeypatch.setattr(
        Sampler, "rounds", lambda self, draws, *_: itertools.islice(rounds(self, draws, 50, 1e9), 3 * (not draws))
    )
    with pytest.warns(JaxsmcWarning):
        posterior = fit(0, case.model, case.data, method="exact", **SIMULATED)
    assert posterior.ess < 150 and not posterior.reliable and "a learnt filter needs" in posterior.warnings[0]


@needs_shared
@pytest.mark.slow
@pytest.mark.long
def test_the_switch():
    folder = SHARED / "cases" / "switch"
    exact = json.loads((folder / "exact.json").read_text())["log_likelihood"]
    found = log_likelihood(0, load_model(folder / "model.toml"), folder / "data.csv", exact["at"], **SIMULATED)
    assert found.reliable and found.standard_error < 0.6
    assert abs(found - exact["value"]) < 3 * found.standard_error


@needs_shared
@pytest.mark.slow
@pytest.mark.long
def test_the_repressilator_s_first_row():
    folder, truth = (
        SHARED / "cases" / "repressilator",
        {"alpha1": 1000, "alpha2": 1, "alpha3": 5, "alpha4": 1, "omega": 2},
    )
    data = read_data(folder / "data.csv")
    first = {"time": data.times[:2], **{name: data[name][:2] for name in ("m1", "m2", "m3")}}
    found = log_likelihood(0, load_model(folder / "model.toml"), first, truth)
    assert found.reliable and found.standard_error < 0.2
    assert abs(found + 12.3) < 3 * found.standard_error + 0.05  # the reference has one decimal
