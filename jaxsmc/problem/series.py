"""Cutting one series into intervals."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxsmc.errors import InputError, quote
from jaxsmc.kernels.network import Target
from jaxsmc.models.expressions import Name, Number, names_in
from jaxsmc.models.model import initial_trees
from jaxsmc.problem.columns import Columns
from jaxsmc.problem.delays import grain_for
from jaxsmc.problem.exact_times import distinct_firings
from jaxsmc.problem.initial_state import InitialState
from jaxsmc.problem.intervals import Interval, Where, make_interval, make_target
from jaxsmc.problem.laws import Laws
from jaxsmc.problem.legs import Calendar, Leg
from jaxsmc.problem.starts import is_random
from jaxsmc.problem.system import System
from jaxsmc.problem.wild import WildDraws


class _Stretch(NamedTuple):
    row: int
    is_instant: bool
    at_row: np.ndarray  # the fixed values
    legs: list[Leg]
    kept_after: np.ndarray


class Series:
    """Cuts one table into intervals."""

    def __init__(
        self, columns: Columns, index: int, tolerances: np.ndarray, likely: Callable[[], np.ndarray], wild: WildDraws
    ) -> None:
        """`likely` gives some vectors of the unknowns with priors."""
        self.columns, self.index, self.tolerances, self.likely, self.wild = columns, index, tolerances, likely, wild
        self.model, self.system, self.table = columns.model, columns.system, columns.table
        self.exact = np.array([column.family is None for column in self.system.observations])
        self.counts_firings = np.array(
            [bool(column.counters) and not column.is_timed for column in self.system.observations]
        )
        self.timed = list(self.system.network.timed)

    def intervals(self, values: dict[str, float], counts: dict[str, float], every_row: bool = False) -> list[Interval]:
        """With `every_row`, each row ends an interval: the one at the start time, and empty ones, too."""
        table, system = self.table, self.system
        if table.not_a_series:
            raise InputError(table.not_a_series)
        cells, bounds = self.columns.observations()
        fixed, filled = self.columns.fixed_values(values, cells), ~np.isnan(cells)
        firings, filled[:, self.timed] = self.columns.firings(values), True
        self._merge_exact_repeats(cells, bounds, fires := np.asarray(firings.any(axis=1)))
        head = self._first_row(cells, counts)
        start, curves = self._start(head), self.columns.curves(values)
        edges = np.append(start, table.times[head:])
        grain = grain_for(system, self._vectors(fixed[head]), fixed[head], edges) if system.delays else None
        calendar = Calendar(self.model, system, table.clock, fixed[head], curves, start, table.times[-1], grain=grain)
        self._notice_long_step(calendar.step, start)
        self.columns.notice_event_inputs(calendar, fixed)
        # A row at the start time gives the initial state, unless an event or a firing comes between the two.
        interrupted = (calendar.has_event_at(start) or fires[head]) and {*self.model.initial, *counts} >= set(
            system.species
        )
        opens = bool(start == table.times[head] and not interrupted and not self.model.is_stationary)
        self._ignore_firings_at_start(cells, start)
        self._notice_gaps(filled, start)
        start_row = cells[head].copy() if opens else np.full(cells.shape[1], np.nan)
        opening = replace(
            self.opening(start_row, bounds[head], calendar.at(fixed[head], start), counts, head), time=start
        )
        known = None if self.model.is_stationary or self.model.is_ode or system.delays else opening.known_state()
        if self.timed:
            cells[:, self.timed] = distinct_firings(self.columns, firings, opening, lambda: self._vectors(fixed[head]))
        cells[head] = np.nan if opens else cells[head]
        # A series that is seen only at its start still needs an interval, to carry its state and its own values.
        keeps_head = every_row or not opens or np.isnan(cells[head:]).all()

        stretches, during = list[_Stretch](), head
        for row, kept_after in list(enumerate(self._kept_after(filled)))[head + (not keeps_head) :]:
            # A row with nothing in it is no row, unless it ends a period, changes a covariate or ends a step.
            goes_on = (kept_after >= system.kept_within).all() and all(delay.column for delay in system.delays)
            idle = np.isnan(cells[row]).all() and goes_on and np.array_equal(fixed[during], fixed[row])
            if idle and not (curves or calendar.step or every_row or (opens and row == head)):
                continue
            time = float(table.times[row])
            legs = calendar.legs(fixed[during], fixed[row], start, time, not stretches and not opens)
            stretches.append(_Stretch(row, time == start, calendar.at(fixed[row], time), legs, kept_after))
            start, during = time, row
        return list(self._linked(stretches, cells, bounds, opening, known))

    def _vectors(self, fixed: np.ndarray) -> np.ndarray:
        """Likely ones, with this series' own values."""
        values = self.likely()
        own = [Laws(self.model, self.system).middle(values, fixed)] if self.model.each else []
        return np.column_stack([values, *own])

    def _linked(
        self,
        stretches: list[_Stretch],
        cells: np.ndarray,
        bounds: np.ndarray,
        opening: InitialState | None,
        known: np.ndarray | None,
    ) -> Iterator[Interval]:
        """Each with what is known of its start and its end."""
        table, system, kept = self.table, self.system, self.system.kept
        # Row by row, working out the hoisted parts would take most of a long series' binding.
        every = [fixed for stretch in stretches for fixed in (stretch.at_row, *(leg.fixed for leg in stretch.legs))]
        packed = iter(system.packed(np.array(every)))
        for row, is_instant, at_row, legs, kept_after in stretches:
            time, target = float(table.times[row]), make_target(cells[row], bounds[row], self.tolerances, next(packed))
            is_assigned = system.process.updates or any(event.condition for event in system.events)
            by_jumps = None if any(leg.event for leg in legs) or is_assigned or system.process.real else known
            stays = is_instant and by_jumps is not None and not target.whole[self.timed].any()
            end = by_jumps if stays else _determined_state(system, by_jumps, target, kept_after)
            where = Where(time, f"{table.place(row)} (time {table.time_text(time)})", self.index, row, self.wild)
            observed = np.where(np.isnan(bounds[row]), cells[row], np.nan)
            interval = make_interval(system, where, list(zip(legs, packed)), target, observed, at_row)
            yield replace(interval, kept=kept, kept_after=kept_after, opening=opening, known_start=known, known_end=end)
            opening, known, kept = None, None if end is None else end * kept_after, kept_after

    def _first_row(self, cells: np.ndarray, counts: dict[str, float]) -> int:
        """Where only the data can give the initial state, a series begins when it is first observed."""
        table, model = self.table, self.model
        if model.start is not None or {*model.initial, *counts} >= set(model.species):
            return 0
        head = int(np.searchsorted(table.times, table.times[np.argmax(~np.isnan(cells).all(axis=1))]))
        if head:
            self.columns.notices.append(
                f"{table.place(0)}: the state is unknown, so the series starts at row {table.rows[head]}."
            )
        return head

    def _start(self, head: int) -> float:
        table = self.table
        if self.model.start is None or self.model.is_stationary:
            return float(table.times[head])
        if (start := table.clock.read(self.model.start, "start")) > table.times[0]:
            raise InputError(
                f"{table.place(0)}: its time is before start = {self.model.start}. Remove the earlier rows, or lower "
                "`start`."
            )
        return float(start)

    def _notice_long_step(self, step: float | None, start: float) -> None:
        longest = np.diff(self.table.times, prepend=start).max()
        if step is not None and step > 2 * longest and self.index == 0:
            self.columns.notices.append(
                f"step = {step:g} is longer than any interval between rows ({longest:g} at most), so each is one step. "
                "Check that it is in the unit of the times."
            )

    def _merge_exact_repeats(self, cells: np.ndarray, bounds: np.ndarray, fires: np.ndarray) -> None:
        """Exact values at one moment must agree. They move to its first row, where a guide can aim for them."""
        table = self.table
        moments = np.cumsum((np.diff(table.times, prepend=-np.inf) > 0) | fires)
        repeats = np.flatnonzero(np.diff(moments) == 0) + 1
        for row, head in zip(repeats.tolist(), np.searchsorted(moments, moments[repeats])):
            for column in np.flatnonzero(self.exact & ~np.isnan(cells[row]) & np.isnan(bounds[row])):
                if np.isnan(cells[head, column]):
                    cells[head, column] = cells[row, column]
                elif not np.isnan(bounds[head, column]):
                    continue
                elif cells[head, column] != cells[row, column]:
                    raise InputError(
                        f"{table.place(row)}: the time {table.time_text(table.times[row])} is repeated, but the exact "
                        f"column {quote(self.system.observations[column].column)} has {cells[head, column]:g} and then "
                        f"{cells[row, column]:g}. For several series in one table, name the column that tells them "
                        "apart (--series); for repeated measurements, give the column noise in [observe]; for separate "
                        "copies of the process, set snapshots = true."
                    )
                cells[row, column] = np.nan
        for row in repeats[~np.isnan(cells[repeats]).all(axis=1)][:1]:
            self.columns.notices.append(
                f"{table.place(row)}: rows at the same time are taken as repeated measurements of one path. If they "
                "are separate series, name the column that tells them apart (--series)."
            )

    def _ignore_firings_at_start(self, cells: np.ndarray, start: float) -> None:
        ignored = ~np.isnan(cells) & self.counts_firings & (self.table.times == start)[:, None]
        for row, column in np.argwhere(ignored):
            self.columns.notices.append(
                f"{self.table.place(row)}: the value of {quote(self.system.observations[column].column)} is ignored, "
                "as no period ends at the start time. To use it, give the model an earlier `start`."
            )
        cells[ignored] = np.nan

    def _by_time(self, filled: np.ndarray) -> np.ndarray:
        """For each row, whether any row at its time has the cell filled."""
        _, firsts, which = np.unique(self.table.times, return_index=True, return_inverse=True)
        return np.logical_or.reduceat(filled, firsts)[which]

    def _notice_gaps(self, filled: np.ndarray, start: float) -> None:
        filled, later = self._by_time(filled), self.table.times > start
        for column, observation in enumerate(self.system.observations):
            restarted = [
                c for c in self.system.counters if c.column is None and c.name in names_in(*observation.arguments)
            ]
            gaps = np.flatnonzero(later[:-1] & ~filled[:-1, column] & filled[1:, column])
            if restarted and len(gaps):
                self.columns.notices.append(
                    f"{self.table.place(gaps[0], observation.column)} is empty. With {restarted[0].name}, the "
                    "next value counts only the firings since that row, and the gap goes unreported. If it counts all "
                    f"since the column's last filled cell, write accrued({restarted[0].label})."
                )

    def _kept_after(self, filled: np.ndarray) -> np.ndarray:
        """[row, state]: 0 for a counter that restarts after the row."""
        system, filled = self.system, self._by_time(filled)
        kept = np.ones((len(filled), len(system.state_names)), np.int32)
        columns = [column.column for column in system.observations]
        for position, counter in enumerate(system.counters, len(system.species)):
            kept[:, position] = counter.column in columns and ~filled[:, columns.index(counter.column)]
        kept[:, system.network.is_noise] = 0  # it has no memory
        kept[:-1][np.diff(self.table.times) == 0] = 1
        kept[:, system.readouts[self.timed].any(axis=0)] = 0
        return kept * system.kept_within

    def opening(
        self, row: np.ndarray, bounds: np.ndarray, fixed: np.ndarray, counts: dict[str, float], index: int = 0
    ) -> InitialState:
        """`row` is the observation at the start time, and `index` its place in the table."""
        system, place = self.system, self.table.place(index)
        entries = {name: Number(count) for name, count in counts.items()}
        shown = [
            (column, observation.arguments[0].name)
            for column, observation in enumerate(system.observations)
            if not (np.isnan(row[column]) or observation.family or not np.isnan(bounds[column]))
            and isinstance(observation.arguments[0], Name)
            and observation.arguments[0].name in system.species
        ]
        settled = {*counts, *(name for _, name in shown)}
        for column, name in shown:
            given = entries.get(name, self.model.initial.get(name))
            if name not in entries and (constant := self.model.initial_constant(name)):
                given = Number(fixed[system.fixed.index(constant)])
            if isinstance(given, Number) and abs(given.value - row[column]) > self.tolerances[column]:
                raise InputError(
                    f"{place}: {name} is {row[column]:g} here but its initial count is given as {given.value:g}. Make "
                    "them agree, or give the model an earlier `start`."
                )
            if given is not None and self._rests_on_chance(given, settled):
                continue  # the cell says something of those other counts, so it stays as a condition on the draws
            for unknown in [used for used in names_in(*initial_trees(given or Number(0))) if used in system.varying][
                :1
            ]:
                self.columns.notices.append(
                    f"The first row's {name} is conditioned on, and replaces [initial] {name}, so it says nothing of "
                    f"{unknown}. To have it count, give the column noise in [observe], or the model an earlier `start`."
                )
            entries[name], row[column] = given if isinstance(given, Number) else Number(row[column]), np.nan
        for column, observed in enumerate(system.observations):
            if observed.holders and np.isnan(bounds[column]) and set(observed.holders) <= set(entries) - set(counts):
                row[column] = np.nan
        entries |= {name: entry for name, entry in self.model.initial.items() if name not in entries}
        for name in system.species:
            if name not in entries:
                raise InputError(
                    f"{place}: the initial count of {quote(name)} is not given. Add a count or a distribution under "
                    f"[initial], or an exact {quote(name)} column with a value at the start time."
                )
        parts = [np.where(chosen, row, np.nan) for chosen in (self.exact, ~self.exact)]
        conditions, weights = (
            None if np.isnan(part).all() else make_target(part, bounds, self.tolerances, system.packed(fixed))
            for part in parts
        )
        return InitialState(system, entries, fixed, place, conditions, weights, wild=self.wild)

    def _rests_on_chance(self, entry: Any, settled: set[str]) -> bool:
        """Whether it is worked out from an initial count that is random, and not among these."""
        initial = self.model.initial
        parents = [initial[name] for name in names_in(*initial_trees(entry)) if name in initial and name not in settled]
        return any(is_random(parent) or self._rests_on_chance(parent, settled) for parent in parents)


def _determined_state(system: System, start: np.ndarray | None, target: Target, kept: np.ndarray) -> np.ndarray | None:
    """The state at a row, if its exact cells (with the start, if known) leave no freedom in what is kept."""
    exact = np.asarray(target.seen & (target.tolerance == 0)) & system.readouts.any(axis=1)
    solver = _solver(system, tuple(exact), start is not None, tuple(kept))
    if solver is None:
        return None
    origin = np.zeros(len(kept)) if start is None else start
    gaps = np.asarray(target.whole)[exact] - system.readouts[exact] @ origin
    return np.round(origin + solver @ gaps).astype(np.int32)


@functools.lru_cache(maxsize=1024)
def _solver(system: System, exact: tuple[bool, ...], from_start: bool, kept: tuple[int, ...]) -> np.ndarray | None:
    moves = system.jumps.T if from_start else np.eye(len(kept))
    seen = system.readouts[np.array(exact)] @ moves
    everything = np.concatenate([seen, moves[np.flatnonzero(kept)]])
    if (
        not any(exact)
        or system.delays
        or any(np.array(kept)[system.network.holds("walk") | system.network.is_noise])
        or np.linalg.matrix_rank(seen) < np.linalg.matrix_rank(everything)
    ):
        return None
    return moves @ np.linalg.pinv(seen)
