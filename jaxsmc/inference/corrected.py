"""A smooth log likelihood S, corrected by a regression on noisy estimates of the true one.

The correction q is a low polynomial in the unknowns, plus a multiple of S itself. For unbiased estimates L̂ with terms
x, it solves Σ x·(L̂/exp(S + q) - 1) = 0, a gamma regression with a log link. A regression on log L̂ would lean towards
where the filter is least noisy. Beyond the linear terms, each kind is shrunk as far as the estimates allow
(MacKay 1992), so that noise adds no false shape.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import linalg

from jaxsmc.inference.ascent import LOWEST
from jaxsmc.likelihoods.interface import Effort, Estimates, Likelihood, Typical
from jaxsmc.plain import storable
from jaxsmc.problem.priors import MANY_UNKNOWNS, Scale
from jaxsmc.runtime.random_streams import Streams

_REACH = 5.0  # sds of the design, beyond which every term levels off
_NOISIEST = 0.8  # a robust sd of the logs. Above it a lower power of the estimates is fitted, whose tail is lighter


@storable
class Evidence(NamedTuple):
    """Noisy estimates of the true likelihood, beside the smooth one's heights at the same points."""

    points: np.ndarray
    heights: np.ndarray  # of the smooth likelihood
    estimates: np.ndarray
    blocks: np.ndarray  # estimates in different blocks are independent

    def joined(self, other: "Evidence") -> "Evidence":
        later = other._replace(blocks=other.blocks + self.blocks.max(initial=-1) + 1)
        return Evidence(*map(np.concatenate, zip(self, later)))

    def where(self, chosen: np.ndarray) -> "Evidence":
        return Evidence(*(column[chosen] for column in self))

    @property
    def is_telling(self) -> bool:
        """Whether enough of it is finite for a regression."""
        return bool(np.sum((self.heights > LOWEST) & (self.estimates > -np.inf)) > 3 * (self.points.shape[1] + 1))


def _pairs(size: int) -> tuple[np.ndarray, ...]:
    """Of the unknowns, for their products. Many unknowns have only their squares."""
    return np.triu_indices(size) if size <= MANY_UNKNOWNS else np.diag_indices(size)


@storable
@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Correction:
    """The fitted difference between the true log likelihood and the smooth one."""

    centre: np.ndarray  # of the points, and last of the heights
    whitening: np.ndarray  # likewise
    coefficients: np.ndarray
    covariance: np.ndarray  # of their errors
    scatter: float = 0.0  # a robust variance of the logs about the fit
    # Over the points, a move of k sds changes a log density by a variance of k², to which its errors add their own.
    move: float = 0.0
    noise: float = 0.0

    def white(self, points: Any, heights: Any) -> Any:
        joined = points.__array_namespace__().concatenate([points, heights[..., None]], axis=-1)
        return (joined - self.centre) @ self.whitening

    def terms(self, points: Any, heights: Any) -> Any:
        """In NumPy or JAX."""
        xp, (first, second) = points.__array_namespace__(), _pairs(points.shape[-1])
        white = self.white(points, xp.fmax(heights, LOWEST))
        white, depths = xp.split(white / (1 + (white / _REACH) ** 4) ** 0.25, [points.shape[-1]], axis=-1)
        near = white / (1 + (2 * white / _REACH) ** 4) ** 0.25  # a cube would soar
        products = white[..., first] * white[..., second] - (first == second)
        return xp.concatenate([xp.ones_like(depths), white, products, near**3 - 2 * near, depths], axis=-1)

    @classmethod
    def nothing(cls, size: int) -> "Correction":
        return cls(np.zeros(size + 1), np.eye(size + 1), np.zeros(2 + 2 * size + len(_pairs(size)[0])), np.empty(0))

    @classmethod
    def fit(cls, evidence: Evidence) -> "Correction":
        points, heights, estimates, blocks = evidence.where(evidence.heights > LOWEST)
        size, gaps = points.shape[1], estimates - heights
        # The symmetric root keeps each axis near an unknown's own, along which a skew is likeliest.
        sizes, axes = np.linalg.eigh(np.atleast_2d(np.corrcoef(points.T)))
        whitening = axes / np.sqrt(sizes.clip(1e-16)) @ axes.T / points.std(axis=0)[:, None]
        whitening = linalg.block_diag(whitening, 1 / (heights.std() + 0.1))
        blank = cls(np.append(points.mean(axis=0), heights.mean()), whitening, np.empty(0), np.empty(0))
        design, kinds = blank.terms(points, heights), np.repeat(range(4), [1 + size, len(_pairs(size)[0]), size, 1])
        coefficients, variance, precisions, used = _on_the_log_scale(design, gaps, kinds)
        misses = gaps - design @ coefficients
        kept = misses < 4 * np.sqrt(variance) + 2
        design, gaps, penalty = design[kept], gaps[kept], np.diag(precisions * variance)
        power = min(1, _NOISIEST / np.sqrt(variance))
        for _ in range(30):
            ratios = np.exp(np.minimum(power * (gaps - design @ coefficients), 30))
            inverse = np.linalg.inv(design.T * (ratios + 1e-3) @ design + penalty)
            step = inverse @ (design.T @ (ratios - 1) / power - penalty @ coefficients)
            coefficients = coefficients + step / max(1, longest := power * np.abs(design @ step).max())
            if longest < 1e-3:
                break
        coefficients[0] += (1 - power) * variance / 2
        # The sandwich estimator, over the blocks.
        sums, count = np.zeros((blocks.max() + 1, len(kinds))), len(np.unique(blocks))
        np.add.at(sums, blocks[kept], design * (ratios - 1)[:, None] / power)
        inflation = count / max(count - 1, 1) * (len(gaps) / max(len(gaps) - used, 1)) ** 2
        covariance = inverse @ sums.T @ sums @ inverse * inflation
        noise = float(np.sum(np.cov(design.T) * covariance))
        move = float(np.sqrt(max(np.var(design @ coefficients) - noise, 0)))
        return cls(blank.centre, whitening, coefficients, covariance, variance, move, noise)

    @property
    def share(self) -> float:
        """How much of it to believe, after James and Stein."""
        return self.move**2 / (self.move**2 + self.noise + 1e-300)

    def variances(self, terms: np.ndarray) -> np.ndarray:
        """Of the error in the correction, given its terms, or a difference of them."""
        return np.asarray(np.sum(terms @ self.covariance * terms, axis=-1))

    def __call__(self, points: Any, heights: Any) -> Any:
        """What it adds to the smooth heights."""
        return (self.terms(points, heights) @ self.coefficients) * (heights > LOWEST)


@dataclass(frozen=True)
class CorrectedLikelihood:
    """A `Likelihood`, from the smooth one's. It falls away beyond the points that the correction was fitted to."""

    smooth: Likelihood
    scale: Scale
    correction: Correction

    def tune(self, earlier: Effort | None, streams: Streams, typical: Typical, affordable: float) -> Effort:
        return self.smooth.tune(earlier, streams, typical, affordable)

    def estimate(
        self,
        effort: Effort,
        streams: Streams,
        values: np.ndarray,
        paths: bool = False,
        log_ratios: np.ndarray | None = None,
    ) -> Estimates:
        found, points, correction = (
            self.smooth.estimate(effort, streams, values),
            self.scale.to_free(values),
            self.correction,
        )
        level, distances = (
            correction.coefficients[0],
            np.linalg.norm(correction.white(points, points[:, 0])[:, :-1], axis=1),
        )
        added = level + correction.share * (correction(points, found.log_likelihoods) - level)
        beyond = np.maximum(distances - np.sqrt(points.shape[1]) - _REACH, 0)
        return found._replace(log_likelihoods=found.log_likelihoods + added - beyond**2)


def _on_the_log_scale(
    design: np.ndarray, gaps: np.ndarray, kinds: np.ndarray
) -> tuple[np.ndarray, float, np.ndarray, float]:
    """With Student-t errors: the coefficients, the errors' squared scale, the priors, and the freedom used."""
    design, gaps, precisions = design[gaps > -np.inf], gaps[gaps > -np.inf], np.where(kinds, 10.0, 1e-12)
    misses = gaps - np.median(gaps)
    variance = float(np.median(misses**2)) + 1e-4
    for _ in range(40):
        weights = 5 / (4 + misses**2 / variance)
        covariance = np.linalg.inv(design.T * weights @ design / variance + np.diag(precisions))
        coefficients = covariance @ (design.T @ (weights * gaps)) / variance
        misses, used = gaps - design @ coefficients, 1 - precisions * np.diag(covariance)
        variance = float(weights @ misses**2 / max(len(gaps) - used.sum(), 1)) + 1e-4
        by_kind = (np.bincount(kinds, used) + 1e-9) / (np.bincount(kinds, coefficients**2) + 1e-15)
        precisions = np.where(kinds, np.clip(by_kind, 1e-2, 1e6)[kinds], precisions)
    return coefficients, variance, precisions, float(used.sum())
