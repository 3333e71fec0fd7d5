"""Solving a model's differential equations for many parameter vectors: explicitly, or else implicitly."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsmc.kernels import ode
from jaxsmc.kernels.jobs import CAPPED
from jaxsmc.models.expressions import changes_with_time
from jaxsmc.problem.system import System
from jaxsmc.runtime.workers import Workers
from jaxsmc.simulation.timeline import Timeline

_LEGS_PER_CALL, _STATES_PER_CALL, _BATCH, _STIFF_BATCH = 32, 1024, 64, 8
_FEWEST_STEPS = 200  # in a series whose rates change with time, so that a solver at rest sees a short pulse


class Solved(NamedTuple):
    """Each has an axis for the vectors, and then one for the legs."""

    amounts: np.ndarray
    status: np.ndarray
    work: np.ndarray  # steps, with an implicit one as many
    is_stiff: bool = False  # whether a good share of the vectors needed the implicit method


def solve(
    system: System,
    workers: Workers,
    timeline: Timeline,
    values: np.ndarray,
    starts: np.ndarray,
    are_worthwhile: Callable[[np.ndarray], np.ndarray] = lambda gave_up: gave_up,
) -> Solved:
    """Where the explicit method gives up, the implicit one is tried if that vector is worth it."""
    found = _by_method(system, workers, timeline, values, starts, is_stiff=False)
    if (stiff := are_worthwhile(found.status[:, -1] == CAPPED)).any():
        again = _by_method(system, workers, timeline, values[stiff], starts[stiff], is_stiff=True)
        found.amounts[stiff], found.status[stiff] = again[:2]
        found.work[stiff] += (20 + len(system.state_names)) * again.work
    return found._replace(is_stiff=bool(stiff.mean() > 0.2))


def longest_step(system: System, timeline: Timeline) -> np.float64:
    is_timed = changes_with_time(*(flow.rate for flow in system.flows))
    return np.float64(timeline.durations.astype(float).sum() / _FEWEST_STEPS if is_timed else np.inf)


def _by_method(
    system: System, workers: Workers, timeline: Timeline, values: np.ndarray, starts: np.ndarray, is_stiff: bool
) -> Solved:
    size = _STIFF_BATCH if is_stiff else int(np.clip(_STATES_PER_CALL // starts.shape[1], _STIFF_BATCH, _BATCH))
    durations, packed = timeline.durations.astype(float), system.packed(timeline.fixed, float)
    longest = longest_step(system, timeline)

    def of_batch(first: int) -> list[np.ndarray]:
        members = np.minimum(first + np.arange(size), len(values) - 1)
        (floors, so_far), parts = ode.at_start(starts[members], float(durations.max())), []
        for begin in range(0, len(durations), _LEGS_PER_CALL):
            used = min(_LEGS_PER_CALL, len(durations) - begin)
            some = begin + np.minimum(np.arange(_LEGS_PER_CALL), used - 1)
            legs: Any = np.int32(used), durations[some], packed[some], timeline.kept[some].astype(float), longest
            with jax.enable_x64(True):
                given = ode.Legs(*legs), values[members], floors, so_far
                found = jax.tree.map(np.asarray, ode.solve(ode.Method(system.wide or system.network, is_stiff), *given))
            so_far = ode.Solution(*(array[:, used - 1] for array in found))
            parts.append([array[:, :used] for array in (found.amounts, found.status, found.steps)])
        return [np.concatenate(arrays, axis=1) for arrays in zip(*parts)]

    batches = workers.on_cores(of_batch, range(0, len(values), size))
    amounts, status, work = (np.concatenate(arrays)[: len(values)] for arrays in zip(*batches))
    return Solved(amounts, status, work)
