"""`jaxsmc forecast`."""

from pathlib import Path
from typing import Any

import click

import jaxsmc
from jaxsmc.cli.common import (
    check_free,
    deliver,
    parse_times,
    path_type,
    paths_flags,
)
from jaxsmc.data.cells import is_number


@click.command()
@click.argument("directory", metavar="DIR", type=path_type)
@click.option("--paths", type=int, default=2000, metavar="N", show_default=True)
@click.option("--each-path", is_flag=True, help="Print the paths themselves, not their summary.")
@click.option("--series", metavar="NAME", help="Of a joint fit: the series to carry on.  [default: the last]")
@click.option("--new", is_flag=True, help="A series not yet seen, which starts as that one did.")
@paths_flags
def forecast(
    directory: Path, times: str, seed: int, out: Path | None, overwrite: bool, each_path: bool, **options: Any
) -> None:
    """Forecast from the run saved in DIR, and print a CSV of means and quantiles."""
    check_free(out, overwrite)
    posterior = jaxsmc.load(directory)
    if not posterior.complete:
        click.echo(
            f"Warning: the fit stopped early, so the forecast starts from time {posterior.steps[-1]['time']:g}.",
            err=True,
        )
    wanted = parse_times(times)
    paths = posterior.forecast(seed, wanted, **options)
    deliver((paths.to_csv if each_path else paths.summary_csv)(with_dates=not is_number(str(wanted[0]))), out)
