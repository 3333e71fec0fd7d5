"""Reading dates and clock times, without guessing between day and month."""

import datetime
import re
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxsmc.errors import InputError, quote

_CLOCK = r"(?:[ T,]+(?P<clock>[0-9]{1,2}:.*))?"
_YEAR_FIRST = re.compile(rf"(?P<year>[0-9]{{4}})[-/.](?P<month>[0-9]{{1,2}})(?:[-/.](?P<day>[0-9]{{1,2}}){_CLOCK})?")
_YEAR_LAST = re.compile(
    rf"(?P<first>[0-9]{{1,2}})(?P<mark>[-/.]) ?(?P<second>[0-9]{{1,2}})[-/.] ?(?P<year>[0-9]{{4}}|[0-9]{{2}}){_CLOCK}"
)
_WEEKDAY = re.compile(r"\(?\b(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?\b[.,)]*", re.IGNORECASE)
_QUARTER = re.compile(r"([0-9]{4})[-/ ]?Q([1-4])|Q([1-4])[-/ ]?([0-9]{4})", re.IGNORECASE)
_MONTH_AND_YEAR = re.compile(r"([0-9]{1,2})[-/]([0-9]{4})|([0-9]{4})[-/ ]?M([0-9]{1,2})", re.IGNORECASE)
_DURATION = re.compile(
    r"(?:([0-9]+) ?d(?:ays?)?,? *)?([0-9]{1,6}):([0-5][0-9](?:\.[0-9]+)?)(?::([0-5][0-9](?:\.[0-9]+)?))? ?([ap]m)?",
    re.IGNORECASE,
)
_SPELLED_DURATION = re.compile(r"([0-9]+(?:\.[0-9]+)?) ?(d|h|m|s)(?:ays?|ours?|rs?|in(?:ute)?s?|ec(?:ond)?s?)?[ ,]*")
DAY = datetime.timedelta(days=1)


def to_duration(cell: Any) -> datetime.timedelta | None:
    """A clock time or a length of time, such as 9:30 pm, 36:00:00 or 1h 30min. Two parts are hours and minutes."""
    if isinstance(cell, datetime.timedelta):
        return cell
    text = str(cell)[:60]
    try:
        if match := _DURATION.fullmatch(text):
            days, hours, minutes, seconds = (float(part or 0) for part in match.groups()[:4])
            hours = hours % 12 + 12 * (match[5].casefold() == "pm") if match[5] else hours
            return datetime.timedelta(days, seconds, minutes=minutes, hours=hours)
        if text and not _SPELLED_DURATION.sub("", text):
            sizes = {"d": 86400, "h": 3600, "m": 60, "s": 1}
            return datetime.timedelta(0, sum(float(n) * sizes[unit] for n, unit in _SPELLED_DURATION.findall(text)))
    except OverflowError:
        pass
    return None


def to_date(cell: Any, dayfirst: bool) -> datetime.datetime | None:
    """The cell as a time without a zone (UTC if it had one), or None if it is not a date."""
    try:
        cell = cell.astype("datetime64[us]").item() if isinstance(cell, np.datetime64) else cell
        if isinstance(cell, datetime.datetime):
            moment = datetime.datetime.fromisoformat(cell.isoformat())
        elif isinstance(cell, datetime.date):
            moment = datetime.datetime(cell.year, cell.month, cell.day)
        else:
            moment = _parse(_without_weekday(cell), dayfirst)
        return moment.astimezone(datetime.UTC).replace(tzinfo=None) if moment.tzinfo else moment
    except (ValueError, ArithmeticError):
        return None


def _without_weekday(cell: Any) -> str:
    return " ".join(_WEEKDAY.sub(" ", str(cell)[:100]).split()).strip(" ,")


def _parse(text: str, dayfirst: bool) -> datetime.datetime:
    from dateutil import parser

    if len(text) > 60:
        raise ValueError(text)
    if match := _QUARTER.fullmatch(text):
        return datetime.datetime(int(match[1] or match[4]), 3 * int(match[2] or match[3]) - 2, 1)
    if match := _MONTH_AND_YEAR.fullmatch(text):
        return datetime.datetime(int(match[2] or match[3]), int(match[1] or match[4]), 1)
    if match := _YEAR_FIRST.fullmatch(text):
        year, month, day = int(match["year"]), int(match["month"]), int(match["day"] or 1)
    elif match := _YEAR_LAST.fullmatch(text):
        day, month = int(match["first"]), int(match["second"])
        day, month = (day, month) if dayfirst else (month, day)
        year = int(match["year"]) if len(match["year"]) == 4 else datetime.datetime.strptime(match["year"], "%y").year
    elif re.search(r"[A-Za-z]{3}", text):
        # A date must not depend on the defaults that fill its gaps, except for a month's first day.
        # The order of day and month must be plain too, so one of them has to be a word.
        if not re.search(r"\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)|[0-9][a-z]{3}[0-9]", text.casefold()):
            raise ValueError(text)
        with warnings.catch_warnings(action="ignore"):
            defaults = (datetime.datetime(year, year - 2000, 1) for year in (2001, 2002))
            one, other = (parser.parse(text, default=default, dayfirst=not text[:4].isdigit()) for default in defaults)
        if one != other:
            raise ValueError(text)
        return one
    elif re.fullmatch(r"[0-9]{4}-?W[0-9]{2}", text):
        raise ValueError(text)  # a week is not its Monday
    else:
        return datetime.datetime.fromisoformat(text)
    date = datetime.datetime(year, month, day)
    return parser.parse(match["clock"], default=date) if match["clock"] else date


def to_dates(cells: Sequence[Any], dayfirst: bool | None, place: Callable[[int], str]) -> list[datetime.datetime]:
    """The whole column, under the one order of day and month that fits it."""
    first = _YEAR_LAST.fullmatch(_without_weekday(cells[0]))
    if dayfirst is None and (not first or first["mark"] == "."):
        dayfirst = True
    readings = [
        [to_date(cell, order) for cell in cells] for order in ((True, False) if dayfirst is None else (dayfirst,))
    ]
    complete: list[Any] = [reading for reading in readings if None not in reading]
    if not complete:
        index = max(reading.index(None) for reading in readings)
        raise InputError(
            f"{place(index)}: {quote(cells[index])} is not a number or a date. "
            "Write dates as 2024-01-31, and weeks as 2024-W05."
        )
    rising = [reading for reading in complete if reading == sorted(reading)]
    rising = rising or [reading for reading in complete if reading == sorted(reading, reverse=True)] or complete
    if rising[0] != rising[-1]:
        index = next(i for i, (one, other) in enumerate(zip(*rising)) if one != other)
        raise InputError(
            f"{place(index)}: the date {quote(cells[index])} is ambiguous; the day or the month may come first. "
            "Say which with --dayfirst or --monthfirst (in Python, dayfirst=True or False)."
        )
    return list(rising[0])
