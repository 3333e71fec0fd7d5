"""The likelihood under [each]: every series' own values are integrated out.

The nodes are a lattice with one random shift, stretched over where a smooth likelihood says the series' values lie.
The shift makes the sum unbiased wherever the nodes are put. Because the integrand is smooth and dies away, a handful
of evenly spaced nodes does what hundreds of independent draws would.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, replace

import numpy as np

from jaxsmc.likelihoods.filter_effort import effort_from_plain
from jaxsmc.likelihoods.interface import NOISE, Effort, Estimates, Likelihood, Smooth, Typical
from jaxsmc.problem.binding import Problem
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.weights import log_sum

_NODES = (5, 13, 34, 89)  # for one name, two, three and more
_STRETCH = 0.75  # the logistic's scale, in sds
_LOCATING_PASSES = 2
_MOST_PILOTS, _REPEATS = 4, 3


def first_nodes(problem: Problem) -> int:
    return _NODES[min(len(problem.model.each), len(_NODES)) - 1]


@functools.cache
def _lattice(nodes: int, size: int) -> np.ndarray:
    """The Korobov lattice whose points are furthest apart."""
    lattices = [
        np.arange(nodes)[:, None] * [pow(base, power, nodes) for power in range(size)] % nodes / nodes
        for base in range(1, nodes)
    ]
    return max(lattices, key=lambda one: np.linalg.norm(np.minimum(one, 1 - one)[1:], axis=1).min())


class _Unit:
    """One series' integral, for many parameter vectors."""

    def __init__(
        self, problem: Problem, smooth: Smooth | None, values: np.ndarray, peaks: tuple[np.ndarray, np.ndarray]
    ) -> None:
        self.laws, self.fixed, self.values, (self.centres, self.widths) = (
            problem.laws,
            problem.intervals[0].fixed,
            values,
            peaks,
        )
        self.total = np.zeros(len(values))
        for _ in range(_LOCATING_PASSES if smooth else 0):
            assert smooth is not None
            points, vectors, log_weights = self.nodes(
                first_nodes(problem) + 2, np.full_like(self.centres, 0.5 / (first_nodes(problem) + 2))
            )
            log_weights = np.maximum(log_weights + smooth.by_row(vectors).sum(axis=1).reshape(log_weights.shape), -1e15)
            self.total = log_sum(log_weights, axis=1)
            weights = np.exp(log_weights - self.total[:, None])[..., None]
            self.centres = (weights * points).sum(axis=1)
            # A peak narrower than the nodes' spacing shows no width, so each pass narrows only so far.
            spread = np.sqrt((weights * (points - self.centres[:, None]) ** 2).sum(axis=1))
            self.widths = np.maximum(spread, self.widths / 4)

    def nodes(self, count: int, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The points [vector, node, name], the whole parameter vectors there, and the log weights."""
        shares = ((_lattice(count, shifts.shape[1]) + shifts[:, None]) % 1).clip(1e-9, 1 - 1e-9)
        scales = _STRETCH * self.widths[:, None]
        points = self.centres[:, None] + scales * np.log(shares / (1 - shares))
        log_weights = np.log(scales / (shares * (1 - shares))).sum(axis=2) - np.log(count)
        for index in range(points.shape[2]):
            log_weights += self.laws.log_density(index, self.values, self.fixed, points[..., index])
        own = self.laws.scale.from_free(points.reshape(-1, points.shape[2]))
        return points, np.column_stack([self.values.repeat(count, axis=0), own]), log_weights


class Hierarchy:
    def __init__(
        self, problem: Problem, smooth: Sequence[Smooth | None], inner: Callable[[int, int], Likelihood]
    ) -> None:
        """`inner` gives a series' likelihood, from its position and the number of nodes."""
        self.problem, self.smooth, self.inner = problem, smooth, inner

    def _units(self, values: np.ndarray) -> Iterator[_Unit]:
        peaks: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}
        for unit, smooth in zip(self.problem.units, self.smooth):
            fixed = unit.intervals[0].fixed
            if fixed.tobytes() not in peaks:
                peaks[fixed.tobytes()] = self.problem.laws.peaks(values, fixed)
            yield _Unit(unit, smooth, values, peaks[fixed.tobytes()])

    def by_row(self, values: np.ndarray) -> np.ndarray:
        return np.stack([unit.total for unit in self._units(values)], axis=1)

    def refine(self, values: np.ndarray) -> bool:
        vectors = (unit.nodes(2, np.full_like(unit.centres, 0.25))[1] for unit in self._units(values[:16]))
        return any([smooth.refine(some) for smooth, some in zip(self.smooth, vectors) if smooth])  # noqa: C419

    def tune(self, earlier: Effort | None, streams: Streams, typical: Typical, affordable: float) -> Effort:
        nodes, pilots = (
            (earlier.details["nodes"], earlier.details["pilots"] + 1) if earlier else (first_nodes(self.problem), 1)
        )
        efforts, share = [], affordable / len(self.smooth) / nodes
        for index, unit in enumerate(self._units(typical.values)):
            own, effort = (
                streams.child("series", index),
                earlier and effort_from_plain(earlier.details["efforts"][index]),
            )
            _, vectors, log_weights = unit.nodes(nodes, own.uniform(*unit.centres.shape))
            # The outermost nodes too, which the likelihood must serve although they matter less.
            chosen = np.arange(len(unit.values)) * nodes + np.arange(len(unit.values)) % nodes
            near = Typical(vectors[chosen], log_weights.ravel()[chosen], vectors[np.argsort(own.uniform(len(vectors)))])
            effort = self.inner(index, nodes).tune(effort, own, near, share)
            while not effort.settled:
                effort = self.inner(index, nodes).tune(effort, own, near, share)
            efforts.append(effort)
        block = max(1, max(one.block for one in efforts) // nodes)
        details = {"nodes": nodes, "pilots": pilots, "efforts": [asdict(one) for one in efforts]}
        effort = Effort(
            nodes * sum(one.cost for one in efforts),
            0.0,
            True,
            block,
            min(one.most_doubt for one in efforts) * len(efforts),
            [place for one in efforts for place in one.missed],
            any(one.supersedes for one in efforts),
            details=details,
        )
        values = np.resize(typical.values, (block * -(-len(typical.values) // block), typical.values.shape[1]))
        estimates = self.estimate(effort, streams, np.tile(values, (_REPEATS, 1))).log_likelihoods.reshape(_REPEATS, -1)
        noise = typical.noise(estimates[:, : len(typical.values)])
        if noise < 1.5 * NOISE or pilots >= _MOST_PILOTS or effort.cost > affordable:
            return replace(effort, noise=noise)
        return replace(effort, noise=noise, settled=False, details=details | {"nodes": int(1.6 * nodes)})

    def estimate(
        self,
        effort: Effort,
        streams: Streams,
        values: np.ndarray,
        paths: bool = False,
        log_ratios: np.ndarray | None = None,
    ) -> Estimates:
        nodes, root, parts = effort.details["nodes"], Streams(streams.key()), []
        for index, unit in enumerate(self._units(values)):
            own = root.child("series", index)
            _, vectors, log_weights = unit.nodes(nodes, own.uniform(*unit.centres.shape))
            inner = effort_from_plain(effort.details["efforts"][index])
            assert inner is not None
            found = self.inner(index, nodes).estimate(inner, own, vectors, paths)
            log_weights = log_weights + found.log_likelihoods.reshape(log_weights.shape)
            total = log_sum(log_weights, axis=1)
            weights = np.exp(log_weights - np.where(total > -np.inf, total, 0)[:, None])
            chosen = np.arange(len(values)) * nodes + np.argmax(
                log_weights - np.log(-np.log(own.uniform(*weights.shape))), axis=1
            )
            doubts, path = (
                (weights * found.doubts.reshape(weights.shape)).sum(axis=1),
                found.paths is not None and found.paths[chosen],
            )
            parts.append((total, doubts, vectors[chosen, values.shape[1] :], found.states[chosen], path))
        totals, doubts, own_values, states, traced = zip(*parts)
        units = np.stack(own_values, axis=1), np.stack(states, axis=1)
        return Estimates(
            np.sum(totals, axis=0),
            states[-1],
            np.sum(doubts, axis=0).clip(0, 1),
            np.concatenate(traced, axis=1) if paths else None,
            units,
        )
