"""Steering: keep the true waiting times, but lean the choice of reaction towards the data.

With true probabilities p and a rule's wish Q, the reaction at time s of an interval Δ is drawn from
q = (1 - w) p + w Q, where w = strength · (s/Δ)^power (the paper's ε and κ). Q is masked where p = 0, and
strength < 1 keeps q positive wherever p is.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsmc.kernels.backend import Once
from jaxsmc.kernels.jobs import Proposal, Recorder, Step, View
from jaxsmc.kernels.network import Lanes, Network, Target, total
from jaxsmc.kernels.stacks import take


class Situation(NamedTuple):
    """What a rule may look at when an event is due."""

    state: Lanes  # float32
    values: Lanes
    probabilities: Lanes
    total_rate: Array
    time_left: Array
    target: Target
    once: Once


Rule = Callable[[Situation], Sequence[Array]]


class Settings(NamedTuple):
    """The numbers that may change without compiling again: the paper's ε and κ, and what tuning adds."""

    strength: Array
    power: Array
    correction: Array  # [reaction, column], for `local_linear`
    effects: Array  # [column, reaction]


def local_linear(network: Network, settings: Settings) -> Rule:
    """The least change to p that, held for the events still expected, would close the gap to the data."""

    def rule(now: Situation) -> Sequence[Array]:
        gaps, _ = network.misfit(now.state, now.values, now.target)
        events = now.total_rate * now.time_left
        shortfalls = {}
        for column, touched in enumerate(network.touches):
            drifts = [settings.effects[column, k] * p for k, p in enumerate(now.probabilities) if touched[k]]
            if drifts:
                shortfalls[column] = now.once(
                    jnp.where(now.target.seen[column], gaps[column] / events - total(drifts), 0)
                )
        return [
            total([p, *(settings.correction[k, column] * shortfall for column, shortfall in shortfalls.items())])
            if any(touched)
            else p
            for k, (p, touched) in enumerate(zip(now.probabilities, zip(*network.touches)))
        ]

    return rule


class Steering(Proposal):
    def __init__(self, rule: Rule, settings: Settings, target: Target, duration: Array, horizons: Array) -> None:
        self.rule, self.settings, self.target = rule, settings, target
        self.duration, self.overruns = duration, horizons - duration
        self.elementwise = getattr(rule, "elementwise", True)

    def begin(self, job: Array, owner: Array) -> Array:
        return take(self.overruns, job)

    def choice(self, memory: Array, view: View, total_rate: Array, wait: Array) -> Lanes:
        time_left = view.remaining - wait - memory
        per_rate = 1 / total_rate
        probabilities = tuple(rate * per_rate for rate in view.propensities)
        state = tuple(count.astype(jnp.float32) for count in view.state)
        wishes = self.rule(Situation(state, view.values, probabilities, total_rate, time_left, self.target, view.once))
        wishes = [
            p if wish is p else view.once(jnp.where((p > 0) & (wish > 0), wish, 0))
            for p, wish in zip(probabilities, wishes)
        ]
        wished = total(wishes)
        progress = 1 - time_left / self.duration
        lean = self.settings.strength * jnp.exp(self.settings.power * jnp.log(progress))
        usable = (time_left > 0) & (progress > 0) & (wished > 1e-20) & (wished < 1e20)
        lean = view.once(jnp.where(usable, lean, 0))
        scale = lean * total_rate / jnp.where(lean > 0, wished, 1)
        untouched = view.once(1 - lean + scale * per_rate)
        return tuple(
            untouched * rate if wish is p else jnp.where(lean > 0, (1 - lean) * rate + scale * wish, rate)
            for rate, p, wish in zip(view.propensities, probabilities, wishes)
        )


class Scored(Recorder):
    """Adds to another recorder the gradient of the path's log proposal density in log strength and log power."""

    def __init__(self, inner: Recorder, steering: Steering) -> None:
        self.inner, self.steering = inner, steering

    def begin(self, job: Array) -> tuple[Any, ...]:
        zeros = jnp.zeros(job.shape, jnp.float32)
        return self.inner.begin(job), take(self.steering.overruns, job), zeros, zeros

    def add(self, record: tuple[Any, ...], step: Step) -> tuple[Any, ...]:
        inner, overrun, by_strength, by_power = record
        assert step.ratio is not None
        # With q = p + w (Q - p), the derivative of log q in log w is 1 - p/q.
        slope = 1 - step.ratio
        progress = 1 - (step.view.remaining - step.wait - overrun) / self.steering.duration
        log_progress = self.steering.settings.power * jnp.log(jnp.clip(progress, 1e-9, 1))
        return self.inner.add(inner, step), overrun, by_strength + slope, by_power + slope * log_progress

    def tidy(self, record: tuple[Any, ...]) -> tuple[Any, ...]:
        return self.inner.tidy(record[0]), *record[1:]
