"""The weighted particles gathered for one row under one proposal."""

import numpy as np

from jaxsmc.ensembles.path_sharing import LEAST_PLACES, block_for
from jaxsmc.inference.cloud import Cloud
from jaxsmc.inference.liu_west.propagator import Propagator
from jaxsmc.inference.liu_west.row import Row
from jaxsmc.problem.intervals import can_share
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.runtime.workers import Arrays, join
from jaxsmc.simulation.proposals import Guided, Proposal
from jaxsmc.simulation.simulator import Counts
from jaxsmc.weights import flatten_weights, log_sum, normalise, systematic_counts

_ROOM = 8  # particles kept for each unit of ESS asked for
_NEGLIGIBLE = 1e-2  # of the mean weight
_FAR_OUT = -200.0  # a row's log likelihood


class Pool:
    """Each candidate gives at most one particle, so the particles are independent and their ESS is honest.

    Where paths can be shared, the cloud handed on uses the far steadier shared weights. The ESS still counts
    each path once.
    """

    def __init__(self, row: Row, proposal: Proposal) -> None:
        self.row, self.simulator, self.proposal, self.room = row, row.simulator, proposal, _ROOM * row.options.ess
        shares = isinstance(proposal, Guided) and can_share(row.simulator.system, row.interval)
        block = shares * max(LEAST_PLACES, block_for(row.options.ess))
        self.propagator = Propagator(row.simulator, row.interval, proposal, row.typical, row.cap, block, row.tuner)
        self.candidates, self.counts = 0, Counts()
        self._log_total = self._log_squares = -np.inf
        self.chance: float | None = None  # of a match, by the guide, if it has been asked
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
    def parent_size(self) -> float | None:
        """The effective number of the last row's particles that these descend from."""
        if "parents" not in self._columns:
            return None
        return float(1 / np.sum(np.bincount(self._columns["parents"], normalise(self._columns["log_weights"])) ** 2))

    @property
    def is_far_out(self) -> bool:
        """Whether a noisy row lies so far from the cloud that no other proposal could be much better."""
        far = self.row.after_wild or (bool(self.row.longest_path) and self.log_likelihood < _FAR_OUT)
        return far and self.row.is_noisy and self.ess > 0

    def temper(self, ess: float) -> None:
        """Flatten the weights until they have this ESS, so that a wild row leaves a cloud to go on with."""
        self._columns["log_weights"], self.tempered = flatten_weights(self._columns["log_weights"], ess), True

    def cloud(self) -> Cloud:
        return Cloud(self._columns["values"], self._columns["states"], self._columns["log_weights"])

    def add(self, streams: Streams, count: int) -> None:
        """Try about so many more candidates."""
        row, speed = self.row, self.row.speed if self.proposal.coupled else None
        found, candidates, counts = self.propagator.run(
            streams, count, row.source.ancestors(self.simulator.workers, speed)
        )
        self.candidates += candidates
        self.counts.add(counts)
        if speed is not None and len(found["values"]):
            values = found["values"] * np.exp(np.outer(found["log_speed"], speed))
            log_weights = found["log_weights"] + row.source.log_weight_at(values, speed)
            moved = found | {"values": values, "log_weights": log_weights, "own": log_weights}
            found = {name: column[log_weights > -np.inf] for name, column in moved.items()}
        if (is_matched := found["own"] > -np.inf).any():
            self._note({name: found[name][is_matched] for name in ("own", "events", "scores") if name in found})
            columns: Arrays = {
                name: found[name] for name in ("values", "states", "log_weights", "parents") if name in found
            }
            self._columns = join([self._columns, columns]) if self._columns else columns
        if len(self._columns.get("log_weights", ())) > 2 * self.room:
            self._thin(streams)

    def _note(self, own: Arrays) -> None:
        log_weights = own["own"].astype(float)
        weights = np.exp(log_weights - (peak := log_weights.max()))
        self._log_total = np.logaddexp(self._log_total, peak + np.log(weights.sum()))
        self._log_squares = np.logaddexp(self._log_squares, 2 * peak + np.log(np.square(weights).sum()))
        longest = own["events"][log_weights > self.log_likelihood + np.log(_NEGLIGIBLE)].max(initial=0)
        self.longest_path = max(self.longest_path, int(longest))
        if self.row.tuner and "scores" in own:
            self.row.tuner.learn(log_weights, own["scores"])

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
        self._columns = {name: array.T.compress(kept, axis=-1).T for name, array in self._columns.items()}
