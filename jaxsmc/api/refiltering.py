"""Going over the data again at a posterior's own draws, for what its last states cannot tell."""

import contextlib
import functools
import weakref
from dataclasses import replace
from typing import Any

import numpy as np

from jaxsmc.errors import FitError
from jaxsmc.inference.sweep import Sweep, tempered_by_row
from jaxsmc.likelihoods import choice
from jaxsmc.likelihoods.apart import FiltersApart
from jaxsmc.likelihoods.block_filter import BlockFilter
from jaxsmc.likelihoods.interface import Effort, Typical
from jaxsmc.likelihoods.master_equation import MasterEquation
from jaxsmc.likelihoods.normal_states import NormalStates
from jaxsmc.likelihoods.particle_filter import ParticleFilters
from jaxsmc.likelihoods.state_space import Unserved
from jaxsmc.problem.binding import Problem, bind
from jaxsmc.problem.delays import Firings, Periods, leg_edges, reported_times
from jaxsmc.results.estimate import Estimate
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.runtime.workers import Workers
from jaxsmc.simulation.options import Options
from jaxsmc.simulation.simulator import Simulator
from jaxsmc.weights import pick

_VECTORS, _STATES_EACH = 100, 4
_TUNED_ESS, _AFFORDABLE = 200, 1.0  # the work that the filter is tuned for; and modelled seconds for one filter


def _options_of(estimate: Estimate) -> Options:
    unasked = {"proposal": "auto"} if estimate.likelihood == choice.MOMENTS else {}
    return Options.from_keywords({**estimate.settings, "likelihood": estimate.likelihood, "ess": _TUNED_ESS} | unasked)


def history_of(problem: Problem, estimate: Estimate) -> dict[str, Any]:
    """How the posterior narrowed row by row, under the smooth likelihood."""
    if problem.model.each or problem.model.snapshots:
        return Sweep().history
    options, streams = _options_of(estimate), Streams(np.array(estimate.seed, np.uint32)).child("history")
    values = estimate.values[pick(estimate.log_weights, 32, streams)]
    simulator = Simulator(problem.system, Workers(alone=True), options.steering)
    for chosen in choice.choices(problem, simulator, options, values[:4]):
        with contextlib.suppress(Unserved):
            chosen.smooth.refine(values)
            name = choice.MASTER_EQUATION if isinstance(chosen.smooth, MasterEquation) else "moment-filter"
            name = chosen.name if chosen.is_noisy or chosen.name == choice.ODE else name
            return tempered_by_row(problem, chosen.smooth, name, streams, chosen.is_noisy).history
    return Sweep().history


class Refiltering:
    """The likelihood of a problem with an interval for every row, tuned for the posterior. No user's key affects it."""

    def __init__(self, estimate: Estimate) -> None:
        self.options = _options_of(estimate)
        self.problem = bind(estimate.model, estimate.data, self.options.tolerance, every_row=True, counts_derived=True)
        self.values = estimate.values[pick(estimate.log_weights, _VECTORS * _STATES_EACH, Streams(0))]
        self.last_paths: tuple[object, object] = None, None  # what was asked for, and the hidden paths drawn

    @property
    def known_states(self) -> np.ndarray | None:
        """[interval, state], if the data leave nothing hidden."""
        ends, system = [row.known_end for row in self.problem.intervals], self.problem.system
        hidden = any(end is None for end in ends) or len(system.state_names) > len(system.species)
        return None if hidden else np.array(ends)

    @functools.cached_property
    def choice(self) -> choice.Choice:
        problem, options, probes = self.problem, self.options, self.values[:4]
        simulator = Simulator(problem.system, Workers(alone=True), options.steering)
        with contextlib.suppress(*[Unserved] * bool(problem.model.derived_counters)):  # they multiply the states
            chosen = next(choice.choices(problem, simulator, options, probes, "paths"))
            if chosen.name != choice.MOMENTS or isinstance(chosen.likelihood, NormalStates):
                return chosen
        return next(choice.choices(problem, simulator, replace(options, likelihood=choice.SIMULATED), probes, "paths"))

    @functools.cached_property
    def effort(self) -> Effort:
        return self.choice.likelihood.tune(None, Streams(0).child("tuning"), Typical.among(self.values), _AFFORDABLE)

    @functools.cached_property
    def filtered(self) -> dict[tuple[int, int], dict[str, np.ndarray]]:
        """By series and row: draws of the parameters given all the rows, each with a state given the rows up to it.

        Under "due" is what each delay then has on the way to the next row.
        """
        intervals, values = self.problem.intervals, self.values
        if all(row.known_end is not None for row in intervals):
            states = np.broadcast_to(
                [row.known_end for row in intervals], (len(values), len(intervals), len(intervals[0].kept))
            )
        else:
            values, states = self._filter()
        states, due = np.split(states, [len(self.problem.system.state_names)], axis=-1)
        return {
            (interval.series, interval.row): {
                "values": values,
                "states": states[:, n].astype(np.int32),
                "due": due[:, n],
            }
            for n, interval in enumerate(intervals)
        }

    def _filter(self) -> tuple[np.ndarray, np.ndarray]:
        likelihood, effort, streams = self.choice.likelihood, self.effort, Streams(0).child("filtering")
        if isinstance(likelihood, MasterEquation):
            likelihood.restore(effort)
            return self.values, likelihood.space.states[likelihood.solve(self.values, streams, by_row=True).numbers]
        if self.choice.name == choice.ODE:  # the parameters fix the path
            found = likelihood.estimate(effort, streams, self.values, paths=True)
            assert found.paths is not None
            return self.values, _with_due(self.problem, self.values, found.paths)
        assert isinstance(likelihood, ParticleFilters | FiltersApart | BlockFilter | NormalStates)
        alive, states = likelihood.filtered(effort, streams, self.values[:_VECTORS], _STATES_EACH)
        if not alive.any():
            raise FitError("No filter that could be afforded matched every row, so the hidden states are not known.")
        return self.values[:_VECTORS][alive].repeat(_STATES_EACH, axis=0), states[alive].reshape(-1, *states.shape[2:])


def _with_due(problem: Problem, values: np.ndarray, paths: np.ndarray) -> np.ndarray:
    """The states at the rows, each followed by what each delay then has on the way to the next."""
    system, parts, first = problem.system, [], 0
    for unit in problem.units if system.delays else ():
        own, first = paths[:, first : first + len(unit.legs)], first + len(unit.legs)
        counts, times = system.reals(own)[..., list(system.network.delayed)], [row.time for row in unit.intervals]
        fixed, due = np.array([leg.fixed for leg in unit.legs]), np.zeros((len(values), len(times), len(system.delays)))
        for row, leg in enumerate(unit.row_legs[:-1] + 1):
            firings = Firings(system, values, fixed, leg_edges(unit.legs)[: leg + 1], counts[:, :leg])
            for place, delay in enumerate(system.delays):
                period = Periods.ending_at(
                    np.array(times[row + 1 : row + 2]), reported_times(system, delay, unit.intervals)
                )
                due[:, row, place] = firings.ending_in(place, period)[:, 0]
        parts.append(np.concatenate([own[:, unit.row_legs], due], axis=-1))
    return np.concatenate(parts, axis=1) if parts else paths


_KEPT = weakref.WeakKeyDictionary[Estimate, Refiltering]()


def refiltering(estimate: Estimate) -> Refiltering:
    """Kept for as long as the estimate, as tuning may be expensive."""
    if estimate not in _KEPT:
        _KEPT[estimate] = Refiltering(estimate)
    return _KEPT[estimate]
