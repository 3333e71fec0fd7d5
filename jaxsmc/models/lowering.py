"""Rewriting expressions so that float32 serves.

What depends only on values fixed for an interval is worked out beforehand on the host, in double precision. So a
rate such as volume*k*(A/volume)*(B/volume) reaches the kernel as one coefficient times A*B, however small the
volume. Differences that would cancel are written with expm1 and log1p.
"""

from collections.abc import Collection

from jaxsmc.models.expressions import Call, Expression, Name, Number, factors, names_in, product

_ONE = Number(1.0)


class Lowering:
    def __init__(self, fixed: Collection[str]) -> None:
        self.fixed = set(fixed)
        self.hoisted: dict[Expression, str] = {}  # what the host is to work out, and the name it then has

    def is_fixed(self, tree: Expression) -> bool:
        return set(names_in(tree)) <= self.fixed

    def hoist(self, tree: Expression) -> Expression:
        if not isinstance(tree, Call) or not names_in(tree):
            return tree
        return Name(self.hoisted.setdefault(tree, f"#{len(self.hoisted)}"))

    def lower(self, tree: Expression, is_rate: bool = False) -> Expression:
        """A whole rate may have its divisor inverted. Elsewhere 41/41 must stay exactly 1."""
        if not isinstance(tree, Call) or self.is_fixed(tree):
            return self.hoist(tree)
        if precise := self._without_cancelling(tree):
            return precise
        powers = factors(tree)
        fixed = [(one, power) for one, power in powers if self.is_fixed(one)]
        if len(fixed) > (0 if is_rate else 1):
            varying = [(self.lower(one), power) for one, power in powers if not self.is_fixed(one)]
            return product([(self.hoist(product(fixed)), 1), *varying])
        return Call(tree.function, tuple(self.lower(one) for one in tree.arguments), tree.keywords)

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
