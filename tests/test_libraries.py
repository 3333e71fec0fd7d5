"""Living with JAX and NumPyro."""

import os
import re
import sys
import tomllib

import jaxlib
import numpy as np
import numpyro.distributions as dist
import pytest

from jaxsmc import Model, fit
from jaxsmc.kernels import backend
from jaxsmc.models.distributions import PRIOR_FAMILIES
from tests.common import ROOT, python

ARGUMENTS = {"BetaProportion": "0.3, 2", "StudentT": "3, 1, 2", "TruncatedNormal": "1, 2, low=0.5"}
ARGUMENTS |= dict.fromkeys(("Chi2", "Exponential", "HalfCauchy", "HalfNormal"), "2")
PRIORS = {family: f"{family}({ARGUMENTS.get(family, '2, 3')})" for family in PRIOR_FAMILIES}


def test_building_a_model_starts_no_backend():
    initial = {"X": "BetaBinomial(2, 2, 5)", "Y": "NegativeBinomial2(3, 2)"}
    build = f"jaxsmc.Model('X -> Y; {'*'.join(PRIORS)}', priors={PRIORS}, initial={initial})"
    done = python("-c", f"import jax, jaxsmc; repr({build}); print(jax._src.xla_bridge.backends_are_initialized())")
    assert done.stdout.strip() == "False", done.stderr


def test_each_priors_bounds_are_numpyros():
    for prior in Model(f"-> X; {'*'.join(PRIORS)}", priors=PRIORS).priors.values():
        support = prior.distribution({}).support
        ends = getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
        assert (prior.low, prior.high) == pytest.approx(ends), prior.name


@pytest.mark.slow
def test_a_transformed_prior_stays_inside_its_support():
    prior = dist.TransformedDistribution(dist.Beta(1.0, 1.0), dist.transforms.AffineTransform(1.0, 2.0))
    posterior = fit(0, Model("-> X; k", priors={"k": prior}), {"time": [0, 1, 2], "X": [0, 9, 17]}, ess=300)
    assert posterior.values.min() >= 1 and 2.9 < posterior.values.max() <= 3


@pytest.mark.slow
def test_an_unknown_xla_is_probed_in_a_child(monkeypatch):
    monkeypatch.setattr(jaxlib, "__version__", "9.9")
    assert backend._survives_whole_loops.__wrapped__()
    monkeypatch.setattr(backend, "_PROBE", "import os; os._exit(134)")
    assert not backend._survives_whole_loops.__wrapped__()


@pytest.mark.slow
def test_a_damaged_compilation_cache_is_quietly_mended(tmp_path):
    (tmp_path / "m.toml").write_text('reactions = "-> X; 1"\n[initial]\nX = 0')
    env = {**os.environ, "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")}
    command = "-m", "jaxsmc", "simulate", tmp_path / "m.toml", "--times", "0:2:1"
    first = python(*command, env=env)
    entries = list((tmp_path / "cache").glob("*-cache"))
    for entry in entries:
        entry.write_bytes(b"damaged")
    second = python(*command, env=env)
    assert entries and (second.stdout, second.stderr) == (first.stdout, "")
    assert all(entry.read_bytes() != b"damaged" for entry in (tmp_path / "cache").glob("*-cache"))


def test_the_probe_runs_nothing_from_the_user_s_folder(monkeypatch, tmp_path):
    (tmp_path / "random.py").write_text("open('ran', 'w'); raise SystemExit(1)")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(jaxlib, "__version__", "9.9")
    monkeypatch.setattr(backend, "_PROBE", "import random")
    assert backend._survives_whole_loops.__wrapped__() and not (tmp_path / "ran").exists()


def test_every_library_that_is_imported_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    declared = " ".join([*project["dependencies"], *project["optional-dependencies"]["sbml"], "arviz"])
    text = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "jaxsmc").rglob("*.py"))
    imported = set(re.findall(r"^ *(?:import (\w+)[\w., ]*$|from (\w+)[\w.]* import )", text, re.MULTILINE))
    names = {"".join(pair) for pair in imported} - sys.stdlib_module_names - {"jaxsmc"}
    assert {name for name in names if name.lower() not in declared} == set()


@pytest.mark.slow
def test_each_version_of_python_has_a_compile_cache_of_its_own(tmp_path):
    (tmp_path / "m.toml").write_text('reactions = "-> X; 1"\n[initial]\nX = 0')
    env = {**os.environ, "XDG_CACHE_HOME": str(tmp_path), "JAX_COMPILATION_CACHE_DIR": ""}
    assert python("-m", "jaxsmc", "simulate", tmp_path / "m.toml", "--times", "0:2:1", env=env).returncode == 0
    assert {path.parent.name for path in (tmp_path / "jaxsmc").rglob("*-cache")} == {sys.implementation.cache_tag}


SECOND_PROCESS = """
import jax, jax.numpy as jnp
settings = dict(jax.config.values)
import jaxsmc
assert settings.items() <= jax.config.values.items()
jnp.sin(jnp.ones(3))
jax.monitoring.register_event_listener(lambda event, **_: event.endswith("cache_hits") and print("found"))
jaxsmc.simulate(0, jaxsmc.Model("-> X; 1", initial={"X": 0}), {}, [0, 1])
"""


@pytest.mark.slow
def test_a_second_python_process_finds_the_compiled_model(tmp_path):
    env = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    first, second = (python("-c", SECOND_PROCESS, env=env | {"XDG_CACHE_HOME": str(tmp_path)}) for _ in range(2))
    assert (first.returncode, first.stdout) == (0, "") and "found" in second.stdout, first.stderr
    assert list(tmp_path.rglob("jit_trajectories-*"))
