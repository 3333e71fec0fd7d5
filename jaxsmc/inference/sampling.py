"""The exact method's draws: importance sampling squared (Tran, Scharth, Pitt and Kohn 2014).

With θ drawn from a proposal q, and L̂ an unbiased estimate of its likelihood, the weight

    w = p(θ) L̂(θ) / q(θ)

has the mean that the true likelihood would give. So the weighted draws have Monte Carlo error only, whatever shaped q,
and the mean weight is an unbiased evidence. The likelihood's effort never changes here. Only q does, between rounds.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpyro import diagnostics

from jaxsmc.errors import FitError
from jaxsmc.inference.chains import Chains, Hamiltonian, Turns, log_normal
from jaxsmc.inference.cloud import Cloud
from jaxsmc.inference.importance import Draws
from jaxsmc.inference.mixture import DEFENSIVE_SHARE, Blend
from jaxsmc.inference.updating import Weighed
from jaxsmc.likelihoods.interface import Effort, Likelihood
from jaxsmc.problem.priors import JointPrior
from jaxsmc.runtime.random_streams import Streams

LONGEST_ROUND = 30.0  # modelled seconds, so that checkpoints come often enough
WORTH_KEEPING = 100  # an exact ESS that is better than an approximate answer, and may overrun the budget
HOPELESS = 5  # budgets for that ESS, past which the draws neither start nor go on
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
    """Rounds of draws from an adapted mixture, each weighed by the true likelihood."""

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
            spent = len(draws) * effort.cost
            # While one heavy weight holds the ESS down, it grows as the square of the draws.
            overrun = HOPELESS if spent * math.sqrt(least) < HOPELESS * budget * math.sqrt(draws.ess) else 2
            seconds = budget * (overrun if draws.ess < least else 1) - spent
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
        if not draws or (refitted := draws.refit(self.prior.spread)) is None:
            return self.first
        share = (1 - DEFENSIVE_SHARE) * len(draws) / (len(draws) + 3 * (len(self.prior.priors) + 1) ** 2)
        return Blend([refitted, *self.first.parts], np.append(share, (1 - share) * self.first.shares))

    def _with_round(self, draws: Draws, size: int) -> Draws:
        proposal, streams = self._proposal(draws), self.streams.child("round", len(draws.sizes))
        points = proposal.sample(streams, size)
        return draws.with_round(
            proposal, points, **self._estimated(draws, streams, points, proposal.log_density(points))
        )

    def _estimated(
        self, draws: Draws, streams: Streams, points: np.ndarray, log_proposals: np.ndarray
    ) -> dict[str, Any]:
        values, log_priors = self.prior.scale.from_free(points), self.prior.log_density_free(points)
        found = self.likelihood.estimate(self.effort, streams, values, self.paths, log_priors - log_proposals)
        columns = {"blocks": len(draws) + np.arange(len(points)) // self.effort.block, "states": found.states}
        columns |= {"truncations": found.truncations} | ({} if found.paths is None else {"paths": found.paths})
        columns |= dict(zip(("unit_values", "unit_states"), found.units or ()))
        return columns | {"log_targets": log_priors + found.log_likelihoods}

    def weighed(self, draws: Draws) -> Weighed:
        columns = draws.columns
        cloud = Cloud(self.prior.scale.from_free(draws.points), columns["states"], draws.log_weights)
        units = tuple(columns[name] for name in ("unit_values", "unit_states") if name in columns)
        return Weighed(cloud, columns["blocks"], columns["truncations"], units)


@dataclass(frozen=True, kw_only=True)
class ChainSampler(Sampler):
    """The same, with NUTS's chains as the proposal."""

    hamiltonian: Hamiltonian
    chains: Chains

    def _with_round(self, draws: Draws, size: int) -> Draws:
        streams, block, count = self.streams.child("round", len(draws)), self.effort.block, self.hamiltonian.chains
        length = block * math.ceil(max(size / count, 8) / block)
        chains, turns = self.hamiltonian.run(draws.proposals[0] if draws else self.chains, streams, length)
        flat = Turns(*(array.reshape(-1, *array.shape[2:]) for array in turns))
        columns = self._estimated(draws, streams, flat.points, flat.log_densities)
        columns |= {
            "points": flat.points,
            "log_proposals": flat.log_densities[:, None],
            "is_divergent": flat.is_divergent,
        }
        columns |= {"chains": np.arange(count).repeat(length), "over_normal": flat.heights - log_normal(flat.white)}
        return draws.continued(chains, columns)

    def weighed(self, draws: Draws) -> Weighed:
        """A block is a stretch of one chain that is long beside its memory."""
        found, columns, places = super().weighed(draws), draws.columns, draws.by_chain(np.arange(len(draws)))
        memory = float(draws.autocorrelation_times.max())
        length = self.effort.block * math.ceil(min(5 * memory, len(draws) / 16) / self.effort.block)
        blocks, streams = np.argsort(places.ravel()) // length, self.streams.child("bridge")
        level, error = self.hamiltonian.log_evidence(self.chains.frame, columns["over_normal"][places], streams)
        report = {
            "count": len(places),
            "draws": len(draws),
            "divergences": int(columns["is_divergent"].sum()),
            "r_hat": float(np.max(np.nan_to_num(diagnostics.split_gelman_rubin(draws.points[places]), nan=np.inf))),
            "ess": len(draws) / memory,
            "bridge_se": error,
        }
        log_ratios = self.prior.log_density_free(draws.points) - columns["log_proposals"][:, 0]
        cloud = replace(found.cloud, log_weights=found.cloud.log_weights + level)
        return found._replace(cloud=cloud, blocks=blocks, chains=report, log_ratios=log_ratios)
