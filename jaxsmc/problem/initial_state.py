"""Drawing the state at the start of a series."""

import functools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsmc import limits
from jaxsmc.errors import InputError
from jaxsmc.kernels.backend import stage_on_host, with_usual_promotion
from jaxsmc.kernels.network import Network, Target
from jaxsmc.kernels.random_bits import Seed
from jaxsmc.models.continuous import continuous_quantiles
from jaxsmc.models.counts import count_probabilities, count_quantiles, draw_counts
from jaxsmc.models.distributions import COUNT_FAMILIES, Written, check_arguments, is_distribution
from jaxsmc.models.evaluation import evaluate
from jaxsmc.models.expressions import names_in
from jaxsmc.models.model import check_amount, check_count, initial_trees, is_whole, start_draw
from jaxsmc.problem import families
from jaxsmc.problem.blocks import BLOCK, in_blocks
from jaxsmc.problem.kernel_events import draw_count
from jaxsmc.problem.starts import Start, is_random
from jaxsmc.problem.system import System
from jaxsmc.problem.wild import WildDraws
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.seeds import key_words

_MOST_REDRAWS = 50_000_000


@dataclass(frozen=True, eq=False)
class InitialState:
    system: System
    entries: Mapping[str, Any]  # for every species, in an order fit to draw them
    fixed: np.ndarray
    place: str = "[initial]"
    conditions: Target | None = None  # exact values at the start time, which draws must meet
    noisy: Target | None = None  # noisy values there, which weigh the draws
    time: float = 0.0
    wild: WildDraws = field(default_factory=WildDraws)

    @property
    def is_random(self) -> bool:
        return any(map(is_random, self.entries.values()))

    @property
    def names(self) -> list[str]:
        return names_in(*(tree for entry in self.entries.values() for tree in initial_trees(entry)))

    @property
    def fingerprint(self) -> Hashable:
        """Equal for starts with the same law, before any start row."""
        return tuple(self.entries.items()), self.fixed.tobytes()

    def draw(self, streams: Streams, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A state for each row of parameter values, and the log density of any noisy start row."""
        (states, log_weights), refused = self.wild.sparing(self.system, values, lambda some: self._draw(streams, some))
        return states, np.where(refused, -np.inf, log_weights)

    def _draw(self, streams: Streams, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        states = self.system.held(self.draw_values(streams, values))
        if self.conditions is not None:
            states = self._redraw_until_met(streams, values, states, self.conditions)
        return states, np.zeros(len(values)) if self.noisy is None else self._score(values, states, self.noisy)

    def known_state(self) -> np.ndarray | None:
        """The state, if it is the same for every path and every value of the unknowns."""
        if self.is_random or set(self.names) & set(self.system.varying) or self.noisy is not None:
            return None
        return self.draw(Streams(0), np.ones((1, len(self.system.varying))))[0][0]

    @with_usual_promotion
    def probabilities(self, states: np.ndarray, values: np.ndarray, only: Sequence[str] | None = None) -> np.ndarray:
        """[state, vector], before any start row. `only` gives that of some species alone."""
        names = self.system.named(values[None], self.fixed, states[:, None])
        found = np.ones((len(states), len(values))) * ~states[:, len(self.system.species) :].any(axis=1, keepdims=True)
        for name in self.entries if only is None else only:
            entry = self.entries[name]
            if isinstance(entry, Written):
                chance = count_probabilities(entry, names[name], names)
            elif is_distribution(entry):
                chance = np.exp(np.asarray(entry.log_prob(names[name].astype(int)), float)) * np.asarray(
                    entry.support(names[name])
                )
            else:
                chance = np.abs(evaluate(entry, names) - names[name]) <= 1e-6
            found = found * np.nan_to_num(chance)
        return found

    @with_usual_promotion
    def moments(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean [state, vector] and covariance, before any start row. They are smooth in the values."""
        mean, covariance = self.start.moments(values.T, self.fixed, np)
        return np.asarray(mean), np.asarray(covariance)

    @functools.cached_property
    def start(self) -> Start:
        return Start.of(self.system, self.entries)

    def draw_values(self, streams: Streams, values: np.ndarray) -> np.ndarray:
        """[vector, state] in double precision, before any start row."""
        names = self.system.named(values, self.fixed)
        for name, entry in self.entries.items():
            where = f"[initial] {name}"
            if isinstance(entry, Written):
                drawn = _drawn(entry, streams, names, len(values), name)
            elif is_distribution(entry):
                with jax.enable_x64(True):
                    drawn = in_blocks(
                        lambda _, entry=entry: families.sample_object((entry, BLOCK), streams.key()), (), len(values)
                    )
            else:
                drawn = evaluate(entry, names)
            names[name] = drawn = np.broadcast_to(drawn, len(values)).astype(float)
            if name in self.system.process.real:
                check_amount(float(drawn[np.argmax(np.abs(drawn))]), where)
            else:
                for invalid in drawn[~((drawn >= 0) & (drawn <= limits.MAX_COUNT) & is_whole(drawn))][:1]:
                    check_count(float(invalid), where)
                names[name] = np.round(drawn)
        rest = self.system.network.holds("gamma")  # counters and other random rates start at 0
        starts = [names.get(name, np.full(len(values), level)) for name, level in zip(self.system.state_names, rest)]
        return np.stack(starts, axis=1).astype(float)

    def _redraw_until_met(
        self, streams: Streams, values: np.ndarray, states: np.ndarray, conditions: Target
    ) -> np.ndarray:
        unmet = np.flatnonzero(self._score(values, states, conditions) < 0)
        spent = 0
        while len(unmet):
            if not self.is_random or spent > (_MOST_REDRAWS if len(unmet) < len(values) else _MOST_REDRAWS / 50):
                raise InputError(
                    f"{self.place}: the initial counts cannot give the exact values in this row, or do so too seldom. "
                    "Change [initial], give the other counts in this row too, or empty the cells."
                )
            owners = np.repeat(unmet, max(1, BLOCK // len(unmet)))
            tries = self.system.held(self.draw_values(streams, values[owners]))
            met = self._score(values[owners], tries, conditions) == 0
            states[owners[met]] = tries[met]
            unmet, spent = np.setdiff1d(unmet, owners[met]), spent + len(owners)
        return states

    def _score(self, values: np.ndarray, states: np.ndarray, target: Target) -> np.ndarray:
        network, fixed = self.system.wide or self.system.network, self.system.packed(self.fixed)
        density = in_blocks(
            lambda block: score(network, *block, fixed, target),
            (states, self.system.with_weights(values).astype(np.float32)),
            len(values),
        )
        if np.isnan(density).any():
            raise InputError(
                f"{self.place}: a noise distribution in [observe] has an argument out of range. Narrow the priors."
            )
        return density

    def draw_traced(self, key: jax.Array, values: jax.Array, fixed: jax.Array, given: jax.Array) -> jax.Array:
        """`draw` in pure JAX, without the weights: [path, species]. `given` has the counts that are plain numbers."""
        count = len(values)
        names = dict(zip(self.system.varying + self.system.fixed, (*values.T, *fixed)))
        counts: dict[str, jax.Array] = {}
        for (name, entry), subkey in zip(self.entries.items(), jax.random.split(key, len(self.entries))):
            if isinstance(entry, Written):
                seed = Seed(tuple(key_words(subkey)), jnp.arange(count, dtype=jnp.uint32))
                drawn, valid = draw_count(entry, names, counts, seed)
                # With no way to raise here, an invalid count is made one that the simulator counts as stopped.
                counts[name] = jnp.where(valid, drawn, -1)
            elif is_distribution(entry):
                counts[name] = entry.sample(subkey, (count,)).astype(jnp.int32)
            else:
                exact = (
                    jnp.round(evaluate(entry, names, jnp))
                    if names_in(entry)
                    else given[self.system.state_names.index(name)]
                )
                counts[name] = jnp.full(count, exact, jnp.int32)
            names[name] = counts[name].astype(jnp.float32)
        rest = zip(self.system.state_names, self.system.held(1.0 * self.system.network.holds("gamma")))
        return jnp.stack([counts.get(name, jnp.full(count, level)) for name, level in rest], axis=1)


def _drawn(law: Written, streams: Streams, names: Mapping[str, Any], count: int, species: str) -> np.ndarray:
    """Where the names hold a normal draw for this species, the result is its quantile."""
    random, where = np.random.default_rng(streams.key()), f"[initial] {species}"
    if law.family in COUNT_FAMILIES and start_draw(species) not in names:
        return draw_counts(law, random, names, count, where)
    check_arguments(law, names, where)
    quantiles = count_quantiles if law.family in COUNT_FAMILIES else continuous_quantiles
    return quantiles(law, names, names.get(start_draw(species), random.normal(size=count)))


@stage_on_host
def score(network: Network, states: jax.Array, values: jax.Array, fixed: jax.Array, target: Target) -> jax.Array:
    """The log density of a row at each of the states [path, species]."""
    return network.log_density(network.split(states.T), network.split(values.T) + network.split(fixed), target)
