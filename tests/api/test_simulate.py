import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsmc
from jaxsmc import InputError, JaxsmcWarning, Model, simulate
from tests.common import SIR, SIR_CHAIN, warns

BIRTH_DEATH = Model("-> X; inflow\nX -> 2 X; birth*X\nX -> ; death*X", constants={"inflow": 0, "birth": 0, "death": 0})
EPIDEMIC = {"beta": 0.08, "gamma": 1, "S": 20, "I": 3}


def test_the_law_of_an_epidemic_matches_the_master_equation():
    paths = simulate(jax.random.key(0), Model(SIR), EPIDEMIC, [0, 0.4, 1.7], paths=40_000)
    _, law = SIR_CHAIN.filter((0.08, 1), SIR_CHAIN.point((20, 3)), [(1.7, lambda states: 1)])
    seen = np.bincount([SIR_CHAIN.index[s, i] for s, i in zip(paths["S"][:, 2], paths["I"][:, 2])], minlength=len(law))
    common = law * 40_000 > 10
    lumped = [np.append(counts[common], counts[~common].sum()) for counts in (seen, 40_000 * law)]
    assert stats.chisquare(*lumped).pvalue > 1e-3
    assert np.all(paths["S"][:, 0] == 20)


def test_many_irregular_times_match_the_closed_form():
    times = -3 + np.cumsum(np.random.default_rng(0).exponential(0.1, 40))
    paths = simulate(1, BIRTH_DEATH, {"inflow": 30, "death": 1, "X": 0}, times, paths=20_000)["X"]
    mean = 30 * (1 - np.exp(times[0] - times[1:]))
    assert np.abs((paths.mean(axis=0)[1:] - mean) / np.sqrt(mean / 20_000)).max() < 4


def test_long_paths_are_not_dropped_for_short_ones():
    final = simulate(2, BIRTH_DEATH, {"birth": 1, "death": 1, "X": 1}, [0, 30], paths=50_000)["X"][:, 1]
    assert abs(final.mean() - 1) < 4 * np.sqrt(60 / 50_000)
    assert abs(np.mean(final == 0) - 30 / 31) < 4 * np.sqrt(30 / 31**2 / 50_000)


def test_ten_million_events_keep_time_and_large_counts_stay_exact():
    paths = simulate(3, BIRTH_DEATH, {"inflow": 1e7, "X": 100_000_001}, [0, 1], paths=4)
    added = paths["X"][:, 1] - 100_000_001
    assert added.sum() == paths.events
    assert abs(added.mean() - 1e7) < 4 * np.sqrt(1e7 / 4)


def test_explosive_paths_are_capped_counted_and_nan():
    with warns("5 of 5 paths met the event cap", "consider fixed steps"):
        paths = simulate(0, BIRTH_DEATH, {"birth": 1, "X": 50}, np.arange(40), paths=5, max_events=10_000)
    assert paths.capped == 5
    assert np.isfinite(paths["X"][:, :4]).all()
    assert np.isnan(paths["X"][:, 10:]).all()


def test_overflow_is_reported():
    with pytest.warns(JaxsmcWarning, match="outgrew"):
        assert np.isnan(simulate(0, BIRTH_DEATH, {"inflow": 1000, "X": 999_999_900}, [0, 1])["X"][0, 1])


def test_a_negative_rate_names_the_reaction_state_and_parameters():
    with pytest.raises(InputError, match=r"'X -> 2 X' is negative \(-6\) at X = 3, with birth = -2"):
        simulate(0, BIRTH_DEATH, {"birth": -2, "X": 3}, [0, 1])


def test_absent_reactants_and_rounding_give_zero_not_an_error():
    model = Model(
        "S + I -> 2 I; S*I/(S+I)\n2 A -> ; 5\nX -> 2 X; X*(1 - X/K)\nY -> 2 Y; Y*(1 - 0.1*Y)", constants={"K": 41}
    )
    paths = simulate(0, model, {"S": 0, "I": 0, "A": 5, "X": 40, "Y": 9}, [0, 50], paths=20)
    assert [set(paths[name][:, 1]) for name in "SAXY"] == [{0}, {1}, {41}, {10}]


def test_covariates_change_between_the_times_asked_for():
    model = Model(
        "arrive: -> X; 10*open",
        initial={"X": "Poisson(4)"},
        observe={"new": "count(arrive)", "seen": "Binomial(X, 0.5)"},
        start=0,
    )
    paths = simulate(
        0, model, {}, [1, 3], paths=20_000, covariates={"time": [0, 0.5, 2], "open": [1, 0, 3]}, observe=True
    )
    for values, means in (
        (paths["X"], [9, 39]),
        (paths.observed["new"], [5, 30]),
        (paths.observed["seen"], [4.5, 19.5]),
    ):
        assert np.abs((values.mean(axis=0) - means) / np.sqrt(np.array(means) / 20_000)).max() < 4


def test_a_jax_function_gives_the_same_paths_as_text():
    model = Model(
        "infection: S + I -> 2 I\nremoval: I -> ; gamma*I",
        rates={"infection": lambda S, I, beta: jnp.prod(jnp.array([beta, S, I]))},
    )
    first, second = (simulate(4, each, EPIDEMIC, [0, 2], paths=500)["S"] for each in (model, Model(SIR)))
    assert np.mean(first == second) > 0.99


def test_a_seed_fixes_the_paths_and_values_never_recompile(compilations):
    first = simulate(jax.random.key(7), Model(SIR), EPIDEMIC, [0, 1], paths=50)["I"]
    compilations.clear()
    assert np.array_equal(first, simulate(7, Model(SIR), EPIDEMIC, [0, 1], paths=50)["I"])
    assert not np.array_equal(first, simulate(8, Model(SIR), EPIDEMIC, [0, 1], paths=50)["I"])
    simulate(8, Model(SIR), {**EPIDEMIC, "beta": 0.1, "S": 90}, np.arange(30), paths=9000)
    assert not compilations


@pytest.mark.parametrize(
    ("params", "times", "message"),
    [
        ({**EPIDEMIC, "gama": 1}, [0, 1], "'gama'.*Did you mean 'gamma'"),
        ({"beta": 1, "S": 1, "I": 1}, [0, 1], "no value is given for 'gamma'"),
        ({"beta": 1, "gamma": 1, "S": 1}, [0, 1], "initial count of 'I'"),
        ({**EPIDEMIC, "S": 2.5}, [0, 1], "2.5 is not a count"),
        ({**EPIDEMIC, "beta": float("nan")}, [0, 1], "finite"),
        (EPIDEMIC, [1, 0], "increasing"),
    ],
)
def test_bad_input_is_refused_by_name(params, times, message):
    with pytest.raises(InputError, match=message):
        jaxsmc.simulate(0, Model(SIR), params, times)


def test_a_derived_name_can_be_given_directly():
    model = Model(SIR, priors={"R0": "HalfNormal(2)", "gamma": "HalfNormal(2)"}, derived={"beta": "R0*gamma/20"})
    assert np.array_equal(*(simulate(0, each, EPIDEMIC, [0, 1], paths=50)["I"] for each in (model, Model(SIR))))
