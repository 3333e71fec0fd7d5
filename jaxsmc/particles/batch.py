"""From candidates to weighted particles: draw, screen, simulate and weigh one batch.

A batch needs nothing from any other, so threads and processes can each take their own.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from jaxsmc.particles.candidates import Candidates
from jaxsmc.particles.path_sharing import can_share, share_paths
from jaxsmc.particles.row import Row
from jaxsmc.problem.intervals import Interval, unseen
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.runtime.workers import Arrays
from jaxsmc.simulation.costs import Plan
from jaxsmc.simulation.simulator import Accepted, Counts, Simulator, Work
from jaxsmc.weights import effective_size, log_sum, normalise, systematic_counts

_UNSCREENED_SHARE = 0.15  # of the simulations, in case the linear noise likelihood misleads
_SHARING_BLOCK = 128
_NEGLIGIBLE = 1e-2  # of the mean weight


@dataclass
class Harvest:
    """What a batch gives: its particles, and sums."""

    counts: Counts = field(default_factory=Counts)
    particles: Arrays = field(default_factory=dict)  # values, states, log_weights and perhaps parents
    scored: Arrays = field(default_factory=dict)  # the accepted paths' log_weights and scores, for tuning
    log_total: float = -np.inf
    log_squares: float = -np.inf
    log_blind_squares: float = -np.inf  # what `log_squares` would be under blind simulation
    longest_path: int = 0  # the most events in a path that matters
    cells: int = 1
    promising_share: float = 1.0  # the ESS of the linear noise likelihoods, per candidate

    def to_plain(self) -> dict[str, Any]:
        return {**vars(self), "counts": vars(self.counts)}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Harvest":
        return cls(**{**plain, "counts": Counts(**plain["counts"])})


class Recipe:
    """How every batch of one pool is made."""

    def __init__(self, row: Row, plan: Plan) -> None:
        *self.leads, interval = row.interval.legs  # all but the last leg are simulated blind
        if plan.blind_lead:
            self.leads = [
                replace(interval, duration=plan.blind_lead * interval.duration, target=unseen(interval.target))
            ]
            interval = replace(interval, duration=interval.duration - self.leads[0].duration, known_start=None)
        self.interval, self.source, self.plan = interval, row.source, plan
        self.speed, self.max_events, self.tuner = row.speed if plan.coupled else None, row.cap, row.tuner
        self.shared = plan.guided and can_share(row.simulator.system, interval)


class _Paths(NamedTuple):
    drawn: Candidates
    expected: np.ndarray  # the simulations that each candidate was due
    accepted: Accepted
    origins: np.ndarray  # each accepted path's candidate
    log_share: np.ndarray  # and its share of that candidate's weight


class Batch:
    def __init__(self, recipe: Recipe, simulator: Simulator, streams: Streams, log_mean_weight: float) -> None:
        """`log_mean_weight` is that of the earlier batches. It only tells which paths matter."""
        self.recipe, self.plan, self.simulator, self.streams = recipe, recipe.plan, simulator, streams
        self.log_mean_weight, self.harvest = log_mean_weight, Harvest()

    def run(self, count: int, offset: np.ndarray) -> Harvest:
        """Steps (a) to (e) of the paper's algorithm, for `count` particles. `offset` is the resampling's uniform."""
        source, speed, streams = self.recipe.source, self.recipe.speed, self.streams
        drawn = source.resample(streams, count, offset)  # (a) sample parameters and states by their weights
        drawn = source.jitter(streams, drawn, speed)  # (b) shrink the parameters, and add noise
        if speed is not None:
            drawn = source.open_window(streams, drawn, speed)  # (c) the set of speeds that one path stands for
        if paths := self._simulate(drawn):  # (d) simulate, with importance sampling
            self._keep(paths, count)  # (e) weigh each path, give it its speed, and count it towards the ESS
        return self.harvest

    def _simulate(self, drawn: Candidates) -> _Paths | None:
        recipe, plan = self.recipe, self.plan
        for lead in recipe.leads:
            drawn = self._run_lead(lead, drawn, continued=lead is not recipe.leads[0]) if len(drawn.values) else drawn
        if not (size := len(drawn.values)):
            return None
        if plan.screened or plan.repeats > 1:
            expected = self._screen(drawn) if plan.screened else np.full(size, float(plan.repeats))
            runs = systematic_counts(expected, self.streams.uniform())
            chosen = np.flatnonzero(runs)
            # A candidate that was sure to run averages its runs; one that was not stands for those skipped.
            log_share = -np.log(np.where(expected >= 1, runs, expected)[chosen])
            owner, starts = np.repeat(np.arange(len(chosen)), runs[chosen]), drawn.starts.take(chosen, axis=0)
            work = Work(drawn.values.take(chosen, axis=0), starts, owner, starts.take(owner, axis=0))
        else:
            chosen, log_share, expected = np.arange(size), np.zeros(size), np.ones(size)
            work = Work(drawn.values, drawn.starts, chosen, drawn.starts, drawn.half_widths)
        if not len(chosen):
            return None
        key, continued = self.streams.key(), len(chosen) * bool(recipe.leads)
        accepted = self.simulator.advance(
            recipe.interval, plan, work, key, recipe.max_events, recipe.shared, continued, recipe.tuner
        )
        self.harvest.counts.add(accepted.counts)
        self.harvest.cells, owner = accepted.cells, work.owner[accepted.job]
        return _Paths(drawn, expected, accepted, chosen[owner], log_share[owner])

    def _keep(self, paths: _Paths, count: int) -> None:
        drawn, expected, accepted, origins, log_share = paths
        index, particles = self._weigh(drawn, accepted, origins, log_share, count)
        if self.recipe.shared and len(index):
            log_weights = drawn.log_weights + share_paths(
                self.simulator.system, self.recipe.interval, drawn.values, expected, origins, accepted, _SHARING_BLOCK
            )
            index = np.flatnonzero(log_weights > log_weights.max() - 30)
            particles = {
                "values": drawn.values.take(index, axis=0),
                "states": particles["states"][:1].repeat(len(index), axis=0),
                "log_weights": log_weights[index],
            }
        if len(index):
            self.harvest.particles = particles | ({} if drawn.parents is None else {"parents": drawn.parents[index]})

    def _run_lead(self, lead: Interval, drawn: Candidates, continued: bool) -> Candidates:
        """The candidates after the blind part. Each then gets a guide built where its own path has got to."""
        work = Work(drawn.values, drawn.starts, np.arange(len(drawn.values)), drawn.starts)
        key, cap = self.streams.key(), self.recipe.max_events
        accepted = self.simulator.advance(lead, Plan("blind"), work, key, cap, continued=continued * len(work.owner))
        self.harvest.counts.add(accepted.counts)
        parents = None if drawn.parents is None else drawn.parents[accepted.job]
        kept = lead.kept if self.recipe.interval.burns_in else 1
        return Candidates(drawn.values[accepted.job], accepted.states * kept, drawn.log_weights[accepted.job], parents)

    def _screen(self, drawn: Candidates) -> np.ndarray:
        """How many simulations each candidate should get, on average."""
        log_predictive, cost = self.simulator.predict(self.recipe.interval, drawn.values, drawn.starts)
        self.harvest.counts.cost += cost
        promise = drawn.log_weights + log_predictive
        unscreened, fewest = _UNSCREENED_SHARE, len(promise) / 50
        if self.plan.blind_lead:
            # This plan is for rows that are far from Gaussian, so the screen is trusted less.
            promise, unscreened, fewest = 0.75 * promise, 2 * unscreened, 5 * fewest
        size, count = effective_size(promise), len(promise)
        if size == 0:
            return np.full(count, float(self.plan.repeats))
        self.harvest.promising_share = size / count
        runs = self.plan.repeats * max(size, fewest)
        return runs * ((1 - unscreened) * normalise(promise) + unscreened / count)

    def _weigh(
        self, drawn: Candidates, accepted: Accepted, index: np.ndarray, log_share: np.ndarray, count: int
    ) -> tuple[np.ndarray, Arrays]:
        """Note the sums, and give the candidates that have a particle, and those particles."""
        values, speed, harvest = drawn.values.take(index, axis=0), self.recipe.speed, self.harvest
        log_weights = drawn.log_weights[index] + log_share + accepted.log_weight
        if speed is not None and drawn.log_weight_at is not None:
            values = values * np.exp(np.outer(accepted.extras["log_speed"], speed))
            log_weights += drawn.log_weight_at(values)
        else:
            blind_squares = log_weights + drawn.log_weights[index] + accepted.extras["log_density"]
            harvest.log_blind_squares = float(log_sum(blind_squares))
        rows = np.flatnonzero(log_weights > -np.inf)
        if not len(rows):
            return rows, {}
        log_weights, index = log_weights[rows], index[rows]
        if "scores" in accepted.extras:
            harvest.scored = {"log_weights": log_weights, "scores": accepted.extras["scores"][rows]}
        harvest.log_total = float(log_sum(log_weights))
        matters = log_weights > max(self.log_mean_weight, harvest.log_total - np.log(count)) + np.log(_NEGLIGIBLE)
        harvest.longest_path = int(accepted.events[rows[matters]].max(initial=0) / (1 - self.plan.blind_lead))
        if (index[1:] == index[:-1]).any():
            # One particle for each candidate: the sum of its runs' weights, and one run's state by the Gumbel trick.
            firsts = np.flatnonzero(np.diff(index, prepend=-1))
            order = np.lexsort((np.log(-np.log(self.streams.uniform(len(rows)))) - log_weights, index))
            rows, index, log_weights = rows[order[firsts]], index[firsts], np.logaddexp.reduceat(log_weights, firsts)
        harvest.log_squares = float(log_sum(2 * log_weights))
        states = accepted.states.take(rows, axis=0)
        return index, {"values": values.take(rows, axis=0), "states": states, "log_weights": log_weights}
