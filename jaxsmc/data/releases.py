"""Tables whose rows say when they were published. For each time, level and series, the latest release counts."""

import datetime
import itertools
import numbers
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxsmc.data.cells import to_number
from jaxsmc.data.clock import Clock
from jaxsmc.data.dates import to_date
from jaxsmc.data.grids import Row, Sheet
from jaxsmc.data.headers import headers_named, is_release_name
from jaxsmc.errors import InputError, quote, suggest

_MOST_KEYS = 3  # columns that tell a time's rows apart, beyond those of the series


class Releases(NamedTuple):
    dates: list[Any]  # in order; or numbers
    changes: dict[int, list[tuple[int, dict[str, Any]]]]  # by row number: each release's position, and its cells

    def times(self, clock: Clock, source: str) -> np.ndarray:
        if (clock.origin is None) != isinstance(self.dates[0], float):
            if len(self.dates) == 1:
                return np.empty(0)
            raise InputError(f"{source}: the times and the releases must both be dates, or both be numbers.")
        return np.array([clock.read(date, source) for date in self.dates])


def release_header(sheet: Sheet, named: str | None, needed: Any) -> str | None:
    found = [own for own in sheet.headers if is_release_name(own) and own not in needed]
    if named is not None and not (found := headers_named(sheet.headers, named)):
        raise InputError(f"{sheet.source}: there is no column {quote(named)}.{suggest(named, sheet.headers)}")
    return found[0] if found else None


def _moment(cell: Any, dayfirst: bool) -> Any:
    number = float(cell) if isinstance(cell, numbers.Real) else to_number(cell, ".") if isinstance(cell, str) else None
    date = to_date(cell if number is None else f"{number:.0f}" * (number > 16e6), dayfirst)
    return date.replace(tzinfo=None) if date else number if number == number else None


def _moments(sheet: Sheet, header: str, dayfirst: bool | None) -> list[Any]:
    cells = sheet.column(header)
    readings = [
        {cell: _moment(cell, order) for cell in set(cells)} for order in (True, False) if dayfirst in (None, order)
    ]
    sound = [own for own in readings if None not in own.values() and len(set(map(type, own.values()))) == 1]
    if not sound:
        number, cell = next(
            ((row[0], cell) for row, cell in zip(sheet.rows, cells) if readings[0][cell] is None),
            (sheet.rows[0][0], cells[0]),
        )
        raise InputError(
            f"{sheet.source}, row {number}, column {quote(header)}: {quote(cell)} does not say when the row was "
            "published. Give every row a date, such as 2024-01-31, or every row a number."
        )
    if sound[0] != sound[-1]:
        raise InputError(
            f"{sheet.source}, column {quote(header)}: the day may come first or second. Say which, with --dayfirst or "
            "--monthfirst (dayfirst=)."
        )
    return [sound[0][cell] for cell in cells]


def _keys(sheet: Sheet, known: list[str], published: list[Any]) -> list[tuple[str, ...]]:
    """What each row is about: the fewest further columns that no release repeats, and that releases share most."""
    texts = {header: list(map(str, sheet.column(header))) for header in sheet.headers}
    labels = [own for own in texts if own not in known and 2 * len(set(texts[own])) <= len(published)]
    for size in range(_MOST_KEYS + 1):
        trials = [
            list(zip(*(texts[own] for own in (*known, *more)))) for more in itertools.combinations(labels[:12], size)
        ]
        if trials := [keys for keys in trials if len(set(zip(keys, published))) == len(published)]:
            return min(trials, key=lambda keys: len(set(keys)))
    raise InputError(
        f"{sheet.source}: one release has two rows for the same time, and no column of levels tells them apart. Keep "
        "one, or name the column of the series (--series)."
    )


def latest(sheet: Sheet, header: str, known: list[str], dayfirst: bool | None, as_of: Any) -> tuple[Sheet, Releases]:
    """The sheet as it stood, less that column. `known` are the time's and the series'. An empty cell is no change."""
    published, place = _moments(sheet, header, dayfirst), sheet.headers.index(header)
    until = max(published) if as_of is None else _moment(as_of, dayfirst is not False)
    if type(until) is not type(published[0]) or until < min(published):
        raise InputError(
            f"{sheet.source}: as_of is {quote(as_of)}, but the first release is {quote(str(min(published)))}. "
            "Give one from then on, written alike."
        )
    if isinstance(until, datetime.datetime) and until.time() == datetime.time():
        until += datetime.timedelta(days=1, microseconds=-1)
    rows = [
        (number, cells[:place] + cells[place + 1 :])
        for (number, cells), own in zip(sheet.rows, published)
        if own <= until
    ]
    sheet = replace(sheet, headers=sheet.headers[:place] + sheet.headers[place + 1 :], rows=rows)
    dates = sorted(set(published := [own for own in published if own <= until]))
    positions, by_key = {date: position for position, date in enumerate(dates)}, dict[Any, list[tuple[int, Row]]]()
    for key, date, row in zip(_keys(sheet, known, published) if len(dates) > 1 else range(len(rows)), published, rows):
        by_key.setdefault(key, []).append((positions[date], row))
    merged, changes = list[Row](), {}
    for versions in by_key.values():
        _, (number, _) = max(versions)
        own = changes[number] = [
            (
                position,
                {
                    name: cell
                    for name, cell in zip(sheet.headers, cells)
                    if cell != "" and cell is not None and cell == cell
                },
            )
            for position, (_, cells) in sorted(versions)
        ]
        cells = {name: cell for _, changed in own for name, cell in changed.items()}
        merged.append((number, [cells.get(name, "") for name in sheet.headers]))
    return replace(sheet, rows=merged, long=sheet.long or len(dates) > 1), Releases(dates, changes)
