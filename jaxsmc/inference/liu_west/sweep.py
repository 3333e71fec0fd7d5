"""Sequential Monte Carlo with Liu and West's jitter: the paper's method, one row at a time."""

import functools
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from jaxsmc.inference.cloud import Cloud
from jaxsmc.inference.liu_west.assimilation import assimilate
from jaxsmc.inference.liu_west.candidates import CloudSource, PriorSource, Source
from jaxsmc.inference.liu_west.jitter import default_smoothing
from jaxsmc.inference.liu_west.pool import Pool
from jaxsmc.inference.liu_west.propagator import Propagator
from jaxsmc.inference.liu_west.row import Row
from jaxsmc.problem.binding import Problem
from jaxsmc.results.quantities import with_derived
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.simulation.options import Options
from jaxsmc.simulation.proposals import Guided, Steered
from jaxsmc.simulation.simulator import Counts, Simulator
from jaxsmc.simulation.steering_tuner import SteeringTuner
from jaxsmc.weights import moments, normalise, resample

_SNAPSHOT_SIZE = 400
_RETIRED = {"blind_lead": 0.0, "trimmed": 0.0}  # fields of a step that programs may read, and old runs may have set
# Errors in the cloud's shape and hidden state also reach the means; over seeds they about double the spread.
_UNMODELLED_ERROR = 2


@dataclass
class Sweep:
    """The state after the rows taken in so far. It is all that a checkpoint needs."""

    cloud: Cloud | None = None
    log_evidence: float = 0.0
    steps: list[dict[str, Any]] = field(default_factory=list)
    # After each row: equally weighted particles, and the moments on the scale of the jitter.
    trail: list[dict[str, np.ndarray]] = field(default_factory=list)

    def copy(self) -> "Sweep":
        return replace(self, steps=list(self.steps), trail=list(self.trail))

    def to_plain(self) -> dict[str, Any]:
        return {**vars(self), "cloud": self.cloud and asdict(self.cloud)}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Sweep":
        return cls(**{**plain, "cloud": plain["cloud"] and Cloud(**plain["cloud"])})

    def record(
        self,
        problem: Problem,
        streams: Streams,
        cloud: Cloud,
        details: dict[str, Any],
        most_draws: int = _SNAPSHOT_SIZE,
    ) -> None:
        interval, weights = problem.intervals[len(self.steps)], normalise(cloud.log_weights)
        quantities = with_derived(problem.model, cloud.values)
        mean, covariance = moments(np.array(list(quantities.values())).T, weights)
        free_mean, free_covariance = moments(problem.prior.scale.to_free(cloud.values), weights)
        # The variance of the cloud's mean, as a share of the cloud's: systematic resampling spares most of 1/n.
        noise = np.array(np.sum(weights**2) - 0.75 / details["candidates"])
        chosen = resample(weights, min(most_draws, _SNAPSHOT_SIZE), streams.uniform())
        self.cloud, self.log_evidence = cloud, self.log_evidence + details["log_likelihood"]
        self.steps.append(
            {
                "time": interval.time,
                "series": interval.series,
                **_RETIRED,
                **details,
                "mean": dict(zip(quantities, mean.tolist())),
                "sd": dict(zip(quantities, np.sqrt(np.diag(covariance)).tolist())),
            }
        )
        self.trail.append(
            {
                "values": cloud.values[chosen],
                "states": cloud.states[chosen],
                "mean": free_mean,
                "covariance": free_covariance,
                "noise": noise,
            }
        )


def compile_guide_ahead(problem: Problem, simulator: Simulator, options: Options, values: np.ndarray) -> None:
    """`values` is a few parameter vectors."""
    interval = replace(problem.intervals[-1], opening=None, earlier=())
    cloud = Cloud(values, np.ones((len(values), len(interval.kept)), np.int32), np.zeros(len(values)))
    source = CloudSource(problem, interval, cloud, 1.0)
    pool = Pool(Row(simulator, interval, source, Streams(0), options), Guided())
    assert isinstance(pool.propagator, Propagator)
    pool.propagator.compile_ahead(source.ancestors(simulator.workers, None))


def take_next_row(
    problem: Problem,
    simulator: Simulator,
    streams: Streams,
    options: Options,
    sweep: Sweep,
    on_batch: Callable[[], None],
    fill: Callable[[Callable[[Options], Row]], Pool] | None = None,
) -> None:
    """`fill` may gather the particles in its own way, from the row under any options."""
    row = functools.partial(_row, problem, simulator, streams.child("row", len(sweep.steps)), sweep, on_batch)
    before = replace(simulator.counts)
    pool = fill(row) if fill else assimilate(row(options))
    sweep.record(problem, pool.row.streams, pool.cloud(), _details(pool, simulator.counts.since(before)))


def _row(
    problem: Problem,
    simulator: Simulator,
    streams: Streams,
    sweep: Sweep,
    on_batch: Callable[[], None],
    options: Options,
) -> Row:
    interval = problem.intervals[len(sweep.steps)]
    source: Source
    if sweep.cloud is None:
        source = PriorSource(problem, interval)
        if options.may_guide and interval.duration and not (interval.earlier or interval.ends_in_event):
            source.scout(simulator, streams)
        elif len(problem.intervals) > 1:
            # As the paper found, steering draws from the prior only spreads their weights.
            options = replace(options, proposal="blind")
    else:
        smoothing = options.smoothing or default_smoothing(options.ess, len(problem.system.varying))
        source = CloudSource(problem, interval, sweep.cloud, smoothing)
    last: dict[str, Any] = sweep.steps[-1] if sweep.steps else {"longest_path": 0, "steering": None}
    tuner = SteeringTuner(*(last["steering"] or (options.steering.strength, options.steering.power)))
    return Row(
        simulator,
        interval,
        source,
        streams,
        options,
        last["longest_path"],
        speed=problem.speed if options.coupling else None,
        tuner=tuner if options.steering.tune else None,
        has_learnt=any(step["proposal"] == "learnt" for step in sweep.steps),
        after_wild=any(step.get("tempered") for step in sweep.steps),
        on_batch=on_batch,
    )


def _details(pool: Pool, spent: Counts) -> dict[str, Any]:
    tuner = pool.row.tuner or pool.row.options.steering
    return {
        "ess": pool.ess,
        "simulations": spent.simulations,
        "events": spent.events,
        "proposal": pool.proposal.name,
        "coupled": pool.proposal.coupled,
        "steering": [tuner.strength, tuner.power] if isinstance(pool.proposal, Steered) else None,
        "log_likelihood": pool.log_likelihood,
        "capped": pool.counts.capped,
        "event_cap": pool.row.cap,
        "longest_path": pool.longest_path,
        "parents": pool.parent_size,
        "tempered": pool.tempered,
        "candidates": pool.candidates,
        "cost": pool.counts.cost,
    }


def monte_carlo_errors(sweep: Sweep) -> tuple[np.ndarray, float]:
    """The Monte Carlo covariance of the means as a share of the posterior's, and the error of the log evidence.

    Each row's cloud misplaces its mean and covariance by what its ESS implies, and Gaussian updating carries
    that error on to the end. This leaves out the method's bias.
    """
    final_mean, final = sweep.trail[-1]["mean"], sweep.trail[-1]["covariance"]
    mean_error, evidence_error = np.zeros_like(final), 0.0
    for step, then in zip(sweep.steps, sweep.trail):
        precision = np.linalg.pinv(then["covariance"], hermitian=True)
        shift, carried = final_mean - then["mean"], final @ precision
        distance, change = shift @ precision @ shift, np.eye(len(final)) - carried
        mean_error += carried @ final * (1 + distance) * then["noise"]
        evidence_error += 1 / step["ess"] + (distance + np.trace(change @ change) / 2) * then["noise"]
    return _UNMODELLED_ERROR**2 * np.diag(mean_error) / np.maximum(np.diag(final), 1e-300), float(
        np.sqrt(evidence_error)
    )
