"""All that a sampler may ask of a likelihood."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from jaxsmc.filters.allocation import NOISE as NOISE
from jaxsmc.likelihoods.strands import Strand
from jaxsmc.plain import storable
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.simulation.faults import LARGEST_TRUNCATION
from jaxsmc.weights import flatten_weights, log_sum, normalise

TYPICAL, AROUND = 10, 128  # vectors to tune a likelihood at; and to learn its proposal from
PROPOSAL_EFFICIENCY = 0.65  # the ESS for each draw, were the likelihood exact


@storable
@dataclass(frozen=True)
class Effort:
    """How hard a likelihood works for each estimate. Each likelihood has a subclass, with its own settings."""

    cost: float  # of one estimate, in modelled seconds
    noise: float = 0.0  # the variance of its log
    block: int = 1  # estimates in a block share their noise; blocks are independent
    most_truncation: float = LARGEST_TRUNCATION  # averaged over the posterior; with more, it must be tuned again
    missed: list[str] = field(default_factory=list)  # the rows at which a check found mass that the estimates lack
    unmet: list[str] = field(default_factory=list)  # limits that could not grow, and so make any result unreliable
    is_suspect: bool = False  # whether the draws have shown it to be worse than its pilots did
    least_ess: float = 0.0  # below which the draws may not have left the place where the likelihood was tuned

    def __init_subclass__(cls) -> None:
        storable(cls)

    @property
    def efficiency(self) -> float:
        """The ESS for each draw. Noise of variance σ² cuts it by exp(σ²) (Tran, Scharth, Pitt and Kohn 2014)."""
        return PROPOSAL_EFFICIENCY * math.exp(-min(self.noise, 10))

    def scaled(self, factor: float) -> Self:
        """With about so many times the work, as far as that can be had."""
        return self

    def times(self, factor: float, **settings: Any) -> Self:
        """With settings that multiply the work by this factor."""
        return replace(self, cost=self.cost * factor, noise=self.noise / factor, **settings)

    def pooled(self) -> "Effort":
        """For draws that matter only through their weighted sum, so that most estimates may be zero."""
        return self

    def searching(self) -> "Effort | None":
        """For estimates that rest less on the twisting function, and so can show what it misses. None if none do."""
        return None


class Typical(NamedTuple):
    """Parameter vectors to tune for. Each matters in proportion to its likelihood times exp(log_ratio)."""

    values: np.ndarray
    log_ratios: np.ndarray
    more: np.ndarray | None = None  # many more, as widely spread as those to be estimated, and in no order
    starts: np.ndarray | None = None  # a state for each of those, whose first are the typical, if the rows carry on

    @classmethod
    def at(cls, vector: np.ndarray, copies: int) -> "Typical":
        return cls(vector[None].repeat(copies, axis=0), np.zeros(copies))

    @classmethod
    def among(cls, draws: np.ndarray, starts: np.ndarray | None = None) -> "Typical":
        """From vectors that matter alike, in no order."""
        return cls(draws[:TYPICAL], np.zeros(len(draws[:TYPICAL])), draws, starts)

    @property
    def around(self) -> np.ndarray:
        return self.values if self.more is None else self.more

    def weights(self, estimates: np.ndarray) -> np.ndarray:
        """From [repeat, vector]. A stray vector is the noisiest and matters least, but no few may decide alone."""
        importance = log_sum(estimates, axis=0) + self.log_ratios
        if np.isfinite(importance).sum() < len(importance) / 3:
            return np.full(len(importance), 1 / len(importance))
        return normalise(flatten_weights(importance, len(importance) / 3))

    def noise(self, estimates: np.ndarray) -> float:
        """The variance among repeats. A gap is cut off, as one from an estimate of zero is infinite."""
        with np.errstate(invalid="ignore"):
            gaps = np.nan_to_num(np.abs(estimates[:, None] - estimates[None]), nan=np.inf)
        pairs = len(estimates) * (len(estimates) - 1)
        return float(self.weights(estimates) @ (np.minimum(gaps, 4) ** 2).sum(axis=(0, 1))) / pairs / 2


class Estimates(NamedTuple):
    """A row for each parameter vector. Weighted by the estimate, what comes with it is an exact joint draw."""

    log_likelihoods: np.ndarray  # of unbiased estimates
    states: np.ndarray  # at the last row
    truncations: np.ndarray  # from 0 to 1: how much a limit on the computation may have taken from the estimate
    paths: np.ndarray | None = None  # [vector, interval, state], if asked for
    # Under [each]: every series' own values [vector, series, name], and its last state [vector, series, state].
    units: tuple[np.ndarray, np.ndarray] | None = None
    terms: np.ndarray | None = None  # [vector, interval]: each row's part, where known; or each series'


class Likelihood(Protocol):
    def tune(self, earlier: Effort | None, streams: Streams, typical: Typical, affordable: float) -> Effort:
        """The effort to estimate with, after pilots.

        They stop early if an estimate must cost far over `affordable`. If that is 0, nothing is learnt or checked.
        """

    def estimate(
        self,
        effort: Effort,
        streams: Streams,
        values: np.ndarray,
        paths: bool = False,
        log_ratios: np.ndarray | None = None,
    ) -> Estimates:
        """`log_ratios` is as in `Typical`. It may spare work on vectors that matter little."""


class Smooth(Protocol):
    """A cheap likelihood, which need not be right."""

    @property
    def cost(self) -> float:
        """Of one vector, in modelled seconds."""

    def by_row(self, values: np.ndarray) -> np.ndarray:
        """[vector, term]. They sum to the log likelihood, and there is usually one for each interval."""

    def refine(self, values: np.ndarray) -> bool:
        """Become precise enough near these vectors, and say whether that changed anything."""

    def strands(self) -> list[Strand]:
        """For its gradient. It raises `NoGradient` if there is none."""
