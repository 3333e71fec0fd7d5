"""The one tuner of the particle filter.

It first tries the filter that the linear noise approximation gives, which is quick to build. It turns to a learnt one
if that fails the check, has a rough row, or would cost far more than learning does. Every pilot is thrown away, so no
choice biases an estimate.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxsmc.filters import checking
from jaxsmc.filters.allocation import Allocation, allocate, measured, path_costs
from jaxsmc.filters.runs import Filtered, run_filters
from jaxsmc.filters.schedule import SEARCHING, Schedule
from jaxsmc.filters.training import staged, train, training_cost
from jaxsmc.likelihoods.interface import Typical
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.simulation.event_cap import event_cap, is_tight
from jaxsmc.simulation.options import Options
from jaxsmc.simulation.simulator import Simulator

_REPEATS = 4
_LARGEST_GROWTH = 8  # of the particles from one pilot to the next
_ROUGH = 20.0  # a leg's roughness, above which its weights may well hide more
_FLATTERY = 30  # how much costlier than it looks a rough filter may be
_COMPILING = 8.0  # modelled seconds, for the learnt filter's kernels
_WORTH_LEARNING = 12.0  # the work, in times the cost of learning; a first pilot overstates it
_CHECKED_VECTORS, _CHECKED_PARTICLES = 6, (48, 2048)
_CHECK_SHARE = 0.03  # of the work


class Tuned(NamedTuple):
    schedule: Schedule
    roughness: np.ndarray  # of each leg, with what the hidden state's history adds
    allocation: Allocation
    is_sound: bool  # whether the last pilot's event cap was high enough, or could be no higher
    is_rough: bool
    agrees: bool = False  # whether the last pilot had about the noise that the allocation aims for
    missed: tuple[int, ...] = ()  # the legs at which the check found more


@dataclass(frozen=True)
class FilterTuner:
    simulator: Simulator
    options: Options
    streams: Streams
    typical: Typical
    work: Callable[[Tuned], float]  # the modelled seconds that the filter would be used for
    noise: float  # to aim for
    fixed_cost: float = 0.0  # of each filter's linear twisting function
    affordable: float = np.inf  # an estimate's cost, far beyond which its exact size no longer matters
    most_pilots: int = 6
    starts: np.ndarray | None = None  # for `typical.around`, whose first are the typical, if no series opens at once
    least_check: Callable[[float], float] = lambda work: 0.0  # modelled seconds

    def tune(self, first: Schedule, is_suspect: bool = False) -> Tuned:
        """`is_suspect` says that the linear filter is already known to miss mass."""
        if first.is_learnt:
            return self._learnt(first)
        if self.options.named_proposal:
            return self._checked(self._sized(first))
        if first.stage_ends or self.simulator.system.delays or not self.simulator.system.can_unroll:
            return self._without_learning(first)
        linear = self._sized(first, lambda tuned: is_suspect or self._calls_for_learning(tuned))
        linear = linear._replace(is_rough=linear.is_rough or is_suspect)
        is_checked = not self._calls_for_learning(linear)
        linear = self._checked(linear) if is_checked else linear
        if self._calls_for_learning(linear):
            learnt = self._learnt(staged(self.simulator, linear.schedule, self.typical.around))
            # A filter that misses mass looks cheaper than it is.
            if linear.missed or learnt.allocation.price < linear.allocation.price * (
                _FLATTERY if linear.is_rough else 1
            ):
                return learnt
        return linear if is_checked else self._checked(self._sized(linear.schedule))

    def _without_learning(self, schedule: Schedule) -> Tuned:
        """For a model with delays, or too large to learn for. If it fails the check, more of its particles search."""
        tuned = self._checked(self._sized(schedule))
        if tuned.missed and schedule.defence != SEARCHING:
            return self._without_learning(replace(tuned.schedule, defence=SEARCHING))
        return tuned

    def _calls_for_learning(self, tuned: Tuned) -> bool:
        work, is_suspect = self.work(tuned), tuned.is_rough or bool(tuned.missed)
        if not is_suspect and work < _WORTH_LEARNING * _COMPILING:
            return False
        cost = training_cost(self.simulator, staged(self.simulator, tuned.schedule, self.typical.around))
        if is_suspect:
            return cost < max(self.options.exact_budget, _COMPILING)
        return work > _WORTH_LEARNING * (_COMPILING + cost)

    def _learnt(self, schedule: Schedule) -> Tuned:
        """If it fails the check, it learns once more, from wider searches."""
        typical, survey = self.typical, self.typical.survey
        for searches in (1, 3):
            schedule, found = train(
                self.simulator, schedule, self.streams, typical.around, self.starts, searches, survey=survey
            )
            if survey is not None:
                typical = typical._replace(values=survey.sample(len(typical.values)), log_ratios=0 * typical.log_ratios)
            there = replace(self, typical=typical)
            tuned = there._judged(schedule, found, np.ones(len(found.log_totals)), None)
            is_cheap = (
                _REPEATS * len(typical.values) * tuned.allocation.cost < _CHECK_SHARE * self.options.exact_budget / 4
            )
            tuned = there._checked(there._sized(tuned.schedule) if is_cheap or not tuned.is_sound else tuned)
            if not tuned.missed:
                break
        return tuned

    def _sized(self, schedule: Schedule, gives_way: Callable[[Tuned], bool] = lambda _: False) -> Tuned:
        """Pilots, each with the particles and the event cap that the last one called for, until the noise agrees."""
        for number in range(self.most_pilots):
            repeats = _REPEATS if number else 2
            chosen = self._typical(np.tile(np.arange(len(self.typical.values)), repeats))
            found = run_filters(self.simulator, schedule, self.streams, *chosen)
            heights = found.log_totals.reshape(repeats, -1)
            tuned = self._judged(schedule, found, np.tile(self.typical.weights(heights), repeats), heights)
            agrees, schedule = tuned.agrees and (number > 0 or schedule.is_learnt), tuned.schedule
            if gives_way(tuned) or (tuned.is_sound and (agrees or tuned.allocation.cost > 3 * self.affordable)):
                break
        return tuned

    def _judged(self, schedule: Schedule, found: Filtered, weights: np.ndarray, heights: np.ndarray | None) -> Tuned:
        roughness, events = measured(schedule, found, weights)
        is_rough, longest = roughness.max() > _ROUGH, float(found.longest[weights > weights.max() / 20].max())
        if not np.isfinite(found.log_totals).any() and is_tight(schedule.max_events, events.max()):
            longest = schedule.max_events
        # What the roughness does not explain comes from the hidden state's history.
        explained = float(np.sum(roughness / schedule.particles))
        noise = explained if heights is None else self.typical.noise(heights)
        excess = float(np.clip(noise / explained, 0.8, 8)) if explained < 3 else 1.0
        cap, roughness = event_cap(self.options.max_events, longest), excess * roughness
        fixed = 0 if schedule.is_learnt else self.fixed_cost
        allocation = allocate(self.simulator, replace(schedule, events=events), roughness, fixed, self.noise)
        particles = np.minimum(allocation.particles, _LARGEST_GROWTH * schedule.particles.max())
        return Tuned(
            replace(schedule, particles=particles, events=events, max_events=cap),
            roughness,
            allocation,
            is_sound=not is_tight(schedule.max_events, longest) or cap <= schedule.max_events,
            is_rough=bool(is_rough),
            agrees=max(noise, explained * excess) < 2.5 * self.noise,
        )

    def _typical(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        return self.typical.values[chosen], None if self.starts is None else self.starts[chosen]

    def _checked(self, tuned: Tuned) -> Tuned:
        schedule, values = tuned.schedule, self.typical.values[:_CHECKED_VECTORS]
        work = self.work(tuned)
        seconds = max(_CHECK_SHARE * min(work, self.options.exact_budget), self.least_check(work))
        each = seconds / (2 * checking.REPEATS * len(values) * path_costs(self.simulator, schedule).sum())
        schedule = replace(schedule, particles=np.full(len(schedule.legs), int(np.clip(each, *_CHECKED_PARTICLES))))
        chosen = self._typical(np.arange(len(values)))
        found = checking.check(self.simulator, schedule, self.streams, *chosen)
        if not schedule.is_learnt:
            return tuned._replace(
                is_rough=bool(measured(schedule, found.tested)[0].max() > _ROUGH), missed=tuple(found.missed)
            )
        # What was learnt may leave so much to the unguided paths that a searching filter is the smoother.
        roughness = [np.median(one.roughness.sum(axis=1) + 1e9 * (one.log_totals == -np.inf)) for one in found[:2]]
        if roughness[1] < roughness[0] and schedule.defence != SEARCHING:
            return self._checked(tuned._replace(schedule=replace(tuned.schedule, defence=SEARCHING)))
        if schedule.particles[0] > 2 * tuned.schedule.particles.mean():  # so it saw more of the weights' tails
            tuned = self._judged(schedule, found.tested, np.ones(len(found.tested.log_totals)), None)
        # Those tails now and then raise a false alarm, so a miss must show twice.
        again = checking.check(self.simulator, schedule, self.streams, *chosen).missed if found.missed else []
        return tuned._replace(missed=tuple(one for one in again if one in found.missed))
