"""The weighted particles gathered for one row under one plan."""

import math
from typing import Any

import numpy as np

from jaxsmc.kernels.backend import default_layout
from jaxsmc.particles.batch import Batch, Harvest, Recipe
from jaxsmc.particles.candidates import Cloud
from jaxsmc.particles.row import Row
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.runtime.workers import join
from jaxsmc.simulation.costs import Plan
from jaxsmc.simulation.simulator import Counts, Simulator
from jaxsmc.weights import effective_size, flatten_weights, log_sum, normalise, systematic_counts

_ROOM = 8  # particles kept for each unit of ESS asked for
_MOST_TRIMMED, _LARGEST_TRIM = 20, 0.3  # particles; share of the total weight
_FAR_OUT = -200.0  # a row's log likelihood


class Pool:
    """Each candidate gives at most one particle, so the particles are independent and their ESS is honest.

    Where paths can be shared, the cloud handed on uses the far steadier shared weights. The ESS still counts
    each path once.
    """

    def __init__(self, row: Row, plan: Plan) -> None:
        self.row, self.simulator, self.plan, self.room = row, row.simulator, plan, _ROOM * row.options.ess
        self.recipe = Recipe(row, plan)
        self.candidates, self.counts, self.cells = 0, Counts(), 1
        self.promising_share = 1.0  # the ESS of the linear noise likelihoods, per candidate
        self._log_total = self._log_squares = self._log_blind_squares = -np.inf
        self.trimmed = 0.0  # the share of the weight that `trim` removed
        self.tempered = False
        self.longest_path = 0  # the most events in a path that matters
        self._columns: dict[str, np.ndarray] = {}

    @property
    def ess(self) -> float:
        return float(np.exp(2 * self._log_total - self._log_squares)) if self._log_total > -np.inf else 0.0

    @property
    def log_likelihood(self) -> float:
        return float(self._log_total - np.log(self.candidates))

    @property
    def blind_efficiency(self) -> float:
        """The ESS per simulation that blind simulation would give, predicted from these weighted paths."""
        return float(np.exp(2 * self._log_total - self._log_blind_squares) / self.candidates) if self.ess else 0.0

    @property
    def parent_size(self) -> float | None:
        """The effective number of the last row's particles that these descend from."""
        if "parents" not in self._columns:
            return None
        return float(1 / np.sum(np.bincount(self._columns["parents"], normalise(self._columns["log_weights"])) ** 2))

    @property
    def will_do(self) -> bool:
        return self.counts.cost > self.row.allowance and self.ess >= self.row.least_ess

    @property
    def is_far_out(self) -> bool:
        """Whether a noisy row lies so far from the cloud that no other plan could be much better."""
        far = self.row.after_wild or (bool(self.row.longest_path) and self.log_likelihood < _FAR_OUT)
        return far and self.row.is_noisy and self.ess > 0

    def temper(self, ess: float) -> None:
        """Flatten the weights until they have this ESS, so that a wild row leaves a cloud to go on with."""
        self._columns["log_weights"], self.tempered = flatten_weights(self._columns["log_weights"], ess), True

    def trim(self, ess: float) -> bool:
        """Cut the few heaviest weights down to the next, if that gives this ESS and loses little. Say if it did."""
        if self.recipe.shared or len(self._columns.get("log_weights", ())) <= ess + _MOST_TRIMMED:
            return False
        log_weights = self._columns["log_weights"]
        trimmed = np.minimum(log_weights, np.partition(log_weights, -_MOST_TRIMMED - 1)[-_MOST_TRIMMED - 1])
        lost = float(-np.expm1(log_sum(trimmed) - log_sum(log_weights)))
        if lost > _LARGEST_TRIM or effective_size(trimmed) < ess:
            return False
        self._columns["log_weights"], self.trimmed = trimmed, lost
        self._log_squares = 2 * self._log_total - np.log(effective_size(trimmed))
        return True

    def cloud(self) -> Cloud:
        return Cloud(self._columns["values"], self._columns["states"], self._columns["log_weights"])

    def add(self, streams: Streams, count: int) -> None:
        """Try about so many more candidates. How they are cut into batches depends on no count of cores."""
        largest = default_layout().jobs // 4 if self.plan.guided else 2 * default_layout().jobs
        batches = 2 ** max(0, math.ceil(math.log2(count / largest)))
        size, offset = -(-count // batches), streams.uniform()
        root, log_mean_weight = Streams(streams.key()), self.log_likelihood if self.candidates else -np.inf

        def run(simulator: Simulator, index: int) -> dict[str, Any]:
            # With these offsets the batches' resamplings interleave into one systematic sample.
            batch = Batch(
                self.recipe, simulator, streams if batches == 1 else root.child("batch", index), log_mean_weight
            )
            return batch.run(size, (index + offset) / batches).to_plain()

        self.candidates += size * batches
        self._absorb([Harvest.from_plain(one) for one in self.simulator.spread(run, range(batches))])
        if len(self._columns.get("log_weights", ())) > 2 * self.room:
            self._thin(streams)

    def _absorb(self, harvests: list[Harvest]) -> None:
        for one in harvests:
            self.counts.add(one.counts)
            self._log_total = np.logaddexp(self._log_total, one.log_total)
            self._log_squares = np.logaddexp(self._log_squares, one.log_squares)
            self._log_blind_squares = np.logaddexp(self._log_blind_squares, one.log_blind_squares)
            self.longest_path = max(self.longest_path, one.longest_path)
        self.cells = max(one.cells for one in harvests)
        self.promising_share = min(one.promising_share for one in harvests)
        if particles := [columns for columns in (self._columns, *(one.particles for one in harvests)) if columns]:
            self._columns = join(particles)
        if self.row.tuner and (scored := [one.scored for one in harvests if one.scored]):
            self.row.tuner.learn(**join(scored))

    def _thin(self, streams: Streams) -> None:
        """Bound memory without bias: light particles survive by chance, and are made heavier to match."""
        log_weights = self._columns["log_weights"]
        # A wild row may yet be tempered, and then needs more than its heaviest particle.
        floor = min(
            log_sum(log_weights) - np.log(self.room), np.partition(log_weights, -self.room // 8)[-self.room // 8]
        )
        light = log_weights < floor
        kept = ~light
        kept[light] = systematic_counts(np.exp(log_weights[light] - floor), streams.uniform()) > 0
        self._columns["log_weights"] = np.maximum(log_weights, floor)
        self._columns = {name: array[kept] for name, array in self._columns.items()}
