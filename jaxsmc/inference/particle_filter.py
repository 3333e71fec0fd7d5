"""Particle filters at fixed parameter values. Their likelihood estimates are unbiased.

Many filters run together: parameter vectors × particles fill the same lockstep kernel. The plans and particle
counts are fixed beforehand, by a separate pilot.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxsmc.inference.assimilation import Assimilation
from jaxsmc.inference.options import Options
from jaxsmc.inference.plans import Plan, simulation_cost, table_cost
from jaxsmc.inference.problem import Interval, Problem
from jaxsmc.inference.simulator import Simulator, Work
from jaxsmc.inference.sources import Cloud, CloudSource
from jaxsmc.inference.streams import Streams
from jaxsmc.results.weights import resample

_MOST_PARTICLES_AT_ONCE = 1 << 19
_PARTICLES_PER_TABLE = 64  # when the particles' states differ, so do their best guides

# Called after each row with each particle's parent (None at the start of a series) and log weight.
Watcher = Callable[[Interval, np.ndarray | None, np.ndarray], None]


@dataclass(frozen=True)
class Stage:
    """How to simulate one interval of a filter."""

    plan: Plan
    max_events: int
    variance: float = 1.0  # of one particle's weight, relative to its mean squared
    cost: float = 0.0  # of one particle
    fixed_cost: float = 0.0  # for each filter


def pilot_stages(problem: Problem, simulator: Simulator, streams: Streams, options: Options, values: np.ndarray, stages: list[Stage]) -> None:
    """Fill `stages` from a pilot filter at one parameter vector. If a row fails, the earlier stages remain."""
    system = problem.system
    cloud = Cloud(values[None], np.zeros((1, len(system.state_names)), np.int32), np.zeros(1))
    # Without a pilot of its own, a forced plan is measured on a small pool.
    options, longest = replace(options, ess=1000 if options.may_guide else 30), 0
    for interval in problem.intervals:
        assimilation = Assimilation(simulator, interval, CloudSource(problem, interval, cloud, 0.0), streams, options)
        pool = assimilation.run(longest, pilot_only=True)
        cloud, longest, counts, plan = pool.cloud(), pool.longest_path, pool.counts, pool.plan
        efficiency = pool.blind_efficiency if plan == Plan("blind") else pool.ess / counts.simulations
        steps = (counts.useful_steps if plan.guided else counts.events) / counts.simulations
        stages.append(
            Stage(
                Plan(plan.proposal, caution=plan.caution),
                assimilation.cap,
                max(1 / efficiency - 1, 0.02),
                simulation_cost(system, plan, steps),
                plan.guided * table_cost(system, pool.cells),
            )
        )


def run_filters(
    intervals: Sequence[Interval],
    simulator: Simulator,
    streams: Streams,
    values: np.ndarray,
    stages: Sequence[Stage],
    particles: Sequence[int],
    starts: np.ndarray | None = None,
    watch: Watcher | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """For each row of `values`: a log likelihood, and a final state drawn from its filter.

    `starts` gives each filter's state when the first interval does not open a series.
    """
    at_once = max(1, _MOST_PARTICLES_AT_ONCE // max(particles))
    if len(values) > at_once:
        runs = [slice(start, start + at_once) for start in range(0, len(values), at_once)]
        parts = [run_filters(intervals, simulator, streams, values[run], stages, particles, None if starts is None else starts[run], watch) for run in runs]
        return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])

    system, totals = simulator.system, np.zeros(len(values))
    states = np.zeros((len(values), len(system.state_names)), np.int32) if starts is None else starts
    log_weights, alive = np.zeros((len(values), 1)), np.arange(len(values))

    def absorb(log_weights: np.ndarray) -> np.ndarray:
        """Add each filter's mean weight to its total, and give the weights on a safe scale."""
        peak = log_weights.max(axis=1, keepdims=True)
        weights = np.exp(log_weights - np.where(peak > -np.inf, peak, 0))
        with np.errstate(divide="ignore"):
            totals[alive] += peak[:, 0] + np.log(weights.mean(axis=1))
        return weights

    def survivors(weights: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        rows = np.flatnonzero(totals[alive] > -np.inf)
        chosen = resample(weights[rows], count, streams.uniform(len(rows)))
        return alive[rows], (chosen + (rows - np.arange(len(rows)))[:, None] * weights.shape[1]).reshape(-1)

    weights = np.ones_like(log_weights)
    for interval, stage, count in zip(intervals, stages, particles):
        if interval.opening is None:
            alive, parents = survivors(weights, count)
            states = states.take(parents, axis=0) * system.kept
        else:
            alive, parents = alive[totals[alive] > -np.inf], None
            if len(alive):
                states, log_weights = interval.opening.draw(streams, np.repeat(values[alive], count, axis=0))
            if len(alive) and interval.opening.noisy is not None:
                if watch:
                    watch(interval, None, log_weights)
                alive, parents = survivors(absorb(log_weights.reshape(-1, count)), count)
                states = states.take(parents, axis=0)
        if not len(alive):
            return totals, np.zeros((len(values), len(system.state_names)), np.int32)
        work = _work(values[alive], states, count, stage.plan.guided and interval.known_start is None)
        accepted = simulator.advance(interval, stage.plan, work, streams.key(), stage.max_events)
        log_weights = np.full(len(states), -np.inf)
        log_weights[accepted.job], states[accepted.job] = accepted.log_weight, accepted.states
        weights = absorb(log_weights.reshape(-1, count))
        if watch:
            watch(interval, parents, log_weights)

    alive, chosen = survivors(weights, 1)
    final = np.zeros((len(values), states.shape[1]), np.int32)
    final[alive] = states[chosen]
    return totals, final


def _work(values: np.ndarray, states: np.ndarray, count: int, varied: bool) -> Work:
    """A guide table for each filter, or for each group of its particles, built at their mean state."""
    groups = max(1, count // _PARTICLES_PER_TABLE) if varied else 1
    group = np.arange(count) * groups // count
    owner = (np.arange(len(values))[:, None] * groups + group[None]).reshape(-1)
    if not varied:
        return Work(values, states[::count], owner, states)
    firsts = np.flatnonzero(np.diff(owner, prepend=-1))
    anchors = np.add.reduceat(states, firsts, dtype=np.int64) / np.diff(firsts, append=len(owner))[:, None]
    return Work(np.repeat(values, groups, axis=0), np.ceil(anchors - 0.3).astype(np.int32), owner, states)
