"""London's measles (He, Ionides and King 2010). Name the parts to run, or none for all."""

import functools
import math
import tempfile
import time
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
from scipy import special

import jaxsmc
from benchmarks.common import SHARED, c_program, case, case_files, row, run_parts, timed
from jaxsmc.runtime import workers

PARTICLES, RUNS, STEPS = 2000, 11, 730 * 7
ESTIMATE = {"R0": 56.8, "amplitude": 0.554, "rho": 0.488, "psi": 0.116, "sigmaSE": 0.0878}


def in_pypomp(changes: dict[str, float]) -> Any:
    import pypomp
    from pypomp.models import UKMeasles

    values = {"mu": 0.02, "alpha": 0.976} | UKMeasles.AK_mles()["London"].to_dict() | changes
    return UKMeasles.pomp("London", pypomp.PompParameters(values), model="001", clean=True)


def iterated_filter() -> None:
    """pypomp's IF2 for ten minutes, from the medians of the same priors, with the usual sizes and cooling."""
    import pypomp

    started = time.perf_counter()
    london = in_pypomp(
        {"R0": math.exp(3.5), "psi": math.exp(-1.5), "sigmaSE": math.exp(-2.5)}
        | dict.fromkeys(("amplitude", "rho", "cohort"), 0.5)
    )
    initial = ["S_0", "E_0", "I_0", "R_0"]
    sizes = (
        dict.fromkeys(london.canonical_param_names, 0.02) | dict.fromkeys(initial, 0.1) | {"mu": 0.0, "alpha": 0.002}
    )
    walk = pypomp.RWSigma(sizes, initial)
    each = [timed(lambda seed=seed: london.mif(PARTICLES, 1, walk, key=jax.random.key(seed)))[0] for seed in (0, 1)][1]
    rounds = int((600 - (time.perf_counter() - started)) / each)
    london.mif(PARTICLES, rounds, walk.geometric_cooling(0.05 ** (50 / rounds)), key=jax.random.key(2))
    seconds = time.perf_counter() - started
    london.pfilter(2 * PARTICLES, reps=4, key=jax.random.key(3))
    found = np.ravel(london.results_history[-1].logLiks)
    row(
        f"{seconds:.0f} s",
        f"{rounds + 2} iterations",
        f"log L {special.logsumexp(found) - math.log(4):.1f} ± {found.std() / 2:.1f}",
    )


def with_pypomp() -> Callable[[int], float]:
    london = in_pypomp({})

    def estimate(seed: int) -> float:
        london.pfilter(PARTICLES, key=jax.random.key(seed))
        return float(np.ravel(london.results_history[-1].logLiks)[0])

    return estimate


def filters() -> None:
    """The likelihood, beside pypomp's filter for the same model."""
    model, data, _ = case("measles_london")
    ours = functools.partial(jaxsmc.log_likelihood, model=model, data=data, params=ESTIMATE, simulations=PARTICLES)
    contenders = {"pypomp": with_pypomp(), "blind": functools.partial(ours, proposal="blind"), "auto": ours}
    # They take turns, so that a noisy spell hits them all. The first round compiles.
    rounds = np.array(
        [[timed(functools.partial(contender, seed)) for contender in contenders.values()] for seed in range(1 + RUNS)]
    )
    row("filter", "mean", "variance", "seconds", "million particle steps/s", "seconds × variance")
    for name, (times, estimates) in zip(contenders, rounds.transpose(1, 2, 0)):
        seconds, variance = np.median(times[1:]), estimates.var(ddof=1)
        figures = estimates.mean(), variance, seconds, PARTICLES * STEPS / seconds / 1e6, seconds * variance
        row(name, *(f"{figure:.2f}" for figure in figures))


def simulation() -> None:
    """On one core, beside vectorised C that checks nothing; and the filter, on enough particles to hide its pilots."""
    model, data, _ = case("measles_london")
    span, paths = data.times[[0, -1]], 12_800  # as many as the C program has
    with tempfile.TemporaryDirectory() as folder, mock.patch.object(workers, "usable_cores", lambda: 1):
        in_c = c_program(Path(folder), SHARED / "fixed_steps_baseline.c", "-ffast-math")

        def rates(seed: int) -> tuple[float, ...]:
            simulating = timed(lambda: jaxsmc.simulate(seed, model, ESTIMATE, span, paths, covariates=data))[0]
            filtering, found = timed(lambda: jaxsmc.log_likelihood(seed, model, data, ESTIMATE, paths))
            return in_c(), paths * STEPS / simulating, 7 * found.simulations / filtering

        medians = np.median([rates(seed) for seed in range(4)][1:], axis=0)
    row("million steps/s: C", "simulate", "the filter")
    row(*(f"{rate / 1e6:.1f}" for rate in medians))


def with_thirteen() -> jaxsmc.Model:
    """With the paper's other eight parameters unknown too."""
    entries = tomllib.loads(case_files("measles_london")[0].read_text())
    freed = {name: entries["constants"].pop(name) for name in ("sigma", "gamma", "alpha", "iota", "cohort")}
    freed |= {f"{name}0": count for name, count in entries["initial"].items()}
    entries["initial"] = {name: f"round({name}0)" for name in entries["initial"]}
    spreads = {"alpha": 0.02, "S0": 0.2}
    entries["priors"] |= {name: f"LogNormal(log({value}), {spreads.get(name, 0.5)})" for name, value in freed.items()}
    entries["priors"]["cohort"] = "Beta(2, 2)"
    return jaxsmc.Model(**entries)


def maximum() -> None:
    """Of all thirteen, from the prior."""
    seconds, found = timed(lambda: jaxsmc.maximise(0, with_thirteen(), case("measles_london")[1]))
    row(f"{seconds:.0f} s", f"reliable: {found.reliable}", *found.warnings)
    print(found.summary())


def thirteen() -> None:
    """Their posterior, at ESS 100."""
    model, data = with_thirteen(), case("measles_london")[1]
    seconds, posterior = timed(lambda: jaxsmc.fit(0, model, data, 100, method="exact"))
    row(
        f"{seconds:.0f} s",
        f"ESS {posterior.ess:.0f}",
        f"reliable: {posterior.reliable}",
        f"{posterior.log_evidence:.1f}",
    )
    print(posterior.summary())


if __name__ == "__main__":
    run_parts({part.__name__: part for part in (filters, simulation, maximum, iterated_filter, thirteen)})
