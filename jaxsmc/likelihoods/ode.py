"""The likelihood of a system of differential equations. It has no noise, so it is its own smooth likelihood."""

import functools
import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsmc.kernels import ode
from jaxsmc.kernels.jobs import BAD_RATE, CAPPED, FINISHED, OVERFLOWED
from jaxsmc.kernels.network import Target
from jaxsmc.likelihoods.interface import Effort, Estimates, Typical
from jaxsmc.likelihoods.strands import Strand, require_fixed_jumps, require_known_delays
from jaxsmc.problem.binding import Problem
from jaxsmc.problem.delays import Firings
from jaxsmc.problem.initial_state import InitialState
from jaxsmc.problem.intervals import Interval, stacked, unseen
from jaxsmc.problem.starts import Start
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.simulation import faults
from jaxsmc.simulation.costs import solving_cost
from jaxsmc.simulation.simulator import Counts, Simulator
from jaxsmc.simulation.solving import longest_step, solve
from jaxsmc.simulation.timeline import timeline_of

_ROWS_PER_CALL, _VECTORS_PER_CALL = 32, 256


class _Leg(NamedTuple):
    duration: float
    fixed: np.ndarray
    kept: np.ndarray
    longest_step: float
    target: Target
    shares: np.ndarray  # [delay, leg]: of each leg's firings, that this row reports


@dataclass(frozen=True)
class _Kernel:
    method: ode.Method
    shape: tuple[int, ...]  # of the shares, which cannot be padded

    def __call__(self, started: Any, varying: jax.Array, legs: _Leg) -> jax.Array:
        """Lane by lane, as a solver's checkpoints are slow under `vmap`."""
        lanes = jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), (started(Start.moments)[0], varying, legs))
        return lax.map(lambda lane: self._of_lane(*lane), lanes).T

    def _of_lane(self, amounts: jax.Array, vector: jax.Array, legs: _Leg) -> jax.Array:
        """It is NaN from where a solve fails."""
        network, (floor, start) = self.method.network, ode.at_start(amounts, jnp.max(legs.duration))

        def take_leg(before: ode.Solution, leg: Any) -> tuple[ode.Solution, jax.Array]:
            leg = (leg[0] * (before.status == FINISHED), *leg[1:])
            after = ode.after_leg(self.method, vector, lax.stop_gradient(floor), before, leg)
            status = jnp.where(before.status == FINISHED, after.status, before.status)
            return after._replace(status=status), after.amounts + jnp.where(status == FINISHED, 0, np.nan)

        found = lax.scan(take_leg, start, legs[:4])[1]
        due = (legs.shares * found[: legs.shares.shape[-1], np.array(network.delayed, int)].T).sum(axis=-1)
        targets = legs.target._replace(delayed=due[..., None])
        return ode.row_densities(network, found[..., None], vector[:, None], targets)[:, 0] + 0 * found[:, 0]


class _Series:
    def __init__(self, simulator: Simulator, rows: list[Interval]) -> None:
        assert rows[0].opening is not None
        self.simulator, self.system, self.rows, self.timeline = simulator, simulator.system, rows, timeline_of(rows)
        self.opening: InitialState = rows[0].opening
        self.is_stiff = False
        at_start = self._in_double(self.opening.noisy or unseen(rows[0].target), np.nan, self.opening.fixed)
        self.targets = [at_start, *(self._in_double(row.target, row.observed, row.fixed_after) for row in rows)]

    def _in_double(self, target: Target, observed: Any, fixed: np.ndarray) -> Target:
        value: Any = np.where(np.isnan(observed), target.value.astype(float), observed)
        packed: Any = self.system.packed(fixed, float)
        return target._replace(value=value, fixed=packed)

    def strand(self, method: ode.Method) -> Strand:
        system, timeline, size = self.system, self.timeline, len(self.timeline.durations) + 1
        ends, targets = np.append(0, np.asarray(timeline.asked) + 1), [unseen(self.targets[0])] * size
        shares = np.zeros((size, len(system.delays), size * bool(system.delays)))
        if system.delays:
            firings = np.eye(size - 1)[..., None].repeat(len(system.state_names), axis=2)
            shares[ends, :, 1:] = self._delays(firings, np.ones((size - 1, len(system.varying)))).transpose(1, 2, 0)
        for end, target in zip(ends, self.targets):
            targets[end] = target
        fixed = system.packed(np.vstack([self.opening.fixed, timeline.fixed]), float)
        kept, longest = np.vstack([1 + 0 * system.kept, timeline.kept]), [longest_step(system, timeline)] * size
        legs = map(_Leg, np.append(0.0, timeline.durations), fixed, kept, longest, targets, shares)
        return Strand.of(_Kernel(method, shares.shape[1:]), system, self.rows[0], list(legs))

    def run(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's log density [vector, row], and the amounts [vector, leg, state]."""
        system, timeline, wild = self.system, self.timeline, self.opening.wild
        starts, refused = wild.sparing(system, values, functools.partial(self.opening.draw_values, Streams(0)))

        def are_worthwhile(gave_up: np.ndarray) -> np.ndarray:
            return gave_up if gave_up.mean() > 0.1 else gave_up & ~wild.are_wild(system, values)

        solved = solve(system, self.simulator.workers, timeline, values, starts, are_worthwhile)
        self.is_stiff |= solved.is_stiff
        capped, overflowed = (int(np.sum(solved.status[:, -1] == status)) for status in (CAPPED, OVERFLOWED))
        cost = len(values) * solving_cost(system, len(self.rows), solved.work.sum(axis=1).mean())
        self.simulator.count(Counts(len(values), 0, capped, overflowed, cost=cost))
        legs = [leg for row in self.rows for leg in row.legs]
        for vector in np.flatnonzero(solved.status[:, -1] >= BAD_RATE):
            leg = int(np.argmax(solved.status[vector] >= BAD_RATE))
            faults.raise_unless_wild(
                solved.status[vector, leg], system, legs[leg], values[vector], solved.amounts[vector, leg]
            )

        at_rows = np.concatenate([starts[:, None], solved.amounts[:, timeline.asked]], axis=1)
        delayed, has_no_law = wild.sparing(system, values, functools.partial(self._delays, solved.amounts))
        terms = self._densities(values, at_rows, delayed)
        terms = np.column_stack([terms[:, 0] + terms[:, 1], terms[:, 2:]])
        terms[(solved.status[:, timeline.asked] != FINISHED) | (refused | has_no_law)[:, None]] = -np.inf
        for vector in np.flatnonzero(np.isnan(terms).any(axis=1)):
            row = int(np.argmax(np.isnan(terms[vector])))
            faults.raise_unless_wild(FINISHED, system, self.rows[row], values[vector], at_rows[vector, 1 + row])
        return np.where(np.isnan(terms), -np.inf, terms) * [row.copies for row in self.rows], solved.amounts

    def _delays(self, amounts: np.ndarray, values: np.ndarray) -> np.ndarray:
        """[vector, the start and then each row, delay]."""
        system, timeline = self.system, self.timeline
        counts = np.nan_to_num(amounts[: len(values), :, list(system.network.delayed)])
        firings = Firings(system, values, timeline.fixed_at, timeline.edges, counts)
        found = firings.at_rows(np.array([row.time for row in self.rows]), self.rows)
        return np.pad(
            np.reshape([*found.values()], (-1, len(values), len(self.rows))).transpose(1, 2, 0),
            [(0, 0), (1, 0), (0, 0)],
        )

    def _densities(self, values: np.ndarray, amounts: np.ndarray, delayed: np.ndarray) -> np.ndarray:
        found, network = np.empty(amounts.shape[:2]), self.system.wide or self.system.network
        for begin in range(0, len(self.targets), _ROWS_PER_CALL):
            rows = np.minimum(begin + np.arange(_ROWS_PER_CALL), len(self.targets) - 1)
            targets = stacked(self.targets[begin : begin + _ROWS_PER_CALL], _ROWS_PER_CALL)
            for first in range(0, len(values), _VECTORS_PER_CALL):
                some = np.minimum(first + np.arange(_VECTORS_PER_CALL), len(values) - 1)
                own, due = (array[np.ix_(some, rows)].transpose(1, 2, 0) for array in (amounts, delayed))
                with jax.enable_x64(True):
                    densities = ode.row_densities(network, own, values[some].T, targets._replace(delayed=due))
                found[np.ix_(some, rows)] = np.asarray(densities).T
        return found


class Ode:
    def __init__(self, problem: Problem, simulator: Simulator, probes: np.ndarray) -> None:
        """`probes` are a few parameter vectors, with the most typical first."""
        self.problem, self.simulator, self.probes = problem, simulator, probes
        firsts = [index for index, row in enumerate(problem.intervals) if row.opening] + [len(problem.intervals)]
        self.series = [_Series(simulator, problem.intervals[begin:end]) for begin, end in itertools.pairwise(firsts)]

    @functools.cached_property
    def cost(self) -> float:
        began = self.simulator.counts.cost
        self.by_row(self.probes[:1])
        return self.simulator.counts.cost - began

    def by_row(self, values: np.ndarray) -> np.ndarray:
        return np.hstack([series.run(values)[0] for series in self.series])

    def refine(self, values: np.ndarray) -> bool:
        return False

    def strands(self) -> list[Strand]:
        require_fixed_jumps(system := self.problem.system)
        require_known_delays(system)
        self.by_row(self.probes)
        method = ode.Method(system.wide or system.network, any(series.is_stiff for series in self.series), True)
        return [series.strand(method) for series in self.series]

    def tune(self, earlier: Effort | None, streams: Streams, typical: Typical, affordable: float) -> Effort:
        return Effort(self.cost)

    def estimate(
        self,
        effort: Effort,
        streams: Streams,
        values: np.ndarray,
        paths: bool = False,
        log_ratios: np.ndarray | None = None,
    ) -> Estimates:
        problem, (by_series, amounts) = self.problem, zip(*(series.run(values) for series in self.series))
        terms, recorded = np.hstack(by_series), slice(None) if problem.system.delays else problem.row_legs
        states = problem.system.held(np.concatenate(amounts, axis=1)[:, recorded] if paths else amounts[-1][:, -1:])
        return Estimates(
            terms.sum(axis=1), states[:, -1], np.zeros(len(values)), states if paths else None, terms=terms
        )
