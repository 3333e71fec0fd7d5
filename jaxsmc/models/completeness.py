"""completeness(column), written out as exp(-shortfall·exp(doubt·z - doubt²/2)).

The shortfall and the doubt are 0, but at the rows of a table with releases. z is a standard normal unknown.
"""

import re
from collections.abc import Collection, Iterable

from jaxsmc.errors import InputError, quote, suggest
from jaxsmc.models.expressions import NAME, Call, Expression, Name, called_name, parse, rewrite, substitute
from jaxsmc.models.groups import family_of

_FORMULA = parse("exp(-shortfall*exp(doubt*(z - doubt/2)))", "completeness")


def error_name(column: str) -> str:
    return f"completeness_of_{family_of(column)}"


def error_names(texts: Iterable[object]) -> list[str]:
    """For the entries of [observe]."""
    found = (name for text in texts for name in re.findall(rf"\bcompleteness\s*\(\s*({NAME})", str(text)))
    return list(dict.fromkeys(map(error_name, found)))


def covariate_names(column: str) -> tuple[str, str]:
    return f"shortfall of {column}", f"doubt of {column}"


def is_of_completeness(name: str) -> bool:
    return name.startswith(("shortfall of ", "doubt of "))


def with_completeness(tree: Expression, own: str, columns: Collection[str], where: str) -> Expression:
    """In the column `own`, whose family's bare name stands for it."""

    def written_out(node: Expression) -> Expression | None:
        if not isinstance(node, Call) or called_name(node) != "completeness":
            return None
        column = node.arguments[0].name if len(node.arguments) == 1 and isinstance(node.arguments[0], Name) else ""
        if (column := own if column == family_of(own) else column) not in columns:
            raise InputError(
                f"{where}: completeness() takes a column of [observe], such as {quote(family_of(own))}."
                + suggest(column, columns)
            )
        names = zip(("shortfall", "doubt", "z"), (*covariate_names(column), error_name(column)))
        return substitute(_FORMULA, {key: Name(name) for key, name in names}, where)

    return rewrite(tree, written_out)
