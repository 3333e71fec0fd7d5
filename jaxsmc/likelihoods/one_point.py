"""The likelihood at one parameter vector, of whichever kind, with its standard error."""

import contextlib
import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxsmc.likelihoods import choice
from jaxsmc.likelihoods.block_filter import BlockFilter, variance_of
from jaxsmc.likelihoods.interface import TYPICAL, Typical
from jaxsmc.likelihoods.master_equation import MasterEquation
from jaxsmc.likelihoods.moment_filter import without_moments
from jaxsmc.likelihoods.one_filter import error_of_log, few_survivors, filter_at_point, too_low
from jaxsmc.likelihoods.snapshot_paths import BLOCK, SnapshotEffort
from jaxsmc.likelihoods.state_space import Unserved
from jaxsmc.problem.binding import Problem
from jaxsmc.problem.parts import independent_parts
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.simulation import faults
from jaxsmc.simulation.faults import cut_off
from jaxsmc.simulation.options import Options
from jaxsmc.simulation.simulator import Simulator
from jaxsmc.weights import log_sum

_FEWEST_BLOCKS = 16
_SIMULATIONS_PER_REPEAT = 8
_LONGEST_PILOT = 0.5  # modelled seconds for one estimate


class AtPoint(NamedTuple):
    value: float
    error: float
    warnings: list[str]
    reliable: bool = True
    likelihood: str = choice.SIMULATED
    lost_mass: float | None = None


def at_one_point(
    problem: Problem, simulator: Simulator, streams: Streams, options: Options, values: np.ndarray, count: int
) -> AtPoint:
    choice.check_blocks(problem, options)
    with contextlib.suppress(*([Unserved] if options.likelihood == "auto" else [])):
        if not options.implies_simulation and (
            masters := choice.solve_instead(problem, simulator, options, values[None])
        ):
            return _repeated(choice.solved(problem, simulator, masters, values[None]), streams, options, values, count)
    problem = choice.with_burn_in(problem, values[None])
    approximation = choice.LONG_RUN if problem.model.is_stationary else None
    if problem.model.each or problem.model.snapshots:
        chosen = choice.simulated(problem, simulator, options, use_moments=True)
        found, approximation = _repeated(chosen, streams, options, values, count), chosen.approximation
    elif options.likelihood != choice.BLOCKS:
        found = _filtered(problem, simulator, streams, options, values, count)
    if options.likelihood == choice.BLOCKS or (found.error == np.inf and choice.may_take_blocks(problem, options)):
        chosen = choice.in_blocks(problem, simulator, options)
        found, approximation = _in_blocks(chosen, streams.child("blocks"), values, count), chosen.approximation
    notes = [f"The likelihood is approximate, because {approximation}."] * bool(approximation)
    if problem.model.snapshots:
        counts = simulator.counts
        notes += faults.limit_warnings(counts.capped, counts.overflowed, counts.simulations, "were given no weight")
    warnings = _unreliable(problem.unmet) + found.warnings + notes
    return found._replace(warnings=warnings, reliable=found.reliable and not problem.unmet)


def _filtered(
    problem: Problem, simulator: Simulator, streams: Streams, options: Options, values: np.ndarray, count: int
) -> AtPoint:
    """Each independent part has all the particles."""
    if not (parts := independent_parts(problem, values)):
        found = AtPoint(*filter_at_point(problem, simulator, streams, options, values, count))
        return found._replace(warnings=found.warnings + without_moments(problem))
    each = []
    for number, part in enumerate(parts):
        own, system = streams.child("part", number), part.problem.system
        found = AtPoint(
            *filter_at_point(part.problem, simulator.of(system), own, options, values[part.unknowns], count)
        )
        warnings = [f"{one} That is in the part with {system.observations[0].column}." for one in found.warnings]
        each.append(found._replace(warnings=warnings + without_moments(part.problem)))
    totals, errors, texts, verdicts, *_ = zip(*each)
    return AtPoint(sum(totals), math.hypot(*errors), list(dict.fromkeys(itertools.chain(*texts))), all(verdicts))


def _in_blocks(chosen: choice.Choice, streams: Streams, values: np.ndarray, count: int) -> AtPoint:
    """Two filters, one for each core, whose difference gives the error. Each block's estimates are averaged."""
    assert isinstance(chosen.likelihood, BlockFilter)
    found = chosen.likelihood.runs(streams, np.stack([values, values]), count)
    value = float(np.sum(log_sum(np.array([one.log_likelihoods.sum(axis=0) for one in found]), axis=0) - np.log(2)))
    sizes = np.sum([one.sizes * np.isfinite(one.log_likelihoods) for one in found], axis=0).min(axis=1)
    warnings = few_survivors(chosen.problem.legs, sizes) + _unreliable(cut_off(max(one.stopped for one in found)))
    return AtPoint(value, error_of_log(variance_of(*found) / 2, sizes / 2), warnings, not warnings, chosen.name)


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
        return AtPoint(
            value, np.inf, [_impossible(chosen, values)], chosen.name == choice.MASTER_EQUATION, chosen.name, lost
        )
    error = float(np.exp(totals - value).std() / np.sqrt(max(blocks - 1, 1)))
    warnings = too_low(effort.missed, options) + _unreliable([*effort.unmet, *cut_off(found.truncations.mean())])
    return AtPoint(value, error, warnings, not warnings, chosen.name, lost)


def _unreliable(reasons: Sequence[str]) -> list[str]:
    return [f"UNRELIABLE: the estimate may be wrong, because {'; and '.join(reasons)}."] * bool(reasons)


def _impossible(chosen: choice.Choice, values: np.ndarray) -> str:
    if isinstance(chosen.likelihood, MasterEquation):
        row = int(np.argmin(np.isfinite(chosen.likelihood.solve(values[None], by_row_from=0).log_likelihoods[0])))
        return f"{chosen.problem.intervals[row].place}: this row is impossible at these parameters. Check both."
    return "Some row was never matched, so the estimate is zero. Check the rows and parameters, or raise `simulations`."
