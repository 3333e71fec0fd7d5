"""What a GPU would get wrong, imitated on a CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsmc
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
    workers.layout, workers.width = backend.GPU_LAYOUT, 4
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
