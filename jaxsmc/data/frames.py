"""DataFrames and dicts of arrays, as sheets."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxsmc.data.cells import clean
from jaxsmc.data.grids import Sheet, as_row_names
from jaxsmc.data.headers import time_headers
from jaxsmc.errors import InputError, quote


def sheet_of(given: Any, source: str = "data") -> Sheet:
    if hasattr(given, "reset_index") and hasattr(given, "columns"):
        entries = _pandas_columns(given)
    elif hasattr(given, "get_columns"):  # Polars
        entries = [(column.name, column) for column in given.get_columns()]
    elif hasattr(given, "column_names") and hasattr(given, "columns"):  # Arrow
        entries = list(zip(given.column_names, given.columns))
    elif isinstance(given, Mapping):
        entries = list(given.items())
    else:
        raise InputError(
            f"Data must be a table from read_data, a DataFrame or a dict of arrays, not {type(given).__name__}."
        )
    headers, lists = [str(name).strip() for name, _ in entries], [cells_of(*entry) for entry in entries]
    for header, cells in zip(headers, lists):
        if len(cells) != len(lists[0]):
            raise InputError(
                f"{source}: column {quote(header)} has {len(cells)} values but {quote(headers[0])} has {len(lists[0])}."
            )
    rows = [(number, list(cells)) for number, cells in enumerate(zip(*lists), start=1)]
    index = given.index if hasattr(given, "reset_index") and given.index.names == [None] else ()
    return Sheet(source, headers, rows, row_names=as_row_names(list(index)))


def _pandas_columns(frame: Any) -> list[tuple[Any, Any]]:
    """The columns, after each level of the index that is named, or that holds times when no column does."""
    entries = [(name, frame.iloc[:, index]) for index, name in enumerate(frame.columns)]
    timed = any(name != "T" for name in time_headers([str(name).strip() for name, _ in entries], None))
    for level in reversed([frame.index.get_level_values(index) for index in range(frame.index.nlevels)]):
        name = level.name
        if not timed and not time_headers([name], None) and (level.dtype.kind in "Mm" or hasattr(level, "start_time")):
            name = "time"
        if name is not None and name not in frame.columns:
            entries.insert(0, (name, level))
    return entries


def cells_of(name: object, values: Any) -> list[Any]:
    # By way of NumPy, a library's own column would lose its time zone.
    values = next((getattr(values, name)() for name in ("to_pylist", "to_list") if hasattr(values, name)), values)
    array = np.asarray(values, dtype=object if isinstance(values, list | tuple) else None)
    if array.ndim != 1:
        raise InputError(f"data: column {quote(name)} must be one value a row.")
    hidden = np.ma.getmaskarray(values) if np.ma.isMaskedArray(values) else [False] * len(array)
    cells = list(array) if array.dtype.kind in "Mm" else array.tolist()
    return ["" if masked else clean(_plain(cell)) for cell, masked in zip(cells, hidden)]


def _plain(cell: Any) -> Any:
    """NumPy's times would otherwise pass for numbers of nanoseconds."""
    if isinstance(cell, np.datetime64 | np.timedelta64):
        return cell.astype(f"{cell.dtype.kind}8[us]").item()
    return cell.start_time if type(cell).__name__ == "Period" else cell
