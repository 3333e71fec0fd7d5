"""Sequential Monte Carlo with Liu and West's jitter: the paper's method, one row after another."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxsmc.inference.liu_west.assimilation import assimilate
from jaxsmc.inference.liu_west.candidates import CloudSource, PriorSource, Source
from jaxsmc.inference.liu_west.jitter import default_smoothing
from jaxsmc.inference.liu_west.pool import Pool
from jaxsmc.inference.liu_west.row import Row
from jaxsmc.inference.sweep import Step, Sweep
from jaxsmc.problem.binding import Problem
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.simulation.options import Options
from jaxsmc.simulation.proposals import Blind, Steered
from jaxsmc.simulation.simulator import Counts, Simulator
from jaxsmc.simulation.steering_tuner import SteeringTuner

# Errors in the cloud's shape and hidden state also reach the means; over seeds they about double the spread.
_UNMODELLED_ERROR = 2


def take_next_row(
    problem: Problem,
    simulator: Simulator,
    streams: Streams,
    options: Options,
    sweep: Sweep,
    on_batch: Callable[[], None],
) -> None:
    interval, proposal, before = problem.intervals[len(sweep.steps)], options.named_proposal, replace(simulator.counts)
    source: Source
    if sweep.cloud is None:
        source = PriorSource(problem, interval)
        if len(problem.intervals) > 1 and not (options.may_guide and source.can_scout):
            proposal = Blind()  # as the paper found, steering draws from the prior only spreads their weights
    else:
        smoothing = options.smoothing or default_smoothing(options.ess, len(problem.system.varying))
        source = CloudSource(problem, interval, sweep.cloud, smoothing)
    last, steering = sweep.steps[-1] if sweep.steps else None, options.steering
    tuner = SteeringTuner(*(last.steering if last and last.steering else (steering.strength, steering.power)))
    row = Row(
        simulator,
        interval,
        source,
        streams.child("row", len(sweep.steps)),
        options,
        proposal,
        longest_path=last.longest_path if last else 0,
        speed=problem.speed if options.coupling else None,
        tuner=tuner if steering.tune else None,
        after_wild=sweep.is_tempered,
        on_batch=on_batch,
    )
    pool = assimilate(row)
    sweep.record(problem, row.streams, pool.cloud(), _step(pool, simulator.counts.since(before)))


def _step(pool: Pool, spent: Counts) -> Step:
    tuner = pool.row.tuner or pool.row.options.steering
    return Step(
        ess=pool.ess,
        simulations=spent.simulations,
        events=spent.events,
        proposal=pool.proposal.name,
        coupled=pool.proposal.coupled,
        steering=[tuner.strength, tuner.power] if isinstance(pool.proposal, Steered) else None,
        log_likelihood=pool.log_likelihood,
        capped=pool.counts.capped,
        event_cap=pool.row.cap,
        longest_path=pool.longest_path,
        parents=pool.parent_size,
        tempered=pool.tempered,
        candidates=pool.candidates,
        cost=pool.counts.cost,
    )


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
        evidence_error += 1 / step.ess + (distance + np.trace(change @ change) / 2) * then["noise"]
    return _UNMODELLED_ERROR**2 * np.diag(mean_error) / np.maximum(np.diag(final), 1e-300), float(
        np.sqrt(evidence_error)
    )
