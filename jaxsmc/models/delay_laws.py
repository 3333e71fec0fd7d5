"""The positive laws that a delay may have, by the integral of their distribution function."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import special

from jaxsmc.errors import InputError
from jaxsmc.models.distributions import Written, check_arguments

_Pair = tuple[Any, Any]  # the chance of x or less, F(x); and the partial mean E[T; T ≤ x]
_WIDEST_LOG = 40.0  # of a quantile


def _gamma(x: Any, concentration: Any, rate: Any = 1.0) -> _Pair:
    chance, raised = (special.gammainc(concentration + more, rate * x) for more in (0, 1))
    return chance, concentration / rate * raised


def _inverse_gamma(x: Any, concentration: Any, rate: Any = 1.0) -> _Pair:
    shape, z = np.where(np.abs(concentration - 1) < 1e-6, 1 + 1e-6, concentration), rate / np.maximum(x, 1e-200)
    chance = special.gammaincc(shape, z)
    return chance, rate * (chance - np.exp((shape - 1) * np.log(z) - z - special.gammaln(shape))) / (shape - 1)


def _log_normal(x: Any, loc: Any = 0.0, scale: Any = 1.0) -> _Pair:
    z = (np.log(x) - loc) / scale
    return special.ndtr(z), np.exp(loc + scale**2 / 2 + special.log_ndtr(z - scale))


def _weibull(x: Any, scale: Any, concentration: Any) -> _Pair:
    z, shape = (x / scale) ** concentration, 1 + 1 / concentration
    return -np.expm1(-z), scale * np.exp(special.gammaln(shape) + np.log(special.gammainc(shape, z)))


def _uniform(x: Any, low: Any = 0.0, high: Any = 1.0) -> _Pair:
    chance = ((x := np.clip(x, low, high)) - low) / (high - low)
    return chance, chance * (x + low) / 2


def _log_uniform(x: Any, low: Any, high: Any) -> _Pair:
    x, width = np.clip(x, low, high), np.log(high / low)
    return np.log(x / low) / width, (x - low) / width


def _pareto(x: Any, scale: Any, alpha: Any) -> _Pair:
    z = np.log(np.maximum(x / scale, 1))
    return -np.expm1(-alpha * z), alpha * scale * z * special.exprel((1 - alpha) * z)


def _beta(x: Any, concentration1: Any, concentration0: Any) -> _Pair:
    chance, raised = (special.betainc(concentration1 + more, concentration0, np.minimum(x, 1)) for more in (0, 1))
    return chance, concentration1 / (concentration1 + concentration0) * raised


def _kumaraswamy(x: Any, concentration1: Any, concentration0: Any) -> _Pair:
    z, shapes = np.minimum(x, 1) ** concentration1, (1 + 1 / concentration1, concentration0)
    return 1 - (1 - z) ** concentration0, concentration0 * special.beta(*shapes) * special.betainc(*shapes, z)


def _truncated(standard: Callable[[Any], _Pair]) -> Callable[..., _Pair]:
    """`standard` gives antiderivatives of a symmetric density, and of z times it."""

    def law(x: Any, loc: Any = 0.0, scale: Any = 1.0, low: Any = 0.0, high: Any = np.inf) -> _Pair:
        side = np.where(low > loc, -1, 1)  # so that a far tail keeps its digits
        first, here, last = (standard(side * (one - loc) / scale) for one in (low, np.clip(x, low, high), high))
        chance, moment = ((now - then) / (last[0] - first[0]) for now, then in zip(here, first))
        return chance, loc * chance + side * scale * moment

    return law


_NORMAL = _truncated(lambda z: (special.ndtr(z), -np.exp(-z * z / 2) / np.sqrt(2 * np.pi)))
_CAUCHY = _truncated(lambda z: (np.arctan(z), np.log1p(z * z) / 2))
DELAY_LAWS: dict[str, Callable[..., _Pair]] = {
    "Beta": _beta,
    "BetaProportion": lambda x, mean, concentration: _beta(x, mean * concentration, (1 - mean) * concentration),
    "Chi2": lambda x, df: _gamma(x, df / 2, 0.5),
    "Exponential": lambda x, rate=1.0: _gamma(x, 1.0, rate),
    "Gamma": _gamma,
    "HalfCauchy": _CAUCHY,
    "HalfNormal": _NORMAL,
    "InverseGamma": _inverse_gamma,
    "Kumaraswamy": _kumaraswamy,
    "LogNormal": _log_normal,
    "LogUniform": _log_uniform,
    "Pareto": _pareto,
    "TruncatedCauchy": _CAUCHY,
    "TruncatedNormal": _NORMAL,
    "Uniform": _uniform,
    "Weibull": _weibull,
}


def _bound_law(law: Written, names: Mapping[str, Any], where: str) -> Callable[[Any], _Pair]:
    arguments = check_arguments(law, names, where)
    if np.any(arguments.get("low", -1 if law.family.startswith("Truncated") else 0) < 0):
        raise InputError(f"{where}: a delay cannot be negative. Give {law.family} a `low` of 0 or more.")
    return np.errstate(all="ignore")(lambda lags: DELAY_LAWS[law.family](lags, **arguments))


def integrated_chance(law: Written, names: Mapping[str, Any], lags: np.ndarray, where: str) -> np.ndarray:
    """G(x), the integral of F from 0 to each lag x. The values of the names broadcast with the lags."""
    chance, partial_mean = _bound_law(law, names, where)(lags := np.maximum(lags, 0))
    return np.asarray(lags * chance - partial_mean)


def delay_quantiles(law: Written, names: Mapping[str, Any], chances: np.ndarray, where: str) -> np.ndarray:
    """By bisection on the log scale. The values of the names broadcast with the chances."""
    bound, logs = _bound_law(law, names, where), np.zeros(chances.shape)
    for stride in _WIDEST_LOG / 2.0 ** np.arange(1, 48):
        logs = logs + np.where(bound(np.exp(logs))[0] < chances, stride, -stride)
    return np.exp(logs)
