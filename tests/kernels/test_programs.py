"""The kernel as a pure function."""

import functools

import jax
import numpy as np
import pytest

from jaxsmc import Model, Steering
from jaxsmc.inference.liu_west import steps
from jaxsmc.inference.liu_west.propagator import Propagator
from jaxsmc.kernels import programs
from jaxsmc.kernels.backend import default_layout
from jaxsmc.problem.binding import bind, tables_from
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.runtime.workers import Workers
from jaxsmc.simulation.proposals import Blind, Guided, Steered
from jaxsmc.simulation.simulator import Simulator
from jaxsmc.simulation.steering_tuner import SteeringTuner
from tests.common import GPU_LAYOUT, SIR_DATA, copies_of, sir

PLANS = [Blind(), Blind(coupled=True), Steered(), Steered(coupled=True), Guided()]


class Recording(Workers):
    def run_each(self, program, kind, tasks):
        self.kind, self.order = kind, tasks[0].arguments()
        raise StopIteration


def calls_in(kind, order):
    """Each stage of a batch, with what it was given."""
    calls = []
    steps.take_batch.steps(lambda stage, *given: calls.append((stage, *given)) or stage(*given), kind, order)
    return calls


def call_for(plan, tallied=False, count=300, tuned=False):
    problem, workers = bind(sir(), tables_from(sir(), SIR_DATA)), Recording()
    candidates = copies_of([0.08, 1.0], [20, 3], count, 0.3 if plan.coupled else None)
    simulator, tuner = Simulator(problem.system, workers, Steering()), SteeringTuner(0.3, 2.0) if tuned else None
    with pytest.raises(StopIteration):
        Propagator(simulator, problem.intervals[0], plan, candidates, 10**6, 32 * tallied, tuner).advance(
            Streams(0), candidates
        )
    return next(given for stage, *given in calls_in(workers.kind, workers.order) if stage is programs.advance)


def assert_lowers_for_cuda(program, variant, arguments):
    assert_program_lowers(functools.partial(program, variant._replace(layout=GPU_LAYOUT)), arguments)


def assert_program_lowers(function, arguments):
    """Alone, and under the vmap that `fit_many` and sharding use."""
    stacked = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), arguments)
    for traced, given in ((function, arguments), (jax.vmap(function), stacked)):
        with jax.numpy_rank_promotion("raise"):
            exported = jax.export.export(jax.jit(traced), platforms=["cuda"])(given)
        module = exported.mlir_module()
        assert exported.platforms == ("cuda",)
        assert "stablehlo.while" in module
        assert "callback" not in module and "xla_cpu" not in module


@pytest.mark.parametrize(
    "options",
    [
        *({"plan": plan} for plan in PLANS),
        *({"plan": plan, "tuned": True} for plan in PLANS if isinstance(plan, Steered)),
        {"plan": Guided(), "tallied": True},
    ],
)
@pytest.mark.slow
def test_every_variant_lowers_for_cuda_under_strict_promotion(options):
    assert_lowers_for_cuda(programs.advance, *call_for(**options))


def test_the_prediction_lowers_for_cuda():
    variant, batch = call_for(Guided())
    assert_lowers_for_cuda(programs.predict, variant, batch.tables)


def test_plain_simulation_lowers_for_cuda():
    variant, batch = call_for(Blind())
    legs = programs.Legs(
        batch.jobs,
        np.int32(2),
        np.arange(4, dtype=np.uint32),
        np.ones(4, np.float32),
        np.ones((4, 0), np.float32),
        np.ones((4, 2), np.int32),
    )
    assert_lowers_for_cuda(programs.trajectories, variant, legs)


@pytest.mark.parametrize("plan", [Blind(), Guided()])
def test_lanes_are_kept_busy_even_by_short_paths(plan):
    variant, batch = call_for(plan, count=2000)
    ends, cells = programs.advance(variant, batch), batch.tables.grid.cells if isinstance(plan, Guided) else 1
    assert 0.9 < (ends.events[: batch.jobs.size].sum() + batch.jobs.size * cells) / ends.lane_steps <= 1


def test_the_layout_changes_no_path():
    variant, batch = call_for(Blind())
    usual = programs.advance(variant, batch)
    other = programs.advance(variant._replace(layout=GPU_LAYOUT._replace(lanes=32, stride=3)), batch)
    assert usual.events[:300].min() < usual.events[:300].max()
    assert np.array_equal(usual.events, other.events)
    assert np.array_equal(usual.states, other.states)


def test_vmap_gives_what_separate_calls_give():
    variant, batch = call_for(Blind())
    batches = [batch, batch._replace(jobs=batch.jobs._replace(key=np.uint32([5, 6]), size=np.int32(100)))]
    stacked = jax.jit(jax.vmap(functools.partial(programs.advance, variant)))(
        jax.tree.map(lambda *leaves: np.stack(leaves), *batches)
    )
    for index, alone in enumerate(batches):
        assert np.array_equal(stacked.states[index], programs.advance(variant, alone).states)


def test_a_batch_split_in_two_draws_the_same_streams_once_each():
    variant, batch = call_for(Blind())
    whole = programs.advance(variant, batch).events[:300]
    halves = [batch.jobs._replace(size=np.int32(150), first_stream=np.uint32(first)) for first in (0, 150)]
    parts = [programs.advance(variant, batch._replace(jobs=jobs)).events[:150] for jobs in halves]
    assert np.array_equal(whole, np.concatenate(parts))
    assert not np.array_equal(*parts)


def test_a_gpu_s_calls_are_sized_to_the_work():
    rooms = [GPU_LAYOUT.fitted(jobs).jobs for jobs in (1, 4096, 4097, 40_000, 10**9)]
    assert rooms == [32768, 32768, 32768, GPU_LAYOUT.jobs, GPU_LAYOUT.jobs]


@pytest.mark.parametrize(("column", "many"), [("Binomial(X[g], 0.5)", True), ("Poisson(X[g])", True), ("X[g]", False)])
def test_noise_of_any_family_counts_towards_many_columns(column, many):
    model = Model("X[g] -> ; X[g]", groups={"g": 4}, initial={"X": 9}, observe={"y[g]": column}, start=0)
    data = {"time": [1], **{f"y[{level}]": [2] for level in range(1, 5)}}
    network = bind(model, tables_from(model, data)).system.network
    assert programs.Variant(network, default_layout()).has_many_columns is many
