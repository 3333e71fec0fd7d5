"""The check for missed mass where paths are shared: unguided paths must not reach a row more often than is claimed."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from jaxsmc.likelihoods.shared_runs import RowPlan, SharedRuns
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.simulation.proposals import Guided

_PATHS = 64, 100_000  # unguided ones, for a row
_SLACK = 0.1, 3.0  # the claim is raised by this share of the row's likelihood, and by so many of its standard errors
_FALSE_ALARM = 1e-4


def missed_rows(
    runs: SharedRuns, streams: Streams, rows: Sequence[RowPlan], values: np.ndarray, seconds: float
) -> list[RowPlan]:
    """At one vector. The rows that need the most paths are the likeliest to hide more, and get more of the time."""
    if not isinstance(runs.proposal, Guided):
        return []
    costs, needs = np.array([(runs.path_cost(row), row.paths) for row in rows]).T
    paths = np.clip(seconds * (1 / len(rows) + needs**2 / np.sum(needs**2)) / 2 / costs, *_PATHS)
    unguided = [row._replace(paths=float(count), aims=False) for row, count in zip(rows, paths)]
    # A block may have too few paths to make any claim, but a fit has many blocks.
    guided = [row._replace(paths=max(row.paths, float(count))) for row, count in zip(rows, paths)]
    claimed, found = (runs.run(streams, some, np.tile(values, (runs.block, 1))) for some in (guided, unguided))
    with np.errstate(invalid="ignore", over="ignore"):
        hits = np.nan_to_num(np.exp(2 * found.log_simulated - found.log_squares))[:, 0]
        parts = claimed.log_simulated, claimed.log_likelihoods, claimed.log_squares / 2
        ratios = np.nan_to_num(np.exp(np.array(parts) - found.log_simulated)[..., 0], posinf=0)
    expected = hits * (np.array([1, *_SLACK]) @ ratios)
    is_missed = (hits > 0) & (special.gammainc(hits, expected) < _FALSE_ALARM / len(rows))
    return [row for row, missed in zip(rows, is_missed) if missed]
