"""A learnt twisting function for every leg, as the host holds it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxsmc.approximations.learnt_twist import Basis, Fitted, Learnt, Outlook, Positions
from jaxsmc.plain import storable
from jaxsmc.problem.intervals import Interval, stacked
from jaxsmc.problem.system import System

for _kind in (Basis, Fitted, Positions):
    storable(_kind)


@dataclass(frozen=True)
class LearntTwisting:
    outlooks: Outlook  # at each leg's start, and after the last
    fitted: Fitted  # likewise
    positions: Positions

    def __call__(self, values: np.ndarray) -> Learnt:
        start, end = (
            jax.tree.map(lambda table, some=some: table[some], (self.outlooks, self.fitted))
            for some in (slice(-1), slice(1, None))
        )
        return Learnt(Positions(*(np.tile(part, (len(self.fitted.top) - 1, 1)) for part in self.positions)), start, end)

    @classmethod
    def flat(cls, system: System, legs: Sequence[Interval], values: np.ndarray) -> "LearntTwisting":
        """One that knows nothing, for vectors like these."""
        states, unknowns = len(system.state_names), values.shape[1]
        size = states + len(system.observations)

        def zeros(*shape: int) -> np.ndarray:
            return np.zeros((len(legs) + 1, *shape), np.float32)

        basis = Basis(zeros(size, 1 + unknowns), zeros(size), zeros(2, size))
        tilts = zeros(system.network.noise_sources, 1 + size + states + unknowns)
        fitted = Fitted(
            basis,
            tilts,
            zeros(size, 2),
            zeros(size + unknowns, 1 + size + unknowns),
            zeros(),
            zeros(unknowns, 1 + unknowns),
        )
        return cls(outlooks_of(legs), fitted, Positions.around(values))


def outlooks_of(legs: Sequence[Interval]) -> Any:
    found, time, target = [], 0.0, legs[-1].target
    for leg in reversed(legs):
        time, target = (leg.duration, leg.target) if leg.target.seen.any() else (time + leg.duration, target)
        found.append(Outlook(*leg.restart, leg.packed, np.float32(time), target))
    return stacked(found[::-1], len(legs) + 1)
