"""The exact method with many unknowns, its parts, and its verdicts."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import stats

from jaxsmc import Model, Steering, fit
from jaxsmc.approximations import moments
from jaxsmc.approximations.linear_twist import LinearTwist
from jaxsmc.filters.runs import run_filters
from jaxsmc.filters.schedule import Schedule
from jaxsmc.kernels.backend import CPU_LAYOUT
from jaxsmc.kernels.jobs import Jobs
from jaxsmc.likelihoods.moment_filter import MomentFilter
from jaxsmc.likelihoods.particle_filter import ParticleFilters
from jaxsmc.problem.binding import bind, tables_from
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.runtime.workers import Workers
from jaxsmc.simulation.options import Options
from jaxsmc.simulation.proposals import proposal_named
from jaxsmc.simulation.simulator import Simulator
from tests.common import assert_unbiased, sir, sir_data, sir_filter, warns
from tests.master_equation import Chain

LAWS = {
    "Poisson(X)": lambda y, x: stats.poisson.pmf(y, x),
    "Binomial(X, 0.9)": lambda y, x: stats.binom.pmf(y, x, 0.9),
    "NegativeBinomial2(X, 5)": lambda y, x: stats.nbinom.pmf(y, 5, 5 / (5 + x)),
    "Normal(X, 1)": lambda y, x: stats.norm.pdf(y, x, 1),
    "LogNormal(log(X), 0.2)": lambda y, x: stats.lognorm.pdf(y, 0.2, scale=np.maximum(x, 1e-9)),
    "RoundedNormal(X, 6)": lambda y, x: stats.norm.cdf(y + 0.5, x, 6) - stats.norm.cdf(y - 0.5, x, 6),
    "X": lambda y, x: x == y,
}
POOL = {"time": [1, 2, 3, 4], "y": [52, 66, 57, 71]}


def pool_problem(noise):
    model = Model(
        "-> X; a\nX -> ; X",
        priors={"a": "LogNormal(4, 1)"},
        initial={"X": "Poisson(30)"},
        observe={"y": noise},
        start=0,
    )
    return bind(model, tables_from(model, POOL))


@pytest.mark.parametrize("noise", [pytest.param(law, marks=[pytest.mark.slow] * (law != "Poisson(X)")) for law in LAWS])
def test_the_moment_filter_is_near_the_truth_for_every_family(noise):
    chain = Chain([(1,), (-1,)], lambda x, a: [a + 0 * x[0], x[0]], [(0,)], most=160)
    rows = [(1, lambda x, y=y: LAWS[noise](y, x[0])) for y in POOL["y"]]
    truth = [chain.filter((a,), stats.poisson.pmf(chain.states[:, 0], 30), rows)[0] for a in (60, 70)]
    found = MomentFilter(pool_problem(noise), Workers(), 4).by_row(np.array([[60.0], [70.0]])).sum(axis=1)
    assert found == pytest.approx(truth, abs=0.25)


@pytest.mark.slow
def test_the_moment_filter_is_differentiable():
    problem = pool_problem("Poisson(X)")
    smooth = MomentFilter(problem, Workers())
    ((_, rows),) = smooth.rows(2)
    with jax.enable_x64(True):

        def log_likelihood(a):
            series = moments.Series(np.int32(4), a.reshape(1, 1), np.full((1, 1), 30.0), np.full((1, 1, 1), 30.0), rows)
            return moments.filter_moments(problem.system.network, series).log_likelihoods.sum()

        slope = float(jax.jacfwd(log_likelihood)(np.float64(55)))
    assert slope == pytest.approx(np.diff(smooth.by_row(np.array([[54.99], [55.01]])).sum(axis=1))[0] / 0.02, rel=1e-4)


def misleading_filters(problem, proposal, particles, values):
    """Estimates under a twisting function that prefers the wrong particles and tilts all noise the wrong way."""
    system = problem.system

    def misleading(some):
        twist = LinearTwist.flat(len(particles), len(system.state_names), system.network.noise_sources, len(some))
        twist.quadratics[:-1, 1, [0, 3]] = [[9], [0.3]]
        twist.tilts[:, 0] = np.resize([0.4, -0.3, 0.5], system.network.noise_sources)[:, None]
        twist.tilts[:, 1], twist.curvatures[:] = -0.01, 0.4
        return twist

    schedule = Schedule(
        problem.legs, proposal_named(proposal), np.array(particles), np.full(len(particles), 10), 1000, misleading
    )
    simulator = Simulator(system, Workers(), Steering())
    return run_filters(simulator, schedule, Streams(0), values).log_totals


@pytest.mark.parametrize("proposal", ["guided", "tilted"])
@pytest.mark.slow
def test_a_twisting_function_however_wrong_leaves_the_filters_unbiased(proposal):
    problem = bind(sir(), tables_from(sir(), sir_data(hidden=True)))
    values = np.tile([[0.08, 1.0], [0.12, 0.6]], (8000, 1))
    found = misleading_filters(
        problem, proposal, [40, 9, 25, 12] if proposal == "guided" else [400, 250, 399, 300], values
    )
    for first in (0, 1):
        assert_unbiased(found[first::2], sir_filter(*values[first], sir_data(hidden=True))[0])


@pytest.mark.slow
def test_wrong_tilts_leave_fixed_steps_and_random_rates_unbiased():
    """Over the steps, thinning and arrivals given the gamma noise are binomial and Poisson, and the walk is normal."""
    model = Model(
        "X -> Y; k*X\n-> Y; 3*W",
        priors={"k": "Gamma(2, 2)"},
        initial={"X": 6, "Y": 0},
        random={"W": "GammaNoise(0.7)", "z": "RandomWalk(0.8)"},
        observe={"y": "Poisson(Y + 1)", "level": "Normal(z, 0.6)"},
        step=0.25,
        start=0,
    )
    problem = bind(model, tables_from(model, {"time": [1], "y": [7], "level": [-0.9]}))
    arrivals = stats.nbinom.pmf(np.arange(80), 1 / 0.49, 1 / (1 + 3 * 0.49))
    law = np.convolve(stats.binom.pmf(np.arange(7), 6, 1 - np.exp(-0.5)), arrivals)
    truth = np.log(law @ stats.poisson.pmf(7, np.arange(len(law)) + 1)) + stats.norm.logpdf(-0.9)
    assert_unbiased(misleading_filters(problem, "tilted", [64], np.full((4000, 1), 0.5)), truth)


@pytest.mark.slow
def test_the_true_twisting_function_cuts_the_noise():
    problem = pool_problem("Normal(X, 3)")
    filters = ParticleFilters(
        problem, Simulator(problem.system, Workers(), Steering()), Options(), MomentFilter(problem, Workers())
    )
    values, tilted = np.full((2000, 1), 45.0), filters.first_schedule(np.array([45.0]))
    found = [
        run_filters(filters.simulator, schedule, Streams(0), values).log_totals
        for schedule in (tilted, replace(tilted, twisting=None))
    ]
    assert found[0].var() < found[1].var() / 3
    chain = Chain([(1,), (-1,)], lambda x, a: [a + 0 * x[0], x[0]], [(0,)], most=160)
    rows = [(1, lambda x, y=y: stats.norm.pdf(y, x[0], 3)) for y in POOL["y"]]
    assert_unbiased(found[0], chain.filter((45,), stats.poisson.pmf(chain.states[:, 0], 30), rows)[0])


def piecewise(count, rows):
    """Arrivals whose rate has its own unknown in each of `count` periods, so the posterior is a product of gammas."""
    cells, periods = np.random.default_rng(count).poisson(8, count * rows), np.arange(count * rows) // rows
    data = {"time": np.arange(1, count * rows + 1), "y": cells}
    data |= {f"w{n}": np.append(periods[1:], 0) == n for n in range(count)}
    data = {name: np.append(name == "w0" if name != "y" else np.nan, column) for name, column in data.items()}
    model = Model(
        f"arrive: -> X; {' + '.join(f'b{n}*w{n}' for n in range(count))}",
        priors={f"b{n}": "Gamma(2, 0.1)" for n in range(count)},
        initial={"X": 0},
        observe={"y": "Binomial(count(arrive), 0.5)"},
    )
    return model, data, stats.gamma(2 + np.bincount(periods, cells), scale=1 / (0.1 + rows / 2))


@pytest.mark.slow
@pytest.mark.long
def test_twenty_unknowns():
    model, data, truth = piecewise(20, 3)
    posterior = fit(0, model, data, ess=500, likelihood="simulated")
    assert (posterior.method, posterior.reliable, len(posterior.steps)) == ("exact", True, 60)
    means, errors = (np.array(list(by_name.values())) for by_name in (posterior.mean, posterior.mcse))
    assert (np.abs(means - truth.mean()) < 4 * errors).all() and (errors < 0.08 * truth.std()).all()
    assert list(posterior.sd.values()) == pytest.approx(truth.std(), rel=0.2)
    assert posterior.plot("marginals").get_figwidth() < 12 and len(posterior.plot("pairs").axes) == 21


@pytest.mark.slow
def test_liu_west_astray_is_called_unreliable_first():
    model, data, truth = piecewise(20, 3)
    with warns("UNRELIABLE"):
        posterior = fit(0, model, data, ess=100, method="liu-west", proposal="blind")
    assert np.max(np.abs(list(posterior.mean.values()) - truth.mean()) / truth.std()) > 0.5
    assert not posterior.reliable and not posterior.to_dict()["reliable"]
    assert posterior.warnings[0].startswith("UNRELIABLE") and "--method exact" in posterior.warnings[0]


@pytest.mark.slow
@pytest.mark.long
def test_one_wild_row_gives_a_posterior_and_a_warning():
    model = pool_problem("Normal(X, 3)").model
    with warns("row 3", "Liu-West"):
        posterior = fit(0, model, {"time": [1, 2, 3, 4, 5], "y": [52, 66, 900, 71, 60]}, likelihood="simulated")
    assert posterior.complete and not posterior.reliable and "row 3" in posterior.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("hidden", [False, True])
def test_calls_of_several_sizes_give_the_exact_evidence(hidden, monkeypatch):
    """As on a GPU, where a call's room follows its work."""
    exact = fit(0, sir(), sir_data(hidden=hidden), likelihood="master-equation")
    monkeypatch.setattr("jaxsmc.runtime.workers.default_layout", lambda: CPU_LAYOUT._replace(fewest_jobs=1024))
    found = fit(0, sir(), sir_data(hidden=hidden), likelihood="simulated")
    assert found.method == "exact"
    assert abs(found.log_evidence - exact.log_evidence) < 4 * np.hypot(found.log_evidence_se, exact.log_evidence_se)


def test_the_twisting_function_is_gaussian_in_the_log_of_a_growing_count():
    """Growth multiplies, so halving or doubling a count matters alike; a Gaussian in the count differs fourfold."""
    model = Model(
        "X -> 2 X; k*X",
        priors={"k": "Gamma(2, 2)"},
        initial={"X": 1000},
        observe={"y": "LogNormal(log(X), 0.5)"},
        start=0,
    )
    problem = bind(model, tables_from(model, {"time": [1, 2], "y": 1000 * np.exp([0.5, 1.0])}))
    twist = MomentFilter(problem, Workers()).twist(np.array([[0.5]]))
    first_row = jax.tree.map(lambda table: jax.numpy.asarray(table[0, ..., :1]), twist)
    states = jax.numpy.asarray([[824, 3297]])
    jobs = Jobs(*[None] * 6, np.zeros(2, np.int32), None, None)
    quadratics = first_row.log_value(problem.system.network, jobs, states, lambda same: same)
    exact = -((np.log(2) / 0.5) ** 2) / 2
    assert np.asarray(quadratics) / exact == pytest.approx(
        [0.85, 0.85], abs=0.05
    )  # it is trusted a little less than fully
