"""Entries that are defined by one another: constants, and derived names."""

import graphlib
import math
import numbers
from collections.abc import Collection, Mapping
from typing import Any

from jaxsmc.errors import InputError, quote
from jaxsmc.models.evaluation import evaluate
from jaxsmc.models.expressions import DEFAULTS, Expression, Number, check_functions, names_in, parse, substitute
from jaxsmc.models.groups import family_of
from jaxsmc.models.observations import Counting


def read_expression(value: Any, where: str, counting: Counting | None = None) -> Expression:
    if isinstance(value, str):
        tree = parse(value, where)
        return check_functions(counting.written_out(tree, where) if counting else tree, where)
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not -1e300 < value < 1e300:  # type: ignore[operator]
        raise InputError(f"{where}: {quote(value)} must be a finite number, or an expression in quotes.")
    return Number(float(value))


def dependency_order(needs: Mapping[str, list[str]], section: str) -> list[str]:
    graph = {name: [other for other in others if other in needs] for name, others in needs.items()}
    try:
        return list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as error:
        raise InputError(
            f"[{section}]: {' -> '.join(error.args[1])} are defined in a circle. Give one of them a value."
        ) from None


def resolve(
    trees: dict[str, Expression], section: str, settled: Mapping[str, Expression] | None = None
) -> dict[str, Expression]:
    """Write out each definition's uses of the others. Those that are `settled` stand as they are."""
    trees = {name: tree for name, tree in trees.items() if name not in (settled or {})}
    resolved = {name: tree for name, tree in trees.items() if not tree.names} | {**(settled or {})}
    for name in dependency_order({name: names_in(tree) for name, tree in trees.items() if tree.names}, section):
        resolved[name] = substitute(trees[name], resolved, f"[{section}] {name}")
    return {name: resolved[name] for name in (*trees, *(settled or {}))}


def constant_trees(given: Mapping[str, Any]) -> dict[str, Expression]:
    return {name: read_expression(value, f"[constants] {name}") for name, value in given.items()}


def constant_values(trees: dict[str, Expression], dates: Mapping[str, float]) -> dict[str, float]:
    """One that rests on a date is NaN while the date is."""
    constants = {}
    for name, tree in resolve(trees, "constants").items():
        if unknown := [used for used in names_in(tree) if used not in DEFAULTS and used not in dates]:
            raise InputError(f"[constants] {name}: {quote(unknown[0])} is not a constant. Use [derived] for formulas.")
        constants[name] = float(evaluate(tree, dates))
        if not (math.isfinite(constants[name]) or any(math.isnan(dates.get(used, 0)) for used in tree.names)):
            raise InputError(f"[constants] {name}: the value is not finite. Look for a division by 0, or the log of 0.")
    return constants


def following(trees: Mapping[str, Expression], changed: Collection[str]) -> dict[str, Expression]:
    """The other constants that are worked out from these families, as formulas of them."""
    found: dict[str, Expression] = {}
    for name in dependency_order({name: names_in(tree) for name, tree in trees.items() if tree.names}, "constants"):
        reads = any(used in found or family_of(used) in changed for used in trees[name].names)
        if reads and family_of(name) not in changed:
            found[name] = substitute(trees[name], found, f"[constants] {name}")
    return found
