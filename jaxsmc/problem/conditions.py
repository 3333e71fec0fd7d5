"""Refusing an event whose condition a covariate could turn true. The kernels test it only as the counts change."""

from collections.abc import Callable

import numpy as np

from jaxsmc.data.table import Data
from jaxsmc.errors import InputError, quote
from jaxsmc.models.model import Model


def check_conditions(model: Model, values_of: Callable[[str], np.ndarray | None]) -> None:
    """`values_of` gives a covariate's values through one series, in which NaN is no change."""
    for event in model.events:
        for name in event.condition.names if event.condition else ():
            values = values_of(name)
            if values is not None and len(np.unique(values[~np.isnan(values)])) > 1:
                raise InputError(
                    f"{event.title}: a condition cannot read {quote(name)}, which changes with time. Test it at known "
                    f"times, as in 'at 0 every 1: X = where(X > {name}, 0, X)'."
                )


def check_conditions_in(model: Model, table: Data) -> None:
    check_conditions(
        model, lambda name: table.columns.get(table.find(name) or "") if name in model.free_names() else None
    )
