"""The likelihood from the master equation, for models whose likely states are few. It has no noise.

The states are cut off at a box, and each row's series after so many terms. A row's truncation is the mass that
either cut has taken, times the largest density that it could have had, over the row's probability. Each limit grows
until its share is negligible.
"""

import copy
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsmc.kernels import master
from jaxsmc.kernels.master_flow import Limits
from jaxsmc.kernels.network import Network
from jaxsmc.likelihoods import burst_stationary
from jaxsmc.likelihoods.interface import Effort, Estimates, Typical
from jaxsmc.likelihoods.master_plan import ROWS_PER_CALL, Call, in_order, make_plan, master_row, packed
from jaxsmc.likelihoods.state_space import StateSpace, Unserved, can_die_out, find_states, likely_box
from jaxsmc.likelihoods.strands import NoGradient, Strand, independent_runs, require_fixed_jumps
from jaxsmc.problem.binding import Problem
from jaxsmc.problem.intervals import Interval, stacked
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.runtime.workers import Workers
from jaxsmc.simulation import faults
from jaxsmc.simulation.burn_in import other_modes
from jaxsmc.simulation.costs import master_cost
from jaxsmc.weights import normalise

NEGLIGIBLE_TRUNCATION = 1e-4  # averaged over the posterior
_AIM = 1e-6  # for the vectors that the box is fitted to
_WIDENING = 1.7
_FIRST_TERMS, _MOST_TERMS = 1500, 400_000  # of one row's series
_FIRST_DEPTH, _MOST_DEPTH = 30.0, 700.0  # the series' tail is under exp(-depth)
_FIRST_COARSENESS, _CLOSE = 0.7, 0.02  # of slices of time; and how little halving it may change the log likelihood
_IMPOSSIBLE = -230.0  # the log of a loss so small that a row with no probability is taken to have none
# Of the fastest rate. A process that can die out is given the law in which it lingers, if it lingers so long.
_RESTART_RATES = {False: 1e-250, True: 1e-13}
_CELLS = 1 << 13  # states × vectors in a call, to stay in cache
_ROW_CELLS = 1 << 17  # rows × vectors in a batch, for memory
_MOST_BAND_CELLS = 3e7  # for the stationary law
_STUCK = 5  # widenings that leave most of the stationary law on the edge


class Solution(NamedTuple):
    """A row for each vector."""

    log_likelihoods: np.ndarray  # [vector, term]
    outside: np.ndarray  # the truncation by the box
    beyond: np.ndarray  # and by the series
    numbers: np.ndarray  # [vector, row]: of a state drawn given the rows so far
    terms: np.ndarray

    @property
    def truncations(self) -> np.ndarray:
        return np.minimum(self.outside + self.beyond, 1)


@dataclass(frozen=True, kw_only=True)
class MasterEffort(Effort):
    box: np.ndarray
    margin: float  # about the box
    most_terms: int
    depth: float
    probes: np.ndarray
    coarseness: float = _FIRST_COARSENESS


@dataclass(frozen=True)
class _Kernel:
    network: Network
    space: StateSpace
    limits: Limits

    def __call__(self, started: Any, varying: jax.Array, rows: master.Rows) -> jax.Array:
        space = jax.tree.map(jnp.asarray, self.space.arrays)
        given = started(lambda start, *values: start.probabilities(space.states, *values)) * space.real[:, None]
        return master.log_probabilities(self.network, space, self.limits, varying, given, rows)


class MasterEquation:
    def __init__(self, problem: Problem, workers: Workers, probes: np.ndarray) -> None:
        """`probes` are a few parameter vectors, with the most typical first."""
        network = problem.system.network
        is_countable = network.steps_at is None and all(network.is_count) and not network.delayed
        if not (is_countable and all(event.burst for event in network.events)):
            raise Unserved("it follows no events, fixed steps, delays or real species")
        if not all(event.burst and event.burst.argument for event in network.events):
            raise Unserved("the size of a burst depends on the state or the time")
        self.problem, self.system, self.workers, self.probes = problem, problem.system, workers, probes
        self.box, self.copies = likely_box(problem, probes), np.array([row.copies for row in problem.intervals])
        self.most_terms, self.depth, self.margin = _FIRST_TERMS, _FIRST_DEPTH, 0.0
        self.coarseness, self.has_bursts = _FIRST_COARSENESS, bool(network.events)
        self._use(1.0, self.box)

    def _use(self, margin: float, box: np.ndarray) -> None:
        if margin != self.margin or (box != self.box).any():
            room = np.ceil(margin * (6 + 3 * np.sqrt(box[1]))).astype(int)
            self.space = find_states(self.problem, self.probes, np.maximum(box[0] - room, 0), box[1] + room)
            self.margin, self.box, self.restarts = margin, box, dict[bytes, float]()
            self.plan, size = make_plan(self.problem, self.space), len(self.space.arrays.real)
            most = min(_CELLS // size, _ROW_CELLS // len(self.problem.intervals))
            self.batch = int(np.clip(1 << most.bit_length(), 4, 128))
            is_large = (
                size > burst_stationary.MOST_STATES
                if self.has_bursts
                else size * self.space.band * 3 * self.batch > _MOST_BAND_CELLS
            )
            if self.problem.model.is_stationary and is_large:
                raise Unserved(f"the stationary law over {len(self.space.states):,} states would need too much memory")

    @property
    def cost(self) -> float:
        return self.cost_at(self.probes[4:] if len(self.probes) > 4 else self.probes[:1])

    def cost_at(self, values: np.ndarray) -> float:
        """Of one vector like these, in modelled seconds."""
        events = np.median(self._clocks(values)) * self.plan.durations
        terms = np.sum(np.where(events > 0, events + 8 * np.sqrt(events) + 6, 0) + 5)
        size = len(self.space.arrays.real)
        if self.system.network.rate_bounds:  # slices have longer tails, and each leg has a call of its own
            terms = (2 * terms + 150 * np.count_nonzero(events)) / self.coarseness
        terms *= 1 + self.has_bursts * 2 * np.log2(size) / len(self.system.jumps)
        stationary = 15 * size + 1e5 / size if self.has_bursts else 10 + 2 * self.space.band**2
        terms += (
            self.problem.model.is_stationary * stationary * sum(call.opening is not None for call in self.plan.calls)
        )
        return master_cost(self.system, size, terms)

    def _clocks(self, values: np.ndarray) -> np.ndarray:
        """Roughly each vector's fastest total rate."""
        states = self.space.states[np.unique(np.linspace(0, len(self.space.states) - 1, 8).astype(int))]
        rates = self.system.propensities(
            values.repeat(len(states), axis=0), self.plan.calls[0].fixed, np.tile(states, (len(values), 1))
        )
        return np.nan_to_num(np.abs(rates)).sum(axis=1).reshape(len(values), -1).max(axis=1)

    def _call(
        self,
        values: np.ndarray,
        rows: master.Rows,
        size: int,
        given: np.ndarray,
        law: np.ndarray,
        uniforms: np.ndarray,
        backwards: bool = False,
    ) -> Any:
        fields: tuple[Any, ...] = (
            np.int32(size),
            values.T,
            Limits(*np.array([self.most_terms, self.depth, self.coarseness], float)),
            given,
            law,
            uniforms,
        )
        with jax.enable_x64(True):
            solved = master.solve((self.system.network, backwards), self.space.arrays, master.Stretch(*fields, rows))  # type: ignore[call-arg]
        return jax.tree.map(np.asarray, solved)

    def _opening_law(self, call: Call | Interval, values: np.ndarray) -> np.ndarray:
        """Mass on the edge of a stationary law counts as lost."""
        assert call.opening is not None
        arrays, law = self.space.arrays, np.zeros((len(self.space.arrays.real), len(values)))
        varies = set(call.opening.names) & set(self.system.varying)
        states = np.concatenate([self.space.states, self.space.sinks])
        law[: len(states)] = call.opening.probabilities(states, values if varies else values[:1])
        if not self.problem.model.is_stationary:
            return law
        settled, on_edge = self._stationary(values, call.fixed, given := law * arrays.real[:, None])
        law = np.nan_to_num(
            settled * (given.sum(axis=0) - on_edge).clip(1e-9) / np.maximum(settled.sum(axis=0), 1e-300)
        )
        law[-1] = np.nan_to_num(on_edge)
        return law

    def _stationary(self, values: np.ndarray, fixed: np.ndarray, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.has_bursts:
            return burst_stationary.stationary_with_bursts(self.system, self.space, values, fixed, given)
        if (key := fixed.tobytes()) not in self.restarts:
            self.restarts[key] = _RESTART_RATES[can_die_out(self.space, self.system, self.probes, fixed)]
        arguments = self.space.arrays, values.T, self.system.packed(fixed, float), given, self.restarts[key]
        with jax.enable_x64(True):
            settled, on_edge = master.stationary((self.system.network, self.space.band), *arguments)
        return np.asarray(settled), np.asarray(on_edge)

    def _solve_batch(self, values: np.ndarray, streams: Streams | None) -> Solution:
        given = law = np.zeros((len(self.space.arrays.real), len(values)))
        parts, terms, uniforms = [], np.zeros(len(values)), np.zeros((ROWS_PER_CALL, len(values)))
        is_valid = np.ones(len(values), bool)
        for call, rows in zip(self.plan.calls, self.plan.arrays):
            given = self._opening_law(call, values) if call.opening else given
            if streams is None:
                rows = rows._replace(samples=np.zeros(ROWS_PER_CALL, bool))  # type: ignore[arg-type]
            elif rows.samples.any():
                uniforms = streams.uniform(ROWS_PER_CALL, len(values))
            solved = self._call(values, rows, len(call.rows), given, law, uniforms)
            for vector in np.flatnonzero(solved.faults >= 0):
                if not self.problem.wild.excuses(self.system, values[vector]):
                    state = self.space.states[solved.faults[vector]]
                    raise faults.found_invalid(self.system, call.intervals, values[vector], state)
            law, is_valid = solved.law, is_valid & (solved.faults < 0)
            terms = np.maximum(terms, np.where(is_valid, solved.terms, 0))
            parts.append([part[: len(call.rows)] for part in solved[1:5]])
        log_chances, log_peaks, lost, samples = map(np.concatenate, zip(*parts))
        log_chances, log_peaks = (np.where(is_valid, part, -np.inf) for part in (log_chances, log_peaks))
        lost = np.where(is_valid, lost, 0)
        own, noisy = self.plan.own_row, np.flatnonzero(self.plan.noisy_start >= 0)
        log_likelihoods = log_chances[own] * self.copies[:, None]
        log_likelihoods[noisy] += log_chances[self.plan.noisy_start[noisy]]
        with np.errstate(all="ignore"):
            # Beyond the box a density may be higher than any within it.
            log_cuts = np.log(lost) + np.maximum(log_peaks, 0), log_peaks - self.depth
            shares = [np.where(log_chances > -np.inf, np.exp(cut - log_chances), cut > _IMPOSSIBLE) for cut in log_cuts]
            outside, beyond = np.fmin(np.bincount(own, self.copies, len(lost)).clip(1) @ np.array(shares), 1)
        # Near the limit on terms, faster vectors may have been left out.
        beyond = np.where(2 * terms > self.most_terms, 1, beyond)
        numbers = np.where(self.plan.known_end[:, None] < 0, samples[own], self.plan.known_end[:, None])
        return Solution(log_likelihoods.T, outside, beyond, np.minimum(numbers, len(self.space.states) - 1).T, terms)

    def solve(self, values: np.ndarray, streams: Streams | None = None, by_row: bool = False) -> Solution:
        """States are drawn only if `streams` is given. Without `by_row`, there is one term and only the last state."""
        # Vectors of like speed go together, since a batch takes as many terms as its fastest needs.
        order = np.argsort(self._clocks(values))
        batches = order[np.minimum(np.arange(-(-len(values) // self.batch) * self.batch), len(values) - 1)].reshape(
            -1, self.batch
        )
        root = streams and Streams(streams.key())

        def solve_batch(index: int) -> Solution:
            whole = self._solve_batch(values[batches[index]], root and root.child("batch", index))
            totals = whole.log_likelihoods.sum(axis=1, keepdims=True)
            return whole if by_row else whole._replace(log_likelihoods=totals, numbers=whole.numbers[:, -1:].copy())

        found = self.workers.on_cores(solve_batch, range(len(batches)))
        return Solution(*(np.concatenate(parts)[np.argsort(order)] for parts in zip(*found)))

    def by_row(self, values: np.ndarray) -> np.ndarray:
        return self.solve(values, by_row=True).log_likelihoods

    def strands(self) -> list[Strand]:
        require_fixed_jumps(self.system)
        if self.problem.model.is_stationary:
            raise NoGradient("it starts in its stationary law")
        limits: Any = self.most_terms, self.depth / 1.5, self.coarseness
        kernel, runs = (
            _Kernel(self.system.network, self.space, Limits(*limits)),
            [*independent_runs(self.problem.intervals)],
        )
        rows = [in_order(run, self.space) for run in runs]
        waiting = iter(packed(self.system, [row for own in rows for row in own]))
        return [Strand.of(kernel, self.system, run[0], [next(waiting) for _ in own]) for run, own in zip(runs, rows)]

    def refine(self, values: np.ndarray, log_ratios: np.ndarray | None = None) -> bool:
        """Widen for the vectors that matter: those whose likelihood times exp(log_ratios) is not far below the best."""
        began, stuck, has_looked = self._limits, 0, not self.problem.model.is_stationary
        self.probes, is_fine = np.concatenate([self.probes[:4], values[:4]]), False
        while True:
            found = self.solve(values)
            importance = found.log_likelihoods.sum(axis=1) + (0 if log_ratios is None else log_ratios)
            weights = (
                normalise(importance / 3) if np.isfinite(importance).any() else np.full(len(values), 1 / len(values))
            )
            matters = weights > 0.02 * weights.max()
            if 2 * found.terms[matters].max() > self.most_terms:
                if (needed := 4 * found.terms[matters].max()) > _MOST_TERMS:
                    raise Unserved("its fastest reactions fire too many times between rows")
                self.most_terms = int(needed)
            elif weights @ found.outside > _AIM:
                stuck = stuck + 1 if self._mass_on_edge(values[np.argmax(weights)]) > 0.1 else 0
                if stuck == _STUCK or self.margin > 1e4:
                    raise Unserved(self._endless())
                self.probes = np.concatenate([self.probes[:4], values[np.argsort(-weights * found.outside)[:4]]])
                self._use(self.margin * _WIDENING * (1 + (stuck > 0)), self.box)
            elif weights[matters] @ found.beyond[matters] > _AIM and self.depth < _MOST_DEPTH:
                self.depth = min(1.5 * self.depth, _MOST_DEPTH)
            elif self.system.network.rate_bounds and not is_fine:
                is_fine = self._slices_will_do(values[matters][:4], found.log_likelihoods[matters][:4].sum(axis=1))
            elif not has_looked:
                has_looked = self._hold_other_modes(values[matters])
            else:
                return self._limits != began

    @property
    def _limits(self) -> tuple[float, ...]:
        return self.margin, self.most_terms, self.depth, self.coarseness, len(self.space.states)

    def _slices_will_do(self, values: np.ndarray, totals: np.ndarray) -> bool:
        """If not, they are made finer."""
        finer = copy.copy(self)
        finer.coarseness, finer.most_terms = self.coarseness / 2, 4 * self.most_terms
        with np.errstate(invalid="ignore"):
            will_do = not (np.abs(finer.solve(values).log_likelihoods.sum(axis=1) - totals) > _CLOSE).any()
        if not will_do and self.coarseness < _FIRST_COARSENESS / 100:
            raise Unserved("its rates change too roughly with time")
        self.coarseness = self.coarseness if will_do else finer.coarseness
        return will_do

    def _hold_other_modes(self, values: np.ndarray) -> bool:
        """In a trough between two modes the edge holds no mass, so it cannot show what lies beyond."""
        ends = other_modes(self.problem.openings, values)
        if (ends < self.space.states.min(axis=0)).any() or (ends > self.space.states.max(axis=0)).any():
            both = np.concatenate([self.box, ends])
            self._use(self.margin, np.stack([both.min(axis=0), both.max(axis=0)]))
        return True

    def _mass_on_edge(self, vector: np.ndarray) -> float:
        if not self.problem.model.is_stationary:
            return 0.0
        return 1 - float(self._opening_law(self.problem.intervals[0], np.tile(vector, (self.batch, 1)))[:-1, 0].sum())

    def _endless(self) -> str:
        name = self.system.state_names[int(np.argmax(np.ptp(self.space.states, axis=0)))]
        return (
            f"{name} keeps growing past any bound"
            + ", so there may be no stationary law" * self.problem.model.is_stationary
        )

    def tune(self, earlier: Effort | None, streams: Streams, typical: Typical, affordable: float) -> Effort:
        if earlier:
            self.restore(earlier)
        self.refine(typical.values, typical.log_ratios)
        limits = {
            name: getattr(self, name) for name in ("margin", "box", "most_terms", "depth", "probes", "coarseness")
        }
        return MasterEffort(self.cost_at(typical.values), most_truncation=NEGLIGIBLE_TRUNCATION, **limits)

    def restore(self, effort: Effort) -> None:
        assert isinstance(effort, MasterEffort)
        self.probes, self.most_terms, self.depth = effort.probes, effort.most_terms, effort.depth
        self.coarseness = effort.coarseness
        self._use(effort.margin, effort.box)

    def estimate(
        self,
        effort: Effort,
        streams: Streams,
        values: np.ndarray,
        paths: bool = False,
        log_ratios: np.ndarray | None = None,
    ) -> Estimates:
        self.restore(effort)
        found, traced = self.solve(values, streams), None
        if paths:
            batches = [values[first : first + self.batch] for first in range(0, len(values), self.batch)]
            root = Streams(streams.key())
            traced = np.concatenate(
                self.workers.on_cores(
                    lambda index: self._trace(batches[index], root.child("batch", index)), range(len(batches))
                )
            )
        states = self.space.states[found.numbers[:, -1]] if traced is None else traced[:, -1]
        return Estimates(found.log_likelihoods.sum(axis=1), states, found.truncations, traced)

    def _trace(self, values: np.ndarray, streams: Streams) -> np.ndarray:
        """Filter forwards, and draw backwards."""
        count, space, intervals = len(values), self.space, self.problem.intervals
        values = values[np.minimum(np.arange(self.batch), count - 1)]
        numbers, uniforms = np.arange(len(space.arrays.real))[:, None], np.zeros((ROWS_PER_CALL, self.batch))

        def through(
            interval: Interval, law: np.ndarray, duration: float, target: Any, reset: int = -1, backwards: bool = False
        ) -> np.ndarray:
            row = master_row(interval, master.FROM_GIVEN, reset, 0.0, duration, target, not backwards, False)
            rows = stacked(packed(self.system, [row._replace(jumps=np.float64(20))]), ROWS_PER_CALL)  # type: ignore[arg-type]
            return np.asarray(self._call(values, rows, 1, law, law, uniforms, backwards).law)

        laws, resets = (
            list[np.ndarray](),
            [-1 if row.kept.all() else space.patterns.index(row.kept.tobytes()) for row in intervals],
        )
        for own, reset in zip(intervals, resets):
            if own.known_start is not None:
                law = (numbers == space.number(own.known_start)) * np.ones(self.batch)
            elif own.opening is not None:
                law = self._opening_law(own, values)
                for target in filter(None, (own.opening.conditions, own.opening.noisy)):
                    law = through(own, law, 0.0, target)
            laws.append(law := through(own, law, own.duration, own.target, reset))

        chosen, later = np.zeros((len(intervals), self.batch), int), None
        for index in reversed(range(len(intervals))):
            chances = laws[index]
            if later is not None and later.opening is None and later.known_start is None:
                reach = through(
                    later, (numbers == chosen[index + 1]) * 1.0, later.duration, later.target, backwards=True
                )
                chances = chances * (reach if resets[index + 1] < 0 else reach[space.arrays.resets[resets[index + 1]]])
            edges = np.cumsum(chances, axis=0)
            chosen[index], later = (edges < streams.uniform(self.batch) * edges[-1]).sum(axis=0), intervals[index]
        return space.states[np.minimum(chosen.T[:count], len(space.states) - 1)]
