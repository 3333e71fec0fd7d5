"""The numbers reported for each draw: the parameters, and what is derived from them alone."""

from collections.abc import Sequence

import numpy as np

from jaxsmc.data.table import Data
from jaxsmc.models.evaluation import evaluate
from jaxsmc.models.expressions import DEFAULTS, names_in
from jaxsmc.models.model import Model


def with_derived(model: Model, values: np.ndarray) -> dict[str, np.ndarray]:
    """`values` is [draw, parameter]."""
    quantities = dict(zip(model.parameters, values.T))
    known = {**DEFAULTS, **model.constants, **quantities}
    for name, tree in model.derived.items():
        used = set(names_in(tree))
        if used <= set(known) and used & set(model.parameters):
            quantities[name] = np.asarray(evaluate(tree, known), float)
    return quantities


def series_names(tables: Sequence[Data]) -> list[str]:
    """Their own names if they all have one, and otherwise their positions."""
    names = [table.name for table in tables if table.name is not None]
    return names if len(set(names)) == len(tables) else [str(index) for index in range(len(tables))]


def by_series(model: Model, tables: Sequence[Data], unit_values: np.ndarray | None) -> dict[str, np.ndarray]:
    """Each series' own values, as `name[series]`. `unit_values` is [draw, series, name]."""
    if unit_values is None:
        return {}
    return {
        f"{name}[{series}]": unit_values[:, position, index]
        for index, name in enumerate(model.own_names)
        for position, series in enumerate(series_names(tables))
    }
