"""Powers in operations that vectorise. XLA's own calls the C library once per element."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmc.kernels.near_one import polynomial

_ROOT_HALF, _SMALLEST, _INFINITY = np.array([0.5**0.5, 2.0**-126, np.inf], np.float32).view(np.int32)


def _series(function: Callable[[np.ndarray], np.ndarray], ends: tuple[float, float], degree: int) -> list[float]:
    fitted = np.polynomial.Chebyshev.interpolate(function, degree, ends)
    return [float(term) for term in fitted.convert(kind=np.polynomial.Polynomial).coef]


_LOG2 = _series(lambda x: np.log2(1 + x) / x, (0.5**0.5 - 1, 2**0.5 - 1), 7)
_EXP2 = [1.0, *_series(lambda x: (2**x - 1) / x, (-0.5, 0.5), 5)]


def power(base: Any, exponent: Any, xp: Any) -> Any:
    """Of NumPy or JAX arrays."""
    if isinstance(exponent, float) and exponent.is_integer() and abs(exponent) <= 64:
        return base ** int(exponent)
    if xp is jnp and jnp.result_type(base, exponent) == jnp.float32:
        return _by_series(jnp.asarray(base, jnp.float32), jnp.asarray(exponent, jnp.float32))
    if xp is not jnp:
        return _by_logs(base, exponent, xp)
    # The log of 0, as in a Hill function of an amount that starts there, would spoil the gradient.
    return jnp.where(
        base == 0, lax.stop_gradient(_by_logs(0.0 * base, exponent)), _by_logs(base + (base == 0), exponent)
    )


def _with_sign(size: Any, base: Any, exponent: Any, xp: Any) -> Any:
    """The exponent's part stands alone, so that a loop over events works it out only once."""
    odd = exponent - 2 * xp.floor(exponent / 2)
    return size * xp.where(base < 0, xp.where(odd == xp.floor(odd), 1 - 2 * odd, np.nan), 1)


def _by_logs(base: Any, exponent: Any, xp: Any = jnp) -> Any:
    log_base = xp.log(xp.abs(base)) if not isinstance(base, float) else float(np.log(abs(base)))
    return _with_sign(xp.where(exponent == 0, 1, xp.exp(exponent * log_base)), base, exponent, xp)


@jax.custom_jvp
def _by_series(base: Array, exponent: Array) -> Array:
    """In float32, at half the cost of XLA's log and exp, which would be half the time of a Hill function's event."""
    size = jnp.abs(base)
    bits = lax.bitcast_convert_type(size, jnp.int32)
    octaves = (bits - _ROOT_HALF) >> np.int32(23)
    excess = lax.bitcast_convert_type(bits - (octaves << np.int32(23)), jnp.float32) - 1
    log2 = octaves.astype(jnp.float32) + excess * polynomial(excess, _LOG2)
    # The logs of zero and infinity are only huge, so that an exponent of 0 gives 1.
    log2 = jnp.where((bits >= _SMALLEST) & (bits < _INFINITY), log2, (jnp.where(size > 2, 2, size) - 1) * 1e30)
    log2 *= exponent
    log2 = jnp.where(log2 < -127, -127, jnp.where(log2 > 128, 128, log2))
    whole = jnp.round(log2)
    scale = lax.bitcast_convert_type((whole + 127).astype(jnp.int32) << np.int32(23), jnp.float32)
    # XLA would copy the series into each consumer, did it not end in a division.
    return jnp.asarray(_with_sign(scale, base, exponent, jnp) / polynomial(whole - log2, _EXP2))


_by_series.defjvp(lambda primals, tangents: jax.jvp(_by_logs, primals, tangents))
