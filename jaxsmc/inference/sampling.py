"""The exact method's draws: importance sampling squared (Tran, Scharth, Pitt and Kohn 2014).

With θ drawn from a proposal q, and L̂ an unbiased estimate of its likelihood, the weight

    w = p(θ) L̂(θ) / q(θ)

has the mean that the true likelihood would give. So the weighted draws have Monte Carlo error only, whatever shaped q,
and the mean weight is an unbiased evidence. The likelihood's effort never changes here. Only q does, between rounds.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from jaxsmc.errors import FitError
from jaxsmc.inference.importance import Draws
from jaxsmc.inference.mixture import DEFENSIVE_SHARE, Blend
from jaxsmc.likelihoods.interface import Effort, Likelihood
from jaxsmc.problem.priors import JointPrior
from jaxsmc.runtime.random_streams import Streams

LONGEST_ROUND = 30.0  # modelled seconds, so that checkpoints come often enough
WORTH_KEEPING = 100  # an exact ESS that is better than an approximate answer, and may take twice the budget
TELLING_ESS = 40  # with less, an ESS may be far overstated
_FEWEST_BLOCKS = 40  # enough for their spread to give a standard error
POOR, _DEGENERATE = 4, 40  # times the draws that the pilots forecast


def no_likelihood() -> FitError:
    return FitError(
        "No parameter vector gave the data any likelihood. Check the rows against the reactions, or "
        "allow for noise in [observe]."
    )


@dataclass(frozen=True)
class Sampler:
    prior: JointPrior
    likelihood: Likelihood
    effort: Effort
    first: Blend  # the first round's proposal
    streams: Streams
    paths: bool = False  # whether each draw keeps a whole hidden path

    def draws_needed(self, draws: Draws, ess: float) -> float:
        """Beyond these. The pilots' forecast counts as a few effective draws."""
        efficiency = (draws.ess + 10) / (len(draws) + 10 / self.effort.efficiency)
        return max((ess - draws.ess) / efficiency, _FEWEST_BLOCKS * self.effort.block - len(draws), 0)

    def cost(self, draws: Draws, ess: float) -> float:
        """In modelled seconds, of these draws and of those still needed."""
        return (len(draws) + self.draws_needed(draws, ess)) * self.effort.cost

    def rounds(self, draws: Draws, ess: float, budget: float, patience: float = _DEGENERATE) -> Iterator[Draws]:
        """Until the ESS is reached, the budget is spent, or the weights prove degenerate."""
        effort, least = self.effort, max(WORTH_KEEPING, self.effort.least_ess)
        while needed := self.draws_needed(draws, ess):
            seconds = budget * (1 + (draws.ess < least)) - len(draws) * effort.cost
            if draws and (seconds <= 0 or len(draws) * effort.efficiency > patience * max(ess, least)):
                break
            # One heavy weight can make the rest seem long, so a round at most doubles the draws.
            wanted = min(max(len(draws), 100 + 20 * len(self.prior.priors)), max(1.03 * needed, ess / 20))
            affordable = np.clip(seconds, LONGEST_ROUND / 3, LONGEST_ROUND) / effort.cost
            blocks = 2 * math.ceil(min(wanted, max(16, affordable)) / effort.block / 2)  # in pairs, for two cores
            yield (draws := self._with_round(draws, blocks * effort.block))
            if not draws.ess and len(draws) > 30 * least:
                break
        if not draws.ess:
            raise no_likelihood()

    def _proposal(self, draws: Draws) -> Blend:
        """A mixture fitted to the draws takes the lead, as they become many enough for its size."""
        if not draws or (refitted := draws.refit(self.first.parts[0].transport)) is None:
            return self.first
        share = (1 - DEFENSIVE_SHARE) * len(draws) / (len(draws) + 3 * (len(self.prior.priors) + 1) ** 2)
        return Blend([refitted, *self.first.parts], np.append(share, (1 - share) * self.first.shares))

    def _with_round(self, draws: Draws, size: int) -> Draws:
        proposal, streams = self._proposal(draws), self.streams.child("round", len(draws.sizes))
        points = proposal.sample(streams, size)
        values, log_priors = self.prior.scale.from_free(points), self.prior.log_density_free(points)
        log_ratios = log_priors - proposal.log_density(points)
        found = self.likelihood.estimate(self.effort, streams, values, self.paths, log_ratios)
        columns = {"blocks": len(draws) + np.arange(size) // self.effort.block, "states": found.states}
        columns |= {"truncations": found.truncations} | ({} if found.paths is None else {"paths": found.paths})
        columns |= dict(zip(("unit_values", "unit_states"), found.units or ()))
        return draws.with_round(proposal, points, log_priors + found.log_likelihoods, **columns)
