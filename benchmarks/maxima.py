"""`jaxsmc maximise` on published maxima, as a whole process with an empty cache; and its intervals' coverage."""

import tempfile

import numpy as np
from scipy import optimize, stats

import jaxsmc
from benchmarks.common import case_files, row, run_parts, whole_process

PATIENTS = "--series", "patient"
RUNS = [
    ("transplant_deaths", PATIENTS, -3968.798 / 2),
    ("transplant_errors", PATIENTS, -3933.74 / 2),
    ("arthritis", PATIENTS, -1114.8995 / 2),
    ("ebola_guinea", (), -152.242),
    ("ebola_guinea", ("--profile", "R0"), -152.242),
]
DATA_SETS, SIZE, RATE, SEEN = 100, 60, 0.5, 0.6
DEATHS = jaxsmc.Model(
    "death: X -> ; k*X",
    priors={"k": "LogNormal(0, 1)"},
    initial={"X": SIZE},
    start=0,
    observe={"seen": f"Binomial(count(death), {SEEN})"},
)
TIMES = np.array([0.5, 1, 2, 3])


def published() -> None:
    row("case", "seconds", "log L", "published", "reliable", "intervals")
    for name, flags, truth in RUNS:
        with tempfile.TemporaryDirectory() as cache:
            seconds, _, found = whole_process(["maximise", *case_files(name), *flags], cache)
        value = f"{found['log_likelihood']:.4f} ± {found['standard_error']:.2g}"
        row(name, f"{seconds:.0f}", value, f"{truth:.4f}", found["reliable"], found["intervals"] or "")


def closed_form(seen: np.ndarray) -> np.ndarray:
    """Each individual is reported in one period, or never."""

    def height(rate: float) -> float:
        chances = -SEEN * np.diff(np.exp(-rate * np.append(0, TIMES)))
        return stats.multinomial.logpmf([*seen, SIZE - seen.sum()], SIZE, [*chances, 1 - chances.sum()])

    best = optimize.minimize_scalar(lambda rate: -height(rate), bounds=(0.01, 5)).x
    cutoff = height(best) - stats.chi2.ppf(0.95, 1) / 2
    return np.array([optimize.brentq(lambda rate: height(rate) - cutoff, best, end) for end in (1e-3, 8)])


def coverage() -> None:
    covered, exactly, gaps = 0, 0, []
    for seed, seen in enumerate(jaxsmc.simulate(0, DEATHS, {"k": RATE}, TIMES, DATA_SETS, observe=True)["seen"]):
        maximum = jaxsmc.maximise(seed, DEATHS, {"time": TIMES, "seen": seen}, likelihood="simulated")
        (low, high), truth = maximum.profile(seed, "k").interval, closed_form(seen)
        covered, exactly = covered + (low <= RATE <= high), exactly + (truth[0] <= RATE <= truth[1])
        gaps.append(np.abs([low, high] - truth).max() / np.ptp(truth))
    row("data sets", "covered", "by the closed form", "worse end's error over the width: median", "largest")
    row(DATA_SETS, covered, exactly, f"{np.median(gaps):.1%}", f"{max(gaps):.1%}")


if __name__ == "__main__":
    run_parts({"published": published, "coverage": coverage})
