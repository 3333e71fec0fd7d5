"""Taking candidates through one interval under one proposal, in compiled batches.

A batch needs nothing from any other, so threads, devices and processes can each take their own. How candidates are
cut into batches depends on no count of cores.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxsmc.inference.liu_west import steps
from jaxsmc.inference.liu_west.ancestors import AncestorSampler, Candidates, Resampling, Slot
from jaxsmc.problem.intervals import Interval
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.runtime.workers import Arrays, Task, join
from jaxsmc.simulation import faults
from jaxsmc.simulation.costs import steps_in, table_cost
from jaxsmc.simulation.proposals import Blind, Proposal
from jaxsmc.simulation.simulator import SMALLEST_SHARE, Counts, Simulator, expected_events
from jaxsmc.simulation.steering_tuner import SteeringTuner

_FAINTEST = 30  # in log weight below a batch's best: a shared weight that is not worth keeping
_FULL_BATCH = 2048  # jobs; with fewer, lanes idle for long behind the last paths


class BatchResult(NamedTuple):
    # For each candidate with any weight: index, values, states, log_weights, events, and `own`, the log weight of its
    # own path alone. Perhaps also parents, log_speed and scores.
    particles: Arrays
    candidates: int
    counts: Counts


@dataclass
class Propagator:
    simulator: Simulator
    interval: Interval
    proposal: Proposal
    typical: Candidates  # a few, which set how fine the guide's grid is, and the steering's directions
    max_events: int
    block: int = 0  # the candidates that share paths; 0 for no sharing
    tuner: SteeringTuner | None = None  # overrides the steering's settings

    def __post_init__(self) -> None:
        self.legs, self.system = self.interval.legs, self.simulator.system
        self.events = expected_events(self.system, self.legs[-1], self.typical.values, self.typical.starts)

    def advance(self, streams: Streams, candidates: Candidates) -> BatchResult:
        def some(_: Streams, slot: Slot) -> Candidates:
            return candidates[slot.number * slot.size : (slot.number + 1) * slot.size]

        return self.run(streams, len(candidates.values), some)

    def run(self, streams: Streams, count: int, ancestors: AncestorSampler) -> BatchResult:
        """So many candidates, or a few more."""
        kind, legs, tasks = self._batches(streams, count, ancestors)
        digests = self.simulator.workers.run_each(steps.take_batch, kind, tasks)
        found = join([{name: digest.pop(name) for name in ("faults", "sums")} for digest in digests])
        for leg, status, *rest in found["faults"]:
            values, state = np.split(np.array(rest), [len(self.system.varying)])
            faults.raise_unless_wild(int(status), self.system, self.legs[int(leg)], values, state.astype(np.int32))
        self.simulator.count(counts := self._counts(legs, found["sums"].sum(axis=0)))
        return BatchResult(join(digests), counts.simulations, counts)

    def _batches(
        self, streams: Streams, count: int, ancestors: AncestorSampler
    ) -> tuple[steps.Kind, list[steps.Leg], list[Task]]:
        legs = self._legs()
        is_guided = legs[-1].guidance is not None
        sized = self.simulator.fitted(count, is_guided * count)
        capacity = sized.table_capacity if is_guided else sized.layout.jobs
        # In two for two cores; and again, for more, while each batch stays long enough to waste little.
        wanted = min(sized.workers.ways, max(1, count / SMALLEST_SHARE)) if sized.workers.width > 1 else 1
        wanted = max(min(2, count / SMALLEST_SHARE), count / _FULL_BATCH) if sized.layout.many_calls else wanted
        parts = 2 ** max(0, math.ceil(math.log2(count / capacity)), math.floor(math.log2(wanted)))
        variant = sized.variant(self.proposal, bool(self.block), self.tuner is not None)
        cloud = (ancestors.jitter.scale, ancestors.room) if isinstance(ancestors, Resampling) else None
        kind = steps.Kind(variant, capacity, cloud, len(legs) - 1, min(self.block, capacity))
        root, offset = Streams(streams.key()), float(streams.uniform())
        slots = [Slot(number, parts, -(-count // parts), offset) for number in range(parts)]
        batches = [_Batch(kind, legs, ancestors, root.child("batch", slot.number), slot) for slot in slots]
        return kind, legs, [Task(batch.arguments, batch.digest) for batch in batches]

    def _legs(self) -> list[steps.Leg]:
        """Without their keys."""
        last, legs = self.legs[-1], []
        for leg in self.legs:
            kept = leg.kept if last.burns_in and leg is not last else np.ones_like(leg.kept)
            fields: tuple[Any, ...] = (
                None,
                np.int32(self.max_events),
                np.float32(leg.duration),
                leg.packed,
                leg.target,
                kept,
            )
            legs.append(steps.Leg(*fields))
        typical = self.typical.values[0], self.typical.starts[0]
        guidance, settings = self.simulator.aids(last, self.proposal, self.events, *typical, self.tuner)
        return [*legs[:-1], legs[-1]._replace(guidance=guidance, settings=settings)]

    def _counts(self, legs: list[steps.Leg], sums: np.ndarray) -> Counts:
        """`sums` has a row for each leg. The later legs carry on the first one's simulations."""
        counts = Counts(round(sums[0, 0]))
        for leg, (jobs, events, capped, overflowed, lane_steps) in zip(legs, sums.tolist()):
            proposal, grid = self.proposal if leg is legs[-1] else Blind(), leg.guidance[0] if leg.guidance else None
            each = proposal.path_cost(self.system, steps_in(grid, events / jobs))
            each += table_cost(self.system, int(grid.cells)) if grid else 0
            useful = events + jobs * steps_in(grid, 0)
            counts.add(Counts(0, round(events), round(capped), round(overflowed), useful, lane_steps, jobs * each))
        return counts


@dataclass
class _Batch:
    """The arguments that go in, and the plain arrays that come out."""

    kind: steps.Kind
    legs: list[steps.Leg]
    ancestors: AncestorSampler
    streams: Streams
    slot: Slot
    drawn: Candidates | None = None  # by the host

    def arguments(self) -> steps.Order:
        streams: Any = self.streams
        legs = tuple(leg._replace(key=streams.key()) for leg in self.legs)
        if isinstance(self.ancestors, Resampling):
            return steps.Order(self.ancestors.request(streams, self.slot), legs)
        self.drawn = self.ancestors(streams, self.slot)
        return steps.Order(self.drawn.arrays(self.kind.capacity), legs)

    def digest(self, outputs: tuple[Any, list[Any], Any]) -> Arrays:
        """Beside the particles: a row for each fault, and one row of sums."""
        outcome, tallies, lineage = outputs
        log_weights = outcome.log_weights if outcome.log_shared is None else outcome.log_shared
        is_kept = outcome.log_weights > -np.inf
        # Where paths are shared the data fix the state, so any matched path has it.
        index = np.flatnonzero(is_kept | (log_weights > log_weights.max() - _FAINTEST))
        states = outcome.states[:, np.where(is_kept[index], index, np.argmax(is_kept))].T
        others = {
            "own": outcome.log_weights,
            **{name: getattr(outcome, name) for name in ("events", "log_speed", "scores")},
        }
        faults = [
            [leg, status, *self._identify(lineage, np.array([culprit]))["values"][0], *state]
            for leg, (status, culprit, *state) in enumerate(fault.tolist() for _, fault in tallies)
            if culprit >= 0
        ]
        particles = self._identify(lineage, index) | {
            "index": index + self.slot.number * self.slot.size,
            "states": states,
            "log_weights": log_weights[index].astype(float),
            **{name: array[..., index].T for name, array in others.items() if array is not None},
        }
        faults_table = np.reshape(faults, (-1, 2 + particles["values"].shape[1] + len(outcome.states)))
        return particles | {"faults": faults_table, "sums": np.array([[sums for sums, _ in tallies]], float)}

    def _identify(self, lineage: Any, index: np.ndarray) -> Arrays:
        """Some candidates' values, in double precision, and their parents."""
        if isinstance(self.ancestors, Resampling):
            values = self.ancestors.jitter.scale.from_free(lineage.points.take(index, axis=1).T.astype(float))
            return {"values": values, "parents": lineage.parents[index]}
        assert self.drawn is not None
        parents = {} if self.drawn.parents is None else {"parents": self.drawn.parents[index]}
        return {"values": self.drawn.values.take(index, axis=0), **parents}
