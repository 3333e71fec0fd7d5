"""The code in the README, the manual and the notebooks runs."""

import doctest
import inspect
import pkgutil
import re
import runpy
import shlex

import click
import pandas as pd
import pytest

import jaxsmc
from jaxsmc.cli import commands, run
from tests.common import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
REFERENCE = ROOT / "docs" / "reference.md"
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def documented():
    """Each name on the reference page, and each member that it lists."""
    entries = re.findall(
        r"^::: (\S+)\n(?:\s+options:[^[\n]*\s*(?:members: )?\[([^]]*))?", REFERENCE.read_text("utf-8"), re.M
    )
    for path, members in entries:
        yield path, (owner := pkgutil.resolve_name(path))
        yield from ((f"{path}.{name}", getattr(owner, name)) for name in re.findall(r"\w+", members))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.slow
def test_a_pages_code_runs(page, tmp_path, monkeypatch):
    """Blocks marked `text` are not run: they need a cluster, or take long. `make docs` checks the links."""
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
    if page == REFERENCE:
        runner = doctest.DocTestRunner()
        for path, thing in documented():
            runner.run(doctest.DocTestParser().get_doctest(thing.__doc__, dict(names), path, None, 0))
        assert runner.tries and not runner.failures


def test_the_reference_describes_every_public_name_argument_and_flag():
    things = dict(documented())
    assert {f"jaxsmc.{name}" for name in jaxsmc.__all__} - things.keys() == {"jaxsmc.__version__"}
    assert [path for path, thing in things.items() if not thing.__doc__] == []
    for name in jaxsmc.__all__:
        if inspect.isfunction(call := getattr(jaxsmc, name)):
            assert all(part in call.__doc__ for part in ("Args:", "Returns:", "Raises:", ">>>")), name
    options = [option for command in commands.commands.values() for option in command.params]
    assert [option.name for option in options if isinstance(option, click.Option) and not option.help] == []


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
@pytest.mark.slow
def test_a_notebook_runs_and_shows_what_the_manual_does(path, tmp_path):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")

    def shown(notebook):
        """The kind of each table and picture, and its verdict."""
        found = [output["data"] for cell in notebook.cells for output in cell.get("outputs", []) if "data" in output]
        return [(sorted(output), "UNRELIABLE" in output["text/plain"]) for output in found]

    notebook = nbformat.read(path, as_version=4)
    stored = shown(notebook)
    nbclient.NotebookClient(notebook, timeout=400, resources={"metadata": {"path": tmp_path}}).execute()
    assert stored and shown(notebook) == stored


@pytest.mark.slow
@pytest.mark.long
def test_the_forecaster_s_week_ends_in_a_submission(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for line in re.findall(r"^jaxsmc (.*)", (ROOT / "docs" / "flusight.md").read_text(encoding="utf-8"), re.MULTILINE):
        assert run(shlex.split(line.replace(".csv --tasks", ".parquet --tasks"))) == 0, line
    table = pd.read_parquet("submission.parquet")
    assert len(table) == 4 * 5 * 123 and sorted(set(table["horizon"])) == [-1, 0, 1, 2, 3]
