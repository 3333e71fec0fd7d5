"""Making a learnt filter: cut the legs into stages, and then filter and learn in turn until it stops getting better."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxsmc.filters.learning import learn
from jaxsmc.filters.learnt_twisting import LearntTwisting
from jaxsmc.filters.runs import Filtered, particle_bytes, run_filters
from jaxsmc.filters.schedule import SEARCHING, WARY, Schedule
from jaxsmc.filters.stages import MOST_CELLS, in_stages, stage_ends
from jaxsmc.problem.intervals import Interval
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.simulation.costs import learning_cost
from jaxsmc.simulation.proposals import Learnt
from jaxsmc.simulation.simulator import Simulator

_PARTICLES, _FEWEST_PARTICLES = 4096, 1024  # in a pass, over all its filters
_MOST_BYTES = 3 << 27  # that a pass records, unless it would have too few particles
_FEWEST_FILTERS, _FILTERS_PER_UNKNOWN = 32, 4
_MANY_STAGES = 600  # a series that would have more is cut less finely
_USUAL_PASSES = 3  # at full size
_EVENER, _LIKELIER = 0.75, 1.0  # a pass has gained if its cv² falls so, or its log likelihood rises so


def staged(simulator: Simulator, plain: Schedule, values: np.ndarray) -> Schedule:
    """A learnt filter that knows nothing yet, for vectors like these."""
    system, most = simulator.system, int(np.clip(_MANY_STAGES // len(plain.legs), 1, MOST_CELLS))
    ends = [stage_ends(system, leg, events, most) for leg, events in zip(plain.legs, plain.events)]
    # A first stage of no length lets the twisting function weigh the initial states, and gives the tilts their start.
    ends = [[0.0] * (index == 0 or bool(leg.opening)) + own for index, (leg, own) in enumerate(zip(plain.legs, ends))]
    stages = in_stages(system, plain.legs, ends)
    events = np.concatenate([events * np.diff(own, prepend=0) for events, own in zip(plain.events, ends)])
    twisting, particles = LearntTwisting.flat(system, stages, values), np.ones(len(stages), int)
    return Schedule(stages, Learnt(), particles, events, plain.max_events, twisting, WARY, stage_ends=ends)


def pass_filters(values: np.ndarray) -> int:
    return max(_FEWEST_FILTERS, _FILTERS_PER_UNKNOWN * int(values.shape[1]) * bool(np.ptp(values, axis=0).any()))


def pass_particles(simulator: Simulator, legs: Sequence[Interval]) -> int:
    room = _MOST_BYTES // (len(legs) * particle_bytes(simulator.system, tallied=True))
    return int(np.clip(room, _FEWEST_PARTICLES, _PARTICLES))


def training_cost(simulator: Simulator, schedule: Schedule) -> float:
    """Roughly, of training a staged filter. It is infinite if even the smallest pass would fill the memory."""
    system, particles = simulator.system, pass_particles(simulator, schedule.legs)
    if particles * len(schedule.legs) * particle_bytes(system, tallied=True) > 3 * _MOST_BYTES:
        return np.inf
    paths = Learnt().path_cost(system, schedule.events).sum()
    return float(_USUAL_PASSES * particles * (paths + len(schedule.legs) * learning_cost(system)))


def train(
    simulator: Simulator,
    schedule: Schedule,
    streams: Streams,
    values: np.ndarray,
    starts: np.ndarray | None = None,
    searches: int = 1,
    most_passes: int = 12,
) -> tuple[Schedule, Filtered]:
    """The better schedule, and its last pass. The first few passes search widely.

    `values` is vectors like those that it will serve, in no order, and `starts` goes with them.
    """
    count, earlier = pass_filters(values), None
    each, chosen = max(16, pass_particles(simulator, schedule.legs) // count // 2), np.arange(count) % len(values)
    values, starts = values[chosen], None if starts is None else starts[chosen]
    for number in range(most_passes):
        each *= 1 + (number == searches + 1)  # the first passes only find the way
        schedule = replace(schedule, particles=np.full(len(schedule.legs), each), defence=WARY)
        trial = replace(schedule, defence=SEARCHING if number < searches else WARY, learning=True)
        found = run_filters(simulator, trial, streams, values, starts, lambda history: history)
        schedule = replace(schedule, twisting=learn(schedule, values, found.readings.pop(), found.log_likelihoods))
        simulator.charge(count * each * len(schedule.legs) * learning_cost(simulator.system))
        if earlier is not None and number > searches and not has_gained(earlier, found):
            break
        earlier = found
    return schedule, found


def has_gained(earlier: Filtered, later: Filtered) -> bool:
    reached = [np.isfinite(run.log_likelihoods).mean() for run in (earlier, later)]
    rises = later.log_totals[:, None] - np.where(earlier.log_totals > -np.inf, earlier.log_totals, np.inf)
    low, middle, high = (
        np.quantile(rises[np.isfinite(rises)], [0.25, 0.5, 0.75]) if np.isfinite(rises).any() else (0, 0, 0)
    )
    rise = middle - 2 * (high - low) / np.sqrt(len(rises))  # less what chance would give
    squared_cv = [np.median(run.squared_cv.sum(axis=1)) for run in (earlier, later)]
    return bool(reached[1] > reached[0] + 0.02 or rise > _LIKELIER or squared_cv[1] < _EVENER * squared_cv[0])
