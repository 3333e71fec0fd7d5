"""Where an interval's particles come from: the prior, or the cloud left by the last row."""

import functools
from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from jaxsmc.inference.cloud import Cloud
from jaxsmc.inference.importance import adapted
from jaxsmc.inference.liu_west.ancestors import AncestorSampler, Candidates, Jitter, Resampling
from jaxsmc.inference.liu_west.jitter import liu_west_kernel
from jaxsmc.inference.mixture import Mixture, fit_mixture
from jaxsmc.problem.binding import Problem
from jaxsmc.problem.intervals import Interval
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.runtime.workers import Workers
from jaxsmc.simulation.simulator import Simulator
from jaxsmc.weights import normalise

_PRIOR_SHARE = 0.25
_SCOUTS = 2048  # draws in each round of placing the first row's proposal


class Source(ABC):
    """`speed` is the direction of coupling, or None for no coupling."""

    @abstractmethod
    def ancestors(self, workers: Workers, speed: np.ndarray | None) -> AncestorSampler: ...

    @abstractmethod
    def sample(self, streams: Streams, count: int) -> Candidates:
        """Candidates like those that it supplies, to look at."""

    @abstractmethod
    def log_weight_at(self, moved: np.ndarray, speed: np.ndarray) -> np.ndarray:
        """Under coupling, the log weight that is due once a candidate's speed has been drawn."""


class CloudSource(Source):
    """Resamples the cloud, and jitters it."""

    def __init__(self, problem: Problem, interval: Interval, cloud: Cloud, smoothing: float) -> None:
        self.prior, self.system, self.interval = problem.prior, problem.system, interval
        self.cloud, self.weights, self.smoothing = cloud, normalise(cloud.log_weights), smoothing
        kept, restart = interval.restart
        self.starts = np.where(kept & (interval.opening is None), cloud.states, restart)
        self._resamplings: dict[bool, Resampling] = {}

    def _jitter(self, speed: np.ndarray | None) -> Jitter:
        scale = self.prior.scale if speed is None else self.prior.scale.with_logs(speed != 0)
        points, states = scale.to_free(self.cloud.values), self.system.reals(self.starts)
        centres, root = liu_west_kernel(points, states, self.weights, self.smoothing)
        if speed is None:
            return Jitter(scale, centres, root, None)
        along = np.linalg.solve(root, speed)  # the speed's direction in the white noise
        spread = float(1 / np.linalg.norm(along))
        return Jitter(scale, centres, root - np.outer(speed, along) * spread**2, spread)

    def ancestors(self, workers: Workers, speed: np.ndarray | None) -> AncestorSampler:
        if (coupled := speed is not None) not in self._resamplings:
            self._resamplings[coupled] = Resampling(self._jitter(speed), self.weights, self.starts, workers)
        resampling = self._resamplings[coupled]
        if not self.interval.draws_its_start:
            return resampling
        return lambda streams, slot: self._opened(streams, resampling.fetch(streams, slot))

    def _opened(self, streams: Streams, drawn: Candidates) -> Candidates:
        if self.interval.opening is None or not self.interval.draws_its_start:
            return drawn
        starts, log_density = self.interval.opening.draw(streams, drawn.values)
        return replace(drawn, starts=starts, log_weights=drawn.log_weights + log_density)

    def sample(self, streams: Streams, count: int) -> Candidates:
        parents = np.cumsum(self.weights).searchsorted((np.arange(count) + 0.5) / count)
        return self._opened(streams, Candidates(self.cloud.values[parents], self.starts[parents], np.zeros(count)))

    def log_weight_at(self, moved: np.ndarray, speed: np.ndarray) -> np.ndarray:
        return np.where(self.prior.contains(moved), 0, -np.inf)


class PriorSource(Source):
    """Draws from the prior, or mostly from a mixture placed where the first row's likelihood is high."""

    def __init__(self, problem: Problem, interval: Interval) -> None:
        assert interval.opening is not None
        self.prior, self.interval, self.opening = problem.prior, interval, interval.opening
        self.mixture: Mixture | None = None

    @property
    def can_scout(self) -> bool:
        return bool(self.interval.duration) and not (self.interval.earlier or self.interval.ends_in_event)

    def scout(self, simulator: Simulator, streams: Streams) -> None:
        """Adapt the mixture to the linear noise posterior. Nothing is simulated."""
        prior = self.prior

        def log_target(points: np.ndarray) -> np.ndarray:
            starts, log_density = self.opening.draw(streams, values := prior.scale.from_free(points))
            return prior.log_density_free(points) + log_density + simulator.predict(self.interval, values, starts)

        first = fit_mixture(prior.scale.to_free(prior.sample(streams, _SCOUTS)), np.zeros(_SCOUTS), 10)
        self.mixture = adapted(first, log_target, streams, _SCOUTS)

    def ancestors(self, workers: Workers, speed: np.ndarray | None) -> AncestorSampler:
        if speed is None:
            return lambda streams, slot: self.sample(streams, slot.size)
        return lambda streams, slot: self._open_window(self.sample(streams, slot.size), speed)

    def sample(self, streams: Streams, count: int) -> Candidates:
        prior, log_weights = self.prior, np.zeros(count)
        if self.mixture is None:
            values = prior.sample(streams, count)
        else:
            from_prior = streams.uniform(count) < _PRIOR_SHARE
            points = self.mixture.sample(streams, count)
            points[from_prior] = prior.scale.to_free(prior.sample(streams, int(from_prior.sum())))
            values, log_prior = prior.scale.from_free(points), prior.log_density_free(points)
            log_proposal = np.logaddexp(
                np.log(_PRIOR_SHARE) + log_prior, np.log1p(-_PRIOR_SHARE) + self.mixture.log_density(points)
            )
            log_weights = log_prior - log_proposal
        starts, log_density = self.opening.draw(streams, values)
        return Candidates(values, starts, log_weights + log_density)

    def _half_width(self, speed: np.ndarray) -> float:
        return float(min(0.8, 1 / np.linalg.norm(speed[speed != 0] / self._log_spread[speed != 0])))

    @functools.cached_property
    def _log_spread(self) -> np.ndarray:
        with np.errstate(invalid="ignore"):  # only positive parameters are scaled
            return np.asarray(np.log(self.prior.sample(Streams(0), _SCOUTS)).std(axis=0))

    def _log_prior_of_logs(self, values: np.ndarray, speed: np.ndarray) -> np.ndarray:
        return self.prior.log_density(values) + np.log(values[:, speed != 0]).sum(axis=1)

    def _open_window(self, drawn: Candidates, speed: np.ndarray) -> Candidates:
        """Couple over a window centred on each draw, and trade the prior there for the prior at the speed drawn."""
        at_centre = self._log_prior_of_logs(drawn.values, speed)
        log_weights = drawn.log_weights - np.where(at_centre > -np.inf, at_centre, np.inf)
        return replace(drawn, log_weights=log_weights, half_widths=np.full(len(log_weights), self._half_width(speed)))

    def log_weight_at(self, moved: np.ndarray, speed: np.ndarray) -> np.ndarray:
        """A point is reached from every centre in the window that the prior allows, so that stretch divides it."""
        prior, scaled, half_width = self.prior, speed != 0, self._half_width(speed)
        with np.errstate(divide="ignore", invalid="ignore"):
            edges = np.log(np.stack([prior.low, prior.high])[:, None, scaled] / moved[:, scaled]) / speed[scaled]
            last, first = edges.max(axis=0).min(axis=1), edges.min(axis=0).max(axis=1)
            stretch = np.minimum(last, half_width) - np.maximum(first, -half_width)
            return np.where(stretch > 0, self._log_prior_of_logs(moved, speed) - np.log(stretch), -np.inf)
