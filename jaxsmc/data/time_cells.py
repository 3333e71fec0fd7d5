"""Reading one column as times."""

import datetime
import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxsmc.data import calendar_units
from jaxsmc.data.cells import is_missing, is_number, to_number
from jaxsmc.data.clock import SECONDS, Clock
from jaxsmc.data.dates import DAY, to_date, to_dates, to_duration
from jaxsmc.data.headers import UNITS, stated_unit, time_kind
from jaxsmc.errors import InputError, quote

_FIRST_SERIAL = 10_000  # May 1927, as a spreadsheet counts days
_LABELLED = re.compile(r"(w|wk|week|d|day|m|month|q|t)[-_ .]?([0-9]{1,4})", re.IGNORECASE)
_SHORT_MONTH = re.compile(r"([A-Za-z]{3,9})[-' ]+([0-9]{2})")


@dataclass(frozen=True)
class Times:
    """The rows' times as numbers, and the clock that they are on."""

    values: np.ndarray
    headers: tuple[str, ...]
    clock: Clock = field(default_factory=Clock)
    unit: str | None = None  # of `values`, where known
    chosen: str = ""  # how they were read, where that was a choice
    elapsed: bool = False  # whether they were clock times or durations


def looks_like_time(cell: Any) -> bool:
    return bool(
        is_number(cell)
        or any(to_date(cell, order) for order in (True, False))
        or to_date(cell, False, yearfirst=True)
        or to_duration(cell) is not None
        or any(calendar_units.year_and_number(cell, marked) for marked in (True, False))
        or calendar_units.month_number(cell)
        or _LABELLED.fullmatch(str(cell))
        or _month_and_short_year(cell)
    )


def from_dates(dates: list[datetime.datetime], headers: tuple[str, ...], chosen: str = "") -> Times:
    origin = min(dates)
    days, offsets = [(date - origin) / DAY for date in dates], []
    if origin.tzinfo:
        hours = sorted((day, 24 * ((date.utcoffset() or 0 * DAY) / DAY)) for day, date in zip(days, dates))
        offsets = [next(alike) for _, alike in itertools.groupby(hours, lambda pair: pair[1])]
        origin = origin.astimezone(datetime.UTC).replace(tzinfo=None)
    return Times(np.array(days), headers, Clock(origin, offsets=tuple(offsets)), "day", chosen)


def from_numbered(
    numbered: list[calendar_units.Numbered],
    unit: str,
    headers: tuple[str, ...],
    row_at: Callable[[int], str],
    iso: bool = False,
) -> Times:
    (year, number), kind, doubt = min(numbered), "months", ""
    if unit == "month":
        counts, origin = calendar_units.count_months(numbered)
    else:
        names = " ".join(headers).casefold()
        mmwr = calendar_units.are_mmwr(numbered, names, iso)
        for index in (index for index, week in enumerate(numbered) if not calendar_units.has_week(*week, mmwr)):
            raise calendar_units.no_such_week(row_at(index), numbered[index][0], mmwr)
        (counts, origin), kind = calendar_units.count_weeks(numbered, mmwr), "MMWR weeks" if mmwr else "ISO weeks"
        if all(week < 53 for _, week in numbered) and counts != calendar_units.count_weeks(numbered, not mmwr)[0]:
            other = "ISO" if mmwr else "MMWR"
            doubt = f". {other} weeks have week 53 in other years; for those, put {other} in the header"
    chosen = f"in {kind} of equal length, with {unit} {number} of {year} as time {number}{doubt}"
    return Times(np.array(counts, float), headers, Clock(origin, unit), unit, chosen)


@dataclass(frozen=True)
class TimeColumn:
    """The cells of a column that may hold times."""

    header: str
    cells: list[Any]
    row_at: Callable[[int], str]
    source: str
    decimal: str
    dayfirst: bool | None
    starts: Sequence[int] = ()  # where further series begin

    def place(self, index: int) -> str:
        return f"{self.row_at(index)}, column {quote(self.header)}"

    def part(self, chosen: slice) -> "TimeColumn":
        """Of one series."""
        return replace(
            self, cells=self.cells[chosen], row_at=lambda index: self.row_at(chosen.start + index), starts=()
        )

    def read(self) -> Times:
        for index, cell in enumerate(self.cells):
            if is_missing(cell):
                raise InputError(f"{self.place(index)}: the time is missing. Give the row its time.")
        return self._numbered() or self._numbers() or self._durations() or self._labels() or self._dates()

    def _all(self, read: Any) -> list[Any]:
        """Every cell's reading, or nothing if one has none."""
        found = []
        for cell in self.cells:
            if (parsed := read(cell)) is None:
                return []
            found.append(parsed)
        return found

    def _numbered(self) -> Times | None:
        kind, headers = time_kind(self.header), (self.header,)
        if weeks := self._all(lambda cell: calendar_units.year_and_number(cell, marked_week=True)):
            return from_numbered(weeks, "week", headers, self.row_at, iso=all("-W" in cell for cell in self.cells))
        numbered = self._all(lambda cell: calendar_units.year_and_number(cell, marked_week=False))
        if not numbered or (not all(number for _, number in numbered) and kind != "week"):
            return None
        most, plain = max(number for _, number in numbered), is_number(self.cells[0])
        if plain and any("." in f"{cell}".removesuffix(".0") for cell in self.cells) and kind not in ("week", "month"):
            return None  # years with a fraction
        if plain and kind not in ("week", "month", "date", None):
            # Under another name these may be true numbers, unless they leap at a year's end as codes do.
            years = {year for year, _ in numbered}
            if len(years) == 1 or len(years) > len(numbered) / 2 + 1 or most not in (12, 52, 53):
                return None
        if kind == "week" or (most > 12 and kind != "month"):
            return from_numbered(numbered, "week", headers, self.row_at)
        return from_numbered(numbered, "month", headers, self.row_at) if plain and most <= 12 else None

    def _numbers(self) -> Times | None:
        values = [to_number(cell, self.decimal) for cell in self.cells]
        if values[0] is None:
            return None
        if None in values:
            index = values.index(None)
            raise InputError(f"{self.place(index)}: {quote(self.cells[index])} is not a number. Correct it.")
        texts, kind = [f"{value:.15g}" for value in values], time_kind(self.header)
        # 20240131 is a date; under `time`, only if it is a likely one.
        if all(len(text) == 8 and (kind == "date" or text[:2] in ("19", "20")) for text in texts):
            dates = [date for text in texts if text.isdigit() and (date := to_date(text, True))]
            if len(dates) == len(texts):
                return from_dates(dates, (self.header,), "" if kind == "date" else "as dates, and so in days")
        numbers = np.array(values, float)
        serial = kind == "date" and numbers.min() > _FIRST_SERIAL
        chosen = "as plain numbers; if they are a spreadsheet's serial dates, format them as dates" * bool(serial)
        return Times(numbers, (self.header,), unit=stated_unit(self.header), chosen=chosen)

    def _durations(self) -> Times | None:
        if not (durations := self._all(to_duration)):
            return None
        stated = stated_unit(self.header)
        unit = stated if stated in SECONDS else "day" if isinstance(self.cells[0], datetime.timedelta) else "hour"
        seconds, form = np.array([duration.total_seconds() for duration in durations]), ""
        if all(str(cell).count(":") == 1 for cell in self.cells):
            short = unit in ("minute", "second")
            seconds, form = (seconds / 60, "as minutes:seconds, ") if short else (seconds, "as hours:minutes, ")
        return Times(seconds / SECONDS[unit], (self.header,), unit=unit, chosen=f"{form}in {unit}s", elapsed=True)

    def _labels(self) -> Times | None:
        """Such as `March` or `Week 3`, with no year."""
        if months := self._all(calendar_units.month_number):
            return Times(np.array(months, float), (self.header,), unit="month", chosen="in months, January being 1")
        labels = self._all(lambda cell: _LABELLED.fullmatch(str(cell)))
        if len({label[1].casefold() for label in labels}) != 1:
            return None
        unit = next((unit for unit in UNITS if unit[0] == labels[0][1][0].casefold()), None)
        return Times(np.array([float(label[2]) for label in labels]), (self.header,), unit=unit)

    def _dates(self) -> Times:
        # Jan-21 is how spreadsheets show a month; where a month recurs with the next number, it is a day.
        months = self._all(_month_and_short_year)
        gaps = np.diff(sorted({12 * date.year + date.month for date in months}))
        follow_on = len(gaps) and gaps.max() < 12
        if follow_on or len({date.month for date in months}) > len({date.year for date in months}):
            dates = months
        else:
            dates = to_dates(self.cells, self.dayfirst, self.place, self.starts)
        monthly = all(date.day == 1 for date in dates) and len(str(self.cells[0])) < 10
        misleading = monthly or time_kind(self.header) in ("year", "quarter", "month", "week")
        return from_dates(dates, (self.header,), "as dates, and so in days from the first row" if misleading else "")


def _month_and_short_year(cell: Any) -> datetime.datetime | None:
    match = _SHORT_MONTH.fullmatch(str(cell))
    month = match and calendar_units.month_number(match[1])
    return datetime.datetime.strptime(match[2], "%y").replace(month=month) if match and month else None
