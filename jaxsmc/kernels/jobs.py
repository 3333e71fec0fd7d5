"""What the two simulators, of events and of fixed steps, take and give.

What a run means is set by two parts, resolved at trace time. A `Proposal` may change the rates or the choice of
reaction; a `Recorder` turns the steps into a weight or a summary. The base classes do nothing, which is plain
simulation.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsmc.kernels.backend import Once
from jaxsmc.kernels.network import Lanes, Network
from jaxsmc.kernels.stacks import columns

# A path's status. Event n, counting from 1, fails with BAD_BOUND + n.
FINISHED, CAPPED, OVERFLOWED, BAD_RATE, BAD_BOUND = range(5)


class Jobs(NamedTuple):
    """A queue of simulations. Only the first `size` are run."""

    key: Array  # uint32[2]
    first_stream: Array  # job i uses random stream first_stream + i
    size: Array
    max_events: Array
    states: Array  # int32[species, job]
    durations: Array  # [job]
    owner: Array  # [job]: which column of `varying` the job uses
    varying: Array  # [parameter, owner]
    fixed: Array  # the remaining parameter values, shared by every job
    # [job]: those that follow the true rates. They still record the weight that the proposal's factors would give.
    unguided: Array | None = None
    residues: Array | None = None  # like `states`: what each real amount has beyond its float32, if that is kept

    def values(self, network: Network, once: Callable[[Array], Array] = lambda same: same) -> Lanes:
        """For every job, as the network's functions take them."""
        return *(once(columns(rows, self.owner)) for rows in network.split(self.varying)), *network.split(self.fixed)


class Results(NamedTuple):
    """How each job ended."""

    states: Array
    events: Array
    status: Array
    record: Any
    lane_steps: Array  # steps taken by all lanes, busy or idle
    residues: Array | None = None


class View(NamedTuple):
    """A lane as it begins a step."""

    state: Lanes
    values: Lanes
    propensities: Lanes
    remaining: Array
    once: Once
    unguided: Array | None = None


class Step(NamedTuple):
    """What a lane did in a step. Idle lanes wait no time and fire nothing."""

    view: View
    wait: Array
    reaction: Array  # an index past the last reaction when none fired
    ratio: Array | None  # true over proposed rate of the reaction fired, else 1
    excess_rate: Array | None  # proposed minus true total rate
    uniform: Array  # independent of the step


class Proposal:
    """The process as it is. Subclasses keep a pytree of per-lane arrays, their `memory`."""

    elementwise = True  # whether it uses only elementwise arithmetic and gathers

    def begin(self, job: Array, owner: Array) -> Any:
        return ()

    def factors(self, memory: Any, view: View) -> tuple[Lanes, Array] | None:
        """What to multiply the rates by, and the remaining time at which that must be renewed."""
        return None

    def choice(self, memory: Any, view: View, total: Array, wait: Array) -> Lanes | None:
        """Rates with the same total, used only to choose the reaction that fires after `wait`."""
        return None

    def random_tilt(self, memory: Any, index: int, so_far: Array, variance: Array, share_left: Array) -> Array | None:
        """The slope of the log density that the proposal favours, in one random rate's noise.

        That noise adds up to `so_far` at this step, and has this `variance` over the whole interval.
        """
        return None

    def renew(self, memory: Any, due: Array) -> Any:
        return memory

    def seek(self, memory: Any, remaining: Array) -> Any:
        """From a lane's first memory, that for a fixed step which starts with so much time left."""
        return memory


class Recorder:
    """Keeps nothing. Subclasses keep a pytree of per-lane float32 or int32 arrays, their `record`."""

    def begin(self, job: Array) -> Any:
        return ()

    def add(self, record: Any, step: Step) -> Any:
        return record

    def tidy(self, record: Any) -> Any:
        """Called between strides, for upkeep too expensive to do at each step."""
        return record


def propensities(network: Network, state: Lanes, values: Lanes, elapsed: Any = 0.0, dtype: Any = jnp.float32) -> Lanes:
    """The rates, each zero where its reactants are not all present."""
    return network.where_stocked(state, network.rates(state, values, elapsed), dtype)


def mean_propensities(network: Network, state: Lanes, values: Lanes, elapsed: Any) -> Lanes:
    """With any noise at its middle, and 0 for an invalid rate, which only a path that meets it must report."""
    rates = network.rates(network.with_mean_noise(state, values, elapsed), values, elapsed)
    return tuple(jnp.where((rate > 0) & (rate < np.inf), rate, 0) for rate in network.where_stocked(state, rates))


def followed(unguided: Array | None, true: Any, proposed: Any) -> Any:
    """Of two like pytrees, the one that each lane draws from."""
    return proposed if unguided is None else jax.tree.map(functools.partial(jnp.where, unguided), true, proposed)
