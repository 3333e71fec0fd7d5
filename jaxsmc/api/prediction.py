"""The hidden paths behind a posterior's data."""

from typing import Any, NamedTuple, cast

import numpy as np

from jaxsmc.api.labelling import label, means
from jaxsmc.api.refiltering import refiltering
from jaxsmc.api.trajectories import Drawn, draw_paths
from jaxsmc.errors import InputError, quote, suggest
from jaxsmc.problem.binding import Problem
from jaxsmc.problem.delays import delayed_names
from jaxsmc.problem.intervals import Interval
from jaxsmc.problem.noise import draw_observations
from jaxsmc.problem.system import System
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
        return int(estimate.steps[-1]["series"]) if estimate.steps and not estimate.model.snapshots else len(names) - 1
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
    own_cost = estimate.exact_cost if estimate.method == "exact" else 0
    seconds, again = max(least_seconds, share * (own_cost or 0)), refiltering(estimate)
    # Scenarios with one key start from the same paths.
    if (request := (streams.words.tolist(), count, seconds)) != again.last_paths[0]:
        again.last_paths = request, draw_paths(estimate, streams.child("paths"), count, seconds)
    return cast(Drawn, again.last_paths[1])


def with_own(values: np.ndarray, unit_values: np.ndarray | None, position: int) -> np.ndarray:
    return values if unit_values is None else np.column_stack([values, unit_values[:, position]])


class History(NamedTuple):
    """One series of some hidden paths, at each of its distinct times."""

    start: float
    rows: list[Interval]  # of repeated measurements, the last row at each time
    values: np.ndarray
    states: np.ndarray  # [path, row, state], as the kernels hold them

    @classmethod
    def of(cls, drawn: Drawn, position: int) -> "History":
        intervals = drawn.problem.intervals
        lasts = [*{one.time: index for index, one in enumerate(intervals) if one.series == position}.values()]
        opening = next(one.opening for one in intervals if one.series == position and one.opening)
        values = with_own(drawn.values, drawn.unit_values, position)
        return cls(opening.time, [intervals[index] for index in lasts], values, drawn.states[:, lasts])

    @property
    def times(self) -> np.ndarray:
        return np.array([one.time for one in self.rows])

    def names(self, system: System) -> dict[str, Any]:
        fixed, states = np.array([one.fixed_after for one in self.rows]), system.reals(self.states)
        delays = delayed_names(system, self.values, fixed, self.start, self.times, states)
        return system.named(self.values[:, None], fixed, states) | delays


def trajectories_of(drawn: Drawn, streams: Streams, position: int) -> Paths:
    problem, system, history = drawn.problem, drawn.problem.system, History.of(drawn, position)
    result = Paths(history.times, {}, warnings=drawn.warnings, clock=problem.tables[position].clock, position=position)
    names, shape = history.names(system), history.states.shape[:2]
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
