"""London's measles (He, Ionides and King 2010). Name the parts to run, or none for all."""

import functools
import tomllib
from collections.abc import Callable

import jax
import numpy as np

import jaxsmc
from benchmarks.common import case, case_files, row, run_parts, timed

PARTICLES, RUNS, STEPS = 2000, 11, 730 * 7
ESTIMATE = {"R0": 56.8, "amplitude": 0.554, "rho": 0.488, "psi": 0.116, "sigmaSE": 0.0878}


def with_pypomp() -> Callable[[int], float]:
    import pypomp
    from pypomp.models import UKMeasles

    values = {"mu": 0.02, "alpha": 0.976} | UKMeasles.AK_mles()["London"].to_dict()
    london = UKMeasles.pomp("London", pypomp.PompParameters(values), model="001", clean=True)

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
        [[timed(functools.partial(one, seed)) for one in contenders.values()] for seed in range(1 + RUNS)]
    )
    row("filter", "mean", "variance", "seconds", "million particle steps/s", "seconds × variance")
    for name, (times, estimates) in zip(contenders, rounds.transpose(1, 2, 0)):
        seconds, variance = np.median(times[1:]), estimates.var(ddof=1)
        figures = estimates.mean(), variance, seconds, PARTICLES * STEPS / seconds / 1e6, seconds * variance
        row(name, *(f"{one:.2f}" for one in figures))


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
    run_parts({part.__name__: part for part in (filters, maximum, thirteen)})
