"""The states for the master equation: all that the reactions reach, from the starts, within a box of counts.

Conserved totals need no handling of their own, since a state that breaks one is never reached.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsmc import limits
from jaxsmc.errors import InputError
from jaxsmc.kernels.master_flow import Space
from jaxsmc.models.expressions import changes_with_time, names_in
from jaxsmc.models.model import initial_trees
from jaxsmc.problem.binding import Problem
from jaxsmc.problem.initial_state import InitialState
from jaxsmc.problem.system import System
from jaxsmc.runtime.random_streams import Streams

_WIDEST_BOX = 5000  # counts of one species
_START_DRAWS = 256
_MOST_OPENINGS, _SETTINGS_AT_ONCE = 8, 8


class Unserved(InputError):
    """The master equation cannot serve this problem."""

    def __init__(self, reason: str) -> None:
        super().__init__(f"The master equation cannot be used here: {reason}. Use likelihood auto or simulated.")


def too_many_states() -> Unserved:
    return Unserved(f"the likely states number over {limits.MAX_STATES:,}, or span over {_WIDEST_BOX:,} counts")


def bucket(size: int) -> int:
    """Few sizes, as each compiles anew."""
    power = 1 << max(size - 1, 3).bit_length()
    return 3 * power // 4 if 4 * size <= 3 * power and power > 32 else power


def likely_box(problem: Problem, probes: np.ndarray) -> np.ndarray:
    """[(least, most), state]: the counts that the starts and the data show."""
    system, seen = problem.system, []
    openings = {
        row.opening.fingerprint: row.opening for row in problem.intervals if row.opening and row.known_start is None
    }
    for opening in list(openings.values())[:_MOST_OPENINGS]:
        seen.append(opening.draw(Streams(0), probes[np.arange(_START_DRAWS) % len(probes)])[0])
    seen += [
        state[None] for row in problem.intervals for state in (row.known_start, row.known_end) if state is not None
    ]
    states = np.concatenate(seen).clip(0)
    box, cells = (
        np.stack([states.min(axis=0), states.max(axis=0)]),
        np.array([row.target.value * (row.target.seen | (row.target.side > 0)) for row in problem.intervals]),
    )
    for observation, column in zip(system.observations, np.abs(cells).T):
        read = np.isin(system.state_names, names_in(*observation.arguments))
        if any(row.known_end is None for row in problem.intervals) or read[len(system.species) :].any():
            box[0, read], box[1, read] = 0, np.maximum(box[1, read], min(column.max(), limits.MAX_COUNT))
    box[0, len(system.species) :] = 0
    return box


@dataclass(frozen=True, eq=False)
class StateSpace:
    states: np.ndarray  # [state, species]
    numbers: dict[bytes, int]
    patterns: list[bytes]  # of `kept`
    arrays: Space
    band: int  # the furthest that a reaction moves a state's number
    sinks: np.ndarray  # [sink, species]

    @property
    def is_whole(self) -> bool:
        """Whether the box cuts off nothing that could fit the data."""
        return not self.arrays.matters[: len(self.states) + len(self.sinks)].any()

    def number(self, state: np.ndarray) -> int:
        return self.numbers[state.astype(np.int32).tobytes()]


def find_states(problem: Problem, probes: np.ndarray, low: np.ndarray, high: np.ndarray) -> StateSpace:
    """`probes` are parameter vectors; a reaction counts if it can fire at any of them."""
    system, intervals = problem.system, problem.intervals
    settings = np.array(list({row.fixed.tobytes(): row.fixed for row in intervals}.values()))
    patterns = {kept.tobytes(): kept for kept in (system.kept, *(row.kept for row in intervals)) if not kept.all()}
    openings = {row.opening.fingerprint: row.opening for row in intervals if row.opening and row.known_start is None}
    starts = [row.known_start[None] for row in intervals if row.known_start is not None]
    starts += [_support(opening, probes, np.maximum(low - 1, 0), high + 1) for opening in openings.values()]

    jumps, bursts = system.jumps.copy(), [event.burst for event in system.network.events if event.burst]
    counters, timed = [burst.counter for burst in bursts], system.readouts[list(system.network.timed)]
    timed = np.asarray(timed.any(axis=0))
    made, jumps[:, counters] = np.array([burst.jump for burst in bursts], np.int32).reshape(-1, len(low)), 0
    high = np.where(timed, 1, high)  # a second firing since the last row can never fit

    numbers: dict[bytes, int] = {}
    found, sinks, reached, count = [], [], np.concatenate(starts), 0
    while len(fresh := _number_new(reached, numbers)):
        inside = ((fresh >= low) & (fresh <= high)).all(axis=1)
        sinks.append(fresh[~inside])
        found.append(fresh := fresh[inside])
        count += len(fresh)
        if (
            not count
            or count > limits.MAX_STATES
            or (np.ptp(np.concatenate([found[0], fresh]), axis=0) > _WIDEST_BOX).any()
        ):
            raise too_many_states()
        moved = (fresh[:, None] + jumps)[_can_fire(system, probes, settings, fresh)]
        reached = np.concatenate(
            [moved, *(fresh + burst for burst in made), *(fresh * kept for kept in patterns.values())]
        )
    return _linked(np.concatenate(found), np.concatenate(sinks), np.vstack([jumps, made]), [*patterns.values()], timed)


def _can_fire(system: System, probes: np.ndarray, settings: np.ndarray, states: np.ndarray) -> np.ndarray:
    """[state, reaction]: under any setting of the covariates. The first few settle nearly all."""
    stocked = (states[:, None] >= system.needs).all(axis=2)
    found, first = stocked & np.array([changes_with_time(reaction.rate) for reaction in system.reactions]), 0
    while first < len(settings) and len(open_ := np.flatnonzero((stocked & ~found).any(axis=1))):
        some, first = settings[first : 2 * first + _SETTINGS_AT_ONCE], 2 * first + _SETTINGS_AT_ONCE
        values, fixed = np.repeat(probes, len(some), axis=0)[:, None], np.tile(some, (len(probes), 1))[:, None]
        found[open_] |= system.can_fire(values, fixed, states[open_])
    return found


def can_die_out(space: StateSpace, system: System, values: np.ndarray, fixed: np.ndarray) -> bool:
    """Whether the process can reach states that it never leaves, and in which some species is gone."""
    from scipy import sparse

    arrays, size = space.arrays, len(space.states)
    targets = np.asarray(arrays.resets[0][arrays.targets] if len(arrays.resets) else arrays.targets)[:, :size]
    reactions, sources = np.nonzero(system.can_fire(values[:, None], fixed, space.states).T & (targets < size))
    ends = targets[reactions, sources]
    graph = sparse.coo_array((np.ones(len(ends)), (sources, ends)), (size, size))
    classes = sparse.csgraph.connected_components(graph, connection="strong")[1]
    closed, counts = np.setdiff1d(classes, classes[sources][classes[sources] != classes[ends]]), space.states
    present = np.asarray(counts[:, : len(system.species)].any(axis=0))
    return any((present & ~counts[classes == label, : len(present)].any(axis=0)).any() for label in closed)


def _number_new(states: np.ndarray, numbers: dict[bytes, int]) -> np.ndarray:
    states, fresh = states.astype(np.int32), []
    for index, key in enumerate(_keys(states)):
        if key not in numbers:
            numbers[key] = len(numbers)
            fresh.append(index)
    return states[fresh]


def _keys(states: np.ndarray) -> list[bytes]:
    rows = np.ascontiguousarray(states, np.int32)
    return list(rows.view(f"V{4 * rows.shape[1]}")[:, 0].tolist())


def _support(opening: InitialState, probes: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The initial states in the box, built up one species at a time."""
    system, states = opening.system, np.zeros((1, len(low)), np.int32)
    for name, entry in opening.entries.items():
        position = system.state_names.index(name)
        counts = np.arange(low[position], high[position] + 1)
        if len(states) * len(counts) > 50 * limits.MAX_STATES:
            raise too_many_states()
        states = np.repeat(states, len(counts), axis=0)
        states[:, position] = np.tile(counts, len(states) // len(counts))
        if not set(names_in(*initial_trees(entry))) & set(system.varying):
            states = states[opening.probabilities(states, probes[:1], [name])[:, 0] > 0]
    return states


def _linked(
    states: np.ndarray, sinks: np.ndarray, jumps: np.ndarray, patterns: Sequence[np.ndarray], timed: np.ndarray
) -> StateSpace:
    # With the widest species slowest, no reaction moves far in the order.
    states = states[np.lexsort(states.T[np.argsort(np.ptp(states, axis=0))])]
    every = np.concatenate([states, sinks])
    numbers, size = {key: index for index, key in enumerate(_keys(every))}, bucket(len(every) + 1)

    def lookup(others: np.ndarray) -> np.ndarray:
        return np.array(
            [numbers.get(key, size - 1) for key in _keys(others)] + [size - 1] * (size - len(others)), np.int32
        )

    targets, sources = (
        np.array([lookup(some + sign * jump) for jump in jumps]) for some, sign in ((states, 1), (every, -1))
    )
    resets = np.array([lookup(states * kept) for kept in patterns], np.int32).reshape(-1, size)
    settled = resets[0][targets] if len(patterns) else targets
    distances = np.abs(settled - np.arange(size))[
        (settled < len(states)) & ((resets[0] == np.arange(size)) if len(patterns) else True)
    ]
    padded = np.concatenate([states, states[-1:].repeat(size - len(states), axis=0)]).T
    real, matters = np.arange(size) < len(states), np.ones(size, bool)
    matters[: len(every)] = (every[:, timed] <= 1).all(axis=1) & ~real[: len(every)]
    fields: tuple[Any, ...] = np.ascontiguousarray(padded), real, matters, targets, sources, resets
    band, kinds = int(distances.max(initial=1)), [pattern.tobytes() for pattern in patterns]
    return StateSpace(states, numbers, kinds, Space(*fields), band if band < 8 else bucket(band), sinks)
