"""The likelihood under [each]: every series' own values are integrated out.

The nodes are a lattice with one random shift, stretched over where a smooth likelihood says the series' values lie.
The shift makes the sum unbiased wherever the nodes are put. Because the integrand is smooth and dies away, a handful
of evenly spaced nodes does what hundreds of independent draws would. A heavy-tailed law gets a second lattice, and the
two are weighed by the balance heuristic.
"""

import copy
import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from jaxsmc.likelihoods.interface import NOISE, Effort, Estimates, Likelihood, Smooth, Typical
from jaxsmc.likelihoods.pilot import by_repeat, pilot_vectors
from jaxsmc.likelihoods.strands import NoGradient, Strand
from jaxsmc.problem.binding import Problem
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.weights import log_sum, pick_from_each

_NODES = (5, 13, 34, 89)  # for one name, two, three and more
_STRETCH = 0.75  # the logistic's scale, in sds
_OUTSIDE, _ASTRAY = 1.5, 1.0  # widths from the nodes' centre: of a smooth likelihood's weight; of the true one's
_BROAD = 30  # times a heavy-tailed law's width
_MOST_PASSES, _MOST_MOVES, _MOST_GROWTHS = 24, 16, 3


def first_nodes(problem: Problem) -> int:
    return _NODES[min(len(problem.model.each), len(_NODES)) - 1]


@functools.cache
def _lattice(nodes: int, size: int) -> np.ndarray:
    """The Korobov lattice whose points are furthest apart."""
    lattices = [
        np.arange(nodes)[:, None] * [pow(base, power, nodes) for power in range(size)] % nodes / nodes
        for base in range(1, max(2, nodes))
    ]
    return max(
        lattices, key=lambda lattice: np.linalg.norm(np.minimum(lattice, 1 - lattice)[1:], axis=1).min(initial=1)
    )


class _Bell(NamedTuple):
    """Where nodes lie. Each is [vector, name]."""

    centres: np.ndarray
    widths: np.ndarray

    def points(self, count: int, shifts: np.ndarray) -> np.ndarray:
        """[vector, node, name]."""
        shares = ((_lattice(count, shifts.shape[1]) + shifts[:, None]) % 1).clip(1e-9, 1 - 1e-9)
        return np.asarray(self.centres[:, None] + _STRETCH * self.widths[:, None] * np.log(shares / (1 - shares)))

    def gaps(self, points: np.ndarray) -> np.ndarray:
        return np.asarray((points - self.centres[:, None]) / self.widths[:, None])

    def log_density(self, points: np.ndarray) -> np.ndarray:
        away = np.abs(self.gaps(points)) / _STRETCH
        return np.sum(-away - 2 * np.log1p(np.exp(-away)) - np.log(_STRETCH * self.widths[:, None]), axis=2)


class _Unit:
    """One series' integral, for many parameter vectors."""

    def __init__(self, problem: Problem, smooth: Smooth | None, values: np.ndarray, law: _Bell) -> None:
        self.problem, self.laws, self.smooth, self.values = problem, problem.laws, smooth, values
        self.fixed = problem.intervals[0].fixed
        bell, self.total = self._climb(law, self._log_law)
        self.bells = [bell]
        if self.laws.have_heavy_tails:  # so there may be a second peak, where the series' own data put it
            broad = _Bell(law.centres, _BROAD * law.widths)
            self.bells.append(
                self._climb(broad, lambda some, at: _Bell(*(part[some] for part in broad)).log_density(at))[0]
            )

    def _log_law(self, chosen: np.ndarray, points: np.ndarray) -> np.ndarray:
        by_name = enumerate(np.moveaxis(points, 2, 0))
        return np.sum(
            [self.laws.log_density(index, self.values[chosen], self.fixed, column) for index, column in by_name], 0
        )

    def _vectors(self, chosen: np.ndarray, points: np.ndarray) -> np.ndarray:
        own = self.laws.scale.from_free(points.reshape(-1, points.shape[2]))
        return np.column_stack([self.values[chosen].repeat(points.shape[1], axis=0), own])

    def _climb(self, start: _Bell, log_law: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> tuple[_Bell, np.ndarray]:
        """Match the moments of the law times the smooth likelihood, until they settle. Gives its log integral too."""
        (centres, widths), count = map(np.copy, start), first_nodes(self.problem) + 2
        total, moving, was_outside = np.zeros(len(centres)), np.arange(len(centres)), np.zeros(centres.shape, bool)
        for number in range(_MOST_PASSES if self.smooth else 0):
            assert self.smooth is not None
            bell = _Bell(centres[moving], widths[moving])
            points = bell.points(count, np.full_like(bell.centres, 0.5 / count))
            log_weights = self.smooth.by_row(self._vectors(moving, points)).sum(axis=1).reshape(-1, count)
            log_weights = np.maximum(log_weights + log_law(moving, points) - bell.log_density(points), -1e15)
            total[moving] = log_sum(log_weights, axis=1) - np.log(count)
            weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))[..., None]
            weights, gaps = weights / weights.sum(axis=1, keepdims=True), bell.gaps(points)
            move = (weights * gaps).sum(axis=1)
            spread, is_outside = np.sqrt((weights * (gaps - move[:, None]) ** 2).sum(axis=1)), np.abs(move) > _OUTSIDE
            # A peak narrower than the nodes' spacing shows no width, so each pass narrows only so far.
            change = np.where(is_outside, 1 + was_outside[moving], np.maximum(spread, 1 / 4))
            centres[moving], widths[moving] = bell.centres + move * bell.widths, change * bell.widths
            was_outside[moving] = is_outside
            if not len(moving := moving[(is_outside | (spread < 1 / 3) | (number == 0)).any(axis=1)]):
                break
        return _Bell(centres, widths), total

    def moved(self, gaps: np.ndarray) -> "_Unit":
        """With its first bell so many widths on."""
        unit, first = copy.copy(self), self.bells[0]
        unit.bells = [_Bell(first.centres + gaps * first.widths, first.widths), *self.bells[1:]]
        return unit

    def nodes(self, count: int, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The points [vector, node, name], the whole parameter vectors there, and the log weights."""
        each, every = count // len(self.bells), np.arange(len(self.values))
        points = np.concatenate([bell.points(each, shifts) for bell in self.bells], axis=1)
        log_densities = log_sum(np.array([bell.log_density(points) for bell in self.bells]), axis=0) + np.log(each)
        return points, self._vectors(every, points), self._log_law(every, points) - log_densities

    def gaps(self, points: np.ndarray) -> np.ndarray:
        """[vector, node, name]: from the first bell in its widths, or 0 where another bell holds the point."""
        is_held = sum((np.abs(bell.gaps(points)).max(axis=2) < _OUTSIDE for bell in self.bells[1:]), np.zeros(1))
        return np.where(is_held[..., None] > 0, 0, self.bells[0].gaps(points))


@dataclass(frozen=True, kw_only=True)
class HierarchyEffort(Effort):
    nodes: int
    offsets: np.ndarray  # [series, name]: how far the nodes have moved, in their widths
    inner: Sequence[Effort | None]  # each series' own

    def scaled(self, factor: float) -> Self:
        inner = [effort.scaled(factor) for effort in self.inner if effort]
        return self.times(self.nodes * sum(effort.cost for effort in inner) / self.cost, inner=inner)


class Hierarchy:
    def __init__(
        self, problem: Problem, smooth: Sequence[Smooth | None], inner: Callable[[int, int], Likelihood]
    ) -> None:
        """`inner` gives a series' likelihood, from its position and the number of nodes."""
        self.problem, self.smooth, self.inner = problem, smooth, inner

    @property
    def cost(self) -> float:
        """Locating each series' values takes about three passes."""
        return 3 * (first_nodes(self.problem) + 2) * sum(smooth.cost for smooth in self.smooth if smooth)

    def _units(self, values: np.ndarray, offsets: np.ndarray | None = None) -> Iterator[_Unit]:
        peaks: dict[bytes, _Bell] = {}
        for index, (problem, smooth) in enumerate(zip(self.problem.units, self.smooth)):
            fixed = problem.intervals[0].fixed
            if (key := self.problem.laws.key(fixed)) not in peaks:
                peaks[key] = _Bell(*self.problem.laws.peaks(values, fixed))
            unit = _Unit(problem, smooth, values, peaks[key])
            yield unit if offsets is None else unit.moved(offsets[index])

    def by_row(self, values: np.ndarray) -> np.ndarray:
        """Between two peaks, the nodes of both are needed."""
        return np.stack(
            [unit.total if len(unit.bells) == 1 else self._smoothly(unit) for unit in self._units(values)], 1
        )

    def _smoothly(self, unit: _Unit) -> np.ndarray:
        assert unit.smooth is not None
        count = first_nodes(self.problem) + 2
        _, vectors, log_weights = unit.nodes(2 * count, np.full_like(unit.bells[0].centres, 0.5 / count))
        return np.maximum(log_sum(log_weights + unit.smooth.by_row(vectors).sum(axis=1).reshape(-1, 2 * count)), -1e15)

    def refine(self, values: np.ndarray) -> bool:
        vectors = (unit.nodes(2, np.full_like(unit.bells[0].centres, 0.25))[1] for unit in self._units(values[:16]))
        return any([smooth.refine(some) for smooth, some in zip(self.smooth, vectors) if smooth])  # noqa: C419

    def strands(self) -> list[Strand]:
        raise NoGradient("the values in [each], or a random start, are integrated out. Give them priors instead")

    def tune(self, earlier: Effort | None, streams: Streams, typical: Typical, affordable: float) -> Effort:
        """The smooth likelihood may mislead, so the nodes move on to where the true one has its weight."""
        bells, shape = 1 + self.problem.laws.have_heavy_tails, (len(self.smooth), len(self.problem.model.each))
        first = HierarchyEffort(
            0.0, nodes=bells * first_nodes(self.problem), offsets=np.zeros(shape), inner=[None] * shape[0]
        )
        effort = earlier if isinstance(earlier, HierarchyEffort) else first
        moves = growths = 0
        while True:
            effort = self._with_inner_efforts(effort, streams, typical, affordable)
            found, gaps = self._estimate(effort, streams, pilot_vectors(typical, effort.block))
            heights = by_repeat(found.log_likelihoods, typical)
            gaps = np.tensordot(typical.weights(heights), by_repeat(gaps, typical).mean(axis=0), 1)
            effort = replace(effort, noise=typical.noise(heights))
            astray = np.flatnonzero(np.abs(gaps).max(axis=1) > _ASTRAY)
            if len(astray) and moves == _MOST_MOVES:
                title = self.problem.tables[astray[0]].title
                reason = f"{title} lies too far out in its [each] law to be integrated (check it)"
                return replace(effort, unmet=[reason])
            if len(astray):
                effort, moves = replace(effort, offsets=effort.offsets + gaps * (np.abs(gaps) > _ASTRAY / 2)), moves + 1
            elif effort.noise < 1.5 * NOISE or growths == _MOST_GROWTHS or effort.cost > affordable:
                return effort
            else:
                effort, growths = replace(effort, nodes=bells * int(1.6 * effort.nodes / bells)), growths + 1

    def _with_inner_efforts(
        self, earlier: HierarchyEffort, streams: Streams, typical: Typical, affordable: float
    ) -> HierarchyEffort:
        nodes, efforts = earlier.nodes, []
        for index, unit in enumerate(self._units(typical.values, earlier.offsets)):
            own, share = streams.child("series", index), affordable / len(self.smooth) / nodes
            _, vectors, log_weights = unit.nodes(nodes, own.uniform(*unit.bells[0].centres.shape))
            # The outermost nodes too, which the likelihood must serve although they matter less.
            chosen = np.arange(len(unit.values)) * nodes + np.arange(len(unit.values)) % nodes
            near = Typical(vectors[chosen], log_weights.ravel()[chosen], vectors[np.argsort(own.uniform(len(vectors)))])
            efforts.append(self.inner(index, nodes).tune(earlier.inner[index], own, near, share))
        return replace(
            earlier,
            cost=nodes * sum(effort.cost for effort in efforts),
            block=max(1, max(effort.block for effort in efforts) // nodes),
            most_truncation=min(effort.most_truncation for effort in efforts) * len(efforts),
            missed=[place for effort in efforts for place in effort.missed],
            unmet=[],
            inner=efforts,
        )

    def estimate(
        self,
        effort: Effort,
        streams: Streams,
        values: np.ndarray,
        paths: bool = False,
        log_ratios: np.ndarray | None = None,
    ) -> Estimates:
        return self._estimate(effort, streams, values, paths)[0]

    def _estimate(
        self, effort: Effort, streams: Streams, values: np.ndarray, paths: bool = False
    ) -> tuple[Estimates, np.ndarray]:
        """And how far the weight lies from the nodes' centre, in their widths: [vector, series, name]."""
        assert isinstance(effort, HierarchyEffort)
        nodes, root, parts = effort.nodes, Streams(streams.key()), []
        for index, (unit, inner) in enumerate(zip(self._units(values, effort.offsets), effort.inner)):
            assert inner is not None
            own = root.child("series", index)
            points, vectors, log_weights = unit.nodes(nodes, own.uniform(*unit.bells[0].centres.shape))
            found = self.inner(index, nodes).estimate(inner, own, vectors, paths)
            log_weights = log_weights + found.log_likelihoods.reshape(log_weights.shape)
            total = log_sum(log_weights, axis=1)
            weights = np.exp(log_weights - np.where(total > -np.inf, total, 0)[:, None])
            chosen = np.arange(len(values)) * nodes + pick_from_each(log_weights, 1, own)[:, 0]
            truncations, path = (
                (weights * found.truncations.reshape(weights.shape)).sum(axis=1),
                found.paths is not None and found.paths[chosen],
            )
            gaps = (weights[..., None] * unit.gaps(points)).sum(axis=1)
            parts.append((total, truncations, vectors[chosen, values.shape[1] :], found.states[chosen], path, gaps))
        totals, truncations, own_values, states, traced, by_series = zip(*parts)
        units = np.stack(own_values, axis=1), np.stack(states, axis=1)
        whole = np.concatenate(traced, axis=1) if paths else None
        estimates = Estimates(np.sum(totals, axis=0), states[-1], np.sum(truncations, axis=0).clip(0, 1), whole, units)
        return estimates._replace(terms=np.stack(totals, axis=1)), np.stack(by_series, axis=1)
