"""The command line, one command a file. Results go to standard output; progress and warnings to standard error."""

from jaxsmc.cli.program import commands, main, run

__all__ = ["commands", "main", "run"]
