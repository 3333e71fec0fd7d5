"""Working out many expressions at once, by finding those that differ only in which names and numbers they hold.

Each such family becomes one tree whose leaves are arrays. So the work to trace and compile follows the kinds of
expression and not their number, whether groups or a script wrote them out.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsmc.kernels.sparse import rows
from jaxsmc.kernels.stacks import row_sum
from jaxsmc.models.bounds import bounds
from jaxsmc.models.evaluation import evaluate, is_negated
from jaxsmc.models.expressions import Call, Expression, Name, Number
from jaxsmc.models.lowering import ELAPSED

_LONG_SUM = 4  # terms, from which they too are a family


@dataclass(frozen=True)
class Inputs:
    """An array [name, batch...] for each space. They have the same number of axes, and broadcast."""

    arrays: Sequence[Any]
    xp: Any = np
    elapsed: Any = 0.0
    rounded: Callable[[Any], Any] | None = None  # as for `evaluate`
    uses_libraries: bool = True  # which a loop that is compiled whole cannot call

    @property
    def batch(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(array.shape[1:] for array in self.arrays), np.shape(self.elapsed))

    def in_rank(self, value: Any, leading: int) -> Any:
        """With so many axes before the batch's."""
        value = self.xp.asarray(value, self.arrays[-1].dtype)
        return value.reshape((1,) * (leading + len(self.batch) - value.ndim) + value.shape)


class Vectorised:
    def __init__(self, trees: Sequence[Expression], places: Mapping[str, tuple[int, int]], timed: bool = False) -> None:
        """`places` has each name's space and row. Only `timed` trees have `bounds`, and their sums are written out."""
        self.places, self.timed, self._shapes = places, timed, dict[Expression, Hashable]()
        self._numbers: dict[Hashable, int] = {}
        self.root = _Program(self, list(trees))

    def __call__(self, inputs: Inputs) -> Any:
        """[tree, batch...]."""
        return self.root.run(inputs, lambda family: family.run(inputs))

    def bounds(self, inputs: Inputs, begin: Any, end: Any) -> list[Any]:
        """The least and the most, while the time elapsed is within these."""
        found = {
            family: bounds(family.tree, family.names(inputs), ELAPSED, (begin, end)) for family in self.root.families
        }
        return [self.root.run(inputs, lambda family, side=side: found[family][side]) for side in (0, 1)]  # type: ignore[misc]

    def is_long_sum(self, tree: Expression) -> bool:
        return (
            isinstance(tree, Call)
            and tree.function == "+"
            and len(tree.arguments) >= _LONG_SUM
            and self.may_hide(tree)
            and not any(map(is_negated, tree.arguments))
        )

    def may_hide(self, tree: Expression) -> bool:
        return not (self.timed and ELAPSED in tree.names)

    def shape(self, tree: Expression) -> Hashable:
        """Equal for the trees of one family."""
        if isinstance(tree, Name):
            return self.places[tree.name][0] if tree.name in self.places else tree.name
        if not tree.names:
            return "negative" if evaluate(tree, {}) < 0 else "number"
        if tree not in self._shapes:
            assert isinstance(tree, Call)
            parts = len(tree.arguments) if self.is_long_sum(tree) else tuple(map(self.shape, tree.arguments))
            self._shapes[tree] = (self._numbers.setdefault((tree.function, tree.keywords, parts), len(self._numbers)),)
        return self._shapes[tree]


class _Program:
    """Any trees, family by family."""

    def __init__(self, owner: Vectorised, trees: list[Expression]) -> None:
        by_shape: dict[Hashable, list[int]] = {}
        for position, tree in enumerate(trees):
            by_shape.setdefault(owner.shape(tree), []).append(position)
        self.families = [_Family(owner, [trees[place] for place in some], (len(some),)) for some in by_shape.values()]
        self.order = np.argsort([place for some in by_shape.values() for place in some])

    def run(self, inputs: Inputs, value_of: Callable[["_Family"], Any], batch: tuple[int, ...] | None = None) -> Any:
        xp, dtype = inputs.xp, inputs.arrays[-1].dtype
        values = [inputs.in_rank(value_of(family), 1) for family in self.families]
        batch = inputs.batch if batch is None else np.broadcast_shapes(batch, *(value.shape[1:] for value in values))
        parts = [xp.broadcast_to(value, (*family.shape, *batch)) for family, value in zip(self.families, values)]
        if len(parts) > 1:
            return rows(xp.concatenate(parts), self.order)
        return parts[0] if parts else xp.zeros((0, *batch), dtype)


class _Family:
    """Trees of one shape, laid out along some axes."""

    def __init__(self, owner: Vectorised, trees: list[Expression], shape: tuple[int, ...]) -> None:
        self.owner, self.shape, self.leaves = owner, shape, dict[str, Callable[[Inputs], Any]]()
        self.tree = self._common(trees, is_root=True)

    def names(self, inputs: Inputs) -> dict[str, Any]:
        return {name: leaf(inputs) for name, leaf in self.leaves.items()} | {ELAPSED: inputs.elapsed}

    def run(self, inputs: Inputs) -> Any:
        return evaluate(self.tree, self.names(inputs), inputs.xp, inputs.rounded)

    def summed(self, inputs: Inputs) -> Any:
        """Along the last of its axes. A table times one set of values is a product of matrices."""
        xp, tree, axis = inputs.xp, self.tree, len(self.shape) - 1
        if isinstance(tree, Call) and tree.function == "*" and (len(tree.arguments), axis) == (2, 1):
            table, values = (evaluate(argument, self.names(inputs), xp, inputs.rounded) for argument in tree.arguments)
            if np.shape(table) == (*self.shape, 1) and np.shape(values)[:2] == (1, self.shape[1]):
                if not inputs.uses_libraries:
                    return row_sum(jnp.swapaxes(table, 0, 1), values[0][:, None])
                precision = {"precision": "highest"} if xp is jnp else {}
                return xp.matmul(table[..., 0], values[0], **precision)
        terms = inputs.in_rank(self.run(inputs), len(self.shape))
        found = terms.sum(axis=axis) if inputs.uses_libraries else row_sum(jnp.moveaxis(terms, axis, 0))
        return found * (self.shape[axis] // terms.shape[axis])

    def _leaf(self, value: Callable[[Inputs], Any]) -> Name:
        self.leaves[name := f"@{len(self.leaves)}"] = value
        return Name(name)

    def _common(self, trees: list[Expression], is_root: bool = False) -> Expression:
        owner, first, distinct = self.owner, trees[0], dict.fromkeys(trees)
        is_mixed = is_root and len(set(map(owner.shape, distinct))) > 1
        if is_mixed or (
            isinstance(first, Call) and first.names and owner.may_hide(first) and 2 * len(distinct) <= len(trees)
        ):
            places, program = dict(zip(distinct, range(len(distinct)))), _Program(owner, list(distinct))
            index = np.reshape([places[tree] for tree in trees], self.shape)

            def shared(inputs: Inputs) -> Any:
                narrowest = (1,) * len(inputs.batch)
                return rows(program.run(inputs, lambda family: family.run(inputs), narrowest), index)

            return Call("*", (self._leaf(shared),))  # as a product, it is still known to hold rounding errors
        if not first.names:
            numbers = np.reshape([float(evaluate(tree, {})) for tree in trees], self.shape)
            if len(distinct) == 1:
                return Number(float(numbers.flat[0]))
            leaf = self._leaf(lambda inputs: _constants(np.abs(numbers), inputs))
            return Call("neg", (leaf,)) if numbers.flat[0] < 0 else leaf
        if isinstance(first, Name):
            if first.name not in owner.places:
                return first
            index = np.reshape([owner.places[tree.names[0]][1] for tree in trees], self.shape)
            space = owner.places[first.name][0]
            return self._leaf(lambda inputs: rows(inputs.arrays[space], index))
        calls = [tree for tree in trees if isinstance(tree, Call)]
        if owner.is_long_sum(first):
            terms = [term for call in calls for term in call.arguments]
            return Call("*", (self._leaf(_Family(owner, terms, (*self.shape, len(calls[0].arguments))).summed),))
        arguments = zip(*(call.arguments for call in calls))
        return Call(calls[0].function, tuple(self._common(list(some)) for some in arguments), calls[0].keywords)


def _constants(numbers: np.ndarray, inputs: Inputs) -> Any:
    return inputs.xp.asarray(numbers.reshape(*numbers.shape, *[1] * len(inputs.batch)), inputs.arrays[-1].dtype)


def places_of(*spaces: Sequence[str]) -> dict[str, tuple[int, int]]:
    return {name: (space, row) for space, names in enumerate(spaces) for row, name in enumerate(names)}
