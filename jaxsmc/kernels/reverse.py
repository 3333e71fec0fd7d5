"""Branches, loops and singular functions in forms that can be differentiated in reverse."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxsmc.kernels.stacks import take

_CHECKPOINTS = 32


def finite(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, 0)


def guarded(is_used: Any, value: Any) -> Array:
    """The value, with no slope where it is not used. Else a NaN in a branch that is not taken spoils the gradient."""
    is_double = jnp.result_type(value) == jnp.float64  # nothing in single precision is differentiated in reverse
    return jnp.where(is_used, value, lax.stop_gradient(value)) if is_double else value


def root(value: Array) -> Array:
    return jnp.sqrt(guarded(value > 0, value))


def quotient(top: Any, bottom: Array) -> Array:
    """Or 0, where there is none."""
    return finite(guarded(bottom != 0, top) / guarded(bottom != 0, bottom))


def by_forward_slopes(function: Callable[..., Array]) -> Callable[..., Array]:
    """An elementwise function, whose derivatives are taken forwards. That mode heeds every branch and loop."""
    wrapped = jax.custom_jvp(lambda *arguments: function(*arguments))

    def rule(arguments: tuple[Array, ...], changes: tuple[Any, ...]) -> tuple[Array, Array]:
        def slope(place: int) -> Array:
            def along(argument: Array) -> Array:
                return function(*arguments[:place], argument, *arguments[place + 1 :])

            return finite(jax.jvp(along, (arguments[place],), (jnp.ones_like(arguments[place]),))[1])

        value = function(*arguments)
        moved = [slope(place) * own for place, own in enumerate(changes) if not isinstance(own, SymbolicZero)]
        return value, sum(moved, jnp.zeros_like(value))

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def when(holds: Any, function: Callable[[Any], Any], carry: Any) -> Any:
    """`holds` is one flag, or one for each lane."""
    if isinstance(holds, bool):
        return function(carry) if holds else carry
    if holds.ndim:
        return jax.tree.map(functools.partial(jnp.where, holds), function(carry), carry)
    return lax.cond(holds, function, lambda same: same, carry)


def while_loop(goes_on: Callable[[Any], Array], body: Callable[[Any], Any], start: Any, in_reverse: bool) -> Any:
    """In reverse it keeps some turns' results, and works out the rest again (Stumm and Walther 2010)."""
    if not in_reverse:
        return lax.while_loop(goes_on, body, start)
    from equinox import internal

    return internal.while_loop(goes_on, body, start, kind="checkpointed", checkpoints=_CHECKPOINTS)


def repeated(count: Any, body: Callable[[Array, Any], Any], start: Any, in_reverse: bool, most: int = 0) -> Any:
    """`lax.fori_loop` from 0. In reverse the count may differ between lanes, and knowing its `most` is quicker."""
    if not in_reverse:
        return lax.fori_loop(0, count, body, start)

    def turn(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        is_due = carry[0] < count if count.ndim or most else True
        return carry[0] + 1, when(is_due, functools.partial(body, carry[0]), carry[1])

    if most:
        return lax.fori_loop(0, most, jax.checkpoint(lambda _, carry: turn(carry), prevent_cse=False), (0, start))[1]
    return while_loop(lambda carry: carry[0] < count.max(), turn, (jnp.zeros((), int), start), True)[1]


@jax.custom_vjp
def permuted(array: Array, sources: Array, targets: Array) -> Array:
    """`take(array, sources)`. Given the inverse, its transpose is a gather too, and no slow scatter."""
    return take(array, sources)


permuted.defvjp(
    lambda array, sources, targets: (take(array, sources), targets),
    lambda targets, cotangent: (take(cotangent, targets), None, None),
)
