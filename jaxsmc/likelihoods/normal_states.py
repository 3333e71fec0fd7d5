"""The moment filter as a likelihood with hidden states, for a model whose states are nearly normal."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsmc.approximations.moments import Linearised
from jaxsmc.likelihoods.interface import Effort, Estimates, Typical
from jaxsmc.likelihoods.moment_filter import MomentFilter
from jaxsmc.runtime.random_streams import Streams

_AT_ONCE = 256  # vectors, whose covariances would otherwise fill the memory
_RIDGE = 1e-5  # of each variance, as a covariance in float32 may be singular to within its rounding


def _ridged(covariances: np.ndarray) -> np.ndarray:
    """A state that is drawn anew in each step, or is known, leaves them singular."""
    covariances = np.nan_to_num((covariances + covariances.mT).astype(float) / 2, posinf=0, neginf=0)
    variances = np.abs(np.diagonal(covariances, axis1=-2, axis2=-1))
    return covariances + (_RIDGE * variances + 1e-30)[..., None] * np.eye(variances.shape[-1])


def _deviations(covariances: np.ndarray, streams: Streams, count: int) -> np.ndarray:
    """[..., draw, state]."""
    sizes, axes = np.linalg.eigh(np.nan_to_num(covariances.astype(float), posinf=0, neginf=0))
    return streams.normal(*sizes.shape[:-1], count, sizes.shape[-1]) * np.sqrt(sizes.clip(0))[..., None, :] @ axes.mT


@dataclass(frozen=True)
class NormalStates:
    moments: MomentFilter

    def tune(self, earlier: Effort | None, streams: Streams, typical: Typical, affordable: float) -> Effort:
        return Effort(self.moments.cost)

    def estimate(
        self,
        effort: Effort,
        streams: Streams,
        values: np.ndarray,
        paths: bool = False,
        log_ratios: np.ndarray | None = None,
    ) -> Estimates:
        """Equal vectors share their filter, but each has a path of its own."""
        totals, states = [], []
        distinct, places, copies = np.unique(values, axis=0, return_inverse=True, return_counts=True)
        for first in range(0, len(distinct), _AT_ONCE):
            found = self.moments.in_batches(self._last_laws, distinct[first : first + _AT_ONCE])
            own, means, covariances = map(np.concatenate, zip(*found))
            totals.append(np.where(np.abs(own) < 1e11, own, -np.inf))
            states.append(means + _deviations(covariances, streams, 1)[:, 0])
        log_likelihoods, held = np.concatenate(totals)[places], self.moments.problem.system.held
        if not paths:
            return Estimates(log_likelihoods, held(np.concatenate(states)[places]), np.zeros(len(values)))
        drawn = self._states_by_row(streams, distinct, copies.max(), smooths=True)
        ranks = np.argsort(np.argsort(places, kind="stable")) - (np.cumsum(copies) - copies)[places]
        return Estimates(log_likelihoods, drawn[places, ranks, -1], np.zeros(len(values)), drawn[places, ranks])

    def filtered(
        self, effort: Effort, streams: Streams, values: np.ndarray, each: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `ParticleFilters.filtered`."""
        return np.ones(len(values), bool), self._states_by_row(streams, values, each, smooths=False)

    def _last_laws(self, values: np.ndarray) -> list[np.ndarray]:
        total = np.zeros(self.moments.batch)
        for rows, found in self.moments.run(values, self.moments.pieces):
            total += found.log_likelihoods[: rows.stop].sum(axis=0)
        return [np.moveaxis(part, -1, 0)[: len(values)] for part in (total, found.mean, found.covariance)]

    def _states_by_row(self, streams: Streams, values: np.ndarray, count: int, smooths: bool) -> np.ndarray:
        """[vector, draw, interval, state]."""
        problem, root = self.moments.problem, Streams(streams.key())

        def of_batch(numbers: np.ndarray) -> list[np.ndarray]:
            calls = [*self.moments.run(values[numbers], self.moments.pieces, twists=True)]
            tables = [
                np.concatenate(own)
                for own in zip(*([part[rows] for part in found.linearised] for rows, found in calls))
            ]
            draw = functools.partial(self._drawn, count=count, smooths=smooths)
            return [
                draw(Linearised._make(table[..., lane] for table in tables), root.child("vector", number))
                for lane, number in enumerate(numbers.tolist())
            ]

        batches = self.moments.in_batches(of_batch, np.arange(len(values)))
        return problem.system.held(
            np.array([own[problem.row_legs] for batch in batches for own in batch]).swapaxes(1, 2)
        )

    def _drawn(self, legs: Any, streams: Streams, count: int, smooths: bool) -> np.ndarray:
        """[leg, draw, state]. To smooth, each draw is moved to agree with the next (Durbin and Koopman 2002)."""
        deviations = _deviations(legs.covariance, streams, count)
        states = legs.mean[:, None] + deviations
        for leg in range(len(states) - 1, 0, -1) if smooths else ():
            if self.moments.problem.legs[leg].opening is None:
                transition, noise = legs.transition[leg].astype(float), legs.noise[leg]
                ahead = legs.predicted[leg] + deviations[leg - 1] @ transition.T + _deviations(noise, streams, count)
                shared = transition @ legs.covariance[leg - 1]
                gain = np.linalg.solve(_ridged(shared @ transition.T + noise), shared)
                states[leg - 1] += (states[leg] - ahead) @ gain
        return states
