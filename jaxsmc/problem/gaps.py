"""Refusing a column of counts whose cells may well cover more than their own rows' periods."""

import numpy as np

from jaxsmc.data.table import Data
from jaxsmc.errors import InputError, quote
from jaxsmc.models.model import Model

_FEWEST_GAPS, _NEARLY_ALL = 3, 0.75  # that put a plain count in doubt. With fewer, a notice says how they were read


def check_periods(model: Model, table: Data) -> None:
    for column in () if model.snapshots else model.observations:
        if (header := table.find(column.column) or "") not in table.columns:
            continue
        filled = np.isin(np.unique(table.times), table.times[table.is_filled(header)])
        after_gaps = np.flatnonzero(filled[1:] & ~filled[:-1])
        gaps, values = int(np.sum(after_gaps >= np.argmax(filled))), int(filled.sum())
        doubts = [
            (f"delayed({delay.counter.label}, ...)", f"accrued({delay.counter.label}, ...)")
            for delay in column.delays
            if delay.column is None and 2 * len(after_gaps) > values and 2 * gaps >= values
        ]
        doubts += [
            (counter.name, f"accrued({counter.label})")
            for counter in column.counters
            if counter.column is None and gaps >= max(_FEWEST_GAPS, _NEARLY_ALL * (values - 1))
        ]
        for written, remedy in doubts:
            raise InputError(
                f"{table.title}: most values of {quote(column.column)} follow an empty cell, so their period is in "
                f"doubt. If each covers the time since the last one, write {remedy} in place of {written}. If each "
                "covers only the time since the row above, write >=0 in the empty cells."
            )
