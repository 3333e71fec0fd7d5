"""Simulation-based calibration, and forecast coverage, on an epidemic whose infectives are hidden.

Parameters are drawn from the prior and data from the model, so the truth's rank in a correct posterior is uniform.
"""

import numpy as np
from scipy import stats

import jaxsmc
from benchmarks.common import begin, row

DATA_SETS, BINS = 200, 10
MODEL = jaxsmc.Model(
    "infection: S + I -> 2 I; beta*S*I\nremoval: I -> ; gamma*I",
    priors={"beta": "LogNormal(-3.3, 0.4)", "gamma": "LogNormal(-0.7, 0.4)"},
    initial={"S": 40, "I": "DiscreteUniform(2, 5)"},
    observe={"cases": "Binomial(count(removal), 0.7)"},
    start=0,
)
TIMES = np.arange(1.0, 8)


def main() -> None:
    begin()
    random = np.random.default_rng(0)
    truths = [{"beta": random.lognormal(-3.3, 0.4), "gamma": random.lognormal(-0.7, 0.4)} for _ in range(DATA_SETS)]
    cases = [
        jaxsmc.simulate(10_000 + seed, MODEL, truth, TIMES, observe=True).observed["cases"][0]
        for seed, truth in enumerate(truths)
    ]
    row("method", "quantity", "rank histogram", "p-value of uniformity", "90% interval covers")
    for method in ("exact", "liu-west"):
        fits = jaxsmc.fit_many(0, MODEL, [{"time": TIMES[:-1], "cases": one[:-1]} for one in cases], 300, method=method)
        ranks = {
            name: [one.weighted[1] @ (one.weighted[0][name] < truth[name]) for one, truth in zip(fits, truths)]
            for name in MODEL.parameters
        }
        forecasts = [one.forecast(seed, TIMES[-1:], 1000).observed["cases"] for seed, one in enumerate(fits)]
        # Ties among counts are broken at random, which makes a correct rank exactly uniform.
        ranks["held-out row"] = [
            np.mean(drawn < one[-1]) + random.uniform() * np.mean(drawn == one[-1])
            for drawn, one in zip(forecasts, cases)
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
