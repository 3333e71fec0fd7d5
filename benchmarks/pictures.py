"""Make again what the manual shows: the notebooks' outputs, and the gallery's pictures.

Name the notebooks or examples, or none for all. The Repressilator takes far longer than the rest together.
"""

import re
import sys
import tempfile
from pathlib import Path

import nbclient
import nbformat

import jaxsmc
from jaxsmc.cli import run

ROOT = Path(__file__).parent.parent


def rerun(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        nbclient.NotebookClient(notebook, record_timing=False, resources={"metadata": {"path": folder}}).execute()
    for cell in notebook.cells:
        if cell.cell_type == "code":
            # Standard error holds the progress bars, and warnings that the summaries repeat.
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    nbformat.write(notebook, path)


def draw(source: Path) -> None:
    flags = re.search(r"^# Fit it with (--.*)\.$", (source / "model.toml").read_text(encoding="utf-8"), re.MULTILINE)
    with tempfile.TemporaryDirectory() as folder:
        files = [str(source / "model.toml"), str(source / "data.csv")]
        if run(["fit", *files, "--out", folder, *(flags[1].split() if flags else ())]):
            sys.exit(f"{source.name} could not be fitted.")
        posterior = jaxsmc.load(folder)
    figure = posterior.plot("fit" if len(posterior.data) == 1 else "marginals")
    figure.savefig(ROOT / "docs" / "gallery" / f"{source.name}.png", dpi=72)


if __name__ == "__main__":
    jobs = {path.stem: (rerun, path) for path in sorted(ROOT.glob("notebooks/*.ipynb"))}
    jobs |= {path.parent.name: (draw, path.parent) for path in sorted(ROOT.glob("jaxsmc/example_files/*/model.toml"))}
    for name in sys.argv[1:] or jobs:
        make, path = jobs[name]
        make(path)
