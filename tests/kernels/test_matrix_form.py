"""Models with many states, against closed forms and against the same models unrolled."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import linalg, stats

from jaxsmc import Model, simulate
from jaxsmc.api import simulate as simulating
from jaxsmc.kernels import programs
from jaxsmc.problem.compiling import system_for
from tests.common import assert_mean
from tests.kernels.test_cuda import first_call
from tests.kernels.test_programs import assert_lowers_for_cuda

PLACES = 18
FLOW = np.random.default_rng(0).exponential(0.1, (PLACES, PLACES)) * ~np.eye(PLACES, dtype=bool)
START = np.arange(PLACES) * 3


def migration(factor="1", **changes):
    return Model(
        [f"X[g] -> X[to]; {factor}*flow[g, to]*X[g]; for to in g", "X[g] -> ; 0.3*X[g]"],
        **{"groups": {"g": PLACES}, "constants": {"flow[g, g]": FLOW}, "initial": {"X[g]": START}} | changes,
    )


def seir(levels, **changes):
    return Model(
        ["S[g] -> E[g]; S[g]*sum(C[g, j]*I[j] for j in g)/500", "E[g] -> I[g]; E[g]", "I[g] -> ; I[g]"],
        groups={"g": levels},
        constants={"C[g, g]": np.random.default_rng(0).random((levels, levels))},
        initial={"S": 100, "E": 0, "I": 2},
        **changes,
    )


@pytest.mark.parametrize(("factor", "exposure"), [("1", 1), ("3*time", 1.5)])
@pytest.mark.slow
def test_migration_has_the_matrix_exponential_s_means(factor, exposure):
    if factor == "1":
        network = system_for(migration(), ()).wide
        assert network.choices <= 2 * PLACES < len(network.jumps)
    counts = simulate(0, migration(factor), {}, [0, 1], 1000)["X"][:, 1]
    truth = START @ linalg.expm(exposure * (FLOW - np.diag(FLOW.sum(axis=1)))) * np.exp(-0.3)
    for place in range(PLACES):
        assert_mean(counts[:, place], truth[place])


def test_a_fixed_step_is_multinomial():
    counts = simulate(0, migration(step=1), {}, [0, 1], 4000)["X"][:, 1]
    hazards = FLOW.sum(axis=1) + 0.3
    chances = FLOW * (-np.expm1(-hazards) / hazards)[:, None] + np.diag(np.exp(-hazards))
    for place in range(PLACES):
        assert_mean(counts[:, place], mean := START @ chances[:, place])
        assert_mean((counts[:, place] - mean) ** 2, START @ (chances * (1 - chances))[:, place])


MIXED = {
    "reactions": [
        "S[g] + I[g] -> 2 I[g]; W[g]*exp(z[g])*S[g]*sum(I[j]*j for j in g)/900",
        "recovery: I[g] -> ; I[g]*(1 + 0.5*sin(time))",
        "2 S[g] -> S[g + 1]; S[g]*(S[g] - 1)/100",
        "-> S[g]; g",
    ],
    "events": ["at 0.5 every 1: S[g] -> I[g]; Binomial(S[g], 0.1)", "at 1.2: S[g] = S[g] + I[g]"],
    "groups": {"g": 5},
    "stages": {"recovery": 2},
    "initial": {"S[g]": "Poisson(10*g)", "I": 3},
}
NOISY = {"step": 0.25, "random": {"W[g]": "GammaNoise(0.1*g)", "z[g]": "RandomWalk(0.3)"}}


@pytest.mark.parametrize("entries", [NOISY, {"constants": {"W": 1, "z": 0}}], ids=["steps", "events"])
@pytest.mark.slow
def test_it_has_the_law_of_the_unrolled_form(entries, monkeypatch):
    model = Model(**MIXED, **entries)
    assert system_for(model, ()).wide
    wide = simulate(0, model, {}, [0, 2], 4000)
    monkeypatch.setattr(
        simulating, "system_for", lambda *given, **more: dataclasses.replace(system_for(*given, **more), wide=None)
    )
    unrolled = simulate(1, model, {}, [0, 2], 4000)
    assert min(stats.ks_2samp(wide[name][:, 1], unrolled[name][:, 1]).pvalue for name in wide) > 1e-4


def caught(model, monkeypatch):
    return first_call(monkeypatch, programs, "trajectories", lambda: simulate(0, model, {}, [0, 1]))


@pytest.mark.parametrize("step", [None, 1])
def test_the_program_does_not_grow_with_the_levels(step, monkeypatch):
    def operations(levels):
        kernel, variant, legs = caught(seir(levels, step=step), monkeypatch)
        return jax.jit(kernel, static_argnums=0).lower(variant, legs).as_text().count("stablehlo.")

    assert operations(64) < 1.1 * operations(8)


@pytest.mark.slow
@pytest.mark.parametrize("model", [migration(), Model(**MIXED, **NOISY)], ids=["events", "steps"])
def test_it_lowers_for_cuda(model, monkeypatch):
    assert_lowers_for_cuda(*caught(model, monkeypatch))


@pytest.mark.slow
def test_a_thousand_states():
    model = Model("X[g] -> X[g + 1]; X[g]", groups={"g": 1200}, initial={"X": 0, "X[1190]": 50})
    counts = simulate(0, model, {}, [0, 3], 200)["X"][:, 1]
    assert_mean(counts[:, 1192], 50 * stats.poisson.pmf(3, 3))
