"""From the kernels' states to a `Paths` by name."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxsmc.models.evaluation import evaluate
from jaxsmc.models.expressions import Name
from jaxsmc.models.model import Model
from jaxsmc.models.observations import Observation
from jaxsmc.problem.noise import expected_value
from jaxsmc.problem.system import System
from jaxsmc.results.paths import Paths


def label(result: Paths, model: Model, system: System, names: Mapping[str, Any], shape: tuple[int, ...]) -> None:
    trees = {name: model.derived.get(name, Name(name)) for name in (*model.species, *model.reported, *model.own_names)}
    states = set(system.state_names)
    result.counts = {
        name: names[name] if name in states else np.full(shape, evaluate(tree, names), float)
        for name, tree in trees.items()
    }
    result.counters = {counter.name: names[counter.name] for counter in system.counters if not counter.is_private}


def means(columns: Sequence[Observation], names: Mapping[str, Any], shape: tuple[int, ...]) -> dict[str, Any]:
    """Each is worked out when it is asked for."""
    return {column.column: functools.partial(expected_value, column, names, shape) for column in columns}
