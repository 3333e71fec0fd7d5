"""A scenario's changes: each name gives way, wherever the model reads it, to an expression of the fitted values."""

import re
from collections.abc import Collection, Mapping
from typing import Any

from jaxsmc.errors import InputError, quote, suggest
from jaxsmc.models.entries import Key, written_out
from jaxsmc.models.expressions import Expression, Name, names_in, substitute
from jaxsmc.models.group_tables import plain_values
from jaxsmc.models.groups import Groups, family_of, member


def by_member(changes: Mapping[str, Any], groups: Groups) -> dict[str, Any]:
    """A key is as in a model file, or as in a result: `rho`, `rho[age]`, `rho['0-4']` or `rho[0-4]`."""
    entries = {}
    for key, value in changes.items():
        name, shape = family_of(key).strip(), groups.shapes.get(family_of(key).strip(), ())
        if shape and key in set(groups.members(name)):
            levels = key[len(name) + 1 : -1].split(",", len(shape) - 1)
            key = member(name, [f'"{one}"' if "'" in one else f"'{one}'" for one in levels])
        elif shape and "[" not in key:
            key = member(name, shape)
        if isinstance(value, str) and shape:  # in "0.5*rho", each level reads its own
            value = _with_indexes(value, name, key)
        free = Key.read(key, "changes", groups).free(groups)
        entries[key] = plain_values(name, free, value, groups.levels, f"changes: {key}") if free else value
    return written_out({"changes": entries}, groups)["changes"]


def _with_indexes(text: str, name: str, key: str) -> str:
    return re.sub(rf"(?<![\w'\"])(?<!sum\(){re.escape(name)}(?![\w'\"])(?!\s*[\[(])", lambda _: key, text)


def checked(changes: Mapping[str, Expression], readable: Collection[str], species: Collection[str]) -> None:
    """`readable` are the names that the fitted model has."""
    for name, tree in changes.items():
        if name in species:
            raise InputError(f"changes: {quote(name)} is a species. Set it with an event, as in 'at 40: {name} = 10'.")
        for one in (name, *names_in(tree)):
            if one not in readable and one not in species and not one.endswith(")"):
                raise InputError(f"changes: the model has no {quote(one)}.{suggest(one, readable)}")


def with_curves(changes: Mapping[str, Expression]) -> dict[str, Expression]:
    """A covariate's change holds for linear() of it too."""
    curves = {name: Name(f"linear({name})") for name in changes}
    return {curves[name].name: substitute(tree, {name: curves[name]}, name) for name, tree in changes.items()} | {
        **changes
    }
