"""Liu-West as a pilot run. It only leads up to the exact method, so it makes do with fewer particles."""

from dataclasses import replace

from jaxsmc.inference.liu_west.assimilation import assimilate
from jaxsmc.inference.liu_west.pool import Pool
from jaxsmc.inference.liu_west.row import Row
from jaxsmc.inference.sweep import Sweep
from jaxsmc.problem.binding import Problem
from jaxsmc.simulation.options import Options
from jaxsmc.simulation.proposals import Blind

_PILOT_PARTICLES, _PILOT_COST = 8000, 1.3  # its ESS over all rows, and its modelled seconds
# At a row: what it aims for however long the series, in all and for each unknown; and what will do.
_PILOT_ESS, _PILOT_ESS_EACH, _LEAST_PILOT_ESS = 200, 70, 40


def pilot_options(problem: Problem, options: Options) -> Options:
    ess = max(_PILOT_ESS, _PILOT_ESS_EACH * len(problem.system.varying), _PILOT_PARTICLES // len(problem.intervals))
    return replace(options, ess=min(options.ess, ess), max_simulations=options.row_budget(options.may_guide))


def pilot_pool(problem: Problem, sweep: Sweep, row: Row) -> Pool:
    allowance, least = max(_PILOT_COST / len(problem.intervals), 0.02), min(row.options.ess, _LEAST_PILOT_ESS)
    if _tries_blind(problem, sweep, row):
        pool = assimilate(replace(row, proposal=Blind(), speed=None, allowance=2 * allowance, slack=2))
        if pool.ess >= least:
            return pool
    return assimilate(replace(row, allowance=allowance, least_ess=least, slack=2))


def _tries_blind(problem: Problem, sweep: Sweep, row: Row) -> bool:
    """Noisy rows seldom need a guide, which takes seconds to compile."""
    is_free = not (row.options.named_proposal or problem.has_exact_values)
    return is_free and all(step.used(Blind) for step in sweep.steps)
