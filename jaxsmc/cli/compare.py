"""`jaxsmc compare`."""

import json
from pathlib import Path

import click

import jaxsmc
from jaxsmc.cli.common import json_flag, path_type, show


@click.command()
@click.argument("directories", metavar="DIR...", nargs=-1, required=True, type=path_type)
@json_flag
def compare(directories: tuple[Path, ...], as_json: bool) -> None:
    """Compare saved runs of the same data by their log evidence."""
    result = jaxsmc.compare(directories)
    show(json.dumps({"models": result.rows, "warnings": result.warnings}) if as_json else repr(result))
