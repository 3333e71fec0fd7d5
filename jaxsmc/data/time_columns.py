"""Finding a table's times: in one column, or in several that give them together."""

import contextlib
import datetime
import itertools
from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np

from jaxsmc.data.clock import SECONDS
from jaxsmc.data.dates import DAY
from jaxsmc.data.headers import UNITS, fold, is_plain_time_name
from jaxsmc.data.time_cells import TimeColumn, Times, from_dates, from_numbered
from jaxsmc.errors import InputError

# The most of each unit that can stand beside the next coarser one.
_CYCLES = {"quarter": 4, "month": 12, "week": 53, "day": 366, "hour": 24, "minute": 60, "second": 60}


def choose_time(columns: list[TimeColumn], needed: Collection[str], told: bool) -> Times:
    """`told` means that the user named these columns. All the series of a table get one clock."""
    if len(columns) == 1 or not columns[0].starts:
        return _of_one_series(columns, needed, told)
    edges = itertools.pairwise([0, *columns[0].starts, len(columns[0].cells)])
    longest = slice(*max(edges, key=lambda pair: pair[1] - pair[0]))
    return by_headers(columns, _of_one_series([column.part(longest) for column in columns], needed, told).headers)


def by_headers(columns: list[TimeColumn], headers: Collection[str]) -> Times:
    """From the columns that served some of the rows, with any coarser one that the others need."""
    own = _of_one_series([column for column in columns if column.header in headers], (), told=True)
    gaps = np.delete(np.diff(own.values), np.array(columns[0].starts, int) - 1)
    with contextlib.suppress(InputError):
        whole = (
            _joined([column.read() for column in columns], columns[0].row_at) if len(columns) > len(headers) else None
        )
        comes_round = (gaps < 0).any() and (gaps > 0).any()
        if whole and set(headers) < set(whole.headers) and (len(whole.headers) > 2 or comes_round):
            return whole
    return own


def _of_one_series(columns: list[TimeColumn], needed: Collection[str], told: bool) -> Times:
    if not told:
        columns = [column for column in columns if column.header != "T"] or columns
    if len(columns) == 1:
        return columns[0].read()
    readings, errors = [], {}
    for column in columns:
        try:
            readings.append(column.read())
        except InputError as error:
            errors[column.header] = error
    for header, error_found in errors.items():
        if told or not readings or fold(header) == "time" or _may_be_a_part(header, readings):
            raise error_found
    if not told and any(_rises(reading) and fold(reading.headers[0]) == "time" for reading in readings):
        # Beside a time that serves alone, a column that the model reads is a covariate.
        readings = [
            reading for reading in readings if reading.headers[0] not in needed or fold(reading.headers[0]) == "time"
        ]
    found = _joined(readings, columns[0].row_at) or (None if told else _alone(readings))
    if found is None:
        names = [column.header for column in columns]
        raise InputError(
            f"{columns[0].source}: any of {', '.join(names)} could be the time column, and they do not fit together "
            "as the parts of a date. If one alone gives the time, choose it with --time (time=). Otherwise combine "
            "them in one column."
        )
    return found


def _may_be_a_part(header: str, readings: list[Times]) -> bool:
    """A column that cannot be read is passed over only if another tells every row apart."""
    return is_plain_time_name(header) and not any(
        len(set(reading.values)) == len(reading.values) for reading in readings
    )


def _rises(times: Times) -> bool:
    return bool(np.all(np.diff(times.values) > 0))


def _alone(readings: list[Times]) -> Times | None:
    """The finest column, if the others only repeat what it says."""
    most = max(len(set(reading.values)) for reading in readings)
    finest = [reading for reading in readings if len(set(reading.values)) == most]
    ordered = [
        reading for reading in finest if np.all(np.diff(reading.values) >= 0) or np.all(np.diff(reading.values) <= 0)
    ] or finest
    named = [reading for reading in ordered if fold(reading.headers[0]) == "time"]
    named = named or [reading for reading in ordered if is_plain_time_name(reading.headers[0])] or ordered
    named = [reading for reading in named if reading.clock.origin] * _only_parts_of_a_date(named) or named
    if any(not np.allclose(np.diff(other.values), np.diff(named[0].values)) for other in named):
        return None
    return named[0] if all(_keeps_pace(other, named[0]) for other in readings) else None


def _only_parts_of_a_date(readings: list[Times]) -> bool:
    """Whether the columns beside a date are its own year, month, week or day."""
    dated = [reading for reading in readings if reading.clock.origin and reading.unit == "day"]
    if len(dated) != 1:
        return False
    assert dated[0].clock.origin is not None
    dates = [dated[0].clock.origin + DAY * day for day in dated[0].values]
    parts = {
        "year": [date.year for date in dates],
        "month": [date.month for date in dates],
        "week": [date.isocalendar().week for date in dates],
        "day": [date.day for date in dates],
    }
    return all(
        reading.unit in parts and np.median(np.abs(reading.values - parts[reading.unit])) <= (reading.unit == "week")
        for reading in readings
        if reading is not dated[0]
    )


def _keeps_pace(other: Times, chosen: Times) -> bool:
    """False if `other` is a date that moves on while `chosen`, which would then be a time of day, does not."""
    if other is chosen or other.clock.origin is None or chosen.clock.origin or not np.ptp(chosen.values):
        return True
    slope, offset = np.polyfit(chosen.values, other.values, 1)
    fits = np.abs(slope * chosen.values + offset - other.values).max() <= 0.75 + 0.03 * np.ptp(other.values)
    return bool(slope > -1e-9 and fits)


def _joined(readings: list[Times], row_at: Callable[[int], str]) -> Times | None:
    """The times, if the columns are a date and a time of day, or ever finer parts of one time."""
    dated = [reading for reading in readings if reading.clock.origin and reading.unit == "day"]
    within = {
        "hour" if reading.elapsed else reading.unit or "": reading
        for reading in reversed(readings)
        if reading.clock.origin is None
        and (reading.elapsed or (reading.unit and not (reading.values % 1).any()) or reading.unit == "hour")
    }
    of_day = [within[unit] for unit in ("hour", "minute", "second") if unit in within]
    if len(dated) == 1:
        return _with_time_of_day(dated[0], of_day) if "hour" in within and _fit_in_a_day(of_day) else None
    if dated or any(
        fold(reading.headers[0]) == "time" and _rises(reading) and not reading.elapsed for reading in readings
    ):
        return None
    units = [unit for unit in UNITS if unit in within]
    if units[:1] == ["year"] and len(units) > 1:
        return _within_years(within, of_day, row_at)
    return _nested([within[unit] for unit in units]) if len(units) > 1 and units[0] in SECONDS else None


def _fit_in_a_day(parts: list[Times]) -> bool:
    return all(part.values.min() >= 0 and (part.values * SECONDS[part.unit or ""]).max() <= 86400 for part in parts)


def _with_time_of_day(dated: Times, parts: list[Times]) -> Times:
    origin = dated.clock.origin
    assert origin is not None
    if dated.clock.offsets:
        origin = origin.replace(tzinfo=datetime.UTC).astimezone(datetime.timezone(DAY * dated.clock.offsets[0][1] / 24))
    if (dated.values % 1).any() or origin.time() != datetime.time():
        return dated  # it has its own
    seconds = dated.values * 86400 + sum(part.values * SECONDS[part.unit or ""] for part in parts)
    headers = tuple(header for reading in (dated, *parts) for header in reading.headers)
    return from_dates(
        [origin + datetime.timedelta(0, second) for second in seconds], headers, "in days from the first row"
    )


def _within_years(parts: dict[str, Times], of_day: list[Times], row_at: Callable[[int], str]) -> Times | None:
    if any(part.values.min() < 0 or part.values.max() > _CYCLES.get(unit, 9999) for unit, part in parts.items()):
        return None
    years = parts["year"].values.astype(int).tolist()
    used = next(
        (
            units
            for units in (("month", "day"), ("week",), ("day",), ("month",), ("quarter",))
            if set(units) <= set(parts)
        ),
        (),
    )
    headers = tuple(header for unit in ("year", *used) for header in parts[unit].headers)
    numbers = list(zip(years, *(parts[unit].values.astype(int).tolist() for unit in used)))
    if not used or (len(set(years)) == 1 and _rises(parts[used[-1]]) and used == ("day",)):
        return None
    if min(years) < 1000:  # the years of a study, which have no calendar
        length = {"month": 12, "quarter": 4}.get(used[-1])
        values = length and np.array([length * (year - min(years)) + number for year, number in numbers], float)
        return None if values is None else Times(np.asarray(values), headers, chosen=f"in {used[0]}s")
    if used in (("week",), ("month",)):
        counted = from_numbered(numbers, used[0], headers, row_at)
        if "day" in parts and parts["day"].values.max() <= 7:
            days = 7 * counted.values + parts["day"].values
            return Times(days - days.min(), headers + parts["day"].headers, chosen="in days from the first row")
        return None if "day" in parts or of_day else counted
    if used == ("quarter",):
        values = np.array([4 * (year - min(years)) + quarter for year, quarter in numbers], float)
        return Times(values, headers, unit="quarter", chosen="in quarters")
    try:
        dates = [
            datetime.datetime(*fields)
            if len(fields) == 3
            else datetime.datetime(fields[0], 1, 1) + DAY * (fields[1] - 1)
            for fields in numbers
        ]
    except ValueError:
        return None
    dated = from_dates(dates, headers, "in days from the first row")
    if len({fields[:2] for fields in numbers}) == 1 and not of_day and len(used) == 2:
        return parts["day"]
    return _with_time_of_day(dated, of_day) if of_day and _fit_in_a_day(of_day) else dated


def _nested(parts: list[Times]) -> Times | None:
    """Such as day and hour, where the hour starts again each day."""
    sizes = [SECONDS[part.unit or ""] for part in parts]
    spans = [max(sizes[index], 86400 * parts[index + 1].elapsed) for index in range(len(parts) - 1)]
    if any(
        part.values.min() < 0 or (part.values * size).max() > span
        for part, size, span in zip(parts[1:], sizes[1:], spans)
    ):
        return None
    for coarse, fine in itertools.pairwise(parts):
        ratio = SECONDS[coarse.unit or ""] / SECONDS[fine.unit or ""]
        if (not np.ptp(coarse.values) and len(parts) == 2) or np.allclose(
            np.diff(fine.values), ratio * np.diff(coarse.values)
        ):
            return None
    values = sum(part.values * size for part, size in zip(parts, sizes)) / sizes[0]
    headers = tuple(header for part in parts for header in part.headers)
    return replace(parts[0], values=np.asarray(values), headers=headers, chosen=f"in {parts[0].unit}s")


def starts_again(times: Times) -> str | None:
    """Advice, if times that fall back are a week, a month or a clock that has come round."""
    unit = "hour" if times.elapsed else times.unit if times.clock.origin is None else None
    cycle = {"week": 52, "month": 12, "hour": 23, "day": 28}.get(unit or "")
    falls = -np.diff(times.values)
    if cycle is None or times.values.max() > 1.11 * cycle or falls.max(initial=0) < 0.7 * cycle:
        return None
    if (falls > 0).sum() > 1 and (falls >= 0).all():
        return None  # newest first
    coarser = {"hour": "date", "day": "month and a year"}.get(unit or "", "year")
    return f"If the {unit}s start again there, add a column for the {coarser}"
