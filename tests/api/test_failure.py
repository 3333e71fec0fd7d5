"""Failure is explicit: it names the place and the remedy, and keeps what was learnt."""

import numpy as np
import pytest

from jaxsmc import FitError, InputError, Model, fit
from tests.common import SIR, SIR_DATA, SIR_PRIORS, sir, warns


@pytest.mark.parametrize("proposal", ["auto", "blind"])
@pytest.mark.slow
def test_unreachable_data_keep_the_posterior_so_far(proposal):
    with pytest.raises(
        FitError, match=r"row 4 \(time 2\): cannot reach S = 12, I = 5: no combination of the reactions"
    ) as caught:
        fit(0, sir(), {**SIR_DATA, "S": [20, 17, 11, 12, 6]}, ess=200, proposal=proposal)
    kept = caught.value.posterior
    assert [step["time"] for step in kept.steps] == [0.5, 1.3]
    assert not kept.complete and "INCOMPLETE" in repr(kept)
    assert kept.forecast(0, [2.0], paths=10)["S"].max() <= 11


def test_an_epidemic_cannot_restart():
    with pytest.raises(FitError, match="the process has stopped by then"):
        fit(0, sir(), {"time": [0, 1, 2], "S": [20, 19, 17], "I": [1, 0, 1]}, ess=200)


def test_a_spent_budget_says_what_to_change():
    with pytest.raises(FitError, match=r"budget of 2,000 simulations.*--max-simulations.*--ess"):
        fit(0, sir(), SIR_DATA, proposal="blind", coupling=False, max_simulations=2000, method="liu-west")


GROWTH = Model(
    "X -> 2 X; k*X", priors={"k": "LogNormal(0, 2)"}, observe={"y": "Normal(X, 2)"}, initial={"X": 10}, start=0
)


@pytest.mark.slow
def test_explosive_paths_are_counted_and_a_cap_that_matters_is_flagged():
    data = {"time": [1], "y": [40.0]}
    with warns("UNRELIABLE|This could matter"):
        loose, tight = (
            fit(0, GROWTH, data, ess=300, method="liu-west", proposal="blind", coupling=False, max_events=cap)
            for cap in (None, 33)
        )
    assert loose.steps[0]["capped"] > 100
    assert loose.to_dict()["capped"] > 100 and not loose.warnings
    assert "This could matter" in tight.warnings[-1]
    with warns("UNRELIABLE|This could matter"):
        coupled = fit(0, GROWTH, data, ess=300, method="liu-west", proposal="blind", max_events=33)
    assert coupled.steps[0]["coupled"] and "This could matter" in coupled.warnings[-1]


@pytest.mark.slow
def test_the_cap_rises_when_the_data_need_long_paths():
    model = Model("-> X; k\nX -> ; 5000*X", priors={"k": "LogNormal(10.5, 0.3)"}, initial={"X": 7})
    posterior = fit(
        0, model, {"time": [0, 0.5], "X": [7, 8]}, ess=50, method="liu-west", proposal="blind", coupling=False
    )
    assert posterior.steps[0]["longest_path"] > 30_000
    assert not any("could matter" in text for text in posterior.warnings)


@pytest.mark.slow
def test_a_wild_outlier_is_named():
    data = {"time": [0.3, 0.6, 0.9, 1.2], "y": [13.0, 18.5, -300.0, 33.0]}
    try:
        with warns("row 3"):
            messages = fit(0, GROWTH, data, ess=200, method="liu-west").warnings
    except FitError as error:
        messages = [str(error)]
    assert any("row 3" in text for text in messages)


def test_invalid_noise_is_an_error():
    model = Model(
        "X -> 2 X; k*X", priors={"k": "LogNormal(0, 0.1)"}, observe={"y": "Binomial(X, k)"}, initial={"X": 10}, start=0
    )
    with pytest.raises(InputError, match=r"row 1.*'y' is Binomial\(.*out of range|out of range: 'y' is Binomial"):
        fit(0, model, {"time": [0.1], "y": [5]}, proposal="blind", coupling=False)


@pytest.mark.parametrize(
    ("model", "changes", "options", "message"),
    [
        (sir(), {"S": [20, -1, 1, 1, 1]}, {}, "row 2, column 'S': -1 is not a count"),
        (sir(), {"I": [3, 5, 6.5, 1, 1]}, {}, "row 3, column 'I': 6.5 is not a count"),
        (sir(), {"S": [3e9] * 5}, {}, "larger units"),
        (sir(), {"time": [0, 2, 1, 3, 4]}, {}, "row 3: the time 1 comes after 2"),
        (sir(), {"time": [0, 1, 1, 3, 4]}, {}, "row 3: the time 1 is repeated"),
        (sir(), {"I": [np.nan, 5, 7, 5, 2]}, {}, "initial count of 'I'"),
        (sir(initial={"S": 21}), {}, {}, "S is 20 here but its initial count is given as 21"),
        (sir(start=1), {}, {}, "before start"),
        (sir(observe={"cases": "Poisson(I)"}), {"case": [1] * 5}, {}, "needs a column 'cases'. Did you mean 'case'"),
        (Model(SIR, priors={"beta": SIR_PRIORS["beta"]}), {}, {}, "reaction 'removal': unknown name 'gamma'.*prior"),
        (Model(SIR, constants={"beta": 1, "gamma": 1}), {}, {}, "no unknown parameter"),
        (sir(), {}, {"method": "exakt"}, "Did you mean 'exact'"),
        (sir(), {}, {"smothing": 0.1}, "Did you mean 'smoothing'"),
        (sir(), {}, {"ess": 0}, "ess must be"),
        (sir(), {}, {"tolerance": -1}, "tolerance must be"),
        (sir(), {}, {"proposal": "steered", "steering": "repressilator"}, "rule does not fit this model"),
    ],
)
def test_bad_input_is_refused_by_name(model, changes, options, message):
    with pytest.raises(InputError, match=message):
        fit(0, model, {**SIR_DATA, **changes}, **options)
