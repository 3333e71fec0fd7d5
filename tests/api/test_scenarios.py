"""Scenarios and counterfactuals, against closed forms."""

import functools
import pickle

import numpy as np
import pytest
from scipy import stats

import jaxsmc
from jaxsmc import InputError, Model
from tests.common import assert_mean, warns

pytestmark = pytest.mark.filterwarnings("ignore:The forecast holds 'c'")

# Each row is read exactly, but the second is empty. The covariate doubles the rate from time 2.
DATA = {"time": [0, 1, 2, 3], "X": [40, None, 22, 12], "c": [1, 1, 2, 2], "y": [None, None, None, 5]}
MODEL = Model(
    "death: X -> ; rate*X",
    priors={"k": "Gamma(30, 100)"},
    derived={"rate": "k*c", "died": "count(death)"},
    observe={"y": "Poisson(0.5*X)"},
)


@functools.cache
def fitted():
    return jaxsmc.fit(0, MODEL, DATA, 4000)


def assert_survival(paths, column, start, hazard):
    """Given each path's own rate."""
    assert_mean(paths["X"][:, column] - start * np.exp(-hazard * paths.parameters["k"]), 0)


@pytest.mark.parametrize("changes", [{"k": "0.25*k"}, {"rate": "rate/4"}, {"c": 0.5}])
@pytest.mark.slow
def test_a_change_to_an_unknown_a_formula_or_a_covariate(changes):
    plain, changed = (fitted().forecast(1, [4, 5], 4000, changes=own) for own in (None, changes))
    assert (plain.parameters["k"] == changed.parameters["k"]).all()
    assert_survival(plain, 1, 12, 4)
    assert_survival(changed, 1, 12, 1)
    assert (changed["died"] == -np.diff(changed["X"], prepend=12)).all()


def test_scenarios_share_their_random_numbers():
    plain, changed = (fitted().forecast(1, [4], 4000, changes=own) for own in (None, {"k": "0.95*k"}))
    for name in ("X", "y"):
        assert np.var(changed[name] - plain[name]) < 0.15 * np.var(plain[name])
    assert (changed["X"] >= plain["X"]).all()


@pytest.mark.slow
def test_an_event_may_fire_at_the_start_and_bring_a_new_species():
    paths = fitted().forecast(1, [3, 4], 4000, events="at 3: X -> V; 5")
    assert (paths["V"] == 5).all()
    assert (paths["X"][:, 0] == 7).all()
    assert (paths["died"][:, 0] == 10).all()  # at the start, the period that ends there
    assert_survival(paths, 1, 7, 2)


@pytest.mark.slow
def test_a_counterfactual_starts_from_the_state_given_all_the_data():
    paths = fitted().forecast(1, [1, 3], 2000, changes={"k": "k/2"}, since=1)
    survival, starts = np.exp(-paths.parameters["k"]), paths["X"][:, 0]
    # Of the 18 who died by time 2, each was alive at time 1 with the chance s/(1 + s).
    errors = starts - 22 - 18 * survival / (1 + survival)
    assert abs(errors.mean()) < 4 * errors.std() * np.sqrt(2 / 2000)
    assert_survival(paths, 1, starts, (1 + 2) / 2)
    assert (fitted().forecast(1, [1, 3], 2000, since=1)["X"][:, 0] == starts).all()


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ({"changes": {"kk": 1}}, "no 'kk'.*k"),
        ({"changes": {"k": "2*kk"}}, "no 'kk'"),
        ({"changes": {"X": 3}}, "is a species"),
        ({"changes": {"k": "__import__('os')"}}, "changes"),
        ({"events": "at 4: X -> ; dose"}, "no 'dose'"),
        ({"since": 1.5}, "no row is at 1.5"),
        ({"since": 1, "new": True}, "since"),
    ],
)
def test_a_bad_scenario_is_named(scenario, message):
    with pytest.raises(InputError, match=message):
        fitted().forecast(0, [5], 10, **scenario)


def test_an_event_outside_the_forecast_is_reported():
    with warns("falls outside the forecast"):
        fitted().forecast(0, [5], 10, events="at 1: X -> V; 5")


@pytest.mark.slow
def test_expected_values_and_quantiles():
    paths = pickle.loads(pickle.dumps(fitted().forecast(1, [4, 5], 4000)))
    assert (paths.expected("y") == 0.5 * paths["X"]).all()
    assert_mean(paths["y"] == 2, stats.poisson.pmf(2, paths.expected("y")).mean())
    frame = paths.quantiles([0.1, 0.5]).set_index(["name", "time", "level"])
    assert frame.loc["X", 5, 0.1].value == np.quantile(paths["X"][:, 1], 0.1)
    assert (paths["count(death)"] == paths["died"]).all()
    assert (fitted().trajectories(0, 50)["died"][:, 3] == 10).all()


def test_simulate_takes_a_posterior_s_draws():
    draws = fitted().draws(0, 4000) | {"X": np.arange(4000) % 7, "c": 1}
    assert_survival(jaxsmc.simulate(0, MODEL, draws, [0, 2]), 1, draws["X"], 2)
    with pytest.raises(InputError, match="4,000 draws, but there are 10 paths"):
        jaxsmc.simulate(0, MODEL, draws, [0, 2], 10)


def test_a_model_with_more_derived_loads_an_old_run(tmp_path):
    fitted().save(tmp_path)
    described = MODEL.description()
    more = Model(**described | {"derived": described["derived"] | {"life": "1/k"}})
    assert 0 < jaxsmc.load(tmp_path, model=more).summary()["life"]["mcse"] < 0.02
    with pytest.raises(InputError, match=r"\[derived\] that differs"):
        jaxsmc.load(tmp_path, model=Model(**described | {"derived": {"rate": "2*k*c"}}))


AGES = Model(
    "X[age] -> ; k[age]*X[age]",
    groups={"age": ["0-4", "5+"]},
    priors={"k[age]": "Gamma(30, 100)"},
    initial={"X": 20},
    start=0,
    observe={"y[age]": "Poisson(X[age])"},
)


@pytest.mark.slow
@pytest.mark.long
def test_changes_and_draws_by_level():
    posterior = jaxsmc.fit(0, AGES, {"time": [1], "y[0-4]": [15], "y[5+]": [14]}, 200)
    cases = [({"k": "0*k"}, [1, 1]), ({"k[age]": [0, 9]}, [1, 0]), ({"k[5+]": 0}, [0, 1]), ({"k['5+']": "0*k"}, [0, 1])]
    for changes, stopped in cases:
        counts = posterior.forecast(0, [1, 2], 200, changes=changes)["X"]
        assert (counts[:, 0] == counts[:, 1]).all(axis=0).tolist() == stopped
    hub = posterior.forecast(0, [2, 3], 200).to_hub()
    assert (len(hub), set(hub.target), set(hub.age), set(hub.horizon)) == (92, {"y"}, {"0-4", "5+"}, {1, 2})
    rates = np.column_stack([np.zeros(50), np.full(50, 99)])
    assert (jaxsmc.simulate(0, AGES, {"k": rates}, [1])["X"] == [20, 0]).all()
