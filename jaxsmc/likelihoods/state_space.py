"""The states for the master equation: all that the reactions reach, from the starts, within a box of counts.

Conserved totals need no handling of their own, since a state that breaks one is never reached.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsmc import limits
from jaxsmc.errors import InputError
from jaxsmc.kernels.master import Space
from jaxsmc.models.expressions import names_in
from jaxsmc.models.model import initial_trees
from jaxsmc.problem.binding import Problem
from jaxsmc.problem.initial_state import InitialState
from jaxsmc.runtime.random_streams import Streams

_WIDEST_BOX = 5000  # counts of one species
_START_DRAWS = 256
_NEGLIGIBLE = 1e-18
_MOST_SETTINGS = 8  # of the covariates, to look for reactions that can fire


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
    openings = {id(one.opening): one.opening for one in problem.intervals if one.opening and one.known_start is None}
    for opening in list(openings.values())[:_MOST_SETTINGS]:
        seen.append(opening.draw(Streams(0), probes[np.arange(_START_DRAWS) % len(probes)])[0])
    seen += [
        state[None] for one in problem.intervals for state in (one.known_start, one.known_end) if state is not None
    ]
    states = np.concatenate(seen).clip(0)
    box, cells = (
        np.stack([states.min(axis=0), states.max(axis=0)]),
        np.array([one.target.value * one.target.seen for one in problem.intervals]),
    )
    for observation, column in zip(system.observations, np.abs(cells).T):
        read = np.isin(system.state_names, names_in(*observation.arguments))
        if not all(one.known_end is not None for one in problem.intervals[:1]) or read[len(system.species) :].any():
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
    is_closed: bool  # whether nothing can leave

    def number(self, state: np.ndarray) -> int:
        return self.numbers[state.astype(np.int32).tobytes()]


def find_states(problem: Problem, probes: np.ndarray, low: np.ndarray, high: np.ndarray) -> StateSpace:
    """`probes` are parameter vectors; a reaction counts if it can fire at any of them."""
    system, intervals = problem.system, problem.intervals
    settings = list({one.fixed.tobytes(): one.fixed for one in intervals}.values())
    settings = settings[:: -(-len(settings) // _MOST_SETTINGS)]
    values, fixed = np.repeat(probes, len(settings), axis=0)[:, None], np.tile(settings, (len(probes), 1))[:, None]
    patterns = {one.tobytes(): one for one in (system.kept, *(one.kept for one in intervals)) if not one.all()}
    openings = {id(one.opening): one.opening for one in intervals if one.opening and one.known_start is None}
    starts = [one.known_start[None] for one in intervals if one.known_start is not None]
    starts += [_support(one, probes, low, high) for one in openings.values()]

    numbers: dict[bytes, int] = {}
    found, reached, is_closed = [], np.concatenate(starts), True
    while len(fresh := _number_new(reached, numbers)):
        found.append(fresh)
        if len(numbers) > limits.MAX_STATES or (np.ptp(np.concatenate([found[0], fresh]), axis=0) > _WIDEST_BOX).any():
            raise too_many_states()
        moved = (fresh[:, None] + system.jumps)[system.can_fire(values, fixed, fresh)]
        inside = ((moved >= low) & (moved <= high)).all(axis=1)
        is_closed &= bool(inside.all())
        reached = np.concatenate([moved[inside], *(fresh * kept for kept in patterns.values())])
    return _linked(np.concatenate(found), system.jumps, list(patterns.values()), is_closed and not openings)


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
            states = states[opening.probabilities(states, probes[:1], [name])[:, 0] > _NEGLIGIBLE]
    return states


def _linked(states: np.ndarray, jumps: np.ndarray, patterns: Sequence[np.ndarray], is_closed: bool) -> StateSpace:
    # With the widest species slowest, no reaction moves far in the order.
    states = states[np.lexsort(states.T[np.argsort(np.ptp(states, axis=0))])]
    numbers, size = {key: index for index, key in enumerate(_keys(states))}, bucket(len(states) + 1)

    def lookup(others: np.ndarray) -> np.ndarray:
        return np.array(
            [numbers.get(key, size - 1) for key in _keys(others)] + [size - 1] * (size - len(states)), np.int32
        )

    targets, sources = (np.array([lookup(states + sign * jump) for jump in jumps]) for sign in (1, -1))
    resets = np.array([lookup(states * kept) for kept in patterns], np.int32).reshape(-1, size)
    settled = resets[0][targets] if len(patterns) else targets
    distances = np.abs(settled - np.arange(size))[
        (settled < size - 1) & ((resets[0] == np.arange(size)) if len(patterns) else True)
    ]
    padded = np.concatenate([states, states[-1:].repeat(size - len(states), axis=0)]).T
    fields: tuple[Any, ...] = np.ascontiguousarray(padded), np.arange(size) < len(states), targets, sources, resets
    band = int(distances.max(initial=1))
    return StateSpace(
        states,
        numbers,
        [one.tobytes() for one in patterns],
        Space(*fields),
        band if band < 8 else bucket(band),
        is_closed,
    )
