"""Plots. Each returns its figure, which belongs to no window: show it in a notebook, or call `savefig`."""

import io
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxsmc.data.table import Data
from jaxsmc.errors import InputError, quote, suggest
from jaxsmc.results.estimate import Estimate
from jaxsmc.weights import quantiles

_BLUE, _ORANGE, _GREY = "#2166ac", "#d6604d", "#555555"
_MOST_PAIRED = 8


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Notebooks show only pyplot's figures by themselves."""
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=110)
        return image.getvalue()


def _plain(text: str) -> str:
    """Matplotlib would read text between dollar signs as mathematics."""
    return text.replace("$", r"\$")


def _tidy(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.xaxis.set_major_locator(MaxNLocator(5))


def _panels(titles: Sequence[str], x_label: str = "") -> tuple[Figure, list[Axes]]:
    across = 2 if len(titles) == 4 else min(3, len(titles))
    down = math.ceil(len(titles) / across)
    figure = _Figure(figsize=(max(5.5, 3.7 * across), 2.8 * down), layout="constrained")
    figure.get_layout_engine().set(wspace=0.06)  # type: ignore[union-attr, call-arg]
    panels = [figure.add_subplot(down, across, index + 1) for index in range(len(titles))]
    for axes, title in zip(panels, titles):
        axes.set(title=_plain(title), xlabel=x_label)
        _tidy(axes)
    return figure, panels


def _time_label(table: Data) -> str:
    return f"{table.unit}s from {table.origin.date()}" if table.origin else "time"


def _dots(axes: Axes, tables: Sequence[Data], column: str, joined: bool = False) -> None:
    for table in tables:
        if table.find(column) in table.columns:
            seen = ~np.isnan(table[column])
            colour = _GREY if len(tables) == 1 or not joined else None
            axes.plot(
                table.times[seen],
                table[column][seen],
                "o-" if joined else "o",
                color=colour,
                markersize=3,
                linewidth=0.8,
                label="data",
            )


def _legend(axes: Axes) -> None:
    handles, labels = axes.get_legend_handles_labels()
    unique = dict(zip(labels, handles))
    axes.legend(unique.values(), unique.keys(), frameon=False, fontsize="small")


def plot_data(estimate: Estimate) -> Figure:
    model = estimate.model
    wanted = dict.fromkeys([*(one.column for one in model.observations), *model.species, *model.free_names()])
    columns = [name for name in wanted if any(table.find(name, wanted) for table in estimate.data)]
    figure, panels = _panels(columns, _time_label(estimate.data[0]))
    for axes, column in zip(panels, columns):
        _dots(axes, estimate.data, column, joined=True)
    return figure


def _step_axis(estimate: Estimate) -> tuple[np.ndarray, str]:
    if len(estimate.data) > 1:
        return np.arange(1, len(estimate.steps) + 1), "rows taken in"
    return np.array([step["time"] for step in estimate.steps]), _time_label(estimate.data[0])


def plot_history(estimate: Estimate) -> Figure:
    times, label = _step_axis(estimate)
    figure, panels = _panels(list(estimate.mean), label)
    for axes, name in zip(panels, estimate.mean):
        mean, sd = (np.array([step[field][name] for step in estimate.steps]) for field in ("mean", "sd"))
        axes.fill_between(times, mean - 2 * sd, mean + 2 * sd, color=_BLUE, alpha=0.2, linewidth=0, label="± 2 sd")
        axes.plot(times, mean, color=_BLUE, label="Liu-West mean")
        if estimate.method == "exact":
            axes.errorbar(
                times[-1],
                estimate.mean[name],
                2 * estimate.sd[name],
                fmt="o",
                color=_ORANGE,
                capsize=3,
                markersize=4,
                label="exact",
            )
        # The first rows can be as vague as the prior, and would flatten the rest.
        later = slice(len(times) // 8, None)
        low, high = np.min((mean - 3 * sd)[later]), np.max((mean + 3 * sd)[later])
        if np.isfinite(high - low) and high > low:
            axes.set_ylim(max(low, 0) if estimate.weighted[0][name].min() > 0 else low, high)
    _legend(panels[0])
    return figure


def _span(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    finite = np.isfinite(values)
    low, high = (
        quantiles(values[finite], weights[finite] / weights[finite].sum(), [0.002, 0.998]) if finite.any() else (0, 0)
    )
    return (low, high) if high > low else (low - 0.5, high + 0.5)


def _marginal(axes: Axes, estimate: Estimate, name: str) -> None:
    draws, weights = estimate.weighted
    heights, edges = np.histogram(
        draws[name], int(np.clip(math.sqrt(estimate.ess), 10, 40)), _span(draws[name], weights), weights=weights
    )
    heights = heights / np.diff(edges)
    axes.stairs(heights, edges, fill=True, color=_BLUE, alpha=0.6, label="posterior")
    if name in estimate.model.priors:
        grid = np.linspace(edges[0], edges[-1], 200)
        axes.plot(
            grid,
            np.exp(np.asarray(estimate.model.priors[name].distribution.log_prob(grid))),
            color=_ORANGE,
            label="prior",
        )
    axes.set(yticks=[], ylim=(0, 1.25 * heights.max() or 1), xlim=(edges[0], edges[-1]))
    axes.spines["left"].set_visible(False)


def plot_marginals(estimate: Estimate) -> Figure:
    figure, panels = _panels(list(estimate.mean))
    for axes, name in zip(panels, estimate.mean):
        _marginal(axes, estimate, name)
    _legend(panels[0])
    return figure


def plot_pairs(estimate: Estimate) -> Figure:
    names, (everything, weights) = estimate.model.parameters[:_MOST_PAIRED], estimate.weighted
    draws, size = estimate.draws(0, 1500), len(names)
    figure = _Figure(figsize=(1 + 2.3 * size, 0.7 + 2.1 * size), layout="constrained")
    for row, upright in enumerate(names):
        for column, level in enumerate(names[: row + 1]):
            axes = figure.add_subplot(size, size, row * size + column + 1)
            _tidy(axes)
            axes.xaxis.set_major_locator(MaxNLocator(3))
            if row == column:
                _marginal(axes, estimate, upright)
            else:
                axes.plot(draws[level], draws[upright], ".", color=_BLUE, alpha=0.25, markersize=3, markeredgewidth=0)
                axes.set(
                    xlim=_span(everything[level], weights),
                    ylim=_span(everything[upright], weights),
                    ylabel="" if column else upright,
                )
            axes.set_xlabel(level if row == size - 1 else "")
    _legend(figure.axes[0])
    if size < len(estimate.model.parameters):
        figure.suptitle(f"The first {size} parameters")
    return figure


def _filtered(axes: Axes, bands: dict[str, np.ndarray], series: int) -> None:
    time, low, median, high = (bands[field][bands["series"] == series] for field in ("time", "low", "median", "high"))
    axes.fill_between(time, low, high, color=_BLUE, alpha=0.2, linewidth=0, label="90% band")
    axes.plot(time, median, color=_BLUE, linewidth=1, label="filtered median")


def plot_states(estimate: Estimate) -> Figure:
    states = estimate.hidden_states()
    figure, panels = _panels(list(states), _time_label(estimate.data[0]))
    for axes, (name, bands) in zip(panels, states.items()):
        for series in range(len(estimate.data)):
            _filtered(axes, bands, series)
        _dots(axes, estimate.data, name)
    _legend(panels[0])
    return figure


def plot_effort(estimate: Estimate) -> Figure:
    times, label = _step_axis(estimate)
    figure, (effort, size) = _panels(["simulations", "effective sample size"], label)
    plans = np.array([step["proposal"] + ", coupled" * step["coupled"] for step in estimate.steps])
    simulations = np.array([step["simulations"] for step in estimate.steps])
    for plan in dict.fromkeys(plans):
        effort.plot(times[plans == plan], simulations[plans == plan], "o", markersize=4, label=plan)
    effort.set(
        yscale="log",
        ylim=(10 ** np.floor(np.log10(simulations.min()) - 0.05), 10 ** np.ceil(np.log10(simulations.max()) + 0.05)),
    )
    size.plot(times, [step["ess"] for step in estimate.steps], "o", markersize=4, color=_BLUE, label="particles")
    size.plot(
        times,
        [step["parents"] or np.nan for step in estimate.steps],
        "o",
        markersize=4,
        color=_ORANGE,
        label="their parents",
    )
    size.set_ylim(bottom=0)
    _legend(effort)
    _legend(size)
    return figure


def plot_fans(times: np.ndarray, series: dict[tuple[str, str], np.ndarray], estimate: Estimate | None) -> Figure:
    titles = [name + " (observed)" * (kind == "observed") for name, kind in series]
    figure, panels = _panels(titles, _time_label(estimate.data[-1]) if estimate else "time")
    states = estimate.hidden_states() if estimate else {}
    for axes, ((name, kind), values) in zip(panels, series.items()):
        shown = ~np.isnan(values).all(axis=0)
        bands = np.nanquantile(values[:, shown], [0.05, 0.25, 0.5, 0.75, 0.95], axis=0).reshape(5, -1)
        for low, high, alpha, label in ((0, 4, 0.2, "90% of paths"), (1, 3, 0.35, "50% of paths")):
            axes.fill_between(
                times[shown], bands[low], bands[high], color=_ORANGE, alpha=alpha, linewidth=0, label=label
            )
        axes.plot(times[shown], bands[2], color=_ORANGE)
        if estimate:
            if kind == "state" and name in states:
                _filtered(axes, states[name], estimate.steps[-1]["series"])
            _dots(axes, estimate.data[-1:], name)
    _legend(panels[0])
    return figure


PLOTS: dict[str, Callable[[Any], Figure]] = {
    "data": plot_data,
    "history": plot_history,
    "marginals": plot_marginals,
    "pairs": plot_pairs,
    "states": plot_states,
    "effort": plot_effort,
}


def plot(estimate: Estimate, kind: str) -> Figure:
    if kind not in PLOTS:
        raise InputError(f"Unknown plot {quote(kind)}.{suggest(str(kind), PLOTS)} Choose from {', '.join(PLOTS)}.")
    return PLOTS[kind](estimate)
