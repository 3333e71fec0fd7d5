"""Weeks and months that are numbered within a year, counted evenly across the year's end."""

import calendar
import datetime
import re
from collections.abc import Sequence
from typing import Any

from jaxsmc.data.dates import DAY
from jaxsmc.errors import InputError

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
    match = next(filter(None, (pattern.fullmatch(text) for pattern in (_WEEKS if marked_week else _UNMARKED))), None)
    return (int(match["year"]), int(match["number"])) if match and int(match["number"]) <= 53 else None


def is_season(cell: Any) -> bool:
    """As 2011/12 is, though it could pass for a month."""
    years = re.fullmatch(rf"{_YEAR} ?[-/–] ?(?:[0-9]{{2}})?(?P<next>[0-9]{{2}})", str(cell))
    return years is not None and (int(years["year"]) + 1) % 100 == int(years["next"])


def month_number(cell: Any) -> int | None:
    return _MONTHS.get(str(cell).casefold().rstrip("."))


def week_start(year: int, week: int, mmwr: bool) -> datetime.datetime:
    """Week 1 holds 4 January, both for ISO's weeks, which start on Monday, and for the CDC's, which start on Sunday."""
    fourth = datetime.datetime(year, 1, 4)
    return fourth + DAY * (7 * (week - 1) - (fourth.weekday() + mmwr) % 7)


def has_week(year: int, week: int, mmwr: bool) -> bool:
    return week_start(year, week, mmwr) < week_start(year + 1, 1, mmwr)


def no_such_week(place: str, year: int, mmwr: bool) -> InputError:
    other = "If the weeks are ISO's, put ISO" if mmwr else "If the weeks are the CDC's, put MMWR"
    remedy = (
        f"{other} in the time column's header; otherwise correct it" if has_week(year, 53, not mmwr) else "Correct it"
    )
    return InputError(f"{place}: {year} has no {'MMWR' if mmwr else 'ISO'} week 53. {remedy}.")


def are_mmwr(weeks: Sequence[Numbered], names: str, written_as_iso: bool) -> bool:
    """By what the columns are called, or else by a week 53 that only one calendar has."""
    if "mmwr" in names or "cdc" in names or "iso" in names:
        return "iso" not in names
    usual = "epi" in names
    fits = [all(has_week(*week, mmwr) for week in set(weeks)) for mmwr in (usual, not usual)]
    return usual != (fits == [False, True] and (usual or not written_as_iso))


def count_weeks(weeks: Sequence[Numbered], mmwr: bool) -> tuple[list[int], datetime.datetime]:
    """Week numbers that run on past the first year's end, and the first day of week 0."""
    origin = week_start(min(weeks)[0], 0, mmwr)
    return [(week_start(*week, mmwr) - origin).days // 7 for week in weeks], origin


def count_months(months: Sequence[Numbered]) -> tuple[list[int], datetime.datetime]:
    """Month numbers that run on past the first year's end, and the first day of month 0."""
    first = min(months)[0]
    return [12 * (year - first) + month for year, month in months], datetime.datetime(first - 1, 12, 1)
