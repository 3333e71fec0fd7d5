"""Simulation-based calibration, and forecast coverage, on an epidemic with six unknowns and hidden infectives.

Parameters are drawn from the prior and data from the model, so the truth's rank in a correct posterior is uniform.
"""

import sys

import numpy as np
from scipy import stats

import jaxsmc
from benchmarks.common import begin, row

DATA_SETS, BINS = 100, 10
MEDIANS = {"beta": 0.04, "onset": 1.5, "gamma": 0.5, "spark": 0.01, "seen": 0.7, "shed": 2.0}
SPREAD = 0.4
MODEL = jaxsmc.Model(
    "S -> E; beta*S*I + spark*S\nE -> I; onset*E\nremoval: I -> ; gamma*I",
    priors={name: f"LogNormal(log({median}), {SPREAD})" for name, median in MEDIANS.items()},
    initial={"S": 40, "E": 0, "I": "DiscreteUniform(2, 5)"},
    observe={"cases": "Poisson(seen*count(removal) + 0.2)", "sewage": "Normal(shed*I, 6)"},
    start=0,
)
TIMES = np.arange(1.0, 8)


def main() -> None:
    begin()
    random = np.random.default_rng(0)
    truths = [
        {name: median * random.lognormal(0, SPREAD) for name, median in MEDIANS.items()} for _ in range(DATA_SETS)
    ]
    drawn = [jaxsmc.simulate(10_000 + n, MODEL, truth, TIMES, observe=True).observed for n, truth in enumerate(truths)]
    tables = [{"time": TIMES[:-1]} | {name: values[0, :-1] for name, values in table.items()} for table in drawn]
    cases = [table["cases"][0] for table in drawn]
    row("method", "quantity", "rank histogram", "p-value of uniformity", "90% interval covers")
    for method in sys.argv[1:] or ("exact", "liu-west"):
        fits = jaxsmc.fit_many(0, MODEL, tables, 300, method=method, likelihood="simulated")
        ranks = {
            name: [fit.weighted[1] @ (fit.weighted[0][name] < truth[name]) for fit, truth in zip(fits, truths)]
            for name in MODEL.parameters
        }
        forecasts = [fit.forecast(seed, TIMES[-1:], 1000).observed["cases"] for seed, fit in enumerate(fits)]
        # Ties among counts are broken at random, which makes a correct rank exactly uniform.
        ranks["held-out row"] = [
            np.mean(drawn < column[-1]) + random.uniform() * np.mean(drawn == column[-1])
            for drawn, column in zip(forecasts, cases)
        ]
        for name, values in ranks.items():
            histogram = np.histogram(np.clip(values, 0, 1), BINS, (0, 1))[0]
            covered = np.mean(np.abs(np.array(values) - 0.5) < 0.45)
            row(
                method,
                name,
                " ".join(map(str, histogram)),
                f"{stats.chisquare(histogram).pvalue:.2f}",
                f"{covered:.1%}",
            )
    print(f"\nBy chance, coverage varies by ± {np.sqrt(0.09 / DATA_SETS):.1%}.")


if __name__ == "__main__":
    main()
