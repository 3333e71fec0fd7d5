"""What a GPU would get wrong, imitated on a CPU."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsmc
from benchmarks.gpu_compile import loop_turns
from jaxsmc.ensembles import filtering
from jaxsmc.kernels import backend, programs
from jaxsmc.models.evaluation import evaluate
from jaxsmc.models.expressions import parse
from jaxsmc.runtime.workers import Workers
from tests.common import ROOT, python, sir


@pytest.mark.parametrize("error", [-2, 2])
def test_a_whole_quotient_survives_a_division_that_is_two_places_out(error):
    class Inexact(np.ndarray):
        def __truediv__(self, other):
            found = np.asarray(self) / np.asarray(other)
            return (found.view(np.int32) + error).view(np.float32)

    sizes, times = np.float32(np.mgrid[1:300, 1:4].reshape(2, -1))
    names = {"X": (sizes * times).view(Inexact), "K": sizes}
    assert (np.asarray(names["X"] / sizes) != times).all()
    assert (np.asarray(evaluate(parse("X/K", ""), names, jnp)) == times).all()


def test_a_gpu_is_asked_for_ordered_sums(monkeypatch):
    monkeypatch.setattr(backend, "platform", lambda: "gpu")
    assert backend.compiler_options()["xla_gpu_exclude_nondeterministic_ops"]


def test_work_is_cut_for_every_gpu():
    workers = Workers()
    workers.layout, workers.width = backend.gpu_layout(16), 4
    assert workers.ways == 4


def test_running_out_of_memory_is_an_error_with_a_remedy(monkeypatch):
    def exhausted(*_):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 9 bytes.")

    monkeypatch.setattr(programs, "trajectories", exhausted)
    with pytest.raises(jaxsmc.FitError, match="Out of memory. Lower"):
        jaxsmc.simulate(0, sir(), {"beta": 1, "gamma": 1, "S": 5, "I": 1}, [0, 1], 20_000)


ON_THE_SECOND_DEVICE = """
import jax
jax.config.update("jax_num_cpu_devices", 2)
import jaxsmc
from jaxsmc.kernels import programs
from tests.common import sir

kernel, used = programs.trajectories, set()
def watched(*given):
    found = kernel(*given)
    used.update(one.id for one in found.states.devices())
    return found
programs.trajectories = watched
with jax.default_device(jax.devices()[1]):
    jaxsmc.simulate(0, sir(), {"beta": 1, "gamma": 1, "S": 5, "I": 1}, [0, 1], 20_000)
print(used)
"""


@pytest.mark.slow
def test_the_default_device_is_used_by_every_thread():
    found = python("-c", ON_THE_SECOND_DEVICE, cwd=ROOT)
    assert found.stdout.strip() == "{1}", found.stderr


def test_the_lanes_fill_the_device():
    for cores in (16, 108, 132):
        layout = backend.gpu_layout(cores)
        assert cores * 1024 < layout.lanes <= cores * 2048 and layout.jobs >= 2 * layout.lanes


@pytest.mark.parametrize("count", [1000, 1 << 18])
def test_a_gpu_s_sums_of_digits_are_as_precise_as_floats(count):
    random = np.random.default_rng(0)
    groups, weights = np.sort(random.integers(3, size=count)), np.float32(np.exp(-random.exponential(9, count)))
    found = filtering._group_sums(backend.gpu_layout(16), [weights, -np.ones_like(weights)], groups, 2)
    expected = np.column_stack([np.bincount(groups, weights), -np.bincount(groups)])[:2]
    assert np.asarray(found) == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
def test_the_gpu_benchmark_runs_on_a_cpu():
    found = python("-m", "benchmarks.gpu", "loops", "eyam", "many", "--small", cwd=ROOT)
    assert found.returncode == 0, found.stdout + found.stderr
    assert len(re.findall(r"\| simulate \S+ \| \d+ M/s \|  \| \d+ M/s", found.stdout)) == 3
    assert "exact, ESS" in found.stdout and "2 of 2" in found.stdout


def test_a_sort_within_a_loop_is_counted():
    def turn(_, values):
        return jax.lax.cond(values[0] > 0, jnp.sort, jnp.sin, values)

    text = jax.jit(lambda count, values: jax.lax.fori_loop(0, count, turn, values)).lower(3, np.ones(9999)).compile()
    assert [(own["sorts"], own["waits"]) for own in loop_turns(text.as_text())] == [(1, 1)]
