"""Erlang waits, by the method of stages (Cox 1955).

A staged species E gets hidden species for its stages, and these are what reactions take. E itself is kept up as their
total, so rates, observations and events read it as before.
"""

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from jaxsmc import limits
from jaxsmc.errors import InputError, quote, suggest
from jaxsmc.models.distributions import Written
from jaxsmc.models.events import Action, Event
from jaxsmc.models.expressions import Call, Expression, Name, Number, factors, names_in, product
from jaxsmc.models.reactions import Reaction, Side


@dataclass(frozen=True)
class Stages:
    species: str
    count: int
    reaction: Reaction  # whose wait they are

    @property
    def names(self) -> list[str]:
        """No model can have them."""
        return [f"{self.species} in stage {number}" for number in range(1, self.count + 1)]

    def spread(self, total: Expression) -> dict[str, Expression]:
        """Evenly, with the remainder to the earliest."""
        rests = (Call("+", (total, Number(self.count - 1.0 - index))) for index in range(self.count))
        return {
            name: Call("floor", (Call("/", (rest, Number(float(self.count)))),))
            for name, rest in zip(self.names, rests)
        }

    def change(self, reactants: Side, products: Side) -> int:
        return dict(products).get(self.species, 0) - dict(reactants).get(self.species, 0)

    def taking(self, reactants: Side, products: Side, taken: Mapping[str, int]) -> tuple[Side, Side]:
        """The sides of a reaction that takes these heads. The total falls as a product, so it competes for nothing."""
        before, after = ([one for one in side if one[0] != self.species] for side in (reactants, products))
        return (*taken.items(), *before), (*after, (self.species, -sum(taken.values())))

    def share(self, rate: Expression, taken: Mapping[str, int]) -> Expression:
        """The rate times the chance that heads drawn at random are these."""
        total, heads = Name(self.species), sum(taken.values())
        ways = math.factorial(heads) / math.prod(map(math.factorial, taken.values()))
        above = [(_less(Name(name), drawn), 1) for name, count in taken.items() for drawn in range(count)]
        powers = factors(rate) + above + [(Number(ways), 1)] * (ways != 1)
        for left in (_less(total, drawn) for drawn in range(heads)):
            if (left, 1) in powers:
                powers.remove((left, 1))
            else:
                powers.append((Call("max", (left, Number(1.0))), -1))
        return product(powers)

    def reactions(self, one: Reaction) -> Iterator[Reaction]:
        change = self.change(one.reactants, one.products)
        if change >= 0:
            yield replace(one, products=one.products + ((self.names[0], change),) * (change > 0))
        elif one is self.reaction:
            rates = [
                product([(Number(float(self.count)), 1), *factors(self.share(one.rate, {name: 1}))])
                for name in self.names
            ]
            for (name, after), rate in zip(itertools.pairwise(self.names), rates):
                yield replace(one, reactants=((name, 1),), products=((after, 1),), rate=rate, counted_as=())
            reactants, products = self.taking(one.reactants, one.products, {self.names[-1]: 1})
            yield replace(one, reactants=reactants, products=products, rate=rates[-1])
        elif math.comb(self.count - change - 1, -change) > limits.MAX_REACTIONS:
            raise InputError(f"{one.title} takes too many {self.species} at once for {self.count} stages. Use fewer.")
        else:
            for taken in map(Counter, itertools.combinations_with_replacement(self.names, -change)):
                reactants, products = self.taking(one.reactants, one.products, taken)
                rate, needed = self.share(one.rate, taken), dict(one.reactants)[self.species]
                if needed > -change:
                    rate = Call("*", (rate, Call(">=", (Name(self.species), Number(float(needed))))))
                yield replace(one, reactants=reactants, products=products, rate=rate)

    def actions(self, one: Action, title: str) -> Iterator[Action]:
        change, total = self.change(one.reactants, one.products), Name(self.species)
        if self.species in dict(one.assignments):
            yield replace(
                one, assignments=(*one.assignments, *self.spread(dict(one.assignments)[self.species]).items())
            )
            return
        if change >= 0:
            yield replace(one, products=one.products + ((self.names[0], change),) * (change > 0))
            return
        given = (
            dict(one.amount.arguments) if isinstance(one.amount, Written) and one.amount.family == "Binomial" else {}
        )
        is_thinning = given.pop("total_count", None) == total and set(names_in(*given.values())).isdisjoint(one.species)
        if change < -1 or not (is_thinning or one.amount == total):
            raise InputError(
                f"{title}: {self.species} has stages, so an event must take each of its heads alike. Write the number "
                f"as Binomial({self.species}, chance), or assign the count."
            )
        for name in self.names:
            amount = Written("Binomial", (("total_count", Name(name)), *given.items())) if is_thinning else Name(name)
            yield Action((), *self.taking(one.reactants, one.products, {name: 1}), amount)


def staged_species(name: str) -> str:
    """Of which this is a stage; or nothing."""
    return name.rpartition(" in stage ")[0]


def _less(tree: Expression, count: int) -> Expression:
    return Call("-", (tree, Number(float(count)))) if count else tree


def read_stages(given: Mapping[str, Any], reactions: Sequence[Reaction]) -> list[Stages]:
    """`given` has the number for each label, or each member of one."""
    found: dict[str, Stages] = {}
    for label, count in given.items():
        where, labelled = f"[stages] {label}", [one for one in reactions if label in one.counted_as]
        if (
            isinstance(count, bool)
            or not isinstance(count, int | float)
            or count not in range(1, limits.MAX_STAGES + 1)
        ):
            raise InputError(f"{where}: the number of stages must be a whole number from 1 to {limits.MAX_STAGES}.")
        if not labelled and "[" not in label:
            labels = [name for one in reactions for name in one.counted_as[:1]]
            raise InputError(f"{where}: no reaction has this label.{suggest(label, labels)}")
        for one in labelled:
            if [heads for _, heads in one.reactants] != [1] or (species := one.reactants[0][0]) in dict(one.products):
                raise InputError(f"{where}: {one.title} must take one head of one species, as 'E -> I' does.")
            if species in found:
                raise InputError(
                    f"{where}: {quote(species)} already has the stages of {found[species].reaction.title}. Give a "
                    "species one staged wait; to split its leavers, let them pass through another species."
                )
            found[species] = Stages(species, int(count), one)
    return [one for one in found.values() if one.count > 1]


def staged_reactions(reactions: Sequence[Reaction], stages: Sequence[Stages]) -> tuple[Reaction, ...]:
    by_species, found = {one.species: one for one in stages}, []
    for reaction in reactions:
        parts = [reaction]
        # Its own stages come first, as only its last move gives any product.
        touched = dict.fromkeys(name for name, _ in reaction.reactants + reaction.products)
        for own in (by_species[name] for name in touched if name in by_species):
            parts = [part for one in parts for part in own.reactions(one)]
        found += parts
    return tuple(found)


def staged_event(event: Event, stages: Sequence[Stages]) -> Event:
    actions = list(event.actions)
    for own in (one for one in stages if one.species in event.species):
        actions = [part for one in actions for part in own.actions(one, event.title)]
    return replace(event, actions=tuple(actions))
