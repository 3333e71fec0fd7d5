import numpy as np
import pytest
from scipy import stats

from jaxsmc import FitError, InputError, Model, fit
from tests.common import SIR_CHAIN, SIR_DATA, assert_matches, sir, sir_data, sir_filter, sir_log_prior, sir_posterior

ARRIVALS = Model(
    "arrive: -> X; rate",
    priors={"rate": "Gamma(3, 0.2)"},
    initial={"X": 0},
    observe={"seen": "Binomial(count(arrive), 0.6)"},
    start=0,
)


@pytest.mark.slow
def test_a_forecast_matches_the_closed_form_predictive():
    posterior = fit(0, ARRIVALS, {"time": [1, 2], "seen": [9, 12]}, ess=4000, proposal="blind", coupling=False)
    drawn = posterior.forecast(1, [3, 5], paths=20_000).observed["seen"]
    for column, duration in enumerate((1, 2)):
        truth = stats.nbinom(3 + 21, 1.4 / (1.4 + 0.6 * duration))
        assert np.abs([np.mean(drawn[:, column] <= k) - truth.cdf(k) for k in range(60)]).max() < 0.025


@pytest.mark.slow
@pytest.mark.long
def test_forecast_intervals_cover_held_out_observations():
    random, ranks = np.random.default_rng(0), []
    for seed in range(100):
        seen = random.poisson(0.6 * random.gamma(3, 5), 3)
        posterior = fit(seed, ARRIVALS, {"time": [1, 2], "seen": seen[:2]}, ess=100, proposal="blind", coupling=False)
        drawn = posterior.forecast(seed, [3], paths=500).observed["seen"][:, 0]
        ranks.append(np.mean(drawn < seen[2]) + random.uniform() * np.mean(drawn == seen[2]))
    assert stats.binomtest(sum(0.05 < rank < 0.95 for rank in ranks), 100, 0.9).pvalue > 0.005
    assert stats.kstest(ranks, "uniform").pvalue > 0.005


@pytest.mark.slow
def test_the_hidden_state_is_drawn_jointly_with_the_parameters():
    grid = [(beta, gamma) for beta in np.geomspace(0.01, 0.5, 15) for gamma in np.geomspace(0.05, 8, 17)]
    filtered = [sir_filter(*theta, sir_data(hidden=True)) for theta in grid]
    weights = np.array(
        [np.exp(total + sir_log_prior(*theta)) * np.prod(theta) for theta, (total, _) in zip(grid, filtered)]
    )
    later = [SIR_CHAIN.filter(theta, law, [(1, lambda states: 1)])[1] for theta, (_, law) in zip(grid, filtered)]
    now, ahead = (
        weights @ np.array(laws) @ SIR_CHAIN.states[:, 1] / weights.sum()
        for laws in ([law for _, law in filtered], later)
    )
    posterior = fit(0, sir(), sir_data(hidden=True), ess=3000)
    paths = posterior.forecast(0, [3.5, 4.5], paths=20_000)["I"]
    assert np.all(np.abs(paths.mean(axis=0) - [now, ahead]) < 5 * paths.std(axis=0) / np.sqrt(2500))
    assert abs(posterior.hidden_states()["I"]["mean"][-1] - now) < 0.25 * paths[:, 0].std()
    with pytest.raises(InputError, match="paths start at 3.5"):
        posterior.forecast(0, [3, 4])


@pytest.mark.slow
def test_checks_point_to_the_surprising_row():
    posterior = fit(
        0,
        ARRIVALS,
        {"time": range(1, 9), "seen": [9, 12, 10, 8, 11, 26, 10, 13]},
        ess=300,
        method="liu-west",
        proposal="blind",
        coupling=False,
    )
    checks = posterior.check(0)
    assert [row["row"] for row in checks.surprises] == [6]
    assert len(checks.rows) == 7


@pytest.mark.parametrize(("hidden", "method"), [(False, "auto"), (True, "auto"), (False, "liu-west")])
@pytest.mark.slow
def test_an_update_agrees_with_a_full_fit(hidden, method):
    data = sir_data(hidden)
    earlier = fit(0, sir(), {name: cells[:4] for name, cells in data.items()}, ess=3000, method=method)
    updated = earlier.update(1, {name: cells[4:] for name, cells in data.items()})
    assert updated.method == ("exact" if method == "auto" else method)
    assert updated.liu_west_steps[:3] == earlier.liu_west_steps and len(updated.steps) == 4
    assert_matches(updated, sir_posterior(hidden), sd=0.15)


@pytest.mark.slow
def test_a_failed_update_says_that_it_stopped_early():
    with pytest.raises(FitError, match="cannot reach") as failure:
        fit(0, sir(), SIR_DATA, ess=100).update(0, {"time": [4, 5], "S": [5, 9], "I": [2, 1]})
    partial = failure.value.posterior
    assert len(partial.steps) == 5 and any("stopped early" in text for text in partial.warnings)


@pytest.mark.slow
def test_an_update_needs_later_rows():
    with pytest.raises(InputError, match="the time 3 comes after 3.5"):
        fit(0, sir(), SIR_DATA, ess=100).update(0, {"time": [3], "S": [6], "I": [1]})
