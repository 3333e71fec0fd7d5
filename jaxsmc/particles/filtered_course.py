"""Taking candidates through one interval with a small learnt filter each, where the guide misses rare paths."""

from dataclasses import replace

import numpy as np

from jaxsmc.filters.allocation import measured, path_costs
from jaxsmc.filters.runs import run_filters
from jaxsmc.filters.schedule import Schedule
from jaxsmc.filters.training import staged, train, training_cost
from jaxsmc.particles.row import Row
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.simulation.course import Harvest
from jaxsmc.simulation.simulator import expected_events
from jaxsmc.simulation.supplies import Candidates, Resampling, Slot, Supply

_LEARNT_FROM = 128  # candidates
_MOST_FETCHED = 4096
_NOISE = 0.7  # the variance of a candidate's log weight, to aim for
_PARTICLES = 12, 512  # in a candidate's filter


def _untrained(row: Row, drawn: Candidates) -> Schedule:
    """The candidates bring their own starts."""
    legs = row.interval.legs
    legs = [replace(legs[0], opening=None, known_start=None, kept=np.ones_like(legs[0].kept)), *legs[1:]]
    guesses = np.array([expected_events(row.simulator.system, one, drawn.values, drawn.starts) for one in legs])
    return staged(row.simulator, Schedule(legs, "blind", np.ones(len(legs), int), guesses, row.cap), drawn.values)


def learning_cost(row: Row) -> float:
    return training_cost(row.simulator, _untrained(row, row.typical))


class FilteredCourse:
    """It stands in for a `Course`."""

    def __init__(self, row: Row) -> None:
        self.simulator, drawn = row.simulator, row.source.sample(row.streams, _LEARNT_FROM)
        drawn = drawn[np.argsort(row.streams.uniform(_LEARNT_FROM))]  # type: ignore[index]
        schedule, found = train(self.simulator, _untrained(row, drawn), row.streams, drawn.values, drawn.starts, 1)
        roughness, events = measured(schedule, found)
        schedule = replace(schedule, events=events)
        costs = path_costs(self.simulator, schedule)
        shape = np.sqrt(roughness / costs)
        particles = np.clip(shape * np.sum(roughness / shape) / _NOISE, *_PARTICLES)
        self.schedule = replace(schedule, particles=np.minimum(particles, 3 * np.median(particles)).astype(int))
        self.repeats = int(self.schedule.particles[schedule.whole_legs].sum())

    def run(self, streams: Streams, count: int, supply: Supply, _: object = None) -> Harvest:
        draw, size = supply.fetch if isinstance(supply, Resampling) else supply, min(count, _MOST_FETCHED)
        drawn, before = draw(streams, Slot(0, 1, size, float(streams.uniform()))), replace(self.simulator.counts)
        found = run_filters(self.simulator, self.schedule, streams, drawn.values, drawn.starts)
        log_weights = drawn.log_weights + found.log_totals
        particles = {"values": drawn.values, "states": found.states, "log_weights": log_weights}
        particles |= {} if drawn.parents is None else {"parents": drawn.parents}
        own = {"log_weights": log_weights, "events": np.maximum(found.longest, found.events.sum(axis=1))}
        particles, own = ({name: one[log_weights > -np.inf] for name, one in part.items()} for part in (particles, own))
        return Harvest(particles, own, size, self.simulator.counts.since(before), np.inf, 1.0)
