"""A fit by the paper's method. It runs when asked for, and after a failure, to name the row and keep the good ones."""

import contextlib
from dataclasses import replace

from jaxsmc.api.estimates import liu_west_estimate, row_outliers
from jaxsmc.api.run import Run, RunState
from jaxsmc.errors import FitError
from jaxsmc.inference.liu_west.sequence import take_next_row
from jaxsmc.likelihoods import choice
from jaxsmc.problem.binding import Problem
from jaxsmc.results.estimate import Estimate

_FEW_UNKNOWNS, _FEW_ROWS = 3, 100  # with more, a pass may be astray with nothing to show it


def by_liu_west(run: Run, state: RunState, is_update: bool = False) -> tuple[Estimate, Problem]:
    """From where the state's sweep has got to. A FitError carries the estimate up to the last good row."""
    problem = choice.with_burn_in(run.problem, run.probes[:1], state.burn_in)
    run = replace(run, problem=problem.one_by_one() if problem.model.snapshots else problem)
    try:
        _take_rows(run, state)
    except FitError as error:
        if not state.sweep.steps:
            raise
        state.gave_up, state.notes = None, [f"The fit stopped early. {error}"]
        # The row that fails may only be the victim of an earlier one.
        earlier = row_outliers(run.problem, state)
        raise FitError(" Earlier: ".join([str(error), *earlier]), liu_west_estimate(run, state)) from None
    estimate = liu_west_estimate(run, state)
    is_small = len(problem.model.parameters) <= _FEW_UNKNOWNS and len(run.problem.intervals) <= _FEW_ROWS
    if estimate.reliable and not (is_small or is_update):
        options, second = replace(run.options, ess=max(10, run.options.ess // 2)), RunState()
        with contextlib.suppress(FitError):
            _take_rows(
                replace(run, streams=run.streams.child("second opinion"), options=options, checkpoint=None), second
            )
            estimate = liu_west_estimate(run, state, second.sweep)
    return estimate, problem


def _take_rows(run: Run, state: RunState) -> None:
    sweep, rows = state.sweep, len(run.problem.intervals)
    run.progress.begin("Liu-West", rows, "row", len(sweep.steps))
    while len(sweep.steps) < rows:
        take_next_row(run.problem, run.simulator, run.streams, run.options, sweep, run.note)
        run.progress.reach(len(sweep.steps))
        run.save(state)
