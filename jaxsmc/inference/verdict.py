"""Whether a posterior's numbers may be used: signs that they may be off by over about half an sd."""

from typing import Any

import numpy as np

from jaxsmc.inference.sweep import Sweep
from jaxsmc.problem.binding import Problem
from jaxsmc.simulation.faults import cut_off
from jaxsmc.weights import moments, normalise

_LARGEST_ERROR = 0.25  # a standard error, in sds
_LARGEST_GAP = 0.5  # between independent runs, in sds
_LARGEST_R_HAT, _MOST_DIVERGENT = 1.05, 0.01
_FEWEST_PARENTS = 30
_FEWEST_DRAWS = 10  # effective ones


def warning(reasons: list[str], method: str) -> list[str]:
    remedy = "Raise ess or exact_budget" if method == "exact" else "Use method exact (--method exact)"
    remedy += ", or raise ess" * (method == "liu-west")
    return [
        f"UNRELIABLE: these numbers may be off by over half an sd, because {'; and '.join(reasons)}. {remedy}."
    ] * bool(reasons)


def large_errors(errors: dict[str, float], sds: dict[str, float]) -> list[str]:
    ratios = {name: errors[name] / sd for name, sd in sds.items() if sd > 0 and errors[name] > _LARGEST_ERROR * sd}
    worst = max(ratios, key=ratios.__getitem__, default=None)
    return [f"the Monte Carlo error of {worst} is {ratios[worst]:.2f} of its sd"] if worst else []


def against_liu_west(problem: Problem, sweep: Sweep) -> list[str]:
    found, steps = [], list(enumerate(sweep.steps))
    for index in [index for index, step in steps if step.tempered][:1]:
        found.append(
            f"{problem.intervals[index].place} is too unlikely under the model to be weighed in full, and was given "
            "less weight (check it, or widen the noise)"
        )
    thin = [
        (index, step) for index, step in steps if step.parents and step.parents < min(_FEWEST_PARENTS, step.ess / 10)
    ]
    for index, step in thin[:1]:
        found.append(
            f"the ancestry collapsed to about {step.parents:.0f} particles at {problem.intervals[index].place}, "
            "which is a surprise to the model (check it)"
        )
    return found + cut_off(any(step.may_be_cut for step in sweep.steps))


def disagreement(problem: Problem, sweep: Sweep, other: Sweep) -> list[str]:
    """Between two independent passes, on the scale of the jitter."""
    first, second = sweep.trail[-1], other.trail[-1]
    variances = np.diag(first["covariance"]), np.diag(second["covariance"])
    gaps = np.abs(first["mean"] - second["mean"]) / np.sqrt(np.minimum(*variances) + 1e-300)
    gaps = np.maximum(gaps, np.abs(np.log(variances[0] / variances[1])) / 2)
    name = problem.model.parameters[int(np.argmax(gaps))]
    return [f"an independent run differs by {gaps.max():.1f} sd in {name}"] * bool(gaps.max() > _LARGEST_GAP)


def against_exact(
    points: np.ndarray, log_weights: np.ndarray, blocks: np.ndarray, truncations: np.ndarray
) -> list[str]:
    weights, found = normalise(log_weights), []
    if 1 / np.sum(weights**2) < _FEWEST_DRAWS:
        return ["a few draws hold nearly all the weight"]
    halves = [weights * (blocks % 2 == half) for half in (0, 1)]
    means = [half @ points / max(half.sum(), 1e-300) for half in halves]
    gap = np.max(np.abs(means[0] - means[1]) / np.sqrt(np.diag(moments(points, weights)[1]) + 1e-300))
    if gap > 2 * _LARGEST_GAP:  # each half has twice the error of the whole, between them
        found.append(f"two independent halves of the draws differ by {gap:.1f} sd")
    return found + cut_off(weights @ truncations)


def against_chains(chains: dict[str, Any]) -> list[str]:
    share = chains["divergences"] / chains["draws"]
    found = [f"{share:.0%} of the chains' steps diverged"] * (share > _MOST_DIVERGENT)
    apart = f"the chains disagree (R-hat {chains['r_hat']:.2f}), as they would between separate modes"
    found += [apart] * (chains["r_hat"] > _LARGEST_R_HAT)
    return found + [f"the chains' own ESS is only {chains['ess']:.0f}"] * (chains["ess"] < 10 * chains["count"])
