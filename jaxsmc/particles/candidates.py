"""Where an interval's particles come from: the prior, or the cloud left by the last row."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxsmc.particles.jitter import liu_west_kernel
from jaxsmc.particles.mixture import Mixture, fit_mixture
from jaxsmc.problem.binding import Problem
from jaxsmc.problem.intervals import Interval
from jaxsmc.problem.priors import Scale
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.simulation.simulator import Simulator
from jaxsmc.simulation.tuning import climb
from jaxsmc.weights import effective_size, flatten_weights, normalise

_PRIOR_SHARE = 0.25
_SCOUTS, _TOO_FEW_SCOUTS = 2048, 4
_CLIMBERS, _CLIMBING_STEPS = 64, 40
_MOST_SCOUTING_ROUNDS = 15


@dataclass(frozen=True)
class Cloud:
    values: np.ndarray  # [particle, parameter]
    states: np.ndarray  # [particle, species]
    log_weights: np.ndarray


@dataclass(frozen=True)
class Candidates:
    values: np.ndarray
    starts: np.ndarray
    log_weights: np.ndarray  # their mean is one, apart from a noisy start row's likelihood
    parents: np.ndarray | None = None
    half_widths: np.ndarray | None = None  # of the window of log speeds, under coupling
    # Under coupling, the log weight that is due once a candidate's speed has been drawn.
    log_weight_at: Callable[[np.ndarray], np.ndarray] | None = None


class Source(ABC):
    """`speed` is the direction of coupling, or None for no coupling."""

    varies: bool  # whether it draws new parameter values, which may be worth screening

    @abstractmethod
    def resample(self, streams: Streams, count: int, offset: Any = None) -> Candidates:
        """`offset` fixes the resampling's uniform."""

    def jitter(self, streams: Streams, drawn: Candidates, speed: np.ndarray | None) -> Candidates:
        return drawn

    @abstractmethod
    def open_window(self, streams: Streams, drawn: Candidates, speed: np.ndarray) -> Candidates: ...

    def draw(self, streams: Streams, count: int) -> Candidates:
        return self.jitter(streams, self.resample(streams, count), None)


class CloudSource(Source):
    """Resamples the cloud, and jitters it unless `smoothing` is zero."""

    def __init__(self, problem: Problem, interval: Interval, cloud: Cloud, smoothing: float) -> None:
        self.prior, self.kept, self.opening = problem.prior, interval.kept, interval.opening
        self.system = problem.system
        self.cloud, self.weights, self.smoothing = cloud, normalise(cloud.log_weights), smoothing
        self.varies, self._edges = smoothing > 0, np.cumsum(self.weights)
        self._edges /= self._edges[-1]
        self._kernels: dict[Scale, tuple[np.ndarray, np.ndarray]] = {}

    def _kernel(self, speed: np.ndarray | None) -> tuple[Scale, np.ndarray, np.ndarray]:
        scale = self.prior.scale if speed is None else self.prior.scale.with_logs(speed != 0)
        if scale not in self._kernels:
            states = self.system.reals(self.cloud.states * (self.kept if self.opening is None else 0))
            points = scale.to_free(self.cloud.values)
            self._kernels[scale] = liu_west_kernel(points, states, self.weights, self.smoothing)
        return scale, *self._kernels[scale]

    def resample(self, streams: Streams, count: int, offset: Any = None) -> Candidates:
        # Systematic, but each batch costs its own size and not the whole cloud's.
        offset = streams.uniform() if offset is None else offset
        parents = self._edges.searchsorted((np.arange(count) + offset) / count)
        starts = self.cloud.states.take(parents, axis=0) * self.kept
        return Candidates(self.cloud.values.take(parents, axis=0), starts, np.zeros(count), parents)

    def jitter(self, streams: Streams, drawn: Candidates, speed: np.ndarray | None) -> Candidates:
        if self.smoothing:
            scale, centres, root = self._kernel(speed)
            noise = streams.normal(len(drawn.values), len(root))
            if speed is not None:
                along, spread = _speed_given_the_rest(root, speed)
                noise = noise - np.outer(noise @ along, along) * spread**2
            assert drawn.parents is not None
            drawn = replace(drawn, values=scale.from_free(centres.take(drawn.parents, axis=0) + noise @ root.T))
        if self.opening is not None:
            starts, log_weights = self.opening.draw(streams, drawn.values)
            drawn = replace(drawn, starts=starts, log_weights=log_weights)
        return drawn

    def open_window(self, streams: Streams, drawn: Candidates, speed: np.ndarray) -> Candidates:
        """Given the rest, log speed is normal; a slice of that density stands in for a draw from it."""
        _, spread = _speed_given_the_rest(self._kernel(speed)[2], speed)
        return replace(
            drawn,
            log_weights=drawn.log_weights - np.log(np.sqrt(2 * np.pi) * spread),
            half_widths=spread * np.sqrt(-2 * np.log(streams.uniform(len(drawn.values)))),
            log_weight_at=lambda moved: np.where(self.prior.contains(moved), 0, -np.inf),
        )


def _speed_given_the_rest(root: np.ndarray, speed: np.ndarray) -> tuple[np.ndarray, Any]:
    """The speed's direction in the jitter's white noise, and the sd of log speed."""
    along = np.linalg.solve(root, speed)
    return along, 1 / np.linalg.norm(along)


class PriorSource(Source):
    """Draws from the prior, or mostly from a mixture placed where the first row's likelihood is high."""

    def __init__(self, problem: Problem, interval: Interval) -> None:
        assert interval.opening is not None
        self.prior, self.interval, self.opening = problem.prior, interval, interval.opening
        self.mixture: Mixture | None = None
        self.varies = True

    def scout(self, simulator: Simulator, streams: Streams) -> None:
        """Move the mixture, in tempered steps, to the linear noise posterior. Nothing is simulated."""
        last_size = 0.0
        for _ in range(_MOST_SCOUTING_ROUNDS):
            drawn = self.draw(streams, _SCOUTS)
            log_weights = drawn.log_weights + simulator.predict(self.interval, drawn.values, drawn.starts)[0]
            size = effective_size(log_weights)
            if 0 < size < _TOO_FEW_SCOUTS and self.mixture is None:
                self.mixture = self._climb(simulator, drawn, log_weights)
                continue
            if size == 0 or size > 0.3 * _SCOUTS or 100 < size < 1.3 * last_size:
                return
            self.mixture = fit_mixture(
                self.prior.scale.to_free(drawn.values), flatten_weights(log_weights, 150), widen=1.1
            )
            last_size = size

    def _climb(self, simulator: Simulator, drawn: Candidates, log_weights: np.ndarray) -> Mixture:
        """When the prior is so vague that no scout lands near the data, send the best ones uphill first."""
        scale, best = self.prior.scale, np.argsort(-log_weights)[:_CLIMBERS]

        def height(copies: np.ndarray) -> np.ndarray:
            points, starts = np.concatenate(copies), np.tile(drawn.starts[best], (len(copies), 1))
            predictive, _ = simulator.predict(self.interval, scale.from_free(points), starts)
            return (self.prior.log_density_free(points) + predictive).reshape(len(copies), -1)

        points = climb(height, scale.to_free(drawn.values[best]), _CLIMBING_STEPS)
        return fit_mixture(points, flatten_weights(np.maximum(height(points[None])[0], -1e9), _CLIMBERS / 2), widen=1.5)

    def resample(self, streams: Streams, count: int, offset: Any = None) -> Candidates:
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

    def open_window(self, streams: Streams, drawn: Candidates, speed: np.ndarray) -> Candidates:
        """Couple over a window centred on each draw, and trade the prior there for the prior at the speed drawn.

        A point is reached from every centre within the window that the prior allows, so its weight is divided
        by the length of that stretch.
        """
        prior, scaled = self.prior, speed != 0
        spread = np.log(prior.sample(streams, _SCOUTS)[:, scaled]).std(axis=0)
        half_width = min(0.8, 1 / np.linalg.norm(speed[scaled] / spread))

        def log_prior_of_logs(values: np.ndarray) -> np.ndarray:
            return prior.log_density(values) + np.log(values[:, scaled]).sum(axis=1)

        def log_weight_at(moved: np.ndarray) -> np.ndarray:
            with np.errstate(divide="ignore", invalid="ignore"):
                edges = np.log(np.stack([prior.low, prior.high])[:, None, scaled] / moved[:, scaled]) / speed[scaled]
                stretch = np.minimum(edges.max(axis=0).min(axis=1), half_width) - np.maximum(
                    edges.min(axis=0).max(axis=1), -half_width
                )
                return np.where(stretch > 0, log_prior_of_logs(moved) - np.log(stretch), -np.inf)

        at_centre = log_prior_of_logs(drawn.values)
        log_weights = drawn.log_weights - np.where(at_centre > -np.inf, at_centre, np.inf)
        return Candidates(
            drawn.values, drawn.starts, log_weights, None, np.full(len(log_weights), half_width), log_weight_at
        )
