"""Paths as long tables of quantiles: a plain one, and the hubverse's."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd

from jaxsmc.data.clock import Clock
from jaxsmc.errors import InputError
from jaxsmc.models.groups import family_of
from jaxsmc.results.scores import HUB_LEVELS


class Tabled(Protocol):
    """As in `Paths`."""

    times: np.ndarray
    start: float | None
    clock: Clock
    observed: dict[str, np.ndarray]
    members: Mapping[str, np.ndarray]
    groups: dict[str, list[tuple[str, Sequence[str]]]]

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


def _levels_by_group(paths: Tabled, name: str) -> tuple[str, dict[str, str]]:
    """A member's family, and its level in each group."""
    family = family_of(name)
    places: Any = np.argwhere(paths.members[family] == name) if family in paths.members else []
    found: dict[str, str] = {}
    for (group, levels), place in zip(paths.groups[family], places[0]) if len(places) else ():
        found[group + "_2" * (group in found)] = levels[place]
    return (family if found else name), found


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


def hub_frame(paths: Tabled) -> pd.DataFrame:
    """The horizon counts the times asked for after the forecast's start."""
    if not paths.observed:
        raise InputError("These paths have no observed column to put in a hub's table.")
    start = paths.times[0] if paths.start is None else paths.start
    horizons, rows = np.cumsum(paths.times > start).tolist(), []
    for name, values in paths.observed.items():
        target, levels = _levels_by_group(paths, name)
        for time, horizon, found in zip(paths.times, horizons, quantiles_of(values, HUB_LEVELS).tolist()):
            task = {"reference_date": shown_time(paths.clock, start), "target": target, "horizon": horizon}
            task |= {"target_end_date": shown_time(paths.clock, time), "output_type": "quantile"}
            rows += [
                {**task, "output_type_id": chance, "value": value, **levels} for chance, value in zip(HUB_LEVELS, found)
            ]
    return pd.DataFrame(rows)
