import re

from tests.common import ROOT, python

MAY_IMPORT = {
    "kernels": set(),
    "models": set(),
    "data": set(),
    "results": {"models", "data"},
    "inference": {"kernels", "results", "models", "data"},
}


def sources(part):
    return {path.name: path.read_text(encoding="utf-8") for path in (ROOT / "jaxsmc" / part).glob("*.py")}


def test_imports_point_one_way():
    for part, allowed in MAY_IMPORT.items():
        imported = {name for text in sources(part).values() for name in re.findall(r"from jaxsmc\.(\w+)", text)}
        assert imported & {*MAY_IMPORT, "cli"} <= allowed | {part}


def test_there_is_one_event_loop():
    def holders(phrase):
        return [name for part in MAY_IMPORT for name, text in sources(part).items() if phrase in text]

    assert holders("lax.while_loop") == ["lane_queue.py"]
    assert holders("import run_queue") == ["gillespie.py"]


def test_importing_changes_no_jax_setting_and_starts_no_backend():
    script = "import jax; before = dict(jax.config.values); import jaxsmc; "
    done = python(
        "-c",
        script
        + "print([k for k, v in before.items() if jax.config.values[k] != v], "
        + "jax._src.xla_bridge.backends_are_initialized())",
    )
    assert done.stdout.strip() == "[] False", done.stderr


def test_a_fit_works_with_double_precision_turned_on():
    script = "import jax; jax.config.update('jax_enable_x64', True); import jaxsmc; from tests.common import *; "
    done = python("-c", script + "assert_matches(jaxsmc.fit(0, sir(), SIR_DATA, ess=2000), sir_posterior())", cwd=ROOT)
    assert done.returncode == 0, done.stderr
