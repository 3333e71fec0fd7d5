"""A mixture of Student-t densities fitted to weighted points: a proposal that follows ridges and has heavy tails."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import lgamma

import numpy as np

from jaxsmc.inference.transport import TransportMap
from jaxsmc.plain import storable
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.weights import cholesky, effective_size, log_sum, moments, normalise, resample

_FEW = 3  # coordinates. With more, the same heavy tails and margins would waste most draws
_FREEDOM = 8
_WIDE_SHARE, _WIDE_SCALE = 0.06, 2.5  # one broad component guards against a fit that is too narrow
_MOST_COMPONENTS = 12
_FITTED_POINTS = 1500
DEFENSIVE_SHARE = 0.2  # of the draws, that stay with earlier guesses once a better one leads (Hesterberg 1995)


@storable
@dataclass(frozen=True)
class Mixture:
    shares: np.ndarray
    means: np.ndarray
    roots: np.ndarray  # Cholesky factors
    transport: TransportMap | None = None  # with one, the components lie among the straightened points

    def straighten(self, points: np.ndarray) -> np.ndarray:
        return self.transport.straighten(points) if self.transport else points

    @property
    def freedom(self) -> int:
        return round(_FREEDOM * max(1, self.means.shape[1] / _FEW))

    def sample(self, streams: Streams, count: int) -> np.ndarray:
        component = np.searchsorted(np.cumsum(self.shares)[:-1], streams.uniform(count))
        noise = streams.student(self.freedom, count, self.means.shape[1])
        points = self.means.take(component, axis=0) + np.einsum("nij,nj->ni", self.roots.take(component, axis=0), noise)
        return self.transport.curve(points) if self.transport else points

    def sample_bulk(self, streams: Streams, count: int) -> np.ndarray:
        """In no order, and without the far tails, which are not where the weight will be."""
        points = self.sample(streams, count + count // 4)
        return points[np.sort(np.argsort(-self.log_density(points))[:count])]

    def distances(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Squared Mahalanobis distances [component, point], and each component's log share over its volume."""
        white = np.linalg.inv(self.roots) @ _centred(points, self.means)
        heights = np.log(self.shares) - np.log(np.diagonal(self.roots, 0, 1, 2)).sum(axis=1)
        return (white * white).sum(axis=1), heights[:, None]

    def log_density(self, points: np.ndarray) -> np.ndarray:
        squares, heights = self.distances(self.straighten(points))
        size, freedom = points.shape[1], self.freedom
        constant = lgamma((freedom + size) / 2) - lgamma(freedom / 2) - size / 2 * np.log(freedom * np.pi)
        return constant + log_sum(heights - (freedom + size) / 2 * np.log1p(squares / freedom), axis=0)


@storable
@dataclass(frozen=True)
class Blend:
    """Of mixtures, each of which may have a transport of its own. The first is the best guess."""

    parts: Sequence[Mixture]
    shares: np.ndarray

    @classmethod
    def defended(cls, ladder: Sequence[Mixture]) -> "Blend":
        """The last rung leads. With many unknowns, no draw from the lowest would land anywhere that matters."""
        shares = 0.5 ** (np.arange(len(ladder) - 1) * min(1, (ladder[0].means.shape[1] / 6) ** 2))
        shares = shares[shares > 0.02]
        return cls(
            ladder[::-1][: 1 + len(shares)],
            np.append(1 - DEFENSIVE_SHARE * bool(len(shares)), DEFENSIVE_SHARE * shares / shares.sum()),
        )

    def sample(self, streams: Streams, count: int) -> np.ndarray:
        owners = np.searchsorted(np.cumsum(self.shares)[:-1], streams.uniform(count))
        points = np.empty((count, self.parts[0].means.shape[1]))
        for owner in np.unique(owners):
            points[owners == owner] = self.parts[owner].sample(streams, int(np.sum(owners == owner)))
        return points

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return log_sum(np.column_stack([part.log_density(points) for part in self.parts]) + np.log(self.shares))


def _centred(points: np.ndarray, means: np.ndarray) -> np.ndarray:
    """[component, coordinate, point]: NumPy is slow along a short last axis."""
    return np.ascontiguousarray(points.T) - means[:, :, None]


def fit_mixture(
    points: np.ndarray,
    log_weights: np.ndarray,
    information: float | None = None,
    widen: float = 1.0,
    transport: TransportMap | None = None,
) -> Mixture:
    """Gaussian EM, splitting components while BIC improves. `information` is the sample size to believe."""
    information = information or effective_size(log_weights)
    points, weights = transport.straighten(points) if transport else points, normalise(log_weights)
    mean, covariance = moments(points, weights)
    size, tame = len(mean), min(1, _FEW / len(mean))
    most = max(_FITTED_POINTS, 20 * size**2)
    index, counts = np.unique(resample(weights, most, np.array(0.5)), return_counts=True)
    points, weights = points[index], counts / most
    root = cholesky(covariance)
    best, best_score = Mixture(np.ones(1), mean[None], root[None]), -np.inf
    trial = best
    while len(trial.shares) <= _MOST_COMPONENTS:
        trial, fit = _expectation_maximisation(trial, points, weights, information)
        score = information * fit - len(trial.shares) * (size + 1) * (size + 2) / 4 * np.log(max(information, 3))
        if score <= best_score:
            break
        best, best_score, trial = trial, score, _split(trial, root)
    return Mixture(
        np.append((1 - _WIDE_SHARE) * best.shares, _WIDE_SHARE),
        np.vstack([best.means, mean]),
        widen**tame * np.concatenate([best.roots, _WIDE_SCALE ** np.sqrt(tame) * root[None]]),
        transport,
    )


def _split(mixture: Mixture, overall_root: np.ndarray) -> Mixture:
    """Cut the largest components in two along their longest axes."""
    chosen = np.argsort(-mixture.shares)[: max(1, min(len(mixture.shares), _MOST_COMPONENTS - len(mixture.shares)))]
    spread = np.linalg.norm(overall_root, axis=1)
    axes, lengths, _ = np.linalg.svd(mixture.roots[chosen] / spread[:, None])
    offsets = 0.7 * axes[:, :, 0] * lengths[:, :1] * spread
    shares, means = mixture.shares.copy(), mixture.means.copy()
    shares[chosen] /= 2
    means[chosen] += offsets
    return Mixture(
        np.append(shares, shares[chosen]),
        np.vstack([means, means[chosen] - 2 * offsets]),
        np.concatenate([mixture.roots, mixture.roots[chosen]]),
    )


def _expectation_maximisation(
    mixture: Mixture, points: np.ndarray, weights: np.ndarray, information: float
) -> tuple[Mixture, float]:
    fit = -np.inf
    for _ in range(25):
        squares, heights = mixture.distances(points)
        joint = heights - squares / 2
        marginal = log_sum(joint, axis=0)
        previous, fit = fit, float(weights @ marginal)
        if len(mixture.shares) == 1 or abs(fit - previous) < 3e-4:
            break
        owned = np.exp(joint - marginal) * weights + 1e-300
        shares = owned.sum(axis=1)
        means = owned @ points / shares[:, None]
        centred = _centred(points, means)
        covariances = (centred * owned[:, None]) @ centred.transpose(0, 2, 1)
        # A few pseudo-points of the pooled covariance keep a small component from collapsing.
        pseudo = (points.shape[1] + 2) / information
        covariances = (covariances + pseudo * covariances.sum(axis=0)) / (shares + pseudo)[:, None, None]
        mixture = Mixture(shares / shares.sum(), means, cholesky(covariances))
    return mixture, fit
