"""Finding and exploring the posterior of a smooth likelihood: gradient ascent from several starts, a Laplace
approximation at each peak, and then importance sampling, which follows the ridges.

Derivatives are central differences over a fraction of the posterior's width. They reuse the compiled likelihood,
where differentiating through it would compile for longer than all the climbing takes; and they step over small
kinks, such as a change point's.
"""

import numpy as np

from jaxsmc.inference.differences import curvature
from jaxsmc.inference.importance import adapted
from jaxsmc.inference.mixture import Mixture
from jaxsmc.likelihoods.interface import Smooth
from jaxsmc.problem.priors import JointPrior
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.weights import cholesky, normalise

_PRIOR_DRAWS, _CLIMBERS = 192, 8
_MOST_STEPS = 40
_COSTLY, _RIDGE_SECONDS = 0.02, 12.0  # modelled: for one vector; for all the draws that follow the ridges
_FEW = 4  # unknowns, among which a mixture follows a ridge with no need of a transport
_STRIDES = 2.0 ** np.array([-5, -3, -1, 0, 1, 2, 4, 6])  # multiples of the Gauss-Newton step, tried together
_LONGEST_STRIDE = 3.0  # in prior sds
_NUDGE = 0.2  # of the width along each coordinate
_ARRIVED, _HOPELESS = 0.03, 25.0  # in log density: a step's gain; a peak's depth below the best


def _term_weights(above: np.ndarray, here: np.ndarray, below: np.ndarray) -> np.ndarray:
    """A term r sds from its best has a squared gradient r² times its curvature, which would make the steps crawl."""
    curvatures, squares = (
        one.sum(axis=1, keepdims=True) for one in (abs(above + below - 2 * here), (above - below) ** 2 / 4)
    )
    return np.asarray(np.clip(curvatures / (squares + 1e-100), 1 / (1 + 2 * np.abs(here)), 1))


class Scout:
    def __init__(self, smooth: Smooth, prior: JointPrior, streams: Streams, cost: float = 0.0) -> None:
        """If one vector's `cost` is high, there are fewer starts, and the ridges are left to the exact method."""
        self.smooth, self.prior, self.streams, self.cost = smooth, prior, streams, cost
        self.is_costly = cost > _COSTLY
        self.from_prior = prior.scale.to_free(prior.sample(streams, _PRIOR_DRAWS))
        self.spread = np.diff(np.quantile(self.from_prior, [0.16, 0.84], axis=0), axis=0)[0] / 2 + 1e-12

    def terms(self, points: np.ndarray) -> np.ndarray:
        """The log posterior's terms along a new last axis: each row's, and last the prior's."""
        flat = points.reshape(-1, points.shape[-1])
        found = np.column_stack(
            [self.smooth.by_row(self.prior.scale.from_free(flat)), self.prior.log_density_free(flat)]
        )
        return np.maximum(found, -1e15).reshape(*points.shape[:-1], -1)

    def log_posterior(self, points: np.ndarray) -> np.ndarray:
        return np.asarray(self.terms(points).sum(axis=-1))

    def explore(self, hints: np.ndarray) -> Mixture | None:
        """A proposal, or None if the likelihood is nowhere usable. `hints` are further points to start from."""
        peaks = self.modes(hints[:1] if self.is_costly else hints)
        return peaks if self.is_costly or not peaks else self.follow_ridges(peaks)

    def modes(self, hints: np.ndarray) -> Mixture | None:
        """A component for each."""
        candidates = np.concatenate(
            [np.median(self.from_prior, axis=0)[None], hints, self.from_prior[:: 1 + 7 * self.is_costly]]
        )
        heights = self.log_posterior(candidates)
        if heights.max() < -1e11 and self.smooth.refine(self.prior.scale.from_free(candidates[:1])):
            heights = self.log_posterior(candidates)
        best = 1 + len(hints) + np.argsort(-heights[1 + len(hints) :])[: 1 if self.is_costly else _CLIMBERS - 1]
        chosen = np.concatenate([np.arange(1 + len(hints)), best])
        peaks = self.peaks(candidates[chosen[heights[chosen] > -1e11]]) if heights.max() > -1e11 else None
        while peaks is not None and self.smooth.refine(self.prior.scale.from_free(peaks.sample(self.streams, 32))):
            peaks = self.peaks(peaks.means)
        return peaks

    def peaks(self, starts: np.ndarray) -> Mixture:
        points, heights, widths = self.climb(starts)
        found: list[tuple[float, np.ndarray, np.ndarray]] = []
        for index in np.argsort(-heights):
            distances = [np.linalg.norm(np.linalg.solve(root, points[index] - mean)) for _, mean, root in found]
            if heights[index] > heights.max() - _HOPELESS and min(distances, default=np.inf) > 2:
                root = self.laplace(points[index], widths[index])
                found.append((heights[index] + np.log(np.diag(root)).sum(), points[index], root))
        masses, means, roots = map(np.array, zip(*found))
        shares = normalise(masses) + 0.05
        return Mixture(shares / shares.sum(), means, roots)

    def climb(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Gauss-Newton ascent, with the rows' own gradients for the curvature (Berndt, Hall, Hall and Hausman)."""
        points, here = points.copy(), self.terms(points)
        heights = here.sum(axis=-1)
        widths, moving = np.tile(self.spread / 20, (len(points), 1)), np.arange(len(points))
        for step in range(_MOST_STEPS):
            nudges = _NUDGE * widths[moving, None] * np.eye(len(self.spread))
            above, below = self.terms(points[moving, None] + np.stack([nudges, -nudges]))
            slopes = np.clip((above - below) / (2 * _NUDGE * widths[moving, :, None]) * self.spread[:, None], -1e6, 1e6)
            weights = _term_weights(above, here[moving, None], below)
            information = (slopes * weights)[..., :-1] @ slopes[..., :-1].mT
            information += np.eye(len(self.spread)) * (1 + 1e-9 * information)
            widths[moving] = self.spread / np.sqrt(np.diagonal(information, 0, 1, 2)).clip(1, 1e4)
            direction = np.linalg.solve(information, slopes.sum(axis=-1, keepdims=True))[..., 0]
            strides = np.minimum(_STRIDES, _LONGEST_STRIDE / (np.abs(direction).max(axis=1, keepdims=True) + 1e-300))
            trials = points[moving, None] + strides[..., None] * direction[:, None] * self.spread
            found = (reached := self.terms(trials)).sum(axis=-1)
            gains, better = found.max(axis=1) - heights[moving], trials[np.arange(len(moving)), found.argmax(axis=1)]
            points[moving[gains > 0]] = better[gains > 0]
            here[moving[gains > 0]] = reached[np.arange(len(moving)), found.argmax(axis=1)][gains > 0]
            heights[moving] += np.maximum(gains, 0)
            may_catch_up = heights[moving] + gains * (_MOST_STEPS - step) > heights.max() - _HOPELESS
            moving = moving[(gains > _ARRIVED) & may_catch_up]
            if not len(moving):
                break
        return points, heights, widths

    def laplace(self, point: np.ndarray, widths: np.ndarray) -> np.ndarray:
        """The Cholesky factor of the covariance at a peak. No direction is left much wider than the prior."""
        information = curvature(self.log_posterior, point, widths)
        sizes, axes = np.linalg.eigh(information * np.outer(self.spread, self.spread))
        return cholesky((axes / np.clip(sizes, 0.5, 1e12)) @ axes.T * np.outer(self.spread, self.spread))

    def follow_ridges(self, proposal: Mixture) -> Mixture:
        size = len(self.spread)
        curves = len(proposal.shares) == 1 and size > _FEW  # one transport map cannot serve separate peaks
        draws, spread = 64 * (6 + size + size**2 // 8), self.spread if curves else None
        most = _RIDGE_SECONDS / self.cost if self.cost else np.inf
        return adapted(proposal, self.log_posterior, self.streams, draws, spread, most)
