"""Random models that mix every feature, against an independent master equation.

python -m benchmarks.generated [--properties] [COUNT [FIRST_SEED]]

With --properties, each is set against other spellings of itself, and is fitted with an outlier. From seed 2000, the
models are of real amounts, and the Kalman filter gives the truth.
"""

import argparse
import collections
import functools
import multiprocessing
import sys

from tqdm import tqdm

from benchmarks.common import begin, row
from jaxsmc.runtime.workers import usable_cores
from tests.generated.linear import REAL, LinearProperties, LinearTrial
from tests.generated.properties import Properties
from tests.generated.trials import Outcome, Trial

FITTED_EVERY = 5
VERDICTS = "right", "flagged", "refused", "wrong"


def outcomes(properties: bool, seed: int) -> tuple[int, list[Outcome]]:
    try:
        if properties:
            return seed, (Properties if seed < REAL else LinearProperties)(seed).all()
        trial = (Trial if seed < REAL else LinearTrial)(seed)
        return seed, trial.likelihoods() + (
            trial.fits() + trial.maximum() + trial.scenario() + trial.gradient() + trial.pooled_fit()
            if seed % FITTED_EVERY == 0
            else []
        )
    except Exception as error:  # the other models still count
        return seed, [Outcome("crash", "wrong", repr(error))]


def main(count: int, first: int, properties: bool) -> None:
    begin()
    tally: dict[str, collections.Counter[str]] = collections.defaultdict(collections.Counter)
    # Workers are renewed, as each keeps all that it has compiled.
    with multiprocessing.get_context("spawn").Pool(usable_cores(), maxtasksperchild=10) as pool:
        results = pool.imap_unordered(functools.partial(outcomes, properties), range(first, first + count))
        for seed, found in tqdm(results, total=count):
            for finding in found:
                tally[finding.what][finding.verdict] += 1
                if finding.verdict != "right":
                    print(f"seed {seed}, {finding.what}, {finding.verdict}: {finding.details}")
    row("", *VERDICTS)
    for what, counts in tally.items():
        row(what, *(counts[verdict] for verdict in VERDICTS))
    sys.exit(any(counts["wrong"] for counts in tally.values()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int, nargs="?", default=300)
    parser.add_argument("first", type=int, nargs="?", default=0)
    parser.add_argument("--properties", action="store_true")
    main(**vars(parser.parse_args()))
