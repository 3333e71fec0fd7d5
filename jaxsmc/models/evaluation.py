"""Evaluating expression trees, with NumPy on the host or with JAX in a kernel."""

import functools
import operator
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxsmc.kernels.powers import power
from jaxsmc.kernels.reverse import guarded, root
from jaxsmc.models.expressions import BELL, COMPARISONS, DEFAULTS, Call, Expression, Name, Number, names_in, walk

_FOLDS = {"+": operator.add, "-": operator.sub, "*": operator.mul}
_TESTS = dict(zip(COMPARISONS, (operator.lt, operator.le, operator.gt, operator.ge, operator.eq)))
_ROUNDING_ERRORS = 2.5  # in units of the last place; what a few operations may gather
_LARGEST_SNAP = 1e-3  # so that large counts which differ stay different


def evaluate(
    expression: Expression, values: Mapping[str, Any], xp: Any = np, rounded: Callable[[Any], Any] | None = None
) -> Any:
    """The value of a tree. Parts that hold no name are worked out in double precision.

    `rounded` is applied to each operation's result, to imitate a lower precision.
    """
    in_double = xp is np and rounded is None
    if isinstance(expression, Number):
        return np.float64(expression.value) if in_double else expression.value
    if isinstance(expression, Name):
        return values[expression.name] if expression.name in values else DEFAULTS[expression.name]
    if not in_double and not expression.names:
        return float(evaluate(expression, {}))
    if expression.function == "where" and xp is jnp:
        holds = evaluate(expression.arguments[0], values, xp) != 0
        branches = (
            evaluate(tree, {name: guarded(is_taken, values[name]) for name in tree.names if name in values}, xp)
            for tree, is_taken in zip(expression.arguments[1:], (holds, jnp.logical_not(holds)))
        )
        return jnp.where(holds, *branches)
    arguments = [evaluate(argument, values, xp, rounded) for argument in expression.arguments]
    with np.errstate(all="ignore"):
        return _apply(expression, arguments, xp, in_double, rounded or (lambda value: value))


def _apply(call: Call, arguments: list[Any], xp: Any, in_double: bool, rounded: Callable[[Any], Any]) -> Any:
    function = call.function
    if not isinstance(function, str):
        return _apply_user_function(function, call.keywords, arguments)
    if function in _FOLDS or function == "/":
        fold = _FOLDS.get(function, _quotient if xp is jnp else np.divide)
        result = functools.reduce(lambda left, right: rounded(fold(left, right)), arguments)
        return _without_rounding_residue(result, arguments, xp) if _may_cancel(call) else result
    if function == "^":
        return np.power(*arguments) if in_double else rounded(power(arguments[0], arguments[1], xp))
    if function in ("min", "max"):
        return functools.reduce(getattr(xp, function + "imum"), arguments)
    if function in (*COMPARISONS, "and", "or", "where", "floor", "ceil", "round", "mod"):
        return rounded(_apply_step(function, arguments, xp))
    if function == BELL:
        outer, inner = (xp.maximum(reach - xp.abs(arguments[0]), 0) for reach in (2, 1))
        return (outer * outer * outer - 4 * inner * inner * inner) * (1 / 6)
    if function == "sqrt" and xp is jnp:
        return root(arguments[0])
    if function in ("ndtr", "ndtri"):
        return getattr(jax.scipy.special if xp is jnp else special, function)(arguments[0])
    if function in ("sin", "cos") and xp is jnp and jnp.result_type(arguments[0]) == jnp.float32:
        return _wave(arguments[0], 0.25 * (function == "cos"))
    return -arguments[0] if function == "neg" else rounded(getattr(xp, function)(arguments[0]))


def _quotient(top: Any, bottom: Any) -> Any:
    """A quotient that is whole comes out whole, though a GPU's division, or a reciprocal, makes 41/41 less than 1."""
    found = top / jnp.where(top == top, bottom, 1)
    whole = jnp.round(found)
    return jnp.where(whole * bottom == top, whole, found)


def _wave(angle: Any, lead: float) -> Any:
    """sin(angle + 2π lead) in operations that vectorise; XLA's own calls the C library once per element."""
    turns = angle * (0.5 / np.pi)
    turns = turns - jnp.round(turns + lead) + lead
    x: Any = 2 * np.pi * jnp.where(jnp.abs(turns) > 0.25, jnp.sign(turns) / 2 - turns, turns)
    series = functools.reduce(lambda inner, n: 1 - x * x * (1 / (n * (n + 1))) * inner, (12, 10, 8, 6, 4, 2), 1.0)
    return jnp.clip(x * series, -1, 1)


def _slack(size: Any, xp: Any) -> Any:
    return xp.minimum(_ROUNDING_ERRORS * xp.finfo(xp.asarray(size + 0.0).dtype).eps * xp.abs(size), _LARGEST_SNAP)


def _floor(value: Any, xp: Any) -> Any:
    above = xp.ceil(value)
    return xp.where(above - value <= _slack(value, xp), above, above - 1)


def _apply_step(function: str, arguments: list[Any], xp: Any) -> Any:
    """A function with jumps. A value within rounding error of a jump is taken to be at it, as 0.29*100 is at 29."""
    first = arguments[0]
    if function == "where":
        return xp.where(first != 0, *arguments[1:])
    if function in ("floor", "ceil"):
        return _floor(first, xp) if function == "floor" else 0 - _floor(-first, xp)
    if function == "round":  # halves go up
        below = xp.floor(first)
        return xp.where(first - below >= 0.5 - _slack(first, xp), below + 1, below)
    if function == "mod":
        left = first - arguments[1] * _floor(_quotient(*arguments) if xp is jnp else np.divide(*arguments), xp)
        return xp.where(left * arguments[1] < 0, 0, left)
    if function in _TESTS:
        gap = first - arguments[1]
        holds = _TESTS[function](xp.where(xp.abs(gap) <= _slack(first, xp), 0, gap), 0)
    else:
        holds = functools.reduce(getattr(xp, f"logical_{function}"), [argument != 0 for argument in arguments])
    return xp.where(holds, 1.0, 0.0)


def _apply_user_function(function: Any, names: tuple[str, ...], arguments: list[Any]) -> Any:
    if not arguments:
        return function()
    arrays = jnp.broadcast_arrays(*(jnp.asarray(argument, jnp.float32) for argument in arguments))
    flat = jax.vmap(lambda *values: function(**dict(zip(names, values))))(*(array.reshape(-1) for array in arrays))
    return flat.reshape(arrays[0].shape)


def _may_cancel(call: Call) -> bool:
    inexact = (node for node in walk(call) if isinstance(node, Call) and node.function not in ("+", "-", "neg"))
    subtracts = call.function == "-" or (call.function == "+" and any(map(is_negated, call.arguments)))
    return subtracts and any(inexact)


def is_negated(expression: Expression) -> bool:
    if isinstance(expression, Call):
        return expression.function == "neg" or (
            expression.function in ("*", "/") and is_negated(expression.arguments[0])
        )
    return isinstance(expression, Number) and expression.value < 0


def _without_rounding_residue(difference: Any, terms: list[Any], xp: Any) -> Any:
    """At X = 100, 1 - 0.01*X can come to just under 0, which must not pass for a negative rate."""
    return xp.where((difference < 0) & (difference > -_slack(terms[0], xp)), 0, difference)


def count_sum(expression: Expression, names: tuple[str, ...], is_count: tuple[bool, ...]) -> tuple[int, ...] | None:
    """The coefficients of `names`, if the expression is a sum of whole multiples of those that are counts."""
    if not all(name in names and is_count[names.index(name)] for name in expression.names):
        return None

    def coefficients(node: Expression) -> np.ndarray | None:
        if isinstance(node, Name):
            return 1.0 * (np.arange(len(names)) == names.index(node.name))
        if not isinstance(node, Call) or node.function not in ("+", "-", "*", "neg"):
            return None
        if node.function == "*":
            varying = [argument for argument in node.arguments if names_in(argument)]
            inner = coefficients(varying[0]) if len(varying) == 1 else None
            scale = np.prod([evaluate(argument, {}) for argument in node.arguments if not names_in(argument)])
            return None if inner is None else inner * scale
        parts = [coefficients(argument) for argument in node.arguments]
        if any(part is None for part in parts):
            return None
        return -parts[0] if node.function == "neg" else functools.reduce(_FOLDS[node.function], parts)  # type: ignore

    with np.errstate(all="ignore"):
        found = coefficients(expression)
    if found is None or not found.any() or not np.all((found == np.round(found)) & (np.abs(found) <= 1000)):
        return None
    return tuple(int(coefficient) for coefficient in found)
