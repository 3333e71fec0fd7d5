"""The entry points for fitting."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Unpack

import jax

from jaxsmc.api import fitting
from jaxsmc.api.checkpoint import Checkpoint, kept_in
from jaxsmc.api.many import fit_each, overview
from jaxsmc.api.posterior import Posterior, finish, write_run
from jaxsmc.api.run import Run, RunState
from jaxsmc.errors import FitError, InputError, warn_caller
from jaxsmc.models.model import Model
from jaxsmc.problem.binding import bind, tables_from
from jaxsmc.runtime.processes import by_first_process
from jaxsmc.runtime.progress import Progress
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.runtime.workers import Workers
from jaxsmc.simulation.options import FitOptions, Options


def fit(
    key: Any,
    model: Model,
    data: Any,
    ess: int = 1000,
    *,
    progress: bool | None = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    **options: Unpack[FitOptions],
) -> Posterior:
    """The posterior of the model's unknowns.

    Args:
        key: a JAX random key or an integer seed. It fixes the result.
        data: a table from `read_data`, a path, a DataFrame or a dict of arrays. A list of them, or the dict from
            `read_series`, is a set of series that share the unknowns in [priors].
        ess: the effective sample size to reach (the paper's M).
        progress: whether to show a progress bar; by default, in a terminal or a notebook.
        out: a folder for the saved run and its report, and for checkpoints meanwhile. `resume` continues from
            the checkpoint there, which a fit that met its budget leaves; `overwrite` replaces what is there.

    Options:
        method: "auto" (exact, as far as `exact_budget` allows), "exact" or "liu-west".
        likelihood: "auto" (the master equation where it is clearly cheaper), "simulated", "master-equation",
            or "blocks" for the block particle filter, which is approximate.
        blocks: The group that the block filter cuts along, where there are several.
            Asking for Liu-West, a proposal or a tolerance implies "simulated".
        proposal: "auto" (chosen for each row), "blind", "steered" or "guided".
        coupling: whether blind and steered simulations may be coupled over the speed parameter.
        smoothing: the Liu-West bandwidth (the paper's h); by default, Silverman's rule.
        steering: a `Steering`, or just its rule.
        tolerance: match exact columns within this distance (ABC); a number, or a dict by column.
        exact_budget: in modelled seconds on two cores; 300 by default.
        max_simulations: the most for one row; by default 20,000 × ess, or 1,000,000 × ess without the guide.
        max_events: the event cap for one path over one interval; by default it adapts, up to 20 million.

    Raises:
        InputError: for a model, table or option that cannot be used.
        FitError: when the fit cannot finish. Its `posterior` covers the rows up to the last good one.
    """
    settings, streams = Options.from_keywords({"ess": ess, **options}), Streams(key)
    problem = bind(model, tables_from(model, data), settings.tolerance)
    run = Run.of(problem, streams, settings, Workers(), Progress(progress))
    with kept_in(out, problem, settings, streams, resume, overwrite) as (checkpoint, stored):
        posterior = _fit_into(checkpoint, run, stored) if checkpoint else finish(lambda: fitting.fit(run, RunState()))
    warn_caller(posterior.warnings)
    return posterior


def _fit_into(checkpoint: Checkpoint, run: Run, stored: dict[str, Any] | None) -> Posterior:
    run, state, directory = replace(run, checkpoint=checkpoint), RunState(), checkpoint.path.parent
    if stored:
        run, state = run.after(stored["counts"], stored["seconds"]), RunState.from_plain(stored, run.budget)
    by_first_process(lambda: run.save(state, force=True))
    writes = jax.process_index() == 0
    try:
        posterior = finish(lambda: fitting.fit(run, state))
    except FitError as error:
        if error.posterior and writes:
            write_run(error.posterior, directory, report=True)
        raise
    if writes:
        write_run(posterior, directory, report=True)
    if state.may_go_further:
        run.save(state, force=writes)
    else:
        checkpoint.remove()
    return posterior


def fit_many(
    key: Any,
    model: Model,
    datasets: Iterable[Any],
    ess: int = 1000,
    *,
    progress: bool | None = None,
    **options: Unpack[FitOptions],
) -> list[Posterior | FitError]:
    """A separate posterior for each data set, with `fit`'s options. Their simulations share vmapped kernel calls.

    A data set that cannot be fitted, or read, has a `FitError` in its place.
    """
    if isinstance(datasets, str | os.PathLike | Mapping) or hasattr(datasets, "columns"):
        raise InputError(
            "fit_many takes a list of data sets. For a long table, use list(jaxsmc.read_series(path, by).values())."
        )
    settings, streams, given = Options.from_keywords({"ess": ess, **options}), Streams(key), list(datasets)
    results = fit_each(model, given, streams, settings, Progress(progress))
    warn_caller(overview(results))
    return results
