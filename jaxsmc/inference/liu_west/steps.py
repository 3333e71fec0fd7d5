"""Steps (a) to (e) of the paper's SMC algorithm, for one batch of candidates, with no stop at the host.

The stages are compiled apart and hand their arrays on, so that each proposal reuses the expensive ones.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsmc.ensembles import path_sharing
from jaxsmc.kernels import programs, steering
from jaxsmc.kernels.backend import Layout, Pipeline, stage
from jaxsmc.kernels.jobs import Jobs
from jaxsmc.kernels.linear_noise import Grid, Request
from jaxsmc.kernels.network import Target
from jaxsmc.kernels.stacks import columns
from jaxsmc.problem.priors import Scale
from jaxsmc.seeds import jax_key

TURN = 1 << 32  # the weights lie round a circle of this length, so that their running sum is exact


class Kind(NamedTuple):
    """All that sets the shapes of a batch's arguments."""

    variant: programs.Variant
    capacity: int  # for candidates
    cloud: tuple[Scale, int] | None  # with its capacity; None where the host has drawn the candidates
    leads: int
    block: int  # the candidates that share paths; 0 for no sharing

    @property
    def layout(self) -> Layout:
        return self.variant.layout


class Parents(NamedTuple):
    """A cloud, ready to be drawn from."""

    edges: Array  # uint32[particle]: the running sum of the weights
    centres: Array  # [parameter, particle]: where each one's jitter is centred, on the free scale
    states: Array  # [species, particle]
    root: Array  # of the jitter's covariance
    spread: Array | None  # under coupling, the sd of log speed; `root` then leaves the speed alone


class Draw(NamedTuple):
    key: Array
    size: Array
    first: Array  # the resampling is systematic, at first + i × step round the circle
    step: Array
    parents: Parents


class Candidates(NamedTuple):
    """Along the last axis. A place not in use has no weight."""

    size: Array
    values: Array  # [parameter, candidate]
    states: Array  # [species, candidate]
    log_weights: Array
    half_widths: Array | None  # of the window of log speeds


class Lineage(NamedTuple):
    """Each candidate's parent, and its jittered point."""

    parents: Array
    points: Array  # [parameter, candidate]: the values on the free scale, from which the host can round them less


class Leg(NamedTuple):
    key: Array
    max_events: Array
    duration: Array
    fixed: Array
    target: Target
    kept: Array  # [species]: 0 for a counter that restarts afterwards
    guidance: tuple[Grid, Target] | None = None
    settings: steering.Settings | None = None


class Order(NamedTuple):
    """Everything that one batch needs on the device."""

    source: Draw | Candidates
    legs: tuple[Leg, ...]  # all but the last are simulated blind


class Outcome(NamedTuple):
    """For each candidate."""

    log_weights: Array
    states: Array
    events: Array
    log_speed: Array | None
    scores: Array | None
    log_shared: Array | None  # its weight when all its block's paths are shared


def resample(request: Draw, capacity: int) -> Array:
    """(a) Each candidate's parent, by weight."""
    places = jnp.minimum(request.first + jnp.arange(capacity, dtype=jnp.uint32) * request.step, np.uint32(TURN - 2))
    return jnp.searchsorted(request.parents.edges, places, side="right").astype(jnp.int32)


def jitter(cloud: Parents, parents: Array, noise: Array) -> Array:
    """(b) aθ + (1 - a)μ + N(0, h²V), from standard normal noise [parameter, candidate]."""
    return columns(cloud.centres, parents) + jnp.matmul(cloud.root, noise, precision="highest")


def window_of_speeds(spread: Array, noise: Array) -> tuple[Array, Array]:
    """(c) Given the rest, log speed is normal. A slice of that density has this half-width, and this log height."""
    return spread * jnp.hypot(*noise), -jnp.log(np.float32(np.sqrt(2 * np.pi)) * spread)


@stage
def draw(static: tuple[Scale, int], request: Draw) -> tuple[Candidates, Lineage]:
    (scale, capacity), cloud, size = static, request.parents, len(request.parents.root)
    count = (size + 2 * (cloud.spread is not None)) * capacity
    noise = jax.random.normal(jax_key(request.key), (count,), jnp.float32).reshape(-1, capacity)  # flat compiles faster
    points = jitter(cloud, parents := resample(request, capacity), noise[:size])
    half_widths, log_height = (
        (None, np.float32(0)) if cloud.spread is None else window_of_speeds(cloud.spread, noise[size:])
    )
    log_weights = jnp.where(jnp.arange(capacity) < request.size, log_height, -np.inf)
    values, states = scale.from_free(points.T).T, columns(cloud.states, parents)
    return Candidates(request.size, values, states, log_weights, half_widths), Lineage(parents, points)


@stage
def _line_up(static: tuple[int, bool], arguments: tuple[Candidates, Leg]) -> Jobs:
    """A job for each candidate. A guided batch has room for fewer candidates than jobs."""
    (capacity, guided), (candidates, leg) = static, arguments
    states, values = (
        jnp.pad(array, ((0, 0), (0, capacity - array.shape[1]))) for array in (candidates.states, candidates.values)
    )
    owner = jnp.minimum(jnp.arange(capacity, dtype=jnp.int32), len(candidates.log_weights) - 1)
    sizes, durations = (jnp.uint32(0), candidates.size, leg.max_events), jnp.full(capacity, leg.duration)
    return Jobs(leg.key, *sizes, states, durations, owner, candidates.values if guided else values, leg.fixed)


def simulate(call: Callable[..., Any], variant: programs.Variant, candidates: Candidates, leg: Leg) -> tuple[Jobs, Any]:
    """(d) A path for each candidate, which under coupling stands for its whole window."""
    jobs = call(
        _line_up, (variant.layout.jobs, variant.guided), (candidates, leg._replace(guidance=None, settings=None))
    )
    tables = leg.guidance and Request(*candidates[:2], leg.fixed, candidates.states, leg.duration, *leg.guidance[::-1])
    batch = programs.Batch(jobs, leg.target, candidates.half_widths, leg.settings, tables)
    return jobs, call(programs.advance, variant, batch)


@stage
def weigh(
    _: None, arguments: tuple[Candidates, programs.Ends, Array, Array | None]
) -> tuple[Outcome, tuple[Array, Array]]:
    """(e) The candidate's weight times its path's. Also gives `Ends.sums` and `Ends.fault`."""
    candidates, ends, kept, shared = arguments
    count = len(candidates.log_weights)
    gains, states, events, log_speed, scores = jax.tree.map(
        lambda array: array[..., :count],
        (ends.log_weight, ends.states * kept[:, None], ends.events, ends.log_speed, ends.scores),
    )
    is_alive = (candidates.log_weights > -jnp.inf) & (gains > -jnp.inf)
    outcome = Outcome(
        jnp.where(is_alive, candidates.log_weights + gains, -jnp.inf),
        jnp.where(is_alive[None], states, candidates.states),  # one that met a limit must not go on from there
        events,
        log_speed,
        scores,
        None if shared is None else candidates.log_weights + shared[0],
    )
    return outcome, (
        ends.sums(candidates.size),
        ends.fault(candidates.size, jnp.arange(len(ends.status), dtype=jnp.int32)),
    )


@stage
def _to_share(_: None, arguments: tuple[Jobs, programs.Ends]) -> path_sharing.Paths:
    jobs, ends = arguments
    runs = (jnp.arange(jobs.varying.shape[1]) < jobs.size).astype(jnp.float32)
    return path_sharing.Paths(jobs.varying, jobs.fixed, runs, jobs.size, jobs.owner, jnp.int32(0), ends)


@Pipeline
def take_batch(call: Callable[..., Any], kind: Kind, order: Order) -> tuple[Outcome, list[Any], Lineage | None]:
    candidates: Any = order.source
    lineage, tallies, variant = None, list[Any](), kind.variant
    if kind.cloud is not None:
        candidates, lineage = call(draw, (kind.cloud[0], kind.capacity), order.source)
    for lead in order.legs[:-1]:
        ends = simulate(
            call, programs.Variant(variant.network, kind.layout), candidates._replace(half_widths=None), lead
        )[1]
        outcome, tally = call(weigh, None, (candidates, ends, lead.kept, None))
        candidates, tallies = (
            candidates._replace(states=outcome.states, log_weights=outcome.log_weights),
            [*tallies, tally],
        )
    (jobs, ends), shared = simulate(call, variant, candidates, order.legs[-1]), None
    if kind.block:
        shared = call(
            path_sharing.share_out, (variant.network, kind.layout, kind.block), call(_to_share, None, (jobs, ends))
        )
    outcome, tally = call(weigh, None, (candidates, ends, order.legs[-1].kept, shared))
    return outcome, [*tallies, tally], lineage
