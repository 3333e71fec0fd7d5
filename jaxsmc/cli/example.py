"""`jaxsmc example`."""

import re
from pathlib import Path

import click

from jaxsmc.api.examples import example_files
from jaxsmc.cli.common import (
    check_free,
    overwrite_flag,
    path_type,
)
from jaxsmc.results.archive import write_atomically


@click.command()
@click.argument("name")
@click.argument("directory", metavar="DIR", type=path_type)
@overwrite_flag
def example(name: str, directory: Path, overwrite: bool) -> None:
    """Write DIR/model.toml and DIR/data.csv.

    NAME is eyam, seasonal, ages, cells, delays, line-list, panel, ode, ricker, rt, flusight,
    lotka-volterra, lotka-volterra-prey or repressilator.
    """
    texts = example_files(name)
    files = {directory / file: text.encode() for file, text in texts.items()}
    for path, content in files.items():
        check_free(path, overwrite or (path.is_file() and path.read_bytes() == content))
    for path, content in files.items():
        write_atomically(path, content)
    flags = re.search(r"^# Fit it with( --.*)\.$", texts["model.toml"], re.MULTILINE)
    click.echo(
        f"Fit it with: jaxsmc fit {directory / 'model.toml'} {directory / 'data.csv'}{flags[1] if flags else ''}"
    )
