"""The likelihood where the data fix every state, so that rows are independent and draws can share their paths."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from jaxsmc.ensembles.path_sharing import block_for
from jaxsmc.kernels.jobs import BAD_RATE
from jaxsmc.likelihoods.interface import NOISE, Effort, Estimates, Typical
from jaxsmc.likelihoods.particle_filter import FilterEffort, ParticleFilters
from jaxsmc.likelihoods.pilot import sized
from jaxsmc.likelihoods.shared_check import missed_rows
from jaxsmc.likelihoods.shared_pilots import RowPilots
from jaxsmc.likelihoods.shared_runs import RowPlan, SharedRuns
from jaxsmc.problem.binding import Problem
from jaxsmc.problem.intervals import Interval, can_share
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.simulation import faults
from jaxsmc.simulation.event_cap import is_tight
from jaxsmc.simulation.options import Options
from jaxsmc.simulation.proposals import Guided
from jaxsmc.simulation.simulator import Simulator

_SUSPECT_VARIANCE = 300  # of the best guide, which may well hide more
_CHECK_SHARE, _LEAST_CHECK = 0.15, 0.15  # of the work; and in modelled seconds
_HOPELESS = 100  # times the affordable cost
_CHECKED_ROWS = 16
_FEWEST_PATHS, _MOST_PATHS = 4, 200_000  # in a row: for a block, and for a vector
# The variance of a block's log likelihood, which its draws share: the first is cheap to ask for, and the second
# still leaves the log evidence an error near 0.1.
_LOW_NOISE, _HIGH_NOISE = 0.1, 0.4
_EXPENSIVE = 3.0  # modelled seconds for a whole fit


def shares_paths(problem: Problem) -> bool:
    telling = _telling(problem)
    ends_known = problem.intervals[-1].known_end is not None
    return bool(telling) and ends_known and all(can_share(problem.system, interval) for interval in telling)


def _telling(problem: Problem) -> list[Interval]:
    """All but those of series that are seen only at a known start."""
    return [row for row in problem.intervals if row.duration or not row.is_void or row.known_start is None]


def _kind(interval: Interval) -> tuple[Any, ...]:
    """Intervals of one kind are alike enough to share a pilot."""
    ends = (np.asarray(part).tobytes() for part in (interval.known_start, interval.known_end, interval.fixed))
    return *ends, round(2 * math.log2(interval.duration))


@dataclass(frozen=True, kw_only=True)
class SharedEffort(Effort):
    """The sequences have an entry for each interval, as in `RowPlan`."""

    caps: Sequence[int]
    events: Sequence[float]
    solved: Sequence[bool]
    paths: np.ndarray
    variance: float  # the largest of one path

    def scaled(self, factor: float) -> Self:
        return self.times(factor, paths=np.maximum(self.paths * factor, _FEWEST_PATHS))


@dataclass(frozen=True)
class SharedPaths:
    problem: Problem
    simulator: Simulator
    options: Options
    # For one series of a hierarchy: the vectors in a block, and their noise.
    unit: tuple[int, float] | None = None

    def tune(self, earlier: Effort | None, streams: Streams, typical: Typical, affordable: float) -> Effort:
        """Where the guide misses rare paths, the particle filters take over, since they can learn them."""
        if isinstance(earlier, FilterEffort):
            return self.filters.tune(earlier, streams, typical, affordable)
        effort = self._plan(streams, typical.values)
        if effort.cost > _HOPELESS * affordable:
            return effort
        if effort.cost < affordable and not self.unit:  # the rows' own pilots may have missed rare heavy weights
            effort = sized(self, effort, streams, typical, affordable, NOISE, self.simulator.counts)
        rows = list({_kind(row.interval): row for row in self._rows(effort)}.values())
        seconds = max(
            _CHECK_SHARE * min(effort.cost * self.options.ess, self.options.exact_budget),
            _LEAST_CHECK * (not self.unit),
        )
        missed = missed_rows(self.runs, streams, rows, np.median(typical.values, axis=0), seconds)
        if not self.options.named_proposal and (missed or effort.variance > _SUSPECT_VARIANCE):
            return self.filters.tune(None, streams, typical, affordable, is_suspect=True)
        return replace(effort, missed=[row.interval.place for row in missed])

    @property
    def filters(self) -> ParticleFilters:
        return ParticleFilters(self.problem, self.simulator, self.options, None, self.unit)

    @property
    def runs(self) -> SharedRuns:
        block = self.unit[0] if self.unit else block_for(self.options.ess)
        return SharedRuns(self.simulator, self.options.named_proposal or Guided(), block)

    def _plan(self, streams: Streams, values: np.ndarray) -> SharedEffort:
        runs, intervals = self.runs, _telling(self.problem)
        kinds = {_kind(row): row for row in intervals}
        found = RowPilots(runs, self.options).telling(streams, list(kinds.values()), values)
        by_kind = dict(zip(kinds, found))
        pilots = [by_kind[_kind(row)] for row in intervals]
        variances, costs = np.array([(pilot.variance, runs.path_cost(pilot.row)) for pilot in pilots]).T
        paths = np.sqrt(variances / costs) * np.sqrt(variances * costs).sum()
        noise = float(np.clip(paths @ costs / runs.block * self.options.ess / _EXPENSIVE, _LOW_NOISE, _HIGH_NOISE))
        noise = self.unit[1] if self.unit else noise
        paths = np.clip(paths / noise, _FEWEST_PATHS, _MOST_PATHS * runs.block)
        _, caps, events, _, solved, _ = zip(*(pilot.row for pilot in pilots))
        cost = sum(runs.cost(pilot.row._replace(paths=count)) for pilot, count in zip(pilots, paths)) / runs.block
        rows: dict[str, Any] = {"caps": caps, "events": events, "solved": solved, "paths": paths}
        return SharedEffort(cost, noise, runs.block, variance=float(variances.max()), **rows)

    def _rows(self, effort: Effort) -> list[RowPlan]:
        assert isinstance(effort, SharedEffort)
        columns = effort.caps, effort.events, effort.paths, effort.solved
        return list(map(RowPlan, _telling(self.problem), *columns))

    def estimate(
        self,
        effort: Effort,
        streams: Streams,
        values: np.ndarray,
        paths: bool = False,
        log_ratios: np.ndarray | None = None,
    ) -> Estimates:
        if isinstance(effort, FilterEffort):
            return self.filters.estimate(effort, streams, values, paths, log_ratios)
        assert not paths, "the counters between known states need a filter"
        rows, capped = self._rows(effort), self.simulator.counts.capped
        values, refused = self.problem.wild.sparing(self.problem.system, values, self._checked)
        found = replace(self.runs, block=effort.block).run(streams, rows, values)
        truncation = self.simulator.counts.capped > capped and any(
            map(is_tight, [row.cap for row in rows], found.longest)
        )
        ends = np.tile(np.asarray(self.problem.intervals[-1].known_end), (len(values), 1))
        totals = np.where(refused, -np.inf, found.log_likelihoods.sum(axis=0))
        return Estimates(totals, ends, np.full(len(values), float(truncation)))

    def _checked(self, values: np.ndarray) -> np.ndarray:
        """A vector that only borrows paths would never meet its own invalid rate, so some known states are tried."""
        system, intervals = self.problem.system, self.problem.intervals
        for interval in intervals[:: 1 + len(intervals) // _CHECKED_ROWS]:
            states = np.tile(np.asarray(interval.known_start), (len(values), 1))
            for vector in np.flatnonzero(~(system.propensities(values, interval.fixed, states) >= 0).all(axis=1))[:1]:
                raise faults.stopped_by(BAD_RATE, system, interval, values[vector], states[0])
        return values
