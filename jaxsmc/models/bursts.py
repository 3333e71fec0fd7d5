"""Random numbers of a product, as in `-> Geometric(0.2) protein`.

The reaction itself only raises a private counter. An event then makes the product, and empties the counter. So bursts
need no loop of their own, and the master equation can find them again.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from jaxsmc.models.distributions import Written
from jaxsmc.models.events import Action, Event
from jaxsmc.models.expressions import Call, Expression, Name, Number, substitute
from jaxsmc.models.observations import Counter
from jaxsmc.models.reactions import Burst, Reaction


def with_burst_events(
    reactions: Sequence[Reaction], definitions: Mapping[str, Expression]
) -> tuple[tuple[Reaction, ...], tuple[Event, ...]]:
    """The reactions, counted as their events need; and those."""
    found, events = [], list[Event]()
    for reaction in reactions:
        counters = [Counter(f"burst {len(events) + n}", None, is_private=True) for n in range(len(reaction.bursts))]
        events += [_event(reaction, *pair, definitions) for pair in zip(reaction.bursts, counters)]
        found.append(replace(reaction, counted_as=(*reaction.counted_as, *(own.label for own in counters))))
    return tuple(found), tuple(events)


def _event(reaction: Reaction, burst: Burst, counter: Counter, definitions: Mapping[str, Expression]) -> Event:
    firings, made, taken = Name(counter.name), dict(reaction.products), dict(reaction.reactants)
    # Like the rate, the law reads the state from before the firing.
    before: dict[str, Expression] = {
        name: Call("-", (Name(name), Call("*", (Number(float(jump)), firings))))
        for name in {*made, *taken}
        if (jump := made.get(name, 0) - taken.get(name, 0))
    }
    ((key, tree),) = burst.law.arguments
    tree = substitute(substitute(tree, definitions, reaction.title), before, reaction.title)
    making = Action(products=((burst.species, 1),), amount=Written(burst.law.family, ((key, tree),)))
    actions = making, Action(((counter.name, Number(0.0)),))
    return Event(f"burst of {reaction.title}", actions, condition=firings, counter=counter)


def summed(law: Written, firings: Expression) -> Written:
    """The law of the total over so many firings."""
    ((key, tree),) = law.arguments
    if law.family == "Poisson":
        return Written("Poisson", ((key, Call("*", (firings, tree))),))
    mean = Call("*", (firings, Call("/", (Call("-", (Number(1.0), tree)), tree))))
    return Written("NegativeBinomial2", (("mean", mean), ("concentration", Call("max", (firings, Number(1e-9))))))
