"""`jaxsmc prior`."""

import io
from pathlib import Path
from typing import Any

import click

import jaxsmc
from jaxsmc.cli.common import check_free, overwrite_flag, path_type, read_table, reader_flags, seed_flag, show
from jaxsmc.results.archive import write_atomically

_FORMATS = ("png", "pdf", "svg")


@click.command()
@click.argument("model_file", metavar="MODEL", type=path_type)
@click.argument("data_file", metavar="DATA", type=path_type)
@click.option("--out", type=path_type, metavar="FILE", default="prior.png", show_default=True, help="The picture.")
@click.option("--runs", type=int, default=400, metavar="N", show_default=True, help="How many draws from the priors.")
@click.option("--series", metavar="COLUMN", help="The column that tells a long table's series apart.")
@overwrite_flag
@seed_flag
@reader_flags
def prior(
    model_file: Path,
    data_file: Path,
    out: Path,
    runs: int,
    series: str | None,
    overwrite: bool,
    seed: int,
    **options: Any,
) -> None:
    """Draw DATA over what MODEL gives under its priors, before any fit."""
    if (kind := out.suffix[1:].lower()) not in _FORMATS:
        raise jaxsmc.InputError(f"--out {out}: end the name in .png, .pdf or .svg.")
    check_free(out, overwrite)
    model, image = jaxsmc.load_model(model_file), io.BytesIO()
    result = jaxsmc.prior_predictive(seed, model, read_table(model, data_file, options, series), runs)
    result.plot().savefig(image, format=kind, dpi=130)
    write_atomically(out, image.getvalue())
    show(repr(result))
    click.echo(f"The picture is {out}", err=True)
