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
_BEND_SD, _BUMP_SD, _BUMPS = 0.2, 0.5, 7  # priors on the coefficients, in log likelihood
_NOISIEST = 1.3  # sd of the logs. Above it a lower power of the estimates is fitted, whose tail is lighter
_DEEPEST = 10.0  # below the median: where an estimate of zero starts
_WORSE = 1.25  # times the variance about a plain quadratic, at which the moment filter is left out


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
        return np.repeat([1e-8, _BEND_SD**-2, _BUMP_SD**-2], [1 + size, size * (size + 1) // 2, len(self.knots)])


@dataclass(frozen=True)
class Response:
    smooth: Surface | None
    terms: Terms
    coefficients: np.ndarray
    departures: np.ndarray  # [group, term]: scaled so that their squares sum to the jackknife's variance

    @classmethod
    def fit(cls, smooth: Surface | None, chart: Chart, evidence: Evidence, along: int | None = None) -> "Response":
        terms = Terms.for_design(chart, evidence.values, along)
        design, plain = terms(evidence.values), terms.precisions / 25
        targets, precisions = evidence.estimates - evidence.smooth, terms.precisions
        without = _least_squares(design, evidence.estimates, plain)[1]
        if smooth is None or _least_squares(design, targets, precisions)[1] > _WORSE * without:
            smooth, targets, precisions = None, evidence.estimates, plain
        start, variance = _least_squares(design, targets, precisions)
        power, penalty = min(1, _NOISIEST / np.sqrt(variance + 1e-12)), np.diag(precisions * max(variance, 1e-3))
        whole = _on_the_natural_scale(design, targets, penalty, power, start)
        groups = [evidence.groups != one for one in np.unique(evidence.groups)]
        others = np.array([_on_the_natural_scale(design[one], targets[one], penalty, power, whole) for one in groups])
        return cls(smooth, terms, whole, (others - others.mean(axis=0)) * np.sqrt(1 - 1 / len(groups)))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(self.terms(values) @ self.coefficients + (self.smooth(values) if self.smooth else 0))

    def variances(self, these: np.ndarray, those: np.ndarray) -> np.ndarray:
        """Of the difference in height between two sets of values."""
        return np.asarray((((self.terms(these) - self.terms(those)) @ self.departures.T) ** 2).sum(axis=-1))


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
        bends = design.T @ (design * (ratios[:, None] + 1e-3)) + penalty
        step = np.linalg.solve(bends, design.T @ (ratios - 1) / power - penalty @ found)
        found = found + step / max(1, longest := power * np.abs(design @ step).max())
        if longest < 1e-3:
            break
    return found
