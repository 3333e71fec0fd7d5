"""Forecasts of a reported count over periods other than the data's.

A column describes one report: its noise, and the day's own share of the count. So a longer period is cut into reports,
back from its end, and those are added up.
"""

from typing import NamedTuple

import numpy as np

from jaxsmc.data.table import Data
from jaxsmc.errors import quote
from jaxsmc.models.expressions import Call, Expression, Name, factors, names_in, terms
from jaxsmc.models.model import Model
from jaxsmc.models.observations import Observation
from jaxsmc.problem.binding import Problem

_ALIKE = 0.12  # how far two periods may differ, as months do
_MOST_NEEDLESS = 1000  # cuts between two times, where they do not change the law
_WEEK = 7  # days


class Reports(NamedTuple):
    """Of some columns."""

    times: tuple[float, ...]  # at which each ends. All the times asked for are among them
    are_summed: bool = False
    hub_period: float | None = None

    def at_times_asked(self, asked: np.ndarray, values: np.ndarray, longest: float | None = None) -> np.ndarray:
        """From [path, report]. A sum reaches back to the last time asked for, or over the `longest` period."""
        ends = np.searchsorted(self.times, asked)
        if not self.are_summed:
            return values[:, ends]
        firsts = np.append(0, ends[:-1] + 1)
        if longest is not None:
            firsts = np.maximum(firsts, np.searchsorted(self.times, asked - (1 - _ALIKE) * longest))
        return np.column_stack([values[:, first : end + 1].sum(axis=1) for first, end in zip(firsts, ends)])


class Plan(NamedTuple):
    times: np.ndarray  # to simulate
    columns: dict[Reports, list[Observation]]
    warnings: list[str]


def report_times(table: Data, column: Observation) -> np.ndarray:
    """Every row's for a count that restarts at each, and otherwise those of the column's filled cells."""
    header = table.find(column.column)
    is_every_row = header is None or (column.counters and not column.accrues)
    return np.unique(table.times if is_every_row else table.times[table.is_filled(str(header))])


def plan_reports(
    problem: Problem, model: Model, columns: tuple[Observation, ...], position: int, start: float, times: np.ndarray
) -> Plan:
    """For a forecast of this series by `model`, which may be a scenario."""
    table, found, warnings = problem.tables[position], dict[Reports, list[Observation]](), []
    opening = problem.units[position].intervals[0].opening
    begun = np.array([] if problem.model.snapshots or opening is None else [opening.time])
    for column in columns:
        reported = report_times(table, column)
        period = None if problem.model.snapshots else _period(reported) or _period(np.append(begun, reported))
        adds_up, ends = _adds_up(model, column), times
        if column.counters and period:
            ends = _cut(start, times, period, _MOST_NEEDLESS if adds_up else np.inf)
            since = reported[reported <= start].max(initial=begun[0]) if column.accrues else start
            if not (adds_up or _are_alike(np.diff(ends[ends > start], prepend=since), period).all()):
                warnings.append(
                    f"The data report {quote(column.column)} every {period:g}, but this forecast has other periods "
                    f"too, and takes each for one report. Ask for times {period:g} apart."
                )
        is_weekly = period == 1 and table.origin and table.unit == "day" and not ((times - start) % _WEEK).any()
        own = Reports(tuple(ends), bool(column.counters) and column.family != "OneOf", _WEEK if is_weekly else period)
        found.setdefault(own, []).append(column)
    # The steps are then as long as those that were fitted.
    row_period = _period(np.union1d(begun, table.times)) if model.step is not None and len(begun) else None
    stepped = _cut(start, times, row_period, _MOST_NEEDLESS) if row_period else times
    return Plan(np.unique(np.concatenate([stepped, *(reports.times for reports in found)])), found, warnings)


def one_report_each(columns: tuple[Observation, ...], times: np.ndarray) -> Plan:
    return Plan(times, {Reports(tuple(times)): list(columns)}, [])


def _cut(start: float, times: np.ndarray, period: float, most: float) -> np.ndarray:
    counts = np.clip(np.ceil(np.diff(times, prepend=start) / period - _ALIKE), 1, most).astype(int)
    return np.concatenate([time - period * np.arange(count)[::-1] for time, count in zip(times, counts)])


def _are_alike(lengths: np.ndarray, period: float) -> np.ndarray:
    return np.abs(lengths / period - 1) < _ALIKE


def _period(times: np.ndarray) -> float | None:
    """The length of most of the gaps between them, if there is one."""
    if not (gaps := np.diff(np.unique(times))).size:
        return None
    usual = gaps[_are_alike(gaps, float(np.quantile(gaps, 0.5, method="lower")))]
    return float(f"{usual.mean():.12g}") if 2 * len(usual) > len(gaps) else None


def _degree(tree: Expression, counters: set[str]) -> set[int]:
    """Of each term, in the counters; -1 stands for any but 0 and 1."""
    if not counters & set(names_in(tree)) or isinstance(tree, Name):
        return {int(bool(counters & set(names_in(tree))))}
    if len(signed := terms(tree)) > 1:
        return {degree for term, _ in signed for degree in _degree(term, counters)}
    moving = [(factor, power) for factor, power in factors(tree) if counters & set(names_in(factor))]
    is_scaled = isinstance(tree, Call) and len(moving) == 1 and moving[0][1] == 1 and moving[0][0] != tree
    return _degree(moving[0][0], counters) if is_scaled else {-1}


def _adds_up(model: Model, column: Observation) -> bool:
    """Whether one draw for a long period has the law of the sum of its parts."""
    counters = {counter.name for counter in column.counters} | {delay.name for delay in column.delays}
    is_steady = {*model.priors, *model.each, *model.constants, *counters}.issuperset(names_in(*column.arguments))
    is_linear = _degree(column.arguments[0], counters) == {1} and counters.isdisjoint(names_in(*column.arguments[1:]))
    return column.family in (None, "Poisson", "Binomial") and is_linear and is_steady
