"""Particle filters at fixed parameter values. Their likelihood estimates are unbiased.

Many filters run together: parameter vectors × particles fill the same lockstep kernel. The plans and particle
counts are fixed beforehand, by a separate pilot.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from jaxsmc.likelihoods.interface import NOISE, PILOT_ESS, Effort, least_cost_particles, whole
from jaxsmc.likelihoods.pilots import Stage, pilot_stages
from jaxsmc.problem.binding import Problem
from jaxsmc.problem.intervals import Interval
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.simulation.options import Options
from jaxsmc.simulation.simulator import Simulator, Work
from jaxsmc.weights import resample

FEWEST_PARTICLES = 8
_MOST_PARTICLES_AT_ONCE = 1 << 16
_PARTICLES_PER_TABLE = 64  # when the particles' states differ, so do their best guides

# Called after each row with each particle's parent (None at the start of a series) and log weight.
Watcher = Callable[[Interval, np.ndarray | None, np.ndarray], None]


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
    at_once = max(1, int(_MOST_PARTICLES_AT_ONCE / max(sum(particles) / len(particles), max(particles) / 16)))

    def run(simulator: Simulator, first: int) -> tuple[np.ndarray, np.ndarray]:
        some = slice(first, first + at_once)
        return _filter(
            intervals,
            simulator,
            root.child("filters", first),
            values[some],
            stages,
            particles,
            None if starts is None else starts[some],
            watch,
        )

    root = Streams(streams.key())
    totals, states = zip(*simulator.spread(run, range(0, len(values), at_once)))
    return np.concatenate(totals), np.concatenate(states)


def _filter(
    intervals: Sequence[Interval],
    simulator: Simulator,
    streams: Streams,
    values: np.ndarray,
    stages: Sequence[Stage],
    particles: Sequence[int],
    starts: np.ndarray | None,
    watch: Watcher | None,
) -> tuple[np.ndarray, np.ndarray]:
    system, totals = simulator.system, np.zeros(len(values))
    states = np.zeros((len(values), len(system.state_names)), np.int32) if starts is None else starts
    alive = np.arange(len(values))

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

    weights: np.ndarray = np.ones((len(values), 1))
    for interval, stage, count in zip(intervals, stages, particles):
        if interval.opening is None:
            alive, parents = survivors(weights, count)
            states = states.take(parents, axis=0) * interval.kept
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


@dataclass(frozen=True)
class ParticleFilters:
    problem: Problem
    simulator: Simulator
    options: Options
    on_batch: Callable[[], None]

    def plan(self, streams: Streams, typical: np.ndarray) -> Effort:
        stages = list(pilot_stages(self.problem, self.simulator, streams, self.options, typical, PILOT_ESS))
        particles = least_cost_particles(stages)
        # An easy row must still carry enough of the hidden state on to the next.
        return Effort(
            stages, whole(np.maximum(particles / NOISE, max(FEWEST_PARTICLES, particles.mean() / NOISE / 2))), 1
        )

    def estimate(self, effort: Effort, streams: Streams, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = self.problem.intervals
        return run_filters(
            rows, self.simulator, streams, values, effort.stages, effort.particles, watch=lambda *_: self.on_batch()
        )
