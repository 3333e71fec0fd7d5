"""Pilots for shared paths: each row's event cap, and the variance of one path."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxsmc.errors import FitError
from jaxsmc.likelihoods.shared_runs import RowPlan, SharedRuns
from jaxsmc.likelihoods.short_paths import has_short_paths
from jaxsmc.problem.intervals import Interval
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.simulation import faults
from jaxsmc.simulation.event_cap import event_cap, is_tight
from jaxsmc.simulation.options import Options
from jaxsmc.simulation.proposals import Blind
from jaxsmc.simulation.simulator import expected_events

_COST, _PATHS = 0.003, (128, 4096)  # of a row's first pilot: modelled seconds, and the fewest and most paths
_HARD_VARIANCE, _LEAST_ESS = 30, 20  # a row with more, or less, gets larger pilots
_LONGEST = 0.3  # modelled seconds for a pilot of a row that the learnt filter could take instead


class Pilot(NamedTuple):
    """What a few paths showed about one row."""

    row: RowPlan
    variance: float  # of one path's part in the likelihood, over the likelihood squared
    log_likelihood: float
    is_stifled: bool  # by the event cap

    @property
    def is_telling(self) -> bool:
        return self.variance < self.row.paths / _LEAST_ESS and not self.is_stifled


@dataclass(frozen=True)
class RowPilots:
    runs: SharedRuns
    options: Options

    def first_plan(self, interval: Interval, values: np.ndarray) -> RowPlan:
        system = self.runs.system
        events = expected_events(system, interval, values, np.tile(np.asarray(interval.known_start), (len(values), 1)))
        cap = event_cap(self.options.max_events, events)
        row = RowPlan(interval, cap, events, 0, has_short_paths(system, interval))
        return row._replace(paths=float(np.clip(_COST / self.runs.path_cost(row), *_PATHS)))

    def telling(self, streams: Streams, intervals: list[Interval], values: np.ndarray) -> list[Pilot]:
        """One for each interval."""
        first = self._run(streams, [self.first_plan(row, values) for row in intervals], values)
        return [
            pilot
            if pilot.is_telling and pilot.variance < _HARD_VARIANCE
            else self._larger(streams.child("kind", index), pilot.row, values)
            for index, pilot in enumerate(first)
        ]

    def _larger(self, streams: Streams, row: RowPlan, values: np.ndarray) -> Pilot:
        """Pilots of growing size, with a higher event cap where that could matter, until one can be believed."""
        may_guide = self.options.may_guide
        while True:
            (pilot,) = self._run(streams, [row := row._replace(paths=4 * row.paths)], values)
            if pilot.log_likelihood == -np.inf:
                self._refuse_if_unreachable(row.interval, values)
            is_long = may_guide and row.paths * self.runs.path_cost(row) > _LONGEST
            if pilot.is_stifled and row.cap < (cap := event_cap(self.options.max_events, row.cap)):
                row = row._replace(cap=cap, paths=row.paths / 4)
            elif pilot.is_telling or is_long or row.paths > self.options.row_budget(may_guide) / 4:
                return pilot

    def _refuse_if_unreachable(self, interval: Interval, values: np.ndarray) -> None:
        system, starts = self.runs.system, np.tile(np.asarray(interval.known_start), (len(values), 1))
        if reason := faults.why_unreachable(system, interval, values, starts):
            raise FitError(faults.cannot_reach(system, interval, reason))

    def _run(self, streams: Streams, rows: Sequence[RowPlan], values: np.ndarray) -> list[Pilot]:
        counts, pilots = self.runs.simulator.counts, []
        before = replace(counts)
        found, spent = (
            self.runs.run(streams, rows, np.resize(values, (self.runs.block, values.shape[1]))),
            counts.since(before),
        )
        may_rise, mostly_capped = self.options.max_events is None, 2 * spent.capped > spent.simulations
        for row, (whole, simulated, squares, longest, paths) in zip(rows, zip(*found)):
            with np.errstate(all="ignore"):
                each = paths * np.exp(squares - 2 * whole) - np.exp(2 * (simulated - whole))
                # A few heavy paths may have been missed. A blind one's weight is known to be 1.
                heavy = np.exp(-np.median(whole)) if isinstance(self.runs.proposal, Blind) else 1 + np.median(each)
                variance = np.mean(np.fmin(each, paths)) + (3 * heavy**2 / paths if row.solved else 0)
            is_cut = is_tight(row.cap, longest) or (mostly_capped and not longest)
            variance = max(float(np.fmin(variance, paths)), 0 if row.solved else 0.02)
            pilots.append(
                Pilot(row._replace(paths=float(paths)), variance, float(np.median(whole)), may_rise and bool(is_cut))
            )
        return pilots
