"""Erlang waits, by the method of stages (Cox 1955).

A staged species E gets hidden species for its stages, and these are what reactions take. E itself is kept up as their
total, so rates, observations and events read it as before.
"""

import functools
import itertools
import math
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from jaxsmc import limits
from jaxsmc.errors import InputError, quote, suggest
from jaxsmc.models.distributions import Written
from jaxsmc.models.evaluation import is_negated
from jaxsmc.models.events import Action, Event
from jaxsmc.models.expressions import (
    STEP_LENGTH,
    Call,
    Expression,
    Name,
    Number,
    factors,
    names_in,
    product,
    terms,
    total,
)
from jaxsmc.models.groups import family_of
from jaxsmc.models.reactions import Reaction, Side

_FEWEST_PASSED = 1e-6  # stages in a step, on average, so that a chance is never 0/0


@dataclass(frozen=True, eq=False)
class Stages:
    species: str
    count: int
    reaction: Reaction  # whose wait they are
    is_real: bool

    @functools.cached_property
    def names(self) -> list[str]:
        """No model can have them."""
        return [f"{self.species} in stage {number}" for number in range(1, self.count + 1)]

    def spread(self, whole: Expression) -> dict[str, Expression]:
        """Evenly, with the remainder of a count to the earliest."""
        if self.is_real:
            return dict.fromkeys(self.names, Call("/", (whole, Number(float(self.count)))))
        rests = (Call("+", (whole, Number(self.count - 1.0 - index))) for index in range(self.count))
        return {
            name: Call("floor", (Call("/", (rest, Number(float(self.count)))),))
            for name, rest in zip(self.names, rests)
        }

    def change(self, reactants: Side, products: Side) -> int:
        return dict(products).get(self.species, 0) - dict(reactants).get(self.species, 0)

    def goes_on_in(self, other: "Stages") -> bool:
        """Whether the two are one wait, as at two levels of a group. Neither may be what the other leads to."""
        labels = self.reaction.counted_as[0], other.reaction.counted_as[0]
        is_alike = family_of(self.species) == family_of(other.species) or labels[0] == labels[1]
        follows = other.species in dict(self.reaction.products) or self.species in dict(other.reaction.products)
        return self is other or (is_alike and not follows)

    @functools.cached_property
    def jump_chances(self) -> tuple[list[Expression], list[Expression]]:
        """Of passing just k stages in a step, and k or more, for k from 1, given that a head passes any.

        The number passed is Poisson, so that the wait is the Erlang one, rounded up to whole steps as a plain wait is.
        """
        powers = factors(self.share(self.reaction.rate, {self.names[0]: 1}))
        powers.remove((Name(self.names[0]), 1))
        mean = product([(Number(float(self.count)), 1), (Name(STEP_LENGTH), 1), *powers])
        mean = Call("max", (mean, Number(_FEWEST_PASSED)))
        over_any = Call("/", (mean, Call("-", (Number(1.0), Call("exp", (Call("neg", (mean,)),))))))

        def just(passed: int) -> Expression:
            log_power = Call("*", (Number(passed - 1.0), Call("log", (mean,))))
            exponent = Call("-", (log_power, mean, Number(math.lgamma(passed + 1))))
            return Call("*", (over_any, Call("exp", (exponent,))))

        exactly = [just(passed) for passed in range(1, self.count)]
        rests = [Call("-", (Number(1.0), *exactly[:fewer])) for fewer in range(1, self.count)]
        return exactly, [Number(1.0), *(Call("max", (rest, Number(0.0))) for rest in rests)]

    def share(self, rate: Expression, taken: Mapping[str, int]) -> Expression:
        """The rate times the chance that heads drawn at random are these."""
        whole, heads, apart = Name(self.species), sum(taken.values()), not self.is_real
        ways = math.factorial(heads) / math.prod(map(math.factorial, taken.values()))
        above = [(_less(Name(name), drawn * apart), 1) for name, count in taken.items() for drawn in range(count)]
        powers = factors(rate) + above + [(Number(ways), 1)] * (ways != 1)
        for left in (_less(whole, drawn * apart) for drawn in range(heads)):
            if (left, 1) in powers:
                powers.remove((left, 1))
            else:
                powers.append((Call("max", (left, Number(1.0 if apart else 1e-30))), -1))
        return product(powers)

    def own_reactions(self, moves: "_Moves", is_stepped: bool) -> Iterator[Reaction]:
        """Only the last move is counted, and gives any product."""
        exactly, at_least = self.jump_chances if is_stepped else ([Number(1.0)], [Number(1.0)])
        for stage, name in enumerate(self.names):
            rate = product([(Number(float(self.count)), 1), *factors(self.share(self.reaction.rate, {name: 1}))])
            for after, chance in zip(self.names[stage + 1 :], exactly):
                sides: dict[str, Any] = {"reactants": ((name, 1),), "products": ((after, 1),)}
                yield replace(self.reaction, **sides, rate=_times(rate, chance), counted_as=())
            for chance in at_least[self.count - 1 - stage :][:1]:
                reactants, products = moves.sides([(self, stage)], goes_on=False)
                yield replace(self.reaction, reactants=reactants, products=products, rate=_times(rate, chance))

    def assigned(self, value: Expression, by_species: Mapping[str, "Stages"]) -> dict[str, Expression]:
        """Where the value is a sum that has heads of this wait in it, those keep their stages."""
        parts, rest = [list[Expression]() for _ in self.names], []
        for term, sign in terms(value):
            source = by_species.get(term.name) if isinstance(term, Name) else None
            if sign > 0 and source and source.goes_on_in(self):
                for stage, name in enumerate(source.names):
                    parts[stage * self.count // source.count].append(Name(name))
            elif sign > 0 and not is_negated(term):
                rest.append(term)
            else:
                return self.spread(value)
        if not any(parts):
            return self.spread(value)
        parts[0] += rest
        return {name: total([(term, 1) for term in own]) for name, own in zip(self.names, parts)}


class _Moves:
    """What a reaction or an event does to the staged species."""

    def __init__(self, reactants: Side, products: Side, by_species: Mapping[str, Stages]) -> None:
        self.reactants, self.products = reactants, products
        touched = [by_species[name] for name in dict(reactants + products) if name in by_species]
        self.taken = [(wait, -change) for wait in touched if (change := wait.change(reactants, products)) < 0]
        self.made = [(wait, change) for wait in touched if (change := wait.change(reactants, products)) > 0]

    def sides(self, heads: Sequence[tuple[Stages, int]], goes_on: bool = True, passed: int = 0) -> tuple[Side, Side]:
        """For taking a head from each of these stages. The totals fall as products, so they compete for nothing.

        A head that goes on in the same wait has as large a share of it behind it, with `passed` more stages.
        """
        lowered, moving = {wait.species: -count for wait, count in self.taken}, list(heads) * goes_on
        before, after = ([term for term in side if term[0] not in lowered] for side in (self.reactants, self.products))
        arrivals = Counter[str]()
        for target, count in self.made:
            for source, stage in (own := [head for head in moving if head[0].goes_on_in(target)][:count]):
                moving.remove((source, stage))
                arrivals[target.names[(stage + passed) * target.count // source.count]] += 1
            arrivals += Counter({target.names[0]: count - len(own)})
        taken = Counter(wait.names[stage] for wait, stage in heads)
        return (*taken.items(), *before), (*after, *lowered.items(), *arrivals.items())

    @property
    def rival(self) -> Stages | None:
        """The wait for whose heads it competes in a step: it lowers nothing else."""
        lowered = [name for name, count in self.reactants if dict(self.products).get(name, 0) < count]
        return self.taken[0][0] if len(lowered) == len(self.taken) == 1 else None

    @property
    def keeps_a_stage(self) -> bool:
        """Whether it moves a single head, which goes on in the same wait."""
        (source, count), *others = self.taken
        return count == 1 and not others and any(source.goes_on_in(target) for target, _ in self.made)

    def size(self, reaction: Reaction, is_stepped: bool) -> int:
        """The number of reactions that stand for it."""
        if (
            self.rival
            and is_stepped
            and not reaction.is_flow
            and (self.rival.reaction is reaction or self.keeps_a_stage)
        ):
            return math.comb(self.rival.count + 1, 2)
        return math.prod(math.comb(wait.count + count - 1, wait.count - 1) for wait, count in self.taken)

    def reactions(self, reaction: Reaction, is_stepped: bool) -> Iterator[Reaction]:
        is_stepped &= not reaction.is_flow
        if self.rival and self.rival.reaction is reaction:
            yield from self.rival.own_reactions(self, is_stepped)
            return
        at_least = self.rival.jump_chances[1] if self.rival and is_stepped else []
        ways = [itertools.combinations_with_replacement(range(wait.count), count) for wait, count in self.taken]
        for chosen in itertools.product(*ways):
            rate, heads = (
                reaction.rate,
                [(wait, stage) for (wait, _), some in zip(self.taken, chosen) for stage in some],
            )
            for (wait, count), some in zip(self.taken, chosen):
                rate = wait.share(rate, Counter(wait.names[stage] for stage in some))
                if (needed := dict(reaction.reactants)[wait.species]) > count and not wait.is_real:
                    rate = Call("*", (rate, Call(">=", (Name(wait.species), Number(float(needed))))))
            # Within a step, a head is at risk again in each stage that it reaches.
            chances = at_least[: len(at_least) - heads[0][1]] if at_least else [Number(1.0)]
            chances = chances if heads and self.keeps_a_stage else [total([(chance, 1) for chance in chances])]
            for passed, chance in enumerate(chances):
                reactants, products = self.sides(heads, passed=passed)
                yield replace(reaction, reactants=reactants, products=products, rate=_times(rate, chance))

    def actions(self, action: Action, title: str) -> Iterator[Action]:
        if not self.taken:
            yield Action(action.assignments, *self.sides([]), action.amount)
            return
        (stages, count), law = self.taken[-1], action.amount
        if stages.is_real and count == len(self.taken) == 1 and law and not isinstance(law, Written):
            changes: dict[str, list[tuple[Expression, int]]] = {}
            for stage, name in enumerate(stages.names):
                for sign, side in zip((-1, 1), self.sides([(stages, stage)])):
                    for own, heads in side:
                        moved = Call("*", (Number(float(heads)), stages.share(law, {name: 1})))
                        changes.setdefault(own, [(Name(own), 1)]).append((moved, sign))
            yield Action(tuple((name, total(signed)) for name, signed in changes.items()))
            return
        given = dict(law.arguments) if isinstance(law, Written) and law.family == "Binomial" else {}
        reads_its_own = not set(names_in(*(tree for key, tree in given.items() if key != "total_count"))).isdisjoint(
            action.species
        )
        is_thinning = given.pop("total_count", None) == Name(stages.species) and not reads_its_own
        if count > 1 or len(self.taken) > 1 or not (is_thinning or law == Name(stages.species)):
            raise InputError(
                f"{title}: {stages.species} has stages, so an event must take each of its heads alike. Write the "
                f"number as Binomial({stages.species}, chance), or assign the count."
            )
        for stage, name in enumerate(stages.names):
            amount = Written("Binomial", (("total_count", Name(name)), *given.items())) if is_thinning else Name(name)
            yield Action((), *self.sides([(stages, stage)]), amount)


def _times(rate: Expression, chance: Expression) -> Expression:
    return rate if chance == Number(1.0) else Call("*", (rate, chance))


def staged_species(name: str) -> str:
    """Of which this is a stage; or nothing."""
    return name.rpartition(" in stage ")[0]


def _less(tree: Expression, count: int) -> Expression:
    return Call("-", (tree, Number(float(count)))) if count else tree


def read_stages(given: Mapping[str, Any], reactions: Sequence[Reaction], real: Collection[str]) -> list[Stages]:
    """`given` has the number for each label, or each member of one."""
    found: dict[str, Stages] = {}
    for label, count in given.items():
        where, labelled = f"[stages] {label}", [reaction for reaction in reactions if label in reaction.counted_as]
        if (
            isinstance(count, bool)
            or not isinstance(count, int | float)
            or count not in range(1, limits.MAX_STAGES + 1)
        ):
            raise InputError(f"{where}: the number of stages must be a whole number from 1 to {limits.MAX_STAGES}.")
        if not labelled and "[" not in label:
            labels = [name for reaction in reactions for name in reaction.counted_as[:1]]
            raise InputError(f"{where}: no reaction has this label.{suggest(label, labels)}")
        for waiting in labelled:
            if [heads for _, heads in waiting.reactants] != [1] or (species := waiting.reactants[0][0]) in dict(
                waiting.products
            ):
                raise InputError(f"{where}: {waiting.title} must take one head of one species, as 'E -> I' does.")
            if species in real and not waiting.is_flow:
                raise InputError(f"{where}: {species} is real, so its wait must be a flow. Make the products real too.")
            if species in found:
                raise InputError(
                    f"{where}: {quote(species)} already has the stages of {found[species].reaction.title}. Give a "
                    "species one staged wait; to split its leavers, let them pass through another species."
                )
            found[species] = Stages(species, int(count), waiting, species in real)
    return [wait for wait in found.values() if wait.count > 1]


def staged_reactions(reactions: Sequence[Reaction], stages: Sequence[Stages], is_stepped: bool) -> tuple[Reaction, ...]:
    by_species = {wait.species: wait for wait in stages}
    moves = [_Moves(reaction.reactants, reaction.products, by_species) for reaction in reactions]
    sizes = [own.size(reaction, is_stepped) for reaction, own in zip(reactions, moves)]
    if sum(sizes) > limits.MAX_REACTIONS:
        worst = reactions[sizes.index(max(sizes))]
        cause = f" With its stages, {worst.title} alone makes {min(max(sizes), 10**9):,} or more. Use fewer." * (
            max(sizes) > 1
        )
        raise InputError(f"The model has more than {limits.MAX_REACTIONS:,} reactions, which is the limit.{cause}")
    return tuple(part for reaction, own in zip(reactions, moves) for part in own.reactions(reaction, is_stepped))


def staged_event(event: Event, stages: Sequence[Stages]) -> Event:
    by_species, actions = {wait.species: wait for wait in stages}, list[Action]()
    for action in event.actions:
        staged = [
            by_species[name].assigned(value, by_species) for name, value in action.assignments if name in by_species
        ]
        action = replace(
            action, assignments=(*action.assignments, *(pair for counts in staged for pair in counts.items()))
        )
        actions += _Moves(action.reactants, action.products, by_species).actions(action, event.title)
    return replace(event, actions=tuple(actions))
