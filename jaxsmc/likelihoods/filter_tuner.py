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
from jaxsmc.filters.schedule import Schedule
from jaxsmc.filters.training import staged, train, training_cost
from jaxsmc.likelihoods.interface import Typical
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.simulation.event_cap import event_cap, is_tight
from jaxsmc.simulation.options import Options
from jaxsmc.simulation.simulator import Simulator

_REPEATS, _MOST_PILOTS = 4, 6
_LARGEST_GROWTH = 8  # of the particles from one pilot to the next
_ROUGH = 20.0  # a leg's roughness, above which its weights may well hide more
_COMPILING = 8.0  # modelled seconds, for the learnt filter's kernels
_WORTH_LEARNING, _WORTH_ISLANDS = 2.5, 4.0  # the work: in times the cost of learning; in modelled seconds
_CHECKED_VECTORS, _CHECKED_PARTICLES = 6, (48, 2048)
_CHECK_SHARE = 0.05  # of the work


class Tuned(NamedTuple):
    schedule: Schedule
    roughness: np.ndarray  # of each leg, with what the hidden state's history adds
    allocation: Allocation
    heights: np.ndarray  # [repeat, typical vector]: the last pilot's estimates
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
    noise: float  # to aim for, without islands
    fixed_cost: float = 0.0  # of each filter's linear twisting function
    affordable: float = np.inf  # an estimate's cost, far beyond which its exact size no longer matters
    islands: bool = False  # whether whole filters may be resampled
    starts: np.ndarray | None = None  # for `typical.around`, whose first are the typical, if no series opens at once
    least_check: Callable[[float], float] = lambda work: 0.0  # modelled seconds

    def tune(self, first: Schedule, enough: Callable[[Tuned], bool] = lambda tuned: tuned.agrees) -> Tuned:
        """Pilots go on until `enough`."""
        if first.proposal == "learnt":
            return self._learnt(first, enough)
        if self.options.proposal != "auto":
            return self._checked(self._sized(first, enough))
        linear = self._sized(first, lambda tuned: enough(tuned) or self._calls_for_learning(tuned))
        is_checked = not self._calls_for_learning(linear)
        linear = self._checked(linear) if is_checked else linear
        if self._calls_for_learning(linear):
            learnt = self._learnt(staged(self.simulator, linear.schedule, self.typical.around), enough)
            if self._is_better(learnt, linear):
                return learnt
        return linear if is_checked else self._checked(self._sized(linear.schedule, enough))

    def _calls_for_learning(self, tuned: Tuned) -> bool:
        work, is_suspect = self.work(tuned), tuned.is_rough or bool(tuned.missed)
        if not is_suspect and work < _WORTH_LEARNING * _COMPILING:
            return False
        cost = training_cost(self.simulator, staged(self.simulator, tuned.schedule, self.typical.around))
        return (
            cost < max(self.options.exact_budget, _COMPILING)
            if is_suspect
            else work > _WORTH_LEARNING * (_COMPILING + cost)
        )

    def _is_better(self, learnt: Tuned, linear: Tuned) -> bool:
        """A filter that misses mass looks cheap, but its estimates fall short."""
        heights = [np.median(one.heights, axis=0) for one in (learnt, linear)]
        if not (usable := np.isfinite(heights[0])).any():
            return False
        shortfall = np.median(heights[0][usable] - heights[1][usable]) if np.isfinite(heights[1]).any() else np.inf
        doubt = np.clip(2 * shortfall, -50, 50) + np.log(4) * linear.is_rough
        return bool(linear.missed) or learnt.allocation.price < linear.allocation.price * np.exp(doubt)

    def _learnt(self, schedule: Schedule, enough: Callable[[Tuned], bool]) -> Tuned:
        """If it fails the check, it learns once more, from wider searches."""
        for searches in (2, 4):
            schedule, found = train(self.simulator, schedule, self.streams, self.typical.around, self.starts, searches)
            tuned = self._judged(schedule, found, np.ones(len(found.log_totals)), None)
            # Keeping tallies halves the speed, but spares compiling again.
            schedule = replace(tuned.schedule, tallied=self.work(tuned) < _COMPILING)
            tuned = self._checked(self._sized(schedule, lambda tuned: enough(tuned) or self._is_dear(tuned)))
            if not tuned.missed:
                break
        return tuned

    def _is_dear(self, tuned: Tuned) -> bool:
        return 10 * _REPEATS * tuned.allocation.cost > _COMPILING / 4 and not tuned.is_rough

    def _sized(self, schedule: Schedule, enough: Callable[[Tuned], bool]) -> Tuned:
        """Pilots, each with the particles and the event cap that the last one called for."""
        for number in range(_MOST_PILOTS):
            repeats, cap = _REPEATS if number else 2, schedule.max_events
            chosen = self._typical(np.tile(np.arange(len(self.typical.values)), repeats))
            found = run_filters(self.simulator, replace(schedule, variances=None), self.streams, *chosen)
            heights = found.log_totals.reshape(repeats, -1)
            tuned = self._judged(schedule, found, np.tile(self.typical.weights(heights), repeats), heights)
            schedule = tuned.schedule
            tuned = tuned._replace(agrees=tuned.agrees and (number > 0 or schedule.proposal == "learnt"))
            if schedule.max_events < 3 * cap and (enough(tuned) or tuned.allocation.cost > 3 * self.affordable):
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
        tuned = Tuned(
            replace(schedule, events=events, max_events=event_cap(self.options.max_events, longest)),
            excess * roughness,
            self._allocation(replace(schedule, events=events), excess * roughness, False),
            found.log_totals[None] if heights is None else heights,
            bool(is_rough),
        )
        if islands := self.islands and self.work(tuned) > _WORTH_ISLANDS:
            tuned = tuned._replace(allocation=self._allocation(tuned.schedule, tuned.roughness, True))
        particles = np.minimum(tuned.allocation.particles, _LARGEST_GROWTH * schedule.particles.max())
        variances = tuned.roughness / particles
        return tuned._replace(
            schedule=replace(tuned.schedule, particles=particles, variances=variances if islands else None),
            agrees=max(noise, explained * excess) < 2.5 * max(self.noise, min(variances.sum(), 1.5 if islands else 0)),
        )

    def _typical(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        return self.typical.values[chosen], None if self.starts is None else self.starts[chosen]

    def _allocation(self, schedule: Schedule, roughness: np.ndarray, islands: bool) -> Allocation:
        fixed = 0 if schedule.proposal == "learnt" else self.fixed_cost
        return allocate(self.simulator, schedule, roughness, fixed, self.noise, islands)

    def _checked(self, tuned: Tuned) -> Tuned:
        schedule, values = tuned.schedule, self.typical.values[:_CHECKED_VECTORS]
        work = self.work(tuned)
        seconds = max(_CHECK_SHARE * min(work, self.options.exact_budget), self.least_check(work))
        each = seconds / (2 * checking.REPEATS * len(values) * path_costs(self.simulator, schedule).sum())
        schedule = replace(schedule, particles=np.full(len(schedule.legs), int(np.clip(each, *_CHECKED_PARTICLES))))
        found = checking.check(self.simulator, schedule, self.streams, *self._typical(np.arange(len(values))))
        is_rough = bool(measured(schedule, found.tested)[0].max() > _ROUGH)
        return tuned._replace(is_rough=is_rough, missed=tuple(found.missed))
