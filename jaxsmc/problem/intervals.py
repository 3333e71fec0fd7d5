"""The stretch of time that ends at one row."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsmc.kernels.network import Target
from jaxsmc.problem.initial_state import InitialState


@dataclass(frozen=True, eq=False)
class Interval:
    time: float
    duration: float  # zero for a repeated measurement
    observed: np.ndarray  # [column]; NaN where not observed, or censored
    target: Target
    fixed: np.ndarray  # constants, and covariates as they stand during the interval
    packed: np.ndarray  # the same, for the kernels
    fixed_after: np.ndarray  # as they stand at the row, and from there on
    kept: np.ndarray  # [state]: 0 for a counter that restarts with the interval
    kept_after: np.ndarray  # and with the next
    place: str
    series: int
    row: int  # index into the series' table
    opening: InitialState | None  # for the first interval of a series
    known_start: np.ndarray | None  # the whole state, where the data fix it
    known_end: np.ndarray | None


def make_target(cells: np.ndarray, sides: np.ndarray, tolerances: np.ndarray, packed: np.ndarray) -> Target:
    """Where a side is not 0, the cell is a censored value's bound."""
    given = ~np.isnan(cells)
    filled, sides = np.where(given, cells, 1), np.where(given, sides, 0).astype(np.float32)
    whole = np.clip(filled.round(), -2e9, 2e9).astype(np.int32)
    fields: tuple[Any, ...] = filled.astype(np.float32), whole, given & (sides == 0), tolerances, sides, packed
    return Target(*fields)


def unseen(target: Target) -> Target:
    nothing: Any = np.zeros(len(target.seen), bool)
    return target._replace(seen=nothing, side=nothing.astype(np.float32))
