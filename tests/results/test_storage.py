import copy
import json
import shutil
import signal
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import numpy as np
import pytest

import jaxsmc
from jaxsmc import FitError, InputError, Model, fit
from jaxsmc.api.checkpoint import Checkpoint
from jaxsmc.results.archive import read_archive, write_archive
from jaxsmc.results.tables import as_csv
from tests.common import ROOT, SIR_DATA, SIR_PRIORS, assert_matches, sir, sir_data, sir_posterior

STORED = Path(__file__).parent / "format_1"


@pytest.fixture(scope="module")
def posterior():
    return fit(0, sir(derived={"R0": "20*beta/gamma"}), sir_data(hidden=True), ess=200)


def test_a_saved_run_comes_back_whole(posterior, tmp_path):
    posterior.save(tmp_path / "run")
    loaded = jaxsmc.load(tmp_path / "run")
    assert loaded.to_dict() == posterior.to_dict()
    assert (loaded.settings, loaded.seed) == (posterior.settings, [0, 0])
    assert np.array_equal(loaded.forecast(1, [5.0])["I"], posterior.forecast(1, [5.0])["I"])
    assert (tmp_path / "run" / "summary.csv").read_text().startswith("parameter,mean,sd,q025,q500,q975,mcse\nbeta,")
    assert np.loadtxt(tmp_path / "run" / "draws.csv", delimiter=",", skiprows=1).shape == (1000, 3)


def test_nothing_is_overwritten_unasked(posterior, tmp_path):
    (tmp_path / "draws.csv").write_text("mine")
    with pytest.raises(InputError, match="already holds draws.csv"):
        posterior.save(tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    posterior.save(tmp_path, overwrite=True)
    assert {path.name for path in tmp_path.iterdir()} == {"posterior.zip", "summary.csv", "draws.csv"}


def test_a_run_stored_in_format_1_still_opens_and_works():
    loaded, expected = jaxsmc.load(STORED), json.loads((STORED / "expected.json").read_text())
    assert loaded.mean == pytest.approx(expected["mean"])
    assert (loaded.log_evidence, loaded.method, len(loaded.steps)) == (expected["log_evidence"], "exact", 4)
    assert loaded.forecast(0, [4.0], paths=50)["S"].max() <= 6
    assert len(loaded.update(0, {"time": [4], "S": [5], "I": [2]}).steps) == 5


def test_a_checkpoint_stored_in_format_1_still_resumes(tmp_path):
    shutil.copy(STORED / "checkpoint.zip", tmp_path)
    assert_matches(fit(0, sir(), SIR_DATA, ess=50, out=tmp_path, resume=True), sir_posterior())


def test_a_state_stored_with_other_fields_starts_again(posterior, tmp_path, monkeypatch):
    arguments, checkpoint = (0, posterior.model, sir_data(hidden=True), 200), tmp_path / "checkpoint.zip"
    monkeypatch.setattr(Checkpoint, "is_due", True)
    monkeypatch.setattr(Checkpoint, "remove", lambda _: None)
    monkeypatch.setattr(jaxsmc.Posterior, "report", lambda _: "")
    fit(*arguments, out=tmp_path)
    (tmp_path / "posterior.zip").unlink()
    content = read_archive(checkpoint, "checkpoint")
    content["state"]["run"]["warm"]["$kind"] = "Popen"
    write_archive(checkpoint, "checkpoint", content)
    assert np.array_equal(fit(*arguments, out=tmp_path, resume=True).log_weights, posterior.log_weights)


def test_a_history_far_from_the_exact_posterior_is_flagged(posterior):
    assert not posterior.history_warnings
    astray, last = copy.copy(posterior), posterior.steps[-1]
    means = last["mean"] | {"gamma": posterior.mean["gamma"] + 5 * posterior.sd["gamma"]}
    astray.history = {"steps": [*posterior.steps[:-1], last | {"mean": means}]}
    with pytest.warns(jaxsmc.JaxsmcWarning, match="5 sd from the exact posterior of gamma"):
        astray.plot("history")


def test_damage_and_newer_formats_are_refused(tmp_path):
    content = (STORED / "posterior.zip").read_bytes()
    for damaged in (content[: len(content) // 2], content[:500] + bytes([content[500] ^ 1]) + content[501:], b""):
        (tmp_path / "posterior.zip").write_bytes(damaged)
        with pytest.raises(InputError, match="posterior.zip: the posterior is damaged"):
            jaxsmc.load(tmp_path)
    with zipfile.ZipFile(tmp_path / "posterior.zip", "w") as archive:
        archive.writestr(
            "content.json", json.dumps({"format": "jaxsmc posterior", "format_version": 99, "content": {}})
        )
    with pytest.raises(InputError, match="Upgrade jaxsmc"):
        jaxsmc.load(tmp_path)


def test_python_functions_are_not_stored(posterior, tmp_path):
    model = Model(
        "infection: S + I -> 2 I\nI -> ; gamma*I",
        priors=SIR_PRIORS,
        rates={"infection": lambda S, I, beta: beta * S * I},
    )
    jaxsmc.Posterior(**{**posterior.fields(), "model": model}).save(tmp_path)
    with pytest.raises(InputError, match="model=..."):
        jaxsmc.load(tmp_path)
    assert jaxsmc.load(tmp_path, model=model).mean["beta"] == posterior.mean["beta"]


def test_text_cannot_become_a_spreadsheet_formula():
    assert as_csv(["=cmd()", "ok"], [["@x", -1.5]]) == "'=cmd(),ok\n'@x,-1.5\n"


def test_a_checkpoint_for_something_else_or_a_damaged_one_is_refused(tmp_path):
    with pytest.raises(FitError):
        fit(0, sir(), SIR_DATA, ess=200, max_simulations=20, method="liu-west", out=tmp_path)
    for changes, message in (
        ({"data": sir_data(hidden=True)}, "different data"),
        ({"key": 1}, "different seed"),
        ({"ess": 300}, "different settings"),
        ({"resume": False}, "unfinished fit"),
    ):
        with pytest.raises(InputError, match=f"checkpoint.zip.*{message}"):
            fit(
                **{"key": 0, "model": sir(), "data": SIR_DATA, "ess": 200, "out": tmp_path, "resume": True, **changes},
                method="liu-west",
            )
    (tmp_path / "checkpoint.zip").write_bytes(b"PK")
    with pytest.raises(InputError, match="checkpoint is damaged"):
        fit(0, sir(), SIR_DATA, ess=200, out=tmp_path, resume=True)


SCRIPT = """
import signal, sys, jaxsmc
signal.signal(signal.SIGINT, signal.default_int_handler)
from tests.common import sir, sir_data
jaxsmc.fit(0, sir(), [sir_data(hidden=True)] * 3, ess=4000, out=sys.argv[1], resume=True, likelihood="simulated")
"""


@pytest.mark.slow
def test_a_killed_fit_resumes_to_the_same_result(tmp_path):
    def reached(state):
        return {"warm-up": bool(state["run"]["warm"]), "rounds": len(state["run"]["draws"]["sizes"]) > 1}

    checkpoint = tmp_path / "checkpoint.zip"
    for stage, stop in (("warm-up", signal.SIGINT), ("rounds", signal.SIGKILL)):
        process = subprocess.Popen(
            [sys.executable, "-c", SCRIPT, tmp_path],
            cwd=ROOT,
            stderr=subprocess.DEVNULL,
        )
        try:
            while process.poll() is None and not (
                checkpoint.exists() and reached(read_archive(checkpoint, "checkpoint")["state"])[stage]
            ):
                time.sleep(0.02)
            process.send_signal(stop)
            assert process.wait(60) != 0
        finally:
            process.kill()
        assert checkpoint.exists() and not (tmp_path / "posterior.zip").exists()
    resumed, unbroken = (
        fit(0, sir(), [sir_data(hidden=True)] * 3, ess=4000, likelihood="simulated", **options)
        for options in ({"out": tmp_path, "resume": True}, {})
    )
    assert np.array_equal(resumed.values, unbroken.values) and np.array_equal(resumed.log_weights, unbroken.log_weights)
    assert resumed.simulations == unbroken.simulations
    assert not checkpoint.exists()
