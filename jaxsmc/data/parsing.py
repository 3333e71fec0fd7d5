"""From a sheet's cells to a `Data` for each of its series."""

import itertools
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxsmc.data import words
from jaxsmc.data.calendar_units import is_season, year_and_number
from jaxsmc.data.cells import infer_decimal, is_number, to_number, to_range
from jaxsmc.data.dates import to_date
from jaxsmc.data.grids import Sheet, no_time_column
from jaxsmc.data.headers import fold, time_headers
from jaxsmc.data.layouts import widened
from jaxsmc.data.panels import Panel, panel_of, series_headers, without_totals
from jaxsmc.data.releases import Releases, latest, release_header
from jaxsmc.data.table import Data, title_of
from jaxsmc.data.time_cells import TimeColumn, Times
from jaxsmc.data.time_columns import choose_time, starts_again
from jaxsmc.data.written import Written
from jaxsmc.errors import InputError, quote

_OPEN_LEVEL = re.compile(r"[0-9]+\+")  # as in 0, 1, 2+
_LEAST_CODE = 100_000  # later rows may show such numbers to be weeks or months, as 202101 does after 202052


class _Column(NamedTuple):
    """One column's cells, and the numbers that they stand for."""

    cells: list[Any]
    values: np.ndarray
    limits: np.ndarray
    is_bad: np.ndarray
    levels: tuple[str, ...]
    may_be_labels: bool


def tables_in(
    sheet: Sheet,
    written: Written,
    needed: Collection[str] | None = None,
    earlier: Data | None = None,
    as_of: Any = None,
) -> list[Data]:
    """`written` holds the reader's options. With `needed`, a bad cell in any other column is no error."""
    if written.decimal not in (None, ".", ","):
        raise InputError(f"The decimal mark must be '.' or ',', not {quote(written.decimal)}.")
    if not sheet.rows:
        raise InputError(f"{sheet.source}: the table has no rows under its header. Add one for each time.")
    by = series_headers(sheet, written.by)
    sheet, releases = widened(sheet, [*(needed or ()), *by]), None
    if header := release_header(sheet, written.released, needed or ()):
        others = replace(sheet, headers=["" if own == header else own for own in sheet.headers])
        if not (timed := [own for own in _time_candidates(others, written.time, needed or ()) if own]):
            raise InputError(
                f"{sheet.source}: {quote(header)} says when each value was published, and is not the time it is "
                "for. Add a column of those."
            )
        sheet, releases = latest(sheet, header, [*timed, *by], written.dayfirst, as_of)
    elif as_of is not None:
        raise InputError(
            f"{sheet.source}: as_of needs a column of release dates. Call it as_of, or name it with "
            "--released (released=)."
        )
    parser = _Parser(panel_of(sheet, by, written.time), written, needed)
    return [parser.with_releases(table, releases) if releases else table for table in parser.tables(earlier)]


class _Parser:
    """The conventions are the file's, so every column is read whole, and only then cut into series."""

    def __init__(self, panel: Panel, written: Written, needed: Collection[str] | None) -> None:
        sheet = self.sheet = panel.sheet
        self.panel, self.written, self.needed = panel, written, needed
        folded = set(map(fold, needed or ()))
        self.wanted = {header for header in sheet.headers if needed is None or fold(header) in folded}
        self.candidates = _time_candidates(sheet, written.time, needed or ())
        judged = [header for header in sheet.headers if header in self.wanted or header in self.candidates]
        for header in judged:
            if sheet.headers.count(header) > 1:
                raise InputError(f"{sheet.source}: two columns are called {quote(header)}. Rename one.")
        cells = [(header, sheet.column(header)) for header in judged]
        self.decimal = written.decimal or infer_decimal(cells, sheet.delimiter, sheet.source)

    def row_at(self, index: int) -> str:
        name = self.panel.names[int(np.searchsorted(self.panel.edges, index, "right")) - 1]
        return f"{title_of(self.sheet.source, name)}, row {self.sheet.rows[index][0]}"

    def tables(self, earlier: Data | None) -> list[Data]:
        sheet, needed = self.sheet, self.needed or ()
        texts = {
            header: [f"{cell:.15g}" if isinstance(cell, float) else str(cell) for cell in sheet.column(header)]
            for header in self.candidates
        }
        times = self._times(replace(self.written, cells=texts), earlier)
        is_plain = times.elapsed or (len(texts) == 1 and not times.clock.origin and times.values.max() < _LEAST_CODE)
        series = np.repeat(np.arange(len(self.panel.names)), np.diff(self.panel.edges))
        moments = len(set(zip(series.tolist(), times.values.tolist())))
        columns = {
            header: self._column(header, moments)
            for header in sheet.headers
            if header not in times.headers or (len(times.headers) > 1 and header in needed)
        }
        chosen = f"{sheet.source}: the time is read from {' and '.join(times.headers)}, {times.chosen}."
        notices, tables = sheet.notices + (chosen,) * bool(times.chosen), []
        for name, (first, end) in zip(self.panel.names, itertools.pairwise(self.panel.edges)):
            rows, flaw = self._in_order(times, np.arange(first, end))
            cells = {} if is_plain else {header: [own[row] for row in rows] for header, own in texts.items()}
            table = Data(
                *(times.values[rows], {}, tuple(sheet.rows[row][0] for row in rows), sheet.source, times.clock.origin),
                notices=notices,
                unit=times.clock.unit,
                not_a_series=flaw,
                name=name,
                offsets=times.clock.offsets,
                written=replace(self.written, cells=cells, used=list(times.headers)),
                row_names=sheet.row_names if name is None and not self.candidates else (),
                spare=sheet.spare,
            )
            for header, column in columns.items():
                self._fill(table, header, column, rows)
                table.labels.update({header: [column.cells[row] for row in rows]} if column.may_be_labels else {})
            tables.append(table)
        return without_totals(tables)

    def with_releases(self, table: Data, releases: Releases) -> Data:
        versions = {header: np.full((len(table), len(releases.dates), 3), np.nan) for header in table.headers}
        for index, number in enumerate(table.rows):
            for position, cells in releases.changes[number]:
                for header in versions.keys() & cells.keys():
                    value = to_number(cells[header], self.decimal)
                    limits = to_range(cells[header], self.decimal) if value is None else None
                    # A word is given as an infinite value, since only its being there can be known.
                    versions[header][index, position:] = (
                        (np.nan, *limits) if limits else (np.inf if value is None else value, np.nan, np.nan)
                    )
        released = releases.times(table.clock, table.source)
        return replace(table, released=released, versions=versions) if len(released) else table

    def _times(self, written: Written, earlier: Data | None) -> Times:
        sheet, starts = self.sheet, self.panel.edges[1:-1].tolist()
        if not self.candidates:
            return Times(np.zeros(len(sheet.rows)), ())
        if earlier and (found := earlier.written.read_on(earlier.times, earlier.clock, written, self.row_at)):
            used = tuple(header for header in self.candidates if fold(header) in map(fold, earlier.written.used))
            return Times(found[0], used, found[1])
        parts = [
            TimeColumn(header, sheet.column(header), self.row_at, sheet.source, self.decimal, written.dayfirst, starts)
            for header in self.candidates
        ]
        return choose_time(parts, self.needed or (), told=written.time is not None)

    def _column(self, header: str, moments: int) -> _Column:
        """`moments` is the number of distinct times, series by series."""
        cells = self.sheet.column(header)
        # A long table's levels each come again and again.
        may_be_labels = (
            moments < len(cells) and min(Counter(map(str, cells)).values()) >= min(2, moments) and bool(self.candidates)
        )
        values = [to_number(cell, self.decimal) for cell in cells]
        limits = [
            to_range(cell, self.decimal) if value is None else (np.nan, np.nan) for cell, value in zip(cells, values)
        ]
        is_bad = np.array([pair is None for pair in limits])
        # A column of words is a note until a model asks for it; a column of numbers with a bad cell is a mistake.
        if header in self.wanted and is_bad.any() and not may_be_labels:
            numbers = sum(is_number(cell) or str(cell).startswith("=") for cell in cells)
            texts = {str(cell) for cell in cells if not is_number(cell)}
            has_levels = not texts.isdisjoint(self.needed or ()) or any(map(_OPEN_LEVEL.fullmatch, texts))
            if numbers >= is_bad.sum() and not has_levels:
                raise InputError(self._bad_cell(header, cells, int(np.argmax(is_bad))))
        limits = [pair or (np.nan, np.nan) for pair in limits]
        levels = words.vocabulary(cells) if is_bad.any() else ()
        return _Column(cells, np.array(values, float), np.array(limits), is_bad, levels, may_be_labels)

    def _fill(self, table: Data, header: str, column: _Column, rows: np.ndarray) -> None:
        if len(bad := rows[column.is_bad[rows]]) or "none" in column.levels:
            first = bad.min() if len(bad) else np.argmax(column.is_bad)
            table.unreadable[header] = self._bad_cell(header, column.cells, int(first))
            table.texts[header], table.levels[header] = [column.cells[row] for row in rows], column.levels
            return
        table.columns[header] = column.values[rows]
        if not np.isnan(column.limits[rows]).all():
            table.ranges[header] = column.limits[rows]
        # A group's level may be 5-9 or <5, or a word such as none or NA that otherwise stands for an empty cell.
        is_wordy = np.isnan(column.values[rows]).all() and any(
            str(column.cells[row]).isalpha() and isinstance(column.cells[row], str) for row in rows
        )
        if header in table.ranges or is_wordy:
            table.labels[header] = [column.cells[row] for row in rows]

    def _bad_cell(self, header: str, cells: list[Any], index: int) -> str:
        place, cell = f"{self.row_at(index)}, column {quote(header)}", cells[index]
        if str(cell).startswith("="):
            return (
                f"{place}: the formula {quote(cell)} was never calculated. Open the file in a spreadsheet, recalculate "
                "and save."
            )
        return (
            f"{place}: {quote(cell)} is not a number. Correct it. If only a limit is known, write it as <5, >100 or "
            "3..7; if nothing was observed, leave the cell empty. A covariate may hold two words, but no more."
        )

    def _in_order(self, times: Times, rows: np.ndarray) -> tuple[np.ndarray, str | None]:
        """The rows from the earliest on, and why they cannot be one series if they cannot."""
        if not self.candidates:
            return rows, str(no_time_column(self.sheet.source, self.written.time))
        values = times.values[rows]
        gaps, advice = np.diff(values), starts_again(replace(times, values=values))
        if (gaps <= 0).all() and gaps.any() and not advice:
            return rows[::-1], None
        order = rows[np.argsort(values, kind="stable")]
        if (gaps >= 0).all() or (self.sheet.long and not advice):
            return order, None
        index = int(np.argmax(gaps < 0)) + 1
        late, early = (times.clock.text(values[row]) for row in (index, index - 1))
        return order, (
            f"{self.row_at(rows[index])}: the time {late} comes after {early}, so the times are unsorted. "
            f"{advice or 'If they are right, sort the rows by time'}; for several series in one table, name the column "
            "that tells them apart (--series), or several as farm+pen."
        )


def _time_candidates(sheet: Sheet, time: str | None, needed: Collection[str]) -> list[str]:
    found = [header for header in time_headers(sheet.headers, time) if time or header != "T" or "T" not in needed]
    if time is not None or set(found) - {"T"}:
        return found

    def holds_times(header: str) -> bool:
        cells = sheet.column(header)
        return not all(map(is_season, cells)) and all(
            not is_number(cell) and (to_date(cell, True) or to_date(cell, False) or year_and_number(cell, True))
            for cell in cells
        )

    return [header for header in sheet.headers if header and holds_times(header)] or found
