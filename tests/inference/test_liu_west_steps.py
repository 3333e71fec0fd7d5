"""The compiled batch: drawing, dealing out simulations, weighing and sharing."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsmc import Steering, fit
from jaxsmc.ensembles import path_sharing, systematic
from jaxsmc.inference.cloud import Cloud
from jaxsmc.inference.liu_west import steps
from jaxsmc.inference.liu_west.ancestors import Candidates, Slot
from jaxsmc.inference.liu_west.candidates import CloudSource
from jaxsmc.inference.liu_west.propagator import Propagator
from jaxsmc.kernels.backend import CPU_LAYOUT
from jaxsmc.kernels.programs import Ends
from jaxsmc.problem.binding import bind, tables_from
from jaxsmc.runtime import workers as workers_module
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.runtime.workers import Workers
from jaxsmc.simulation.proposals import Blind, Guided, Steered
from jaxsmc.simulation.simulator import Simulator
from tests.common import GPU_LAYOUT, SIR_CHAIN, SIR_DATA, assert_mean, sir, sir_data
from tests.kernels.test_programs import Recording, assert_program_lowers
from tests.master_equation import exactly


def problem_for(hidden):
    return bind(sir(), tables_from(sir(), sir_data(hidden)))


def dealt(counts, layout):
    ends = systematic.running_sum(layout, counts)
    return ends, systematic.owners(layout, ends, 64), *systematic.chosen_first(layout, counts > 0)


@pytest.mark.parametrize("layout", [CPU_LAYOUT, GPU_LAYOUT])
@given(st.lists(st.integers(0, 4), min_size=16, max_size=16).map(np.int32))
def test_dealing_agrees_with_numpy(layout, counts):
    ends, owners, order, ranks = map(np.asarray, jax.jit(dealt, static_argnums=1)(counts, layout))
    assert np.array_equal(ends, counts.cumsum()) and np.array_equal(ranks, (counts > 0).cumsum())
    assert np.array_equal(owners[: ends[-1]], np.arange(16).repeat(counts))
    assert np.array_equal(order[: ranks[-1]], np.flatnonzero(counts))


def cloud_source(smoothing, count=5000):
    random = np.random.default_rng(0)
    values = np.exp(random.multivariate_normal([-2.5, 0], [[0.09, 0.04], [0.04, 0.16]], count))
    log_weights = np.where(np.arange(count) % 5 == 4, -np.inf, random.normal(size=count))
    problem = problem_for(True)
    return CloudSource(
        problem, problem.intervals[1], Cloud(values, np.tile([17, 5], (count, 1)), log_weights), smoothing
    )


def drawn_from(source, speed=None):
    supply = source.ancestors(Workers(), speed)
    parts = [vars(supply.fetch(Streams(number), Slot(number, 8, 8000, 0.83))) for number in range(8)]
    return Candidates(
        **{name: np.concatenate([part[name] for part in parts]) for name in parts[0] if parts[0][name] is not None}
    )


def test_the_batches_together_are_one_systematic_sample():
    source = cloud_source(0.3)
    children = np.bincount(drawn_from(source).parents, minlength=5000)
    assert np.all(np.abs(children - 64_000 * source.weights) < 2) and not children[source.weights == 0].any()


def test_the_jitter_keeps_the_mean_and_covariance_and_comes_from_jax_random():
    source = cloud_source(0.6)
    points, before = np.log(drawn_from(source).values), np.log(source.cloud.values)
    mean, covariance = source.weights @ before, np.cov(before.T, aweights=source.weights, ddof=0)
    for this, other in ((0, 0), (0, 1), (1, 1)):
        assert_mean(points[:, this], mean[this])
        assert_mean((points - mean)[:, this] * (points - mean)[:, other], covariance[this, other])

    supply = source.ancestors(Workers(), None)
    first = supply.fetch(Streams(0), Slot(0, 1, 100, 0.5))
    noise = jax.random.normal(jax.random.wrap_key_data(Streams(0).key()), (2, Workers().layout.fitted(100).jobs))
    moved = supply.jitter.centres[first.parents] + (supply.jitter.root @ np.asarray(noise)[:, :100]).T
    np.testing.assert_allclose(np.log(first.values), moved, atol=1e-5)


def test_a_window_of_speeds_is_a_slice_of_the_jitter_along_the_speed():
    source, speed = cloud_source(0.6), np.ones(2)
    drawn, jitter = drawn_from(source, speed), source.ancestors(Workers(), None).jitter
    along = np.random.default_rng(1).uniform(-1, 1, 64_000) * drawn.half_widths
    noise = np.linalg.solve(jitter.root, (np.log(drawn.values) + along[:, None] - jitter.centres[drawn.parents]).T)
    weights = 2 * drawn.half_widths * np.exp(drawn.log_weights)
    assert_mean(weights, 1)
    for this, other in ((0, 0), (0, 1), (1, 1)):
        assert_mean(weights * noise[this] * noise[other], this == other)


VECTORS = np.array([[0.08, 1.0], [0.02, 0.3], [0.2, 2.5], [0.3, 0.2]])


@pytest.mark.parametrize("plan", [Guided(), Blind()])
def test_each_candidate_gets_its_likelihood_and_state(plan):
    problem, count, prior_weights = problem_for(True), 40_000, np.array([1, 3, 0.5, 2])
    kinds = np.arange(count) % 4
    candidates = Candidates(VECTORS[kinds], np.tile([20, 3], (count, 1)), np.log(prior_weights[kinds]))
    propagator = Propagator(
        Simulator(problem.system, Workers(), Steering()), problem.intervals[0], plan, candidates, 10**6
    )
    result, (weights, infected) = propagator.advance(Streams(0), candidates), np.zeros((2, count))
    found = result.particles
    weights[found["index"]], infected[found["index"]] = np.exp(found["log_weights"]), found["states"][:, 1]
    assert result.candidates == count and np.array_equal(found["values"], VECTORS[kinds[found["index"]]])
    assert result.counts.simulations == count
    for kind, vector in enumerate(VECTORS[:3]):
        total, law = SIR_CHAIN.filter(vector, SIR_CHAIN.point((20, 3)), [(0.5, exactly(17))])
        assert_mean(weights[kinds == kind], prior_weights[kind] * np.exp(total))
        assert_mean((weights * (infected - law @ SIR_CHAIN.states[:, 1]))[kinds == kind], 0)


@pytest.mark.parametrize(("spread", "events"), [(0.1, 30), (12, 30), (1e-3, 10**6)])
def test_sharing_is_the_balance_heuristic_for_vectors_far_apart_and_for_long_paths(spread, events):
    random, network = np.random.default_rng(0), problem_for(False).system.network
    rates = np.exp(random.normal([[-8], [1]], spread, (2, 64))).astype(np.float32)
    runs = random.integers(0, 9, 64)
    vectors = np.arange(64, dtype=np.int32).repeat(runs)
    vectors = np.append(vectors, np.full(512 - len(vectors), 63, np.int32))
    firings = random.poisson(events, (2, 512)).astype(np.int32)
    exposures = random.gamma(events, size=(2, 512)).astype(np.float32)
    log_weights = np.where(random.random(512) < 0.3, -np.inf, random.normal(size=512)).astype(np.float32)
    ends = Ends(log_weights, *[None] * 5, firings, exposures, None)
    given = rates, np.zeros(0, np.float32), np.float32(runs), np.int32(runs.sum()), vectors, np.int32(0), ends
    found = np.asarray(path_sharing.share_out((network, CPU_LAYOUT, 32), path_sharing.Paths(*given)))

    rates, used = rates.astype(float), np.arange(512) < runs.sum()
    densities = np.log(rates).T @ firings - rates.T @ (exposures / rates[:, vectors])
    densities = np.where(np.arange(64)[:, None] // 32 == vectors // 32, densities, -np.inf)
    with np.errstate(divide="ignore"):
        parts = densities - np.logaddexp.reduce(densities + np.log(runs)[:, None]) + log_weights
    expected = np.logaddexp.reduce(parts[:, used], axis=1)
    matters = expected > expected.max() - 30
    np.testing.assert_allclose(found[0][matters], expected[matters], atol=2e-3)
    assert np.all(found[0][~matters] < expected.max() - 29)


def test_no_result_depends_on_the_number_of_cores(monkeypatch):
    found = []
    for cores in (1, 8):
        monkeypatch.setattr(workers_module, "usable_cores", lambda cores=cores: cores)
        found.append(fit(0, sir(), SIR_DATA, ess=1500, method="liu-west"))
    assert np.array_equal(found[0].values, found[1].values)
    assert np.array_equal(found[0].log_weights, found[1].log_weights)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plan", "block"),
    [(Guided(), 32), (Guided(), 0), (Steered(coupled=True), 0)],
)
def test_a_whole_batch_lowers_for_cuda(plan, block, monkeypatch):
    monkeypatch.setattr(workers_module, "default_layout", lambda: GPU_LAYOUT)
    source, workers = cloud_source(0.3), Recording()
    simulator, supply = (
        Simulator(source.system, workers, Steering()),
        source.ancestors(workers, np.ones(2) if plan.coupled else None),
    )
    with pytest.raises(StopIteration):
        Propagator(simulator, source.interval, plan, source.sample(Streams(0), 8), 1000, block).run(
            Streams(0), 300, supply
        )
    assert_program_lowers(lambda order: steps.take_batch(workers.kind, order), workers.order)
