import ast
import dataclasses
import graphlib

import pytest

from jaxsmc.simulation.options import FitOptions, Options
from tests.common import ROOT, python

PACKAGE = ROOT / "jaxsmc"
# Each folder may use only those after it, and the modules that stand outside any folder.
LAYERS = [
    "cli",
    "api",
    "inference",
    "likelihoods",
    "filters",
    "simulation",
    "problem",
    "runtime",
    "results",
    "ensembles",
    "approximations",
    "models",
]
FOUNDATIONS = ["kernels", "data"]  # these use no other folder
SOURCES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): path.read_text(encoding="utf-8")
    for path in PACKAGE.rglob("*.py")
}


def imports(text):
    """The package's modules that a file names, within functions too."""
    found = set()
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxsmc"):
            found |= {f"{node.module}.{name.name}".removeprefix("jaxsmc.") for name in node.names}
            found.add(node.module.removeprefix("jaxsmc."))
    return found & set(SOURCES)


def test_imports_point_down():
    order = LAYERS + FOUNDATIONS
    assert {name.split(".")[0] for name in SOURCES if "." in name} == set(order)
    for name, text in SOURCES.items():
        folder, used = name.split(".")[0], {module.split(".")[0] for module in imports(text) if "." in module}
        allowed = order[order.index(folder) :] if folder in LAYERS else [folder]
        assert name.startswith("__") or used <= set(allowed), name


def test_no_imports_go_in_a_circle():
    graph = {name: imports(text) for name, text in SOURCES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(SOURCES)


def test_each_folder_says_its_job_and_none_holds_over_a_fifth():
    lines = {name: text.count("\n") for name, text in SOURCES.items()}
    for folder in LAYERS + FOUNDATIONS:
        assert ast.get_docstring(ast.parse(SOURCES[f"{folder}.__init__"]))
        assert sum(count for name, count in lines.items() if name.startswith(f"{folder}.")) < sum(lines.values()) / 5


def test_there_is_one_event_loop():
    assert [name for name, text in SOURCES.items() if "import run_queue" in text] == ["kernels.gillespie"]


def test_every_option_is_visible_to_type_checkers():
    assert {"ess", *FitOptions.__annotations__} == {field.name for field in dataclasses.fields(Options)}


def test_importing_changes_no_jax_setting_and_starts_no_backend():
    script = "import jax; before = dict(jax.config.values); import jaxsmc; "
    done = python(
        "-c",
        script
        + "print([k for k, v in before.items() if jax.config.values[k] != v], "
        + "jax._src.xla_bridge.backends_are_initialized())",
    )
    assert done.stdout.strip() == "[] False", done.stderr


@pytest.mark.slow
def test_a_fit_works_with_double_precision_turned_on():
    script = "import jax; jax.config.update('jax_enable_x64', True); import jaxsmc; from tests.common import *; "
    done = python("-c", script + "assert_matches(jaxsmc.fit(0, sir(), SIR_DATA, ess=2000), sir_posterior())", cwd=ROOT)
    assert done.returncode == 0, done.stderr
