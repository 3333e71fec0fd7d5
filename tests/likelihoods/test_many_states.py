"""The filters for many states, against closed forms.

Arrivals that are Poisson, and then move and leave independently, give independent Poisson counts of leavers.
"""

import numpy as np
import pytest
from scipy import integrate, linalg, special, stats

from jaxsmc import InputError, Model, fit, load, log_likelihood
from jaxsmc.problem.binding import bind, tables_from
from jaxsmc.problem.parts import independent_parts
from jaxsmc.problem.places import cut_along
from tests.common import assert_matches, warns

PLACES, TIMES = 9, np.arange(1, 7)
FLOW = np.random.default_rng(0).exponential(0.1, (PLACES, PLACES)) * ~np.eye(PLACES, dtype=bool)
INTAKE = np.linspace(0.5, 1.5, PLACES)


def network(move=1.0, **changes):
    entries = {
        "groups": {"place": PLACES},
        "constants": {"flow[place, place]": FLOW, "intake[place]": INTAKE, "move": move},
        "priors": {"k": "Gamma(8, 1)"},
        "initial": {"X": 0},
        "observe": {"sold[place]": "Binomial(count(sale[place]), 0.5)"},
        "start": 0,
    }
    reactions = ["-> X[place]; k*intake[place]", "sale: X[place] -> ; X[place]"]
    return Model([*reactions, "X[place] -> X[to]; move*flow[place, to]*X[place]; for to in place"], **entries | changes)


def stock(time, move=1.0):
    """The mean at each place, for k = 1."""
    generator = move * (FLOW - np.diag(FLOW.sum(axis=1))) - np.eye(PLACES)
    return INTAKE @ np.linalg.solve(generator, linalg.expm(generator * time) - np.eye(PLACES))


def exposures(move=1.0):
    return 0.5 * np.array([integrate.quad_vec(lambda at: stock(at, move), end - 1, end)[0] for end in TIMES])


SOLD = np.random.default_rng(1).poisson(8 * exposures())
DATA = {"time": TIMES.repeat(PLACES), "place": np.tile(np.arange(1, PLACES + 1), len(TIMES)), "sold": SOLD.ravel()}


def truth(move=1.0):
    return stats.poisson.logpmf(SOLD, 8 * exposures(move)).sum()


def true_posterior(move=1.0):
    shape, rate = 8 + SOLD.sum(), 1 + exposures(move).sum()
    evidence = special.gammaln(shape) - shape * np.log(rate) - special.gammaln(8)
    evidence += np.sum(SOLD * np.log(exposures(move)) - special.gammaln(SOLD + 1))
    return [shape / rate], [np.sqrt(shape) / rate], evidence


def parts_of(model, values=None):
    return independent_parts(bind(model, tables_from(model, DATA)), values)


@pytest.mark.slow
@pytest.mark.parametrize("move", [1.0, 0.0])
def test_the_likelihood(move):
    found = log_likelihood(0, network(move), DATA, {"k": 8}, 2000)
    assert found.reliable and found.likelihood == "simulated"
    assert abs(found - truth(move)) < 4 * found.standard_error < 1


@pytest.mark.slow
@pytest.mark.parametrize("move", [pytest.param(1.0, marks=pytest.mark.long), 0.0])
def test_the_posterior_and_all_that_follows_from_it(move, tmp_path):
    posterior = fit(0, network(move), DATA, out=tmp_path)
    assert (posterior.method, posterior.reliable, len(posterior.steps)) == ("exact", True, len(TIMES))
    assert_matches(posterior, true_posterior(move))
    posterior = load(tmp_path)
    assert posterior.check(0).passed and "<img" in posterior.report()
    # Those still there are independent of those sold.
    for paths, row, time in ((posterior.forecast(1, [8], 2000), -1, 8), (posterior.trajectories(1, 200), -1, 6)):
        mean = true_posterior(move)[0][0] * stock(time, move).sum()
        assert paths["X"][:, row].sum(axis=-1).mean() == pytest.approx(mean, rel=0.05)


def test_parts_are_found_where_a_zero_cuts_the_links():
    assert not parts_of(network())
    parts = parts_of(network(0.0))
    assert [part.problem.system.state_names for part in parts][-1] == ("X[9]", "count(sale[9])")
    assert len(parts) == PLACES and len({part.problem.system.network for part in parts}) == 1
    halves = FLOW * (np.arange(PLACES)[:, None] // 5 == np.arange(PLACES) // 5)
    model = network(constants={"flow[place, place]": halves, "intake[place]": INTAKE, "move": 1})
    assert [len(part.states) for part in parts_of(model)] == [10, 8]


@pytest.mark.parametrize(
    "changes",
    [
        {"observe": {"sold[place]": "Poisson(count(sale[place]) + sum(X))"}},
        {"events": "at 2: X[place] -> X[place + 1]; X[place]"},
        {"events": "when sum(X) > 900: X[place] = 0"},
        {"initial": {"X[place]": "X[1]", "X[1]": "Poisson(2)"}},
    ],
)
def test_anything_may_link_them(changes):
    assert not parts_of(network(0.0, **changes))


@pytest.mark.slow
def test_the_block_filter_is_right_where_the_blocks_do_not_interact():
    with warns("approximate, because the block filter"):
        found = log_likelihood(0, network(0.0), DATA, {"k": 8}, 4000, likelihood="blocks")
    assert found.likelihood == "blocks" and abs(found - truth(0.0)) < 4 * found.standard_error < 1


@pytest.mark.slow
@pytest.mark.long
def test_a_fit_by_blocks(tmp_path):
    with warns("approximate, because the block filter"):
        posterior = fit(0, network(0.0), DATA, 400, likelihood="blocks", out=tmp_path)
    assert posterior.approximate and load(tmp_path).likelihood == "blocks"
    assert_matches(posterior, true_posterior(0.0), mean=0.2, sd=0.15)
    assert posterior.check(0).passed
    paths = posterior.trajectories(1, 100)
    assert paths["X"][:, -1].sum(axis=-1).mean() == pytest.approx(posterior.mean["k"] * stock(6, 0.0).sum(), rel=0.06)


@pytest.mark.slow
@pytest.mark.long
def test_the_default_takes_blocks_only_when_it_must_and_says_so():
    with warns("block filter's posterior|approximate, because the block filter|budget|UNRELIABLE|heavy-tailed"):
        posterior = fit(0, network(), DATA, exact_budget=0.01)
    assert (posterior.likelihood, posterior.approximate) == ("blocks", True)


@pytest.mark.slow
def test_a_collapsed_filter_reports_no_small_error():
    with warns("the ESS is only"):
        found = log_likelihood(0, network(), DATA, {"k": 80}, 2000, proposal="blind", likelihood="simulated")
    assert found.standard_error == np.inf and not found.reliable


@pytest.mark.parametrize(
    ("changes", "group", "message"),
    [
        ({}, "places", "'places' is not a group.*place"),
        ({"groups": {"place": PLACES, "age": 2}}, None, "Name the group to cut along"),
        ({"observe": {"sold[place]": "Poisson(sum(X))"}}, None, r"sold\[1\] reads several levels of place"),
        ({"observe": {"sold[place]": "Poisson(count(sale))"}}, None, r"sold\[1\] reads several levels of place"),
    ],
)
def test_a_cut_that_cannot_be_made_is_refused(changes, group, message):
    model = network(**changes)
    with pytest.raises(InputError, match=message):
        cut_along(bind(model, tables_from(model, DATA)), group)


@pytest.mark.slow
@pytest.mark.long
def test_a_model_too_large_for_a_history_still_has_its_checks(monkeypatch):
    monkeypatch.setattr("jaxsmc.inference.sweep.tempering.population", lambda *_: 0)
    posterior = fit(0, network(), DATA, 200)
    assert not posterior.steps and posterior.check(0).passed and "<img" in posterior.report()
    assert posterior.hidden_states()["X[1]"]["time"].tolist() == TIMES.tolist()
    with pytest.raises(InputError, match="too large"):
        posterior.plot("history")
