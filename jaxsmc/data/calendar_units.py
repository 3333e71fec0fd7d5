"""Weeks and months that are numbered within a year, counted evenly across the year's end."""

import calendar
import datetime
import re
from collections.abc import Sequence
from typing import Any

from jaxsmc.data.dates import DAY

Numbered = tuple[int, int]  # a year, and a week or a month in it

_YEAR = r"(?P<year>(?:1[6-9]|2[01])[0-9]{2})"
_WEEK_WORD = r"(?:w|wk|week|ew|kw|cw)[-_ .]?"
_WEEKS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"{_YEAR}[-_/ ,]*{_WEEK_WORD}(?P<number>[0-9]{{1,2}})",
        rf"{_WEEK_WORD}(?P<number>[0-9]{{1,2}})(?:[-_/ ,]+| of ){_YEAR}",
    )
]
_UNMARKED = [
    re.compile(pattern)
    for pattern in (
        rf"{_YEAR}[-_/ ](?P<number>[0-9]{{1,2}})",
        rf"{_YEAR}\.?(?P<number>[0-9]{{2}})",
        rf"(?P<number>[0-9]{{1,2}})[-/]{_YEAR}",
    )
]
_MONTHS = {
    name.casefold(): number
    for names in (calendar.month_name, calendar.month_abbr, [""] * 9 + ["Sept"])
    for number, name in enumerate(names)
    if name
}


def year_and_number(cell: Any, marked_week: bool) -> Numbered | None:
    """From 2021-W05 if `marked_week`; otherwise from 2021-05, 202105 or 5/2021, which may be a week or a month."""
    text = f"{cell:.10g}" if isinstance(cell, float) else str(cell)
    match = next(filter(None, (one.fullmatch(text) for one in (_WEEKS if marked_week else _UNMARKED))), None)
    return (int(match["year"]), int(match["number"])) if match and int(match["number"]) <= 53 else None


def month_number(cell: Any) -> int | None:
    return _MONTHS.get(str(cell).casefold().rstrip("."))


def _weeks_in(year: int, last_seen: int, sunday_first: bool | None) -> int:
    """ISO years and the CDC's, whose weeks start on Sunday, differ in which of them have a week 53."""
    iso = datetime.date(year, 12, 28).isocalendar().week
    cdc = 53 if 2 in (datetime.date(year, 1, 1).weekday(), datetime.date(year, 12, 31).weekday()) else 52
    if sunday_first is None:
        return max(last_seen, min(iso, cdc) if last_seen == 52 else iso)
    return max(last_seen, cdc if sunday_first else iso)


def count_weeks(weeks: Sequence[Numbered], sunday_first: bool | None) -> tuple[list[int], datetime.datetime]:
    """Week numbers that run on past the first year's end, and the Monday of week 0."""
    first, (last_year, _), before = min(weeks)[0], max(weeks), {}
    total = 0
    for year in range(first, last_year + 1):
        before[year] = total
        total += _weeks_in(year, max((week for seen, week in weeks if seen == year), default=0), sunday_first)
    # Anchored at the last year, where later rows and forecasts join on.
    origin = datetime.datetime.fromisocalendar(last_year, 1, 1) - 7 * DAY * (before[last_year] + 1)
    return [before[year] + week for year, week in weeks], origin


def count_months(months: Sequence[Numbered]) -> tuple[list[int], datetime.datetime]:
    """Month numbers that run on past the first year's end, and the first day of month 0."""
    first = min(months)[0]
    return [12 * (year - first) + month for year, month in months], datetime.datetime(first - 1, 12, 1)
