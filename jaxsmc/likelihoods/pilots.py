"""How a particle filter should simulate each interval, and what that will cost, as found by pilots."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from jaxsmc.particles.assimilation import pilot_row
from jaxsmc.particles.candidates import Cloud, CloudSource
from jaxsmc.particles.pool import Pool
from jaxsmc.particles.row import Row
from jaxsmc.problem.binding import Problem
from jaxsmc.problem.intervals import Interval
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.simulation.costs import Plan, simulation_cost, table_cost
from jaxsmc.simulation.options import Options
from jaxsmc.simulation.simulator import Simulator
from jaxsmc.weights import effective_size


@dataclass(frozen=True)
class Stage:
    plan: Plan
    max_events: int
    variance: float = 1.0  # of one particle's weight, relative to its mean squared
    cost: float = 0.0  # of one particle
    fixed_cost: float = 0.0  # for each filter

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Stage":
        return cls(**{**plain, "plan": Plan(**plain["plan"])})


def pilot_stages(
    problem: Problem, simulator: Simulator, streams: Streams, options: Options, values: np.ndarray, ess: int
) -> Iterator[Stage]:
    """A stage for each interval, from a pilot filter with this ESS, run for all the rows of `values` together."""
    cloud, longest = _cloud_at(values, np.zeros(len(problem.system.state_names), np.int32)), 0
    for interval in problem.intervals:
        stage, cloud, longest = _pilot(problem, interval, simulator, streams, options, ess, cloud, longest)
        yield stage


def independent_stages(
    problem: Problem, simulator: Simulator, streams: Streams, options: Options, values: np.ndarray, ess: int
) -> list[Stage]:
    """`pilot_stages` where the data fix every interval's start, so that the pilots can run side by side."""

    def run(simulator: Simulator, index: int) -> dict[str, Any]:
        interval = problem.intervals[index]
        assert interval.known_start is not None
        # A row's budget must not count the simulations of the rows beside it.
        own = Simulator(problem.system, simulator.workers, simulator.steering)
        cloud = _cloud_at(values, interval.known_start)
        stage, _, _ = _pilot(problem, interval, own, streams.child("interval", index), options, ess, cloud, 0)
        simulator.count(own.counts)
        return asdict(stage)

    return [Stage.from_plain(one) for one in simulator.spread(run, range(len(problem.intervals)))]


def _cloud_at(values: np.ndarray, state: np.ndarray) -> Cloud:
    return Cloud(values, np.tile(state, (len(values), 1)), np.zeros(len(values)))


def _pilot(
    problem: Problem,
    interval: Interval,
    simulator: Simulator,
    streams: Streams,
    options: Options,
    ess: int,
    cloud: Cloud,
    longest_path: int,
) -> tuple[Stage, Cloud, int]:
    """The stage, and the cloud and longest path to carry on to the next interval."""
    options = replace(options, ess=ess, max_simulations=options.row_budget)
    source = CloudSource(problem, interval, cloud, 0.0)
    pool = pilot_row(Row(simulator, interval, source, streams, options, longest_path), ess)
    cloud = pool.cloud()
    # Each parameter vector, known by its first value, keeps its share as if it had a filter of its own.
    _, vector = np.unique(cloud.values[:, :1].sum(axis=1), return_inverse=True)  # a model may have no unknown
    weights = np.exp(cloud.log_weights - cloud.log_weights.max()) + 1e-300
    log_weights = np.log(weights / np.bincount(vector, weights)[vector])
    # The spread between vectors is no noise of any one filter.
    within = max(1.0, effective_size(log_weights) / effective_size(cloud.log_weights))
    return _stage(pool, within, options.proposal == "auto"), replace(cloud, log_weights=log_weights), pool.longest_path


def _stage(pool: Pool, within: float, may_go_blind: bool) -> Stage:
    """A filter's cost for a given precision grows with variance × cost, so that decides between guided and blind."""
    system, counts = pool.simulator.system, pool.counts

    def stage(plan: Plan, efficiency: float, steps: float) -> Stage:
        variance = max(1 / (within * efficiency) - 1, 0.05)
        cost = simulation_cost(system, plan, steps / counts.simulations)
        return Stage(plan, pool.recipe.max_events, variance, cost, plan.guided * table_cost(system, pool.cells))

    options = [
        stage(Plan(pool.plan.proposal, caution=pool.plan.caution), pool.ess / counts.simulations, counts.useful_steps)
    ]
    if may_go_blind and pool.plan.guided:
        options.append(stage(Plan("blind"), max(pool.blind_efficiency, 1e-300), counts.events))
    return min(options, key=lambda one: (one.variance + 0.3) * one.cost)
