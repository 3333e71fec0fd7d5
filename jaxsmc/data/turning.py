"""Tables with a quantity in each row, as genes by cells are."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from jaxsmc.data.cells import is_number
from jaxsmc.data.headers import fold, time_kind
from jaxsmc.data.table import Data
from jaxsmc.errors import InputError, quote


def upright(table: Data, names: Collection[str]) -> Data:
    """With a row for each of its columns, if it has no times, and has these names down the side and not on top."""
    wanted = set(map(fold, names))
    if not table.not_a_series or table.times.any() or not wanted.isdisjoint(map(fold, table.headers)):
        return table
    sides = {"": list(table.row_names)} | {header: list(map(str, cells)) for header, cells in table.texts.items()}
    side = next((header for header, cells in sides.items() if not wanted.isdisjoint(map(fold, cells))), None)
    if side is None:
        return table
    for header in (header for header in table.unreadable if any(map(is_number, table.texts.get(header, ())))):
        if header != side:
            raise InputError(table.unreadable[header])
    rows: dict[str, int] = {}
    for row, name in enumerate(sides[side]):
        if (fold(name) in wanted or time_kind(name)) and rows.setdefault(name, row) != row:
            raise InputError(f"{table.place(row)}: two rows are called {quote(name)}. Rename one.")
    values, limits = (
        np.array([read(header) for header in table.columns]) for read in (table.__getitem__, table.limits)
    )
    time = next((name for name in rows if time_kind(name) and fold(name) not in wanted), None)
    times = np.zeros(len(values)) if time is None else values[:, rows.pop(time)]
    if np.isnan(times).any():
        raise InputError(f"{table.source}: the row {quote(time)} lacks a value. Give each column its time.")
    order = np.argsort(times, kind="stable")
    return replace(
        Data(times[order], {name: values[order, row] for name, row in rows.items()}, tuple((order + 1).tolist())),
        source=f"{table.source}, transposed",
        ranges={name: limits[order, row] for name, row in rows.items() if not np.isnan(limits[:, row]).all()},
        notices=table.notices,
        not_a_series=table.not_a_series if time is None else None,
    )
