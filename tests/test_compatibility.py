"""Programs and files from earlier releases still work.

Format 1 is commit 2cb1309's, format 2 is 806bd94's, and format 3 is 19bf14f's.
"""

import json
import shutil

import numpy as np
import pytest
from scipy import optimize

import jaxsmc
from jaxsmc.results.archive import read_archive
from tests import released_program
from tests.common import ROOT, assert_matches, assert_mean, sir, sir_data, sir_posterior

FORMATS = pytest.mark.parametrize(
    "folder", [ROOT / "tests" / "results" / f"format_{number}" for number in (1, 2, 3)], ids=lambda folder: folder.name
)


@pytest.mark.parametrize("part", released_program.PARTS, ids=lambda part: part.__name__)
@pytest.mark.slow
def test_a_program_of_that_release_runs(part, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    released_program.tables()
    part()


@FORMATS
def test_its_saved_run_loads_whole(folder):
    loaded, stored = jaxsmc.load(folder), read_archive(folder / "posterior.zip", "posterior")
    assert loaded.model.description() == stored.pop("model") and stored.pop("model_is_whole")
    assert not stored.pop("signatures", None)
    assert folder.name == f"format_{stored.pop('format_version')}"
    assert stored.pop("data")[0].items() <= json.loads(json.dumps(loaded.data[0].to_plain())).items()
    for name, value in stored.items():
        np.testing.assert_equal(getattr(loaded, name), value)
    assert json.dumps(loaded.to_dict()) and "<html" in loaded.report()


@FORMATS
@pytest.mark.parametrize("hidden", [False, True])
@pytest.mark.slow
def test_its_checkpoint_from_the_exact_rounds_resumes_to_the_right_answer(folder, hidden, tmp_path):
    shutil.copy(folder / f"rounds-{'hidden' if hidden else 'observed'}.zip", tmp_path / "checkpoint.zip")
    state = read_archive(tmp_path / "checkpoint.zip", "checkpoint")["state"]
    assert state.get("exact", state)["draws"]["sizes"]
    options = {"likelihood": "simulated"} if "exact" in state else {}  # format 1 had no choice
    resumed = jaxsmc.fit(0, sir(), sir_data(hidden), ess=800, out=tmp_path, resume=True, **options)
    assert resumed.method == "exact"
    assert_matches(resumed, sir_posterior(hidden))


def test_a_run_of_format_3_keeps_the_model_that_was_fitted(tmp_path):
    """It has a date that was read as 2024 - 1 - 3, and r[1] for the first level, which is called 0."""
    with pytest.warns(jaxsmc.JaxsmcWarning, match="a date in an expression was taken for arithmetic"):
        loaded = jaxsmc.load(ROOT / "tests" / "results" / "format_3" / "misread.zip")
    paths = loaded.forecast(0, [3], 4000)
    assert loaded.outdated and loaded.model.constants["first"] == 2
    assert_mean(paths["y"][:, 0] - 2 * paths.parameters["k"], 0)
    loaded.save(tmp_path)
    assert jaxsmc.load(tmp_path).outdated and jaxsmc.load(tmp_path).mean == loaded.mean


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", ["simulated", "master-equation"])
def test_a_maximum_of_format_3_can_still_be_profiled(likelihood, tmp_path):
    """Twelve arrivals in three days."""
    shutil.copy(ROOT / "tests" / "results" / "format_3" / f"maximum-{likelihood}.zip", tmp_path / "maximum.zip")
    ends = [optimize.brentq(lambda k: 12 * np.log(k / 4) - 3 * (k - 4) + 1.9207, 4, end) for end in (1, 9)]
    assert jaxsmc.load(tmp_path).profile(0, "k").interval == pytest.approx(ends, rel=0.02)


def test_liu_west_goes_on_from_the_rows_in_a_checkpoint_of_format_3(tmp_path):
    shutil.copy(ROOT / "tests" / "results" / "format_3" / "liu-west.zip", tmp_path / "checkpoint.zip")
    stored = read_archive(tmp_path / "checkpoint.zip", "checkpoint")["state"]["sweep"]["steps"]
    resumed = jaxsmc.fit(0, sir(), sir_data(), ess=100, method="liu-west", out=tmp_path, resume=True)
    assert len(stored) == 2 and resumed.complete
    assert all(now.items() <= then.items() for now, then in zip(resumed.steps, stored))
