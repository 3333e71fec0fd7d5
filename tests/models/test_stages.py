"""Stages against the Erlang law."""

import numpy as np
import pytest
from scipy import stats

from jaxsmc import InputError, Model, log_likelihood, simulate
from tests.common import assert_mean

ONSET = "onset: E -> I; E/2"


def waiting(time, stages=3):
    return stats.gamma.sf(time, stages, scale=2 / stages)


@pytest.mark.parametrize("stages", [1, 3, 20])
@pytest.mark.slow
def test_a_newcomer_s_wait_is_erlang_with_the_same_mean(stages):
    model = Model(ONSET, stages={"onset": stages}, initial={"E": 0, "I": 0}, events="at 0.5: -> E; 30")
    paths = simulate(0, model, {}, [0, 1.5, 3], 2000)
    assert list(paths) == ["E", "I"] and (paths["E"] + paths["I"])[:, 1:].tolist() == [[30, 30]] * 2000
    for row, time in ((1, 1), (2, 2.5)):
        assert_mean(paths["E"][:, row], 30 * waiting(time, stages))


def test_an_initial_count_is_spread_evenly_with_the_remainder_to_the_earliest():
    model = Model(ONSET, stages={"onset": 3}, initial={"E": 5, "I": 0})
    left = stats.gamma.sf(1, [3, 2, 1], scale=2 / 3)
    assert_mean(simulate(0, model, {}, [0, 1], 4000)["E"][:, 1], left @ [2, 2, 1])


def test_other_reactions_take_from_all_stages_alike():
    model = Model([ONSET, "-> E; 40", "E -> ; 0.7*E"], stages={"onset": 3}, initial={"E": 0, "I": 0})
    times = np.linspace(0, 3, 3001)
    truth = 40 * np.trapezoid(waiting(times) * np.exp(-0.7 * times), times)
    assert_mean(simulate(0, model, {}, [0, 3], 4000)["E"][:, 1], truth)


@pytest.mark.parametrize("likelihood", [pytest.param("simulated", marks=pytest.mark.slow), "master-equation"])
def test_only_the_last_move_is_counted(likelihood):
    model = Model(ONSET, stages={"onset": 3}, initial={"E": 1, "I": 0}, observe={"y": "count(onset)"}, start=0)
    found = log_likelihood(0, model, {"time": [1, 2.5], "y": [0, 1]}, {}, 4000, likelihood=likelihood)
    assert abs(found - np.log(waiting(1) - waiting(2.5))) < 4 * found.standard_error + 1e-4


def test_each_level_may_have_its_own_stages():
    model = Model("onset: E[g] -> ; E[g]/2", groups={"g": 2}, stages={"onset[g]": [2, 5]}, initial={"E": 1})
    counts = simulate(0, model, {}, [0, 1], 8000)["E"][:, 1]
    assert_mean(counts[:, 0], waiting(1, 2))
    assert_mean(counts[:, 1], waiting(1, 5))


@pytest.mark.parametrize(
    ("reactions", "stages", "message"),
    [
        (ONSET, {"onsets": 2}, "no reaction has this label.*onset"),
        (ONSET, {"onset": 2.5}, "whole number from 1 to 100"),
        (ONSET, {"onset": 101}, "whole number from 1 to 100"),
        ("onset: E + I -> ; E", {"onset": 2}, "must take one head of one species"),
        ([ONSET, "death: E -> ; E"], {"onset": 2, "death": 2}, "already has the stages"),
    ],
)
def test_mistakes(reactions, stages, message):
    with pytest.raises(InputError, match=message):
        Model(reactions, stages=stages)


DOSES = {"groups": {"dose": 2}, "stages": {"onset": 3}, "start": 0}
ONE_EXPOSED = {"E": 0, "E[1]": 1, "I": 0}


@pytest.mark.parametrize(
    "move",
    [
        {"reactions": ["onset: E[dose] -> I[dose]; E[dose]/2", "E[dose] -> E[dose + 1]; 1.5*E[dose]"]},
        pytest.param(
            {"reactions": "onset: E[dose] -> I[dose]; E[dose]/2", "events": "at 1: E[1] -> E[2]; Binomial(E[1], 0.9)"},
            marks=pytest.mark.slow,
        ),
        {"reactions": "onset: E[dose] -> I[dose]; E[dose]/2", "events": "at 1: E[2] = E[2] + E[1], E[1] = 0"},
    ],
    ids=["reaction", "event", "assignment"],
)
def test_a_move_between_levels_keeps_the_stage(move):
    paths = simulate(0, Model(**DOSES, **move, initial=ONE_EXPOSED), {}, [2], 8000)
    assert paths["E[2]"].mean() > 0.3
    assert_mean(paths["E"].sum(axis=-1), waiting(2))


def test_a_wait_that_follows_another_of_its_label_begins_afresh():
    model = Model(["wait: E -> I; E", "wait: I -> ; I", "E -> I; E"], stages={"wait": 2})
    assert {
        name
        for reaction in model.reactions
        if reaction.label is None
        for name, _ in reaction.products
        if "I in" in name
    } == {"I in stage 1"}


@pytest.mark.parametrize(("stages", "step"), [(6, 1), (3, 0.25)])
def test_under_a_step_the_wait_is_the_erlang_one_rounded_up(stages, step):
    model = Model(ONSET, stages={"onset": stages}, step=step, initial={"E": 0, "I": 0}, events="at 0: -> E; 1000")
    left = simulate(0, model, {}, np.arange(5), 200)["E"]
    for time in range(1, 5):
        assert_mean(left[:, time], 1000 * waiting(time, stages))


@pytest.mark.slow
def test_under_a_step_another_exit_keeps_its_share():
    """It is right to first order in its own rate, as beside a plain wait."""
    model = Model(
        [ONSET, "E -> D; 0.01*E"],
        stages={"onset": 6},
        step=1,
        initial=dict.fromkeys("EID", 0),
        events="at 0: -> E; 1000000",
    )
    assert simulate(0, model, {}, [0, 20], 20)["D"][:, 1].mean() / 1e6 == pytest.approx(1 - (3 / 3.01) ** 6, rel=0.02)
