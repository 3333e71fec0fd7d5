"""Which twisting function the particle filter gets. There are three, each costlier to build than the last:

1. linear, about the moment filter's own means;
2. linear, about an iterated reference path (Vihola, Helske and Franks 2020);
3. learnt from simulated paths (Guarniero, Johansen and Lee 2017).

The next is tried if the filter so far is suspect (it is degenerate, or misses mass), and kept if it is better. The
second is also tried where that costs little beside the work, and an uneven first is set against no twisting at all.
"""

from dataclasses import dataclass, replace

import numpy as np

from jaxsmc.filters import checking
from jaxsmc.filters.reference_path import Along, iterate, iteration_cost
from jaxsmc.filters.runs import run_filters
from jaxsmc.filters.schedule import SEARCHING, Schedule, Untwisted
from jaxsmc.filters.training import staged, train, training_cost
from jaxsmc.likelihoods.filter_pilots import FilterPilots, Tuned, has_degenerate_leg
from jaxsmc.likelihoods.staged_twisting import StagedTwisting, path_of

_COMPILING = 8.0  # modelled seconds, for the learnt filter's kernels
_QUICK, _QUICK_RETRIES = 4.0, 4  # modelled seconds for learning, within which it may be tried again so often
_WORTH_A_TRIAL = 20  # times its cost, that the work with a sound filter must come to
_EVEN, _HOPELESS = 1.0, 200.0  # a cv² at which the weights are nearly even; and one that particles cannot mend
_FEW_VARIABLES = 8  # states and unknowns


@dataclass(frozen=True)
class FilterTuner:
    pilots: FilterPilots
    along: Along | None = None  # None if the filter cannot follow a reference path

    def tune(self, first: Schedule, is_suspect: bool = False) -> Tuned:
        """`is_suspect` says that the linear filter is already known to miss mass."""
        pilots = self.pilots
        if not pilots.affordable:
            return pilots.sized(first)
        if first.is_learnt:
            return self._learnt(first)
        if pilots.options.named_proposal:
            return pilots.checked(pilots.sized(first))
        best = linear = self._iterated(first) if path_of(first) else self._linear(first, is_suspect)
        if self._calls_for_a_path(best) and pilots.is_better(other := self._iterated(linear.schedule), best):
            best = other
        if path_of(best.schedule):
            best = self._searched(best, linear.is_suspect)
        if self._calls_for_learning(best):
            other = self._learnt(self._unlearnt(linear.schedule), best)
            if pilots.is_better(other, best):
                return other
        best = best if best.is_checked else pilots.checked(pilots.sized(best.schedule))
        may_search = best.schedule.defence != SEARCHING and not pilots.is_dear(best)
        if best.missed and may_search and not self._may_learn(linear.schedule):
            return pilots.checked(pilots.sized(replace(best.schedule, defence=SEARCHING)))
        return best

    def _linear(self, first: Schedule, is_suspect: bool) -> Tuned:
        """Or none, where that is better. No more is spent on it once it is plain that another will be tried."""

        def gives_way(tuned: Tuned) -> bool:
            return is_suspect or (tuned.is_suspect and self._calls_for_a_path(tuned)) or self._calls_for_learning(tuned)

        tuned = self.pilots.sized(first, gives_way)
        if first.is_twisted and not first.stage_ends and (tuned.is_degenerate or tuned.squared_cv.mean() > _EVEN):
            flat = Untwisted(self.pilots.simulator.system, len(first.legs))
            blind = self.pilots.sized(replace(first, twisting=flat, twisting_cost=0.0), lambda own: own.is_degenerate)
            tuned = (
                blind
                if blind.is_degenerate <= tuned.is_degenerate and not self.pilots.is_better(tuned, blind)
                else tuned
            )
        return (
            tuned._replace(is_degenerate=tuned.is_degenerate or is_suspect)
            if gives_way(tuned)
            else self.pilots.checked(tuned)
        )

    def _iterated(self, linear: Schedule) -> Tuned:
        assert self.along is not None
        pilots, path = self.pilots, path_of(linear)
        found = iterate(pilots.simulator, self.along, pilots.streams, pilots.typical.around, linear, path)
        return pilots.checked(pilots.sized(found))

    def _searched(self, tuned: Tuned, had_doubts: bool) -> Tuned:
        """One path is a narrow base, and the check strays little from it.

        So a degenerate leg in the pilots makes it suspect. A learnt filter's search settles any lesser doubt.
        """
        if tuned.missed or has_degenerate_leg(tuned.schedule, tuned.squared_cv):
            return tuned._replace(is_degenerate=True)
        has_doubts = tuned.is_degenerate or (had_doubts and bool(tuned.squared_cv.max() > _EVEN))
        if not (has_doubts and self._calls_for_learning(tuned._replace(is_degenerate=True))):
            return tuned
        simulator, streams = self.pilots.simulator, self.pilots.streams
        middle = np.median(self.pilots.typical.values, axis=0)[None]
        search = train(simulator, self._unlearnt(tuned.schedule), streams, middle, most_passes=4)[1]
        tested = run_filters(simulator, tuned.schedule, streams, middle.repeat(2 * len(search.log_totals), axis=0))
        return tuned._replace(is_degenerate=False, missed=checking.found_more(tested, search))

    def _learnt(self, schedule: Schedule, faulty: Tuned | None = None) -> Tuned:
        """If it fails the check, it learns again, from wider searches.

        In place of a `faulty` filter it must also find more than that did. It may have lost the same paths, and its
        own check, which shares its twisting function, would not see them.
        """
        pilots, typical = self.pilots, self.pilots.typical
        deadline = pilots.simulator.counts.cost + _QUICK
        for searches in (1, *[3] * _QUICK_RETRIES):
            schedule, found = train(
                pilots.simulator, schedule, pilots.streams, typical.around, typical.starts, searches
            )
            tuned = pilots.judged(schedule, found)
            tuned = pilots.checked(
                pilots.sized(tuned.schedule) if pilots.is_cheap(tuned) or not tuned.is_sound else tuned
            )
            has_gained = faulty is None or not faulty.missed or pilots.finds_more(tuned, faulty)
            if has_gained and not tuned.missed:
                return tuned
            if searches > 1 and pilots.simulator.counts.cost > deadline:
                break
        if faulty and not has_gained and not tuned.missed:  # unless the first alarm was a false one
            return tuned._replace(missed=pilots.checked(faulty).missed or pilots.checked(faulty).missed)
        return tuned

    def _unlearnt(self, linear: Schedule) -> Schedule:
        if isinstance(linear.twisting, StagedTwisting):
            events = np.add.reduceat(linear.events, np.append(0, linear.whole_legs[:-1] + 1))
            linear = replace(linear, legs=linear.twisting.whole_legs, events=events)
        return staged(self.pilots.simulator, linear, self.pilots.typical.around)

    def _may_learn(self, schedule: Schedule) -> bool:
        system = self.pilots.simulator.system
        return system.can_unroll and not (
            system.delays or system.process.memories or (system.wide and schedule.stage_ends)
        )

    def _training_cost(self, tuned: Tuned) -> float:
        if not self._may_learn(tuned.schedule):
            return np.inf
        return training_cost(self.pilots.simulator, self._unlearnt(tuned.schedule))

    def _calls_for_a_path(self, tuned: Tuned) -> bool:
        pilots = self.pilots
        if not self.along or path_of(tuned.schedule):
            return False
        if not tuned.is_suspect:
            trial = iteration_cost(pilots.simulator, tuned.schedule, pilots.typical.around)
            work = min(pilots.work(tuned), pilots.options.exact_budget)
            return bool(tuned.squared_cv.max() > 5 * _EVEN and work > _WORTH_A_TRIAL * trial)
        # A learnt filter covers paths of several kinds, as one reference cannot. So it comes first, if it is small.
        unknowns = np.count_nonzero(np.ptp(pilots.typical.around, axis=0))
        is_small = len(pilots.simulator.system.state_names) + unknowns <= _FEW_VARIABLES
        return not (is_small and self._training_cost(tuned) < _COMPILING)

    def _calls_for_learning(self, tuned: Tuned) -> bool:
        # Rare paths hide behind counts. Amounts have none, so a few uneven rows only call for more particles.
        may_hide = any(self.pilots.simulator.system.network.is_count) or tuned.squared_cv.max() > _HOPELESS
        is_called_for = bool(tuned.missed or (tuned.is_degenerate and may_hide))
        return is_called_for and self._training_cost(tuned) < max(self.pilots.options.exact_budget, _COMPILING)
