"""A fit's passes over the rows: Liu-West in full, as a pilot run for the exact method, or as a second opinion."""

import contextlib
import functools
from dataclasses import replace

import numpy as np

from jaxsmc.api.run import Run, RunState
from jaxsmc.errors import FitError
from jaxsmc.inference.liu_west.sequence import compile_guide_ahead, take_next_row
from jaxsmc.inference.pilot_run import pilot_options, pilot_pool
from jaxsmc.inference.sweep import Sweep
from jaxsmc.likelihoods.choice import simulated_cost
from jaxsmc.likelihoods.moment_filter import MomentFilter


def take_rows(run: Run, state: RunState) -> None:
    _begin(run, state.sweep, run.options.may_guide)
    while len(state.sweep.steps) < len(run.problem.intervals):
        take_next_row(run.problem, run.simulator, run.streams, run.options, state.sweep, run.note)
        run.progress.reach(len(state.sweep.steps))
        run.save(state)


def pilot_run(run: Run, state: RunState) -> bool:
    """It stops, and gives False, once it alone has spent the budget."""
    sweep, problem = state.sweep, run.problem
    _begin(run, sweep, run.options.may_guide and problem.has_exact_values)
    if run.wants_moments:
        moments = MomentFilter(problem, run.simulator.workers)
        call = moments.by_row if run.shares_paths else moments.twist
        run.simulator.workers.compile_ahead(functools.partial(call, run.probes[:1]))
    options, fill = pilot_options(problem, run.options), functools.partial(pilot_pool, problem, sweep)
    while len(sweep.steps) < len(problem.intervals):
        take_next_row(problem, run.simulator, run.streams, options, sweep, run.note, fill)
        run.progress.reach(len(sweep.steps))
        run.save(state)
        if (spent := run.simulator.counts.cost - run.earlier_cost) > run.budget and not run.shares_paths:
            rest = len(problem.intervals) / len(sweep.steps)
            state.exact_cost = max(spent * rest, simulated_cost(problem, np.median(sweep.trail[-1]["values"], axis=0)))
            return False
    return True


def second_opinion(run: Run) -> Sweep | None:
    """An independent pass of half the size, if it gets to the end."""
    options, other = replace(run.options, ess=max(10, run.options.ess // 2)), RunState()
    with contextlib.suppress(FitError):
        take_rows(replace(run, streams=run.streams.child("second opinion"), options=options, checkpoint=None), other)
        return other.sweep
    return None


def _begin(run: Run, sweep: Sweep, is_guided: bool) -> None:
    run.progress.begin("Liu-West", len(run.problem.intervals), "row", len(sweep.steps))
    if is_guided and len(sweep.steps) < len(run.problem.intervals):
        compile_guide_ahead(run.problem, run.simulator, run.options, run.probes)
