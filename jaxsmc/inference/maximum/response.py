"""A smooth stand-in for a simulated log likelihood: the moment filter's, plus a correction fitted to estimates.

The correction is a quadratic q. For unbiased estimates L̂ at the design's points x, it solves
Σ x·(L̂/exp(S + q) - 1) = 0, a gamma regression with a log link. A regression on log L̂ would lean towards where the
filter is least noisy. Its errors come from a jackknife over independent groups of estimates.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxsmc.inference.differences import Surface
from jaxsmc.inference.maximum.chart import Chart

GROUPS = 12
_CURVATURE_SD, _BUMP_SD, _BUMPS = 0.2, 0.5, 7  # priors on the coefficients, in log likelihood
_NOISIEST = 1.3  # sd of the logs. Above it a lower power of the estimates is fitted, whose tail is lighter
_DEEPEST = 10.0  # below the median: where an estimate of zero starts
_SHAPE_SD = 1.0  # the prior on how much of the moment filter's shape is wrong


class Evidence(NamedTuple):
    values: np.ndarray
    estimates: np.ndarray
    smooth: np.ndarray  # the moment filter's log likelihoods
    groups: np.ndarray

    def joined(self, other: "Evidence | None") -> "Evidence":
        return self if other is None else Evidence(*map(np.concatenate, zip(self, other)))

    def where(self, chosen: np.ndarray) -> "Evidence":
        return Evidence(*(one[chosen] for one in self))


@dataclass(frozen=True)
class Terms:
    """Of the correction. Along a profiled coordinate it also has bumps."""

    chart: Chart
    centre: np.ndarray
    whitening: np.ndarray
    along: int | None
    knots: np.ndarray

    @classmethod
    def for_design(cls, chart: Chart, values: np.ndarray, along: int | None) -> "Terms":
        features = chart.features(values)
        sizes, axes = np.linalg.eigh(np.atleast_2d(np.cov(features.T)))
        knots = np.linspace(features[:, along or 0].min(), features[:, along or 0].max(), _BUMPS * (along is not None))
        return cls(chart, features.mean(axis=0), axes / np.sqrt(sizes.clip(1e-20)), along, knots)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        features = self.chart.features(values)
        white, (first, second) = (features - self.centre) @ self.whitening, np.triu_indices(len(self.centre))
        gaps = (features[..., [self.along or 0]] - self.knots) / (np.ptp(self.knots[:2]) if len(self.knots) else 1)
        parts = np.ones_like(white[..., :1]), white, white[..., first] * white[..., second], np.exp(-(gaps**2) / 2)
        return np.concatenate(parts, axis=-1)

    @property
    def precisions(self) -> np.ndarray:
        size = len(self.centre)
        return np.repeat([1e-8, _CURVATURE_SD**-2, _BUMP_SD**-2], [1 + size, size * (size + 1) // 2, len(self.knots)])


@dataclass(frozen=True)
class Response:
    """Its last term is S less S's own quadratic. So a shape of S that the estimates do not bear out is taken away."""

    smooth: Surface | None
    terms: Terms
    own: np.ndarray  # the coefficients of S's own quadratic
    coefficients: np.ndarray
    departures: np.ndarray  # [group, term]: scaled so that their squares sum to the jackknife's variance

    @classmethod
    def fit(cls, smooth: Surface | None, chart: Chart, evidence: Evidence, along: int | None = None) -> "Response":
        evidence = evidence.where(evidence.smooth > -1e11)
        terms = Terms.for_design(chart, evidence.values, along)
        design, targets = terms(evidence.values), evidence.estimates - evidence.smooth
        own = np.linalg.solve(design.T @ design + 1e-4 * np.diag(terms.precisions), design.T @ evidence.smooth)
        design = np.column_stack([design, evidence.smooth - design @ own])
        precisions = np.append(terms.precisions / (1 if smooth else 25), _SHAPE_SD**-2)
        start, variance = _least_squares(design, targets, precisions)
        power, penalty = min(1, _NOISIEST / np.sqrt(variance + 1e-12)), np.diag(precisions * max(variance, 1e-3))
        whole = _on_the_natural_scale(design, targets, penalty, power, start)
        groups = [evidence.groups != one for one in np.unique(evidence.groups)]
        others = np.array([_on_the_natural_scale(design[one], targets[one], penalty, power, whole) for one in groups])
        whole[-1] = max(whole[-1], -1)
        return cls(smooth, terms, own, whole, (others - others.mean(axis=0)) * np.sqrt(1 - 1 / len(groups)))

    def _parts(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """S, and the terms."""
        terms = self.terms(values)
        heights = self.smooth(values) if self.smooth else np.zeros(values.shape[:-1])
        return heights, np.concatenate([terms, (heights - terms @ self.own)[..., None]], axis=-1)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        heights, terms = self._parts(values)
        return np.where(heights > -1e11, heights + terms @ self.coefficients, heights)

    def variances(self, these: np.ndarray, those: np.ndarray) -> np.ndarray:
        """Of the difference in height between two sets of values."""
        return np.asarray((((self._parts(these)[1] - self._parts(those)[1]) @ self.departures.T) ** 2).sum(axis=-1))


def _least_squares(design: np.ndarray, targets: np.ndarray, precisions: np.ndarray) -> tuple[np.ndarray, float]:
    """And the variance about the fit. Far outliers are drawn in."""
    finite = np.abs(targets) < 1e11
    drawn_in = (
        np.where(finite, targets, np.median(targets[finite]) - _DEEPEST) if finite.any() else np.zeros(len(targets))
    )
    solver = np.linalg.solve(design.T @ design + np.diag(precisions), design.T)
    for _ in range(4):
        fitted = design @ (coefficients := solver @ drawn_in)
        spread = 1.5 * np.median(np.abs(drawn_in - fitted))
        drawn_in = np.clip(drawn_in, fitted - 4 * spread - 1, fitted + 4 * spread + 1)
    freedom = max(len(targets) - np.sum(solver * design.T), 1)
    return coefficients, float(np.sum((drawn_in - fitted) ** 2) / freedom)


def _on_the_natural_scale(
    design: np.ndarray, targets: np.ndarray, penalty: np.ndarray, power: float, start: np.ndarray
) -> np.ndarray:
    """Newton's method on a convex loss, with short steps."""
    found = start
    for _ in range(40):
        ratios = np.exp(np.minimum(power * (targets - design @ found), 30))
        information = design.T @ (design * (ratios[:, None] + 1e-3)) + penalty
        step = np.linalg.solve(information, design.T @ (ratios - 1) / power - penalty @ found)
        found = found + step / max(1, longest := power * np.abs(design @ step).max())
        if longest < 1e-3:
            break
    return found
