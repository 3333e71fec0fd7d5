"""A log density and its gradient as one JAX operation, for callers that know nothing of lanes or of doubles.

It is traced only as it is compiled, with 64-bit arrays enabled whatever the caller's setting. `vmap` adds to its
vectors, so that they lie along the kernels' own last axis.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxsmc.kernels.backend import with_usual_promotion

# From other arrays, values [vector, unknown] and whether slopes are wanted, to the heights and the slopes.
Density = Callable[[Any, Array, bool], tuple[Array, Array]]

_operation = Primitive("log_density")
_operation.multiple_results = True
_operation.def_abstract_eval(lambda values, *_, **__: [values.update(shape=values.shape[:-1]), values])


def _lowered(context: Any, *operands: Any, density: Density, structure: Any, has_slopes: bool) -> Any:
    def in_double(values: Array, *leaves: Array) -> list[Array]:
        flat = values.astype(jnp.float64).reshape(-1, values.shape[-1])
        heights, slopes = density(structure.unflatten(leaves), flat, has_slopes)
        return [
            heights.astype(values.dtype).reshape(values.shape[:-1]),
            slopes.astype(values.dtype).reshape(values.shape),
        ]

    with jax.enable_x64(True):
        return with_usual_promotion(mlir.lower_fun(in_double, multiple_results=True))(context, *operands)


def _mapped(operands: tuple[Array, ...], axes: tuple[Any, ...], **settings: Any) -> tuple[Any, list[int]]:
    return _operation.bind(jnp.moveaxis(operands[0], axes[0], 0), *operands[1:], **settings), [0, 0]


mlir.register_lowering(_operation, _lowered)
batching.primitive_batchers[_operation] = _mapped


def log_density(density: Density, arrays: Any, values: Array) -> Array:
    """For vectors along the last axis, under `jit`. It can be differentiated once, in the values."""

    def evaluate(values: Array, arrays: Any, has_slopes: bool) -> Any:
        leaves, structure = jax.tree.flatten(arrays)
        return _operation.bind(values, *leaves, density=density, structure=structure, has_slopes=has_slopes)

    def with_change(given: tuple[Array, Any], changes: tuple[Array, Any]) -> tuple[Array, Array]:
        heights, slopes = evaluate(*given, True)
        return heights, (slopes * changes[0]).sum(axis=-1)

    function = jax.custom_jvp(lambda values, arrays: evaluate(values, arrays, False)[0])
    function.defjvp(with_change)
    return function(values, arrays)
