"""Paths as long tables of quantiles: a plain one, and the hubverse's."""

import itertools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd

from jaxsmc.data.clock import Clock
from jaxsmc.errors import InputError
from jaxsmc.models.groups import family_of
from jaxsmc.results.scores import HUB_LEVELS

_HUB_COLUMNS = "reference_date", "target", "horizon", "target_end_date", "output_type", "output_type_id", "value"
_UNEVEN = 0.12  # of a period, as months are


class Tabled(Protocol):
    """As in `Paths`."""

    times: np.ndarray
    start: float | None
    clock: Clock
    observed: dict[str, np.ndarray]
    members: Mapping[str, np.ndarray]
    groups: dict[str, list[tuple[str, Sequence[str]]]]
    hub_targets: dict[str, tuple[float | None, np.ndarray]]
    series_label: tuple[str, str] | None

    def series(self) -> dict[tuple[str, str], np.ndarray]: ...


def quantiles_of(values: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """[time, level], from [path, time]."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # every path may have been stopped
        return np.nanquantile(values, levels, axis=0).T


def shown_time(clock: Clock, time: float) -> str | float:
    """A week or a month is given by its last day."""
    if clock.origin is None or clock.unit == "day":
        return clock.text(time) if clock.origin else float(time)
    if clock.unit == "week":
        return str(np.datetime64(clock.origin, "D") + round(7 * time) + 6)
    return str((np.datetime64(clock.origin, "M") + round(time) + 1).astype("M8[D]") - 1)


def _labels(paths: Tabled, name: str) -> tuple[str, dict[str, str]]:
    """A column's family; and its series and levels, under headers that differ from each other and from a hub's own."""
    family, pairs = family_of(name), list[tuple[str, str]]()
    if paths.series_label:
        headers, parts = paths.series_label[0].split("+"), paths.series_label[1].split(" / ")
        pairs += zip(headers, parts) if len(headers) == len(parts) else [paths.series_label]
    places: Any = np.argwhere(paths.members[family] == name) if family in paths.members else []
    pairs += (
        [(group, levels[place]) for (group, levels), place in zip(paths.groups[family], places[0])]
        if len(places)
        else []
    )
    found: dict[str, str] = {}
    for header, text in pairs:
        names = itertools.chain([header], (f"{header}_{number}" for number in itertools.count(2)))
        found[next(candidate for candidate in names if candidate not in found and candidate not in _HUB_COLUMNS)] = text
    return (family if len(places) else name), found


def quantile_frame(paths: Tabled, levels: Sequence[float]) -> pd.DataFrame:
    try:
        chances = np.atleast_1d(np.asarray(levels, float))
    except (TypeError, ValueError):
        chances = np.array([np.nan])
    if chances.ndim != 1 or not len(chances) or not ((chances >= 0) & (chances <= 1)).all():
        raise InputError("The levels must be numbers from 0 to 1, such as [0.05, 0.5, 0.95].")
    when: dict[str, Any] = {"time": paths.times.repeat(len(chances))}
    when |= {"date": np.repeat(paths.clock.dates(paths.times), len(chances))} if paths.clock.origin else {}
    frames = [
        pd.DataFrame(
            when
            | {"name": name, "kind": kind, "level": np.tile(chances, len(paths.times))}
            | {"value": quantiles_of(values, chances.tolist()).ravel()}
        )
        for (name, kind), values in paths.series().items()
    ]
    return pd.concat(frames, ignore_index=True)


def hub_frame(every_series: Sequence[Tabled]) -> pd.DataFrame:
    """The reference date is the latest at which one of the forecasts starts."""
    if not every_series[-1].observed:
        raise InputError("These paths have no observed column to put in a hub's table.")
    rows = []
    for paths in every_series:
        start = max(
            (other.times[0] if other.start is None else other.start)
            + paths.clock.shift_from(other.clock, "Some series")
            for other in every_series
        )
        for name, observed in paths.observed.items():
            (target, labels), (period, values) = _labels(paths, name), paths.hub_targets.get(name, (None, observed))
            quantiles = quantiles_of(values, HUB_LEVELS).tolist()
            for time, horizon, found in zip(paths.times, _horizons(paths.times - start, period), quantiles):
                task = shown_time(paths.clock, start), target, horizon, shown_time(paths.clock, time), "quantile"
                rows += [dict(zip(_HUB_COLUMNS, (*task, *pair))) | labels for pair in zip(HUB_LEVELS, found)]
    return pd.DataFrame(rows)


def _horizons(ahead: np.ndarray, period: float | None) -> list[float]:
    """Where the data have no usual period, it is the shortest between the times."""
    gaps = np.diff(ahead, prepend=0)
    periods = ahead / (period or gaps[gaps > 0].min(initial=np.inf))
    is_whole = np.abs(periods - periods.round()).max() < _UNEVEN
    return list(periods.round().astype(int).tolist() if is_whole else periods.tolist())
