"""Dates in expressions, against the numbers that they stand for."""

import datetime

import numpy as np
import pytest
from scipy import stats

import jaxsmc
from jaxsmc import InputError, Model
from jaxsmc.data.reading import as_data
from jaxsmc.models.evaluation import evaluate
from jaxsmc.problem.binding import bind, tables_from
from tests.common import assert_mean

pytestmark = pytest.mark.filterwarnings("ignore:.*the time is read from")

DAYS = {"date": ["2024-12-19", "2024-12-20", "2024-12-21", "2024-12-22"]}
WEEKS = {"MMWR week": [202551, 202552, 202553, 202601]}
MONTHS = {"month": [202411, 202412, 202501, 202502]}


def means(mean, times, **more):
    """Of a column at each row, as the kernels are given it."""
    model = Model("-> X; 0", initial={"X": 0}, observe={"y": f"Poisson({mean})"}, **more)
    problem = bind(model, tables_from(model, times | {"y": [1] * 4}), every_row=True)
    (column,), found = problem.system.observations, []
    for row in problem.intervals:
        names = problem.system.named(np.empty(0), row.fixed_after)
        found.append(float(evaluate(column.arguments[0], names)))
    return found


@pytest.mark.parametrize(
    ("times", "date"),
    [
        *(
            (DAYS, written)
            for written in ("2024-12-21", "'2024-12-21'", '"21 Dec 2024"', "20241221", "2024-12-20T12:00")
        ),
        (DAYS, "2024-12-14 + 7"),
        *((WEEKS, written) for written in ("2025-12-28", "2026-01-03", "2025-W53", "'2025-W53'", "202553", "2025-53")),
        *((MONTHS, written) for written in ("2025-01-01", "2025-01-31", "2025-01", "'2025-01'", "202501")),
    ],
)
def test_a_date_is_its_time_on_the_clock(times, date):
    assert means(f"where(time >= {date}, 2, 1)", times) == [1, 1, 2, 2]


@pytest.mark.parametrize(
    "entries",
    [
        {"constants": {"day": datetime.date(2024, 12, 21)}},
        {"constants": {"day": "first + 2", "first": "2024-12-19"}},
        {"derived": {"day": "2024-12-21"}},
        {
            "constants": {"days[g]": [datetime.date(2024, 1, 1), "2024-12-21"]},
            "derived": {"day": "days[2]"},
            "groups": {"g": 2},
        },
        {"groups": {"g": {"g": ["a", "b"], "days": ["2024-01-01", "2024-12-21"]}}, "derived": {"day": "days['b']"}},
    ],
)
def test_a_name_may_stand_for_a_date(entries):
    assert means("1 + max(time - day + 1, 0)", DAYS, **entries) == [1, 1, 2, 3]


def test_each_table_places_a_date_on_its_own_clock():
    model = Model("a: -> X; where(time >= 2024-01-03, 5, 1)", initial={"X": 0}, observe={"y": "count(a)"})
    tables = [{"date": [f"2024-01-0{day}", "2024-01-04"], "y": [None, 6]} for day in (1, 2)]
    with pytest.warns(jaxsmc.JaxsmcWarning, match="its own first row"):
        found = jaxsmc.log_likelihood(0, model, tables, {}, likelihood="master-equation")
    assert found == pytest.approx(stats.poisson.logpmf(6, [7, 6]).sum(), abs=1e-3)


def test_a_prior_may_be_between_dates():
    model = Model("-> X; where(time < tau, 1, 2)", priors={"tau": "Uniform(2024-12-20, 2024-12-22)"})
    (prior,) = bind(model, tables_from(model, DAYS | {"X": [0, 1, 2, 3]})).prior.priors
    assert (prior.low, prior.high) == (1, 3)


@pytest.mark.parametrize(
    ("mean", "times", "message"),
    [
        ("time > 2024-12-21", {"time": [0, 1, 2, 3]}, "'2024-12-21' is a date but the times are numbers"),
        ("time > '2024-12-21'", {"time": [0, 1, 2, 3]}, "is a date but the times are numbers"),
        ("time > 2024-21-12", DAYS, "must be a number, or a date"),
        ("time > 21/12/2024", DAYS, "may be a date"),
        ("time > 2024/12/21", DAYS, "may be a date"),
        ("time > '01/02/2024'", DAYS, "a date written as 2024-01-31"),
    ],
)
def test_a_date_that_cannot_be_placed_is_refused(mean, times, message):
    with pytest.raises(InputError, match=message):
        means(mean, times)


def test_arithmetic_stays_arithmetic():
    assert means("2024 - 12 - 21 + (2000-10) + (time > 202451)", {"time": [0, 1, 2, 3]}) == [3981] * 4


ADMISSIONS = Model(
    "admit: -> X; k", priors={"k": "Gamma(2, 1)"}, initial={"X": 0}, observe={"y": "count(admit)"}, start="2024-11-02"
)


@pytest.mark.slow
def test_a_date_in_a_scenario_and_in_a_saved_run(tmp_path):
    model = Model(**ADMISSIONS.description() | {"derived": {"tenth": "2024-11-16 + 10/k"}})
    jaxsmc.fit(0, model, {"date": ["2024-11-09", "2024-11-16"], "y": [12, 9]}).save(tmp_path)
    posterior = jaxsmc.load(tmp_path)
    assert abs(posterior.mean["tenth"] - (7 + 10 * 15 / 22)) < 4 * posterior.mcse["tenth"]
    changes = {"k": "k*where(time > 2024-11-23, 0.5, 1)"}
    paths = posterior.forecast(1, ["2024-11-23", "2024-11-30"], changes=changes)
    for week, share in enumerate((1, 0.5)):
        assert_mean(paths["y"][:, week] - 7 * share * paths.parameters["k"], 0)


def test_months_are_drawn_on_the_calendar():
    dates = as_data(MONTHS | {"y": [1] * 4}).clock.dates(np.array([14, 15.5]))
    assert dates.astype(str).tolist() == ["2025-02-01T00:00:00", "2025-03-16T12:00:00"]
