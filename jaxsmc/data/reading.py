"""Turning files, DataFrames and dicts into `Data`."""

import datetime
import os
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxsmc.data.cells import clean, infer_decimal, is_missing, is_number, to_number
from jaxsmc.data.dates import to_date, to_dates
from jaxsmc.data.grids import Sheet, no_time_column, read_sheet, time_headers
from jaxsmc.data.table import Data, fold
from jaxsmc.errors import InputError, quote, suggest


def read_data(
    path: str | os.PathLike[str],
    *,
    time: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    columns: Collection[str] | None = None,
) -> Data:
    """Read a table from a CSV, TSV or xlsx file.

    The options settle what the file leaves ambiguous; an error names the one needed. With `columns`, a bad cell
    in any other column is no error.
    """
    return _to_data(read_sheet(Path(path), time, delimiter, encoding, sheet), time, decimal, dayfirst, columns)


def read_series(
    path: str | os.PathLike[str],
    by: str,
    *,
    time: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    columns: Collection[str] | None = None,
) -> dict[str, Data]:
    """Read a long table into one data set for each value of the column `by`. The options are `read_data`'s."""
    whole = read_sheet(Path(path), time, delimiter, encoding, sheet)
    header = next(
        (one for one in (*[one for one in whole.headers if one == by], *whole.headers) if fold(one) == fold(by)), None
    )
    if header is None:
        raise InputError(f"{path}: there is no column {quote(by)}.{suggest(by, whole.headers)}")
    position = whole.headers.index(header)
    groups: dict[str, list[Any]] = {}
    for number, cells in whole.rows:
        if cells[position] == "":
            raise InputError(f"{path}, row {number}, column {quote(header)}: the series has no name. Fill the cell.")
        groups.setdefault(str(cells[position]), []).append((number, cells[:position] + cells[position + 1 :]))
    # The conventions are the file's, so one series can settle them for the rest.
    headers = [one for one in whole.headers if one != header]
    decimal = decimal or infer_decimal(((one, whole.column(one)) for one in headers), whole.delimiter, whole.source)
    if dayfirst is None:
        times = [cell for one in time_headers(headers, time) for cell in whole.column(one) if not is_number(cell)]
        orders = [order for order in (True, False) if all(to_date(cell, order) for cell in times)]
        dayfirst = orders[0] if len(orders) == 1 else None
    return {
        name: _to_data(replace(whole, headers=headers, rows=rows), time, decimal, dayfirst, columns)
        for name, rows in groups.items()
    }


def as_data(given: Any, columns: Collection[str] | None = None) -> Data:
    """`Data` from itself, a path, a DataFrame or a dict of arrays."""
    if isinstance(given, Data):
        return given
    if isinstance(given, str | os.PathLike):
        return read_data(given, columns=columns)
    if hasattr(given, "reset_index") and hasattr(given, "columns"):
        entries = [(name, given.iloc[:, index]) for index, name in enumerate(given.columns)]
        if not time_headers([str(name).strip() for name, _ in entries], None):
            dated = given.index.dtype.kind == "M"
            entries.insert(0, ("date" if dated else given.index.name, given.index))
    elif isinstance(given, Mapping):
        entries = list(given.items())
    else:
        raise InputError(
            f"Data must be a table from read_data, a DataFrame or a dict of arrays, not {type(given).__name__}."
        )
    headers, lists = [str(name).strip() for name, _ in entries], [_cells(*entry) for entry in entries]
    for header, cells in zip(headers, lists):
        if len(cells) != len(lists[0]):
            raise InputError(
                f"data: column {quote(header)} has {len(cells)} values but {quote(headers[0])} has {len(lists[0])}."
            )
    rows = [(number, list(cells)) for number, cells in enumerate(zip(*lists), start=1)]
    return _to_data(Sheet("data", headers, rows), None, None, None, columns)


def _cells(name: object, values: Any) -> list[Any]:
    array = np.asarray(values, dtype=object if isinstance(values, list | tuple) else None)
    if array.ndim != 1:
        raise InputError(f"data: column {quote(name)} must be one value a row.")
    if array.dtype.kind == "m":
        array = array / np.timedelta64(1, "D")
    cells = (array.astype("datetime64[us]") if array.dtype.kind == "M" else array).tolist()
    hidden = np.ma.getmaskarray(values) if np.ma.isMaskedArray(values) else [False] * len(cells)
    return ["" if masked else clean(cell) for cell, masked in zip(cells, hidden)]


def _to_data(
    sheet: Sheet, time: str | None, decimal: str | None, dayfirst: bool | None, needed: Collection[str] | None
) -> Data:
    if decimal not in (None, ".", ","):
        raise InputError(f"The decimal mark must be '.' or ',', not {quote(decimal)}.")
    if not sheet.rows:
        raise InputError(f"{sheet.source}: the table has no rows under its header.")
    wanted = {header for header in sheet.headers if needed is None or fold(header) in map(fold, needed)}
    candidates = time_headers(sheet.headers, time)
    for header in (*wanted, *candidates):
        if sheet.headers.count(header) > 1:
            raise InputError(f"{sheet.source}: two columns are called {quote(header)}. Rename one.")
    judged = [(header, sheet.column(header)) for header in sheet.headers if header in wanted or header in candidates]
    decimal = decimal or infer_decimal(judged, sheet.delimiter, sheet.source)
    if not candidates:
        raise no_time_column(sheet.source, time)
    time_header, times, origin = _choose_time(sheet, candidates, decimal, dayfirst)

    columns, unreadable = {}, {}
    for header in sheet.headers:
        if header == time_header:
            continue
        cells = sheet.column(header)
        values = [to_number(cell, decimal) for cell in cells]
        if None not in values:
            columns[header] = np.array(values, dtype=float)
            continue
        index = values.index(None)
        unreadable[header] = (
            f"{sheet.source}, row {sheet.rows[index][0]}, column {quote(header)}: {quote(cells[index])} is not a "
            "number. "
            "Correct it, or leave the cell empty if nothing was observed."
        )
        # A column of words is a note until a model asks for it; a column of numbers with a bad cell is a mistake.
        if header in wanted and (needed is not None or sum(map(is_number, cells)) >= values.count(None)):
            raise InputError(unreadable[header])
    return Data(
        times, columns, tuple(number for number, _ in sheet.rows), sheet.source, origin, unreadable, sheet.notices
    )


_Times = tuple[str, np.ndarray, datetime.datetime | None]


def _choose_time(sheet: Sheet, candidates: list[str], decimal: str, dayfirst: bool | None) -> _Times:
    """Of several columns named like a time: `time` itself, else the only one that rises, else ask."""
    named = (
        [header for header in candidates if fold(header) == "time"]
        or [one for one in candidates if one != "T"]
        or candidates
    )
    if len(named) == 1:
        return _read_times(sheet, named[0], decimal, dayfirst)
    usable = []
    for header in named:
        try:
            reading = _read_times(sheet, header, decimal, dayfirst)
        except InputError:
            continue
        if np.all(np.diff(reading[1]) > 0):
            usable.append(reading)
    if not usable or any(not np.allclose(np.diff(other[1]), np.diff(usable[0][1])) for other in usable):
        raise InputError(
            f"{sheet.source}: any of {', '.join(named)} could be the time column. Choose one with --time (time=)."
        )
    return usable[0]


def _read_times(sheet: Sheet, header: str, decimal: str, dayfirst: bool | None) -> _Times:
    cells = sheet.column(header)

    def place(index: int) -> str:
        return f"{sheet.source}, row {sheet.rows[index][0]}, column {quote(header)}"

    for index, cell in enumerate(cells):
        if is_missing(cell):
            raise InputError(f"{place(index)}: the time is missing. Give the row a time, or remove it.")
    values = [to_number(cell, decimal) for cell in cells]
    if values[0] is not None:
        if None in values:
            index = values.index(None)
            raise InputError(f"{place(index)}: {quote(cells[index])} is not a number. Correct it, or remove the row.")
        cells = [f"{value:.10g}" for value in values]
        if not (fold(header).startswith("date") and all(len(cell) == 8 and to_date(cell, True) for cell in cells)):
            return header, np.array(values, dtype=float), None
    dates = to_dates(cells, dayfirst, place)
    return header, np.array([(date - dates[0]) / datetime.timedelta(days=1) for date in dates]), dates[0]
