"""The learnt filter is unbiased with every feature of a model, whatever it has learnt."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

from jaxsmc import Model, Steering
from jaxsmc.filters.pooling import run_pools
from jaxsmc.filters.runs import run_filters
from jaxsmc.filters.schedule import SEARCHING
from jaxsmc.filters.stages import in_stages, stage_ends
from jaxsmc.filters.training import staged, train
from jaxsmc.kernels.bridge import Bridge, _skellam_rate
from jaxsmc.kernels.jobs import View
from jaxsmc.kernels.path_weights import with_unguided
from jaxsmc.kernels.tilting import Tilts
from jaxsmc.likelihoods.particle_filter import FilterEffort, ParticleFilters
from jaxsmc.plain import packed, unpacked
from jaxsmc.problem.binding import bind, tables_from
from jaxsmc.results.archive import read_archive, write_archive
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.runtime.workers import Workers
from jaxsmc.simulation.options import Options
from jaxsmc.simulation.simulator import Simulator
from tests.common import SIR_CHAIN, assert_mean, assert_unbiased, sir, sir_data, sir_filter
from tests.master_equation import exactly


def trained(model, data, values):
    problem = bind(model, tables_from(model, data))
    simulator = Simulator(problem.system, Workers(), Steering())
    plain = ParticleFilters(problem, simulator, Options()).first_schedule(values[0])
    return simulator, train(simulator, staged(simulator, plain, values), Streams(0), values)[0]


def estimates(simulator, schedule, vector, particles=24, filters=3000):
    schedule = replace(schedule, particles=np.full(len(schedule.legs), particles))
    return run_filters(simulator, schedule, Streams(1), np.tile(vector, (filters, 1))).log_totals


SPREAD = np.array([0.08, 1.0]) * stats.lognorm(0.3).rvs((64, 2), random_state=0)


@pytest.fixture(scope="module")
def epidemic():
    return trained(sir(), sir_data(hidden=True), SPREAD)


@pytest.mark.parametrize("scrambled", [False, True])
@pytest.mark.slow
def test_it_is_unbiased_even_if_what_it_learnt_is_nonsense(epidemic, scrambled):
    simulator, schedule = epidemic
    if scrambled:
        random, fitted = np.random.default_rng(0), schedule.twisting.fitted
        noisy = {name: np.float32(0.2 * random.normal(size=getattr(fitted, name).shape)) for name in ("tilts", "pairs")}
        schedule = replace(
            schedule, twisting=replace(schedule.twisting, fitted=fitted._replace(**noisy)), defence=SEARCHING
        )
    found = estimates(simulator, schedule, [0.08, 1.0], 100 if scrambled else 24)
    assert_unbiased(found, sir_filter(0.08, 1, sir_data(hidden=True))[0])


@pytest.mark.parametrize("gradual", [False, True])
def test_in_a_pool_each_vector_gets_its_own_likelihood_and_state(epidemic, gradual):
    (simulator, schedule), vectors, pools = epidemic, np.array([[0.08, 1.0], [0.05, 0.6], [0.12, 1.5]]), 1500
    values, ratios = np.tile(vectors, (pools, 4, 1)), np.tile([1.0, 3.0, 0.5], (pools, 4))
    schedule = replace(schedule, particles=np.full(len(schedule.legs), 64), gradual=gradual)
    found = run_pools(simulator, schedule, Streams(1), values, np.log(ratios))
    weights, infected = (
        np.exp(found.log_estimates).reshape(ratios.shape) / ratios,
        found.states[:, 0, 1].reshape(ratios.shape),
    )
    for kind, vector in enumerate(vectors):
        total, law = sir_filter(*vector, sir_data(hidden=True))
        assert_unbiased(np.log(weights[:, kind::3].mean(axis=1) + 1e-300), total)
        assert_mean((weights * (infected - law @ SIR_CHAIN.states[:, 1]))[:, kind::3].mean(axis=1), 0)


def test_a_tuned_filter_comes_back_from_a_checkpoint_and_gives_the_same_estimates(epidemic, tmp_path):
    simulator, schedule = epidemic
    write_archive(tmp_path / "effort", "effort", {"effort": packed(FilterEffort.of(schedule, 1.0, 1.0))})
    filters = ParticleFilters(bind(sir(), tables_from(sir(), sir_data(hidden=True))), simulator, Options())
    again = filters.schedule(unpacked(read_archive(tmp_path / "effort", "effort")["effort"]))
    assert np.array_equal(*(estimates(simulator, each, [0.08, 1.0], filters=8) for each in (schedule, again)))


@pytest.mark.slow
def test_two_exact_columns_and_several_series():
    series = [sir_data(), {"time": [0, 1], "S": [20, 14], "I": [3, 6]}]
    truth = sir_filter(0.08, 1)[0] + SIR_CHAIN.filter((0.08, 1), SIR_CHAIN.point((20, 3)), [(1, exactly(14, 6))])[0]
    assert_unbiased(estimates(*trained(sir(), series, SPREAD), [0.08, 1.0], 64), truth)


def arrivals(rate, **entries):
    common = {"priors": {"k": "Gamma(4, 1)"}, "initial": {"X": "Poisson(3)"}, "start": 0}
    return Model(f"-> X; {rate}\nX -> ; X", **common | entries)


def poisson_mean(rate, end, start=0.0, mean=3.0):
    """A Poisson number of heads stays Poisson under arrivals and deaths."""
    return mean * np.exp(start - end) + integrate.quad(lambda time: rate(time) * np.exp(time - end), start, end)[0]


@pytest.mark.slow
def test_time_in_a_rate_an_interpolated_covariate_an_event_and_a_random_start():
    model = arrivals("k*linear(level)*(2 + sin(3*time))", events="at 0.8: X -> ; Binomial(X, 0.5)")

    def rate(time):
        return 9 * (1 + time) * (2 + np.sin(3 * time))

    mean = poisson_mean(rate, 2, 0.8, poisson_mean(rate, 0.8) / 2)
    simulator, schedule = trained(model, {"time": [0, 2], "level": [1, 3], "X": [None, 48]}, np.array([[9.0]]))
    assert_unbiased(estimates(simulator, schedule, [9.0]), stats.poisson.logpmf(48, mean))


@pytest.mark.slow
def test_fixed_steps_with_both_kinds_of_random_rate_and_an_exact_count():
    """Over the steps, thinning and arrivals given the gamma noise are binomial and Poisson, and the walk is normal."""
    model = Model(
        "X -> Y; k*X\n-> Y; 3*W",
        priors={"k": "Gamma(2, 2)"},
        initial={"X": 6, "Y": 0},
        random={"W": "GammaNoise(0.7)", "z": "RandomWalk(0.8)"},
        observe={"level": "Normal(z, 0.6)"},
        step=0.125,
        start=0,
    )
    law = np.convolve(
        stats.binom.pmf(np.arange(7), 6, -np.expm1(-0.5)), stats.nbinom.pmf(np.arange(80), 1 / 0.49, 1 / 2.47)
    )
    simulator, schedule = trained(model, {"time": [1], "Y": [14], "level": [-2.9]}, np.array([[0.5]]))
    assert len(schedule.legs) > 2
    assert_unbiased(estimates(simulator, schedule, [0.5], 64), np.log(law[14]) + stats.norm.logpdf(-2.9))


@given(st.floats(0, 1e6), st.integers(1, 7), st.sampled_from([None, 0.01, 0.3, 5]))
def test_a_leg_s_stages_make_it_up_and_only_the_last_is_observed(events, most, step):
    model = arrivals("k", observe={"y": "X"}, step=step)
    problem = bind(model, tables_from(model, {"time": [2.5], "y": [4]}))
    system, (leg,) = problem.system, problem.legs
    stages = in_stages(system, [leg], [stage_ends(system, leg, events, most)])
    assert min(wait.duration for wait in stages) > 0 and sum(wait.duration for wait in stages) == pytest.approx(2.5)
    assert [bool(wait.target.seen.any()) for wait in stages] == [False] * (len(stages) - 1) + [True]
    if (at := system.network.steps_at) is not None:
        assert [wait.duration / wait.fixed[at] for wait in stages] == pytest.approx([2.5 / leg.fixed[at]] * len(stages))


def test_the_bridge_s_rate_is_near_the_skellam_law_s():
    gaps, both, left = np.meshgrid(np.arange(-6.0, 7), [0.5, 20, 900], [0.001, 0.05, 1])
    exact = both * special.ive(np.abs(gaps - 1), 2 * left * both) / special.ive(np.abs(gaps), 2 * left * both)
    assert np.asarray(_skellam_rate(*map(np.float32, (gaps, both, left)))) == pytest.approx(exact, rel=0.2)


def test_unguided_paths_bound_every_weight():
    log_ratios = jax.numpy.array([-50.0, 0.0, 50.0, np.inf])
    assert np.exp(with_unguided(log_ratios, 0.05)) == pytest.approx([np.exp(-50) / 0.95, 1, 20, 20], rel=1e-4)


def test_the_bridge_s_factors_are_finite_where_its_arithmetic_overflows():
    problem = bind(model := sir(), tables_from(model, sir_data(False)))
    network, target = problem.system.network, problem.legs[0].target
    ones, rates = np.ones((len(network.jumps), 1), np.float32), (jax.numpy.full(1, 1e30),) * len(network.jumps)
    view = View(tuple(np.full((len(network.is_count), 1), 300_000, np.int32)), (), rates, ones[0], lambda same: same)
    factors = Bridge(network, Tilts(ones, ones[:0], ones[:0]), target, np.float32(1)).factors((tuple(ones), ()), view)[
        0
    ]
    assert np.isfinite(factors).all()
