"""Gathering what a fit found into an `Estimate`, with its errors and its verdict."""

import time
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from jaxsmc.api.run import Run, RunState
from jaxsmc.inference import diagnostics, verdict
from jaxsmc.inference.cloud import Cloud
from jaxsmc.inference.liu_west.sequence import monte_carlo_errors
from jaxsmc.inference.sweep import Sweep
from jaxsmc.inference.updating import Weighed
from jaxsmc.likelihoods.choice import BLOCKS, LONG_RUN, MASTER_EQUATION, MOMENTS, SIMULATED, Choice
from jaxsmc.problem.binding import Problem
from jaxsmc.problem.renewal import misremembered
from jaxsmc.results.estimate import Estimate
from jaxsmc.results.quantities import by_series, with_derived
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.simulation import faults
from jaxsmc.weights import effective_size, log_sum, normalise, pareto_k, pick

_FEW = 1e-3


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


def weighed_estimate(
    run: Run, state: RunState, found: Weighed, chosen: Choice | None = None, is_corrected: bool = False
) -> Estimate:
    """Standard errors by the delta method, over independent blocks of draws. An update has no `chosen` likelihood."""
    (cloud, blocks, truncations), units, warm = (
        found[:3],
        dict(zip(("unit_values", "unit_states"), found.units)),
        state.warm,
    )
    if run.problem.model.each:  # chains draw the series' own values with the rest
        found = found._replace(log_ratios=None)
        cloud = replace(cloud, values=cloud.values[:, : len(run.problem.model.parameters)])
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
    reasons, evidence_error = list[str](), error(weights - 1 / len(weights))
    if warm:
        reasons += [faults.missed_mass(warm.effort.missed)] * bool(warm.effort.missed) + warm.effort.unmet
        if is_corrected:
            reasons += ["the simulated estimates do not bear out the moment filter"] * bool(
                state.draws or not warm.is_borne_out
            )
            evidence_error += np.sqrt(warm.correction.covariance[0, 0]) if warm.correction else np.inf
        elif found.ess < (least := warm.effort.pooled().least_ess):
            reasons.append(f"rare paths matter, and a learnt filter needs an ESS of {least:.0f}")
    reasons += verdict.against_exact(problem.prior.scale.to_free(cloud.values), cloud.log_weights, blocks, truncations)
    reasons += verdict.large_errors(errors, sds)
    warnings = diagnostics.heavy_tail(pareto_k(cloud.log_weights), effective_size(cloud.log_weights), len(weights))
    if chains := found.chains:
        evidence_error = np.hypot(evidence_error, chains["bridge_se"])
        reasons += verdict.against_chains(chains)
        warnings += diagnostics.divergences(chains)
    lost = float(weights @ truncations) if chosen and chosen.name == MASTER_EQUATION else None
    log_evidence = float(log_sum(cloud.log_weights) - np.log(len(weights)))
    numbers = {"log_evidence": log_evidence, "log_evidence_se": float(evidence_error), "mcse": errors}
    return _estimate(
        run,
        state,
        chosen,
        MOMENTS if chosen and chosen.name == MOMENTS else "exact",
        cloud,
        reasons,
        warnings,
        blocks=blocks,
        lost_mass=lost,
        chains=chains,
        log_ratios=found.log_ratios,
        **numbers,
        **units,
    )


def row_outliers(problem: Problem, state: RunState) -> list[str]:
    """By the warm-up's last estimates, or else by Liu-West's rows."""
    if state.warm and len(state.warm.row_heights) == len(problem.intervals) and not problem.model.each:
        return diagnostics.outliers(problem, state.warm.row_heights / [row.copies for row in problem.intervals])
    return diagnostics.outliers(problem, np.array([step.log_likelihood for step in state.sweep.steps]))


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
    problem, is_liu_west = chosen.problem if chosen else run.problem, method == "liu-west"
    approximation = chosen.approximation if chosen else LONG_RUN if problem.model.is_stationary else None
    reasons, notes, counts = [*problem.unmet, *reasons], state.notes, run.simulator.counts
    if problem.model.renewals:
        drawn = cloud.values[pick(cloud.log_weights, 64, Streams(0))]
        reasons += misremembered(problem.model, dict(zip(problem.model.parameters, drawn.T)), problem.span)
    # A filter's event cap is grown, or else reported, by its truncation; and wild draws always lose a few paths.
    stopped = counts.capped * problem.model.is_ode, counts.overflowed, counts.simulations
    if problem.model.is_ode or (
        problem.model.real and not is_liu_west and counts.overflowed > _FEW * counts.simulations
    ):
        warnings += faults.limit_warnings(problem.system, *stopped, "were given no weight")
    if state.gave_up and (is_liu_west or (chosen and chosen.name == BLOCKS)):
        fallback = "Liu-West posterior, because the exact method failed" if is_liu_west else "block filter's posterior"
        notes = [f"This is the approximate {fallback}. {state.gave_up}", *notes]
    found = [*verdict.warning(reasons, method), *problem.notices, *notes, *diagnostics.piled_on_bounds(problem, cloud)]
    found += row_outliers(problem, state) + warnings + problem.wild.warnings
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
        complete=not is_liu_west or len(state.sweep.steps) == len(problem.intervals),
        pareto_k=pareto_k(cloud.log_weights),
        exact_cost=state.exact_cost,
        counts=asdict(run.simulator.counts),
        seconds=time.perf_counter() - run.started,
        warnings=found,
        history=state.sweep.history if is_liu_west else None,
        reliable=not reasons,
        **vars(cloud),
        **more,
    )
