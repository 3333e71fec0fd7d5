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
from jaxsmc.errors import InputError
from jaxsmc.results.archive import write_atomically
from jaxsmc.results.tables import as_csv

_HUB_OPTIONS = "reference_date", "target", "columns", "samples", "tasks"


@click.command()
@click.argument("directory", metavar="DIR", type=path_type)
@click.option("--paths", type=int, default=2000, metavar="N", show_default=True, help="How many paths to draw.")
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
@click.option("--hub", type=path_type, metavar="FILE", help="Also write a hub's table here, as CSV or .parquet.")
@click.option("--reference-date", metavar="DATE", help="For --hub: what horizons count from.  [default: the last row]")
@click.option("--target", metavar="NAME", help="For --hub: the target's name.  [default: the column's]")
@click.option(
    "--hub-column", "columns", multiple=True, metavar="NAME=VALUE", help="For --hub: one more. Repeat for each."
)
@click.option("--samples", type=int, default=0, metavar="N", help="For --hub: paths to write beside the quantiles.")
@click.option("--tasks", type=path_type, metavar="FILE", help="For --hub: the tasks.json that the table must meet.")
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
    for_hub = {name: value for name in _HUB_OPTIONS if (value := options.pop(name))}
    if for_hub and hub is None:
        raise InputError(
            "--reference-date, --target, --hub-column, --samples and --tasks are for a hub's table. Add --hub FILE."
        )
    posterior = load_posterior(directory)
    if not posterior.complete:
        click.echo(
            f"Warning: the fit stopped early, so the forecast starts from time {posterior.steps[-1]['time']:g}.",
            err=True,
        )
    wanted = parse_times(times)
    paths = posterior.forecast(seed, wanted, changes=parse_settings(changes, "--change"), **options)
    if hub is not None:
        for_hub["columns"] = parse_settings(for_hub.get("columns", ()), "--hub-column")
        frame = paths.to_hub(**for_hub)
        is_parquet, rows = hub.suffix.lower() == ".parquet", frame.itertuples(index=False)
        write_atomically(hub, frame.to_parquet(index=False) if is_parquet else as_csv(list(frame), rows).encode())
    deliver((paths.to_csv if each_path else paths.summary_csv)(with_dates=not is_number(str(wanted[0]))), out)
