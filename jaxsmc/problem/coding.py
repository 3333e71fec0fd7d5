"""Turning the words in a model's columns into numbers: states and levels by their names, and others as 0 and 1."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxsmc.data import words
from jaxsmc.data.cells import is_missing
from jaxsmc.data.levels import as_level, level_position
from jaxsmc.data.table import Data
from jaxsmc.errors import quote
from jaxsmc.models.groups import family_of, level_codes
from jaxsmc.models.model import Model
from jaxsmc.problem.by_level import by_level


def in_numbers(model: Model, names: Sequence[str], tables: Sequence[Data], earlier: Sequence[Data] = ()) -> list[Data]:
    """One coding serves all the tables, and it is that of the `earlier` ones. Other words are left to be refused.

    The tables come back with a column for each level.
    """
    tables = [_with_categories(model, names, table) for table in tables]
    states = {column.column: column.holders for column in model.observations}
    states |= {
        family_of(column): holders and tuple(map(family_of, holders))
        for column, holders in states.items()
        if "[" in column
    }
    free = set(map(family_of, model.free_names()))
    for name in dict.fromkeys([*names, *map(family_of, names)]):
        headers = [table.find(name, names) or "" for table in (*tables, *earlier)]
        if not any(header in table.texts for table, header in zip(tables, headers)):
            continue
        seen = {word for table, header in zip((*tables, *earlier), headers) for word in table.levels.get(header, ())}
        is_covariate = family_of(name) in free
        levels = states.get(name) or (words.two_levels if is_covariate else words.truth_values)(seen)
        is_a_choice = is_covariate and levels and not words.truth_values(levels)
        notices = (f"In the column {quote(name)}, {levels[0]!r} is 0 and {levels[1]!r} is 1.",) if is_a_choice else ()
        for index, (table, header) in enumerate(zip(tables, headers)):
            if levels and header in table.texts:
                coded = table.coded(header, levels, first=int(bool(states.get(name))))
                tables[index] = replace(coded, notices=coded.notices + notices)
    return [by_level(model, names, table, may_lack_levels=bool(earlier)) for table in tables]


def _with_categories(model: Model, names: Sequence[str], table: Data) -> Data:
    for name, group in model.categories.items():
        if (header := table.find(name, names)) is None:
            continue
        cells = table.texts.get(header) or table.labels.get(header) or table[header].tolist()
        if header in table.columns and (words_before := table.levels.get(header)):  # it was coded for another fit
            cells = [dict(zip(level_codes(words_before), words_before)).get(cell, "") for cell in cells]
        codes = {
            text: np.nan
            if is_missing(cells[row]) and level_position(text, model.groups[group]) is None
            else model.level_code(name, text, table.place(row, header))
            for text, row in {as_level(cell): row for row, cell in reversed([*enumerate(cells)])}.items()
        }
        table = table.with_numbers(header, np.array([codes[as_level(cell)] for cell in cells]), model.groups[group])
    return table
