"""The linear twisting function, with resampling between the rows: for a large model, or about a reference path."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxsmc.approximations.linear_twist import LinearTwist
from jaxsmc.approximations.matrix_twist import MatrixTwist
from jaxsmc.filters.reference_path import ReferencePath
from jaxsmc.filters.schedule import Schedule
from jaxsmc.filters.stages import even_ends, in_stages
from jaxsmc.likelihoods.moment_filter import MomentFilter
from jaxsmc.problem.binding import Problem
from jaxsmc.problem.intervals import Interval

_MOST_STAGES, _COLUMNS_PER_STAGE, _MANY_STAGES = 8, 2, 1000  # the last, in a whole series
_TABLE_VALUES = 1 << 26  # in all the stages


def reference_of(values: np.ndarray) -> np.ndarray:
    """[2, parameter]: the middle of these vectors, and a step towards their upper quantile."""
    middle, upper = np.quantile(values, [0.5, 0.84], axis=0)
    return np.stack([middle, upper - middle])


def stage_ends(problem: Problem, is_fine: bool) -> list[list[float]]:
    """Each column adds noise to a weight, which resampling between rows keeps from multiplying.

    A reference path is known only at the stages' ends, so it is worth having many.
    """
    system, size = problem.system, len(problem.system.state_names)
    room = _TABLE_VALUES // (len(problem.legs) * size * (size + system.network.noise_sources))
    wanted = max(len(system.observations) // _COLUMNS_PER_STAGE, _MANY_STAGES // len(problem.legs) * is_fine)
    cells = int(np.clip(min(wanted, room), 1, _MOST_STAGES))
    return [even_ends(system, leg, cells if leg.aim.seen.any() and leg.duration else 1) for leg in problem.legs]


def path_of(schedule: Schedule) -> ReferencePath | None:
    return schedule.twisting.path if isinstance(schedule.twisting, StagedTwisting) else None


class StagedTwisting:
    """All the filters of a large model share one, built at `reference`; see `approximations.matrix_twist`."""

    def __init__(self, moments: MomentFilter, reference: np.ndarray, is_fine: bool, path: ReferencePath | None) -> None:
        problem, self.system, self.reference, self.path = moments.problem, moments.problem.system, reference, path
        self.whole_legs, self.stage_ends = problem.legs, stage_ends(problem, is_fine)
        self.legs = in_stages(self.system, problem.legs, self.stage_ends)
        pieces = -(-moments.pieces * len(problem.legs) // len(self.legs))
        self.moments = MomentFilter(replace(problem, intervals=self.legs), moments.workers, pieces, moments.batch)
        self.shared = self._tables(self.moments) if self.system.wide else None

    def __call__(self, values: np.ndarray) -> LinearTwist | MatrixTwist:
        return self.shared or self.moments.twist(values, self.path)

    def _tables(self, moments: MomentFilter) -> MatrixTwist:
        middle, steps = self.reference
        whole, reactions = moments.twist(middle[None], self.path), len(self.system.jumps)

        def linear_parts(values: np.ndarray) -> list[np.ndarray]:
            twist = whole if values is middle else moments.twist(values[None], self.path)
            return [
                np.array(table[..., 0])
                for table in (twist.starts, twist.quadratics[:, :, 0], twist.quadratics[:, :, 1], twist.tilts[:, 0])
            ]

        moved = [middle + step if step.any() else middle for step in np.diag(steps)]
        first, *others = moments.workers.on_cores(linear_parts, [middle, *moved])
        starts, centres, gradients, tilts = (
            np.stack([own, *(other[index] - own for other in others)], axis=-1) for index, own in enumerate(first)
        )
        tilts = np.concatenate([tilts, whole.tilts[:, 1:, :, 0].mT], axis=-1)
        by_choice = [self._by_choice(*own) for own in zip(self.legs, starts[..., 0], tilts[:, :reactions])]
        reference = np.stack([middle, np.divide(1, steps, out=np.zeros_like(steps), where=steps != 0)])
        tables: Sequence[Any] = (
            *(
                reference[None].repeat(len(self.legs), axis=0),
                starts,
                centres,
                gradients,
                whole.quadratics[:, :, 2:, 0],
            ),
            *(np.concatenate([by_choice, tilts[:, reactions:]], axis=1), whole.curvatures[:, reactions:, 0]),
        )
        return MatrixTwist(*(np.array(table, np.float32) for table in tables))  # type: ignore[arg-type]

    def _by_choice(self, leg: Interval, centre: np.ndarray, tilts: np.ndarray) -> np.ndarray:
        """A pool of reactions has their mean tilt, weighted by their rates."""
        if self.system.wide is None or (pools := self.system.wide.pools) is None:
            return tilts
        stocked = np.maximum(centre, self.system.needs.max(axis=0) + 1).astype(np.int32)
        rates = np.fmax(self.system.propensities(self.reference[:1], leg.fixed, stocked[None])[0], 0) + 1e-30
        return np.array([rates[some] @ tilts[some] / rates[some].sum() for some in pools.members])
