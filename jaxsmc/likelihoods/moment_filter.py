"""The moment filter on the host: a smooth likelihood for finding the posterior, and a twisting function for filters."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxsmc import limits
from jaxsmc.approximations import moments
from jaxsmc.approximations.linear_twist import LinearTwist, backward_pass
from jaxsmc.filters.reference_path import ReferencePath
from jaxsmc.kernels.network import Network
from jaxsmc.kernels.wide import WideNetwork
from jaxsmc.likelihoods.strands import Strand, independent_runs, require_known_delays
from jaxsmc.problem.binding import Problem
from jaxsmc.problem.intervals import Interval, stacked, stretches
from jaxsmc.problem.starts import Start
from jaxsmc.runtime.workers import Workers
from jaxsmc.simulation.costs import moments_cost

_ROWS_PER_CALL = 32
_CELLS = 4096  # of a batch's covariances, to stay in cache
_SMALL_BATCH, _SLOW_CALL = 16, 0.1  # and the modelled seconds for a batch
_MOST_PIECES = 64
_CLOSE = 0.25  # in log likelihood: how little halving the pieces may change the differences between vectors
_LONG_SERIES = 20  # rows with a hidden state; a shorter series gains too little from twisting
_MOST_UNROLLED = 16  # states; the time to compile grows as their cube


def has_moment_filter(problem: Problem) -> bool:
    most = limits.MAX_TWISTED_STATES if problem.system.wide else _MOST_UNROLLED
    return len(problem.system.state_names) <= most and not problem.system.delays


def without_moments(problem: Problem) -> list[str]:
    """A warning, if the model is too large for it."""
    return [
        f"Past {limits.MAX_TWISTED_STATES} states, or {_MOST_UNROLLED} with a burst or an event that has a "
        "condition, the filter cannot look ahead to later rows, so it needs far more particles. Use fewer levels if it "
        "collapses."
    ] * (not has_moment_filter(problem) and not problem.system.delays)


def is_long(problem: Problem) -> bool:
    return sum(leg.known_end is None for leg in problem.legs) >= _LONG_SERIES


@dataclass(frozen=True)
class _Kernel:
    network: Network
    reversal: moments.Reversal

    def following_nodes(self) -> "_Kernel":
        return replace(self, reversal=self.reversal._replace(follows_nodes=True))

    def __call__(self, started: Any, varying: jax.Array, rows: moments.Rows) -> jax.Array:
        start, filtered = (
            started(Start.moments),
            functools.partial(moments.log_likelihoods, self.network, self.reversal),
        )
        if not isinstance(self.network, WideNetwork):
            return filtered(varying, start, rows)
        varying, start = jax.tree.map(lambda array: array[..., None, :], (varying, start))
        return jax.vmap(filtered, -1, -1)(varying, start, rows)[:, 0]


class MomentFilter:
    def __init__(self, problem: Problem, workers: Workers, pieces: int = 2, batch: int | None = None) -> None:
        """`pieces` is how many times a row of typical length is linearised afresh; `batch`, the vectors in a call."""
        self.problem, self.workers, self.pieces = problem, workers, pieces
        self.network, size = problem.system.wide or problem.system.network, len(problem.system.state_names)
        self._stretches = list(stretches(problem.legs, _ROWS_PER_CALL - 2))
        self.rows = functools.cache(self._stack_rows)
        # A climb asks for few vectors at a time, so a batch that would take long is cut finer.
        most = min(np.clip(_CELLS // size**2, 64, 512), max(_SMALL_BATCH, _SLOW_CALL / self.cost))
        self.batch = 1 if problem.system.wide else batch or 1 << int(np.log2(most))

    @property
    def has_normal_states(self) -> bool:
        """Whether all are amounts of either sign, which its normal describes well enough to forecast from."""
        network = self.problem.system.network
        return not (any(network.is_count) or any(network.is_positive) or self.problem.model.snapshots)

    @property
    def cost(self) -> float:
        pieces = sum(
            int(rows.pieces[: extra + some.stop - some.start].sum())
            for some, (extra, rows) in zip(self._stretches, self.rows(self.pieces))
        )
        return moments_cost(self.problem.system, len(self.problem.legs), pieces)

    @functools.cached_property
    def _usual_duration(self) -> float:
        return float(np.median([leg.duration for leg in self.problem.legs if leg.duration] or [1]))

    def _rows(self, legs: list[Interval], pieces: int) -> list[Any]:
        """Any at the start time come first."""
        system, first, rows = self.problem.system, legs[0], list[Any]()
        if first.opening and first.draws_its_start:
            stay = np.ones(len(first.kept), bool), np.zeros(len(first.kept))
            given = filter(None, (first.opening.conditions, first.opening.noisy))
            rows += [(0.0, 0, system.packed(first.opening.fixed), target, *stay) for target in given]
        for leg in legs:
            count, at = (
                int(np.ceil(pieces * min(leg.duration / self._usual_duration, 16) - 0.01)),
                system.network.steps_at,
            )
            count, (kept, restart) = (
                max(count, int(leg.duration > 0)) if at is None else int(leg.fixed[at]),
                leg.restart,
            )
            rows.append((leg.duration, count, leg.packed, leg.target, kept, system.reals(restart)))
        return [moments.Rows(*row) for row in rows]

    def _stack_rows(self, pieces: int) -> list[tuple[int, moments.Rows]]:
        """For each call: how many rows at the start time come first, and all its rows."""
        calls = ((self._rows(self.problem.legs[own], pieces), own.stop - own.start) for own in self._stretches)
        return [(len(rows) - legs, stacked(rows, _ROWS_PER_CALL)) for rows, legs in calls]

    def strands(self) -> list[Strand]:
        require_known_delays(system := self.problem.system)
        runs = [(legs[0], self._rows(legs, self.pieces)) for legs in independent_runs(self.problem.legs)]
        pieces = np.array([row.pieces for _, rows in runs for row in rows])
        kernel = _Kernel(self.network, moments.Reversal(int(pieces.max() * (pieces.max() < 2 * pieces.mean()))))
        return [Strand.of(kernel, system, *run) for run in runs]

    def run(
        self, values: np.ndarray, pieces: int, twists: bool = False, path: ReferencePath | None = None
    ) -> Iterator[tuple[slice, Any]]:
        """One batch: for each call, its intervals' place among its rows, and its outputs."""
        values = np.concatenate([values, values[-1:].repeat(self.batch - len(values), axis=0)])
        size = len(self.problem.system.state_names)
        mean, covariance = np.zeros((size, self.batch)), np.zeros((size, size, self.batch))
        weighed = self.problem.legs[0].wild.sparing(self.problem.system, values, self.problem.system.with_weights)[0]
        along = None if path is None else path.at(values)
        for stretch, (extra, rows) in zip(self._stretches, self.rows(pieces)):
            first, used = self.problem.legs[stretch.start], extra + stretch.stop - stretch.start
            if first.opening and first.draws_its_start:
                mean, covariance = first.opening.moments(values)
            points = np.full((_ROWS_PER_CALL, size, self.batch), np.nan)
            points[extra:used] = np.nan if along is None else along[stretch]
            fields: tuple[Any, ...] = np.int32(used), weighed.T, mean, covariance, rows, np.bool_(twists), points
            with jax.enable_x64(True):
                found = jax.tree.map(np.asarray, moments.filter_moments(self.network, moments.Series(*fields)))
            mean, covariance = found.mean, found.covariance
            yield slice(extra, used), found

    def in_batches(self, function: Any, values: np.ndarray) -> list[Any]:
        return self.workers.on_cores(
            function, [values[first : first + self.batch] for first in range(0, len(values), self.batch)]
        )

    def by_row(self, values: np.ndarray, pieces: int | None = None) -> np.ndarray:
        def run(some: np.ndarray) -> np.ndarray:
            terms = []
            for rows, found in self.run(some, pieces or self.pieces):
                terms.append(np.array(found.log_likelihoods[rows]))
                terms[-1][0] += found.log_likelihoods[: rows.start].sum(axis=0)
            return np.concatenate(terms).T[: len(some)] * [leg.copies for leg in self.problem.legs]

        terms = np.concatenate(self.in_batches(run, values))
        return self.problem.by_interval(np.where(terms < np.inf, terms, -np.inf))

    def refine(self, values: np.ndarray) -> bool:
        began, coarse = self.pieces, self.by_row(values).sum(axis=1)
        while self.pieces < _MOST_PIECES and self.problem.system.network.steps_at is None:
            fine = self.by_row(values, 2 * self.pieces).sum(axis=1)
            usable = np.isfinite(coarse + fine)
            if usable.sum() < 2 or np.median(np.abs(np.diff(fine[usable] - coarse[usable]))) < _CLOSE:
                break
            self.pieces, coarse = 2 * self.pieces, fine
        return self.pieces > began

    def twist(self, values: np.ndarray, path: ReferencePath | None = None) -> LinearTwist:
        """For every leg and vector. It is linearised about the path, or else about the filter's own means."""
        distinct, places = np.unique(values, axis=0, return_inverse=True)
        batches = self.in_batches(functools.partial(self._twist, path), distinct)
        tables: list[Any] = [np.concatenate(parts, axis=-1).take(places.ravel(), axis=-1) for parts in zip(*batches)]
        return LinearTwist(*tables)

    def _twist(self, path: ReferencePath | None, values: np.ndarray) -> list[np.ndarray]:
        size, parts = len(self.problem.system.state_names), []
        later: Any = np.zeros((size, 1 + size, self.batch))
        for stretch, (rows, found) in reversed([*zip(self._stretches, self.run(values, self.pieces, True, path))]):
            opens = np.zeros(_ROWS_PER_CALL, bool)
            opens[rows] = [leg.opening is not None for leg in self.problem.legs[stretch]]
            with jax.enable_x64(True):
                later, twist = jax.tree.map(
                    np.asarray,
                    backward_pass(self.network, np.int32(rows.stop), found.linearised, opens, later),
                )
            parts.append([table[rows, ..., : len(values)] for table in twist])
        return [np.concatenate(tables[::-1]) for tables in zip(*parts)]
