"""How a table's times relate to the calendar."""

import calendar
import datetime
import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsmc.data.calendar_units import has_week, no_such_week, week_start, year_and_number
from jaxsmc.data.cells import to_number
from jaxsmc.data.dates import DAY, to_date
from jaxsmc.errors import InputError, quote

SECONDS = {"week": 604800, "day": 86400, "hour": 3600, "minute": 60, "second": 1}


@dataclass(frozen=True)
class Clock:
    origin: datetime.datetime | None = None  # the date of time 0; None when the times are plain numbers
    unit: str = "day"  # or week or month. Weeks are the CDC's if the origin is a Sunday, and otherwise ISO's
    # If the times had zones, the origin is in UTC, and these are each offset from it, with the time that it begins.
    offsets: tuple[tuple[float, float], ...] = ()

    @property
    def is_mmwr(self) -> bool:
        return self.origin is not None and self.origin.weekday() == calendar.SUNDAY

    def _offset(self, time: float) -> datetime.timedelta:
        held = [hours for index, (since, hours) in enumerate(self.offsets) if since <= time or not index]
        return datetime.timedelta(hours=held[-1] if held else 0)

    def at(self, date: datetime.datetime) -> float:
        """A plain date is in the table's zone; and if the table has none, its times are in the date's."""
        assert self.origin is not None
        offset, date = date.utcoffset(), date.replace(tzinfo=None)
        if self.offsets:
            date -= self._offset((date - self._offset(math.inf) - self.origin) / DAY) if offset is None else offset
        if self.unit != "month":
            return (date - self.origin) / datetime.timedelta(seconds=SECONDS[self.unit])
        into = (
            (date - datetime.datetime(date.year, date.month, 1)) / DAY / calendar.monthrange(date.year, date.month)[1]
        )
        return 12 * (date.year - self.origin.year) + date.month - self.origin.month + into

    def read(self, given: Any, where: str) -> float:
        """A time that a user gives: a number, or a date or a week if the table had them.

        On a clock of weeks or months, a date stands for the period that holds it.
        """
        if self.origin and self.unit != "day" and (numbered := self._numbered(given, where)):
            return self.at(numbered)
        number = float(given) if isinstance(given, numbers.Real) and not isinstance(given, bool) else None
        number = to_number(given, ".") if isinstance(given, str) else number
        if number is not None and math.isfinite(number):
            # The table's own dates may have been written as 20240131.
            compact = self.origin and number % 1 == 0 and 16e6 < number < 22e6 and to_date(f"{number:.0f}", True)
            return self._holding(compact) if compact else number
        if week := self.unit != "month" and year_and_number(given, marked_week=True):
            if self.origin is None or not has_week(*week, False):
                raise InputError(f"{where}: {quote(given)} is no week on the data's clock. Make it a number or a date.")
            return self.at(week_start(*week, False))
        date = to_date(given, True)
        if date is None or date != (to_date(given, False) or date):
            raise InputError(f"{where}: {quote(given)} must be a number, or a date written as 2024-01-31.")
        if self.origin is None:
            raise InputError(
                f"{where}: {quote(given)} is a date but the times are numbers. Make it a number, or give the times as "
                "dates. If it is a subtraction, put spaces in it."
            )
        return self._holding(date)

    def _holding(self, date: datetime.datetime) -> float:
        return self.at(date) if self.unit == "day" else float(math.floor(self.at(date)))

    def _numbered(self, given: Any, where: str) -> datetime.datetime | None:
        found = year_and_number(given, marked_week=False)
        if self.unit == "month":
            return datetime.datetime(*found, 1) if found and 1 <= found[1] <= 12 else None
        found = found or year_and_number(given, marked_week=True)
        if found and not has_week(*found, self.is_mmwr):
            raise no_such_week(where, found[0], self.is_mmwr)
        return found and week_start(*found, self.is_mmwr)

    def shift_from(self, other: "Clock", where: str) -> float:
        """What to add to the other clock's times to have them on this one."""
        if self.origin is None or other.origin is None:
            return 0.0
        if self.unit != other.unit:
            raise InputError(f"{where} count time in {other.unit}s, but the data in {self.unit}s. Write both alike.")
        if self.unit == "week" and self.is_mmwr != other.is_mmwr:  # the weeks' numbers are what the two share
            return self.at(week_start((other.origin + 10 * DAY).year, 0, self.is_mmwr))
        zone = datetime.timezone(other._offset(0))
        return self.at(other.origin.replace(tzinfo=datetime.UTC).astimezone(zone) if other.offsets else other.origin)

    def dates(self, times: Any) -> Any:
        """As NumPy dates, to draw against; or unchanged if the times are plain numbers."""
        if self.origin is None:
            return times
        if self.unit != "month":
            return np.datetime64(self.origin, "s") + np.round(np.asarray(times) * SECONDS[self.unit]).astype("m8[s]")
        whole, part = np.divmod(times, 1)
        first, after = ((np.datetime64(self.origin, "M") + whole.astype(int) + n).astype("M8[s]") for n in (0, 1))
        return first + (after - first) * part

    def text(self, time: float) -> str:
        if self.origin is None or self.unit != "day":
            return f"{time:.10g}"
        return (self.origin + DAY * float(time) + self._offset(time)).isoformat(" ").removesuffix(" 00:00:00")


def is_date(text: str) -> bool:
    """Whether some clock could read it as one, or as a week."""
    return any(to_date(text, order) or year_and_number(text, order) for order in (True, False))
