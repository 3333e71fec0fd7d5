"""Simulated or forecast paths."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsmc.data.clock import Clock
from jaxsmc.errors import InputError, quote, suggest
from jaxsmc.models.groups import family_of
from jaxsmc.models.model import Model
from jaxsmc.results import tables
from jaxsmc.results.by_level import ByLevel

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

    from jaxsmc.results.estimate import Estimate


@dataclass(eq=False, repr=False)
class Paths(Mapping[str, np.ndarray]):
    """Simulated paths, as a mapping from each species to an array [paths, times].

    A name with levels gives [paths, times, *levels], and one member is `I[0-4]`.

    Attributes:
        times: The times that were recorded.
        observed: The [observe] columns, with their noise, in the same shape.
        parameters: Each path's own values, when they were drawn from a posterior.
        events: How many events, or fixed steps, the paths took in all.
        capped: How many paths met a limit. They are NaN from there on.
        warnings: Anything that may affect the paths.
    """

    times: np.ndarray
    counts: dict[str, np.ndarray]
    events: int = 0
    capped: int = 0
    warnings: list[str] = field(default_factory=list)
    observed: dict[str, np.ndarray] = field(default_factory=dict)
    parameters: dict[str, np.ndarray] = field(default_factory=dict)
    clock: Clock = field(default_factory=Clock)
    position: int = -1  # of the posterior's series that they belong to
    start: float | None = None  # of a forecast
    counters: dict[str, np.ndarray] = field(default_factory=dict)  # that may be asked for, but are not listed
    means: dict[str, Callable[[], np.ndarray]] = field(default_factory=dict)  # of the columns
    members: Mapping[str, np.ndarray] = field(default_factory=dict)  # of each indexed name
    groups: dict[str, list[tuple[str, Sequence[str]]]] = field(default_factory=dict)  # its groups, with their levels
    # For a hub's table. Each column's period, with its draws for just the last one before each time.
    hub_targets: dict[str, tuple[float | None, np.ndarray]] = field(default_factory=dict)
    series_label: tuple[str, str] | None = None  # of several series: the column that names them, and this one's name
    other_series: Callable[[], Sequence["Paths"]] = tuple  # the same forecast for the rest, if none was singled out

    def __getitem__(self, name: str) -> np.ndarray:
        for arrays in (self.counts, self.observed, self.counters):
            if name in arrays:
                return arrays[name]
        remedy = " To have it counted, name it under [derived]." * str(name).startswith("count(")
        raise KeyError(f"no species {quote(name)}.{remedy or suggest(str(name), self.counts)}")

    def expected(self, column: str) -> np.ndarray:
        """An observed column's mean on each path, without its noise.

        Args:
            column: A column under [observe].

        Returns:
            An array [paths, times].
        """
        own = self.members.get(column, np.array(column))
        if not all(name in self.means for name in own.flat):
            raise InputError(
                f"These paths have no mean for {quote(column)}.{suggest(str(column), self.means)} It must be a column "
                "under [observe], with a value for each of its parameters."
            )
        return ByLevel({name: self.means[name]() for name in own.flat}, self.members)[column]

    def quantiles(self, levels: Sequence[float] = (0.025, 0.25, 0.5, 0.75, 0.975)) -> "DataFrame":
        """The quantiles over the paths. Stopped paths are left out.

        Args:
            levels: The probabilities.

        Returns:
            A long frame of `time`, `name`, `kind`, `level` and `value`; with dates, `date` too.

        Examples:
            >>> len(posterior.forecast(1, [4.5, 5]).quantiles([0.05, 0.95]))
            8
        """
        from jaxsmc.results.quantile_tables import quantile_frame

        return quantile_frame(self, levels)

    def to_hub(
        self,
        reference_date: Any = None,
        target: str | None = None,
        columns: Mapping[str, Any] | None = None,
        samples: int = 0,
        tasks: Any = None,
    ) -> "DataFrame":
        """The observed columns in the hubverse's format, with every level and every series.

        A count is whole, and is that of the one period which ends at `target_end_date`. For daily data that are
        forecast whole weeks ahead, the period is a week.

        Args:
            reference_date: What `horizon` counts the data's periods from; by default the forecast's start.
            target: The target's name, in place of the column's.
            columns: Further columns, with one value each.
            samples: How many whole paths to add to the quantiles.
            tasks: A hub's tasks.json. The table then has that hub's columns and levels.

        Returns:
            A frame with a row for each quantile or sample.

        Raises:
            InputError: If nothing is observed, or the hub would refuse the table. The message names the rule.

        Examples:
            >>> posterior.forecast(1, [4.5, 5]).to_hub()["output_type_id"].nunique()
            23
        """
        from jaxsmc.results.hubs import Hub
        from jaxsmc.results.quantile_tables import hub_frame

        hub = None if tasks is None else Hub(tasks)
        return hub_frame([*self.other_series(), self], reference_date, target, columns or {}, samples, hub)

    def levels_of(self, name: str) -> list[tuple[str, str]]:
        """Each group of an indexed name's member, with its level."""
        places = np.argwhere(self.members[family] == name) if (family := family_of(name)) in self.members else ()
        return [(group, levels[place]) for own in places for (group, levels), place in zip(self.groups[family], own)]

    def indexed_as(self, model: Model) -> "Paths":
        self.groups = {name: [(group, model.groups[group]) for group in shape] for name, shape in model.shapes.items()}
        return self.by_level(model.members)

    def by_level(self, members: Mapping[str, np.ndarray]) -> "Paths":
        self.members = members
        self.counts, self.observed = ByLevel(self.counts, members), ByLevel(self.observed, members)
        self.parameters = ByLevel(self.parameters, members)
        return self

    def __iter__(self) -> Iterator[str]:
        return iter(self.counts)

    def __len__(self) -> int:
        return len(self.counts)

    def __repr__(self) -> str:
        paths, names = len(next(iter(self.values()))), ", ".join(dict.fromkeys(map(family_of, self)))
        return f"Paths({paths:,} of {names} at {len(self.times)} times from {self.times[0]:g} to {self.times[-1]:g})"

    def series(self) -> dict[tuple[str, str], np.ndarray]:
        """The arrays by name and kind, "state" or "observed", without columns that merely repeat a species."""
        found = {(name, "state"): values for name, values in self.counts.items()}
        repeats = {
            name
            for name, values in self.observed.items()
            if name in self.counts and np.array_equal(values, self.counts[name], equal_nan=True)
        }
        return found | {(name, "observed"): values for name, values in self.observed.items() if name not in repeats}

    def _dates(self, wanted: bool) -> tuple[list[str], list[list[str]]]:
        """A last column, if the times stand for dates."""
        dated = wanted and self.clock.origin is not None and self.clock.unit == "day"
        return ["date"] * dated, [[self.clock.text(time)] * dated for time in self.times]

    def to_csv(self, *, with_dates: bool = False) -> str:
        """One row for each path and time."""
        columns = {
            name + "_observed" * (kind == "observed" and name in self.counts): values
            for (name, kind), values in self.series().items()
        }
        heading, dates = self._dates(with_dates)
        cells = np.stack(list(columns.values()), axis=-1)
        rows = (
            [path, time, *row, *date]
            for path, block in enumerate(cells)
            for time, row, date in zip(self.times.tolist(), block.tolist(), dates)
        )
        return tables.as_csv(["path", "time", *columns, *heading], rows)

    def summary_csv(self, *, with_dates: bool = False) -> str:
        """One row for each time and quantity, with its mean, sd and quantiles over the paths that were not stopped."""
        rows, (heading, dates) = [], self._dates(with_dates)
        for index, time in enumerate(self.times.tolist()):
            for (name, kind), values in self.series().items():
                kept = values[~np.isnan(values[:, index]), index]
                numbers = (
                    [kept.mean(), kept.std(), *np.quantile(kept, [0.025, 0.05, 0.5, 0.95, 0.975])]
                    if len(kept)
                    else [None] * 7
                )
                rows.append([time, name, kind, *numbers, *dates[index]])
        return tables.as_csv(
            ["time", "name", "kind", "mean", "sd", "q025", "q050", "q500", "q950", "q975", *heading], rows
        )

    def plot(self, posterior: "Estimate | None" = None) -> "Figure":
        """Draw a fan for each quantity.

        Args:
            posterior: The fit that the paths came from, to draw its data too.

        Returns:
            A Matplotlib figure.

        Examples:
            >>> posterior.forecast(1, [4.5, 5]).plot(posterior).savefig("forecast.png")
        """
        from jaxsmc.results.path_plots import plot_fans

        return plot_fans(self.times, self.series(), self.clock, posterior, self.position)
