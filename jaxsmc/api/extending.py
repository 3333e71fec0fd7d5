"""Joining new rows on to a fit's tables."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxsmc.data.reading import later_rows
from jaxsmc.data.table import Data
from jaxsmc.data.words import normal
from jaxsmc.errors import InputError, quote, suggest
from jaxsmc.models.model import Model
from jaxsmc.problem.binding import Problem, tables_from, wanted_columns, wanted_headers
from jaxsmc.problem.conditions import check_conditions_in
from jaxsmc.problem.gaps import check_periods
from jaxsmc.problem.intervals import Interval


def extended(model: Model, earlier: Sequence[Data], new_rows: Any) -> tuple[list[Data], list[str]]:
    """Named rows join the series of that name, or begin a new one. Others continue the last series.

    A whole table takes the place of its series. Also gives where the first revised row of each is.
    """
    is_named = (
        isinstance(new_rows, Mapping) and new_rows and all(isinstance(table, Data) for table in new_rows.values())
    )
    if not is_named:
        parts = new_rows if isinstance(new_rows, list | tuple) else [new_rows]
        new_rows = [table for part in parts for table in later_rows(part, earlier[-1], wanted_headers(model))]
    tables, given = list(earlier), tables_from(model, new_rows, earlier)
    names = [table.name or str(index) for index, table in enumerate(earlier)]
    if len(given) > 1 and any(table.name is None for table in given):
        raise InputError("update takes one table of new rows, or tables by the names of their series, as in a dict.")
    revised: list[str] = []
    for later in given:
        is_sole = len(given) == len(earlier) == 1 and earlier[0].name is None
        position = len(earlier) - 1 if later.name is None or is_sole else _position(later.name, names)
        if position is not None:
            own = tables[position]
            if whole := (not model.snapshots and own.revised_by(later)) or _as_whole(own, later, model.snapshots):
                _check_nothing_is_lost(own, whole, wanted_columns(model))
                tables[position], revised = (
                    whole,
                    revised + _revised(own, whole, wanted_columns(model)) * (not model.snapshots),
                )
            else:
                tables[position] = own.pooled_with(later) if model.snapshots else own.followed_by(later)
        else:
            notice = f"The series {quote(later.name)} is new to the fit.{suggest(str(later.name), names)}"
            tables.append(replace(earlier[-1].continuing(later), notices=(*later.notices, notice)))
    for table in tables:
        check_periods(model, table)
        check_conditions_in(model, table)
    return tables, revised


def _cells(table: Data, names: Sequence[str]) -> np.ndarray:
    """[row, (time, and each column's value and limits)]."""
    absent = np.full((len(table), 3), np.nan)
    headers = [header if (header := table.find(name, names)) in table.columns else None for name in names]
    return np.column_stack(
        [
            table.times,
            *(np.column_stack([table[header], table.limits(header)]) if header else absent for header in headers),
        ]
    )


def _as_whole(own: Data, given: Data, snapshots: bool) -> Data | None:
    """On the fit's clock, if it spans the fitted rows. A table of snapshots must be longer, and begin with them."""
    if (own.origin is None) != (given.origin is None) or own.unit != given.unit:
        return None
    shift = own.clock.shift_from(given.clock, "The new rows")
    whole = replace(given, name=own.name)
    moved = {"times": given.times + shift, "released": given.released + shift}
    whole = replace(whole, **moved, origin=own.origin, offsets=own.offsets) if shift else whole
    if snapshots:
        old, new = (_cells(table, list(own.columns))[np.argsort(table.rows)] for table in (own, whole))
        return whole if len(new) > len(old) and np.array_equal(old, new[: len(old)], equal_nan=True) else None
    if given.not_a_series or whole.times[0] > own.times[0] or whole.times[-1] < own.times[-1]:
        return None
    # Weeks or dates with no year may have wrapped round, and be later rows after all.
    return whole if own.origin or whole.times[0] == own.times[0] or not own.written.cells else None


def _check_nothing_is_lost(own: Data, whole: Data, names: Sequence[str]) -> None:
    def has_history(table: Data, name: str) -> bool:
        header = table.find(name, names) or ""
        return header in table.columns and bool(table.is_filled(header)[table.times <= own.times[-1]].any())

    for name in (name for name in names if has_history(own, name) and not has_history(whole, name)):
        raise InputError(
            f"{whole.title}: it covers the rows that were fitted, but has none of their values of {quote(name)}. Add "
            "those, or give only the new rows. To leave them out for good, fit the table afresh."
        )


def _revised(own: Data, whole: Data, names: Sequence[str]) -> list[str]:
    old, new = _cells(own, names), _cells(whole.up_to(own.times[-1]), names)
    shared = min(len(old), len(new))
    differs = ~np.isclose(old[:shared], new[:shared], 1e-12, 0, equal_nan=True).all(axis=1)
    if not differs.any() and len(old) == len(new):
        return []
    row = min(int(np.argmax(differs)) if differs.any() else shared, len(whole) - 1)
    return [f"{whole.place(row)} (time {whole.time_text(whole.times[row])})"]


def _position(name: str, names: list[str]) -> int | None:
    alike = [index for index, key in enumerate(names) if normal(key).casefold() == normal(name).casefold()]
    return names.index(name) if name in names else alike[0] if len(alike) == 1 else None


def keeps_the_past(earlier: Problem, later: Problem) -> bool:
    """Whether the earlier rows still come first, and have the likelihood and the hidden state that they had."""

    def parts(row: Interval) -> list[Any]:
        opening = row.opening and (row.opening.fixed, row.opening.conditions, row.opening.noisy)
        legs = [(leg.duration, leg.fixed, leg.target) for leg in row.legs]
        return jax.tree.leaves((row.series, row.kept, row.kept_after, opening, legs))

    return (
        earlier.system.state_names == later.system.state_names
        and len(earlier.intervals) <= len(later.intervals)
        and all(
            len(old) == len(new) and all(map(np.array_equal, old, new))
            for old, new in zip(map(parts, earlier.intervals), map(parts, later.intervals))
        )
    )
