"""The entry points for fitting."""

import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Unpack

import jax

from jaxsmc.api import fitting
from jaxsmc.api.checkpoint import kept_in
from jaxsmc.api.many import fit_each, overview
from jaxsmc.api.posterior import Posterior, finish, write_run
from jaxsmc.api.run import Run
from jaxsmc.errors import FitError, InputError, warn_caller
from jaxsmc.models.model import Model
from jaxsmc.problem.binding import bind, tables_from
from jaxsmc.results import storage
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
    """The posterior of a model's unknowns, given the data.

    Args:
        key: A JAX random key, or an integer seed. It fixes the result.
        model: The model, with a prior for each unknown.
        data: A table from `read_data`, a path, a DataFrame or a dict of arrays. A list of them, or the dict from
            `read_series`, is a set of series that share the unknowns in [priors].
        ess: The effective sample size to reach (the paper's M).
        progress: Whether to show a progress bar; by default, in a terminal or a notebook.
        out: A folder for the saved run and its report, and for checkpoints meanwhile.
        resume: Continue from the checkpoint in `out`, which an interrupted fit leaves, or one that met its budget.
        overwrite: Replace what is in `out`.

    Keyword Args:
        method (str): "auto" (exact, as far as `exact_budget` allows), "exact" or "liu-west".
        likelihood (str): "auto" (the model's own choice, or else the master equation where it is clearly cheaper),
            "simulated", "master-equation", or one of two that are approximate: "blocks", the block particle filter,
            and "moments", the moment filter alone. Asking for Liu-West, a proposal or a tolerance implies
            "simulated". A model of flows with no `step` always has "ode".
        blocks (str): The group that the block filter cuts along, where there are several.
        proposal (str): "auto" (chosen for each row), "blind", "steered" or "guided".
        coupling (bool): Whether Liu-West's blind and steered simulations may be coupled over the speed parameter.
        smoothing (float): The Liu-West bandwidth (the paper's h); by default, Silverman's rule.
        steering (Steering): The settings for steered proposals, or just their rule.
        tolerance (float): Match exact columns within this distance (ABC); a number, or a dict by column.
        exact_budget (float): The most work, in modelled seconds on two cores; 300 by default.
        max_simulations (int): Liu-West's most for one row; by default 20,000 × ess, or 10⁶ × ess without the guide.
        max_events (int): The event cap for one path over one interval; by default it adapts, up to 20 million.

    Returns:
        Weighted draws with their diagnostics. Read `reliable` and `warnings` before you use the numbers.

    Raises:
        InputError: For a model, table or option that cannot be used.
        FitError: When the fit cannot finish. Its `posterior` covers the rows up to the last good one.

    Examples:
        >>> posterior = jaxsmc.fit(0, model, "eyam/data.csv")
        >>> posterior.reliable, round(posterior.mean["beta"], 2)
        (True, 0.02)
    """
    posterior = announced_fit(key, model, data, lambda _: None, progress, out, resume, overwrite, ess=ess, **options)
    warn_caller(posterior.warnings)
    return posterior


def announced_fit(
    key: Any,
    model: Model,
    data: Any,
    announce: Callable[[Posterior], None],
    progress: bool | None,
    out: str | os.PathLike[str] | None,
    resume: bool,
    overwrite: bool,
    **options: Any,
) -> Posterior:
    """`fit`, which gives `announce` the posterior once it is saved, and before the slow work of the report."""
    settings, streams = Options.from_keywords(options), Streams(key)
    problem = bind(model, tables_from(model, data), settings.tolerance)
    run = Run.of(problem, streams, settings, Workers(), Progress(progress))
    with kept_in(out, problem, settings, streams, resume, overwrite) as (checkpoint, stored):
        run, state = run.kept_in(checkpoint, stored)
        directory = checkpoint.path.parent if checkpoint and jax.process_index() == 0 else None
        try:
            posterior = finish(lambda: fitting.fit(run, state))
        except FitError as error:
            if error.posterior and directory:
                write_run(error.posterior, directory, report=True)
            raise
        if directory:
            write_run(posterior, directory, report=False)
        announce(posterior)
        if checkpoint and directory:
            storage.save_report(directory, posterior.report())
            run.save(state, force=True) if state.may_go_further else checkpoint.remove()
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
    """A separate posterior for each data set. Their simulations share kernel calls, under `vmap`.

    Args:
        key: A JAX random key, or an integer seed. It fixes the result.
        model: The model for them all.
        datasets: Tables, each in any form that `fit` takes. They may differ in length, times and missing cells.
        ess: The effective sample size for each.
        progress: Whether to show a progress bar; by default, in a terminal or a notebook.
        **options: Those of `fit`.

    Returns:
        The posteriors, in order. A data set that cannot be read or fitted has a `FitError` in its place.

    Raises:
        InputError: For a model or an option that cannot be used.

    Examples:
        >>> [run.reliable for run in jaxsmc.fit_many(0, model, [early, data], ess=200)]
        [True, True]
    """
    if isinstance(datasets, str | os.PathLike | Mapping) or hasattr(datasets, "columns"):
        raise InputError(
            "fit_many takes a list of data sets. For a long table, use list(jaxsmc.read_series(path, by).values())."
        )
    settings, streams, given = Options.from_keywords({"ess": ess, **options}), Streams(key), list(datasets)
    results = fit_each(model, given, streams, settings, Progress(progress))
    warn_caller(overview(results))
    return results
