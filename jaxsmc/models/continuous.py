"""Each continuous family as an expression in plain draws: a standard normal z, and gammas g and h with mean 1.

So the kernels draw, and tilt, only those two kinds. A family with z alone is its quantile at Φ(z).
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxsmc.models.distributions import Written, argument_range
from jaxsmc.models.evaluation import evaluate
from jaxsmc.models.expressions import Call, Expression, Name, Number, called_name, parse, rewrite, substitute

_DEFAULTS = {"loc": 0.0, "scale": 1.0, "rate": 1.0, "low": 0.0, "high": 1.0}
_UNTRUNCATED = {"low": -1e30, "high": 1e30}
_PARTS = {"u": "ndtr(z)", "v": "ndtr(-z)", "a": "(low - loc)/scale", "b": "(high - loc)/scale"}
_TRUNCATED_NORMAL = "where(a > 0, -ndtri(ndtr(-a)*v + ndtr(-b)*u), ndtri(ndtr(a)*v + ndtr(b)*u))"
_FROM_NORMAL = {
    "Cauchy": "loc + scale*where(z < 0, -1, 1)/tan(pi*min(u, v))",
    "Exponential": "-log(v)/rate",
    "Gumbel": "loc - scale*log(where(z < 0, -log(u), -log1p(-v)))",
    "HalfCauchy": "scale/tan(pi*v/2)",
    "HalfNormal": "-scale*ndtri(v/2)",
    "Kumaraswamy": "(1 - v^(1/concentration0))^(1/concentration1)",
    "Laplace": "loc + scale*where(z < 0, log(2*u), -log(2*v))",
    "Logistic": "loc + scale*log(u/v)",
    "LogNormal": "exp(loc + scale*z)",
    "LogUniform": "low*(high/low)^u",
    "Normal": "loc + scale*z",
    "Pareto": "scale*v^(-1/alpha)",
    "TruncatedCauchy": "min(max(loc + scale*tan(arctan(a)*v + arctan(b)*u), low), high)",
    "TruncatedNormal": f"min(max(loc + scale*{_TRUNCATED_NORMAL}, low), high)",
    "Uniform": "low + (high - low)*u",
    "Weibull": "scale*(-log(v))^(1/concentration)",
}


class _FromGammas(NamedTuple):
    value: str
    shapes: dict[str, str]
    quantile: Callable[..., Any]


_FROM_GAMMAS = {
    "Beta": _FromGammas(
        "concentration1*g/(concentration1*g + concentration0*h + 1e-37)",
        {"h": "concentration0", "g": "concentration1"},
        lambda u, concentration1, concentration0: special.betaincinv(concentration1, concentration0, u),
    ),
    "BetaProportion": _FromGammas(
        "mean*g/(mean*g + (1 - mean)*h + 1e-37)",
        {"h": "(1 - mean)*concentration", "g": "mean*concentration"},
        lambda u, mean, concentration: special.betaincinv(mean * concentration, (1 - mean) * concentration, u),
    ),
    "Chi2": _FromGammas("df*g", {"g": "df/2"}, lambda u, df: 2 * special.gammaincinv(df / 2, u)),
    "Gamma": _FromGammas(
        "concentration*g/rate",
        {"g": "concentration"},
        lambda u, concentration, rate=1.0: special.gammaincinv(concentration, u) / rate,
    ),
    "InverseGamma": _FromGammas(
        "rate/(concentration*g)",
        {"g": "concentration"},
        lambda u, concentration, rate=1.0: rate / special.gammainccinv(concentration, u),
    ),
    "StudentT": _FromGammas(
        "loc + scale*z/sqrt(h)",
        {"h": "df/2", "z": ""},
        lambda u, df, loc=0.0, scale=1.0: loc + scale * special.stdtrit(df, u),
    ),
}


@functools.cache
def _template(text: str) -> Expression:
    def built_in(node: Expression) -> Expression | None:
        if isinstance(node, Call) and (name := called_name(node)):
            return Call(name, tuple(rewrite(argument, built_in) for argument in node.arguments))
        return _template(_PARTS[node.name]) if isinstance(node, Name) and node.name in _PARTS else None

    return rewrite(parse(text, "a distribution"), built_in)


def _arguments(law: Written) -> dict[str, Expression]:
    defaults = _DEFAULTS | (_UNTRUNCATED if law.family.startswith("Truncated") else {})
    return {"pi": Number(np.pi), **{name: Number(value) for name, value in defaults.items()}, **dict(law.arguments)}


def from_plain_draws(law: Written, name: str) -> tuple[Expression, dict[str, Expression | None]]:
    """Its value, which is NaN where an argument is out of range; and each draw's shape, or None for a normal.

    The last draw has this name.
    """
    text, shapes = _FROM_GAMMAS[law.family][:2] if law.family in _FROM_GAMMAS else (_FROM_NORMAL[law.family], {"z": ""})
    names, given = dict(zip(shapes, [f"gamma of {name}", name][-len(shapes) :])), _arguments(law)
    value = substitute(_template(text), given | {draw: Name(own) for draw, own in names.items()}, name)
    tests = [Call("<=", (given["low"], given["high"]))] * any(key in ("low", "high") for key, _ in law.arguments)
    for key, tree in law.arguments:
        low, high, _ = argument_range(law.family, key)
        tests += [Call("<=", (Number(low), tree))] * (low > -np.inf) + [Call("<=", (tree, Number(high)))] * (
            high < np.inf
        )
    if tests := [test for test in tests if test.names]:
        is_valid = Call("and", tuple(tests)) if len(tests) > 1 else tests[0]
        value = Call("where", (is_valid, value, Call("sqrt", (Number(-1.0),))))
    return value, {
        names[draw]: substitute(_template(own), given, name) if own else None for draw, own in shapes.items()
    }


def continuous_quantiles(law: Written, names: Mapping[str, Any], normals: Any) -> np.ndarray:
    """At the chances that a standard normal is below these."""
    if law.family in _FROM_GAMMAS:
        given = {key: evaluate(tree, names) for key, tree in law.arguments}
        return np.asarray(_FROM_GAMMAS[law.family].quantile(special.ndtr(normals), **given))
    given = {key: evaluate(tree, names) for key, tree in _arguments(law).items()}
    return np.asarray(evaluate(_template(_FROM_NORMAL[law.family]), given | {"z": normals}))


def continuous_moments(law: Written, names: Mapping[str, Any], xp: Any) -> tuple[Any, Any]:
    """It may have none, so those of its secants in the plain draws stand in."""
    value, shapes = from_plain_draws(law, "draw")
    plain, variance = {**names, **{draw: float(shape is not None) for draw, shape in shapes.items()}}, 0.0
    for draw, shape in shapes.items():
        step, own = (1.0, 1.0) if shape is None else (0.1, 1 / evaluate(shape, names, xp))
        low, high = (evaluate(value, plain | {draw: plain[draw] + sign * step}, xp) for sign in (-1, 1))
        variance += own * ((high - low) / (2 * step)) ** 2
    return evaluate(value, plain, xp), variance
