"""Reading dates and clock times, without guessing between day and month."""

import datetime
import itertools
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
_NAMED_OFFSET = re.compile(r"\(?\b(?:GMT|UTC?) ?([-+−])([0-9]{1,2}):?([0-5][0-9])?\b\)?(?: \(.*\))?")
_ZONE_HOURS = {
    **{"UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3},
    **{"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
    **{"AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
}
_FAR_SHORTER = 10  # times, that the span must be for a year-first reading to rival another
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


def to_date(cell: Any, dayfirst: bool, yearfirst: bool = False) -> datetime.datetime | None:
    """With its zone, if it has one; None if it is not a date. `yearfirst` is for a year of two digits."""
    try:
        cell = cell.astype("datetime64[us]").item() if isinstance(cell, np.datetime64) else cell
        if isinstance(cell, datetime.datetime):
            moment = datetime.datetime.fromisoformat(cell.isoformat())
        elif isinstance(cell, datetime.date):
            moment = datetime.datetime(cell.year, cell.month, cell.day)
        else:
            moment = _parse(_without_weekday(cell), dayfirst, yearfirst)
        return (
            moment.replace(tzinfo=datetime.timezone(offset)) if (offset := moment.utcoffset()) is not None else moment
        )
    except (ValueError, ArithmeticError):
        return None


def _without_weekday(cell: Any) -> str:
    return " ".join(_WEEKDAY.sub(" ", str(cell)[:100]).split()).strip(" ,")


def _parse(text: str, dayfirst: bool, yearfirst: bool) -> datetime.datetime:
    # dateutil would take GMT+1 as POSIX does, for an hour behind.
    text = _NAMED_OFFSET.sub(
        lambda match: f"{'+' if match[1] == '+' else '-'}{int(match[2]):02}:{match[3] or '00'}", text
    )
    if len(text) > 60:
        raise ValueError(text)
    if match := _QUARTER.fullmatch(text):
        return datetime.datetime(int(match[1] or match[4]), 3 * int(match[2] or match[3]) - 2, 1)
    if match := _MONTH_AND_YEAR.fullmatch(text):
        return datetime.datetime(int(match[2] or match[3]), int(match[1] or match[4]), 1)
    if match := _YEAR_FIRST.fullmatch(text):
        year, month, day = int(match["year"]), int(match["month"]), int(match["day"] or 1)
    elif match := _YEAR_LAST.fullmatch(text):
        order = ("first", "second", "year") if yearfirst else ("year", "second", "first")
        order = order if yearfirst or dayfirst else ("year", "first", "second")
        digits, month, day = match[order[0]], int(match[order[1]]), int(match[order[2]])
        year = int(digits) if len(digits) == 4 else datetime.datetime.strptime(digits, "%y").year
    elif re.search(r"[A-Za-z]{3}", text):
        # A date must not depend on the defaults that fill its gaps, except for a month's first day.
        # The order of day and month must be plain too, so one of them has to be a word.
        if not re.search(r"\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)|[0-9][a-z]{3}[0-9]", text.casefold()):
            raise ValueError(text)
        first = {"yearfirst": yearfirst, "dayfirst": not (yearfirst or text[:4].isdigit())}
        first_try, other = (
            _by_dateutil(text, datetime.datetime(year, year - 2000, 1), **first) for year in (2001, 2002)
        )
        if first_try != other:
            raise ValueError(text)
        return first_try
    elif re.fullmatch(r"[0-9]{4}-?W[0-9]{2}", text):
        raise ValueError(text)  # a week is not its Monday
    else:
        return datetime.datetime.fromisoformat(text)
    date = datetime.datetime(year, month, day)
    return _by_dateutil(match["clock"], date) if match["clock"] else date


def _by_dateutil(text: str, default: datetime.datetime, **order: bool) -> datetime.datetime:
    from dateutil import parser

    def zone(name: str | None, seconds: int | None) -> int | None:
        return 3600 * _ZONE_HOURS[name] if seconds is None and name in _ZONE_HOURS else seconds

    with warnings.catch_warnings(action="ignore"):
        return parser.parse(text, default=default, tzinfos=zone, **order)


def to_dates(
    cells: Sequence[Any], dayfirst: bool | None, place: Callable[[int], str], starts: Sequence[int] = ()
) -> list[datetime.datetime]:
    """The whole column, under the one order of day, month and year that fits it. Further series begin at `starts`."""
    first = _YEAR_LAST.fullmatch(_without_weekday(cells[0]))
    is_open = dayfirst is None and first and first["mark"] != "."
    orders = [(order, False) for order in ((True, False) if is_open else (dayfirst is not False,))]
    orders += [(False, True)] * (not dayfirst and not re.search(r"\b[0-9]{4}", str(cells[0])))
    distinct = {str(cell): cell for cell in cells}
    known = {order: {text: to_date(cell, *order) for text, cell in distinct.items()} for order in orders}
    readings: dict[tuple[bool, bool], list[Any]] = {
        order: [dates[str(cell)] for cell in cells] for order, dates in known.items()
    }
    complete = {order: _in_one_zone(dates) for order, dates in readings.items() if None not in dates}
    if not complete:
        index = max(dates.index(None) for (_, yearfirst), dates in readings.items() if not yearfirst)
        raise InputError(
            f"{place(index)}: {quote(cells[index])} is not a number or a date. "
            "Write dates as 2024-01-31, and weeks as 2024-W05."
        )
    clashes = {order: _first_wrong_weekday(cells, dates) for order, dates in complete.items()}
    if (index := max(clashes.values())) < len(cells):
        raise InputError(f"{place(index)}: in {quote(cells[index])}, the weekday is not that date's. Correct one.")
    complete = {order: dates for order, dates in complete.items() if clashes[order] == len(cells)}

    rival, usual = complete.pop((False, True), None), list(complete.values())
    rising, falling = (
        [order for order in usual if _is_sorted(order, starts, backwards)] for backwards in (False, True)
    )
    if rival and any(_is_sorted(rival, starts, backwards) for backwards in (False, True)) and not (rising or falling):
        return rival
    best = rising or falling or usual or [rival or []]
    if rival and dayfirst is None and all(_FAR_SHORTER * _span(rival) < _span(order) for order in best):
        raise InputError(
            f"{place(0)}: the date {quote(cells[0])} is ambiguous; the year may come first or last. Write it with four "
            "digits. If it comes last, --dayfirst or --monthfirst (dayfirst=True or False) also says so."
        )
    for index in (index for index, pair in enumerate(zip(best[0], best[-1])) if pair[0] != pair[1]):
        raise InputError(
            f"{place(index)}: the date {quote(cells[index])} is ambiguous; the day or the month may come first. "
            "Say which with --dayfirst or --monthfirst (in Python, dayfirst=True or False)."
        )
    return best[0]


def _in_one_zone(dates: list[datetime.datetime]) -> list[datetime.datetime]:
    """Beside zoned times, a plain one is in the zone of the last before it."""
    zone = next((date.tzinfo for date in dates if date.tzinfo), None)
    return [date.replace(tzinfo=(zone := date.tzinfo or zone)) for date in dates]


def _first_wrong_weekday(cells: Sequence[Any], dates: list[datetime.datetime]) -> int:
    named = ((index, _WEEKDAY.search(cell)) for index, cell in enumerate(cells) if isinstance(cell, str))
    days = "mon", "tue", "wed", "thu", "fri", "sat", "sun"
    return next((n for n, name in named if name and days[dates[n].weekday()] not in name[0].casefold()), len(cells))


def _is_sorted(dates: list[datetime.datetime], starts: Sequence[int], backwards: bool) -> bool:
    parts = (dates[begin:end] for begin, end in itertools.pairwise([0, *starts, len(dates)]))
    return all(part == sorted(part, reverse=backwards) for part in parts)


def _span(dates: list[datetime.datetime]) -> datetime.timedelta:
    return max(dates) - min(dates)
