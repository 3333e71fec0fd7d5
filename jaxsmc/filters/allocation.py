"""Spending particles where the noise is.

A leg adds about cv²/n to the variance of the log likelihood, where cv² is the squared coefficient of variation of its n
particles' weights (Kong, Liu and Wong 1994). The cheapest way to a given total is Neyman's allocation, with n in
proportion to √(cv²/cost): many while an outbreak is small and luck decides, few once it is large.
"""

import itertools
from typing import NamedTuple

import numpy as np

from jaxsmc.filters.runs import Filtered
from jaxsmc.filters.schedule import Schedule
from jaxsmc.plain import storable
from jaxsmc.simulation.costs import filter_row_cost, table_cost
from jaxsmc.simulation.proposals import Guided
from jaxsmc.simulation.simulator import Simulator

NOISE = 0.6  # the variance of a log likelihood estimate to aim for; the cost is near its least here
_FEWEST_PARTICLES, MOST_PARTICLES = 3, 1 << 17
# An easy leg must still carry the hidden state on. Without a twist, much of the noise shows only in later rows.
_UNSEEN_SQUARED_CV = {True: 0.02, False: 0.3}
_GUIDE_CELLS = 15  # in a typical guide table
HEAVY_TAILS = 1.5  # noise costs this much more of the ESS than it would if it were log-normal
_POOL_NOISE = 0.12  # the variance of a whole pool's log estimate
_POOL_VECTORS = 64, 256


@storable
class Allocation(NamedTuple):
    """How many particles each leg gets, and what that costs."""

    particles: np.ndarray
    cost: float  # of one filter
    loss: float  # the log of the factor by which noise cuts the ESS

    @property
    def price(self) -> float:
        """Of an effective draw."""
        return float(self.cost * np.exp(min(self.loss, 50)))


def measured(schedule: Schedule, found: Filtered, weights: np.ndarray | float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """Each leg's cv² and events, among the filters that reached it."""
    alive, count = np.isfinite(found.log_likelihoods), schedule.particles
    reached = np.column_stack([np.ones(len(alive), bool), alive[:, :-1]]) * (np.reshape(weights, (-1, 1)) + 1e-9)
    mass = reached.sum(axis=0)
    mean, events = (
        (reached * by_leg).sum(axis=0) / np.maximum(mass, 1e-300)
        for by_leg in (np.where(alive, found.squared_cv, count - 1.0), found.events)
    )
    # A sample of n shows less than the true cv², and never more than n - 1.
    squared_cv = mean / np.maximum(1 - (mean + 1) / count, 0.2) + _UNSEEN_SQUARED_CV[schedule.is_twisted]
    return np.where(mass > 0, squared_cv, np.median(squared_cv[mass > 0])), np.where(mass > 0, events, schedule.events)


def path_costs(simulator: Simulator, schedule: Schedule) -> np.ndarray:
    steps = schedule.events + (_GUIDE_CELLS if isinstance(schedule.proposal, Guided) else 1)
    return np.asarray(schedule.proposal.path_cost(simulator.system, steps))


def allocate(simulator: Simulator, schedule: Schedule, squared_cv: np.ndarray, noise: float) -> Allocation:
    """The particle counts that make an effective draw cheapest. `noise` is about the best variance.

    A call holds as many filters as its fullest leg allows, so the largest count costs more than its own paths. Where
    much of a filter's cost is fixed, less noise is cheaper.
    """
    system, costs, capacity = simulator.system, path_costs(simulator, schedule), simulator.filter_capacity
    fixed = schedule.twisting_cost + len(costs) * isinstance(schedule.proposal, Guided) * table_cost(
        system, _GUIDE_CELLS
    )
    shape, found = np.sqrt(squared_cv / costs), []
    for ratio, share in itertools.product((1, 1 / 2, 1 / 4, 1 / 8, 1 / 16, 1 / 64), (1.2, 1, 0.7, 0.5, 0.35)):
        relative = np.minimum(shape, ratio * shape.max())
        wanted = np.ceil(relative * np.sum(squared_cv / relative) / (share * noise))
        counts = np.clip(wanted, _FEWEST_PARTICLES, MOST_PARTICLES)
        resampling = len(counts) * filter_row_cost(system, capacity) * max(counts.max(), 32) / capacity
        loss = HEAVY_TAILS * NOISE * np.sum(squared_cv / counts) / noise
        found.append(Allocation(counts.astype(int), float(counts @ costs + resampling + fixed), float(loss)))
    return min(found, key=lambda allocation: allocation.price)


def pooled(simulator: Simulator, alone: Allocation, squared_cv: np.ndarray) -> tuple[int, Allocation]:
    """The vectors in a pool; and its particles, with the cost and the loss for each vector."""
    noise, most, capacity = np.sum(squared_cv / alone.particles), alone.particles.max(), simulator.filter_capacity
    wanted = np.clip(most * noise / _POOL_NOISE, _POOL_VECTORS[0], MOST_PARTICLES)
    # A call should have little room to spare.
    scale = min((capacity * 2.0**power for power in range(-6, 6)), key=lambda room: abs(np.log(room / wanted))) / most
    particles = np.maximum(alone.particles * scale, _POOL_VECTORS[0] // 4).astype(int)
    vectors, noise = int(np.clip(particles.mean(), *_POOL_VECTORS)), noise / scale
    particles[0] = max(particles[0], vectors)
    return vectors, Allocation(
        particles, alone.cost * scale / vectors, float(np.log1p(HEAVY_TAILS * noise * vectors) + noise)
    )
