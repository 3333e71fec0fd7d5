"""Running a command, and turning its outcome into an exit code."""

import contextlib
import os
import sys
import warnings
from pathlib import Path

import click
import jax

import jaxsmc
from jaxsmc import FitError, InputError, JaxsmcWarning
from jaxsmc.cli.example import example
from jaxsmc.cli.fit import fit
from jaxsmc.cli.forecast import forecast
from jaxsmc.cli.loglik import loglik
from jaxsmc.cli.simulate import simulate


@click.group(
    commands=[example, fit, loglik, simulate, forecast],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(jaxsmc.__version__, prog_name="jaxsmc")
def commands() -> None:
    """Bayesian inference for Markov jump processes, from counts taken at discrete times."""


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
