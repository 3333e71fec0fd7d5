"""How a table's times relate to the calendar."""

import calendar
import datetime
import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsmc.data.calendar_units import year_and_number
from jaxsmc.data.cells import to_number
from jaxsmc.data.dates import DAY, to_date
from jaxsmc.errors import InputError, quote

SECONDS = {"week": 604800, "day": 86400, "hour": 3600, "minute": 60, "second": 1}


@dataclass(frozen=True)
class Clock:
    origin: datetime.datetime | None = None  # the date of time 0; None when the times are plain numbers
    unit: str = "day"  # or week or month

    def at(self, date: datetime.datetime) -> float:
        assert self.origin is not None
        if self.unit != "month":
            return (date - self.origin) / datetime.timedelta(seconds=SECONDS[self.unit])
        into = (
            (date - datetime.datetime(date.year, date.month, 1)) / DAY / calendar.monthrange(date.year, date.month)[1]
        )
        return 12 * (date.year - self.origin.year) + date.month - self.origin.month + into

    def read(self, given: Any, where: str) -> float:
        """A time that a user gives: a number, or a date or a week if the table had them."""
        if self.origin and self.unit != "day" and (numbered := _numbered(given, self.unit)):
            return self.at(numbered)
        number = float(given) if isinstance(given, numbers.Real) and not isinstance(given, bool) else None
        number = to_number(given, ".") if isinstance(given, str) else number
        if number is not None and math.isfinite(number):
            # The table's own dates may have been written as 20240131.
            compact = self.origin and number % 1 == 0 and 16e6 < number < 22e6 and to_date(f"{number:.0f}", True)
            return self.at(compact) if compact else number
        date = to_date(given, True)
        if date is None or date != (to_date(given, False) or date):
            raise InputError(f"{where}: {quote(given)} must be a number, or a date written as 2024-01-31.")
        if self.origin is None:
            raise InputError(f"{where}: {quote(given)} is a date but the times are numbers. Make it a number.")
        return self.at(date)

    def shift_from(self, other: "Clock", where: str) -> float:
        """What to add to the other clock's times to have them on this one."""
        if self.origin is None or other.origin is None:
            return 0.0
        if self.unit != other.unit:
            raise InputError(f"{where} count time in {other.unit}s, but the data in {self.unit}s. Write both alike.")
        return self.at(other.origin)

    def dates(self, times: Any) -> Any:
        """As NumPy dates, to draw against; or unchanged if the times are plain numbers."""
        if self.origin is None:
            return times
        seconds = np.asarray(times) * (365.25 * 86400 / 12 if self.unit == "month" else SECONDS[self.unit])
        return np.datetime64(self.origin, "s") + np.round(seconds).astype("m8[s]")

    def text(self, time: float) -> str:
        if self.origin is None or self.unit != "day":
            return f"{time:.10g}"
        return (self.origin + DAY * float(time)).isoformat(" ").removesuffix(" 00:00:00")


def _numbered(given: Any, unit: str) -> datetime.datetime | None:
    found = year_and_number(given, marked_week=False) or (unit == "week" and year_and_number(given, marked_week=True))
    if found and unit == "week":
        return datetime.datetime.fromisocalendar(found[0], 1, 1) + 7 * DAY * (found[1] - 1)
    return datetime.datetime(*found, 1) if found and 1 <= found[1] <= 12 else None
