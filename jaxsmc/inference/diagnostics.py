"""Signs that a posterior should be distrusted."""

from typing import Any

import numpy as np

from jaxsmc.errors import quote
from jaxsmc.inference.cloud import Cloud
from jaxsmc.inference.sweep import Sweep
from jaxsmc.problem.binding import Problem
from jaxsmc.simulation import faults
from jaxsmc.simulation.simulator import Counts
from jaxsmc.weights import moments, normalise

_TRUNCATING = ("Uniform", "LogUniform", "Truncated", "Pareto", "LeftTruncated", "RightTruncated", "TwoSidedTruncated")
# Within a quarter of an sd of its bound lies 7% of a flat density, 12% of a half-normal, 22% of an exponential.
_PILED_SHARE = 0.1
_WORST_PARETO_K = 0.7
_OUTLIER_GAP = 30


def piled_on_bounds(problem: Problem, cloud: Cloud) -> list[str]:
    found, weights = [], normalise(cloud.log_weights)
    for prior, values in zip(problem.prior.priors, cloud.values.T):
        text = prior.text.strip()
        if not text.startswith(_TRUNCATING):
            continue
        natural = np.log if text.startswith("LogUniform") else np.asarray
        spread = np.sqrt(moments(natural(values)[:, None], weights)[1][0, 0])
        for side, bound in (("lower", prior.low), ("upper", prior.high)):
            if weights @ (np.abs(natural(values) - natural(bound)) < spread / 4) > _PILED_SHARE:
                found.append(
                    f"The posterior of {quote(prior.name)} piles up on its prior's {side} bound, {bound:g}. Widen the "
                    "prior unless the bound is real."
                )
    return found


def outliers(problem: Problem, likelihoods: np.ndarray) -> list[str]:
    """The first row that is astronomically less likely than the rest. Those after it may only be its victims."""
    columns = len(problem.system.observations)
    return [
        f"{problem.intervals[index].place}: this row's log likelihood is {likelihoods[index]:,.0f}, far below the "
        "others'. If it is a mistake, it distorts the whole posterior: check it."
        for index in np.flatnonzero(likelihoods < likelihoods.max(initial=-np.inf) - _OUTLIER_GAP - 10 * columns)[:1]
    ]


def stopped_paths(problem: Problem, sweep: Sweep, counts: Counts) -> list[str]:
    """Only where they could matter. The rest are in the counts."""
    close = [index for index, step in enumerate(sweep.steps) if step.may_be_cut]
    found = []
    if close:
        place = problem.intervals[close[0]].place
        consequence = f"were given no weight. This could matter: at {place}, paths that fit the data came near the cap"
        found = faults.limit_warnings(problem.system, counts.capped, 0, counts.simulations, consequence)
    return found + faults.limit_warnings(
        problem.system, 0, counts.overflowed, counts.simulations, "were given no weight"
    )


def heavy_tail(pareto_k: float, ess: float, draws: int) -> list[str]:
    # Nearly equal weights can show any shape in their tail, and it does no harm.
    if pareto_k <= _WORST_PARETO_K or ess > 0.6 * draws:
        return []
    return [
        f"The importance weights are heavy-tailed (Pareto k = {pareto_k:.2f}), so the standard errors may be too "
        "small. Raise ess, and compare seeds."
    ]


def divergences(chains: dict[str, Any]) -> list[str]:
    return [
        f"{chains['divergences']:,} of the chains' {chains['draws']:,} steps diverged, so they may have missed a "
        "narrow part of the posterior. Tighter priors usually help."
    ] * bool(chains["divergences"])
