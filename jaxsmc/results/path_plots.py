"""Fans of simulated, forecast or hidden paths."""

import numpy as np
from matplotlib.figure import Figure

from jaxsmc.data.clock import Clock
from jaxsmc.results.estimate import Estimate
from jaxsmc.results.figures import ORANGE, add_legend, band, dots, filtered, log_if_wide, make_panels


def plot_fans(
    times: np.ndarray,
    series: dict[tuple[str, str], np.ndarray],
    clock: Clock,
    estimate: Estimate | None,
    position: int = -1,
) -> Figure:
    """With an estimate, the data of the series at `position` too; and before a forecast, the filtered states."""
    series = dict(sorted(series.items(), key=lambda item: item[0][1] != "observed"))
    figure, panels = make_panels([name + " (observed)" * (kind == "observed") for name, kind in series], clock)
    table = estimate.data[position] if estimate and not estimate.model.snapshots else None
    states = (
        estimate.hidden_states()
        if estimate and table and not estimate.model.each and times[0] >= table.times[-1]
        else {}
    )
    for axes, ((name, kind), values) in zip(panels, series.items()):
        band(axes, clock.dates(times), values, 0.9, ORANGE, 0.2, "90% of paths")
        middle = band(axes, clock.dates(times), values, 0.5, ORANGE, 0.35, "50% of paths")[1]
        axes.plot(clock.dates(times), middle, color=ORANGE, linewidth=1)
        if estimate and kind == "state" and name in states:
            filtered(axes, states[name], position % len(estimate.data), clock)
        dots(axes, [table] if table else [], name)
        if kind == "observed":
            log_if_wide(axes, table[name] if table and table.find(name) in table.columns else np.median(values, axis=0))
    add_legend(figure)
    return figure
