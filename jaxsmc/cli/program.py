"""Running a command, and turning its outcome into an exit code."""

import contextlib
import gc
import os
import sys
import warnings
from typing import Any

import click
import jax

import jaxsmc
from jaxsmc import FitError, InputError, JaxsmcWarning
from jaxsmc.cli.backtest import backtest
from jaxsmc.cli.compare import compare
from jaxsmc.cli.example import example
from jaxsmc.cli.fit import fit
from jaxsmc.cli.forecast import forecast
from jaxsmc.cli.loglik import loglik
from jaxsmc.cli.maximise import maximise
from jaxsmc.cli.prior import prior
from jaxsmc.cli.selftest import selftest
from jaxsmc.cli.simulate import simulate
from jaxsmc.cli.update import update
from jaxsmc.compile_cache import is_cache_trouble, keep_compiled_code
from jaxsmc.runtime.memory import memory_named


@click.group(
    commands=[example, prior, fit, update, maximise, compare, loglik, simulate, forecast, backtest, selftest],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(jaxsmc.__version__, prog_name="jaxsmc")
def commands() -> None:
    """Bayesian inference for Markov jump processes, from counts taken at discrete times."""


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    if not is_cache_trouble(str(message)):
        click.echo(f"Warning: {message}", err=True)


def run(arguments: list[str] | None = None) -> int:
    """Run a command and give its exit code: 2 for bad input, 1 for a fit that cannot finish."""
    with warnings.catch_warnings():
        warnings.simplefilter("always", JaxsmcWarning)
        warnings.showwarning = _show_warning
        try:
            with memory_named():
                return int(commands.main(arguments, "jaxsmc", standalone_mode=False) or 0)
        except click.ClickException as error:
            error.show()
            return error.exit_code
        except click.Abort:
            click.echo("Interrupted. A fit with --out can be continued with --resume.", err=True)
            return 130
        except (InputError, FitError, OSError) as error:
            click.echo(f"Error: {error}", err=True)
            return 1 if isinstance(error, FitError) else 2


def main() -> None:
    gc.freeze()  # what the imports made lasts for good, so later collections need not visit it
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    keep_compiled_code()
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
