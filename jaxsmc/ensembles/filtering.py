"""The particle filter: many of them in one compiled loop over the legs, with the resampling inside it.

It is a twisted auxiliary particle filter (Guarniero, Johansen and Lee 2017). A twisting function ψ(x) stands for the
chance of all the later rows. After each leg, particle i of weight w_i is resampled with the chance

    c_i = (1 - α - β) w_i ψ(x_i) / Σ w ψ  +  α w_i  +  β e_i,

and its children have weight w_i / (n c_i). The share α is a bootstrap filter within the twisted one. The share β is
spread evenly over strata, by which species are extinct and by the weight's order of magnitude, so that neither the last
survivors nor the heirs of a rare event are lost. The children move by the proposal, or with the chance α by the true
rates. So the estimate is unbiased, and no weight is unbounded, however poor ψ and the proposal are.

Each filter has its own parameter values. At each leg the living filters' particles fill one queue of jobs, filter by
filter, and each leg has its own number of particles.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmc.approximations.learnt_twist import Learnt
from jaxsmc.ensembles import arrivals
from jaxsmc.ensembles.systematic import Particles, resample
from jaxsmc.kernels import linear_noise, programs, steering
from jaxsmc.kernels.backend import Layout, Once, stage
from jaxsmc.kernels.jobs import Jobs, mean_propensities
from jaxsmc.kernels.network import Network, Target, lane_total
from jaxsmc.kernels.random_bits import threefry, uniform
from jaxsmc.kernels.stacks import columns, fetch, joined, picked_rows, store, take
from jaxsmc.kernels.tiles import by_owner, tiled
from jaxsmc.kernels.tilting import Tilts

_PATTERNS = 16  # of extinct species; with over four counts, some share a place
_DIGITS = 3  # of a sum in fixed point, each of ten bits or more
_BANDS, _BAND_WIDTH = 4, 4.0  # of log weight
_RARE_FIRINGS = 0.2  # the fewest that any possible reaction is given in a leg, for each unit of β
_STEEPEST, _MOST_FIRINGS = 3.0, 2.0  # a reaction's factor may pass the first only while it fires less than the second


class Twist(Protocol):
    """A twisting function at one leg, as a pytree. `states` is [state, job], and so is the filter's axis."""

    def log_value(self, network: Network, jobs: Jobs, states: Array, once: Once) -> Array:
        """At the leg's end."""

    def tilt(self, network: Network, jobs: Jobs, once: Once) -> Tilts:
        """For paths from the leg's start."""

    def for_filters(self, select: Callable[[Any], Any]) -> Self:
        """With `select` applied to the arrays whose last axis is the filter."""


class Defence(NamedTuple):
    """The shares that do not follow the twisting function."""

    unguided: Any  # α
    exploring: Any  # β


class Rows(NamedTuple):
    """Consecutive stretches of time, along the first axis."""

    duration: Array
    particles: Array  # for each filter
    fixed: Array
    target: Target
    kept: Array  # [row, state]: 0 where the state is forgotten, to start again from `restart`
    restart: Array
    guidance: tuple[linear_noise.Grid, Target] | None
    settings: steering.Settings | None = None
    bridged: Any = None
    share: Any = None  # of each vector's log ratio, which joins the weights here
    twist: Twist | None = None
    delays: arrivals.Shares | None = None


class Filters(NamedTuple):
    """The arguments of one call: a group of filters, and the legs to take them through."""

    key: Array
    first_row: Array
    size: Array  # the rows in use
    max_events: Array
    defence: Defence
    varying: Array  # [parameter, vector]
    log_ratios: Array | None  # [vector]: where a filter has several, their prior over their proposal
    particles: Particles
    rows: Rows


class Record(NamedTuple):
    """What happened at a row."""

    log_likelihoods: Array  # [filter]
    log_twisted: Array  # [filter]: log Σ w ψ
    squared_cv: Array  # [filter]: the variance of the chances, over their mean squared
    longest: Array  # [filter]: the most events in a path with any weight
    sums: Array  # as `programs.Ends.sums`
    fault: Array  # as `programs.Ends.fault`, with the vector for the label
    parents: Array
    particles: Particles
    # To learn from, in a tallied variant.
    tallies: Array | None  # [2, source of noise, particle]: as `path_weights.Tally`
    variables: Array | None  # as `Learnt.variables`, and then log ψ


def _group_peaks(values: list[Array], groups: Array, count: int, is_sorted: bool = True) -> Array:
    """[group, value]."""
    return jax.ops.segment_max(jnp.stack(values, axis=1), groups, count, indices_are_sorted=is_sorted)


def _group_sums(layout: Layout, values: list[Array], groups: Array, count: int, is_sorted: bool = True) -> Array:
    """[group, value], of values from -1 to 1. A GPU would sort floats to add them repeatably, so it adds digits."""
    add = functools.partial(jax.ops.segment_sum, segment_ids=groups, num_segments=count, indices_are_sorted=is_sorted)
    left, base = jnp.stack(values, axis=1), np.float32(2**30 // len(groups))
    if layout.on_cpu:
        return add(left)
    total = jnp.zeros((), jnp.float32)
    for place in range(1, _DIGITS + 1):
        digits = jnp.round(left * base)
        total, left = total + add(digits.astype(jnp.int32)).astype(jnp.float32) / base**place, left * base - digits
    return total


def _tilts(variant: programs.Variant, twist: Twist, exploring: Array, jobs: Jobs) -> Tilts:
    """Rare reactions are also hastened, as in balanced failure biasing (Shahabuddin 1994)."""
    network, once = variant.network, Once(jobs.size)
    values, state, span = jobs.values(network, once), network.split(jobs.states), jobs.durations[0]
    tilts = twist.for_filters(functools.partial(by_owner, variant.layout, jobs.owner)).tilt(network, jobs, once)
    factors = []
    for factor, rate in zip(
        network.split(tilts.factors), mean_propensities(network.for_events, state, values, span / 2)
    ):
        rarity = jnp.where(rate * span > 0, 1 / (rate * span + 1e-12), 0)
        bounds = exploring * _RARE_FIRINGS * rarity, jnp.maximum(_STEEPEST, _MOST_FIRINGS * rarity)
        factors.append(once(jnp.clip(factor, *bounds)))
    return tilts._replace(factors=factors[0] if factors[0].ndim > 1 else picked_rows(factors))


def _log_twists(variant: programs.Variant, twist: Twist, jobs: Jobs, states: Array) -> tuple[Array, Array | None]:
    """And the variables to learn from, if there are any."""
    network, once = variant.network, Once(jobs.size)
    twist = twist.for_filters(functools.partial(by_owner, variant.layout, jobs.owner))
    log_twists = once(twist.log_value(network, jobs, states, once))
    if variant.tallied and isinstance(twist, Learnt):
        return log_twists, twist.variables(network, jobs, states, once)
    return log_twists, None


def _guided(variant: programs.Variant, batch: programs.Batch, row: Rows, slots: Array) -> programs.Ends:
    """Each filter has one table, built at the mean of its particles."""
    assert row.guidance is not None
    network, jobs, width, (grid, aim) = variant.network, batch.jobs, len(slots), row.guidance
    groups = jnp.where(jnp.arange(len(jobs.owner)) < jobs.size, jobs.owner, width)
    floats = list(network.as_floats(jobs.states))
    sizes = jnp.maximum(_group_peaks([jnp.abs(level) for level in floats], groups, width), 1e-30)
    shares = [level / take(size, jobs.owner) for level, size in zip(floats, sizes.T)]
    means = (_group_sums(variant.layout, shares, groups, width) * sizes).T / row.particles
    anchors = jnp.where(row.kept[:, None], jnp.stack(network.as_state(means)), row.restart[:, None])
    used = jnp.max(jnp.where(slots >= 0, jnp.arange(1, width + 1, dtype=jnp.int32), 0))
    request = linear_noise.Request(used, jobs.varying, row.fixed, anchors, row.duration, aim, grid)
    tables = linear_noise.build_tables(network, variant.layout, request)
    return programs.run_batch(variant, batch, (tables, grid, aim))


def _propagate(
    variant: programs.Variant, batch: programs.Batch, row: Rows, slots: Array, defence: Defence
) -> programs.Ends:
    """A bridged variant only tilts the legs that end at no exact count."""
    jobs = batch.jobs
    if not (variant.guided or variant.tilted):
        return programs.run_batch(variant, batch, None)
    draws = uniform(threefry(jobs.key, jnp.arange(len(jobs.owner), dtype=jnp.uint32), np.uint32(3))[0])
    batch = batch._replace(jobs=jobs._replace(unguided=draws < defence.unguided), unguided_share=defence.unguided)
    if variant.guided:
        return _guided(variant, batch, row, slots)
    assert row.twist is not None
    tilts = functools.partial(_tilts, variant, row.twist, defence.exploring)
    batch = batch._replace(tilts=tiled(variant.network, variant.layout, tilts, jobs))
    bridged, tilted = (
        functools.partial(programs.run_batch, kind, batch, None) for kind in (variant, variant._replace(bridged=False))
    )
    return lax.cond(row.bridged, bridged, tilted) if variant.bridged else tilted()


def _even_over_strata(
    variant: programs.Variant, states: Array, depths: Array, scores: Array, owner: Array, width: int
) -> Array:
    """Chances that give each filter's strata equal shares, and within each follow the scores.

    `depths` is each log weight's distance below its filter's largest.
    """
    network = variant.network
    marks = (np.int32(1) << np.arange(len(states), dtype=np.int32) % 4) * np.array(network.is_count)
    pattern = lane_total(network.split(jnp.where(states == 0, marks[:, None], 0)))
    band, strata = jnp.clip(depths / _BAND_WIDTH, 0, _BANDS - 1).astype(jnp.int32), _BANDS * _PATTERNS
    groups = owner * strata + band * _PATTERNS + (pattern & np.int32(_PATTERNS - 1))
    peaks = _group_peaks([scores], groups, width * strata, False)[:, 0]
    weights = jnp.where(scores > -jnp.inf, jnp.exp(scores - take(peaks, groups)), 0)
    totals = _group_sums(variant.layout, [weights], groups, width * strata, False).reshape(width, strata)
    return weights / take(jnp.maximum(totals * (totals > 0).sum(axis=1, keepdims=True), 1).ravel(), groups)


def _take_row(variant: programs.Variant, filters: Filters, index: Array, before: Particles) -> Record:
    row: Rows = fetch(filters.rows, index)
    network, defence = variant.network, filters.defence
    width, capacity, once = len(before.slot), len(before.chances), Once(filters.size)
    number = (filters.first_row + index).astype(jnp.uint32)
    draws = uniform(threefry(filters.key, number, 1 + jnp.arange(width, dtype=jnp.uint32))[0])
    slots, owner, parents, log_weights = resample(variant.layout, before, row.particles, draws, once)
    size = (slots.max() + 1) * row.particles
    running = jnp.arange(capacity) < size
    starts = network.join([columns(rows, parents) for rows in network.split(before.states)])
    pending = due = None
    if row.delays is not None and before.pending is not None:
        pending, due = arrivals.advanced(network, row.delays, before.pending, parents, owner, starts)
    starts = jnp.where(row.kept[:, None], starts, row.restart[:, None])
    if before.vectors is None or filters.log_ratios is None:
        # Where the state is known, what went before has no bearing, and unequal weights would only add noise.
        vectors, log_weights = (
            owner,
            jnp.where(row.kept.any(), log_weights, -jnp.log(row.particles.astype(jnp.float32))),
        )
    else:
        vectors = take(before.vectors, parents)
        log_weights = once(log_weights + row.share * take(filters.log_ratios, vectors))

    key, durations = jnp.stack(threefry(filters.key, number, np.uint32(0))), jnp.full(capacity, row.duration)
    jobs = Jobs(key, jnp.uint32(0), size, filters.max_events, starts, durations, vectors, filters.varying, row.fixed)
    ends = _propagate(
        variant, programs.Batch(jobs, row.target, settings=row.settings, arrivals=due), row, slots, defence
    )

    log_weights = jnp.where(running & (ends.log_weight > -jnp.inf), log_weights + ends.log_weight, -jnp.inf)
    scores, variables = log_weights, None
    if row.twist is not None:
        twists = functools.partial(_log_twists, variant, row.twist)
        log_twists, variables = tiled(network, variant.layout, twists, jobs, ends.states)
        scores = log_weights + jnp.where(jnp.isnan(log_twists), 0, log_twists)
        variables = None if variables is None else joined([variables, log_twists[None]])
    events, groups = jnp.where(log_weights > -jnp.inf, ends.events, 0), jnp.where(running, owner, width)
    peaks = _group_peaks([log_weights, scores, events.astype(jnp.float32)], groups, width)
    alive = (slots >= 0) & (peaks[:, 0] > -jnp.inf)
    peaks = jnp.where(alive[:, None], peaks, 0)
    weights, twisted = (jnp.exp(logs - take(peak, owner)) for logs, peak in zip((log_weights, scores), peaks.T))
    totals = _group_sums(variant.layout, [weights, twisted, twisted * twisted], groups, width)
    totals = jnp.where(alive[:, None], totals, 1)
    log_likelihoods, log_twisted = (peaks[:, :2] + jnp.log(totals[:, :2])).T
    own = take(totals, owner)
    even = lax.cond(
        defence.exploring > 0,
        lambda: _even_over_strata(variant, ends.states, take(peaks[:, 0], owner) - log_weights, scores, owner, width),
        lambda: jnp.zeros_like(scores),
    )
    chances = (1 - defence.unguided - defence.exploring) * twisted / own[:, 1]
    chances += defence.unguided * weights / own[:, 0] + defence.exploring * even
    return Record(
        jnp.where(alive, log_likelihoods, -jnp.inf),
        log_twisted - log_likelihoods,
        jnp.where(alive, jnp.maximum(row.particles * totals[:, 2] / totals[:, 1] ** 2 - 1, 0), 0),
        peaks[:, 2],
        ends.sums(size),
        ends.fault(size, vectors),
        parents,
        Particles(
            *(row.particles, jnp.where(alive, slots, -1), ends.states, log_weights - take(log_likelihoods, owner)),
            *(chances, None if before.vectors is None else vectors, pending),
        ),
        None if ends.firings is None or ends.exposures is None else jnp.stack([ends.firings, ends.exposures]),
        variables,
    )


def _run(variant: programs.Variant, filters: Filters) -> tuple[Particles, Record]:
    def step(index: Array, carry: tuple[Particles, Record]) -> tuple[Particles, Record]:
        record = _take_row(variant, filters, index, carry[0])
        recorded = record._replace(particles=record.particles._replace(pending=None))
        return record.particles, store(carry[1], index, recorded)

    width, (states, capacity) = len(filters.particles.slot), filters.particles.states.shape
    by_filter, sums, whole = jnp.zeros(width, jnp.float32), jnp.zeros(5, jnp.float32), jnp.zeros(2 + states, jnp.int32)
    shapes = (2, variant.network.noise_sources, capacity), (states + len(variant.network.readouts) + 1, capacity)
    lessons = [jnp.zeros(shape, jnp.float32) if variant.tallied else None for shape in shapes]
    fields: tuple[Any, ...] = *[by_filter] * 4, sums, whole, jnp.zeros(capacity, jnp.int32)
    fields += filters.particles._replace(pending=None), *lessons
    example = Record(*fields)
    blank = jax.tree.map(lambda leaf: jnp.zeros((len(filters.rows.duration), *leaf.shape), leaf.dtype), example)
    return lax.fori_loop(np.int32(0), filters.size, step, (filters.particles, blank))


@stage
def run_filters(variant: programs.Variant, filters: Filters) -> tuple[Particles, Record]:
    """The particles after the last row in use, and a record of each row."""
    return programs.queued_under_vmap(lambda call: _run(variant, call), variant.layout)(filters)
