"""The table of observations."""

import datetime
import html
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxsmc.data.clock import Clock
from jaxsmc.data.headers import fold
from jaxsmc.errors import InputError, quote, suggest


@dataclass(frozen=True, eq=False)
class Data:
    """Rows in order of time. NaN is "not observed", or censored if the column has `ranges`."""

    times: np.ndarray
    columns: dict[str, np.ndarray]
    rows: tuple[int, ...]  # each row's number in its source, for messages
    source: str = "data"
    origin: datetime.datetime | None = None  # the date of time 0, when the times were dates
    # Columns that do not hold numbers, each with the error to raise if a model needs it.
    unreadable: dict[str, str] = field(default_factory=dict)
    notices: tuple[str, ...] = ()
    unit: str = "day"  # of the times, when there is an origin: day, week or month
    ranges: dict[str, np.ndarray] = field(default_factory=dict)  # [row, (lowest, highest)]; NaN where not censored
    not_a_series: str | None = None  # the error to raise if a model needs the rows to be one series
    name: str | None = None  # of the series, in a table that held several

    def __post_init__(self) -> None:
        if not len(self.times):
            raise InputError(f"{self.source}: the table has no rows.")
        for index in (np.flatnonzero(~(np.diff(self.times) >= 0)) + 1).tolist():
            time, earlier = self.time_text(self.times[index]), self.time_text(self.times[index - 1])
            raise InputError(f"{self.place(index)}: the time {time} comes after {earlier}, so the times are unsorted.")

    @property
    def clock(self) -> Clock:
        return Clock(self.origin, self.unit)

    def limits(self, header: str) -> np.ndarray:
        return self.ranges.get(header, np.full((len(self), 2), np.nan))

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, name: str) -> np.ndarray:
        header = self.find(name)
        if header is None:
            raise KeyError(f"no column {quote(name)}.{suggest(name, self.columns)}")
        if header in self.unreadable:
            raise InputError(self.unreadable[header])
        return self.columns[header]

    @property
    def headers(self) -> list[str]:
        return [*self.columns, *self.unreadable]

    def find(self, name: str, taken: Iterable[str] = ()) -> str | None:
        """The header for `name`: the same text, or else the only one that differs in letter case."""
        if name in self.headers:
            return name
        taken = set(taken)
        matches = [header for header in self.headers if fold(header) == fold(name) and header not in taken]
        rivals = [other for other in taken if fold(other) == fold(name) and other != name and other not in self.headers]
        if len(matches) > 1 or (matches and rivals):
            raise InputError(
                f"{self.source}: the column {quote(matches[0])} is ambiguous. Spell the header exactly as in the model."
            )
        return matches[0] if matches else None

    def place(self, index: int, column: str | None = None) -> str:
        return f"{self.source}, row {self.rows[index]}" + (f", column {quote(column)}" if column else "")

    def time_text(self, time: float) -> str:
        return self.clock.text(time)

    def followed_by(self, later: "Data") -> "Data":
        """This table with `later`'s rows added."""
        if (self.origin is None) != (later.origin is None):
            raise InputError("The new rows and the earlier ones must both have dates, or both have numbers, for times.")
        shift = self.clock.shift_from(later.clock, "The new rows")
        last = self.time_text(self.times[-1])
        if later.not_a_series or later.times[0] + shift <= self.times[-1]:
            raise InputError(
                later.not_a_series
                or f"{later.place(0)}: the time {self.time_text(later.times[0] + shift)} "
                f"{'is repeated' if later.times[0] + shift == self.times[-1] else f'comes after {last}'}. Give only "
                "rows later than the last one fitted."
            )
        names = [*self.columns, *(name for name in later.columns if self.find(name) is None)]

        def column(table: Data, name: str) -> np.ndarray:
            return table[name] if table.find(name) else np.full(len(table), np.nan)

        def both_limits(name: str) -> np.ndarray:
            return np.concatenate([table.limits(table.find(name) or name) for table in (self, later)])

        return Data(
            np.concatenate([self.times, later.times + shift]),
            {name: np.concatenate([column(self, name), column(later, name)]) for name in names},
            self.rows + tuple(range(self.rows[-1] + 1, self.rows[-1] + 1 + len(later))),
            self.source,
            self.origin,
            {**self.unreadable, **later.unreadable},
            later.notices,
            self.unit,
            {name: limits for name in names if not np.isnan(limits := both_limits(name)).all()},
            name=self.name,
        )

    def to_plain(self) -> dict[str, Any]:
        """The table as JSON values. Checkpoints hold a hash of them, so a key that does not apply is left out."""
        ranges = {name: [list(map(repr, row)) for row in limits.tolist()] for name, limits in self.ranges.items()}
        optional = {"unit": self.unit != "day" and self.unit, "ranges": ranges, "name": self.name}
        return {key: value for key, value in optional.items() if value} | {
            "times": self.times.tolist(),
            "columns": {
                name: [None if np.isnan(cell) else cell for cell in cells.tolist()]
                for name, cells in self.columns.items()
            },
            "rows": list(self.rows),
            "source": self.source,
            "origin": self.origin.isoformat() if self.origin else None,
        }

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> "Data":
        columns = {name: np.array(cells, dtype=float) for name, cells in plain["columns"].items()}
        origin = datetime.datetime.fromisoformat(plain["origin"]) if plain["origin"] else None
        ranges = {name: np.array(limits, dtype=float) for name, limits in plain.get("ranges", {}).items()}
        times, rows = np.array(plain["times"], dtype=float), tuple(plain["rows"])
        unit, name = plain.get("unit", "day"), plain.get("name")
        return cls(times, columns, rows, plain["source"], origin, unit=unit, ranges=ranges, name=name)

    def __repr__(self) -> str:
        span = f"{self.time_text(self.times[0])} to {self.time_text(self.times[-1])}"
        return f"Data({len(self)} rows from {span}; columns {', '.join(self.columns)})"

    def _repr_html_(self) -> str:
        head = "".join(f"<th>{html.escape(name)}</th>" for name in ("time", *self.columns))
        body = ""
        for index, time in enumerate(self.times[:20]):
            cells = ["" if np.isnan(cells[index]) else f"{cells[index]:.10g}" for cells in self.columns.values()]
            body += "<tr>" + "".join(f"<td>{cell}</td>" for cell in (self.time_text(time), *cells)) + "</tr>"
        return f"<table><tr>{head}</tr>{body}</table><p>{len(self)} rows</p>"
