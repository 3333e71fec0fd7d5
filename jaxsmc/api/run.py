"""One fit from start to finish: the Liu-West pass, then the exact method if it is wanted and affordable."""

import contextlib
import time
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import numpy as np

from jaxsmc.api.checkpoint import Checkpoint, identity
from jaxsmc.errors import FitError, InputError
from jaxsmc.likelihoods.particle_filter import ParticleFilters, run_filters
from jaxsmc.likelihoods.pilots import Stage
from jaxsmc.likelihoods.shared_paths import SharedPaths, shares_paths
from jaxsmc.particles.candidates import Cloud
from jaxsmc.problem.binding import Problem
from jaxsmc.results.estimate import Estimate
from jaxsmc.results.quantities import with_derived
from jaxsmc.results.tables import duration
from jaxsmc.runtime.processes import by_first_process, require_same
from jaxsmc.runtime.progress import Progress
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.runtime.workers import Workers
from jaxsmc.samplers import diagnostics
from jaxsmc.samplers.exact import Draws, ExactMethod, rough_cost
from jaxsmc.samplers.liu_west import Sweep, monte_carlo_errors, take_next_row
from jaxsmc.simulation.costs import Plan
from jaxsmc.simulation.options import Options
from jaxsmc.simulation.simulator import Counts, Simulator
from jaxsmc.weights import effective_size, log_sum, normalise, pareto_k

_UPDATE_NOISE = 0.2  # the variance to allow in the new rows' log likelihood


class Run:
    def __init__(
        self, problem: Problem, streams: Streams, options: Options, workers: Workers, progress: Progress
    ) -> None:
        if not problem.system.varying:
            raise InputError("The model has no unknown parameter. Give at least one a prior under [priors].")
        if workers.processes > 1:
            require_same(lambda: identity(problem, options, streams))
        self.problem, self.streams, self.options, self.progress = problem, streams, options, progress
        problem.check_precision(np.median(problem.prior.sample(Streams(0), 99), axis=0))
        self.simulator = Simulator(problem.system, workers, options.steering)
        self.started = time.perf_counter()
        self.checkpoint: Checkpoint | None = None
        self.sweep = Sweep()
        self.draws: Draws | None = None
        self.exact_cost: float | None = None
        self.notes: list[str] = []

    def use_checkpoint(self, checkpoint: Checkpoint, resume: bool) -> None:
        self.checkpoint = checkpoint
        if state := by_first_process(lambda: checkpoint.read(resume)):
            self.sweep, self.draws = (
                Sweep.from_plain(state["sweep"]),
                state["draws"] and Draws.from_plain(state["draws"]),
            )
            self.simulator.counts, self.exact_cost = Counts(**state["counts"]), state["exact_cost"]
            self.started -= state["seconds"]
        by_first_process(lambda: self.save(force=True))  # an unwritable folder should fail now, not after the work

    def save(self, force: bool = False) -> None:
        if self.checkpoint and (force or self.checkpoint.is_due):
            state = {
                "sweep": self.sweep.to_plain(),
                "draws": self.draws and self.draws.to_plain(),
                "counts": asdict(self.simulator.counts),
            }
            self.checkpoint.write(
                {**state, "exact_cost": self.exact_cost, "seconds": time.perf_counter() - self.started}
            )

    def note(self) -> None:
        self.progress.note(self.simulator.counts.simulations)

    def fit(self) -> Estimate:
        with self.keeping_good_rows():
            self.take_rows()
            return self.exact_estimate() or self.liu_west_estimate()

    @contextlib.contextmanager
    def keeping_good_rows(self) -> Iterator[None]:
        """A FitError raised within carries the estimate up to the last good row."""
        try:
            yield
        except FitError as error:
            self.notes.append(f"The fit stopped early. {error}")
            if not self.sweep.steps:
                raise
            # The row that fails may only be the victim of an earlier one.
            message = " Earlier: ".join([str(error), *diagnostics.outliers(self.problem, self.sweep)])
            raise FitError(message, self.liu_west_estimate()) from None
        finally:
            self.progress.close()

    def take_rows(self) -> None:
        self.progress.begin("Liu-West", len(self.problem.intervals), "row", len(self.sweep.steps))
        while len(self.sweep.steps) < len(self.problem.intervals):
            take_next_row(self.problem, self.simulator, self.streams, self.options, self.sweep, self.note)
            self.progress.reach(len(self.sweep.steps))
            self.save()

    def exact_estimate(self) -> Estimate | None:
        if self.options.method == "liu-west":
            return None
        parts = self.problem, self.simulator, self.options
        likelihood = SharedPaths(*parts) if shares_paths(self.problem) else ParticleFilters(*parts, self.note)
        method = ExactMethod(self.problem, likelihood, self.streams.child("exact"), self.options)
        self.progress.begin("Exact", self.options.ess, "ESS")
        try:
            draws = self.draws or self.prepare_exact(method)
            while draws and not method.is_finished(draws):
                self.draws = draws
                self.save()
                method.add_round(draws)
                self.progress.reach(draws.ess)
                if (cost := len(draws.points) * draws.effort.cost + method.predicted_cost(draws)) > 2 * method.budget:
                    self.exact_cost, draws = cost, None
        except FitError as error:
            if self.options.method == "exact":
                raise
            self.notes.append(f"This is the approximate Liu-West posterior, because the exact method failed. {error}")
            return None
        if draws is None:
            self.notes.append(
                "This is the approximate Liu-West posterior. The exact one would cost about "
                f"{duration(self.exact_cost or 0)} on two cores, over "
                f"the budget of {duration(method.budget)}; to get it, use method exact or raise exact_budget "
                "(--exact-budget)."
            )
            return None
        cloud = Cloud(self.problem.prior.scale.from_free(draws.points), draws.states, draws.log_weights)
        return self.weighted_estimate(cloud, np.arange(len(draws.points)) // draws.block)

    def prepare_exact(self, method: ExactMethod) -> Draws | None:
        """None if the exact method is over budget. Each finer forecast of its cost is dearer than the last."""
        assert self.sweep.cloud is not None
        self.exact_cost = rough_cost(self.problem, self.sweep, self.options)
        if self.exact_cost > 10 * method.budget:
            return None
        draws = method.prepare(self.sweep.cloud)
        if method.predicted_cost(draws) <= method.budget:
            method.calibrate(draws, self.sweep.cloud)
        self.exact_cost = method.predicted_cost(draws)
        return draws if self.exact_cost <= method.budget else None

    def update(self, earlier: Estimate) -> Estimate:
        """Carry on from an earlier estimate, whose rows are the first of this problem's."""
        known = len(earlier.steps)
        start = Cloud(earlier.values, earlier.states, earlier.log_weights)
        self.sweep = Sweep(start, earlier.log_evidence, list(earlier.steps), list(earlier.trail))
        self.simulator.counts = Counts(**earlier.counts)
        self.started -= earlier.seconds
        if earlier.method == "exact" and self.options.method != "liu-west":
            with self.keeping_good_rows():
                self.take_rows()
            cloud = self.reweight(start, known)
            if effective_size(cloud.log_weights) >= self.options.ess / 2:
                return self.weighted_estimate(cloud, earlier.blocks)
        return self.fit()

    def reweight(self, cloud: Cloud, known: int) -> Cloud:
        """Multiply each exact draw's weight by an unbiased likelihood of the new rows, from its hidden state."""
        steps, alive = self.sweep.steps[known:], np.flatnonzero(cloud.log_weights > -np.inf)
        stages = [Stage(Plan(step["proposal"]), step["event_cap"]) for step in steps]
        particles = [
            int(np.clip(len(steps) * step["simulations"] / step["ess"] / _UPDATE_NOISE, 16, 10_000)) for step in steps
        ]
        cost = len(alive) * sum(count * step["cost"] / step["simulations"] for count, step in zip(particles, steps))
        log_weights, states = np.full(len(cloud.values), -np.inf), cloud.states.copy()
        if cost <= self.options.exact_budget:
            streams, intervals = self.streams.child("update"), self.problem.intervals[known:]
            added, states[alive] = run_filters(
                intervals, self.simulator, streams, cloud.values[alive], stages, particles, cloud.states[alive]
            )
            log_weights[alive] = cloud.log_weights[alive] + added
        return Cloud(cloud.values, states, log_weights)

    def liu_west_estimate(self) -> Estimate:
        cloud = self.sweep.cloud
        assert cloud is not None
        shares, evidence_error = monte_carlo_errors(self.sweep)
        by_name = dict(zip(self.problem.system.varying, shares))
        errors = {
            name: float(sd * np.sqrt(by_name.get(name, shares.max())))
            for name, sd in self.sweep.steps[-1]["sd"].items()
        }
        return self.estimate(
            "liu-west", cloud, np.arange(len(cloud.values)), self.sweep.log_evidence, evidence_error, errors
        )

    def weighted_estimate(self, cloud: Cloud, blocks: np.ndarray) -> Estimate:
        """Standard errors by the delta method, over independent blocks of draws."""
        weights, sizes = normalise(cloud.log_weights), np.bincount(blocks)

        def error(terms: np.ndarray) -> float:
            return float(np.sqrt(np.sum(np.bincount(blocks, terms) ** 2) * len(sizes) / (len(sizes) - 1)))

        quantities = {
            name: np.where(weights > 0, values, 0)
            for name, values in with_derived(self.problem.model, cloud.values).items()
        }
        errors = {name: error(weights * (values - weights @ values)) for name, values in quantities.items()}
        log_evidence = float(log_sum(cloud.log_weights) - np.log(len(weights)))
        return self.estimate("exact", cloud, blocks, log_evidence, error(weights - 1 / len(weights)), errors)

    def estimate(
        self,
        method: str,
        cloud: Cloud,
        blocks: np.ndarray,
        log_evidence: float,
        evidence_error: float,
        errors: dict[str, float],
    ) -> Estimate:
        problem, counts = self.problem, self.simulator.counts
        shape, ess = pareto_k(cloud.log_weights), effective_size(cloud.log_weights)
        found = [*problem.notices, *self.notes, *diagnostics.piled_on_bounds(problem, cloud)]
        found += diagnostics.outliers(problem, self.sweep) + diagnostics.stopped_paths(problem, self.sweep, counts)
        found += (
            diagnostics.heavy_tail(shape, ess, len(cloud.values))
            if method == "exact"
            else diagnostics.collapsed_ancestry(problem, self.sweep) + diagnostics.trimmed_weights(self.sweep)
        )
        tolerant = bool(np.any(problem.intervals[0].target.tolerance))
        if tolerant:
            found.append(
                "Exact columns were matched within a tolerance (ABC), so the posterior is approximate and the "
                "evidence is that of a near match."
            )
        fields: dict[str, Any] = {
            "model": problem.model,
            "data": problem.tables,
            "settings": self.options.to_plain(),
            "seed": self.streams.words.tolist(),
            "method": method,
            "approximate": method != "exact" or tolerant,
            "complete": len(self.sweep.steps) == len(problem.intervals),
        }
        return Estimate(
            **fields,
            **vars(cloud),
            blocks=blocks,
            log_evidence=log_evidence,
            log_evidence_se=evidence_error,
            mcse=errors,
            pareto_k=shape,
            exact_cost=self.exact_cost,
            counts=asdict(counts),
            seconds=time.perf_counter() - self.started,
            warnings=found,
            steps=self.sweep.steps,
            trail=self.sweep.trail,
        )
