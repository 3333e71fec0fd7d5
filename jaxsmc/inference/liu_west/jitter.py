"""Liu and West's kernel: shrink each particle towards the mean, then add noise, keeping the mean and covariance.

The mean and covariance are taken given the hidden state, by linear regression. Shrinking to the overall mean
would wear away the link between a particle's parameters and its state at every row.

These functions take NumPy or JAX arrays.
"""

from typing import Any

from jaxsmc.weights import cholesky


def default_smoothing(ess: float, parameters: int) -> float:
    """The paper's h by Silverman's rule, which balances the kernel's bias against the cloud's lumpiness."""
    return float(min(0.6, (4 / (parameters + 2) / ess) ** (1 / (parameters + 4))))


def liu_west_kernel(points: Any, states: Any, weights: Any, smoothing: float) -> tuple[Any, Any]:
    """Each particle's centre, and the Cholesky factor of the noise. The weights sum to one."""
    xp = points.__array_namespace__()
    points, hidden = points.T, (states - states[:1]).T.astype(points.dtype)  # NumPy is slow along a short last axis
    centred, hidden = (rows - (rows @ weights)[:, None] for rows in (points, hidden))
    weighted = hidden * weights[None]
    covariance = weighted @ hidden.T
    ridge = xp.eye(len(hidden), dtype=points.dtype) * (1e-3 * xp.linalg.diagonal(covariance) + 1e-9)[None]
    spread = xp.sqrt(xp.linalg.diagonal(covariance + ridge))[:, None]
    slopes = xp.linalg.solve((covariance + ridge) / (spread * spread.T), weighted @ centred.T / spread) / spread
    residuals = centred - slopes.T @ hidden
    root = cholesky((residuals * weights[None]) @ residuals.T)
    return (points - (1 - (1 - smoothing**2) ** 0.5) * residuals).T, smoothing * root
