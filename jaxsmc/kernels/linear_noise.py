"""The guide's tables, from the linear noise approximation.

Linearise the network about a reference path and integrate backwards from the observation y. Then y, given the
state x at time t, is roughly N(c + G x, V). Whitened, the misfit is z = offset - slope · (x - anchor), and a
table holds `offset` and `slope` for each cell of a time grid.

The first reference path is the ODE's. Each further pass follows the mean path conditioned on y, so that the
linearisation is taken where guided paths really go. A table only sets the proposal: a poor one costs
efficiency, never correctness.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmc.kernels import timed
from jaxsmc.kernels.backend import Layout, Once, run_as_one_cpu_function
from jaxsmc.kernels.linearisation import ROUNDING_VARIANCE, Linearisation, Segment, stack, with_jacobian
from jaxsmc.kernels.network import Lanes, Network, Target, exact_gaps
from jaxsmc.kernels.reverse import finite
from jaxsmc.kernels.small_matrices import identity, transpose
from jaxsmc.kernels.stacks import fetch, joined, store

MAX_CELLS = 64  # a power of two, for `jobs.within`
STEP_CELLS, _EVENT_CELLS = 18, 48  # the most that grids for fixed steps and for events use
_PASSES = 3
_SHRINK = 0.76  # of the time remaining, from one cell to the next, near the observation


class Grid(NamedTuple):
    """Cells of an interval, as fractions of it that remain."""

    cells: Array
    ends: Array  # [MAX_CELLS]; the last cell in use ends at 0
    nodes: Array  # [MAX_CELLS]; where in each cell the table is evaluated


class Tables(NamedTuple):
    rows: Array  # [table, cell, column, 1 + species]: offset, then slope
    anchors: Array  # int32[species, table]
    log_predictive: Array  # [table]: the approximate log density of the observation


def make_grid(even_cells: float, finest: float) -> Grid:
    """Even cells, then cells that shrink geometrically until less than `finest` of the interval remains."""
    ends, shrink = [1.0], min(_SHRINK, finest ** (1 / (_EVENT_CELLS - even_cells)))
    while ends[-1] > finest and len(ends) < _EVENT_CELLS:
        ends.append(max(ends[-1] - 1 / even_cells, ends[-1] * shrink))
    return _grid_from(ends)


def even_grid(cells: int) -> Grid:
    """Enough for the log predictive density, which needs no detail near the observation."""
    return _grid_from([1 - cell / cells for cell in range(cells)])


def step_grid(steps: int) -> Grid:
    """For fixed steps: a node at the start of each step, or of every few while many are left."""
    left, shrink = [steps], steps ** (-1 / (STEP_CELLS - 2))
    while left[-1] > 1:
        left.append(left[-1] - 1 if steps < STEP_CELLS - 2 else max(1, min(left[-1] - 1, int(left[-1] * shrink))))
    grid = _grid_from([step / steps for step in left])
    return grid._replace(nodes=np.concatenate([np.ones(1, np.float32), grid.ends[:-1]]))  # type: ignore[arg-type]


def _grid_from(ends: list[float]) -> Grid:
    edges = np.zeros(MAX_CELLS + 1, np.float32)
    edges[: len(ends)] = ends
    return Grid(np.int32(len(ends)), edges[1:], (edges[:-1] + edges[1:]) / 2)  # type: ignore[arg-type]


class _Feedback(NamedTuple):
    """The whitened misfit of a segment that would end at x is misfit - slope · (x - end)."""

    end: Array
    misfit: Array
    slope: Array
    gain: Array  # how far each unit of misfit moves the conditioned mean


class _Smoother(Linearisation):
    """One block of tables. States are offsets from the anchors, so that large counts keep their precision."""

    def __init__(
        self, network: Network, target: Target, values: Lanes, anchors: Array, once: Once, on_cpu: bool
    ) -> None:
        super().__init__(network, values, jnp.stack(network.as_floats(anchors)), once, stocked=True)
        self.whole_loops = on_cpu and network.elementwise
        self.target, self.anchors = target, anchors

    def follow(self, segment: Segment, feedback: _Feedback) -> Array:
        misfit = feedback.misfit - self.matvec(feedback.slope, segment.end - feedback.end)
        return jnp.clip(finite(segment.end + self.matvec(feedback.gain, misfit)), self.floors - self.origin, 2e9)

    def observe(self, state: Array) -> tuple[Array, Array, Array]:
        """The misfit at the end state, how the expected observation moves with it, and the noise variance."""
        network, target = self.network, self.target
        counts = self.counts(state)
        misfit, slope = with_jacobian(network, lambda point: network.misfit(point, self.values, target)[0], counts)
        variance = stack(network.misfit(tuple(counts), self.values, target)[1], state)
        readouts = np.array(network.readouts)
        exact = stack(exact_gaps(network, tuple(self.anchors), target), state) - self.mix(readouts, state)
        misfit = jnp.where(readouts.any(axis=1, keepdims=True), exact, misfit)
        seen = target.seen[:, None]
        return (
            jnp.where(seen, finite(misfit), 0),
            jnp.where(seen[:, None], -finite(slope), 0),
            jnp.where(seen, variance, 1),
        )

    def smooth(self, spans: Array, middles: Array, count: Array) -> tuple[Array, Array, Array]:
        species, batch = self.anchors.shape
        columns, reactions = len(self.target.seen), self.network.noise_sources
        unit = identity(columns)

        def blank(*shape: int) -> Array:
            return jnp.zeros((MAX_CELLS + 1, *shape, batch), jnp.float32)

        def one_pass(_: Array, earlier: tuple[Any, ...]) -> tuple[Any, ...]:
            segments, feedback, rows = earlier[:3]

            def forward(index: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
                segments, state = carry
                segment = self.linearise(state, spans[index], middles[index])._replace(noise_sizes=None)
                state = self.follow(segment, fetch(feedback, index))
                return store(segments, index, segment), state

            def backward(done: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
                feedback, rows, reference, misfit, slope, covariance = carry
                index = count - 1 - done
                segment = fetch(segments, index)
                misfit = misfit + self.matvec(slope, reference - segment.end)
                spread = self.matmul(slope, segment.noise_root)
                covariance = covariance + self.matmul(spread, transpose(spread))
                # The ridge keeps conserved totals and absorbed states from making the covariance singular.
                ridged = covariance * (1 + 1e-4 * unit) + 1e-7 * unit
                white, _ = self.whiten(ridged, joined([misfit[:, None], slope], axis=1))
                gain = self.matmul(segment.noise_root, transpose(self.matmul(white[:, 1:], segment.noise_root)))
                feedback = store(feedback, index, _Feedback(segment.end, white[:, 0], white[:, 1:], gain))
                row_slope = self.matmul(white[:, 1:], segment.transition)
                offset = white[:, 0] + self.matvec(row_slope, segment.start)
                rows = store(rows, index, jnp.clip(finite(joined([offset[:, None], row_slope], axis=1)), -1e12, 1e12))
                return feedback, rows, segment.start, misfit, self.matmul(slope, segment.transition), covariance

            start = jnp.zeros((species, batch), jnp.float32)
            segments, end = lax.fori_loop(np.int32(0), count, forward, (segments, start))
            misfit, slope, variance = self.observe(end)
            carry = feedback, rows, end, misfit, slope, unit * variance[:, None]
            feedback, rows, _, misfit, _, covariance = lax.fori_loop(np.int32(0), count, backward, carry)
            covariance += unit * jnp.where(variance == 0, np.float32(ROUNDING_VARIANCE), 0)[:, None]
            return segments, feedback, rows, misfit, covariance

        vector, matrix = blank(species), blank(species, species)
        state = (
            Segment(vector, vector, matrix, blank(species, reactions), None),
            _Feedback(vector, blank(columns), blank(columns, species), blank(species, columns)),
            blank(columns, 1 + species),
            blank(columns)[0],
            blank(columns, columns)[0],
        )
        return lax.fori_loop(0, _PASSES, one_pass, state)[2:]

    def build(self, spans: Array, count: Array) -> tuple[Array, Array]:
        smooth = functools.partial(self.smooth, spans, jnp.cumsum(spans) - spans / 2)
        rows, misfit, covariance = run_as_one_cpu_function(smooth, count) if self.whole_loops else smooth(count)
        unit = identity(len(misfit))
        white, log_root = self.whiten(covariance * (1 + 1e-4 * unit), misfit[:, None])
        log_predictive = -jnp.sum(white[:, 0] ** 2, axis=0) / 2 - log_root
        return rows, jnp.where(jnp.isnan(log_predictive), -jnp.inf, log_predictive)


class Request(NamedTuple):
    """Tables wanted for the first `size` columns of `varying` and `anchors`."""

    size: Array
    varying: Array  # [parameter, table]
    fixed: Array
    anchors: Array  # int32[species, table]: the state at the start of the interval
    duration: Array
    target: Target
    grid: Grid


def build_tables(network: Network, layout: Layout, request: Request) -> Tables:
    """Tables for many parameter vectors, `block` at a time so that the work stays in cache."""
    species, capacity = request.anchors.shape
    block = min(layout.table_block, capacity)
    grid, target = request.grid, timed.aim(network, request.target)
    nodes = jnp.concatenate([jnp.ones(1, jnp.float32), grid.nodes, jnp.zeros(1, jnp.float32)])
    spans = (nodes[:-1] - nodes[1:]) * request.duration

    def add_block(index: Array, built: tuple[Array, ...]) -> tuple[Array, ...]:
        varying = lax.dynamic_slice_in_dim(request.varying, index * block, block, axis=1)
        anchors = lax.dynamic_slice_in_dim(request.anchors, index * block, block, axis=1)
        smoother = _Smoother(network, target, (*varying, *request.fixed), anchors, Once(request.size), layout.on_cpu)
        rows, log_predictive = smoother.build(spans, grid.cells + 1)

        def add_cell(cell: Array, so_far: Array) -> Array:
            by_table = jnp.moveaxis(fetch(rows, cell + 1), -1, 0)[:, None]
            return lax.dynamic_update_slice(so_far, by_table, (index * block, cell, np.int32(0), np.int32(0)))

        return (
            lax.fori_loop(np.int32(0), grid.cells, add_cell, built[0]),
            lax.dynamic_update_slice_in_dim(built[1], log_predictive, index * block, 0),
        )

    per_table = jnp.zeros(capacity, jnp.float32)
    rows = jnp.zeros((capacity, MAX_CELLS, len(request.target.seen), 1 + species), jnp.float32)
    blocks = (request.size + block - 1) // block
    rows, log_predictive = lax.fori_loop(np.int32(0), blocks, add_block, (rows, per_table))
    return Tables(rows, request.anchors, log_predictive)
