"""The exact method's step: importance sampling squared (Tran, Scharth, Pitt and Kohn 2014).

With θ drawn from a proposal q, and L̂ an unbiased estimate of its likelihood, the weight

    w = p(θ) L̂(θ) / q(θ)

has the mean that the true likelihood would give. So the weighted draws have Monte Carlo error only, whatever shaped q,
and the mean weight is an unbiased evidence. `exact_tuning` chooses q, the likelihood's effort and the rounds' sizes.
"""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from jaxsmc.inference.correction import LinearCorrection, fit_correction
from jaxsmc.inference.importance import Draws
from jaxsmc.inference.mixture import Mixture
from jaxsmc.likelihoods.interface import Effort, Likelihood, Surrogate
from jaxsmc.problem.priors import JointPrior
from jaxsmc.runtime.random_streams import Streams

_STATE_VERSION = 5
DEFENSIVE_SHARE = 0.13  # of the draws, that stay with the sources once a better proposal leads (Hesterberg 1995)
_WORTH_CORRECTING = 4  # times the surrogate's cost


@dataclass(frozen=True)
class Target:
    prior: JointPrior
    likelihood: Likelihood
    surrogate: Surrogate | None = None
    paths: bool = False  # whether each draw keeps a whole hidden path


@dataclass(frozen=True)
class ExactState:
    sources: list[Mixture]  # guesses at the posterior, the best first
    shares: list[float]
    adapted: Mixture | None = None  # a proposal that has replaced their blend
    effort: Effort | None = None
    is_stale: bool = False  # whether the effort must be tuned again
    draws: Draws = field(default_factory=Draws)
    spent: float = 0.0  # modelled seconds
    efficiency: float | None = None  # the ESS for each draw, once it has been measured
    best_ess: float = 0.0  # after any round
    pilots: int = 0
    retunings: int = 0
    restarts: int = 0
    tuned_at: int = 0  # the number of draws then
    adapted_at: int = 0
    audited: int = 0
    tuned_within: np.ndarray | None = None  # the least and most of each coordinate among the points tuned for

    @property
    def proposal(self) -> Mixture:
        return self.adapted or Mixture.blend(self.sources, self.shares)

    def led_by(self, proposal: Mixture | None) -> "ExactState":
        if proposal is None:
            return self
        shares = [*(DEFENSIVE_SHARE * one for one in self.shares), 1]
        return replace(self, adapted=Mixture.blend([*self.sources, proposal], shares))

    @property
    def settled(self) -> Effort | None:
        """The effort, unless more tuning is wanted."""
        return None if self.is_stale else self.effort

    @property
    def correction(self) -> LinearCorrection | None:
        columns = self.draws.columns
        if not columns:
            return None
        return fit_correction(self.sources[0], self.draws.points, columns["log_gaps"], columns["log_targets"])

    def to_plain(self) -> dict[str, Any]:
        effort = self.effort and self.effort.to_plain()
        return asdict(replace(self, effort=None)) | {"effort": effort, "version": _STATE_VERSION}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "ExactState | None":
        """None for a state that was stored with other fields or columns, so that the exact method starts again."""
        if plain.get("version") != _STATE_VERSION:
            return None
        rebuilt: dict[str, Any] = {
            "sources": [Mixture.from_plain(one) for one in plain["sources"]],
            "adapted": plain["adapted"] and Mixture.from_plain(plain["adapted"]),
            "effort": plain["effort"] and Effort.from_plain(plain["effort"]),
            "draws": Draws.from_plain(plain["draws"]),
        }
        return cls(**{name: one for name, one in plain.items() if name != "version"} | rebuilt)


def surrogate_cost(target: Target, effort: Effort) -> float:
    """Of each draw. It is 0 where no correction is made: for pools, or where estimates are about as cheap."""
    cost = target.surrogate.cost if target.surrogate else 0.0
    return cost if effort.block == 1 and effort.cost > _WORTH_CORRECTING * cost else 0.0


def step(target: Target, state: ExactState, streams: Streams, size: int) -> ExactState:
    """The state with a further round of so many draws."""
    prior, effort, proposal = target.prior, state.effort, state.proposal
    assert effort is not None
    points, cost = proposal.sample(streams, size), surrogate_cost(target, effort)
    values, log_priors = prior.scale.from_free(points), prior.log_density_free(points)
    found = target.likelihood.estimate(effort, streams, values, target.paths, log_priors - proposal.log_density(points))
    smooth = target.surrogate.by_row(values).sum(axis=1) if cost and target.surrogate else np.nan
    columns = {"states": found.states, "truncations": found.truncations, "paths": found.paths}
    columns |= dict(zip(("unit_values", "unit_states"), found.units or ()))
    draws = state.draws.with_round(
        proposal,
        points,
        log_priors + found.log_likelihoods,
        blocks=len(state.draws) + np.arange(size) // effort.block,
        log_gaps=found.log_likelihoods - np.where(smooth > -np.inf, smooth, np.nan),
        **{name: one for name, one in columns.items() if one is not None},
    )
    spent = state.spent + size * (effort.cost + cost)
    return replace(state, draws=draws, spent=spent, best_ess=max(state.best_ess, draws.ess))
