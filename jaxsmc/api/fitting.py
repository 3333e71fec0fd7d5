"""One fit from start to finish.

It tries the exact method on the master equation, then the exact method on simulations, and then Liu-West. Each of the
first two gives None where it does not serve. A model with many places has the block filter before Liu-West.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxsmc.api import leading, sweeps
from jaxsmc.api.estimates import exact_estimate, liu_west_estimate
from jaxsmc.api.run import Run, RunState
from jaxsmc.errors import FitError
from jaxsmc.inference import diagnostics, verdict
from jaxsmc.inference.cloud import Cloud
from jaxsmc.inference.exact import ExactState, Target
from jaxsmc.inference.exact_tuning import ExactMethod
from jaxsmc.inference.route import Route, route
from jaxsmc.inference.sweep import Step, Sweep
from jaxsmc.inference.updating import Weighed, reweight
from jaxsmc.likelihoods import choice
from jaxsmc.likelihoods.block_filter import BlockEffort
from jaxsmc.likelihoods.choice import Choice
from jaxsmc.likelihoods.moment_filter import without_moments
from jaxsmc.likelihoods.particle_filter import ParticleFilters
from jaxsmc.likelihoods.state_space import Unserved
from jaxsmc.results.estimate import Estimate
from jaxsmc.results.tables import duration
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.simulation import faults
from jaxsmc.weights import pick

_WORTH_JOINING = 50  # the ESS of reweighted draws; with less it may be far overstated
_MANY_EVENTS = 1000  # in one interval of a path; fixed steps would be cheaper
_GO_FURTHER = "use method exact or raise exact_budget (--exact-budget); a fit with --out goes on with --resume."


def fit(run: Run, state: RunState) -> Estimate:
    with contextlib.closing(run.progress):
        if not (state.simulates or run.options.implies_simulation) and (solved := _by_master_equation(run, state)):
            return solved
        state.simulates = True
        return _after_burn_in(run, state) if run.problem.model.is_stationary else _by_simulation(run, state)


def update(run: Run, earlier: Estimate) -> Estimate:
    """Carry on from a reliable estimate, whose rows are the first of this problem's."""
    carries_on = run.is_sequential and not (run.problem.model.is_stationary or run.is_led_by_moments)
    carries_on = carries_on and run.options.likelihood != choice.MASTER_EQUATION
    start = Cloud(earlier.values, earlier.states, earlier.log_weights)
    sweep = Sweep(start, earlier.log_evidence, [Step(**one) for one in earlier.steps], earlier.trail)
    if earlier.likelihood != choice.SIMULATED or not (carries_on and sweep.has_states):
        return fit(run, RunState())  # these have no hidden state to carry on, or are better fitted again
    run = replace(run.after(earlier.counts, earlier.seconds), earlier=sweep, earlier_cost=earlier.counts["cost"])
    state = RunState(sweep.copy(), simulates=True)
    if earlier.method == "exact" and run.options.method != "liu-west":
        with contextlib.closing(run.progress), _keeping_good_rows(run, state):
            sweeps.take_rows(run, state)
        later = replace(run.problem, intervals=run.problem.intervals[len(earlier.steps) :])
        filters = ParticleFilters(later, run.simulator, run.options)
        budget = min(run.options.exact_budget, max(earlier.exact_cost or run.options.exact_budget, 1))
        kept = reweight(filters, run.streams.child("update"), start, earlier.blocks, budget)
        state.exact_cost = earlier.exact_cost
        wants_more = run.options.ess > earlier.settings["ess"]
        if kept and kept.ess >= run.options.ess / (1 if wants_more else 2):
            return exact_estimate(run, state, *kept)
        if not wants_more:
            run = replace(run, kept=kept if kept and kept.ess >= _WORTH_JOINING else None, ess_share=0.6)
    return fit(run, state)


def _by_master_equation(run: Run, state: RunState) -> Estimate | None:
    """Unless it was asked for by name, it is left if it is not the cheaper, or turns out not to serve."""
    masters = choice.solve_instead(run.problem, run.simulator, run.options, run.probes)
    if masters is None:
        return None
    try:
        chosen = choice.solved(run.problem, run.simulator, masters, run.probes)
        if state.exact is None:
            leading.by_master_equation(run, state, chosen.smooth, masters[0])
        return _exact(run, state, chosen, may_give_up=False)
    except (Unserved, FitError):
        if run.options.likelihood == choice.MASTER_EQUATION:
            raise
        state.exact, state.sweep = None, Sweep()
        return None


def _after_burn_in(run: Run, state: RunState) -> Estimate:
    """The burn-in is sized before the posterior is known, so the fit is made again if that calls for a longer one."""
    problem = choice.with_burn_in(run.problem, run.probes[:1], state.burn_in)
    while True:
        estimate = _by_simulation(replace(run, problem=problem), state)
        needed = choice.with_burn_in(run.problem, _likely_vectors(estimate))
        if not choice.is_short(problem, needed):
            unmet = [reason for reason in needed.unmet if reason not in problem.unmet]
            warnings = verdict.warning(unmet, estimate.method) + estimate.warnings
            return replace(estimate, warnings=warnings, reliable=estimate.reliable and not unmet)
        problem = needed
        state.start_again(needed.burn_in)


def _likely_vectors(estimate: Estimate) -> np.ndarray:
    chosen, units = pick(estimate.log_weights, 64, Streams(0)), estimate.unit_values
    own = [] if units is None else [units[chosen, np.arange(len(chosen)) % units.shape[1]]]
    return np.column_stack([estimate.values[chosen], *own])


def _by_simulation(run: Run, state: RunState) -> Estimate:
    options = run.options
    if not (options.method == "liu-west" or options.likelihood == choice.BLOCKS or state.gave_up):
        with _keeping_good_rows(run, state):
            if estimate := _exact_by_simulation(run, state):
                return estimate
        is_rough = any(
            one.ess < options.ess or not one.simulations for one in state.sweep.steps[len(run.earlier.steps) :]
        )
        if is_rough and not run.takes_blocks:
            state.sweep = run.earlier.copy()
    if run.takes_blocks:
        chosen = choice.in_blocks(run.problem, run.simulator, options)
        estimate = _exact(run, _ready_for(run, state, chosen), chosen, may_give_up=False)
        assert estimate is not None
        return estimate
    run = replace(run, problem=run.problem.one_by_one()) if run.problem.model.snapshots else run
    with _keeping_good_rows(run, state):
        sweeps.take_rows(run, state)
    estimate = liu_west_estimate(run, state)
    if run.is_small or run.earlier.steps or not estimate.reliable:
        return estimate
    return liu_west_estimate(run, state, sweeps.second_opinion(run))  # it may be astray with nothing to show it


@contextlib.contextmanager
def _keeping_good_rows(run: Run, state: RunState) -> Iterator[None]:
    """A FitError raised within carries the estimate up to the last good row."""
    try:
        yield
    except FitError as error:
        if not state.sweep.has_states:
            raise
        state.notes.append(f"The fit stopped early. {error}")
        # The row that fails may only be the victim of an earlier one.
        message = " Earlier: ".join([str(error), *diagnostics.outliers(run.problem, state.sweep)])
        raise FitError(message, liu_west_estimate(run, state)) from None


def _exact_by_simulation(run: Run, state: RunState) -> Estimate | None:
    """None, with the reason in `gave_up`, if there is something to fall back on and the exact posterior is too hard."""
    if state.exact is None and run.is_sequential and not run.is_led_by_moments:
        if not leading.by_pilot_run(run, state):
            _give_up_over_budget(run, state)
        elif run.is_small and run.may_give_up and state.sweep.is_tempered:
            state.gave_up = ", because no affordable filter could weigh the least likely row."
        if state.gave_up:
            return None
    if state.exact is None:
        state.pieces = 2 if run.wants_moments else None
    use_moments = bool(state.pieces) or run.is_led_by_moments
    chosen = choice.simulated(run.problem, run.simulator, run.options, use_moments, state.pieces or 2)
    if run.is_led_by_moments and chosen.smooth is None:
        state.notes += without_moments(run.problem)
    return _exact(run, _ready_for(run, state, chosen), chosen, run.may_give_up)


def _ready_for(run: Run, state: RunState, chosen: Choice) -> RunState:
    """With a proposal, and no draws that another likelihood has weighed."""
    if (exact := state.exact) is None:
        leading.by_moments(run, state, chosen)
    elif exact.effort and isinstance(exact.effort, BlockEffort) != (chosen.name == choice.BLOCKS):
        state.exact = ExactState(exact.sources, exact.shares, exact.adapted)
    return state


def _exact(run: Run, state: RunState, chosen: Choice, may_give_up: bool) -> Estimate | None:
    """Where there is nothing to fall back on, it goes as far as the budget allows."""
    prior, exact, budget, ess = run.problem.prior, state.exact, run.budget, run.fresh_ess
    assert exact is not None
    target = Target(prior, chosen.likelihood, chosen.surrogate)
    method = ExactMethod(target, run.streams.child("exact"), ess, budget, min(run.spare, budget / 2))
    run.progress.begin("Exact", ess, "ESS", int(exact.draws.ess))
    try:
        for exact in method.states(exact):  # noqa: B020
            forecast = method.forecast(exact)
            state.exact, state.exact_cost = exact, forecast.total
            run.progress.reach(exact.draws.ess)
            run.note()
            run.save(state)
            if forecast.is_finished or not exact.settled:
                continue
            trusted = exact.settled.least_ess
            way = route(exact.spent, budget, exact.draws.ess, forecast.price, may_give_up, trusted, exact.best_ess)
            if way is Route.GIVE_UP:
                _give_up_over_budget(run, state)
                return None
            if way is Route.STOP_SHORT:
                state.notes.append(f"The budget ran out at an ESS of {exact.draws.ess:.0f}. For more, {_GO_FURTHER}")
                state.stopped_short = True
                break
    except FitError as error:
        if not may_give_up:
            raise
        state.gave_up = f", because the exact method failed. {error}"
        return None
    columns = exact.draws.columns
    units = {name: one for name, one in columns.items() if name.startswith("unit_")}
    cloud = Cloud(prior.scale.from_free(columns["points"]), columns["states"], exact.draws.log_weights)
    found = Weighed(cloud, columns["blocks"], columns["truncations"])
    if run.kept and not chosen.approximation:
        state.exact_cost = state.exact_cost and state.exact_cost * run.options.ess / ess
        found = found.joined(run.kept)
    return exact_estimate(run, state, found.cloud, found.blocks, found.truncations, chosen, **units)


def _give_up_over_budget(run: Run, state: RunState) -> None:
    state.gave_up = (
        f". The exact one would cost about {duration(state.exact_cost or 0)} on two cores, over the budget of "
        f"{duration(run.budget)}; to get it, {_GO_FURTHER}"
    )
    steps, cloud, first = state.sweep.steps, state.sweep.cloud, run.problem.intervals[0]
    if cloud and np.median([one.events / max(one.simulations, 1) for one in steps]) > _MANY_EVENTS:
        state.notes += faults.step_advice(
            run.problem.system, cloud.values[0], first.fixed, cloud.states[0], first.duration
        )
