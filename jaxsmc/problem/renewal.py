"""delayed(label, law) in a rate, as hidden real species with updates. So the process stays Markov.

Let w(k) be the chance that a firing's delay ends k steps on. One species holds the last step's firings u, and the
rest hold p, what is due in each later step from the firings before those:

    delayed = (w(1) u + p(1)) / dt,        p(k) becomes p(k + 1) + w(k + 1) u.

A smooth law spans many steps, but p stays very near a space of few dimensions: that of the shifted copies of w. Where
that is so, the species are p's coordinates in it (Kung 1978).
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxsmc import limits
from jaxsmc.errors import InputError, quote
from jaxsmc.models.delay_laws import DelayLaw, delay_quantiles, integrated_chance
from jaxsmc.models.evaluation import evaluate
from jaxsmc.models.expressions import DEFAULTS, Call, Expression, Name, Number, names_in, substitute
from jaxsmc.models.model import Model
from jaxsmc.models.observations import Renewal

_AIM = 1e-5  # for the total error in the chances w
LARGEST_ERROR = 1e-3
_MOST_COORDINATES, _MOST_VECTORS = 64, 256  # the second, to find them from


def _chances(law: DelayLaw, names: Mapping[str, Any], step: float, lags: int, where: str) -> np.ndarray:
    """[vector, lag from 1]. A firing falls uniformly within its step, and what would end there waits for the next."""
    integrals = integrated_chance(law, names, step * np.arange(lags + 2), where)
    return np.diff(np.diff(integrals)[:, 1:] / step, prepend=0)


def _faded(chances: np.ndarray) -> np.ndarray:
    """A heavy tail is cut off gently, as an edge would take many coordinates."""
    return chances * np.exp(-((np.arange(chances.shape[1]) / limits.MAX_DELAY_STEPS / 1.5) ** 16))


@dataclass(frozen=True, eq=False)
class Memory:
    """The hidden species that stand for one delay in a rate."""

    name: str
    renewal: Renewal  # as the model has it
    law: DelayLaw  # with numbers for its constants
    step: float
    basis: np.ndarray  # [lag from 2, coordinate]

    @property
    def weight_names(self) -> list[str]:
        return [f"weight {number} of {self.name}" for number in range(1 + self.basis.shape[1])]

    @functools.cached_property
    def is_unknown(self) -> bool:
        return bool(names_in(*self.law.trees))

    @functools.cached_property
    def shift(self) -> np.ndarray:
        return self.basis[:-1].T @ self.basis[1:]

    def weights(self, names: Mapping[str, Any]) -> np.ndarray:
        """[vector, weight]: w(1), and the coordinates of the rest. The names' values are [vector, 1]."""
        chances = _faded(_chances(self.law, names, self.step, 1 + len(self.basis), self.renewal.where))
        return np.column_stack([chances[:, 0], chances[:, 1:] @ self.basis])

    def errors(self, names: Mapping[str, Any], span: float) -> np.ndarray:
        """For each vector, the total error in the chances of the delays up to this long."""
        lags, readers = int(min(span / self.step, 4 * limits.MAX_DELAY_STEPS)) + 2, [self.basis[0]]
        while len(readers) < lags - 1:
            readers.append(readers[-1] @ self.shift)
        true = _chances(self.law, names, self.step, lags, self.renewal.where)
        errors = np.abs(self.weights(names)[:, 1:] @ np.transpose(readers) - true[:, 1:]).sum(axis=1)
        return np.asarray(errors + (1 - true.sum(axis=1)) * (span / self.step > lags))


@functools.lru_cache(maxsize=256)
def _memory(name: str, renewal: Renewal, law: DelayLaw, step: float, likely: tuple[tuple[str, bytes], ...]) -> Memory:
    """With the fewest coordinates that serve at these values."""
    names = {unknown: np.frombuffer(values)[:, None] for unknown, values in likely}
    reach = delay_quantiles(law, names, np.array([[1 - _AIM / 10]]), renewal.where).max() / step
    lags = int(min(reach + 2, 2 * limits.MAX_DELAY_STEPS))
    later = _faded(_chances(law, names, step, 1 + lags, renewal.where))[:, 1:]
    overlaps = later.T @ later
    for lag in range(lags - 2, -1, -1):  # of every shifted copy
        overlaps[lag, :-1] += overlaps[lag + 1, 1:]
    axes, span = np.linalg.eigh(overlaps)[1][:, ::-1], step * min(lags, limits.MAX_DELAY_STEPS)
    for size in range(1, min(lags // 2, _MOST_COORDINATES) + 1):
        if (memory := Memory(name, renewal, law, step, axes[:, :size])).errors(names, span).max() < _AIM:
            return memory
    if lags > limits.MAX_SPECIES // 4:
        return memory
    return Memory(name, renewal, law, step, np.eye(lags))


def _memory_for(model: Model, name: str, constants: Mapping[str, float], likely: Mapping[str, np.ndarray]) -> Memory:
    renewal, known = model.renewals[name], {**DEFAULTS, **constants}
    assert model.step is not None
    for unknown in (own for own in names_in(*renewal.law.trees, model.step) if own not in {**known, **likely}):
        raise InputError(
            f"{renewal.where}: {quote(unknown)} has no value, and for a delay in a rate no data column can give it. "
            "Give it a prior, or make it a constant."
        )
    used = set(names_in(*renewal.law.trees))
    law = renewal.law.written_out({own: Number(known[own]) for own in used - likely.keys()}, renewal.where)
    draws = {own: np.asarray(likely[own], float) for own in sorted(used & likely.keys())}
    extremes = [place for own in draws.values() for place in (own.argmin(), own.argmax())]
    values = tuple(
        (key, np.append(own[:: 1 + (len(own) - 1) // _MOST_VECTORS], own[extremes]).tobytes())
        for key, own in draws.items()
    )
    return _memory(name, renewal, law, float(evaluate(model.step, known)), values)


def with_memories(model: Model, constants: Mapping[str, float], likely: Mapping[str, np.ndarray]) -> Model:
    """For these constants, and for unknowns like these draws."""
    if model.memories or not model.renewals:
        return model
    return _written_out(model, tuple(_memory_for(model, name, constants, likely) for name in model.renewals))


def with_memories_of(fitted: Model, scenario: Model) -> Model:
    if scenario is fitted or not fitted.memories:
        return scenario
    for name, renewal in scenario.renewals.items():
        if name not in fitted.renewals or renewal[:2] != fitted.renewals[name][:2]:
            raise InputError(f"{renewal.where}: a scenario cannot change a delay in a rate. Change the rate itself.")
    return _written_out(scenario, fitted.memories)


def _written_out(model: Model, memories: tuple[Memory, ...]) -> Model:
    constants, updates, values = dict[str, float](), dict[str, Expression](), dict[str, Expression]()
    gains: dict[str, list[str]] = {}

    def combination(title: str, weight: str, species: list[str], factors: np.ndarray) -> Expression:
        own = {f"factor {place} of {title}": (species[1 + place], factors[place]) for place in np.flatnonzero(factors)}
        constants.update({name: float(factor) for name, (_, factor) in own.items()})
        pairs = [(weight, species[0]), *((name, held) for name, (held, _) in own.items())]
        return Call("+", tuple(Call("*", tuple(map(Name, pair))) for pair in pairs))

    for memory in memories:
        weights = memory.weight_names
        species = [f"memory {number} of {memory.name}" for number in range(len(weights))]
        constants |= {} if memory.is_unknown else dict(zip(weights, memory.weights({})[0].tolist()))
        updates[species[0]] = Number(0.0)
        for held, weight, factors in zip(species[1:], weights[1:], memory.shift):
            updates[held] = combination(held, weight, species, factors)
        due = combination(memory.name, weights[0], species, memory.basis[0])
        values[memory.name] = Call("/", (due, Number(memory.step)))
        for label in memory.renewal.labels:
            gains.setdefault(label, []).append(species[0])
    if len(model.counted) + len(updates) > limits.MAX_SPECIES:
        raise InputError(
            f"With what its delays remember, the model has over {limits.MAX_SPECIES:,} species, which is the limit. "
            "Lengthen `step`, or use fewer levels."
        )
    # Rounding must not make a jump's rate negative. Only a flow's amounts may be so in truth.
    flowing = {label for reaction in model.reactions if reaction.is_flow for label in reaction.counted_as}
    floored = {name: Call("max", (value, Number(0.0))) for name, value in values.items()}
    values |= {own.name: floored[own.name] for own in memories if flowing.isdisjoint(own.renewal.labels)}

    def read(tree: Expression, given: Mapping[str, Expression] = values) -> Expression:
        return substitute(tree, given, "delayed()")

    reactions = tuple(
        replace(
            reaction,
            rate=read(reaction.rate, values if reaction.is_flow else floored),
            products=(
                *reaction.products,
                *((held, 1) for label in reaction.counted_as for held in gains.get(label, ())),
            ),
        )
        for reaction in model.reactions
    )
    return model.with_parts(
        constants,
        memories=memories,
        reactions=reactions,
        counted=(*model.counted, *updates),
        real=model.real.union(updates),
        initial=model.initial | dict.fromkeys(updates, Number(0.0)),
        updates={name: read(tree) for name, tree in model.updates.items()} | updates,
        random=tuple(
            rate.rewritten(functools.partial(read, given=floored if rate.kind == "count" else values))
            for rate in model.random
        ),
        events=tuple(event.rewritten(read) for event in model.events),
        bursts=tuple(burst.rewritten(read) for burst in model.bursts),
        derived={name: read(tree) for name, tree in model.derived.items()},
    )


def misremembered(model: Model, names: Mapping[str, np.ndarray], span: float) -> list[str]:
    """Reasons, if at these draws the delays in rates are not followed closely enough, over a series so long."""
    draws = {name: np.reshape(values, (-1, 1)) for name, values in names.items()}
    return [
        f"the delay in {memory.renewal.where} is too long or too sharp for its memory (lengthen `step`, or give its "
        "unknowns priors that cover their values)"
        for memory in model.memories
        if not memory.errors(draws, span).max() < LARGEST_ERROR
    ]
