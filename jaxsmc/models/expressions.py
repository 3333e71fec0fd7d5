"""Arithmetic expressions, parsed into trees. Text is never evaluated as Python."""

import functools
import itertools
import math
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, NoReturn

from jaxsmc import limits
from jaxsmc.errors import InputError, quote, suggest

NAME = r"[^\W\d]\w*"
# The fewest and most arguments of each function.
FUNCTIONS = {
    **dict.fromkeys(("exp", "log", "sqrt", "abs", "floor", "ceil", "round", "sin", "cos"), (1, 1)),
    **dict.fromkeys(("min", "max"), (2, limits.MAX_EXPRESSION_TERMS)),
    "mod": (2, 2),
    "where": (3, 3),
}
COMPARISONS = ("<", "<=", ">", ">=", "==")
_PRECEDENCE = {"or": 0, "and": 1, **dict.fromkeys(COMPARISONS, 2), "+": 3, "-": 3, "*": 4, "/": 4}
# Names for built-in values. The brackets keep them apart from any that a model can have.
TIME, STEP_LENGTH = "time()", "dt()"
DEFAULTS = {"pi": math.pi}  # for names that neither the model nor the data define
# These calls hold a name and its indexes; and a sum's term, with each index and its group. `groups.py` writes them out.
INDEX, FOR = "[]", "for"
BELL = "bell"  # the cubic B-spline about 0, with knots 1 apart
COUNTING = "count", "accrued", "delayed"  # the functions of a reaction's label
QUOTED = r"'[^'\n]*'|\"[^\"\n]*\""
_YEAR = "(?:1[6-9]|2[01])[0-9]{2}"
_CLOCK = r"[T ][0-9]{1,2}:[0-9]{2}(?::[0-9]{2})?(?:Z|[-+][0-9]{2}:[0-9]{2})?"
BARE_DATE = rf"{_YEAR}(?:-[0-9]{{1,2}}-[0-9]{{1,2}}(?:{_CLOCK})?|-?W[0-9]{{1,2}})(?![\w.])"
_DAY = "[0-3]?[0-9]"
DOUBTFUL_DATE = rf"(?:{_YEAR}[/.]{_DAY}[/.]{_DAY}|{_DAY}(?:/{_DAY}/|-{_DAY}-|\.{_DAY}\.){_YEAR})(?![\w.])"
# A month, a week or a date with no marks could be any number, unless it is set against the time.
_SHORT_DATE = rf"{_YEAR}(?:-[0-5][0-9]|[0-5][0-9](?:[0-3][0-9])?)"
SHORT_DATE = re.compile(
    rf"(?P<before>\btime\s*(?:[<>=]=?|-)\s*)(?P<after_time>{_SHORT_DATE})(?![-\w.])"
    rf"|(?<![-\w.])(?P<before_time>{_SHORT_DATE})(?=\s*[<>=]=?\s*time\b)"
)
_TOKEN = re.compile(
    rf"\s*(?:(?P<date>{BARE_DATE})|(?P<doubtful>{DOUBTFUL_DATE})|"
    rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{NAME})|"
    rf"(?P<level>{QUOTED})|(?P<sign>\*\*|[<>=]=|\S))"
)
_DATED = "date:"  # before a date's text, which makes a name that no model can have


@dataclass(frozen=True)
class Number:
    value: float
    names: ClassVar[tuple[str, ...]] = ()


@dataclass(frozen=True)
class Name:
    name: str

    @property
    def names(self) -> tuple[str, ...]:
        return (self.name,)


@dataclass(frozen=True)
class Call:
    """An operator, a named function or a user's JAX function, applied to its arguments from left to right."""

    function: str | Callable[..., Any]
    arguments: tuple["Expression", ...]
    keywords: tuple[str, ...] = ()  # the names of the last arguments
    depth: int = field(init=False, compare=False)
    size: int = field(init=False, compare=False)

    def __post_init__(self) -> None:
        calls = [argument for argument in self.arguments if isinstance(argument, Call)]
        object.__setattr__(self, "depth", 1 + max((call.depth for call in calls), default=0))
        object.__setattr__(self, "size", len(self.arguments) + sum(call.size for call in calls))
        if self.depth > limits.MAX_EXPRESSION_DEPTH or self.size > limits.MAX_EXPRESSION_TERMS:
            raise InputError(_TOO_LARGE)

    # A sum over levels is shared by many trees, so neither of these may walk it again.
    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(itertools.chain.from_iterable([argument.names for argument in self.arguments])))

    @functools.cached_property
    def _hash(self) -> int:
        return hash((self.function, self.arguments, self.keywords))

    def __hash__(self) -> int:
        return self._hash


Expression = Number | Name | Call
_TOO_LARGE = (
    f"the expression is too large (the limits are {limits.MAX_EXPRESSION_DEPTH} levels deep "
    f"and {limits.MAX_EXPRESSION_TERMS:,} terms). Simplify it."
)


class Parsed(str):
    """A user's text, with the tree that it has at one level of its indexes."""

    tree: Expression

    def __new__(cls, text: str, tree: Expression) -> "Parsed":
        found = super().__new__(cls, text)
        found.tree = tree
        return found

    def __getnewargs__(self) -> tuple[str, Expression]:  # type: ignore[override]
        return str(self), self.tree


class _Parser:
    def __init__(self, text: str) -> None:
        self.text, self.position, self.depth, self.terms = text, 0, 0, 0
        self.short_dates = {found.start(found.lastgroup or 0): found for found in SHORT_DATE.finditer(text)}
        self.kind: str | None = None
        self.token = ""
        self.take()

    def take(self) -> str:
        taken, match = self.token, _TOKEN.match(self.text, self.position)
        self.kind = match.lastgroup if match else None
        self.token = match.group(match.lastgroup or 0) if match else ""
        self.position = match.end() if match else len(self.text)
        if match and self.kind == "number" and (short := self.short_dates.get(match.start("number"))):
            self.kind, self.token, self.position = "date", short[short.lastgroup or 0], short.end()
        return taken

    def fail(self, expected: str) -> NoReturn:
        found = quote(self.token) if self.token else "the end"
        hint = " Write products with '*'." if self.kind in ("name", "number") else ""
        raise InputError(f"expected {expected} but found {found}.{hint}")

    def expression(self, loosest: int = 0) -> Expression:
        """By precedence climbing. As in mathematics, a < b < c means a < b and b < c."""
        result = self.signed()
        while (level := _PRECEDENCE.get(self.token, -1)) >= loosest:
            signs, operands = [self.take()], [result, self.expression(level + 1)]
            while self.token in (COMPARISONS if signs[0] in COMPARISONS else signs):
                signs.append(self.take())
                operands.append(self.expression(level + 1))
            if signs[0] in COMPARISONS and len(signs) > 1:
                result = Call("and", tuple(map(Call, signs, itertools.pairwise(operands))))
            else:
                result = Call(signs[0], tuple(operands))
        return result

    def signed(self) -> Expression:
        self.depth, self.terms = self.depth + 1, self.terms + 1
        if self.depth > limits.MAX_EXPRESSION_DEPTH or self.terms > limits.MAX_EXPRESSION_TERMS:
            raise InputError(_TOO_LARGE)
        if self.token in ("+", "-"):
            sign, result = self.take(), self.signed()
            if sign == "-":
                result = Number(-result.value) if isinstance(result, Number) else Call("neg", (result,))
        else:
            result = self.atom()
            if self.token in ("^", "**"):
                self.take()
                result = Call("^", (result, self.signed()))
        self.depth -= 1
        return result

    def atom(self) -> Expression:
        if self.kind == "number":
            if not math.isfinite(float(self.token)):
                raise InputError(f"the number {quote(self.token)} is too large.")
            return Number(float(self.take()))
        if self.kind == "date":
            return dated(self.take())
        if self.kind == "doubtful":
            raise InputError(
                f"{quote(self.token)} may be a date. Write a date as 2024-01-31, and arithmetic with spaces in it."
            )
        if self.kind == "name":
            name = self.take()
            return self.call(name) if self.token == "(" else self.indexed(name) if self.token == "[" else Name(name)
        if self.kind == "level":
            return Name(f"'{self.take()[1:-1]}'")
        if self.token != "(":
            self.fail("a number, a name or '('")
        self.take()
        inner = self.expression()
        self.close()
        return inner

    def indexed(self, name: str) -> Expression:
        indexes: list[Expression] = []
        while self.token == ("," if indexes else "["):
            self.take()
            indexes.append(self.expression())
        if self.token != "]":
            raise InputError("an index is a group, a position, or a level in quotes, as in S[age] or S['75+'].")
        self.take()
        return Call(INDEX, (Name(name), *indexes))

    def loops(self, body: Expression) -> Expression:
        names = []
        while self.token == "for":
            for word in ("for", "in"):
                if self.take() != word or self.kind != "name":
                    raise InputError("write a sum as sum(... for j in GROUP).")
                names.append(Name(self.take()))
        return Call(FOR, (body, *names)) if names else body

    def call(self, name: str) -> Expression:
        arguments: list[Expression] = []
        keywords: list[str] = []
        self.take()
        while self.token != ")" or arguments:
            argument = self.loops(self.expression())
            if self.token == "=" and isinstance(argument, Name):
                keywords.append(argument.name)
                self.take()
                argument = self.expression()
            elif keywords:
                raise InputError("an unnamed argument follows a named one.")
            arguments.append(argument)
            if self.token != ",":
                break
            self.take()
        self.close()
        if name == "linear" and len(arguments) == 1 and isinstance(arguments[0], Name) and not keywords:
            return Name(f"linear({arguments[0].name})")
        # The brackets keep a call such as neg(x) apart from the operators.
        return Call(name if name in FUNCTIONS else f"{name}()", tuple(arguments), tuple(keywords))

    def close(self) -> None:
        if self.token != ")":
            self.fail("')'")
        self.take()


def parse(text: str, where: str) -> Expression:
    """The tree of `text`. Calls other than the built-in functions are left for `check_functions`."""
    if isinstance(text, Parsed):
        return text.tree
    try:
        parser = _Parser(text)
        expression = parser.expression()
        if parser.token:
            parser.fail("an operator")
    except (InputError, RecursionError) as error:
        reason = error if isinstance(error, InputError) else _TOO_LARGE
        raise InputError(f"{where}: cannot read {quote(text)}: {reason}") from None
    return expression


def as_text(expression: Expression) -> str:
    """Text that `parse` reads back."""
    if isinstance(expression, Number):
        return f"({expression.value!r})"
    if isinstance(expression, Name):
        return expression.name
    parts = [as_text(argument) for argument in expression.arguments]
    if expression.function in FUNCTIONS:
        return f"{expression.function}({', '.join(parts)})"
    return f"(-{parts[0]})" if expression.function == "neg" else f"({f' {expression.function} '.join(parts)})"


def factors(expression: Expression, power: int = 1) -> list[tuple[Expression, int]]:
    """The expression as a product of whole powers."""
    if isinstance(expression, Call):
        first, *rest = expression.arguments or (expression,)
        if expression.function in ("*", "/"):
            later = power if expression.function == "*" else -power
            return factors(first, power) + [factor for argument in rest for factor in factors(argument, later)]
        if expression.function == "neg":
            return [(Number(-1.0), power), *factors(first, power)]
        if expression.function == "^" and isinstance(rest[0], Number) and rest[0].value in (-4, -3, -2, -1, 2, 3, 4):
            return factors(first, power * int(rest[0].value))
    return [(expression, power)]


def product(powers: list[tuple[Expression, int]]) -> Expression:
    """The inverse of `factors`."""
    above, below = (
        [factor if abs(n) == 1 else Call("^", (factor, Number(float(abs(n))))) for factor, n in powers if n * sign > 0]
        for sign in (1, -1)
    )
    top = Call("*", tuple(above)) if len(above) > 1 else above[0] if above else Number(1.0)
    return Call("/", (top, *below)) if below else top


def terms(expression: Expression, sign: int = 1) -> list[tuple[Expression, int]]:
    """The expression as a sum, with each term's sign."""
    if isinstance(expression, Call) and expression.function in ("+", "-", "neg"):
        first, *rest = expression.arguments
        later = sign if expression.function == "+" else -sign
        return terms(first, sign if rest else later) + [term for argument in rest for term in terms(argument, later)]
    return [(expression, sign)]


def total(signed: list[tuple[Expression, int]]) -> Expression:
    """The inverse of `terms`."""
    added, taken = ([term for term, sign in signed if sign == wanted] for wanted in (1, -1))
    gain = Call("+", tuple(added)) if len(added) > 1 else added[0] if added else Number(0.0)
    return Call("-", (gain, *taken)) if taken else gain


def dated(text: str) -> Name:
    """A constant, whose value is that date's time on the data's clock."""
    return Name(_DATED + text)


def date_in(name: str) -> str | None:
    return name.removeprefix(_DATED) if name.startswith(_DATED) else None


def interpolated_column(name: str) -> str | None:
    """The column, if the name is that of linear(column)."""
    return name[len("linear(") : -1] if name.startswith("linear(") else None


def changes_with_time(*trees: Expression) -> bool:
    return any(name == TIME or name.startswith("linear(") for tree in trees for name in tree.names)


def called_name(expression: Expression) -> str | None:
    """The name in a call that is not built in, such as a distribution's."""
    function = expression.function if isinstance(expression, Call) else None
    return function[:-2] if isinstance(function, str) and function.endswith("()") else None


def walk(expression: Expression) -> Iterator[Expression]:
    waiting = [expression]
    while waiting:
        yield (node := waiting.pop())
        waiting += node.arguments[::-1] if isinstance(node, Call) else ()


def names_in(*expressions: Expression) -> list[str]:
    return list(dict.fromkeys(itertools.chain.from_iterable(tree.names for tree in expressions)))


def quoted_level(expression: Expression) -> str | None:
    return expression.name[1:-1] if isinstance(expression, Name) and expression.name.startswith("'") else None


def check_functions(expression: Expression, where: str, later: Collection[str] = ()) -> Expression:
    """Calls of the functions in `later` are left for whoever reads those."""
    waiting = [expression]
    while waiting:
        if called_name(node := waiting.pop()) in later:
            continue
        waiting += node.arguments[::-1] if isinstance(node, Call) else ()
        if unknown := called_name(node):
            raise InputError(
                f"{where}: unknown function {quote(unknown)}.{suggest(unknown, FUNCTIONS)} "
                f"The functions are {', '.join(FUNCTIONS)}, linear(column), spline, periodic_spline and sum(...); "
                "write products with '*'."
            )
        if isinstance(node, Call) and isinstance(node.function, str) and node.function in FUNCTIONS:
            fewest, most = FUNCTIONS[node.function]
            if node.keywords or not fewest <= len(node.arguments) <= most:
                wanted = {1: "one argument", 2: "two arguments", 3: "three arguments"}.get(
                    most, "two or more arguments"
                )
                raise InputError(f"{where}: {node.function} takes {wanted}, without names.")
    return expression


def rewrite(expression: Expression, rule: Callable[[Expression], Expression | None]) -> Expression:
    """Replace each outermost node for which `rule` returns a tree."""
    replacement = rule(expression)
    if replacement is not None:
        return replacement
    if not isinstance(expression, Call):
        return expression
    arguments = tuple(rewrite(argument, rule) for argument in expression.arguments)
    return Call(expression.function, arguments, expression.keywords)


def substitute(expression: Expression, definitions: Mapping[str, Expression], where: str) -> Expression:
    def defined(node: Expression) -> Expression | None:
        if definitions.keys().isdisjoint(node.names):
            return node
        return definitions[node.name] if isinstance(node, Name) else None

    try:
        return rewrite(expression, defined)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def unrounded(expression: Expression, names: Collection[str]) -> Expression:
    """With each rounding of these names replaced by what it does on average."""

    def smooth(node: Expression) -> Expression | None:
        shifts = {"floor": -0.5, "round": 0.0, "ceil": 0.5}
        if isinstance(node, Call) and isinstance(node.function, str) and node.function in shifts:
            inner = Call("+", (unrounded(node.arguments[0], names), Number(shifts[node.function])))
            return inner if set(names_in(node)) & set(names) else None
        return None

    return rewrite(expression, smooth)


def bind_arguments(call: Call, names: list[str], required: int, where: str) -> dict[str, Expression]:
    """Match a call's arguments to `names`, of which the first `required` must be given."""
    positional = len(call.arguments) - len(call.keywords)
    given = [*names[:positional], *call.keywords]
    if len(set(given)) != len(call.arguments) or not set(names[:required]) <= set(given) <= set(names):
        name = called_name(call)
        raise InputError(f"{where}: the arguments do not fit. Write {name}({', '.join(names)}).")
    return dict(zip(given, call.arguments))
