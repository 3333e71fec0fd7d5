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

_LONGEST_STEP = 3.0  # sds of the design
_SLOPE, _CURVATURE = 3.0, 0.8  # the prior sds of the surface's terms, about a standard normal's
_MISFIT = 0.35  # of a point's depth below the best: how far a quadratic may be from it
_FLATTEST = 0.5  # curvature
_OFF_CENTRE, _ASTRAY = 1.5, 3.0  # sds of the design: to move it; and to give up the first source
_ROOM, _NARROWER = 1.3, 0.65  # the design's sds over the posterior's; and the most that they shrink at once
_WIDER = 1.4  # than the surface says, as a proposal that is too narrow costs far more than one that is too wide


def likelier(source: Mixture, streams: Streams, count: int) -> np.ndarray:
    """Points in no order, without the far tails, which are not where the weight will be."""
    points = source.sample(streams, count + count // 4)
    return points[np.sort(np.argsort(-source.log_density(points))[:count])]


def _are_rivals(first: Mixture, second: Mixture) -> bool:
    """Whether the second's centre lies where the first has next to no mass."""
    centre = second.shares @ second.means
    return bool(first.distances(centre[None])[0].min() > 9 + 3 * len(centre))


class ResponseSurface:
    """A `Survey`. Its design begins as the first source. It shrinks readily, but seldom moves or grows, because a
    filter does best where it has learnt.
    """

    def __init__(self, prior: JointPrior, sources: Sequence[Mixture], streams: Streams) -> None:
        """If the second source is the first's rival, they take turns until more is known."""
        self.prior, self.streams = prior, streams
        self.sources = sources[: 1 + (len(sources) > 1 and _are_rivals(sources[0], sources[1]))]
        points = likelier(sources[0], streams, 50 * len(prior.priors) + 100)
        self.origin, self.root = points.mean(axis=0), cholesky(np.atleast_2d(np.cov(points.T)))
        # In units of the root, from the origin: the design's centre, and the posterior's mean and covariance.
        self.design, self.mean, self.covariance = *np.zeros((2, len(self.origin))), np.eye(len(self.origin))
        self.shrink = np.eye(len(self.origin))  # of the design, about its centre
        self.batches: list[tuple[np.ndarray, np.ndarray, float]] = []

    def sample(self, count: int) -> np.ndarray:
        sources = self.sources[:1] if self.batches else self.sources
        points = np.stack([likelier(one, self.streams, count) for one in sources], axis=1).reshape(-1, len(self.origin))
        white = np.linalg.solve(self.root, (points[:count] - self.origin).T).T
        return np.asarray(self.prior.scale.from_free(self.origin + (self.design + white @ self.shrink.T) @ self.root.T))

    def observe(self, values: np.ndarray, log_likelihoods: np.ndarray, noise: float) -> bool:
        usable = np.isfinite(log_likelihoods)
        if usable.sum() < len(values) / 2:
            return False
        points = self.prior.scale.to_free(values[usable])
        heights = log_likelihoods[usable] + self.prior.log_density_free(points)
        white, best = np.linalg.solve(self.root, (points - self.origin).T).T, heights >= np.quantile(heights, 0.8)
        earlier = self.design
        if not self.batches and np.linalg.norm(np.median(white[best], axis=0)) > _ASTRAY + np.sqrt(len(earlier)):
            self.design = np.median(white[best], axis=0)  # the rival won
        self.batches.append((white, heights - heights[best].mean(), noise))
        step, error = self._fit()
        inverse = np.linalg.inv(self.shrink)
        variances, axes = np.linalg.eigh(_ROOM**2 * inverse @ self.covariance @ inverse.T)
        narrows = np.minimum(variances, 1).prod() < _NARROWER**2 and variances.min() < _NARROWER
        if narrows or step @ step > _OFF_CENTRE**2 + error:
            self.design = self.mean
            self.shrink = self.shrink @ (axes * np.sqrt(variances.clip(_NARROWER**2, 1))) @ axes.T
        return self.design is not earlier

    def _fit(self) -> tuple[np.ndarray, float]:
        """By Bayesian least squares. Gives the step from the design to the mean, and the square of its error.

        Each batch has its own level, as a noisier filter's logs lie lower.
        """
        size, sizes = len(self.origin), [len(one[1]) for one in self.batches]
        white, heights = (np.concatenate([one[part] for one in self.batches]) for part in (0, 1))
        white, (first, second) = np.linalg.solve(self.shrink, (white - self.design).T).T, np.triu_indices(size)
        squares, levels = np.sum(white**2, axis=1) / 2, np.eye(len(sizes)).repeat(sizes, axis=0)
        terms = np.column_stack([white, white[:, first] * white[:, second] / (1 + (first == second)), levels])
        depths = np.maximum(np.maximum(-heights, squares) - size, 0)
        weights = 1 / (np.repeat([one[2] for one in self.batches], sizes) + 0.1 + (_MISFIT * depths) ** 2)
        # Where the heights spread far more than a standard normal's would, so may the terms.
        steepness = max(1, np.quantile(-self.batches[-1][1], 0.6) / size)
        precisions = np.repeat(
            [(_SLOPE * steepness) ** -2, (_CURVATURE * steepness) ** -2, 1e-6], [size, len(first), len(sizes)]
        )
        errors = np.linalg.inv(terms.T * weights @ terms + np.diag(precisions))
        found, change = errors @ (terms.T * weights @ (heights + squares)), np.zeros((size, size))
        change[first, second] = change[second, first] = found[size : size + len(first)]
        curvatures, axes = np.linalg.eigh(np.eye(size) - change)
        covariance = (axes / np.maximum(curvatures, _FLATTEST)) @ axes.T
        step, error = covariance @ found[:size], covariance @ errors[:size, :size] @ covariance
        step *= min(1, _LONGEST_STEP / (np.linalg.norm(step) + 1e-300))
        self.mean, self.covariance = (
            self.design + self.shrink @ step,
            self.shrink @ (covariance + error) @ self.shrink.T,
        )
        return step, float(np.trace(error))

    def source(self) -> Mixture | None:
        """The posterior as the surface has it, if anything was observed."""
        if not self.batches:
            return None
        white = self.mean + _WIDER * self.streams.normal(2000, len(self.mean)) @ cholesky(self.covariance).T
        return fit_mixture(self.origin + white @ self.root.T, np.zeros(len(white)), 10, bend=self.sources[0].bend)

    @property
    def is_astray(self) -> bool:
        """Whether the first source is."""
        return bool(np.linalg.norm(self.mean) > _ASTRAY)
