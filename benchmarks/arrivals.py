"""Fits to delayed deaths and to a line list; and calibration of the first, with parameters drawn from the prior."""

import tempfile
from pathlib import Path

import numpy as np
from scipy import stats

import jaxsmc
from benchmarks.common import example, row, run_parts, whole_process

EXAMPLES = Path(jaxsmc.__file__).with_name("example_files")
DATA_SETS, BINS, ESS = 50, 5, 100


def fits() -> None:
    row("example", "rows", "result", "seconds", "peak MB", "95% intervals")
    for name in ("delays", "line-list"):
        with tempfile.TemporaryDirectory() as cache:
            files = EXAMPLES / name / "model.toml", EXAMPLES / name / "data.csv"
            seconds, memory, found = whole_process(["fit", *files], cache)
        intervals = [f"{key} {one['q025']:.3g} to {one['q975']:.3g}" for key, one in found["parameters"].items()]
        verdict = found["method"] + ", unreliable" * (not found["reliable"])
        row(name, len(example(name)[1]), verdict, f"{seconds:.0f}", f"{memory:.0f}", ", ".join(intervals))


def calibration() -> None:
    (model, data), random = example("delays"), np.random.default_rng(0)
    truths = {"R0": random.lognormal(0.7, 0.15, DATA_SETS), "delay": random.lognormal(2.6, 0.3, DATA_SETS)}
    deaths = jaxsmc.simulate(10_000, model, truths, data.times, observe=True)["deaths"]
    posteriors = [jaxsmc.fit(n, model, {"time": data.times, "deaths": one}, ESS) for n, one in enumerate(deaths)]
    print(f"{sum(one.reliable and one.method == 'exact' for one in posteriors)} of {DATA_SETS} are exact and reliable")
    row("quantity", "rank histogram", "p-value of uniformity", "90% interval covers")
    for name, values in truths.items():
        ranks = np.array([one.weighted[1] @ (one.weighted[0][name] < value) for one, value in zip(posteriors, values)])
        histogram, covered = np.histogram(ranks.clip(0, 1), BINS, (0, 1))[0], np.mean(np.abs(ranks - 0.5) < 0.45)
        row(name, " ".join(map(str, histogram)), f"{stats.kstest(ranks, 'uniform').pvalue:.2f}", f"{covered:.0%}")


if __name__ == "__main__":
    run_parts({"fits": fits, "calibration": calibration})
