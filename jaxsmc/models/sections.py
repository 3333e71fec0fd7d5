"""Reading a model's groups, and writing its sections out for their levels."""

import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxsmc import limits
from jaxsmc.errors import InputError, quote
from jaxsmc.models.entries import BY_LABEL, RIVALS, Key, Sections, size_up, written_out
from jaxsmc.models.expressions import BARE_DATE, NAME, QUOTED, Expression, Name, Parsed, dated
from jaxsmc.models.group_tables import is_file, levels_of, plain_values, read_group
from jaxsmc.models.groups import Groups, Line, Text, family_of, lines_of
from jaxsmc.models.reactions import ARROW


class Layout:
    """`given` and `tables` are what the user gave, as plain values: the files have been read into them."""

    def __init__(
        self, groups: Mapping[str, Any], sections: Sections, lines: Mapping[str, str], absent: Collection[str] = ()
    ) -> None:
        """`absent` are groups that the data are known to have no column for."""
        for name in groups:
            if not re.fullmatch(NAME, name):
                raise InputError(f"[groups] {quote(name)}: not a valid name. Use letters, digits and underscores.")
        self.tables = {name: read_group(name, levels) for name, levels in groups.items()}
        self.groups = Groups({name: levels_of(name, table) for name, table in self.tables.items()})
        self.lines = {key: lines_of(text, key, self.groups) for key, text in lines.items()}
        species = {name for key, some in self.lines.items() for line in some for name in _moved_by(line, key)}
        species |= {family_of(key).strip() for key in (*sections["initial"], *sections["update"])}
        self.groups.own_names = {
            "time",
            *species,
            *(family_of(key).strip() for section in RIVALS for key in sections[section]),
        }
        texts = [*self._texts(sections, species)]
        self.groups.find_shapes(texts)
        self._check_sizes(sections, species)
        self.groups.may_be_columns = self.groups.levels.keys() - self._repeating(sections, species, texts) - {*absent}
        words = {word for text in texts for word in re.findall(NAME, text.text)}
        self.columns = self._used_columns(words, sections)
        self.given = {
            section: {key: self._plain(section, key, value) for key, value in entries.items()}
            if section not in BY_LABEL
            else dict(entries)
            for section, entries in sections.items()
        }
        plain = {key for section in RIVALS for key in self.given[section] if section != "constants"}
        self.groups.shared = plain & set(self.groups.shapes)

    def _texts(self, sections: Sections, species: set[str]) -> Iterator[Text]:
        for line in (line for some in self.lines.values() for line in some):
            yield Text(line.whole, line.where, lambda name: name not in species)
        index = rf"\s*(?:{'|'.join([*self.groups.levels, QUOTED, '[0-9][0-9+ ]*'])})\s*"
        for section, entries in sections.items():
            for key, value in entries.items():
                # A data column's name may be any text.
                is_indexed = section != "observe" or re.fullmatch(rf"{NAME}\s*\[{index}(?:,{index})*\]", key)
                if section not in BY_LABEL and is_indexed and (self.groups.levels or section != "observe"):
                    yield Text(key, f"[{section}] {key}", lambda _: False)
                values = np.array(value, object).ravel() if isinstance(value, list | tuple) else [value]
                texts = dict.fromkeys(value for value in values if isinstance(value, str) and not is_file(value))
                yield from (Text(text, f"[{section}] {key}", lambda _: True) for text in texts)

    def _repeating(self, sections: Sections, species: set[str], texts: Sequence[Text]) -> set[str]:
        """The groups that index a species, an observed column or a label. A line is always repeated for those."""
        named = species | {family_of(key).strip() for key in sections["observe"]}
        found = {group for name in named for group in self.groups.shapes.get(name, ())}
        found |= {word for section in BY_LABEL for key in sections[section] for word in re.findall(NAME, key)[1:]}
        return found.union(*(self.groups.indexing_labels(text.text, text.where) for text in texts))

    def _check_sizes(self, sections: Sections, species: set[str]) -> None:
        """Before anything is written out, which is what takes the time."""
        groups = self.groups

        count = sum(math.prod(groups.sizes(groups.shapes.get(name, ()))) for name in species)
        if count > limits.MAX_SPECIES:
            raise InputError(f"The model has {count:,} species; the limit is {limits.MAX_SPECIES:,}.")
        for section, entries in sections.items():
            count = sum(
                size_up(section, key, value, groups) for key, value in entries.items() if section not in BY_LABEL
            )
            if section not in ("constants", "derived", "initial") and count > limits.MAX_ENTRIES:
                raise InputError(
                    f"[{section}] has {count:,} entries, with every level; the limit is {limits.MAX_ENTRIES:,}. Use "
                    "fewer levels."
                )

    def _used_columns(self, words: set[str], sections: Sections) -> dict[str, tuple[str, list[Any]]]:
        """Each with its group. A plain entry of its name stands for all the levels, if the model indexes it at all."""
        found, entered = {}, {key for section in RIVALS for key in sections[section]}
        for group, table in self.tables.items():
            for name, cells in table.items() if isinstance(table, dict) else ():
                is_wanted = name != group and name in words and name not in entered
                if is_wanted and self.groups.shapes.setdefault(name, (group,)) == (group,):
                    found[name] = group, cells
        return found

    def _plain(self, section: str, key: str, value: Any) -> Any:
        name, indexes = own = Key.read(key, section, self.groups)
        shape = own.free(self.groups) if indexes else self.groups.shapes.get(name, ())
        is_repeated = indexes or (shape and section in ("constants", "initial", "stages"))
        return plain_values(name, shape, value, self.groups.levels, f"[{section}] {key}") if is_repeated else value

    def sections(self, species: set[str]) -> dict[str, dict[str, Any]]:
        """With an entry for each member. The reactions must have been read, for their labels."""
        groups, given = self.groups, dict(self.given)
        stages = {}
        for key, value in given.pop("stages").items():
            shape = (
                (own := Key.read(key, "stages", groups)).free(groups) if "[" in key else groups.label_shapes.get(key)
            )
            name = own.name if "[" in key else key
            self.given["stages"][key] = stages[key] = plain_values(
                name, shape or (), value, groups.levels, f"[stages] {key}"
            )
        found = written_out(given, groups) | written_out({"stages": stages}, groups)
        entered = {name for section in RIVALS for name in found[section]} | species
        for name, (group, cells) in self.columns.items():
            for own_name, level, cell in zip(groups.members(name), groups.levels[group], cells):
                if isinstance(cell, str) and re.fullmatch(BARE_DATE, cell):
                    cell = Parsed(cell, groups.written_out(dated(cell), {}, f"[groups] {group}"))
                elif own_name not in entered and isinstance(cell, str):
                    raise InputError(
                        f"[groups] {group}: at {quote(level)}, the column {quote(name)} has {quote(cell)}, which is "
                        "not a number. Correct it."
                    )
                found["constants"] |= {} if own_name in entered else {own_name: cell}
        for name in {family_of(name) for section in (*RIVALS, "initial", "update") for name in found[section]} | set(
            map(family_of, species)
        ):
            if name in groups.levels:
                raise InputError(f"{quote(name)} is both a group and another name in the model. Rename one.")
        return found

    def aliases(self, sections: Sections) -> dict[str, Expression]:
        """A plain entry for an indexed name is one value that its levels share, unless one has its own."""
        entered = {name for section in RIVALS for name in sections[section]}
        return {
            own: Name(name) for name in self.groups.shared for own in self.groups.members(name) if own not in entered
        }


def _moved_by(line: Line, key: str) -> list[str]:
    """The species that a reaction or an event changes, without their indexes."""
    action = line.text.partition(";")[0].rpartition(":")[2] if key == "reactions" else line.text.rpartition(":")[2]
    action = re.sub(r"\[[0-9]+\]", "", action.partition(";")[0])
    if not ARROW.search(action):
        return re.findall(rf"({NAME})\s*=(?!=)", action)
    while (bare := re.sub(rf"(?:{NAME}\s*)?\([^()]*\)", " ", action)) != action:  # a burst's law
        action = bare
    return re.findall(NAME, action)
