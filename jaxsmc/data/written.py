"""How a table was written, so that later rows can be read alike."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxsmc.data.clock import Clock
from jaxsmc.data.dates import DAY
from jaxsmc.data.headers import fold
from jaxsmc.data.time_cells import TimeColumn
from jaxsmc.data.time_columns import by_headers
from jaxsmc.errors import InputError


@dataclass(frozen=True)
class Written:
    # The reader's options.
    time: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    by: str | None = None
    # Unless the times were plain numbers: the text of the columns that might have given them, and those that did.
    cells: dict[str, list[str]] = field(default_factory=dict)
    used: list[str] = field(default_factory=list)
    released: str | None = None  # the reader's option

    def _matched(self, later: "Written") -> dict[str, list[str]]:
        """Both tables' cells, if the later has the same columns and no option that says otherwise."""
        theirs = {fold(header): cells for header, cells in later.cells.items()}
        both = {name: own + theirs[fold(name)] for name, own in self.cells.items() if fold(name) in theirs}
        return both if set(self.used) <= set(both) and later.dayfirst in (None, self.dayfirst) else {}

    def read_on(
        self, times: np.ndarray, clock: Clock, later: "Written", row_at: Callable[[int], str]
    ) -> tuple[np.ndarray, Clock] | None:
        """The later times, from reading both tables as one; or None if they are not written alike."""
        columns = [
            TimeColumn(header, cells, lambda _: "", "", self.decimal or ".", self.dayfirst)
            for header, cells in self._matched(later).items()
        ]
        try:
            whole = by_headers(columns, self.used) if columns else None
        except InputError:
            return None
        if whole is None:
            return None
        shifts = whole.values[: len(times)] - times
        if np.ptp(shifts) > 1e-6 or (clock.origin and clock.unit != whole.clock.unit):
            raise InputError(
                f"{row_at(0)}: beside these rows, the earlier times would be read in another way. Fit the whole table."
            )
        if clock.origin and whole.clock.origin and clock.unit == "week":  # a week 53 may have shown the calendar
            clock = replace(clock, origin=whole.clock.origin + 7 * DAY * round(shifts[0]))
        if clock.offsets:
            clock = replace(clock, offsets=tuple((since - shifts[0], hours) for since, hours in whole.clock.offsets))
        return whole.values[len(times) :] - shifts[0], clock

    def joined(self, later: "Written", order: Any) -> "Written":
        return replace(self, cells={name: [cells[n] for n in order] for name, cells in self._matched(later).items()})
