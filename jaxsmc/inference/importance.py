"""Adaptive importance sampling. Round r draws n_r points from a proposal q_r that was fitted to the earlier rounds.

To fit the next proposal, all the points are pooled under the mixture of the proposals (Cornuet, Marin, Mira and Robert
2012), with the weights π(θ) / Σ_r (n_r / n) q_r(θ). Those are steady but too low, as each later proposal has been
raised at the very points that it was fitted to. So a result weighs each point by the proposal that drew it,

    w(θ) = λ_r π(θ) / q_r(θ),    Σ n_r λ_r = n,

where λ_r is less for a round with a poorer proposal (Delyon and Portier 2018).
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxsmc.inference.mixture import Blend, Mixture, fit_mixture
from jaxsmc.inference.transport import fit_transport
from jaxsmc.plain import storable
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.weights import chain_ess, effective_size, flatten_weights, log_sum, normalise

_MOST_ROUNDS, _GOOD_EFFICIENCY, _POOR_EFFICIENCY = 8, 0.5, 0.15
_TRANSPORTED = range(5, 31)  # unknowns. With fewer a mixture follows a ridge alone; with more the map is slow to fit


@storable
@dataclass(frozen=True)
class Draws:
    """The points of every round so far, with the proposals that they came from."""

    proposals: list[Any] = field(default_factory=list)
    sizes: list[int] = field(default_factory=list)
    # By draw: points on the unconstrained scale, log_targets, log_proposals [draw, round], and the caller's own.
    columns: Mapping[str, np.ndarray] = field(default_factory=dict)

    def __len__(self) -> int:
        return sum(self.sizes)

    @property
    def points(self) -> np.ndarray:
        return self.columns["points"]

    @functools.cached_property
    def log_mixture(self) -> np.ndarray:
        """The density of all the proposals together."""
        return log_sum(self.columns["log_proposals"] + np.log(self.sizes), axis=1) - np.log(len(self))

    @property
    def pooled_log_weights(self) -> np.ndarray:
        return self.columns["log_targets"] - self.log_mixture

    @functools.cached_property
    def log_weights(self) -> np.ndarray:
        log_proposals, pooled = self.columns["log_proposals"], self.pooled_log_weights
        if not np.isfinite(pooled).any():
            return pooled
        # With log-normal weights, a proposal's efficiency is exp(-2 KL).
        log_shares = 2 * normalise(pooled) @ log_proposals
        log_shares -= log_sum(log_shares + np.log(self.sizes)) - np.log(len(self))
        rounds = np.repeat(np.arange(len(self.sizes)), self.sizes)
        return self.columns["log_targets"] - log_proposals[np.arange(len(self)), rounds] + log_shares[rounds]

    @property
    def ess(self) -> float:
        own = effective_size(self.log_weights) if self.sizes else 0.0
        return own / (1 + own * float(self.autocorrelation_times.mean() - 1) / max(len(self), 1))

    def by_chain(self, column: np.ndarray) -> np.ndarray:
        """[chain, turn, ...]."""
        order = np.argsort(chains := self.columns["chains"], kind="stable")
        return column[order].reshape(chains.max() + 1, -1, *column.shape[1:])

    @functools.cached_property
    def autocorrelation_times(self) -> np.ndarray:
        """Of each unknown; they are 1 for independent draws."""
        if "chains" not in self.columns:
            return np.ones(1)
        return np.asarray(len(self) / chain_ess(self.by_chain(self.points)))

    def continued(self, chains: Any, columns: dict[str, np.ndarray]) -> "Draws":
        """With more draws from the same chains, whose density is known but for a constant."""
        columns = {name: np.concatenate([self.columns.get(name, new[:0]), new]) for name, new in columns.items()}
        return Draws([chains], [len(columns["points"])], columns)

    def with_round(
        self, proposal: Mixture | Blend, points: np.ndarray, log_targets: np.ndarray, **more: np.ndarray
    ) -> "Draws":
        """`points` is [draw, unknown], from `proposal`."""
        proposals, sizes = [*self.proposals, proposal], [*self.sizes, len(points)]
        log_proposals = np.column_stack([proposal.log_density(points) for proposal in proposals])
        columns = {"points": points, "log_targets": log_targets, "log_proposals": log_proposals, **more}
        if self.sizes:
            added = np.column_stack([self.columns["log_proposals"], proposal.log_density(self.points)])
            earlier = {**self.columns, "log_proposals": added}
            columns = {name: np.concatenate([earlier[name], column]) for name, column in columns.items()}
        return Draws(proposals, sizes, columns)

    def refit(self, spread: np.ndarray | None) -> Mixture | None:
        """A mixture fitted to the draws, or None if too few have any weight.

        Degenerate weights are tempered first, so that it moves in steps it can be sure of. Given the prior's
        `spread`, it has a transport map of its own: the true posterior may curve otherwise than the smooth one.
        """
        points, log_weights = self.points, self.pooled_log_weights
        least, transport = 20 + 10 * points.shape[1], None
        if np.isfinite(log_weights).sum() < 1.5 * least:
            return None
        if spread is not None and len(spread) in _TRANSPORTED:
            tempered = flatten_weights(log_weights, min(3 * len(spread) ** 2, len(points) / 5))
            transport = fit_transport(points, tempered, spread)
        return fit_mixture(points, flatten_weights(log_weights, least), widen=1.05, transport=transport)


def adapted(
    proposal: Mixture,
    log_target: Callable[[np.ndarray], np.ndarray],
    streams: Streams,
    size: int,
    spread: np.ndarray | None = None,
    most_draws: float = np.inf,
) -> Mixture:
    """A proposal for a cheap target, after rounds of about `size` draws that go on while they improve it."""
    draws, last = Draws(), 0.0
    for _ in range(_MOST_ROUNDS):
        points = proposal.sample(streams, size)
        log_targets = log_target(points)
        efficiency = effective_size(log_targets - proposal.log_density(points)) / size
        draws = draws.with_round(proposal, points, log_targets)
        proposal = draws.refit(spread) or proposal
        has_settled = efficiency > _GOOD_EFFICIENCY or _POOR_EFFICIENCY < efficiency < 1.2 * last
        if len(draws) >= most_draws or (
            has_settled and effective_size(draws.pooled_log_weights) > 200 + 6 * points.shape[1] ** 2
        ):
            break
        # A thin, curved ridge needs many components, and so many draws to fit them to.
        size, last = int(size * (1.3 if efficiency < _POOR_EFFICIENCY else 1)), efficiency
    return proposal
