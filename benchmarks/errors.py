"""On generated models: the reported errors against the spread over seeds, and the default filter against the blind one.

python -m benchmarks.errors [COUNT [FIRST_SEED]]

A filter's cost at equal error is its processor time, once compiled, times its mean squared error. Over 16 seeds a ratio
of those is rough, so one above 2 is measured afresh over 200.
"""

import argparse
import multiprocessing
import time
import warnings

import numpy as np

import jaxsmc
from benchmarks.common import begin, row
from jaxsmc.runtime.workers import usable_cores
from tests.generated.trials import Trial

SEEDS, MORE_SEEDS = range(16), range(100, 300)


def cost(trial: Trial, proposal: str, seeds: range) -> float:
    def estimate(seed: int) -> float:
        return jaxsmc.log_likelihood(
            seed, trial.model, trial.given, {"k": 1}, likelihood="simulated", proposal=proposal
        )

    estimate(len(SEEDS))
    began, found = time.process_time(), np.array([estimate(seed) for seed in seeds])
    return float((time.process_time() - began) * np.mean((found - trial.truth) ** 2))


def ratios(seed: int) -> tuple[float, ...]:
    warnings.simplefilter("ignore", jaxsmc.JaxsmcWarning)
    trial = Trial(seed)
    try:
        fits = [jaxsmc.fit(key, trial.model, trial.given, 300, likelihood="simulated") for key in SEEDS]
    except jaxsmc.FitError:
        return seed, np.nan, np.nan, np.nan
    found = np.array([(fit.mean["k"], fit.log_evidence, fit.mcse["k"], fit.log_evidence_se) for fit in fits])
    spreads = found[:, :2].std(axis=0, ddof=1) / np.sqrt(np.mean(found[:, 2:] ** 2, axis=0))
    for seeds in SEEDS, MORE_SEEDS:
        if (ratio := cost(trial, "auto", seeds) / cost(trial, "blind", seeds)) < 2:
            break
    return seed, *spreads, ratio


def main(count: int, first: int) -> None:
    begin()
    row("model", "spread over error: the mean", "the log evidence", "default's cost over the blind filter's")
    found = []
    with multiprocessing.get_context("spawn").Pool(usable_cores(), maxtasksperchild=10) as pool:
        for seed, *own in pool.imap_unordered(ratios, range(first, first + count)):
            row(seed, *(f"{ratio:.2f}" for ratio in own))
            found.append(own)
    row("root mean square", *(f"{ratio:.2f}" for ratio in np.sqrt(np.nanmean(np.square(found), axis=0))))
    row("largest", *(f"{ratio:.2f}" for ratio in np.nanmax(found, axis=0)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int, nargs="?", default=50)
    parser.add_argument("first", type=int, nargs="?", default=0)
    main(**vars(parser.parse_args()))
