"""The chance of getting from one known state to another with at most one event, in closed form.

Where events are few, as for one patient between visits, that is most of a row's likelihood. Simulation is then left
only the longer paths, and its noise falls manyfold.
"""

import numpy as np
from scipy import special

from jaxsmc.problem.intervals import Interval
from jaxsmc.problem.system import System


def _change(interval: Interval) -> np.ndarray:
    return np.asarray(interval.known_end) - np.asarray(interval.known_start)


def _single_steps(system: System, interval: Interval) -> np.ndarray:
    return np.asarray((system.jumps == _change(interval)).all(axis=1))


def has_short_paths(system: System, interval: Interval) -> bool:
    """Only where the end state is all that the row says."""
    plain = len(system.state_names) == len(system.species) and not any(one.family for one in system.observations)
    stays = not _change(interval).any()
    target = interval.target
    read = system.readouts.any(axis=1) & (system.readouts @ np.asarray(interval.known_end) == target.whole)
    plain = plain and bool(np.all(read | ~target.seen)) and not np.any(target.side)
    return plain and (stays or bool(_single_steps(system, interval).any()))


def log_chance_of_short_paths(system: System, interval: Interval, values: np.ndarray) -> np.ndarray:
    before, after = (
        interval.duration * system.propensities(values, interval.fixed, np.tile(np.asarray(state), (len(values), 1)))
        for state in (interval.known_start, interval.known_end)
    )
    totals = before.sum(axis=1), after.sum(axis=1)
    one_event = before[:, _single_steps(system, interval)].sum(axis=1) * special.exprel(-np.abs(totals[0] - totals[1]))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log((not _change(interval).any()) + one_event) - np.minimum(*totals)
