"""Linearising about a reference path, on an outbreak that takes off far faster than it should."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from jaxsmc import Model, Steering, fit, log_likelihood
from jaxsmc.filters.reference_path import iterate
from jaxsmc.filters.runs import run_filters
from jaxsmc.likelihoods.moment_filter import MomentFilter
from jaxsmc.likelihoods.particle_filter import FilterEffort, ParticleFilters
from jaxsmc.plain import packed, unpacked
from jaxsmc.problem.binding import bind, tables_from
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.runtime.workers import Workers
from jaxsmc.simulation.options import Options
from jaxsmc.simulation.simulator import Simulator
from tests.common import assert_matches, assert_unbiased
from tests.filters.rare_paths import escape, prevalence
from tests.master_equation import quadrature

CASE = prevalence(3, [2, 3, 4, 60, 75])


def filters_for(model):
    problem = bind(model, tables_from(model, CASE.data))
    simulator = Simulator(problem.system, Workers(), Steering())
    return ParticleFilters(problem, simulator, Options(), MomentFilter(problem, simulator.workers))


def estimates(filters, schedule, vector):
    schedule = replace(schedule, particles=np.full(len(schedule.legs), 300))
    return run_filters(filters.simulator, schedule, Streams(1), np.tile(vector, (1000, 1))).log_totals


@pytest.mark.slow
@pytest.mark.parametrize("wide", [False, pytest.param(True, marks=pytest.mark.long)])
def test_it_is_unbiased_far_steadier_and_can_be_stored(wide):
    entries = CASE.model.description()
    idle = {"reactions": entries["reactions"] + "\nZ[g] -> I; Z[g]", "groups": {"g": 17}, "initial": {"I": 3, "Z": 0}}
    filters = filters_for(Model(**entries | idle) if wide else CASE.model)
    around = np.column_stack([stats.lognorm(0.1, scale=1.2).rvs(32, random_state=0), np.full(32, 1e-12)])
    schedule = iterate(filters.simulator, filters.along, Streams(0), around, filters.first_schedule(around), None)
    stored = unpacked(packed(FilterEffort.of(schedule, 1, 1)))
    for vector in ([1.1, 1e-12], [1.4, 1e-12]):
        found = estimates(filters, filters.schedule(stored), vector)
        assert_unbiased(found, CASE.truth(*vector))
    assert 3 * found.var() < np.var(estimates(filters, filters.first_schedule(around), vector).clip(-99))


def one_unknown():
    model = Model(**CASE.model.description() | {"priors": {"b": "LogNormal(0, 0.15)"}, "constants": {"e": 1e-12}})
    truth = quadrature(lambda b: CASE.truth(b, 1e-12) + stats.lognorm.logpdf(b, 0.15), np.geomspace(0.8, 2.4, 13))
    return model, truth


@pytest.mark.slow
def test_the_posterior_and_its_hidden_paths():
    model, truth = one_unknown()
    posterior = fit(0, model, CASE.data, likelihood="simulated")
    assert posterior.method == "exact" and posterior.reliable
    assert_matches(posterior, truth)
    assert 40 < posterior.trajectories(0, 100)["I"][:, 3].mean() < 75


@pytest.mark.slow
def test_a_learnt_filter_finds_what_one_reference_path_misses(monkeypatch):
    """An escape from a stable state may come at many times."""
    monkeypatch.setattr("jaxsmc.likelihoods.filter_tuner._FEW_VARIABLES", 0)
    case = escape()
    for seed in range(4):
        found = log_likelihood(seed, case.model, case.data, case.params, likelihood="simulated")
        assert abs(found - case.truth()) < 4 * found.standard_error
