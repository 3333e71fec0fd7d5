"""`jaxsmc simulate`."""

from pathlib import Path
from typing import Any

import click

import jaxsmc
from jaxsmc import limits
from jaxsmc.cli.common import (
    check_free,
    deliver,
    max_events_flag,
    parse_settings,
    parse_times,
    path_type,
    paths_flags,
    set_flag,
)


@click.command()
@click.argument("model_file", metavar="MODEL", type=path_type)
@set_flag
@click.option("--paths", type=int, default=1, metavar="N", show_default=True, help="How many paths to simulate.")
@click.option("--observe", is_flag=True, help="Add a draw of each [observe] column.")
@max_events_flag
@paths_flags
def simulate(
    model_file: Path,
    settings: tuple[str, ...],
    times: str,
    seed: int,
    out: Path | None,
    overwrite: bool,
    max_events: Any,
    **options: Any,
) -> None:
    """Simulate MODEL exactly, and print a CSV with a row for each path and time."""
    check_free(out, overwrite)
    cap = limits.DEFAULT_MAX_EVENTS if max_events is None else max_events
    deliver(
        jaxsmc.simulate(
            seed,
            jaxsmc.load_model(model_file),
            parse_settings(settings),
            parse_times(times),
            max_events=cap,
            **options,
        ).to_csv(),
        out,
    )
