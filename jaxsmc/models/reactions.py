"""Reaction text: `label: 2 A + B -> C; propensity`, one reaction a line."""

import inspect
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from jaxsmc import limits
from jaxsmc.errors import InputError, quote, suggest
from jaxsmc.models.expressions import NAME, Call, Expression, Name, check_functions, parse

_TERM = re.compile(rf"(?:([0-9]{{1,12}})\s*\*?\s*)?({NAME})")
ARROW = re.compile(r"->|=>|→")
_EXAMPLE = "as in 'infection: S + I -> 2 I; beta*S*I'"


@dataclass(frozen=True)
class Reaction:
    label: str | None
    equation: str
    reactants: tuple[tuple[str, int], ...]
    products: tuple[tuple[str, int], ...]
    rate: Expression

    @property
    def title(self) -> str:
        return f"reaction {quote(self.label or self.equation)}"


def parse_reactions(text: str, rates: Mapping[str, Callable[..., Any]]) -> tuple[Reaction, ...]:
    """Read the reactions. `rates` gives a JAX function for each labelled reaction that has no propensity."""
    reactions: list[Reaction] = []
    for number, line in enumerate(text.splitlines(), start=1):
        if content := line.partition("#")[0].strip():
            if len(reactions) == limits.MAX_REACTIONS:
                raise InputError(f"The model has more than {limits.MAX_REACTIONS} reactions, which is the limit.")
            reactions.append(_parse_line(content, f"reactions, line {number}", rates))
    if not reactions:
        raise InputError(f"The model has no reactions. Write one a line, {_EXAMPLE}.")
    labels = [reaction.label for reaction in reactions if reaction.label]
    for label in labels:
        if labels.count(label) > 1:
            raise InputError(f"Two reactions are labelled {quote(label)}. Give each its own label.")
    for label in rates:
        if label not in labels:
            raise InputError(f"rates: no reaction is labelled {quote(label)}.{suggest(str(label), labels)}")
    return tuple(reactions)


def _parse_line(line: str, where: str, rates: Mapping[str, Callable[..., Any]]) -> Reaction:
    head, _, rate_text = line.partition(";")
    before, colon, equation = head.rpartition(":")
    label = before.strip() if colon else None
    if label is not None and not re.fullmatch(NAME, label):
        raise InputError(f"{where}: the label {quote(label)} must be one word of letters, digits and underscores.")
    if "<-" in equation or "<=" in equation:
        raise InputError(f"{where}: write a reversible reaction as two reactions, each with '->' and its own rate.")
    sides = ARROW.split(equation)
    if len(sides) != 2:
        raise InputError(f"{where}: {quote(line)} needs exactly one '->', {_EXAMPLE}.")
    reactants, products = (parse_side(side, where) for side in sides)
    if not reactants and not products:
        raise InputError(f"{where}: both sides of the reaction are empty.")
    rate_text = rate_text.strip().removesuffix(";")
    if label is not None and label in rates:
        if rate_text:
            raise InputError(f"{where}: {quote(label)} has a propensity here and in `rates`. Keep one.")
        rate = _function_call(rates[label], where)
    elif rate_text:
        rate = check_functions(parse(rate_text, where), where)
    else:
        raise InputError(f"{where}: {quote(line)} has no propensity. Write the whole of it after ';', {_EXAMPLE}.")
    return Reaction(label, " ".join(equation.split()), reactants, products, rate)


def parse_side(side: str, where: str) -> tuple[tuple[str, int], ...]:
    if side.strip() in ("", "0", "∅"):
        return ()
    counts: dict[str, int] = {}
    for term in side.split("+"):
        match = _TERM.fullmatch(" ".join(term.split()))
        if not match:
            raise InputError(
                f"{where}: cannot read {quote(term.strip())}. A term is a species with an optional whole number, as in "
                "'2 I'."
            )
        counts[match[2]] = counts.get(match[2], 0) + int(match[1] or 1)
        if not 0 < counts[match[2]] <= limits.MAX_STOICHIOMETRY:
            raise InputError(f"{where}: the number of {match[2]} must be from 1 to {limits.MAX_STOICHIOMETRY:,}.")
    return tuple(counts.items())


def _function_call(function: Callable[..., Any], where: str) -> Expression:
    """A user's function receives the species and parameters that its arguments are named after."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        raise InputError(f"{where}: a rate must be a function such as `lambda S, I, beta: beta * S * I`.") from None
    if any(one.kind not in (one.POSITIONAL_OR_KEYWORD, one.KEYWORD_ONLY) for one in parameters):
        raise InputError(f"{where}: name each argument of the rate function after a species or a parameter.")
    names = tuple(one.name for one in parameters if one.default is one.empty)
    return Call(function, tuple(Name(name) for name in names), names)
