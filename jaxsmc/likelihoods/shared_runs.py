"""Running shared paths on the device: cutting the rows into pieces, and the pieces into calls."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxsmc.ensembles import shared_rows
from jaxsmc.ensembles.path_sharing import LEAST_PLACES
from jaxsmc.kernels.linear_noise import Grid
from jaxsmc.likelihoods.short_paths import ShortPaths
from jaxsmc.problem.intervals import Interval, stacked, unseen
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.runtime.workers import Arrays, Task
from jaxsmc.simulation import faults
from jaxsmc.simulation.costs import piece_cost, sharing_cost, steps_in, table_cost
from jaxsmc.simulation.proposals import Guided, Proposal
from jaxsmc.simulation.simulator import Counts, Simulator, grid_for

_PIECES_PER_CALL = 64
_JOBS_PER_VECTOR = 16
_TABLE_BLOCK = 64


class RowPlan(NamedTuple):
    """How one row is simulated."""

    interval: Interval
    cap: int
    events: float  # of a typical path
    paths: float  # for each block
    solved: bool  # whether paths of at most one event are left to their closed form
    aims: bool = True  # if not, a guide is left with nothing to aim at, and so follows the true rates


class Sums(NamedTuple):
    """By row, and then by vector."""

    log_likelihoods: np.ndarray
    log_simulated: np.ndarray  # the part that the paths gave
    log_squares: np.ndarray  # the sum of each path's part squared
    longest: np.ndarray  # by row alone, as is `paths`: the most events in a path with any weight
    paths: np.ndarray


class _Piece(NamedTuple):
    """A share of one row's paths."""

    row: int
    share: float  # of the row's paths
    arrays: shared_rows.Pieces


@dataclass
class SharedRuns:
    simulator: Simulator
    proposal: Proposal
    block: int

    def __post_init__(self) -> None:
        simulator, self.system = self.simulator, self.simulator.system
        self.places, self.capacity = max(LEAST_PLACES, 1 << (self.block - 1).bit_length()), simulator.layout.jobs
        self.blocks = max(1, min(simulator.table_capacity, self.capacity // _JOBS_PER_VECTOR) // self.places)

    @property
    def _kind(self) -> shared_rows.Kind:
        variant = self.simulator.variant(self.proposal, tallied=True)
        if variant.layout.on_cpu:
            variant = variant._replace(layout=variant.layout._replace(table_block=_TABLE_BLOCK))
        return shared_rows.Kind(variant, self.places)

    def _grid(self, row: RowPlan) -> Grid | None:
        return grid_for(row.interval, self.system, row.events) if isinstance(self.proposal, Guided) else None

    def _table_cost(self, row: RowPlan) -> float:
        return table_cost(self.system, int(grid.cells) if (grid := self._grid(row)) else 1)

    def path_cost(self, row: RowPlan) -> float:
        steps = steps_in(self._grid(row), row.events)
        return float(self.proposal.path_cost(self.system, steps)) + sharing_cost(self.system, self.places)

    def _owners(self, row: RowPlan) -> int:
        """The vectors of a block that simulate."""
        return math.ceil(min(self.block, row.paths))

    def cost(self, row: RowPlan) -> float:
        """For one block."""
        tables = isinstance(self.proposal, Guided) * self._owners(row) * self._table_cost(row)
        pieces = max(2 / self.blocks, row.paths / self.capacity)
        return row.paths * self.path_cost(row) + tables + pieces * piece_cost(self.system, self.capacity)

    def _pieces(self, rows: Sequence[RowPlan], typical: np.ndarray, blocks: int) -> Iterator[_Piece]:
        number = 0
        for index, row in enumerate(rows):
            interval, owners = row.interval, self._owners(row)
            assert interval.known_start is not None
            repeats = math.ceil(row.paths / owners / (self.capacity // owners))
            runs = math.ceil(row.paths / owners / repeats)
            at_once = self.capacity // (owners * runs)
            guidance, settings = self.simulator.aids(interval, self.proposal, row.events, typical, interval.known_start)
            rest: tuple[Any, ...] = (
                *np.array([owners, runs, 2 * row.solved, row.cap], np.int32),
                np.float32(interval.duration),
                interval.known_start.astype(np.int32),
                interval.target,
                guidance if guidance is None or row.aims else (guidance[0], unseen(guidance[1])),
                settings,
            )
            for first in list(range(0, blocks, at_once)) * repeats:
                number += 1
                where: tuple[Any, ...] = np.uint32(number), np.int32(first), np.int32(min(at_once, blocks - first))
                yield _Piece(index, 1 / repeats, shared_rows.Pieces(*where, *rest))

    def _by_place(self, array: np.ndarray) -> np.ndarray:
        """From [vector, entry] to [entry, block and place]. Spare places repeat a block's last vector."""
        places = np.arange(self.blocks)[:, None] * self.block + np.minimum(np.arange(self.places), self.block - 1)
        return array[np.minimum(places.ravel(), len(array) - 1)].T

    def _arguments(
        self, key: np.ndarray, values: np.ndarray, interval: Interval, pieces: list[_Piece]
    ) -> shared_rows.Shares:
        fields: tuple[Any, ...] = (
            *(key, np.int32(len(pieces)), np.int32(self.block)),
            self._by_place(values).astype(np.float32),
            interval.packed,
        )
        return shared_rows.Shares(*fields, stacked([piece.arrays for piece in pieces], _PIECES_PER_CALL))  # type: ignore[call-arg]

    def _digest(self, pieces: int, vectors: int, found: shared_rows.Shared) -> Arrays:
        arrays = {name: np.asarray(array[:pieces]) for name, array in found._asdict().items()}
        for name in ("log_totals", "log_squares"):
            arrays[name] = (
                arrays[name].reshape(pieces, -1, self.places)[..., : self.block].reshape(pieces, -1)[:, :vectors]
            )
        return arrays

    def run(self, streams: Streams, rows: Sequence[RowPlan], values: np.ndarray) -> Sums:
        blocks = -(-len(values) // self.block)
        jobs = blocks * max(_JOBS_PER_VECTOR * self.places, *(row.paths for row in rows))
        sized = replace(self, simulator=self.simulator.fitted(jobs))
        at_once = sized.blocks * self.block
        parts = [
            sized._run(streams.key(), rows, values[first : first + at_once]) for first in range(0, len(values), at_once)
        ]
        totals, squares, longest, paths = zip(*parts)
        simulated, short = np.concatenate(totals, axis=1), ShortPaths(self.system, values)
        whole = [
            np.logaddexp(longer, short.log_chance(row.interval)) if row.solved else longer
            for row, longer in zip(rows, simulated)
        ]
        by_row = np.max(longest, axis=0), np.sum(paths, axis=0)
        return Sums(np.array(whole), simulated, np.concatenate(squares, axis=1), *by_row)

    def _run(self, key: np.ndarray, rows: Sequence[RowPlan], values: np.ndarray) -> tuple[np.ndarray, ...]:
        """For as many vectors as a call holds."""
        blocks = -(-len(values) // self.block)
        totals, squares = np.full((2, len(rows), len(values)), -np.inf)
        longest, sums = np.zeros(len(rows)), np.zeros((len(rows), 5))
        for (row, share, arrays), found in self._results(key, rows, values, self._pieces(rows, values[0], blocks)):
            status, vector, *state = found["fault"]
            if vector >= 0:
                number = min(vector // self.places * self.block + vector % self.places, len(values) - 1)
                faults.raise_unless_wild(status, self.system, rows[row].interval, values[number], np.array(state))
            own = slice(arrays.first_block * self.block, (arrays.first_block + arrays.blocks) * self.block)
            totals[row, own] = np.logaddexp(totals[row, own], found["log_totals"][own] + np.log(share))
            squares[row, own] = np.logaddexp(squares[row, own], found["log_squares"][own] + 2 * np.log(share))
            longest[row], sums[row] = max(longest[row], found["longest"]), sums[row] + found["sums"]
        paths, events, capped, overflowed, lane_steps = sums.sum(axis=0)
        steps, cost = (
            events + sums[:, 0] @ [steps_in(self._grid(row), 0) for row in rows],
            blocks * sum(map(self.cost, rows)),
        )
        self.simulator.count(Counts(int(paths), int(events), int(capped), int(overflowed), steps, lane_steps, cost))
        return totals, squares, longest, sums[:, 0]

    def _results(
        self, key: np.ndarray, rows: Sequence[RowPlan], values: np.ndarray, pieces: Iterator[_Piece]
    ) -> list[tuple[_Piece, Arrays]]:
        """In the pieces' own order, whatever the number of cores. A call has one set of constants."""
        workers, results = self.simulator.workers, list[tuple[_Piece, Arrays]]()
        by_fixed: dict[bytes, list[_Piece]] = {}
        for piece in pieces:
            by_fixed.setdefault(rows[piece.row].interval.fixed.tobytes(), []).append(piece)
        calls = [call for alike in by_fixed.values() for call in _round_robin(alike, workers.width)]
        tasks = [
            Task(
                functools.partial(self._arguments, key, values, rows[call[0].row].interval, call),
                functools.partial(self._digest, len(call), len(values)),
            )
            for call in calls
        ]
        for call, found in zip(calls, workers.run_each(shared_rows.share_rows, self._kind, tasks)):
            results += [(piece, dict(zip(found, own))) for piece, *own in zip(call, *found.values())]
        return sorted(results, key=lambda pair: int(pair[0].arrays.number))


def _round_robin(pieces: list[_Piece], workers: int) -> list[list[_Piece]]:
    """In turn, so that the calls are about equally long."""
    count = min(len(pieces), workers * math.ceil(len(pieces) / _PIECES_PER_CALL / workers))
    return [pieces[first::count] for first in range(count)]
