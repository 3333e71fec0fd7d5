"""The posterior after each row, from a likelihood with no noise: what the Liu-West pass gives other fits.

One set of draws serves row after row, until its ESS is spent. A mixture is then fitted to it, and a fresh set drawn.
"""

import itertools
from collections.abc import Callable

import numpy as np

from jaxsmc.errors import FitError
from jaxsmc.inference.cloud import Cloud
from jaxsmc.inference.mixture import fit_mixture
from jaxsmc.inference.sweep import Step, Sweep
from jaxsmc.likelihoods.interface import Smooth
from jaxsmc.likelihoods.master_equation import MasterEquation
from jaxsmc.problem.binding import Problem
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.simulation import faults
from jaxsmc.weights import effective_size, flatten_weights, log_sum

DRAWS, _LEAST_SHARE = 768, 0.13  # and the ESS that they must keep
_REACH = 2  # times the rows so far, beyond which one set of draws seldom lasts
_MOST_ROWS, _KEPT_DRAWS = 4096, 200_000  # for memory: at once; and over all rows
_MOST_TRIES = 5  # at one row, before making do

# From parameter vectors, a first row and a number of rows to [vector, row] log likelihoods, and a state after each.
Solver = Callable[[np.ndarray, int, int], tuple[np.ndarray, np.ndarray]]


def by_master_equation(master: MasterEquation, streams: Streams) -> Solver:
    def solve(values: np.ndarray, first: int, rows: int) -> tuple[np.ndarray, np.ndarray]:
        found = master.up_to(rows).solve(values, streams, first)
        return found.log_likelihoods, master.space.states[found.numbers]

    return solve


def by_moments(problem: Problem, smooth: Smooth) -> Solver:
    """It gives no states."""

    def solve(values: np.ndarray, first: int, rows: int) -> tuple[np.ndarray, np.ndarray]:
        totals = np.cumsum(np.maximum(smooth.by_row(values), -1e15), axis=1)[:, problem.row_legs[first:]]
        return np.diff(totals, prepend=0), np.zeros((*totals.shape, 0), np.int32)

    return solve


def learn_row_by_row(
    problem: Problem,
    name: str,
    solve: Solver,
    streams: Streams,
    on_stage: Callable[[int], None],
    draws: int = DRAWS,
    most_rounds: float = np.inf,
) -> Sweep:
    prior, sweep, tries, evidence, least = problem.prior, Sweep(), 0, 0.0, round(_LEAST_SHARE * draws)
    points, log_ratios = prior.scale.to_free(prior.sample(streams, draws)), np.zeros(draws)
    for rounds in itertools.count(1):
        values, first = prior.scale.from_free(points), len(sweep.steps)
        terms, states = solve(values, first, min(_REACH * (first + 4), first + _MOST_ROWS))
        totals = log_ratios[:, None] + np.cumsum(terms, axis=1)
        for row, log_weights in enumerate(totals.T, first):
            if (ess := effective_size(log_weights)) == 0:
                observed = faults.observed_values(problem.system, problem.intervals[row])
                raise FitError(
                    f"{problem.intervals[row].place}: cannot reach {observed}: the master equation gives it no "
                    "probability. Check that row and the reactions."
                )
            if ess < least and tries < _MOST_TRIES and rounds < most_rounds:
                break
            earlier, evidence, tries = evidence, float(log_sum(log_weights) - np.log(draws)), 0
            step = Step(ess=ess, proposal=name, log_likelihood=evidence - earlier, candidates=draws)
            cloud = Cloud(values, states[:, row - first], log_weights)
            sweep.record(problem, streams, cloud, step, _KEPT_DRAWS // len(problem.intervals) + 1)
        if len(sweep.steps) == len(problem.intervals):
            break
        on_stage(len(sweep.steps))
        proposal, tries = fit_mixture(points, flatten_weights(log_weights, least / 2), 30, widen=1.15), tries + 1
        points = proposal.sample(streams, draws)
        log_ratios = prior.log_density_free(points) - proposal.log_density(points)
    return sweep
