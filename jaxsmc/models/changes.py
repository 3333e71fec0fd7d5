"""A scenario's changes: each name gives way, wherever the model reads it, to an expression of the fitted values."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

from jaxsmc.errors import InputError, quote, suggest
from jaxsmc.models.entries import Key, size_up, written_out
from jaxsmc.models.events import Action, Event
from jaxsmc.models.expressions import Call, Expression, Name, Number, names_in, substitute
from jaxsmc.models.group_tables import plain_values
from jaxsmc.models.groups import Groups, family_of, member

_BEGUN = "scenario begun"


def by_member(changes: Mapping[str, Any], groups: Groups) -> dict[str, Any]:
    """A key is as in a model file, or as in a result: `rho`, `rho[age]`, `rho['0-4']` or `rho[0-4]`."""
    entries = {}
    for key, value in changes.items():
        name, shape = family_of(key).strip(), groups.shapes.get(family_of(key).strip(), ())
        if shape and key in set(groups.members(name)):
            levels = key[len(name) + 1 : -1].split(",", len(shape) - 1)
            key = member(name, [f'"{level}"' if "'" in level else f"'{level}'" for level in levels])
        elif shape and "[" not in key:
            key = member(name, shape)
        if isinstance(value, str) and shape:  # in "0.5*rho", each level reads its own
            value = _with_indexes(value, name, key)
        free = Key.read(key, "changes", groups).free(groups)
        size_up("changes", key, value, groups)
        entries[key] = plain_values(name, free, value, groups.levels, f"changes: {key}") if free else value
    return written_out({"changes": entries}, groups)["changes"]


def _with_indexes(text: str, name: str, key: str) -> str:
    return re.sub(rf"(?<![\w'\"])(?<!sum\(){re.escape(name)}(?![\w'\"])(?!\s*[\[(])", lambda _: key, text)


def checked(changes: Mapping[str, Expression], readable: Collection[str], species: Collection[str]) -> None:
    """`readable` are the names that the fitted model has."""
    for name, tree in changes.items():
        if name in species:
            raise InputError(f"changes: {quote(name)} is a species. Set it with an event, as in 'at 40: {name} = 10'.")
        for used in (name, *names_in(tree)):
            if used not in readable and used not in species and not used.endswith(")"):
                raise InputError(f"changes: the model has no {quote(used)}.{suggest(used, readable)}")


def primed(fitted: Sequence[Event], events: Sequence[Event], start: float) -> tuple[tuple[Event, ...], tuple[str, ...]]:
    """So that a condition which the scenario itself makes true fires as it begins. Also gives any species added.

    Each such event has its fitted condition, or none, until one more event marks the start.
    """
    found = list(events)
    for index, event in enumerate(events):
        before = fitted[index].condition if index < len(fitted) else None
        if event.condition and event.condition != before:
            found[index] = replace(
                event, condition=Call("where", (Name(_BEGUN), event.condition, before or Number(0.0)))
            )
    if found == list(events):
        return tuple(events), ()
    return (*found, Event("start of the scenario", (Action(((_BEGUN, Number(1.0)),)),), Number(start))), (_BEGUN,)


def with_curves(changes: Mapping[str, Expression]) -> dict[str, Expression]:
    """A covariate's change holds for linear() of it too."""
    curves = {name: Name(f"linear({name})") for name in changes}
    return {curves[name].name: substitute(tree, {name: curves[name]}, name) for name, tree in changes.items()} | {
        **changes
    }
