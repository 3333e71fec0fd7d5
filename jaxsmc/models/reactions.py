"""Reaction text: `label: 2 A + B -> C; propensity`, one reaction a line, or one for each level of its free indexes."""

import contextlib
import inspect
import itertools
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxsmc import limits
from jaxsmc.errors import InputError, quote, suggest
from jaxsmc.models.distributions import Written, check_arguments, read_call
from jaxsmc.models.expressions import INDEX, NAME, Call, Expression, Name, check_functions
from jaxsmc.models.groups import FellOff, Groups, Indexes, Line, member, split_indexed

_NAMED = rf"{NAME}\s*(?:\[[0-9]+\])?"  # as a `Line` shows it
_TERM = re.compile(rf"(?:([0-9]{{1,12}})\s*\*?\s*)?({_NAMED})")
_BURST = re.compile(rf"({NAME}\s*\(.*\))\s*\*?\s*({_NAMED})")
_BURST_FAMILIES = "Geometric", "Poisson"
ARROW = re.compile(r"->|=>|→")
_EXAMPLE = "as in 'infection: S + I -> 2 I; beta*S*I'"

Side = tuple[tuple[str, int], ...]
Terms = Sequence[tuple[Expression, int]]  # a side whose species may have indexes


class Burst(NamedTuple):
    species: str
    law: Written  # of the number made at each firing


@dataclass(frozen=True)
class Reaction:
    label: str | None
    equation: str
    reactants: Side
    products: Side
    rate: Expression
    counted_as: tuple[str, ...] = ()  # as travel, travel[Leeds] and travel[Leeds,Hull]
    bursts: tuple[Burst, ...] = ()  # besides the products
    is_flow: bool = False

    @property
    def title(self) -> str:
        return f"reaction {quote(self.label or self.equation)}"


def labels_of(reactions: Sequence[Reaction]) -> dict[str, None]:
    """As an ordered set."""
    return dict.fromkeys(label for reaction in reactions for label in reaction.counted_as)


def parse_reactions(lines: Sequence[Line], rates: Mapping[str, Callable[..., Any]]) -> tuple[Reaction, ...]:
    """`rates` gives a JAX function for each labelled reaction that has no propensity."""
    parsed, room = [], limits.MAX_REACTIONS
    for line in lines:  # all are sized up before any is written out, so that a refusal is quick
        fewest, copies = _parse_line(line, rates)
        parsed.append(copies)
        if (room := room - fewest) < 0:
            raise InputError(
                f"{line.where}: the model has more than {limits.MAX_REACTIONS:,} reactions, which is the limit."
            )
    reactions = list(itertools.chain(*parsed))
    labels = [name for reaction in reactions for name in reaction.counted_as[:1]]
    for label in rates:
        if label not in labels:
            raise InputError(f"rates: no reaction is labelled {quote(label)}.{suggest(str(label), labels)}")
    return tuple(reactions)


def _parse_line(line: Line, rates: Mapping[str, Callable[..., Any]]) -> tuple[int, Iterator[Reaction]]:
    """About how many reactions it stands for, and those, which are written out as they are asked for."""
    where, groups = line.where, line.groups
    head, _, rate_text = line.text.partition(";")
    before, colon, equation = head.rpartition(":")
    if colon and not re.fullmatch(_NAMED, before.strip()):
        shown = quote(line.restored(before.strip()))
        raise InputError(f"{where}: the label {shown} must be one word of letters, digits and underscores.")
    if "<-" in equation or "<=" in equation:
        raise InputError(f"{where}: write a reversible reaction as two reactions, each with '->' and its own rate.")
    if len(sides := ARROW.split(equation)) != 2:
        raise InputError(f"{where}: {quote(line.whole)} needs exactly one '->', {_EXAMPLE}.")
    reactants, (products, bursts) = parse_side(sides[0], line), _parse_products(sides[1], line)
    if not (reactants or products or bursts):
        raise InputError(f"{where}: both sides of the reaction are empty. Name a species, as in '-> X; rate'.")
    label, given = split_indexed(line.parse(before)) if colon else ("", ())
    rate = _rate(line, rate_text.strip().removesuffix(";"), rates.get(label), label)
    indexes = line.indexes(
        *(species for species, _ in (*reactants, *products)), *itertools.chain(*bursts), *given, rate
    )
    count = groups.spend(indexes, rate, where)
    shape = (
        tuple(groups.group_of(index, indexes, where, label) for index in given) if given else tuple(indexes.values())
    )
    if label and shape and groups.label_shapes.setdefault(label, shape) != shape:
        raise InputError(
            f"{where}: the label is {member(label, groups.label_shapes[label])} on an earlier line. Give it the same "
            "indexes here, or choose another."
        )

    def copies() -> Iterator[Reaction]:
        for bound in groups.bindings(indexes):
            with contextlib.suppress(FellOff):
                levels = [
                    groups.level(index, group, bound, where) for index, group in zip(given or map(Name, indexes), shape)
                ]
                sides_here = [side_at(side, groups, bound, where) for side in (reactants, products)]
                own_bursts = tuple(_burst_at(*burst, groups, bound, where) for burst in bursts)
                made = [_as_text(sides_here[1]), *(f"{burst.law.family} {burst.species}" for burst in own_bursts)]
                text = f"{_as_text(sides_here[0])} -> {' + '.join(filter(None, made))}"
                counted_as = tuple(member(label, levels[:count]) for count in range(len(levels) + 1)) if label else ()
                own_rate = check_functions(groups.written_out(rate, bound, where), where, ["delayed"])
                shown = " ".join((text if indexes else line.restored(equation)).split())
                yield Reaction(counted_as[-1] if label else None, shown, *sides_here, own_rate, counted_as, own_bursts)  # type: ignore[call-arg, arg-type]

    return max(count - 2 * len(indexes), 1), copies()  # some may fall off the ends


def _parse_products(side: str, line: Line) -> tuple[Terms, list[tuple[Expression, Expression]]]:
    """Those with a fixed number; and each of the others' species and law."""
    depths = itertools.accumulate((letter == "(") - (letter == ")") for letter in side)
    cuts = [place for place, (letter, depth) in enumerate(zip(side, depths)) if letter == "+" and not depth]
    terms = [side[begin + 1 : end] for begin, end in itertools.pairwise([-1, *cuts, len(side)])]
    matches = [_BURST.fullmatch(term.strip()) for term in terms]
    fixed = parse_side("+".join(term for term, match in zip(terms, matches) if not match), line)
    return fixed, [(line.parse(match[2]), line.parse(match[1])) for match in matches if match]


def _burst_at(species: Expression, law: Expression, groups: Groups, bound: Indexes, where: str) -> Burst:
    written = read_call(groups.written_out(law, bound, where), _BURST_FAMILIES, where)
    if [key for key, _ in written.arguments] not in (["probs"], ["rate"]):
        raise InputError(f"{where}: write the number as Geometric(chance) or Poisson(mean).")
    if not written.arguments[0][1].names:
        check_arguments(written, {}, where)
    return Burst(groups.name_of(species, bound, where), written)


def _as_text(side: Side) -> str:
    return " + ".join(f"{count} {name}" if count > 1 else name for name, count in side)


def _rate(line: Line, text: str, function: Callable[..., Any] | None, label: str) -> Expression:
    if function is not None and text:
        raise InputError(f"{line.where}: {quote(label)} has a propensity here and in `rates`. Keep one.")
    if function is None and not text:
        raise InputError(
            f"{line.where}: {quote(line.whole)} has no propensity. Write the whole of it after ';', {_EXAMPLE}."
        )
    return line.parse(text) if function is None else _function_call(function, line)


def parse_side(side: str, line: Line) -> Terms:
    terms = []
    for term in [] if side.strip() in ("", "0", "∅") else side.split("+"):
        if not (match := _TERM.fullmatch(" ".join(term.split()))):
            raise InputError(
                f"{line.where}: cannot read {quote(line.restored(term.strip()))}. A term is a species with an optional "
                "whole number, as in '2 I'. A reaction's product may have a random number, as in 'Poisson(3) I'."
            )
        terms.append((line.parse(match[2]), int(match[1] or 1)))
    return terms


def side_at(terms: Terms, groups: Groups, bound: Indexes, where: str) -> Side:
    counts: dict[str, int] = {}
    for species, count in terms:
        name = groups.name_of(species, bound, where)
        counts[name] = counts.get(name, 0) + count
        if not 0 < counts[name] <= limits.MAX_STOICHIOMETRY:
            raise InputError(f"{where}: the number of {name} must be from 1 to {limits.MAX_STOICHIOMETRY:,}.")
    return tuple(counts.items())


def _function_call(function: Callable[..., Any], line: Line) -> Expression:
    """A user's function receives the species and parameters that its arguments are named after, at the line's level."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        raise InputError(
            f"{line.where}: a rate must be a function such as `lambda S, I, beta: beta * S * I`."
        ) from None
    if any(argument.kind not in (argument.POSITIONAL_OR_KEYWORD, argument.KEYWORD_ONLY) for argument in parameters):
        raise InputError(f"{line.where}: name each argument of the rate function after a species or a parameter.")
    names, shapes = (
        tuple(argument.name for argument in parameters if argument.default is argument.empty),
        line.groups.shapes,
    )
    arguments = (
        Call(INDEX, tuple(map(Name, (name, *shapes[name])))) if name in shapes else Name(name) for name in names
    )
    return Call(function, tuple(arguments), names)
