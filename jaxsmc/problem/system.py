"""A model as the kernels see it: names become positions, and expressions become JAX functions."""

import functools
import itertools
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxsmc import limits
from jaxsmc.kernels.network import Network
from jaxsmc.models.evaluation import evaluate, evaluate_each, whole_number_sum
from jaxsmc.models.expressions import Call, Expression, Name, Number, names_in, walk
from jaxsmc.models.lowering import Lowering
from jaxsmc.models.model import Model
from jaxsmc.models.observations import Counter, Observation, counters_in
from jaxsmc.models.reactions import Reaction
from jaxsmc.problem.kernel_functions import RowFunctions, Scope

FLOAT32_EXACT = 2**24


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
    counters: tuple[Counter, ...]
    hoisted: dict[str, Expression]  # parts of the expressions that the host works out for the kernels
    lowered_rates: tuple[Expression, ...]

    @property
    def kernel_names(self) -> tuple[str, ...]:
        return *self.varying, *self.fixed, *self.hoisted

    def packed(self, fixed: np.ndarray) -> np.ndarray:
        """The fixed values as the kernels take them, along the last axis: with the hoisted parts, in float32."""
        names = dict(zip(self.fixed, _columns(fixed)))
        parts = [np.broadcast_to(evaluate(tree, names), fixed.shape[:-1])[..., None] for tree in self.hoisted.values()]
        with np.errstate(over="ignore"):
            return np.concatenate([fixed, *parts], axis=-1).astype(np.float32)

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
        """1 for a species, and 0 for a counter: what a row with every cell filled hands on."""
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


def system_for(
    model: Model, varying: Sequence[str], exact_species: Sequence[str] = (), censored: Collection[str] = ()
) -> System:
    """Models of the same structure get the same object, and so share compiled code."""
    observations = model.observations + tuple(Observation(name, None, (Name(name),)) for name in exact_species)
    observations = tuple(replace(one, censored=one.column in censored) for one in observations)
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
    counters = counters_in(observations, [one.label for one in reactions if one.label])
    state_names = (*species, *(one.name for one in counters))
    needs = [tuple(dict(one.reactants).get(name, 0) for name in state_names) for one in reactions]
    jumps = []
    for reaction, needed in zip(reactions, needs):
        made = dict(reaction.products) | {one.name: 1 for one in counters if one.label == reaction.label}
        jumps.append(tuple(made.get(name, 0) - need for name, need in zip(state_names, needed)))
    nothing = (0,) * len(state_names)
    readouts = [
        (whole_number_sum(one.arguments[0], state_names) if one.family is None else None) or nothing
        for one in observations
    ]

    lowering = Lowering(fixed)
    lowered_rates = tuple(lowering.lower(one.rate, is_rate=True) for one in reactions)
    lowered = [replace(one, arguments=tuple(map(lowering.lower, one.arguments))) for one in observations]
    hoisted = {name: tree for tree, name in lowering.hoisted.items()}
    scope = Scope(state_names, varying, (*fixed, *hoisted))
    row = RowFunctions(scope, lowered, readouts)

    def touches(one: Observation) -> tuple[int, ...]:
        read = np.isin(state_names, names_in(*one.arguments))
        return tuple(int(np.any(read * jump)) for jump in jumps)

    fragile = _needs_exact_floats(reactions, observations, readouts)
    nodes = [node for one in reactions for node in walk(one.rate)]
    network = Network(
        jumps=tuple(jumps),
        needs=tuple(needs),
        ceilings=tuple(FLOAT32_EXACT if name in fragile else limits.MAX_COUNT for name in state_names),
        rates=functools.partial(scope.evaluate, lowered_rates),
        log_density=row.log_density,
        column_densities=row.column_densities,
        misfit=row.misfit,
        readouts=tuple(readouts),
        ratchets=_find_ratchets(np.array(readouts, dtype=int).reshape(-1, len(state_names)) @ np.array(jumps).T),
        touches=tuple(map(touches, observations)),
        smooth=tuple(one.family not in (None, "Binomial") for one in observations),
        noisy=any(one.family for one in observations),
        elementwise=all(isinstance(node.function, str) for node in nodes if isinstance(node, Call)),
    )
    return System(
        reactions, observations, species, state_names, varying, fixed, network, tuple(counters), hoisted, lowered_rates
    )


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
