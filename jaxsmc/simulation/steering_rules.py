"""Steering rules by name: the paper's three, and the adapter for a user's own."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsmc.errors import InputError, quote, suggest
from jaxsmc.kernels import steering
from jaxsmc.kernels.network import Target
from jaxsmc.problem.system import System
from jaxsmc.simulation.steering_tuner import SteeringTuner


@dataclass(frozen=True)
class SteeringState:
    """What a steering rule sees when an event is due. Each array has an element for every path.

    Attributes:
        counts: The state, by species.
        parameters: The unknowns' values, by name.
        target: The next row, by column; NaN where not observed.
        probabilities: Each reaction's true chance of being next, in the model's order.
        total_rate: The sum of the propensities.
        time_left: The time until the next row.
    """

    counts: Mapping[str, Array]
    parameters: Mapping[str, Array]
    target: Mapping[str, Array]
    probabilities: Sequence[Array]
    total_rate: Array
    time_left: Array


SteeringRule = Callable[[SteeringState], Sequence[Array]]


def _lotka_volterra(now: SteeringState) -> list[Array]:
    """For reactions in the order birth, predation, death, with both species observed."""
    events = now.total_rate * now.time_left
    prey, predators = ((now.target[name] - count) / events for name, count in now.counts.items())
    return [(1 + 2 * prey + predators) / 3, (1 - prey + predators) / 3, (1 - prey - 2 * predators) / 3]


def _lotka_volterra_prey(now: SteeringState) -> list[Array]:
    name, count = next(iter(now.counts.items()))
    birth, predation, death = now.probabilities
    share = birth + predation
    births = jnp.clip((share + (now.target[name] - count) / (now.total_rate * now.time_left)) / 2, 0, share)
    return [births, share - births, death]


def _repressilator(now: SteeringState) -> list[Array]:
    """For each gene in turn: transcription, mRNA decay, translation, protein decay."""
    genes, wishes = list(now.counts)[::2], list(now.probabilities)
    alpha1, alpha2, alpha4, omega = (now.parameters[name] for name in ("alpha1", "alpha2", "alpha4", "omega"))
    for index, gene in enumerate(genes):
        goal, repressor = now.target[gene], now.target[genes[index - 1]]
        share = wishes[4 * index] + wishes[4 * index + 1]
        at_goal = alpha1 / (1 + jnp.exp(omega * jnp.log(repressor))) + alpha2 + alpha4 * goal
        events = now.time_left * jnp.sqrt(at_goal * share * now.total_rate)
        up = jnp.clip((events + goal - now.counts[gene]) / (2 * events), 0, 1)
        wishes[4 * index : 4 * index + 2] = [up * share, (1 - up) * share]
    return wishes


_RULES: dict[str, SteeringRule | None] = {
    "local-linear": None,
    "lotka-volterra": _lotka_volterra,
    "lotka-volterra-prey": _lotka_volterra_prey,
    "repressilator": _repressilator,
}


@dataclass(frozen=True)
class Steering:
    """Settings for `proposal="steered"`, the paper's steering.

    Attributes:
        rule: "local-linear" (for any network), one of the paper's ("lotka-volterra", "lotka-volterra-prey",
            "repressilator"), or a function from a `SteeringState` to a wished-for probability of each reaction.
        strength: The paper's ε.
        power: The paper's κ.
        tune: Whether a fit starts from those two and then improves them.

    Examples:
        >>> steering = jaxsmc.Steering(strength=0.5)
        >>> jaxsmc.fit(0, model, early, 200, method="liu-west", proposal="steered", steering=steering).method
        'liu-west'
    """

    rule: str | SteeringRule = "local-linear"
    strength: float = 0.3
    power: float = 2.0
    tune: bool = True

    def __post_init__(self) -> None:
        if not callable(self.rule) and self.rule not in _RULES:
            raise InputError(
                f"Unknown steering rule {quote(self.rule)}.{suggest(str(self.rule), _RULES)} Choose from "
                f"{', '.join(_RULES)}."
            )
        if not (0 <= self.strength < 1 and 0 <= self.power < 100):
            raise InputError(
                "Steering needs 0 <= strength < 1, so that every reaction stays possible, and 0 <= power < 100."
            )


@functools.lru_cache(maxsize=256)
def kernel_rule(system: System, given: str | SteeringRule) -> steering.Rule | None:
    rule = _RULES[given] if isinstance(given, str) else given
    if rule is None:
        return None

    def positional(now: steering.Situation) -> Sequence[Array]:
        row = [jnp.where(seen, value, np.nan) for seen, value in zip(now.target.seen, now.target.value)]
        state = SteeringState(
            dict(zip(system.species, now.state)),
            dict(zip(system.varying + system.fixed, now.values)),
            dict(zip((column.column for column in system.observations), row)),
            *now[2:5],
        )
        try:
            wishes = list(rule(state))
        except (KeyError, ValueError, IndexError) as error:
            raise InputError(
                f"The steering rule does not fit this model ({error!r}). Use the local-linear rule."
            ) from error
        if len(wishes) != len(system.reactions):
            raise InputError(
                f"The steering rule gave {len(wishes)} probabilities for {len(system.reactions)} reactions."
            )
        return [jnp.asarray(wish, jnp.float32) for wish in wishes]

    positional.elementwise = isinstance(given, str)  # type: ignore[attr-defined]
    return positional


def kernel_settings(settings: Steering | SteeringTuner, effects: np.ndarray, target: Target) -> steering.Settings:
    """`effects` is how each reaction moves each column. Reactions that move none keep their probability."""
    effects = np.nan_to_num(effects, posinf=0, neginf=0) * np.asarray(target.seen)[:, None]
    # The last, weak row keeps the probabilities' sum where the columns leave room to.
    correction = np.linalg.pinv(np.vstack([effects, 1e-3 * effects.any(axis=0)]), rcond=1e-9)[:, :-1]
    fields: list[Any] = [
        np.asarray(field, np.float32) for field in (settings.strength, settings.power, correction, effects)
    ]
    return steering.Settings(*fields)
