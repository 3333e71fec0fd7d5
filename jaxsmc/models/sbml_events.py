"""SBML's events as a model's event lines, with the specification's result or a refusal by name.

A model's own events apply in turn, each to the counts that the last one left. SBML's may instead read the values from
before any of them. So where two can fire at once, the one that reads a count goes before the one that sets it; and if
each reads what the other sets, they become one line.
"""

import graphlib
import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn, Protocol

from jaxsmc.errors import InputError, quote
from jaxsmc.models.evaluation import evaluate
from jaxsmc.models.expressions import Call, Expression, Name, as_text, names_in, parse, substitute, terms, total


class Translator(Protocol):
    model: Any
    species: dict[str, Any]
    rules: dict[str, Any]
    assigned: dict[str, Any]
    switched: dict[str, str]

    def text(self, node: Any, bound: Mapping[str, str], where: str, at_start: bool, depth: int) -> str: ...

    def formula(self, name: str, at_start: bool = False, depth: int = 0) -> str: ...

    def as_count(self, species: str, value: str) -> str: ...


def refuse(what: str, remedy: str) -> NoReturn:
    raise InputError(f"SBML {what} cannot be simulated exactly here. {remedy}")


def title(event: Any) -> str:
    return f"event {quote(event.getId() or 'without an id')}"


@dataclass(frozen=True)
class _Schedule:
    """Of a trigger such as `time >= T`."""

    time: str
    value: float  # with the file's own parameters
    is_late: bool  # for `time > T`
    may_be_past: bool  # whether it fires at time 0 if it already holds
    counter: str | None = None  # the parameter that the event itself moves on, so that it repeats
    period: str = ""

    @property
    def is_fixed(self) -> bool:
        return not names_in(parse(self.time, "a time"))

    @property
    def fires(self) -> str:
        return "1" if self.may_be_past else f"({self.time} {'>=' if self.is_late else '>'} 0)"

    @property
    def has_fired(self) -> str:
        return f"(time {'>' if self.is_late else '>='} {self.time} and {self.fires})"

    @property
    def head(self) -> str:
        time = f"max(0, {self.time})" if self.may_be_past else f"where({self.fires}, {self.time}, -1e30)"
        time = repr(self.value) if self.is_fixed and self.value > 0 else time
        late = self.is_late and self.value >= 0
        every = f" every where({self.fires}, {self.period}, 1e31)" * bool(self.counter)
        return f"{'after' if late else 'at'} {time}{every}"


@dataclass(eq=False)
class _Line:
    where: str
    schedule: _Schedule | None
    condition: str = ""
    changes: dict[str, str] = field(default_factory=dict)
    reads: set[str] = field(default_factory=set)  # as they were when it was triggered
    watches: set[str] = field(default_factory=set)
    at_start: bool = False

    @property
    def head(self) -> str:
        return self.schedule.head if self.schedule else f"when {self.condition}"


class Events:
    def __init__(self, translator: Translator) -> None:
        self.translator, self.model = translator, translator.model
        self.events = list(self.model.getListOfEvents())
        self.targets = [change.getVariable() for event in self.events for change in event.getListOfEventAssignments()]
        self.setters: dict[str, list[_Schedule]] = {}

    def lines(self) -> list[str]:
        """It also tells the translator of the parameters that events change."""
        schedules = {event: self._schedule(self.events[event]) for event in range(len(self.events))}
        found: dict[int, _Line] = {}

        def moment(index: int) -> tuple[float, bool]:
            return (own.value, own.is_late) if (own := schedules[index]) else (math.inf, False)

        for _, together in itertools.groupby(sorted(schedules, key=moment), moment):
            switches: list[tuple[str, str, _Schedule]] = []
            found |= {index: self._line(self.events[index], schedules[index], switches) for index in together}
            for name, value, schedule in switches:
                self._switch(name, value, schedule)
        lines = _in_order([line for _, line in sorted(found.items()) if line.changes])
        first: dict[str, str] = {}
        for line in (line for line in lines if line.at_start):
            first |= {
                name: f"where({line.condition}, {formula}, {first.get(name, name)})"
                for name, formula in line.changes.items()
            }
        bodies = [("at 0", first)] * bool(first) + [(line.head, line.changes) for line in lines]
        return [f"{head}: {', '.join(f'{name} = {value}' for name, value in body.items())}" for head, body in bodies]

    def _tree(self, node: Any, where: str) -> Expression:
        return parse(self.translator.text(node, {}, where, False, 0), where)

    def _written_out(self, tree: Expression, where: str) -> Expression:
        """With the rules and initial assignments of parameters in their place."""
        translator = self.translator
        for _ in range(len(translator.rules) + len(translator.assigned)):
            names = [name for name in names_in(tree) if name in translator.rules or self._is_assigned_parameter(name)]
            if not names:
                break
            tree = substitute(tree, {name: parse(translator.formula(name), where) for name in names}, where)
        return tree

    def _is_assigned_parameter(self, name: str) -> bool:
        return name in self.translator.assigned and name not in self.translator.species

    def _value(self, tree: Expression, where: str, but: str | None = None) -> float | None:
        """If it is made of parameters that nothing changes."""
        known = {parameter.getId(): parameter.getValue() for parameter in self.model.getListOfParameters()}
        names = {*names_in(tree), *names_in(tree := self._written_out(tree, where))}
        if not set(names_in(tree)) <= set(known) or names & set(self.targets) - {but}:
            return None
        return float(evaluate(tree, known))

    def _schedule(self, event: Any) -> _Schedule | None:
        where, trigger = title(event), event.getTrigger()
        test = self._tree(trigger.getMath(), where)
        if not isinstance(test, Call) or test.function not in (">", ">=", "<", "<=", "==") or len(test.arguments) != 2:
            return None
        later, time = test.arguments[:: -1 if str(test.function)[0] == "<" else 1]
        later, time = (time, later) if test.function == "==" and time == Name("time") else (later, time)
        if later != Name("time"):
            return None
        own = {change.getVariable(): change.getMath() for change in event.getListOfEventAssignments()}
        counter = time.name if isinstance(time, Name) and time.name in own else None
        if (value := self._value(time, where, counter)) is None:
            return None
        may_be_past = self.model.getLevel() > 2 and not trigger.getInitialValue()
        may_be_past &= test.function != "==" or value >= 0
        schedule = _Schedule(f"({as_text(time)})", value, test.function in (">", "<"), may_be_past)
        if counter is None:
            return schedule
        signed = terms(substitute(self._tree(own[counter], where), {"time": time}, where))
        rest = [term for term in signed if term != (time, 1)]
        period = self._value(total(rest), where) if rest and len(rest) == len(signed) - 1 else None
        if self.targets.count(counter) > 1 or value < 0 or not (period and period > 0):
            refuse(f"time of {where}, which events change,", "An event may only move its own time on by a constant.")
        return replace(schedule, counter=counter, period=f"({as_text(total(rest))})")

    def _line(self, event: Any, schedule: _Schedule | None, switches: list[tuple[str, str, _Schedule]]) -> _Line:
        translator, where, trigger = self.translator, title(event), event.getTrigger()
        line, is_level_3 = _Line(where, schedule), self.model.getLevel() > 2
        if schedule is None:
            line.condition = as_text(test := self._tree(trigger.getMath(), where))
            line.watches = set(names_in(self._written_out(test, where)))
            line.at_start = is_level_3 and not trigger.getInitialValue()
            if "time" in line.watches or line.watches & set(self.targets) - set(translator.species):
                refuse(f"trigger of {where}", "Make it `time >= a constant`, or a condition on the species alone.")
        for change in event.getListOfEventAssignments():
            name, tree = change.getVariable(), self._tree(change.getMath(), where)
            reads = set(names_in(self._written_out(tree, where)))
            if name in translator.species:
                value = translator.as_count(name, f"({as_text(tree)})")
                is_cancellable = not schedule and is_level_3 and not trigger.getPersistent()
                line.changes[name] = f"where({line.condition}, {value}, {name})" if is_cancellable else value
                line.reads |= reads if event.getUseValuesFromTriggerTime() or not is_level_3 else set()
            elif not schedule or not self.model.getParameter(name) or reads & set(translator.species):
                refuse(
                    f"assignment to {quote(name)} in {where}",
                    "Only a set time may change a parameter, and to a value free of species.",
                )
            elif schedule.counter not in (None, name):
                refuse(f"assignment to {quote(name)} in {where}, which repeats,", "Write it as a rule of time.")
            else:
                tree = substitute(self._written_out(tree, where), {"time": parse(schedule.time, where)}, where)
                switches.append((name, as_text(tree), schedule))
        if schedule and schedule.counter:  # when it fires, its counter has the time for its value
            now = {schedule.counter: Name("time")}
            line.changes = {
                name: as_text(substitute(parse(formula, where), now, where)) for name, formula in line.changes.items()
            }
        self._refuse_stale_reading(line)
        return line

    def _refuse_stale_reading(self, line: _Line) -> None:
        """A line is written before the later events' changes to parameters are known."""
        changed = line.reads & set(self.targets) - set(self.translator.species)
        if line.schedule and line.schedule.counter and changed - {line.schedule.counter}:
            refuse(f"use of {quote(min(changed))} in {line.where}, which repeats,", "Write it as a rule of time.")

    def _switch(self, name: str, value: str, schedule: _Schedule) -> None:
        switched, earlier = self.translator.switched, self.setters.setdefault(name, [])
        if schedule.counter:
            turns = f"(time - {name})/{schedule.period}"
            value = f"{name} + {schedule.period}*{f'ceil({turns})' if schedule.is_late else f'(floor({turns}) + 1)'}"
        # A user may give the times other values, and so another order.
        movable = [other for other in earlier if not (other.is_fixed and schedule.is_fixed)]
        is_last = " and ".join(
            [schedule.has_fired, *(f"({other.time} <= {schedule.time} or time < {other.time})" for other in movable)]
        )
        if movable and name in names_in(parse(value, name)):
            value = f"where({' and '.join(f'{other.time} <= {schedule.time}' for other in movable)}, {value}, 0/0)"
            is_last = schedule.has_fired
        switched[name] = f"where({is_last}, {value}, {switched.get(name, name)})"
        earlier.append(schedule)


def _may_coincide(first: _Line, second: _Line) -> bool:
    this, other = first.schedule, second.schedule
    if this and other:
        return this.is_late == other.is_late and (
            max(this.value, 0) == max(other.value, 0) or bool(this.counter or other.counter)
        )
    return not (this or other)


def _reach(line: _Line, lines: list[_Line]) -> set[str]:
    """The species that a timed line sets, with those of the lines that it may set off."""
    names = set(line.changes)
    for _ in lines if line.schedule else ():
        names |= {name for other in lines if other.watches & names for name in other.changes}
    return names


def _in_order(lines: list[_Line]) -> list[_Line]:
    def readers(line: _Line) -> Iterator[_Line]:
        names = _reach(line, lines)
        return (other for other in lines if other is not line and other.reads & names and _may_coincide(other, line))

    try:
        sorter = graphlib.TopologicalSorter({line: list(readers(line)) for line in lines})
        sorter.prepare()
    except graphlib.CycleError as error:
        first, second = sorted(error.args[1][:2], key=lines.index)
        if first.head != second.head or first.at_start != second.at_start:
            refuse(
                f"{first.where} with {second.where}, which may fire together and each read what the other sets,",
                'Join them in one event, or give them useValuesFromTriggerTime="false".',
            )
        both = replace(first, changes=first.changes | second.changes, reads=first.reads | second.reads)
        return _in_order([both if line is first else line for line in lines if line is not second])
    ordered, ready = list[_Line](), list[_Line]()
    while sorter.is_active():
        ready = sorted([*ready, *sorter.get_ready()], key=lines.index)
        ordered.append(ready.pop(0))
        sorter.done(ordered[-1])
    return ordered
