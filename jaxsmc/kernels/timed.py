"""The firing that a row under [timed] records, and what proposals may aim for before it."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmc.kernels import events, lanes
from jaxsmc.kernels.jobs import BAD_BOUND, BAD_RATE, FINISHED, OVERFLOWED, Jobs, Results, propensities
from jaxsmc.kernels.linearisation import stack
from jaxsmc.kernels.network import Network, Target
from jaxsmc.kernels.random_bits import Seed, two_words, uniform


def _labels_due(network: Network, target: Target) -> Array:
    return jnp.asarray(target.seen & (target.whole > 0))[np.array(network.timed)]


def reactions_due(network: Network, target: Target) -> Array:
    """[reaction, any lanes]: those of which one fires at this row."""
    return (_labels_due(network, target).T[..., None] & network.touches[list(network.timed)]).any(axis=-2).T


def aim(network: Network, target: Target) -> Target:
    """The row as it would be just before any timed firing, less the columns for which that is not known."""
    hidden = np.isin(range(len(network.smooth)), network.aimless)
    if not network.timed:
        return target._replace(seen=target.seen & ~hidden) if hidden.any() else target
    readouts, members = np.array(network.readouts), network.touches[list(network.timed)]
    effects = [readouts @ network.jumps[own].T for own in members]
    is_sum = readouts.any(axis=1)
    vague = [
        np.where(is_sum, np.ptp(effect, axis=1) > 0, network.touches[:, own].any(axis=1))
        for effect, own in zip(effects, members)
    ]
    due = _labels_due(network, target)[:, None]
    shift = (due * np.array([effect[:, 0] for effect in effects], np.int32)).sum(axis=0, dtype=jnp.int32)
    hidden = hidden | (due & np.array(vague) & ~np.array(network.smooth)).any(axis=0)
    return target._replace(
        value=target.value - shift.astype(jnp.float32), whole=target.whole - shift, seen=target.seen & ~hidden
    )


def fire(network: Network, jobs: Jobs, target: Target, results: Results) -> tuple[Results, Array]:
    """One of the reactions that are due, chosen by its rate; and the log of their total rate, or 0 if none is due."""
    candidates = np.flatnonzero(network.touches[list(network.timed)].any(axis=0))
    due, job = reactions_due(network, target)[candidates], jnp.arange(len(jobs.owner), dtype=jnp.uint32)

    def happen() -> tuple[Results, Array]:
        before, values, span = network.split(results.states), jobs.values(network), jobs.durations.max()
        rates = stack(propensities(network, before, values, span), jnp.zeros(len(job), jnp.float32))[candidates]
        rates = jnp.where(due[:, None], rates, 0)
        edges, seed = (
            jnp.cumsum(rates, axis=0),
            Seed((jobs.key[0], jobs.key[1]), jobs.first_stream + job).child(np.uint32(3 << 30)),
        )
        threshold = uniform(two_words(seed.generator())[0][0]) * np.float32(1 - 2.0**-23) * edges[-1]
        chosen = (edges[:-1] <= threshold[None]).sum(axis=0)
        fired = (chosen[None] == np.arange(len(candidates))[:, None]).astype(jnp.int32)
        after = lanes.moved(network.is_count, before, network.jumps[candidates], network.split(fired))
        after, failure = events.triggered(network, before, span, after, span, values, seed.child(0))
        fires = (results.status == FINISHED) & (edges[-1] > 0)
        status = jnp.where(network.has_overflowed(after) | (edges[-1] == np.inf), OVERFLOWED, FINISHED)
        status = jnp.where(fires, jnp.where(failure > 0, BAD_BOUND + failure, status), results.status)
        status = jnp.where((results.status == FINISHED) & ~(rates >= 0).all(axis=0), BAD_RATE, status)
        states = jnp.where((fires & (status != BAD_RATE))[None], network.join(after), results.states)
        return results._replace(states=states, status=status.astype(jnp.int32)), jnp.log(edges[-1])

    return lax.cond(due.any(), happen, lambda: (results, jnp.zeros(len(job), jnp.float32)))
