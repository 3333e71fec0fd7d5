"""What leads the exact method to the posterior, and gives a fit its history of learning.

It is the master equation, the moment filter, or a pilot run of Liu-West. Each leaves its sources in `state.exact`.
"""

import contextlib
from dataclasses import replace

from jaxsmc.api import sweeps
from jaxsmc.api.run import Run, RunState
from jaxsmc.errors import FitError
from jaxsmc.inference import history
from jaxsmc.inference.cloud import Cloud
from jaxsmc.inference.sources import first_state
from jaxsmc.inference.sweep import MOMENT_FILTER
from jaxsmc.likelihoods import choice
from jaxsmc.likelihoods.choice import Choice
from jaxsmc.likelihoods.interface import Smooth
from jaxsmc.likelihoods.master_equation import MasterEquation
from jaxsmc.likelihoods.particle_filter import ParticleFilters
from jaxsmc.likelihoods.shared_paths import SharedPaths
from jaxsmc.likelihoods.state_space import Unserved

_SMOOTH_SECONDS, _HISTORY_DRAWS, _FEWEST_ROUNDS = 20.0, 192, 8  # modelled, for a history from the moment filter


def by_master_equation(run: Run, state: RunState, smooth: Smooth | None, master: MasterEquation) -> None:
    _find_the_posterior(run, state, smooth, None)
    if run.is_sequential:
        run.progress.begin("History", len(run.problem.intervals), "row")
        solve = history.by_master_equation(master, streams := run.streams.child("history"))
        state.sweep = history.learn_row_by_row(run.problem, choice.MASTER_EQUATION, solve, streams, run.progress.reach)
        run.save(state)


def by_moments(run: Run, state: RunState, chosen: Choice) -> None:
    """The smooth likelihood's posterior is one source. The other is the last cloud of a pilot run, or of a history."""
    smooth = chosen.surrogate if run.is_sequential and not state.sweep.steps else None
    if smooth and (rounds := _SMOOTH_SECONDS / smooth.cost / _HISTORY_DRAWS) > _FEWEST_ROUNDS:
        run.progress.begin("History", len(run.problem.intervals), "row")
        solve, streams = history.by_moments(run.problem, smooth), run.streams.child("history")
        state.sweep = history.learn_row_by_row(
            run.problem, MOMENT_FILTER, solve, streams, run.progress.reach, _HISTORY_DRAWS, rounds
        )
    _find_the_posterior(run, state, chosen.smooth, state.sweep.cloud, chosen.smooth_cost)
    state.pieces = getattr(chosen.smooth, "pieces", state.pieces)
    run.save(state)


def by_pilot_run(run: Run, state: RunState) -> bool:
    """False if it alone has spent the budget. The master equation stands in for it where that is cheap."""
    kind = SharedPaths if run.shares_paths else ParticleFilters
    kind(run.problem, run.simulator, run.options).compile_ahead(run.probes[0])
    is_led = not (run.is_small or state.sweep.steps) and _by_cheap_master_equation(run, state)
    return is_led or sweeps.pilot_run(run, state)


def _by_cheap_master_equation(run: Run, state: RunState) -> bool:
    with contextlib.suppress(Unserved, FitError):
        options = replace(run.options, likelihood="auto")
        if masters := choice.solve_instead(run.problem, run.simulator, options, run.probes):
            by_master_equation(run, state, masters[0], masters[0])
            return True
    state.exact = None
    return False


def _find_the_posterior(run: Run, state: RunState, smooth: Smooth | None, cloud: Cloud | None, cost: float = 0) -> None:
    run.progress.begin("Finding the posterior", 1, "search")
    state.exact = first_state(run.problem.prior, run.streams.child("sources"), cloud, smooth, cost)
