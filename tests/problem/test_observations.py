"""What a row means, against closed forms."""

import datetime

import numpy as np
import pytest
from scipy import stats

from jaxsmc import InputError, Model, fit, load, log_likelihood, simulate
from tests.common import warns

FROZEN = "I -> ; 0*I"


def arrivals(**observe):
    return Model("arrive: -> X; lam", priors={"lam": "Gamma(1, 0.1)"}, initial={"X": 0}, observe=observe)


def assert_close(found, truth):
    assert abs(found - truth) < 4 * found.standard_error + 1e-3 and found.standard_error < 0.1


@pytest.mark.slow
def test_a_column_in_observe_has_its_own_rows_value():
    model = Model(FROZEN, initial={"I": 10}, observe={"positive": "Binomial(tested, I/20)"}, start=0)
    data = {"time": [1, 2], "tested": [100, 10], "positive": [50, 5]}
    assert log_likelihood(0, model, data, {}) == pytest.approx(-3.933, abs=1e-3)
    drawn = simulate(0, model, {}, [1, 2], 2000, covariates=data, observe=True).observed["positive"]
    assert drawn.mean(axis=0) == pytest.approx([50, 5], rel=0.03)
    later = {"time": [0, 1, 2], "tested": [None, 100, None], "positive": [None, 50, 50]}
    with warns("needs this empty cell"):
        assert "the value above it, 100, is used" in log_likelihood(0, model, later, {}).warnings[0]


@pytest.mark.slow
def test_weeks_across_a_new_year_and_times_given_as_dates(tmp_path):
    model = arrivals(cases="count(arrive)")
    with warns("ISO weeks"):
        posterior = fit(0, model, {"week": [202053, 202101, 202102], "cases": [None, 5, 5]})
    assert posterior.mean["lam"] == pytest.approx(11 / 2.1, abs=4 * posterior.mcse["lam"])
    posterior.save(tmp_path)
    with warns("ISO weeks"):
        later = load(tmp_path).update(1, {"week": ["2021-W04"], "cases": [11]})
    assert [step["time"] for step in later.steps] == [54, 55, 57]
    assert later.forecast(0, [202105, "2021-W06", "2021-02-15", 61], 5).times.tolist() == [58, 59, 60, 61]

    days = [np.datetime64("2021-03-25"), np.datetime64("2021-03-27")]
    dated = fit(0, model, {"time": days, "cases": [None, 9]}, ess=100)
    asked = [np.datetime64("2021-03-28"), datetime.date(2021, 3, 29), "2021-03-30"]
    assert dated.forecast(0, asked, 5).times.tolist() == [3, 4, 5]
    assert simulate(0, model, {"lam": 1}, np.array(days)).times.tolist() == [0, 2]
    with pytest.raises(InputError, match="is a date but the times are numbers"):
        fit(0, model, {"time": [0, 2], "cases": [None, 9]}, ess=100).forecast(0, days)


@pytest.mark.parametrize("options", [{}, {"proposal": "guided"}])
@pytest.mark.slow
def test_accrued_counts_since_the_columns_last_filled_cell(options):
    data = {"time": [0, 1, 2, 3, 4], "a": [None, 2, None, 1, 3], "b": [None, None, None, 4, 2]}
    model = Model("x: -> X; 2\ny: -> Y; 1.5", initial={"X": 0, "Y": 0}, observe={"a": "count(x)", "b": "accrued(y)"})
    with warns("is empty"):
        found = log_likelihood(0, model, data, {}, 4000, **options)
    assert_close(found, stats.poisson.logpmf([2, 1, 3, 4, 2], [2, 2, 2, 4.5, 1.5]).sum())
    (notice,) = found.warnings
    assert "row 3, column 'a' is empty" in notice and "count(x)" in notice and "accrued(x)" in notice


@pytest.mark.slow
def test_a_forecast_of_accrued_includes_the_unreported_stretch():
    posterior = fit(0, arrivals(b="accrued(arrive)"), {"time": [0, 10, 12], "b": [None, 50, None]}, ess=500)
    assert posterior.forecast(0, [13, 14], 4000)["b"].mean(axis=0) == pytest.approx([15.15, 5.05], rel=0.05)


@pytest.mark.parametrize("options", [{}, {"proposal": "guided"}])
@pytest.mark.slow
def test_repeated_measurements_multiply(options):
    model, x = arrivals(seen="Poisson(count(arrive))", X="X"), np.arange(60)[:, None]
    data = {"time": [0, 1, 1, 1, 2, 2], "seen": [None, 3, 6, 4, 2, None], "X": [0, None, None, None, None, None]}
    truth = np.log([stats.poisson.pmf(x[:, 0], 4) @ stats.poisson.pmf(y, x).prod(axis=1) for y in ([3, 6, 4], [2])])
    with warns("repeated measurements"):
        assert_close(log_likelihood(0, model, data, {"lam": 4}, 4000, **options), truth.sum())
        agreeing = {"time": [0, 1, 1], "seen": [None, 3, 6], "X": [0, 5, 5]}
        truth = stats.poisson.logpmf([5, 3, 6], [4, 5, 5]).sum()
        assert_close(log_likelihood(0, model, agreeing, {"lam": 4}, 4000, **options), truth)
        posterior = fit(0, model, agreeing, **options)
    assert posterior.mean["lam"] == pytest.approx(6 / 1.1, abs=4 * posterior.mcse["lam"])


@pytest.mark.parametrize(
    ("noise", "law"),
    [
        ("Poisson(I)", stats.poisson(10)),
        ("Binomial(30, I/25)", stats.binom(30, 0.4)),
        ("NegativeBinomial2(I, 0.7)", stats.nbinom(0.7, 0.7 / 10.7)),
        ("Normal(I, 3)", stats.norm(10, 3)),
        ("LogNormal(log(I), 0.5)", stats.lognorm(0.5, scale=10)),
    ],
)
@pytest.mark.slow
def test_a_censored_cell_gives_the_probability_of_its_range(noise, law):
    model = Model(FROZEN, initial={"I": 10}, observe={"y": noise}, start=0)
    whole = hasattr(law, "pmf")
    cells = {"<5": law.logcdf(5 - whole), "<=14": law.logcdf(14), ">25": law.logsf(25), "≥ 3": law.logsf(3 - whole)}
    for cell, truth in cells.items():
        found = log_likelihood(0, model, {"time": [1], "y": [cell]}, {}, proposal="blind")
        assert found == pytest.approx(truth, abs=1e-4, rel=1e-4)


@pytest.mark.slow
def test_a_censored_exact_column_survives_saving(tmp_path):
    data, model = {"time": [0, 1, 2], "cases": [None, "<5", ">=7"]}, arrivals(cases="count(arrive)")
    assert_close(
        log_likelihood(0, model, data, {"lam": 5}, 4000), stats.poisson.logcdf(4, 5) + stats.poisson.logsf(6, 5)
    )
    fit(0, model, data, ess=100).save(tmp_path)
    assert load(tmp_path).data[0].ranges["cases"][2].tolist() == [7, np.inf]


@pytest.mark.slow
def test_a_chance_of_exactly_one_is_in_range():
    model = Model(
        "S -> I; k*S",
        priors={"k": "Gamma(2, 4)"},
        constants={"N": 20},
        initial={"S": 20, "I": 0},
        observe={"positive": "Binomial(60, I/N)"},
        start=0,
    )
    for options in ({}, {"proposal": "blind"}):
        posterior = fit(0, model, {"time": [1], "positive": [15]}, ess=2000, **options)
        assert posterior.mean["k"] == pytest.approx(0.339, abs=4 * posterior.mcse["k"] + 5e-4)


def test_initial_counts_have_the_right_law_or_an_error():
    def starts(entry, **params):
        return simulate(0, Model(FROZEN, initial={"I": entry}), params, [0], 20_000)["I"][:, 0]

    with pytest.raises(InputError, match=r"\[initial\] I: in Binomial\(total_count=10, probs=1.5\), probs is out"):
        starts("Binomial(10, p)", p=1.5)
    assert starts("round(p*100)", p=0.285)[0] == 29
    for entry, law in {
        "Poisson(6e7)": stats.poisson(6e7),
        "Binomial(900000000, 0.3)": stats.binom(9 * 10**8, 0.3),
        "Bernoulli(logits=1)": stats.bernoulli(1 / (1 + np.exp(-1))),
        "Geometric(0.2)": stats.geom(0.2, loc=-1),
        "GammaPoisson(3, 0.5)": stats.nbinom(3, 1 / 3),
        "NegativeBinomial2(6, 3)": stats.nbinom(3, 1 / 3),
        "BetaBinomial(2, 5, 30)": stats.betabinom(30, 2, 5),
        "DiscreteUniform(2, 9)": stats.randint(2, 10),
    }.items():
        drawn = starts(entry)
        assert abs(drawn.mean() - law.mean()) < 4 * law.std() / len(drawn) ** 0.5
        assert abs(drawn.var() / law.var() - 1) < 4 * ((law.stats("k") + 2) / len(drawn)) ** 0.5
