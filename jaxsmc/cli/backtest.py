"""`jaxsmc backtest`."""

import json
from pathlib import Path
from typing import Any

import click

import jaxsmc
from jaxsmc.cli.common import (
    budget_flag,
    ess_flag,
    folder_flags,
    joint_flags,
    json_flag,
    matching_flags,
    method_flag,
    parse_times,
    path_type,
    progress_flag,
    read_table,
    reader_flags,
    seed_flag,
    show,
    tell_where,
)
from jaxsmc.data.cells import is_number


@click.command()
@click.argument("model_file", metavar="MODEL", type=path_type)
@click.argument("data_file", metavar="DATA", type=path_type)
@click.option("--origins", required=True, metavar="START:STOP:STEP", help="The times to forecast from; or a list.")
@click.option("--horizons", required=True, metavar="FIRST:LAST", help="In rows after each origin; or a list, as 1,2,4.")
@click.option("--paths", type=int, default=2000, metavar="N", show_default=True, help="For each forecast.")
@click.option("--known", multiple=True, metavar="NAME", help="A covariate known in advance. Repeat for each.")
@seed_flag
@ess_flag(default=400)
@method_flag
@budget_flag
@matching_flags
@joint_flags
@folder_flags
@progress_flag
@json_flag
@reader_flags
def backtest(
    model_file: Path,
    data_file: Path,
    origins: str,
    horizons: str,
    seed: int,
    series: str | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Forecast DATA from past origins, and score the forecasts against what came."""
    steps = parse_times(horizons + ":1" * (horizons.count(":") == 1), "--horizons")
    steps = [float(step) if is_number(str(step)) else step for step in steps]
    model = jaxsmc.load_model(model_file)
    data = read_table(model, data_file, options, series)
    result = jaxsmc.backtest(seed, model, data, parse_times(origins, "--origins"), steps, **options)
    show(json.dumps(result.to_dict()) if as_json else repr(result))
    tell_where(options["out"])
