"""The code in the README, the manual and the notebooks runs."""

import re
import runpy
import shlex

import pandas as pd
import pytest

import jaxsmc
from jaxsmc.cli import commands, run
from tests.common import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = [
    pytest.param(path, marks=[pytest.mark.long] * (not path.name.startswith("1-")))
    for path in sorted((ROOT / "notebooks").glob("*.ipynb"))
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.slow
def test_a_pages_code_runs_and_its_links_resolve(page, tmp_path, monkeypatch):
    """Blocks marked `text` are not run: they need a cluster, or take long."""
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {}
    assert run(["example", "eyam", "eyam"]) == 0
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        (tmp_path / "block").write_text(code, encoding="utf-8")
        if language == "python":
            names = runpy.run_path("block", names)
        elif language == "toml":
            assert jaxsmc.load_model("block").species
        elif language == "sh":
            for line in re.findall(r"^jaxsmc (.*)", code, re.MULTILINE):
                assert run(shlex.split(line, comments=True)) == 0, line
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link


def test_the_reference_names_every_public_name_and_flag():
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    flags = {flag for command in commands.commands.values() for option in command.params for flag in option.opts}
    assert [name for name in (*jaxsmc.__all__, *(flag for flag in flags if flag[0] == "-")) if name not in text] == []


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
@pytest.mark.slow
def test_a_notebook_runs_and_shows_a_table(path, tmp_path, monkeypatch):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    monkeypatch.setenv("JAXSMC_SMALL", "1")
    notebook = nbformat.read(path, as_version=4)
    nbclient.NotebookClient(notebook, timeout=400, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("<th>mcse</th>" in output.get("text/html", "") for output in shown)
    assert any("image/png" in output for output in shown) == any(".plot(" in cell.source for cell in notebook.cells)


@pytest.mark.slow
@pytest.mark.long
def test_the_forecaster_s_week_ends_in_a_submission(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for line in re.findall(r"^jaxsmc (.*)", (ROOT / "docs" / "flusight.md").read_text(encoding="utf-8"), re.MULTILINE):
        assert run(shlex.split(line.replace(".csv --tasks", ".parquet --tasks"))) == 0, line
    table = pd.read_parquet("submission.parquet")
    assert len(table) == 4 * 5 * 123 and sorted(set(table["horizon"])) == [-1, 0, 1, 2, 3]
