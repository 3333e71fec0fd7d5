"""How a data column is tied to the state: exactly, or through noise."""

import itertools
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxsmc.errors import InputError, quote, suggest
from jaxsmc.kernels.densities import CONTINUOUS, SUM_TOLERANCE
from jaxsmc.models.completeness import with_completeness
from jaxsmc.models.delay_laws import DelayLaw
from jaxsmc.models.evaluation import evaluate
from jaxsmc.models.expressions import (
    FUNCTIONS,
    Call,
    Expression,
    Name,
    Number,
    bind_arguments,
    called_name,
    check_functions,
    names_in,
    parse,
    rewrite,
    substitute,
    total,
)
from jaxsmc.models.groups import family_of

NOISE_ARGUMENTS = {
    "Poisson": ["mean"],
    "Binomial": ["n", "p"],
    "NegativeBinomial2": ["mean", "concentration"],
    "Normal": ["mean", "sd"],
    "LogNormal": ["mu", "sd"],
    "RoundedNormal": ["mean", "sd"],
    "Bernoulli": ["p"],
    "BetaBinomial": ["a", "b", "n"],
    "OneOf": ["p1", "p2", "..."],
    "StudentT": ["df", "loc", "scale"],
    "ZeroInflated": ["p", "law"],
    "Mixture": ["p", "first", "second"],
}
_NEEDS_WHOLE_COUNTS = "Binomial", "BetaBinomial", "OneOf"
EACH_LEG = "delayed()"  # in place of a column, for a counter that restarts with every leg


class Counter(NamedTuple):
    """An extra state that counts a reaction's firings."""

    label: str
    column: str | None  # it restarts after this column's filled cells; or after every row, if None
    is_private: bool = False  # whether it only serves a burst, an exact time or a delay

    @property
    def name(self) -> str:
        """No species can have it."""
        return f"count({self.label})" if self.column is None else f"accrued({self.label}) for {self.column}"


class Delay(NamedTuple):
    """One use of delayed(label, law), or of accrued(label, law)."""

    name: str  # of its value, in the column's arguments
    counter: Counter
    law: DelayLaw
    where: str
    column: str | None = None  # its period ends at this column's filled cells; or at every row, if None


@dataclass(frozen=True)
class Observation:
    column: str
    family: str | None  # None for an exact observation of the one argument. "ZeroInflated Poisson" has p first
    arguments: tuple[Expression, ...]
    censored: bool = False  # whether the data have cells with a limit or a range
    holders: tuple[str, ...] = ()  # for an exact which(...), its species
    counters: tuple[Counter, ...] = ()  # that it rests on
    delays: tuple[Delay, ...] = ()
    is_timed: bool = False  # whether it is the private column of a label under [timed]

    @property
    def is_mixture(self) -> bool:
        return str(self.family).startswith("Mixture")

    @property
    def trees(self) -> tuple[Expression, ...]:
        return *self.arguments, *(tree for delay in self.delays for tree in delay.law.trees)

    @property
    def accrues(self) -> bool:
        """Whether an empty cell leaves its period open."""
        return self.column in (*(counter.column for counter in self.counters), *(delay.column for delay in self.delays))

    @property
    def has_count_noise(self) -> bool:
        return self.family is not None and self.family.split()[-1] not in CONTINUOUS

    @property
    def is_smooth(self) -> bool:
        """Whether its density is smooth in counts that are not whole."""
        return self.family is not None and set(self.family.split()).isdisjoint(_NEEDS_WHOLE_COUNTS)


class Renewal(NamedTuple):
    """delayed(label, law) where the process reads it; or a sum of those, for several labels."""

    labels: tuple[str, ...]
    law: DelayLaw
    where: str


class Counting:
    """Gives each count(label), and the like, a plain name."""

    def __init__(self, labels: Collection[str]) -> None:
        self.labels, self.counters, self.renewals = labels, dict[str, Counter](), dict[str, Renewal]()
        self._renewal_names: dict[tuple[tuple[str, ...], DelayLaw], str] = {}

    def counter(self, call: Call, where: str, column: str | None = None) -> Counter | None:
        """None if the label fell off the end at this level."""
        called, labels, (first, *rest) = called_name(call), self.labels, call.arguments or (call,)
        label = first.name if isinstance(first, Name) and (not rest or called != "count") else ""
        if "[" in label and label not in labels and family_of(label) in labels:
            return None
        if label not in labels:
            shown = ", ".join(dict.fromkeys(map(family_of, labels)))
            known = f"The labels are {shown}." if labels else "Label one, as in 'removal: I -> ; gamma*I'."
            raise InputError(f"{where}: {called}() takes the label of one reaction.{suggest(label, labels)} {known}")
        found = Counter(label, EACH_LEG, True) if rest else Counter(label, column if called == "accrued" else None)
        return self.counters.setdefault(found.name, found)

    def written_out(self, tree: Expression, where: str, column: str | None = None) -> Expression:
        """accrued() has a meaning only for a column."""

        def named(node: Expression) -> Expression | None:
            may_accrue = column is not None and not _is_delay(node)
            if isinstance(node, Call) and called_name(node) in ("count", *["accrued"] * may_accrue):
                return Name(found.name) if (found := self.counter(node, where, column)) else Number(0.0)
            return None

        return rewrite(tree if column is not None else self.with_renewals(tree, where), named)

    def with_renewals(self, tree: Expression, where: str) -> Expression:
        """With a plain name for each delayed(). Those that one sum has under one law share a name, and a memory."""

        def named(node: Expression) -> Expression | None:
            if called_name(node) == "delayed":
                return renewal([node])
            if not isinstance(node, Call) or node.function != "+" or "delayed" not in map(called_name, node.arguments):
                return None
            by_law, others = dict[tuple[Expression, ...], list[Expression]](), []
            for term in node.arguments:
                if isinstance(term, Call) and called_name(term) == "delayed":
                    by_law.setdefault(term.arguments[1:], []).append(term)
                else:
                    others.append(rewrite(term, named))
            return total([(term, 1) for term in (*map(renewal, by_law.values()), *others)])

        def renewal(calls: list[Any]) -> Expression:
            law = DelayLaw.read(bind_arguments(calls[0], ["label", "law"], 2, where)["law"], f"{where}, in delayed()")
            if not (labels := tuple(found.label for call in calls if (found := self.counter(call, where)))):
                return Number(0.0)
            name = self._renewal_names.setdefault((labels, law), f"delay {len(self._renewal_names) + 1}")
            self.renewals.setdefault(name, Renewal(labels, law, where))
            return Name(name)

        return rewrite(tree, named)

    def used_by(self, *trees: Expression) -> list[Counter]:
        return [self.counters[name] for name in names_in(*trees) if name in self.counters]


def _is_delay(node: Expression) -> bool:
    is_accrued = isinstance(node, Call) and called_name(node) == "accrued" and len(node.arguments) > 1
    return is_accrued or called_name(node) == "delayed"


def read_observation(
    column: str, text: object, counting: Counting, derived: Mapping[str, Expression], columns: Collection[str] = ()
) -> Observation:
    where, delays = f"[observe] {column}", list[Delay]()
    if not isinstance(text, str):
        raise InputError(f'{where}: write an expression or a distribution in quotes, such as "Poisson(I)".')

    def written_out(node: Expression) -> Expression | None:
        if not isinstance(node, Call) or not (called_name(node) == "which" or _is_delay(node)):
            return None
        if called_name(node) == "which":
            return _position_held(node, where)
        law = substitute(bind_arguments(node, ["label", "law"], 2, where)["law"], derived, where)
        if (counter := counting.counter(node, where)) is None:
            return Number(0.0)
        name = f"delay {len(delays)} of {column}"
        written_law = DelayLaw.read(law, f"{where}, in {called_name(node)}()")
        delays.append(Delay(name, counter, written_law, where, column if called_name(node) == "accrued" else None))
        return Name(name)

    written = with_completeness(parse(text, where), column, columns, where)
    tree = rewrite(counting.written_out(written, where, column), written_out)
    if called_name(written) == "which":
        return Observation(column, None, (tree,), holders=tuple(names_in(tree)))
    family, given = _noise(tree, where) if called_name(tree) else (None, (tree,))
    if delays and family is None:
        raise InputError(f'{where}: delayed() is an expected number, so it needs noise, as in "Poisson(delayed(...))".')
    arguments = tuple(substitute(check_functions(tree, where), derived, where) for tree in given)
    if counting.renewals.keys() & names_in(*arguments):
        raise InputError(
            f"{where}: in [derived], delayed() is a rate, and here it would be a period's total. Write it out here."
        )
    counters = dict.fromkeys([*counting.used_by(*arguments), *(delay.counter for delay in delays)])
    return Observation(column, family, arguments, counters=tuple(counters), delays=tuple(delays))


def _position_held(call: Call, where: str) -> Expression:
    names = [argument.name if isinstance(argument, Name) else "" for argument in call.arguments]
    if not all(names) or len(set(names)) < max(2, len(names)):
        raise InputError(f"{where}: which() takes two or more different species, as in which(well, ill).")
    return Call("+", tuple(Call("*", (Number(float(n)), Name(name))) for n, name in enumerate(names, 1)))


def _noise(call: Expression, where: str) -> tuple[str, tuple[Expression, ...]]:
    family = called_name(call) or ""
    if family not in NOISE_ARGUMENTS or not isinstance(call, Call):
        raise InputError(
            f"{where}: unknown distribution {quote(family)}.{suggest(family, [*NOISE_ARGUMENTS, *FUNCTIONS])} "
            f"Choose from {', '.join(NOISE_ARGUMENTS)}."
        )
    if family == "OneOf":
        if call.keywords or len(call.arguments) < 2:
            raise InputError(f"{where}: OneOf takes the chance of each position, as in OneOf(0.9, 0.1), without names.")
        if (
            not call.names
            and abs((whole := sum(evaluate(argument, {}) for argument in call.arguments)) - 1) > SUM_TOLERANCE
        ):
            raise InputError(f"{where}: the chances of OneOf sum to {whole:.6g}. They must sum to 1.")
        return family, call.arguments
    names = NOISE_ARGUMENTS[family]
    bound = bind_arguments(call, names, len(names), where)
    if family not in ("ZeroInflated", "Mixture"):
        return family, tuple(bound[name] for name in names)
    is_law = all(called_name(bound[name]) not in (None, "OneOf") for name in names[1:])
    laws, arguments = zip(*(_noise(bound[name], where) for name in names[1:])) if is_law else ((), ())
    kinds = {law.split()[-1] in CONTINUOUS for law in laws}
    if family == "ZeroInflated" and kinds != {False}:
        raise InputError(f"{where}: ZeroInflated takes a chance and a law of counts: ZeroInflated(p, Poisson(I)).")
    if len(kinds) != 1:
        raise InputError(
            f"{where}: Mixture takes a chance and two laws, both of counts or both continuous, as in "
            "Mixture(0.95, Poisson(I), NegativeBinomial2(I, 1))."
        )
    return " ".join([family, *laws]), (bound["p"], *itertools.chain(*arguments))
