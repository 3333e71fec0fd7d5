"""A model bound to data: one `Interval` for each stretch between rows."""

import functools
import itertools
import math
import numbers
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxsmc import limits
from jaxsmc.data.reading import as_data
from jaxsmc.data.table import Data
from jaxsmc.data.turning import upright
from jaxsmc.errors import InputError, quote, suggest
from jaxsmc.models.expressions import TIME, names_in
from jaxsmc.models.model import Model
from jaxsmc.models.speed import speed_exponents
from jaxsmc.problem.by_level import spellings, with_members
from jaxsmc.problem.coding import in_numbers
from jaxsmc.problem.columns import Columns
from jaxsmc.problem.compiling import system_for
from jaxsmc.problem.conditions import check_conditions_in
from jaxsmc.problem.gaps import check_periods
from jaxsmc.problem.initial_state import InitialState
from jaxsmc.problem.intervals import Interval
from jaxsmc.problem.laws import Laws
from jaxsmc.problem.precision import check_precision
from jaxsmc.problem.priors import JointPrior
from jaxsmc.problem.renewal import with_memories
from jaxsmc.problem.revisions import completeness_by_row
from jaxsmc.problem.series import Series
from jaxsmc.problem.snapshots import COPIES, snapshot_intervals
from jaxsmc.problem.system import EVENT, System
from jaxsmc.problem.wild import WildDraws
from jaxsmc.runtime.random_streams import Streams

_LIKELY_DRAWS = 64


@dataclass(eq=False)
class Problem:
    model: Model
    tables: tuple[Data, ...]  # replicates that share the parameters
    system: System
    prior: JointPrior
    intervals: list[Interval] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    wild: WildDraws = field(default_factory=WildDraws)
    unmet: tuple[str, ...] = ()  # limits that could not grow, and so make any result unreliable
    overrides: dict[str, float] | None = None  # the values and initial counts that a user gave in the model's place

    @functools.cached_property
    def legs(self) -> list[Interval]:
        return [leg for row in self.intervals for leg in row.legs]

    @functools.cached_property
    def row_legs(self) -> np.ndarray:
        """The leg that ends each interval."""
        return np.cumsum([1 + len(row.earlier) for row in self.intervals]) - 1

    def by_interval(self, by_leg: np.ndarray) -> np.ndarray:
        """Sums along the last axis."""
        return np.add.reduceat(by_leg, np.append(0, self.row_legs[:-1] + 1), axis=-1)

    @property
    def recorded(self) -> list[Interval]:
        """What a hidden path has a state at the end of. A delay needs the firings in every leg."""
        return self.legs if self.system.delays else self.intervals

    @functools.cached_property
    def has_exact_values(self) -> bool:
        exact = np.array([column.family is None for column in self.system.observations])
        return any(np.any(row.target.seen & exact) for row in self.intervals)

    @functools.cached_property
    def laws(self) -> Laws:
        return Laws(self.model, self.system)

    @functools.cached_property
    def units(self) -> list["Problem"]:
        """Each series as a problem of its own."""
        groups = itertools.groupby(self.intervals, lambda row: row.series)
        return [replace(self, intervals=list(intervals)) for _, intervals in groups]

    def completed(self, values: np.ndarray) -> np.ndarray:
        """Parameter vectors with a typical value for each name in [each], as the first series might have."""
        return (
            np.column_stack([values, self.laws.middle(values, self.intervals[0].fixed)]) if self.model.each else values
        )

    @property
    def openings(self) -> list[InitialState]:
        """The distinct ones."""
        return list({row.opening.fingerprint: row.opening for row in self.intervals if row.opening}.values())

    @property
    def span(self) -> float:
        """Of the longest series."""
        return max(sum(leg.duration for leg in unit.legs) for unit in self.units)

    @property
    def burn_in(self) -> float:
        return self.intervals[0].earlier[0].duration if self.intervals[0].burns_in else 0.0

    def after_burn_in(self, duration: float) -> "Problem":
        return replace(self, intervals=[row.after_burn_in(duration) if row.opening else row for row in self.intervals])

    def one_by_one(self) -> "Problem":
        """With an interval for every copy of a snapshot."""
        if sum(row.copies for row in self.intervals) > limits.MAX_SNAPSHOTS_IN_TURN:
            raise InputError(
                f"Liu-West takes snapshots one by one, and at most {limits.MAX_SNAPSHOTS_IN_TURN:,}. Use method exact."
            )
        single = [replace(row, copies=1) for row in self.intervals for _ in range(row.copies)]
        # In the table's sorted order the early ones would all be alike, and lead the particles astray.
        return replace(self, intervals=[single[index] for index in np.random.default_rng(0).permutation(len(single))])

    def check_precision(self, values: np.ndarray) -> None:
        """At one vector of parameter values, near the first series' initial state and the counts observed."""
        first, values = self.intervals[0], self.completed(values[None])[0]
        assert first.opening is not None
        starts = first.opening.draw(Streams(0), values[None])[0]
        states = np.concatenate([starts, *(row.known_end[None] for row in self.intervals if row.known_end is not None)])
        if self.model.is_ode:
            return
        check_precision(self.system, values, first.fixed, states, sum(leg.duration for leg in self.legs))

    @functools.cached_property
    def speed(self) -> np.ndarray | None:
        """The power of the speed that scales each parameter, or None if the model has no speed parameter."""
        # Coupling needs the density at every event, and a censored one is too expensive.
        if (
            not self.system.network.is_plain
            or self.system.wide
            or any(column.censored for column in self.system.observations)
        ):
            return None
        elsewhere = names_in(*(tree for column in self.system.observations for tree in column.arguments))
        elsewhere += [name for row in self.intervals if row.opening for name in row.opening.names]
        scalable = [name for name, prior in self.model.priors.items() if prior.low >= 0 and name not in elsewhere]
        exponents = speed_exponents([reaction.rate for reaction in self.model.reactions], scalable)
        return None if exponents is None else np.array([exponents.get(name, 0.0) for name in self.system.varying])


def wanted_columns(model: Model) -> list[str]:
    """The data columns that the model would read."""
    return list(
        dict.fromkeys(
            [
                *(column.column for column in model.observations),
                *model.species,
                *model.free_names(),
                *model.timed_columns,
                *[COPIES] * model.snapshots,
            ]
        )
    )


def wanted_headers(model: Model) -> list[str]:
    """Those columns, in every spelling; and the words that a column of categories may hold."""
    levels = [level for group in model.categories.values() for level in model.groups[group]]
    return [*spellings(model, wanted_columns(model)), *levels]


def check_model(model: Any) -> Model:
    if not isinstance(model, Model):
        raise InputError("The model must come from jaxsmc.load_model(path) or jaxsmc.Model(...).")
    return model


def tables_from(model: Model, data: Any, earlier: Sequence[Data] = ()) -> list[Data]:
    """One table, or several replicates, from whatever form the user has them in. They may add to `earlier` ones."""
    model = model if earlier else check_model(model).as_written
    if isinstance(data, Mapping) and data and all(isinstance(table, Data) for table in data.values()):
        data = [replace(table, name=str(name)) for name, table in data.items()]
    if isinstance(data, list | tuple) and not data:
        raise InputError("The list of replicates is empty. Give at least one table.")
    parts, wanted = data if isinstance(data, list | tuple) else [data], wanted_columns(model)
    headers = wanted_headers(model)
    tables = [
        as_data(part, headers, f"data[{index}]" if len(parts) > 1 else "data") for index, part in enumerate(parts)
    ]
    observed = spellings(model, [*(column.column for column in model.observations), *model.species])
    tables = [upright(table, set(observed) - set(model.groups)) for table in tables]
    tables = in_numbers(model, wanted, tables, earlier)
    for table in () if earlier else tables:
        check_periods(model, table)
        check_conditions_in(model, table)
    return tables


def _for_tables(model: Model, tables: Sequence[Data], given: Collection[str] = ()) -> Model:
    """The model as it reads beside these tables, and these names with values."""
    found = model.for_data(tables[0].clock, tables, given)
    for clock in {table.clock for table in tables} - {tables[0].clock}:
        for name, prior in found.on_clock(clock).priors.items():
            if prior.source != found.priors[name].source:
                raise InputError(
                    f"[priors] {name}: a date here needs one clock. Put the series in one table, and name the column "
                    "that tells them apart (--series)."
                )
    return found


def _with_observations(model: Model, tables: Sequence[Data]) -> tuple[Sequence[Data], list[str]]:
    """And a notice of the rest. They keep their positions as names."""
    names = [*model.species, *(column.column for column in model.observations)]

    def is_empty(table: Data) -> bool:
        headers = [header for name in names if (header := table.find(name, names))]
        return bool(headers) and all(np.isnan(table[header]).all() and header not in table.ranges for header in headers)

    empty = [table for table in tables if is_empty(table)]
    if len(empty) in (0, len(tables)) or model.timed:
        return tables, []
    kept = [replace(table, name=table.name or str(index)) for index, table in enumerate(tables) if table not in empty]
    others = f" So are {len(empty) - 1} more." * (len(empty) > 1)
    return kept, [f"{empty[0].title}: nothing is observed in this series, so it is left out.{others}"]


def split_overrides(model: Model, given: Mapping[str, Any]) -> tuple[dict[str, float], dict[str, float]]:
    """A user's values, as parameters or constants and as initial counts."""
    if not isinstance(given, Mapping):
        raise InputError("Parameter values must be a dict, such as {'beta': 2.0}.")
    known = dict.fromkeys([*model.priors, *model.constants, *model.free_names(), *model.species])
    values: dict[str, float] = {}
    counts = {}
    for name, value in with_members(model, given, known).items():
        if name not in known:
            raise InputError(
                f"{quote(name)} is not a parameter, constant or species of the model.{suggest(str(name), known)}"
            )
        value = model.level_code(name, value, f"The value of {quote(name)}") if name in model.categories else value
        try:
            number = float(value)
        except (TypeError, ValueError):
            number = math.nan
        if not abs(number) < 1e38:
            raise InputError(f"The value of {quote(name)} must be one finite number, not {quote(value)}.")
        if name in model.species:
            counts[name] = model.check_start(name, number, f"The initial count of {name}")
            values |= {constant: number} if (constant := model.initial_constant(name)) else {}
        else:
            values[name] = number
    return values, counts


def bind(
    model: Model,
    tables: Sequence[Data],
    tolerance: float | Mapping[str, float] = 0.0,
    overrides: Mapping[str, Any] | None = None,
    every_row: bool = False,
    counts_derived: bool = False,
) -> Problem:
    """`counts_derived` says whether the state also has the counts of firings that only [derived] reads."""
    model = _for_tables(model, tables, overrides if isinstance(overrides, Mapping) else ())
    values, counts = split_overrides(model, overrides or {})
    wanted, (tables, notices) = wanted_columns(model), _with_observations(model, tables)
    notices += model.notices
    headers = [{name: header for name in wanted if (header := table.find(name, wanted))} for table in tables]
    declared = [column.column for column in model.observations]
    held = [name for column in model.observations for name in column.holders]
    exact = [
        name
        for name in model.species
        if name not in declared and (name in held or any(name in header for header in headers))
    ]
    for name in model.real.intersection(exact):
        raise InputError(
            f"The column {quote(name)} is a real species, which is observed only with noise. Add it to [observe], as "
            "in "
            f'{name} = "Poisson({name})" or "Normal({name}, sd)"; or rename the column.'
        )
    prior = JointPrior(list(model.priors.values()))
    if model.renewals:
        model = with_memories(model, model.constants | values, _for_delays(model, prior, values))
    censored = {name for table, found in zip(tables, headers) for name in found if found[name] in table.ranges}
    system = system_for(
        model, (*model.parameters, *model.each), exact, censored, True, model.derived_counters * counts_derived
    )
    problem = Problem(model, tuple(tables), system, prior, [], notices, WildDraws(prior if overrides is None else None))
    problem.overrides = None if overrides is None else values | counts
    tolerances, likely = _tolerances(model, system, tolerance), functools.cache(lambda: _likely(problem, values))
    completeness, notices = completeness_by_row(model, tables)
    problem.notices += notices
    for series, (table, found) in enumerate(zip(tables, headers)):
        dated = model.on_clock(table.clock) if table.clock != tables[0].clock else model
        rows = Series(
            Columns(dated, system, table, found, problem.notices, completeness[series]),
            series,
            tolerances,
            likely,
            problem.wild,
        )
        problem.intervals += (
            snapshot_intervals(rows, values, counts) if model.snapshots else rows.intervals(values, counts, every_row)
        )
        unused = [header for header in table.headers if header not in (*found.values(), *table.spare)]
        problem.notices += table.notices
        if unused:
            hidden = model.species if model.observations else ()
            hint = suggest(unused[0], [name for name in wanted if name not in found and name not in hidden])
            problem.notices.append(f"Ignored columns that the model does not use: {', '.join(unused)}.{hint}")
    if all(row.is_void for row in problem.intervals):
        raise InputError(
            f"{tables[0].source}: nothing is observed after the start time. Add later rows, or give the model an "
            "earlier `start`."
        )
    if len({table.origin for table in tables}) > 1 and (TIME in system.fixed or EVENT in system.fixed):
        problem.notices.append(
            "Each dated table counts `time` from its own first row. For one clock, put the series in one table, and "
            "name the column that tells them apart (--series)."
        )
    problem.notices = list(dict.fromkeys(problem.notices))
    return problem


def _for_delays(model: Model, prior: JointPrior, given: Mapping[str, float]) -> dict[str, np.ndarray]:
    """Values of the unknowns for the delays in rates to be sized for: any that are given, and else the prior's."""
    if set(model.each) & set(names_in(*(tree for renewal in model.renewals.values() for tree in renewal.law.trees))):
        raise InputError("The law of a delay in a rate cannot read a name in [each]. Give that name a prior.")
    drawn = dict(zip(model.parameters, prior.sample(Streams(0), 256).T)) if model.parameters else {}
    return {name: np.full(len(own), given[name]) if name in given else own for name, own in drawn.items()}


def _likely(problem: Problem, given: Mapping[str, float]) -> np.ndarray:
    """Some vectors of the unknowns with priors: the one that is given, or else draws."""
    if all(name in given for name in problem.model.parameters):
        return np.array([[given[name] for name in problem.model.parameters]])
    return problem.prior.sample(Streams(0), _LIKELY_DRAWS)


def _tolerances(model: Model, system: System, tolerance: float | Mapping[str, float]) -> np.ndarray:
    exact = [column.column for column in system.columns if column.family is None]
    by_column = (
        with_members(model, tolerance, exact) if isinstance(tolerance, Mapping) else dict.fromkeys(exact, tolerance)
    )
    for column, width in by_column.items():
        if column not in exact:
            raise InputError(f"tolerance: {quote(column)} is not an exactly observed column.{suggest(column, exact)}")
        if not (isinstance(width, numbers.Real) and 0 <= float(width) < math.inf):
            raise InputError(f"tolerance must be a number that is zero or more, not {quote(width)}.")
    return np.array([by_column.get(column.column, 0) for column in system.observations], np.float32)
