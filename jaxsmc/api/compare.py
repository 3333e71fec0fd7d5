"""Comparing fits by their evidence."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxsmc.api.posterior import Posterior, load_posterior
from jaxsmc.data.headers import fold
from jaxsmc.errors import InputError, quote, warn_caller
from jaxsmc.problem.binding import bind
from jaxsmc.results.comparison import Comparison
from jaxsmc.results.estimate import Estimate

Run = Posterior | str | os.PathLike[str]


def compare(runs: Mapping[str, Run] | Sequence[Run]) -> Comparison:
    """The log evidence of each fit, with its error, and the models' probabilities if all were equally likely.

    Args:
        runs: Posteriors, or the folders of saved ones, by name or in a list.

    Returns:
        A table with the best model first. Its `rows` has the figures by name.

    Raises:
        InputError: If the fits do not explain the same cells, or a folder holds no posterior.

    Examples:
        >>> slow = jaxsmc.Model(reactions, priors={"beta": "LogNormal(-4, 2)", "gamma": "LogNormal(0.5, 0.1)"})
        >>> list(jaxsmc.compare({"slow removal": jaxsmc.fit(0, slow, data), "vague": posterior}).rows)
        ['vague', 'slow removal']
    """
    if isinstance(runs, str | os.PathLike) or len(runs) < 2:
        raise InputError("Give two or more fits to compare.")
    if not isinstance(runs, Mapping):
        named = {str(index if isinstance(run, Posterior) else run): run for index, run in enumerate(runs)}
        if len(named) < len(runs):
            raise InputError("The same run is given twice. Give each once.")
        runs = named
    fits: dict[str, Estimate] = {
        str(name): run if isinstance(run, Posterior) else load_posterior(run) for name, run in runs.items()
    }
    (first, cells), *others = ((name, _cells_explained(name, fit)) for name, fit in fits.items())
    for name, other in others:
        for cell in [*(cells - other), *(other - cells)][:1]:
            raise InputError(
                f"{quote(first)} and {quote(name)} explain different data, so their evidence cannot be compared: one "
                f"has {cell[2]} = {cell[3]:g} at time {cell[1]:g}, and the other does not, or matches it within "
                "another tolerance. Fit both to the same columns and rows, from the same start."
            )
    result = Comparison.of(fits)
    warn_caller(result.warnings)
    return result


def _cells_explained(name: str, fit: Estimate) -> Counter[tuple[Any, ...]]:
    """Those that the likelihood counts. Exact ones at the start time are only conditioned on."""
    if not fit.complete:
        raise InputError(f"{quote(name)} stopped before the end of its data, so its evidence covers only some rows.")
    problem, cells = bind(fit.model, fit.data, fit.settings["tolerance"]), Counter[tuple[Any, ...]]()
    for row in problem.intervals:
        table = problem.tables[row.series]
        targets = [(table.times[row.row], row.target)]
        targets += [(table.times[0], row.opening.noisy)] if row.opening and row.opening.noisy else []
        for time, target in targets:
            for index in np.flatnonzero(target.seen | (target.side != 0)):
                column, details = (
                    problem.system.observations[index].column,
                    (target.value, target.side, target.width, target.tolerance),
                )
                if table.find(column) or problem.system.observations[index].is_timed:
                    cells[
                        (row.series, round(float(time), 9), fold(column), *(float(part[index]) for part in details))
                    ] += row.copies
    return cells
