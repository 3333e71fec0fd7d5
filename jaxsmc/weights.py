"""Arithmetic on importance weights, in double precision."""

import math
from typing import Any

import numpy as np
from numpyro import diagnostics


def log_sum(log_weights: np.ndarray, axis: int = -1) -> np.ndarray:
    if log_weights.ndim == 1:
        peak = log_weights.max(initial=-np.inf)
        return np.log(np.exp(log_weights - peak).sum()) + peak if math.isfinite(peak) else peak
    peak = np.max(log_weights, axis=axis, keepdims=True, initial=-np.inf)
    peak = np.where(np.isfinite(peak), peak, 0)
    with np.errstate(divide="ignore"):
        return np.log(np.exp(log_weights - peak).sum(axis=axis)) + peak.squeeze(axis)


def normalise(log_weights: np.ndarray) -> np.ndarray:
    """Along the last axis."""
    weights = np.exp(log_weights - log_weights.max(axis=-1, keepdims=True))
    return weights / weights.sum(axis=-1, keepdims=True)


def effective_size(log_weights: np.ndarray) -> float:
    """Kish's effective sample size; 0 when no weight is positive."""
    if not (log_weights > -np.inf).any():
        return 0.0
    return float(1 / (normalise(log_weights) ** 2).sum())


def flatten_weights(log_weights: np.ndarray, least_size: float) -> np.ndarray:
    """The weights raised to the highest power, up to 1, that leaves this effective sample size."""
    low, high = 0.0, 1.0
    if effective_size(log_weights) >= least_size:
        return log_weights
    for _ in range(30):
        power = (low + high) / 2
        low, high = (power, high) if effective_size(power * log_weights) >= least_size else (low, power)
    return max(low, 1e-12) * log_weights


def systematic_counts(expected: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """Whole numbers with the given expectations along the last axis, from one uniform offset a row."""
    counts = (expected.cumsum(axis=-1) + offset[..., None]).astype(np.int64)
    counts[..., 1:] -= counts[..., :-1].copy()
    return counts


def resample(weights: np.ndarray, count: int, offset: np.ndarray) -> np.ndarray:
    """Systematic resampling of each row: `count` sorted indices a row, into the flattened array."""
    counts = systematic_counts(weights * (count / weights.sum(axis=-1, keepdims=True)), offset)
    return np.repeat(np.arange(counts.size), counts.reshape(-1)).reshape(*weights.shape[:-1], count)


def pick(log_weights: np.ndarray, count: int, streams: Any) -> np.ndarray:
    """`resample`, in no order. `streams` gives the uniforms."""
    return resample(normalise(log_weights), count, streams.uniform())[np.argsort(streams.uniform(count))]


def pick_from_each(log_weights: np.ndarray, count: int, streams: Any) -> np.ndarray:
    """[row, draw]: `resample` within each row. One with no weight gives any places."""
    peaks = np.nan_to_num(log_weights.max(axis=1, keepdims=True).astype(float))
    weights = np.exp(log_weights - peaks) + 1e-300
    return resample(weights, count, streams.uniform(len(weights))) % weights.shape[1]


def moments(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mean and covariance of the rows, for weights that sum to one."""
    mean = weights @ points
    centred = points - mean
    return mean, (centred.T * weights) @ centred


def cholesky(covariance: Any) -> Any:
    """The lower factors, found on the standardised matrix since scales of 1e-9 and 1e3 occur together."""
    xp = covariance.__array_namespace__()
    spread = xp.sqrt(xp.maximum(xp.linalg.diagonal(covariance), 1e-24))[..., None]
    ridge = 100 * xp.finfo(covariance.dtype).eps + 1e-10
    unit = xp.eye(covariance.shape[-1], dtype=bool)
    return spread * xp.linalg.cholesky(xp.where(unit, 1 + ridge, covariance / (spread * spread.mT)))


def quantiles(values: np.ndarray, weights: np.ndarray, levels: list[float]) -> np.ndarray:
    order = np.argsort(values)
    order = order[weights[order] > 0]
    return np.interp(levels, np.cumsum(weights[order]) - weights[order] / 2, values[order])


def pareto_k(log_weights: np.ndarray) -> float:
    """The shape of the weights' upper tail, by Zhang and Stephens' fit as used in Pareto smoothed importance sampling.

    Below 0.5 the weights have a finite variance; above 0.7 averages over them are unreliable.
    """
    weights = np.sort(normalise(log_weights))
    size = int(min(len(weights) / 5, 3 * np.sqrt(len(weights))))
    tail = weights[len(weights) - size :] - weights[-size - 1]
    tail = tail[tail > 0]
    if len(tail) < 5:
        return 0.0 if effective_size(log_weights) > len(weights) / 2 else 1.0
    size, points = len(tail), 30 + int(np.sqrt(len(tail)))
    grid = 1 / tail[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * tail[int(size / 4 + 0.5) - 1])
    grid = grid[grid != 0]  # the exponential case, which is 0/0 below; tied weights can land on it
    shapes = np.log1p(-grid[:, None] * tail).mean(axis=1)
    best = normalise(size * (np.log(-grid / shapes) - shapes - 1)) @ grid
    return float((size * np.log1p(-best * tail).mean() + 5) / (size + 10))


def chain_ess(draws: np.ndarray) -> np.ndarray:
    """From [chain, turn, ...], and never more than the draws. Chains that alternate can make NumPyro's negative."""
    count = draws.shape[0] * draws.shape[1]
    with np.errstate(all="ignore"):
        sizes = np.nan_to_num(diagnostics.effective_sample_size(draws), nan=1.0)
    return np.where(sizes > 0, np.minimum(sizes, count), count)
