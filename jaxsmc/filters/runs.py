"""Running particle filters on the device: a group of filters, and a stretch of legs, to each call."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import ml_dtypes
import numpy as np

from jaxsmc.ensembles import filtering
from jaxsmc.filters.islands import Islands
from jaxsmc.filters.population import Generation, Population
from jaxsmc.filters.schedule import Schedule
from jaxsmc.filters.stages import can_bridge
from jaxsmc.kernels.learnt_twist import Positions
from jaxsmc.problem.intervals import stacked, stretches
from jaxsmc.problem.system import System
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.runtime.workers import Arrays, Task
from jaxsmc.simulation import faults
from jaxsmc.simulation.costs import Plan, filter_row_cost, simulation_cost, steps_in, table_cost
from jaxsmc.simulation.simulator import Counts, Simulator, padded

LEGS_PER_CALL = 32
ISLAND_VARIANCE = 0.3  # of the log likelihood, from one resampling of whole filters to the next
_FEWEST_PARTICLES = 32  # a call has room for as many filters as would fill it with this many each
_TABLE_BLOCK = 16  # a call often has few filters, and builds its tables a block at a time
_WAVE_BYTES = 1 << 28  # for the twisting functions and the particles of the filters in flight

# Turns a wave's generations into something small. It is also given, for each vector, its filter in the last of them.
Reader = Callable[[list[Generation], np.ndarray], Any]


class Filtered(NamedTuple):
    """Each array has an entry for each vector. Where that had several filters, one was drawn by weight."""

    log_totals: np.ndarray
    log_likelihoods: np.ndarray  # [vector, leg]; without islands they sum to the total
    log_twisted: np.ndarray  # [vector, leg]: log Σ w ψ
    roughness: np.ndarray  # [vector, leg]
    events: np.ndarray  # [vector, leg]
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
    log_weights: np.ndarray | None = None,
) -> Filtered:
    """A filter for each vector. `starts` is [vector, state], for when the first leg does not open a series.

    A learnt filter may instead begin from a cloud. Then `values` and `starts` have a second axis, as `log_weights` has.
    """
    system, most = simulator.system, schedule.particles.max()
    runs = _Runs(simulator.fitted(max(2, len(values)) * max(most, _FEWEST_PARTICLES)), schedule)
    size, sources = len(system.state_names), system.network.noise_sources
    tables = len(schedule.legs) * (6 + (size + 1) * (size + 1 + sources) * (schedule.proposal != "learnt"))
    particles = schedule.particles.sum() if read else 3 * most
    waves = -(-len(values) * (4 * tables + particles * particle_bytes(system, tallied=False)) // _WAVE_BYTES)
    starts, root = np.zeros((len(values), size), np.int32) if starts is None else starts, Streams(streams.key())
    if log_weights is None:
        values, starts, log_weights = values[:, None], starts[:, None], np.zeros((len(values), 1))
    found = [
        runs.run(
            root.child("wave", index),
            values[some],
            Population.begin(starts[some], log_weights[some], len(schedule.legs)),
            read,
        )
        for index, some in enumerate(
            np.array_split(np.arange(len(values)), 1 if schedule.learning else min(waves, -(-len(values) // 2)))
        )
    ]
    arrays: list[Any] = [np.concatenate(parts) for parts in zip(*(one[:-1] for one in found))]
    return Filtered(*arrays, [reading for one in found for reading in one.readings])  # type: ignore[call-arg]


class _Runs:
    def __init__(self, simulator: Simulator, schedule: Schedule) -> None:
        self.simulator, self.system, self.schedule = simulator, simulator.system, schedule
        usual = self.capacity = min(schedule.capacity or simulator.filter_capacity, simulator.filter_capacity)
        while self.capacity < schedule.particles.max():
            self.capacity *= 4
        self.width, self.length = usual // _FEWEST_PARTICLES, max(1, LEGS_PER_CALL * usual // self.capacity)
        layout = simulator.layout
        self.variant = schedule.variant(simulator)._replace(
            layout=layout._replace(table_block=_TABLE_BLOCK) if layout.on_cpu else layout
        )
        self.cells, self.idle_steps = np.zeros((2, len(schedule.legs)))  # of each guide; a path's, besides its events

    def run(self, streams: Streams, values: np.ndarray, population: Population, read: Reader | None) -> Filtered:
        """`values` is [filter, vector, parameter]."""
        schedule, opening = self.schedule, self.schedule.legs[0].opening
        own, history, noise = values[:, 0], list[Generation](), 0.0
        typical = own[0], opening.draw(Streams(0), own[:1])[0][0] if opening else population.last.states[:, 0, 0]
        twist = schedule.twisting(own) if schedule.twisting else None
        islands = None if schedule.variances is None else Islands(Positions.around(own).of(own.T).T, streams)
        for some in self._stretches():
            if islands and noise >= ISLAND_VARIANCE / 2:
                population, noise = islands.resample(population, some.start - 1), 0.0
            self._open(streams, population, own, some.start)
            rows = stacked([self._row(index, *typical) for index in range(some.start, some.stop)], self.length)
            rows = rows._replace(twist=jax.tree.map(functools.partial(self._legs_of, some), twist))
            history += self._advance(streams.child("leg", some.start), population, values, rows, some, bool(read))
            noise += 0 if schedule.variances is None else schedule.variances[some].sum()
        return _result(streams, population, len(values), lambda chosen: [read(history, chosen)] if read else [])

    def _stretches(self) -> Iterator[slice]:
        """With islands, a stretch also ends once its noise calls for resampling."""
        variances = self.schedule.variances
        for some in stretches(self.schedule.legs, self.length):
            first = some.start
            for index in range(some.start + 1, some.stop) if variances is not None else ():
                if variances is not None and variances[first:index].sum() >= ISLAND_VARIANCE:
                    yield slice(first, index)
                    first = index
            yield slice(first, some.stop)

    def _legs_of(self, some: slice, table: np.ndarray) -> np.ndarray:
        return table[np.minimum(some.start + np.arange(self.length), some.stop - 1)]

    def _row(self, index: int, values: np.ndarray, state: np.ndarray) -> filtering.Rows:
        schedule, plan = self.schedule, Plan(self.schedule.proposal)
        leg = schedule.legs[index]
        start = state if leg.known_start is None else leg.known_start
        guidance, settings = self.simulator.aids(leg, plan, schedule.events[index], values, start)
        grid = guidance[0] if guidance else None
        self.cells[index], self.idle_steps[index] = grid.cells if grid else 0, steps_in(grid, 0)
        fields: tuple[Any, ...] = (
            *(np.float32(leg.duration), np.int32(schedule.particles[index]), leg.packed, leg.target, *leg.restart),
            *(
                guidance and (*guidance, np.float32(plan.caution)),
                settings,
                np.bool_(can_bridge(self.system, leg)),
                None,
            ),
        )
        return filtering.Rows(*fields)

    def _open(self, streams: Streams, population: Population, values: np.ndarray, index: int) -> None:
        """Draw the particles of a series whose start is uncertain."""
        leg, each = self.schedule.legs[index], int(self.schedule.particles[index])
        if leg.opening is not None and leg.draws_its_start:
            states, log_weights = leg.opening.draw(streams, values[population.vectors].repeat(each, axis=0))
            log_weights = log_weights.reshape(-1, each)
            population.last = Generation.of(states.reshape(*log_weights.shape, -1), log_weights)
            population.log_likelihoods[:, index] = np.logaddexp.reduce(log_weights, axis=1) - np.log(each)

    def _advance(
        self, streams: Streams, population: Population, values: np.ndarray, rows: Any, some: slice, records: bool
    ) -> list[Generation]:
        """Take the living filters through a stretch. Gives its generations, if they are to be recorded."""
        alive, counts = np.flatnonzero(population.log_totals > -np.inf), self.schedule.particles[some]
        before = population.last.chances.shape[1]
        per_call = min(self.width, self.capacity // max(counts.max(), before, values.shape[1]))
        # Two groups at least, for two cores. The cutting ignores how many there really are, so no result depends on it.
        groups = [one for one in np.array_split(alive, 2 * max(1, -(-len(alive) // per_call // 2))) if len(one)]
        tasks = [
            Task(
                functools.partial(self._arguments, streams.key(), population, values, members, rows, some),
                functools.partial(_digest, (len(members), values.shape[1]), counts, records, self.schedule.learning),
                functools.partial(_wanted, records),
            )
            for members in groups
        ]
        digests = self.simulator.workers.run_each(filtering.run_filters, self.variant, tasks)
        for members, found in zip(groups, digests):
            self._absorb(population, values, members, some, found)
        count, generations = len(population.vectors), []
        for leg in range(0 if records else len(counts) - 1, len(counts)):
            generation = _gathered(count, len(self.system.state_names), counts[leg], groups, digests, leg)
            if generation.parents is not None:
                parents = generation.parents % (counts[leg - 1] if leg else before)
                generations.append(generation._replace(parents=parents, sources=population.sources[:, None]))
                population.sources = np.arange(count)
        population.last = Generation(*generation[:4])
        return generations

    def _arguments(
        self, key: np.ndarray, population: Population, values: np.ndarray, members: np.ndarray, rows: Any, some: slice
    ) -> filtering.Filters:
        last, vectors = population.last.of_filters(members), population.vectors[members]
        slots, places = np.arange(self.width, dtype=np.int32), np.resize(vectors, self.width)
        columns, learnt = (
            last.choices + values.shape[1] * slots[: len(members), None],
            self.schedule.proposal == "learnt",
        )
        arrays = [
            padded(one.reshape(*one.shape[:-2], -1).T, self.capacity, one.dtype.type) for one in (*last[:3], columns)
        ]  # type: ignore[union-attr]
        fields: tuple[Any, ...] = (
            *(key, *np.array([some.start, some.stop - some.start, self.schedule.max_events], np.int32)),
            filtering.Defence(*np.array(self.schedule.defence, np.float32)),
            padded(np.concatenate(values[vectors]), self.capacity if learnt else self.width, np.float32),
            filtering.Particles(
                np.int32(last.chances.shape[1]), np.where(slots < len(members), slots, -1), *arrays[: 3 + learnt]
            ),  # type: ignore[arg-type]
            rows._replace(twist=rows.twist and rows.twist.for_filters(lambda table: table.take(places, axis=-1))),
        )
        return filtering.Filters(*fields)

    def _absorb(
        self, population: Population, values: np.ndarray, members: np.ndarray, some: slice, found: Arrays
    ) -> None:
        system, schedule = self.system, self.schedule
        for leg in np.flatnonzero(found["fault"][:, 1] >= 0)[:1]:
            status, owner, *state = found["fault"][leg]
            vector = np.concatenate(values[population.vectors[members]])[owner]
            raise faults.stopped_by(status, system, schedule.legs[some.start + leg], vector, np.array(state))
        jobs, events, capped, overflowed, lane_steps = found["sums"].astype(float).T
        population.log_likelihoods[members, some] += found["log_likelihoods"].T
        population.roughness[members, some] = found["roughness"].T
        population.events[members, some] = each = events / np.maximum(jobs, 1)
        population.log_twisted[members, some] = found["log_twisted"].T
        population.longest[members] = np.maximum(population.longest[members], found["longest"].max(axis=0))
        idle = self.idle_steps[some]
        cost = jobs @ simulation_cost(system, Plan(schedule.proposal), each + idle) + len(jobs) * filter_row_cost(
            system, self.capacity
        )
        cost += len(members) * table_cost(system, self.cells[some].sum())
        # The stages of a leg carry on one another's paths.
        whole = jobs @ [not one.is_stage for one in schedule.legs[some]]
        totals = [int(one.sum()) for one in (whole, events, capped, overflowed)]
        self.simulator.count(Counts(*totals, events.sum() + jobs @ idle, lane_steps.sum(), cost))  # type: ignore[call-arg]


def _wanted(records: bool, outputs: tuple[filtering.Particles, Any]) -> tuple[filtering.Particles, filtering.Record]:
    last, record = outputs
    return outputs if records else (last, record._replace(parents=None, particles=None, tallies=None, variables=None))


def _digest(
    shape: tuple[int, int], counts: np.ndarray, records: bool, learning: bool, outputs: tuple[filtering.Particles, Any]
) -> Arrays:
    """The record's sums; and under "LEG NAME", each generation that is wanted, with its filters in their own order."""
    (last, record), (filters, vectors), legs = outputs, shape, len(counts)
    found = {name: getattr(record, name)[:legs] for name in ("sums", "fault")}
    for name in ("log_likelihoods", "log_twisted", "roughness", "longest"):
        found[name] = getattr(record, name)[:legs, :filters]
    for leg in range(0 if records else legs - 1, legs):
        particles = jax.tree.map(lambda one, leg=leg: one[leg], record.particles) if records else last
        arrays = {name: getattr(particles, name) for name in Generation._fields[:3]}
        if vectors > 1:
            arrays["choices"] = particles.vectors % vectors
        if records:
            arrays["parents"] = record.parents[leg]
        if record.tallies is not None and learning:
            arrays["variables"] = record.variables[leg]
            firings, exposures = record.tallies[leg]
            arrays["noises"] = np.stack([firings - exposures, exposures]).astype(ml_dtypes.bfloat16).view(np.int16)
        slots, room = particles.slot[:filters], filters * counts[leg]
        for name, one in arrays.items():
            found[f"{leg} {name}"] = one[..., :room].reshape(*one.shape[:-1], filters, -1).take(slots, axis=-2)
        found[f"{leg} log_weights"][slots < 0], found[f"{leg} chances"][slots < 0] = -np.inf, 0
    return found


def _gathered(
    count: int, size: int, each: int, groups: list[np.ndarray], digests: list[Arrays], leg: int
) -> Generation:
    """One generation of all the filters, dead ones too."""
    arrays = Generation.of(np.zeros((count, each, size), np.int32), np.full((count, each), -np.inf))._asdict()
    for members, found in zip(groups, digests):
        for name in (name for name in arrays if f"{leg} {name}" in found):
            part = found[f"{leg} {name}"]
            if arrays[name] is None:
                arrays[name] = np.zeros((*part.shape[:-2], count, each), part.dtype)
            arrays[name][..., members, :] = part
    noises = arrays.pop("noises")
    return Generation(**arrays, noises=None if noises is None else noises.view(ml_dtypes.bfloat16))


def _result(streams: Streams, population: Population, count: int, read: Callable[[np.ndarray], list[Any]]) -> Filtered:
    def gumbel(log_weights: np.ndarray) -> np.ndarray:
        return np.asarray(log_weights - np.log(-np.log(streams.uniform(*log_weights.shape))))

    totals, chosen, order = np.full(count, -np.inf), np.zeros(count, int), np.argsort(gumbel(population.log_totals))
    np.logaddexp.at(totals, population.vectors, population.log_totals)
    chosen[population.vectors[order]] = order
    own = population.of_filters(chosen)
    states = own.last.states[:, np.arange(count), np.argmax(gumbel(own.last.log_weights), axis=1)].T
    return Filtered(
        totals, own.log_likelihoods, own.log_twisted, own.roughness, own.events, own.longest, states, read(chosen)
    )
