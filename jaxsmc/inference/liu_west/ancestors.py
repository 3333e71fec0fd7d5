"""What a batch starts from: candidates that the host has drawn, or a cloud that the device draws them from."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaxsmc.inference.liu_west import steps
from jaxsmc.problem.priors import Scale
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.runtime.workers import Workers
from jaxsmc.simulation.simulator import padded

_LEAST_ROOM = 1 << 15  # for a cloud. Each room is compiled apart, so they are far apart


class Slot(NamedTuple):
    """One of several equal batches. Their resamplings interleave into one systematic sample."""

    number: int
    batches: int
    size: int
    offset: float  # a uniform, the same for all


@dataclass(frozen=True)
class Candidates:
    values: np.ndarray  # [candidate, parameter]
    starts: np.ndarray  # [candidate, species]
    log_weights: np.ndarray  # their mean is one, apart from a noisy start row's likelihood
    parents: np.ndarray | None = None
    half_widths: np.ndarray | None = None  # of the window of log speeds, under coupling

    def __getitem__(self, some: slice | np.ndarray) -> "Candidates":
        return Candidates(**{name: None if array is None else array[some] for name, array in vars(self).items()})  # type: ignore[arg-type]

    def arrays(self, capacity: int) -> steps.Candidates:
        log_weights = np.full(capacity, -np.inf, np.float32)
        log_weights[: len(self.values)] = self.log_weights
        fields: tuple[Any, ...] = (
            np.int32(len(self.values)),
            padded(self.values, capacity, np.float32),
            padded(self.starts, capacity, np.int32),
            log_weights,
            None if self.half_widths is None else padded(self.half_widths, capacity, np.float32),
        )
        return steps.Candidates(*fields)


class Jitter(NamedTuple):
    """Liu and West's (2001) kernel, fitted to one cloud."""

    scale: Scale
    centres: np.ndarray
    root: np.ndarray
    spread: float | None  # as in `steps.Parents`


@dataclass
class Resampling:
    jitter: Jitter
    weights: np.ndarray
    states: np.ndarray
    workers: Workers
    room: int = field(init=False)
    parents: steps.Parents = field(init=False)

    def __post_init__(self) -> None:
        count, jitter, self.room = len(self.weights), self.jitter, _LEAST_ROOM
        while self.room < count:
            self.room *= 8
        sums, edges = np.cumsum(self.weights), np.full(self.room, steps.TURN - 1, np.uint32)
        edges[:count] = sums / sums[-1] * (steps.TURN - 1)
        centres, states = padded(jitter.centres, self.room, np.float32), padded(self.states, self.room, np.int32)
        spread = None if jitter.spread is None else np.float32(jitter.spread)
        fields: tuple[Any, ...] = edges, centres, states, jitter.root.astype(np.float32), spread
        self.parents = self.workers.keep(steps.Parents(*fields))

    def request(self, streams: Streams, slot: Slot) -> steps.Draw:
        step = (steps.TURN - 1) // (slot.size * slot.batches)
        first = (int(slot.offset * steps.TURN) + slot.number * step) % steps.TURN
        fields: tuple[Any, ...] = streams.key(), np.int32(slot.size), np.uint32(first), np.uint32(step * slot.batches)
        return steps.Draw(*fields, self.parents)  # type: ignore[call-arg]

    def fetch(self, streams: Streams, slot: Slot) -> Candidates:
        """A batch's candidates, for the host to do more to."""
        layout, size = self.workers.layout.fitted(slot.size), slot.size
        drawn, lineage = steps.draw((self.jitter.scale, layout.jobs), self.request(streams, slot))
        return Candidates(
            self.jitter.scale.from_free(np.asarray(lineage.points).T[:size].astype(float)),
            np.asarray(drawn.states).T[:size],
            np.asarray(drawn.log_weights)[:size].astype(float),
            np.asarray(lineage.parents)[:size],
            None if drawn.half_widths is None else np.asarray(drawn.half_widths)[:size],
        )


AncestorSampler = Resampling | Callable[[Streams, Slot], Candidates]
