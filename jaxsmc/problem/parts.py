"""Finding the parts of a model that do not interact. Its likelihood is the product of theirs."""

import functools
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from jaxsmc.kernels.network import Target
from jaxsmc.models.distributions import Written
from jaxsmc.models.events import Action, Event
from jaxsmc.models.expressions import TIME, Call, Expression, Name, Number, interpolated_column, names_in
from jaxsmc.models.lowering import slope_name
from jaxsmc.models.model import initial_trees
from jaxsmc.models.reactions import Reaction
from jaxsmc.problem.binding import Problem
from jaxsmc.problem.compiling import build_system
from jaxsmc.problem.initial_state import InitialState
from jaxsmc.problem.intervals import Interval
from jaxsmc.problem.system import EVENT, STEPS, Process, System

_FEW_STATES = 4  # which one filter serves as well, with less to compile


@dataclass(frozen=True)
class Part:
    """The arrays are its places in the whole."""

    problem: Problem
    states: np.ndarray
    unknowns: np.ndarray


def independent_parts(problem: Problem, values: np.ndarray | None = None) -> list[Part]:
    """Empty if there would be only one. A zero cuts a link, and so does an unknown that is zero in `values`."""
    model, system = problem.model, problem.system
    if (
        model.each
        or model.snapshots
        or model.delays
        or system.process.memories
        or len(system.state_names) <= _FEW_STATES
    ):
        return []
    is_used = np.any([(leg.fixed != 0) | (leg.fixed_after != 0) for leg in problem.legs], axis=0)
    zeros = {name for name, used in zip(system.fixed, is_used) if not used and "(" not in name and name != TIME}
    zeros |= set() if values is None else {name for name, value in zip(system.varying, values) if value == 0}
    simplify = functools.cache(lambda tree: _without(zeros, tree, simplify))
    reactions = [replace(reaction, rate=simplify(reaction.rate)) for reaction in system.process.reactions]
    # One that never fires is kept only for its counter.
    reactions = [
        reaction if reaction.rate != Number(0.0) else replace(reaction, reactants=(), products=())
        for reaction in reactions
    ]
    owners = _owners(problem, _links(problem, reactions))
    if owners.max() == 0:
        return []
    found, networks = [], dict[Hashable, System]()
    for number in range(owners.max() + 1):
        own = _system_of(
            problem, reactions, {system.state_names[place] for place in np.flatnonzero(owners == number)}, number
        )
        if not (own.process.reactions or own.process.updates):
            return []
        alike = networks.setdefault(_structure(own), own)  # so that they are compiled once
        found.append(_Projection(system, replace(own, network=alike.network, wide=alike.wide)).part(problem))
    return found


def _without(zeros: Collection[str], tree: Expression, simplify: Callable[[Expression], Expression]) -> Expression:
    """With no product that has a zero in it."""
    if not isinstance(tree, Call) or not any(name in zeros for name in tree.names):
        return Number(0.0) if isinstance(tree, Name) and tree.name in zeros else tree
    arguments = tuple(map(simplify, tree.arguments))
    above = {"*": arguments, "/": arguments[:1]}.get(tree.function, ()) if isinstance(tree.function, str) else ()
    return Number(0.0) if Number(0.0) in above else Call(tree.function, arguments, tree.keywords)


def _counters(system: System) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for counter in system.counters:
        found.setdefault(counter.label, []).append(counter.name)
    return found


def _touched(reaction: Reaction, counters: dict[str, list[str]]) -> list[str]:
    counted = [name for label in reaction.counted_as for name in counters.get(label, ())]
    return [*dict(reaction.reactants), *dict(reaction.products), *counted]


def _links(problem: Problem, reactions: list[Reaction]) -> Iterator[list[str]]:
    """Names that must stay together."""
    system, counters = problem.system, _counters(problem.system)
    yield from ([*_touched(reaction, counters), *reaction.rate.names] for reaction in reactions)
    yield from (names_in(*column.arguments) for column in system.observations)
    yield from ([rate.name, *names_in(*rate.trees)] for rate in system.process.random)
    yield from ([name, *tree.names] for name, tree in system.process.updates)
    for event in system.events:
        yield from (
            [*cause.species, *names_in(*cause.trees)] for cause in ([event] if event.condition else event.actions)
        )
    for opening in problem.openings:
        yield from ([name, *names_in(*initial_trees(entry))] for name, entry in opening.entries.items())


def _owners(problem: Problem, links: Iterable[list[str]]) -> np.ndarray:
    """Each state's part. Those that nothing observes join the first."""
    places = {name: place for place, name in enumerate(problem.system.state_names)}
    linked = ([places[name] for name in some if name in places] for some in links)
    pairs = np.array([(some[0], other) for some in linked for other in some], int).reshape(-1, 2)
    graph = sparse.coo_array((np.ones(len(pairs)), pairs.T), (len(places),) * 2)
    labels = connected_components(graph, directed=False)[1]
    observed = np.unique(labels[problem.system.network.reads.any(axis=0)])
    return np.where(np.isin(labels, observed), np.searchsorted(observed, labels), 0)


def _system_of(problem: Problem, reactions: list[Reaction], states: set[str], number: int) -> System:
    whole, counters = problem.system, _counters(problem.system)

    def event(whole: Event) -> Event:
        """Each keeps its number."""
        actions = tuple(action for action in whole.actions if states.intersection(action.species))
        return replace(whole, actions=actions, condition=whole.condition if actions else None)

    own = tuple(reaction for reaction in reactions if states.intersection(_touched(reaction, counters)))
    columns = tuple(
        column
        for column, reads in zip(whole.observations, whole.network.reads)
        if (states.intersection(names_in(*column.arguments)) if reads.any() else number == 0)
    )
    events, random = (
        tuple(map(event, whole.events)),
        tuple(rate for rate in whole.process.random if rate.name in states),
    )
    updates = tuple(update for update in whole.process.updates if update[0] in states)
    trees = [*(reaction.rate for reaction in own), *dict(updates).values()]
    trees += [tree for part in events + random for tree in part.trees]
    trees += [tree for column in columns for tree in column.arguments]
    trees += [
        tree
        for opening in problem.openings
        for name in states & {*opening.entries}
        for tree in initial_trees(opening.entries[name])
    ]
    counted = tuple(counter for counter in whole.counters if counter.name in states)
    used = {STEPS, EVENT, *names_in(*trees)}
    used |= {slope_name(column) for name in used if (column := interpolated_column(name))}
    species, varying, fixed = (
        tuple(name for name in names if name in used | states) for names in (whole.species, whole.varying, whole.fixed)
    )
    return build_system(
        Process(own, species, whole.process.real & states, events, random, updates), columns, varying, fixed, counted
    )


def _structure(system: System) -> Hashable:
    """Equal for systems that differ only in their names."""
    spaces, places = (system.state_names, system.varying, system.fixed), system.places

    def anonymous(*trees: Expression) -> tuple[Expression, ...]:
        return tuple(map(system.anonymous, trees))

    def action(given: Action) -> Hashable:
        kind = (
            (given.amount.family, *dict(given.amount.arguments))
            if isinstance(given.amount, Written)
            else given.amount is None
        )
        sides = [tuple(count for _, count in side) for side in (given.reactants, given.products)]
        return kind, *sides, anonymous(*given.trees, *map(Name, given.species))

    slopes = [slope_name(column) if (column := interpolated_column(name)) else "" for name in system.fixed]
    return (
        (
            *map(len, spaces),
            system.jumps.tobytes(),
            system.needs.tobytes(),
            system.network.is_count,
            system.network.flows and system.network.flows.moves.tobytes(),
            *map(places.get, (TIME, STEPS, EVENT, *slopes)),
        ),
        anonymous(*(reaction.rate for reaction in (*system.reactions, *system.flows))),
        tuple(anonymous(Name(name), tree) for name, tree in system.process.updates),
        tuple(
            (column.family, column.censored, column.is_timed, anonymous(*column.arguments))
            for column in system.observations
        ),
        tuple(
            (rate.kind, rate.law and (rate.law.family, *dict(rate.law.arguments)), anonymous(*rate.trees))
            for rate in system.process.random
        ),
        tuple((event.condition and anonymous(event.condition), *map(action, event.actions)) for event in system.events),
    )


class _Projection:
    def __init__(self, whole: System, own: System) -> None:
        def places(names: Iterable[Any], among: Iterable[Any]) -> np.ndarray:
            numbers = {name: place for place, name in enumerate(among)}
            return np.array([numbers[name] for name in names], int)

        self.system, self.columns = own, places(own.observations, whole.observations)
        self.states, self.unknowns, self.fixed = (
            places(getattr(own, names), getattr(whole, names)) for names in ("state_names", "varying", "fixed")
        )
        self._packed: dict[bytes, np.ndarray] = {}

    def part(self, whole: Problem) -> Part:
        problem = replace(whole, system=self.system, intervals=list(map(self.interval, whole.intervals)))
        return Part(problem, self.states, self.unknowns)

    def packed(self, fixed: np.ndarray) -> np.ndarray:
        if (key := fixed[self.fixed].tobytes()) not in self._packed:
            self._packed[key] = self.system.packed(fixed[self.fixed])
        return self._packed[key]

    def target(self, whole: Target, fixed: np.ndarray) -> Target:
        packed: Any = self.packed(fixed)
        return whole.by_column(lambda part: part[self.columns])._replace(fixed=packed)

    def opening(self, whole: InitialState) -> InitialState:
        conditions, noisy = (target and self.target(target, whole.fixed) for target in (whole.conditions, whole.noisy))
        entries = {name: entry for name, entry in whole.entries.items() if name in self.system.species}
        own: dict[str, Any] = {"system": self.system, "entries": entries, "fixed": whole.fixed[self.fixed]}
        return replace(whole, **own, conditions=conditions, noisy=noisy)

    def interval(self, whole: Interval) -> Interval:
        by_state = {name: getattr(whole, name) for name in ("kept", "kept_after", "known_start", "known_end")}
        return replace(
            whole,
            observed=whole.observed[self.columns],
            target=self.target(whole.target, whole.fixed_after),
            fixed=whole.fixed[self.fixed],
            packed=self.packed(whole.fixed),
            fixed_after=whole.fixed_after[self.fixed],
            opening=whole.opening and self.opening(whole.opening),
            earlier=tuple(map(self.interval, whole.earlier)),
            **{name: array[self.states] for name, array in by_state.items() if array is not None},
        )
