"""Turning files, DataFrames and dicts into `Data`."""

import os
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxsmc.data.cells import infer_decimal, is_number, to_number, to_range
from jaxsmc.data.dates import to_date
from jaxsmc.data.frames import sheet_of
from jaxsmc.data.grids import Sheet, no_time_column, read_sheet
from jaxsmc.data.headers import fold, time_headers
from jaxsmc.data.layouts import widened
from jaxsmc.data.table import Data
from jaxsmc.data.time_cells import TimeColumn, Times
from jaxsmc.data.time_columns import choose_time, starts_again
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
    data = _to_data(read_sheet(Path(path), time, delimiter, encoding, sheet), time, decimal, dayfirst, columns)
    if data.not_a_series and columns is None and not _may_be_snapshots(data):
        raise InputError(data.not_a_series)
    return data


def _may_be_snapshots(data: Data) -> bool:
    """Those need no order and no time. Whether they are is for the model to say, so the error can wait for it."""
    if data.times.any():
        return len(set(data.times)) < len(data)
    unnamed = [cells for name, cells in data.columns.items() if not fold(name).startswith(("cell", "id", "sample"))]
    return len(unnamed) == 1 or data.find("copies") is not None or not any((np.diff(one) > 0).all() for one in unnamed)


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
        name: replace(_to_data(replace(whole, headers=headers, rows=rows), time, decimal, dayfirst, columns), name=name)
        for name, rows in groups.items()
    }


def as_data(given: Any, columns: Collection[str] | None = None) -> Data:
    """`Data` from itself, a path, a DataFrame or a dict of arrays."""
    if isinstance(given, Data):
        return given
    if isinstance(given, str | os.PathLike):
        return read_data(given, columns=columns)
    return _to_data(sheet_of(given), None, None, None, columns)


def _to_data(
    sheet: Sheet, time: str | None, decimal: str | None, dayfirst: bool | None, needed: Collection[str] | None
) -> Data:
    if decimal not in (None, ".", ","):
        raise InputError(f"The decimal mark must be '.' or ',', not {quote(decimal)}.")
    if not sheet.rows:
        raise InputError(f"{sheet.source}: the table has no rows under its header.")
    sheet = widened(sheet, needed or ())
    wanted = {header for header in sheet.headers if needed is None or fold(header) in map(fold, needed)}
    candidates = _time_candidates(sheet, time, needed or ())
    for header in (*wanted, *candidates):
        if sheet.headers.count(header) > 1:
            raise InputError(f"{sheet.source}: two columns are called {quote(header)}. Rename one.")
    judged = [(header, sheet.column(header)) for header in sheet.headers if header in wanted or header in candidates]
    decimal, numbers = decimal or infer_decimal(judged, sheet.delimiter, sheet.source), [row[0] for row in sheet.rows]
    if candidates:
        parts = [TimeColumn(one, sheet.column(one), numbers, sheet.source, decimal, dayfirst) for one in candidates]
        times = choose_time(parts, needed or (), told=time is not None)
        order, flaw = _time_order(sheet, times)
    else:
        times, order, flaw = (
            Times(np.zeros(len(numbers)), ()),
            np.arange(len(numbers)),
            str(no_time_column(sheet.source, time)),
        )

    columns, unreadable = {}, {}
    ranges: dict[str, np.ndarray] = {}
    for header in (
        one for one in sheet.headers if one not in times.headers or (len(times.headers) > 1 and one in (needed or ()))
    ):
        cells = sheet.column(header)
        values = [to_number(cell, decimal) for cell in cells]
        limits = [to_range(cell, decimal) if value is None else (np.nan, np.nan) for cell, value in zip(cells, values)]
        if None not in limits:
            columns[header] = np.array(values, dtype=float)[order]
            ranges |= {header: np.array(limits)[order]} if None in values else {}
            continue
        index = limits.index(None)
        unreadable[header] = f"{sheet.source}, row {numbers[index]}, column {quote(header)}: {_bad_cell(cells[index])}"
        # A column of words is a note until a model asks for it; a column of numbers with a bad cell is a mistake.
        mostly_numbers = sum(is_number(cell) or str(cell).startswith("=") for cell in cells) >= limits.count(None)
        if header in wanted and (needed is not None or mostly_numbers):
            raise InputError(unreadable[header])
    notices = sheet.notices
    if times.chosen:
        notices += (f"{sheet.source}: the time is read from {' and '.join(times.headers)}, {times.chosen}.",)
    rows, clock = tuple(numbers[index] for index in order), times.clock
    return Data(
        times.values[order], columns, rows, sheet.source, clock.origin, unreadable, notices, clock.unit, ranges, flaw
    )


def _bad_cell(cell: Any) -> str:
    if str(cell).startswith("="):
        return f"the formula {quote(cell)} was never calculated. Open the file in a spreadsheet, recalculate and save."
    return (
        f"{quote(cell)} is not a number. Correct it. If only a limit is known, write it as <5 or >100; if nothing "
        "was observed, leave the cell empty."
    )


def _time_candidates(sheet: Sheet, time: str | None, needed: Collection[str]) -> list[str]:
    found = [header for header in time_headers(sheet.headers, time) if time or header != "T" or "T" not in needed]
    if time is not None or set(found) - {"T"}:
        return found

    def holds_dates(header: str) -> bool:
        return all(
            not is_number(cell) and (to_date(cell, True) or to_date(cell, False)) for cell in sheet.column(header)
        )

    return list(filter(holds_dates, sheet.headers)) or found


def _time_order(sheet: Sheet, times: Times) -> tuple[np.ndarray, str | None]:
    """The rows from the earliest on, and why they cannot be one series if they cannot."""
    gaps, advice = np.diff(times.values), starts_again(times)
    if (gaps <= 0).all() and gaps.any() and not advice:
        return np.arange(len(times.values))[::-1], None
    order = np.argsort(times.values, kind="stable")
    if (gaps >= 0).all() or (sheet.long and not advice):
        return order, None
    index = int(np.argmax(gaps < 0)) + 1
    late, early = (times.clock.text(times.values[row]) for row in (index, index - 1))
    return order, (
        f"{sheet.source}, row {sheet.rows[index][0]}: the time {late} comes after {early}, so the times are unsorted. "
        f"{advice or 'If they are right, sort the rows by time'}; for several series in one table, name the column "
        "that tells them apart (--series)."
    )
