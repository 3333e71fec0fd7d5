"""The weighted particles gathered for one row under one plan."""

from dataclasses import replace

import numpy as np

from jaxsmc.inference.plans import Plan
from jaxsmc.inference.problem import Interval, make_target
from jaxsmc.inference.shared_paths import can_share, share_paths
from jaxsmc.inference.simulator import Accepted, Counts, Simulator, Work
from jaxsmc.inference.sources import Candidates, Cloud, Source
from jaxsmc.inference.streams import Streams
from jaxsmc.results.weights import effective_size, log_sum, normalise, systematic_counts

_UNSCREENED_SHARE = 0.15  # of the simulations, in case the linear noise likelihood misleads
_SHARING_BLOCK = 128
_MOST_TRIMMED, _LARGEST_TRIM = 20, 0.3  # particles; share of the total weight
_NEGLIGIBLE = 1e-2  # of the mean weight


class Pool:
    """Each candidate gives at most one particle, so the particles are independent and their ESS is honest.

    Where paths can be shared, the cloud handed on uses the far steadier shared weights. The ESS still counts
    each path once.
    """

    def __init__(
        self,
        simulator: Simulator,
        interval: Interval,
        source: Source,
        plan: Plan,
        speed: np.ndarray | None,
        max_events: int,
        room: int,
    ) -> None:
        self.simulator, self.source, self.plan = simulator, source, plan
        if plan.blind_lead:
            unseen = make_target(np.full_like(interval.observed, np.nan), np.asarray(interval.target.tolerance))
            self.lead = replace(interval, duration=plan.blind_lead * interval.duration, target=unseen)
            interval = replace(interval, duration=interval.duration - self.lead.duration, known_start=None)
        self.interval = interval
        self.speed, self.max_events, self.room = speed if plan.coupled else None, max_events, room
        self.candidates, self.counts, self.cells = 0, Counts(), 1
        self.promising_share = 1.0  # the ESS of the linear noise likelihoods, per candidate
        self._log_total = self._log_squares = self._log_blind_squares = -np.inf
        self.trimmed = 0.0  # the share of the weight that `trim` removed
        self.longest_path = 0  # the most events in a path that matters
        self.shared = plan.guided and can_share(simulator.system, interval)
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

    def trim(self, ess: float) -> bool:
        """Cut the few heaviest weights down to the next, if that gives this ESS and loses little. Say if it did."""
        if self.shared or len(self._columns.get("log_weights", ())) <= ess + _MOST_TRIMMED:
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
        drawn = self.source.draw(streams, count, self.speed)
        self.candidates += count
        plan = self.plan
        if plan.blind_lead:
            drawn = self._run_lead(streams, drawn)
            count = len(drawn.values)
            if not count:
                return
        if plan.screened or plan.repeats > 1:
            expected = self._screen(drawn) if plan.screened else np.full(count, float(plan.repeats))
            runs = systematic_counts(expected, streams.uniform())
            chosen = np.flatnonzero(runs)
            # A candidate that was sure to run averages its runs; one that was not stands for those skipped.
            log_share = -np.log(np.where(expected >= 1, runs, expected)[chosen])
            owner = np.repeat(np.arange(len(chosen)), runs[chosen])
            work = Work(drawn.values[chosen], drawn.starts[chosen], owner, drawn.starts[chosen][owner])
        else:
            chosen, log_share, expected = np.arange(count), np.zeros(count), np.ones(count)
            work = Work(drawn.values, drawn.starts, chosen, drawn.starts, drawn.half_widths)
        if not len(chosen):
            return
        accepted = self.simulator.advance(
            self.interval,
            plan,
            work,
            streams.key(),
            self.max_events,
            self.shared,
            continued=len(chosen) * (plan.blind_lead > 0),
        )
        self.counts.add(accepted.counts)
        self.cells = accepted.cells
        owner = work.owner[accepted.job]
        index, columns = self._weigh(streams, drawn, accepted, chosen[owner], log_share[owner])
        if self.shared and len(index):
            log_weights = drawn.log_weights + share_paths(
                self.simulator.system, self.interval, drawn.values, expected, chosen[owner], accepted, _SHARING_BLOCK
            )
            index = np.flatnonzero(log_weights > log_weights.max() - 30)
            columns = {
                "values": drawn.values[index],
                "states": columns["states"][np.zeros_like(index)],
                "log_weights": log_weights[index],
            }
        if len(index):
            columns |= {} if drawn.parents is None else {"parents": drawn.parents[index]}
            self._columns = {
                name: np.concatenate([self._columns.get(name, array[:0]), array]) for name, array in columns.items()
            }
            if len(self._columns["log_weights"]) > 2 * self.room:
                self._thin(streams)

    def _run_lead(self, streams: Streams, drawn: Candidates) -> Candidates:
        """The candidates after the blind part. Each then gets a guide built where its own path has got to."""
        work = Work(drawn.values, drawn.starts, np.arange(len(drawn.values)), drawn.starts)
        accepted = self.simulator.advance(self.lead, Plan("blind"), work, streams.key(), self.max_events)
        self.counts.add(accepted.counts)
        parents = None if drawn.parents is None else drawn.parents[accepted.job]
        return Candidates(drawn.values[accepted.job], accepted.states, drawn.log_weights[accepted.job], parents)

    def _screen(self, drawn: Candidates) -> np.ndarray:
        """How many simulations each candidate should get, on average."""
        log_predictive, cost = self.simulator.predict(self.interval, drawn.values, drawn.starts)
        self.counts.cost += cost
        promise = drawn.log_weights + log_predictive
        unscreened, fewest = _UNSCREENED_SHARE, len(promise) / 50
        if self.plan.blind_lead:
            # This plan is for rows that are far from Gaussian, so the screen is trusted less.
            promise, unscreened, fewest = 0.75 * promise, 2 * unscreened, 5 * fewest
        size, count = effective_size(promise), len(promise)
        if size == 0:
            return np.full(count, float(self.plan.repeats))
        self.promising_share = size / count
        runs = self.plan.repeats * max(size, fewest)
        return runs * ((1 - unscreened) * normalise(promise) + unscreened / count)

    def _weigh(
        self, streams: Streams, drawn: Candidates, accepted: Accepted, index: np.ndarray, log_share: np.ndarray
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Add to the sums, and give the candidates that have a particle, and those particles."""
        values = drawn.values[index]
        log_weights = drawn.log_weights[index] + log_share + accepted.log_weight
        if self.speed is not None and drawn.log_weight_at is not None:
            values = values * np.exp(np.outer(accepted.extras["log_speed"], self.speed))
            log_weights += drawn.log_weight_at(values)
        else:
            blind_squares = log_weights + drawn.log_weights[index] + accepted.extras["log_density"]
            self._log_blind_squares = np.logaddexp(self._log_blind_squares, log_sum(blind_squares))
        rows = np.flatnonzero(log_weights > -np.inf)
        if not len(rows):
            return rows, {}
        log_weights = log_weights[rows]
        if self.simulator.tuner and "scores" in accepted.extras:
            self.simulator.tuner.learn(log_weights, accepted.extras["scores"][rows])
        matters = log_weights > np.logaddexp(self._log_total, log_sum(log_weights)) + np.log(
            _NEGLIGIBLE / self.candidates
        )
        self.longest_path = int(
            np.max(accepted.events[rows][matters] / (1 - self.plan.blind_lead), initial=self.longest_path)
        )
        firsts = np.flatnonzero(np.diff(index[rows], prepend=-1))
        if len(firsts) < len(rows):
            # One particle for each candidate: the sum of its runs' weights, and one run's state by the Gumbel trick.
            order = np.lexsort((np.log(-np.log(streams.uniform(len(rows)))) - log_weights, index[rows]))
            rows, log_weights = rows[order[firsts]], np.logaddexp.reduceat(log_weights, firsts)
        self._log_total = np.logaddexp(self._log_total, log_sum(log_weights))
        self._log_squares = np.logaddexp(self._log_squares, log_sum(2 * log_weights))
        return index[rows], {"values": values[rows], "states": accepted.states[rows], "log_weights": log_weights}

    def _thin(self, streams: Streams) -> None:
        """Bound memory without bias: light particles survive by chance, and are made heavier to match."""
        log_weights = self._columns["log_weights"]
        floor = log_sum(log_weights) - np.log(self.room)
        light = log_weights < floor
        kept = ~light
        kept[light] = systematic_counts(np.exp(log_weights[light] - floor), streams.uniform()) > 0
        self._columns["log_weights"] = np.maximum(log_weights, floor)
        self._columns = {name: array[kept] for name, array in self._columns.items()}
