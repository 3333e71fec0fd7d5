"""How a data column is tied to the state: exactly, or through noise."""

from collections.abc import Mapping
from dataclasses import dataclass

from jaxsmc.errors import InputError, quote, suggest
from jaxsmc.models.expressions import (
    FUNCTIONS,
    Call,
    Expression,
    Name,
    bind_arguments,
    called_name,
    check_functions,
    parse,
    rewrite,
    substitute,
)

NOISE_ARGUMENTS = {
    "Poisson": ["mean"],
    "Binomial": ["n", "p"],
    "NegativeBinomial2": ["mean", "concentration"],
    "Normal": ["mean", "sd"],
    "LogNormal": ["mu", "sd"],
}
COUNT_NOISE = ("Poisson", "Binomial", "NegativeBinomial2")


@dataclass(frozen=True)
class Observation:
    column: str
    family: str | None  # None for an exact observation of the one argument
    arguments: tuple[Expression, ...]


def counter_name(label: str) -> str:
    """The name of the extra state that counts a reaction's firings. No species can have it."""
    return f"count({label})"


def read_observation(column: str, text: object, labels: list[str], derived: Mapping[str, Expression]) -> Observation:
    where = f"[observe] {column}"
    if not isinstance(text, str):
        raise InputError(f'{where}: write an expression or a distribution in quotes, such as "Poisson(I)".')

    def count_as_name(node: Expression) -> Expression | None:
        if called_name(node) != "count" or not isinstance(node, Call):
            return None
        label = node.arguments[0].name if len(node.arguments) == 1 and isinstance(node.arguments[0], Name) else ""
        if label not in labels:
            known = f"The labels are {', '.join(labels)}." if labels else "Label one, as in 'removal: I -> ; gamma*I'."
            raise InputError(f"{where}: count() takes the label of one reaction.{suggest(label, labels)} {known}")
        return Name(counter_name(label))

    tree = rewrite(parse(text, where), count_as_name)
    family, arguments = called_name(tree), (tree,)
    if family is not None and isinstance(tree, Call):
        if family not in NOISE_ARGUMENTS:
            raise InputError(
                f"{where}: unknown distribution {quote(family)}.{suggest(family, [*NOISE_ARGUMENTS, *FUNCTIONS])} "
                f"Choose from {', '.join(NOISE_ARGUMENTS)}."
            )
        names = NOISE_ARGUMENTS[family]
        bound = bind_arguments(tree, names, len(names), where)
        arguments = tuple(bound[name] for name in names)  # type: ignore[assignment]
    return Observation(
        column, family, tuple(substitute(check_functions(one, where), derived, where) for one in arguments)
    )
