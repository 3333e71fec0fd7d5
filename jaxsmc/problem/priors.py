"""The joint prior, and the unconstrained scale on which parameters are moved."""

import functools
import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsmc.kernels.backend import stage_on_host
from jaxsmc.models.definitions import dependency_order
from jaxsmc.models.distributions import Prior, Written, check_arguments
from jaxsmc.models.evaluation import evaluate
from jaxsmc.problem import families
from jaxsmc.runtime.random_streams import Streams

MANY_UNKNOWNS = 20  # past which a mixture is a poor proposal
_BLOCK = 2048
_WIDEST_LOG, _WIDEST_LOGIT = 80.0, 30.0  # past these a value rounds to zero, infinity or its bound


def positions_by(keys: Iterable[Hashable]) -> dict[Any, np.ndarray]:
    """Where each distinct key stands."""
    found: dict[Hashable, list[int]] = {}
    for position, key in enumerate(keys):
        found.setdefault(key, []).append(position)
    return {key: np.array(positions) for key, positions in found.items()}


@dataclass(frozen=True)
class Scale:
    """Identity, log or logit for each parameter, by its bounds. It takes NumPy or JAX arrays."""

    bounds: tuple[tuple[float, float], ...]

    def _each(self, points: Any, convert: Callable[[Any, Any, float, float], Any]) -> Any:
        xp = points.__array_namespace__()
        with np.errstate(divide="ignore"):
            if len(set(self.bounds)) == 1:
                return convert(xp, points, *self.bounds[0])
            # Stacked along the first axis, since NumPy is slow along a short last one.
            alike, columns = positions_by(self.bounds), xp.moveaxis(points, -1, 0)
            converted = xp.concatenate([convert(xp, columns[own], *bound) for bound, own in alike.items()])
            return xp.moveaxis(converted[np.argsort(np.concatenate([*alike.values()]))], 0, -1)

    def to_free(self, values: Any) -> Any:
        def convert(xp: Any, value: Any, low: float, high: float) -> Any:
            if math.isinf(low) and math.isinf(high):
                return value
            above = xp.log(xp.maximum(value - low, 0)) if math.isfinite(low) else 0
            below = xp.log(xp.maximum(high - value, 0)) if math.isfinite(high) else 0
            widest = _WIDEST_LOGIT if math.isfinite(high - low) else _WIDEST_LOG
            return xp.clip(above - below, -widest, widest)

        return self._each(values, convert)

    def from_free(self, points: Any) -> Any:
        def convert(xp: Any, point: Any, low: float, high: float) -> Any:
            if math.isfinite(high - low):
                return low + (high - low) / (1 + xp.exp(-xp.clip(point, -_WIDEST_LOGIT, _WIDEST_LOGIT)))
            clipped = xp.clip(point, -_WIDEST_LOG, _WIDEST_LOG)
            if math.isfinite(low):
                return low + xp.exp(clipped)
            return high - xp.exp(-clipped) if math.isfinite(high) else point

        return self._each(points, convert)

    def log_slopes(self, points: Any) -> Any:
        """Of `from_free`, along each coordinate."""

        def convert(xp: Any, point: Any, low: float, high: float) -> Any:
            if math.isfinite(high - low):
                return np.log(high - low) - xp.logaddexp(0, point) - xp.logaddexp(0, -point)
            return point if math.isfinite(low) else -point if math.isfinite(high) else 0 * point

        return self._each(points, convert)

    def log_jacobian(self, points: Any) -> Any:
        return self.log_slopes(points).sum(axis=-1)

    def with_logs(self, chosen: np.ndarray) -> "Scale":
        """The same scale, but a plain log for the chosen parameters."""
        return Scale(tuple((0.0, np.inf) if use_log else bound for use_log, bound in zip(chosen, self.bounds)))


class JointPrior:
    """Equal priors compare equal, and so share compiled code."""

    def __init__(self, priors: Sequence[Prior]) -> None:
        self.priors = tuple(priors)
        self.scale = Scale(tuple((prior.low, prior.high) for prior in priors))
        self.low, self.high = np.array(self.scale.bounds).reshape(-1, 2).T
        self.places = {prior.name: place for place, prior in enumerate(priors)}
        self.is_child = np.array([bool(prior.parents) for prior in priors], bool)
        self._order = dependency_order({prior.name: prior.parents for prior in priors}, "priors")
        self._signature = tuple((prior.source, *map(self.places.get, prior.parents)) for prior in priors)

    def __hash__(self) -> int:
        return hash(self._signature)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, JointPrior) and self._signature == other._signature

    def draw(self, key: jax.Array, count: int) -> jax.Array:
        keys, drawn = jax.random.split(key, len(self.priors)), dict[str, jax.Array]()
        for name in self._order:
            law = self.priors[self.places[name]].distribution(drawn, jnp)
            drawn[name] = law.expand((count,)).sample(keys[self.places[name]])
        return jnp.stack([drawn[name] for name in self.places], axis=1)

    def sample(self, streams: Streams, count: int) -> np.ndarray:
        blocks = []
        for _ in range(max(1, -(-count // _BLOCK))):
            keys, drawn = [streams.key() for _ in self.priors], dict[str, np.ndarray]()
            for name in self._order:
                drawn[name] = _draw_block(self.priors[self.places[name]], drawn, keys[self.places[name]])
            blocks.append(np.reshape([drawn[name] for name in self.places], (len(self.places), _BLOCK)).T)
        return np.concatenate(blocks)[:count]

    @functools.cached_property
    def depths(self) -> dict[str, int]:
        """Each one's longest line of parents."""
        depths: dict[str, int] = {}
        for name in self._order:
            depths[name] = max((1 + depths[parent] for parent in self.priors[self.places[name]].parents), default=0)
        return depths

    @property
    def has_funnel(self) -> bool:
        """Whether an unknown sets the spread of another."""
        laws = (prior.source for prior in self.priors if prior.parents)
        return any(tree.names for law in laws for key, tree in law.arguments if key != "loc")

    @functools.cached_property
    def alike(self) -> list[np.ndarray]:
        """The places of priors that are of one family, and as deep in the hierarchy."""
        kinds = [
            (
                self.depths[prior.name],
                (prior.low, prior.high) * bool(prior.parents),
                *((law.family, *dict(law.arguments)) if isinstance(law, Written) else (law,)),
            )
            for prior in self.priors
            for law in [prior.source]
        ]
        return list(positions_by(kinds).values())

    def laws(self, places: np.ndarray, values: jax.Array) -> Any:
        """Some `alike` priors as one NumPyro distribution [vector, place], given all the values [vector, unknown]."""
        sources = [self.priors[place].source for place in places]
        if not isinstance(sources[0], Written):
            return sources[0]
        names = {name: values[:, self.places[name]] for place in places for name in self.priors[place].parents}
        arguments = {}
        for key in dict(sources[0].arguments):
            trees = {
                tree: number for number, tree in enumerate(positions_by(dict(law.arguments)[key] for law in sources))
            }
            columns = jnp.stack([jnp.broadcast_to(evaluate(tree, names, jnp), len(values)) for tree in trees], axis=1)
            arguments[key] = columns[:, np.array([trees[dict(law.arguments)[key]] for law in sources])]
        return families.built(sources[0].family, arguments)

    def traced_log_density(self, values: jax.Array) -> jax.Array:
        """In pure JAX, for values within the bounds."""
        terms = [self.laws(places, values).log_prob(values[:, places]).sum(axis=1) for places in self.alike]
        return functools.reduce(jnp.add, terms)

    @functools.cached_property
    def spread(self) -> np.ndarray:
        """On the unconstrained scale."""
        return (
            np.ptp(np.quantile(self.scale.to_free(self.sample(Streams(0), 500)), [0.16, 0.84], axis=0), axis=0) / 2
            + 1e-12
        )

    def contains(self, values: np.ndarray) -> np.ndarray:
        return ((values >= self.low) & (values <= self.high)).all(axis=1)

    def log_density(self, values: np.ndarray) -> np.ndarray:
        padded = np.concatenate([values, np.ones((_BLOCK - len(values) % _BLOCK, values.shape[1]))])
        with jax.enable_x64(True):
            blocks = [
                np.asarray(_log_density_block(self, block)) for block in padded.reshape(-1, _BLOCK, values.shape[1])
            ]
        density = np.concatenate(blocks)[: len(values)]
        return np.where(self.contains(values) & np.isfinite(density), density, -np.inf)

    def log_density_free(self, points: np.ndarray) -> np.ndarray:
        return self.log_density(self.scale.from_free(points)) + self.scale.log_jacobian(points)


def _draw_block(prior: Prior, parents: dict[str, np.ndarray], words: np.ndarray) -> np.ndarray:
    """None rounds to a bound."""
    with jax.enable_x64(True):
        if isinstance(prior.source, Written):
            arguments = check_arguments(prior.source, parents, f"[priors] {prior.name}")
            drawn = families.sample((prior.source.family, _BLOCK), arguments, words)
        else:
            drawn = families.sample_object((prior.source, _BLOCK), words)
    scale = Scale(((prior.low, prior.high),))
    return np.asarray(scale.from_free(scale.to_free(np.asarray(drawn, float))))


_log_density_block = stage_on_host(JointPrior.traced_log_density)
