"""What a forecast reports: sums over periods, held covariates, scenarios that do nothing, and a hub's table."""

import functools
import pickle

import numpy as np
import pytest

import jaxsmc
from jaxsmc import Model
from tests.common import assert_mean, warns

DAYS = [str(np.datetime64("2024-01-01") + day) for day in range(14)]
# The sixth day of each week reports a fifth. The other column is weekly, and has a background of its own.
MODEL = Model(
    "a: -> X; lam*c",
    priors={"lam": "Gamma(200, 2)"},
    constants={"first": 1, "second": "2*first", "cap": 10**6},
    initial={"X": 0},
    start="2023-12-31",
    derived={"R0": "2*lam"},
    events="when X > cap: X = 0",
    observe={"y": "Poisson(where(mod(time, 7) == 5, 0.2, 1)*count(a))", "z": "Poisson(second + 0.1*accrued(a))"},
)
DATA = {"date": DAYS, "y": ([100] * 5 + [20, 100]) * 2, "z": ([None] * 6 + [72]) * 2, "c": [1] * 14}
LATER = {"date": ["2024-01-14"], "c": [1]}


@functools.cache
def fitted():
    return jaxsmc.fit(0, MODEL, DATA, 300)


def forecast(times, **scenario):
    return fitted().forecast(1, times, covariates=LATER, **scenario)


@pytest.mark.slow
def test_a_long_period_sums_each_column_s_own_reports():
    paths = forecast(["2024-01-28"])
    lam = paths.parameters["lam"]
    assert_mean(paths["y"][:, 0] - 2 * 6.2 * lam, 0)
    assert_mean(paths["z"][:, 0] - 2 * (2 + 0.7 * lam), 0)
    assert paths.expected("y").mean() == pytest.approx(2 * 6.2 * lam.mean(), rel=0.003)


def test_a_period_that_is_no_whole_number_of_reports_is_named():
    with warns("report 'z' every 7"):
        forecast(["2024-01-17"])


def test_a_held_covariate_is_named():
    with warns(r"holds 'c' \(at 1\)"):
        fitted().forecast(1, ["2024-01-21"], 10)


def test_a_hub_s_horizon_follows_the_dates_and_its_value_is_one_period_s():
    paths = forecast(["2024-01-28", "2024-02-11"])
    medians = paths.to_hub().query("output_type_id == 0.5")
    assert medians[["target", "horizon", "target_end_date"]].to_numpy().tolist() == [
        [target, horizon, date] for target in "yz" for horizon, date in ((2, "2024-01-28"), (4, "2024-02-11"))
    ]
    lam = fitted().mean["lam"]
    assert medians.value.tolist() == pytest.approx([6.2 * lam] * 2 + [2 + 0.7 * lam] * 2, rel=0.03)


@pytest.mark.slow
def test_a_change_that_reaches_nothing_is_named_beside_one_that_does():
    with warns("change of R0 has no effect"):
        paths = forecast(["2024-01-21"], changes={"R0": 0, "first": 50})
    assert_mean(paths["z"][:, 0] - (100 + 0.7 * paths.parameters["lam"]), 0)  # by way of another constant


@pytest.mark.slow
@pytest.mark.parametrize("scenario", [{"events": "when X > 15: X = 0"}, {"changes": {"cap": 15}}])
def test_a_condition_that_the_scenario_makes_true_fires_as_it_begins(scenario):
    assert forecast(["2024-01-21"], **scenario)["X"].max() <= 15


def test_a_constant_follows_the_one_that_it_is_worked_out_from():
    paths = jaxsmc.simulate(0, MODEL, {"lam": 0, "c": 1, "first": 4}, DAYS[:1])
    assert paths.expected("z").item() == 8


@pytest.mark.slow
def test_a_hub_has_every_series_and_level_and_overwrites_no_column(tmp_path):
    model = Model(
        "X[target] -> ; k*X[target]",
        groups={"target": ["a", "b"]},
        priors={"k": "Gamma(1, 1000)"},
        initial={"X": "n"},
        start=0,
        observe={"y[target]": "X[target]"},
    )
    (tmp_path / "d.csv").write_text("farm,time,n,a,b\nhill,1,3,3,3\nhill,2,3,3,3\nport,1,8,8,8\nport,2,8,8,8\n")
    posterior = jaxsmc.fit(0, model, jaxsmc.read_series(tmp_path / "d.csv", "farm"), 100)
    medians = pickle.loads(pickle.dumps(posterior.forecast(0, [4], 200))).to_hub().query("output_type_id == 0.5")
    assert medians[["target", "horizon", "farm", "target_2", "value"]].to_numpy().tolist() == [
        ["y", 2, farm, level, count] for farm, count in (("hill", 3), ("port", 8)) for level in "ab"
    ]
    assert set(posterior.forecast(0, [4], 200, series="hill").to_hub().farm) == {"hill"}


@pytest.mark.slow
def test_a_missed_report_in_a_short_table_leaves_the_period_as_it_is():
    model = Model(
        "a: -> X; lam", priors={"lam": "Gamma(4, 2)"}, initial={"X": 0}, observe={"y": "Poisson(5 + accrued(a))"}
    )
    paths = jaxsmc.fit(0, model, {"time": range(5), "y": [None, 7, None, 9, 6]}, 100).forecast(1, [7])
    assert_mean(paths["y"][:, 0] - 3 * (5 + paths.parameters["lam"]), 0)
