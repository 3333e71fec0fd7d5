"""Evaluating expression trees, with NumPy on the host or with JAX in a kernel."""

import functools
import operator
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsmc.models.expressions import Call, Expression, Name, Number, names_in, walk

_FOLDS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}


def evaluate(expression: Expression, values: Mapping[str, Any], xp: Any = np) -> Any:
    """The value of a tree. Parts that hold no name are worked out in double precision."""
    if isinstance(expression, Number):
        return np.float64(expression.value) if xp is np else expression.value
    if isinstance(expression, Name):
        return values[expression.name]
    if xp is not np and not names_in(expression):
        return float(evaluate(expression, {}))
    arguments = [evaluate(argument, values, xp) for argument in expression.arguments]
    with np.errstate(all="ignore"):
        return _apply(expression, arguments, xp)


def evaluate_each(expressions: Sequence[Expression], values: Mapping[str, Any], rows: int) -> np.ndarray:
    """[row, expression], on the host."""
    table = np.empty((rows, len(expressions)))
    for column, expression in enumerate(expressions):
        table[:, column] = evaluate(expression, values)
    return table


def _apply(call: Call, arguments: list[Any], xp: Any) -> Any:
    function = call.function
    if not isinstance(function, str):
        return _apply_user_function(function, call.keywords, arguments)
    if function in _FOLDS:
        result = functools.reduce(_FOLDS[function], arguments)
        return _without_rounding_residue(result, arguments) if xp is jnp and _may_cancel(call) else result
    if function == "^":
        return np.power(*arguments) if xp is np else _power(*arguments)
    if function in ("min", "max"):
        return functools.reduce(getattr(xp, function + "imum"), arguments)
    return -arguments[0] if function == "neg" else getattr(xp, function)(arguments[0])


def _apply_user_function(function: Any, names: tuple[str, ...], arguments: list[Any]) -> Any:
    if not arguments:
        return function()
    arrays = jnp.broadcast_arrays(*(jnp.asarray(argument, jnp.float32) for argument in arguments))
    flat = jax.vmap(lambda *one: function(**dict(zip(names, one))))(*(array.reshape(-1) for array in arrays))
    return flat.reshape(arrays[0].shape)


def _may_cancel(call: Call) -> bool:
    inexact = (node for node in walk(call) if isinstance(node, Call) and node.function not in ("+", "-", "neg"))
    subtracts = call.function == "-" or (call.function == "+" and any(map(_is_negated, call.arguments)))
    return subtracts and any(inexact)


def _is_negated(expression: Expression) -> bool:
    if isinstance(expression, Call):
        return expression.function == "neg" or (
            expression.function in ("*", "/") and _is_negated(expression.arguments[0])
        )
    return isinstance(expression, Number) and expression.value < 0


def _without_rounding_residue(difference: Any, terms: list[Any]) -> Any:
    """In float32, 1 - X/100 at X = 100 can come to -1e-8, which must not pass for a negative rate."""
    return jnp.where((difference < 0) & (difference > -3e-7 * jnp.abs(terms[0])), 0, difference)


def _power(base: Any, exponent: Any) -> Any:
    """A power in operations that vectorise; XLA's own calls the C library once per element."""
    if isinstance(exponent, float) and exponent.is_integer() and abs(exponent) <= 64:
        return base ** int(exponent)
    base, exponent = jnp.asarray(base, jnp.float32), jnp.asarray(exponent, jnp.float32)
    size = jnp.where(exponent == 0, 1, jnp.exp(exponent * jnp.log(jnp.abs(base))))
    odd = exponent - 2 * jnp.floor(exponent / 2)
    sign = jnp.where(odd == 0, np.float32(1), jnp.where(odd == 1, np.float32(-1), np.float32(np.nan)))
    return jnp.where(base < 0, sign * size, size)


def whole_number_sum(expression: Expression, names: tuple[str, ...]) -> tuple[int, ...] | None:
    """The coefficients of `names`, if the expression is a sum of whole multiples of them."""

    def coefficients(node: Expression) -> np.ndarray | None:
        if isinstance(node, Name):
            return np.eye(len(names))[names.index(node.name)] if node.name in names else None
        if not isinstance(node, Call) or node.function not in ("+", "-", "*", "neg"):
            return None
        if node.function == "*":
            varying = [argument for argument in node.arguments if names_in(argument)]
            inner = coefficients(varying[0]) if len(varying) == 1 else None
            scale = np.prod([evaluate(argument, {}) for argument in node.arguments if not names_in(argument)])
            return None if inner is None else inner * scale
        parts = [coefficients(argument) for argument in node.arguments]
        return None if any(part is None for part in parts) else _apply(node, parts, np)

    with np.errstate(all="ignore"):
        found = coefficients(expression)
    if found is None or not found.any() or not np.all((found == np.round(found)) & (np.abs(found) <= 1000)):
        return None
    return tuple(int(coefficient) for coefficient in found)
