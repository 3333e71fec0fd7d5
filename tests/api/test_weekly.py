"""Updating from a whole table, the hub's format, and backtests."""

import csv
import json
from unittest import mock

import numpy as np
import pytest
from scipy import stats

import jaxsmc
from jaxsmc import InputError, Model
from jaxsmc.api.checkpoint import Checkpoint
from jaxsmc.cli.program import run
from jaxsmc.inference.updating import Weighed
from jaxsmc.results.scores import HUB_LEVELS, baseline_quantiles, weighted_interval_score
from tests.common import warns

TEXT = """start = -7
reactions = "arrival: -> X; k*c"
[priors]
k = "Gamma(2, 4)"
[initial]
X = 0
[observe]
cases = "count(arrival)"
"""
MODEL = Model(
    "arrival: -> X; k*c", priors={"k": "Gamma(2, 4)"}, initial={"X": 0}, start=-7, observe={"cases": "count(arrival)"}
)
DATES = [str(np.datetime64("2024-01-06") + 7 * week) for week in range(6)]
CASES, COVARIATE = [4, 6, 3, 5, 21, 18], [1, 1, 1, 4, 4, 4]


def table(rows=6, cases=CASES):
    return {"date": DATES[:rows], "cases": cases[:rows], "c": COVARIATE[:rows]}


def posterior_of_k(rows, cases=CASES):
    """A covariate holds from its own row on."""
    return 2 + sum(cases[:rows]), 4 + 7 * sum([1, *COVARIATE][:rows])


def assert_posterior(found, rows, cases=CASES):
    shape, rate = posterior_of_k(rows, cases)
    assert abs(found["mean"] - shape / rate) < 4 * found["mcse"]


@pytest.mark.slow
def test_an_update_takes_the_whole_table_and_sees_a_revision():
    earlier = jaxsmc.fit(0, MODEL, table(3))
    assert_posterior(earlier.update(1, table(4)).summary()["k"], 4)
    revised = [4, 16, *CASES[2:]]
    with warns(r"2024-01-13\): an old row was revised"):
        assert_posterior(earlier.update(1, table(4, revised)).summary()["k"], 4, revised)
    with pytest.raises(InputError, match="no observation"):
        earlier.update(1, table(3))


@pytest.mark.parametrize("observed", [-3.0, 0.2, 1.7])
def test_the_weighted_interval_score_is_as_its_paper_defines_it(observed):
    alphas = 2 * np.array(HUB_LEVELS[:11])
    low, high = stats.norm.ppf([alphas / 2, 1 - alphas / 2])
    intervals = high - low + 2 / alphas * (np.maximum(low - observed, 0) + np.maximum(observed - high, 0))
    truth = (abs(observed) / 2 + alphas / 2 @ intervals) / 11.5
    assert weighted_interval_score(HUB_LEVELS, stats.norm.ppf(HUB_LEVELS), observed) == pytest.approx(truth)


@pytest.mark.slow
def test_a_backtest_sees_no_later_row_or_covariate():
    with warns("holds 'c'"):
        scores = jaxsmc.backtest(0, MODEL, table(), DATES[2:5], [1, 2], paths=8000).scores
    assert list(zip(scores.origin, scores.horizon)) == [(14, 1), (14, 2), (21, 1), (21, 2), (28, 1)]
    for score in scores.itertuples():
        (shape, rate), last = posterior_of_k(rows := int(score.origin) // 7 + 1), rows - 1
        law, observed = stats.nbinom(shape, rate / (rate + 7 * COVARIATE[last])), CASES[last + score.horizon]
        # Each quantile errs by about 0.05 sd, and by at most a count.
        truth = weighted_interval_score(HUB_LEVELS, law.ppf(HUB_LEVELS), observed)
        assert score.wis == pytest.approx(truth, abs=0.12 * law.std())
        assert score.baseline_wis == weighted_interval_score(
            HUB_LEVELS, baseline_quantiles(np.array(CASES[: last + 1], float), score.horizon), observed
        )
        assert score.covered_95 == (law.ppf(0.025) <= observed <= law.ppf(0.975))


@pytest.mark.slow
def test_a_backtest_resumes_and_reports(tmp_path, monkeypatch):
    arguments, write = (0, MODEL, table(), [14, 21], [1], 200), Checkpoint.write

    def interrupted(self, state):
        write(self, state)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "write", interrupted)
        with pytest.raises(KeyboardInterrupt):
            jaxsmc.backtest(*arguments, out=tmp_path)
    with warns("holds 'c'"):
        assert jaxsmc.backtest(*arguments, out=tmp_path, resume=True).scores.equals(jaxsmc.backtest(*arguments).scores)
    assert "Past forecasts" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("origins", "horizons", "message"), [([35], [1], "origins: 2024-02-10"), ([7], [0], "horizon")]
)
def test_a_bad_backtest_is_named(origins, horizons, message):
    with pytest.raises(InputError, match=message):
        jaxsmc.backtest(0, MODEL, table(), origins, horizons)


@pytest.mark.slow
def test_the_commands_of_a_week(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.toml").write_text(TEXT)
    for rows in (3, 4, 6):
        lines = [",".join(map(str, cells)) for cells in zip(*table(rows).values())]
        (tmp_path / f"{rows}.csv").write_text("\n".join(["date,cases,c", *lines]))
    jaxsmc.fit(0, MODEL, "3.csv").save("run")
    assert run(["update", "run", "4.csv", "--json"]) == 0
    assert_posterior(json.loads(capsys.readouterr().out)["parameters"]["k"], 4)
    scenario = ["--change", "k=k*(time>=99)", "--event", "at 2024-02-01: -> X; 3", "--since", DATES[3]]
    assert run(["forecast", "run", "--times", ",".join(DATES[4:]), *scenario, "--hub", "hub.csv"]) == 0
    rows = list(csv.DictReader((tmp_path / "hub.csv").read_text().splitlines()))
    assert [float(row["output_type_id"]) for row in rows] == 2 * [*HUB_LEVELS]
    assert rows[-1] == {
        **{"reference_date": DATES[3], "target": "cases", "horizon": "2", "target_end_date": DATES[5]},
        **{"output_type": "quantile", "output_type_id": "0.99", "value": "0"},
    }
    assert f"35,X,state,{sum(CASES[:4]) + 3},0," in capsys.readouterr().out
    assert (
        run(["backtest", "m.toml", "6.csv", "--origins", f"{DATES[3]}:{DATES[4]}:7", "--horizons", "1:2", "--json"])
        == 0
    )
    assert [score["date"] for score in json.loads(capsys.readouterr().out)["scores"]] == [*DATES[4:], DATES[5]]


@pytest.mark.slow
def test_an_update_that_loses_most_of_its_draws_is_topped_up():
    cases = [4, 6, 3, 17]
    with mock.patch.object(Weighed, "joined", autospec=True, side_effect=Weighed.joined) as joined:
        updated = jaxsmc.fit(0, MODEL, table(3), 4000, likelihood="simulated").update(1, table(4, cases))
    assert joined.called
    assert updated.ess >= 2000
    assert_posterior(updated.summary()["k"], 4, cases)
    shape, rate = posterior_of_k(4, cases)
    evidence = stats.poisson.logpmf(cases, 7).sum() + stats.gamma.logpdf(1, 2, scale=1 / 4)
    assert (
        abs(updated.log_evidence - evidence + stats.gamma.logpdf(1, shape, scale=1 / rate))
        < 4 * updated.log_evidence_se
    )


@pytest.mark.slow
def test_an_update_refuses_a_whole_table_that_has_lost_a_column():
    earlier = jaxsmc.fit(0, MODEL, table(3))
    with pytest.raises(InputError, match="none of their values of 'cases'"):
        earlier.update(1, table(4, [None, None, None, 5]))


@pytest.mark.slow
def test_an_update_takes_its_options():
    earlier = jaxsmc.fit(0, MODEL, table(3), 200, likelihood="simulated")
    assert earlier.update(1, table(4), likelihood="master-equation").likelihood == "master-equation"
    assert earlier.update(1, table(4), ess=300).ess >= 300


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "new.csv").write_text(f"date,cases,c\n{DATES[3]},5,4\n")
    return tmp_path / "run"


@pytest.mark.slow
def test_an_interrupted_update_can_be_run_again_and_deletes_nothing(folder):
    with warns("budget"):
        jaxsmc.fit(0, MODEL, table(3), 10**5, out=folder, exact_budget=0.01, likelihood="simulated")
    before = {path.name: path.read_bytes() for path in folder.iterdir()}
    with mock.patch.object(jaxsmc.Posterior, "report", side_effect=KeyboardInterrupt):
        assert run(["update", "run", "new.csv", "--ess", "200"]) == 130
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == before
    assert run(["update", "run", "new.csv", "--ess", "200", "--likelihood", "master-equation"]) == 0
    assert (len(jaxsmc.load(folder).data[0]), jaxsmc.load(folder).likelihood) == (4, "master-equation")
    assert (folder / "checkpoint.zip").read_bytes() == before["checkpoint.zip"]
    with pytest.raises(InputError, match="already holds posterior.zip"):  # resuming would undo the update
        jaxsmc.fit(0, MODEL, table(3), 10**5, out=folder, resume=True, likelihood="simulated")


def test_an_update_leaves_a_backtest_s_folder_alone(folder, capsys):
    jaxsmc.fit(0, MODEL, table(3)).save(folder)
    (folder / "scores.csv").write_text("kept")
    assert run(["update", "run", "new.csv"]) == 2 and "--out" in capsys.readouterr().err
    assert (folder / "scores.csv").read_text() == "kept"


@pytest.mark.slow
def test_a_check_of_the_step_keeps_the_budget():
    with warns("budget"):
        posterior = jaxsmc.fit(0, MODEL.with_step(7), table(3), 10**5, exact_budget=0.05)
    assert posterior.method == "exact" and posterior.check_step(1).halved.ess < 5 * 10**4
