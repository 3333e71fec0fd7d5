"""Building the twisting function that all the filters of a large model share; see `approximations.matrix_twist`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxsmc.approximations.matrix_twist import SharedAhead
from jaxsmc.filters.stages import even_ends, in_stages
from jaxsmc.likelihoods.moment_filter import MomentFilter
from jaxsmc.problem.binding import Problem
from jaxsmc.problem.intervals import Interval
from jaxsmc.runtime.workers import Workers

_MOST_STAGES, _COLUMNS_PER_STAGE = 8, 2
_TABLE_VALUES = 1 << 26  # in all the stages


def reference_of(values: np.ndarray) -> np.ndarray:
    """[2, parameter]: the middle of these vectors, and a step towards their upper quantile."""
    middle, upper = np.quantile(values, [0.5, 0.84], axis=0)
    return np.stack([middle, upper - middle])


def stage_ends(problem: Problem) -> list[list[float]]:
    """Each column adds noise to a weight, which resampling between rows keeps from multiplying."""
    system, size = problem.system, len(problem.system.state_names)
    room = _TABLE_VALUES // (len(problem.legs) * size * (size + system.network.noise_sources))
    cells = int(np.clip(min(len(system.observations) // _COLUMNS_PER_STAGE, room), 1, _MOST_STAGES))
    return [even_ends(system, leg, cells if leg.aim.seen.any() else 1) for leg in problem.legs]


class SharedTwisting:
    def __init__(self, problem: Problem, workers: Workers, pieces: int, reference: np.ndarray) -> None:
        self.system, self.reference, self.stage_ends = problem.system, reference, stage_ends(problem)
        self.legs = in_stages(problem.system, problem.legs, self.stage_ends)
        pieces = -(-pieces * len(problem.legs) // len(self.legs))
        self.tables = self._tables(MomentFilter(replace(problem, intervals=self.legs), workers, pieces))

    def __call__(self, values: np.ndarray) -> SharedAhead:
        return self.tables

    def _tables(self, moments: MomentFilter) -> SharedAhead:
        middle, steps = self.reference
        whole, reactions = moments.look_ahead(middle[None]), len(self.system.jumps)

        def linear_parts(values: np.ndarray) -> list[np.ndarray]:
            ahead = whole if values is middle else moments.look_ahead(values[None])
            return [
                np.array(one[..., 0])
                for one in (ahead.starts, ahead.promises[:, :, 0], ahead.promises[:, :, 1], ahead.tilts[:, 0])
            ]

        moved = [middle + step if step.any() else middle for step in np.diag(steps)]
        first, *others = moments.workers.on_cores(linear_parts, [middle, *moved])
        starts, centres, gradients, tilts = (
            np.stack([own, *(one[index] - own for one in others)], axis=-1) for index, own in enumerate(first)
        )
        tilts = np.concatenate([tilts, whole.tilts[:, 1:, :, 0].mT], axis=-1)
        by_choice = [self._by_choice(*own) for own in zip(self.legs, starts[..., 0], tilts[:, :reactions])]
        reference = np.stack([middle, np.divide(1, steps, out=np.zeros_like(steps), where=steps != 0)])
        tables: Sequence[Any] = (
            *(reference[None].repeat(len(self.legs), axis=0), starts, centres, gradients, whole.promises[:, :, 2:, 0]),
            *(np.concatenate([by_choice, tilts[:, reactions:]], axis=1), whole.bends[:, reactions:, 0]),
        )
        return SharedAhead(*(np.array(one, np.float32) for one in tables))  # type: ignore[arg-type]

    def _by_choice(self, leg: Interval, centre: np.ndarray, tilts: np.ndarray) -> np.ndarray:
        """A pool of reactions has their mean tilt, weighted by their rates."""
        if self.system.wide is None or (pools := self.system.wide.pools) is None:
            return tilts
        stocked = np.maximum(centre, self.system.needs.max(axis=0) + 1).astype(np.int32)
        rates = np.fmax(self.system.propensities(self.reference[:1], leg.fixed, stocked[None])[0], 0) + 1e-30
        return np.array([rates[some] @ tilts[some] / rates[some].sum() for some in pools.members])
