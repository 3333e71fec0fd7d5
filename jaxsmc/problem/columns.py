"""One table's columns as a model reads them: observations, checked cell by cell, and covariates."""

from dataclasses import dataclass

import numpy as np

from jaxsmc import limits
from jaxsmc.data.table import Data
from jaxsmc.errors import InputError, quote, suggest
from jaxsmc.models.evaluation import evaluate
from jaxsmc.models.expressions import DEFAULTS, TIME, interpolated_column, names_in
from jaxsmc.models.model import Model, check_count
from jaxsmc.models.observations import Observation
from jaxsmc.problem.legs import Calendar, Curve, is_about_time
from jaxsmc.problem.system import FLOAT32_EXACT, System


@dataclass(frozen=True, eq=False)
class Columns:
    model: Model
    system: System
    table: Data
    headers: dict[str, str]  # of the model's names that the table has
    notices: list[str]
    completeness: dict[str, np.ndarray]  # its covariates, by row

    def observations(self) -> tuple[np.ndarray, np.ndarray]:
        """The cells [row, column], and their bounds, as `make_target` takes them. Private columns are left empty."""
        table, system = self.table, self.system
        pairs = [self._column(column, readout) for column, readout in zip(system.observations, system.readouts)]
        if not pairs or (np.isnan([cells for cells, _ in pairs]).all() and not self.model.timed):
            raise InputError(
                f"{table.title}: nothing is observed. Name a column after a species ({', '.join(self.model.species)}) "
                "or add it to [observe], and give it values. The columns are "
                f"{', '.join(table.headers) or 'only the time'}."
            )
        cells, bounds = (np.stack(arrays, axis=1) for arrays in zip(*pairs))
        self._spell_out_holders(cells, bounds)
        return cells, bounds

    def firings(self, overrides: dict[str, float]) -> np.ndarray:
        """[row, label under [timed]]: whether its condition holds. None holds where a cell that it reads is empty."""
        table, found = self.table, np.zeros((len(self.table), len(self.model.timed)), bool)
        names = {**DEFAULTS, **self.model.constants, **overrides, TIME: table.times}
        names |= {name: table[header] for name, header in self.headers.items() if name in self.model.timed_columns}
        for index, timed in enumerate(self.model.timed):
            for name in (name for name in timed.condition.names if name not in names):
                raise InputError(
                    f"[timed] {timed.label}: a condition reads the row's cells and constants, but {table.title} has no "
                    f"column {quote(name)}.{suggest(name, table.headers)}"
                )
            with np.errstate(invalid="ignore"):
                found[:, index] = np.nan_to_num(evaluate(timed.condition, names)) != 0
        return found

    def _column(self, observation: Observation, readout: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        table = self.table
        if observation.column not in self.headers:
            if any(observation.column == declared.column for declared in self.model.observations):
                found = f"Its columns are {', '.join(table.headers)}" if table.headers else "It has only a time column"
                raise InputError(
                    f"{table.title}: [observe] needs a column {quote(observation.column)}."
                    f"{suggest(observation.column, table.headers)} {found}. Add or rename a column, or remove the "
                    "entry."
                )
            return np.full(len(table), np.nan), np.full(len(table), np.nan)
        header, counts = self.headers[observation.column], observation.has_count_noise or bool(readout.any())
        low, high = table.limits(header).T
        if counts:
            low, high = np.ceil(low), np.floor(high)
        for row in np.flatnonzero(low > high)[:1]:
            raise InputError(f"{table.place(row, observation.column)}: no whole number is in this range. Correct it.")
        cells = np.where(np.isfinite(low), low, np.where(np.isfinite(high), high, table[header]))
        bounds = np.where(low == high, np.nan, np.where(np.isfinite(low), high, low))
        if observation.family == "LogNormal":  # a range from nothing is a limit of detection
            cells, bounds = np.where(
                bounds > cells, np.where(cells > 0, [cells, bounds], [bounds, cells - np.inf]), [cells, bounds]
            )
        _, distinct = np.unique(cells, return_index=True)
        for row in np.sort(distinct[~np.isnan(cells[distinct])]).tolist():
            _check_cell(float(cells[row]), observation, counts, readout.min() < 0, table.place(row, observation.column))
        if observation.family and np.any(np.abs(cells) > FLOAT32_EXACT):
            self.notices.append(
                f"Column {quote(observation.column)} has noisy values above {FLOAT32_EXACT:,}, "
                "which are kept to 7 digits."
            )
        return cells, bounds

    def _spell_out_holders(self, cells: np.ndarray, bounds: np.ndarray) -> None:
        """A which() cell says that one of its species is 1, and the others 0."""
        position = {column.column: index for index, column in enumerate(self.system.observations)}
        for observation in self.system.observations:
            held = np.where(
                np.isnan(bounds[:, position[observation.column]]), cells[:, position[observation.column]], np.nan
            )
            for number, name in enumerate(observation.holders, 1):
                if self.system.observations[position[name]].family is None:
                    own = cells[:, position[name]]
                    own[:] = np.where(np.isnan(own) & ~np.isnan(held), held == number, own)

    def fixed_values(self, overrides: dict[str, float], observed: np.ndarray) -> np.ndarray:
        """[row, name]. A covariate holds from its row until the next value in its column."""
        model, table = self.model, self.table
        fixed = np.zeros((len(table), len(self.system.fixed)))
        for position, name in enumerate(self.system.fixed):
            if is_about_time(name):
                continue
            if name in self.completeness:
                fixed[:, position] = self.completeness[name]
            elif name in overrides or name in model.constants:
                fixed[:, position] = overrides.get(name, model.constants.get(name))
            elif name in self.headers:
                fixed[:, position] = self._covariate(name, observed)
            elif name in DEFAULTS:
                fixed[:, position] = DEFAULTS[name]
            elif name in model.categories:
                raise InputError(
                    f"{model.free_names()[name]}: the index {quote(name)} is free, and {table.title} has no such "
                    f"column of levels.{suggest(name, [*table.headers, *model.groups])} Add it, or bring the index "
                    f"with 'for {name} in {model.categories[name]}'."
                )
            else:
                known = [*model.priors, *model.constants, *model.species, *table.headers, "time"]
                raise InputError(
                    f"{model.free_names()[name]}: unknown name {quote(name)}.{suggest(name, known)} Give it a prior in "
                    "[priors], a value in [constants], or a data column."
                )
        return fixed

    def curves(self, overrides: dict[str, float]) -> dict[str, Curve]:
        """The columns that are interpolated."""
        found = {}
        for column in filter(None, map(interpolated_column, self.system.fixed)):
            cells = self.table[self.headers[column]] if column in self.headers else np.full(len(self.table), np.nan)
            cells = np.full(len(cells), overrides[column]) if column in overrides else cells
            if np.isnan(cells).all():
                raise InputError(
                    f"{self.model.free_names()[column]}: linear({column}) needs a data column {quote(column)} with "
                    f"values.{suggest(column, self.table.headers)}"
                )
            found[column] = self.table.times[~np.isnan(cells)], cells[~np.isnan(cells)]
        return found

    def notice_event_inputs(self, calendar: Calendar, fixed: np.ndarray) -> None:
        """Where an event may not read a column as its author expects."""
        table = self.table
        for number, event in enumerate(self.model.events, 1):
            at_event = np.isclose(table.times[:, None], calendar.times[calendar.numbers == number]).any(axis=1)
            for name in (name for name in names_in(*event.trees) if name in self.headers and name in self.system.fixed):
                held = fixed[:, self.system.fixed.index(name)]
                for row in np.flatnonzero(at_event & np.isnan(table[self.headers[name]]) & (held != 0))[:1]:
                    self.notices.append(
                        f"{table.place(row, name)}: the {event.title} needs this empty cell, so the value above it, "
                        f"{held[row]:g}, is used, here and in any later gap. If that is wrong, fill it in."
                    )

    def _covariate(self, name: str, observed: np.ndarray) -> np.ndarray:
        table, cells = self.table, self.table[self.headers[name]]
        for row in np.flatnonzero(~np.isnan(table.limits(self.headers[name])[:, 0]))[:1]:
            raise InputError(f"{table.place(row, name)}: a covariate cannot be censored, or a range. Give it a value.")
        readers = [name in names_in(*column.trees) for column in self.system.observations]
        read_at = ~np.isnan(observed[:, readers]).all(axis=1)
        first = int(np.argmax(read_at)) if name not in self.model.process_names() else 0
        held = cells[np.maximum.accumulate(np.where(np.isnan(cells), 0, np.arange(len(cells))))]
        if np.isnan(held[first]) and (read_at.any() or name in self.model.process_names()):
            raise InputError(f"{table.place(first, name)}: a covariate needs a value in the first row that uses it.")
        for row in np.flatnonzero(read_at & np.isnan(cells))[:1]:
            self.notices.append(
                f"{table.place(row, name)}: [observe] needs this empty cell, so the value above it, {held[row]:g}, is "
                "used, here and in any later gap. If that is wrong, fill it in."
            )
        return np.nan_to_num(held, nan=1.0)


def _check_cell(value: float, observation: Observation, counts: bool, signed: bool, place: str) -> None:
    if observation.holders and value not in range(len(observation.holders) + 1):
        raise InputError(f"{place}: {value:g} names no state. Write a position from 1 to {len(observation.holders)}.")
    if observation.family == "OneOf" and value not in range(1, len(observation.arguments) + 1):
        raise InputError(
            f"{place}: {value:g} is no position of OneOf. Write one from 1 to {len(observation.arguments)}."
        )
    if observation.family == "Bernoulli" and value not in (0, 1):
        raise InputError(f"{place}: {value:g} is impossible under Bernoulli noise. Write 0 or 1.")
    if counts:
        try:
            check_count(abs(value) if signed else value, place)
        except InputError as error:
            kind = "negative" if value < 0 else "fractional"
            remedy = f' For {kind} values use continuous noise in [observe], such as "Normal(X, sd)".'
            raise InputError(f"{error}{remedy if value <= limits.MAX_COUNT else ''}") from None
    elif observation.family == "LogNormal" and value <= 0:
        raise InputError(
            f"{place}: {value:g} is impossible under LogNormal noise. If it was below a limit of detection, write that "
            "limit, as in <0.5. Otherwise use a family that allows it."
        )
    elif abs(value) > 1e30:
        raise InputError(f"{place}: {value:g} is too large. Use larger units.")
