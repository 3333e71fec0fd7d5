"""The one Gillespie loop.

Each lane simulates one path at a time, from a queue of jobs (see `lane_queue`). No path is stored.

Rates that change with time are simulated by `thinning`.
"""

import functools
import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmc.kernels import events, thinning
from jaxsmc.kernels.backend import Layout, Once
from jaxsmc.kernels.jobs import (
    BAD_BOUND,
    BAD_RATE,
    CAPPED,
    FINISHED,
    OVERFLOWED,
    Jobs,
    Proposal,
    Recorder,
    Results,
    Step,
    View,
    followed,
    propensities,
)
from jaxsmc.kernels.lane_queue import run_queue
from jaxsmc.kernels.network import Lanes, Network, in_any, lane_total
from jaxsmc.kernels.random_bits import Generator, Seed, spare_uniform, two_words, uniform
from jaxsmc.kernels.stacks import columns, row_sum, take

_SPARE_STEPS = 1 << 16
_UNROLLED = 2  # steps of a fixed stride. A GPU runs a loop of known length without the host, and more compile slowly


class _Path(NamedTuple):
    """What the loop carries from event to event."""

    state: Lanes
    # The reaction chosen and not yet applied, or a code past the last one. Applying it in the next step
    # stops XLA from recomputing the choice for every species.
    pending: Array
    remaining: Array
    lost_time: Array  # Kahan's compensation, which keeps the clock true over millions of events
    events: Array
    generator: Generator
    window: Array | None  # for rates that change with time
    unguided: Array | None
    memory: Any
    record: Any


class _Lane(NamedTuple):
    """A path, and the job that it serves."""

    job: Array  # negative when idle
    steps: Array
    varying: Lanes
    path: _Path


def _choose(rates: Lanes, draw: Array) -> Array:
    """The reaction picked by a uniform. The threshold stays below the total, so a zero rate never wins."""
    if rates[0].ndim > 1:
        return _choose_row(jnp.vstack(rates), draw)
    cumulative = list(itertools.accumulate(rates))
    threshold = draw * np.float32(1 - 2.0**-23) * cumulative[-1]
    reaction = jnp.zeros(draw.shape, jnp.int32)
    for index, edge in enumerate(cumulative[:-1]):
        reaction = jnp.where(threshold >= edge, np.int32(index + 1), reaction)
    return reaction


def _choose_row(rates: Array, draw: Array) -> Array:
    """The last with any rate that begins at or below the threshold."""
    threshold = draw * row_sum(rates)

    def visit(carry: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        (so_far, chosen), (index, rate) = carry, row
        return (so_far + rate, jnp.where((so_far <= threshold) & (rate > 0), index, chosen)), None

    start, places = (jnp.zeros_like(draw), jnp.zeros(draw.shape, jnp.int32)), jnp.arange(len(rates), dtype=jnp.int32)
    return lax.scan(visit, start, (places, rates), unroll=4)[0][1]


def _select(reaction: Array, options: Lanes) -> Array:
    if options[0].ndim > 1:
        table, lanes = jnp.vstack(options), len(reaction)
        found = take(table.ravel(), jnp.clip(reaction, 0, len(table) - 1) * lanes + jnp.arange(lanes, dtype=jnp.int32))
        return jnp.where((reaction >= 0) & (reaction < len(table)), found, 1)
    chosen = jnp.ones(reaction.shape, jnp.float32)
    for index, option in enumerate(options):
        chosen = jnp.where(reaction == index, option, chosen)
    return chosen


def _has_negative(rates: Lanes) -> Array:
    """Read as unsigned, a negative number is above -0, and the largest takes one operation a rate to find."""
    if rates[0].ndim > 1:
        return in_any([rate < 0 for rate in rates])
    largest = functools.reduce(jnp.maximum, [lax.bitcast_convert_type(rate, jnp.uint32) for rate in rates])
    return largest > np.float32(-0.0).view(np.uint32)


class _Loop:
    """The `Stepper` for one trace."""

    def __init__(self, network: Network, layout: Layout, proposal: Proposal, recorder: Recorder, jobs: Jobs) -> None:
        self.network, self.layout, self.jobs = network, layout, jobs
        self.proposal, self.recorder = proposal, recorder
        self.fixed, self.once = network.split(jobs.fixed), Once(jobs.size)
        self.no_event, self.fire = np.int32(network.choices), network.firing(jobs.fixed)
        self.key = jobs.key[0], jobs.key[1]
        self.generators = Seed(self.key, jobs.first_stream + jnp.arange(len(jobs.owner), dtype=jnp.uint32)).generator()
        self.span = jobs.durations.max()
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
            state=tuple(columns(rows, index) for rows in self.network.split(jobs.states)),
            pending=jnp.where(idle, self.stopped(FINISHED), self.no_event),
            remaining=take(jobs.durations, index),
            lost_time=zeros.astype(jnp.float32),
            events=zeros,
            generator=tuple(take(words, index) for words in self.generators),
            window=None if self.network.rate_bounds is None else take(jobs.durations, index),
            unguided=None if jobs.unguided is None else take(jobs.unguided.astype(jnp.int32), index),
            memory=self.proposal.begin(index, owner),
            record=self.recorder.begin(index),
        )
        varying = tuple(columns(rows, owner) for rows in self.network.split(jobs.varying))
        return _Lane(jnp.where(idle, -1, job), zeros, varying, path)

    def wait_at_constant_rates(self, proposal: Proposal, path: _Path, view: View, exponential: Array) -> thinning.Wait:
        true_rates, proposed = view.propensities, proposal.factors(path.memory, view)
        factors, renewal = proposed or ((), np.float32(0))
        rates = true_rates if proposed is None else tuple(rate * factor for rate, factor in zip(true_rates, factors))
        # NaN marks a negative or NaN rate, so that one array carries the total and the verdict.
        total_rate = followed(view.unguided, lane_total(true_rates), lane_total(rates))
        total_rate = self.once(jnp.where(_has_negative(true_rates), np.float32(np.nan), total_rate))
        wait = exponential / jnp.abs(total_rate)
        room = jnp.maximum(path.remaining - renewal, 0)
        choice = proposal.choice(path.memory, view, total_rate, wait) or rates
        excess = None if proposed is None else lane_total(rates) - lane_total(true_rates)
        return thinning.Wait(total_rate, wait, room, renewal, true_rates, choice, excess)

    def step(self, path: _Path, values: Lanes, seed: Seed) -> _Path:
        network, proposal, pending = self.network, self.proposal, path.pending
        state, generator = self.fire(path.state, pending, path.generator)
        bits, generator = two_words(generator)
        if any(event.condition for event in network.events):
            now = self.span - path.remaining
            state, failure = events.triggered(network, path.state, now, state, now, values, seed)
            pending = jnp.where(failure > 0, self.stopped(BAD_BOUND) + failure, pending)
        running, exponential = pending <= self.no_event, -jnp.log(uniform(bits[0]))
        unguided = None if path.unguided is None else path.unguided > 0
        if path.window is None:
            rates = propensities(network, state, values)
            # In matrix form, each pass over the rows would otherwise work them out again.
            rates = tuple(map(self.once, rates)) if rates[0].ndim > 1 else rates
            view = View(state, values, rates, path.remaining, self.once, unguided)
            found = self.wait_at_constant_rates(proposal, path, view, exponential)
        else:
            view = View(state, values, (), path.remaining, self.once, unguided)
            found = thinning.wait(network, proposal, path.memory, view, self.span, path.window, exponential)
        fires = found.wait < found.room
        # Thinning may stop short of the renewal, at the end of its window or at a candidate that it rejects.
        renews = ~fires if found.to_renewal is None else ~fires & found.to_renewal

        otherwise = jnp.where(renews & (found.renewal <= 0), self.stopped(FINISHED), self.no_event)
        outcome = jnp.where(fires, _choose(followed(unguided, found.true, found.choice), uniform(bits[1])), otherwise)
        outcome = jnp.where(found.total_rate == np.inf, self.stopped(OVERFLOWED), outcome)
        outcome = jnp.where(jnp.isnan(found.total_rate), self.stopped(BAD_RATE), outcome)
        if found.unbounded is not None:
            outcome = jnp.where(found.unbounded, self.stopped(BAD_BOUND), outcome)
        outcome = jnp.where(running, outcome, pending)
        fired = outcome < self.no_event
        moves_on = fired if found.to_renewal is None else running & ~renews & (outcome <= self.no_event)

        chosen = outcome if found.to_renewal is None else jnp.where(fires, outcome, -1)
        step = Step(
            # Under thinning these are the rates at one moment of the wait, which is enough to learn tilts from.
            view=view._replace(propensities=found.true[: len(network.jumps)]),
            wait=jnp.where(running, jnp.where(fires, found.wait, found.room), 0),
            reaction=outcome,
            ratio=None if found.choice is found.true else _select(chosen, found.true) / _select(chosen, found.choice),
            excess_rate=found.excess_rate,
            uniform=spare_uniform(*bits),
        )
        elapsed = (found.wait if found.to_renewal is None else step.wait) + path.lost_time
        remaining = path.remaining - elapsed
        return _Path(
            state=state,
            pending=outcome,
            remaining=jnp.where(moves_on, remaining, found.renewal),
            lost_time=jnp.where(moves_on, elapsed - (path.remaining - remaining), 0),
            events=path.events + fired.astype(jnp.int32),
            generator=generator,
            window=found.window,
            unguided=path.unguided,
            memory=proposal.renew(path.memory, (outcome == self.no_event) & ~moves_on),
            record=self.recorder.add(path.record, step),
        )

    def advance(self, lanes: _Lane, stride: Array) -> _Lane:
        streams, values = self.jobs.first_stream + lanes.job.astype(jnp.uint32), lanes.varying + self.fixed

        def step(offset: Any, path: _Path) -> _Path:
            return self.step(path, values, Seed(self.key, streams).child(lanes.steps + offset))

        if self.layout.stride is None:
            path = lax.fori_loop(np.int32(0), stride, step, lanes.path)
        else:
            path = lax.fori_loop(np.int32(0), np.int32(self.layout.stride), step, lanes.path, unroll=_UNROLLED)
        if path.window is not None:  # a bound that never tightens must not hold a lane for ever
            stuck = (lanes.steps >> 4 > self.jobs.max_events // 8 + _SPARE_STEPS) & (path.pending <= self.no_event)
            path = path._replace(pending=jnp.where(stuck, self.stopped(CAPPED), path.pending))
        return lanes._replace(steps=lanes.steps + stride, path=self.enforce_limits(path))

    def enforce_limits(self, path: _Path) -> _Path:
        pending = jnp.where(self.network.has_overflowed(path.state), self.stopped(OVERFLOWED), path.pending)
        pending = jnp.where(path.events > self.jobs.max_events, self.stopped(CAPPED), pending)
        return path._replace(pending=pending, record=self.recorder.tidy(path.record))

    def is_done(self, lanes: _Lane) -> Array:
        return (lanes.path.pending > self.no_event) & (lanes.job >= 0)

    def outputs(self, lanes: _Lane) -> Any:
        path = lanes.path
        return path.state, path.events, path.pending - self.stopped(FINISHED), path.record


def run(network: Network, layout: Layout, proposal: Proposal, recorder: Recorder, jobs: Jobs) -> Results:
    """Simulate each job to the end of its duration, or until it meets a limit."""
    loop = _Loop(network.for_events, layout, proposal, recorder, jobs)
    (state, events, status, record), lane_steps = run_queue(loop, layout, jobs.size, len(jobs.durations))
    return Results(network.join(state), events, status, record, lane_steps)
