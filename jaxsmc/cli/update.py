"""`jaxsmc update`."""

import json
from pathlib import Path
from typing import Any

import click

from jaxsmc.api.posterior import load_posterior, write_run
from jaxsmc.cli.common import (
    json_flag,
    overwrite_flag,
    path_type,
    progress_flag,
    read_table,
    reader_flags,
    seed_flag,
    show,
    tell_where,
)
from jaxsmc.results import storage
from jaxsmc.results.folders import claimed


@click.command()
@click.argument("directory", metavar="DIR", type=path_type)
@click.argument("data_file", metavar="DATA", type=path_type)
@seed_flag
@click.option("--ess", type=int, metavar="M", help="The effective sample size to reach.  [default: the fit's]")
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
    is_told = series is not None or any(one is not None for one in reader.values())
    rows = read_table(posterior.model, data_file, reader, series) if is_told else data_file
    with claimed(out := out or own):
        storage.check_free(out, overwrite or out.resolve() == own.resolve())
        updated = posterior.update(seed, rows, ess=ess, progress=progress)
        write_run(updated, out, report=True)
        (out / storage.CHECKPOINT_FILE).unlink(missing_ok=True)  # resuming it would undo the update
    show(json.dumps(updated.to_dict()) if as_json else repr(updated))
    tell_where(out)
