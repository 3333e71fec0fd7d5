"""Groups, and the names that have a member for each of their levels.

A line with a free index is written out once for each level, and a member is a plain name such as `S[0-4]` from there
on. `problem/vectorising.py` finds the repeats again, so that no kernel grows with the levels.
"""

import contextlib
import itertools
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxsmc import limits
from jaxsmc.data.cells import is_number, to_number
from jaxsmc.data.clock import is_date
from jaxsmc.errors import InputError, quote, suggest
from jaxsmc.models.evaluation import evaluate
from jaxsmc.models.expressions import (
    COMPARISONS,
    COUNTING,
    DEFAULTS,
    FOR,
    INDEX,
    NAME,
    QUOTED,
    Call,
    Expression,
    Name,
    Number,
    bind_arguments,
    called_name,
    date_in,
    dated,
    interpolated_column,
    parse,
    quoted_level,
)
from jaxsmc.models.splines import SPLINES, spline

BRACKETS = rf"\[(?:{QUOTED}|[^\[\]'\"\n])*\]"
_INDEXED = re.compile(
    rf"(?P<counted>\b(?:{'|'.join(COUNTING)})\s*\(\s*)?(?P<whole>{NAME}\s*{BRACKETS})(?P<label>\s*:)?"
)
_FOR = re.compile(rf"\bfor\s+({NAME})\s+in\s+({NAME})")

Indexes = Mapping[str, tuple[str, int]]  # each bound index's group, and its position from 0
Shape = tuple[str, ...]  # a group for each of a name's indexes


class Text(NamedTuple):
    """Some of a model's text."""

    text: str
    where: str
    may_pick: Callable[[str], bool]  # whether a data column may choose among this name's members there


class FellOff(InputError):
    """An index such as age + 1 is past the last level."""


def member(name: str, levels: Sequence[str]) -> str:
    return f"{name}[{','.join(levels)}]" if levels else name


def family_of(name: str) -> str:
    return name.partition("[")[0]


class Groups:
    def __init__(self, levels: Mapping[str, tuple[str, ...]]) -> None:
        self.levels = dict(levels)
        self.shapes: dict[str, Shape] = {}
        self.label_shapes: dict[str, Shape] = {}
        self.shared: set[str] = set()  # indexed names that also stand alone, for one value that the levels share
        self.own_names: set[str] = set()  # that the model defines, and so no data column can have
        self.may_be_columns: set[str] = set()  # groups whose name, where it is free, is a data column of levels
        # What the texts that have been written out leave for the data.
        self.categories: dict[str, str] = {}  # columns of levels, with their groups
        self.dates: dict[str, str] = {}  # with their places
        self._totals: dict[str, Expression] = {}
        self._terms_spent = 0

    def spend(self, indexes: Mapping[str, str], tree: Expression, where: str) -> int:
        """The number of copies of a tree, unless writing them out would take too long."""

        def size(node: Expression) -> int:
            if not isinstance(node, Call) or node.function == INDEX:
                return 1
            if node.function == FOR:
                body, loops = split_loops(node)
                return size(body) * math.prod(self.sizes(tuple(loops.values())))
            return 1 + sum(map(size, node.arguments))

        copies = math.prod(self.sizes(tuple(indexes.values())))
        self._terms_spent += copies * size(tree)
        if self._terms_spent > limits.MAX_WRITTEN_TERMS:
            raise InputError(
                f"{where}: written out for every level, the model has over {limits.MAX_WRITTEN_TERMS:,} terms, which "
                "is the limit. Use fewer levels."
            )
        return copies

    def members(self, name: str, first: Sequence[str] = (), shape: Shape | None = None) -> list[str]:
        """Those whose leading levels are `first`, with the last index fastest."""
        rest = [self.levels[group] for group in (self.shapes[name] if shape is None else shape)[len(first) :]]
        return [member(name, [*first, *others]) for others in itertools.product(*rest)]

    def sizes(self, shape: Shape) -> tuple[int, ...]:
        return tuple(len(self.levels[group]) for group in shape)

    @property
    def families(self) -> dict[str, np.ndarray]:
        """Each name's members, with an axis for each index."""
        return {
            name: np.array(self.members(name), object).reshape(self.sizes(shape)) for name, shape in self.shapes.items()
        }

    def find_shapes(self, texts: Iterable[Text]) -> None:
        """From how the names are indexed in these texts."""
        known: dict[str, list[str | None]] = {}
        literal: list[tuple[str, str, tuple[Expression, ...]]] = []
        for text, where, may_pick in texts:
            aliases = self.aliases(text, where)
            for found in (match for match in _INDEXED.finditer(text) if not match["counted"]):
                if found["label"] and not text[: found.start()].strip():
                    continue
                name, indexes = split_indexed(parse(found["whole"], where))
                groups = [
                    None
                    if may_pick(name) and self._is_other_column(index, aliases)
                    else self._group_of(index, aliases, where)
                    for index in indexes
                ]
                earlier = known.setdefault(name, groups)
                if len(earlier) != len(groups) or any(a and b and a != b for a, b in zip(earlier, groups)):
                    usual = member(name, [group or "..." for group in earlier])
                    raise InputError(f"{where}: {quote(found['whole'])} is {usual} elsewhere. Index it alike.")
                known[name] = [old or new for old, new in zip(earlier, groups)]
                literal.append((where, name, indexes))
        for where, name, indexes in literal:
            known[name] = [
                group or self._group_holding(index, name, where) for group, index in zip(known[name], indexes)
            ]
        self.shapes |= {name: tuple(map(str, shape)) for name, shape in known.items()}

    def indexing_labels(self, text: str, where: str) -> set[str]:
        """The groups by which the text names or counts a reaction."""
        aliases = self.aliases(text, where)
        labels = (
            parse(match["whole"], where)
            for match in _INDEXED.finditer(text)
            if match["counted"] or (match["label"] and not match.start())
        )
        return {aliases.get(name, name) for label in labels for name in label.names[1:]} & self.levels.keys()

    def _is_other_column(self, tree: Expression, bound: Iterable[str]) -> bool:
        """Whether it is a name that only the data can give, and is not a group's."""
        return (
            isinstance(tree, Name)
            and bool(self.levels and re.fullmatch(NAME, tree.name))
            and not any(tree.name in names for names in (bound, self.levels, self.own_names, self.shapes))
        )

    def aliases(self, text: str, where: str) -> dict[str, str]:
        """The group of each index that a `for` brings."""
        for index, group in (found := _FOR.findall(text)):
            if group not in self.levels:
                raise InputError(
                    f"{where}: {quote(group)} is not a group.{suggest(group, self.levels)} {self._listing}"
                )
            if index in self.levels and index != group:
                raise InputError(f"{where}: the index {quote(index)} is another group's name. Choose another.")
        return dict(found)

    @property
    def _listing(self) -> str:
        return f"The groups are {', '.join(self.levels)}." if self.levels else "Give its levels under [groups]."

    def _group_of(self, index: Expression, aliases: Mapping[str, str], where: str) -> str | None:
        names = [name for name in index.names if quoted_level(Name(name)) is None]
        for name in names:
            if name not in aliases and name not in self.levels:
                remedy = f"Bring it with 'for {name} in GROUP', or put a level in quotes. {self._listing}"
                raise InputError(f"{where}: the index {quote(name)} is free.{suggest(name, self.levels)} {remedy}")
        return aliases.get(names[0], names[0]) if names else None

    def group_of(self, index: Expression, aliases: Mapping[str, str], where: str, name: str) -> str:
        return self._group_of(index, aliases, where) or self._group_holding(index, name, where)

    def _group_holding(self, index: Expression, name: str, where: str) -> str:
        level = quoted_level(index)
        groups = [group for group, own in self.levels.items() if len(self.levels) == 1 or level in own]
        if len(groups) != 1:
            raise InputError(
                f"{where}: cannot tell which group {quote(name)} is over. Index it by one somewhere. {self._listing}"
            )
        return groups[0]

    def free_indexes(self, *trees: Expression) -> list[str]:
        """The groups whose names stand as indexes outside any `for` of theirs, in order of appearance."""

        def free(tree: Expression) -> Iterator[str]:
            if isinstance(tree, Call):
                body, loops = split_loops(tree) if tree.function == FOR else (None, {})
                parts = [body] if body else tree.arguments
                yield from (name for part in parts for name in free(part) if name not in loops)
            elif isinstance(tree, Name) and tree.name in self.levels and tree.name not in self.may_be_columns:
                yield tree.name

        return list(dict.fromkeys(name for tree in trees for name in free(tree))) if self.levels else []

    def bindings(self, indexes: Mapping[str, str]) -> Iterator[Indexes]:
        """Every way to give each index a level of its group."""
        for positions in itertools.product(*map(range, self.sizes(tuple(indexes.values())))):
            yield {index: (group, position) for (index, group), position in zip(indexes.items(), positions)}

    def level(self, index: Expression, group: str, bound: Indexes, where: str) -> str:
        levels = self.levels[group]
        if isinstance(index, Name) and index.name in bound:
            if bound[index.name][0] != group:
                raise InputError(
                    f"{where}: {quote(index.name)} runs over {bound[index.name][0]}. Index this by {group}."
                )
            return levels[bound[index.name][1]]
        if (text := quoted_level(index)) is not None:
            if text not in levels:
                raise InputError(f"{where}: {unknown_level(text, group, levels)}")
            return text
        worked_out = self.written_out(index, bound, where)
        for name in (name for name in worked_out.names if name not in DEFAULTS):
            raise InputError(f"{where}: the index {quote(name)} is free. Bring it with 'for {name} in {group}'.")
        position = float(evaluate(worked_out, {}))
        if isinstance(index, Number) and (named := f"{position:.15g}") in levels:
            if position in range(1, len(levels) + 1) and (other := levels[int(position) - 1]) != named:
                raise InputError(
                    f"{where}: the index {named} could be the level '{named}' of {group}, or its position {named}, "
                    f"which is '{other}'. Put the level that you mean in quotes."
                )
            return named
        if position % 1 == 0 and 1 <= position <= len(levels):
            return levels[int(position) - 1]
        error = FellOff if index.names and position % 1 == 0 else InputError
        raise error(
            f"{where}: {group} has no position {position:g}; they run from 1 to {len(levels)}. Put a level in quotes, "
            f"as in '{levels[0]}', or give the ends entries of their own."
        )

    def resolved(
        self, tree: Expression, shapes: Mapping[str, Shape], bound: Indexes, where: str
    ) -> tuple[str, list[str]]:
        """A name, and the levels of such indexes as it has."""
        name, indexes = split_indexed(tree)
        if len(indexes) > len(shape := shapes.get(name, ())):
            raise InputError(f"{where}: too many indexes. Write {member(name, shape)}.{suggest(name, shapes)}")
        return name, [self.level(index, group, bound, where) for index, group in zip(indexes, shape)]

    def name_of(self, tree: Expression, bound: Indexes, where: str) -> str:
        name, levels = self.resolved(tree, self.shapes, bound, where)
        if len(levels) < len(shape := self.shapes.get(name, ())) and (levels or name not in self.shared):
            raise InputError(
                f"{where}: {quote(name)} has a member for each {' and '.join(shape)}. Write {member(name, shape)}, or "
                f"sum({name}) for the total."
            )
        return member(name, levels)

    def written_out(self, tree: Expression, bound: Indexes, where: str) -> Expression:
        """With members for indexed names, terms for sums, and its position from 1 for an index that stands alone."""
        if isinstance(tree, Number):
            return tree
        if isinstance(tree, Name) and tree.name in bound:
            return Number(bound[tree.name][1] + 1.0)
        if isinstance(tree, Name) and tree.name in self.may_be_columns:
            return self._category(tree.name, tree.name, where)
        if isinstance(tree, Name) and tree.name in self.levels:
            raise InputError(
                f'{where}: the index {quote(tree.name)} is free here. Put it in the name, as in "x[{tree.name}]", or '
                f"sum over it with sum(... for {tree.name} in {tree.name}). For each row's own level, give the data a "
                "column of levels, under another name if a species or an observed column has this index."
            )
        if isinstance(tree, Name) and date_in(tree.name):
            self.dates.setdefault(tree.name, where)
            return tree
        if isinstance(tree, Call) and (
            chosen := self._picked(tree, bound, where) or self._compared(tree, bound, where)
        ):
            return chosen
        if (text := quoted_level(tree)) is not None:
            if not any(text in own for own in self.levels.values()) and is_date(text):
                return self.written_out(dated(text), bound, where)
            if not self.levels:
                raise InputError(
                    f"{where}: cannot read {text!r}. Only a date or a group's level goes in quotes within an "
                    "expression."
                )
            group = self._group_holding(tree, text, where)
            return Number(self.levels[group].index(self.level(tree, group, bound, where)) + 1.0)
        if isinstance(tree, Name) and (column := interpolated_column(tree.name)):
            return Name(f"linear({self.name_of(Name(column), bound, where)})")
        if isinstance(tree, Name) or tree.function == INDEX:
            return Name(self.name_of(tree, bound, where))
        called, (first, *rest) = called_name(tree), tree.arguments or (tree,)
        if called == "sum" and not rest:
            if isinstance(first, Name) and first.name not in self._totals:
                self._totals[first.name] = _total(self._terms(first, bound, where), where)
            return (
                self._totals[first.name] if isinstance(first, Name) else _total(self._terms(first, bound, where), where)
            )
        if called in SPLINES:
            given = bind_arguments(tree, SPLINES[called], len(SPLINES[called]), where)
            coefficients = list(self._terms(given.pop("b"), bound, where, called))
            return spline(
                coefficients, where, **{key: self.written_out(own, bound, where) for key, own in given.items()}
            )
        if called == "Table" and not rest and (_is_named(first) or (isinstance(first, Call) and first.function == FOR)):
            return Call(tree.function, tuple(self._terms(first, bound, where, called)))
        if called == "linear" and _is_named(first) and not rest:
            return Name(f"linear({self.name_of(first, bound, where)})")
        if tree.function == FOR:
            raise InputError(f"{where}: 'for' belongs in a sum, as in sum(I[j] for j in age).")
        if called in COUNTING and _is_named(first):
            label = Name(member(*self.resolved(first, self.label_shapes, bound, where)))
            return Call(
                tree.function, (label, *(self.written_out(argument, bound, where) for argument in rest)), tree.keywords
            )
        return Call(
            tree.function, tuple(self.written_out(argument, bound, where) for argument in tree.arguments), tree.keywords
        )

    def _category(self, column: str, group: str, where: str) -> Name:
        if self.categories.setdefault(column, group) != group:
            raise InputError(
                f"{where}: the column {quote(column)} gives a level of {self.categories[column]} elsewhere, and of "
                f"{group} here. Give each group a column of its own."
            )
        return Name(column)

    def _picked(self, tree: Call, bound: Indexes, where: str) -> Expression | None:
        """The member that a data column chooses, if one stands among the indexes."""
        is_counted = called_name(tree) in COUNTING
        takes_a_name = tree.arguments and (is_counted or called_name(tree) in ("sum", "linear"))
        named = tree.arguments[0] if takes_a_name else tree
        if not isinstance(named, Call) or named.function != INDEX:
            return None
        name, indexes = split_indexed(named)
        for index, group in zip(indexes, (self.label_shapes if is_counted else self.shapes).get(name, ())):
            is_own = group in self.may_be_columns and group in index.names and group not in bound
            if is_own or self._is_other_column(index, bound):
                column, terms = self._category(group if is_own else index.names[0], group, where), []
                for position, code in enumerate(level_codes(self.levels[group])):
                    with contextlib.suppress(FellOff):
                        value = self.written_out(tree, {**bound, column.name: (group, position)}, where)
                        terms.append(Call("where", (Call("==", (column, Number(code))), value, Number(0.0))))
                return _total(iter(terms), where)
        return None

    def _compared(self, tree: Call, bound: Indexes, where: str) -> Expression | None:
        """A text in quotes takes its meaning from the name that it is compared with."""
        texts = list(map(quoted_level, tree.arguments)) if tree.function in COMPARISONS else []
        if texts.count(None) != 1 or not isinstance(other := tree.arguments[texts.index(None)], Name):
            return None
        quoted = tree.arguments[side := 1 - texts.index(None)]
        if other.name == "time":
            value: Expression = dated(quoted.names[0][1:-1])
        elif other.name in bound:
            group = bound[other.name][0]
            value = Number(self.levels[group].index(self.level(quoted, group, bound, where)) + 1.0)
        elif other.name in self.may_be_columns or (
            self._is_other_column(other, bound) and not is_date(str(texts[side]))
        ):
            group = other.name if other.name in self.levels else self.categories.get(other.name, "")
            group = group or self._group_holding(quoted, other.name, where)
            self._category(other.name, group, where)
            levels = self.levels[group]
            value = Number(level_codes(levels)[levels.index(self.level(quoted, group, bound, where))])
        else:
            return None
        return self.written_out(Call(tree.function, (other, value) if side else (value, other)), bound, where)

    def _terms(self, tree: Expression, bound: Indexes, where: str, called: str = "sum") -> Iterator[Expression]:
        if isinstance(tree, Call) and tree.function == FOR:
            body, loops = split_loops(tree)
            for inner in self.bindings(loops):
                try:
                    yield self.written_out(body, {**bound, **inner}, where)
                except FellOff:
                    continue
        elif _is_named(tree) and split_indexed(tree)[0] in self.shapes:
            yield from map(Name, self.members(*self.resolved(tree, self.shapes, bound, where)))
        else:
            raise InputError(
                f"{where}: {called}() takes a name with levels, as in {called}(b), or else {called}(... for j in "
                "GROUP)."
            )


def level_codes(levels: Sequence[str]) -> list[float]:
    """What a data column of these levels holds: the levels themselves if they are numbers, and else their positions."""
    numbers = [to_number(level, ".") or 0.0 for level in levels if is_number(level)]
    return numbers if len(set(numbers)) == len(levels) else [float(n) for n in range(1, len(levels) + 1)]


def _is_named(tree: Expression) -> bool:
    return isinstance(tree, Name) or (isinstance(tree, Call) and tree.function == INDEX)


def _total(terms: Iterator[Expression], where: str) -> Expression:
    found = tuple(itertools.islice(terms, 1 << 15))  # more than any expression may have
    try:
        return Call("+", found) if len(found) > 1 else found[0] if found else Number(0.0)
    except InputError as error:
        raise InputError(f"{where}: with its sums written out, {error}") from None


def unknown_level(text: str, group: str, levels: Sequence[str]) -> str:
    shown = ", ".join(levels[:20]) + ", ..." * (len(levels) > 20)
    return f"{quote(text)} is not a level of {group}.{suggest(text, levels)} The levels are {shown}."


def split_indexed(tree: Expression) -> tuple[str, tuple[Expression, ...]]:
    name, *indexes = tree.arguments if isinstance(tree, Call) else (tree,)
    assert isinstance(name, Name)
    return name.name, tuple(indexes)


def split_loops(tree: Call) -> tuple[Expression, dict[str, str]]:
    """The body, and each index's group."""
    body, *names = tree.arguments
    return body, dict(zip(*([name.names[0] for name in names[start::2]] for start in (0, 1))))


class Line:
    """A reaction or an event, whose punctuation must not be looked for within an index."""

    def __init__(self, line: str, where: str, groups: Groups) -> None:
        self.where, self.groups, self._hidden = where, groups, list[str]()
        self.text = re.sub(BRACKETS, self._hide, line).partition("#")[0].strip()
        self.whole, self.loops = self.restored(self.text), dict[str, str]()
        if ending := re.search(rf";((?:\s*,?\s*{_FOR.pattern})+)\s*;?$", self.text):
            self.text, self.loops = self.text[: ending.start()], groups.aliases(ending[1], where)

    def _hide(self, found: re.Match[str]) -> str:
        self._hidden.append(found[0])
        return f"[{len(self._hidden) - 1}]"

    def restored(self, part: str) -> str:
        return re.sub(r"\[([0-9]+)\]", lambda found: self._hidden[int(found[1])], part)

    def parse(self, part: str) -> Expression:
        return parse(self.restored(part), self.where)

    def indexes(self, *trees: Expression) -> dict[str, str]:
        """Those over which the line is repeated, each with its group."""
        return {group: group for group in self.groups.free_indexes(*trees)} | self.loops


def lines_of(text: str, key: str, groups: Groups) -> list[Line]:
    lines = (Line(line, f"{key}, line {number}", groups) for number, line in enumerate(text.splitlines(), start=1))
    return [line for line in lines if line.text]
