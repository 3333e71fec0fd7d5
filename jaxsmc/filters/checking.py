"""The check for missed mass.

A proposal that misses part of the likelihood cannot see that in its own weights. So a second filter runs beside it, in
which many paths are unguided, rare reactions are hastened, and the last survivors of each species are kept. Both are
unbiased. If the second finds more than chance allows, the first is missing something.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxsmc.filters.runs import Filtered, run_filters
from jaxsmc.filters.schedule import SEARCHING, Schedule
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.simulation.simulator import Simulator
from jaxsmc.weights import log_sum, normalise

REPEATS = 2
_SEARCH_NOISE = 2.5  # the second filter's variance over the first's, if the first misses nothing
SLIGHT, _EVIDENT = 0.1, 5.0  # a gap that counts is over so much of log likelihood, plus so many standard errors
_CLEAR = 2.5  # standard errors, for one comparison
_MOST_NAMED = 5


class Check(NamedTuple):
    """A filter's estimates beside those of a wider search."""

    tested: Filtered
    search: Filtered
    missed: list[int]  # the legs at which more was found, the worst first


def check(
    simulator: Simulator, schedule: Schedule, streams: Streams, values: np.ndarray, starts: np.ndarray | None = None
) -> Check:
    """It runs 2 × REPEATS filters for each vector."""
    repeated = np.tile(values, (REPEATS, 1)), None if starts is None else np.tile(starts, (REPEATS, 1))
    tested, search = (
        run_filters(simulator, replace(schedule, defence=defence), streams, *repeated)
        for defence in (schedule.defence, SEARCHING)
    )
    ends = schedule.whole_legs
    first, second = (_gains(run, ends).reshape(REPEATS, len(values), -1) for run in (tested, search))
    # Where the first filter died and the second lived, that is all there is to see.
    lives = [np.isfinite(gains).mean(axis=(0, 1)) for gains in (first, second)]
    if (lost := np.flatnonzero(lives[1] > 3 * lives[0] + 0.25)).size:
        return Check(tested, search, [int(ends[lost[0]])])

    usable = np.isfinite(first).all(axis=0)
    count, centre = REPEATS * usable.sum(axis=0) + 1e-9, np.where(usable, first, 0).mean(axis=0)
    first, second = (np.where(usable, gains - centre, -np.inf) for gains in (first, second))
    with np.errstate(invalid="ignore"):
        gaps = np.nan_to_num(np.subtract(*(log_sum(gains.reshape(-1, len(ends)), axis=0) for gains in (second, first))))
    variances = np.where(usable, first**2, 0).sum(axis=(0, 1)) / count * REPEATS / (REPEATS - 1)
    # Few repeats may show too little noise, so the weights' own cv² is added.
    variances += np.diff(np.cumsum((0.5 + tested.squared_cv.mean(axis=0)) / schedule.particles)[ends], prepend=0)
    variances *= (1 + _SEARCH_NOISE) / count
    excess = np.maximum(gaps, -10) / (SLIGHT + _EVIDENT * np.sqrt(variances))
    in_all = np.maximum(gaps, -10).sum() > SLIGHT + _EVIDENT * np.sqrt(variances.sum())
    worst = np.argsort(-excess)[: min(_MOST_NAMED, max(np.sum(excess > 1), in_all * np.sum(excess > excess.max() / 2)))]
    return Check(tested, search, ends[worst].tolist())


def found_more(tested: Filtered, search: Filtered) -> tuple[int, ...]:
    """For two sets of filters at one vector: the tested ones' worst leg, if the others' mean is clearly higher."""
    if not np.isfinite(search.log_totals).any():
        return ()
    means = [log_sum(run.log_totals) - np.log(len(run.log_totals)) for run in (tested, search)]
    variance = sum(np.sum(normalise(run.log_totals) ** 2) - 1 / len(run.log_totals) for run in (tested, search))
    is_higher = not means[1] - means[0] < SLIGHT + _CLEAR * np.sqrt(max(variance, 0))
    return (int(np.argmax(tested.squared_cv.mean(axis=0))),) * bool(is_higher)


def _gains(found: Filtered, ends: np.ndarray) -> np.ndarray:
    """[filter, whole leg]: how much log Σ w ψ grew. That is far steadier than a row's own likelihood."""
    so_far = (np.cumsum(found.log_likelihoods, axis=1) + found.log_twisted)[:, ends]
    return np.where(so_far > -np.inf, np.diff(np.maximum(so_far, -1e300), prepend=0), -np.inf)
