"""The path about which the linear twisting function is built, found by iteration (Vihola, Helske and Franks 2020).

The moment filter's own means know nothing of the later rows. Before a surprise, such as an outbreak that takes off,
they lie far from every path that matters, and so does the linearisation. A twisted filter's means lie nearer, and give
the next reference. They are regressed on the parameters, so that each vector has a path of its own.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxsmc.approximations.learnt_twist import Positions
from jaxsmc.filters.allocation import path_costs
from jaxsmc.filters.population import Generation
from jaxsmc.filters.runs import run_filters
from jaxsmc.filters.schedule import Schedule
from jaxsmc.filters.training import has_gained, pass_filters
from jaxsmc.plain import storable
from jaxsmc.problem.system import System
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.simulation.simulator import Simulator

_PARTICLES, _AT_ONE_POINT, _MOST_PASSES = 128, 8, 12  # in each filter; the filters, if the vectors are all alike


@storable
class ReferencePath(NamedTuple):
    positions: Positions
    slopes: np.ndarray  # [leg, 1 + parameter, state], of log(1 + count); NaN at a leg that no filter lived through
    is_count: np.ndarray
    is_logged: np.ndarray  # [leg, state]: for the amounts that are positive there, the slopes are of their logs

    @classmethod
    def fit(cls, system: System, values: np.ndarray, means: np.ndarray) -> "ReferencePath":
        """`means` is [leg, filter, state], and NaN once a filter has died."""
        positions, is_count = Positions.around(values), np.array(system.network.is_count)
        terms, alive = np.vstack([np.ones(len(values)), positions.of(values.T)]), ~np.isnan(means[:, None, :, 0])
        is_logged = ~(means <= 0).any(axis=1) & np.array(system.network.is_positive)
        levels = np.where(is_logged[:, None], np.log(np.maximum(means, 1e-300)), means)
        levels = np.nan_to_num(np.where(is_count, np.log1p(np.abs(means)), levels))
        ridge = np.diag(np.append(1e-9, np.ones(len(terms) - 1)))
        slopes = np.linalg.solve(terms * alive @ terms.T + ridge, terms * alive @ levels)
        return cls(positions, np.where(alive.any(axis=2, keepdims=True), slopes, np.nan), is_count, is_logged)

    def at(self, values: np.ndarray) -> np.ndarray:
        """[leg, state, vector]."""
        levels = self.slopes.mT @ np.vstack([np.ones(len(values)), self.positions.of(values.T)])
        amounts = np.where(self.is_logged[..., None], np.exp(np.minimum(levels, 70)), levels)
        return np.where(self.is_count[:, None], np.expm1(np.clip(levels, 0, 25)), amounts)


Along = Callable[[np.ndarray, ReferencePath | None], Schedule]  # a staged filter for vectors like these


def _filters(values: np.ndarray) -> int:
    return pass_filters(values) if np.ptp(values, axis=0).any() else _AT_ONE_POINT


def iteration_cost(simulator: Simulator, linear: Schedule, values: np.ndarray) -> float:
    """Roughly, for these vectors: four passes, with each leg cut into eight stages."""
    return float(4 * _filters(values) * (_PARTICLES * path_costs(simulator, linear).sum() + 8 * linear.twisting_cost))


def iterate(
    simulator: Simulator,
    along: Along,
    streams: Streams,
    values: np.ndarray,
    linear: Schedule,
    path: ReferencePath | None,
) -> Schedule:
    """Filter and linearise in turn, until that gains nothing. The filters have the limits of the `linear` one."""
    system, earlier = simulator.system, None
    limits: dict[str, Any] = {"max_events": linear.max_events, "capacity": linear.capacity}
    values = values[np.arange(_filters(values)) % len(values)]

    def means(history: list[Generation]) -> np.ndarray:
        found = np.array(
            [np.einsum("pfs,fp->fs", system.reals(generation.states.T), generation.chances) for generation in history]
        )
        return np.where([generation.chances.any(axis=1, keepdims=True) for generation in history], found, np.nan)

    for _ in range(_MOST_PASSES):
        schedule = along(values, path)
        schedule = replace(schedule, particles=np.full(len(schedule.legs), _PARTICLES), **limits)
        found = run_filters(simulator, schedule, streams, values, read=means)
        path = ReferencePath.fit(system, values, np.concatenate(found.readings, axis=1))
        if earlier is not None and not has_gained(earlier, found):
            break
        earlier = found
    return replace(along(values, path), particles=schedule.particles, **limits)
