"""Taking candidates through one interval in a learnt filter, where the guide misses rare paths."""

from dataclasses import replace

import numpy as np

from jaxsmc.filters.allocation import measured, path_costs
from jaxsmc.filters.pooling import run_pools
from jaxsmc.filters.schedule import Schedule
from jaxsmc.filters.training import staged, train, training_cost
from jaxsmc.inference.liu_west.ancestors import AncestorSampler, Candidates, Resampling, Slot
from jaxsmc.inference.liu_west.propagator import BatchResult
from jaxsmc.inference.liu_west.row import Row
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.simulation.proposals import Blind
from jaxsmc.simulation.simulator import expected_events

_FEWEST_CANDIDATES, _MOST_CANDIDATES = 256, 4096  # in one filter
_LEAST_SHARE = 0.3
_PASSES, _PILOT_PASSES = 5, 2


def _untrained(row: Row, drawn: Candidates) -> Schedule:
    """The candidates bring their own starts."""
    legs = row.interval.legs
    legs = [replace(legs[0], opening=None, known_start=None, kept=np.ones_like(legs[0].kept)), *legs[1:]]
    guesses = np.array([expected_events(row.simulator.system, one, drawn.values, drawn.starts) for one in legs])
    return staged(row.simulator, Schedule(legs, Blind(), np.ones(len(legs), int), guesses, row.cap), drawn.values)


def learning_cost(row: Row) -> float:
    return training_cost(row.simulator, _untrained(row, row.typical))


class LearntPropagator:
    """It stands in for a `Propagator`."""

    def __init__(self, row: Row) -> None:
        self.simulator, streams = row.simulator, row.streams
        drawn = _drawn(row.source.ancestors(self.simulator.workers, None), streams, _MOST_CANDIDATES)
        schedule, found = train(
            self.simulator,
            _untrained(row, drawn),
            streams,
            drawn.values,
            drawn.starts,
            log_weights=drawn.log_weights,
            most_passes=_PILOT_PASSES if row.least_ess and row.has_learnt else _PASSES,
        )
        squared_cv, events = measured(schedule, found)
        self.schedule = replace(schedule, events=events)
        shape = np.sqrt(squared_cv / path_costs(self.simulator, self.schedule))
        self.shares = np.clip(shape / shape.max(), _LEAST_SHARE, 1)  # of the candidates, for each stage's particles
        self.shares[0] = 1

    def run(self, streams: Streams, count: int, ancestors: AncestorSampler) -> BatchResult:
        """In two filters, for two cores."""
        each, before = int(np.clip(count / 2, _FEWEST_CANDIDATES, _MOST_CANDIDATES)), replace(self.simulator.counts)
        parts = [_drawn(ancestors, streams, each) for _ in range(2)]
        values, starts, log_weights = (
            np.stack([getattr(one, name) for one in parts]) for name in ("values", "starts", "log_weights")
        )
        schedule = replace(self.schedule, particles=np.ceil(each * self.shares).astype(int))
        estimates, states, found = run_pools(self.simulator, schedule, streams, values, log_weights, starts)
        kept = {"values": np.concatenate(values), "states": states[:, 0], "log_weights": estimates}
        kept |= {} if parts[0].parents is None else {"parents": np.concatenate([one.parents for one in parts])}
        kept = {name: one[estimates > -np.inf] for name, one in kept.items()}
        longest = np.full(len(kept["values"]), max(found.longest.max(), found.events.sum(axis=1).max()))
        kept |= {"own": kept["log_weights"], "events": longest}
        return BatchResult(kept, 2 * each, self.simulator.counts.since(before))


def _drawn(ancestors: AncestorSampler, streams: Streams, count: int) -> Candidates:
    """In no order."""
    draw = ancestors.fetch if isinstance(ancestors, Resampling) else ancestors
    return draw(streams, Slot(0, 1, count, float(streams.uniform())))[np.argsort(streams.uniform(count))]
