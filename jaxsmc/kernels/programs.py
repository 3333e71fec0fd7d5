"""The compiled entry points: a simulator with each proposal and recorder.

Data, parameter values and the number of jobs are arguments, so none of them causes a recompile.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmc.kernels import events, fixed_steps, gillespie, lanes, linear_noise, steering, timed
from jaxsmc.kernels.backend import Layout, Once, stage
from jaxsmc.kernels.bridge import Bridge
from jaxsmc.kernels.coupling import Coupling
from jaxsmc.kernels.guide import Guide
from jaxsmc.kernels.jobs import BAD_BOUND, BAD_RATE, CAPPED, FINISHED, OVERFLOWED, Jobs, Proposal, Recorder, Results
from jaxsmc.kernels.linear_noise import Grid, Tables
from jaxsmc.kernels.network import Network, Target, in_any
from jaxsmc.kernels.path_weights import PathWeight, WeightAndTally, with_unguided
from jaxsmc.kernels.random_bits import Seed, threefry
from jaxsmc.kernels.stacks import store
from jaxsmc.kernels.tiles import tiled
from jaxsmc.kernels.tilting import Tilt, Tilts
from jaxsmc.kernels.wide import WideNetwork
from jaxsmc.kernels.wide_steps import WideStepper

_MANY_COLUMNS = 4


class Variant(NamedTuple):
    """Everything that a program is specialised on."""

    network: Network
    layout: Layout
    guided: bool = False
    steered: bool = False
    rule: steering.Rule | None = None  # None is the local-linear rule
    coupled: bool = False
    tallied: bool = False
    scored: bool = False
    tilted: bool = False
    bridged: bool = False

    @property
    def has_many_columns(self) -> bool:
        """So many that are not plain sums of counts that weighing the paths is much of the work."""
        return sum(not any(readout) for readout in self.network.readouts) >= _MANY_COLUMNS


class Batch(NamedTuple):
    """One interval's simulations. Fields that a variant does not use are None."""

    jobs: Jobs
    target: Target
    half_widths: Array | None = None  # [job], in log speed
    settings: steering.Settings | None = None
    tables: linear_noise.Request | None = None
    tilts: Tilts | None = None
    unguided_share: Array | None = None  # the chance with which `jobs.unguided` was drawn
    arrivals: tuple[Array, Array] | None = None  # [delay, job]: what is due already, and the share of new firings


class Ends(NamedTuple):
    """Each path's last state and weight, for one interval."""

    log_weight: Array  # -inf for a path that did not finish; NaN if the noise's arguments were invalid
    states: Array
    events: Array
    status: Array
    lane_steps: Array
    log_speed: Array | None
    firings: Array | None
    exposures: Array | None
    scores: Array | None

    def sums(self, size: Array) -> Array:
        """Over the jobs in use: their number, their events, those capped, those overflowed, and the lanes' steps."""
        running = jnp.arange(len(self.status)) < size
        events = jnp.where(running, self.events, 0).astype(jnp.float32).sum()
        stopped = [jnp.sum(running & (self.status == status)) for status in (CAPPED, OVERFLOWED)]
        return jnp.stack([jnp.asarray(total, jnp.float32) for total in (size, events, *stopped, self.lane_steps)])

    def fault(self, size: Array, labels: Array) -> Array:
        """The status, label and state of a path with an invalid rate or density; or else all negative."""
        faulty = (jnp.arange(len(self.status)) < size) & ((self.status >= BAD_RATE) | jnp.isnan(self.log_weight))
        culprit = jnp.argmax(faulty)
        found = jnp.concatenate([jnp.stack([self.status[culprit], labels[culprit]]), self.states[:, culprit]])
        return jnp.where(faulty[culprit], found, -1)


def queued_under_vmap(function: Callable[..., Any], layout: Layout) -> Callable[..., Any]:
    """One call already fills a core's vector units, so on a CPU `vmap` runs its calls in turn.

    Batching the loops instead would make every call wait for the slowest, and copy its results at each refill.
    """
    return jax.custom_batching.sequential_vmap(function) if layout.on_cpu else function


@stage
def _tables(static: tuple[Network, Layout], request: linear_noise.Request) -> Tables:
    network, layout = static
    return queued_under_vmap(lambda single: linear_noise.build_tables(network, layout, single), layout)(request)


def _simulate(network: Network, layout: Layout, proposal: Proposal, recorder: Recorder, jobs: Jobs) -> Results:
    """One interval, and the timed event that ends it."""
    if network.steps_at is None:
        results = gillespie.run(network, layout, proposal, recorder, jobs)
    else:
        stepper = WideStepper if isinstance(network, WideNetwork) else fixed_steps.Stepper
        results = stepper(network, layout, proposal, jobs).run(isinstance(recorder, WeightAndTally))
    if network.event_at is None:
        return results

    def after_event(which: Array) -> Results:
        job = jnp.arange(len(jobs.owner), dtype=jnp.int32)
        seed = Seed((jobs.key[0], jobs.key[1]), jobs.first_stream + job.astype(jnp.uint32)).child(np.uint32(1 << 31))
        values, span = jobs.values(network), jobs.durations.max()
        due = (job < jobs.size) & (results.status == FINISHED) & (jobs.durations == span)
        state, failure = events.timed(network, which, due, network.split(results.states), values, span, seed)
        status = jnp.where(due & network.has_overflowed(state), OVERFLOWED, results.status)
        states, status = network.join(state), jnp.where(failure > 0, BAD_BOUND + failure, status)
        residues = None if results.residues is None else jnp.where(states == results.states, results.residues, 0)
        return results._replace(states=states, status=status, residues=residues)

    which = jobs.fixed[network.event_at].astype(jnp.int32)
    return lax.cond(which > 0, after_event, lambda _: results, which)


def _simulate_scaled(network: Network, layout: Layout, tilts: Tilts, jobs: Jobs) -> Results:
    """Under constant factors the tallies give the weight, which is cheaper than keeping it at each event."""
    followed = tilts if jobs.unguided is None else tilts._replace(factors=jnp.where(jobs.unguided, 1, tilts.factors))
    tallies = WeightAndTally(len(tilts.factors), weighs=False)
    results = _simulate(network, layout, Tilt(network, followed), tallies, jobs._replace(unguided=None))
    tally = tiled(
        network, layout, lambda _, tally, factors: tally.weighed(factors), jobs, results.record, tilts.factors
    )
    return results._replace(record=tally)


def _log_density(variant: Variant, jobs: Jobs, states: Array, target: Target) -> Array:
    """Most stages of a twisted filter end at no row, and skip it."""
    network = variant.network

    def of_tile(jobs: Jobs, states: Array, delayed: Array | None) -> Array:
        # Fused with these gathers, the density would be scalar code.
        values = jobs.values(network, once := Once(jobs.size))
        return once(network.log_density(network.split(states), values, target._replace(delayed=delayed)))

    def at_the_row() -> Array:
        return tiled(network, variant.layout, of_tile, jobs, states, target.delayed)

    if not (network.noisy and variant.tilted):
        return at_the_row()
    return lax.cond((target.seen | (target.side != 0)).any(), at_the_row, lambda: jnp.zeros_like(jobs.durations))


def run_batch(variant: Variant, batch: Batch, guidance: tuple[Tables, Grid, Target] | None) -> Ends:
    network, jobs, target = variant.network, batch.jobs, batch.target
    duration = jobs.durations[0]
    proposal, recorder = Proposal(), Recorder()
    if batch.half_widths is not None:
        recorder = Coupling(network, target, duration, batch.half_widths)
        jobs = jobs._replace(durations=recorder.horizons)
    elif variant.tallied:
        recorder = WeightAndTally(len(network.jumps))
    elif variant.guided or variant.steered or batch.tilts is not None:
        recorder = PathWeight()
    if guidance is not None:
        proposal = Guide(network, *guidance[:2], timed.aim(network, guidance[2]), duration)
    elif batch.settings is not None:
        rule = variant.rule or steering.local_linear(network, batch.settings)
        proposal = steering.Steering(rule, batch.settings, target, duration, jobs.durations)
    elif batch.tilts is not None:
        aim = timed.aim(network, target)
        proposal = Bridge(network, batch.tilts, aim, duration) if variant.bridged else Tilt(network, batch.tilts)

    scored = steering.Scored(recorder, proposal) if variant.scored and isinstance(proposal, steering.Steering) else None

    if batch.tilts is not None and not variant.bridged and variant.tallied and network.has_constant_rates:
        results = _simulate_scaled(network, variant.layout, batch.tilts, jobs)
    else:
        results = _simulate(network, variant.layout, proposal, scored or recorder, jobs)
    results, log_rate = timed.fire(network, jobs, target, results) if network.timed else (results, jnp.zeros(()))
    if batch.arrivals is not None:
        fresh = network.delayed_firings(results.states)
        target = target._replace(delayed=batch.arrivals[0] + batch.arrivals[1] * fresh)
    finished, states = results.status == FINISHED, results.states
    if variant.has_many_columns and network.steps_at is None:
        # The queue writes job by job. Unless they are stored the other way round, their readers are scalar code.
        states = lax.div(states, (jobs.size >= 0).astype(jnp.int32))
    log_speed = firings = exposures = scores = None
    if scored:
        results, scores = results._replace(record=results.record[0]), jnp.stack(results.record[2:])
    if isinstance(recorder, Coupling):
        log_weight, log_speed, drawn = recorder.finish(results.record)
        states = jnp.where(finished[None] & (log_weight > -jnp.inf)[None], drawn, states)
    else:
        own = results.record.log_weight if variant.tallied else results.record
        log_weight = _log_density(variant, jobs, states, target)
        if any(network.is_positive):  # a step may overshoot zero, and a negative mean then explains no data
            signs = lanes.picked(network.split(states), np.flatnonzero(network.is_positive))
            has_left = finished & jnp.isnan(log_weight) & in_any([bits < 0 for bits in signs])
            results, finished = (
                results._replace(status=jnp.where(has_left, OVERFLOWED, results.status)),
                finished & ~has_left,
            )
        if (share := batch.unguided_share) is not None:
            own = tiled(network, variant.layout, lambda _, own: with_unguided(own, share), jobs, own)
        log_weight += own if isinstance(own, Array) else 0
        log_weight = jnp.where(log_rate > -jnp.inf, log_weight + log_rate, -jnp.inf) if network.timed else log_weight
    if variant.tallied:
        firings, exposures = (jnp.stack(rows).astype(jnp.float32) for rows in results.record[1:])
    log_weight = jnp.where(finished, log_weight, -jnp.inf)
    return Ends(
        log_weight, states, results.events, results.status, results.lane_steps, log_speed, firings, exposures, scores
    )


@stage
def _ends(variant: Variant, batch: Batch, guidance: tuple[Tables, Grid, Target] | None) -> Ends:
    return queued_under_vmap(lambda *call: run_batch(variant, *call), variant.layout)(batch, guidance)


def advance(variant: Variant, batch: Batch) -> Ends:
    """Simulate one interval for each job, and weigh the paths against a row of data."""
    if batch.tables is None:
        return _ends(variant, batch, None)
    tables = _tables((variant.network, variant.layout), batch.tables)
    return _ends(variant, batch._replace(tables=None), (tables, batch.tables.grid, batch.tables.target))


def predict(variant: Variant, request: linear_noise.Request) -> Array:
    """The linear noise approximation's log density of a row. Nothing is simulated."""
    return _tables((variant.network, variant.layout), request).log_predictive


class Legs(NamedTuple):
    """Consecutive intervals to simulate. Only the first `size` are run."""

    jobs: Jobs  # its `durations` and `fixed` are replaced for each leg
    size: Array
    numbers: Array  # [leg]: of each one's random streams
    durations: Array  # [leg]
    fixed: Array  # [leg, parameter]
    kept: Array  # [leg, species]: 0 for a counter that restarts with the leg


class Trajectories(NamedTuple):
    """Each path's state at every time asked for."""

    states: Array  # [leg, species, job]
    status: Array  # [leg, job]; a path that meets a limit stays stopped
    events: Array  # [leg, job]
    residues: Array | None  # like `states`, if the jobs have them
    lane_steps: Array


@stage
def trajectories(variant: Variant, legs: Legs) -> Trajectories:
    """Plain simulation, with the state recorded at the end of each leg."""
    jobs = legs.jobs

    def run_leg(index: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        states, residues, status, so_far = carry
        alive, kept = status == FINISHED, legs.kept[index][:, None]
        leg = jobs._replace(
            key=jnp.stack(threefry(jobs.key, np.uint32(0), legs.numbers[index])),
            states=states * kept,
            durations=jnp.where(alive, legs.durations[index], -1),
            fixed=legs.fixed[index],
            residues=None if residues is None else residues * kept,
        )
        results = _simulate(variant.network, variant.layout, Proposal(), Recorder(), leg)
        status = jnp.where(alive, results.status, status)
        stacks = store(so_far[:4], index, (results.states, status, results.events, results.residues))
        return results.states, results.residues, status, Trajectories(*stacks, so_far.lane_steps + results.lane_steps)  # type: ignore[call-arg]

    per_job = jnp.zeros((len(legs.durations), len(jobs.owner)), jnp.int32)
    states = jnp.zeros((len(legs.durations), *jobs.states.shape), jnp.int32)
    # A negative duration marks a path that an earlier call has stopped.
    status = jnp.where(jobs.durations < 0, np.int32(CAPPED), np.int32(FINISHED))
    residues = None if jobs.residues is None else states.astype(jnp.float32)
    start = jobs.states, jobs.residues, status, Trajectories(states, per_job, per_job, residues, jnp.float32(0))
    return lax.fori_loop(np.int32(0), legs.size, run_leg, start)[3]
