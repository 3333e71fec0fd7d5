"""The stretches of a plain simulation: from the start to each time asked for, cut wherever a covariate changes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsmc.data.clock import Clock
from jaxsmc.data.frames import cells_of
from jaxsmc.data.table import Data
from jaxsmc.errors import InputError, quote
from jaxsmc.problem.system import System


@dataclass(frozen=True)
class Timeline:
    durations: np.ndarray
    fixed: np.ndarray  # [leg, name]
    kept: np.ndarray  # [leg, state]: 0 for a counter that restarts with the leg
    asked: np.ndarray  # the leg that ends at each time asked for
    fixed_at: np.ndarray  # [time asked for, name]: as they stand at that time


def read_times(times: Any, clock: Clock, start: float | None = None) -> np.ndarray:
    if isinstance(times, np.ndarray) and times.dtype.kind in "iuf" and clock.origin is None:
        array = np.atleast_1d(times).astype(float)
    else:
        given = [times] if isinstance(times, str) or np.ndim(times) == 0 else times
        array = np.array([clock.read(one, "times") for one in cells_of("times", given)])
    if array.ndim != 1 or not len(array) or not np.isfinite(array).all() or not (np.diff(array) > 0).all():
        raise InputError("times must be a list of finite numbers in increasing order, with none repeated.")
    if start is not None and array[0] < start:
        raise InputError(
            f"times begin at {clock.text(array[0])}, but the paths start at {clock.text(start)}. Ask for times from "
            "then on."
        )
    return array


def make_timeline(
    system: System,
    start: float,
    times: np.ndarray,
    constants: Mapping[str, float],
    covariates: Data | None,
    clock: Clock,
    kept: np.ndarray | None = None,
) -> Timeline:
    """The columns of `covariates` override `constants` from each row's time on. `kept` applies just after `start`."""
    changes: dict[str, tuple[np.ndarray, np.ndarray]] = {}
    if covariates is not None:
        if covariates.not_a_series:
            raise InputError(covariates.not_a_series)
        shift = clock.shift_from(covariates.clock, "The covariates")
        for name in system.fixed:
            if covariates.find(name, system.fixed):
                given = ~np.isnan(covariates[name])
                changes[name] = covariates.times[given] + shift, covariates[name][given]
    cuts = np.concatenate([times, *(when[(when > start) & (when < times[-1])] for when, _ in changes.values())])
    ends = np.unique(cuts)
    edges, asked = np.concatenate([[start], ends]), np.searchsorted(ends, times)
    fixed = np.full((len(edges), len(system.fixed)), np.nan)
    for position, name in enumerate(system.fixed):
        when, values = changes.get(name, ([], []))
        # A covariate's first value also holds back to the start, as it does in a fit.
        held = np.concatenate([[constants[name] if name in constants else next(iter(values), np.nan)], values])
        fixed[:, position] = held[np.searchsorted(when, edges, side="right")]
        if np.isnan(fixed[:, position]).any():
            raise InputError(f"The covariate {quote(name)} has no value at time {start:g}. Give it one from the start.")
    restarts = np.where(np.isin(np.arange(len(ends)) - 1, asked)[:, None], system.kept, 1)
    # At the start's own time, a counter still shows the period that ends there.
    restarts[np.flatnonzero(ends > start)[:1]] = system.kept if kept is None else kept
    return Timeline(np.diff(edges), fixed[:-1], restarts, asked, fixed[asked + 1])
