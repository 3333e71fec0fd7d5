"""A model's sections with an entry for each member of an indexed key, such as "I[age]" = 0 or "I['5-9']" = 3."""

import datetime
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxsmc import limits
from jaxsmc.errors import InputError, quote
from jaxsmc.models.expressions import INDEX, Call, Expression, Name, Parsed, parse
from jaxsmc.models.group_tables import is_file
from jaxsmc.models.groups import Groups, family_of, member, split_indexed

# These give names their values, so an entry in one may override a less specific entry in another.
RIVALS = "constants", "priors", "derived", "random", "each"

BY_LABEL = "stages", "timed"  # the sections whose keys are reactions' labels

Sections = Mapping[str, Mapping[str, Any]]


class Key(NamedTuple):
    """A section's key, split into its name and its indexes."""

    name: str
    indexes: tuple[Expression, ...]

    @classmethod
    def read(cls, key: str, section: str, groups: Groups) -> "Key":
        """A data column's name may be any text, so only a name that is indexed in the model is taken to be."""
        if "[" not in key or family_of(key).strip() not in {**groups.shapes, **groups.label_shapes}:
            return cls(key, ())
        tree = parse(key, f"[{section}] {key}")
        if not (isinstance(tree, Call) and tree.function == INDEX):
            raise InputError(f'[{section}] {key}: write a name and its indexes, as in "S[age]".')
        return cls(*split_indexed(tree))

    def free(self, groups: Groups) -> tuple[str, ...]:
        return tuple(index.name for index in self.indexes if isinstance(index, Name) and index.name in groups.levels)


class _Entry(NamedTuple):
    section: str
    key: str
    value: Any
    specificity: int


def size_up(section: str, key: str, value: Any, groups: Groups) -> int:
    """The number of members that an entry gives, unless writing them out would take too long."""
    where, own = f"[{section}] {key}", Key.read(key, section, groups)
    is_whole = not own.indexes and section in ("constants", "initial")
    free = groups.shapes.get(own.name, ()) if is_whole else own.free(groups)
    if (count := math.prod(groups.sizes(free))) > limits.MAX_TABLE_VALUES:
        raise InputError(f"{where}: it has over {limits.MAX_TABLE_VALUES:,} values, which is the limit.")
    if isinstance(value, str) and not is_file(value):
        groups.spend({str(place): group for place, group in enumerate(free)}, parse(value, where), where)
    for text in np.array(value, object).ravel() if isinstance(value, list | tuple) else ():
        if isinstance(text, str) and "for" in text:
            groups.spend({}, parse(text, where), where)
    return count


def written_out(sections: Sections, groups: Groups) -> dict[str, dict[str, Any]]:
    """The more specific entry wins. Texts come back `Parsed`."""
    chosen: dict[tuple[bool | str, str], list[_Entry]] = {}
    for section, entries in sections.items():
        for key, value in entries.items():
            for name, entry in _members(section, key, value, groups):
                rivals = chosen.setdefault((section in RIVALS or section, name), [])
                rivals[:] = [rival for rival in rivals if rival.specificity >= entry.specificity]
                rivals += [entry] * all(rival.specificity == entry.specificity for rival in rivals)
    found: dict[str, dict[str, Any]] = {section: {} for section in sections}
    for (_, name), rivals in chosen.items():
        for first, second in itertools.pairwise(rivals):
            if first.section == second.section:
                raise InputError(
                    f"[{first.section}]: {quote(first.key)} and {quote(second.key)} both give {name}, and neither is "
                    "the more specific. Give it an entry of its own."
                )
        for winner in rivals:
            found[winner.section][name] = winner.value() if isinstance(winner.value, _Later) else winner.value
    return found


class _Later(NamedTuple):
    """An entry that loses is never written out, so it may fall off the end."""

    text: str
    tree: Expression
    groups: Groups
    bound: Any
    where: str

    def __call__(self) -> Parsed:
        return Parsed(self.text, self.groups.written_out(self.tree, self.bound, self.where))


def _members(section: str, key: str, value: Any, groups: Groups) -> Iterator[tuple[str, _Entry]]:
    where, (name, indexes) = f"[{section}] {key}", Key.read(key, section, groups)
    shape = (groups.label_shapes if section in BY_LABEL else groups.shapes).get(name, ())
    if indexes and len(indexes) != len(shape):
        raise InputError(f'{where}: it is {member(name, shape)} elsewhere. Write "{member(name, shape)}" here.')
    if not indexes and section in ("constants", "initial", "stages"):
        indexes = tuple(map(Name, shape))
    free = Key(name, indexes).free(groups)
    trees: dict[str, Expression] = {}
    for positions in np.ndindex(groups.sizes(free)):
        own, later = value, iter(positions)
        for position in positions * isinstance(value, list):
            own = own[position]
        own = own.isoformat() if isinstance(own, datetime.date) else own
        levels = [
            groups.levels[group][next(later)] if index == Name(group) else groups.level(index, group, {}, where)
            for index, group in zip(indexes, shape)
        ]
        if isinstance(own, str) and section != "stages":
            # A group that stands twice in the key could mean either.
            bound = {group: (group, at) for group, at in zip(free, positions) if free.count(group) == 1}
            if own not in trees:
                trees[own] = parse(own, where)
            own = _Later(own, trees[own], groups, bound, where)
        yield member(name, levels), _Entry(section, key, own, len(indexes) - len(free) - ("[" not in key))
