"""The one Gillespie loop.

Each lane simulates one path at a time, from a queue of jobs (see `lane_queue`). No path is stored.

What a run means is set by two parts, resolved at trace time. A `Proposal` may change the rates or the choice
of reaction; a `Recorder` turns the steps into a weight or a summary. The base classes do nothing, which is
plain simulation.
"""

import functools
import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmc.kernels.backend import Layout, Once
from jaxsmc.kernels.lane_queue import run_queue
from jaxsmc.kernels.network import Lanes, Network, total
from jaxsmc.kernels.random_bits import spare_uniform, threefry, uniform

FINISHED, CAPPED, OVERFLOWED, BAD_RATE = range(4)


class Jobs(NamedTuple):
    """A queue of simulations. Only the first `size` are run."""

    key: Array  # uint32[2]
    first_stream: Array  # job i uses random stream first_stream + i
    size: Array
    max_events: Array
    states: Array  # int32[species, job]
    durations: Array  # [job]
    owner: Array  # [job]: which column of `varying` the job uses
    varying: Array  # [parameter, owner]
    fixed: Array  # the remaining parameter values, shared by every job


class Results(NamedTuple):
    states: Array
    events: Array
    status: Array
    record: Any
    lane_steps: Array  # steps taken by all lanes, busy or idle


class View(NamedTuple):
    """A lane as it begins a step."""

    state: Lanes
    values: Lanes
    propensities: Lanes
    remaining: Array
    once: Once


class Step(NamedTuple):
    """What a lane did in a step. Idle lanes wait no time and fire nothing."""

    view: View
    wait: Array
    reaction: Array  # an index past the last reaction when none fired
    ratio: Array | None  # true over proposed rate of the reaction fired, else 1
    excess_rate: Array | None  # proposed minus true total rate
    uniform: Array  # independent of the step


class Proposal:
    """The process as it is. Subclasses keep a pytree of per-lane arrays, their `memory`."""

    elementwise = True  # whether it uses only elementwise arithmetic and gathers

    def begin(self, job: Array, owner: Array) -> Any:
        return ()

    def rates(self, memory: Any, view: View) -> tuple[Lanes, Array] | None:
        """Rates to simulate with, and the remaining time at which they must be renewed."""
        return None

    def choice(self, memory: Any, view: View, total: Array, wait: Array) -> Lanes | None:
        """Rates with the same total, used only to choose the reaction that fires after `wait`."""
        return None

    def renew(self, memory: Any, due: Array) -> Any:
        return memory


class Recorder:
    """Keeps nothing. Subclasses keep a pytree of per-lane float32 or int32 arrays, their `record`."""

    def begin(self, job: Array) -> Any:
        return ()

    def add(self, record: Any, step: Step) -> Any:
        return record

    def tidy(self, record: Any) -> Any:
        """Called between strides, for upkeep too dear to do at each step."""
        return record


class _Path(NamedTuple):
    state: Lanes
    # The reaction chosen and not yet applied, or a code past the last one. Applying it in the next step
    # stops XLA from recomputing the choice for every species.
    pending: Array
    remaining: Array
    lost_time: Array  # Kahan's compensation, which keeps the clock true over millions of events
    events: Array
    memory: Any
    record: Any


class _Lane(NamedTuple):
    job: Array  # negative when idle
    steps: Array
    varying: Lanes
    path: _Path


def propensities(network: Network, state: Lanes, values: Lanes) -> Lanes:
    """The rates, each zero where its reactants are not all present."""
    rates = network.rates(tuple(count.astype(jnp.float32) for count in state), values)
    result = []
    for rate, needs in zip(rates, network.needs):
        present = [count >= need for count, need in zip(state, needs) if need]
        gated = jnp.where(functools.reduce(jnp.logical_and, present), rate, 0) if present else rate
        result.append(jnp.broadcast_to(gated, state[0].shape).astype(jnp.float32))
    return tuple(result)


def _choose(rates: Lanes, draw: Array) -> Array:
    """The reaction picked by a uniform. The threshold stays below the total, so a zero rate never wins."""
    cumulative = list(itertools.accumulate(rates))
    threshold = draw * np.float32(1 - 2.0**-23) * cumulative[-1]
    reaction = jnp.zeros(draw.shape, jnp.int32)
    for index, edge in enumerate(cumulative[:-1]):
        reaction = jnp.where(threshold >= edge, np.int32(index + 1), reaction)
    return reaction


def _select(reaction: Array, options: Lanes) -> Array:
    chosen = jnp.ones(reaction.shape, jnp.float32)
    for index, option in enumerate(options):
        chosen = jnp.where(reaction == index, option, chosen)
    return chosen


class _Loop:
    """The `Stepper` for one trace."""

    def __init__(self, network: Network, layout: Layout, proposal: Proposal, recorder: Recorder, jobs: Jobs) -> None:
        self.network, self.layout, self.jobs = network, layout, jobs
        self.proposal, self.recorder = proposal, recorder
        self.fixed, self.once = tuple(jobs.fixed), Once(jobs.size)
        self.no_event = np.int32(len(network.jumps))
        self.elementwise = network.elementwise and proposal.elementwise

    def stopped(self, status: int) -> np.int32:
        return np.int32(self.no_event + 1 + status)

    def load(self, job: Array) -> _Lane:
        jobs = self.jobs
        idle = job >= jobs.size
        index = jnp.where(idle, 0, job)
        owner = take(jobs.owner, index)
        zeros = jnp.zeros_like(job)
        path = _Path(
            state=tuple(take(row, index) for row in jobs.states),
            pending=jnp.where(idle, self.stopped(FINISHED), self.no_event),
            remaining=take(jobs.durations, index),
            lost_time=zeros.astype(jnp.float32),
            events=zeros,
            memory=self.proposal.begin(index, owner),
            record=self.recorder.begin(index),
        )
        return _Lane(jnp.where(idle, -1, job), zeros, tuple(take(row, owner) for row in jobs.varying), path)

    def apply(self, state: Lanes, reaction: Array) -> Lanes:
        updated = []
        for count, changes in zip(state, zip(*self.network.jumps)):
            for index, change in enumerate(changes):
                if change:
                    count = jnp.where(reaction == index, count + np.int32(change), count)
            updated.append(count)
        return tuple(updated)

    def step(self, path: _Path, values: Lanes, bits: tuple[Array, Array]) -> _Path:
        running = path.pending <= self.no_event
        state = self.apply(path.state, path.pending)
        true_rates = propensities(self.network, state, values)
        view = View(state, values, true_rates, path.remaining, self.once)
        proposed = self.proposal.rates(path.memory, view)
        rates, renewal = (true_rates, np.float32(0)) if proposed is None else proposed

        # NaN marks a negative or NaN rate, so that one array carries the total and the verdict.
        valid = functools.reduce(jnp.logical_and, [rate >= 0 for rate in true_rates])
        total_rate = jnp.where(valid, total(rates), np.float32(np.nan))
        wait = -jnp.log(uniform(bits[0])) / jnp.abs(total_rate)
        room = jnp.maximum(path.remaining - renewal, 0)
        fires = wait < room

        choice = self.proposal.choice(path.memory, view, total_rate, wait) or rates
        at_renewal = jnp.where(renewal > 0, self.no_event, self.stopped(FINISHED))
        outcome = jnp.where(fires, _choose(choice, uniform(bits[1])), at_renewal)
        outcome = jnp.where(total_rate == np.inf, self.stopped(OVERFLOWED), outcome)
        outcome = jnp.where(jnp.isnan(total_rate), self.stopped(BAD_RATE), outcome)
        outcome = jnp.where(running, outcome, path.pending)
        fired = outcome < self.no_event

        step = Step(
            view=view,
            wait=jnp.where(running, jnp.where(fires, wait, room), 0),
            reaction=outcome,
            ratio=None if choice is true_rates else _select(outcome, true_rates) / _select(outcome, choice),
            excess_rate=None if proposed is None else total_rate - total(true_rates),
            uniform=spare_uniform(*bits),
        )
        elapsed = wait + path.lost_time
        remaining = path.remaining - elapsed
        return _Path(
            state=state,
            pending=outcome,
            remaining=jnp.where(fired, remaining, renewal),
            lost_time=jnp.where(fired, elapsed - (path.remaining - remaining), 0),
            events=path.events + fired.astype(jnp.int32),
            memory=self.proposal.renew(path.memory, outcome == self.no_event),
            record=self.recorder.add(path.record, step),
        )

    def advance(self, lanes: _Lane, stride: Array) -> _Lane:
        streams = self.jobs.first_stream + lanes.job.astype(jnp.uint32)
        key = (self.jobs.key[0], self.jobs.key[1])

        def one_step(offset: Any, path: _Path) -> _Path:
            bits = threefry(key, streams, (lanes.steps + offset).astype(jnp.uint32))
            return self.step(path, lanes.varying + self.fixed, bits)

        if self.layout.stride is None:
            path = lax.fori_loop(np.int32(0), stride, one_step, lanes.path)
        else:
            offsets = np.arange(self.layout.stride, dtype=np.int32)
            path, _ = lax.scan(lambda path, offset: (one_step(offset, path), None), lanes.path, offsets, unroll=True)
        return lanes._replace(steps=lanes.steps + stride, path=self.enforce_limits(path))

    def enforce_limits(self, path: _Path) -> _Path:
        # A count that wrapped round is negative, and so huge when read as unsigned.
        limits = zip(path.state, self.network.ceilings)
        too_many = [count.astype(jnp.uint32) > np.uint32(ceiling) for count, ceiling in limits]
        overflowed = functools.reduce(jnp.logical_or, too_many)
        pending = jnp.where(overflowed, self.stopped(OVERFLOWED), path.pending)
        pending = jnp.where(path.events > self.jobs.max_events, self.stopped(CAPPED), pending)
        return path._replace(pending=pending, record=self.recorder.tidy(path.record))

    def is_done(self, lanes: _Lane) -> Array:
        return (lanes.path.pending > self.no_event) & (lanes.job >= 0)

    def outputs(self, lanes: _Lane) -> Any:
        path = lanes.path
        return path.state, path.events, path.pending - self.stopped(FINISHED), path.record


def take(array: Array, index: Array) -> Array:
    """A gather whose indices are known to be in range."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def run(network: Network, layout: Layout, proposal: Proposal, recorder: Recorder, jobs: Jobs) -> Results:
    """Simulate each job to the end of its duration, or until it meets a limit."""
    loop = _Loop(network, layout, proposal, recorder, jobs)
    (state, events, status, record), lane_steps = run_queue(loop, layout, jobs.size, len(jobs.durations))
    return Results(jnp.stack(state), events, status, record, lane_steps)
