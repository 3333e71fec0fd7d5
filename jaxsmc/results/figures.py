"""What all plots share. A figure belongs to no window: show it in a notebook, or call `savefig`."""

import io
import itertools
import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxsmc.data.clock import Clock
from jaxsmc.data.table import Data

BLUE, ORANGE, GREY = "#2166ac", "#d6604d", "#333333"
_MOST_LEVELS = 40


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Notebooks show only pyplot's figures by themselves."""
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=110)
        return image.getvalue()


def new_figure(size: tuple[float, float]) -> Figure:
    return _Figure(figsize=size, layout="constrained")


def plain(text: str) -> str:
    """Matplotlib would read text between dollar signs as mathematics."""
    return text.replace("$", r"\$")


def tidy(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.xaxis.set_major_locator(MaxNLocator(5))


def _families(titles: Sequence[str]) -> list[list[int]]:
    """Neighbours that differ only in their level, or that have none."""
    keys = [re.sub(r"\[.*\]", "[]", title) if "[" in title else "" for title in titles]
    return [[index for index, _ in run] for _, run in itertools.groupby(enumerate(keys), lambda pair: pair[1])]


def _across(titles: Sequence[str]) -> int:
    longest = max(len(family) * ("[" in titles[family[0]]) for family in _families(titles))
    if longest > 1 and longest < len(titles):
        return longest if longest <= 5 else min((5, 4), key=lambda across: -longest % across)
    return 2 if len(titles) == 4 else min(len(titles), 3 if len(titles) <= 9 else 4 if len(titles) <= 16 else 5)


def _places(titles: Sequence[str]) -> dict[int, int]:
    """Of the panels that are shown. Each name with levels begins a row."""
    found, across, place = dict[int, int](), _across(titles), 0
    for family in _families(titles):
        shown = family if "[" not in titles[family[0]] else family[:: math.ceil(len(family) / _MOST_LEVELS)]
        found |= dict(zip(shown, itertools.count(place)))
        place += math.ceil(len(shown) / across) * across
    return found


def make_panels(titles: Sequence[str], along: Clock | str = "") -> tuple[Figure, list[Axes]]:
    """`along` is the clock of a time axis, or the label of any other."""
    places = _places(titles)
    count, timed = max(places.values()) + 1, isinstance(along, Clock)
    across = _across(titles)
    down, width = (
        math.ceil(count / across),
        (9.0 if timed else 5.5) if count == 1 else min(11.5, (4.8 if timed else 3.7) * across),
    )
    figure = new_figure(
        (width, 0.4 + (3.2 if count == 1 else 2.7 if across < 4 else 2.1 if across < 5 else 1.7) * down)
    )
    figure.get_layout_engine().set(wspace=0.06)  # type: ignore[union-attr, call-arg]
    if len(places) < len(titles):
        figure.suptitle(f"At most {_MOST_LEVELS} levels of each are shown, evenly spaced")
    # Those left out are drawn on a figure that nobody sees.
    spare = Figure().add_subplot()
    panels = [figure.add_subplot(down, across, places[n] + 1) if n in places else spare for n in range(len(titles))]
    for number, index in places.items():
        tidy(axes := panels[number])
        axes.set_title(plain(titles[number]), fontsize="medium" if across < 5 else "small")
        axes.tick_params(labelsize="medium" if across < 5 else "small")
        if isinstance(along, Clock) and along.origin:
            locator = dates.AutoDateLocator(
                minticks=3 if across < 5 else 2, maxticks=9 if count == 1 else 6 if across < 5 else 4
            )
            axes.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
        elif index >= count - across:
            axes.set_xlabel(along if isinstance(along, str) else "time")
    return figure, panels


def add_legend(figure: Figure) -> None:
    """Below the panels, where it covers nothing."""
    entries = {label: handle for axes in figure.axes for handle, label in zip(*axes.get_legend_handles_labels())}
    columns = max(2, int(figure.get_figwidth() // 2.2))
    figure.legend(
        entries.values(), entries.keys(), loc="outside lower center", ncols=columns, frameon=False, fontsize="small"
    )


def dots(axes: Axes, tables: Sequence[Data], column: str, joined: bool = False) -> None:
    for table in tables:
        if (header := table.find(column)) in table.columns:
            seen, times = ~np.isnan(table[column]), table.clock.dates(table.times)
            colour, size = GREY if len(tables) == 1 or not joined else None, 3 if len(table) < 200 else 1.5
            axes.plot(
                times[seen],
                table[column][seen],
                "o-" if joined else "o",
                color=colour,
                markersize=size,
                linewidth=0.8,
                label="data",
            )
            for marker, bound in zip("^v", table.limits(header).T):
                if (given := np.isfinite(bound)).any():
                    axes.plot(
                        times[given], bound[given], marker, color=GREY, fillstyle="none", markersize=4, label="censored"
                    )


def band(axes: Axes, times: Any, values: np.ndarray, share: float, colour: str, alpha: float, label: str) -> np.ndarray:
    """The central share of [path, time], without paths that were stopped. Gives its low, median and high."""
    shown, found = ~np.isnan(values).all(axis=0), np.full((3, values.shape[1]), np.nan)
    found[:, shown] = np.nanquantile(values[:, shown], [(1 - share) / 2, 0.5, (1 + share) / 2], axis=0).reshape(3, -1)
    if len(times) == 1:
        axes.vlines(times, found[0], found[2], color=colour, alpha=alpha, linewidth=8, label=label)
    else:
        axes.fill_between(times, found[0], found[2], color=colour, alpha=alpha, linewidth=0, label=label)
    return found


def filtered(axes: Axes, bands: dict[str, np.ndarray], series: int, clock: Clock) -> None:
    time, low, median, high = (bands[field][bands["series"] == series] for field in ("time", "low", "median", "high"))
    axes.fill_between(clock.dates(time), low, high, color=BLUE, alpha=0.2, linewidth=0, label="90% band")
    axes.plot(clock.dates(time), median, color=BLUE, linewidth=1, label="filtered median")


def log_if_wide(axes: Axes, counts: np.ndarray) -> None:
    """Where they span orders of magnitude. Zero stays on the axis."""
    if len(seen := counts[~np.isnan(counts)]) and seen.min() >= 0 and seen.max() > 50 * max(np.quantile(seen, 0.1), 1):
        axes.set_yscale("symlog", linthresh=1, linscale=0.3)
        axes.set_ylim(bottom=seen.min() / 2)
