"""Past forecasts, scored against what came."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsmc.data.clock import Clock
from jaxsmc.data.table import Data
from jaxsmc.models.groups import family_of
from jaxsmc.results import tables
from jaxsmc.results.estimate import Summary, finite_or_none
from jaxsmc.results.quantities import series_names

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

HUB_LEVELS = (0.01, 0.025, *(step / 20 for step in range(1, 20)), 0.975, 0.99)
_SHOWN = {"q025": 0.025, "q250": 0.25, "q500": 0.5, "q750": 0.75, "q975": 0.975}
_MOST_PANELS = 12


def shown_time(clock: Clock, time: float) -> str | float:
    """A week or a month is given by its last day."""
    if clock.origin is None or clock.unit == "day":
        return clock.text(time) if clock.origin else float(time)
    if clock.unit == "week":
        return str(np.datetime64(clock.origin, "D") + round(7 * time) + 6)
    return str((np.datetime64(clock.origin, "M") + round(time) + 1).astype("M8[D]") - 1)


def weighted_interval_score(levels: Sequence[float], quantiles: np.ndarray, observed: float) -> float:
    """With the median and the ends of central intervals, it is twice the mean pinball loss (Bracher, Ray, Gneiting and
    Reich 2021).
    """
    return float(2 * np.mean(((observed <= quantiles) - np.array(levels)) * (quantiles - observed)))


def baseline_quantiles(past: np.ndarray, ahead: int) -> np.ndarray:
    """The hubs' baseline: the last value, spread by sums of its past changes with both signs. `past` may have gaps."""
    if not len(seen := np.flatnonzero(~np.isnan(past))):
        return np.full(len(HUB_LEVELS), np.nan)
    changes = changes if len(changes := np.diff(past)[~np.isnan(np.diff(past))]) else np.zeros(1)
    steps = np.random.default_rng(0).choice(np.append(changes, -changes), (ahead + len(past) - 1 - seen[-1], 5000))
    sums = steps.sum(axis=0)
    return np.maximum(past[seen[-1]] + np.quantile([sums, -sums], HUB_LEVELS), 0 if np.nanmin(past) >= 0 else -np.inf)


def scored(draws: np.ndarray, observed: float, baseline: np.ndarray) -> dict[str, Any]:
    quantiles = np.quantile(draws, HUB_LEVELS)
    shown = {name: float(quantiles[HUB_LEVELS.index(level)]) for name, level in _SHOWN.items()}
    return {
        "observed": observed,
        **shown,
        "wis": weighted_interval_score(HUB_LEVELS, quantiles, observed),
        "baseline_wis": weighted_interval_score(HUB_LEVELS, baseline, observed),
        "covered_50": shown["q250"] <= observed <= shown["q750"],
        "covered_95": shown["q025"] <= observed <= shown["q975"],
    }


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """The scores of past forecasts. `backtest` makes one.

    Attributes:
        warnings: Anything that may affect the scores.
        seconds: How long the backtest took.
    """

    rows: list[dict[str, Any]]  # with times on the data's clock, and each series' position
    data: tuple[Data, ...]
    warnings: list[str]
    seconds: float

    def _records(self) -> list[dict[str, Any]]:
        names, found = series_names(self.data), []
        for row in self.rows:
            clock, own = self.data[row["series"]].clock, row | {"series": names[row["series"]]}
            if clock.origin:
                own |= {"origin_date": shown_time(clock, row["origin"]), "date": shown_time(clock, row["time"])}
            found.append({name: cell for name, cell in own.items() if name != "series" or len(names) > 1})
        return found

    @functools.cached_property
    def scores(self) -> "DataFrame":
        """A frame with a row for each origin, horizon and column."""
        import pandas

        return pandas.DataFrame(self._records())

    def summary(self) -> Summary:
        """Means for each column, and first over all its levels, at each horizon and over them all."""
        rows, columns = {}, list(dict.fromkeys(row["column"] for row in self.rows))
        for column in dict.fromkeys([*map(family_of, columns), *columns]):
            own = [row for row in self.rows if column in (row["column"], family_of(row["column"]))]
            for horizon in (*sorted({row["horizon"] for row in own}), None):
                some = [row for row in own if horizon in (None, row["horizon"])]
                name = f"{column}, {'all horizons' if horizon is None else f'{horizon} ahead'}"
                rows[name] = {"forecasts": len(some), **_means(some)}
        return Summary(
            rows, ["wis: the weighted interval score, lower is better; relative: over the baseline's"], "forecast"
        )

    def to_dict(self) -> dict[str, Any]:
        """What `jaxsmc backtest --json` prints."""
        found = {"scores": self._records(), "summary": dict(self.summary()), "warnings": self.warnings}
        return dict(finite_or_none(found | {"seconds": self.seconds}))

    def to_csv(self) -> str:
        """The text of `scores` as a CSV file."""
        records = self._records()
        header = list(dict.fromkeys(name for record in records for name in record))
        return tables.as_csv(header, ([record.get(name) for name in header] for record in records))

    def plot(self) -> "Figure":
        """Each origin's forecast, over the data."""
        from jaxsmc.results.figures import ORANGE, add_legend, dots, log_if_wide, make_panels

        names = series_names(self.data)
        shown = list(dict.fromkeys((row["series"], row["column"]) for row in self.rows))[:_MOST_PANELS]
        titles = [column + f", series {names[series]}" * (len(names) > 1) for series, column in shown]
        figure, panels = make_panels(titles, self.data[0].clock)
        for axes, (series, column) in zip(panels, shown):
            own = [row for row in self.rows if (row["series"], row["column"]) == (series, column)]
            for _, group in itertools.groupby(own, lambda row: row["origin"]):
                time, *ends = np.array([[row[name] for name in ("time", *_SHOWN)] for row in group]).T
                when = self.data[series].clock.dates(time)
                for low, high, alpha, label in ((ends[0], ends[4], 0.2, "95%"), (ends[1], ends[3], 0.4, "50%")):
                    draw = axes.fill_between if len(time) > 1 else functools.partial(axes.vlines, linewidth=6)
                    draw(when, low, high, color=ORANGE, alpha=alpha, label=f"{label} forecast")
            dots(axes, [self.data[series]], column)
            log_if_wide(axes, self.data[series][column])
        add_legend(figure)
        return figure

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def _means(rows: list[dict[str, Any]]) -> dict[str, float]:
    found = {name: float(np.mean([row[name] for row in rows])) for name in ("wis", "covered_50", "covered_95")}
    pairs = np.array([[row["wis"], row["baseline_wis"]] for row in rows if not np.isnan(row["baseline_wis"])])
    own, baseline = pairs.mean(axis=0).tolist() if len(pairs) else (np.nan, np.nan)
    return {"wis": found["wis"], "baseline_wis": baseline, "relative": own / baseline if baseline else np.nan} | found
