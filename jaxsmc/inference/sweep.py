"""A pass over the rows, by Liu-West or by a likelihood with no noise: the posterior after each, and what it took."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from jaxsmc import limits
from jaxsmc.inference.cloud import Cloud
from jaxsmc.problem.binding import Problem
from jaxsmc.results.quantities import with_derived
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.simulation.event_cap import is_tight
from jaxsmc.simulation.proposals import Proposal
from jaxsmc.weights import moments, normalise, resample

MOMENT_FILTER = "moment-filter"  # in a step, in place of a proposal
_SNAPSHOT_SIZE = 400


@dataclass(frozen=True, kw_only=True)
class Step:
    """One row, as `Estimate.steps` reports it. The defaults are for a row that was solved, and not simulated."""

    time: float = 0.0
    series: int = 0
    ess: float
    proposal: str
    log_likelihood: float
    candidates: int
    simulations: int = 0
    events: int = 0
    cost: float = 0.0
    coupled: bool = False
    steering: list[float] | None = None  # the strength and the power
    capped: int = 0
    event_cap: int = limits.DEFAULT_MAX_EVENTS // 100
    longest_path: int = 0
    parents: float | None = None
    tempered: bool = False
    # Programs may read these two, and only runs of stored formats 1 and 2 set them.
    blind_lead: float = 0.0
    trimmed: float = 0.0
    mean: dict[str, float] = field(default_factory=dict)
    sd: dict[str, float] = field(default_factory=dict)

    def used(self, kind: type[Proposal]) -> bool:
        return self.proposal == kind.name

    @property
    def may_be_cut(self) -> bool:
        """Whether the event cap may have stopped paths that matter."""
        return bool(self.capped and is_tight(self.event_cap, self.longest_path))


@dataclass
class Sweep:
    """The state after the rows taken in so far. It is all that a checkpoint needs."""

    cloud: Cloud | None = None
    log_evidence: float = 0.0
    steps: list[Step] = field(default_factory=list)
    # After each row: equally weighted particles, and the moments on the scale of the jitter.
    trail: list[dict[str, np.ndarray]] = field(default_factory=list)

    @property
    def has_states(self) -> bool:
        """The moment filter leaves none, so no simulation can carry its sweep on."""
        return bool(self.steps) and self.steps[0].proposal != MOMENT_FILTER

    @property
    def is_tempered(self) -> bool:
        return any(step.tempered for step in self.steps)

    def copy(self) -> "Sweep":
        return replace(self, steps=list(self.steps), trail=list(self.trail))

    def to_plain(self) -> dict[str, Any]:
        return {**vars(self), "cloud": self.cloud and asdict(self.cloud), "steps": [vars(one) for one in self.steps]}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Sweep":
        cloud, steps = plain["cloud"] and Cloud(**plain["cloud"]), [Step(**one) for one in plain["steps"]]
        return cls(cloud, plain["log_evidence"], steps, plain["trail"])

    def record(
        self, problem: Problem, streams: Streams, cloud: Cloud, step: Step, most_draws: int = _SNAPSHOT_SIZE
    ) -> None:
        """The step is given its time, and the cloud's moments."""
        interval, weights = problem.intervals[len(self.steps)], normalise(cloud.log_weights)
        quantities = with_derived(problem.model, cloud.values)
        mean, covariance = moments(np.array(list(quantities.values())).T, weights)
        means, sds = (dict(zip(quantities, one.tolist())) for one in (mean, np.sqrt(np.diag(covariance))))
        free_mean, free_covariance = moments(problem.prior.scale.to_free(cloud.values), weights)
        # The variance of the cloud's mean, as a share of the cloud's: systematic resampling spares most of 1/n.
        noise = np.array(np.sum(weights**2) - 0.75 / step.candidates)
        chosen = resample(weights, min(most_draws, _SNAPSHOT_SIZE), streams.uniform())
        self.cloud, self.log_evidence = cloud, self.log_evidence + step.log_likelihood
        self.steps.append(replace(step, time=interval.time, series=interval.series, mean=means, sd=sds))
        self.trail.append(
            {
                "values": cloud.values[chosen],
                "states": cloud.states[chosen],
                "mean": free_mean,
                "covariance": free_covariance,
                "noise": noise,
            }
        )
