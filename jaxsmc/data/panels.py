"""Telling the series of one table apart."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxsmc.data.cells import is_missing
from jaxsmc.data.grids import SUMMARY, Row, Sheet
from jaxsmc.data.headers import fold, headers_named, time_headers
from jaxsmc.data.table import Data
from jaxsmc.data.words import normal
from jaxsmc.errors import InputError, quote, suggest

_CONDITIONS = "simulationconditionid", "experimentid"  # PEtab's, in its two versions
_UNGROUPED_SHARE = 0.1


class Panel(NamedTuple):
    sheet: Sheet  # series by series, without the columns that name them
    names: Sequence[str | None]
    edges: np.ndarray  # the row at which each begins, and the end


def series_headers(sheet: Sheet, by: str | None) -> list[str]:
    found = headers_named(sheet.headers, by) or headers_named(sheet.headers, by.replace(",", "+")) if by else []
    if by is not None and not found:
        raise InputError(f"{sheet.source}: there is no column {quote(by)}.{suggest(by, sheet.headers)}")
    return found


def panel_of(sheet: Sheet, by: list[str], time: str | None) -> Panel:
    _check_conditions(sheet, by)
    if not by:
        return Panel(sheet, [None], np.array([0, len(sheet.rows)]))
    places, groups = [sheet.headers.index(header) for header in by], dict[tuple[str, ...], list[Row]]()
    for number, cells in sheet.rows:
        for header, place in zip(by, places):
            if cells[place] == "" or cells[place] != cells[place]:
                raise InputError(
                    f"{sheet.source}, row {number}, column {quote(header)}: the series has no name. Fill the cell."
                )
        groups.setdefault(tuple(normal(cells[place]) for place in places), []).append((number, cells))
    notices = _merge_cases(sheet, groups, time)
    kept = [index for index in range(len(sheet.headers)) if index not in places]
    rows = [(number, [cells[index] for index in kept]) for group in groups.values() for number, cells in group]
    names = [" / ".join(label) for label in groups]
    if len(set(names)) < len(names):
        names = [" / ".join(map(repr, label)) for label in groups]
    sheet = replace(sheet, headers=[sheet.headers[index] for index in kept], rows=rows, notices=sheet.notices + notices)
    return Panel(sheet, names, np.cumsum([0, *map(len, groups.values())]))


def _merge_cases(sheet: Sheet, groups: dict[tuple[str, ...], list[Row]], time: str | None) -> tuple[str, ...]:
    """Labels that differ only in letter case are one series, unless both are seen at one time."""
    timed, notices = [sheet.headers.index(header) for header in time_headers(sheet.headers, time)], []
    firsts: dict[tuple[str, ...], tuple[str, ...]] = {}

    def times(label: tuple[str, ...]) -> set[tuple[str, ...]]:
        return {tuple(str(cells[index]) for index in timed) for _, cells in groups[label]}

    for label in list(groups):
        if (first := firsts.setdefault(tuple(part.casefold() for part in label), label)) == label:
            continue
        both = f"{sheet.source}: {quote(' / '.join(first))} and {quote(' / '.join(label))} differ only in letter case"
        if times(first) & times(label):
            notices.append(f"{both}. They share a time, so they are taken as two series; if not, spell them alike.")
        else:
            groups[first] = sorted(groups[first] + groups.pop(label), key=lambda row: row[0])
            notices.append(f"{both}, and are taken as one series. If they are two, rename one.")
    return tuple(notices)


def _check_conditions(sheet: Sheet, by: list[str]) -> None:
    for header in sheet.headers:
        if fold(header) == "preequilibrationconditionid" and not all(map(is_missing, sheet.column(header))):
            raise InputError(
                f"{sheet.source}, column {quote(header)}: PEtab's pre-equilibration is not supported. Remove the "
                'column, and give the model start = "stationary" or an earlier `start`.'
            )
        if fold(header) in _CONDITIONS and not by and len(set(map(str, sheet.column(header)))) > 1:
            raise InputError(
                f"{sheet.source}: the column {quote(header)} holds several experiments. Read each as a series, with "
                f"--series {header} (read_series)."
            )


def is_near_the_sum(totals: np.ndarray, sums: np.ndarray) -> bool:
    """A published total also holds the cases that were put in no group."""
    return bool(np.nansum(np.abs(totals - sums)) < _UNGROUPED_SHARE * np.nansum(np.abs(totals)))


def without_totals(tables: list[Data]) -> list[Data]:
    """A series with a name such as Total is left out if it is about the sum of the others."""
    suspects = [table for table in tables if any(map(SUMMARY.fullmatch, str(table.name).split(" / ")))]
    others = [table for table in tables if table not in suspects]
    if not suspects or not others:
        return tables
    totals = [table for table in suspects if _sums_up(table, others)]
    notices = tuple(
        f"{table.title}: ignored, as it sums up other series."
        if table in totals
        else f"{table.title}: it is taken as a series like the rest. If it only sums them up, remove its rows."
        for table in suspects
    )
    return [replace(table, notices=table.notices + notices) for table in tables if table not in totals]


def _sums_up(total: Data, others: list[Data]) -> bool:
    """In some column, over the series whose names agree with its own but for the word."""
    label = str(total.name).split(" / ")
    parts = [
        other
        for other in others
        if all(mine == theirs or SUMMARY.fullmatch(mine) for mine, theirs in zip(label, str(other.name).split(" / ")))
    ]

    def matches(header: str, cells: np.ndarray) -> bool:
        held = [part for part in parts if header in part.columns]
        sums = [sum(np.nansum(table.columns[header][table.times == time]) for table in held) for time in total.times]
        return is_near_the_sum(cells, np.array(sums))

    return len(parts) > 1 and any(matches(*column) for column in total.columns.items())
