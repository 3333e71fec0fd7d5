"""One search for the maximum from start to finish, and its profiles."""

import contextlib
import functools
import time
from dataclasses import asdict, replace

import numpy as np

from jaxsmc.api import route
from jaxsmc.api.run import Run, RunState
from jaxsmc.errors import FitError
from jaxsmc.inference.ascent import Surface, stepped_coordinates
from jaxsmc.inference.corrected import Evidence
from jaxsmc.inference.maximum import search, verdict
from jaxsmc.inference.maximum.chart import Chart
from jaxsmc.inference.maximum.designs import Aim, Estimator, Level
from jaxsmc.inference.maximum.peaks import Peak, distinct
from jaxsmc.inference.maximum.profiles import MOST_POINTS, Profiler
from jaxsmc.inference.maximum.search import Mode
from jaxsmc.inference.sampling import no_likelihood
from jaxsmc.inference.warm_up import Warming, WarmUp
from jaxsmc.likelihoods import choice
from jaxsmc.likelihoods.choice import Choice
from jaxsmc.results.maximum import MaximumEstimate, Profile
from jaxsmc.runtime.random_streams import Streams

_LEVEL, _OTHER_LEVEL = Aim(0.015**2, 0.12**2), Aim(0.1**2, 0.3**2)  # of the log likelihood at a peak
_HOPELESS = 15.0  # a depth below the best, at which a peak is left


def maximum(run: Run, state: RunState) -> MaximumEstimate:
    with contextlib.closing(run.progress):
        (chosen, modes), unmet = route.with_enough_burn_in(
            run,
            state,
            lambda: route.follow(run, state, functools.partial(_searched, run, state), will_sample=False),
            lambda found: found[1][0].peak.values[None],
        )
    return _estimate(run, chosen, modes, [*chosen.problem.unmet, *unmet])


def _base(chosen: Choice, is_usable: bool) -> Surface:
    """For a regression. Without a usable smooth likelihood, its polynomial stands alone."""
    if is_usable:
        return search.smooth_surface(chosen)
    return lambda values: np.zeros(values.shape[:-1])


def _estimator(run: Run, chosen: Choice, share: float = 1.0) -> Estimator:
    return Estimator(chosen.likelihood, share * max(run.options.exact_budget, 1) / 3, share * 4.0)


def _searched(run: Run, state: RunState, warming: Warming, warm: WarmUp) -> tuple[Choice, list[Mode]]:
    """The modes, highest first."""
    chosen, streams = warming.chosen, warming.streams.child("maximum")
    smooth, first = _base(chosen, search.is_usable(warming, warm)), search.first_surface(warming, warm)
    estimator = _estimator(run, chosen)
    if not state.modes:
        run.progress.begin("Finding the peaks", 1, "search")
        peaks = search.first_peaks(warming, warm, streams.child("peaks"))
        state.modes = [Mode(peak, warm.effort) for peak in peaks if peak.height > peaks[0].height - 2 * _HOPELESS][:4]
    for index, start in enumerate(modes := state.modes):
        if start.level:
            continue
        own = streams.child("mode", index)
        best = max((mode.level.height for mode in modes if mode.level), default=-np.inf)
        run.progress.begin("Climbing", 6, "round", min(start.rounds, 5))
        with contextlib.suppress(*[FitError] * bool(index)):
            for mode in search.refined(estimator, smooth, first, start, own):
                modes[index] = mode
                run.progress.reach(mode.rounds)
                run.save(state)
                if mode.peak.height < best - _HOPELESS:
                    break
            mode = modes[index]
            modes[index] = _measured(run, chosen, mode, smooth, own.child("level"), mode.peak.height > best - 3)
            run.save(state)
    heights = [mode.level.height if mode.level else -np.inf for mode in modes]
    if max(heights, default=-np.inf) == -np.inf:
        raise no_likelihood()
    return chosen, [
        modes[index] for index in distinct([mode.peak for mode in modes], heights) if heights[index] > -np.inf
    ]


def _measured(run: Run, chosen: Choice, mode: Mode, smooth: Surface, streams: Streams, is_near_best: bool) -> Mode:
    """With its height from fresh estimates, and only the flat directions that they bear out."""
    surface = search.response(smooth, mode.peak, mode.evidence)[0] if mode.evidence else smooth
    estimator = _estimator(run, chosen)
    peak = mode.peak.on_bounds(surface)
    if not mode.rounds:
        mode = replace(mode, effort=estimator.tuned(None, streams, surface, peak, 0), shortfall=0.0)
    level = estimator.level(mode.effort, streams, peak.values, _LEVEL if is_near_best else _OTHER_LEVEL)
    if mode.effort.noise:
        profiler = Profiler(_estimator(run, chosen, 0.1), surface, peak, level, streams, mode.effort, peak.values)
        peak = replace(peak, flat=profiler.flat_directions())
    return replace(mode, peak=peak, level=level)


def _estimate(run: Run, chosen: Choice, modes: list[Mode], unmet: list[str]) -> MaximumEstimate:
    problem, names, best = run.problem, run.problem.model.parameters, modes[0]
    assert best.level is not None
    others = [
        {"values": dict(zip(names, mode.peak.values.tolist())), "log_likelihood": mode.level.height}
        for mode in modes[1:]
        if mode.level
    ]
    bounded, flat, reasons = verdict.bounded(best.peak, names), verdict.flat(best.peak, names), verdict.against(best)
    warnings = verdict.unreliable([*unmet, *reasons]) + problem.notices
    warnings += verdict.shape(bounded, flat, others, best.level.height)
    warnings += [f"The likelihood is approximate, because {chosen.approximation}."] * bool(chosen.approximation)
    warnings += ["Exact columns were matched within a tolerance (ABC), so this is the maximum of a near match."] * bool(
        np.any(problem.intervals[0].target.tolerance)
    )
    has_smooth = not best.evidence or bool(best.evidence.heights.any())
    evidence = best.evidence and [best.evidence.points, best.evidence.estimates]
    found = {"chart": asdict(best.peak.chart), "information": best.peak.information, "evidence": evidence}
    return MaximumEstimate(
        *(problem.model, problem.tables, run.options.to_plain(), run.streams.words.tolist()),
        values=dict(zip(names, best.peak.values.tolist())),
        log_likelihood=best.level.height,
        standard_error=best.level.error,
        reliable=not (unmet or reasons),
        warnings=warnings,
        likelihood=chosen.name,
        on_bounds=list(bounded),
        flat=flat,
        other_modes=others,
        simulations=run.simulator.counts.simulations,
        seconds=time.perf_counter() - run.started,
        search=found | {"burn_in": chosen.problem.burn_in, "has_smooth": has_smooth},
    )


def profile(run: Run, found: MaximumEstimate, index: int) -> Profile:
    name, stored, values = run.problem.model.parameters[index], found.search, np.array([*found.values.values()])
    options, chart = replace(run.options, likelihood=found.likelihood), Chart(**stored["chart"])
    chosen = next(choice.choices(run.problem, run.simulator, options, values[None], burn_in=stored["burn_in"]))
    chosen = choice.with_gradients(chosen)[0]
    is_usable = stored["has_smooth"] and not chosen.is_noisy
    surface, estimator = _base(chosen, is_usable), _estimator(run, chosen, 0.1)
    stepped = stepped_coordinates(chart.of(surface), chart.points(values) + 0.01)
    slight = search.slight_gain(chosen.smooth.cost, len(values)) * bool(stored["evidence"])
    peak = Peak(values, found.log_likelihood, chart, stored["information"], np.empty(0), stepped, slight)
    with contextlib.closing(run.progress):
        run.progress.begin(f"Profile of {name}", MOST_POINTS, "point")
        if stored["evidence"]:
            points, estimates = (column[:2000] for column in stored["evidence"])
            if is_usable:
                chosen.refine(points[:32])
            surface = search.response(
                surface, peak, Evidence(points, surface(points), estimates, np.arange(len(points)))
            )[0]
        effort = estimator.tuned(None, run.streams, surface, peak, 1)
        level = Level(found.log_likelihood, found.standard_error, 0)
        profiler = Profiler(estimator, surface, peak, level, run.streams, effort, values)
        ridge = profiler.ridge(index, run.progress.reach)
    order, ends = slice(None, None, int(chart.signs[index]) or 1), np.array([ridge.end(-1), ridge.end(1)])
    is_open, inner = np.isinf(ends)[order], chart.values(np.nan_to_num(ends)[:, None] + 0 * values)[order, index]
    low, high = np.where(is_open, [chart.low[index], chart.high[index]], inner).tolist()
    curve = chart.values(ridge.points)[order, index], ridge.heights[order]
    result = Profile(name, *curve, (low, high), (bool(is_open[0]), bool(is_open[1])), ridge.cutoff, ridge.error, [])
    rivals = [
        mode["values"][name] for mode in found.other_modes if mode["log_likelihood"] > level.height - ridge.cutoff
    ]
    return replace(result, warnings=verdict.about_profile(result, level.height, rivals, profiler.effort.missed))
