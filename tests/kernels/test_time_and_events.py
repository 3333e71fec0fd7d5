"""Rates that change with time, and events, against closed forms."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

from jaxsmc import Core, InputError, Model, fit, load, log_likelihood, simulate
from jaxsmc.problem.compiling import system_for
from tests.common import assert_mean, assert_unbiased

RATES = {
    "30*(1 + cos(2*pi*time))": (lambda t: 30 * (1 + np.cos(2 * np.pi * t)), 1950),
    "where(mod(time, 1) < 0.25 or time > 1.9, 2000, 0)": (lambda t: 2000 * (t % 1 < 0.25 or t > 1.9), 0),
    "20*time^(-0.5)": (lambda t: 20 / t**0.5, 0),
    "linear(flow)*exp(-(time - 1)^2)": (lambda t: np.interp(t, [0.5, 1.5], [10, 90]) * np.exp(-((t - 1) ** 2)), 0),
}


@pytest.mark.parametrize("rate", RATES)
@pytest.mark.slow
def test_arrivals_are_poisson_with_the_rates_integral(rate):
    truth, start = RATES[rate]
    times, flow = start + np.array([0, 0.4, 2.2]), {"time": [0.5, 1.5], "flow": [10, 90]}
    paths = simulate(
        0, Model(f"-> X; {rate}", initial={"X": 0}), {}, times, 20_000, covariates=flow if "flow" in rate else None
    )
    for column, time in enumerate(times[1:], 1):
        mean = integrate.quad(truth, start, time, points=start + np.array([0.25, 0.5, 1, 1.25, 1.5, 1.9]), limit=200)[0]
        assert_mean(paths["X"][:, column], mean)
        assert_mean((paths["X"][:, column] - mean) ** 2, mean)


@pytest.mark.parametrize(("rate", "mean"), [("1 - time/T", 1 / 2), ("log(2 - time/T)", np.log(4) - 1)])
@pytest.mark.slow
def test_a_rate_that_ends_at_zero_is_never_rounded_below_it(rate, mean):
    model = Model(f"-> X; 6/T*({rate})", initial={"X": 0})
    for end in (0.7, 1.1, 2.1, 2.3):
        assert_mean(simulate(0, model, {"T": end}, [0, end / 3, end], 1_000_000)["X"][:, -1], 6 * mean)


LEAVES = st.sampled_from(["time", "time", "X", "2", "0.3", "(time - 1)"])
FORMS = ["({} + {})", "({} - {})", "({} * {})", "({} / {})", "max({}, {})", "({} < {})", "(({})^2 >= {})"]
FORMS += ["sin({}) * cos({})", "mod({}, 0.7) * abs({})", "where({} > 1, exp(-time), {})", "sqrt(abs({})) ^ ({})"]
FORMS += ["floor({}) + ({} == 1)", "({} and {})", "log(1 + abs({})) - ({} or 0)"]
TREES = st.recursive(LEAVES, lambda inner: st.builds(str.format, st.sampled_from(FORMS), inner, inner), max_leaves=5)


@settings(max_examples=40)
@given(TREES)
@pytest.mark.slow
def test_the_bounds_hold_for_any_expression(rate):
    system = system_for(Model(f"-> X; time*0 + {rate}"), ())
    begin, width = np.random.default_rng(0).random((2, 200), np.float32) * np.float32([[3], [0.5]])
    state, values = (np.full(200, 3, np.int32),), tuple(system.packed(np.full(len(system.fixed), 0.5)))

    @jax.jit
    def evaluated():
        inside = [system.network.rates(state, values, begin + share * width)[0] for share in (0.01, 0.4, 0.99)]
        return system.network.rate_bounds(state, values, begin, begin + width)[0], inside

    (low, high), inside = evaluated()
    for value in np.array(inside):
        margin = 1e-4 * (1 + np.abs(value))
        assert (~np.isfinite(value) | ((low <= value + margin) & (value - margin <= high))).all()


SEASONAL = Model("X -> ; k*X*(1 + sin(3*time))", priors={"k": "Gamma(2, 2)"}, derived={"season": "sin(3*time)"})


def survival(k, times):
    return np.exp(-k * np.diff(times - np.cos(3 * times) / 3))


@pytest.mark.parametrize("proposal", ["blind", "guided"])
@pytest.mark.slow
def test_the_likelihood_under_seasons(proposal):
    data = {"time": np.array([0, 0.5, 1.7, 2.5]), "X": [60, 33, 14, 6]}
    truth = stats.binom.logpmf(data["X"][1:], data["X"][:-1], survival(0.7, data["time"])).sum()
    found = [log_likelihood(seed, SEASONAL, data, {"k": 0.7}, 4000, proposal=proposal) for seed in range(16)]
    assert_unbiased(found, truth)
    assert proposal == "blind" or found[0].standard_error < 0.03


@pytest.mark.slow
def test_an_unknown_change_point():
    model = Model(
        "arrive: -> X; where(time < tau, 30, 5)",
        priors={"tau": "Uniform(0, 4)"},
        initial={"X": 0},
        observe={"new": "count(arrive)"},
        start=0,
    )
    grid, cells = np.linspace(0, 4, 4001), [28, 33, 17, 4]
    weights = stats.poisson.pmf(cells, 5 + 25 * np.clip(grid[:, None] - np.arange(4), 0, 1)).prod(axis=1)
    posterior = fit(0, model, {"time": [1, 2, 3, 4], "new": cells})
    assert abs(posterior.mean["tau"] - grid @ weights / weights.sum()) < 4 * posterior.mcse["tau"]
    assert abs(posterior.log_evidence - np.log(weights.mean())) < 4 * posterior.log_evidence_se


@pytest.mark.slow
def test_timed_events_come_before_the_row_at_their_time():
    events = ["at 0: X = X + 1", "at 1: X = 50, Y = X", "at 0.5 every 1: -> Z; 2", "at 2.5: X -> V; Binomial(X, 0.8)"]
    model = Model("X -> ; 0*X", events=events, initial={"X": 6, "Y": 0, "Z": 0, "V": 0})
    paths = simulate(0, model, {}, [0, 1, 2.4, 2.5], 5000)
    assert [paths[name][0, :3].tolist() for name in "XYZ"] == [[7, 50, 50], [0, 7, 7], [0, 2, 4]]
    assert (paths["X"] + paths["V"] == [7, 50, 50, 50]).all() and (paths["Z"][:, 3] == 6).all()
    assert_mean((paths["V"][:, 3] - 40) ** 2, 8)


@pytest.mark.slow
def test_a_triggered_event_fires_each_time_its_condition_turns_true():
    events = "when X > 2: X = 0, laps = laps + 1\nwhen laps == 2: -> Y; Poisson(5)"
    paths = simulate(0, Model("-> X; 10", events=events, initial={"X": 0, "laps": 0, "Y": 0}), {}, [0, 1], 10_000)
    arrivals = (3 * paths["laps"] + paths["X"])[:, 1]
    assert paths["X"].max() == 2
    assert_mean(arrivals, 10)
    assert_mean(paths["Y"][:, 1], 5 * stats.poisson.sf(5, 10))


CULLED = Model("X -> ; k*X", events="at 2021-03-03 every 3: X -> ; Binomial(X, 0.3)", priors={"k": "Gamma(2, 10)"})
CULLS = {"date": ["2021-03-01", "2021-03-04", "2021-03-06", "2021-03-07"], "X": [80, 40, 21, 18]}


def culled(k):
    return stats.binom.logpmf([40, 21, 18], [80, 40, 21], np.exp(-np.multiply.outer(k, [3, 2, 1])) * [0.7, 0.7, 1]).sum(
        -1
    )


@pytest.mark.slow
@pytest.mark.long
def test_events_in_every_method(tmp_path):
    assert_unbiased(
        [log_likelihood(seed, CULLED, CULLS, {"k": 0.1}, 4000, proposal="guided") for seed in range(16)], culled(0.1)
    )
    core = Core(CULLED, CULLS, 8000)
    series, estimate = core.prepare(CULLS), jax.jit(core.log_likelihood)
    assert_unbiased([estimate(jax.random.key(seed), {"k": 0.1}, series) for seed in range(16)], culled(0.1))
    grid = np.linspace(1e-4, 0.6, 2000)
    weights = np.exp(culled(grid)) * stats.gamma.pdf(grid, 2, scale=0.1)
    mean = grid @ weights / weights.sum()
    assert fit(0, CULLED, CULLS, method="liu-west").mean["k"] == pytest.approx(mean, rel=0.05)
    fit(0, CULLED, {name: cells[:2] for name, cells in CULLS.items()}).save(tmp_path)
    posterior = load(tmp_path).update(1, {name: cells[2:] for name, cells in CULLS.items()})
    assert abs(posterior.mean["k"] - mean) < 4 * posterior.mcse["k"] and len(posterior.steps) == 3
    later = 18 * 0.7 * np.exp(-2 * grid) @ weights / weights.sum()
    assert posterior.forecast(0, ["2021-03-09"], 8000)["X"].mean() == pytest.approx(later, rel=0.02)
    assert len(posterior.check(0).rows) == 2


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ({"events": "at 1: X -> ; 9"}, "event 'at 1: X -> ; 9' would make a count negative.*X = [0-5]"),
        ({"events": "when X < 5: X = X - 10"}, "event 'when X < 5: X = X - 10' would make a count negative"),
        ({"events": "at 1: X = X + 0.5"}, "negative or not whole"),
        ({"events": "at 1: k = 3"}, "'k' is not a species.*where"),
        ({"events": "at X: X = 3"}, "only constants may set a time"),
        ({"events": "when time > 1: X = 3"}, "cannot depend on time"),
        ({"events": "at 0 every 1e-9: X = 3"}, "would fire over"),
        ({"events": "sometimes: X = 3"}, "events, line 1: cannot read"),
        ({"events": "at 2024-01-31: X = 3"}, "is a date but the times are numbers"),
        ({"reactions": "-> X; 1 - time"}, r"is negative \(.*near time"),
    ],
)
def test_mistakes_are_named(entries, message):
    with pytest.raises(InputError, match=message):
        simulate(0, Model(**{"reactions": "X -> ; X", "initial": {"X": 5}, **entries}), {}, [0, 3], 50)


def test_a_condition_may_read_only_a_covariate_that_stays_the_same():
    model = Model("-> X; k", priors={"k": "Gamma(1, 1)"}, initial={"X": 0}, events="when X > cap: X = 0")
    table = {"time": [0, 1, 2], "cap": [3, None, 3]}
    assert simulate(0, model, {"k": 20}, [0, 3], 100, covariates=table)["X"].max() == 3
    table["cap"][2] = 1
    with pytest.raises(InputError, match="cannot read 'cap', which changes"):
        simulate(0, model, {"k": 20}, [0, 3], covariates=table)
    with pytest.raises(InputError, match="cannot read 'cap', which changes"):
        log_likelihood(0, model, table | {"X": [0, 1, 1]}, {"k": 1})


def test_a_models_own_names_win():
    model = Model("-> X; time*pi*step", constants={"time": 2, "step": 5}, initial={"X": 0})
    assert_mean(simulate(0, model, {"pi": 3}, [0, 1], 2000)["X"][:, 1], 30)
