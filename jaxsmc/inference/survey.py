"""Finding the posterior from the noisy estimates that a filter makes while it learns.

Where rare paths matter, the smooth likelihood and Liu-West can both be many sds off, and importance weights would need
thousands of expensive estimates to show where to. A response surface (Box and Wilson 1951) needs a few dozen.
"""

import numpy as np

from jaxsmc.inference.mixture import Mixture, fit_mixture
from jaxsmc.inference.skewed_peak import Batch, Peak, fit_peak
from jaxsmc.problem.priors import JointPrior
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.weights import cholesky

_LONGEST_STEP = 1.3  # sds of the design, beyond its best points
_OFF_CENTRE, _ASTRAY = 1.2, 3.0  # sds of the design: to move it; and to give up the first source
_ROOM, _RESIZED = 1.25, 1.5  # the design's sds over the posterior's; and the ratio at which they are changed
_WIDER = 1.15  # than the surface says, as a proposal that is too narrow costs far more than one that is too wide


def likelier(source: Mixture, streams: Streams, count: int) -> np.ndarray:
    """Points in no order, without the far tails, which are not where the weight will be."""
    points = source.sample(streams, count + count // 4)
    return points[np.sort(np.argsort(-source.log_density(points))[:count])]


def _square_root(matrix: np.ndarray) -> np.ndarray:
    """The symmetric one, whose axes stay nearest to the unknowns' own."""
    sizes, axes = np.linalg.eigh(matrix)
    return np.asarray((axes * np.sqrt(np.maximum(sizes, 1e-12))) @ axes.T)


class ResponseSurface:
    """A `Survey`. Its design begins as the first source, and changes only when that matters, because a filter does
    best where it has learnt.
    """

    def __init__(self, prior: JointPrior, first: Mixture, streams: Streams) -> None:
        self.prior, self.first, self.streams = prior, first, streams
        points = likelier(first, streams, 50 * len(prior.priors) + 100)
        sds, correlations = points.std(axis=0), np.atleast_2d(np.corrcoef(points.T))
        self.origin, self.root = points.mean(axis=0), sds[:, None] * _square_root(correlations)
        # In units of the root, from the origin: the design's centre and scale, and the posterior's moments.
        self.design, self.scale = np.zeros(len(sds)), np.eye(len(sds))
        self.mean, self.covariance = self.design, self.scale
        self.batches: list[Batch] = []
        self.peak: Peak | None = None

    def sample(self, count: int) -> np.ndarray:
        white = np.linalg.solve(self.root, (likelier(self.first, self.streams, count) - self.origin).T).T
        return np.asarray(self.prior.scale.from_free(self.origin + (self.design + white @ self.scale.T) @ self.root.T))

    def observe(self, values: np.ndarray, log_likelihoods: np.ndarray, noise: float) -> bool:
        usable = np.isfinite(log_likelihoods)
        if usable.sum() < len(values) / 2:
            return False
        points = self.prior.scale.to_free(values[usable])
        heights = log_likelihoods[usable] + self.prior.log_density_free(points)
        self.batches.append(Batch(np.linalg.solve(self.root, (points - self.origin).T).T, heights, noise))
        self.peak = fit_peak(self.batches, self.peak)

        # The surface is trusted only near the points that it was fitted to.
        best = self.batches[-1].centre_of_best
        reach = _LONGEST_STEP / (np.linalg.norm(np.linalg.solve(self.scale, self.peak.mean - best)) + 1e-300)
        # A filter also favours the middle of its design, so a slight narrowing is no evidence.
        variances, axes = np.linalg.eigh(self.peak.covariance)
        variances = np.where(variances * (_ROOM * _RESIZED) ** 2 < 1, variances, np.maximum(variances, 1))
        self.mean, self.covariance = best + min(1, reach) * (self.peak.mean - best), axes * variances @ axes.T
        step, inverse = self.mean - self.design, np.linalg.inv(self.scale)
        wanted = axes * np.minimum(_ROOM * np.sqrt(variances), 1) @ axes.T
        ratios = np.linalg.svd(inverse @ wanted, compute_uv=False)
        moves = bool(np.linalg.norm(inverse @ step) > _OFF_CENTRE or np.abs(np.log(ratios)).max() > np.log(_RESIZED))
        if moves:
            self.design, self.scale = self.mean, wanted
        return moves

    def forget(self) -> None:
        """What it has seen only bears out the first source, which has the finer shape."""
        self.batches, self.peak = [], None

    def source(self) -> Mixture | None:
        """The posterior as the surface has it, if anything was observed."""
        if not self.batches:
            return None
        white = self.mean + _WIDER * self.streams.normal(2000, len(self.mean)) @ cholesky(self.covariance).T
        return fit_mixture(self.origin + white @ self.root.T, np.zeros(len(white)), 10, transport=self.first.transport)

    @property
    def is_astray(self) -> bool:
        """Whether the first source is."""
        return bool(np.linalg.norm(self.mean) > _ASTRAY)
