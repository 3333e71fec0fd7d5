"""Recorders of a path's importance weight at the end of its interval."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import xlogy

from jaxsmc.kernels.jobs import Recorder, Step
from jaxsmc.kernels.network import Lanes, total


def _log_weight_after(log_weight: Array, step: Step) -> Array:
    if step.ratio is not None:
        log_weight = log_weight + jnp.log(step.ratio)
    if step.excess_rate is not None:
        log_weight = log_weight + step.excess_rate * step.wait
    return log_weight


def with_unguided(log_weight: Array, share: Array) -> Array:
    """From log p/q to log p/(αp + (1 - α)q), for a share α of unguided paths (Hesterberg 1995). It is at most 1/α."""
    return -jnp.logaddexp(jnp.log(share), jnp.log1p(-share) - log_weight)


class PathWeight(Recorder):
    """The log of Π h/q × exp ∫ Σ(q - h) dt, for true rates h and proposed rates q."""

    def begin(self, job: Array) -> Array:
        return jnp.zeros(job.shape, jnp.float32)

    def add(self, record: Array, step: Step) -> Array:
        return _log_weight_after(record, step)


class Tally(NamedTuple):
    """By source of noise. Under the true law, firings less exposure has mean 0, and the exposure is its variance.

    That also defines them for a random rate, whose noise takes the place of that difference.
    """

    log_weight: Array
    firings: Lanes
    exposures: Lanes  # ∫ h dt

    def weighed(self, factors: Array) -> "Tally":
        """With the weight of a path whose rates were scaled by these factors throughout."""
        terms = zip(factors, self.firings, self.exposures)
        return self._replace(log_weight=total([(f - 1) * area - xlogy(count, f) for f, count, area in terms]))


class WeightAndTally(Recorder):
    """The weight, and the sums that give the path's density at any rescaling of the rates."""

    def __init__(self, reactions: int, weighs: bool = True) -> None:
        self.reactions, self.weighs = reactions, weighs

    def begin(self, job: Array) -> Tally:
        zeros = jnp.zeros(job.shape, jnp.float32)
        return Tally(zeros, (zeros.astype(jnp.int32),) * self.reactions, (zeros,) * self.reactions)

    def add(self, record: Tally, step: Step) -> Tally:
        wait = step.view.once(step.wait)
        return Tally(
            _log_weight_after(record.log_weight, step) if self.weighs else record.log_weight,
            tuple(count + (step.reaction == k).astype(jnp.int32) for k, count in enumerate(record.firings)),
            tuple(area + rate * wait for area, rate in zip(record.exposures, step.view.propensities)),
        )
