"""Plots of what a fit has stored: its data, its draws and its history."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxsmc.errors import InputError
from jaxsmc.results.estimate import Estimate
from jaxsmc.results.figures import BLUE, ORANGE, add_legend, dots, filtered, make_panels, new_figure, plain, tidy
from jaxsmc.results.quantities import series_names, with_derived
from jaxsmc.weights import quantiles

_MOST_PAIRED, _MOST_SERIES = 6, 12


def plot_data(estimate: Estimate) -> Figure:
    model = estimate.model
    wanted = dict.fromkeys([*(column.column for column in model.observations), *model.species, *model.free_names()])
    columns = [name for name in wanted if any(table.find(name, wanted) for table in estimate.data)]
    figure, panels = make_panels(columns, estimate.data[0].clock)
    for axes, column in zip(panels, columns):
        dots(axes, estimate.data[: 5 * _MOST_SERIES], column, joined=not model.snapshots)
    return figure


def _step_panels(estimate: Estimate, kind: str, titles: list[str]) -> tuple[np.ndarray, Figure, list[Axes]]:
    estimate.require_history(f"The {kind} plot")
    if len(estimate.data) > 1:
        return np.arange(1, len(estimate.steps) + 1), *make_panels(titles, "rows taken in")
    clock = estimate.data[0].clock
    return clock.dates(np.array([step["time"] for step in estimate.steps])), *make_panels(titles, clock)


def _shared_names(estimate: Estimate) -> list[str]:
    return list(with_derived(estimate.model, estimate.values[:1]))


def plot_history(estimate: Estimate) -> Figure:
    times, figure, panels = _step_panels(estimate, "history", names := _shared_names(estimate))
    for axes, name in zip(panels, names):
        mean, sd = (np.array([step[field][name] for step in estimate.steps]) for field in ("mean", "sd"))
        axes.fill_between(times, mean - 2 * sd, mean + 2 * sd, color=BLUE, alpha=0.2, linewidth=0, label="± 2 sd")
        axes.plot(times, mean, color=BLUE, label="mean so far")
        if estimate.method != "liu-west":
            axes.errorbar(
                times[-1],
                estimate.mean[name],
                2 * estimate.sd[name],
                fmt="o",
                color=ORANGE,
                capsize=3,
                markersize=4,
                label=estimate.method,
            )
        # The first rows can be as vague as the prior, and would flatten the rest.
        later = slice(len(times) // 8, None)
        low, high = np.min((mean - 3 * sd)[later]), np.max((mean + 3 * sd)[later])
        if np.isfinite(high - low) and high > low:
            axes.set_ylim(max(low, 0) if estimate.weighted[0][name].min() > 0 else low, high)
    add_legend(figure)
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
    axes.stairs(heights, edges, fill=True, color=BLUE, alpha=0.6, label="posterior")
    if name in estimate.model.priors and not estimate.model.priors[name].parents:
        grid = np.linspace(edges[0], edges[-1], 200)
        axes.plot(
            grid,
            np.exp(np.asarray(estimate.model.priors[name].distribution({}).log_prob(grid))),
            color=ORANGE,
            label="prior",
        )
    axes.set(yticks=[], ylim=(0, 1.25 * heights.max() or 1), xlim=(edges[0], edges[-1]))
    axes.spines["left"].set_visible(False)


def plot_marginals(estimate: Estimate) -> Figure:
    figure, panels = make_panels(names := _shared_names(estimate))
    for axes, name in zip(panels, names):
        _marginal(axes, estimate, name)
    add_legend(figure)
    return figure


def _most_entangled(estimate: Estimate) -> list[str]:
    names, draws = estimate.model.parameters, estimate.draws(0, 1500)
    if len(names) <= _MOST_PAIRED:
        return list(names)
    ranks = np.array([np.argsort(np.argsort(draws[name])) for name in names])
    strongest = np.abs(np.corrcoef(ranks) - np.eye(len(names))).max(axis=1)
    return [names[index] for index in sorted(np.argsort(-strongest, kind="stable")[:_MOST_PAIRED])]


def plot_series(estimate: Estimate) -> Figure:
    """Each series' own values, in rising order."""
    if not estimate.model.own_names:
        raise InputError("The series plot shows the values in [each], and this model has none.")
    (draws, weights), labels = estimate.weighted, np.array(series_names(estimate.data))
    figure = new_figure((9, 3 * len(estimate.model.own_names)))
    for position, name in enumerate(estimate.model.own_names, 1):
        tidy(axes := figure.add_subplot(len(estimate.model.own_names), 1, position))
        low, middle, high = np.array(
            [quantiles(draws[f"{name}[{label}]"], weights, [0.05, 0.5, 0.95]) for label in labels]
        ).T
        order = np.argsort(middle)
        axes.vlines(np.arange(len(order)), low[order], high[order], color=BLUE, alpha=0.5, label="90% interval")
        axes.plot(middle[order], "o", color=BLUE, markersize=3, label="median")
        axes.set(title=plain(name), xlabel="series")
        every = -(-len(order) // 50)
        axes.set_xticks(
            range(0, len(order), every),
            [plain(label[:12]) for label in labels[order][::every]],
            rotation=90,
            fontsize="x-small",
        )
    add_legend(figure)
    return figure


def plot_pairs(estimate: Estimate) -> Figure:
    names, (everything, weights) = _most_entangled(estimate), estimate.weighted
    draws, size = estimate.draws(0, 1500), len(names)
    figure = new_figure((1.5 + min(2.3 * size, 9), 0.9 + min(2.1 * size, 8.5)))
    for row, upright in enumerate(names):
        for column, level in enumerate(names[: row + 1]):
            axes = figure.add_subplot(size, size, row * size + column + 1)
            tidy(axes)
            axes.xaxis.set_major_locator(MaxNLocator(3))
            if row == column:
                _marginal(axes, estimate, upright)
            else:
                axes.plot(draws[level], draws[upright], ".", color=BLUE, alpha=0.25, markersize=3, markeredgewidth=0)
                axes.set(
                    xlim=_span(everything[level], weights),
                    ylim=_span(everything[upright], weights),
                    ylabel="" if column else plain(upright),
                )
            axes.set_xlabel(plain(level) if row == size - 1 else "")
    add_legend(figure)
    if size < len(estimate.model.parameters):
        figure.suptitle(f"The {size} most correlated parameters")
    return figure


def plot_states(estimate: Estimate) -> Figure:
    states = estimate.hidden_states()
    figure, panels = make_panels(list(states), estimate.data[0].clock)
    for axes, (name, bands) in zip(panels, states.items()):
        for series, table in enumerate(estimate.data[:_MOST_SERIES]):
            filtered(axes, bands, series, table.clock)
        dots(axes, estimate.data[:_MOST_SERIES], name)
    add_legend(figure)
    return figure


def plot_effort(estimate: Estimate) -> Figure:
    times, figure, (effort, size) = _step_panels(estimate, "effort", ["simulations", "effective sample size"])
    plans = np.array([step["proposal"] + ", coupled" * step["coupled"] for step in estimate.steps])
    simulations = np.array([max(step["simulations"], 1) for step in estimate.steps])
    for plan in dict.fromkeys(plans):
        effort.plot(times[plans == plan], simulations[plans == plan], "o", markersize=4, label=plan)
    effort.set(
        yscale="log",
        ylim=(10 ** np.floor(np.log10(simulations.min()) - 0.05), 10 ** np.ceil(np.log10(simulations.max()) + 0.05)),
    )
    size.plot(times, [step["ess"] for step in estimate.steps], "o", markersize=4, color=BLUE, label="particles")
    size.plot(
        times,
        [step["parents"] or np.nan for step in estimate.steps],
        "o",
        markersize=4,
        color=ORANGE,
        label="their parents",
    )
    size.set_ylim(bottom=0)
    add_legend(figure)
    return figure


PLOTS: dict[str, Callable[[Any], Figure]] = {
    "data": plot_data,
    "history": plot_history,
    "marginals": plot_marginals,
    "pairs": plot_pairs,
    "states": plot_states,
    "effort": plot_effort,
    "series": plot_series,
}
