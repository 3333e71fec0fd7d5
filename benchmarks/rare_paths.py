"""`log_likelihood` with default settings where rare paths matter. Give `NAME:SEEDS` for some, or nothing for all."""

import sys

import numpy as np

import jaxsmc
from benchmarks.common import begin, case, row, timed

RATES = {"alpha1": 1000, "alpha2": 1, "alpha3": 5, "alpha4": 1, "omega": 2}
# The case, its rows, the parameters, and the truth from an independent filter or the master equation.
POINTS = {
    "first_row": ("repressilator", 2, RATES, -12.3),
    "switch": ("switch", None, {"top": 1000, "make": 20}, -200.2636),
    "repressilator": ("repressilator", None, RATES, -536.3),
}


def run(name: str, seeds: str = "20") -> None:
    folder, rows, params, truth = POINTS[name]
    model, data, _ = case(folder)
    table = {"time": data.times[:rows], **{header: data[header][:rows] for header in data.headers}}
    seconds, found = timed(
        lambda: [
            jaxsmc.log_likelihood(seed, model, table, params, likelihood="simulated") for seed in range(int(seeds))
        ]
    )
    errors = np.array([estimate.standard_error for estimate in found])
    summary = (
        np.mean(found),
        np.std(found, ddof=1),
        errors.mean(),
        errors.max(),
        np.max(np.abs(np.array(found) - truth) / errors),
    )
    row(
        name,
        seeds,
        truth,
        *(f"{figure:.2f}" for figure in summary),
        sum(estimate.reliable for estimate in found),
        f"{seconds / len(found):.0f}",
    )


if __name__ == "__main__":
    begin()
    row(
        "case",
        "seeds",
        "truth",
        "mean",
        "spread",
        "reported error",
        "largest",
        "worst gap, in errors",
        "reliable",
        "seconds",
    )
    for given in sys.argv[1:] or POINTS:
        run(*given.split(":"))
