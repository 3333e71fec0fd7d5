"""The numbers reported for each draw: the parameters, and what is derived from them alone."""

import numpy as np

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
