"""Guessing which real amounts stay positive. Those are best treated on a log scale, and only proposals rest on it."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from jaxsmc.models.evaluation import evaluate
from jaxsmc.models.expressions import TIME, Expression, names_in
from jaxsmc.models.random_rates import RandomRate, in_rounds

_TRIALS, _MOST_PASSES = 32, 4


def positive_amounts(
    amounts: Collection[str],
    changes: Mapping[str, Sequence[tuple[int, Expression]]],
    updates: Mapping[str, Expression],
    random: Sequence[RandomRate],
) -> set[str]:
    """Those that, in some trials, neither fall when they are zero nor are updated to below it.

    `changes` has each reaction's jump and rate, for each amount. Any other name is taken to be positive.
    """
    generator, positive = np.random.default_rng(0), set(amounts)
    for _ in range(_MOST_PASSES * bool(amounts)):
        names = defaultdict[str, np.ndarray](lambda: generator.uniform(0.05, 0.3, _TRIALS))
        names.update({name: generator.normal(0, 3, _TRIALS) for name in (*amounts, TIME) if name not in positive})
        names.update({rate.name: generator.normal(0, 3, _TRIALS) for rate in random if rate.kind in ("walk", "normal")})

        def value_of(tree: Expression, names: Mapping[str, np.ndarray] = names, /, **given: float) -> np.ndarray:
            return np.asarray(evaluate(tree, {name: names[name] for name in names_in(tree)} | given))

        for rate in (random[position] for own in in_rounds(random) for position in own):
            if rate.kind != "count" and isinstance(rate.value, Expression):
                names[rate.name] = value_of(rate.value)
        lowest: dict[str, Any] = {name: value_of(tree) for name, tree in updates.items()}
        for name in positive:
            at_zero = (jump * value_of(rate, names, **{name: 0.0}) for jump, rate in changes.get(name, ()))
            lowest[name] = lowest.get(name, 0) + sum(at_zero)
        if not (falling := {name for name in positive if np.any(lowest[name] < 0)}):
            break
        positive -= falling
    return positive
