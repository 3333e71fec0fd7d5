"""A model as the kernels see it: names become positions, and expressions become JAX functions."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsmc import limits
from jaxsmc.kernels import densities
from jaxsmc.kernels.network import Lanes, Network, Target, combine
from jaxsmc.models.evaluation import evaluate, evaluate_each, whole_number_sum
from jaxsmc.models.expressions import Call, Expression, Name, Number, names_in, walk
from jaxsmc.models.model import Model
from jaxsmc.models.observations import Observation, counter_name
from jaxsmc.models.reactions import Reaction

FLOAT32_EXACT = 2**24
_FAMILIES = {
    "Poisson": densities.POISSON,
    "Binomial": densities.BINOMIAL,
    "NegativeBinomial2": densities.NEGATIVE_BINOMIAL,
    "Normal": densities.NORMAL,
    "LogNormal": densities.LOG_NORMAL,
}


@dataclass(frozen=True, eq=False)
class System:
    """The state is the species and then the counters; the values are `varying` and then `fixed`."""

    reactions: tuple[Reaction, ...]
    observations: tuple[Observation, ...]
    species: tuple[str, ...]
    state_names: tuple[str, ...]
    varying: tuple[str, ...]
    fixed: tuple[str, ...]
    network: Network

    @functools.cached_property
    def jumps(self) -> np.ndarray:
        return np.array(self.network.jumps)

    @functools.cached_property
    def needs(self) -> np.ndarray:
        return np.array(self.network.needs)

    @functools.cached_property
    def readouts(self) -> np.ndarray:
        return np.array(self.network.readouts, dtype=int).reshape(-1, len(self.state_names))

    @functools.cached_property
    def kept(self) -> np.ndarray:
        """1 for a species, 0 for a counter, which restarts at each row."""
        return (np.arange(len(self.state_names)) < len(self.species)).astype(np.int32)

    def named(self, values: np.ndarray, fixed: np.ndarray, states: np.ndarray | None = None) -> dict[str, Any]:
        """Arrays by name, from arrays whose last axis is the parameter or the species."""
        names = dict(zip(self.varying, _columns(values))) | dict(zip(self.fixed, _columns(fixed)))
        return names if states is None else names | dict(zip(self.state_names, _columns(np.asarray(states, float))))

    def propensities(self, values: np.ndarray, fixed: np.ndarray, states: np.ndarray) -> np.ndarray:
        """[path, reaction], on the host."""
        rates = evaluate_each([one.rate for one in self.reactions], self.named(values, fixed, states), len(states))
        return np.where((states[:, None] >= self.needs).all(axis=2), rates, 0)


def _columns(array: np.ndarray) -> list[np.ndarray]:
    return [array[..., index] for index in range(array.shape[-1])]


def system_for(model: Model, varying: Sequence[str], exact_species: Sequence[str] = ()) -> System:
    """Models of the same structure get the same object, and so share compiled code."""
    observations = model.observations + tuple(Observation(name, None, (Name(name),)) for name in exact_species)
    fixed = sorted({*model.priors, *model.constants, *model.free_names()} - set(varying))
    return _build(model.reactions, observations, model.species, tuple(varying), tuple(fixed))


@functools.lru_cache(maxsize=256)
def _build(
    reactions: tuple[Reaction, ...],
    observations: tuple[Observation, ...],
    species: tuple[str, ...],
    varying: tuple[str, ...],
    fixed: tuple[str, ...],
) -> System:
    observed = names_in(*(tree for one in observations for tree in one.arguments))
    counters = [counter_name(one.label) for one in reactions if one.label and counter_name(one.label) in observed]
    state_names = (*species, *counters)
    needs = [tuple(dict(one.reactants).get(name, 0) for name in state_names) for one in reactions]
    jumps = []
    for reaction, needed in zip(reactions, needs):
        made = dict(reaction.products) | {counter_name(reaction.label or ""): 1}
        jumps.append(tuple(made.get(name, 0) - need for name, need in zip(state_names, needed)))
    nothing = (0,) * len(state_names)
    readouts = [
        (whole_number_sum(one.arguments[0], state_names) if one.family is None else None) or nothing
        for one in observations
    ]

    def scope(state: Lanes, values: Lanes) -> dict[str, Array]:
        return dict(zip(state_names, (count.astype(jnp.float32) for count in state))) | dict(
            zip(varying + fixed, values)
        )

    def rates(state: Lanes, values: Lanes) -> list[Array]:
        names = scope(state, values)
        return [_as_float32(evaluate(one.rate, names, jnp)) for one in reactions]

    def arguments(state: Lanes, values: Lanes) -> list[list[Array]]:
        names = scope(state, values)
        return [[_as_float32(evaluate(tree, names, jnp)) for tree in one.arguments] for one in observations]

    def log_density(state: Lanes, values: Lanes, target: Target) -> Array:
        total = jnp.zeros(state[0].shape, jnp.float32)
        for column, (one, given) in enumerate(zip(observations, arguments(state, values))):
            y, tolerance = target.value[column], target.tolerance[column]
            if one.family is not None:
                density = _FAMILIES[one.family].log_density(y, *given)
            else:
                if any(readouts[column]):
                    gap = (target.whole[column] - combine(readouts[column], state)).astype(jnp.float32)
                else:
                    gap, tolerance = y - given[0], tolerance + 4e-7 * jnp.abs(y)
                density = jnp.where(jnp.abs(gap) <= tolerance, np.float32(0), np.float32(-np.inf))
            total = total + jnp.where(target.seen[column], density, 0)
        return total

    def misfit(state: Lanes, values: Lanes, target: Target) -> tuple[list[Array], list[Array]]:
        pairs = [
            _FAMILIES[one.family].misfit(y, *given) if one.family else (y - given[0], tolerance**2 / 3)
            for one, given, y, tolerance in zip(observations, arguments(state, values), target.value, target.tolerance)
        ]
        return [gap for gap, _ in pairs], [variance for _, variance in pairs]

    def touches(one: Observation) -> tuple[int, ...]:
        read = np.isin(state_names, names_in(*one.arguments))
        return tuple(int(np.any(read * jump)) for jump in jumps)

    fragile = _needs_exact_floats(reactions, observations, readouts)
    nodes = [node for one in reactions for node in walk(one.rate)]
    network = Network(
        jumps=tuple(jumps),
        needs=tuple(needs),
        ceilings=tuple(FLOAT32_EXACT if name in fragile else limits.MAX_COUNT for name in state_names),
        rates=rates,
        log_density=log_density,
        misfit=misfit,
        readouts=tuple(readouts),
        ratchets=_find_ratchets(np.array(readouts, dtype=int).reshape(-1, len(state_names)) @ np.array(jumps).T),
        touches=tuple(map(touches, observations)),
        noisy=any(one.family for one in observations),
        elementwise=all(isinstance(node.function, str) for node in nodes if isinstance(node, Call)),
    )
    return System(reactions, observations, species, state_names, varying, fixed, network)


def _as_float32(value: Any) -> Array:
    return jnp.asarray(value, jnp.float32)


def _needs_exact_floats(
    reactions: Sequence[Reaction], observations: Sequence[Observation], readouts: list[Any]
) -> set[str]:
    """Names whose rounding to float32 would not stay a small relative error: in differences, and in exact matches."""

    def is_large(tree: Expression) -> bool:
        return not isinstance(tree, Number) or abs(tree.value) > 1000

    trees = [
        one.arguments[0] for one, readout in zip(observations, readouts) if one.family is None and not any(readout)
    ]
    for node in (node for one in reactions for node in walk(one.rate)):
        if isinstance(node, Call) and node.function == "-" and sum(map(is_large, node.arguments)) > 1:
            trees.append(node)
    return set(names_in(*trees))


def _find_ratchets(effects: np.ndarray) -> tuple[tuple[int, ...], ...]:
    """Small signed sums of exact columns that no reaction lowers. They only speed up the guide, so a few suffice."""
    columns = np.flatnonzero(effects.any(axis=1))
    if not len(columns):
        return ()
    singles = np.eye(len(effects), dtype=int)[columns]
    if len(columns) <= 7:
        sums = np.array(list(itertools.product((0, 1, -1), repeat=len(columns)))) @ singles
    else:
        sums = np.cumsum(singles, axis=0)
    candidates = np.concatenate([singles, -singles, sums, -sums])
    clicks = candidates @ effects
    valid = (clicks >= 0).all(axis=1) & clicks.any(axis=1)
    chosen = {tuple(row) for row in candidates[: 2 * len(singles)][valid[: 2 * len(singles)]].tolist()}
    bluntness = clicks.sum(axis=1) * (len(effects) + 1) + np.abs(candidates).sum(axis=1)
    for raised in (clicks.T > 0) & valid:
        if raised.any():
            chosen.add(tuple(candidates[np.argmin(np.where(raised, bluntness, np.inf))].tolist()))
    return tuple(sorted(chosen))
