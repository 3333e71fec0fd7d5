"""The tilted proposal: each path scales every source of noise by a factor of its own.

A source is a reaction or a random rate. Its tilt is the slope, in that source, of the log chance of all the later
rows. A reaction's holds for a whole interval, and a random rate's falls as its own noise adds up. Unlike the guide it
does not follow the state on the way, but it costs little more than blind simulation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsmc.kernels.jobs import Proposal, View
from jaxsmc.kernels.network import Lanes, Network
from jaxsmc.kernels.stacks import columns

_MOST_KNOWN = 0.8  # the share of a random rate's variance that the later rows are trusted to explain
_LARGEST_FACTOR = np.float32(1e12)


def bounded(factor: Array) -> Array:
    """Any factor gives a right weight, so one that overflowed to NaN is replaced by 1."""
    return jnp.where(factor >= 0, jnp.minimum(factor, _LARGEST_FACTOR), 1)


def factor(tilt: Array, steepest: float) -> Array:
    """Near exp(tilt), but bounded."""
    tilt = jnp.clip(tilt, -steepest, steepest)
    return tilt + jnp.sqrt(1 + tilt * tilt)


class Tilts(NamedTuple):
    """Each is [entry, job]."""

    factors: Array  # of the loop's choices
    slopes: Array  # of the random rates
    curvatures: Array


class Tilt(Proposal):
    def __init__(self, network: Network, tilts: Tilts) -> None:
        self.rows = network.split(tilts.factors), (*network.split(tilts.slopes), *network.split(tilts.curvatures))

    def begin(self, job: Array, owner: Array) -> tuple[Lanes, Lanes]:
        return jax.tree.map(lambda rows: columns(rows, job), self.rows)

    def factors(self, memory: tuple[Lanes, Lanes], view: View) -> tuple[Lanes, Array]:
        return memory[0], jnp.float32(0)

    def random_tilt(
        self, memory: tuple[Lanes, Lanes], index: int, so_far: Array, variance: Array, share_left: Array
    ) -> Array:
        slope, curvature = memory[1][index], memory[1][index + len(memory[1]) // 2]
        return (slope - curvature * so_far) / (1 - jnp.clip(curvature * variance, 0, _MOST_KNOWN) * (1 - share_left))
