"""Running particle filters on the device: a group of filters, and a stretch of legs, to each call."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsmc.ensembles import filtering
from jaxsmc.ensembles.systematic import Particles
from jaxsmc.filters import outputs
from jaxsmc.filters.delaying import ALL_PERIODS, DelayTables
from jaxsmc.filters.population import Generation, Population
from jaxsmc.filters.schedule import Schedule
from jaxsmc.filters.stages import can_bridge
from jaxsmc.problem.intervals import stacked, stretches
from jaxsmc.problem.system import System
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.runtime.workers import Arrays, Task
from jaxsmc.simulation import faults
from jaxsmc.simulation.costs import filter_row_cost, steps_in, table_cost
from jaxsmc.simulation.simulator import Counts, Simulator, padded
from jaxsmc.weights import log_sum, pick_from_each

_LEGS_PER_CALL, _STATES_PER_CALL = 32, 1024  # the second, for one particle over all those legs
_FEWEST_PARTICLES = 32  # a call has room for as many filters as would fill it with this many each
_TABLE_BLOCK = 16  # a call often has few filters, and builds its tables a block at a time
_WAVE_BYTES = 1 << 27  # for the twisting functions and the particles of the filters in flight
LOWEST_RATIO = -1e30

Reader = Callable[[list[Generation]], Any]  # turns a wave's generations into something small


class Filtered(NamedTuple):
    """Each array has an entry for each filter."""

    log_totals: np.ndarray
    log_likelihoods: np.ndarray  # [filter, leg]
    log_twisted: np.ndarray  # [filter, leg]: log Σ w ψ
    squared_cv: np.ndarray  # [filter, leg]
    events: np.ndarray  # [filter, leg]
    longest: np.ndarray
    states: np.ndarray  # one drawn from the last leg's
    readings: list[Any]  # for each wave


def particle_bytes(system: System, tallied: bool) -> int:
    """In a generation that is recorded."""
    size = len(system.state_names)
    return 4 * (size + 4 + tallied * (size + len(system.observations) + 1 + system.network.noise_sources))


def run_filters(
    simulator: Simulator,
    schedule: Schedule,
    streams: Streams,
    values: np.ndarray,
    starts: np.ndarray | None = None,
    read: Reader | None = None,
    log_ratios: np.ndarray | None = None,
    whole: bool = True,
) -> Filtered:
    """A filter for each vector. `starts` is [vector, state], for when the first leg does not open a series.

    With `log_ratios` each filter is a pool, and `values` has a second axis too. `read` is given the
    `whole` history, or else only the last generation.
    """
    system, most, records = simulator.system, schedule.particles.max(), read is not None and whole
    runs = _Runs(simulator.fitted(max(2, len(values)) * max(most, _FEWEST_PARTICLES)), schedule, records)
    size, sources, root = len(system.state_names), system.network.noise_sources, Streams(streams.key())
    starts = np.zeros((*values.shape[:-1], size), np.int32) if starts is None else starts
    if log_ratios is None:
        values, starts, log_ratios = values[:, None], starts[:, None], np.zeros((len(values), 1))
    tables = len(schedule.legs) * (8 + (size + 1) * (size + 1 + sources) * (not (schedule.is_learnt or system.wide)))
    each = 4 * tables + (schedule.particles.sum() if records else 3 * most) * particle_bytes(system, tallied=False)
    each += len(system.delays) * 4 * min(len(schedule.legs), ALL_PERIODS) * (2 * most + _LEGS_PER_CALL)
    waves = 1 if schedule.learning else min(-(-len(values) * each // _WAVE_BYTES), -(-len(values) // 2))
    found = []
    for index, some in enumerate(np.array_split(np.arange(len(values)), waves)):
        population = Population.begin(values[some], log_ratios[some], starts[some], len(schedule.legs))
        found.append(runs.run(root.child("wave", index), population, read))
    arrays: list[Any] = [np.concatenate(parts) for parts in zip(*(wave[:-1] for wave in found))]
    return Filtered(*arrays, [reading for wave in found for reading in wave.readings])  # type: ignore[call-arg]


class _Runs:
    def __init__(self, simulator: Simulator, schedule: Schedule, records: bool) -> None:
        self.simulator, self.system, self.schedule, self.records = simulator, simulator.system, schedule, records
        usual = self.capacity = min(schedule.capacity or simulator.filter_capacity, simulator.filter_capacity)
        while self.capacity < schedule.particles.max():
            self.capacity *= 4
        legs = min(_LEGS_PER_CALL, _STATES_PER_CALL // len(self.system.state_names))
        self.width, self.length = usual // _FEWEST_PARTICLES, max(1, legs * usual // self.capacity)
        layout = simulator.layout
        self.variant = schedule.variant(simulator)._replace(
            layout=layout._replace(table_block=_TABLE_BLOCK) if layout.on_cpu else layout
        )
        self.cells, self.idle_steps = np.zeros((2, len(schedule.legs)))  # of each guide; a path's, besides its events

    def run(self, streams: Streams, population: Population, read: Reader | None) -> Filtered:
        schedule, opening, values = self.schedule, self.schedule.legs[0].opening, population.values[:, 0]
        typical = values[0], opening.draw(Streams(0), values[:1])[0][0] if opening else population.last.states[:, 0, 0]
        twist, history = schedule.twisting(values) if schedule.twisting else None, list[Generation]()
        self.delays, self.weighed = None, population.values
        if self.system.process.memories:
            flat = population.values.reshape(-1, values.shape[1])
            weighed, refused = schedule.legs[0].wild.sparing(self.system, flat, self.system.with_weights)
            self.weighed = weighed.reshape(*population.values.shape[:2], -1)
            population.log_likelihoods[refused.reshape(len(values), -1).all(axis=1), -1] = -np.inf
        if self.system.delays:
            tables = functools.partial(DelayTables, self.system, schedule.legs)
            self.delays, refused = schedule.legs[0].wild.sparing(self.system, values, tables)
            population.log_likelihoods[refused, -1] = -np.inf
        for some in stretches(schedule.legs, self.length):
            self._open(streams, population, some.start)
            rows = stacked([self._row(index, *typical) for index in range(some.start, some.stop)], self.length)
            shares = self.delays and self.delays.at(some)
            rows = rows._replace(
                twist=jax.tree.map(functools.partial(self._legs_of, some), twist),
                delays=jax.tree.map(functools.partial(self._legs_of, slice(0, some.stop - some.start)), shares),
            )
            history += self._advance(streams.child("leg", some.start), population, rows, some)
        last, places = population.last, np.arange(len(values))
        chosen = pick_from_each(last.log_weights, 1, streams)[:, 0]
        return Filtered(
            *(population.log_totals, population.log_likelihoods, population.log_twisted, population.squared_cv),
            *(population.events, population.longest, last.states[:, places, chosen].T),
            [read(history or [last])] if read else [],
        )

    def _legs_of(self, some: slice, table: np.ndarray) -> np.ndarray:
        return table[np.minimum(some.start + np.arange(self.length), some.stop - 1)]

    def _row(self, index: int, values: np.ndarray, state: np.ndarray) -> filtering.Rows:
        schedule, plan = self.schedule, self.schedule.proposal
        leg, share = schedule.legs[index], (index > 0) / (len(schedule.legs) - 1) if schedule.gradual else index == 0
        start = state if leg.known_start is None else leg.known_start
        guidance, settings = self.simulator.aids(leg, plan, schedule.events[index], values, start)
        grid = guidance[0] if guidance else None
        self.cells[index], self.idle_steps[index] = grid.cells if grid else 0, steps_in(grid, 0)
        fields: tuple[Any, ...] = (
            *(np.float32(leg.duration), np.int32(schedule.particles[index]), leg.packed, leg.target, *leg.restart),
            *(guidance, settings),
            *(np.bool_(can_bridge(self.system, leg)), np.float32(share), None),
        )
        return filtering.Rows(*fields)

    def _open(self, streams: Streams, population: Population, index: int) -> None:
        """Draw the particles of a series whose start is uncertain. A pool can have only one such."""
        leg, (filters, vectors, _) = self.schedule.legs[index], population.values.shape
        if leg.opening is not None and leg.draws_its_start:
            choices = (
                np.arange(max(1, int(self.schedule.particles[index]) // vectors) * vectors, dtype=np.int32) % vectors
            )
            states, log_weights = leg.opening.draw(streams, np.concatenate(population.values[:, choices]))
            log_weights = log_weights.reshape(filters, -1)
            population.last = Generation.of(states.reshape(*log_weights.shape, -1), log_weights, choices)
            population.log_likelihoods[:, index] = log_sum(log_weights, axis=1) - np.log(len(choices))
            if self.delays:
                shape = *log_weights.shape, len(self.system.delays), self.delays.slots
                population.pending = np.zeros(shape, np.float32)

    def _advance(self, streams: Streams, population: Population, rows: Any, some: slice) -> list[Generation]:
        """Take the living filters through a stretch. Gives its generations, if they are recorded."""
        alive, counts = np.flatnonzero(population.log_totals > -np.inf), self.schedule.particles[some]
        before, (count, vectors, _) = population.last.chances.shape[1], population.values.shape
        per_call = min(self.width, self.capacity // max(counts.max(), before, vectors))
        ways = self.simulator.workers.ways
        groups = [
            group for group in np.array_split(alive, ways * max(1, -(-len(alive) // per_call // ways))) if len(group)
        ]
        tasks = [
            Task(
                functools.partial(self._arguments, streams.key(), population, members, rows, some),
                functools.partial(
                    outputs.digest, (len(members), vectors), counts, self.records, self.schedule.learning
                ),
                functools.partial(outputs.wanted, self.records),
            )
            for members in groups
        ]
        digests, generations = self.simulator.workers.run_each(filtering.run_filters, self.variant, tasks), []
        if population.pending is not None:
            population.pending = np.zeros((count, counts[-1], *population.pending.shape[2:]), np.float32)
        for members, found in zip(groups, digests):
            self._absorb(population, members, some, found)
        for leg in range(0 if self.records else len(counts) - 1, len(counts)):
            generation = outputs.gathered(count, len(self.system.state_names), counts[leg], groups, digests, leg)
            if self.records:
                parents = np.zeros_like(generation.choices) if generation.parents is None else generation.parents
                generations.append(generation._replace(parents=parents % (counts[leg - 1] if leg else before)))
        population.last = Generation(*generation[:4])
        return generations

    def _arguments(
        self, key: np.ndarray, population: Population, members: np.ndarray, rows: Any, some: slice
    ) -> filtering.Filters:
        last, slots, learnt = (
            population.last.of_filters(members),
            np.arange(self.width),
            self.schedule.is_learnt,
        )
        columns = last.choices + population.values.shape[1] * slots[: len(members), None].astype(np.int32)
        arrays: list[Any] = [*last[:3], *[columns] * learnt]
        arrays = [padded(array.reshape(*array.shape[:-2], -1).T, self.capacity, array.dtype.type) for array in arrays]
        sizes: tuple[Any, ...] = (
            np.int32(last.chances.shape[1]),
            np.where(slots < len(members), slots, -1).astype(np.int32),
        )
        places, log_ratios = np.resize(members, self.width), np.maximum(population.log_ratios[members], LOWEST_RATIO)
        pending: Any = population.pending
        if pending is not None:
            used = pending[members].reshape(-1, *pending.shape[2:])
            pending = np.pad(used, ((0, self.capacity - len(used)), (0, 0), (0, 0)))
            rows = rows._replace(
                delays=rows.delays._replace(later=rows.delays.later[:, places], own=rows.delays.own[:, places])
            )
        fields: tuple[Any, ...] = (
            *(key, *np.array([some.start, some.stop - some.start, self.schedule.max_events], np.int32)),
            filtering.Defence(*np.array(self.schedule.defence, np.float32)),
            padded(np.concatenate(self.weighed[members]), self.capacity if learnt else self.width, np.float32),
            padded(log_ratios.ravel(), self.capacity, np.float32) if learnt else None,
            Particles(*sizes, *arrays)._replace(pending=pending),
            rows._replace(twist=rows.twist and rows.twist.for_filters(lambda table: table.take(places, axis=-1))),
        )
        return filtering.Filters(*fields)

    def _absorb(self, population: Population, members: np.ndarray, some: slice, found: Arrays) -> None:
        system, schedule = self.system, self.schedule
        for leg in np.flatnonzero(found["fault"][:, 1] >= 0):
            status, column, *state = found["fault"][leg]
            vector = np.concatenate(population.values[members])[column]
            faults.raise_unless_wild(status, system, schedule.legs[some.start + leg], vector, np.array(state))
        jobs, events, capped, overflowed, lane_steps = found["sums"].astype(float).T
        population.log_likelihoods[members, some] += found["log_likelihoods"].T
        population.squared_cv[members, some] = found["squared_cv"].T
        population.events[members, some] = each = events / np.maximum(jobs, 1)
        population.log_twisted[members, some] = found["log_twisted"].T
        population.longest[members] = np.maximum(population.longest[members], found["longest"].max(axis=0))
        if population.pending is not None:
            population.pending[members] = found["pending"]
        idle = self.idle_steps[some]
        cost = jobs @ schedule.proposal.path_cost(system, each + idle)
        cost += len(jobs) * filter_row_cost(system, self.capacity) + len(members) * table_cost(
            system, self.cells[some].sum()
        )
        whole = jobs @ [not leg.is_stage for leg in schedule.legs[some]]  # stages carry on one another's paths
        totals = [int(counted.sum()) for counted in (whole, events, capped, overflowed)]
        self.simulator.count(Counts(*totals, events.sum() + jobs @ idle, lane_steps.sum(), cost))  # type: ignore[call-arg]
