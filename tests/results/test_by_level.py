"""A model with groups, through every output."""

import json

import numpy as np
import pytest
from scipy import stats

from jaxsmc import Model, load, simulate
from jaxsmc.cli import run

AGES, CASES = ["0-4", "=75+"], np.array([[3, 9], [5, 14], [2, 11]])
MODEL = """
start = 0
reactions = "case: -> X[age]; rate[age]*people[age]"
[groups]
age = "people.csv"
[priors]
"rate[age]" = "Gamma(2, 1)"
[initial]
X = 0
[observe]
"cases[age]" = "count(case[age])"
"""
TRUTH = stats.gamma(2 + CASES.sum(axis=0), scale=1 / (1 + 3 * np.array([2, 4])))


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """The group's file is gone by the time that the run is opened."""
    folder = tmp_path_factory.mktemp("by_age")
    rows = [f"{time},{age},{count}" for time, some in enumerate(CASES, 1) for age, count in zip(AGES, some)]
    files = {
        "model.toml": MODEL,
        "people.csv": "age,people\n0-4,2\n=75+,4",
        "data.csv": "\n".join(["time,age,cases", *rows]),
    }
    for name, text in files.items():
        (folder / name).write_text(text)
    assert run(["fit", *(str(folder / name) for name in ("model.toml", "data.csv")), "--out", str(folder / "run")]) == 0
    (folder / "people.csv").unlink()
    return folder / "run"


@pytest.mark.slow
def test_summaries_draws_and_the_report(saved):
    posterior = load(saved)
    for age, mean in zip(AGES, TRUTH.mean()):
        assert posterior.mean[f"rate[{age}]"] == pytest.approx(mean, abs=4 * posterior.mcse[f"rate[{age}]"])
        assert f"rate[{age}]" in str(posterior.summary()) and f"rate[{age}]" in (saved / "report.html").read_text()
    assert posterior.draws(0, 50)["rate"].shape == (50, 2)
    assert list(json.loads(json.dumps(posterior.to_dict()))["parameters"]) == ["rate[0-4]", "rate[=75+]"]


@pytest.mark.slow
def test_arviz_has_dimensions_and_coordinates(saved):
    pytest.importorskip("arviz")
    rate = load(saved).to_arviz()["posterior"]["rate"]
    assert rate.dims == ("chain", "draw", "age") and rate["age"].values.tolist() == AGES


@pytest.mark.slow
@pytest.mark.long
def test_a_forecast_and_an_update(saved):
    posterior = load(saved)
    ahead = posterior.forecast(0, [4, 5], 4000)
    assert ahead["cases"][:, -1].mean(axis=0) == pytest.approx(TRUTH.mean() * [2, 4], rel=0.05)
    assert ahead.plot(posterior).axes
    later = posterior.update(1, {"time": [4, 4], "age": AGES, "cases": [20, 0]})
    assert later.mean["rate[0-4]"] == pytest.approx(32 / 9, abs=4 * later.mcse["rate[0-4]"])
    assert run(["forecast", str(saved), "--times", "4:5:1"]) == 0


def test_twenty_levels_have_a_panel_each():
    model = Model("X[age] -> ; X[age]", groups={"age": 20}, initial={"X": 9})
    figure = simulate(0, model, {}, [0, 1], 8).plot()
    panels = [axes for axes in figure.axes if axes.get_visible() and axes.axison]
    assert len(panels) == 20 and len({panel.get_title() or panel.get_ylabel() for panel in panels}) == 20
    assert min(panel.get_position().width for panel in panels) * figure.get_figwidth() > 1.5
