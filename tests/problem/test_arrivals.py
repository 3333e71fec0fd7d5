"""Misread states, ranges, exact times and bursts, against closed forms."""

import math

import numpy as np
import pytest
from scipy import linalg, stats

import jaxsmc
from jaxsmc import InputError, Model
from tests.common import SHARED, assert_mean, needs_shared

LIKELIHOODS = pytest.mark.parametrize("likelihood", ["master-equation", "simulated"])
PRIOR = {"k": "Gamma(3, 4)"}


def assert_log_likelihood(model, data, truth, likelihood, k=0.7):
    found = jaxsmc.log_likelihood(0, model, data, {"k": k}, 20_000, likelihood=likelihood)
    assert found.reliable
    assert found.standard_error < 0.06
    assert abs(found - truth) < 4 * found.standard_error + 1e-4


def inflated(count, mean):
    return 0.3 * (count == 0) + 0.7 * stats.poisson.pmf(count, mean)


COLUMNS = {
    "a": ("Bernoulli(X/7)", lambda count, x: stats.bernoulli.pmf(count, x / 7)),
    "b": ("BetaBinomial(2, 3, X)", lambda count, x: stats.betabinom.pmf(count, x, 2, 3)),
    "c": ("ZeroInflated(0.3, Poisson(X))", inflated),
    "d": ("OneOf(X/12, 0.25, 0.75 - X/12)", lambda count, x: np.choose(count - 1, [x / 12, 0.25, 0.75 - x / 12])),
}
MISREAD = Model(
    "X -> ; k*X", priors=PRIOR, initial={"X": 6}, start=0, observe={name: column[0] for name, column in COLUMNS.items()}
)
ALIVE = np.arange(7)
LAW = stats.binom.pmf(ALIVE, 6, math.exp(-0.7))


@LIKELIHOODS
@pytest.mark.slow
def test_each_noise_at_a_value_and_over_a_range(likelihood):
    rows = [{"a": 1, "b": 2, "c": 0, "d": 3}, {"a": 0, "b": "1-2", "c": "0..3", "d": "1-2"}]
    truth = 0
    for row in rows:
        ends = {name: [int(str(cell)[0]), int(str(cell)[-1])] for name, cell in row.items()}
        chances = [sum(COLUMNS[name][1](n, ALIVE) for n in range(low, high + 1)) for name, (low, high) in ends.items()]
        truth += math.log(LAW @ np.prod(chances, axis=0))
    tables = [{"time": [1], **{name: [cell] for name, cell in row.items()}} for row in rows]
    assert_log_likelihood(MISREAD, tables, truth, likelihood)


def test_each_noise_is_drawn_from_its_law_and_has_its_mean():
    paths = jaxsmc.simulate(0, MISREAD, {"k": 0.7}, [1], 40_000, observe=True)
    for name, (_, chance) in COLUMNS.items():
        counts = range(1, 4) if name == "d" else range(40)
        for count in counts[:3]:
            assert_mean(paths[name] == count, LAW @ chance(count, ALIVE))
        assert_mean(paths.expected(name), sum(count * LAW @ chance(count, ALIVE) for count in counts))


@LIKELIHOODS
@pytest.mark.slow
def test_a_range_of_an_exact_count(likelihood):
    model = Model("X -> ; k*X", priors=PRIOR)
    truth = math.log(LAW[2:5] @ stats.binom.pmf(1, ALIVE[2:5], math.exp(-0.7)))
    assert_log_likelihood(model, {"time": [0, 1, 2], "X": [6, "2-4", 1]}, truth, likelihood)


LINE_LIST = Model("death: X -> ; k*X", priors=PRIOR, initial={"X": 5}, start=0, timed={"death": "died"})
DEATHS = {"time": [0.2, 0.5, 0.5, 1.4, 2.0], "died": [1, 1, 1, 1, 0]}
EXPOSURE = 0.2 + 0.5 + 0.5 + 1.4 + 2.0


@LIKELIHOODS
@pytest.mark.slow
def test_timed_firings_contribute_their_rates_even_when_tied(likelihood):
    assert_log_likelihood(LINE_LIST, DEATHS, math.log(5 * 4 * 3 * 2 * 0.7**4) - 0.7 * EXPOSURE, likelihood)


@pytest.mark.slow
def test_a_line_list_from_fit_to_report(tmp_path):
    first = {name: cells[:3] for name, cells in DEATHS.items()}
    posterior = jaxsmc.fit(0, LINE_LIST, first).update(1, {name: cells[3:] for name, cells in DEATHS.items()})
    truth = stats.gamma(3 + 4, scale=1 / (4 + EXPOSURE))
    assert abs(posterior.mean["k"] - truth.mean()) < 4 * posterior.mcse["k"]
    posterior.save(tmp_path)
    saved = jaxsmc.load(tmp_path)
    # The last one is free to die in a forecast.
    alive, survival = saved.forecast(0, [3], 4000)["X"], (1 + 1 / (4 + EXPOSURE)) ** -7
    assert abs(alive.mean() - survival) < 4 * math.sqrt(1 / 4000 + 1 / saved.ess) / 2
    assert (saved.trajectories(0, 20)["X"] == [4, 2, 1, 1]).all()
    assert saved.check(0).passed
    assert "timed" in saved.report()


PANEL = Model(
    "well -> ill; k*well\ndeath: well -> dead; 0.2*well\ndeath: ill -> dead; 0.9*ill",
    priors=PRIOR,
    observe={"state": "which(well, ill, dead)"},
    timed={"death": "state == 3"},
)


@LIKELIHOODS
@pytest.mark.slow
def test_a_death_sums_over_the_hidden_state_before_it(likelihood):
    def chances(time):
        return linalg.expm(time * np.array([[-0.9, 0.7], [0, -0.9]]))

    tables = [
        {"time": [0, 1, 1.8], "state": ["well", "well", "dead"]},
        {"time": [0, 0.6, 1.5], "state": ["well", "ill", "dead"]},
    ]
    truth = chances(1)[0, 0] * chances(0.8)[0] @ [0.2, 0.9] * chances(0.6)[0, 1] * chances(0.9)[1, 1] * 0.9
    assert_log_likelihood(PANEL, tables, math.log(truth), likelihood)


def test_simulate_ignores_timed():
    assert_mean(jaxsmc.simulate(0, LINE_LIST, {"k": 0.7}, [1], 4000)["X"], 5 * math.exp(-0.7))


def bursting(law="Geometric(1/(1 + 2))", **changes):
    return Model(f"-> {law} P; 2*k\nP -> ; P", priors=PRIOR, initial={"P": 0}, **changes)


@pytest.mark.parametrize(("law", "square"), [("Geometric(1/(1 + 2))", 10), ("Poisson(2)", 6)])
@pytest.mark.slow
def test_bursts_have_their_mean_and_variance(law, square):
    counts = jaxsmc.simulate(0, bursting(law, start=0), {"k": 1.5}, [12], 40_000)["P"]
    assert_mean(counts, 6)
    assert_mean((counts - 6) ** 2, 3 * (2 + square) / 2)


@LIKELIHOODS
@pytest.mark.slow
def test_geometric_bursts_from_nothing(likelihood):
    """The generating function is ((1 + b·exp(-t)(1 - z))/(1 + b(1 - z)))^a (Shahrezaei and Swain 2008)."""
    z = np.exp(2j * np.pi * np.arange(256) / 256)
    chances = np.fft.fft(((1 + 2 * math.exp(-1.5) * (1 - z)) / (3 - 2 * z)) ** 1.4).real / 256
    tables = [{"time": [1.5], "P": [count]} for count in (0, 7)]
    assert_log_likelihood(bursting(start=0), tables, np.log(chances[[0, 7]]).sum(), likelihood)


def test_geometric_bursts_settle_to_a_negative_binomial():
    model, counts = bursting(start="stationary", snapshots=True), [0, 1, 4, 15]
    truth = stats.nbinom.logpmf(counts, 1.4, 1 / 3).sum()
    assert_log_likelihood(model, {"time": [0] * 4, "P": counts}, truth, "master-equation")


def test_the_master_equation_follows_time_in_a_rate():
    model = Model("-> X; k*where(time > 1, 9*exp(-time), 1)", priors=PRIOR, initial={"X": 0}, start=0, snapshots=True)
    means = 0.7 * np.array([0.5, 1 + 9 * (math.exp(-1) - math.exp(-3))])
    found = jaxsmc.log_likelihood(0, model, {"time": [0.5, 3], "X": [1, 6]}, {"k": 0.7}, likelihood="master-equation")
    assert found == pytest.approx(stats.poisson.logpmf([1, 6], means).sum(), abs=0.005)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"observe": {"y": "OneOf(0.5, 0.4)"}}, r"\[observe\] y: the chances of OneOf sum to 0.9"),
        ({"observe": {"y": "ZeroInflated(0.1, Normal(X, 1))"}}, "a law of counts"),
        ({"timed": {"daeth": "y == 1"}}, r"\[timed\] daeth: no reaction has this label.*death"),
        ({"observe": {"y": "Poisson(delayed(birth, Gamma(2, 1)))"}}, "takes the label"),
        ({"observe": {"y": "delayed(death, Gamma(2, 1))"}}, "needs noise"),
        ({"observe": {"y": "Poisson(delayed(death, Normal(2, 1)))"}}, "Normal"),
        ({"observe": {"y": "Poisson(delayed(death, Gamma(X, 1)))"}}, "X"),
        ({"reactions": "-> Binomial(3, 0.5) X; k"}, "Geometric"),
        ({"reactions": "-> Geometric(2) X; k"}, "Geometric"),
    ],
)
def test_bad_use_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        Model(**{"reactions": "death: X -> ; k*X", "priors": PRIOR, "initial": {"X": 3}, **changes})


@LIKELIHOODS
@pytest.mark.slow
def test_chances_that_do_not_sum_to_one_in_some_state(likelihood):
    model = Model("X -> ; k*X", priors=PRIOR, initial={"X": 1}, start=0, observe={"y": "OneOf(0.9*X, 0.1)"})
    with pytest.raises(InputError, match="sum to"):
        jaxsmc.log_likelihood(0, model, {"time": [1], "y": [2]}, {"k": 0.7}, likelihood=likelihood)


def test_a_timed_condition_needs_its_column():
    with pytest.raises(InputError, match="has no column 'died'"):
        jaxsmc.log_likelihood(0, LINE_LIST, {"time": [1], "X": [3]}, {"k": 1})


FIRST_RATES = {"q12": 0.148, "q14": 0.0171, "q23": 0.202, "q24": 0.081, "q34": 0.126}
MSM_STARTS = {
    "transplant_deaths": dict.fromkeys(["q12", "q14", "q32", "q34"], 0.25)
    | dict.fromkeys(["q21", "q23", "q24"], 0.166),
    "transplant_errors": FIRST_RATES | dict.fromkeys(["e12", "e21", "e23", "e32"], 0.1),
}


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "deviance"), [("transplant_deaths", 4908.8168), ("transplant_errors", 4165.8471), ("arthritis", 1114.8995)]
)
def test_the_deviances_that_msm_published(name, deviance):
    model = jaxsmc.load_model(SHARED / "cases" / name / "model.toml")
    given = 0, model, jaxsmc.read_series(SHARED / "cases" / name / "data.csv", "patient")
    found = jaxsmc.log_likelihood(*given, MSM_STARTS[name]) if name in MSM_STARTS else jaxsmc.maximise(*given)
    assert -2 * found.log_likelihood == pytest.approx(deviance, abs=0.02)


ILLNESS = [
    "well -> ill; 0.2*well",
    "ill -> well; 0.1*ill",
    "death: well -> dead; 0.05*well",
    "death: ill -> dead; 0.3*ill",
]


@pytest.mark.parametrize("condition", ["state == 3", "died == 1"])
def test_a_row_after_an_exactly_timed_death_adds_nothing(condition):
    model = jaxsmc.Model(ILLNESS, timed={"death": condition}, observe={"state": "which(well, ill, dead)"})
    table = {"time": [0, 1, 2.5, 4, 6], "state": [1, 2, 3, 3, 3]} | (
        {"died": [0, 0, 1, 1, 1]} if "died" in condition else {}
    )
    rates = np.array([[-0.25, 0.2, 0.05], [0.1, -0.4, 0.3], [0, 0, 0]])
    truth = np.log(linalg.expm(rates)[0, 1] * (linalg.expm(1.5 * rates)[1] @ rates[:, 2]))
    assert jaxsmc.log_likelihood(0, model, table, {}, likelihood="master-equation") == pytest.approx(truth, abs=1e-3)


def test_a_state_that_may_or_may_not_have_been_entered_again_is_refused():
    model = jaxsmc.Model(
        [f"onset: {ILLNESS[0]}", ILLNESS[1]], timed={"onset": "state == 2"}, observe={"state": "which(well, ill)"}
    )
    with pytest.raises(jaxsmc.InputError, match="row 3: the state is as in the row above"):
        jaxsmc.log_likelihood(0, model, {"time": [0, 1, 2], "state": [1, 2, 2]}, {})
