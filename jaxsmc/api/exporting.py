"""What ArviZ is given beside the posterior: the prior, and each cell with its replicates and its log likelihood."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxsmc.api.prediction import History, hidden_paths
from jaxsmc.api.refiltering import refiltering
from jaxsmc.api.replicates import Study
from jaxsmc.api.trajectories import Drawn
from jaxsmc.errors import warn_caller
from jaxsmc.kernels.backend import stage_on_host
from jaxsmc.kernels.linearisation import stack
from jaxsmc.kernels.network import Network, Target
from jaxsmc.likelihoods.master_equation import MasterEquation
from jaxsmc.problem.noise import draw_observations
from jaxsmc.results.arviz_export import Cell, require_arviz, to_arviz, true_ess
from jaxsmc.results.estimate import Estimate
from jaxsmc.results.quantities import by_series, series_names, with_derived
from jaxsmc.runtime.random_streams import Streams


@stage_on_host
def _densities(network: Network, states: jax.Array, values: jax.Array, target: Target) -> jax.Array:
    """[column, path]."""
    given = network.split(values) + network.split(target.fixed)
    return stack(network.column_densities(network.split(states), given, target), states)


def _cells(study: Study, drawn: Drawn, position: int) -> Iterator[Cell]:
    """A noisy cell is drawn again about the hidden path. That would only repeat an exact one, so it gets a new run."""
    problem, system, history = drawn.problem, drawn.problem.system, History.of(drawn, position)
    rows, name = problem.units[position].intervals, series_names(problem.tables)[position]
    times, fixed = np.array([row.time for row in rows]), np.array([row.fixed_after for row in rows])
    states, due = (
        system.reals(history.states[:, np.searchsorted(history.times, times)]),
        history.firings.at_rows(times, rows),
    )
    again = draw_observations(
        system.columns, study.streams, system.named(history.values[:, None], fixed, states) | due, states.shape[:2]
    )
    if exact := [column.column for column in system.columns if not column.family]:
        runs = study.run(rows, history.values)
        again |= {column: runs[column] for column in exact}
    values = system.with_weights(history.values).T
    for number, row in enumerate(rows):
        target = (row.opening and not row.duration and row.is_void and row.opening.noisy) or row.target
        delayed: Any = np.reshape([own[:, number] for own in due.values()], (len(due), len(states)))
        with jax.enable_x64(True):
            network, own = system.wide or system.network, states[:, number].T.astype(float)
            densities = np.asarray(_densities(network, own, values, target._replace(delayed=delayed)))
        for place in np.flatnonzero((target.seen | (target.side != 0))[: len(system.columns)]):
            column, value = (
                system.columns[place],
                float(np.where(np.isnan(row.observed), target.value, row.observed)[place]),
            )
            density = densities[place] if column.family else None
            yield Cell(column.column, name, row.time, value, again[column.column][:, number], density)


def _of_each_series(estimate: Estimate, values: np.ndarray, streams: Streams) -> np.ndarray | None:
    """Log likelihoods [draw, series], which are estimates if they are simulated. Each snapshot is a series."""
    again = refiltering(estimate)
    likelihood, effort, rows = again.choice.likelihood, again.effort, again.problem.intervals
    is_solved = isinstance(likelihood, MasterEquation)
    terms = again.choice.smooth.by_row(values) if is_solved else likelihood.estimate(effort, streams, values).terms
    if terms is None or estimate.model.each:
        return terms
    if estimate.model.snapshots:
        return np.repeat(terms / (copies := [row.copies for row in rows]), copies, axis=1)
    return np.add.reduceat(terms, [number for number, row in enumerate(rows) if row.opening], axis=1)


def exported(estimate: Estimate, streams: Streams, key: Any) -> Any:
    """ArviZ takes shuffled draws for independent ones, so it gets no more of them than the true ESS."""
    require_arviz()
    count, model, cells, totals = max(4, int(true_ess(estimate))), estimate.model, list[Cell](), None
    problem = refiltering(estimate).problem
    if model.snapshots or not estimate.complete:
        posterior = estimate.draws(key, count)
        values = np.column_stack([posterior[name] for name in model.parameters])
    else:
        drawn = hidden_paths(estimate, streams, count)
        warn_caller(drawn.warnings)
        values, posterior = (
            drawn.values,
            with_derived(model, drawn.values) | by_series(model, estimate.data, drawn.unit_values),
        )
        study = Study.like(problem, estimate, streams, lambda _: values)
        cells = [cell for position in range(len(problem.tables)) for cell in _cells(study, drawn, position)]
    if estimate.complete and (model.snapshots or (len(problem.tables) > 1 and problem.has_exact_values)):
        totals = _of_each_series(estimate, values, streams)
    return to_arviz(estimate, posterior, with_derived(model, problem.prior.sample(streams, count)), cells, totals)
