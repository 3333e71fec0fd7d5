"""The moment filter: a smooth stand-in for the likelihood of a whole series, in double precision.

The state's mean and covariance follow the linear noise equations. At a row, each column reads one combination of
the species. That combination is taken to be log-normal, Gauss-Hermite nodes are weighed by the column's true
density, and the other species follow by regression. Nothing but proposals rests on it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmc.kernels.backend import Once, stage_on_host
from jaxsmc.kernels.linearisation import ROUNDING_VARIANCE, Linearisation, Segment, stack, with_jacobian
from jaxsmc.kernels.network import Network, Target
from jaxsmc.kernels.reverse import finite, quotient, repeated, when, while_loop
from jaxsmc.kernels.small_matrices import identity, transpose
from jaxsmc.kernels.stacks import fetch, store

_NODES, _NODE_WEIGHTS = (array[:, None] for array in np.polynomial.hermite_e.hermegauss(7))
_WIDER = 1.2  # the nodes' spread, over that which a Gaussian stand-in predicts
_OFF_CENTRE, _MISFIT = 0.5, 0.6  # at which they are moved: in units of that spread; in the log of the variance
_RAMP, _TIED = 0.3, 1.0  # of those, over which the move sets in; log heights within which two parabolas are blended
_LONGEST_MOVE, _NARROWEST, _MOST_TRIES = 2.0, 100.0, 8  # in the log of the count; as a ratio of variances
_STEEPEST, _KNOWN = 3.0, 100.0  # a power of a reading; and a total's square over its variance
_SHIFT = 0.5  # added to a count before its log is taken, so that zero is possible


class Rows(NamedTuple):
    """Consecutive stretches of time, along the first axis. For `log_likelihoods`, a last axis may hold the lanes."""

    duration: Array
    pieces: Array  # of the duration, each linearised afresh
    fixed: Array
    target: Target
    kept: Array  # [row, state]: 0 where the state is forgotten, to start again from `restart`
    restart: Array


class Series(NamedTuple):
    """One series' start and rows, for a batch of parameter vectors."""

    size: Array  # the rows in use
    varying: Array  # [parameter, batch]
    mean: Array
    covariance: Array
    rows: Rows
    twists: Array | bool = False  # whether `Linearised` is wanted
    path: Array | None = None  # [row, state, batch]: points that take the filtered means' place, unless they are NaN


class Reversal(NamedTuple):
    """How the filter is differentiated in reverse."""

    most_pieces: int  # in a row; or 0, if they vary widely
    follows_nodes: bool = False  # as they move. That doubles the work, and changes the gradient by about 0.1%


class Linearised(NamedTuple):
    """A row as the filter saw it, from which a backward pass builds the twisting function."""

    start: Array  # the last row's mean
    predicted: Array
    mean: Array
    transition: Array
    noise: Array
    variances: Array  # [2, state]: at the row's start, and what the counts' spread and the noise make of it
    responses: Array  # [state, source of noise]: how far a unit of it moves the state at the row, on average over time
    score: Array  # the row's gradient in the state at `mean`, and its curvature
    information: Array
    covariance: Array  # about `mean`


class Filtered(NamedTuple):
    """The state's moments after the rows, and each row's log likelihood."""

    mean: Array
    covariance: Array
    log_likelihoods: Array  # [row, batch]
    linearised: Linearised  # [row, ..., batch], in float32


def _adapted_nodes(
    log_heights: Callable[[Array], Array],
    middle: Array,
    variance: Array,
    widest: Array,
    wanted: Array,
    in_reverse: bool,
) -> tuple[Array, Array, Array]:
    """The nodes [node, batch], their log heights, and the variance that they are laid out for.

    The first guess takes the noise for Gaussian, which at an outlier puts every node far from the mass. So nodes that
    miss it move to the parabola through the best three (Naylor and Smith 1982). They do so by degrees, as a jump in the
    likelihood would spoil a climb.
    """
    places = _NODES[:, 0]

    def try_nodes(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        turn, _, middle, variance, freedom, *_ = carry
        scale = _WIDER * jnp.sqrt(variance)
        logs = middle[None] + scale[None] * _NODES
        heights = log_heights(logs)
        usable = jnp.where(heights > -1e12, heights, -1e12)
        slopes = jnp.diff(usable, axis=0) / np.diff(places)[:, None]
        bends = -2 * jnp.diff(slopes, axis=0) / (places[2:] - places[:-2])[:, None]
        shares = jnp.maximum(1 + (usable[1:-1] - usable[1:-1].max(axis=0)) / _TIED, 0)
        bends, shares = jnp.clip(bends, scale**2 / widest, _NARROWEST), shares / shares.sum(axis=0)
        shifts = (_NODES[1:-1] + _NODES[2:]) / 2 + slopes[1:] / bends
        shift, bend = (shares * shifts).sum(axis=0), (shares * bends).sum(axis=0)
        miss = jnp.maximum(jnp.abs(shift) / _OFF_CENTRE, jnp.abs(jnp.log(bend / _WIDER**2)) / _MISFIT)
        share, freedom = (
            jnp.where(wanted & (usable.max(axis=0) > -1e12), freedom * jnp.clip((miss - start) / _RAMP, 0, 1), 0)
            for start in (1 - _RAMP, 1)
        )
        moved = middle + jnp.where(share > 0, share * jnp.clip(scale * shift, -_LONGEST_MOVE, _LONGEST_MOVE), 0)
        narrowed = variance * jnp.where(share > 0, jnp.exp(share * jnp.log(_WIDER**2 / bend)), 1)
        return turn + 1, (share > 0).any(), moved, narrowed, freedom, logs, heights, variance

    blank = jnp.zeros((len(_NODES), *middle.shape))
    start: tuple[Any, ...] = np.int32(0), np.bool_(True), middle, variance, 1 + blank[0], blank, blank, variance
    *_, logs, heights, variance = while_loop(
        lambda carry: carry[1] & (carry[0] < _MOST_TRIES), try_nodes, start, in_reverse
    )
    return logs, heights, variance


class _Row(Linearisation):
    def __init__(
        self, network: Network, varying: Array, row: Rows, once: Once, twists: Any, reversal: Reversal | None = None
    ) -> None:
        super().__init__(network, network.split(varying) + network.split(row.fixed), jnp.zeros(()), once, stocked=False)
        self.row, self.varying, self.twists, self.reversal = row, varying, twists, reversal

    def sandwich(self, outer: Array, inner: Array) -> Array:
        return self.matmul(self.matmul(outer, inner), transpose(outer))

    def on_log_scale(
        self, mean: Array, covariance: Array, gain: Array, level: Array, moved: Array, learnt: Array
    ) -> tuple[Array, Array]:
        """The regression of each positive amount's log on that of a reading, which has moved from its `level`.

        The variance of that log has fallen by `learnt`, and `covariance` is as the plain regression leaves it. Where a
        total is all but known, as a population's is, its largest part makes up what the logs would add to it.
        """
        is_logged, pools = np.array(self.network.is_positive)[:, None] & (mean > 0), self.network.pools_of_amounts
        powers, ratio = jnp.clip(quotient(gain * level, mean), -_STEEPEST, _STEEPEST), 1 + moved / level
        growth = self.once(jnp.where(is_logged, jnp.expm1(powers * (jnp.log(ratio) - (powers - 1) * learnt / 2)), 0))
        excess = jnp.where(is_logged, mean * growth - gain * moved, 0)
        known = self.mix(pools, transpose(self.mix(pools, covariance)))
        sizes = self.mix(pools, mean**2) + _KNOWN * jnp.diagonal(known).T
        shares = self.once(quotient(mean**2, self.mix(pools.T, sizes)))

        def scaled(matrix: Array) -> Array:
            added = growth[:, None] * matrix
            return transpose(matrix + added - shares[:, None] * self.mix(pools.T, self.mix(pools, added)))

        mean = mean + gain * moved + excess - shares * self.mix(pools.T, self.mix(pools, excess))
        return mean, scaled(scaled(covariance))

    def predict(self, mean: Array) -> tuple[Array, ...]:
        """The mean at the row, how it depends on the last one, the noise added, and sums for the responses."""
        row, time = self.row, jnp.where(self.row.pieces > 0, self.row.duration / self.row.pieces, 1)
        kept, restart = (array.reshape(len(mean), -1) for array in (row.kept, row.restart))

        def through(segment: Segment, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            noise = self.sandwich(segment.transition, carry[2])
            noise += self.matmul(segment.noise_root, transpose(segment.noise_root))

            def respond(sums: tuple[Array, ...]) -> tuple[Array, ...]:
                moves, sizes, added = self.matmul(segment.transition, sums[0]), sums[1], segment.noise_sizes
                return (moves, sizes) if added is None else (moves + segment.noise_root * added[None], sizes + added**2)

            sums = when(self.twists, respond, carry[3:])
            return self.counts(segment.end), self.matmul(segment.transition, carry[1]), noise, *sums

        def one_piece(index: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            if self.network.steps_at is None:
                carry = through(self.linearise(carry[0], time, (index + 0.5) * time), carry)
            else:
                carry = through(self.linearise_step(carry[0], time, index * time), carry)
            for number in (number for number, event in enumerate(self.network.events, 1) if event.burst):
                carry = after_event(number, carry)
            return carry

        def after_event(number: int, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            for action in self.network.events[number - 1].parts:
                carry = through(self.linearise_event(carry[0], action, row.duration), carry)
            return carry

        zeros = jnp.zeros((len(mean), *mean.shape))
        moves = jnp.zeros((len(mean), self.network.noise_sources, mean.shape[1]))
        start: tuple[Array, ...] = (
            jnp.where(kept, mean, restart),
            zeros + identity(len(mean)) * kept,
            zeros,
            *(moves, moves[0]) * (self.twists is not False),
        )
        carry = repeated(
            row.pieces, one_piece, start, bool(self.reversal), self.reversal.most_pieces if self.reversal else 0
        )
        # Events with a condition are left out: they have no smooth form.
        for number in (
            number for number, event in enumerate(self.network.events, 1) if event.parts and not event.condition
        ):
            due = row.fixed[self.network.event_at] == number
            carry = when(due, functools.partial(after_event, number), carry)
        return carry

    def stand_in(self, mean: Array) -> tuple[Array, Array, Array]:
        """For each column: observed less expected, the gradient of what is expected, and the noise variance."""
        network, target, counts = self.network, self.row.target, self.counts(mean)
        gaps, slopes = with_jacobian(network, lambda point: network.misfit(point, self.values, target)[0], counts)
        variances = stack(network.misfit(network.split(counts), self.values, target)[1], mean)
        least = np.where((network.reads & network.is_amount).any(axis=1), 1e-60, 1e-12)
        return gaps, -finite(slopes), variances + np.where(network.smooth, least, ROUNDING_VARIANCE)[:, None]

    def observe_all(self, mean: Array, covariance: Array) -> tuple[Array, Array, Array]:
        """Column by column. A large model's columns are linearised once, and share one turn of a loop."""
        target, found = self.row.target, (mean, covariance, jnp.zeros(mean.shape[1]))
        if not self.is_single:
            for column in range(len(self.network.smooth)):
                found = self.observe(column, found, [part[column] for part in self.stand_in(found[0])])
            return found
        linear = self.stand_in(mean)

        def take_column(column: Array, found: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            gap, slope, noise = fetch(linear, column)
            return self.observe(column, found, [gap - (slope * (found[0] - mean)).sum(axis=0), slope, noise])

        return repeated(
            len(target.seen) * (target.seen | (target.side != 0)).any(), take_column, found, bool(self.reversal)
        )

    def observe(
        self, column: Any, so_far: tuple[Array, Array, Array], linear: list[Array]
    ) -> tuple[Array, Array, Array]:
        """The mean, covariance and log density, given one more column. `linear` is its `stand_in`."""
        (mean, covariance, earlier), (gap, slope, noise), target = so_far, linear, self.row.target
        is_smooth = jnp.asarray(self.network.smooth)[column]
        unit = jnp.maximum(jnp.abs(slope).max(axis=0), 1e-100)
        reads = slope / unit[None]
        with_read = self.matvec(covariance, reads)
        # A real amount has no unit, so what is next to nothing depends on the noise.
        network, reads_amount = (
            self.network,
            jnp.asarray((self.network.reads & self.network.is_amount).any(axis=1))[column],
        )
        tiny = jnp.where(reads_amount, 1e-7 * jnp.sqrt(noise) / unit, 1e-9)
        variance = jnp.maximum((reads * with_read).sum(axis=0), 0) + jnp.where(reads_amount, tiny**2, tiny)
        level = (reads * mean).sum(axis=0)
        # A combination that may be negative is shifted so far that its log-normal is as good as normal.
        is_positive = np.array(network.is_count)[:, None] | (np.array(network.is_positive)[:, None] & (mean >= 0))
        counted = ((reads >= 0) & ((reads == 0) | is_positive)).all(axis=0)
        shift = jnp.where(reads_amount, jnp.sqrt(variance) / 100, _SHIFT)
        far = 3 if any(network.is_positive) else 300  # positive amounts' logs are regressed on it, which must bend
        level = jnp.where(counted, level + shift, far * (10 * jnp.sqrt(variance) + jnp.abs(gap / unit)))

        # An amount's noise is mostly in proportion to it, and then linearising has given the variance of its log.
        reach = jnp.where(reads_amount, 4.0, 1.0)
        spread = reach * jnp.log1p(variance / level**2 / reach)
        centre = -spread / 2
        seen_at = jnp.maximum(level + gap / unit, jnp.minimum(jnp.sqrt(noise) / unit, level / 2)) + tiny
        sharpness = jnp.where(
            target.seen[column],
            quotient((jnp.minimum(seen_at, level + 30 * jnp.sqrt(noise) / unit) * unit) ** 2, noise),
            0,
        )
        width = 1 / (1 / spread + sharpness)
        middle = width * (centre / spread + sharpness * jnp.log(seen_at / level))

        def log_heights(law: int, logs: Array) -> Array:
            """Of the log-normal times the column's density, or one law's term in it."""
            moves = level[None] * jnp.expm1(logs)
            density = -((gap[None] - unit[None] * moves) ** 2 / noise[None] + jnp.log(2 * np.pi * noise)[None]) / 2
            if self.network.smooth[column] if isinstance(column, int) else any(self.network.smooth):
                counts = self.counts(mean[:, None] + (with_read / variance[None])[:, None] * moves[None])
                values = self.network.split(self.varying[:, None]) + self.network.split(self.row.fixed)
                own = self.network.column_density(self.network.split(counts), values, target, column, law)
                density = jnp.where(is_smooth, own, density)
            return density - (logs - centre[None]) ** 2 / (2 * spread[None])

        counted = target.seen[column] | ((target.side[column] != 0) & is_smooth)
        is_mixed = jnp.asarray(network.mixed)[column]

        def weighed_nodes(law: int) -> tuple[Array, Array]:
            heights_at, wanted = functools.partial(log_heights, law), counted & (is_mixed | (law == 0))
            if self.reversal and not self.reversal.follows_nodes:
                held = lax.stop_gradient((middle, width, spread))
                logs, _, own = _adapted_nodes(lambda logs: lax.stop_gradient(heights_at(logs)), *held, wanted, False)
                own = width * own / held[1]
                heights = heights_at(logs := middle + logs[len(logs) // 2] - held[0] + _WIDER * jnp.sqrt(own) * _NODES)
            else:
                logs, heights, own = _adapted_nodes(heights_at, middle, width, spread, wanted, bool(self.reversal))
            terms = heights + _NODES**2 / 2 + np.log(_NODE_WEIGHTS) + jnp.log(own / spread) / 2
            return level[None] * jnp.expm1(logs), jnp.where(is_mixed, terms, -np.inf) if law else terms

        # A mixture's laws may each have a peak, which one set of nodes could serve only by jumping between them.
        laws = 1 + (network.mixed[column] if isinstance(column, int) else any(network.mixed))
        moves, terms = map(jnp.concatenate, zip(*map(weighed_nodes, range(laws))))
        terms = jnp.where(terms > -1e12, terms, -1e12)
        peak = terms.max(axis=0)
        weights = self.once(jnp.exp(terms - peak[None]))
        mass = weights.sum(axis=0)
        log_density = peak + jnp.log(mass * _WIDER / np.sqrt(2 * np.pi))
        moved = (weights * moves).sum(axis=0) / mass
        left = jnp.minimum((weights * (moves - moved[None]) ** 2).sum(axis=0) / mass, 4 * variance)

        gain = self.once(jnp.where(counted, with_read / variance[None], 0))
        reads_logs = jnp.asarray((network.reads & np.array(network.is_positive)).any(axis=1))[column]
        left = jnp.where(reads_logs, left / (1 + moved / level) ** 2, left)  # as it is scaled back below
        covariance = covariance - gain[:, None] * gain[None] * (variance - left)[None, None]
        found = mean + gain * moved[None], covariance
        if any(network.is_positive):
            found = self.on_log_scale(
                mean, covariance, gain, level, moved, jnp.where(counted & reads_logs, spread - left / level**2, 0)
            )
        return self.counts(found[0]), found[1], earlier + jnp.where(counted, log_density, 0)

    def filtered(self, covariance: Array, prediction: tuple[Array, ...]) -> tuple[Array, Array, Array]:
        covariance = self.sandwich(prediction[1], covariance) + prediction[2]
        return self.observe_all(prediction[0], (covariance + transpose(covariance)) / 2)

    def run(self, index: Array, so_far: Filtered, point: Array | None) -> Filtered:
        predicted, transition, noise, moves, sizes = prediction = self.predict(so_far.mean)
        mean, covariance, log_likelihood = self.filtered(so_far.covariance, prediction)
        mean = mean if point is None else jnp.where(jnp.isnan(point), mean, point)

        def linearised() -> Linearised:
            gaps, slopes, variances = self.stand_in(mean)
            scaled = transpose(finite(jnp.where(self.row.target.seen[:, None], 1 / variances, 0))[:, None] * slopes)
            score, information = self.matvec(scaled, finite(gaps)), self.matmul(scaled, slopes)
            by_counts = transition * (np.array(self.network.is_count) | self.network.is_amount)[None, :, None]
            carried = (self.matmul(by_counts, so_far.covariance) * by_counts).sum(axis=1)
            spreads = jnp.stack([jnp.diagonal(so_far.covariance).T, carried + jnp.diagonal(noise).T])
            responses = moves / (sizes[None] + 1e-300)
            found = Linearised(
                so_far.mean, predicted, mean, transition, noise, spreads, responses, score, information, covariance
            )
            return jax.tree.map(lambda part: part.astype(jnp.float32), found)

        blank = jax.tree.map(lambda stacked: jnp.zeros_like(stacked[0]), so_far.linearised)
        found = log_likelihood, lax.cond(self.twists, linearised, lambda: blank)
        return Filtered(mean, covariance, *store(so_far[2:], index, found))


@stage_on_host
def filter_moments(network: Network, series: Series) -> Filtered:
    """It needs 64-bit arrays enabled. The rows in use may change with no new compiling."""
    once, length, (size, batch) = Once(series.size), len(series.rows.duration), series.mean.shape

    def take_row(index: Array, so_far: Filtered) -> Filtered:
        row, point = fetch((series.rows, series.path), index)
        return _Row(network, series.varying, row, once, series.twists).run(index, so_far, point)

    vector, matrix, by_source = (
        jnp.zeros((length, size, *more, batch), jnp.float32) for more in ((), (size,), (network.noise_sources,))
    )
    blank = Linearised(
        vector, vector, vector, matrix, matrix, jnp.stack([vector] * 2, axis=1), by_source, vector, matrix, matrix
    )
    return lax.fori_loop(
        0, series.size, take_row, Filtered(series.mean, series.covariance, jnp.zeros((length, batch)), blank)
    )


def log_likelihoods(
    network: Network, reversal: Reversal, varying: Array, start: tuple[Array, Array], rows: Rows
) -> Array:
    """[row, batch], from a mean and covariance. It can be differentiated in reverse."""

    def take_row(carry: tuple[Array, Array], row: Rows) -> tuple[tuple[Array, Array], Array]:
        row = row._replace(pieces=row.pieces * (row.duration > 0))
        own = _Row(network, varying, row, Once(row.pieces.max()), False, reversal)
        mean, covariance, log_likelihood = own.filtered(carry[1], own.predict(carry[0]))
        return (mean, covariance), log_likelihood

    return lax.scan(take_row, start, rows)[1]
