"""The master equation on a finite set of states, in double precision. Laws are [state, batch].

`master_flow` advances the time. What
flows out of the set collects in sinks just beyond its edge, as in the finite state projection (Munsky and Khammash
2006), so that even a tiny loss is known.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmc.kernels.backend import stage_on_host
from jaxsmc.kernels.master_flow import Flow, Limits, Space
from jaxsmc.kernels.network import Network, Target, total
from jaxsmc.kernels.reverse import quotient, when
from jaxsmc.kernels.stacks import fetch, take
from jaxsmc.kernels.timed import reactions_due

CARRY_ON, FROM_GIVEN = -2, -1  # what a row starts from, if not the one state with this number
_ROUNDING = 1e-15  # of a law's sum, for each term of a series


class Rows(NamedTuple):
    """The rows that a law is taken through, stacked for a scan."""

    start: Array
    reset: Array  # the pattern, or -1 for none
    begin: Array  # the time elapsed since the rates' start, if it carries on from a row that was only looked at
    duration: Array
    jumps: Array  # the fewest that the row needs; the series must have terms for them, however short the time
    target: Target
    fixed: Array
    conditions: Array  # whether the law is then conditioned on the row, or only looked at
    samples: Array  # whether to draw a state given the row


class Stretch(NamedTuple):
    """The arguments of one call: a batch of laws, and their rows."""

    size: Array
    varying: Array
    limits: Limits
    given: Array
    law: Array
    uniforms: Array  # [row, batch]
    rows: Rows


class Solved(NamedTuple):
    """The laws after a stretch, with each row's probability and the mass that was cut off."""

    law: Array
    log_probabilities: Array  # [row, batch]
    log_peaks: Array  # [row, batch]: of the row's density, among the states
    lost: Array  # [row, batch]: the mass lost since the last conditioning
    samples: Array
    faults: Array  # [batch]: a state with some mass and an invalid rate or density, or -1
    terms: Array  # [batch]: the most that any row needed


class _Weighed(NamedTuple):
    before: Array  # the law at the row's time
    law: Array  # after any timed firing
    joint: Array  # times the row's density, over exp(scale)
    scale: Array
    log_density: Array
    lost: Array
    spoilt: Array
    terms: Array


def _through_row(flow: Flow, row: Rows, law: Array, given: Array, limits: Limits) -> _Weighed:
    network, space, backwards, nothing = flow.network, flow.space, flow.backwards, jnp.zeros((1, flow.shape[1]))

    def fired(law: Array) -> tuple[Array, Array]:
        """After any timed firing, and the log [1, batch] of the rate that was divided out."""
        if not network.timed:
            return law, nothing
        due = reactions_due(network, row.target)
        after, rate = when(
            due.any(axis=0), lambda _: flow.fired(law, due, row.begin + row.duration), (law, nothing[0] + 1)
        )
        return after, jnp.log(rate)[None]

    fresh = jnp.where(row.start == FROM_GIVEN, given, jnp.arange(len(space.real))[:, None] == row.start)
    law = jnp.where(row.start == CARRY_ON, law, fresh)
    for number, places in enumerate(space.resets):
        law = when(row.reset == number, lambda law, places=places: jnp.zeros_like(law).at[places].add(law), law)  # type: ignore[misc]
    before, terms, invalid = flow.advance(
        fired(law)[0] if backwards else law, row.begin, row.duration, row.jumps, limits
    )
    missing = 1 - before.sum(axis=0) - _ROUNDING * (1000 + jnp.minimum(terms, limits.most_terms))
    lost = jnp.where(space.matters[:, None], before, 0).sum(axis=0) + jnp.maximum(missing, 0)
    law, log_rate = (before, nothing) if backwards else fired(before)
    lost += (law is not before) * jnp.where(space.matters[:, None] & (log_rate != 0), law, 0).sum(axis=0)
    unseen = row.target._replace(seen=row.target.seen & False, side=0 * row.target.side)
    counts = tuple(space.states[:, :, None])
    log_density = log_rate + network.log_density(counts, flow.values, unseen if backwards else row.target)
    spoilt = invalid & (before > 1e-30) | jnp.isnan(log_density) & space.real[:, None] & (law > 1e-30)
    log_density = jnp.where(jnp.isnan(log_density) | ~space.real[:, None], -jnp.inf, log_density)
    held = jnp.where(law > 0, log_density, -jnp.inf)
    scale = lax.stop_gradient(jnp.maximum(held.max(axis=0), -1e300))
    return _Weighed(before, law, law * jnp.exp(held - scale[None]), scale, log_density, lost, spoilt, terms)


def log_probabilities(
    network: Network, space: Space, limits: Limits, varying: Array, given: Array, rows: Rows
) -> Array:
    """[row, lane], where each lane has rows of its own. It can be differentiated in reverse.

    It is NaN where a rate or a density is invalid, or the series would be too long.
    """

    def take_row(law: Array, row: Rows) -> tuple[Array, Array]:
        found = _through_row(Flow(network, space, varying, row.fixed, in_reverse=True), row, law, given, limits)
        probability, has_failed = found.joint.sum(axis=0), found.spoilt.any(axis=0) | (found.terms > limits.most_terms)
        return quotient(found.joint, probability), jnp.where(has_failed, np.nan, jnp.log(probability) + found.scale)

    return lax.scan(take_row, given, rows)[1]


@stage_on_host
def solve(static: tuple[Network, bool], space: Space, stretch: Stretch) -> Solved:
    """Run backwards, the law becomes the chance of reaching the given one, and no cell is weighed."""
    network, backwards = static

    def take_row(index: Array, so_far: Solved) -> Solved:
        row: Rows = fetch(stretch.rows, index)
        flow = Flow(network, space, stretch.varying, row.fixed, backwards)
        before, law, joint, scale, log_density, lost, spoilt, needed = _through_row(
            flow, row, so_far.law, stretch.given, stretch.limits
        )
        probability = joint.sum(axis=0)

        def sample() -> Array:
            below = jnp.cumsum(joint, axis=0) < stretch.uniforms[index][None] * probability[None]
            return jnp.minimum(below.sum(axis=0), len(joint) - 1).astype(jnp.int32)

        def first_spoilt() -> Array:
            return jnp.where(spoilt.any(axis=0), jnp.argmax(spoilt, axis=0).astype(jnp.int32), so_far.faults)

        return Solved(
            jnp.where(
                row.conditions, joint / jnp.where(probability > 0, probability, 1)[None], law if backwards else before
            ),
            so_far.log_probabilities.at[index].set(jnp.log(probability) + scale),
            so_far.log_peaks.at[index].set(jnp.broadcast_to(log_density.max(axis=0), scale.shape)),
            so_far.lost.at[index].set(lost),
            so_far.samples.at[index].set(lax.cond(row.samples, sample, lambda: so_far.faults * 0)),
            lax.cond(spoilt.any(), first_spoilt, lambda: so_far.faults),
            jnp.maximum(so_far.terms, needed),
        )

    by_row, none = jnp.zeros(stretch.uniforms.shape), jnp.full(stretch.varying.shape[1], -1, jnp.int32)
    blank = Solved(stretch.law, by_row, by_row, by_row, by_row.astype(jnp.int32), none, by_row[0])
    return lax.fori_loop(0, stretch.size, take_row, blank)


@stage_on_host
def stationary(
    static: tuple[Network, int], space: Space, varying: Array, fixed: Array, given: Array, restart: Array
) -> tuple[Array, Array]:
    """The long-run law from `given`, and its mass on the edge of the set. Flows out of the set are switched off.

    No reaction may move a state's number by more than the band. The process is restarted from `given` at
    `restart` times its fastest rate, which serves for absorbing states and separate classes too. States are
    eliminated in turn with each pivot found as a sum (Grassmann, Taksar and Heyman), so nothing is subtracted.
    """
    network, band = static
    rates = Flow(network, space, varying, fixed).first_rates
    (size, batch), index = given.shape, jnp.arange(len(given))
    targets = take(space.resets[0], space.targets) if len(space.resets) else space.targets
    leaves = ~take(space.real, targets)
    on_edge = total([rate * out[:, None] for rate, out in zip(rates, leaves)]) > 0
    offsets = np.arange(-band, band + 1)
    # [state, offset, batch]: the rate to the state so far on
    moves = total(
        [
            rate[:, None] * ((to - index)[:, None] == offsets)[:, :, None] * ~out[:, None, None]
            for rate, to, out in zip(rates, targets, leaves)
        ]
    )
    moves = jnp.pad(moves, ((band + 1, band + 1), (0, 0), (0, 0)))
    restart = restart * jnp.maximum(total(rates).max(axis=0), 1e-30)
    source = jnp.pad(given, ((0, band + 1), (0, 0)))
    reach = np.arange(band + 1)

    def shifted(window: tuple[Array, ...], state: Array) -> tuple[Array, ...]:
        """The window on the states up to this one."""
        square, leaks, inflow = window
        near = lax.dynamic_slice_in_dim(moves, state + 1, band + 1)
        square = jnp.pad(square[1:, 1:], ((0, 1), (0, 1), (0, 0)))
        square = square.at[:, band].set(near[reach, 2 * band - reach]).at[band].set(near[band, : band + 1])
        return square, jnp.concatenate([leaks[1:], restart[None]]), jnp.concatenate([inflow[1:], source[state][None]])

    def eliminate(window: tuple[Array, ...], state: Array) -> tuple[tuple[Array, ...], tuple[Array, Array]]:
        square, leaks, inflow = shifted(window, state)
        pivot = total([leaks[0], *square[0, 1:]])
        into, onward = square[:, 0] / pivot[None], square[0] / pivot[None]
        window = square + into[:, None] * square[None, 0], leaks + into * leaks[:1], inflow + inflow[:1] * onward
        return window, (into[1:], inflow[0] / pivot)

    def recover(later: Array, eliminated: tuple[Array, Array]) -> tuple[Array, Array]:
        mass = total([eliminated[1], *(eliminated[0] * later)])
        return jnp.concatenate([mass[None], later[:-1]]), mass

    start: tuple[Array, ...] = (
        jnp.zeros((band + 1, band + 1, batch)),
        jnp.ones((band + 1, batch)),
        jnp.zeros((band + 1, batch)),
    )
    eliminated = lax.scan(eliminate, start, jnp.arange(size + band))[1]
    law = lax.scan(recover, jnp.zeros((band, batch)), eliminated, reverse=True)[1][band:] * restart[None]
    return law, (law * on_edge).sum(axis=0)
