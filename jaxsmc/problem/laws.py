"""The laws in [each], from which every series draws values of its own."""

from typing import Any

import jax
import numpy as np

from jaxsmc.models.distributions import Written, check_arguments
from jaxsmc.models.evaluation import evaluate
from jaxsmc.models.expressions import names_in
from jaxsmc.models.model import Model
from jaxsmc.problem import families
from jaxsmc.problem.blocks import BLOCK, in_blocks
from jaxsmc.problem.priors import Scale
from jaxsmc.problem.system import System
from jaxsmc.runtime.random_streams import Streams

_GRID = np.sinh(np.linspace(-4.5, 4.5, 41))  # on the unconstrained scale, to start a search for the mode
_MOST_STEPS = 40
_HEAVY_TAILED = ("Cauchy", "HalfCauchy", "StudentT", "TruncatedCauchy")


class Laws:
    """`values` is [vector, parameter], and `fixed` one series' constants. Points are on the unconstrained scale."""

    def __init__(self, model: Model, system: System) -> None:
        self.each, self.system = model.each, system
        self.scales = [Scale(((own.low, own.high),)) for own in model.each.values()]
        self.scale = Scale(tuple((own.low, own.high) for own in model.each.values()))
        # On the unconstrained scale the others are log-concave, and so give a series one peak if its data do.
        self.have_heavy_tails = any(own.law.family in _HEAVY_TAILED for own in model.each.values())
        self._is_read = np.isin(
            system.fixed, names_in(*(tree for own in self.each.values() for _, tree in own.law.arguments))
        )

    def key(self, fixed: np.ndarray) -> bytes:
        """Equal for series with the same laws."""
        return fixed[self._is_read].tobytes()

    def _named(self, values: np.ndarray, fixed: np.ndarray) -> dict[str, Any]:
        return self.system.named(values[:, : len(self.system.varying) - len(self.each)], fixed)

    def _arguments(self, law: Written, values: np.ndarray, fixed: np.ndarray) -> dict[str, np.ndarray]:
        names = self._named(values, fixed)
        return {name: np.broadcast_to(evaluate(tree, names), len(values)) for name, tree in law.arguments}

    def check(self, values: np.ndarray, fixed: np.ndarray) -> None:
        for name, own in self.each.items():
            check_arguments(own.law, self._named(values, fixed), f"[each] {name}")

    def log_density(self, index: int, values: np.ndarray, fixed: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Of one name, at points [vector, node]."""
        law, scale, flat = [*self.each.values()][index].law, self.scales[index], points.reshape(-1, 1)
        arguments = {
            name: np.repeat(value, points.shape[1]) for name, value in self._arguments(law, values, fixed).items()
        }
        arrays = arguments, scale.from_free(flat)[:, 0]
        with jax.enable_x64(True):
            density = in_blocks(lambda block: families.log_density(law.family, *block), arrays, len(flat))
        return (np.where(density < np.inf, density, -np.inf) + scale.log_jacobian(flat)).reshape(points.shape)

    def peaks(self, values: np.ndarray, fixed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each law's mode and width [vector, name], by safeguarded Newton steps."""
        found = []
        for index in range(len(self.each)):
            heights = self.log_density(index, values, fixed, np.tile(_GRID, (len(values), 1)))
            mode, width = _GRID[heights.argmax(axis=1)], np.full(len(values), 0.3)
            for _ in range(_MOST_STEPS):
                around = mode[:, None] + np.outer(width, [-1, 0, 1])
                low, middle, high = np.maximum(self.log_density(index, values, fixed, around), -1e100).T
                curvature, slope = 2 * middle - low - high, (high - low) / 2
                # Far out in a heavy tail a parabola would lead anywhere, so it is trusted only around a peak.
                is_peak = middle >= np.maximum(low, high)
                move = np.where(is_peak, slope / np.maximum(curvature, 1e-100), np.sign(slope))
                change = np.where(is_peak, np.clip(curvature, 1 / 16, 1e4) ** -0.5, 2)
                mode, width = mode + move * width, np.minimum(width * change, 1e9)
                if np.abs(move).max() < 0.05 and np.abs(np.log(change)).max() < 0.15:
                    break
            found.append((mode, width))
        return np.stack([mode for mode, _ in found], axis=1), np.stack([width for _, width in found], axis=1)

    def middle(self, values: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        self.check(values, fixed)
        return self.scale.from_free(self.peaks(values, fixed)[0])

    def draw(self, streams: Streams, values: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        """[vector, name], for a new series."""
        self.check(values, fixed)
        drawn = []
        for own in self.each.values():

            def block(arguments: Any, family: str = own.law.family) -> jax.Array:
                return families.sample((family, BLOCK), arguments, streams.key())

            with jax.enable_x64(True):
                drawn.append(in_blocks(block, self._arguments(own.law, values, fixed), len(values)))
        return np.stack(drawn, axis=1)
