"""Telling a timed firing from a later row that only shows its result, as a visit after a death does."""

import functools
from collections.abc import Callable

import numpy as np

from jaxsmc.errors import InputError, quote
from jaxsmc.problem.columns import Columns
from jaxsmc.problem.initial_state import InitialState
from jaxsmc.problem.system import System
from jaxsmc.runtime.random_streams import Streams

_STARTS = 256  # drawn, where the initial state is uncertain


def distinct_firings(
    columns: Columns, holds: np.ndarray, opening: InitialState, likely: Callable[[], np.ndarray]
) -> np.ndarray:
    """[row, label], from where each condition `holds`. What can happen only once did so at the first such row."""
    model, system, table, found = columns.model, columns.system, columns.table, holds.copy()
    states = {column.column for column in model.observations if column.holders or column.family == "OneOf"}
    for index, timed in enumerate(model.timed):
        if len(rows := np.flatnonzero(holds[:, index])) < 2:
            continue
        known, read = opening.known_state(), [name for name in timed.condition.names if name in columns.headers]
        starts = (
            opening.draw(Streams(0), np.resize(likely(), (_STARTS, len(system.varying))))[0]
            if known is None
            else [known]
        )
        if not (model.events or model.bursts) and all(
            _fires_once(system, index, tuple(start)) for start in np.unique(starts, axis=0)
        ):
            found[rows[1:], index] = False
        elif read and states.issuperset(read):
            cells = np.column_stack([table[columns.headers[name]] for name in read])
            for row in rows[1:][(np.diff(rows) == 1) & (np.diff(cells[rows], axis=0) == 0).all(axis=1)][:1]:
                raise InputError(
                    f"{table.place(row)}: the state is as in the row above, so it is not clear whether "
                    f"{quote(timed.label)} fired again. Mark its rows in a column of their own, and name that in "
                    "[timed]."
                )
    for row in np.flatnonzero(found.sum(axis=1) > 1)[:1]:
        both = " and ".join(entry.label for entry, fires in zip(model.timed, found[row]) if fires)
        raise InputError(f"{table.place(row)}: [timed] holds for {both}. Give each firing a row of its own.")
    return found


@functools.lru_cache(maxsize=256)
def _fires_once(system: System, index: int, start: tuple[int, ...]) -> bool:
    """Whether two firings of the timed label would leave some count negative, whatever else fired."""
    from scipy.optimize import linprog

    fired = system.jumps @ system.readouts[system.network.timed[index]]
    most = linprog(-fired, A_ub=-system.jumps.T, b_ub=np.maximum(start, 0))
    return bool(most.status == 0 and -most.fun < 1.5)
