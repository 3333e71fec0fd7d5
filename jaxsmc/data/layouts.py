"""Tables that are not laid out as a row for each time and a column for each quantity."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

from jaxsmc.data.cells import is_missing, is_number
from jaxsmc.data.grids import Row, Sheet
from jaxsmc.data.headers import fold
from jaxsmc.errors import InputError, quote

_NAME_HEADERS = (
    *("variable", "var", "name", "species", "observable", "compartment", "measure", "metric", "indicator", "key"),
    *("quantity", "type", "state", "outcome", "observableid"),
)
_VALUE_HEADERS = ("value", "values", "count", "counts", "measurement", "number", "n")


def widened(sheet: Sheet, needed: Collection[str]) -> Sheet:
    """A long table (time, variable, value) with a column for each variable. Any other table is left as it is.

    Where no two variables share a row's other cells, the names may only be labels, so the values keep their column too.
    """
    free = [header for header in sheet.headers if fold(header) not in map(fold, needed)]
    names = [
        header for header in free if fold(header) in _NAME_HEADERS and not any(map(is_number, sheet.column(header)))
    ]
    values = [header for header in free if fold(header) in _VALUE_HEADERS]
    if len(names) != 1 or len(values) != 1:
        return sheet
    name_at, value_at = sheet.headers.index(names[0]), sheet.headers.index(values[0])
    others = [index for index in range(len(sheet.headers)) if index not in (name_at, value_at)]
    variables = {str(cell): None for cell in sheet.column(names[0])}
    position = {name: len(others) + index for index, name in enumerate(variables)}
    rows: list[Row] = []
    copies: dict[tuple[str, ...], list[list[Any]]] = {}
    filled: dict[tuple[tuple[str, ...], str], int] = {}
    for number, cells in sheet.rows:
        if is_missing(cells[name_at]):
            raise InputError(f"{sheet.source}, row {number}, column {quote(names[0])}: the value has no name. Fill it.")
        key, name = tuple(str(cells[index]) for index in others), str(cells[name_at])
        # A variable's second value at one time is a repeated measurement, and goes in a second row.
        filled[key, name] = copy = filled.get((key, name), -1) + 1
        if copy == len(copies.setdefault(key, [])):
            copies[key].append([cells[index] for index in others] + [""] * len(variables))
            rows.append((number, copies[key][-1]))
        copies[key][copy][position[name]] = cells[value_at]
    if len(filled) > len(copies) or set(variables) & set(sheet.headers):
        return replace(sheet, headers=[*(sheet.headers[index] for index in others), *variables], rows=rows, long=True)
    rows = [
        (number, [*cells, *(cells[value_at] if name == str(cells[name_at]) else "" for name in variables)])
        for number, cells in sheet.rows
    ]
    return replace(
        sheet, headers=[*sheet.headers, *variables], rows=rows, long=True, spare=(*names, *values, *variables)
    )
