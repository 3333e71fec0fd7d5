"""Turning files, DataFrames and dicts into `Data`."""

import os
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxsmc.data.frames import sheet_of
from jaxsmc.data.grids import read_sheet
from jaxsmc.data.headers import fold, headers_named, time_headers
from jaxsmc.data.parsing import tables_in
from jaxsmc.data.table import Data
from jaxsmc.data.written import Written
from jaxsmc.errors import InputError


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
    released: str | None = None,
    as_of: Any = None,
) -> Data:
    """Read a table from a CSV, TSV or xlsx file.

    The options settle only what the file leaves ambiguous, and an error names the one that is needed.

    Args:
        path: The file.
        time: The time column. `a+b` joins two.
        delimiter: The separator: a character, "tab" or "space".
        decimal: The decimal mark, "." or ",".
        dayfirst: Whether 01/02/2024 is in February.
        encoding: The text encoding.
        sheet: The sheet of a workbook.
        columns: The columns that matter. A bad cell in any other is then no error.
        released: The column that says when each value was published; by default `as_of`. For each time, level and
            series, the latest release counts.
        as_of: A date, to read the table as it stood at the end of that day.

    Returns:
        The table, in order of time.

    Raises:
        InputError: For a file that cannot be read, or is ambiguous. The message gives the row and column.

    Examples:
        >>> jaxsmc.read_data("eyam/data.csv")["I"][:3].tolist()
        [7.0, 14.0, 22.0]
    """
    found = read_sheet(Path(path), time, delimiter, encoding, sheet, columns or ())
    (data,) = tables_in(found, Written(time, decimal, dayfirst, released=released), columns, as_of=as_of)
    if data.not_a_series and columns is None and not _may_be_snapshots(data):
        raise InputError(data.not_a_series)
    return data


def _may_be_snapshots(data: Data) -> bool:
    """Those need no order and no time. Whether they are is for the model to say, so the error can wait for it."""
    if data.times.any():
        return len(set(data.times)) < len(data)
    if data.row_names or data.texts:  # the quantities may run down the side
        return True
    unnamed = [cells for name, cells in data.columns.items() if not fold(name).startswith(("cell", "id", "sample"))]
    return (
        len(unnamed) == 1
        or data.find("copies") is not None
        or not any((np.diff(column) > 0).all() for column in unnamed)
    )


def read_series(
    path: str | os.PathLike[str],
    by: str | Sequence[str],
    *,
    time: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    columns: Collection[str] | None = None,
    released: str | None = None,
    as_of: Any = None,
) -> dict[str, Data]:
    """Read a long table into one data set for each series. All the series share one clock.

    The keywords are those of `read_data`.

    Args:
        path: The file.
        by: The column that tells the series apart. Several, as a list or as `farm+pen`, name a series together.

    Returns:
        Each series' table, by name.

    Raises:
        InputError: For a file that cannot be read, is ambiguous, or lacks the column.

    Examples:
        >>> _ = Path("tanks.csv").write_text("tank,time,fish\\nA,0,20\\nA,1,17\\nB,0,20\\nB,1,12\\n")
        >>> list(jaxsmc.read_series("tanks.csv", "tank"))
        ['A', 'B']
    """
    written = Written(time, decimal, dayfirst, by if isinstance(by, str) else "+".join(by), released=released)
    tables = tables_in(
        read_sheet(Path(path), time, delimiter, encoding, sheet, columns or ()), written, columns, as_of=as_of
    )
    return {str(table.name): table for table in tables}


def as_data(given: Any, columns: Collection[str] | None = None, source: str = "data") -> Data:
    """`Data` from itself, a path, a DataFrame or a dict of arrays. Messages call those two `source`."""
    if isinstance(given, Data):
        return given
    if isinstance(given, str | os.PathLike):
        return read_data(given, columns=columns)
    return tables_in(sheet_of(given, source), Written(), columns)[0]


def later_rows(given: Any, earlier: Data, columns: Collection[str]) -> list[Data]:
    """Like `as_data`, but read as an earlier table was. There is a table for each series that the rows name."""
    if isinstance(given, Data):
        return [given]
    path, written = isinstance(given, str | os.PathLike) and Path(given), earlier.written
    try:
        sheet = read_sheet(path, written.time, None, None, None, columns) if path else sheet_of(given)
    except InputError:
        return [as_data(given, columns)]
    time = written.time if time_headers(sheet.headers, written.time) else None
    by = written.by if written.by and headers_named(sheet.headers, written.by) else None
    released = written.released if written.released and headers_named(sheet.headers, written.released) else None
    return tables_in(sheet, Written(time, written.decimal, written.dayfirst, by, released=released), columns, earlier)
