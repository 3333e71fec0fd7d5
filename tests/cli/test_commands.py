import io
import json

import pandas as pd
import pytest

from jaxsmc import load, load_model, log_likelihood, read_data
from jaxsmc.cli import run
from jaxsmc.problem.binding import bind, tables_from
from tests.common import python


@pytest.fixture
def jaxsmc(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(line):
        return run(line.split()), *capsys.readouterr()

    assert call("example eyam .")[0] == 0
    return call


def test_from_example_to_forecast(jaxsmc, tmp_path):
    code, out, _ = jaxsmc("fit model.toml data.csv --seed 1 --json --out run")
    result = json.loads(out)
    assert (code, result["method"], result["warnings"]) == (0, "exact", [])
    # The exact posterior of the Eyam data, from the master equation.
    assert abs(result["parameters"]["gamma"]["mean"] - 3.2167) < 0.15 * 0.292
    assert {"mean", "sd", "q025", "q500", "q975"} <= set(result["parameters"]["R0"])
    assert {"log_evidence", "ess", "simulations", "events", "seconds"} <= set(result)
    assert [step["time"] for step in result["steps"]] == [0.5, 1, 1.5, 2, 2.5, 3, 4]
    assert {path.name for path in (tmp_path / "run").iterdir()} == {
        "posterior.zip",
        "summary.csv",
        "draws.csv",
        "report.html",
    }
    assert jaxsmc("fit model.toml data.csv --out run")[0] == 2
    table = pd.read_csv(io.StringIO(jaxsmc("forecast run --times 4:5:0.5")[1]))
    assert table["mean"].tolist() == [83, 0] * 3


def test_simulate_includes_the_stop_and_never_overwrites(jaxsmc):
    assert jaxsmc(
        "simulate model.toml --set beta=0.02 --set gamma=3 --set S=100 --times -0.1:0.2:0.1 --paths 2 --out p.csv"
    )[:2] == (0, "")
    table = pd.read_csv("p.csv")
    assert (list(table), table["time"].tolist(), table["S"][0]) == (
        ["path", "time", "S", "I"],
        [-0.1, 0, 0.1, 0.2] * 2,
        100,
    )
    assert jaxsmc("simulate model.toml --set beta=0.02 --set gamma=3 --times 0:1:1 --out p.csv")[0] == 2


def test_loglik(jaxsmc):
    result = json.loads(
        jaxsmc("loglik model.toml data.csv --set beta=0.02 --set gamma=3.2 --simulations 4000 --json")[1]
    )
    assert abs(result["log_likelihood"] + 40.5458) < 4 * result["standard_error"] < 0.4


def test_a_fit_that_cannot_finish_exits_1_and_keeps_its_work(jaxsmc, tmp_path):
    (tmp_path / "d.csv").write_text("time,S,I,extra\n0,254,7,x\n0.5,235,14,x\n1,240,9,x\n")
    code, out, err = jaxsmc("fit model.toml d.csv --ess 100 --out run")
    assert code == 1 and "row 4 (time 1): cannot reach" in err and "INCOMPLETE" in out
    assert len(load("run").steps) == 1


@pytest.mark.slow
def test_series_separately_and_jointly(jaxsmc, tmp_path):
    rows = ["../a,0,254,7", "../a,0.5,235,14", "b,0,254,7", "b,1,210,20"]
    (tmp_path / "d.csv").write_text("\n".join(["site,time,S,I", *rows]))
    assert len(json.loads(jaxsmc("fit model.toml d.csv --series site --joint --ess 100 --json")[1])["steps"]) == 2
    (tmp_path / "d.csv").write_text("\n".join(["site,time,S,I", *rows, "c,0,254,7", "c,1,255,7"]))
    code, out, _ = jaxsmc("fit model.toml d.csv --series site --ess 100 --json --out runs")
    assert (code, ["error" in fit for fit in json.loads(out)["series"].values()]) == (1, [False, False, True])
    assert sorted(path.name for path in (tmp_path / "runs").iterdir()) == [
        "1-___a",
        "2-b",
        "report.html",
        "summary.csv",
    ]
    table = pd.read_csv("runs/summary.csv")
    assert table["series"].tolist() == ["../a"] * 3 + ["b"] * 3 + ["c"] and "cannot reach" in table["error"][6]
    assert "Of 3 series, 1 failed" in (tmp_path / "runs" / "report.html").read_text(encoding="utf-8")
    code, _, err = jaxsmc("compare runs/1-___a runs/2-b")
    assert code == 2 and "explain different data" in err
    values = "--set beta=0.02 --set gamma=3 --json"
    (tmp_path / "d.csv").write_text("\n".join(["site,time,S,I", *rows[:2], "b,0,254,7", "b,0.5,235,14"]))
    both = json.loads(jaxsmc(f"loglik model.toml d.csv --series site {values}")[1])
    (tmp_path / "d.csv").write_text("\n".join(["site,time,S,I", *rows[:2]]))
    assert both["log_likelihood"] == pytest.approx(
        2 * json.loads(jaxsmc(f"loglik model.toml d.csv {values}")[1])["log_likelihood"], abs=0.3
    )


def test_the_prior_picture(jaxsmc, tmp_path):
    code, out, _ = jaxsmc("prior model.toml data.csv")
    assert code == 0 and "data within 90% of runs" in out and (tmp_path / "prior.png").read_bytes()[:4] == b"\x89PNG"
    assert jaxsmc("prior model.toml data.csv")[0] == 2


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit nothing.toml data.csv", "nothing.toml: cannot read"),
        ("fit data.csv model.toml", "not valid TOML"),
        ("fit model.toml .", "cannot read"),
        ("fit model.toml data.csv --ess -5", "ess must be"),
        ("fit model.toml data.csv --method best", "--method"),
        ("fit model.toml data.csv --resume", "--out"),
        ("loglik model.toml data.csv --set beta=1", "'gamma'"),
        ("loglik model.toml data.csv --set beta", "NAME=VALUE"),
        ("simulate model.toml --set beta=x --times 0:1:1", "one finite number"),
        ("simulate model.toml --times 0:1:0", "positive step"),
        ("simulate model.toml --times 0:1e12:1", "at most"),
        ("forecast . --times 0:1:1", "no saved run"),
        ("example eyem x", "Did you mean 'eyam'"),
    ],
)
def test_bad_input_exits_2_with_a_plain_message(jaxsmc, line, message):
    code, out, err = jaxsmc(line)
    assert (code, out) == (2, "")
    assert message in err


def test_the_simulated_examples(jaxsmc):
    for name in ("lotka-volterra", "lotka-volterra-prey", "repressilator"):
        assert jaxsmc(f"example {name} {name}")[0] == 0
    both, prey, genes = (
        read_data(f"{name}/data.csv") for name in ("lotka-volterra", "lotka-volterra-prey", "repressilator")
    )
    assert both["predator"].min() > 0 and both["prey"].tolist() == prey["prey"].tolist()
    assert (len(both), list(prey.columns), len(genes)) == (41, ["prey"], 51)


def test_the_examples_of_seasons_and_cells_bind_to_their_tables(jaxsmc):
    for name, rows in (("seasonal", 104), ("ages", 20), ("cells", 500)):
        assert jaxsmc(f"example {name} {name}")[0] == 0
        model = load_model(f"{name}/model.toml")
        assert sum(row.copies for row in bind(model, tables_from(model, f"{name}/data.csv")).intervals) == rows


@pytest.mark.slow
def test_the_repressilators_rule_agrees_with_blind_simulation(jaxsmc):
    jaxsmc("example repressilator genes")
    model, data = load_model("genes/model.toml"), {"time": [0, 0.02], "m1": [0, 2], "m2": [0, 4], "m3": [0, 9]}
    truth = {"alpha1": 1000, "alpha2": 1, "alpha3": 5, "alpha4": 1, "omega": 2}
    blind, steered = (
        log_likelihood(0, model, data, truth, 400_000, proposal=name, steering="repressilator")
        for name in ("blind", "steered")
    )
    assert steered.standard_error < blind.standard_error < 0.05
    assert abs(blind - steered) < 4 * (blind.standard_error**2 + steered.standard_error**2) ** 0.5


@pytest.mark.slow
def test_a_real_process_flushes_its_output_and_sets_its_code(tmp_path):
    done = python("-m", "jaxsmc", "example", "eyam", tmp_path)
    assert (done.returncode, done.stderr) == (0, "") and "jaxsmc fit" in done.stdout
    assert python("-m", "jaxsmc", "example", "none", tmp_path).returncode == 2
