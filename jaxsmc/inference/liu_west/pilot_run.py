"""Liu-West as a pilot run. It only leads up to the exact method, so it makes do with fewer particles."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from jaxsmc.inference.liu_west.assimilation import assimilate
from jaxsmc.inference.liu_west.pool import Pool
from jaxsmc.inference.liu_west.row import Row
from jaxsmc.problem.binding import Problem
from jaxsmc.simulation.options import Options

_PILOT_PARTICLES, _PILOT_COST = 8000, 1.3  # its ESS over all rows, and its modelled seconds
# At a row: what it aims for however long the series, in all and for each unknown; and what will do.
_PILOT_ESS, _PILOT_ESS_EACH, _LEAST_PILOT_ESS = 200, 70, 40
_LEARNT_SHARE = 0.3


def pilot_pool(
    problem: Problem, options: Options, steps: list[dict[str, Any]], stays_blind: bool, row: Callable[[Options], Row]
) -> Pool:
    rows = len(problem.intervals)
    ess = min(options.ess, max(_PILOT_ESS, _PILOT_ESS_EACH * len(problem.system.varying), _PILOT_PARTICLES // rows))
    lighter, allowance = replace(options, ess=ess, max_simulations=options.row_budget), max(_PILOT_COST / rows, 0.02)
    least = min(ess, _LEAST_PILOT_ESS)
    if _tries_blind(problem, options, steps):
        blind = row(replace(lighter, proposal="blind", coupling=False))
        if (pool := assimilate(replace(blind, allowance=2 * allowance, slack=2))).ess >= least:
            return pool
        if stays_blind:
            pool.temper(least)
            return pool
    return assimilate(replace(row(lighter), allowance=allowance, least_ess=least, slack=2))


def _tries_blind(problem: Problem, options: Options, steps: list[dict[str, Any]]) -> bool:
    """Noisy rows seldom need a guide, which takes seconds to compile."""
    return not (options.named_proposal or problem.has_exact_values) and all(one["proposal"] == "blind" for one in steps)


def is_mostly_learnt(steps: list[dict[str, Any]]) -> bool:
    """Whether the linear guide has failed in so many rows that the moment filter would mislead too."""
    return sum(one["proposal"] == "learnt" for one in steps) > _LEARNT_SHARE * len(steps)
