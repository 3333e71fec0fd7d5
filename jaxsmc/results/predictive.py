"""The model against the data: what each column would show if the study were run again."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsmc.data.table import Data
from jaxsmc.results import tables

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_BINS = 30
_HEADROOM = 1.6  # times the data's range, beyond which a band is cut off
_LOG_SCALE = 30  # a prior's band this many times the data needs one


@dataclass(frozen=True)
class Panel:
    """One column of one table, with what each run would have shown."""

    title: str
    table: Data
    column: str
    times: np.ndarray
    observed: np.ndarray  # at those times; for snapshots, each distinct value
    runs: np.ndarray  # [run, time]; for snapshots, [run, copy]
    given_data: np.ndarray | None = None  # like `runs`, from the hidden paths that were fitted
    copies: np.ndarray | None = None  # for snapshots: of each distinct value


@dataclass(frozen=True, repr=False)
class Predictive:
    """The data beside runs of the model. It prints as a table."""

    source: str  # of the parameters: "prior", "posterior" or "maximum"
    panels: list[Panel]
    warnings: list[str] = field(default_factory=list)

    def table(self) -> tuple[list[str], list[list[Any]]]:
        rows = []
        for panel in self.panels:
            seen, runs = ~np.isnan(panel.observed), np.nan_to_num(panel.runs, nan=np.inf)
            low, high = np.quantile(runs, [0.05, 0.95], axis=0 if panel.copies is None else None, method="nearest")
            inside = np.average(
                ((panel.observed >= low) & (panel.observed <= high))[seen],
                weights=None if panel.copies is None else panel.copies,
            )
            rows.append([panel.title, float(np.median(panel.observed[seen])), float(np.median(runs)), f"{inside:.0%}"])
        return ["column", "median of the data", "of the runs", "data within 90% of runs"], rows

    def __repr__(self) -> str:
        return tables.as_text(*self.table())

    def _repr_html_(self) -> str:
        return tables.as_html(*self.table())

    def plot(self) -> "Figure":
        """A Matplotlib figure with the data over the runs, and a panel for each column."""
        from jaxsmc.results.figures import add_legend, make_panels

        first = self.panels[0]
        figure, panels = make_panels(
            [panel.title for panel in self.panels], first.table.clock if first.copies is None else "value"
        )
        for axes, drawn in zip(panels, self.panels):
            (self._over_time if drawn.copies is None else self._histogram)(axes, drawn)
        add_legend(figure)
        return figure

    def _over_time(self, axes: Any, panel: Panel) -> None:
        from jaxsmc.results.figures import BLUE, ORANGE, band, dots

        times = panel.table.clock.dates(panel.times)
        low, middle, high = band(axes, times, panel.runs, 0.9, BLUE, 0.15, f"90% of new runs from the {self.source}")
        band(axes, times, panel.runs, 0.5, BLUE, 0.2, "50%")
        shown = [panel.observed]
        if panel.given_data is None:
            axes.plot(times, middle, color=BLUE, linewidth=1)
        else:
            shown += list(band(axes, times, panel.given_data, 0.9, ORANGE, 0.4, "90% given the fitted hidden paths"))
        dots(axes, [panel.table], panel.column)
        least, most = np.nanmin(shown), np.nanmax(shown)
        if self.source == "prior" and np.nanmax(high) > _LOG_SCALE * max(most, 1) and least >= 0:
            axes.set(yscale="symlog", ylim=(min(0, np.nanmin(low)), None))
        elif self.source != "prior" and np.nanmax(high) > (top := least + _HEADROOM * max(most - least, 1)):
            axes.set_ylim(min(least, np.nanmin(low)) - 0.03 * (top - least), top)

    def _histogram(self, axes: Any, panel: Panel) -> None:
        from jaxsmc.results.figures import BLUE, GREY

        assert panel.copies is not None
        ends = [*np.nanquantile(panel.runs, [0.005, 0.995]), panel.observed.min(), panel.observed.max()]
        bins = min(_MOST_BINS, 4 + 1.5 * np.sqrt(panel.copies.sum()))
        whole = not (panel.observed % 1).any()
        width = np.ceil((np.ptp(ends) + 1) / bins) if whole else np.ptp(ends) / bins or 1
        edges = np.arange(np.floor(min(ends)) - 0.5 if whole else min(ends), max(ends) + 1.01 * width, width)
        shares = np.array([np.histogram(run[~np.isnan(run)], edges)[0] / len(run) for run in panel.runs])
        low, high = np.quantile(shares, [0.05, 0.95], axis=0)
        axes.stairs(
            high,
            edges,
            baseline=low,
            fill=True,
            color=BLUE,
            alpha=0.2,
            label=f"90% of new studies from the {self.source}",
        )
        axes.stairs(shares.mean(axis=0), edges, color=BLUE, label="their mean")
        found = np.histogram(panel.observed, edges, weights=panel.copies)[0] / panel.copies.sum()
        axes.plot((edges[1:] + edges[:-1]) / 2, found, "o", color=GREY, markersize=4, label="data")
        axes.set_ylabel("share of copies")
