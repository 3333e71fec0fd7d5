"""Gathering what a fit found into an `Estimate`, with its errors and its verdict."""

import time
from dataclasses import asdict
from typing import Any

import numpy as np

from jaxsmc.api.run import Run, RunState
from jaxsmc.inference import diagnostics, verdict
from jaxsmc.inference.cloud import Cloud
from jaxsmc.inference.liu_west.sequence import monte_carlo_errors
from jaxsmc.inference.sweep import Sweep
from jaxsmc.likelihoods.choice import LONG_RUN, MASTER_EQUATION, SIMULATED, Choice
from jaxsmc.results.estimate import Estimate
from jaxsmc.results.quantities import by_series, with_derived
from jaxsmc.simulation import faults
from jaxsmc.weights import effective_size, log_sum, normalise, pareto_k


def liu_west_estimate(run: Run, state: RunState, second_opinion: Sweep | None = None) -> Estimate:
    problem, sweep, cloud = run.problem, state.sweep, state.sweep.cloud
    assert cloud is not None
    shares, evidence_error = monte_carlo_errors(sweep)
    by_name, sds = dict(zip(problem.system.varying, shares)), sweep.steps[-1].sd
    errors = {name: float(sd * np.sqrt(by_name.get(name, shares.max()))) for name, sd in sds.items()}
    reasons = verdict.against_liu_west(problem, sweep) + verdict.large_errors(errors, sds)
    reasons += verdict.disagreement(problem, sweep, second_opinion) if second_opinion else []
    warnings = diagnostics.stopped_paths(problem, sweep, run.simulator.counts)
    numbers = {"log_evidence": sweep.log_evidence, "log_evidence_se": evidence_error, "mcse": errors}
    return _estimate(
        run, state, None, "liu-west", cloud, reasons, warnings, blocks=np.arange(len(cloud.values)), **numbers
    )


def exact_estimate(
    run: Run,
    state: RunState,
    cloud: Cloud,
    blocks: np.ndarray,
    truncations: np.ndarray,
    chosen: Choice | None = None,
    **units: np.ndarray,
) -> Estimate:
    """Standard errors by the delta method, over independent blocks of draws. An update has no `chosen` likelihood."""
    effort = state.exact and state.exact.effort
    problem, weights, count = run.problem, normalise(cloud.log_weights), len(np.unique(blocks))

    def error(terms: np.ndarray) -> float:
        return float(np.sqrt(np.sum(np.bincount(blocks, terms) ** 2) * count / max(count - 1, 1)))

    centred = {
        name: (known := np.where(weights > 0, values, 0)) - weights @ known
        for name, values in (
            with_derived(problem.model, cloud.values)
            | by_series(problem.model, problem.tables, units.get("unit_values"))
        ).items()
    }
    errors = {name: error(weights * values) for name, values in centred.items()}
    sds = {name: float(np.sqrt(weights @ centred[name] ** 2)) for name in problem.model.parameters}
    reasons = [faults.missed_mass(effort.missed)] if effort and effort.missed else []
    if effort and effective_size(cloud.log_weights) < effort.least_ess:
        reasons.append(f"rare paths matter, and a learnt filter needs an ESS of {effort.least_ess:.0f}")
    reasons += effort.unmet if effort else []
    reasons += verdict.against_exact(problem.prior.scale.to_free(cloud.values), cloud.log_weights, blocks, truncations)
    reasons += verdict.large_errors(errors, sds)
    warnings = diagnostics.heavy_tail(pareto_k(cloud.log_weights), effective_size(cloud.log_weights), len(weights))
    lost = float(weights @ truncations) if chosen and chosen.name == MASTER_EQUATION else None
    log_evidence = float(log_sum(cloud.log_weights) - np.log(len(weights)))
    numbers = {"log_evidence": log_evidence, "log_evidence_se": error(weights - 1 / len(weights)), "mcse": errors}
    return _estimate(
        run, state, chosen, "exact", cloud, reasons, warnings, blocks=blocks, lost_mass=lost, **numbers, **units
    )


def _estimate(
    run: Run,
    state: RunState,
    chosen: Choice | None,
    method: str,
    cloud: Cloud,
    reasons: list[str],
    warnings: list[str],
    **more: Any,
) -> Estimate:
    problem, reasons = run.problem, [*run.problem.unmet, *reasons]
    approximation = chosen.approximation if chosen else LONG_RUN if problem.model.is_stationary else None
    fallback = "block filter's" if method == "exact" else "Liu-West"
    notes = [f"This is the approximate {fallback} posterior{state.gave_up}"] * bool(state.gave_up) + state.notes
    found = [*verdict.warning(reasons, method), *problem.notices, *notes]
    found += diagnostics.piled_on_bounds(problem, cloud)
    found += diagnostics.outliers(problem, state.sweep, more["log_evidence"]) + warnings + problem.wild.warnings
    if tolerant := bool(np.any(problem.intervals[0].target.tolerance)):
        found.append(
            "Exact columns were matched within a tolerance (ABC), so the posterior is approximate and the "
            "evidence is that of a near match."
        )
    if approximation:
        found.append(f"The likelihood is approximate, because {approximation}.")
    return Estimate(
        model=problem.model,
        data=problem.tables,
        settings=run.options.to_plain(),
        seed=run.streams.words.tolist(),
        method=method,
        approximate=method != "exact" or tolerant or bool(approximation),
        likelihood=chosen.name if chosen else SIMULATED,
        complete=method == "exact" or len(state.sweep.steps) == len(problem.intervals),
        pareto_k=pareto_k(cloud.log_weights),
        exact_cost=state.exact_cost,
        counts=asdict(run.simulator.counts),
        seconds=time.perf_counter() - run.started,
        warnings=found,
        steps=state.sweep.to_plain()["steps"],
        trail=state.sweep.trail,
        reliable=not reasons,
        **vars(cloud),
        **more,
    )
