"""Waiting for the next event when rates change with time.

Candidates arrive at a constant rate that bounds the true rates over a window of time. A candidate becomes reaction k
with probability h_k(t)/bound, and otherwise is a null event. Each lane halves its window while the bounds are loose,
and doubles it while they are tight, so it closes in on a jump and strides over a plateau.

Under a proposal that multiplies rate k by f_k, null events are proposed at least as often as they truly occur. Both
processes then have constant total rates, so the path's weight is exact with no integral of h.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsmc.kernels.jobs import Proposal, View, followed, propensities
from jaxsmc.kernels.network import Lanes, Network, in_any, lane_total

_MARGIN = 1e-5  # of a bound, for rounding
_SHORTEST = 1e-7  # of the interval: float32 tells no closer times apart
_LATEST = 1 - 1e-6  # of the interval. Any later, rounding could take a rate that ends at zero below it
# A window is loose if its bounds differ by this share, and by this many events.
_LOOSE_SHARE, _LOOSE_EVENTS = 0.05, 0.25


class Wait(NamedTuple):
    """The outcome of one proposed wait."""

    total_rate: Array  # NaN for an invalid rate
    wait: Array
    room: Array  # a longer wait fires nothing
    renewal: Any  # the time left when the proposal's rates must be renewed
    true: Lanes  # the rate of each reaction, and perhaps last of a null event
    choice: Lanes  # as proposed
    excess_rate: Array | None
    to_renewal: Array | None = None  # whether `room` reaches it
    window: Array | None = None  # for the next step
    unbounded: Array | None = None  # whether a rate was found above its bound


def wait(
    network: Network, proposal: Proposal, memory: Any, view: View, span: Array, window: Array, exponential: Array
) -> Wait:
    assert network.rate_bounds is not None
    once, shortest, latest = view.once, _SHORTEST * span, _LATEST * span + 1e-30
    window = jnp.maximum(jnp.minimum(window, view.remaining), 0)
    # A hazard may be infinite at time zero, and still have a finite integral.
    begin = jnp.clip(span - view.remaining, shortest + 1e-30, latest)
    least, most = (
        network.where_stocked(view.state, ends)
        for ends in zip(*network.rate_bounds(view.state, view.values, begin, jnp.minimum(begin + window, latest)))
    )
    most = tuple(once(jnp.where(high < 0, 0, high * (1 + _MARGIN))) for high in most)
    slack = [high - jnp.clip(low, 0, high) for low, high in zip(least, most)]
    bound, all_slack = once(lane_total(most)), once(lane_total(slack))
    looseness = jnp.minimum(all_slack / (_LOOSE_SHARE * bound + 1e-37), all_slack * window / _LOOSE_EVENTS)
    narrows = ~(looseness <= 1) & (window > shortest)

    proposed = proposal.factors(memory, view._replace(propensities=most))
    factors, renewal = proposed or ((), np.float32(0))
    tilted = most if proposed is None else [high * factor for high, factor in zip(most, factors)]
    spare = (
        0
        if proposed is None
        else lane_total([spare * jnp.maximum(1 - factor, 0) for spare, factor in zip(slack, factors)])
    )
    total_rate = jnp.where(narrows, 0, followed(view.unguided, bound, lane_total(tilted) + spare))
    waited, to_renewal = once(exponential / total_rate), jnp.maximum(view.remaining - renewal, 0)
    room = jnp.where(narrows, 0, jnp.minimum(to_renewal, window))

    now = jnp.minimum(begin + jnp.where(waited < room, waited, room / 2), latest)
    true = tuple(map(once, propensities(network, view.state, view.values, now)))
    nulls = [jnp.maximum(high - rate, 0) for high, rate in zip(most, true)]
    choice = all_true = (*true, lane_total(nulls))
    if proposed is not None:
        null = lane_total([null * factor for null, factor in zip(nulls, factors)]) + spare
        choice = (*(rate * factor for rate, factor in zip(true, factors)), null)
    valid = ~in_any([~(rate >= 0) for rate in true])
    # Near zero a rate may be all rounding, so an excess counts only if it could lose an event.
    above = in_any([(rate - high - 1e-3 * bound) * room > 1e-4 for rate, high in zip(true, most)])
    return Wait(
        total_rate=jnp.where(valid, total_rate, np.float32(np.nan)),
        wait=waited,
        room=room,
        renewal=renewal,
        true=all_true,
        choice=choice,
        excess_rate=None if proposed is None else jnp.where(narrows, 0, lane_total(tilted) + spare - bound),
        to_renewal=~narrows & (to_renewal <= window),
        window=jnp.where(
            narrows, window / 2, jnp.where(looseness < 0.3, 2 * window, jnp.maximum(window, 2 * shortest))
        ),
        unbounded=above,
    )
