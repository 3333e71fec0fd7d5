"""One search for the maximum from start to finish, and its profiles."""

import contextlib
import functools
import time
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxsmc.api import fitting
from jaxsmc.api.run import Run, RunState
from jaxsmc.errors import FitError
from jaxsmc.inference.maximum import profiles, verdict
from jaxsmc.inference.maximum.ascent import Peak
from jaxsmc.inference.maximum.chart import Chart
from jaxsmc.inference.maximum.sampling import Aim, Sampler
from jaxsmc.inference.maximum.search import Mode, distinct, on_bounds, refined, smooth_peaks, stand_in, surface_of
from jaxsmc.likelihoods import choice
from jaxsmc.likelihoods.choice import Choice
from jaxsmc.likelihoods.interface import Typical
from jaxsmc.likelihoods.master_equation import MasterEquation
from jaxsmc.likelihoods.state_space import Unserved
from jaxsmc.results.maximum import MaximumEstimate, Profile
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.weights import moments, normalise

_LEVEL, _OTHER_LEVEL = Aim(0.015**2, 0.12**2), Aim(0.1**2, 0.3**2)  # of the log likelihood at a peak
_MOST_MODES, _HOPELESS = 4, 15.0  # of those that are simulated; and a depth below the best, at which one is left
_PILOT_ESS = 100
_NO_LIKELIHOOD = "No parameter vector gave the data any likelihood. Check the rows against the reactions."


@dataclass
class Search:
    """Its state, which a checkpoint holds."""

    likelihood: str | None = None
    pieces: int = 2
    burn_in: float = 0.0
    modes: list[Mode] = field(default_factory=list)
    uses_moments: bool = True

    def to_plain(self) -> dict[str, Any]:
        return vars(self) | {"modes": [one.to_plain() for one in self.modes]}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Search":
        given = {name: plain[name] for name in vars(cls())}
        return replace(cls(**given), modes=[Mode.from_plain(one) for one in plain["modes"]])


@dataclass
class Maximiser:
    run: Run
    state: Search

    @functools.cached_property
    def chosen(self) -> Choice:
        run, state = self.run, self.state
        problem, options, probes = run.problem, run.options, run.probes
        if state.likelihood in (None, choice.MASTER_EQUATION) and not options.implies_simulation:
            named = replace(options, likelihood=state.likelihood or options.likelihood)
            if masters := choice.solve_instead(problem, run.simulator, named, probes):
                return choice.solved(problem, run.simulator, masters, probes)
        problem = choice.with_burn_in(problem, probes[:1], state.burn_in)
        if choice.BLOCKS in (state.likelihood, options.likelihood):
            return choice.in_blocks(problem, run.simulator, options)
        return choice.simulated(problem, run.simulator, options, True, state.pieces)

    @property
    def master(self) -> MasterEquation | None:
        """If the likelihood has no noise."""
        return self.chosen.likelihood if isinstance(self.chosen.likelihood, MasterEquation) else None

    @property
    def sampler(self) -> Sampler:
        smooth = surface_of(self.chosen.smooth) if self.chosen.smooth and self.state.uses_moments else None
        return Sampler(self.chosen.likelihood, smooth, max(self.run.options.exact_budget, 1), self.run.note)

    def _start_again(self, **changes: Any) -> None:
        self.state = replace(self.state, modes=[], **changes)
        vars(self).pop("chosen", None)

    def maximum(self) -> MaximumEstimate:
        with contextlib.closing(self.run.progress):
            while True:
                try:
                    self._search()
                except (Unserved, FitError):
                    if not self._falls_back():
                        raise
                    continue
                best, problem = self.state.modes[0].peak.values[None], self.chosen.problem
                if self.chosen.name == choice.MASTER_EQUATION or not problem.model.is_stationary:
                    return self._estimate(problem.unmet)
                needed = choice.with_burn_in(self.run.problem, best)
                if not choice.is_short(problem, needed):
                    return self._estimate(needed.unmet)
                self._start_again(burn_in=needed.burn_in)

    def _falls_back(self) -> bool:
        """From the master equation to simulation; and from the moment filter's region to a pilot fit's."""
        if self.run.options.likelihood == choice.MASTER_EQUATION:
            return False
        if self.state.likelihood in (None, choice.MASTER_EQUATION):
            self._start_again(likelihood=choice.SIMULATED)
        elif self.state.uses_moments:
            self._start_again(uses_moments=False)
        else:
            return False
        return True

    def _search(self) -> None:
        run, state, streams = self.run, self.state, self.run.streams.child("maximum")
        state.likelihood = self.chosen.name
        if not state.modes:
            run.progress.begin("Finding the peaks", 1, "search")
            state.modes = [Mode(one) for one in self._first_peaks(streams.child("peaks"))]
            state.pieces = getattr(self.chosen.smooth, "pieces", state.pieces)
            state.modes = [self._solved(one) for one in state.modes] if self.master else state.modes[:_MOST_MODES]
            run.save(state)
        for index, mode in enumerate(state.modes):
            if mode.level is None:
                self._simulate(index, streams.child("mode", index))
        levels = [one.level[0] if one.level else -np.inf for one in state.modes]
        state.modes = [state.modes[one] for one in distinct([one.peak for one in state.modes], levels)]
        if max(levels) == -np.inf:
            raise FitError(_NO_LIKELIHOOD)

    def _first_peaks(self, streams: Streams) -> list[Peak]:
        run, smooth, prior = self.run, self.chosen.smooth, self.run.problem.prior
        if smooth and self.state.uses_moments:
            if found := smooth_peaks(smooth, prior, streams, self.chosen.smooth_cost, bool(self.master)):
                return found
            raise FitError(_NO_LIKELIHOOD)
        pilot = replace(run, options=replace(run.options, ess=_PILOT_ESS), streams=streams, checkpoint=None)
        estimate = fitting.fit(pilot, RunState())
        mean, covariance = moments(estimate.values, weights := normalise(estimate.log_weights))
        chart = Chart.unwidened(prior.low, prior.high, mean, np.sqrt(np.diag(covariance)))
        centre, covariance = moments(chart.points(estimate.values), weights)
        return [Peak(chart.values(centre), 0.0, chart, np.linalg.inv(covariance))]

    def _solved(self, mode: Mode) -> Mode:
        assert self.master
        values = on_bounds(surface_of(self.master), mode.peak)
        effort = self.master.tune(None, Streams(0), Typical.at(values, 1), np.inf)
        found = self.master.solve(values[None])
        level = float(found.log_likelihoods.sum()), 0.0, float(found.truncations[0])
        return replace(mode, peak=replace(mode.peak, values=values), effort=effort, shortfall=0.0, level=level)

    def _simulate(self, index: int, streams: Streams) -> None:
        run, modes, sampler = self.run, self.state.modes, self.sampler
        best = max((one.level[0] for one in modes if one.level), default=-np.inf)
        run.progress.begin("Climbing", 6, "round", modes[index].rounds)
        with contextlib.suppress(*[FitError] * bool(index)):
            for mode in refined(sampler, modes[index], streams):
                modes[index] = mode
                run.progress.reach(mode.rounds)
                run.save(self.state)
                if mode.evidence and mode.peak.height < best - _HOPELESS:
                    break
        if (mode := modes[index]).effort and mode.evidence:
            run.progress.begin("Fresh filters", 1, "peak")
            peak = replace(mode.peak, values=on_bounds(stand_in(sampler, mode), mode.peak))
            aim = _LEVEL if mode.peak.height > best - 3 else _OTHER_LEVEL
            modes[index] = replace(
                mode, peak=peak, level=sampler.level(mode.effort, streams.child("level"), peak.values, aim)
            )
            run.save(self.state)

    def _estimate(self, unmet: tuple[str, ...]) -> MaximumEstimate:
        run, chosen, (best, *others) = self.run, self.chosen, self.state.modes
        problem, names = run.problem, run.problem.model.parameters
        assert best.level is not None
        modes = [
            {"values": dict(zip(names, one.peak.values.tolist())), "log_likelihood": one.level[0]}
            for one in others
            if one.level and one.level[0] > -np.inf
        ]
        bounded, flat, reasons = (
            verdict.bounded(best.peak, names),
            verdict.flat(best.peak, names),
            verdict.against(best),
        )
        warnings = verdict.unreliable([*unmet, *reasons]) + problem.notices
        warnings += verdict.shape(bounded, flat, modes, best.level[0])
        warnings += [f"The likelihood is approximate, because {chosen.approximation}."] * bool(chosen.approximation)
        warnings += [
            "Exact columns were matched within a tolerance (ABC), so this is the maximum of a near match."
        ] * bool(np.any(problem.intervals[0].target.tolerance))
        return MaximumEstimate(
            *(problem.model, problem.tables, run.options.to_plain(), run.streams.words.tolist()),
            values=dict(zip(names, best.peak.values.tolist())),
            log_likelihood=best.level[0],
            standard_error=best.level[1],
            reliable=not (unmet or reasons),
            warnings=warnings,
            likelihood=chosen.name,
            on_bounds=list(bounded),
            flat=flat,
            other_modes=modes,
            simulations=run.simulator.counts.simulations,
            seconds=time.perf_counter() - run.started,
            search=replace(self.state, modes=[best, *(Mode(one.peak, level=one.level) for one in others)]).to_plain(),
        )

    def profile(self, index: int) -> Profile:
        run, mode, name = self.run, self.state.modes[0], self.run.problem.model.parameters[index]
        assert mode.effort is not None
        assert mode.level is not None
        error, missed, chart = 0.0, list[str](), mode.peak.chart
        with contextlib.closing(run.progress):
            run.progress.begin(f"Profile of {name}", 6, "round")
            if master := self.master:
                master.restore(mode.effort)
                ridge = profiles.exact_profile(master, surface_of(master), mode.peak, index)
            else:
                ridge, error, missed = profiles.simulated_profile(
                    self.sampler, mode, index, run.streams, run.progress.reach
                )
                # The fresh filters give the level better than the design does.
                here = np.interp(mode.peak.point[index], ridge.places, ridge.heights)
                ridge = ridge._replace(heights=ridge.heights + mode.level[0] - here)
        ends, order = np.array([ridge.end(-1), ridge.end(1)]), slice(None, None, int(chart.signs[index]) or 1)
        is_open = np.isinf(ends)[order]
        inner = chart.values(ridge.at(np.where(np.isinf(ends), ridge.places[[0, -1]], ends)))[order, index]
        low, high = np.where(is_open, [chart.low[index], chart.high[index]], inner).tolist()
        rivals = [
            one.peak.values[index]
            for one in self.state.modes[1:]
            if one.level and one.level[0] > mode.level[0] - ridge.cutoff
        ]
        found = Profile(
            name,
            chart.values(ridge.points)[order, index],
            ridge.heights[order],
            (low, high),
            (bool(is_open[0]), bool(is_open[1])),
            ridge.cutoff,
            error,
            [],
        )
        return replace(found, warnings=verdict.about_profile(found, mode.level[0], rivals, missed))
