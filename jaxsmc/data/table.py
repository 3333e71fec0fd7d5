"""The table of observations."""

import datetime
import html
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from jaxsmc.data import words
from jaxsmc.data.clock import Clock
from jaxsmc.data.headers import fold
from jaxsmc.data.written import Written
from jaxsmc.errors import InputError, quote, suggest


def title_of(source: str, series: str | None) -> str:
    return source if series is None else f"{source}, series {quote(series)}"


@dataclass(frozen=True, eq=False)
class Data:
    """A table of observations, in order of time. `read_data` makes one.

    `data["cases"]` is a column. NaN in it is "not observed", or censored if the column has `ranges`.

    Attributes:
        times: Each row's time. With dates, it counts `unit`s from `origin`.
        columns: The numeric columns, by header.
        origin: The date of time 0, or None if the times were plain numbers.
        unit: With dates: "day", "week" or "month".
        ranges: For a column with censored cells, each row's lowest and highest value.
        notices: The choices that the reader made.

    Examples:
        >>> len(data), data.times[:3].tolist()
        (8, [0.0, 0.5, 1.0])
    """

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
    offsets: tuple[tuple[float, float], ...] = ()  # as in `Clock`
    texts: dict[str, list[Any]] = field(default_factory=dict)  # the cells of the unreadable columns
    levels: dict[str, tuple[str, ...]] = field(default_factory=dict)  # the words in a column that has at most two
    written: Written = field(default_factory=Written)
    labels: dict[str, list[Any]] = field(default_factory=dict)  # where times repeat, cells that may be a group's levels
    row_names: tuple[str, ...] = ()  # from a first column of words that has no header
    spare: tuple[str, ...] = ()  # headers that are two readings of the same cells, so that a model needs only some
    # With releases: their times, and each column as it stood at each, as [row, release, (value, low, high)].
    released: np.ndarray = field(default_factory=lambda: np.empty(0))
    versions: dict[str, np.ndarray] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not len(self.times):
            raise InputError(f"{self.source}: the table has no rows. Add one for each time.")
        for index in (np.flatnonzero(~(np.diff(self.times) >= 0)) + 1).tolist():
            time, earlier = self.time_text(self.times[index]), self.time_text(self.times[index - 1])
            raise InputError(f"{self.place(index)}: the time {time} comes after {earlier}, so the times are unsorted.")

    @property
    def clock(self) -> Clock:
        return Clock(self.origin, self.unit, self.offsets)

    @property
    def title(self) -> str:
        return title_of(self.source, self.name)

    def limits(self, header: str) -> np.ndarray:
        return self.ranges.get(header, np.full((len(self), 2), np.nan))

    def is_filled(self, header: str) -> np.ndarray:
        """For each row, whether it has a value, a limit or a range."""
        return ~(np.isnan(self[header]) & np.isnan(self.limits(header)[:, 0]))

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, name: str) -> np.ndarray:
        header = self.find(name)
        if header is None:
            raise KeyError(f"no column {quote(name)}.{suggest(name, self.columns)}")
        if header in self.columns:
            return self.columns[header]
        if levels := words.two_levels(self.levels.get(header, ())):
            return self.coded(header, levels).columns[header]
        raise InputError(self.unreadable[header])

    def coded(self, header: str, levels: tuple[str, ...], first: int = 0) -> "Data":
        """With the words in this column as their positions among the levels."""
        cells = words.positions(self.texts[header], levels, first, lambda index: self.place(index, header))
        return self.with_numbers(header, cells, levels)

    def with_numbers(self, header: str, cells: np.ndarray, levels: tuple[str, ...]) -> "Data":
        """In place of a column's words, which were among these levels."""
        others: dict[str, Any] = {
            part: {name: entry for name, entry in getattr(self, part).items() if name != header}
            for part in ("unreadable", "texts", "ranges", "labels")
        }
        coded = {
            name: np.where(np.isnan(own), np.nan, [np.inf, np.nan, np.nan])
            for name, own in self.versions.items()
            if name == header
        }
        others["versions"] = self.versions | coded
        return replace(self, columns=self.columns | {header: cells}, levels=self.levels | {header: levels}, **others)

    @property
    def headers(self) -> list[str]:
        return [*self.columns, *self.unreadable]

    def find(self, name: str, taken: Iterable[str] = ()) -> str | None:
        """The header for `name`: the same text, or else the only one that differs in letter case."""
        if name in self.columns or name in self.unreadable:
            return name
        if not (matches := [header for header in self.headers if fold(header) == fold(name)]):
            return None
        taken = set(taken)
        matches = [header for header in matches if header not in taken]
        rivals = [other for other in taken if fold(other) == fold(name) and other != name and other not in self.headers]
        if len(matches) > 1 or (matches and rivals):
            raise InputError(
                f"{self.source}: the column {quote(matches[0])} is ambiguous. Spell the header exactly as in the model."
            )
        return matches[0] if matches else None

    def place(self, index: int, column: str | None = None) -> str:
        return f"{self.title}, row {self.rows[index]}" + (f", column {quote(column)}" if column else "")

    def time_text(self, time: float) -> str:
        return self.clock.text(time)

    def up_to(self, time: float) -> "Data":
        """Its rows until then."""
        return self._of_rows(slice(int(np.searchsorted(self.times, time, "right"))))

    def _of_rows(self, rows: slice) -> "Data":
        cut: dict[str, Any] = {
            name: {key: cells[rows] for key, cells in getattr(self, name).items()}
            for name in ("columns", "texts", "labels", "versions")
        }
        ranges = {name: limits[rows] for name, limits in self.ranges.items() if not np.isnan(limits[rows]).all()}
        written = replace(self.written, cells={name: cells[rows] for name, cells in self.written.cells.items()})
        return replace(self, times=self.times[rows], rows=self.rows[rows], ranges=ranges, written=written, **cut)

    def as_of(self, time: float) -> "Data | None":
        """Its rows until then, as the releases up to then gave them; or None if there were none."""
        if self.times[0] > time:
            return None
        table, count = self.up_to(time), int(np.searchsorted(self.released, time, "right"))
        if len(self.released) < 2:  # a lone date is only that of the download
            return replace(table, released=np.empty(0), versions={})
        versions = {name: own[:, :count] for name, own in table.versions.items()}
        if not (is_known := np.any([~np.isnan(own).all(axis=(1, 2)) for own in versions.values()], axis=0)).any():
            return None
        return table._at_release(self.released[:count], versions).up_to(table.times[is_known][-1])

    def _at_release(self, released: np.ndarray, versions: dict[str, np.ndarray]) -> "Data":
        """With the last of these as its cells."""
        last = {name: own[:, -1] for name, own in versions.items() if name in self.columns}
        columns = {name: np.where(np.isinf(own[:, 0]), self.columns[name], own[:, 0]) for name, own in last.items()}
        ranges = {name: own[:, 1:] for name, own in last.items() if not np.isnan(own[:, 1:]).all()}
        return replace(self, columns=self.columns | columns, ranges=ranges, versions=versions, released=released)

    def revised_by(self, given: "Data") -> "Data | None":
        """With later releases, which list only what changed; or None if that table is no such thing."""
        later = self.continuing(given)
        released, old = given.released + later.times[0] - given.times[0], int(np.sum(later.times <= self.times[-1]))
        is_later = self.versions and later.versions and released[0] > self.released[-1]
        if not (
            is_later
            and np.isin(later.times[:old], self.times).all()
            and np.diff(self.times).all()
            and np.diff(later.times).all()
        ):
            return None
        table, versions = self.pooled_with(given._of_rows(slice(old, None))) if old < len(later) else self, {}
        for name, own in self.versions.items():
            both = np.pad(own, [(0, len(table) - len(self)), (0, 0), (0, 0)], constant_values=np.nan)
            versions[name] = both = np.pad(both, [(0, 0), (0, len(released)), (0, 0)], "edge")
            if (new := later.versions.get(later.find(name) or "")) is not None:
                places = np.searchsorted(table.times, later.times), slice(len(self.released), None)
                both[places] = np.where(np.isnan(new).all(axis=2, keepdims=True), both[places], new)
        return table._at_release(np.append(self.released, released), versions)

    def followed_by(self, later: "Data") -> "Data":
        """This table with `later`'s rows added."""
        later = self.continuing(later)
        last, first = self.times[-1], later.times[0]
        if later.not_a_series or first <= last:
            problem = "is repeated" if first == last else f"comes after {self.time_text(last)}"
            message = (
                f"{later.place(0)}: the time {self.time_text(first)} {problem}. Give only rows after the last one, or "
                "the whole table."
            )
            raise InputError(later.not_a_series or message)
        return self.pooled_with(later)

    def continuing(self, later: "Data") -> "Data":
        """`later` on this table's clock, with its times read as these were."""
        if found := self.written.read_on(self.times, self.clock, later.written, later.place):
            times, clock = found
            return replace(later, times=times, origin=clock.origin, unit=clock.unit, offsets=clock.offsets)
        if (self.origin is None) != (later.origin is None):
            raise InputError("The new rows and the earlier ones must both have dates, or both have numbers, for times.")
        times = later.times + self.clock.shift_from(later.clock, "The new rows")
        return replace(later, times=times, origin=self.origin, offsets=self.offsets, written=Written())

    def pooled_with(self, later: "Data") -> "Data":
        """The rows of both tables, in order of time."""
        later = self.continuing(later)
        times = np.concatenate([self.times, later.times])
        order = np.argsort(times, kind="stable")
        names = [*self.columns, *(name for name in later.columns if self.find(name) is None)]

        def cells(name: str) -> np.ndarray:
            absent = 1.0 if fold(name) == "copies" else np.nan
            return np.concatenate(
                [table[name] if table.find(name) else np.full(len(table), absent) for table in (self, later)]
            )

        limits = {
            name: np.concatenate([table.limits(table.find(name) or name) for table in (self, later)]) for name in names
        }
        rows = self.rows + tuple(range(max(self.rows) + 1, max(self.rows) + 1 + len(later)))
        return replace(
            self,
            times=times[order],
            columns={name: cells(name)[order] for name in names},
            rows=tuple(rows[index] for index in order),
            origin=later.origin,
            offsets=later.offsets,
            unreadable={**self.unreadable, **later.unreadable},
            texts={},
            labels={},
            released=np.empty(0),
            versions={},
            levels={
                name: levels
                for table in (later, self)
                for name, levels in table.levels.items()
                if name in table.columns
            },
            written=self.written.joined(later.written, order),
            notices=later.notices,
            ranges={name: both[order] for name, both in limits.items() if not np.isnan(both).all()},
        )

    def to_plain(self) -> dict[str, Any]:
        """The table as JSON values. Checkpoints hold a hash of them, so a key that does not apply is left out."""
        ranges = {name: [list(map(repr, row)) for row in limits.tolist()] for name, limits in self.ranges.items()}
        levels = {name: list(levels) for name, levels in self.levels.items() if name in self.columns}
        optional = {"unit": self.unit != "day" and self.unit, "ranges": ranges, "name": self.name, "levels": levels}
        versions = {
            name: np.vectorize(repr)(own.astype(object)).tolist()
            for name, own in self.versions.items()
            if name in self.columns
        }
        optional |= {"versions": versions, "released": versions and self.released.tolist()}
        written = {key: value for key, value in asdict(self.written).items() if key != "released" or value}
        return {key: value for key, value in optional.items() if value} | {
            "reading": {"offsets": self.offsets, "written": written},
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
        reading = plain.get("reading", {"offsets": [], "written": {}})
        return cls(
            *(times, columns, rows, plain["source"], origin),
            unit=unit,
            ranges=ranges,
            name=name,
            offsets=tuple(map(tuple, reading["offsets"])),
            levels={header: tuple(levels) for header, levels in plain.get("levels", {}).items()},
            written=Written(**reading["written"]),
            released=np.array(plain.get("released", []), float),
            versions={header: np.array(own, float) for header, own in plain.get("versions", {}).items()},
        )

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
