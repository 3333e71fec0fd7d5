"""Rewriting expressions so that float32 serves.

What depends only on values fixed for an interval is worked out beforehand on the host, in double precision. So a
rate such as volume*k*(A/volume)*(B/volume) reaches the kernel as one coefficient times A*B, however small the
volume. Differences that would cancel are written with expm1 and log1p.

Time is the interval's start, which is fixed, plus the time elapsed. So the year 1950 costs a season no digits.
"""

import math
from collections.abc import Collection

from jaxsmc.models.expressions import (
    COMPARISONS,
    TIME,
    Call,
    Expression,
    Name,
    Number,
    changes_with_time,
    factors,
    interpolated_column,
    names_in,
    product,
    rewrite,
    terms,
    total,
)

ELAPSED = "elapsed()"
_NOW = Name("now()")
_ONE = Number(1.0)


def slope_name(column: str) -> str:
    return f"slope({column})"


def running(tree: Expression) -> Expression:
    """With time and interpolated columns moving on through the interval, instead of standing at its start."""

    def move(node: Expression) -> Expression | None:
        if isinstance(node, Name) and (column := interpolated_column(node.name)):
            return Call("+", (node, Call("*", (Name(slope_name(column)), Name(ELAPSED)))))
        return _NOW if node == Name(TIME) else None if changes_with_time(node) else node

    return rewrite(tree, move)


class Lowering:
    """Rewrites the expressions of one model."""

    def __init__(self, fixed: Collection[str]) -> None:
        self.fixed = set(fixed)
        self.hoisted: dict[Expression, str] = {}  # what the host is to work out, and the name it then has
        self._lowered: dict[tuple[Expression, bool], Expression] = {}

    def is_fixed(self, tree: Expression) -> bool:
        return self.fixed.issuperset(tree.names)

    def hoist(self, tree: Expression) -> Expression:
        if not isinstance(tree, Call) or not names_in(tree):
            return tree
        return Name(self.hoisted.setdefault(tree, f"#{len(self.hoisted)}"))

    def lower(self, tree: Expression, is_rate: bool = False) -> Expression:
        """A whole rate may have its divisor inverted. Elsewhere 41/41 must stay exactly 1."""
        if (tree, is_rate) not in self._lowered:
            self._lowered[tree, is_rate] = self._lower(tree, is_rate)
        return self._lowered[tree, is_rate]

    def _lower(self, tree: Expression, is_rate: bool) -> Expression:
        if _NOW.name in tree.names and (timed := self._lower_time(tree)):
            return timed
        if not isinstance(tree, Call) or self.is_fixed(tree):
            return self.hoist(tree)
        if precise := self._without_cancelling(tree):
            return precise
        powers = factors(tree)
        fixed = [(factor, power) for factor, power in powers if self.is_fixed(factor)]
        if len(fixed) > (0 if is_rate else 1):
            varying = [(self.lower(factor), power) for factor, power in powers if not self.is_fixed(factor)]
            return product([(self.hoist(product(fixed)), 1), *varying])
        return Call(tree.function, tuple(self.lower(argument) for argument in tree.arguments), tree.keywords)

    def _lower_time(self, tree: Expression) -> Expression | None:
        """Whole cycles, and whatever the time is compared with, come off the start before it is rounded."""
        if parts := self._split(tree):
            return Call("+", (self.hoist(parts[0]), self.lower(parts[1])))
        assert isinstance(tree, Call)
        function, (first, *rest) = tree.function, tree.arguments
        if function in COMPARISONS and (parts := self._split(Call("-", tree.arguments))):
            return Call(function, (self.lower(parts[1]), self.hoist(Call("neg", (parts[0],)))))
        cycle = Number(2 * math.pi) if function in ("sin", "cos") else rest[0] if function == "mod" else None
        if cycle and self.is_fixed(cycle) and (parts := self._split(first)):
            phase = Call("+", (self.hoist(Call("mod", (parts[0], cycle))), self.lower(parts[1])))
            return Call(function, (phase, *map(self.hoist, rest)))
        return None

    def _split(self, tree: Expression) -> tuple[Expression, Expression] | None:
        """A fixed part and the rest, if the tree is a fixed multiple of the time plus other terms."""
        if tree == _NOW:
            return Name(TIME), Name(ELAPSED)
        if len(signed := terms(tree)) > 1:
            fixed: list[tuple[Expression, int]] = []
            rest, timed = fixed.copy(), False
            for term, sign in signed:
                if parts := self._split(term):
                    fixed, rest, timed = [*fixed, (parts[0], sign)], [*rest, (parts[1], sign)], True
                else:
                    (fixed if self.is_fixed(term) else rest).append((term, sign))
            return (total(fixed), total(rest)) if timed else None
        scale = [(factor, power) for factor, power in factors(tree) if self.is_fixed(factor)]
        moving = [(factor, power) for factor, power in factors(tree) if not self.is_fixed(factor)]
        if scale and len(moving) == 1 and moving[0][1] == 1 and (parts := self._split(moving[0][0])):
            return product([*scale, (parts[0], 1)]), product([*scale, (parts[1], 1)])
        return None

    def _without_cancelling(self, tree: Call) -> Expression | None:
        if tree.function == "log":
            return (small := _beyond_one(tree.arguments[0])) and Call("log1p", (self.lower(small),))
        if tree.function == "-" and len(tree.arguments) == 2 and _ONE in tree.arguments:
            first, second = tree.arguments
            if exponent := self._exponent(second if first == _ONE else first):
                change = Call("expm1", (exponent,))
                return Call("-", (Number(0.0), change)) if first == _ONE else change
        if tree.function == "^" and (exponent := self._exponent(tree)):
            return Call("exp", (exponent,))
        return None

    def _exponent(self, tree: Expression) -> Expression | None:
        """x, lowered, if the tree is exp(x); (1 - p)^n is so too, for a small p that 1 - p would round away."""
        if isinstance(tree, Call) and tree.function == "exp":
            return self.lower(tree.arguments[0])
        if isinstance(tree, Call) and tree.function == "^" and names_in(power := tree.arguments[1]):
            small = _beyond_one(tree.arguments[0])
            if small is not None:
                scaled = Call("*", (self.lower(power), self.lower(Call("log1p", (small,)))))
                return Call("where", (self.lower(power), scaled, Number(0.0)))
        return None


def _beyond_one(tree: Expression) -> Expression | None:
    """x, if the tree is 1 + x."""
    if isinstance(tree, Call) and len(tree.arguments) == 2:
        first, second = tree.arguments
        if tree.function == "+" and _ONE in tree.arguments:
            return second if first == _ONE else first
        if tree.function == "-" and first == _ONE:
            return Call("neg", (second,))
    return None
