"""A group's levels, and values over levels, from files, frames and arrays. They come out as plain lists."""

import datetime
import math
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxsmc import limits
from jaxsmc.data.cells import infer_decimal, is_number, to_number
from jaxsmc.data.frames import sheet_of
from jaxsmc.data.grids import Sheet
from jaxsmc.data.headers import headers_named
from jaxsmc.data.level_tables import read_level_sheet, unlabelled
from jaxsmc.data.levels import as_level, level_position
from jaxsmc.errors import InputError, quote, suggest
from jaxsmc.models.groups import Shape, unknown_level

_ENDINGS = ".csv", ".tsv", ".txt", ".dat", ".xlsx"
_ARRIVAL = re.compile(r"(?<![a-z])(?:to|dest|destination|target)(?![a-z])", re.IGNORECASE)

Levels = Mapping[str, tuple[str, ...]]


def is_file(value: Any) -> bool:
    return isinstance(value, os.PathLike) or (isinstance(value, str) and value.casefold().endswith(_ENDINGS))


def _is_frame(value: Any) -> bool:
    return hasattr(value, "columns")


def read_group(name: str, given: Any) -> int | list[str] | dict[str, list[Any]]:
    """A number of levels; the levels; or a table's columns, the levels among them."""
    where = f"[groups] {name}"
    if isinstance(given, int | np.integer) and not isinstance(given, bool):
        return _checked_count(int(given), where)
    if not (is_file(given) or isinstance(given, str | Mapping) or _is_frame(given)):
        if np.ndim(given) != 1:
            raise InputError(f"{where}: give a list of levels, their number, or a file with a column {quote(name)}.")
        return _checked([as_level(cell) for cell in np.asarray(given, object).tolist()], where)
    sheet = read_level_sheet(Path(given), [name]) if isinstance(given, str | os.PathLike) else sheet_of(given, where)
    if not (headers := headers_named(sheet.headers, name)):
        raise InputError(f"{where}: {sheet.source} has no column {quote(name)}.{suggest(name, sheet.headers)}")
    for (number, _), cell in zip(sheet.rows, sheet.column(headers[0])):
        if isinstance(cell, datetime.date) and is_file(given):
            raise InputError(
                f"{where}: {sheet.source}, row {number}: the spreadsheet has turned this level into a date. Format the "
                "column as text, and type it again."
            )
    others = [header for header in sheet.headers if header != headers[0]]
    decimal = infer_decimal([(header, sheet.column(header)) for header in others], sheet.delimiter, sheet.source)
    columns = {header: [_number_or_text(cell, decimal) for cell in sheet.column(header)] for header in others}
    return {name: _checked([as_level(cell) for cell in sheet.column(headers[0])], where), **columns}


def _number_or_text(cell: Any, decimal: str) -> float | str:
    number = to_number(cell, decimal)
    return as_level(cell) if number is None or math.isnan(number) else number


def _checked_count(count: int, where: str) -> int:
    if not 0 < count <= limits.MAX_LEVELS:
        raise InputError(f"{where}: it has {count:,} levels; a group has from 1 to {limits.MAX_LEVELS:,}.")
    return count


def _checked(levels: list[str], where: str) -> list[str]:
    _checked_count(len(levels), where)
    for position, level in enumerate(levels):
        if level == "" or levels.index(level) < position:
            raise InputError(f"{where}: the level {quote(level)} is empty or repeated. Give each once.")
    return levels


def levels_of(name: str, group: int | list[str] | dict[str, list[Any]]) -> tuple[str, ...]:
    return tuple(
        map(str, range(1, group + 1) if isinstance(group, int) else group[name] if isinstance(group, dict) else group)
    )


def plain_values(name: str, shape: Shape, given: Any, levels: Levels, where: str) -> Any:
    """One value for all the levels as it is; otherwise nested lists, with a value for each."""
    if is_file(given):
        names = [*shape, *(level for group in shape for level in levels[group])]
        sheet = read_level_sheet(Path(given), names, [len(levels[group]) for group in shape])
        return _from_sheet(sheet, name, shape, levels, where)
    if _is_frame(given) or hasattr(given, "to_frame"):
        return _from_sheet(_labelled(given, name, shape, levels, where), name, shape, levels, where)
    if isinstance(given, Mapping) and shape:
        order = _order(list(given), shape[0], levels, where)
        return [plain_values(name, shape[1:], list(given.values())[place], levels, where) for place in order]
    if not isinstance(given, list | tuple) and not (hasattr(given, "tolist") and np.ndim(given)):
        return given.item() if hasattr(given, "tolist") else given
    values, sizes = (
        np.array(given.tolist() if hasattr(given, "tolist") else given, object),
        [len(levels[group]) for group in shape],
    )
    if list(values.shape) != sizes:
        wanted = f"{' × '.join(map(str, sizes))}, one for each {' and '.join(shape)}" if shape else "one"
        raise InputError(f"{where}: there are {' × '.join(map(str, values.shape))} values. Give {wanted}.")
    return np.frompyfunc(lambda value: value.item() if isinstance(value, np.generic) else value, 1, 1)(values).tolist()


def _labelled(frame: Any, name: str, shape: Shape, levels: Levels, where: str) -> Sheet:
    """A pandas index that was never named still holds the levels down the side, unless it only counts the rows."""
    frame = frame if _is_frame(frame) else frame.to_frame(name)
    index = getattr(frame, "index", None)
    if index is not None and index.names == [None] and type(index).__name__ != "RangeIndex":
        frame = frame.rename_axis(shape[0] if shape[0] not in frame.columns else "level")
    sheet, known = sheet_of(frame, where), tuple(level for group in shape for level in levels[group])
    block = unlabelled([(0, sheet.headers), *sheet.rows], known, [len(levels[group]) for group in shape])
    return Sheet(where, [], block) if block else sheet


def _from_sheet(sheet: Sheet, name: str, shape: Shape, levels: Levels, where: str) -> list[Any]:
    """A matrix has levels across the top and down the side. Any other table has a column for each group."""
    where = where if sheet.source == where else f"{where}: {sheet.source}"
    if not sheet.headers:
        return _from_bare_numbers(sheet, shape, levels, where)
    keys = [header for group in dict.fromkeys(shape) for header in headers_named(sheet.headers, group)[:1]]
    keys = _key_columns(sheet, shape, levels) or keys if len(keys) < len(shape) > 1 else keys
    is_matrix = len(shape) == 2 and len(keys) < 2
    if is_matrix or len(keys) < len(shape) == 1:
        has_side = len(sheet.headers) > (len(levels[shape[1]]) if is_matrix else 1)
        has_side = has_side or (level_position(as_level(sheet.headers[0]), levels[shape[-1]]) is None and is_matrix)
        keys = keys or sheet.headers[:has_side]
    elif len(keys) < len(shape):
        raise InputError(f"{where}: give it a column for each of {', '.join(shape)}, and one for the values.")
    others = [header for header in sheet.headers if header not in keys]
    if len(keys) > 1:
        _check_direction(keys, shape, where)
        # Neither pandas' index nor a column of remarks holds the values.
        others = [
            header for header in others if header != "column 1" and any(map(is_number, sheet.column(header)))
        ] or others
    if is_matrix:
        others = [others[place] for place in _order(others, shape[1], levels, f"{where}, across the top")]
    elif len(others := headers_named(others, name) or others) != 1:
        raise InputError(f"{where}: there is no column {quote(name)}.{suggest(name, sheet.headers)}")
    decimal = infer_decimal([(header, sheet.column(header)) for header in others], sheet.delimiter, sheet.source)
    cells = np.array([[_value(sheet, header, decimal, where) for header in others]], object)[0].T
    if len(keys) > 1:
        places = [
            [_position(cell, group, levels, where) for cell in sheet.column(key)] for key, group in zip(keys, shape)
        ]
        found, counts = np.zeros((2, *(len(levels[group]) for group in shape)))
        np.add.at(counts, tuple(places), 1)
        for place in np.argwhere(counts > 1)[:1]:
            named = ", ".join(levels[group][index] for group, index in zip(shape, place))
            raise InputError(f"{where}: there are {counts[tuple(place)]:.0f} rows for {named}. Give one.")
        found[tuple(places)] = cells[:, 0]
        return list(found.tolist())
    rows = cells[_order(sheet.column(keys[0]), shape[0], levels, f"{where}, down the side")] if keys else cells
    return list(plain_values(name, shape, rows if is_matrix else rows[:, 0], levels, where))


def _check_direction(keys: Sequence[str], shape: Shape, where: str) -> None:
    """Matrices are written both ways round, so columns that go against the usual order could mean either."""
    if shape[0] == shape[1] and _ARRIVAL.search(keys[0]) and not _ARRIVAL.search(keys[1]):
        raise InputError(
            f"{where}: the column {quote(keys[0])} stands before {quote(keys[1])}, so it is not clear which gives the "
            "first index. Put that one first, and name the two i and j."
        )


def _key_columns(sheet: Sheet, shape: Shape, levels: Levels) -> list[str]:
    """Of a list of pairs: for each index in turn, the first column that is mostly its levels."""

    def are_levels(cells: Sequence[Any], group: str) -> bool:
        return 2 * sum(level_position(as_level(cell), levels[group]) is not None for cell in cells) > len(cells)

    if are_levels(sheet.headers[1:], shape[-1]):
        return []
    is_indexed = sheet.headers[0] == "column 1" and len(sheet.headers) > len(shape) + 1  # as pandas writes it
    keys: list[str] = []
    for group in shape:
        unused = [header for header in sheet.headers[is_indexed:] if header not in keys]
        keys += [header for header in unused if are_levels(sheet.column(header), group)][:1]
    return keys if len(keys) == len(shape) < len(sheet.headers) else []


def _from_bare_numbers(sheet: Sheet, shape: Shape, levels: Levels, where: str) -> list[Any]:
    """They are in the levels' order."""
    columns = list(zip(*(cells for _, cells in sheet.rows)))
    if len(shape) == 2 and len(columns) == 3 and len(set(zip(*columns[:2]))) == len(sheet.rows):
        places = [level_position(as_level(cell), levels[group]) for group, own in zip(shape, columns) for cell in own]
        if None not in places:
            raise InputError(f"{where}: it could be a matrix or a list of pairs. Add a header that shows which.")
    named = [(str(number), list(cells)) for number, cells in enumerate(columns, 1)]
    decimal = infer_decimal(named, sheet.delimiter, sheet.source)
    numbers = [[to_number(cell, decimal) for cell in cells] for _, cells in sheet.rows]
    for row in (row for (row, _), found in zip(sheet.rows, numbers) if None in found):
        raise InputError(f"{where}, row {row}: its decimal mark differs from the others'. Correct it.")
    return list(np.reshape(np.array(numbers), [len(levels[group]) for group in shape]).tolist())


def _value(sheet: Sheet, header: str, decimal: str, where: str) -> list[float]:
    found = [_number_or_text(cell, decimal) for cell in sheet.column(header)]
    for (number, _), cell in zip(sheet.rows, found):
        if isinstance(cell, str):
            raise InputError(
                f"{where}, row {number}, column {quote(header)}: {quote(cell)} is not a number. Correct it."
            )
    return list(map(float, found))


def _position(cell: Any, group: str, levels: Levels, where: str) -> int:
    if (position := level_position(as_level(cell), levels[group])) is None:
        raise InputError(f"{where}: {unknown_level(as_level(cell), group, levels[group])}")
    return position


def _order(cells: Sequence[Any], group: str, levels: Levels, where: str) -> list[int]:
    """Where each of the group's levels is among the cells."""
    positions = [_position(cell, group, levels, where) for cell in cells]
    for position, level in enumerate(levels[group]):
        if (count := positions.count(position)) != 1:
            problem = "is repeated. Keep one" if count else "is missing. Add it"
            raise InputError(f"{where}: the level {quote(level)} of {group} {problem}.")
    return list(np.argsort(positions).tolist())
