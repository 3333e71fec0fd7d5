"""Paths as long tables of quantiles: a plain one, and the hubverse's."""

import itertools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd

from jaxsmc.data.clock import Clock
from jaxsmc.errors import InputError, quote
from jaxsmc.models.groups import family_of
from jaxsmc.results.hubs import Hub
from jaxsmc.results.scores import HUB_LEVELS, shown_time

_HUB_COLUMNS = "reference_date", "target", "horizon", "target_end_date", "output_type", "output_type_id", "value"
_UNEVEN = 0.12  # of a period, as months are


class Tabled(Protocol):
    """As in `Paths`."""

    times: np.ndarray
    start: float | None
    clock: Clock
    observed: dict[str, np.ndarray]
    hub_targets: dict[str, tuple[float | None, np.ndarray]]
    series_label: tuple[str, str] | None

    def series(self) -> dict[tuple[str, str], np.ndarray]: ...

    def levels_of(self, name: str) -> list[tuple[str, str]]: ...


def quantiles_of(values: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """[time, level], from [path, time]."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # every path may have been stopped
        return np.nanquantile(values, levels, axis=0).T


def _labels(paths: Tabled, name: str) -> tuple[str, dict[str, str]]:
    """A column's family; and its series and levels, under headers that differ from each other and from a hub's own."""
    family, pairs = family_of(name), list[tuple[str, str]]()
    if paths.series_label:
        headers, parts = paths.series_label[0].split("+"), paths.series_label[1].split(" / ")
        pairs += zip(headers, parts) if len(headers) == len(parts) else [paths.series_label]
    pairs += (levels := paths.levels_of(name))
    found: dict[str, str] = {}
    for header, text in pairs:
        names = itertools.chain([header], (f"{header}_{number}" for number in itertools.count(2)))
        found[next(candidate for candidate in names if candidate not in found and candidate not in _HUB_COLUMNS)] = text
    return (family if levels else name), found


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


def hub_frame(
    every_series: Sequence[Tabled],
    reference_date: Any,
    target: str | None,
    columns: Mapping[str, Any],
    samples: int,
    hub: Hub | None,
) -> pd.DataFrame:
    """By default the reference date is the latest at which one of the forecasts starts."""
    if not every_series[-1].observed:
        raise InputError("These paths have no observed column to put in a hub's table. Add one under [observe].")
    if target is not None and len(families := set(map(family_of, every_series[-1].observed))) > 1:
        raise InputError(
            f"One target cannot name the columns {', '.join(sorted(families))}. Name each column as the hub does."
        )
    rows = []
    for paths in every_series:
        starts = (
            (other.times[0] if other.start is None else other.start)
            + paths.clock.shift_from(other.clock, "Some series")
            for other in every_series
        )
        start = max(starts) if reference_date is None else paths.clock.read(reference_date, "reference_date")
        for name, observed in paths.observed.items():
            (family, labels), (period, values) = _labels(paths, name), paths.hub_targets.get(name, (None, observed))
            levels = hub.levels(target or family) if hub else HUB_LEVELS
            quantiles, whole = quantiles_of(values, levels), np.flatnonzero(~np.isnan(values).any(axis=1))
            quantiles = quantiles.round() if not np.nan_to_num(values % 1).any() else quantiles
            if not 0 <= samples <= len(whole):
                raise InputError(
                    f"samples is {samples:,}, but there are {len(whole):,} whole paths. Ask for more paths."
                )
            # The paths are in the order of the posterior's draws, so the samples are spread over them.
            drawn = values[whole[np.linspace(0, len(whole), samples, endpoint=False).astype(int)]]
            for time, horizon, *found in zip(paths.times, _horizons(paths.times - start, period), quantiles, drawn.T):
                task = shown_time(paths.clock, start), target or family, horizon, shown_time(paths.clock, time)
                outputs = [("quantile", *pair) for pair in zip(levels, found[0].tolist())]
                outputs += [("sample", *pair) for pair in enumerate(found[1].tolist(), 1)]
                rows += [dict(zip(_HUB_COLUMNS, (*task, *output))) | labels for output in outputs]
    frame = pd.DataFrame(rows)
    for name in set(columns) & set(frame.columns):
        raise InputError(f"The table has a column {quote(name)} already. Leave it out of columns (--hub-column).")
    frame = frame.assign(**columns)
    return hub.submission(frame) if hub else frame


def _horizons(ahead: np.ndarray, period: float | None) -> list[float]:
    """Where the data have no usual period, it is the shortest between the times."""
    gaps = np.diff(np.union1d(ahead, [0]))
    periods = ahead / (period or gaps[gaps > 0].min(initial=np.inf))
    is_whole = np.abs(periods - periods.round()).max() < _UNEVEN
    return list(periods.round().astype(int).tolist() if is_whole else periods.tolist())
