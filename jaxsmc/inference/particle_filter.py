"""Particle filters at fixed parameter values. Their likelihood estimates are unbiased.

Many filters run together: parameter vectors × particles fill the same lockstep kernel. The plans and particle
counts are fixed beforehand, by a separate pilot.
"""

from collections.abc import Callable, Sequence

import numpy as np

from jaxsmc.inference.problem import Interval
from jaxsmc.inference.shared_paths import share_paths
from jaxsmc.inference.simulator import Simulator, Work
from jaxsmc.inference.stages import Stage
from jaxsmc.inference.streams import Streams
from jaxsmc.results.weights import resample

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


def run_shared(
    intervals: Sequence[Interval],
    simulator: Simulator,
    streams: Streams,
    values: np.ndarray,
    stages: Sequence[Stage],
    paths: Sequence[int],
    block: int,
) -> tuple[np.ndarray, np.ndarray]:
    """`run_filters` for intervals that are independent and can share their paths within blocks of `values`."""
    root = Streams(streams.key())

    def run(simulator: Simulator, index: int) -> np.ndarray:
        interval, stage, count, keys = intervals[index], stages[index], paths[index], root.child("interval", index)
        assert interval.known_start is not None
        at_once, parts = block * max(1, _MOST_PARTICLES_AT_ONCE // (block * count)), []
        for some in (values[first : first + at_once] for first in range(0, len(values), at_once)):
            owner = np.repeat(np.arange(len(some)), count)
            starts = interval.known_start[None].repeat(len(owner), axis=0)
            work = Work(some, starts[: len(some)], owner, starts)
            accepted = simulator.advance(interval, stage.plan, work, keys.key(), stage.max_events, tallied=True)
            parts.append(
                share_paths(
                    simulator.system, interval, some, np.full(len(some), count), owner[accepted.job], accepted, block
                )
            )
        return np.concatenate(parts)

    totals = np.sum(simulator.spread(run, range(len(intervals))), axis=0)
    return totals, np.tile(np.asarray(intervals[-1].known_end), (len(values), 1))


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
