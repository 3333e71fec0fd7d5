"""Real species: which they are, the reactions that are flows, and the entries of [update]."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxsmc.errors import InputError, quote, suggest
from jaxsmc.models.definitions import read_expression
from jaxsmc.models.expressions import Expression, Name, called_name, check_functions, parse
from jaxsmc.models.groups import family_of
from jaxsmc.models.random_rates import RandomRate, Reader, drawn_as_written
from jaxsmc.models.reactions import Reaction


def real_species(given: bool | Sequence[str], species: Collection[str]) -> frozenset[str]:
    if isinstance(given, bool):
        return frozenset(species if given else ())
    if not isinstance(given, list | tuple) or not all(isinstance(name, str) for name in given):
        raise InputError('real must be true, false, or a list of species such as ["N", "z"].')
    known = dict.fromkeys([*map(family_of, species), *species])
    for name in (name for name in given if name not in known):
        raise InputError(f"real: {quote(name)} is not a species.{suggest(name, known)}")
    return frozenset(name for name in species if name in given or family_of(name) in given)


def changed_by(reaction: Reaction) -> set[str]:
    made, taken = dict(reaction.products), dict(reaction.reactants)
    return {name for name in {*made, *taken} if made.get(name) != taken.get(name)} | {*dict(reaction.bursts)}


def with_flows(reactions: Sequence[Reaction], real: frozenset[str]) -> list[Reaction]:
    """One that changes nothing, and is there only to be counted, is a flow if its species are real."""
    for reaction in reactions if real else ():
        for name in real.intersection(dict(reaction.bursts)):
            raise InputError(
                f"{reaction.title}: {name} is real, so it is not made in bursts. Multiply the rate by a burst's mean "
                "size, or leave it out of `real`."
            )
    return [
        replace(reaction, is_flow=True) if real >= (changed_by(reaction) or {*dict(reaction.reactants)}) else reaction
        for reaction in reactions
    ]


def read_updates(
    given: Mapping[str, Any], real: Collection[str], read: Reader
) -> tuple[dict[str, Expression], list[RandomRate]]:
    """An entry that is a distribution reads a hidden random rate, which is also given."""
    updates, draws = dict[str, Expression](), list[RandomRate]()
    for name, text in given.items():
        where = f"[update] {name}"
        tree = read(parse(text, where) if isinstance(text, str) else read_expression(text, where), where)
        if not called_name(tree):
            updates[name] = check_functions(tree, where)
            continue
        draws += drawn_as_written(hidden := f"draw for {name}", tree, where)
        if draws[-1].kind != "count" and name not in real:
            raise InputError(
                f"{where}: {called_name(tree)} is not a law of counts. List {family_of(name)} under `real`."
            )
        updates[name] = Name(hidden)
    return updates, draws


def state_values(states: np.ndarray, is_count: Sequence[bool]) -> np.ndarray:
    """States as floats, along the last axis. In an integer state, what is not a count holds its float32's bits."""
    if all(is_count) or states.dtype.kind != "i":
        return np.asarray(states, float)
    with np.errstate(invalid="ignore"):
        return np.where(is_count, states, states.astype(np.int32).view(np.float32)).astype(float)
