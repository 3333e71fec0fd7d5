"""Whole hidden paths, given all the data.

For an exact posterior they come from a fresh run of the exact method, aimed at that posterior, in which each draw
keeps one path. So they are exact too, and every path has its own filter: early rows lose no variety, however long
the series.
"""

from typing import NamedTuple

import numpy as np

from jaxsmc.api.refiltering import Refiltering, refiltering
from jaxsmc.errors import FitError
from jaxsmc.inference.importance import Draws
from jaxsmc.inference.mixture import Blend, fit_mixture
from jaxsmc.inference.sampling import Sampler
from jaxsmc.problem.binding import Problem
from jaxsmc.results.estimate import Estimate
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.weights import effective_size, pick

_LEAST_ESS, _PATIENCE = 30, 10  # to reach, within a sampler's budget of so many times the time allowed


class Drawn(NamedTuple):
    """Draws from a posterior, each with a whole hidden path."""

    problem: Problem  # with an interval for every row
    values: np.ndarray  # [path, parameter]
    unit_values: np.ndarray | None  # [path, series, name]
    states: np.ndarray  # [path, each of the problem's `recorded`, state]
    warnings: list[str]


def draw_paths(estimate: Estimate, streams: Streams, count: int, seconds: float) -> Drawn:
    """`seconds` is the modelled time to spend, after which there may be fewer distinct paths than `count`."""
    again, chosen = refiltering(estimate), pick(estimate.log_weights, count, streams)
    problem, units = again.problem, estimate.unit_values
    if (ends := again.known_states) is not None:
        states = np.broadcast_to(ends, (count, *ends.shape))
        return Drawn(problem, estimate.values[chosen], None if units is None else units[chosen], states, [])
    if estimate.method != "exact":
        return _one_filter_each(again, estimate.values[chosen], streams, seconds)
    if estimate.log_ratios is not None:
        return _at_its_own_draws(again, estimate, streams, count, seconds)

    proposal = fit_mixture(problem.prior.scale.to_free(estimate.values), estimate.log_weights, widen=1.05)
    sampler = Sampler(
        problem.prior, again.choice.likelihood, again.effort.pooled(), Blend.defended([proposal]), streams, True
    )
    for draws in sampler.rounds(Draws(), count, _PATIENCE * seconds):
        if draws.ess >= _LEAST_ESS and len(draws) * sampler.effort.cost > seconds:
            break
    chosen, units = pick(draws.log_weights, count, streams), draws.columns.get("unit_values")
    values, states = problem.prior.scale.from_free(draws.points[chosen]), draws.columns["paths"][chosen]
    return Drawn(problem, values, None if units is None else units[chosen], states, _few(count, draws.ess))


def _few(count: int, ess: float) -> list[str]:
    return [f"These {count:,} paths hold only about {ess:.0f} paths' worth, since more would take long."] * (
        ess < count / 2
    )


def _at_its_own_draws(again: Refiltering, estimate: Estimate, streams: Streams, count: int, seconds: float) -> Drawn:
    """Where chains made those, no mixture would propose as well. They are weighed afresh."""
    assert estimate.log_ratios is not None
    size = int(np.clip(seconds / again.effort.cost, 4 * _LEAST_ESS, max(3 * count, 4 * _LEAST_ESS)))
    own = np.resize(np.argsort(streams.uniform(len(estimate.values))), size)
    found = again.choice.likelihood.estimate(again.effort, streams, estimate.values[own], paths=True)
    assert found.paths is not None
    chosen = pick(log_weights := estimate.log_ratios[own] + found.log_likelihoods, count, streams)
    return Drawn(
        again.problem, estimate.values[own[chosen]], None, found.paths[chosen], _few(count, effective_size(log_weights))
    )


def _one_filter_each(again: Refiltering, values: np.ndarray, streams: Streams, seconds: float) -> Drawn:
    """For an approximate posterior, whose exact one may be out of reach."""
    effort, problem = again.effort.scaled(min(2, seconds / len(values) / again.effort.cost)), again.problem
    if not effort.noise:  # then several paths may share a vector
        shared = len(values) // int(np.clip(seconds / effort.cost / 3, min(_LEAST_ESS, len(values)), len(values)))
        values = values[np.arange(len(values)) // shared * shared]
    estimates = again.choice.likelihood.estimate(effort, streams, values, paths=True)
    alive = np.flatnonzero(estimates.log_likelihoods > -np.inf)
    if not len(alive) or estimates.paths is None:
        raise FitError("No filter that could be afforded matched every row, so there are no paths. Ask for fewer.")
    chosen = np.resize(alive, len(values))
    warnings = [f"Only {len(alive):,} of the {len(values):,} paths are distinct."] * (len(alive) < len(values) / 2)
    return Drawn(
        problem, values[chosen], estimates.units and estimates.units[0][chosen], estimates.paths[chosen], warnings
    )
