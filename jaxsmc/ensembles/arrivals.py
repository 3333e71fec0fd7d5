"""What each particle has on its way: the delays expected to end in each later period.

They are held in a ring of slots, one for each period. When a leg ends, its firings are spread over its own
period and the later ones.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsmc.kernels.network import Network


class Shares(NamedTuple):
    """At one leg: the chances that a firing's delay ends in each period. For several, there is a first axis too."""

    later: Array  # [filter, delay, slot]: for the firings of the last leg
    own: Array  # [filter, delay]: for those of this leg, within its period
    slot: Array  # [delay]: of this period
    kept: Array  # [delay, slot]: 0 for that of a period that has just ended


def advanced(
    network: Network, shares: Shares, pending: Array, parents: Array, owner: Array, states: Array
) -> tuple[Array, tuple[Array, Array]]:
    """The children's `pending` [particle, delay, slot], given their parents' `states`.

    Also gives, as [delay, particle], what is already due in this period, and the share of its firings that joins it.
    """
    firings = network.delayed_firings(states).T
    pending = pending[parents] * shares.kept[None] + firings[:, :, None] * shares.later[owner]
    due = jnp.stack([pending[:, delay, slot] for delay, slot in enumerate(shares.slot)])
    return pending, (due, shares.own[owner].T)
