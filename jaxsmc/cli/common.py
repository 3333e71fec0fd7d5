"""Flags, input and output that several commands share."""

import datetime
import functools
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import jax
import numpy as np

import jaxsmc
from jaxsmc import InputError
from jaxsmc.data.cells import is_number
from jaxsmc.data.dates import DAY
from jaxsmc.errors import quote
from jaxsmc.problem.binding import wanted_headers
from jaxsmc.results.archive import write_atomically
from jaxsmc.simulation.options import LIKELIHOODS, METHODS, PROPOSALS

Command = Callable[..., None]
_READER_OPTIONS = ("time", "delimiter", "decimal", "dayfirst", "encoding", "sheet", "released", "as_of")
_MOST_TIMES = 1_000_000


def _options(*decorators: Callable[[Command], Command]) -> Callable[[Command], Command]:
    return lambda command: functools.reduce(lambda wrapped, decorate: decorate(wrapped), reversed(decorators), command)


path_type = click.Path(path_type=Path)
seed_flag = click.option(
    "--seed", type=click.IntRange(0, 2**64 - 1), default=0, metavar="N", help="Fixes the result.  [default: 0]"
)
json_flag = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
set_flag = click.option(
    "--set",
    "settings",
    multiple=True,
    metavar="NAME=VALUE",
    help="A parameter, constant or initial count. Repeat for each.",
)
overwrite_flag = click.option("--overwrite", is_flag=True, help="Replace existing output.")
max_events_flag = click.option(
    "--max-events", type=float, metavar="N", help="The event cap for one path over one interval."
)
matching_flags = _options(
    click.option(
        "--likelihood",
        type=click.Choice(LIKELIHOODS),
        default="auto",
        show_default=True,
        help="How the likelihood is worked out. blocks and moments are approximate.",
    ),
    click.option("--blocks", metavar="GROUP", help="The group that the block filter cuts along, if there are several."),
    click.option(
        "--proposal",
        type=click.Choice(PROPOSALS),
        default="auto",
        show_default=True,
        help="How simulations are led towards the next row. Each one gives the same posterior.",
    ),
    click.option(
        "--steering", default="local-linear", metavar="RULE", show_default=True, help="The rule for steered proposals."
    ),
    click.option(
        "--tolerance", type=float, default=0.0, help="Match exact columns within this distance (approximate)."
    ),
    max_events_flag,
)
reader_flags = _options(
    click.option("--time", metavar="COLUMN", help="The table's time column."),
    click.option("--delimiter", metavar="CHARACTER", help="The table's separator: a character, 'tab' or 'space'."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The table's decimal mark."),
    click.option("--dayfirst/--monthfirst", default=None, help="The order in dates such as 01/02/2024."),
    click.option("--encoding", metavar="NAME", help="The table's text encoding."),
    click.option("--sheet", metavar="NAME", help="The sheet of an xlsx workbook."),
    click.option("--released", metavar="COLUMN", help="When each row was published.  [default: as_of]"),
    click.option("--as-of", metavar="DATE", help="Read the table as it stood then."),
)
budget_flag = click.option(
    "--exact-budget",
    type=float,
    default=300.0,
    metavar="SECONDS",
    show_default=True,
    help="The most work, in modelled seconds. A fit is exact if that is predicted to cost less.",
)
ess_flag = functools.partial(
    click.option, "--ess", type=int, metavar="M", show_default=True, help="The effective sample size to reach."
)
method_flag = click.option(
    "--method",
    type=click.Choice(METHODS),
    default="auto",
    show_default=True,
    help="auto is exact as far as --exact-budget allows; exact has no budget; liu-west is the paper's method.",
)
progress_flag = click.option(
    "--progress/--no-progress", default=None, help="Show a progress bar.  [default: in a terminal]"
)
folder_flags = _options(
    click.option(
        "--out", type=path_type, metavar="DIR", help="Save the run and an HTML report here, with checkpoints meanwhile."
    ),
    click.option("--resume", is_flag=True, help="Continue from the checkpoint in --out."),
    overwrite_flag,
)
joint_flags = _options(
    click.option("--series", metavar="COLUMN", help="The series of a long table, which share the unknowns."),
    click.option("--joint", is_flag=True, expose_value=False, help="As in fit; here the series are always joint."),
)
paths_flags = _options(
    click.option(
        "--times", required=True, metavar="START:STOP:STEP", help="STOP is included. A list such as 1,2,5 also works."
    ),
    click.option("--covariates", type=path_type, metavar="FILE", help="A table of step functions that the rates use."),
    seed_flag,
    click.option("--out", type=path_type, metavar="FILE", help="Write the CSV here instead of printing it."),
    overwrite_flag,
)


def read_table(model: jaxsmc.Model, path: Path, options: dict[str, Any], series: str | None = None) -> Any:
    """Takes the reader's options out of `options`."""
    settings: dict[str, Any] = {name: options.pop(name) for name in _READER_OPTIONS} | {
        "columns": wanted_headers(model)
    }
    return jaxsmc.read_data(path, **settings) if series is None else jaxsmc.read_series(path, series, **settings)


def parse_settings(settings: tuple[str, ...], flag: str = "--set") -> dict[str, str]:
    pairs = [[part.strip() for part in re.split(r"(?<![=<>!])=(?!=)", setting)] for setting in settings]
    for setting, pair in zip(settings, pairs):
        if len(pair) != 2:
            raise InputError(f"{flag} {quote(setting)}: write NAME=VALUE, and repeat {flag} for each name.")
        if sum(other[0] == pair[0] for other in pairs) > 1:
            raise InputError(f"{flag} gives {quote(pair[0])} twice. Keep one.")
    return {pair[0]: pair[1] for pair in pairs}


def parse_times(text: str, flag: str = "--times") -> Any:
    """Numbers, or dates as they were written."""
    try:
        parts = text.split(":")
        if len(parts) == 1 or re.search(r"[0-9][T ][0-9]{1,2}:", text):
            return [part.strip() for part in text.split(",")]
        if len(parts) == 3 and not is_number(parts[0]):
            first, last = (datetime.datetime.fromisoformat(part) for part in parts[:2])
            return [first + DAY * day for day in parse_times(f"0:{(last - first) / DAY}:{parts[2]}", flag)]
        start, stop, step = map(float, parts)
        if step > 0 and 0 <= (stop - start) / step < _MOST_TIMES and math.isfinite(step):
            times = start + step * np.arange(math.floor((stop - start) / step + 1e-9) + 1)
            return np.array([float(f"{time:.15g}") for time in times.round(12 - math.floor(math.log10(step)))])
    except ValueError:
        pass
    raise InputError(
        f"{flag} {quote(text)}: write START:STOP:STEP, such as 0:10:0.5 or 2024-01-01:2024-03-01:7, with a "
        f"positive step and at most {_MOST_TIMES:,} times."
    )


def check_free(path: Path | None, overwrite: bool) -> None:
    if path is not None and path.exists() and not overwrite:
        raise InputError(f"{path} exists. Choose another name, or use --overwrite.")


def deliver(text: str, out: Path | None) -> None:
    if out is None:
        click.echo(text, nl=False)
    else:
        write_atomically(out, text.encode())


def tell_where(out: Path | None) -> None:
    if out is not None:
        click.echo(f"Saved. The report is {out / 'report.html'}", err=True)


def show(text: str) -> None:
    if jax.process_index() == 0:
        click.echo(text)
