"""Finding each peak: on the smooth likelihood, and then by response surfaces in a trust region (Box and
Wilson 1951), whose regression is the warm-up's.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from jaxsmc.errors import FitError
from jaxsmc.inference.ascent import LOWEST, Sloped, Surface, composed, stepped_coordinates
from jaxsmc.inference.corrected import Correction, Evidence
from jaxsmc.inference.maximum.chart import Chart
from jaxsmc.inference.maximum.designs import Aim, Estimator, Level, scattered
from jaxsmc.inference.maximum.peaks import PULL, Peak, distinct
from jaxsmc.inference.warm_up import TRUSTED, Warming, WarmUp
from jaxsmc.likelihoods.choice import Choice
from jaxsmc.likelihoods.interface import Effort
from jaxsmc.likelihoods.smooth import log_likelihoods
from jaxsmc.plain import storable
from jaxsmc.runtime.random_streams import Streams

_SHORTFALL = Aim(0.002, 0.04)  # the log likelihood expected to be lost by missing the peak
_MOST_ROUNDS, _NEAR_WINDOWS = 25, 3


@storable
@dataclass(frozen=True)
class Mode:
    """One peak, and how far the search for it has got."""

    peak: Peak
    effort: Effort
    tuned_at: np.ndarray | None = None
    evidence: Evidence | None = None  # whose points are values
    rounds: int = 0
    shortfall: float = np.inf  # infinite while the peak is still moving
    level: Level | None = None


def is_usable(warming: Warming, warm: WarmUp) -> bool:
    """Whether the smooth likelihood is a sound base for a regression: it has no noise, and is not far off."""
    is_near = warm.correction.move < 3 * TRUSTED if warm.correction else warm.chains is not None
    return warming.chosen.is_smooth or (is_near and not warming.chosen.is_noisy)


def smooth_surface(chosen: Choice) -> Surface:
    def with_slopes(values: np.ndarray, has_slopes: bool = True) -> tuple[np.ndarray, np.ndarray]:
        assert chosen.gradient is not None  # the latest, as refining replaces it
        return chosen.gradient(values, has_slopes)

    if chosen.gradient:
        return Sloped(lambda values: with_slopes(values, False)[0], with_slopes)
    return functools.partial(log_likelihoods, chosen.smooth)


def first_surface(warming: Warming, warm: WarmUp) -> Surface:
    """The smooth likelihood; or, if the warm-up had far to go from that, a normal that is like the posterior."""
    if is_usable(warming, warm) and warm.windows <= _NEAR_WINDOWS:
        return smooth_surface(warming.chosen)
    scale, points = warming.prior.scale, warm.ladder[-1].sample_bulk(Streams(0), 2000)
    centre, precision = points.mean(axis=0), np.linalg.inv(np.atleast_2d(np.cov(points.T)))

    def heights(values: np.ndarray) -> np.ndarray:
        steps = scale.to_free(values.reshape(-1, len(centre))).reshape(values.shape) - centre
        return np.asarray(-np.sum(steps @ precision * steps, axis=-1) / 2)

    return heights


def slight_gain(cost: float, unknowns: int) -> float:
    """It grows with the modelled seconds of one step of a climb."""
    return min(0.03 * cost * unknowns**2, 0.05)


def first_peaks(warming: Warming, warm: WarmUp, streams: Streams) -> list[Peak]:
    """From the best draw, and from each component of the ladder that a valley parts from the peaks so far."""
    prior, smooth, surface = warming.prior, warming.chosen.smooth, first_surface(warming, warm)
    points, pull = warm.ladder[-1].sample_bulk(streams, 128), PULL * bool(warm.effort.noise)
    scales = np.ptp(np.quantile(drawn := prior.scale.from_free(points), [0.16, 0.84], axis=0), axis=0) / 2 + 1e-30
    centres = [rung.transport.curve(rung.means) if rung.transport else rung.means for rung in warm.ladder]
    starts = np.vstack([drawn[np.argmax(surface(drawn))], prior.scale.from_free(np.concatenate(centres))])
    heights, peaks, slight = surface(starts), list[Peak](), slight_gain(smooth.cost, len(scales)) * bool(pull)
    for start in np.argsort(-heights)[: np.sum(heights > max(heights.max() - 200, LOWEST))]:
        values, shares = starts[start], np.array([[0.15], [0.5], [0.85]])
        if any(surface(values + shares * (peak.values - values)).min() > heights[start] - 0.1 for peak in peaks):
            continue
        for _ in range(8):  # the chart is drawn again, and the likelihood refined, until the climb gains nothing
            chart = Chart.about(surface, prior.low, prior.high, values, scales)
            stepped = stepped_coordinates(chart.of(surface), chart.points(values) + 0.01)
            before = Peak(values, surface(values[None])[0], chart, np.empty(0), np.empty(0), stepped, slight)
            values = (peak := before.climbed(surface, pull)).values
            near = chart.values(peak.point + 0.3 * streams.normal(15, len(values)) @ peak.root.T)
            if peak.height - before.height < 0.01 + 5 * pull + 10 * slight and (
                not is_usable(warming, warm) or not warming.chosen.refine(np.vstack([values, near]))
            ):
                break
        # A correction's noise would hide a flat direction, which the smooth likelihood shares with the true one.
        peaks.append(replace(peak, flat=peak.climbed(surface, 0).flat) if pull else peak)
        if len(peaks) * smooth.cost > 0.02 or len(peaks) == 6:
            break
    return [peaks[index] for index in distinct(peaks, [peak.height for peak in peaks])]


def response(smooth: Surface, peak: Peak, evidence: Evidence) -> tuple[Surface, Callable[..., np.ndarray]]:
    """The corrected surface, with the same jumps; and the variance of its rise between two sets of values."""

    def inputs(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return peak.chart.features(values)[..., ~peak.stepped], smooth(values)

    def corrected(values: np.ndarray, heights: np.ndarray) -> np.ndarray:
        return np.asarray(heights + correction(peak.chart.features(values)[..., ~peak.stepped], heights))

    def variances(these: np.ndarray, those: np.ndarray) -> np.ndarray:
        return correction.variances(correction.terms(*inputs(these)) - correction.terms(*inputs(those)))

    correction = Correction.fit(evidence._replace(points=peak.chart.features(evidence.points)[:, ~peak.stepped]))
    return composed(smooth, outer=corrected), variances


def _within(surface: Surface, peak: Peak, reach: float) -> Surface:
    return composed(
        surface, outer=lambda values, heights: heights - 5 * np.maximum(peak.distances(values) - reach, 0) ** 2
    )


def refined(estimator: Estimator, smooth: Surface, surface: Surface, mode: Mode, streams: Streams) -> Iterator[Mode]:
    """After each round, if there is noise. `surface` serves until there is evidence with which to correct `smooth`."""
    size, chart = len(mode.peak.values), mode.peak.chart
    while mode.effort.noise and mode.rounds < _MOST_ROUNDS and not mode.peak.stepped.all():
        peak, own, evidence = mode.peak, streams.child("round", mode.rounds), mode.evidence
        surface = response(smooth, peak, evidence)[0] if evidence else surface
        if mode.tuned_at is None or peak.distances(mode.tuned_at) > TRUSTED + np.sqrt(size):
            effort, evidence = estimator.tuned(mode.effort, own, surface, peak, 1), None
            mode = replace(mode, effort=effort, tuned_at=peak.values)
        effort, so_far = mode.effort, len(evidence.points) if evidence and mode.shortfall < np.inf else 0
        if not (count := estimator.size(effort, size, so_far, mode.shortfall if so_far else 0, _SHORTFALL)):
            return
        values = scattered(surface, peak, 1, count, own)[0]
        found = estimator.likelihood.estimate(effort, own, values)
        fresh = Evidence(values, smooth(values), found.log_likelihoods, np.arange(count) // effort.block)
        if not fresh.is_telling:
            raise FitError(
                "Hardly any simulation near the peak matched every row. Check the rows against the reactions, or allow "
                "for noise in [observe]."
            )
        evidence = (
            fresh.joined(evidence.where(peak.distances(evidence.points) < np.sqrt(size) + 3)) if evidence else fresh
        )
        surface, variances = response(smooth, peak, evidence)
        top = peak.climbed(_within(surface, peak, reach := max(TRUSTED, np.sqrt(size))), PULL)
        move = float(peak.distances(top.values))
        ends = [chart.values(top.point + sign * top.root.T / 2) for sign in (1, -1)]
        shortfall = float(variances(*ends).sum() / 2) if move < TRUSTED / 2 else np.inf
        top = top if move < 0.9 * reach else replace(top, information=peak.information)
        tuned_at = None if found.truncations.mean() > effort.most_truncation and mode.rounds < 4 else mode.tuned_at
        yield (mode := Mode(replace(top, flat=peak.flat), effort, tuned_at, evidence, mode.rounds + 1, shortfall))
        if shortfall == np.inf and mode.rounds > 3 and mode.rounds * count * effort.cost > 3 * estimator.budget:
            return
