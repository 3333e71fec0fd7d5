"""The Python objects in a model: NumPyro distributions and rate functions."""

import inspect
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions

from jaxsmc.errors import InputError

_DRAWS, _CELLS = 2000, 50  # the density is integrated between quantiles of the draws, in so many stretches
_MISMATCH = 0.06  # of the cumulative probability, which chance passes once in a million
_PROBES = np.array([-7.0, -0.6, 0.0, 0.02, 0.3, 0.9, 1.0, 2.0, 5.0, 37.0, 1000.0])


def as_numpyro_expects() -> Any:
    """Its own arithmetic mixes types, whatever the user's setting."""
    return jax.numpy_dtype_promotion("standard")


def support(distribution: Any, where: str) -> tuple[float, float]:
    """The bounds of a prior, once its draws are found to agree with them and with its density."""
    with jax.ensure_compile_time_eval(), jax.enable_x64(True), as_numpyro_expects():
        low, high = _bounds(distribution)
        try:
            draws = np.asarray(jax.jit(distribution.sample, static_argnums=1)(jax.random.key(0), (_DRAWS,)), float)
        except NotImplementedError:
            raise InputError(f"{where}: a prior must be one that can be drawn from. Use a proper one.") from None
        low, high = low if draws.min() >= low else -math.inf, high if draws.max() <= high else math.inf
        edges = np.quantile(draws, np.linspace(0.02, 0.98, _CELLS * 16 + 1)[::16])
        points = np.linspace(edges[:-1], edges[1:], 33)[1::2]
        with warnings.catch_warnings(action="ignore"):
            density = np.exp(np.asarray(jax.jit(distribution.log_prob)(points), float))
    masses = np.nan_to_num(density).mean(axis=0) * np.diff(edges)
    # A stretch over a gap or a pole cannot be integrated so, and is taken on trust.
    gaps = np.where(np.ptp(density, axis=0) > 3 * density.mean(axis=0), 0, masses - 0.96 / _CELLS)
    if np.abs(np.cumsum(gaps)).max() > 2 * _MISMATCH:
        raise InputError(
            f"{where}: the density of this {type(distribution).__name__} does not match its own draws. Build it, and "
            "any distribution within it, with validate_args=True, or write the prior as text."
        )
    return low, high


def _bounds(distribution: Any) -> tuple[float, float]:
    """NumPyro gives a transformed distribution the support of its last transform, which may be far too wide."""
    parts = getattr(distribution, "component_distributions", None)
    if isinstance(parts, list | tuple):
        lows, highs = zip(*map(_bounds, parts))
        return min(lows), max(highs)
    low = float(np.min(getattr(distribution.support, "lower_bound", -math.inf)))
    high = float(np.max(getattr(distribution.support, "upper_bound", math.inf)))
    if isinstance(distribution, distributions.TransformedDistribution):
        first, last = _bounds(distribution.base_dist)
        points = np.concatenate([[first], np.unique(np.clip(_PROBES, first, last)), [last]])
        with np.errstate(all="ignore"):
            for transform in distribution.transforms:
                points = np.asarray(transform(points), float)
        # Only a transform that keeps the order takes the ends to the ends.
        if any((points[1:] * sign >= points[:-1] * sign).all() for sign in (1, -1)) and points[0] != points[-1]:
            low, high = max(low, points.min()), min(high, points.max())
    return low, high


def signature(given: Any) -> list[float]:
    """Numbers that tell two objects of one type apart: a distribution's arguments, and some values of either kind."""
    with jax.ensure_compile_time_eval(), as_numpyro_expects(), warnings.catch_warnings(action="ignore"):
        if isinstance(given, distributions.Distribution):
            points = _PROBES.round().astype(np.int32) if given.is_discrete else _PROBES.astype(np.float32)
            found = [*jax.tree.leaves(given), jax.jit(given.log_prob)(points)]
        else:
            found = [_values(given)]
    return [float(number) for part in found if np.asarray(part).dtype.kind in "biuf" for number in np.ravel(part)]


def _values(function: Callable[..., Any]) -> Any:
    names = [
        name for name, argument in inspect.signature(function).parameters.items() if argument.default is argument.empty
    ]
    columns = {name: jnp.asarray(np.roll(np.abs(_PROBES), 3 * n), jnp.float32) for n, name in enumerate(sorted(names))}
    return jax.vmap(lambda given: function(**given))(columns) if names else function()


def first_difference(stored: Mapping[str, list[float]] | None, own: Mapping[str, list[float]]) -> str | None:
    """The name of an object whose signature has changed. Stored formats 1 and 2 have none."""

    def is_alike(old: list[float], new: list[float]) -> bool:
        return len(old) == len(new) and np.allclose(old, new, 1e-4, 1e-30, equal_nan=True)

    if stored is None:
        return None
    return next((name for name in {**stored, **own} if not is_alike(stored.get(name, []), own.get(name, []))), None)
