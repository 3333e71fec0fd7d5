"""The host's handle on the kernels: their sizes and variants for one model, and the count of their work."""

import copy
import functools
import math
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsmc.kernels import programs
from jaxsmc.kernels.backend import Layout
from jaxsmc.kernels.linear_noise import MAX_CELLS, Grid, Request, even_grid, make_grid, step_grid
from jaxsmc.kernels.network import Target
from jaxsmc.kernels.steering import Settings
from jaxsmc.models.evaluation import evaluate
from jaxsmc.problem.intervals import Interval
from jaxsmc.problem.noise import mean_of
from jaxsmc.problem.system import STEPS, System
from jaxsmc.runtime.processes import exchange
from jaxsmc.runtime.workers import Task, Workers, own_share
from jaxsmc.simulation.costs import table_cost
from jaxsmc.simulation.proposals import Guided, Proposal, Steered
from jaxsmc.simulation.steering_rules import Steering, kernel_settings
from jaxsmc.simulation.steering_tuner import SteeringTuner

SMALLEST_SHARE = 256  # jobs worth giving a worker of their own
_JOBS_PER_TABLE = 4


@dataclass
class Counts:
    """The work done so far, and the paths that met a limit."""

    simulations: int = 0
    events: int = 0
    capped: int = 0
    overflowed: int = 0
    useful_steps: float = 0.0
    lane_steps: float = 0.0
    cost: float = 0.0  # in modelled seconds

    def add(self, other: "Counts") -> None:
        for name, value in vars(other).items():
            setattr(self, name, getattr(self, name) + value)

    def since(self, earlier: "Counts") -> "Counts":
        return Counts(**{name: value - getattr(earlier, name) for name, value in vars(self).items()})


def padded(rows: np.ndarray, capacity: int, dtype: type) -> np.ndarray:
    """Rows as the last axis of an array of fixed length."""
    array: np.ndarray = np.zeros((*rows.shape[1:], capacity), dtype)
    array[..., : len(rows)] = rows.T
    return array


def split(count: int, most: int, workers: int) -> list[slice]:
    """Runs of jobs that each fit one call, evenly sized, and as many as keep the workers equally busy."""
    pieces = -(-count // most)
    pieces = max(pieces, min(-(-pieces // workers) * workers, count // SMALLEST_SHARE))
    return [slice(count * index // pieces, count * (index + 1) // pieces) for index in range(pieces)]


def expected_events(system: System, interval: Interval, values: np.ndarray, starts: np.ndarray) -> float:
    """Roughly, in a typical path that reaches the row."""
    some = slice(None, None, -(-len(values) // 32))
    rates = np.sort(np.fmax(system.propensities(values[some], interval.fixed, starts[some]).sum(axis=1), 0))
    gaps = (interval.observed - system.readouts @ starts[0])[system.readouts.any(axis=1) & interval.target.seen]
    return float(rates[len(rates) // 2] * interval.duration + np.abs(gaps).sum())


def grid_for(interval: Interval, system: System, events: float) -> Grid:
    """Finer for more events. Towards an exact value the cells shrink until the last rarely holds one."""
    if STEPS in system.fixed:
        return _cached_step_grid(max(1, int(interval.fixed[system.fixed.index(STEPS)])))
    exact = any(seen and column.family is None for column, seen in zip(system.observations, interval.target.seen))
    # Rounding lets grids be reused.
    return _cached_grid(2 ** (round(4 * math.log2(min(max(1, events), 1e7))) / 4), exact)


def _even_cells(events: float) -> float:
    return float(min(max(1.5 * events**0.4, 3), 14))


_cached_step_grid = functools.cache(step_grid)


@functools.cache
def _cached_grid(events: float, exact: bool) -> Grid:
    finest = min(0.3, (0.05 if exact else 2) / events)
    return make_grid(_even_cells(events), finest)


class Simulator:
    def __init__(self, system: System, workers: Workers, steering: Steering) -> None:
        self.system, self.workers, self.steering = system, workers, steering
        self.counts, self._counting = Counts(), threading.Lock()
        self._lay_out(workers.layout)

    def _lay_out(self, layout: Layout) -> None:
        floats = MAX_CELLS * len(self.system.observations) * (1 + len(self.system.state_names))
        tables = 2 ** int(np.log2(max(1, layout.table_floats / floats)))
        self.table_capacity = int(np.clip(tables, 32, layout.jobs // _JOBS_PER_TABLE))
        self.filter_capacity = layout.jobs // 2  # particles in one call
        # A narrow loop for the last paths adds half to the time to compile, and a fit's event cap bounds them anyway.
        self.layout = layout._replace(table_block=min(layout.table_block, self.table_capacity // 2), tail_lanes=0)

    def fitted(self, jobs: float, tables: int = 0) -> "Simulator":
        """The same simulator and counts, with calls no larger than this work needs."""
        layout = self.workers.layout.fitted(max(jobs, _JOBS_PER_TABLE * tables))
        if layout.jobs == self.layout.jobs:
            return self
        other = copy.copy(self)
        other._lay_out(layout)
        return other

    def of(self, system: System) -> "Simulator":
        """For another system, with the same counts."""
        other = copy.copy(self)
        other.system = system
        other._lay_out(self.workers.layout)
        return other

    def count(self, counts: Counts) -> None:
        with self._counting:
            self.counts.add(counts)

    def charge(self, cost: float) -> None:
        """For work other than simulation."""
        self.count(Counts(cost=cost))

    def variant(self, proposal: Proposal, tallied: bool = False, tuned: bool = False) -> programs.Variant:
        plain = programs.Variant(self.system.network, self.layout, tallied=tallied)
        found = proposal.kernel(plain, self.system, self.steering)
        if self.system.wide and not (found.guided or found.steered or found.coupled or found.tallied):
            return found._replace(network=self.system.wide)
        self.system.require_unrolled(f"The {proposal.name} proposal", "Use proposal auto or blind.")
        return found._replace(scored=found.steered and tuned)

    def spread(self, function: Callable[["Simulator", Any], Any], items: Sequence[Any]) -> list[Any]:
        """Map over independent pieces of work. Each process does its share whole, host arithmetic and all.

        The results must be plain values, and tuples come back as lists.
        """
        shared_out = len(items) - len(items) % self.workers.processes if self.workers.processes > 1 else 0

        def do_own_share() -> tuple[list[Any], dict[str, Any]]:
            alone = Simulator(self.system, Workers(alone=True), self.steering)
            return alone.spread(function, own_share(items[:shared_out])), vars(alone.counts)

        results = []
        for share, counts in exchange(do_own_share) if shared_out else ():
            results += share
            self.count(Counts(**counts))
        # The processes do any pieces left over together, sharing out their kernel calls.
        return results + self.workers.overlap(functools.partial(function, self), items[shared_out:])

    def predict(self, interval: Interval, values: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """The linear noise approximation's log likelihood of the row for each particle."""
        grid = even_grid(math.ceil(_even_cells(max(1, expected_events(self.system, interval, values, starts)))) + 1)
        sized = self.fitted(0, len(values))
        tasks = [
            Task(
                functools.partial(sized._request, interval, values[run], starts[run], grid),
                functools.partial(lambda size, outputs: {"log_predictive": outputs[:size]}, run.stop - run.start),
            )
            for run in split(len(values), sized.table_capacity, self.workers.width)
        ]
        self.charge(len(values) * table_cost(self.system, int(grid.cells)))
        found = self.workers.run(programs.predict, sized.variant(Guided()), tasks)
        return found["log_predictive"].astype(float)

    def _request(self, interval: Interval, values: np.ndarray, anchors: np.ndarray, grid: Grid) -> Request:
        fields: tuple[Any, ...] = (
            np.int32(len(values)),
            padded(values, self.table_capacity, np.float32),
            interval.packed,
            padded(anchors, self.table_capacity, np.int32),
            np.float32(interval.duration),
        )
        return Request(*fields, interval.aim, grid)  # type: ignore[call-arg]

    def aids(
        self,
        interval: Interval,
        proposal: Proposal,
        events: float,
        values: np.ndarray,
        start: np.ndarray,
        tuner: SteeringTuner | None = None,
    ) -> tuple[tuple[Grid, Target] | None, Settings | None]:
        """What the guide, or the steering, needs for an interval. `values` is one vector."""
        guidance = (grid_for(interval, self.system, events), interval.aim) if isinstance(proposal, Guided) else None
        return guidance, self._steering(interval, values, start, tuner) if isinstance(proposal, Steered) else None

    def _steering(
        self, interval: Interval, values: np.ndarray, start: np.ndarray, tuner: SteeringTuner | None
    ) -> Settings:
        """From how each reaction moves each column's expected value, at a typical start."""
        states = np.maximum(start, 1) + np.vstack([0 * self.system.jumps[0], self.system.jumps / 100])
        names = self.system.named(values, interval.fixed_after, states)
        effects = []
        for column in self.system.observations:
            given = [evaluate(tree, names) for tree in column.arguments]
            expected = np.broadcast_to(
                given[0] if column.family == "LogNormal" else mean_of(column.family, *given), len(states)
            )
            effects.append((100 * (expected[1:] - expected[0])).round(6))
        return kernel_settings(tuner or self.steering, np.array(effects), interval.aim)
