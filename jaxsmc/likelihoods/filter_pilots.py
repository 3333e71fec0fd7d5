"""Pilots of one particle filter: its particles and event cap, and whether its weights degenerate or miss mass."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxsmc.filters import checking
from jaxsmc.filters.allocation import Allocation, allocate, measured, path_costs
from jaxsmc.filters.runs import Filtered, run_filters
from jaxsmc.filters.schedule import SEARCHING, Schedule
from jaxsmc.likelihoods.interface import Typical
from jaxsmc.likelihoods.pilot import AGREES, FAR_OVER, LARGEST_GROWTH, MOST_PILOTS
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.simulation.event_cap import event_cap, is_tight
from jaxsmc.simulation.options import Options
from jaxsmc.simulation.simulator import Simulator

_REPEATS = 4
_DEGENERATE = 20.0  # a leg's cv², above which its weights may well hide more
_CHECKED_VECTORS, _CHECKED_PARTICLES = 6, (48, 2048)
_CHECK_SHARE = 0.03  # of the work
CHECK_SECONDS = 0.4  # modelled, that it may take even if that is more


class Tuned(NamedTuple):
    """A filter's schedule, and what its pilots showed."""

    schedule: Schedule
    squared_cv: np.ndarray  # of each leg, with what the hidden state's history adds
    allocation: Allocation
    is_sound: bool  # whether the last pilot's event cap was high enough, or could be no higher
    is_degenerate: bool
    agrees: bool = False  # whether the last pilot had about the noise that the allocation aims for
    is_checked: bool = False
    missed: tuple[int, ...] = ()  # the legs at which the check found more

    @property
    def is_suspect(self) -> bool:
        return self.is_degenerate or bool(self.missed)


def has_degenerate_leg(schedule: Schedule, squared_cv: np.ndarray) -> bool:
    """A run-in before any observation is uneven only as draws from a wide initial law are, and hides nothing."""
    return any(
        own > _DEGENERATE and not (leg.opening and not leg.aim.seen.any())
        for leg, own in zip(schedule.legs, squared_cv)
    )


@dataclass(frozen=True)
class FilterPilots:
    simulator: Simulator
    options: Options
    streams: Streams
    typical: Typical
    work: Callable[[Tuned], float]  # the modelled seconds that the filter would be used for
    noise: float  # to aim for
    affordable: float = np.inf  # for one estimate
    most_pilots: int = MOST_PILOTS
    least_check: Callable[[float], float] = lambda work: 0.0  # modelled seconds

    def sized(self, schedule: Schedule, gives_way: Callable[[Tuned], bool] = lambda _: False) -> Tuned:
        """Each pilot has the particles and the event cap that the last one called for, until the noise agrees."""
        for number in range(self.most_pilots):
            repeats = _REPEATS if number else 2
            chosen = self._typical(np.tile(np.arange(len(self.typical.values)), repeats))
            found = run_filters(self.simulator, schedule, self.streams, *chosen)
            tuned = self.judged(schedule, found, found.log_totals.reshape(repeats, -1))
            # If one particle of thousands still takes a row's whole weight, more would only cost more.
            is_futile = (tuned.squared_cv > np.maximum(schedule.particles, _CHECKED_PARTICLES[1])).any() and bool(
                np.isfinite(found.log_totals).all() and schedule.particles.max() > _CHECKED_PARTICLES[1] / 4
            )
            agrees, schedule = tuned.agrees and (number > 0 or schedule.is_learnt), tuned.schedule
            if gives_way(tuned) or (tuned.is_sound and (agrees or is_futile or self.is_dear(tuned))):
                break
        return tuned

    def is_dear(self, tuned: Tuned) -> bool:
        return tuned.allocation.cost > FAR_OVER * self.affordable

    def is_cheap(self, tuned: Tuned) -> bool:
        """Whether a further pilot would cost little beside the check."""
        cost = _REPEATS * len(self.typical.values) * tuned.allocation.cost
        return cost < _CHECK_SHARE * self.options.exact_budget / 4

    def judged(self, schedule: Schedule, found: Filtered, heights: np.ndarray | None = None) -> Tuned:
        """`heights` is the log likelihoods as [repeat, vector], if the filters ran at the typical vectors."""
        weights = np.resize(1.0 if heights is None else self.typical.weights(heights), len(found.log_totals))
        squared_cv, events = measured(schedule, found, weights)
        is_degenerate = has_degenerate_leg(schedule, squared_cv)
        longest = float(found.longest[weights > weights.max() / 20].max())
        if not np.isfinite(found.log_totals).any() and is_tight(schedule.max_events, events.max()):
            longest = schedule.max_events
        # What the cv² does not explain comes from the hidden state's history.
        explained = float(np.sum(squared_cv / schedule.particles))
        noise = explained if heights is None else self.typical.noise(heights)
        excess = float(np.clip(noise / explained, 0.8, LARGEST_GROWTH)) if explained < 3 else 1.0
        cap, squared_cv = event_cap(self.options.max_events, longest), excess * squared_cv
        allocation = allocate(self.simulator, replace(schedule, events=events), squared_cv, self.noise)
        particles = np.minimum(allocation.particles, LARGEST_GROWTH * schedule.particles.max())
        return Tuned(
            replace(schedule, particles=particles, events=events, max_events=cap),
            squared_cv,
            allocation,
            is_sound=not is_tight(schedule.max_events, longest) or cap <= schedule.max_events,
            is_degenerate=is_degenerate,
            agrees=max(noise, explained * excess) < AGREES * self.noise,
        )

    def _typical(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        return self.typical.values[chosen], None if self.typical.starts is None else self.typical.starts[chosen]

    def _for_a_check(self, tuned: Tuned) -> Schedule:
        schedule, work, filters = tuned.schedule, self.work(tuned), 2 * checking.REPEATS * len(self._checked_vectors)
        seconds = max(_CHECK_SHARE * min(work, self.options.exact_budget), self.least_check(work))
        each = seconds / (filters * path_costs(self.simulator, schedule).sum())
        return replace(schedule, particles=np.full(len(schedule.legs), int(np.clip(each, *_CHECKED_PARTICLES))))

    @property
    def _checked_vectors(self) -> np.ndarray:
        return np.arange(len(self.typical.values))[:_CHECKED_VECTORS]

    def finds_more(self, new: Tuned, old: Tuned) -> bool:
        """Whether the new filter's estimates are the higher, with the particles that it will really have."""
        gain, error = self._gain(new.schedule, old.schedule)
        return gain - error > checking.SLIGHT

    def is_better(self, new: Tuned, old: Tuned) -> bool:
        """A degenerate filter may hide both noise and mass, so it looks cheaper than it is.

        Either lowers the log of its usual estimate, and so shows beside another's at the same cost. It is kept only if
        it plainly loses nothing, and a sound one unless it plainly does.
        """
        if old.missed or new.allocation.price < old.allocation.price:
            return True
        gain, error = self._gain(self._for_a_check(new), self._for_a_check(old))
        return gain + error > 3 * checking.SLIGHT if old.is_degenerate else gain - error > checking.SLIGHT

    def _gain(self, *schedules: Schedule) -> tuple[float, float]:
        """How far the first one's usual log estimate is above the second's, with about twice its error."""
        chosen = self._typical(np.tile(self._checked_vectors, _REPEATS))
        new, old = (run_filters(self.simulator, schedule, self.streams, *chosen).log_totals for schedule in schedules)
        low, middle, high = np.quantile(np.maximum(new, -1e300) - np.maximum(old, -1e300), [0.25, 0.5, 0.75])
        return float(middle), float((high - low) / np.sqrt(len(new)))

    def checked(self, tuned: Tuned) -> Tuned:
        schedule, chosen = self._for_a_check(tuned), self._typical(self._checked_vectors)
        found = checking.check(self.simulator, schedule, self.streams, *chosen)
        if not schedule.is_learnt:
            is_degenerate = has_degenerate_leg(schedule, measured(schedule, found.tested)[0])
            return tuned._replace(is_checked=True, is_degenerate=is_degenerate, missed=tuple(found.missed))
        # What was learnt may leave so much to the unguided paths that a searching filter is the steadier.
        squared_cv = [np.median(run.squared_cv.sum(axis=1) + 1e9 * (run.log_totals == -np.inf)) for run in found[:2]]
        if squared_cv[1] < squared_cv[0] and schedule.defence != SEARCHING:
            return self.checked(tuned._replace(schedule=replace(tuned.schedule, defence=SEARCHING)))
        if schedule.particles[0] > 2 * tuned.schedule.particles.mean():  # so it saw more of the weights' tails
            tuned = self.judged(schedule, found.tested)
        # Those tails now and then raise a false alarm, so a miss must show twice.
        again = checking.check(self.simulator, schedule, self.streams, *chosen).missed if found.missed else []
        return tuned._replace(is_checked=True, missed=tuple(leg for leg in again if leg in found.missed))
