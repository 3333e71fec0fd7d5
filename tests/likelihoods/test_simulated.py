"""Likelihood estimates are unbiased, against the master equation."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from jaxsmc import JaxsmcWarning, Model, Steering, load_model, log_likelihood
from jaxsmc.inference.liu_west.propagator import Propagator
from jaxsmc.problem.binding import bind, tables_from
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.runtime.workers import Workers
from jaxsmc.simulation.proposals import proposal_named
from jaxsmc.simulation.simulator import Simulator
from jaxsmc.weights import log_sum
from tests.common import (
    SHARED,
    SIR,
    SIR_CHAIN,
    SIR_DATA,
    assert_unbiased,
    copies_of,
    needs_shared,
    sir,
    sir_data,
    sir_filter,
    warns,
)
from tests.master_equation import Chain, exactly

THETA = {"beta": 0.08, "gamma": 1.0}


def estimates(model, data, params, simulations=2000, seeds=24, **options):
    return [log_likelihood(seed, model, data, params, simulations, **options) for seed in range(seeds)]


@pytest.mark.parametrize("proposal", ["blind", "steered", "guided", "auto"])
@pytest.mark.parametrize("hidden", [False, True])
@pytest.mark.slow
def test_each_proposal_with_uneven_intervals(proposal, hidden):
    assert_unbiased(
        estimates(sir(), sir_data(hidden), THETA, 10_000, proposal=proposal), sir_filter(0.08, 1, sir_data(hidden))[0]
    )


def coupled_paths(problem, proposal, candidates, seed):
    simulator, plan = Simulator(problem.system, Workers(), Steering()), replace(proposal_named(proposal), coupled=True)
    return (
        Propagator(simulator, problem.intervals[0], plan, candidates, 10**6)
        .advance(Streams(seed), candidates)
        .particles
    )


@pytest.mark.parametrize("proposal", ["blind", "steered"])
@pytest.mark.parametrize("duration", [0.4, 2.5])
@pytest.mark.slow
def test_coupling_integrates_over_speed_and_draws_from_that_integral(proposal, duration):
    data = {"time": [0, duration], "S": [20, 15], "I": [3, None]}
    problem, theta, count = bind(sir(), tables_from(sir(), data)), np.array([0.08, 1.0]) / duration, 300_000
    shifts = np.linspace(-0.6, 0.6, 61)
    laws = [
        SIR_CHAIN.filter(theta * np.exp(shift), SIR_CHAIN.point((20, 3)), [(duration, exactly(15))]) for shift in shifts
    ]
    heights = np.exp([total for total, _ in laws])
    infected = np.array([law @ SIR_CHAIN.states[:, 1] for _, law in laws])
    found = coupled_paths(problem, proposal, copies_of(theta, [20, 3], count, 0.6), 3)
    for drawn, exact in ((1, 1), (found["log_speed"], shifts), (found["states"][:, 1], infected)):
        terms = np.zeros(count)
        terms[found["index"]] = np.exp(found["log_weights"]) * drawn
        assert abs(terms.mean() - np.trapezoid(heights * exact, shifts)) < 4 * terms.std() / np.sqrt(count)


SWITCH = "A -> B; k*A\nB -> A; r*B"
GENE = "off -> on; k*off\non -> off; r*on\non -> on + M; 12*on\nM -> ; M"
DIMER = "2 P -> D; k*P*(P-1)/2\nD -> 2 P; r*D"
HARD_CASES = {
    "conserved total": (
        SWITCH,
        {},
        {"A": [12, 7, 9], "B": [0, 5, 3]},
        [(-1, 1), (1, -1)],
        lambda x, k, r: [k * x[0], r * x[1]],
        (12, 0),
        (1, 2),
    ),
    "counts of 0 and 1": (
        SWITCH,
        {},
        {"A": [1, 0, 1], "B": [0, 1, 0]},
        [(-1, 1), (1, -1)],
        lambda x, k, r: [k * x[0], r * x[1]],
        (1, 0),
        (0.3, 2),
    ),
    "far from the data": (
        SWITCH,
        {},
        {"A": [12, 2, 1], "B": [0, 10, 11]},
        [(-1, 1), (1, -1)],
        lambda x, k, r: [k * x[0], r * x[1]],
        (12, 0),
        (0.4, 1.2),
    ),
    "dimerisation": (
        DIMER,
        {"D": 0},
        {"P": [21, 9, 13]},
        [(-2, 1), (2, -1)],
        lambda x, k, r: [k * x[0] * (x[0] - 1) / 2, r * x[1]],
        (21, 0),
        (0.1, 0.8),
    ),
    "hidden gene": (
        GENE,
        {"off": 1, "on": 0},
        {"M": [0, 5, 1]},
        [(0, -1, 1), (0, 1, -1), (1, 0, 0), (-1, 0, 0)],
        lambda x, k, r: [k * x[1], r * x[2], 12 * x[2], x[0]],
        (0, 1, 0),
        (0.7, 1.1),
    ),
}


def hard_case(case):
    reactions, initial, columns, jumps, rates, start, theta = HARD_CASES[case]
    chain = Chain(jumps, rates, [start], most=40)
    rows = [(gap, exactly(*counts)) for gap, counts in zip((0.7, 1.6), list(zip(*columns.values()))[1:])]
    truth = chain.filter(theta, chain.point(start), rows)[0]
    return Model(reactions, initial=initial), {"time": [0, 0.7, 2.3], **columns}, dict(zip("kr", theta)), truth


@pytest.mark.parametrize("case", HARD_CASES)
@pytest.mark.slow
def test_the_guide_where_the_linear_noise_approximation_is_poor(case):
    model, data, params, truth = hard_case(case)
    assert_unbiased(estimates(model, data, params, 6000, proposal="guided"), truth)


def test_an_absorbed_state_has_probability_one_from_then_on():
    data = {"time": [0, 2, 5, 9], "S": [20, 16, 16, 16], "I": [3, 0, 0, 0]}
    assert_unbiased(estimates(sir(), data, THETA, proposal="guided"), sir_filter(0.08, 1, data)[0])


OBSERVE = {
    "poisson": "Poisson(rho*I + 0.1)",
    "binomial": "Binomial(I, rho)",
    "negative": "NegativeBinomial2(I, 5*rho)",
    "normal": "Normal(S, 2*rho)",
    "lognormal": "LogNormal(log(S), rho/4)",
    "total": "S + I",
    "share": "I/(S + I + 1)",
    "removed": "count(removal)",
    "reported": "Binomial(count(removal), rho)",
}
DENSITIES = {
    "poisson": lambda y, s, i, c: stats.poisson.pmf(y, 0.7 * i + 0.1),
    "binomial": lambda y, s, i, c: stats.binom.pmf(y, i, 0.7),
    "negative": lambda y, s, i, c: stats.nbinom.pmf(y, 3.5, 3.5 / (3.5 + i)),
    "normal": lambda y, s, i, c: stats.norm.pdf(y, s, 1.4),
    "lognormal": lambda y, s, i, c: stats.lognorm.pdf(y, 0.175, scale=np.maximum(s, 1e-30)),
    "total": lambda y, s, i, c: s + i == y,
    "share": lambda y, s, i, c: np.isclose(i / (s + i + 1), y),
    "removed": lambda y, s, i, c: c == y,
    "reported": lambda y, s, i, c: stats.binom.pmf(y, c, 0.7),
}
CELLS = {
    "poisson": [3, 0],
    "binomial": [3, 2],
    "negative": [6, 1],
    "normal": [10.3, 7.5],
    "lognormal": [9.5, 8.2],
    "total": [13, 9],
    "share": [0.25, 0.2],
    "removed": [2, 3],
    "reported": [1, 3],
}
COUNTED = Chain(
    [(-1, 1, 0), (0, -1, 1)],
    lambda x, b, g: [b * x[0] * x[1], g * x[1]],
    [(s, i, 0) for s in range(13) for i in range(16 - s)],
    most=15,
)


def observed_case(cells):
    data = {"time": [0.6, 1.5], **{name: cells.get(name, [None, None]) for name in OBSERVE}}

    def row(index):
        return lambda x: np.prod(
            [DENSITIES[name](ys[index], *x) for name, ys in cells.items() if ys[index] is not None] or [1], axis=0
        )

    return data, lambda speed=1: COUNTED.filter(
        (0.12 * speed, speed), COUNTED.point((12, 3, 0)), [(0.6, row(0)), (0.9, row(1))], counter=2
    )[0]


OBSERVED = Model(
    SIR,
    priors={"beta": "Exponential(1)", "gamma": "Exponential(1)", "rho": "Beta(2, 2)"},
    initial={"S": 12, "I": 3},
    observe=OBSERVE,
    start=0,
)
MIXED = {"removed": [None, 3], "total": [13, None], "poisson": [3, 2], "normal": [None, 7.5]}


@pytest.mark.parametrize("proposal", ["guided", "steered"])
@pytest.mark.parametrize("kind", [*OBSERVE, "mixed"])
@pytest.mark.slow
def test_each_kind_of_observation(kind, proposal):
    with warns(*["is empty"] * (kind == "mixed")):
        data, truth = observed_case(MIXED if kind == "mixed" else {kind: CELLS[kind]})
        assert_unbiased(
            estimates(OBSERVED, data, {"beta": 0.12, "gamma": 1, "rho": 0.7}, 6000, 16, proposal=proposal), truth()
        )


@pytest.mark.slow
def test_coupling_carries_the_density_of_noisy_observations():
    data, truth = observed_case({"poisson": [3, None], "normal": [10.3, None], "removed": [2, None]})
    problem, count = bind(OBSERVED, tables_from(OBSERVED, data)), 50_000
    copies, shifts = copies_of([0.12, 1, 0.7], [12, 3, 0], count, 0.5), np.linspace(-0.5, 0.5, 21)
    found = [log_sum(coupled_paths(problem, "steered", copies, seed)["log_weights"]) for seed in range(16)]
    assert_unbiased(
        np.array(found) - np.log(count),
        np.log(np.trapezoid(np.exp([truth(np.exp(shift)) for shift in shifts]), shifts)),
    )


ARRIVALS = Model("arrive: -> X; rate*open", observe={"new": "count(arrive)"}, initial={"X": 0}, start=0)


@pytest.mark.slow
def test_an_empty_incidence_cell_restarts_the_counter_and_a_skipped_row_does_not():
    for times, cells, means in (([1, 2, 3], [4, None, 5], [3, 3]), ([1, 3], [4, 5], [3, 6])):
        data = {"time": times, "new": cells, "open": [1] * len(times)}
        with warns(*["is empty"] * (None in cells)):
            assert_unbiased(estimates(ARRIVALS, data, {"rate": 3}), stats.poisson.logpmf([4, 5], means).sum())


@pytest.mark.slow
def test_a_covariate_holds_from_its_row_to_the_next_value():
    data = {"time": [0, 1, 2, 4], "new": [None, 2, 9, 14], "open": [1, 3, None, 0]}
    assert_unbiased(estimates(ARRIVALS, data, {"rate": 2.5}), stats.poisson.logpmf([2, 9, 14], [2.5, 7.5, 15]).sum())


@pytest.mark.slow
def test_a_tolerance_matches_a_band():
    data = {"time": [1], "new": [6], "open": [1]}
    assert_unbiased(estimates(ARRIVALS, data, {"rate": 3}, tolerance=1), np.log(stats.poisson.pmf([5, 6, 7], 3).sum()))


@pytest.mark.slow
def test_counts_past_the_range_of_float32_match_exactly():
    data = {"time": [0, 1], "X": [100_000_001, 100_000_012], "new": [None, None], "open": [1, 1]}
    model = Model("arrive: -> X; rate*open", observe={"new": "count(arrive)"})
    assert_unbiased(estimates(model, data, {"rate": 9}), stats.poisson.logpmf(11, 9))


@pytest.mark.slow
def test_a_noisy_start_row_is_evidence_and_an_exact_one_is_not():
    model = Model(
        "X -> ; k*X\nY -> ; k*Y",
        initial={"X": "Poisson(6)", "Y": "Poisson(2)"},
        observe={"seen": "Poisson(X)", "both": "X + Y"},
    )
    x, kept = np.arange(10), np.exp(-0.5)
    truth = stats.binom.pmf(x, 9, 0.75) @ stats.poisson.pmf(4, x) * stats.binom.pmf(5, 9, kept)
    data = {"time": [0, 1], "seen": [4, None], "both": [9, 5]}
    assert_unbiased(estimates(model, data, {"k": 0.5}, proposal="blind"), np.log(truth))


@pytest.mark.slow
@pytest.mark.long
def test_the_papers_rules_and_a_users_own():
    reactions = "prey -> 2 prey; a*prey\nprey + predator -> 2 predator; 0.1*prey*predator\npredator -> ; predator"
    chain = Chain([(1, 0), (-1, 1), (0, -1)], lambda x, a: [a * x[0], 0.1 * x[0] * x[1], x[1]], [(8, 1)], most=45)
    for rule, predators in (("lotka-volterra", 2), ("lotka-volterra-prey", None), (lambda now: [1.0, 0.0, 5.0], 2)):
        data = {"time": [0, 0.6], "prey": [8, 12], "predator": [1, predators]}
        found = estimates(Model(reactions), data, {"a": 1}, 8000, proposal="steered", steering=Steering(rule, 0.5, 1))
        assert_unbiased(found, chain.filter((1,), chain.point((8, 1)), [(0.6, exactly(12, predators))])[0])


@pytest.mark.parametrize("hidden", [False, True])
def test_the_standard_error_matches_the_spread(hidden):
    found = estimates(sir(), sir_data(hidden), THETA, 500, seeds=80)
    assert 1 / 1.4 < np.std(found) / np.mean([estimate.standard_error for estimate in found]) < 1.4


@pytest.mark.slow
def test_impossible_data_give_zero_and_name_the_row():
    with pytest.warns(JaxsmcWarning, match=r"row 3 \(time 1.3\): no simulation matched"):
        assert log_likelihood(0, sir(), {**SIR_DATA, "S": [20, 17, 18, 8, 6]}, THETA) == -np.inf


@needs_shared
@pytest.mark.parametrize(("case", "data"), [("eyam", "data/eyam.csv"), ("lv_paper", "cases/lv_paper/data.csv")])
@pytest.mark.slow
def test_published_likelihoods(case, data):
    exact = json.loads((SHARED / "cases" / case / "exact.json").read_text())["log_likelihood"]
    with warns(*["Ignored columns"] * (case == "eyam")):
        found = log_likelihood(0, load_model(SHARED / "cases" / case / "model.toml"), SHARED / data, exact["at"], 4000)
    assert found.standard_error < 0.3
    assert abs(found - exact["value"]) < 3 * found.standard_error + 0.03
