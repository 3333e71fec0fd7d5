"""The linear twisting function: a backward information filter, on the rows as the moment filter saw them.

It gives a particle filter two things for each row: which particles to prefer at its end, and how to tilt a path from
its start. The filter's weights undo both, so a poor twisting function costs only efficiency.

It is Gaussian in the logs of the counts. Growth multiplies, so a Gaussian in the counts themselves would have tails far
too light, and leave rare, very heavy weights.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmc.approximations.moments import Linearised
from jaxsmc.kernels.backend import Once, stage_on_host
from jaxsmc.kernels.jobs import Jobs
from jaxsmc.kernels.lanes import Lanes, either
from jaxsmc.kernels.network import Network, total
from jaxsmc.kernels.reverse import finite
from jaxsmc.kernels.small_matrices import SmallMatrices, identity, transpose
from jaxsmc.kernels.stacks import fetch, joined, store
from jaxsmc.kernels.tilting import Tilts, factor

_LARGEST = 1e18  # so that products stay within float32
_TRUST = 0.85  # in full, what the linearisation gets wrong would leave heavy weights
# A reaction needs a steep tilt only where counts are few. There a Gaussian ψ is at its worst, and a path
# that outgrew a much lowered rate would get a huge weight.
_STEEPEST = 0.4
_SHIFT = 3.0  # added to a count before its log is taken


def _shifts(network: Network, centres: Any) -> tuple[Any, Any]:
    """For [state, ...]: what is added before a log is taken, and whether one is."""
    is_count, is_positive = (np.array(marks)[:, None] for marks in (network.is_count, network.is_positive))
    return np.float32(_SHIFT) * is_count, is_count | (is_positive & (centres > 0))


def distances(network: Network, states: Lanes, centres: Sequence[Array]) -> Lanes:
    """About state - centre while that is small. For a count or a positive amount, it is linear in the state's log."""
    values = network.as_floats(states)
    pairs = list(zip(values, centres))
    counts = [(level := jnp.maximum(centre, 0) + _SHIFT) * jnp.log((count + _SHIFT) / level) for count, centre in pairs]
    plain = [value - centre for value, centre in pairs]
    logged = [
        jnp.where(centre > 0, centre * jnp.log(jnp.maximum(value / centre, 1e-6)), value - centre)
        for value, centre in pairs
    ]
    return either(network.is_count, counts, either(network.is_positive, logged, plain))


def _away(network: Network, states: Array, centres: list[Array], once: Once) -> list[Array]:
    return list(map(once, distances(network, tuple(states), centres)))


class LinearTwist(NamedTuple):
    """The last axis is the filter's, or the job's for the methods. For several rows, there is a first axis too."""

    quadratics: Array  # [state, 2 + state]: a centre, and there the gradient and curvature of log p(later rows | state)
    starts: Array  # [state]: the centre at the row's start
    tilts: Array  # [1 + state, source of noise]: the tilt there, and its slope in the state
    curvatures: Array  # [source of noise]: how fast the tilt falls as that source's own noise adds up

    def for_filters(self, select: Callable[[Any], Any]) -> "LinearTwist":
        return LinearTwist(*map(select, self))

    @classmethod
    def flat(cls, rows: int, states: int, sources: int, filters: int) -> "LinearTwist":
        shapes = (states, 2 + states), (states,), (1 + states, sources), (sources,)
        return cls(*(np.zeros((rows, *shape, filters), np.float32) for shape in shapes))  # type: ignore[arg-type]

    def log_value(self, network: Network, jobs: Jobs, states: Array, once: Once) -> Array:
        """Written out term by term: XLA's reductions over so short an axis are twenty times slower."""
        entries = [list(row[: 3 + state]) for state, row in enumerate(self.quadratics)]
        away = _away(network, states, [row[0] for row in entries], once)
        found = total(
            [
                gap * total([row[1], -row[-1] * gap / 2, *(-cross * other for cross, other in zip(row[2:-1], away))])
                for gap, row in zip(away, entries)
            ]
        )
        return jnp.clip(jnp.where(jnp.isnan(found), 0, found), -1e30, 1e30)

    def tilt(self, network: Network, jobs: Jobs, once: Once) -> Tilts:
        (constant, *slopes), away = self.tilts, _away(network, jobs.states, list(self.starts), once)
        tilts = once(finite(total([constant, *(slope * distance[None] for slope, distance in zip(slopes, away))])))
        reactions = len(network.jumps)
        return Tilts(factor(tilts[:reactions], _STEEPEST), tilts[reactions:], self.curvatures[reactions:])


@stage_on_host
def backward_pass(
    network: Network, size: Array, rows: Linearised, opens: Array, later: Array
) -> tuple[Array, LinearTwist]:
    """Through the first `size` rows in reverse, in double precision. `opens` marks those that begin a series.

    `later` is [state, 1 + state, batch]: the gradient and curvature after the last row. It is given back as it stands
    before the first.
    """
    matrices = SmallMatrices(Once(size), is_single=later.shape[-1] == 1)

    def tame(array: Array) -> Array:
        return jnp.clip(finite(array), -_LARGEST, _LARGEST)

    def take_row(done: Array, carry: tuple[Array, LinearTwist]) -> tuple[Array, LinearTwist]:
        (later, found), index = carry, size - 1 - done
        row = jax.tree.map(lambda part: matrices.once(tame(part.astype(jnp.float64))), fetch(rows, index))
        curvature = later[:, 1:] + row.information
        # From about the filtered mean to about the predicted one.
        shifts, counted = _shifts(network, jnp.minimum(row.mean, row.predicted))
        ratio = jnp.where(counted, (row.mean + shifts) / (row.predicted + shifts), 1)
        gap = jnp.where(counted, (row.mean + shifts) * jnp.log(ratio), row.mean - row.predicted)
        slope = ratio * (later[:, 0] + row.score + matrices.matvec(curvature, gap))
        curvature = matrices.once(ratio[:, None] * curvature * ratio[None])
        # The mean of a log lies below the log of the mean, and the gap changes over the row.
        levels = jnp.stack([row.start, row.predicted]) + shifts
        before, after = jnp.where(counted & (levels > 0), levels * jnp.log1p(row.variances / levels**2) / 2, 0)
        slope -= matrices.matvec(curvature, matrices.matvec(row.transition, before) - after)
        both = joined([slope[:, None], curvature], axis=1)
        both = matrices.solve(identity(len(slope)) + matrices.matmul(curvature, row.noise), both)
        blurred = joined([both[:, :1], matrices.matmul(both[:, 1:], row.transition)], axis=1)
        curvatures = _TRUST * (row.responses * matrices.matmul(both[:, 1:], row.responses)).sum(axis=0)
        pulls = _TRUST * matrices.matmul(transpose(blurred), row.responses)
        twist = LinearTwist(
            joined([row.mean[:, None], _TRUST * later], axis=1),
            row.start,
            tame(joined([pulls[:1], -pulls[1:]])),
            tame(curvatures),
        )
        earlier = jnp.where(opens[index], 0, tame(matrices.matmul(transpose(row.transition), blurred)))
        return earlier, store(found, index, jax.tree.map(matrices.once, twist))

    blank = jax.tree.map(lambda table: jnp.zeros(table.shape, jnp.float32), LinearTwist.flat(*rows.responses.shape))
    return lax.fori_loop(0, size, take_row, (later, blank))
