"""Finding cells that have dragged the posterior with them, and so look less odd than they are.

A cell that stands out from the rest is judged again by a fit that leaves it out (Gelfand, Dey and Chang 1992).
"""

import contextlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from jaxsmc.api import fitting
from jaxsmc.api.one_step import Cell, judged_cells
from jaxsmc.api.run import Run, RunState
from jaxsmc.data.table import Data
from jaxsmc.errors import FitError, InputError
from jaxsmc.problem.binding import Problem, bind
from jaxsmc.results.checks import Checks, outliers_among, stands_out
from jaxsmc.results.estimate import Estimate
from jaxsmc.runtime.progress import Progress
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.runtime.workers import Workers
from jaxsmc.simulation.options import Options, check_whole

_MOST_LEFT_OUT, _ESS = 3, 200
_SUSPICIOUS = 0.3  # the chance that a table with no outlier has so odd a cell. A false alarm costs only time
_LEAST_SPREAD = 0.4  # of the other cells' normal scores, which whole counts may leave at 0
_MOVED = 1.0  # sds


def check(problem: Problem, estimate: Estimate, streams: Streams, paths: int) -> Checks:
    """The first row is listed only if it is an outlier: the parameters, fitted to it too, are all that predicts it."""
    estimate.require_rows("check")
    count, left_out, without = check_whole("paths", paths, 100, 1e6), list[Cell](), estimate
    first, later = judged_cells(problem, estimate, streams, count)
    # Liu-West's predictions rest on the earlier rows alone, so no cell can drag its own.
    while estimate.method == "exact" and len(left_out) < _MOST_LEFT_OUT:
        suspect = _suspect([cell for cell in first + later if not _is_among(cell, left_out)])
        if suspect is None or (again := _fitted_without(problem, estimate, streams, [*left_out, suspect])) is None:
            break
        judged = judged_cells(problem, again, streams, count)
        if not _is_among(suspect, outliers_among([*judged[0], *judged[1]])):
            break
        (first, later), left_out, without = judged, [*left_out, suspect], again
    outliers, sd = outliers_among(first + later), without.sd
    moved = {
        name: (mean, without.mean[name])
        for name, mean in estimate.mean.items()
        if abs(mean - without.mean[name]) > _MOVED * min(sd[name], estimate.sd[name])
    }
    return Checks([cell for cell in first if cell in outliers] + later, bool(left_out), moved)


def _is_among(cell: Cell, cells: Sequence[Cell]) -> bool:
    return any(all(cell[key] == other[key] for key in ("series", "row", "column")) for other in cells)


def _suspect(cells: Sequence[Cell]) -> Cell | None:
    """The oddest, if it is odd in itself, or beside the rest as in Grubbs's test. A dragged noise shrinks them all."""
    if len(cells) < 3:
        return None
    worst, *rest = sorted(cells, key=lambda cell: cell["p_value"])
    score, *others = special.ndtri([cell["p_value"] / 2 for cell in (worst, *rest)])
    spread = max(np.sqrt(np.mean(np.square(others))), _LEAST_SPREAD)
    chance = min(worst["p_value"], 2 * special.stdtr(len(rest), score / spread))
    return worst if len(cells) * chance < _SUSPICIOUS and stands_out(worst, cells) else None


def _fitted_without(problem: Problem, estimate: Estimate, streams: Streams, cells: Sequence[Cell]) -> Estimate | None:
    """None if that would be costly, or gives no exact posterior."""
    tables, columns = list(problem.tables), {column.column: column for column in problem.system.columns}
    options = Options.from_keywords({**estimate.settings, "ess": _ESS, "likelihood": estimate.likelihood})
    if (estimate.exact_cost or 0) > options.exact_budget / 10 or any(cell["column"] not in columns for cell in cells):
        return None
    for cell in cells:
        tables[cell["series"]] = _emptied(tables[cell["series"]], cell, columns[cell["column"]].accrues)
    with contextlib.suppress(InputError, FitError):
        others = bind(estimate.model, tables, options.tolerance)
        found = fitting.fit(
            Run.of(others, streams.child("without", len(cells)), options, Workers(alone=True), Progress(False), 0),
            RunState(),
        )
        return found if found.method == "exact" and found.reliable else None
    return None


def _emptied(table: Data, cell: Cell, ends_a_period: bool) -> Data:
    """A cell that must still end a period becomes the range of every count."""
    header, own = str(table.find(cell["column"])), np.array(table.rows) == cell["row"]
    limits = np.where(own[:, None], [0, np.inf] if ends_a_period else np.nan, table.limits(header))
    ranges = {name: bounds for name, bounds in (table.ranges | {header: limits}).items() if not np.isnan(bounds).all()}
    return replace(table, columns=table.columns | {header: np.where(own, np.nan, table[header])}, ranges=ranges)
