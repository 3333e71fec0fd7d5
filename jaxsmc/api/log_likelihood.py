"""The likelihood at one parameter vector, with a standard error from the filter's own genealogy."""

import contextlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxsmc import limits
from jaxsmc.api.checkpoint import identity
from jaxsmc.errors import FitError, InputError, quote, warn_caller
from jaxsmc.likelihoods.particle_filter import run_filters
from jaxsmc.likelihoods.pilots import Stage, pilot_stages
from jaxsmc.models.model import Model
from jaxsmc.problem.binding import Problem, bind, split_overrides, tables_from
from jaxsmc.problem.intervals import Interval
from jaxsmc.runtime.processes import require_same
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.runtime.workers import Workers
from jaxsmc.simulation import faults
from jaxsmc.simulation.costs import Plan
from jaxsmc.simulation.options import Options, Proposal, check_whole
from jaxsmc.simulation.simulator import Counts, Simulator
from jaxsmc.simulation.steering_rules import Steering, SteeringRule
from jaxsmc.weights import effective_size, normalise

_FEWEST_FAMILIES = 30
_LOW_ESS = 10
_PILOT_ESS = 100


class LogLikelihood(float):
    """A float, the log of an unbiased estimate, that also carries how it was found."""

    standard_error: float
    simulations: int
    events: int
    warnings: list[str]

    @property
    def log_likelihood(self) -> float:
        return float(self)

    def __repr__(self) -> str:
        return f"{float(self):.4f} ± {self.standard_error:.4f}"

    def __str__(self) -> str:
        return repr(float(self))


class _Genealogy:
    """The variance of the log likelihood, from how unevenly the weight is shared among ancestors.

    For the particles of one generation, Σ (share of a later generation's weight - 1/n)² estimates the variance
    gathered between the two (Chan and Lai). Over a long series the families dwindle to one, so the sum is taken
    in overlapping stretches, each as long as enough families survive.
    """

    def __init__(self) -> None:
        self.rows: list[tuple[Interval, np.ndarray | None, np.ndarray]] = []

    def __call__(self, interval: Interval, parents: np.ndarray | None, log_weights: np.ndarray) -> None:
        self.rows.append((interval, None if interval.known_start is not None else parents, log_weights))

    def variance(self) -> float:
        total, end, counted = 0.0, len(self.rows) - 1, len(self.rows)
        while counted > 0:
            shares, spreads, start = normalise(self.rows[end][2]), {end + 1: 0.0}, end
            while True:
                spreads[start] = float(np.sum(shares**2) - 1 / len(shares))
                parents = self.rows[start][1]
                if parents is None or (start < counted and spreads[start] > 1 / _FEWEST_FAMILIES):
                    break
                shares, start = np.bincount(parents, shares, len(self.rows[start - 1][2])), start - 1
            total += max(0.0, spreads[start] - spreads[min(counted, end + 1)])
            counted, end = start, start - 1 + (0 if parents is None else (end - start) // 2)
        return total

    def warnings(self) -> list[str]:
        sizes = [effective_size(log_weights) for _, _, log_weights in self.rows]
        place = self.rows[int(np.argmin(sizes))][0].place
        if min(sizes) == 0:
            return [
                f"{place}: no simulation matched this row, so the estimate is zero. Check the row and the parameters, "
                "or raise `simulations`."
            ]
        if min(sizes) < _LOW_ESS:
            return [
                f"{place}: the ESS is only {min(sizes):.1f}, so the standard error may be too small. Raise "
                "`simulations`."
            ]
        return []


def parameter_vector(model: Model, params: Mapping[str, Any]) -> np.ndarray:
    values, _ = split_overrides(model, params)
    for name in model.parameters:
        if name not in values:
            raise InputError(
                f"No value is given for the parameter {quote(name)}. Pass it in the parameters, or with --set "
                f"{name}=VALUE."
            )
    return np.array([values[name] for name in model.parameters])


def _stages(
    problem: Problem, simulator: Simulator, streams: Streams, options: Options, values: np.ndarray, count: int
) -> list[Stage]:
    stages: list[Stage] = []
    if options.may_guide:
        budgeted = replace(options, max_simulations=min(max(50 * count, 4000), 50_000))
        # If the pilot cannot pass a row, the filter proper still gives its (probably zero) unbiased estimate.
        with contextlib.suppress(FitError):
            for stage in pilot_stages(problem, simulator, streams, budgeted, values[None], _PILOT_ESS):
                stages += [stage]
    cap = options.max_events or limits.DEFAULT_MAX_EVENTS
    rest = Stage(Plan("guided" if options.may_guide else options.proposal), cap)
    return [replace(stage, max_events=cap) for stage in stages] + [rest] * (len(problem.intervals) - len(stages))


def log_likelihood(
    key: Any,
    model: Model,
    data: Any,
    params: Mapping[str, Any],
    simulations: int = 1000,
    *,
    proposal: Proposal = "auto",
    steering: Steering | SteeringRule | str = "local-linear",
    tolerance: float | Mapping[str, float] = 0.0,
    max_events: int | None = None,
) -> LogLikelihood:
    """The log of an unbiased estimate of the likelihood, from a particle filter with `simulations` particles.

    `params` gives every unknown, and may also replace constants and initial counts. The result is a float with
    a `standard_error`; it is -inf, with a warning, when no simulation matches some row.
    """
    count = check_whole("simulations", simulations, 2, 1e7)
    options = Options(
        proposal=proposal,
        steering=steering if isinstance(steering, Steering) else Steering(steering),
        max_events=max_events,
    )
    tables = tables_from(model, data)
    model = model.with_open(params if isinstance(params, Mapping) else ())
    problem = bind(model, tables, tolerance, params)
    values, streams = parameter_vector(model, params), Streams(key)
    require_same(
        lambda: (
            identity(problem, options, streams)
            | {"parameters": list(split_overrides(model, params)), "simulations": count}
        )
    )
    problem.check_precision(values)
    simulator = Simulator(problem.system, Workers(), options.steering)
    stages = _stages(problem, simulator, streams.child("pilot"), options, values, count)
    piloted, simulator.counts = simulator.counts, Counts()
    genealogy, particles = _Genealogy(), [count] * len(stages)
    totals, _ = run_filters(
        problem.intervals, simulator, streams.child("filter"), values[None], stages, particles, watch=genealogy
    )

    result, counts = LogLikelihood(totals[0]), simulator.counts
    result.standard_error = float(np.sqrt(genealogy.variance())) if np.isfinite(result) else float("inf")
    result.simulations, result.events = piloted.simulations + counts.simulations, piloted.events + counts.events
    limited = faults.limit_warnings(counts.capped, counts.overflowed, counts.simulations, "were given no weight")
    result.warnings = problem.notices + genealogy.warnings() + limited
    warn_caller(result.warnings)
    return result
