"""Bounds on an expression over a stretch of time, by interval arithmetic in JAX."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp

from jaxsmc.models.evaluation import evaluate
from jaxsmc.models.expressions import BELL, Call, Expression, Name, Number, names_in

Range = tuple[Any, Any]

_RISING = ("exp", "expm1", "floor", "ceil", "round")
_RISING_FROM = {"log": 0.0, "sqrt": 0.0, "log1p": -1.0}
_WAVE_ERROR = 2e-6


def bounds(tree: Expression, values: Mapping[str, Any], name: str, span: Range) -> Range:
    """The least and most that the tree can be while `name` is within `span`."""
    if name not in names_in(tree):
        point = evaluate(tree, values, jnp)
        return point, point
    if not isinstance(tree, Call):
        return span
    assert isinstance(tree.function, str)
    parts = [bounds(argument, values, name, span) for argument in tree.arguments]
    if tree.function == "^" and isinstance(power := tree.arguments[1], Number) and power.value % 1 == 0:
        return _whole_power(parts[0], int(power.value))
    if len(parts) == 1:
        return _unary(tree.function, *parts[0])
    if tree.function == "where":
        (never, always), (yes, no) = _truth(parts[0]), parts[1:]
        widest = jnp.minimum(yes[0], no[0]), jnp.maximum(yes[1], no[1])
        low, high = (
            jnp.where(always, if_so, jnp.where(never, other, both)) for if_so, other, both in zip(yes, no, widest)
        )
        return low, high
    return functools.reduce(functools.partial(_binary, tree.function), parts)


def _at(function: str, *arguments: Any) -> Any:
    """The kernel's own arithmetic, so that a bound rounds as the value does."""
    real = jnp.float64 if any(getattr(given, "dtype", None) == jnp.float64 for given in arguments) else jnp.float32
    names = {str(index): jnp.asarray(given, real) for index, given in enumerate(arguments)}
    return evaluate(Call(function, tuple(map(Name, names))), names, jnp)


def _hull(*corners: Any) -> Range:
    """Zero times infinity is taken as zero, since the infinity is only approached."""
    known = [jnp.where(jnp.isnan(corner), 0, corner) for corner in corners]
    return functools.reduce(jnp.minimum, known), functools.reduce(jnp.maximum, known)


def _corners(function: str, left: Range, right: Range) -> Range:
    ends = [ends[:1] if ends[0] is ends[1] else ends for ends in (left, right)]
    return _hull(*(_at(function, a, b) for a in ends[0] for b in ends[1]))


def _truth(part: Range) -> tuple[Any, Any]:
    """Whether it is surely zero, and whether surely not."""
    low, high = part
    return jnp.logical_and(low == 0, high == 0), jnp.logical_or(low > 0, high < 0)


def _whole_power(base: Range, power: int) -> Range:
    if power < 0:
        return _binary("/", (1.0, 1.0), _whole_power(base, -power))
    low, high = base if power % 2 else _unary("abs", *base)
    return low**power, high**power


def _unary(function: str, low: Any, high: Any) -> Range:
    if function in _RISING:
        return _at(function, low), _at(function, high)
    if function in _RISING_FROM:
        return _at(function, jnp.maximum(low, _RISING_FROM[function])), _at(
            function, jnp.maximum(high, _RISING_FROM[function])
        )
    if function == BELL:
        nearest, furthest = _unary("abs", low, high)
        return _at(function, furthest), _at(function, nearest)
    if function == "neg":
        return -high, -low
    if function == "abs":
        return jnp.maximum(jnp.maximum(low, -high), 0), jnp.maximum(high, -low)
    least, most = _hull(_at(function, low), _at(function, high))
    first, last = (end / (2 * math.pi) - 0.25 * (function == "sin") for end in (low, high))  # in turns from a crest
    crest, trough = (jnp.floor(last + shift) >= first + shift for shift in (0, 0.5))
    error = _WAVE_ERROR * (least.dtype == jnp.float32)
    return jnp.where(trough, -1, least) - error, jnp.where(crest, 1, most) + error


def _binary(function: str, left: Range, right: Range) -> Range:
    (a, b), (c, d) = left, right
    if function in ("+", "min", "max"):
        return _at(function, a, c), _at(function, b, d)
    if function in ("-", ">", ">="):
        return _at(function, a, d), _at(function, b, c)
    if function in ("<", "<="):
        return _at(function, b, c), _at(function, a, d)
    if function == "==":
        return _at(">=", a, d) * _at("<=", b, c), _at("<=", a, d) * _at(">=", b, c)
    if function in ("and", "or"):
        (never, always), (other_never, other_always) = _truth(left), _truth(right)
        join = getattr(jnp, f"logical_{function}")
        return jnp.where(join(always, other_always), 1.0, 0.0), jnp.where(join(~never, ~other_never), 1.0, 0.0)
    if function == "mod":
        first, last = _at("mod", a, c), _at("mod", b, c)
        unbroken = (c == d) & (first <= last) & (b - a < jnp.abs(c) / 2)
        return jnp.where(unbroken, first, jnp.minimum(c, 0)), jnp.where(unbroken, last, jnp.maximum(d, 0))
    if function == "^":
        return _corners("^", (jnp.maximum(a, 0), jnp.maximum(b, 0)), right)
    low, high = _corners(function, left, right)
    pole = jnp.logical_and(c < 0, d >= 0) if function == "/" else False
    return jnp.where(pole, -jnp.inf, low), jnp.where(pole, jnp.inf, high)
