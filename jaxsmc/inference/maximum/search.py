"""Finding each peak: directly where the likelihood is exact, and otherwise by response surfaces in a trust region
(Box and Wilson 1951).
"""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from jaxsmc.errors import FitError
from jaxsmc.inference.differences import Surface
from jaxsmc.inference.maximum.ascent import Peak, climbed, summit
from jaxsmc.inference.maximum.response import Evidence, Response
from jaxsmc.inference.maximum.sampling import SPREAD, Aim, Sampler, scattered
from jaxsmc.inference.scouting import Scout
from jaxsmc.likelihoods.interface import AROUND, Effort, Smooth
from jaxsmc.problem.priors import JointPrior
from jaxsmc.runtime.random_streams import Streams

_SHORTFALL = Aim(0.002, 0.04)  # the log likelihood expected to be lost by missing the peak
_TRUSTED, _MOVED = 3.0, 1.5  # in standard errors: the longest move; one after which the design is not about the peak
_NARROWEST, _SLIGHT = 0.2, 0.005  # a spread; and a gain that is not worth narrowing it for
_MOST_ROUNDS, _MOST_REFINEMENTS = 25, 4
_ON_A_BOUND = 1e-3  # the log likelihood that moving there may cost


@dataclass(frozen=True)
class Mode:
    """One peak, and how far the search for it has got."""

    peak: Peak
    effort: Effort | None = None
    tuned_at: np.ndarray | None = None
    evidence: Evidence | None = None
    rounds: int = 0
    spread: float = 1.0  # the share of its usual size that the design has
    shortfall: float = np.inf  # infinite while the peak is still moving
    level: tuple[float, float, float] | None = None  # as `Sampler.level` gives it

    def to_plain(self) -> dict[str, Any]:
        nested = {"effort": self.effort and self.effort.to_plain(), "evidence": self.evidence and list(self.evidence)}
        return vars(self) | {"peak": asdict(self.peak), **nested}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Mode":
        effort, evidence = plain["effort"] and Effort.from_plain(plain["effort"]), plain["evidence"]
        peak = Peak.from_plain(plain["peak"])
        return replace(cls(**plain), peak=peak, effort=effort, evidence=evidence and Evidence(*evidence))


def surface_of(smooth: Smooth) -> Surface:
    def heights(values: np.ndarray) -> np.ndarray:
        totals = smooth.by_row(values.reshape(-1, values.shape[-1])).sum(axis=1)
        return np.asarray(np.fmax(totals, -1e15).reshape(values.shape[:-1]))

    return heights


def smooth_peaks(smooth: Smooth, prior: JointPrior, streams: Streams, cost: float, is_exact: bool) -> list[Peak]:
    """The prior leads each climb as far as a mode of the posterior, and is then dropped."""
    modes, surface, found = (
        Scout(smooth, prior, streams, cost).modes(np.empty((0, len(prior.low)))),
        surface_of(smooth),
        [],
    )
    for mean, root in zip(modes.means, modes.roots) if modes else ():
        ends = prior.scale.from_free(mean + np.outer([-1, 1], np.minimum(np.linalg.norm(root, axis=1), 1)))
        values, scales = prior.scale.from_free(mean), np.abs(ends[1] - ends[0]) / 2 + 1e-30
        for _ in range(_MOST_REFINEMENTS):
            values = (peak := summit(surface, prior.low, prior.high, values, scales, is_exact)).values
            near = peak.chart.values(peak.point + 0.3 * streams.normal(15, len(values)) @ peak.root.T)
            if not smooth.refine(np.vstack([values, near])):
                break
        found.append(peak)
    return [found[index] for index in distinct(found, [one.height for one in found])]


def distinct(peaks: list[Peak], heights: list[float]) -> list[int]:
    """Highest first. Points of one height on a flat ridge are one peak."""
    kept: list[int] = []
    for index in np.argsort(heights)[::-1].tolist():
        kept += [index] * all(
            peaks[one].distances(peaks[index].values) > 2
            and not (len(peaks[one].flat) and heights[one] - heights[index] < 0.5)
            for one in kept
        )
    return kept


def on_bounds(surface: Surface, peak: Peak) -> np.ndarray:
    """The values, with each moved to its nearer bound if that costs nothing and the direction is not flat."""
    chart, point = peak.chart, peak.point
    ends = np.where(point - chart.ends[0] <= chart.ends[1] - point, *chart.ends)
    near = (np.abs(ends - point) < np.linalg.norm(peak.root, axis=1)) & (np.sum(peak.flat**2, axis=0) < 0.1)
    for index in np.flatnonzero(near):
        moved = np.where(np.arange(len(point)) == index, ends, point)
        point = moved if chart.of(surface)(moved[None])[0] > peak.height - _ON_A_BOUND else point
    return chart.values(point)


def _within(surface: Surface, peak: Peak, reach: float) -> Surface:
    return lambda values: surface(values) - 5 * np.maximum(peak.distances(values) - reach, 0) ** 2


def nearby(peak: Peak, evidence: Evidence, spread: float) -> Evidence:
    return evidence.where(peak.distances(evidence.values) <= spread * (SPREAD * np.sqrt(len(peak.values)) + 3))


def _narrowed(sampler: Sampler, mode: Mode) -> Mode:
    """If the inner half of the design puts the peak clearly elsewhere, the correction does not fit so wide a one."""
    peak, evidence, size = mode.peak, mode.evidence, len(mode.peak.values)
    if evidence is None or mode.spread < _NARROWEST or len(evidence.values) < 5 * (size + 1) * (size + 2):
        return mode
    distances = peak.distances(evidence.values)
    inner = Response.fit(sampler.smooth, peak.chart, evidence := evidence.where(distances <= np.median(distances)))
    values, height = climbed(_within(inner, peak, mode.spread), peak)
    error = np.sqrt(inner.variances(values, peak.values))
    if height - inner(peak.values[None])[0] < _SLIGHT + error * (2 + np.sqrt(size)) / 2:
        return mode
    return replace(mode, peak=replace(peak, values=values), evidence=evidence, spread=mode.spread / 2, shortfall=np.inf)


def stand_in(sampler: Sampler, mode: Mode) -> Surface:
    """The best that is known of the log likelihood about this peak."""
    if mode.evidence is not None:
        return Response.fit(sampler.smooth, mode.peak.chart, mode.evidence)
    return sampler.smooth or (lambda values: -(mode.peak.distances(values) ** 2) / 2)


def refined(sampler: Sampler, mode: Mode, streams: Streams) -> Iterator[Mode]:
    """After each round."""
    size = len(mode.peak.values)
    while mode.rounds < _MOST_ROUNDS:
        peak, own, surface = mode.peak, streams.child("round", mode.rounds), stand_in(sampler, mode)
        effort, evidence = mode.effort, mode.evidence
        if effort is None or mode.tuned_at is None or peak.distances(mode.tuned_at) > _TRUSTED + np.sqrt(size):
            around = scattered(surface, peak.chart, np.tile(peak.point, (AROUND // 2, 1)), peak.root, own)
            effort = sampler.tuned(effort, own, *around)
            mode, evidence = replace(mode, effort=effort, tuned_at=peak.values), None if effort.supersedes else evidence
        so_far = len(evidence.values) if evidence and mode.shortfall < np.inf else 0
        if not (count := sampler.size(effort, size, so_far, mode.shortfall if so_far else 0, _SHORTFALL)):
            return
        design = scattered(surface, peak.chart, np.tile(peak.point, (count // 2, 1)), mode.spread * peak.root, own)
        fresh, truncation = sampler.at(effort, own, *design)
        if np.isfinite(fresh.estimates).mean() < 0.1:
            raise FitError(
                "Hardly any simulation near the peak matched every row. Check the rows against the reactions, or allow "
                "for noise in [observe]."
            )
        if truncation > effort.most_truncation and mode.rounds < _MOST_REFINEMENTS:
            yield (mode := replace(mode, tuned_at=None, evidence=None, rounds=mode.rounds + 1, shortfall=np.inf))
            continue
        evidence = fresh.joined(evidence and nearby(peak, evidence, mode.spread))
        response = Response.fit(sampler.smooth, peak.chart, evidence)
        values, _ = climbed(_within(response, peak, mode.spread * max(_TRUSTED, np.sqrt(size))), peak)
        # A narrow design says little of the curvature.
        found = Peak.at(response, peak.chart, values)
        found = found if mode.spread == 1 else replace(found, information=peak.information)
        ends = [found.chart.values(found.point + sign * mode.spread * found.root.T / 2) for sign in (1, -1)]
        shortfall = float(response.variances(*ends).sum() / 2 / mode.spread**2)
        mode = replace(mode, peak=found, evidence=evidence, rounds=mode.rounds + 1, shortfall=shortfall)
        is_moving = peak.distances(values) > _MOVED * mode.spread
        yield (mode := replace(mode, shortfall=np.inf) if is_moving else _narrowed(sampler, mode))
        if mode.shortfall == np.inf and mode.rounds * count * effort.cost > sampler.budget and mode.rounds > 3:
            return
