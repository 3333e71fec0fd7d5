"""`jaxsmc update`."""

import json
from pathlib import Path
from typing import Any

import click

from jaxsmc.api.posterior import load_posterior, replace_run, write_run
from jaxsmc.cli.common import (
    json_flag,
    max_events_flag,
    overwrite_flag,
    path_type,
    progress_flag,
    read_table,
    reader_flags,
    seed_flag,
    show,
    tell_where,
)
from jaxsmc.errors import InputError
from jaxsmc.results import storage
from jaxsmc.results.folders import claimed
from jaxsmc.simulation.options import LIKELIHOODS, METHODS, PROPOSALS

_FIT_OPTIONS = "method", "likelihood", "proposal", "exact_budget", "max_events"


@click.command()
@click.argument("directory", metavar="DIR", type=path_type)
@click.argument("data_file", metavar="DATA", type=path_type)
@seed_flag
@click.option("--ess", type=int, metavar="M", help="The effective sample size to reach.  [default: the fit's]")
@click.option("--method", type=click.Choice(METHODS), help="[default: the fit's]")
@click.option("--likelihood", type=click.Choice(LIKELIHOODS), help="[default: the fit's]")
@click.option("--proposal", type=click.Choice(PROPOSALS), help="[default: the fit's]")
@click.option("--exact-budget", type=float, metavar="SECONDS", help="[default: the fit's]")
@max_events_flag
@click.option("--series", metavar="COLUMN", help="The column that names each row's series.  [default: the fit's]")
@click.option("--out", type=path_type, metavar="DIR", help="Save the updated run here.  [default: in place]")
@overwrite_flag
@progress_flag
@json_flag
@reader_flags
def update(
    directory: Path,
    data_file: Path,
    seed: int,
    ess: int | None,
    series: str | None,
    out: Path | None,
    overwrite: bool,
    progress: bool | None,
    as_json: bool,
    **reader: Any,
) -> None:
    """Bring the run saved in DIR up to date. DATA has the new rows alone, or the whole extended table."""
    posterior, own = load_posterior(directory), directory.parent if directory.is_file() else directory
    options = {name: value for name in _FIT_OPTIONS if (value := reader.pop(name)) is not None}
    is_told = series is not None or any(given is not None for given in reader.values())
    rows = read_table(posterior.model, data_file, reader, series) if is_told else data_file
    with claimed(out := out or own):
        is_in_place = directory.resolve() in (out.resolve(), out.resolve() / storage.POSTERIOR_FILE)
        if is_in_place and (out / storage.SCORES_FILE).exists():
            raise InputError(
                f"{out} holds a backtest, whose report would be lost. Save the update elsewhere, with --out."
            )
        storage.check_free(out, overwrite or is_in_place)
        updated = posterior.update(seed, rows, ess=ess, progress=progress, **options)
        show(json.dumps(updated.to_dict()) if as_json else repr(updated))
        report = updated.report()  # the slow part comes before any writing, so that it can be interrupted
        if is_in_place:
            replace_run(updated, out, report)
        else:
            write_run(updated, out, report=False)
            storage.save_report(out, report)
    tell_where(out)
