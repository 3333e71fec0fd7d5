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
    plain = len(system.state_names) == len(system.species) and not any(column.family for column in system.observations)
    stays = not _change(interval).any()
    target = interval.target
    read = system.readouts.any(axis=1) & (system.readouts @ np.asarray(interval.known_end) == target.whole)
    plain = plain and bool(np.all(read | ~target.seen)) and not np.any(target.side)
    return plain and (stays or bool(_single_steps(system, interval).any()))


class ShortPaths:
    """At some parameter vectors. A panel has few states, so their rates are worked out once."""

    def __init__(self, system: System, values: np.ndarray) -> None:
        self.system, self.values = system, values
        self._known: dict[tuple[bytes, bytes], tuple[np.ndarray, np.ndarray]] = {}

    def _rates(self, fixed: np.ndarray, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By reaction, and in total."""
        if (key := (fixed.tobytes(), state.tobytes())) not in self._known:
            rates = self.system.propensities(self.values, fixed, np.tile(state, (len(self.values), 1)))
            self._known[key] = rates, rates.sum(axis=1)
        return self._known[key]

    def log_chance(self, interval: Interval) -> np.ndarray:
        (rates, before), (_, after) = (
            self._rates(interval.fixed, np.asarray(state)) for state in (interval.known_start, interval.known_end)
        )
        span = interval.duration
        one_event = span * rates[:, _single_steps(self.system, interval)].sum(axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            one_event *= special.exprel(-span * np.abs(before - after))
            return np.log((not _change(interval).any()) + one_event) - span * np.minimum(before, after)
