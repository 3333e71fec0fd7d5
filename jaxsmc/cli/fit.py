"""`jaxsmc fit`."""

import importlib.util
import json
import os
import re
import warnings
from pathlib import Path
from typing import Any

import click
import jax

import jaxsmc
from jaxsmc import FitError, InputError, JaxsmcWarning
from jaxsmc.api.fit import announced_fit
from jaxsmc.cli.common import (
    budget_flag,
    ess_flag,
    folder_flags,
    json_flag,
    matching_flags,
    method_flag,
    path_type,
    progress_flag,
    read_table,
    reader_flags,
    seed_flag,
    show,
    tell_where,
)
from jaxsmc.errors import quote, warn_caller
from jaxsmc.results import storage
from jaxsmc.results.archive import write_atomically
from jaxsmc.results.estimate import finite_or_none
from jaxsmc.results.folders import claimed
from jaxsmc.results.tables import as_csv
from jaxsmc.runtime.processes import by_first_process, exchange


@click.command()
@click.argument("model_file", metavar="MODEL", type=path_type)
@click.argument("data_file", metavar="DATA", type=path_type)
@seed_flag
@ess_flag(default=1000)
@method_flag
@budget_flag
@matching_flags
@click.option(
    "--coupling/--no-coupling", default=True, help="Couple blind and steered simulations over the speed parameter."
)
@click.option("--smoothing", type=float, metavar="H", help="The Liu-West bandwidth.  [default: Silverman's rule]")
@click.option("--max-simulations", type=float, metavar="N", help="Liu-West's most simulations for one row.")
@click.option(
    "--series",
    metavar="COLUMN",
    help="Fit each series of a long table; separately, unless the model has [each]. Join two columns as farm+pen.",
)
@click.option("--joint", is_flag=True, help="With --series: the series share one parameter vector.")
@folder_flags
@click.option("--check-step", is_flag=True, help="Fit again with half the model's step, and show what moves.")
@click.option("--distributed", is_flag=True, help="Join the other processes of a SLURM or MPI launch.")
@progress_flag
@json_flag
@reader_flags
def fit(
    model_file: Path,
    data_file: Path,
    seed: int,
    series: str | None,
    joint: bool,
    distributed: bool,
    check_step: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """The posterior of MODEL's unknowns, given the table DATA."""
    if distributed:
        _join_processes()
    if joint and series is None:
        raise InputError("--joint needs --series, to name the column that tells the replicates apart.")
    model = jaxsmc.load_model(model_file)
    joint = joint or (series is not None and bool(model.own_names))
    if check_step and (model.step is None or (series is not None and not joint)):
        raise InputError("--check-step is for one posterior of a model with a `step`. Leave it out.")
    if check_step:
        model.with_half_step()  # so that it is refused before the fit
    data = read_table(model, data_file, options, series)
    if series is not None and not joint:
        if options["out"] is not None:
            by_first_process(lambda: click.get_current_context().with_resource(claimed(options["out"])))
        return _fit_each(seed, model, data, as_json, **options)

    def announce(posterior: jaxsmc.Posterior) -> None:
        warn_caller(posterior.warnings)
        halved = posterior.check_step(seed, progress=options["progress"]) if check_step else None
        if as_json:
            show(json.dumps(posterior.to_dict() | ({"step_shifts": finite_or_none(halved.shifts)} if halved else {})))
        else:
            show("\n\n".join(repr(result) for result in (posterior, halved) if result))

    try:
        announced_fit(seed, model, data, announce, **options)
    except FitError as error:
        if error.posterior is not None:
            show(json.dumps({**error.posterior.to_dict(), "error": str(error)}) if as_json else repr(error.posterior))
        raise
    tell_where(options["out"])


def _fit_each(
    seed: int,
    model: jaxsmc.Model,
    tables: dict[str, Any],
    as_json: bool,
    out: Path | None,
    resume: bool,
    overwrite: bool,
    **options: Any,
) -> None:
    if resume:
        raise InputError("--resume is for one posterior; separate fits of --series keep no checkpoints.")
    # A series' name is the user's text, so only its safe letters reach a path.
    folders = (
        {name: out / f"{number}-{re.sub(r'[^A-Za-z0-9_-]', '_', name)[:40]}" for number, name in enumerate(tables, 1)}
        if out
        else {}
    )
    for folder in (*folders.values(), *([out] if out else [])):
        storage.check_free(folder, overwrite)
    with warnings.catch_warnings(action="ignore", category=JaxsmcWarning):
        results = dict(zip(tables, jaxsmc.fit_many(seed, model, list(tables.values()), **options)))
    described, texts = {}, []
    for name, result in results.items():
        posterior, failure = (
            (result.posterior, {"error": str(result)}) if isinstance(result, FitError) else (result, {})
        )
        described[name] = {**(posterior.to_dict() if posterior else {}), **failure}
        texts.append(f"series {quote(name)}\n" + (f"failed: {result}" if failure else repr(posterior)))
        for text in posterior.warnings if posterior and not failure else ():
            click.echo(f"Warning: series {quote(name)}: {text}", err=True)
        if posterior and folders and jax.process_index() == 0:
            posterior.save(folders[name], overwrite=True)
    if out and jax.process_index() == 0:
        _save_overview(out, next(iter(tables.values())).source, results)
    show(json.dumps({"series": described}) if as_json else "\n\n".join(texts))
    if failed := [quote(name) for name, result in results.items() if isinstance(result, FitError)]:
        raise FitError(
            f"{len(failed)} of {len(results)} series failed: {', '.join(failed)}. The output gives each reason."
        )


def _join_processes() -> None:
    try:
        try:
            jax.distributed.initialize()
        except ValueError:  # JAX knows SLURM and Open MPI by their variables, and asks any other MPI only if told to
            if importlib.util.find_spec("mpi4py") is None:
                raise
            jax.distributed.initialize(cluster_detection_method="mpi4py")
            if jax.process_count() == 1:
                raise ValueError("mpi4py finds no other process") from None
    except (ValueError, RuntimeError, ImportError) as error:
        raise InputError(
            f"--distributed needs a launch by SLURM or MPI ({error}). Any MPI other than Open MPI needs jaxsmc's 'mpi' "
            "extra too."
        ) from None
    # The first exchange makes the transport announce itself on standard output, which is for results alone.
    results = os.dup(1)
    os.dup2(2, 1)
    try:
        exchange(lambda: None)
    finally:
        os.dup2(results, 1)
        os.close(results)


def _save_overview(out: Path, source: str, results: dict[str, Any]) -> None:
    from jaxsmc.results.report import series_report, series_table

    fits = {name: str(fit) if isinstance(fit, FitError) else fit for name, fit in results.items()}
    write_atomically(out / "summary.csv", as_csv(*series_table(fits)).encode())
    storage.save_report(out, series_report(source, fits))
    tell_where(out)
