"""Calibration of the fit to delayed deaths, with parameters drawn from the prior."""

import numpy as np
from scipy import stats

import jaxsmc
from benchmarks.common import begin, example, row

DATA_SETS, BINS, ESS = 50, 5, 100


def calibration() -> None:
    (model, data), random = example("delays"), np.random.default_rng(0)
    truths = {"R0": random.lognormal(0.7, 0.15, DATA_SETS), "delay": random.lognormal(2.6, 0.3, DATA_SETS)}
    deaths = jaxsmc.simulate(10_000, model, truths, data.times, observe=True)["deaths"]
    posteriors = [jaxsmc.fit(n, model, {"time": data.times, "deaths": column}, ESS) for n, column in enumerate(deaths)]
    trusted = sum(posterior.reliable and posterior.method == "exact" for posterior in posteriors)
    print(f"{trusted} of {DATA_SETS} are exact and reliable")
    row("quantity", "rank histogram", "p-value of uniformity", "90% interval covers")
    for name, values in truths.items():
        ranks = np.array(
            [
                posterior.weighted[1] @ (posterior.weighted[0][name] < value)
                for posterior, value in zip(posteriors, values)
            ]
        )
        histogram, covered = np.histogram(ranks.clip(0, 1), BINS, (0, 1))[0], np.mean(np.abs(ranks - 0.5) < 0.45)
        row(name, " ".join(map(str, histogram)), f"{stats.kstest(ranks, 'uniform').pvalue:.2f}", f"{covered:.0%}")


if __name__ == "__main__":
    begin()
    calibration()
