"""The one route that a fit and a search for the maximum both take: a likelihood, tempering, and a warm-up."""

import itertools
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from jaxsmc.api.run import Run, RunState
from jaxsmc.errors import FitError
from jaxsmc.inference.smooth_posterior import SmoothPosterior
from jaxsmc.inference.warm_up import Warming, WarmUp
from jaxsmc.likelihoods import choice
from jaxsmc.likelihoods.interface import PROPOSAL_EFFICIENCY
from jaxsmc.likelihoods.master_equation import MasterEquation
from jaxsmc.likelihoods.state_space import Unserved
from jaxsmc.problem.binding import Problem

_Result = TypeVar("_Result")


def follow(
    run: Run, state: RunState, finish: Callable[[Warming, WarmUp], _Result], will_sample: bool = True
) -> tuple[_Result, Problem]:
    """`finish` on the first likelihood that gets to the end. Also gives the problem, with the burn-in that it had."""
    plain = choice.choices(run.problem, run.simulator, run.options, run.probes, burn_in=state.burn_in)
    choices = (chosen for own in plain for chosen in choice.with_gradients(own, will_sample))
    seconds = max(run.options.exact_budget / 6, 3)
    affordable = max(run.budget, 1) * PROPOSAL_EFFICIENCY / run.options.ess
    for number, chosen in itertools.islice(enumerate(choices), state.choice, None):
        warming = Warming(chosen, run.streams.child("warm-up", number), run.progress, seconds, affordable)
        try:
            for values in state.warm.refined_at if state.warm else ():
                chosen.refine(values)
            while not (state.warm and state.warm.is_finished):
                warm = state.warm or SmoothPosterior(chosen, run.progress, will_sample).found(
                    warming.streams, run.guess
                )
                state.warm = warming.after_window(warming.adapted(warm) if will_sample else warm)
                run.save(state)
            return finish(warming, state.warm), chosen.problem
        except (Unserved, FitError) as error:
            is_named = run.options.likelihood == choice.MASTER_EQUATION
            if isinstance(error, Unserved) and is_named:
                raise
            if is_named or (not isinstance(chosen.smooth, MasterEquation) and chosen.name != choice.MASTER_EQUATION):
                state.gave_up = state.gave_up or str(error)
            state.start_again(number + 1)
    raise FitError(str(state.gave_up))


def with_enough_burn_in(
    run: Run, state: RunState, work: Callable[[], tuple[_Result, Problem]], likely: Callable[[_Result], np.ndarray]
) -> tuple[_Result, list[str]]:
    """A burn-in is sized before the answer is known, so the work is done again if its `likely` vectors need more.

    Also gives any new reason why none will do.
    """
    while True:
        result, used = work()
        needed = choice.with_burn_in(run.problem, likely(result)) if used.burn_in else used
        if needed.burn_in <= 2 * used.burn_in:
            return result, [reason for reason in needed.unmet if reason not in used.unmet]
        state.start_again(state.choice)
        state.burn_in = needed.burn_in
