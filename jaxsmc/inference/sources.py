"""Where an interval's particles come from: the prior, or the cloud left by the last row."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from jaxsmc.inference.jitter import liu_west_kernel
from jaxsmc.inference.mixture import Mixture, fit_mixture, flatten_weights
from jaxsmc.inference.priors import Scale
from jaxsmc.inference.problem import Interval, Problem
from jaxsmc.inference.simulator import Simulator
from jaxsmc.inference.streams import Streams
from jaxsmc.inference.tuning import climb
from jaxsmc.results.weights import effective_size, normalise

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


class Source(Protocol):
    varies: bool  # whether it draws new parameter values, which may be worth screening

    def draw(self, streams: Streams, count: int, speed: np.ndarray | None, offset: Any = None) -> Candidates:
        """`speed` is the direction of coupling, or None for no coupling. `offset` fixes the resampling's uniform."""


class CloudSource:
    """Resamples the cloud, and jitters it unless `smoothing` is zero."""

    def __init__(self, problem: Problem, interval: Interval, cloud: Cloud, smoothing: float) -> None:
        self.prior, self.kept, self.opening = problem.prior, problem.system.kept, interval.opening
        self.cloud, self.weights, self.smoothing = cloud, normalise(cloud.log_weights), smoothing
        self.varies, self._edges = smoothing > 0, np.cumsum(self.weights)
        self._edges /= self._edges[-1]
        self._kernels: dict[Scale, tuple[np.ndarray, np.ndarray]] = {}

    def _kernel(self, scale: Scale) -> tuple[np.ndarray, np.ndarray]:
        if scale not in self._kernels:
            states = self.cloud.states * (self.kept if self.opening is None else 0)
            points = scale.to_free(self.cloud.values)
            self._kernels[scale] = liu_west_kernel(points, states, self.weights, self.smoothing)
        return self._kernels[scale]

    def draw(self, streams: Streams, count: int, speed: np.ndarray | None, offset: Any = None) -> Candidates:
        # Systematic, as `resample` is, but each batch costs its own size and not the whole cloud's.
        parents = self._edges.searchsorted(
            (np.arange(count) + (streams.uniform() if offset is None else offset)) / count
        )
        log_weights, half_widths = np.zeros(count), None
        if self.smoothing == 0:
            values = self.cloud.values[parents]
        else:
            scale = self.prior.scale if speed is None else self.prior.scale.with_logs(speed != 0)
            centres, root = self._kernel(scale)
            noise = streams.normal(count, len(root))
            if speed is not None:
                # Given the rest, log speed is normal with sd `spread`; a slice of that density replaces the draw.
                along = np.linalg.solve(root, speed)
                spread = 1 / np.linalg.norm(along)
                noise = noise - np.outer(noise @ along, along) * spread**2
                half_widths = spread * np.sqrt(-2 * np.log(streams.uniform(count)))
                log_weights -= np.log(np.sqrt(2 * np.pi) * spread)
            values = scale.from_free(centres.take(parents, axis=0) + noise @ root.T)
        if self.opening is None:
            starts = self.cloud.states.take(parents, axis=0) * self.kept
        else:
            starts, log_density = self.opening.draw(streams, values)
            log_weights += log_density
        return Candidates(
            values,
            starts,
            log_weights,
            parents,
            half_widths,
            lambda moved: np.where(self.prior.contains(moved), 0, -np.inf),
        )


class PriorSource:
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
            drawn = self.draw(streams, _SCOUTS, None)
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

    def draw(self, streams: Streams, count: int, speed: np.ndarray | None, offset: Any = None) -> Candidates:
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
        log_weights = log_weights + log_density
        if speed is None:
            return Candidates(values, starts, log_weights)
        return self._with_window(streams, Candidates(values, starts, log_weights), speed)

    def _with_window(self, streams: Streams, drawn: Candidates, speed: np.ndarray) -> Candidates:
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
