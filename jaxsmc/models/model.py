"""The model object, which every method shares. It knows nothing of any algorithm."""

import copy
import functools
import html
import math
import numbers
import re
import textwrap
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxsmc import limits
from jaxsmc.data.clock import Clock
from jaxsmc.data.levels import as_level, level_position
from jaxsmc.data.table import Data
from jaxsmc.errors import InputError, quote, suggest
from jaxsmc.kernels.network import LARGEST_AMOUNT
from jaxsmc.models import distributions
from jaxsmc.models.amounts import read_updates, real_species, with_flows
from jaxsmc.models.bursts import with_burst_events
from jaxsmc.models.changes import by_member, checked, primed, with_curves
from jaxsmc.models.completeness import error_names, is_of_completeness
from jaxsmc.models.definitions import (
    constant_trees,
    constant_values,
    dependency_order,
    following,
    read_expression,
    resolve,
)
from jaxsmc.models.distributions import COUNT_FAMILIES, PRIOR_FAMILIES, Written
from jaxsmc.models.entries import RIVALS
from jaxsmc.models.evaluation import evaluate
from jaxsmc.models.events import parse_events
from jaxsmc.models.expressions import (
    DEFAULTS,
    NAME,
    TIME,
    Call,
    Expression,
    Name,
    Number,
    Parsed,
    called_name,
    changes_with_time,
    check_functions,
    date_in,
    interpolated_column,
    names_in,
    parse,
    substitute,
)
from jaxsmc.models.groups import family_of, level_codes, unknown_level
from jaxsmc.models.objects import signature
from jaxsmc.models.observations import Counter, Counting, Observation, read_observation
from jaxsmc.models.random_rates import read_random
from jaxsmc.models.reactions import Reaction, labels_of, parse_reactions
from jaxsmc.models.sections import Layout
from jaxsmc.models.stages import Stages, read_stages, staged_event, staged_reactions
from jaxsmc.models.structure import check_structure
from jaxsmc.models.timed import read_timed

SECTIONS = ("constants", "priors", "initial", "observe", "derived", "random", "update", "each", "stages", "timed")
_STANDARD = distributions.Law(Written("Normal", (("loc", Number(0.0)),)), -math.inf, math.inf)


class _Reading(NamedTuple):
    """What one use of a model adds to its text."""

    changes: Mapping[str, Any]  # of a scenario
    given: frozenset[str] = frozenset()  # names whose values a caller replaces
    absent: frozenset[str] = frozenset()  # groups that the data have no column for


class Model:
    """A reaction network with its priors, initial state and observations.

    The arguments mirror the sections of a model file, which the manual describes. Arrays and frames serve where a
    model file would name another file.

    Args:
        reactions: Lines of the form `label: reactants -> products; propensity`.
        priors: Each unknown's distribution, as text or as a scalar NumPyro distribution.
        constants: Known values, as numbers or as expressions of other constants.
        initial: Each species' count at the start: a number, an expression or a distribution. A species that is left
            out takes its count from the first row.
        observe: For each data column, an exact expression or a noise distribution.
        derived: Named expressions, which are reported, and which other expressions may use.
        start: The time or date of `initial`, or "stationary". By default it is the first row's time.
        rates: For a reaction's label, a JAX function whose arguments are named after species and parameters.
        report: Constants or derived quantities for `simulate` to write out.
        events: Lines such as `at 30: S -> V; 500` or `when I > 5000: I = 5000`.
        step: The length of a fixed step. Without one, every event is simulated.
        random: Values that are drawn anew in each fixed step.
        snapshots: Whether each row is a different copy of the process.
        each: The law of each value that every series draws for itself.
        groups: Each group's levels, as a list, a number or a table.
        stages: For a reaction's label, the number of stages in its Erlang wait.
        timed: For a reaction's label, the condition on the rows at whose exact times it fired.
        real: The species that are amounts and not counts, or true for all.
        update: A species' value at the end of each fixed step.
        likelihood: The likelihood for any call that names no other.

    Attributes:
        species (tuple[str, ...]): The species, with every level.
        parameters (tuple[str, ...]): The unknowns, in the order of their priors.

    Raises:
        InputError: For a model that cannot be used. The message names the entry.

    Examples:
        >>> jaxsmc.Model(["-> X; birth", "X -> ; X"], priors={"birth": "Gamma(2, 0.1)"}).parameters
        ('birth',)
    """

    _reading = _Reading({})
    _before_data: "Model | None" = None
    constants: dict[str, float]
    memories: tuple[Any, ...] = ()  # of `problem.renewal`, once that has written out the delays in rates

    def __init__(
        self,
        reactions: str | Sequence[str] = (),
        *,
        priors: Mapping[str, Any] | None = None,
        constants: Mapping[str, Any] | None = None,
        initial: Mapping[str, Any] | None = None,
        observe: Mapping[str, str] | None = None,
        derived: Mapping[str, str] | None = None,
        start: Any = None,
        rates: Mapping[str, Callable[..., Any]] | None = None,
        report: Sequence[str] = (),
        events: str | Sequence[str] = (),
        step: float | str | None = None,
        random: Mapping[str, str] | None = None,
        snapshots: bool = False,
        each: Mapping[str, str] | None = None,
        groups: Mapping[str, Any] | None = None,
        stages: Mapping[str, Any] | None = None,
        timed: Mapping[str, Any] | None = None,
        real: bool | Sequence[str] = False,
        update: Mapping[str, Any] | None = None,
        likelihood: str | None = None,
    ) -> None:
        tables = constants, priors, initial, observe, derived, random, update, each, stages, timed
        given = dict(zip(SECTIONS, map(_table, SECTIONS, tables)))
        for section in ("priors", "initial"):
            given[section] = {name: _text_if_possible(value) for name, value in given[section].items()}
        lines = {"reactions": _lines("reactions", reactions), "events": _lines("events", events)}
        layout = Layout(_table("groups", groups), given, lines, self._reading.absent)
        self._given = {"start": start, "reactions": lines["reactions"], "report": _names(report), **layout.given}
        self._given |= {"events": lines["events"], "step": step, "snapshots": snapshots, "groups": layout.tables}
        self._given["real"] = list(real) if isinstance(real, tuple) else real
        self._given["likelihood"] = self.likelihood = likelihood
        if not isinstance(snapshots, bool):
            raise InputError("snapshots must be true or false.")
        self.snapshots, self.is_stationary = snapshots, isinstance(start, str) and start == "stationary"
        self._rate_functions = _table("rates", rates)
        self.start = start

        written = parse_reactions(layout.lines["reactions"], self._rate_functions)
        own, counting = set(_reacting(written)), Counting(labels_of(written))
        given = layout.sections(own)
        if not (written or given["update"]):
            raise InputError("The model has no reactions. Write one a line, as in 'infection: S + I -> 2 I; beta*S*I'.")
        self.groups, self.shapes, self.members = layout.groups.levels, layout.groups.shapes, layout.groups.families
        self._report = [
            name for listed in report for name in (self.members[listed].flat if listed in self.members else [listed])
        ]
        self._constant_trees, self._written_priors = constant_trees(given["constants"]), given["priors"]
        self.completeness_errors = [
            name for name in error_names(self._given["observe"].values()) if name not in self._constant_trees
        ]
        self._written_priors |= {
            name: self._written_priors.get(name, "Normal(0, 1)") for name in self.completeness_errors
        }

        own |= {name for section in (*RIVALS, "initial", "update") for name in given[section]}
        built_in = layout.aliases(given) | ({} if "time" in own else {"time": Name(TIME)})
        formulas = {
            name: read_expression(text, f"[derived] {name}", counting) for name, text in given["derived"].items()
        }
        built_in |= following(self._constant_trees, self._reading.given)
        self._define(formulas, built_in, by_member(self._reading.changes, layout.groups))
        self._set_values(dict.fromkeys(layout.groups.dates, math.nan))
        defined = self._definitions

        def read(tree: Expression, where: str) -> Expression:
            return substitute(counting.with_renewals(tree, where) if may_renew else tree, defined, where)

        may_renew = "delayed" in f"{lines['reactions']}{self._given['update']}{self._given['random']}"
        self.reactions, self.bursts = with_burst_events(
            [replace(reaction, rate=read(reaction.rate, reaction.title)) for reaction in written], defined
        )
        self.observations = tuple(
            read_observation(*entry, counting, defined, given["observe"]) for entry in given["observe"].items()
        )
        self.delays = tuple(delay for column in self.observations for delay in column.delays)
        delayed = (Counter(delay.counter.label, None) for delay in self.delays)
        self.derived_counters = tuple(dict.fromkeys([*counting.used_by(*self.derived.values()), *delayed]))
        self.timed = read_timed(given["timed"], written, defined)
        self.events = parse_events(layout.lines["events"], defined)
        self.random = tuple(rate for entry in given["random"].items() for rate in read_random(*entry, read))
        self.each = {name: distributions.read_law(name, law, defined) for name, law in given["each"].items()}
        if isinstance(step, str):
            step = Parsed(step, layout.groups.written_out(parse(step, "step"), {}, "step"))
        self.step = None if step is None else substitute(read_expression(step, "step"), self.derived, "step")

        self.species = self._find_species(given["initial"], given["update"])
        self.real = real_species(real, self.species)
        self.updates, drawn = read_updates(given["update"], self.real, read)
        self.random, self.reactions = (*self.random, *drawn), tuple(with_flows(self.reactions, self.real))
        self.renewals = {
            name: renewal._replace(law=renewal.law.written_out(defined, renewal.where))
            for name, renewal in counting.renewals.items()
        }
        self.initial = self._read_initial(given["initial"])
        self._add_stages(read_stages(given["stages"], self.reactions, self.real))
        self._check_names()
        of_releases = dict.fromkeys(filter(is_of_completeness, self.uses()), 0.0)
        self._constant_trees, self.constants = (
            self._constant_trees | constant_trees(of_releases),
            self.constants | of_releases,
        )
        check_structure(self)
        if self.is_ode:  # a series' random start is integrated out, as its own values are
            self.each |= {start_draw(name): _STANDARD for name, law in self.initial.items() if isinstance(law, Written)}
        self.categories, self._dates = layout.groups.categories, layout.groups.dates

    def _set_values(self, dates: dict[str, float]) -> None:
        self.constants = constant_values(self._constant_trees, dates)
        known = self.constants | dates, self._written_priors, self._unchanged
        self.priors = {name: distributions.read_prior(name, law, *known) for name, law in self._written_priors.items()}
        dependency_order({name: prior.parents for name, prior in self.priors.items()}, "priors")

    def _read_again(self, reading: _Reading, **entries: Any) -> "Model":
        twin = Model.__new__(Model)
        twin._reading = reading
        Model.__init__(twin, **self._given | entries, rates=self._rate_functions)
        return twin

    @property
    def as_written(self) -> "Model":
        """Before `for_data`."""
        return self._before_data or self

    def detached(self) -> "Model":
        """A copy whose parts may be replaced. Nothing in it is read from the text again."""
        twin = copy.copy(self)
        twin._before_data, twin._dates, twin.categories = None, {}, {}
        return twin

    def for_data(self, clock: Clock, tables: Sequence[Data], given: Collection[str] = ()) -> "Model":
        """With its dates on this clock, and its lines repeated for any group that nothing picks a level of.

        The tables' columns may pick one, and so may the names that are `given` a value.
        """
        model = self.as_written
        own = (name for name in model.categories if name in model.groups and name not in given)
        absent = frozenset(name for name in own if not any(table.find(name) for table in tables))
        twin = (model._read_again(model._reading._replace(absent=absent)) if absent else model).on_clock(clock)
        if twin is not model:
            twin._before_data = model
        return twin

    def on_clock(self, clock: Clock) -> "Model":
        """With each date as a constant: its time on this clock."""
        if not self._dates:
            return self
        twin, dates = copy.copy(self), {name: clock.read(date_in(name), at) for name, at in self._dates.items()}
        twin._set_values(dates)
        twin.constants |= dates
        return twin

    @property
    def notices(self) -> list[str]:
        """Of how `for_data` read it."""
        rates = names_in(*(reaction.rate for reaction in self.as_written.reactions)) if self._reading.absent else []
        return [
            f"There is no column {quote(group)} to pick a level, so a reaction with that index is repeated for each, "
            f"and the rates add up. If that is meant, end its line with '; for {group} in {group}'."
            for group in sorted(self._reading.absent.intersection(rates))
        ]

    def level_code(self, column: str, cell: Any, where: str) -> float:
        """The number that stands for a level in a column of categories."""
        levels = self.groups[group := self.categories[column]]
        if (position := level_position(as_level(cell), levels)) is None:
            raise InputError(f"{where}: {unknown_level(as_level(cell), group, levels)}")
        return level_codes(levels)[position]

    def _define(
        self, formulas: dict[str, Expression], built_in: dict[str, Expression], changes: Mapping[str, Any]
    ) -> None:
        self.derived = resolve({name: substitute(tree, built_in, name) for name, tree in formulas.items()}, "derived")
        self._definitions = {
            name: substitute(tree, self.derived, name) for name, tree in built_in.items()
        } | self.derived
        self._unchanged = self._definitions
        self.changes = {
            name: substitute(read_expression(change, f"changes: {name}"), self._definitions, f"changes: {name}")
            for name, change in changes.items()
        }
        if self.changes:
            self._definitions = resolve(built_in | formulas, "derived", with_curves(self.changes))
            self.derived = {name: self._definitions[name] for name in formulas}

    def _add_stages(self, stages: list[Stages]) -> None:
        self.counted = (*self.species, *(name for wait in stages for name in wait.names))  # the hidden ones too
        if len(self.counted) > limits.MAX_SPECIES:
            raise InputError(f"The model has {len(self.counted):,} species; the limit is {limits.MAX_SPECIES:,}.")
        self.reactions = staged_reactions(self.reactions, stages, self.step is not None)
        self.events, self.bursts = (
            tuple(staged_event(event, stages) for event in some) for some in (self.events, self.bursts)
        )
        for staged in stages:
            self.initial |= staged.spread(Name(staged.species))
        # A real total and its stages round apart, which would leave it below zero once they have emptied.
        if totals := {wait.species: Call("+", tuple(map(Name, wait.names))) for wait in stages if wait.is_real}:
            self.real |= {name for wait in stages if wait.is_real for name in wait.names}
            summed = functools.partial(substitute, definitions=totals, where="[stages]")
            self.reactions = tuple(replace(reaction, rate=summed(reaction.rate)) for reaction in self.reactions)
            self.observations = tuple(
                replace(column, arguments=tuple(map(summed, column.arguments))) for column in self.observations
            )

    @property
    def own_names(self) -> list[str]:
        """Those in [each]. Any hidden draws come after them."""
        return [name for name, law in self.each.items() if law is not _STANDARD]

    @property
    def is_ode(self) -> bool:
        """Whether it is a system of differential equations: flows, with no `step`."""
        return self.step is None and any(reaction.is_flow for reaction in self.reactions)

    @property
    def counts_steps(self) -> bool:
        """Whether a part of it knows nothing of the step's length."""
        return bool(self.updates.keys() & self.species) or any(rate.law for rate in self.random)

    def with_parts(self, constants: Mapping[str, float], **parts: Any) -> "Model":
        """With more constants, and with these attributes replaced. It is still `as_written` what it was."""
        twin = copy.copy(self)
        vars(twin).update(parts, constants={**self.constants, **constants}, _before_data=self.as_written)
        twin._constant_trees = self._constant_trees | {name: Number(value) for name, value in constants.items()}
        return twin

    @property
    def parameters(self) -> tuple[str, ...]:
        """The unknowns: every name with a prior."""
        return tuple(self.priors)

    @property
    def reported(self) -> tuple[str, ...]:
        """What `simulate` writes beside the species: random values, what is derived from those or from time, and
        `report`.
        """
        random = [rate.name for rate in self.random if not rate.is_hidden]
        states = {*self.counted, *random, *self.renewals, *(counter.name for counter in self.derived_counters)}
        moving = [
            name for name, tree in self.derived.items() if states.intersection(tree.names) or changes_with_time(tree)
        ]
        return tuple(dict.fromkeys([*random, *moving, *self._report]))

    def uses(self) -> dict[str, str]:
        """Each name that the model reads, with the first place where it does."""
        return self._uses

    @functools.cached_property
    def _uses(self) -> dict[str, str]:
        places: list[tuple[str, Iterable[Expression]]] = [
            (reaction.title, [reaction.rate]) for reaction in self.reactions
        ]
        places += [(event.title, event.trees + event.schedule_trees) for event in self.events + self.bursts]
        places += [(rate.where, rate.trees) for rate in self.random]
        places += [(f"[update] {name}", [tree]) for name, tree in self.updates.items()]
        places += [(renewal.where, renewal.law.trees) for renewal in self.renewals.values()]
        places += [(f"[each] {name}", [tree for _, tree in own.law.arguments]) for name, own in self.each.items()]
        places += [("step", [self.step] if self.step else [])]
        places += [(f"[observe] {column.column}", column.trees) for column in self.observations]
        places += [(f"[initial] {name}", initial_trees(entry)) for name, entry in self.initial.items()]
        places += [(f"[derived] {name}", [tree]) for name, tree in self.derived.items()]
        found: dict[str, str] = {}
        for place, trees in places:
            for name in names_in(*trees):
                found.setdefault(name, place)
        return found

    def is_read(self, name: str) -> bool:
        """Whether the paths or the columns depend on it, and not only priors or what is reported."""
        return not self.uses().get(name, "[derived]").startswith("[derived]")

    def free_names(self) -> dict[str, str]:
        """Names that the model leaves open, for data columns or `simulate`'s parameters to supply."""
        return self._free_names

    @functools.cached_property
    def _free_names(self) -> dict[str, str]:
        known = {*self.counted, *self.priors, *self.each, *self.constants, *(rate.name for rate in self.random)}
        used = {interpolated_column(name) or name: place for name, place in self.uses().items()}
        return {
            name: place for name, place in used.items() if name not in known and re.fullmatch(NAME, family_of(name))
        }

    @property
    def timed_columns(self) -> list[str]:
        """The names that the conditions in [timed] leave for the data."""
        known = {*self.constants, TIME}
        return [name for name in names_in(*(timed.condition for timed in self.timed)) if name not in known]

    def process_names(self) -> set[str]:
        """The names that the paths themselves depend on."""
        trees = [tree for entry in self.initial.values() for tree in initial_trees(entry)]
        trees += [tree for own in self.each.values() for _, tree in own.law.arguments]
        trees += [tree for event in self.events + self.bursts for tree in event.trees + event.schedule_trees]
        return set(names_in(*trees, *self.running_trees))

    @property
    def running_trees(self) -> list[Expression]:
        """Those that move the paths between events: the rates, the random rates and the updates."""
        random = (tree for rate in self.random for tree in rate.trees)
        return [*(reaction.rate for reaction in self.reactions), *random, *self.updates.values()]

    def initial_constant(self, species: str) -> str | None:
        """The constant X_initial, if it is X's initial count. The two are set together, as formulas may use it."""
        name = f"{species}_initial"
        return name if name in self.constants and self.initial.get(species) == Name(name) else None

    def with_open(self, names: Iterable[str]) -> "Model":
        """The model with these derived or [each] names left open for a caller to give, less any prior then unused."""
        names = {family_of(str(name)) for name in names}
        left = {
            key: {name: text for name, text in self._given[key].items() if family_of(name) not in names}
            for key in ("derived", "each")
        }
        reading = self._reading._replace(given=frozenset(names))
        if all(len(entries) == len(self._given[key]) for key, entries in left.items()):
            return self._read_again(reading) if following(self._constant_trees, names) else self
        used = set(map(family_of, self._read_again(reading, **left, report=[], priors={}).uses()))
        for name in dependency_order({name: prior.parents for name, prior in self.priors.items()}, "priors")[::-1]:
            used.update(map(family_of, self.priors[name].parents) if family_of(name) in used else ())
        priors = {name: prior for name, prior in self._given["priors"].items() if family_of(name) in used}
        return self._read_again(reading, **left, report=[], priors=priors)

    def in_scenario(
        self, changes: Mapping[str, Any] | None, events: str | Sequence[str] | None, clock: Clock, start: float
    ) -> "Model":
        """With these changes, and with these events after its own, for paths that begin at `start`."""
        changes, more = _table("changes", changes), _lines("events", events or "")
        if not (changes or more.strip()):
            return self
        for name in changes.keys() & self.categories.keys():
            if "(" not in str(changes[name]):
                changes[name] = self.level_code(name, str(changes[name]).strip("'\""), f"changes: {name}")
        own = [line for line in self._given["events"].splitlines() if line.partition("#")[0].strip()]
        twin = self._changed(changes, events="\n".join([*own, more])).on_clock(clock)
        readable = {*self.uses(), *twin.constants, *self.free_names(), *self._definitions, *DEFAULTS}
        checked(twin.changes, readable, twin.species)
        for name in twin.free_names().keys() - self.free_names().keys() - DEFAULTS.keys():
            raise InputError(f"{twin.free_names()[name]}: the model has no {quote(name)}.{suggest(name, readable)}")
        twin.events, added = primed(self.events, twin.events, start)
        twin.counted += added
        return twin

    def _changed(self, changes: Mapping[str, Any], **entries: Any) -> "Model":
        names = frozenset(family_of(key).strip() for key in changes)
        return self._read_again(self._reading._replace(changes=changes, given=names), **entries)

    def idle_changes(self, is_live: Callable[[int], bool]) -> list[str]:
        """Those of this scenario that reach no rate, no column, and no event whose number, from 1, `is_live`."""
        marks = {key: f"_change_{number}_" for number, key in enumerate(self._reading.changes)}
        if not marks:
            return []
        twin = self._changed(marks)
        trees = twin.running_trees
        trees += [tree for column in twin.observations for tree in column.trees]
        trees += [tree for burst in twin.bursts for tree in burst.trees]
        trees += [tree for number, event in enumerate(twin.events, 1) if is_live(number) for tree in event.trees]
        reached = set(names_in(*trees, *(tree for event in twin.events for tree in event.schedule_trees)))
        return [key for key, mark in marks.items() if mark not in reached]

    def reads_as_with(self, derived: Mapping[str, Any]) -> bool:
        """Whether the likelihood would be the same with this [derived] in place of its own."""
        try:
            other = self._read_again(self._reading, derived=derived, report=[])
        except InputError:
            return False
        names = ["reactions", "bursts", "events", "observations", "initial", "random", "each", "step", "timed"]
        names += ["updates", "renewals"]
        return all(getattr(self, name) == getattr(other, name) for name in names)

    def with_expected_completeness(self) -> "Model":
        """For a maximum, which has no prior to hold the error in that."""
        constants = self._given["constants"] | dict.fromkeys(self.completeness_errors, 0.0)
        return self._read_again(self._reading, constants=constants) if self.completeness_errors else self

    def with_step(self, step: float | str | None) -> "Model":
        """The model with another fixed step, or with none."""
        entries: dict[str, Any] = {**self._given, "step": step, "rates": self._rate_functions}
        return Model(**entries)

    def with_half_step(self) -> "Model":
        if self.step is None:
            how = "solved adaptively" if self.is_ode else "simulated event by event"
            raise InputError(f"This model has no `step` to halve: it is {how}.")
        if self.counts_steps:
            raise InputError("[update], and a draw in [random], happen once a step, so half the step is another model.")
        return self.with_step(f"({self.description()['step']})/2")

    def definition(self) -> dict[str, Any] | None:
        """The model as the plain values of a model file, or None if it holds Python objects."""
        return None if self._rate_functions or self._distribution_objects() else self.description()

    def _distribution_objects(self) -> dict[str, Any]:
        given = {f"[priors] {name}": prior.source for name, prior in self.priors.items()}
        given |= {f"[initial] {name}": entry for name, entry in self.initial.items()}
        return {where: source for where, source in given.items() if distributions.is_distribution(source)}

    def signatures(self) -> dict[str, list[float]]:
        """Numbers that stand for each Python object, so that a stored run can tell it from another of its type."""
        given = self._distribution_objects()
        given |= {f"the rate of {label}": function for label, function in self._rate_functions.items()}
        return {where: signature(source) for where, source in given.items()}

    def description(self) -> dict[str, Any]:
        """Like `definition`, with a type name standing for each Python object."""

        def plain(value: Any) -> Any:
            if isinstance(value, dict):
                return {key: plain(item) for key, item in value.items()}
            if isinstance(value, list):
                return list(map(plain, value))
            if isinstance(value, bool):
                return value
            if isinstance(value, numbers.Real):
                return int(value) if isinstance(value, numbers.Integral) else float(value)
            if distributions.is_distribution(value):
                return type(value).__name__
            return str(value)

        return {
            key: plain(value)
            for key, value in self._given.items()
            if value not in (None, {}, [], "") and value is not False
        }

    def _find_species(self, initial: Mapping[str, Any], updates: Mapping[str, Any]) -> tuple[str, ...]:
        reacting = [*_reacting(self.reactions), *updates]
        actions = [action for event in self.events for action in event.actions]
        reacting += [name for action in actions for name, _ in action.reactants + action.products]
        assigned = [name for action in actions for name in action.species]
        read = assigned + names_in(
            *(tree for event in self.events + self.bursts for tree in event.trees),
            *(reaction.rate for reaction in self.reactions),
            *(tree for rate in self.random for tree in rate.trees),
            *(parse(text, "") for text in updates.values() if isinstance(text, str)),
            *(tree for column in self.observations for tree in column.arguments),
            *self.derived.values(),
        )
        families = dict.fromkeys(map(family_of, (*reacting, *initial)))
        for name in families.keys() - map(family_of, (*reacting, *read)):
            raise InputError(f"[initial] {name}: no reaction has this species.{suggest(name, reacting)}")
        return tuple(own for name in families for own in (self.members[name].flat if name in self.members else [name]))

    def _read_initial(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Each entry is an expression, a written distribution or a NumPyro one, in an order fit to draw them."""
        entries: dict[str, Any] = {}
        for name, value in given.items():
            where = f"[initial] {name}"
            if distributions.is_distribution(value):
                if not (value.is_discrete or name in self.real) or value.shape() != ():
                    raise InputError(
                        f"{where}: the distribution must be of one {'whole ' * (name not in self.real)}number."
                    )
                entries[name] = value
                continue
            tree = substitute(
                parse(value, where) if isinstance(value, str) else read_expression(value, where),
                self._definitions,
                where,
            )
            if self.renewals.keys() & tree.names:
                raise InputError(f"{where}: nothing has fired before the start, so it cannot read delayed().")
            if called_name(tree):
                entries[name] = distributions.read_call(
                    tree, COUNT_FAMILIES + PRIOR_FAMILIES * (name in self.real), where
                )
            else:
                entries[name] = check_functions(tree, where)
            if all(math.isfinite(self.constants.get(used, math.nan)) for used in tree.names):
                if isinstance(entries[name], Written):
                    distributions.check_arguments(entries[name], self.constants, where)
                else:
                    self.check_start(name, float(evaluate(tree, self.constants)), where)
        order = dependency_order({name: names_in(*initial_trees(entry)) for name, entry in entries.items()}, "initial")
        return {name: entries[name] for name in order}

    def check_start(self, species: str, value: float, where: str) -> float:
        """An initial value, as a whole number unless the species is real."""
        return check_amount(value, where) if species in self.real else check_count(value, where)

    def _check_names(self) -> None:
        kinds = {
            "a species": self.species,
            "a constant": self.constants,
            "given a prior": self.priors,
            "derived": self.derived,
            "random": [rate.name for rate in self.random if not rate.is_hidden],
            "in [each]": self.each,
        }
        seen: dict[str, str] = {}
        for kind, names in kinds.items():
            for name in names:
                if not re.fullmatch(NAME, family_of(name) if family_of(name) in self.shapes else name):
                    raise InputError(f"{quote(name)} is not a valid name. Use letters, digits and underscores.")
                if seen.setdefault(name, kind) != kind:
                    raise InputError(f"{quote(name)} is both {seen[name]} and {kind}. Keep one.")
        free = self.free_names()
        for column in self.observations:
            self._check_holders(column)
        used = set(map(family_of, [*self.uses(), *(name for prior in self.priors.values() for name in prior.parents)]))
        for name in (*self.priors, *self.each):
            if family_of(name) not in used and not self.changes:
                raise InputError(
                    f"[{'each' if name in self.each else 'priors'}] {name}: nothing in the model uses "
                    f"it.{suggest(name, free)}"
                )
        for name in self._report:
            if name not in seen:
                raise InputError(f"report: {quote(name)} is not in the model.{suggest(name, seen)}")
        for column in self.observations:
            unknowns = [name for name in names_in(*column.arguments) if name in self.priors or name in self.each]
            if column.family is None and unknowns:
                raise InputError(
                    f"[observe] {column.column}: an exact observation cannot depend on the unknown "
                    f"{quote(unknowns[0])}. Give it a noise distribution, such as Poisson(...) or Binomial(...)."
                )

    def _check_holders(self, observation: Observation) -> None:
        where, holders = f"[observe] {observation.column}", observation.holders
        for name in holders:
            if name not in self.species:
                raise InputError(f"{where}: {quote(name)} is not a species.{suggest(name, self.species)}")
        for reaction in self.reactions:
            taken, made = (
                sum(n for name, n in side if name in holders) for side in (reaction.reactants, reaction.products)
            )
            if made > max(1, taken) or any(burst.species in holders for burst in reaction.bursts):
                raise InputError(
                    f"{where}: which() is for one individual, but {reaction.title} makes more. Observe counts."
                )

    def _rows(self) -> list[tuple[str, str]]:
        described = self.description()
        rows = [
            (key, str(value))
            for key, value in described.items()
            if key not in (*SECTIONS, "groups", "reactions", "events", "report")
        ]
        for key in ("reactions", "events"):
            lines = described.get(key, "").splitlines()
            rows += [(key[:-1], line.strip()) for line in lines if line.partition("#")[0].strip()]
        return rows + [
            (section, f"{name} = {textwrap.shorten(str(value), 300) if isinstance(value, list | dict) else value}")
            for section in ("groups", *SECTIONS)
            for name, value in described.get(section, {}).items()
        ]

    def __repr__(self) -> str:
        return "\n".join(["Model", *(f"  {kind:<10}{text}" for kind, text in self._rows())])

    def _repr_html_(self) -> str:
        cell = 'style="text-align:left"'
        rows = (
            f"<tr><th {cell}>{kind}</th><td {cell}><code>{html.escape(text)}</code></td></tr>"
            for kind, text in self._rows()
        )
        return f"<table>{''.join(rows)}</table>"


def _reacting(reactions: Sequence[Reaction]) -> list[str]:
    return [name for reaction in reactions for name, _ in (*reaction.reactants, *reaction.products, *reaction.bursts)]


def initial_trees(entry: Any) -> list[Expression]:
    if isinstance(entry, Written):
        return [tree for _, tree in entry.arguments]
    return [] if distributions.is_distribution(entry) else [entry]


def is_whole(value: Any) -> Any:
    """Within rounding error. An amount such as 5e-22, in moles, is not a count of zero."""
    nearest = np.round(value)
    return (np.abs(value - nearest) <= 1e-6) & ((nearest != 0) | (value == 0))


def start_draw(species: str) -> str:
    """The standard normal whose quantile a differential equation's random initial amount is."""
    return f"draw for {species} at the start"


def check_amount(value: float, where: str) -> float:
    if not abs(value) <= LARGEST_AMOUNT:
        raise InputError(f"{where}: {value:g} is not an amount, a number within ±{LARGEST_AMOUNT:g}.")
    return value


def check_count(value: float, where: str) -> int:
    if not (0 <= value <= limits.MAX_COUNT and is_whole(value)):
        remedy = " Count in larger units." if value > limits.MAX_COUNT else ""
        raise InputError(
            f"{where}: {value:.12g} is not a count, a whole number from 0 to {limits.MAX_COUNT:,}.{remedy}"
        )
    return round(value)


def _table(section: str, given: Any) -> dict[str, Any]:
    if given is not None and not (isinstance(given, Mapping) and all(isinstance(key, str) for key in given)):
        raise InputError(f"[{section}] must be a table of name = value entries.")
    return dict(given or {})


def _names(report: Any) -> list[str]:
    if not isinstance(report, list | tuple) or not all(isinstance(name, str) for name in report):
        raise InputError("report must be a list of names.")
    return list(report)


def _lines(key: str, given: Any) -> str:
    if isinstance(given, list | tuple) and all(isinstance(line, str) for line in given):
        return "\n".join(given)
    if not isinstance(given, str):
        raise InputError(f"{key} must be text with one {key[:-1]} a line, or a list of such lines.")
    return given


def _text_if_possible(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return list(map(_text_if_possible, value))
    return (distributions.as_text(value) or value) if distributions.is_distribution(value) else value
