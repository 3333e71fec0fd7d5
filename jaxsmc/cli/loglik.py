"""`jaxsmc loglik`."""

import json
import math
from pathlib import Path
from typing import Any

import click

import jaxsmc
from jaxsmc import FitError
from jaxsmc.cli.common import (
    json_flag,
    matching_flags,
    parse_settings,
    path_type,
    read_table,
    reader_flags,
    seed_flag,
    set_flag,
    show,
)
from jaxsmc.results.estimate import finite_or_none


@click.command()
@click.argument("model_file", metavar="MODEL", type=path_type)
@click.argument("data_file", metavar="DATA", type=path_type)
@set_flag
@click.option("--simulations", type=int, default=1000, metavar="N", show_default=True, help="For each interval.")
@click.option("--series", metavar="COLUMN", help="Sum over the series of a long table.")
@matching_flags
@seed_flag
@json_flag
@reader_flags
def loglik(
    model_file: Path,
    data_file: Path,
    settings: tuple[str, ...],
    seed: int,
    series: str | None,
    as_json: bool,
    **options: Any,
) -> None:
    """The log of an unbiased estimate of the likelihood, at the values given with --set."""
    model = jaxsmc.load_model(model_file)
    data = read_table(model, data_file, options, series)
    result = jaxsmc.log_likelihood(seed, model, data, parse_settings(settings), **options)
    show(
        json.dumps(finite_or_none({"log_likelihood": float(result), **vars(result)}))
        if as_json
        else f"log likelihood: {result!r}"
    )
    if not math.isfinite(result):
        raise FitError("The likelihood estimate is zero; the warning above names the row.")
