"""Applying a model's events to the lanes. A failure is the number, from 1, of an event that gave no valid state."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsmc.kernels.network import Event, Lanes, Network
from jaxsmc.kernels.random_bits import Seed

_Outcome = tuple[Lanes, Array]


def _apply(
    number: int, event: Event, due: Array, before: _Outcome, values: Lanes, elapsed: Any, seed: Seed
) -> _Outcome:
    """A lane that fails keeps its state, for the message."""
    state, failure = before

    def happen() -> _Outcome:
        after, valid = state, jnp.ones(due.shape, bool)
        for index, part in enumerate(event.parts):
            after, fits = part.apply(
                after, values, elapsed, seed.child(number).child(index) if index else seed.child(number)
            )
            valid &= fits
        changed = tuple(jnp.where(due & valid & (failure == 0), new, old) for new, old in zip(after, state))
        return changed, jnp.where(due & ~valid & (failure == 0), number, failure)

    return lax.cond(jnp.any(due), happen, lambda: before) if event.is_slow else happen()


def triggered(
    network: Network, before: Lanes, then: Any, state: Lanes, now: Any, values: Lanes, seed: Seed
) -> _Outcome:
    """After the state has moved on from `before`: its bursts, the events whose conditions turned true, and any they
    set off.
    """
    outcome, numbered = (state, jnp.zeros(state[0].shape[-1], jnp.int32)), list(enumerate(network.events, 1))
    for number, event in numbered:
        if event.burst:
            outcome = _apply(number, event, state[event.burst.counter] > 0, outcome, values, now, seed.child(0))
    triggers = [(number, event, event.condition) for number, event in numbered if event.condition and not event.burst]
    held = [condition(before, values, then) != 0 for *_, condition in triggers]
    for turn in range(len(triggers) + 1):
        holds = [condition(outcome[0], values, now) != 0 for *_, condition in triggers]
        for (number, event, _), was, is_now in zip(triggers, held, holds):
            if turn < len(triggers):
                outcome = _apply(number, event, is_now & ~was, outcome, values, now, seed.child(turn))
            else:  # they set each other off in a circle
                outcome = outcome[0], jnp.where(is_now & ~was & (outcome[1] == 0), number, outcome[1])
        held = holds
    return outcome


def timed(
    network: Network, which: Array, due: Array, state: Lanes, values: Lanes, elapsed: Array, seed: Seed
) -> _Outcome:
    """The timed event numbered `which`, or none for 0."""
    outcome = state, jnp.zeros(state[0].shape[-1], jnp.int32)
    for number, event in enumerate(network.events, 1):
        if event.condition is None:
            outcome = _apply(number, event, due & (which == number), outcome, values, elapsed, seed)
    after, failure = triggered(network, state, elapsed, outcome[0], elapsed, values, seed.child(0))
    return after, jnp.where(outcome[1] > 0, outcome[1], failure)
