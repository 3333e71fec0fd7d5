"""Random models that mix every feature, against an independent master equation.

python -m benchmarks.generated [COUNT [FIRST_SEED]]
"""

import collections
import multiprocessing
import sys

from tqdm import tqdm

from benchmarks.common import begin, row
from jaxsmc.runtime.workers import usable_cores
from tests.generated.trials import Outcome, Trial

FITTED_EVERY = 5
VERDICTS = "right", "flagged", "refused", "wrong"


def outcomes(seed: int) -> tuple[int, list[Outcome]]:
    try:
        trial = Trial(seed)
        return seed, trial.likelihoods() + (
            trial.fits() + trial.maximum() + trial.scenario() if seed % FITTED_EVERY == 0 else []
        )
    except Exception as error:  # the other models still count
        return seed, [Outcome("crash", "wrong", repr(error))]


def main(count: int = 300, first: int = 0) -> None:
    begin()
    tally: dict[str, collections.Counter[str]] = collections.defaultdict(collections.Counter)
    # Workers are renewed, as each keeps all that it has compiled.
    with multiprocessing.get_context("spawn").Pool(usable_cores(), maxtasksperchild=25) as pool:
        for seed, found in tqdm(pool.imap_unordered(outcomes, range(first, first + count)), total=count):
            for one in found:
                tally[one.what][one.verdict] += 1
                if one.verdict != "right":
                    print(f"seed {seed}, {one.what}, {one.verdict}: {one.details}")
    row("", *VERDICTS)
    for what, counts in tally.items():
        row(what, *(counts[verdict] for verdict in VERDICTS))
    sys.exit(any(counts["wrong"] for counts in tally.values()))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
