"""One fit from start to finish: the route, and then the exact draws, or what stands in if they cost too much."""

import contextlib
import functools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxsmc import limits
from jaxsmc.api import route
from jaxsmc.api.estimates import row_outliers, weighed_estimate
from jaxsmc.api.liu_west import by_liu_west
from jaxsmc.api.run import Run, RunState
from jaxsmc.errors import FitError
from jaxsmc.inference import verdict
from jaxsmc.inference.corrected import CorrectedLikelihood
from jaxsmc.inference.importance import Draws
from jaxsmc.inference.sampling import HOPELESS, POOR, TELLING_ESS, WORTH_KEEPING
from jaxsmc.inference.warm_up import Warming, WarmUp
from jaxsmc.likelihoods import choice
from jaxsmc.likelihoods.interface import AROUND, PROPOSAL_EFFICIENCY, Typical
from jaxsmc.likelihoods.moment_filter import without_moments
from jaxsmc.problem.binding import Problem
from jaxsmc.results.estimate import Estimate
from jaxsmc.results.tables import duration
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.simulation import faults
from jaxsmc.weights import pick

_LEAST_BUDGET = 30.0  # modelled seconds, for the likelihoods that stand in for simulation
_GO_FURTHER = "use method exact or raise exact_budget (--exact-budget); a fit with --out goes on with --resume."


def fit(run: Run, state: RunState) -> Estimate:
    with contextlib.closing(run.progress):
        estimate, unmet = route.with_enough_burn_in(run, state, lambda: _by_any_method(run, state), _likely_vectors)
    warnings = verdict.warning(unmet, estimate.method) + estimate.warnings
    return replace(estimate, warnings=warnings, reliable=estimate.reliable and not unmet)


def _by_any_method(run: Run, state: RunState) -> tuple[Estimate, Problem]:
    if run.options.method != "liu-west":
        with contextlib.suppress(*[FitError] * _has_liu_west(run.problem)):
            return route.follow(run, state, functools.partial(_sampled, run, state))
    return by_liu_west(run, state)


def _has_liu_west(problem: Problem) -> bool:
    has_history = problem.model.delays or problem.model.renewals
    has_too_many = (
        problem.model.snapshots and sum(row.copies for row in problem.intervals) > limits.MAX_SNAPSHOTS_IN_TURN
    )
    return problem.system.can_unroll and not (problem.model.each or has_history or problem.model.is_ode or has_too_many)


def _likely_vectors(estimate: Estimate) -> np.ndarray:
    chosen, units = pick(estimate.log_weights, 64, Streams(0)), estimate.unit_values
    own = [] if units is None else [units[chosen, np.arange(len(chosen)) % units.shape[1]]]
    return np.column_stack([estimate.values[chosen], *own])


def _sampled(run: Run, state: RunState, warming: Warming, warm: WarmUp) -> Estimate:
    """The draws are checked once they are worth keeping, and again at the end. If they fail, the warm-up goes on."""
    chosen, wanted = warming.chosen, run.ess_share * run.options.ess
    ess = max(wanted - (run.kept.ess if run.kept else 0), min(wanted, WORTH_KEEPING))
    may_give_way = chosen.name in (choice.SIMULATED, choice.BLOCKS) and not chosen.is_noisy and run.budget < math.inf
    budget = run.options.exact_budget if warm.has_collapsed else run.budget
    budget = max(budget, _LEAST_BUDGET * (chosen.name != choice.SIMULATED))
    if warm.has_collapsed and _has_liu_west(run.problem) and row_outliers(run.problem, state):
        state.gave_up, state.warm = "No affordable filter could weigh the least likely row.", None
        return by_liu_west(replace(run, checkpoint=None), state)[0]
    state.warm = warm = warming.adapted(warm)
    while True:
        sampler = warming.sampler(
            warm, chosen.likelihood, warm.effort.pooled(), warming.streams.child("sampling", warm.windows)
        )
        effort = sampler.effort
        # Tails and sds need more draws than means, so a likelihood with no noise may use spare seconds for them.
        spare = min(run.spare, run.budget / 2) / effort.cost * PROPOSAL_EFFICIENCY * (not effort.noise)
        goal, least = max(np.clip(spare, ess, 12 * ess), effort.least_ess), min(ess, WORTH_KEEPING)
        is_hopeless = warm.has_collapsed or sampler.cost(state.draws, least) > HOPELESS * budget
        if may_give_way and not state.draws and is_hopeless:
            break
        bounds = (goal, budget) if state.is_checked else (least, budget, POOR)
        _draw(run, state, sampler.rounds(state.draws, *bounds), goal)
        state.warm = warming.checked(warm, state.draws, len(state.draws) * effort.cost < budget / 2)
        is_dropped, warm = state.warm.windows > warm.windows, state.warm
        if not is_dropped and (state.is_checked or not sampler.draws_needed(state.draws, goal)):
            break
        state.draws, state.is_checked = Draws() if is_dropped else state.draws, not is_dropped
    if chosen.name != choice.MOMENTS:
        state.exact_cost = sampler.cost(state.draws, goal) * max(1, run.options.ess / ess)
    if may_give_way and state.draws.ess < min(least, TELLING_ESS):
        return _over_budget(run, state, warming, warm)
    if state.draws.ess < ess:
        state.may_go_further = len(state.draws) * effort.cost >= budget
        cause = f"The budget ran out at an ESS of {state.draws.ess:.0f}. For more, {_GO_FURTHER}"
        stuck = (
            f"The weights stay degenerate: {len(state.draws):,} draws gave an ESS of {state.draws.ess:.0f}. The "
            "posterior may have separate modes, or too many unknowns for the data. Tighten the priors."
        )
        state.notes.append(cause if state.may_go_further else stuck)
    state.notes += without_moments(run.problem) * (chosen.is_noisy and bool(run.problem.system.wide))
    found = sampler.weighed(state.draws)
    return weighed_estimate(
        run, state, found.joined(run.kept) if run.kept and not chosen.approximation else found, chosen
    )


def _draw(run: Run, state: RunState, rounds: Iterator[Draws], ess: float) -> None:
    run.progress.begin("Sampling", math.ceil(ess), "ESS", int(min(state.draws.ess, ess)))
    for draws in rounds:
        state.draws = draws
        run.progress.reach(draws.ess)
        run.save(state)


def _over_budget(run: Run, state: RunState, warming: Warming, warm: WarmUp) -> Estimate:
    """The corrected smooth posterior, unless there is still the block filter to try."""
    problem, streams, ess, first = (
        warming.chosen.problem,
        warming.streams.child("corrected"),
        run.options.ess,
        run.problem.legs[0],
    )
    state.may_go_further = True
    reason = (
        f"The exact posterior would cost about {duration(state.exact_cost or 0)} on two cores, over the budget of "
        f"{duration(run.budget)}; to get it, {_GO_FURTHER}"
    )
    if warm.has_collapsed:
        reason, state.exact_cost = "The exact posterior is out of reach, as every affordable filter collapses.", None
    if warming.chosen.name == choice.SIMULATED and choice.may_take_blocks(problem, run.options):
        raise FitError(reason)
    chosen = warming.chosen.by_moments("it is the moment filter's, corrected by some simulated estimates")
    likelihood = (
        CorrectedLikelihood(chosen.likelihood, problem.prior.scale, warm.correction)
        if warm.correction
        else chosen.likelihood
    )
    around = problem.prior.scale.from_free(warm.ladder[-1].sample_bulk(streams, AROUND))
    effort, own = likelihood.tune(None, streams, Typical.among(around), np.inf), RunState()
    sampler = warming.sampler(warm, likelihood, effort, streams)
    _draw(replace(run, checkpoint=None), own, sampler.rounds(own.draws, ess, max(run.budget, _LEAST_BUDGET)), ess)
    state.notes.append(reason)
    counts = run.simulator.counts
    if first.opening and counts.events > 1000 * counts.simulations:  # in one interval of a path
        values = problem.completed(around[:1, : len(problem.model.parameters)])
        start = first.opening.draw(streams, values)[0][0]
        state.notes += faults.step_advice(problem.system, values[0], first.fixed, start, problem.legs[-1].duration)
    return weighed_estimate(run, state, sampler.weighed(own.draws), chosen, is_corrected=True)
