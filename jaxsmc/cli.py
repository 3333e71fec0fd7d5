"""The command line. Results go to standard output; progress and warnings go to standard error."""

import contextlib
import functools
import json
import math
import os
import re
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import jax
import numpy as np

import jaxsmc
from jaxsmc import FitError, InputError, JaxsmcWarning, limits
from jaxsmc.errors import quote
from jaxsmc.inference.example_data import example_files
from jaxsmc.inference.options import METHODS, PROPOSALS
from jaxsmc.inference.problem import wanted_columns
from jaxsmc.inference.processes import exchange
from jaxsmc.results import storage
from jaxsmc.results.archive import write_atomically
from jaxsmc.results.estimate import finite_or_none

Command = Callable[..., None]
_READER_OPTIONS = ("time", "delimiter", "decimal", "dayfirst", "encoding", "sheet")
_MOST_TIMES = 1_000_000


def _options(*decorators: Callable[[Command], Command]) -> Callable[[Command], Command]:
    return lambda command: functools.reduce(lambda wrapped, decorate: decorate(wrapped), reversed(decorators), command)


_path = click.Path(path_type=Path)
_seed = click.option(
    "--seed", type=click.IntRange(0, 2**64 - 1), default=0, metavar="N", help="Fixes the result.  [default: 0]"
)
_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
_set = click.option(
    "--set",
    "settings",
    multiple=True,
    metavar="NAME=VALUE",
    help="A parameter, constant or initial count. Repeat for each.",
)
_overwrite = click.option("--overwrite", is_flag=True, help="Replace existing output.")
_max_events = click.option(
    "--max-events", type=float, metavar="N", help="The event cap for one path over one interval."
)
_matching = _options(
    click.option("--proposal", type=click.Choice(PROPOSALS), default="auto", show_default=True),
    click.option(
        "--steering", default="local-linear", metavar="RULE", show_default=True, help="The rule for steered proposals."
    ),
    click.option(
        "--tolerance", type=float, default=0.0, help="Match exact columns within this distance (approximate)."
    ),
    _max_events,
)
_reader = _options(
    click.option("--time", metavar="COLUMN", help="The table's time column."),
    click.option("--delimiter", metavar="CHARACTER", help="The table's separator: a character, 'tab' or 'space'."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The table's decimal mark."),
    click.option("--dayfirst/--monthfirst", default=None, help="The order in dates such as 01/02/2024."),
    click.option("--encoding", metavar="NAME", help="The table's text encoding."),
    click.option("--sheet", metavar="NAME", help="The sheet of an xlsx workbook."),
)
_paths_output = _options(
    click.option(
        "--times", required=True, metavar="START:STOP:STEP", help="STOP is included. A list such as 1,2,5 also works."
    ),
    click.option("--covariates", type=_path, metavar="FILE", help="A table of step functions that the rates use."),
    _seed,
    click.option("--out", type=_path, metavar="FILE", help="Write the CSV here instead of printing it."),
    _overwrite,
)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(jaxsmc.__version__, prog_name="jaxsmc")
def commands() -> None:
    """Bayesian inference for Markov jump processes, from counts taken at discrete times."""


@commands.command()
@click.argument("name")
@click.argument("directory", metavar="DIR", type=_path)
@_overwrite
def example(name: str, directory: Path, overwrite: bool) -> None:
    """Write DIR/model.toml and DIR/data.csv.

    NAME is eyam, lotka-volterra, lotka-volterra-prey or repressilator.
    """
    files = {directory / file: text.encode() for file, text in example_files(name).items()}
    for path, content in files.items():
        _check_free(path, overwrite or (path.is_file() and path.read_bytes() == content))
    for path, content in files.items():
        write_atomically(path, content)
    click.echo(f"Fit it with: jaxsmc fit {' '.join(map(str, files))}")


@commands.command()
@click.argument("model_file", metavar="MODEL", type=_path)
@click.argument("data_file", metavar="DATA", type=_path)
@_seed
@click.option(
    "--ess", type=int, default=1000, metavar="M", show_default=True, help="The effective sample size to reach."
)
@click.option("--method", type=click.Choice(METHODS), default="auto", show_default=True)
@click.option(
    "--exact-budget",
    type=float,
    default=300.0,
    metavar="SECONDS",
    show_default=True,
    help="Method auto is exact when that is predicted to cost less.",
)
@_matching
@click.option(
    "--coupling/--no-coupling", default=True, help="Couple blind and steered simulations over the speed parameter."
)
@click.option("--smoothing", type=float, metavar="H", help="The Liu-West bandwidth.  [default: Silverman's rule]")
@click.option("--max-simulations", type=float, metavar="N", help="The most simulations for one row.")
@click.option("--series", metavar="COLUMN", help="Fit each series of a long table separately.")
@click.option("--joint", is_flag=True, help="With --series: the series share one parameter vector.")
@click.option(
    "--out", type=_path, metavar="DIR", help="Save the run and an HTML report here, with checkpoints meanwhile."
)
@click.option("--resume", is_flag=True, help="Continue from the checkpoint in --out.")
@_overwrite
@click.option("--distributed", is_flag=True, help="Join the other processes of a SLURM or MPI launch.")
@click.option("--progress/--no-progress", default=None, help="Show a progress bar.  [default: in a terminal]")
@_json
@_reader
def fit(
    model_file: Path,
    data_file: Path,
    seed: int,
    series: str | None,
    joint: bool,
    distributed: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """The posterior of MODEL's unknowns, given the table DATA."""
    if distributed:
        _join_processes()
    if joint and series is None:
        raise InputError("--joint needs --series, to name the column that tells the replicates apart.")
    model = jaxsmc.load_model(model_file)
    data = _read(model, data_file, options, series)
    if series is not None and not joint:
        return _fit_each(seed, model, data, as_json, **options)
    try:
        posterior = jaxsmc.fit(seed, model, list(data.values()) if joint else data, **options)
    except FitError as error:
        if error.posterior is not None:
            _show(json.dumps({**error.posterior.to_dict(), "error": str(error)}) if as_json else repr(error.posterior))
        raise
    _show(json.dumps(posterior.to_dict()) if as_json else repr(posterior))
    if options["out"] is not None:
        click.echo(f"Saved. The report is {options['out'] / 'report.html'}", err=True)


def _fit_each(
    seed: int,
    model: jaxsmc.Model,
    tables: dict[str, Any],
    as_json: bool,
    out: Path | None,
    resume: bool,
    overwrite: bool,
    **options: Any,
) -> None:
    if resume:
        raise InputError("--resume is for one posterior; separate fits of --series keep no checkpoints.")
    # A series' name is the user's text, so only its safe letters reach a path.
    folders = (
        {name: out / f"{number}-{re.sub(r'[^A-Za-z0-9_-]', '_', name)[:40]}" for number, name in enumerate(tables, 1)}
        if out
        else {}
    )
    for folder in folders.values():
        storage.check_free(folder, overwrite)
    with warnings.catch_warnings(action="ignore", category=JaxsmcWarning):
        results = dict(zip(tables, jaxsmc.fit_many(seed, model, list(tables.values()), **options)))
    described, texts = {}, []
    for name, result in results.items():
        posterior, failure = (
            (result.posterior, {"error": str(result)}) if isinstance(result, FitError) else (result, {})
        )
        described[name] = {**(posterior.to_dict() if posterior else {}), **failure}
        texts.append(f"series {quote(name)}\n" + (f"failed: {result}" if failure else repr(posterior)))
        for text in posterior.warnings if posterior and not failure else ():
            click.echo(f"Warning: series {quote(name)}: {text}", err=True)
        if posterior and folders and jax.process_index() == 0:
            posterior.save(folders[name], overwrite=True)
    _show(json.dumps({"series": described}) if as_json else "\n\n".join(texts))
    if failed := [quote(name) for name, result in results.items() if isinstance(result, FitError)]:
        raise FitError(
            f"{len(failed)} of {len(results)} series failed: {', '.join(failed)}. The output gives each reason."
        )


@commands.command()
@click.argument("model_file", metavar="MODEL", type=_path)
@click.argument("data_file", metavar="DATA", type=_path)
@_set
@click.option("--simulations", type=int, default=1000, metavar="N", show_default=True, help="For each interval.")
@_matching
@_seed
@_json
@_reader
def loglik(
    model_file: Path, data_file: Path, settings: tuple[str, ...], seed: int, as_json: bool, **options: Any
) -> None:
    """The log of an unbiased estimate of the likelihood, at the values given with --set."""
    model = jaxsmc.load_model(model_file)
    result = jaxsmc.log_likelihood(seed, model, _read(model, data_file, options), _parse_settings(settings), **options)
    _show(
        json.dumps(finite_or_none({"log_likelihood": float(result), **vars(result)}))
        if as_json
        else f"log likelihood: {result!r}"
    )
    if not math.isfinite(result):
        raise FitError("The likelihood estimate is zero; the warning above names the row.")


@commands.command()
@click.argument("model_file", metavar="MODEL", type=_path)
@_set
@click.option("--paths", type=int, default=1, metavar="N", show_default=True)
@click.option("--observe", is_flag=True, help="Add a draw of each [observe] column.")
@_max_events
@_paths_output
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
    _check_free(out, overwrite)
    cap = limits.DEFAULT_MAX_EVENTS if max_events is None else max_events
    _deliver(
        jaxsmc.simulate(
            seed,
            jaxsmc.load_model(model_file),
            _parse_settings(settings),
            _parse_times(times),
            max_events=cap,
            **options,
        ).to_csv(),
        out,
    )


@commands.command()
@click.argument("directory", metavar="DIR", type=_path)
@click.option("--paths", type=int, default=2000, metavar="N", show_default=True)
@click.option("--each-path", is_flag=True, help="Print the paths themselves, not their summary.")
@_paths_output
def forecast(
    directory: Path, times: str, seed: int, out: Path | None, overwrite: bool, each_path: bool, **options: Any
) -> None:
    """Forecast from the run saved in DIR, and print a CSV of means and quantiles."""
    _check_free(out, overwrite)
    posterior = jaxsmc.load(directory)
    if not posterior.complete:
        click.echo(
            f"Warning: the fit stopped early, so the forecast starts from time {posterior.steps[-1]['time']:g}.",
            err=True,
        )
    paths = posterior.forecast(seed, _parse_times(times), **options)
    _deliver(paths.to_csv() if each_path else paths.summary_csv(), out)


def _read(model: jaxsmc.Model, path: Path, options: dict[str, Any], series: str | None = None) -> Any:
    """Takes the reader's options out of `options`."""
    settings: dict[str, Any] = {name: options.pop(name) for name in _READER_OPTIONS} | {
        "columns": wanted_columns(model)
    }
    return jaxsmc.read_data(path, **settings) if series is None else jaxsmc.read_series(path, series, **settings)


def _parse_settings(settings: tuple[str, ...]) -> dict[str, str]:
    pairs = [[part.strip() for part in setting.split("=")] for setting in settings]
    for setting, pair in zip(settings, pairs):
        if len(pair) != 2:
            raise InputError(f"--set {quote(setting)}: write NAME=VALUE, and repeat --set for each name.")
        if sum(other[0] == pair[0] for other in pairs) > 1:
            raise InputError(f"--set gives {quote(pair[0])} twice. Keep one.")
    return {pair[0]: pair[1] for pair in pairs}


def _parse_times(text: str) -> np.ndarray:
    try:
        if ":" not in text:
            return np.array([float(part) for part in text.split(",")])
        start, stop, step = map(float, text.split(":"))
        if step > 0 and 0 <= (stop - start) / step < _MOST_TIMES and math.isfinite(step):
            times = start + step * np.arange(math.floor((stop - start) / step + 1e-9) + 1)
            return np.array([float(f"{time:.15g}") for time in times.round(12 - math.floor(math.log10(step)))])
    except ValueError:
        pass
    raise InputError(
        f"--times {quote(text)}: write START:STOP:STEP, such as 0:10:0.5, with a positive step and at most "
        f"{_MOST_TIMES:,} times."
    )


def _check_free(path: Path | None, overwrite: bool) -> None:
    if path is not None and path.exists() and not overwrite:
        raise InputError(f"{path} exists. Choose another name, or use --overwrite.")


def _deliver(text: str, out: Path | None) -> None:
    if out is None:
        click.echo(text, nl=False)
    else:
        write_atomically(out, text.encode())


def _join_processes() -> None:
    try:
        jax.distributed.initialize()
    except (ValueError, RuntimeError) as error:
        raise InputError(f"--distributed needs a launch by SLURM or MPI ({error}).") from None
    # The first exchange makes the transport announce itself on standard output, which is for results alone.
    results = os.dup(1)
    os.dup2(2, 1)
    try:
        exchange(lambda: None)
    finally:
        os.dup2(results, 1)
        os.close(results)


def _show(text: str) -> None:
    if jax.process_index() == 0:
        click.echo(text)


def _keep_compiled_code() -> None:
    """Turn on JAX's persistent compilation cache, unless the user has chosen a place for it or none is writable."""
    if not os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        try:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxsmc"
            folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        except (OSError, RuntimeError):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def run(arguments: list[str] | None = None) -> int:
    """Run a command and give its exit code: 2 for bad input, 1 for a fit that cannot finish."""
    with warnings.catch_warnings():
        warnings.simplefilter("always", JaxsmcWarning)
        warnings.showwarning = lambda message, *_, **__: click.echo(f"Warning: {message}", err=True)
        try:
            return int(commands.main(arguments, "jaxsmc", standalone_mode=False) or 0)
        except click.ClickException as error:
            error.show()
            return error.exit_code
        except click.Abort:
            click.echo("Interrupted. A fit with --out can be continued with --resume.", err=True)
            return 130
        except MemoryError:
            click.echo("Error: out of memory. Lower --ess, --paths or --simulations.", err=True)
            return 1
        except (InputError, FitError, OSError) as error:
            click.echo(f"Error: {error}", err=True)
            return 1 if isinstance(error, FitError) else 2


def main() -> None:
    _keep_compiled_code()
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    code = run()
    if jax.distributed.is_initialized():
        sys.exit(code)
    # Everything is written by now, and JAX takes about a second to free its compiled code at exit.
    with contextlib.suppress(OSError):
        sys.stdout.flush()
        sys.stderr.flush()
    os._exit(code)
