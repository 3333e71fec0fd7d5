"""The pure core: fixed-budget SMC steps and the likelihood, for use under `jax.jit`, `jax.vmap` and `lax.scan`.

Nothing here adapts, waits or raises once traced. Trouble comes back as numbers: an ESS, a count of stopped
paths, and a NaN likelihood for an invalid rate.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsmc import limits
from jaxsmc.ensembles import filtering
from jaxsmc.ensembles.systematic import Particles, resample
from jaxsmc.errors import InputError
from jaxsmc.filters.schedule import USUAL
from jaxsmc.inference.liu_west.jitter import default_smoothing, liu_west_kernel
from jaxsmc.kernels import programs
from jaxsmc.kernels.backend import Once, default_layout, with_usual_promotion
from jaxsmc.kernels.jobs import BAD_RATE, FINISHED, Jobs
from jaxsmc.kernels.linear_noise import Grid, Request
from jaxsmc.kernels.network import Target
from jaxsmc.models.evaluation import evaluate
from jaxsmc.models.expressions import Number
from jaxsmc.models.model import Model
from jaxsmc.problem.binding import bind, check_model, tables_from
from jaxsmc.problem.initial_state import score
from jaxsmc.problem.intervals import unseen
from jaxsmc.seeds import jax_key, key_words
from jaxsmc.simulation.options import check_whole
from jaxsmc.simulation.simulator import grid_for


class Start(NamedTuple):
    """What a data set says about its first time."""

    counts: Array  # the initial counts that are plain numbers
    fixed: Array
    target: Target  # noisy values at the start time


class Row(NamedTuple):
    """One interval of a data set, as arrays."""

    duration: Array
    fixed: Array
    target: Target
    grid: Grid
    aim: Target  # for the guide
    kept: Array  # 0 for a counter that restarts
    real: Array  # False for padding


class Series(NamedTuple):
    start: Start
    rows: Row  # stacked along a leading axis


class State(NamedTuple):
    """The weighted particles after some rows."""

    values: Array  # [particle, parameter], in the order of `model.parameters`
    states: Array  # [particle, species]
    log_weights: Array  # their mean is one
    log_evidence: Array


class Info(NamedTuple):
    """What one row took, and how well it went."""

    log_likelihood: Array  # of this row, given the earlier ones
    ess: Array
    stopped: Array  # paths that met the event cap or overflowed
    events: Array


class Core:
    """Liu-West steps and the likelihood as pure functions, with one simulation for each particle and row.

    They work under `jax.jit`, `jax.vmap` and `lax.scan`. They cannot adapt or raise, so check what `step` reports.

    Args:
        model: The model.
        example: A data set with the columns, and the kind of first row, of all that will be used.
        particles: How many particles.
        proposal: "guided" or "blind".
        smoothing: The Liu-West bandwidth (the paper's h); by default, Silverman's rule.
        max_events: The event cap for one path over one interval.

    Raises:
        InputError: For a model with snapshots, a stationary start, delays, real amounts, [each] or [timed].

    Examples:
        >>> core = jaxsmc.Core(model, data)
        >>> value = jax.jit(core.log_likelihood)(jax.random.key(0), {"beta": 0.02, "gamma": 3.2}, core.prepare(data))
        >>> bool(-42 < value < -39)
        True
    """

    def __init__(
        self,
        model: Model,
        example: Any,
        particles: int = 1000,
        *,
        proposal: str = "guided",
        smoothing: float | None = None,
        max_events: int = 100_000,
    ) -> None:
        if proposal not in ("guided", "blind"):
            raise InputError("The core's proposal must be 'guided' or 'blind'.")
        if check_model(model).each or model.snapshots or model.is_stationary:
            raise InputError(
                "The core follows one series from a given start. For [each], snapshots or a stationary start, use fit."
            )
        if model.delays or model.renewals or model.timed or model.real:
            raise InputError("The core takes neither delayed() nor [timed], nor real species. Use fit.")
        problem = bind(model, tables_from(model, example)[:1])
        assert problem.intervals[0].opening is not None
        problem.system.require_unrolled("The core", "Use fit.")
        self.model, self._system, self._prior, self._opening = (
            model,
            problem.system,
            problem.prior,
            problem.intervals[0].opening,
        )
        self.particles = check_whole("particles", particles, 2, 1e7)
        self._max_events = check_whole("max_events", max_events, 1, limits.MAX_EVENTS)
        self._smoothing = default_smoothing(particles, len(model.parameters)) if smoothing is None else smoothing
        self._variant = programs.Variant(
            problem.system.network, default_layout()._replace(tail_lanes=0), guided=proposal == "guided"
        )

    def prepare(self, data: Any, length: int | None = None) -> Series:
        """Turn a data set into arrays, on the host.

        Args:
            data: A table in any form that `fit` takes.
            length: Pad it to so many rows, with rows that change nothing, so that data sets can be stacked.

        Returns:
            Its `start`, for `init`, and its `rows`, stacked for a scan over `step`.

        Raises:
            InputError: If the table is not like the example, or is longer than `length`.
        """
        problem = bind(self.model, tables_from(self.model, data)[:1])
        opening = problem.intervals[0].opening
        assert opening is not None
        plain = {name: entry for name, entry in opening.entries.items() if isinstance(entry, Number)}
        if problem.system is not self._system or set(plain) != {
            name for name, entry in self._opening.entries.items() if isinstance(entry, Number)
        }:
            raise InputError(
                "This data set's columns, or the cells filled in its first row, differ from the example's."
            )
        if opening.conditions is not None:
            raise InputError(
                f"{opening.place}: the core cannot condition on an exact sum at the start time. Empty those cells."
            )
        spare = (length or len(problem.legs)) - len(problem.legs)
        if spare < 0:
            raise InputError(
                f"length is {length}, but the data set has {len(problem.legs)} intervals. Give at least that."
            )
        nothing = unseen(problem.intervals[0].target)
        # The parameters are not known yet, so the guide's grid is sized from the counts.
        rows: list[Any] = [
            (
                np.float32(leg.duration),
                leg.packed,
                leg.target,
                grid_for(leg, self._system, 100 + 5 * np.nansum(np.abs(leg.observed))),
                leg.aim,
                leg.kept,
                np.True_,
            )
            for leg in problem.legs
        ]
        rows += [(np.float32(0), rows[-1][1], nothing, rows[-1][3], nothing, rows[-1][5], np.False_)] * spare
        counts = np.array([evaluate(plain.get(name, Number(0)), {}) for name in self._system.state_names], np.int32)
        start = jax.tree.map(jnp.asarray, (counts, self._system.packed(opening.fixed), opening.noisy or nothing))
        return Series(Start(*start), Row(*jax.tree.map(lambda *leaves: jnp.asarray(np.stack(leaves)), *rows)))

    @with_usual_promotion
    def init(self, key: Array, start: Start) -> State:
        """Draw the particles from the prior.

        Args:
            key: A JAX random key.
            start: The `start` of a prepared data set.

        Returns:
            The particles' `values`, `states` and `log_weights`, and the `log_evidence` so far.
        """
        prior_key, state_key = jax.random.split(jax_key(key_words(key)))
        return self._begin(state_key, self._prior.draw(prior_key, self.particles).astype(jnp.float32), start)

    @with_usual_promotion
    def step(self, key: Array, state: State, row: Row) -> tuple[State, Info]:
        """Resample, jitter, and take in one row with one simulation for each particle.

        Args:
            key: A JAX random key.
            state: The particles, from `init` or the last step.
            row: One of the `rows` of a prepared data set.

        Returns:
            The new particles; and the row's `log_likelihood`, `ess`, `events` and count of `stopped` paths.
        """
        chex.assert_shape(state.values, (self.particles, len(self.model.parameters)))
        chex.assert_rank(row.duration, 0)
        choice_key, jitter_key, path_key = jax.random.split(jax_key(key_words(key)), 3)
        draws, scale = jax.random.uniform(choice_key, (1,), jnp.float32), self._prior.scale
        count = jnp.int32(self.particles)
        *_, parents, log_weights = resample(self._variant.layout, self._as_filter(state), count, draws, Once(count))
        states = state.states * row.kept[None]
        with jax.default_matmul_precision("highest"):  # a GPU would otherwise keep only three digits
            weights = jax.nn.softmax(state.log_weights)
            centres, root = liu_west_kernel(
                scale.to_free(state.values),
                jnp.stack(self._system.network.as_floats(states.T), axis=1),
                weights,
                self._smoothing,
            )
            jittered = scale.from_free(
                centres[parents] + jax.random.normal(jitter_key, centres.shape, jnp.float32) @ root.T
            )
        # Until the first row, the particles are exact draws from the prior, and jitter could only harm them.
        fresh = jnp.all(state.log_weights == state.log_weights[0])
        values = jnp.where(fresh, state.values[parents], jittered).astype(jnp.float32)
        resampled = State(values, states[parents], log_weights + np.float32(np.log(self.particles)), state.log_evidence)
        moved, info = self._advance(path_key, resampled, row)
        return jax.tree.map(lambda new, old: jnp.where(row.real, new, old), moved, state), info

    @with_usual_promotion
    def log_likelihood(self, key: Array, params: Mapping[str, Any], series: Series) -> Array:
        """The log of an unbiased estimate of the likelihood.

        Args:
            key: A JAX random key.
            params: A value for every unknown.
            series: A prepared data set.

        Returns:
            A scalar, which is NaN if any path met a limit or a bad rate.
        """
        start_key, rows_key = jax.random.split(jax_key(key_words(key)))
        vector = jnp.array([params[name] for name in self.model.parameters], jnp.float32)
        first = self._begin(start_key, jnp.broadcast_to(vector, (self.particles, len(vector))), series.start)
        rows, length = series.rows, len(series.rows.duration)
        legs = filtering.Rows(
            rows.duration,
            jnp.full(length, self.particles, jnp.int32),
            rows.fixed,
            rows.target,
            kept=rows.kept > 0,
            restart=jnp.zeros_like(rows.kept),
            guidance=(rows.grid, rows.aim) if self._variant.guided else None,
        )
        sizes = jnp.int32(0), jnp.int32(length), jnp.int32(self._max_events)
        defence = filtering.Defence(*jnp.float32(USUAL))
        filters = filtering.Filters(
            key_words(rows_key), *sizes, defence, vector[:, None], None, self._as_filter(first), legs
        )
        record = filtering.run_filters(self._variant, filters)[1]
        has_failed = record.sums[:, 2:4].any() | (record.fault[:, 1] >= 0).any()
        return jnp.where(has_failed, jnp.nan, first.log_evidence + record.log_likelihoods.sum())

    def _as_filter(self, state: State) -> Particles:
        log_weights = jax.nn.log_softmax(state.log_weights)
        sizes = jnp.int32(self.particles), jnp.zeros(1, jnp.int32)
        return Particles(*sizes, state.states.T, log_weights, jnp.exp(log_weights))

    def _begin(self, key: Array, values: Array, start: Start) -> State:
        states = self._opening.draw_traced(key, values, start.fixed, start.counts)
        return State(
            values, states, *_normalised(score(self._system.network, states, values, start.fixed, start.target))
        )

    def _advance(self, key: Array, state: State, row: Row) -> tuple[State, Info]:
        count, varying, starts = self.particles, state.values.T, state.states.T
        sizes, owner = (
            (jnp.uint32(0), jnp.int32(count), jnp.int32(self._max_events)),
            jnp.arange(count, dtype=jnp.int32),
        )
        jobs = Jobs(key_words(key), *sizes, starts, jnp.full(count, row.duration), owner, varying, row.fixed)
        batch = programs.Batch(jobs, row.target)
        if self._variant.guided:
            request = Request(jnp.int32(count), varying, row.fixed, starts, row.duration, row.aim, row.grid)
            batch = batch._replace(tables=request)
        ends = programs.advance(self._variant, batch)
        log_weights, log_likelihood = _normalised(state.log_weights + ends.log_weight)
        log_likelihood = jnp.where(jnp.any(ends.status >= BAD_RATE), jnp.nan, log_likelihood)
        moved = State(state.values, ends.states.T, log_weights, state.log_evidence + log_likelihood)
        ess = jnp.where(log_likelihood > -jnp.inf, count / jnp.mean(jnp.exp(2 * log_weights)), 0)
        info = Info(log_likelihood, ess, jnp.sum(ends.status != FINISHED), jnp.sum(ends.events.astype(jnp.float32)))
        return moved, info


def _normalised(log_weights: Array) -> tuple[Array, Array]:
    """Weights of mean one, and the log of their mean. If all are zero they become equal, and the log is -inf."""
    log_mean = jax.nn.logsumexp(log_weights) - np.float32(np.log(len(log_weights)))
    return jnp.where(jnp.isfinite(log_mean), log_weights - log_mean, 0), log_mean
