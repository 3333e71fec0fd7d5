"""The laws that a delay may have, by the integral of their distribution function."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from jaxsmc.errors import InputError
from jaxsmc.models.distributions import Written, check_arguments, read_call
from jaxsmc.models.evaluation import evaluate
from jaxsmc.models.expressions import Call, Expression, called_name, check_functions, substitute, terms, total

_Pair = tuple[Any, Any]  # the chance of x or less, F(x); and the partial mean E[T; T ≤ x]
_WIDEST_LOG = 40.0  # of a quantile
_ROUNDED_TABLE = 0.01  # how far from 1 its chances may sum
_NODES_PER_LAG, _FEWEST_NODES, _MOST_NODES = 8, 512, 8192  # on which laws are added up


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
        first, here, last = (standard(side * (point - loc) / scale) for point in (low, np.clip(x, low, high), high))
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


@dataclass(frozen=True)
class DelayLaw:
    """A fixed wait, and then a draw from each law in turn."""

    wait: Expression
    laws: tuple[Written, ...]

    @classmethod
    def read(cls, tree: Expression, where: str) -> "DelayLaw":
        fixed, laws = [], []
        for term, sign in terms(tree):
            if not called_name(term):
                fixed.append((check_functions(term, where), sign))
            elif sign < 0:
                raise InputError(f"{where}: a delay may add laws, but not subtract one.")
            elif called_name(term) == "Table" and isinstance(term, Call) and term.arguments and not term.keywords:
                chances = (check_functions(chance, where) for chance in term.arguments)
                laws.append(Written("Table", tuple((str(lag), chance) for lag, chance in enumerate(chances))))
            else:
                laws.append(read_call(term, (*DELAY_LAWS, *["Table"] * (called_name(term) != "Table")), where))
        return cls(total(fixed), tuple(laws))

    @property
    def trees(self) -> list[Expression]:
        return [self.wait, *(tree for law in self.laws for _, tree in law.arguments)]

    def written_out(self, definitions: Mapping[str, Expression], where: str) -> "DelayLaw":
        laws = (
            Written(law.family, tuple((key, substitute(tree, definitions, where)) for key, tree in law.arguments))
            for law in self.laws
        )
        return DelayLaw(substitute(self.wait, definitions, where), tuple(laws))


def _bound_law(law: Written, names: Mapping[str, Any], where: str) -> Callable[[Any], _Pair]:
    if _is_table(law):
        chances = np.broadcast_arrays(*(evaluate(tree, names) for _, tree in law.arguments))
        if not (np.min(chances) >= 0 and np.all(np.abs((whole := sum(chances)) - 1) <= _ROUNDED_TABLE)):
            raise InputError(f"{where}: the chances in Table must be zero or more, and sum to 1.")
        return lambda lags: (
            sum(chance * (lag <= lags) for lag, chance in enumerate(chances)) / whole,
            sum(chance * lag * (lag <= lags) for lag, chance in enumerate(chances)) / whole,
        )
    arguments = check_arguments(law, names, where)
    if np.any(arguments.get("low", -1 if law.family.startswith("Truncated") else 0) < 0):
        raise InputError(f"{where}: a delay cannot be negative. Give {law.family} a `low` of 0 or more.")
    return np.errstate(all="ignore")(lambda lags: DELAY_LAWS[law.family](lags, **arguments))


def _wait(law: DelayLaw, names: Mapping[str, Any], where: str) -> Any:
    if not np.all((wait := evaluate(law.wait, names)) >= 0):
        raise InputError(f"{where}: a delay cannot be negative, but its fixed part is {np.min(wait):g}.")
    return wait


def _integrated(law: Written, names: Mapping[str, Any], lags: np.ndarray, where: str) -> np.ndarray:
    chance, partial_mean = _bound_law(law, names, where)(lags)
    return np.asarray(lags * chance - partial_mean)


def integrated_chance(law: DelayLaw, names: Mapping[str, Any], lags: np.ndarray, where: str) -> np.ndarray:
    """G(x), the integral of F from 0 to each lag x, as [vector, lag]. The names' values are numbers, or [vector, 1]."""
    left = np.atleast_2d(np.maximum(lags - _wait(law, names, where), 0))
    if len(law.laws) < 2 or not (longest := lags.max()) > 0:
        return np.atleast_2d(_integrated(law.laws[0], names, left, where)) if law.laws else left
    # Each further law is shared between the nearest nodes so as to keep its mean, and the variance that this adds is
    # taken off again. The nodes hold a table's whole lags.
    spacing = 2.0 ** np.ceil(np.log2(longest / np.clip(_NODES_PER_LAG * len(lags), _FEWEST_NODES, _MOST_NODES)))
    nodes, (first, *others) = spacing * np.arange(int(longest / spacing) + 6), sorted(law.laws, key=_is_table)
    found = np.atleast_2d(_integrated(first, names, nodes, where))
    for other in others:
        chances = np.diff(np.atleast_2d(_integrated(other, names, nodes, where)), 2, prepend=0) / spacing
        spectra = [np.fft.rfft(part, 2 * len(nodes)) for part in (found, chances)]
        found = np.fft.irfft(spectra[0] * spectra[1])[:, : len(nodes)]
        found[:, :-1] -= np.diff(found, 2, prepend=0) / 12 * (not _is_table(other))
    places, shares = np.divmod(left / spacing, 1)
    tables = found, np.diff(found, 2, prepend=0) * (not _is_table(first))
    below, bend_below, above, bend_above = (
        np.take_along_axis(table, places.astype(int) + more, axis=1) for more in (0, 1) for table in tables
    )
    curve = shares * (1 - shares) * ((2 - shares) * bend_below + (1 + shares) * bend_above) / 6
    return np.asarray(np.where(left > 0, np.maximum(below + shares * (above - below) - curve, 0), 0))


def _is_table(law: Written) -> bool:
    return law.family == "Table"


def delay_quantiles(law: DelayLaw, names: Mapping[str, Any], chances: np.ndarray, where: str) -> np.ndarray:
    """By bisection on the log scale. Those of a sum are the sums of its laws' own, and so are too far apart."""
    found = _wait(law, names, where) + np.zeros(chances.shape)
    for own in law.laws:
        bound, logs = _bound_law(own, names, where), np.zeros(chances.shape)
        for stride in _WIDEST_LOG / 2.0 ** np.arange(1, 48):
            logs = logs + np.where(bound(np.exp(logs))[0] < chances, stride, -stride)
        found = found + np.exp(logs)
    return np.asarray(found)
