"""A particle filter at one parameter vector, with a standard error from the filter's own genealogy."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxsmc import limits
from jaxsmc.filters import genealogy
from jaxsmc.filters.allocation import MOST_PARTICLES, path_costs
from jaxsmc.filters.runs import run_filters
from jaxsmc.likelihoods.filter_pilots import CHECK_SECONDS, FilterPilots, Tuned
from jaxsmc.likelihoods.filter_tuner import FilterTuner
from jaxsmc.likelihoods.interface import NOISE, Typical
from jaxsmc.likelihoods.moment_filter import without_moments
from jaxsmc.likelihoods.particle_filter import ParticleFilters
from jaxsmc.likelihoods.staged_twisting import path_of
from jaxsmc.problem.intervals import Interval
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.simulation import faults
from jaxsmc.simulation.event_cap import is_tight
from jaxsmc.simulation.options import Options
from jaxsmc.weights import log_sum, normalise

_LOW_ESS, _COLLAPSED_ESS = 10, 2
_PILOT_COPIES = 4
_MANY_LEGS = 100
_CHECK_SIMULATIONS = 16  # the most, in times those asked for
# A learnt filter gets the particles that make its variance at most this over those asked for, up to so many times them.
_AIMED_SQUARED_CV, _MOST_EXTRA = 60, 8


class AtPoint(NamedTuple):
    """The log likelihood at one parameter vector, with its diagnostics."""

    value: float
    error: float
    warnings: list[str]
    reliable: bool = True
    lost_mass: float | None = None


def filter_at_point(filters: ParticleFilters, streams: Streams, values: np.ndarray, count: int) -> AtPoint:
    """The log of an unbiased estimate from `count` particles, or from more where rare paths matter."""
    simulator, options, tuned = (
        filters.simulator,
        filters.options,
        _tuned(filters, streams.child("pilot"), values, count),
    )
    schedule, usual, shares = tuned.schedule, simulator.filter_capacity, np.ones(len(tuned.squared_cv))
    if schedule.is_learnt or path_of(schedule):
        shares = tuned.allocation.particles / tuned.allocation.particles.mean()
        shares = np.maximum(shares * np.clip(np.sum(tuned.squared_cv / shares) / _AIMED_SQUARED_CV, 1, _MOST_EXTRA), 1)

    # Filters that are precise enough alone are averaged, in pairs for two cores.
    enough, most = 4 * np.sum(tuned.squared_cv / shares), count * shares.max()
    copies = (
        2 * math.ceil(most / 2 / np.clip(4 * enough, usual, MOST_PARTICLES)) if count >= enough or most > usual else 1
    )
    schedule = replace(
        schedule, particles=np.ceil(count * shares / copies).astype(int), max_events=_highest_cap(options)
    )
    before, read = replace(simulator.counts), functools.partial(genealogy.variances, schedule.legs)
    found = run_filters(simulator, schedule, streams, values[None].repeat(copies, axis=0), read=read)
    sizes = (np.isfinite(np.cumsum(found.log_likelihoods, axis=1)) * schedule.particles / (1 + found.squared_cv)).sum(
        axis=0
    )

    counts, total = simulator.counts.since(before), float(log_sum(found.log_totals) - np.log(copies))
    warnings = few_survivors(schedule.legs, sizes) or too_low(
        [schedule.legs[leg].place for leg in tuned.missed], options
    )
    is_cut = counts.overflowed or (counts.capped and is_tight(schedule.max_events, found.longest.max()))
    reliable = not (warnings or is_cut)
    warnings += faults.limit_warnings(
        simulator.system, counts.capped, counts.overflowed, counts.simulations, "were given no weight"
    )
    warnings += without_moments(filters.problem)
    if total == -np.inf:
        return AtPoint(total, np.inf, warnings, reliable)
    weights = normalise(found.log_totals)
    variance = max(weights**2 @ np.concatenate(found.readings), (weights @ weights - 1 / copies) * (copies > 8))
    return AtPoint(total, error_of_log(float(variance), sizes), warnings, reliable)


def _highest_cap(options: Options) -> int:
    return options.max_events or limits.DEFAULT_MAX_EVENTS


def _tuned(filters: ParticleFilters, streams: Streams, values: np.ndarray, count: int) -> Tuned:
    problem, simulator, options, schedule = (
        filters.problem,
        filters.simulator,
        filters.options,
        filters.first_schedule(values),
    )
    if len(problem.legs) > _MANY_LEGS and 2 * count <= simulator.filter_capacity:
        schedule = replace(schedule, capacity=simulator.filter_capacity // 4)  # resampling costs by the capacity

    def work(tuned: Tuned) -> float:
        return float(count * path_costs(simulator, tuned.schedule).sum())

    pilots = FilterPilots(
        *(simulator, options, streams, Typical.at(values, _PILOT_COPIES), work, NOISE),
        most_pilots=1,
        least_check=lambda work: min(CHECK_SECONDS, _CHECK_SIMULATIONS * work),
    )
    return FilterTuner(pilots, filters.along).tune(replace(schedule, max_events=_highest_cap(options)))


def too_low(places: list[str], options: Options) -> list[str]:
    remedy = "Raise `simulations`, and compare seeds" if options.proposal == "auto" else "Use proposal auto"
    return (
        [f"UNRELIABLE: the estimate may be too low, because {faults.missed_mass(places)}. {remedy}."] if places else []
    )


def error_of_log(variance: float, sizes: np.ndarray) -> float:
    """The log of an unbiased estimate is low by half its variance. After a collapse, it may be low by any amount."""
    return math.sqrt(variance + variance**2 / 4) if sizes.min() >= _COLLAPSED_ESS - 1e-3 else math.inf


def few_survivors(legs: Sequence[Interval], sizes: np.ndarray) -> list[str]:
    place = legs[int(np.argmin(sizes))].place
    if sizes.min() == 0:
        return [
            f"{place}: no simulation matched this row, so the estimate is zero. Check the row and the parameters, or "
            "raise `simulations`."
        ]
    warning = (
        f"{place}: the ESS is only {sizes.min():.1f}, so the standard error may be too small. Raise `simulations`."
    )
    return [warning] * bool(sizes.min() < _LOW_ESS)
