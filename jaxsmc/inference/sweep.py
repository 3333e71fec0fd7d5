"""A pass over the rows, by Liu-West or by tempering: the posterior after each, and what it took."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxsmc import limits
from jaxsmc.inference import tempering
from jaxsmc.inference.cloud import Cloud
from jaxsmc.likelihoods.interface import Smooth
from jaxsmc.plain import storable
from jaxsmc.problem.binding import Problem
from jaxsmc.results.quantities import with_derived
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.simulation.event_cap import is_tight
from jaxsmc.weights import effective_size, log_sum, moments, normalise, resample

_SNAPSHOT_SIZE, _KEPT_DRAWS = 400, 200_000  # after one row; and over all the rows of a history


@storable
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
    mean: dict[str, float] = field(default_factory=dict)
    sd: dict[str, float] = field(default_factory=dict)

    @property
    def may_be_cut(self) -> bool:
        """Whether the event cap may have stopped paths that matter."""
        return bool(self.capped and is_tight(self.event_cap, self.longest_path))


@storable
@dataclass
class Sweep:
    """The state after the rows taken in so far. It is all that a checkpoint needs."""

    cloud: Cloud | None = None
    log_evidence: float = 0.0
    steps: list[Step] = field(default_factory=list)
    # After each row: equally weighted particles, and the moments on the scale of the jitter.
    trail: list[dict[str, np.ndarray]] = field(default_factory=list)

    @property
    def is_tempered(self) -> bool:
        return any(step.tempered for step in self.steps)

    @property
    def history(self) -> dict[str, Any]:
        return {"steps": [vars(step) for step in self.steps], "trail": self.trail}

    def record(
        self, problem: Problem, streams: Streams, cloud: Cloud, step: Step, most_draws: int = _SNAPSHOT_SIZE
    ) -> None:
        """The step is given its time, and the cloud's moments."""
        interval, weights = problem.intervals[len(self.steps)], normalise(cloud.log_weights)
        quantities = with_derived(problem.model, cloud.values)
        mean, covariance = moments(np.array(list(quantities.values())).T, weights)
        means, sds = (dict(zip(quantities, moment.tolist())) for moment in (mean, np.sqrt(np.diag(covariance))))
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


def tempered_by_row(problem: Problem, smooth: Smooth, name: str, streams: Streams, is_noisy: bool) -> Sweep:
    """The smooth posterior after each row, with no states. It is empty if that would take long, or fails."""
    prior, sweep, rows, log_evidence = problem.prior, Sweep(), len(problem.intervals), 0.0
    count = min(tempering.population(len(prior.priors), smooth.cost, 20.0), 128 + 6 * len(prior.priors))
    if not count or smooth.by_row(prior.sample(streams, 1)).shape[1] != rows:
        return sweep

    def terms(points: np.ndarray) -> np.ndarray:
        return np.column_stack([prior.log_density_free(points), smooth.by_row(prior.scale.from_free(points))])

    for rung in tempering.rungs(terms, prior.scale.to_free(prior.sample(streams, count)), streams, 2, is_noisy):
        values = prior.scale.from_free(rung.points)
        for log_weights in rung.row_weights:
            gain = float(log_evidence + log_sum(log_weights) - np.log(count) - sweep.log_evidence)
            step = Step(ess=effective_size(log_weights), proposal=name, log_likelihood=gain, candidates=count)
            cloud = Cloud(values, np.zeros((count, 0), np.int32), log_weights)
            sweep.record(problem, streams, cloud, step, _KEPT_DRAWS // rows + 1)
        log_evidence += float(log_sum(rung.log_weights) - np.log(count))
    return sweep if len(sweep.steps) == rows else Sweep()
