"""The exact method: importance sampling squared.

Parameter vectors are drawn from a heavy-tailed mixture fitted to the Liu-West result, and weighted by
prior × unbiased likelihood estimate / proposal. The mixture is refitted to the weighted draws after each round,
and all rounds are pooled under the mixture of their proposals. Liu-West only says where to look, so its bias
does not carry over: what remains is Monte Carlo error.
"""

import math
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from jaxsmc.errors import FitError
from jaxsmc.likelihoods.interface import NOISE, Effort, Likelihood, whole
from jaxsmc.likelihoods.particle_filter import FEWEST_PARTICLES
from jaxsmc.likelihoods.pilots import Stage
from jaxsmc.likelihoods.shared_paths import shares_paths
from jaxsmc.particles.candidates import Cloud
from jaxsmc.particles.mixture import Mixture, fit_mixture, flatten_weights
from jaxsmc.problem.binding import Problem
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.samplers.liu_west import Sweep
from jaxsmc.simulation.options import Options
from jaxsmc.weights import effective_size, log_sum, normalise, resample

_PROPOSAL_EFFICIENCY = 0.7
_FEWEST_BLOCKS = 40  # enough for their spread to give a standard error
_LONGEST_ROUND = 30.0  # modelled seconds, so that checkpoints come often enough


@dataclass
class Draws:
    """The exact method's state between rounds."""

    stages: list[Stage]
    particles: list[int]
    block: int  # draws in a block share their paths; blocks are independent
    proposals: list[Mixture]  # the last is for the next round
    sizes: list[int] = field(default_factory=list)  # of the rounds so far
    points: np.ndarray = field(default_factory=lambda: np.empty(0))  # on the unconstrained scale
    log_targets: np.ndarray = field(default_factory=lambda: np.empty(0))
    log_weights: np.ndarray = field(default_factory=lambda: np.empty(0))
    states: np.ndarray = field(default_factory=lambda: np.empty(0))
    restarts: int = 0

    def to_plain(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Draws":
        stages = [Stage.from_plain(one) for one in plain["stages"]]
        return cls(**{**plain, "stages": stages, "proposals": [Mixture(**one) for one in plain["proposals"]]})

    @property
    def ess(self) -> float:
        return effective_size(self.log_weights)

    @property
    def effort(self) -> Effort:
        return Effort(self.stages, self.particles, self.block)


def rough_cost(problem: Problem, sweep: Sweep, options: Options) -> float:
    """A forecast from the Liu-West pass alone, to spare a pilot when the exact method is far out of reach."""
    costs = np.array([step["cost"] / step["ess"] for step in sweep.steps])
    per_unit_variance = np.sqrt(np.minimum(costs, 2 * np.median(costs))).sum() ** 2
    return float(
        per_unit_variance
        * options.ess
        * (0.25 if shares_paths(problem) else math.exp(NOISE) / NOISE / _PROPOSAL_EFFICIENCY)
    )


class ExactMethod:
    def __init__(self, problem: Problem, likelihood: Likelihood, streams: Streams, options: Options) -> None:
        self.problem, self.likelihood, self.streams, self.options = problem, likelihood, streams, options
        self.scale = problem.prior.scale

    def prepare(self, cloud: Cloud) -> Draws:
        """Choose the plans, the particle counts and the first proposal."""
        points, weights = self.scale.to_free(cloud.values), normalise(cloud.log_weights)
        # The cloud is lumpier than its ESS admits, so trust it less when counting components.
        proposal = fit_mixture(points, cloud.log_weights, min(self.options.ess / 4, 250), widen=1.1)
        typical = cloud.values[resample(weights, 16, np.array(0.5))]
        effort = self.likelihood.plan(self.streams.child("pilot"), typical)
        return Draws(effort.stages, effort.particles, effort.block, [proposal])

    def predicted_cost(self, draws: Draws) -> float:
        """Of the draws still needed, in modelled seconds."""
        efficiency = _PROPOSAL_EFFICIENCY * (1 if (draws.block > 1) else math.exp(-NOISE))
        if len(draws.sizes) > 2:
            efficiency = max(draws.ess, 1) / len(draws.points)
        return draws.effort.cost * max(0, self.options.ess - draws.ess) / efficiency

    def calibrate(self, draws: Draws, cloud: Cloud) -> None:
        """Measure the estimates' noise at typical parameters, and scale the particle counts to suit."""
        streams = self.streams.child("calibration", draws.restarts)
        count = draws.block if (draws.block > 1) else int(np.clip(self.options.ess // 20, 16, 48))
        values = cloud.values[resample(normalise(cloud.log_weights), count, streams.uniform())]
        points = self.scale.to_free(values)
        prior_over_proposal = self.problem.prior.log_density_free(points) - draws.proposals[-1].log_density(points)
        for _ in range(5):
            first, second = self.likelihood.estimate(draws.effort, streams, np.concatenate([values, values]))[
                0
            ].reshape(2, -1)
            with np.errstate(invalid="ignore"):
                gaps = np.nan_to_num(np.abs(first - second), nan=np.inf)
            # Half the squared gap estimates the variance; it is cut off, as a failed filter's gap is infinite.
            # Liu-West's strays are the noisiest draws and matter least, so each counts by its importance weight.
            importance = np.logaddexp(first, second) + prior_over_proposal
            weighable = np.isfinite(importance).sum() > count / 2
            weights = normalise(flatten_weights(importance, count / 3)) if weighable else None
            noise = np.average(np.minimum(gaps, 3) ** 2, weights=weights) / 2
            change = float(np.clip(noise / NOISE, 1 if (draws.block > 1) else 1 / 3, 4))
            if change < 1.5 and (change > 0.6 or min(draws.particles) * change < FEWEST_PARTICLES):
                return
            if change > 1 and self.predicted_cost(draws) > self.budget:
                return
            # Noise that the pilot did not foresee comes from the hidden state's history, not from any one row.
            particles = np.array(draws.particles)
            draws.particles = whole(particles * change if change < 1 else particles + (change - 1) * particles.mean())

    @property
    def budget(self) -> float:
        return self.options.exact_budget if self.options.method == "auto" else math.inf

    def is_finished(self, draws: Draws) -> bool:
        return draws.ess >= self.options.ess and len(draws.points) >= _FEWEST_BLOCKS * draws.block

    def add_round(self, draws: Draws) -> None:
        streams = self.streams.child("round", 1000 * draws.restarts + len(draws.sizes))
        done, target = len(draws.points), self.options.ess
        missing = max(1.05 * done * (target / max(draws.ess, 1) - 1), _FEWEST_BLOCKS * draws.block - done)
        wanted = min(1.5 * done, missing) if done else max(200, min(target / 4, 1000))
        size = draws.block * math.ceil(max(100, min(wanted, _LONGEST_ROUND / draws.effort.cost)) / draws.block)

        points = draws.proposals[-1].sample(streams, size)
        log_likelihoods, states = self.likelihood.estimate(draws.effort, streams, self.scale.from_free(points))
        draws.sizes.append(size)
        draws.points = np.concatenate([draws.points, points]) if done else points
        draws.states = np.concatenate([draws.states, states]) if done else states
        draws.log_targets = np.append(draws.log_targets, self.problem.prior.log_density_free(points) + log_likelihoods)
        pooled = [
            np.log(count / len(draws.points)) + one.log_density(draws.points)
            for count, one in zip(draws.sizes, draws.proposals)
        ]
        draws.log_weights = draws.log_targets - log_sum(np.array(pooled), axis=0)
        if not self.is_finished(draws):
            self.adapt(draws)

    def adapt(self, draws: Draws) -> None:
        """Refit the proposal. Degenerate weights are tempered first, so it moves in steps it can be sure of."""
        least = 20 + 10 * draws.points.shape[1]
        usable = np.isfinite(draws.log_weights).sum() > 2 * least
        proposal = (
            fit_mixture(draws.points, flatten_weights(draws.log_weights, least), widen=1.05)
            if usable
            else draws.proposals[-1]
        )
        draws.proposals.append(proposal)
        if len(draws.points) < 10 * max(self.options.ess, 300) or draws.ess > 0.02 * len(draws.points):
            return
        if draws.restarts == 2:
            raise FitError(
                f"The exact method's weights stay degenerate: {len(draws.points):,} draws gave an ESS of "
                f"{draws.ess:.0f}. The posterior may "
                "have separate modes or too many parameters for the data. Use method liu-west, or tighten the priors."
            )
        # A good proposal has had time to emerge, so the likelihood's noise is the likely cause: start afresh with less.
        fresh = Draws(
            draws.stages, whole(4 * np.array(draws.particles)), draws.block, [proposal], restarts=draws.restarts + 1
        )
        vars(draws).update(vars(fresh))
