"""The hidden paths behind a posterior's data."""

from typing import NamedTuple, cast

import numpy as np

from jaxsmc.api.labelling import label, means
from jaxsmc.api.refiltering import refiltering
from jaxsmc.api.trajectories import Drawn, draw_paths
from jaxsmc.errors import InputError, quote, suggest
from jaxsmc.problem.binding import Problem
from jaxsmc.problem.delays import Firings, leg_edges
from jaxsmc.problem.intervals import Interval
from jaxsmc.problem.noise import draw_observations
from jaxsmc.results.estimate import Estimate
from jaxsmc.results.paths import Paths
from jaxsmc.results.quantities import series_names
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.simulation.burn_in import burnt_in

_SHORT_WAIT = 15.0  # modelled seconds that hidden paths may always take


def series_position(estimate: Estimate, series: str | int | None) -> int:
    """By name, or else by position. The default is the last series taken in."""
    names = series_names(estimate.data)
    if series is None:
        return (
            int(estimate.steps[-1]["series"]) if not (estimate.complete or estimate.model.snapshots) else len(names) - 1
        )
    if isinstance(series, str) and series in names:
        return names.index(series)
    if not isinstance(series, int | np.integer) or not -len(names) <= series < len(names):
        raise InputError(
            f"There is no series {quote(series)}.{suggest(str(series), names)} Give a name, such as {names[0]!r}, or a "
            "position."
        )
    return int(series) % len(names)


def hidden_paths(
    estimate: Estimate, streams: Streams, count: int, least_seconds: float = _SHORT_WAIT, share: float = 2.0
) -> Drawn:
    """They may take so many modelled seconds, or this share of an exact fit's."""
    if estimate.model.snapshots:
        raise InputError(
            "Each snapshot is a different copy, seen once, so there is no path behind the table. Use forecast for new "
            "copies."
        )
    if not estimate.complete:
        raise InputError("This fit stopped before the end of its data, so no path fits them all. Use hidden_states.")
    # `exact_cost` is for the ESS that was asked for, which a fit that met its budget may be far short of.
    own_cost = (estimate.exact_cost or 0) * min(1, estimate.ess / estimate.settings["ess"])
    seconds, again = max(least_seconds, share * own_cost * (estimate.method == "exact")), refiltering(estimate)
    # Scenarios with one key start from the same paths.
    if (request := (streams.words.tolist(), count, seconds)) != again.last_paths[0]:
        again.last_paths = request, draw_paths(estimate, streams.child("paths"), count, seconds)
    return cast(Drawn, again.last_paths[1])


def with_own(values: np.ndarray, unit_values: np.ndarray | None, position: int) -> np.ndarray:
    return values if unit_values is None else np.column_stack([values, unit_values[:, position]])


class History(NamedTuple):
    """One series of some hidden paths, at each of its distinct times."""

    rows: list[Interval]  # of repeated measurements, the last row at each time
    values: np.ndarray
    states: np.ndarray  # [path, row, state], as the kernels hold them
    firings: Firings

    @classmethod
    def of(cls, drawn: Drawn, position: int, until: float = np.inf) -> "History":
        system, values = drawn.problem.system, with_own(drawn.values, drawn.unit_values, position)
        own = {n: leg for n, leg in enumerate(drawn.problem.recorded) if leg.series == position and leg.time <= until}
        if not own:
            first = next(interval for interval in drawn.problem.intervals if interval.series == position)
            when = drawn.problem.tables[position].time_text(first.time)
            raise InputError(f"since: the series starts at {when}. Give a time from then on.")
        lasts, legs = [*{leg.time: index for index, leg in own.items()}.values()], list(own.values())
        counts = system.reals(drawn.states)[..., list(system.network.delayed)][:, list(own)]
        firings = Firings(system, values, np.array([leg.fixed_after for leg in legs]), leg_edges(legs), counts)
        return cls([own[index] for index in lasts], values, drawn.states[:, lasts], firings)

    @property
    def times(self) -> np.ndarray:
        return np.array([row.time for row in self.rows])


def trajectories_of(drawn: Drawn, streams: Streams, position: int) -> Paths:
    problem, system, history = drawn.problem, drawn.problem.system, History.of(drawn, position)
    result = Paths(history.times, {}, warnings=drawn.warnings, clock=problem.tables[position].clock, position=position)
    fixed, shape = np.array([interval.fixed_after for interval in history.rows]), history.states.shape[:2]
    names = system.named(history.values[:, None], fixed, system.reals(history.states))
    names |= history.firings.at_rows(history.times, problem.units[position].intervals)
    label(result, problem.model, system, names, shape)
    result.counts |= result.counters
    result.observed = draw_observations(system.columns, streams, names, shape)
    result.means, result.parameters = means(system.columns, names, shape), dict(zip(system.varying, history.values.T))
    return result.indexed_as(problem.model)


def fresh_starts(problem: Problem, first: Interval, streams: Streams, values: np.ndarray) -> np.ndarray:
    """States to begin a new run of a series with."""
    assert first.opening is not None
    return (
        burnt_in(first.opening, streams, values)
        if problem.model.is_stationary
        else first.opening.draw(streams, values)[0]
    )
