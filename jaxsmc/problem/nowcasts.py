"""The final value of a cell that is partly reported: that part, and a draw of the rest given it.

Each count is taken to be reported early by chance, as in the nowcasts of Höhle and an der Heiden (2014).
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from jaxsmc.kernels.densities import inner_laws
from jaxsmc.models.completeness import covariate_names
from jaxsmc.models.evaluation import evaluate
from jaxsmc.problem.intervals import Interval
from jaxsmc.problem.system import System
from jaxsmc.runtime.random_streams import Streams

_THINNED = {"Poisson", "NegativeBinomial2", "Binomial", "Mixture", "ZeroInflated"}


def _rest(random: Any, family: str, seen: Any, part: Sequence[Any], whole: Sequence[Any]) -> tuple[Any, Any]:
    """A draw of it, and the log chance of what was seen. `part` and `whole` are the law's arguments now and at last."""
    from scipy import stats

    if family == "Poisson":
        return random.poisson(np.maximum(whole[0] - part[0], 0)), stats.poisson.logpmf(seen, part[0])
    if family == "NegativeBinomial2":
        mean, concentration = part
        excess = random.gamma(concentration + seen, 1 / (concentration + mean))
        chance = stats.nbinom.logpmf(seen, concentration, concentration / (concentration + mean))
        return random.poisson(excess * np.maximum(whole[0] - mean, 0)), chance
    if family == "Binomial":
        left, missed = np.maximum(np.round(whole[0]) - seen, 0).astype(np.int64), np.maximum(1 - part[1], 1e-300)
        chance = stats.binom.logpmf(seen, np.round(part[0]), part[1])
        return random.binomial(left, np.clip((whole[1] - part[1]) / missed, 0, 1)), chance
    laws, first = [(0, np.where(seen == 0, 0, -np.inf))] * family.startswith("ZeroInflated"), 1
    for law, count in inner_laws(family):
        laws.append(_rest(random, law, seen, part[first : first + count], whole[first : first + count]))
        first += count
    with np.errstate(divide="ignore", invalid="ignore"):
        chances = np.log(part[0]) + laws[0][1], np.log1p(-part[0]) + laws[1][1]
        is_first = random.random(seen.shape) < special.expit(chances[0] - chances[1])
    return np.where(is_first, laws[0][0], laws[1][0]), np.logaddexp(*chances)


def completed(
    drawn: Mapping[str, np.ndarray],
    system: System,
    rows: Sequence[Interval],
    streams: Streams,
    names: Mapping[str, Any],
    times: np.ndarray,
) -> dict[str, np.ndarray]:
    """Columns of draws [path, time], with those at a row's own time drawn again, if releases tell of their delays.

    `names` is what they were drawn from. Other noise than that of counts keeps its fresh draws.
    """
    found, by_time, random = dict(drawn), {row.time: row for row in rows}, np.random.default_rng(streams.key())
    for place, column in enumerate(system.columns):
        covariates = {name: system.fixed.index(name) for name in covariate_names(column.column) if name in system.fixed}
        is_thinned = column.column in drawn and _THINNED.issuperset(str(column.family).split())
        if not (is_thinned and any(row.fixed_after[own] for row in rows for own in covariates.values())):
            continue
        draws = found[column.column] = drawn[column.column].copy()
        for number, time in enumerate(times.tolist()):
            if (row := by_time.get(time)) and row.target.seen[place]:
                now = {**names, **{name: row.fixed_after[own] for name, own in covariates.items()}}
                running = ~np.isnan(draws[:, number])
                part, whole = (
                    [np.broadcast_to(evaluate(tree, own), draws.shape)[running, number] for tree in column.arguments]
                    for own in (now, names)
                )
                seen = np.full(running.sum(), row.observed[place])
                draws[running, number] = seen + _rest(random, str(column.family), seen, part, whole)[0]
    return found
