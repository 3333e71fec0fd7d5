"""[initial] as smooth functions of the unknowns, in NumPy or JAX. Arrays are [name, vector]."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxsmc.kernels.reverse import root
from jaxsmc.models.continuous import continuous_moments
from jaxsmc.models.counts import count_moments
from jaxsmc.models.distributions import COUNT_FAMILIES, Written, is_distribution
from jaxsmc.models.evaluation import evaluate
from jaxsmc.models.expressions import unrounded
from jaxsmc.problem.system import System, place_name


def is_random(entry: Any) -> bool:
    return isinstance(entry, Written) or is_distribution(entry)


class Start(NamedTuple):
    """With places for names, so that starts of one form are equal."""

    states: int
    entries: tuple[tuple[str, Any], ...] = ()

    @classmethod
    def of(cls, system: System, entries: Any) -> "Start":
        def placed(entry: Any) -> Any:
            if isinstance(entry, Written):
                return Written(entry.family, tuple((key, system.anonymous(tree)) for key, tree in entry.arguments))
            return entry if is_distribution(entry) else system.anonymous(unrounded(entry, system.varying))

        own = tuple((system.places[name].name, placed(entry)) for name, entry in entries.items())
        return cls(len(system.state_names), own)

    def moments(self, varying: Any, fixed: Any, xp: Any = jnp) -> tuple[Any, Any]:
        """The mean and covariance."""
        random = [name for name, entry in self.entries if is_random(entry)]
        # One copy at the means, and one with each random count raised by its sd.
        raised = dict(zip(random, np.eye(1 + len(random))[1:, :, None]))
        names, shape = _named((), varying, fixed), (1 + len(random), varying.shape[1])
        for name, entry in self.entries:
            if name in raised:
                mean, variance = _moments(entry, names, xp)
                names[name] = mean + raised[name] * (root if xp is jnp else np.sqrt)(xp.maximum(variance, 0.0))
            else:
                names[name] = evaluate(entry, names, xp)
        states = xp.stack(
            [xp.broadcast_to(names.get(place_name(0, place), 0.0), shape) for place in range(self.states)]
        )
        spread = states[:, 1:] - states[:, :1]
        return states[:, 0], (spread[:, None] * spread).sum(axis=2)

    def probabilities(self, states: Any, varying: Any, fixed: Any) -> Any:
        """[state, vector], of counts [species, state]. Those that have no entry must be 0."""
        names, entries = _named(states[:, :, None].astype(float), varying, fixed), dict(self.entries)

        def chance(name: str) -> Any:
            if not is_random(entry := entries.get(name, 0)):
                return jnp.abs(names[name] - (jnp.round(evaluate(entry, names, jnp)) if entry else 0)) < 0.5
            law = entry.build(names, jnp) if isinstance(entry, Written) else entry
            is_possible = law.support(counts := names[name].astype(int))
            return jnp.where(is_possible, jnp.exp(law.log_prob(jnp.where(is_possible, counts, 0))), 0)

        blank = jnp.ones((states.shape[1], varying.shape[1]))
        return functools.reduce(jnp.multiply, [chance(place_name(0, place)) for place in range(self.states)], blank)


def _named(*spaces: Any) -> dict[str, Any]:
    return {place_name(space, place): row for space, rows in enumerate(spaces) for place, row in enumerate(rows)}


def _moments(entry: Any, names: dict[str, Any], xp: Any) -> tuple[Any, Any]:
    if not isinstance(entry, Written):
        return entry.mean, entry.variance
    return (count_moments if entry.family in COUNT_FAMILIES else continuous_moments)(entry, names, xp)
