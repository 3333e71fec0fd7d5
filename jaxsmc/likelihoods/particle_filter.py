"""The likelihood by particle filters."""

import functools
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from jaxsmc.approximations.learnt_twist import Fitted, Positions
from jaxsmc.filters import genealogy
from jaxsmc.filters.allocation import HEAVY_TAILS, Allocation, pooled
from jaxsmc.filters.delaying import DelayTables
from jaxsmc.filters.learnt_twisting import LearntTwisting, outlooks_of
from jaxsmc.filters.pooling import run_pools
from jaxsmc.filters.population import Generation
from jaxsmc.filters.reference_path import Along, ReferencePath
from jaxsmc.filters.runs import LOWEST_RATIO, run_filters
from jaxsmc.filters.schedule import SEARCHING, Schedule, Twisting, Untwisted
from jaxsmc.filters.stages import in_stages
from jaxsmc.likelihoods.filter_pilots import CHECK_SECONDS, FilterPilots, Tuned
from jaxsmc.likelihoods.filter_tuner import FilterTuner
from jaxsmc.likelihoods.interface import NOISE, PROPOSAL_EFFICIENCY, Effort, Estimates, Typical
from jaxsmc.likelihoods.moment_filter import MomentFilter, has_moment_filter
from jaxsmc.likelihoods.staged_twisting import StagedTwisting, path_of, reference_of
from jaxsmc.problem.binding import Problem
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.simulation.event_cap import event_cap, is_tight
from jaxsmc.simulation.options import Options
from jaxsmc.simulation.proposals import Guided, Tilted
from jaxsmc.simulation.simulator import Simulator

_FIRST_PARTICLES = 32
_QUICK_CHECK_SHARE = 0.3  # of a quick fit's work. Its usual share would be too few particles to find anything
_FILTERING_PARTICLES = 64, 512
_LEAST_POOLED_ESS = 150  # a pool's weights are heavy-tailed, so fewer draws may not yet have met the heavy ones


@dataclass(frozen=True, kw_only=True)
class FilterEffort(Effort):
    plan: Schedule  # without its legs and its twisting function, which are built again from the rest
    is_twisted: bool
    learnt: tuple[Fitted, Positions] | None
    reference: np.ndarray | None  # of a twisting function that all the filters share
    path: ReferencePath | None  # about which it is built
    pool: tuple[int, Allocation] | None = None  # the vectors that one filter may serve, and how

    @classmethod
    def of(cls, schedule: Schedule, cost: float, noise: float) -> Self:
        twisting = schedule.twisting
        return cls(
            cost,
            noise,
            plan=replace(schedule, legs=(), twisting=None),
            is_twisted=schedule.is_twisted,
            learnt=(twisting.fitted, twisting.positions) if isinstance(twisting, LearntTwisting) else None,
            reference=twisting.reference if isinstance(twisting, StagedTwisting) else None,
            path=path_of(schedule),
        )

    def scaled(self, factor: float) -> Self:
        usual = self.plan.particles
        particles = np.maximum(np.ceil(factor * usual), np.minimum(usual, _FIRST_PARTICLES // 2)).astype(int)
        return self.times(particles.sum() / usual.sum(), plan=replace(self.plan, particles=particles))

    def pooled(self) -> Effort:
        if self.pool is None:
            return self
        block, (particles, cost, noise) = self.pool
        plan = replace(self.plan, particles=particles, gradual=True)
        return replace(self, cost=cost, noise=noise, block=block, least_ess=_LEAST_POOLED_ESS, plan=plan)

    def searching(self) -> Effort | None:
        """A pool gives its poorer vectors low estimates by design."""
        return replace(self, plan=replace(self.plan, defence=SEARCHING)) if self.block == 1 else None


@dataclass(frozen=True)
class ParticleFilters:
    problem: Problem
    simulator: Simulator
    options: Options
    moments: MomentFilter | None = None  # for the linear twisting function
    unit: tuple[int, float] | None = None  # for one series of a hierarchy: the vectors in a draw, and their noise
    _last_staged: dict[Hashable, StagedTwisting] = field(default_factory=dict, init=False, compare=False)

    @property
    def _is_guided(self) -> bool:
        return self.problem.has_exact_values and self.problem.system.can_unroll

    def _linear(
        self, reference: np.ndarray | None, is_fine: bool = False, path: ReferencePath | None = None
    ) -> Twisting | None:
        problem, moments = self.problem, self.moments
        if not has_moment_filter(problem):
            return None
        if not (problem.system.wide or is_fine):
            return moments.twist if moments else Untwisted(problem.system, len(problem.legs))
        if reference is None or self._is_guided or self.options.named_proposal:
            return None
        if (key := (reference.tobytes(), is_fine, path and path.slopes.tobytes())) not in self._last_staged:
            self._last_staged.clear()
            moments = moments or MomentFilter(problem, self.simulator.workers)
            self._last_staged[key] = StagedTwisting(moments, reference, is_fine, path)
        return self._last_staged[key]

    @property
    def along(self) -> Along | None:
        """None if the filter cannot follow a reference path."""
        may_follow = has_moment_filter(self.problem) and not (self._is_guided or self.options.named_proposal)
        return (lambda around, path: self.first_schedule(around, None, True, path)) if may_follow else None

    def first_schedule(
        self,
        around: np.ndarray,
        state: np.ndarray | None = None,
        is_fine: bool = False,
        path: ReferencePath | None = None,
    ) -> Schedule:
        """Before any pilot. `around` is typical vectors, and `state` their start if the rows carry on from others."""
        problem, options, reference = self.problem, self.options, reference_of(np.atleast_2d(around))
        proposal, values = options.named_proposal or (Guided() if self._is_guided else Tilted()), reference[0]
        twisting = self._linear(reference, is_fine, path)
        legs, ends = (
            (twisting.legs, twisting.stage_ends) if isinstance(twisting, StagedTwisting) else (problem.legs, None)
        )
        opening, events = problem.legs[0].opening, []
        start = opening.draw(Streams(0), values[None])[0] if opening else np.asarray(state)[None]
        for leg in legs:
            if (at := problem.system.network.steps_at) is not None:
                events.append(leg.fixed[at])
                continue
            start = start if leg.known_start is None else leg.known_start[None]
            rates = problem.system.propensities(values[None], leg.fixed, start)
            events.append(np.nansum(np.abs(rates)) * leg.duration + 0.3 * np.nansum(np.abs(leg.observed)))
        cap, particles = event_cap(options.max_events, max(events)), np.full(len(events), _FIRST_PARTICLES)
        moments = twisting.moments if isinstance(twisting, StagedTwisting) else self.moments
        cost = 2 * moments.cost if moments and not problem.system.wide else 0.0
        return Schedule(legs, proposal, particles, np.array(events), cap, twisting, stage_ends=ends, twisting_cost=cost)

    def schedule(self, effort: Effort) -> Schedule:
        assert isinstance(effort, FilterEffort)
        system, legs, ends = self.problem.system, self.problem.legs, effort.plan.stage_ends
        legs = legs if ends is None else in_stages(system, legs, ends)
        if effort.learnt:
            return replace(effort.plan, legs=legs, twisting=LearntTwisting(outlooks_of(legs), *effort.learnt))
        twisting = self._linear(effort.reference, bool(effort.path), effort.path)
        return replace(
            effort.plan,
            legs=legs,
            twisting=twisting if effort.is_twisted else twisting and Untwisted(system, len(legs)),
        )

    def tune(
        self, earlier: Effort | None, streams: Streams, typical: Typical, affordable: float, is_suspect: bool = False
    ) -> Effort:
        """`is_suspect` says that the linear guide is already known to miss mass."""
        vectors, noise = self.unit or (1, NOISE)
        draws = self.options.ess * vectors / PROPOSAL_EFFICIENCY

        def work(tuned: Tuned) -> float:
            return draws * (tuned.allocation.cost if self.unit else tuned.allocation.price)

        pilots = FilterPilots(self.simulator, self.options, streams, typical, work, noise, affordable)
        if not self.unit:
            pilots = replace(pilots, least_check=lambda seconds: min(CHECK_SECONDS, _QUICK_CHECK_SHARE * seconds))
        if isinstance(earlier, FilterEffort) and earlier.reference is not None:
            earlier = replace(earlier, reference=reference_of(typical.around))
        around = typical.around if self.problem.system.wide else typical.values
        first = (
            self.schedule(earlier)
            if earlier
            else self.first_schedule(around, None if typical.starts is None else typical.starts[0])
        )
        tuned = FilterTuner(pilots, self.along if typical.starts is None else None).tune(
            first, is_suspect or bool(earlier and earlier.is_suspect)
        )
        schedule = tuned.schedule
        may_pool = schedule.is_learnt and not self.unit and not any(leg.draws_its_start for leg in schedule.legs[1:])
        pool = pooled(self.simulator, tuned.allocation, tuned.squared_cv) if may_pool else None
        effort = FilterEffort.of(schedule, tuned.allocation.cost, tuned.allocation.loss / HEAVY_TAILS)
        return replace(effort, missed=[schedule.legs[index].place for index in tuned.missed], pool=pool)

    def estimate(
        self,
        effort: Effort,
        streams: Streams,
        values: np.ndarray,
        paths: bool = False,
        log_ratios: np.ndarray | None = None,
        starts: np.ndarray | None = None,
    ) -> Estimates:
        """`starts` is a state for each vector, if the rows carry on from others."""
        schedule, capped = self.schedule(effort), self.simulator.counts.capped
        recorded = slice(None) if self.problem.system.delays else self.problem.row_legs
        rows = schedule.whole_legs[recorded] if paths else None
        if effort.block > 1:
            assert log_ratios is not None
            pools = values.reshape(-1, effort.block, values.shape[1]), log_ratios.reshape(-1, effort.block)
            estimates, states, found = run_pools(self.simulator, schedule, streams, *pools, legs=rows)
            totals, longest = estimates - np.maximum(log_ratios, LOWEST_RATIO), found.longest.repeat(effort.block)
        else:
            read = functools.partial(genealogy.trace, schedule, streams) if paths else None
            found = run_filters(self.simulator, schedule, streams, values, starts, read)
            totals, longest = found.log_totals, found.longest
            states = np.concatenate(found.readings)[:, rows] if paths else found.states[:, None]
        truncations = is_tight(schedule.max_events, longest) * float(self.simulator.counts.capped > capped)
        terms = np.add.reduceat(
            found.log_likelihoods, np.append(0, schedule.whole_legs[self.problem.row_legs[:-1]] + 1), 1
        )
        return Estimates(totals, states[:, -1], truncations, states if paths else None, terms=terms)

    def filtered(
        self, effort: Effort, streams: Streams, values: np.ndarray, each: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Which vectors' filters lived, and states given the rows so far, as [vector, draw, interval, state].

        Each state is followed by what each delay has on the way to the next row.
        """
        schedule = self.schedule(effort)
        # A twisted filter knows the later rows, so many of its particles must ignore them.
        particles = np.clip(2 * schedule.particles, *_FILTERING_PARTICLES)
        schedule = replace(schedule, particles=particles, defence=SEARCHING._replace(exploring=0.02))
        system, legs, waiting = self.problem.system, schedule.whole_legs[self.problem.row_legs], iter(values)

        def read(history: list[Generation]) -> np.ndarray:
            chosen = genealogy.filtered_particles(streams, each, legs, history)
            states, own = genealogy.states_of(chosen, legs, history), np.array([next(waiting) for _ in chosen])
            due = [DelayTables(system, schedule.legs, own).due_after(history, legs, chosen)] if system.delays else []
            return np.concatenate([states, *due], axis=-1)

        found = run_filters(self.simulator, schedule, streams, values, read=read)
        return found.log_totals > -np.inf, np.concatenate(found.readings)
