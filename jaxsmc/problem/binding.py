"""A model bound to data: one `Interval` for each stretch between rows."""

import datetime
import functools
import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxsmc import limits
from jaxsmc.data.dates import to_date
from jaxsmc.data.reading import as_data
from jaxsmc.data.table import Data
from jaxsmc.errors import InputError, quote, suggest
from jaxsmc.kernels.network import Target
from jaxsmc.models.expressions import Name, Number, names_in
from jaxsmc.models.model import Model, check_count
from jaxsmc.models.observations import COUNT_NOISE
from jaxsmc.models.speed import speed_exponents
from jaxsmc.problem.initial_state import InitialState
from jaxsmc.problem.priors import JointPrior
from jaxsmc.problem.system import FLOAT32_EXACT, System, system_for
from jaxsmc.runtime.random_streams import Streams


@dataclass(frozen=True, eq=False)
class Interval:
    """The stretch of time that ends at one row."""

    time: float
    duration: float
    observed: np.ndarray  # [column]; NaN where not observed
    target: Target
    fixed: np.ndarray  # constants, and covariates as they stand during the interval
    fixed_after: np.ndarray  # and as they stand from its end on
    place: str
    series: int
    row: int  # index into the series' table
    opening: InitialState | None  # for the first interval of a series
    known_start: np.ndarray | None  # the whole state, where the data fix it
    known_end: np.ndarray | None


@dataclass(eq=False)
class Problem:
    model: Model
    tables: tuple[Data, ...]  # replicates that share the parameters
    system: System
    prior: JointPrior
    intervals: list[Interval] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)

    @functools.cached_property
    def speed(self) -> np.ndarray | None:
        """The power of the speed that scales each parameter, or None if the model has no speed parameter."""
        elsewhere = names_in(*(tree for one in self.system.observations for tree in one.arguments))
        elsewhere += [name for one in self.intervals if one.opening for name in one.opening.names]
        scalable = [name for name, prior in self.model.priors.items() if prior.low >= 0 and name not in elsewhere]
        exponents = speed_exponents([one.rate for one in self.model.reactions], scalable)
        return None if exponents is None else np.array([exponents.get(name, 0.0) for name in self.system.varying])


def wanted_columns(model: Model) -> list[str]:
    """The data columns that the model would read."""
    return list(dict.fromkeys([*(one.column for one in model.observations), *model.species, *model.free_names()]))


def check_model(model: Any) -> Model:
    if not isinstance(model, Model):
        raise InputError("The model must come from jaxsmc.load_model(path) or jaxsmc.Model(...).")
    return model


def tables_from(model: Model, data: Any) -> list[Data]:
    """One table, or several replicates, from whatever form the user has them in."""
    check_model(model)
    if isinstance(data, list | tuple) and not data:
        raise InputError("The list of replicates is empty.")
    return [as_data(one, wanted_columns(model)) for one in (data if isinstance(data, list | tuple) else [data])]


def split_overrides(model: Model, given: Mapping[str, Any]) -> tuple[dict[str, float], dict[str, int]]:
    """A user's values, as parameters or constants and as initial counts."""
    if not isinstance(given, Mapping):
        raise InputError("Parameter values must be a dict, such as {'beta': 2.0}.")
    known = [*model.priors, *model.constants, *model.free_names(), *model.species]
    values, counts = {}, {}
    for name, value in given.items():
        if name not in known:
            raise InputError(
                f"{quote(name)} is not a parameter, constant or species of the model.{suggest(str(name), known)}"
            )
        try:
            number = float(value)
        except (TypeError, ValueError):
            number = math.nan
        if not abs(number) < 1e38:
            raise InputError(f"The value of {quote(name)} must be one finite number, not {quote(value)}.")
        if name in model.species:
            counts[name] = check_count(number, f"The initial count of {name}")
        else:
            values[name] = number
    return values, counts


def start_time(model: Model, origin: datetime.datetime | None, default: float) -> float:
    start = model.start
    if start is None:
        return default
    if isinstance(start, numbers.Real) and not isinstance(start, bool) and math.isfinite(start):
        return float(start)
    date = to_date(start, True) if isinstance(start, datetime.date) or str(start)[:4].isdigit() else None
    if date is None:
        raise InputError(f"start = {quote(start)} must be a number, or a date written as 2024-01-31.")
    if origin is None:
        raise InputError("`start` is a date but the times are numbers. Make it a number.")
    return (date - origin) / datetime.timedelta(days=1)


def bind(
    model: Model,
    tables: Sequence[Data],
    tolerance: float | Mapping[str, float] = 0.0,
    overrides: Mapping[str, Any] | None = None,
) -> Problem:
    values, counts = split_overrides(model, overrides or {})
    wanted = wanted_columns(model)
    headers = [{name: header for name in wanted if (header := table.find(name, wanted))} for table in tables]
    declared = [one.column for one in model.observations]
    exact = [name for name in model.species if name not in declared and any(name in found for found in headers)]
    problem = Problem(
        model, tuple(tables), system_for(model, model.parameters, exact), JointPrior(list(model.priors.values()))
    )
    tolerances = _tolerances(problem.system, tolerance)
    for series, (table, found) in enumerate(zip(tables, headers)):
        _Series(problem, series, {name: table[header] for name, header in found.items()}, tolerances).bind(
            values, counts
        )
        unused = [header for header in table.headers if header not in found.values()]
        problem.notices += table.notices
        if unused:
            hint = suggest(unused[0], [name for name in wanted if name not in found])
            problem.notices.append(f"Ignored columns that the model does not use: {', '.join(unused)}.{hint}")
    problem.notices = list(dict.fromkeys(problem.notices))
    return problem


def _tolerances(system: System, tolerance: float | Mapping[str, float]) -> np.ndarray:
    exact = [one.column for one in system.observations if one.family is None]
    by_column = tolerance if isinstance(tolerance, Mapping) else dict.fromkeys(exact, tolerance)
    for column, width in by_column.items():
        if column not in exact:
            raise InputError(f"tolerance: {quote(column)} is not an exactly observed column.{suggest(column, exact)}")
        if not (isinstance(width, numbers.Real) and 0 <= float(width) < math.inf):
            raise InputError(f"tolerance must be a number that is zero or more, not {quote(width)}.")
    return np.array([by_column.get(one.column, 0) for one in system.observations], np.float32)


def make_target(observed: np.ndarray, tolerances: np.ndarray) -> Target:
    seen = ~np.isnan(observed)
    filled = np.where(seen, observed, 1)
    fields: tuple[Any, ...] = (
        filled.astype(np.float32),
        np.clip(filled.round(), -2e9, 2e9).astype(np.int32),
        seen,
        tolerances,
    )
    return Target(*fields)


class _Series:
    """Binds one table."""

    def __init__(self, problem: Problem, index: int, columns: dict[str, np.ndarray], tolerances: np.ndarray) -> None:
        self.problem, self.index, self.columns, self.tolerances = problem, index, columns, tolerances
        self.model, self.system, self.table = problem.model, problem.system, problem.tables[index]

    def bind(self, values: dict[str, float], counts: dict[str, int]) -> None:
        table, system = self.table, self.system
        observed, fixed = self.observations(), self.fixed_values(values)
        start = start_time(self.model, table.origin, table.times[0])
        if start > table.times[0]:
            raise InputError(
                f"{table.place(0)}: its time is before start = {self.model.start}. Remove the earlier rows, or lower "
                "`start`."
            )
        first = int(start == table.times[0])
        if first == len(table):
            raise InputError(
                f"{table.source}: the only row is at the start time. Add later rows, or give the model an earlier "
                "`start`."
            )
        opening: InitialState | None = self.opening(observed[0] if first else None, fixed[0], counts)
        known = None
        if opening and not opening.is_random and not set(opening.names) & set(system.varying):
            known = opening.draw(Streams(0), np.ones((1, len(system.varying))))[0][0] if opening.noisy is None else None
        if np.isnan(observed[first:]).all():
            raise InputError(f"{table.source}: nothing is observed after the start time. Add later values.")
        for row in range(first, len(table)):
            during = fixed[max(row - 1, 0)]
            # A row with nothing in it is no row, unless it restarts a counter or changes a covariate.
            if np.isnan(observed[row]).all() and system.kept.all() and np.array_equal(during, fixed[row]):
                continue
            time, target = float(table.times[row]), make_target(observed[row], self.tolerances)
            place = f"{table.place(row)} (time {table.time_text(time)})"
            end = self.determined_state(known, target)
            self.problem.intervals.append(
                Interval(
                    time,
                    time - start,
                    observed[row],
                    target,
                    during,
                    fixed[row],
                    place,
                    self.index,
                    row,
                    opening,
                    known,
                    end,
                )
            )
            start, opening, known = time, None, None if end is None else end * system.kept

    def observations(self) -> np.ndarray:
        table, columns = self.table, []
        for one, readout in zip(self.system.observations, self.system.readouts):
            if one.column not in self.columns and one in self.model.observations:
                raise InputError(
                    f"{table.source}: [observe] needs a column "
                    f"{quote(one.column)}.{suggest(one.column, table.headers)} "
                    f"The columns are {', '.join(table.headers)}."
                )
            cells = self.columns.get(one.column, np.full(len(table), np.nan))
            for row in np.flatnonzero(~np.isnan(cells)).tolist():
                self.check_cell(float(cells[row]), one.family, readout, table.place(row, one.column))
            if one.family and np.any(np.abs(cells) > FLOAT32_EXACT):
                self.problem.notices.append(
                    f"Column {quote(one.column)} has noisy values above {FLOAT32_EXACT:,}, which are kept to 7 digits."
                )
            columns.append(cells)
        if np.isnan(columns).all():
            raise InputError(
                f"{table.source}: nothing is observed. Name a column after a species ({', '.join(self.model.species)}) "
                "or add it "
                f"to [observe], and give it values. The columns are {', '.join(table.headers) or 'only the time'}."
            )
        return np.stack(columns, axis=1)

    @staticmethod
    def check_cell(value: float, family: str | None, readout: np.ndarray, place: str) -> None:
        if family in COUNT_NOISE or readout.any():
            try:
                check_count(abs(value) if readout.min() < 0 else value, place)
            except InputError as error:
                kind = "negative" if value < 0 else "fractional"
                remedy = f' For {kind} values use continuous noise in [observe], such as "Normal(X, sd)".'
                raise InputError(f"{error}{remedy if value <= limits.MAX_COUNT else ''}") from None
        elif family == "LogNormal" and value <= 0:
            raise InputError(
                f"{place}: {value:g} is impossible under LogNormal noise. Use a family that allows it, or empty the "
                "cell."
            )
        elif abs(value) > 1e30:
            raise InputError(f"{place}: {value:g} is too large. Use larger units.")

    def fixed_values(self, overrides: dict[str, float]) -> np.ndarray:
        """[row, name]. A covariate holds from its row until the next value in its column."""
        model, table = self.model, self.table
        fixed = np.zeros((len(table), len(self.system.fixed)))
        for position, name in enumerate(self.system.fixed):
            if name in overrides or name in model.constants:
                fixed[:, position] = overrides.get(name, model.constants.get(name))
            elif name in self.columns:
                cells = self.columns[name]
                if np.isnan(cells[0]):
                    raise InputError(f"{table.place(0, name)}: a covariate needs a value in the first row.")
                fixed[:, position] = cells[np.maximum.accumulate(np.where(np.isnan(cells), 0, np.arange(len(cells))))]
            else:
                known = [*model.priors, *model.constants, *model.species, *table.headers]
                time = " Rates cannot depend on time, except through a data column." if name == "t" else ""
                raise InputError(
                    f"{model.free_names()[name]}: unknown name {quote(name)}.{suggest(name, known)} Give it a prior in "
                    f"[priors], a value in [constants], or a data column.{time}"
                )
        return fixed

    def opening(self, row: np.ndarray | None, fixed: np.ndarray, counts: dict[str, int]) -> InitialState:
        """`row` is the observation at the start time, if there is one."""
        system, place = self.system, self.table.place(0)
        row = np.full(len(system.observations), np.nan) if row is None else row.copy()
        entries = {name: Number(count) for name, count in counts.items()}
        for column, one in enumerate(system.observations):
            tree = one.arguments[0]
            if np.isnan(row[column]):
                continue
            if set(names_in(*one.arguments)) & set(system.state_names[len(system.species) :]):
                self.problem.notices.append(
                    f"{place}: the value of {quote(one.column)} is ignored, as no period ends at the start time. To "
                    "use it, give the model an earlier `start`."
                )
                row[column] = np.nan
            elif one.family is None and isinstance(tree, Name) and tree.name in system.species:
                given = entries.get(tree.name, self.model.initial.get(tree.name))
                if isinstance(given, Number) and abs(given.value - row[column]) > self.tolerances[column]:
                    raise InputError(
                        f"{place}: {tree.name} is {row[column]:g} here but its initial count is given as "
                        f"{given.value:g}. "
                        "Make them agree, or give the model an earlier `start`."
                    )
                entries[tree.name] = given if isinstance(given, Number) else Number(row[column])
                row[column] = np.nan
        entries |= {name: entry for name, entry in self.model.initial.items() if name not in entries}
        for name in system.species:
            if name not in entries:
                raise InputError(
                    f"The initial count of {quote(name)} is not given. Add a count or a distribution under [initial], "
                    f"or an exact {quote(name)} column with a value at the start time."
                )
        noisy = np.array([one.family is not None for one in system.observations])
        parts = [np.where(chosen, row, np.nan) for chosen in (~noisy, noisy)]
        conditions, weights = (None if np.isnan(part).all() else make_target(part, self.tolerances) for part in parts)
        return InitialState(system, entries, fixed, place, conditions, weights)

    def determined_state(self, start: np.ndarray | None, target: Target) -> np.ndarray | None:
        """The species' counts at a row, if its exact cells (with the start, if known) leave no freedom."""
        system = self.system
        exact = np.asarray(target.seen & (target.tolerance == 0)) & system.readouts.any(axis=1)
        readouts, counts = system.readouts[exact], np.asarray(target.whole)[exact]
        moves = np.eye(len(system.kept)) if start is None else system.jumps.T
        origin = np.zeros(len(system.kept)) if start is None else start
        seen_moves = readouts @ moves
        everything = np.concatenate([seen_moves, moves[: len(system.species)]])
        if not exact.any() or np.linalg.matrix_rank(seen_moves) < np.linalg.matrix_rank(everything):
            return None
        return np.round(origin + moves @ np.linalg.lstsq(seen_moves, counts - readouts @ origin)[0]).astype(np.int32)
