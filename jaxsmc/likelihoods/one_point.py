"""The likelihood at one parameter vector, of whichever kind, with its standard error."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxsmc.likelihoods import choice
from jaxsmc.likelihoods.apart import FiltersApart
from jaxsmc.likelihoods.block_filter import BlockFilter, variance_of
from jaxsmc.likelihoods.interface import TYPICAL, Typical
from jaxsmc.likelihoods.one_filter import AtPoint, error_of_log, few_survivors, filter_at_point, too_low
from jaxsmc.likelihoods.particle_filter import ParticleFilters
from jaxsmc.likelihoods.snapshot_paths import BLOCK, SnapshotEffort
from jaxsmc.likelihoods.state_space import Unserved
from jaxsmc.problem.binding import Problem
from jaxsmc.problem.renewal import misremembered
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.simulation import faults
from jaxsmc.simulation.faults import cut_off
from jaxsmc.simulation.options import Options
from jaxsmc.simulation.simulator import Simulator
from jaxsmc.weights import log_sum

_FEWEST_BLOCKS = 16
_SIMULATIONS_PER_REPEAT = 8
_LONGEST_PILOT = 0.5  # modelled seconds for one estimate


def at_one_point(
    problem: Problem, simulator: Simulator, streams: Streams, options: Options, values: np.ndarray, count: int
) -> tuple[str, AtPoint]:
    """And the likelihood's name. The next is tried if the master equation does not serve, or a filter collapses."""
    choice.check_likelihood(problem, options)
    for chosen in choice.choices(problem, simulator, options, values[None], "point"):
        with contextlib.suppress(*[Unserved] * (options.likelihood == "auto")):
            found = _by_kind(chosen, streams, options, values, count)
            if found.error < np.inf or chosen.name != choice.SIMULATED:
                break
    unmet, counts = chosen.problem.unmet, simulator.counts
    notes = [f"The likelihood is approximate, because {chosen.approximation}."] * bool(chosen.approximation)
    if problem.model.snapshots or chosen.name == choice.ODE:
        stopped = counts.capped, counts.overflowed, counts.simulations
        notes += faults.limit_warnings(problem.system, *stopped, "were given no weight")
    unmet += tuple(misremembered(problem.model, dict(zip(problem.model.parameters, values)), problem.span))
    warnings = _unreliable(unmet) + found.warnings + notes
    return chosen.name, found._replace(warnings=warnings, reliable=found.reliable and not unmet)


def _by_kind(chosen: choice.Choice, streams: Streams, options: Options, values: np.ndarray, count: int) -> AtPoint:
    match likelihood := chosen.likelihood:
        case ParticleFilters():
            return filter_at_point(likelihood, streams, values, count)
        case FiltersApart():
            return _apart(likelihood, streams, values, count)
        case BlockFilter():
            return _in_blocks(likelihood, streams.child("blocks"), values, count)
    return _repeated(chosen, streams, options, values, count)


def _apart(likelihood: FiltersApart, streams: Streams, values: np.ndarray, count: int) -> AtPoint:
    """Each independent part has all the particles."""
    each, warnings = list[AtPoint](), list[str]()
    for number, (part, filters) in enumerate(zip(likelihood.parts, likelihood.filters)):
        each.append(filter_at_point(filters, streams.child("part", number), values[part.unknowns], count))
        column = part.problem.system.observations[0].column
        warnings += [f"{text} That is in the part with {column}." for text in each[-1].warnings]
    totals, errors, _, verdicts, _ = zip(*each)
    return AtPoint(sum(totals), math.hypot(*errors), warnings, all(verdicts))


def _in_blocks(likelihood: BlockFilter, streams: Streams, values: np.ndarray, count: int) -> AtPoint:
    """Two filters, one for each core, whose difference gives the error. Each block's estimates are averaged."""
    found = likelihood.runs(streams, np.stack([values, values]), count)
    value = float(np.sum(log_sum(np.array([run.log_likelihoods.sum(axis=0) for run in found]), axis=0) - np.log(2)))
    sizes = np.sum([run.sizes * np.isfinite(run.log_likelihoods) for run in found], axis=0).min(axis=1)
    warnings = few_survivors(likelihood.problem.legs, sizes) + _unreliable(cut_off(max(run.stopped for run in found)))
    return AtPoint(value, error_of_log(variance_of(*found) / 2, sizes / 2), warnings, not warnings)


def _repeated(chosen: choice.Choice, streams: Streams, options: Options, values: np.ndarray, count: int) -> AtPoint:
    """The mean of independent estimates, or of one if it has no noise."""
    likelihood, model = chosen.likelihood, chosen.problem.model
    effort = likelihood.tune(None, streams, Typical.at(values, TYPICAL), _LONGEST_PILOT)
    blocks = max(_FEWEST_BLOCKS, count // _SIMULATIONS_PER_REPEAT // effort.block) if model.each else 1
    if isinstance(effort, SnapshotEffort):
        # The bias falls only with the paths in one set, so each has at least as many as were asked for.
        sets = max(4 * effort.blocks, math.ceil(count / BLOCK))
        effort, blocks = replace(effort, blocks=sets), _FEWEST_BLOCKS
    found = likelihood.estimate(effort, streams, values[None].repeat(blocks * effort.block, axis=0))
    totals = log_sum(found.log_likelihoods.reshape(blocks, -1), axis=1) - np.log(effort.block)
    value = float(log_sum(totals) - np.log(blocks))
    lost = float(found.truncations.mean()) if chosen.name == choice.MASTER_EQUATION else None
    if value == -np.inf:
        return AtPoint(value, np.inf, [_impossible(chosen, values)], chosen.name == choice.MASTER_EQUATION, lost)
    error = float(np.exp(totals - value).std() / np.sqrt(max(blocks - 1, 1)))
    warnings = too_low(effort.missed, options) + _unreliable([*effort.unmet, *cut_off(found.truncations.mean())])
    return AtPoint(value, error, warnings, not warnings, lost)


def _unreliable(reasons: Sequence[str]) -> list[str]:
    return [f"UNRELIABLE: the estimate may be wrong, because {'; and '.join(reasons)}."] * bool(reasons)


def _impossible(chosen: choice.Choice, values: np.ndarray) -> str:
    if chosen.likelihood is chosen.smooth:
        row = int(np.argmin(np.isfinite(chosen.smooth.by_row(values[None])[0])))
        return f"{chosen.problem.intervals[row].place}: this row is impossible at these parameters. Check both."
    return "Some row was never matched, so the estimate is zero. Check the rows and parameters, or raise `simulations`."
