"""Event text: `at 25: X = 50`, `at 30 every 7: S -> V; Binomial(S, 0.8)` or `when X > 30: X = 0`, one a line."""

import contextlib
import graphlib
import itertools
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from jaxsmc import limits
from jaxsmc.errors import InputError, quote
from jaxsmc.models.distributions import COUNT_FAMILIES, Written, read_call
from jaxsmc.models.expressions import NAME, Call, Expression, called_name, check_functions, dated, names_in, substitute
from jaxsmc.models.groups import FellOff, Indexes, Line
from jaxsmc.models.observations import Counter
from jaxsmc.models.reactions import ARROW, parse_side, side_at

_HEAD = re.compile(r"(at|after|when)\b\s*(.+?)(?:\s+every\s+(.+))?")
_DATE = re.compile(
    r"(?:[0-9]{4}([-/.])[0-9]{1,2}\1[0-9]{1,2}|[0-9]{1,2}([-/.])[0-9]{1,2}\2[0-9]{4})(?:[ T][0-9].*)?"
    r"|(?:19|20)[0-9]{2}(?:-?[Ww][0-9]{1,2}|-[0-5][0-9])"
)
_TARGET = re.compile(rf"({NAME}\s*(?:\[[0-9]+\])?)\s*=(?!=)")  # as a `Line` shows it
_Reader = Callable[[Expression], Expression]
_EXAMPLES = "Write 'at 25: X = 50', 'at 30 every 7: S -> V; Binomial(S, 0.8)' or 'when X > 30: X = 0'."


@dataclass(frozen=True)
class Action:
    """What an event does: it assigns counts, or fires a reaction so many times."""

    assignments: tuple[tuple[str, Any], ...] = ()  # expressions; or for a random rate, laws of counts
    reactants: tuple[tuple[str, int], ...] = ()
    products: tuple[tuple[str, int], ...] = ()
    amount: Expression | Written | None = None

    @property
    def species(self) -> list[str]:
        return [name for name, _ in (*self.assignments, *self.reactants, *self.products)]

    @property
    def trees(self) -> list[Expression]:
        return [tree for value in self.values for _, tree in keyed(value)]

    @property
    def values(self) -> list[Expression | Written]:
        return [self.amount] if self.amount else [value for _, value in self.assignments]

    def rewritten(self, change: Callable[[Expression], Expression]) -> "Action":
        assignments = tuple((name, rewritten(value, change)) for name, value in self.assignments)
        return replace(self, assignments=assignments, amount=self.amount and rewritten(self.amount, change))


def keyed(value: Expression | Written) -> tuple[tuple[str, Expression], ...]:
    """A law's arguments, or else the expression itself."""
    return value.arguments if isinstance(value, Written) else (("value", value),)


def rewritten(value: Expression | Written, change: Callable[[Expression], Expression]) -> Expression | Written:
    if isinstance(value, Written):
        return Written(value.family, tuple((key, change(tree)) for key, tree in value.arguments))
    return change(value)


@dataclass(frozen=True)
class Event:
    title: str
    actions: tuple[Action, ...]  # in turn
    time: Expression | None = None
    period: Expression | None = None
    condition: Expression | None = None
    is_late: bool = False  # whether a row at its time is observed before it
    counter: Counter | None = None  # for a burst: of the firings whose product is still to be made
    is_reordered: bool = False  # whether its actions are not in the order of their levels

    @property
    def schedule_trees(self) -> list[Expression]:
        return [tree for tree in (self.time, self.period) if tree]

    @property
    def trees(self) -> list[Expression]:
        return [
            *(tree for action in self.actions for tree in action.trees),
            *([self.condition] if self.condition else []),
        ]

    @property
    def species(self) -> list[str]:
        return [name for action in self.actions for name in action.species]

    def rewritten(self, change: Callable[[Expression], Expression]) -> "Event":
        actions = tuple(action.rewritten(change) for action in self.actions)
        return replace(self, actions=actions, condition=self.condition and change(self.condition))


def parse_events(lines: Sequence[Line], definitions: Mapping[str, Expression]) -> tuple[Event, ...]:
    """A line's copies for several levels are one event, if they fall at the same times."""
    events: list[Event] = []
    for line in lines:
        for _, alike in itertools.groupby(_parse_line(line, definitions), _schedule):
            first, *rest = alike
            actions = (*first.actions, *(copy.actions[0] for copy in rest))
            events.append(replace(first, actions=(in_turn := _at_once(actions)), is_reordered=in_turn != actions))
        if len(events) > limits.MAX_EVENT_LINES:
            raise InputError(
                f"The model has more than {limits.MAX_EVENT_LINES} events, which is the limit. Use `every`."
            )
    return tuple(events)


def _at_once(copies: tuple[Action, ...]) -> tuple[Action, ...]:
    """A line's copies, arranged so that each reads a count before another gives to it. So a head ages only once.

    Moves that go round in a circle keep the levels' order.
    """
    givers: dict[str, list[int]] = {}
    for index, action in enumerate(copies):
        for name, _ in (*action.assignments, *action.products):
            givers.setdefault(name, []).append(index)
    readers_first: dict[int, set[int]] = {index: set() for index in range(len(copies))}
    for index, action in enumerate(copies):
        for name in (*names_in(*action.trees), *dict(action.reactants)):
            for giver in set(givers.get(name, ())) - {index}:
                readers_first[giver].add(index)
    if all(reader < giver for giver, readers in readers_first.items() for reader in readers):
        return copies
    try:
        return tuple(copies[index] for index in graphlib.TopologicalSorter(readers_first).static_order())
    except graphlib.CycleError:
        assignments = tuple(pair for action in copies for pair in action.assignments)
        return (Action(assignments),) if 0 < len(assignments) == len(dict(assignments)) else copies


def _schedule(event: Event) -> object:
    return object() if event.condition else (event.time, event.period)


def _parse_line(line: Line, definitions: Mapping[str, Expression]) -> Iterator[Event]:
    where, (head, _, body) = line.where, line.text.rpartition(":")
    match = _HEAD.fullmatch(head.strip())
    if not match or not body.strip() or (match[1] == "when" and match[3]):
        raise InputError(f"{where}: cannot read {quote(line.whole)}. {_EXAMPLES}")
    is_dated, title = match[1] != "when" and _DATE.fullmatch(match[2]), f"event {quote(line.whole)}"
    when, period = dated(match[2]) if is_dated else line.parse(match[2]), line.parse(match[3]) if match[3] else None
    trees, action_at = _parse_action(body, line)
    indexes = line.indexes(*trees, *filter(None, (when, period)))
    line.groups.spend(indexes, Call("+", tuple(trees)), where)
    for bound in line.groups.bindings(indexes):

        def read(tree: Expression, bound: Indexes = bound) -> Expression:
            return substitute(line.groups.written_out(tree, bound, where), definitions, where)

        with contextlib.suppress(FellOff):
            first, second = (tree and check_functions(read(tree), where) for tree in (when, period))
            if match[1] == "when":
                yield Event(title, (action_at(bound, read),), condition=first)
            else:
                yield Event(title, (action_at(bound, read),), first, second, is_late=match[1] == "after")


def _parse_action(body: str, line: Line) -> tuple[list[Expression], Callable[[Indexes, _Reader], Action]]:
    """Its trees, and how to write it out at some levels."""
    where, groups, (equation, _, amount) = line.where, line.groups, body.partition(";")
    if len(texts := ARROW.split(equation)) == 2:
        sides = [parse_side(text, line) for text in texts]
        if not amount.strip() or not any(sides):
            raise InputError(f"{where}: give a reaction, and after ';' how many times it fires. {_EXAMPLES}")
        times = line.parse(amount.strip().removesuffix(";"))

        def firing(bound: Indexes, read: _Reader) -> Action:
            reactants, products = (side_at(side, groups, bound, where) for side in sides)
            count = (
                read_call(tree, COUNT_FAMILIES, where)
                if called_name(tree := read(times))
                else check_functions(tree, where)
            )
            return Action((), reactants, products, count)

        return [*(species for side in sides for species, _ in side), times], firing
    targets = _TARGET.findall(body)
    call = line.parse(f"set({_TARGET.sub('x =', body.strip())})")
    if (
        not isinstance(call, Call)
        or called_name(call) != "set"
        or not len(targets) == len(call.keywords) == len(call.arguments)
    ):
        raise InputError(f"{where}: assign each species once, as in 'X = 50, Y = 0'. {_EXAMPLES}")
    species = [line.parse(target) for target in targets]

    def assigning(bound: Indexes, read: _Reader) -> Action:
        names = [groups.name_of(tree, bound, where) for tree in species]
        if len(set(names)) < len(names):
            raise InputError(f"{where}: assign each species once, as in 'X = 50, Y = 0'. {_EXAMPLES}")
        return Action(tuple(zip(names, (check_functions(read(tree), where) for tree in call.arguments))))

    return [*species, *call.arguments], assigning
