"""The likelihood by the block particle filter, which is approximate; see `ensembles.block_filtering`."""

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from jaxsmc import limits
from jaxsmc.ensembles import block_filtering
from jaxsmc.likelihoods.interface import NOISE, Effort, Estimates, Typical
from jaxsmc.likelihoods.pilot import sized
from jaxsmc.problem.binding import Problem
from jaxsmc.problem.intervals import stacked, stretches
from jaxsmc.problem.places import Cut
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.simulation import faults
from jaxsmc.simulation.options import Options
from jaxsmc.simulation.proposals import Blind
from jaxsmc.simulation.simulator import Counts, Simulator
from jaxsmc.weights import log_sum, pick

_LEGS_PER_CALL = 32
_PILOT_VECTORS = 3  # each filter is long
_FEWEST_PARTICLES, _MOST_PARTICLES = 256, 1 << 14


@dataclass(frozen=True, kw_only=True)
class BlockEffort(Effort):
    particles: int

    def scaled(self, factor: float) -> Self:
        """Each number of particles is compiled apart, so they go in powers of two."""
        particles = min(self.particles << math.ceil(math.log2(max(factor, 1))), _MOST_PARTICLES)
        return self.times(particles / self.particles, particles=particles)


class BlockRun(NamedTuple):
    log_likelihoods: np.ndarray  # [leg, block]
    sizes: np.ndarray  # [leg, block]: the ESS
    stopped: float  # the share of paths that met a limit
    last: np.ndarray  # a state at the last row
    draws: np.ndarray | None = None  # [draw, interval, state]: given the rows so far
    path: np.ndarray | None = None  # [interval, state]: given them all


class BlockFilter:
    def __init__(self, problem: Problem, simulator: Simulator, options: Options, cut: Cut) -> None:
        self.problem, self.simulator, self.cut = problem, simulator, cut
        self.max_events = options.max_events or limits.DEFAULT_MAX_EVENTS

    @property
    def approximation(self) -> str:
        return f"the block filter resamples each level of {self.cut.group} apart from the others"

    @functools.cached_property
    def _calls(self) -> list[tuple[slice, Any]]:
        legs = self.problem.legs
        rows = [block_filtering.Rows(*(np.float32(leg.duration), leg.packed, leg.target, *leg.restart)) for leg in legs]  # type: ignore[arg-type]
        return [(some, stacked(rows[some], _LEGS_PER_CALL)) for some in stretches(legs, _LEGS_PER_CALL)]

    def runs(self, streams: Streams, values: np.ndarray, count: int, draws: int = 0) -> list[BlockRun]:
        """A filter for each vector. With `draws`, each also gives hidden states."""
        root = Streams(streams.key())
        return self.simulator.workers.on_threads(
            lambda number: self._run(root.child("filter", number), values[number], count, draws), range(len(values))
        )

    def _run(self, streams: Streams, values: np.ndarray, count: int, draws: int) -> BlockRun:
        system, legs, blocks = self.problem.system, self.problem.legs, np.array(self.cut.of_states)
        static = block_filtering.Blocks(self.simulator.variant(Blind()), *self.cut[1:], records=draws > 0)
        states, records, at_starts = np.zeros((len(blocks), count), np.int32), [], np.zeros(len(legs))
        for some, rows in self._calls:
            if (opening := legs[some.start].opening) and legs[some.start].draws_its_start:
                drawn, log_weights = opening.draw(streams, values[None].repeat(count, axis=0))
                at_starts[some.start] = log_sum(log_weights) - np.log(count)
                states = drawn[pick(np.fmax(log_weights, block_filtering.LOWEST), count, streams)].T
            sizes = np.array([some.stop - some.start, self.max_events], np.int32)
            run: Any = streams.key(), *sizes, values[:, None].astype(np.float32), states, rows
            states, found = jax.tree.map(np.asarray, block_filtering.run_blocks(static, block_filtering.Run(*run)))
            records.append(jax.tree.map(lambda stack, used=sizes[0]: stack[:used], found))
            for leg in np.flatnonzero(records[-1].fault[:, 1] >= 0)[:1]:
                status, _, *state = found.fault[leg]
                faults.raise_unless_wild(status, system, legs[some.start + leg], values, np.array(state))
        whole = jax.tree.map(lambda *parts: np.concatenate(parts), *records)
        paths, events, capped, overflowed, lane_steps = whole.sums.astype(float).sum(axis=0)
        cost = paths * Blind().path_cost(system, events / paths)
        self.simulator.count(Counts(*map(int, (paths, events, capped, overflowed)), events, lane_steps, cost))  # type: ignore[call-arg]
        terms = np.where(whole.log_likelihoods > block_filtering.LOWEST / 2, whole.log_likelihoods, -np.inf).astype(
            float
        )
        terms[:, 0] += at_starts
        chosen = (streams.uniform((1 + draws) * terms.shape[1]) * count).astype(int).reshape(1 + draws, -1)
        places = np.arange(len(blocks))
        found = BlockRun(terms, whole.sizes, (capped + overflowed) / paths, states[places, chosen[0, blocks]])
        if not draws:
            return found
        path, own = [], chosen[0]
        for leg in reversed(range(len(legs))):
            path.append(whole.states[leg, places, own[blocks]])
            own = whole.parents[leg, np.arange(len(own)), own]
        filtered = whole.states[self.problem.row_legs][:, places, chosen[1:, blocks]].swapaxes(0, 1)
        return found._replace(draws=filtered, path=np.array(path[::-1])[self.problem.row_legs])

    def tune(self, earlier: Effort | None, streams: Streams, typical: Typical, affordable: float) -> Effort:
        few = Typical(typical.values[:_PILOT_VECTORS], typical.log_ratios[:_PILOT_VECTORS])
        first = earlier or BlockEffort(0.0, particles=_FEWEST_PARTICLES)
        return sized(self, first, streams, few, affordable, NOISE, self.simulator.counts)

    def estimate(
        self,
        effort: Effort,
        streams: Streams,
        values: np.ndarray,
        paths: bool = False,
        log_ratios: np.ndarray | None = None,
    ) -> Estimates:
        assert isinstance(effort, BlockEffort)
        found = self.runs(streams, values, effort.particles, int(paths))
        return Estimates(
            np.array([run.log_likelihoods.sum() for run in found]),
            np.array([run.last for run in found]),
            np.array([run.stopped for run in found]),
            np.array([run.path for run in found]) if paths else None,
        )

    def filtered(
        self, effort: Effort, streams: Streams, values: np.ndarray, each: int
    ) -> tuple[np.ndarray, np.ndarray]:
        found = self.runs(streams, values, _FEWEST_PARTICLES, each)
        return np.array([run.log_likelihoods.sum() > -np.inf for run in found]), np.array([run.draws for run in found])


def variance_of(first: BlockRun, second: BlockRun) -> float:
    """Of one run's log likelihood, from how two differ in each block; and at least what their weights show."""
    with np.errstate(invalid="ignore"):
        gaps = np.nan_to_num(first.log_likelihoods.sum(axis=0) - second.log_likelihoods.sum(axis=0), nan=np.inf)
    sizes = np.stack([first.sizes, second.sizes])
    return float(max(np.sum(np.minimum(np.abs(gaps), 1e100) ** 2), np.sum(1 / sizes - 1 / sizes.max())) / 2)
