"""The likelihood where the data fix every state, so that rows are independent and draws can share their paths."""

from dataclasses import dataclass

import numpy as np

from jaxsmc.likelihoods.interface import NOISE, PILOT_ESS, Effort, least_cost_particles, whole
from jaxsmc.likelihoods.pilots import independent_stages
from jaxsmc.particles.path_sharing import can_share, share_paths
from jaxsmc.problem.binding import Problem
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.simulation.options import Options
from jaxsmc.simulation.simulator import Simulator, Work

_MOST_PARTICLES_AT_ONCE = 1 << 16


def shares_paths(problem: Problem) -> bool:
    return all(can_share(problem.system, interval) for interval in problem.intervals)


@dataclass(frozen=True)
class SharedPaths:
    problem: Problem
    simulator: Simulator
    options: Options

    def plan(self, streams: Streams, typical: np.ndarray) -> Effort:
        stages = independent_stages(self.problem, self.simulator, streams, self.options, typical, PILOT_ESS)
        # A block's draws share their noise, so it must be small enough for the log evidence to be as precise as
        # the ESS suggests.
        block = int(np.clip(self.options.ess // 30, 8, 128))
        return Effort(stages, whole(least_cost_particles(stages) / min(3.0, NOISE * block / 4)), block)

    def estimate(self, effort: Effort, streams: Streams, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        root, intervals, block = Streams(streams.key()), self.problem.intervals, effort.block

        def run(simulator: Simulator, index: int) -> np.ndarray:
            interval, stage, count, keys = (
                intervals[index],
                effort.stages[index],
                effort.particles[index],
                root.child("interval", index),
            )
            assert interval.known_start is not None
            at_once, parts = block * max(1, _MOST_PARTICLES_AT_ONCE // (block * count)), []
            for some in (values[first : first + at_once] for first in range(0, len(values), at_once)):
                owner = np.repeat(np.arange(len(some)), count)
                starts = interval.known_start[None].repeat(len(owner), axis=0)
                work = Work(some, starts[: len(some)], owner, starts)
                accepted = simulator.advance(interval, stage.plan, work, keys.key(), stage.max_events, tallied=True)
                parts.append(
                    share_paths(
                        simulator.system,
                        interval,
                        some,
                        np.full(len(some), count),
                        owner[accepted.job],
                        accepted,
                        block,
                    )
                )
            return np.concatenate(parts)

        totals = np.sum(self.simulator.spread(run, range(len(intervals))), axis=0)
        return totals, np.tile(np.asarray(intervals[-1].known_end), (len(values), 1))
