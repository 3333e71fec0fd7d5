"""The kernels of whole features lower for CUDA. `test_programs` covers the variants of the event loop."""

import functools

import jax
import numpy as np
import pytest

from jaxsmc import Model, Steering, log_likelihood
from jaxsmc.approximations import moments
from jaxsmc.ensembles import filtering, shared_rows
from jaxsmc.kernels import master
from jaxsmc.likelihoods import moment_filter
from jaxsmc.likelihoods.interface import Typical
from jaxsmc.likelihoods.moment_filter import MomentFilter
from jaxsmc.likelihoods.shared_paths import SharedPaths
from jaxsmc.problem.binding import bind, tables_from
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.runtime.workers import Workers
from jaxsmc.simulation.options import Options
from jaxsmc.simulation.simulator import Simulator
from tests.common import GPU_LAYOUT, SIR_DATA, sir
from tests.kernels.test_programs import assert_lowers_for_cuda, assert_program_lowers

DATA = {"time": [1, 2], "y": [4, 6]}
EVENTS = "at 1.5: X -> ; Binomial(X, 0.2)\nwhen X > 20: X = 3"
STEPS = {"step": 0.25, "random": {"W": "GammaNoise(0.1)", "z": "RandomWalk(0.1)"}, "events": EVENTS}
FEATURES = {
    "constant rates": ("k", {}),
    "time and events": ("k*(2 + sin(time))", {"events": EVENTS}),
    "fixed steps": ("k*W*exp(z)", STEPS),
}


def model(rate="k", entries=None):
    common = {"initial": {"X": 3}, "observe": {"y": "Poisson(X)"}, "priors": {"k": "Gamma(4, 1)"}, "start": 0}
    return Model(f"-> X; {rate}\nX -> ; X", **common | (entries or {}))


class Caught(BaseException):
    pass


def first_call(monkeypatch, module, name, work):
    """The kernel, and the arguments that the host would first give it."""

    def catch(*arguments):
        raise Caught(*arguments)

    kernel = getattr(module, name)
    with monkeypatch.context() as patch, pytest.raises(Caught) as caught:
        patch.setattr(module, name, catch)
        work()
    return kernel, *caught.value.args


def assert_lowers_in_double(kernel, static, *arrays):
    with jax.enable_x64(True):
        module = jax.export.export(jax.jit(functools.partial(kernel, static)), platforms=["cuda"])(
            *arrays
        ).mlir_module()
    assert "stablehlo.while" in module and "f64" in module
    assert "callback" not in module and "xla_cpu" not in module


@pytest.mark.parametrize("proposal", ["auto", "guided"])
@pytest.mark.parametrize("feature", FEATURES)
@pytest.mark.slow
def test_the_filters(feature, proposal, monkeypatch):
    monkeypatch.setattr("jaxsmc.runtime.workers.default_layout", lambda: GPU_LAYOUT)
    work = functools.partial(log_likelihood, 0, model(*FEATURES[feature]), DATA, {"k": 4}, proposal=proposal)
    assert_lowers_for_cuda(*first_call(monkeypatch, filtering, "run_filters", work))


@pytest.mark.parametrize("feature", ["constant rates", "fixed steps"])
def test_the_moment_filter(feature, monkeypatch):
    chosen = model(*FEATURES[feature])
    smooth = MomentFilter(bind(chosen, tables_from(chosen, DATA)), Workers())
    assert_lowers_in_double(*first_call(monkeypatch, moments, "filter_moments", lambda: smooth.by_row(np.ones((1, 1)))))


@pytest.mark.parametrize(("kernel", "start"), [("solve", 0), ("stationary", "stationary")])
def test_the_master_equation(kernel, start, monkeypatch):
    work = functools.partial(
        log_likelihood, 0, model("k", {"start": start}), DATA, {"k": 4}, likelihood="master-equation"
    )
    assert_lowers_in_double(*first_call(monkeypatch, master, kernel, work))


def test_the_linear_twisting_function(monkeypatch):
    smooth = MomentFilter(bind(model(), tables_from(model(), DATA)), Workers())
    assert_lowers_in_double(
        *first_call(monkeypatch, moment_filter, "backward_pass", lambda: smooth.twist(np.ones((1, 1))))
    )


@pytest.mark.slow
def test_shared_paths(monkeypatch):
    monkeypatch.setattr("jaxsmc.runtime.workers.default_layout", lambda: GPU_LAYOUT)
    problem = bind(sir(), tables_from(sir(), SIR_DATA))
    likelihood = SharedPaths(problem, Simulator(problem.system, Workers(), Steering()), Options())
    work = functools.partial(likelihood.tune, None, Streams(0), Typical(np.ones((1, 2)), np.zeros(1)), np.inf)
    kernel, kind, shares = first_call(monkeypatch, shared_rows, "share_rows", work)
    assert_program_lowers(functools.partial(kernel, kind), shares)
