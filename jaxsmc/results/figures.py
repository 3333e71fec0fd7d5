"""What all plots share. A figure belongs to no window: show it in a notebook, or call `savefig`."""

import io
import math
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


def make_panels(titles: Sequence[str], along: Clock | str = "") -> tuple[Figure, list[Axes]]:
    """`along` is the clock of a time axis, or the label of any other."""
    count, timed = len(titles), isinstance(along, Clock)
    across = 2 if count == 4 else min(count, 3 if count <= 9 else 4)
    down, width = (
        math.ceil(count / across),
        (9.0 if timed else 5.5) if count == 1 else min(11.5, (4.8 if timed else 3.7) * across),
    )
    figure = new_figure((width, 0.4 + (3.2 if count == 1 else 2.7 if across < 4 else 2.1) * down))
    figure.get_layout_engine().set(wspace=0.06)  # type: ignore[union-attr, call-arg]
    panels = [figure.add_subplot(down, across, index + 1) for index in range(count)]
    for index, (axes, title) in enumerate(zip(panels, titles)):
        tidy(axes)
        axes.set_title(plain(title), fontsize="medium")
        if isinstance(along, Clock) and along.origin:
            locator = dates.AutoDateLocator(minticks=3, maxticks=9 if count == 1 else 6)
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
