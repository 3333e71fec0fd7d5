"""The paper's experiments, on our own data. Name the parts to run, or none for all."""

import math

import jaxsmc
from benchmarks.common import example, row, run_parts

PAPERS_RULE = jaxsmc.Steering("lotka-volterra", strength=0.3, power=2, tune=False)
# (name, proposal, coupling, h, M). Counts are scaled to M = 1000, since they grow in proportion to it.
VARIANTS = [
    ("guided", "auto", True, 0.15, 1000),
    ("coupled and steered", "steered", True, 0.15, 1000),
    ("coupled and steered", "steered", True, 0.10, 200),
    ("coupled and steered", "steered", True, 0.20, 200),
    ("coupled", "blind", True, 0.15, 200),
    ("steered", "steered", False, 0.15, 50),
]
# Paths that fit the data take under 2,000 events, and a low cap spares time on the prior's explosive draws.
MAX_EVENTS = 3000


def moments(posterior: jaxsmc.Posterior) -> str:
    return ", ".join(
        f"{name} {posterior.mean[name]:.4g} ± {posterior.sd[name]:.3g}" for name in ("alpha1", "alpha2", "alpha3")
    )


def variants() -> None:
    row("variant", "h", "M", "million simulations at M = 1000", "of which the first row", "seconds", "posterior")
    for name, proposal, coupling, smoothing, ess in VARIANTS:
        options = {"proposal": proposal, "coupling": coupling, "smoothing": smoothing, "steering": PAPERS_RULE}
        posterior = jaxsmc.fit(0, *example("lotka-volterra"), ess, method="liu-west", max_events=MAX_EVENTS, **options)
        counts = (f"{count / ess / 1000:.2f}" for count in (posterior.simulations, posterior.steps[0]["simulations"]))
        row(name, smoothing, ess, *counts, f"{posterior.seconds:.0f}", moments(posterior))
        if name == "guided":
            # A plain simulation matches a row with just that row's likelihood, so it needs M over that.
            needed = [math.exp(-step["log_likelihood"]) / 1000 for step in posterior.steps]
            row("plain, worked out from those likelihoods", smoothing, ess, f"{sum(needed):.0f}", f"{needed[0]:.0f}")


def tuning() -> None:
    row("Eyam, steered and coupled: tuned", "million simulations at M = 1000", "final strength and power")
    for tune in (False, True):
        posterior = jaxsmc.fit(
            0, *example("eyam"), method="liu-west", proposal="steered", steering=jaxsmc.Steering(tune=tune)
        )
        row(tune, f"{posterior.simulations / 1e6:.2f}", [round(value, 2) for value in posterior.steps[-1]["steering"]])


def vague_priors() -> None:
    """The first Lotka-Volterra row alone."""
    row("prior sd of each log rate", "simulations for an ESS of 100, three seeds")
    data = {"time": [0, 1], "x": [71, 152], "y": [79, 75]}
    for spread in (3, 8):
        priors = {name: f"LogNormal({mean}, {spread})" for name, mean in (("a", 0), ("b", -5), ("c", 0))}
        model = jaxsmc.Model("x -> 2 x; a*x\nx + y -> 2 y; b*x*y\ny -> ; c*y", priors=priors)
        fits = [jaxsmc.fit(seed, model, data, 100, method="liu-west") for seed in range(3)]
        row(spread, ", ".join(f"{fit.simulations:,}" for fit in fits))


def tables() -> None:
    for name in ("lotka-volterra", "lotka-volterra-prey"):
        posterior = jaxsmc.fit(0, *example(name))
        row(name, posterior.method, f"{posterior.simulations:,}", f"{posterior.seconds:.0f} s", moments(posterior))


if __name__ == "__main__":
    run_parts({part.__name__: part for part in (variants, tuning, vague_priors, tables)})
