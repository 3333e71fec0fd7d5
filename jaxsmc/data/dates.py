"""Reading a column of dates, without guessing between day and month."""

import datetime
import itertools
import re
from collections.abc import Callable, Sequence
from typing import Any

from jaxsmc.errors import InputError, quote

_CLOCK = r"(?:[ T,]+(?P<clock>[0-9]{1,2}:.*))?"
_YEAR_FIRST = re.compile(rf"(?P<year>[0-9]{{4}})[-/.](?P<month>[0-9]{{1,2}})(?:[-/.](?P<day>[0-9]{{1,2}}){_CLOCK})?")
_YEAR_LAST = re.compile(
    rf"(?P<first>[0-9]{{1,2}})(?P<mark>[-/.]) ?(?P<second>[0-9]{{1,2}})[-/.] ?(?P<year>[0-9]{{4}}|[0-9]{{2}}){_CLOCK}"
)


def to_date(cell: Any, dayfirst: bool) -> datetime.datetime | None:
    """The cell as a time without a zone (UTC if it had one), or None if it is not a date."""
    try:
        if isinstance(cell, datetime.datetime):
            moment = datetime.datetime.fromisoformat(cell.isoformat())
        elif isinstance(cell, datetime.date):
            moment = datetime.datetime(cell.year, cell.month, cell.day)
        else:
            moment = _parse(str(cell), dayfirst)
        return moment.astimezone(datetime.UTC).replace(tzinfo=None) if moment.tzinfo else moment
    except (ValueError, ArithmeticError):
        return None


def _parse(text: str, dayfirst: bool) -> datetime.datetime:
    from dateutil import parser

    if len(text) > 60:
        raise ValueError(text)
    if match := _YEAR_FIRST.fullmatch(text):
        year, month, day = int(match["year"]), int(match["month"]), int(match["day"] or 1)
    elif match := _YEAR_LAST.fullmatch(text):
        day, month = int(match["first"]), int(match["second"])
        day, month = (day, month) if dayfirst else (month, day)
        year = int(match["year"]) if len(match["year"]) == 4 else datetime.datetime.strptime(match["year"], "%y").year
    elif re.search(r"[A-Za-z]{3}", text):
        # A date must not depend on the defaults that fill its gaps, except for a month's first day.
        one, other = (
            parser.parse(text, default=datetime.datetime(n, n - 2000, 1), dayfirst=True) for n in (2001, 2002)
        )
        if one != other:
            raise ValueError(text)
        return one
    else:
        return datetime.datetime.fromisoformat(text)
    date = datetime.datetime(year, month, day)
    return parser.parse(match["clock"], default=date) if match["clock"] else date


def to_dates(cells: Sequence[Any], dayfirst: bool | None, place: Callable[[int], str]) -> list[datetime.datetime]:
    """The whole column, under the one order of day and month that fits it."""
    first = _YEAR_LAST.fullmatch(str(cells[0]))
    if dayfirst is None and (not first or first["mark"] == "."):
        dayfirst = True
    readings = [
        [to_date(cell, order) for cell in cells] for order in ((True, False) if dayfirst is None else (dayfirst,))
    ]
    complete: list[Any] = [reading for reading in readings if None not in reading]
    if not complete:
        index = max(reading.index(None) for reading in readings)
        raise InputError(f"{place(index)}: {quote(cells[index])} is not a number or a date. Write dates as 2024-01-31.")
    rising = [reading for reading in complete if all(a < b for a, b in itertools.pairwise(reading))] or complete
    if rising[0] != rising[-1]:
        index = next(i for i, (one, other) in enumerate(zip(*rising)) if one != other)
        raise InputError(
            f"{place(index)}: the date {quote(cells[index])} is ambiguous; the day or the month may come first. "
            "Say which with --dayfirst or --monthfirst (in Python, dayfirst=True or False)."
        )
    return list(rising[0])
