"""Reactions whose every firing has a row of its own, at its exact time.

In a fit, each gets a private column: the exact number of its firings since the last row, which is 1 where the condition
holds and otherwise 0. So any method rules out firings between the rows, as it would any other path that the data deny.
The one firing is then made at the row itself, by `kernels/timed.py`.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from jaxsmc.errors import InputError, quote, suggest
from jaxsmc.models.expressions import Expression, Name, Number, check_functions, parse, substitute
from jaxsmc.models.groups import family_of
from jaxsmc.models.observations import Counter, Observation
from jaxsmc.models.reactions import Reaction, labels_of


class Timed(NamedTuple):
    label: str
    condition: Expression  # on a row's cells

    @property
    def observation(self) -> Observation:
        column = f"timed({self.label})"
        counter = Counter(self.label, column, is_private=True)
        return Observation(column, None, (Name(counter.name),), counters=(counter,), is_timed=True)


def read_timed(
    given: Mapping[str, Any], reactions: Sequence[Reaction], definitions: Mapping[str, Expression]
) -> tuple[Timed, ...]:
    labels, found = labels_of(reactions), []
    for label, text in given.items():
        where = f"[timed] {label}"
        if label not in labels and family_of(label) in labels and "[" in label:  # it fell off the end at this level
            continue
        if label not in labels:
            raise InputError(
                f"{where}: no reaction has this label.{suggest(label, labels)} Label those that are timed, as in "
                f"'{family_of(label)}: I -> ; gamma*I'."
            )
        if not (isinstance(text, str) or text is True):
            raise InputError(f'{where}: write a condition in quotes, such as "state == 4"; or true, for every row.')
        tree = Number(1.0) if text is True else check_functions(parse(text, where), where)
        found.append(Timed(label, substitute(tree, definitions, where)))
    timed = {timed.label for timed in found}
    for reaction in reactions:
        if len(both := [name for name in reaction.counted_as if name in timed]) > 1:
            raise InputError(f"[timed]: {quote(both[0])} and {quote(both[1])} both cover {reaction.title}. Keep one.")
    return tuple(found)
