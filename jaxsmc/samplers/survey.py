"""Finding the posterior from the noisy estimates that a filter makes while it learns.

Where rare paths matter, the smooth likelihood and Liu-West can both be many sds off, and importance weights would need
thousands of dear estimates to show where to. A quadratic response surface (Box and Wilson 1951) needs a few dozen.
"""

from collections.abc import Sequence

import numpy as np

from jaxsmc.particles.jitter import cholesky
from jaxsmc.particles.mixture import Mixture, fit_mixture
from jaxsmc.problem.priors import JointPrior
from jaxsmc.runtime.random_streams import Streams

_WIDER = 1.3  # than the posterior, so that the slope and curvature show above the noise
_LONGEST_STEP = 3.0  # sds
_SLOPE, _CURVATURE = 3.0, 0.5  # the prior sds of the surface's terms, about a standard normal's
_MISFIT = 0.25  # of a point's depth below the best: how far a quadratic may be from it
_CURVATURES = 0.4, 1.2  # the least and most that one fit may find
_MOVED, _ASTRAY = 0.7, 3.0  # sds from the first source: to need a source of its own; to replace the first


def likelier(source: Mixture, streams: Streams, count: int) -> np.ndarray:
    """Points in no order, without the far tails, which are not where the weight will be."""
    points = source.sample(streams, count + count // 4)
    return points[np.sort(np.argsort(-source.log_density(points))[:count])]


class ResponseSurface:
    """A `Survey`."""

    def __init__(self, prior: JointPrior, sources: Sequence[Mixture], streams: Streams) -> None:
        """The first source is the best guess. If the second is far from it, they take turns until more is known."""
        centres = np.array([one.shares @ one.means for one in sources[:2]])
        are_rivals = sources[0].distances(centres[-1:])[0].min() > 9 + 3 * centres.shape[1]
        self.prior, self.sources, self.streams = prior, sources[: 1 + are_rivals], streams
        points = likelier(sources[0], streams, 50 * len(prior.priors) + 100)
        self.origin = self.centre = points.mean(axis=0)
        self.root = cholesky(np.atleast_2d(np.cov(points.T)))
        self.batches: list[tuple[np.ndarray, np.ndarray, float]] = []

    @property
    def shift(self) -> float:
        """From the first source, in the posterior's sds, less what noise would give."""
        gap = np.linalg.solve(self.root, self.centre - self.origin)
        return float(np.sqrt(max(gap @ gap - 0.2 * len(gap), 0)))

    def sample(self, count: int) -> np.ndarray:
        if self.batches and self.shift > _MOVED:
            points = self.centre + _WIDER * self.streams.normal(count, len(self.centre)) @ self.root.T
        else:
            sources = self.sources[:1] if self.batches else self.sources
            points = np.stack([likelier(one, self.streams, count) for one in sources], axis=1)
        return np.asarray(self.prior.scale.from_free(points.reshape(-1, len(self.centre))[:count]))

    def observe(self, values: np.ndarray, log_likelihoods: np.ndarray, noise: float) -> bool:
        usable = np.isfinite(log_likelihoods)
        if usable.sum() < len(values) / 2:
            return False
        points = self.prior.scale.to_free(values[usable])
        heights = log_likelihoods[usable] + self.prior.log_density_free(points)
        earlier, near = self.centre, heights > np.quantile(heights, 0.8)
        if not self.batches and len(self.sources) > 1:
            self.centre = points[near].mean(axis=0)
        self.batches.append((points, heights - heights[near].mean(), noise))
        self._fit()
        gap = np.linalg.solve(self.root, self.centre - earlier)
        return bool(gap @ gap > 1 + 0.3 * len(gap))

    def _fit(self) -> None:
        """Bayesian least squares. Each batch has its own level, as a noisier filter's logs lie lower."""
        size, sizes = len(self.centre), [len(one[1]) for one in self.batches]
        points, heights = (np.concatenate([one[part] for one in self.batches]) for part in (0, 1))
        white, (first, second) = np.linalg.solve(self.root, (points - self.centre).T).T, np.triu_indices(size)
        squares, levels = np.sum(white**2, axis=1) / 2, np.eye(len(sizes)).repeat(sizes, axis=0)
        terms = np.column_stack([white, white[:, first] * white[:, second] / (1 + (first == second)), levels])
        depths = np.maximum(np.maximum(-heights, squares) - size, 0)
        weights = 1 / (np.repeat([one[2] for one in self.batches], sizes) + 0.1 + (_MISFIT * depths) ** 2)
        precisions = np.repeat([_SLOPE**-2, _CURVATURE**-2, 1e-6], [size, len(first), len(sizes)])
        found = np.linalg.solve(
            terms.T * weights @ terms + np.diag(precisions), terms.T * weights @ (heights + squares)
        )
        change = np.zeros((size, size))
        change[first, second] = change[second, first] = found[size : size + len(first)]
        curvatures, axes = np.linalg.eigh(np.eye(size) - change)
        covariance = (axes / np.clip(curvatures, *_CURVATURES)) @ axes.T
        step = covariance @ found[:size]
        self.centre = self.centre + self.root @ step * min(1, _LONGEST_STEP / (np.linalg.norm(step) + 1e-300))
        self.root = cholesky(self.root @ covariance @ self.root.T)

    def source(self) -> Mixture | None:
        """Where the survey ended, unless the first source is there already."""
        if self.shift < _MOVED:
            return None
        points = self.centre + self.streams.normal(2000, len(self.centre)) @ self.root.T
        return fit_mixture(points, np.zeros(len(points)), 10, 1.1, self.sources[0].bend)

    @property
    def is_astray(self) -> bool:
        """Whether the first source is."""
        return self.shift > _ASTRAY
