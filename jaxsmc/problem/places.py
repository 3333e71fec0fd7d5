"""Cutting a model into a block for each level of a group, for the block filter."""

import contextlib
from typing import NamedTuple

import numpy as np

from jaxsmc.errors import InputError, quote, suggest
from jaxsmc.models.random_rates import drawn_for
from jaxsmc.models.stages import staged_species
from jaxsmc.problem.binding import Problem


class Cut(NamedTuple):
    """Each state's block, and each column's. States that belong to no one level share a block."""

    group: str
    of_states: tuple[int, ...]
    of_columns: tuple[int, ...]


def cut_along(problem: Problem, group: str | None) -> Cut:
    model, system = problem.model, problem.system
    if model.each or model.snapshots or model.timed or model.delays or model.renewals:
        raise InputError("The block filter does not serve snapshots, [each], [timed] or delays. Use likelihood auto.")
    if not model.groups:
        raise InputError("The block filter cuts along a group. Give the places under [groups], or use likelihood auto.")
    if group is None and len(model.groups) > 1:
        raise InputError(f"Name the group to cut along, with blocks=GROUP (--blocks): {', '.join(model.groups)}.")
    if (group := group or next(iter(model.groups))) not in model.groups:
        raise InputError(f"blocks: {quote(group)} is not a group.{suggest(str(group), model.groups)}")
    levels = {
        name: place[shape.index(group)]
        for family, shape in model.shapes.items()
        if group in shape
        for place, name in np.ndenumerate(model.members[family])
    }
    shared = len(model.groups[group])
    owners = np.array([levels.get(staged_species(name) or drawn_for(name), shared) for name in system.state_names])
    species = len(system.species)
    # A counter goes with the first species that its reactions take, or else give.
    jumps = np.vstack([system.jumps, *(system.network.flows[:1] if system.network.flows else ())])
    needs = np.vstack([system.needs > 0, jumps[len(system.needs) :] < 0])
    firsts = np.where(needs.any(axis=1), needs.argmax(axis=1), (jumps[:, :species] != 0).argmax(axis=1))
    for counter in range(species, species + len(system.counters)):
        found = np.unique(owners[firsts[jumps[:, counter] != 0]])
        owners[counter] = found[0] if len(found) == 1 else shared
    is_total = (owners == shared) & np.isin(system.state_names, [counter.name for counter in system.counters])
    owners, columns = np.unique(owners, return_inverse=True)[1], []
    for column, reads in zip(system.observations, system.network.reads):
        if len(read := np.unique(owners[reads])) > 1 or is_total[reads].any():
            raise InputError(
                f"[observe] {column.column} reads several levels of {group}, so the block filter cannot cut along it. "
                "Use likelihood simulated."
            )
        columns.append(int(read[0]) if len(read) else 0)
    return Cut(group, tuple(owners.tolist()), tuple(columns))


def default_cut(problem: Problem, group: str | None) -> Cut | None:
    """Along the group that was named, or else the one that gives most blocks. None for a model too small to need it."""
    cuts = []
    for name in ([group] if group else problem.model.groups) if problem.system.wide else ():
        with contextlib.suppress(InputError):
            cuts.append(cut_along(problem, name))
    return max((cut for cut in cuts if len(set(cut.of_columns)) > 1), key=lambda cut: max(cut.of_states), default=None)
