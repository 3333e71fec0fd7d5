"""`jaxsmc forecast`."""

from pathlib import Path
from typing import Any

import click

from jaxsmc.api.posterior import load_posterior
from jaxsmc.cli.common import (
    check_free,
    deliver,
    parse_settings,
    parse_times,
    path_type,
    paths_flags,
)
from jaxsmc.data.cells import is_number
from jaxsmc.results.tables import as_csv


@click.command()
@click.argument("directory", metavar="DIR", type=path_type)
@click.option("--paths", type=int, default=2000, metavar="N", show_default=True)
@click.option("--each-path", is_flag=True, help="Print the paths themselves, not their summary.")
@click.option("--series", metavar="NAME", help="Of a joint fit: the series to carry on.  [default: the last]")
@click.option("--new", is_flag=True, help="A series not yet seen, which starts as that one did.")
@click.option(
    "--change",
    "changes",
    multiple=True,
    metavar="NAME=VALUE",
    help="For a scenario, as beta=0.7*beta. Repeat for each.",
)
@click.option(
    "--event", "events", multiple=True, metavar="TEXT", help="For a scenario, as 'at 40: S -> V; 500'. Repeat for each."
)
@click.option("--since", metavar="TIME", help="The row from which the paths begin.  [default: the last]")
@click.option("--hub", type=path_type, metavar="FILE", help="Also write the hubverse's quantile format here.")
@paths_flags
def forecast(
    directory: Path,
    times: str,
    seed: int,
    out: Path | None,
    overwrite: bool,
    each_path: bool,
    changes: tuple[str, ...],
    hub: Path | None,
    **options: Any,
) -> None:
    """Forecast from the run saved in DIR, and print a CSV of means and quantiles."""
    check_free(out, overwrite)
    check_free(hub, overwrite)
    posterior = load_posterior(directory)
    if not posterior.complete:
        click.echo(
            f"Warning: the fit stopped early, so the forecast starts from time {posterior.steps[-1]['time']:g}.",
            err=True,
        )
    wanted = parse_times(times)
    paths = posterior.forecast(seed, wanted, changes=parse_settings(changes, "--change"), **options)
    if hub is not None:
        frame = paths.to_hub()
        deliver(as_csv(list(frame.columns), frame.itertuples(index=False)), hub)
    deliver((paths.to_csv if each_path else paths.summary_csv)(with_dates=not is_number(str(wanted[0]))), out)
