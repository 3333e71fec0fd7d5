"""A handful of the random models. `benchmarks.generated` runs hundreds."""

import dataclasses

import numpy as np
import pytest
from scipy import stats

from tests.generated.designs import random_design
from tests.generated.linear import LinearProperties, LinearTrial
from tests.generated.oracle import Oracle
from tests.generated.properties import Properties
from tests.generated.trials import Trial

SLOW_SEEDS, LONG_SEEDS = (14, 18, 19, 29, 36, 131, 1000, 1013, 1015), (8, 21, 22, 38, 1004, 1010, 1037)


@pytest.mark.parametrize(
    "seed",
    [
        0,
        3,
        11,
        26,
        *(pytest.param(seed, marks=pytest.mark.slow) for seed in SLOW_SEEDS),
        *(pytest.param(seed, marks=[pytest.mark.slow, pytest.mark.long]) for seed in LONG_SEEDS),
    ],
)
def test_each_likelihood_is_the_master_equation_s(seed):
    found = Trial(seed).likelihoods()
    assert {finding.verdict for finding in found} == {"right"}, found


@pytest.mark.parametrize("seed", [49, 43])
@pytest.mark.slow
def test_an_update_and_a_fresh_fit_have_the_true_posterior(seed):
    found = Trial(seed).fits()
    assert {finding.verdict for finding in found} == {"right"}, found


@pytest.mark.slow
@pytest.mark.long
def test_a_maximum_and_a_scenario_are_the_master_equation_s():
    found = Trial(1095).maximum() + Trial(1095).scenario()
    assert [finding.verdict for finding in found] == ["right", "right"], found


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize("seed", [1005, 1006, 1021, 1022])
def test_other_spellings_of_a_study_tell_the_same_story(seed):
    found = Properties(seed).all()
    assert {outcome.verdict for outcome in found} == {"right"}, found


@pytest.mark.parametrize("seed", [2000, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (2001, 2002))])
def test_a_likelihood_of_real_amounts_is_the_kalman_filter_s(seed):
    found = LinearTrial(seed).likelihoods()
    assert {outcome.verdict for outcome in found} == {"right"}, found


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize("seed", [2003, 2004])
def test_all_that_follows_from_a_fit_of_real_amounts(seed):
    trial = LinearTrial(seed)
    found = trial.fits() + trial.maximum() + trial.scenario() + LinearProperties(seed).all()
    assert {outcome.verdict for outcome in found} == {"right"}, found


@pytest.mark.parametrize("step", [None, 0.4])
def test_the_oracle_against_a_closed_form(step):
    plain = {"factor": "none", "initial": "fixed", "event": None, "each": None, "snapshots": False, "stationary": False}
    deaths = {"reactions": (((1,), (0,), 0.5),), "most": (9, 9), "start": (9,), "counted": 0, "step": step}
    design = dataclasses.replace(
        random_design(np.random.default_rng(0)), **plain, **deaths, columns=(("y", "counter", "binomial"),)
    )
    found = Oracle(design).series_log_likelihood(2.0, {"time": np.array([1.2]), "y": [4.0]})
    assert found == pytest.approx(stats.binom.logpmf(4, 9, 0.7 * -np.expm1(-1.2)))


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize("seed", [3, 1003, 2001, 2004])
def test_a_gradient_and_a_fit_by_chains(seed):
    trial = (Trial if seed < 2000 else LinearTrial)(seed)
    found = trial.gradient() + trial.pooled_fit()
    assert {outcome.verdict for outcome in found} == {"right"}, found
