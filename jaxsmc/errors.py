"""What can go wrong. Every message names the place and the remedy."""

import difflib
import warnings
from collections.abc import Iterable
from typing import Any


class InputError(ValueError):
    """A model, table, option or stored run that cannot be used as given."""


class FitError(RuntimeError):
    """A fit that could not finish. `posterior` is the result up to the last good time, if there was one."""

    def __init__(self, message: str, posterior: Any = None) -> None:
        super().__init__(message)
        self.posterior = posterior


class OutOfMemoryError(FitError, MemoryError):
    """The device, or the host, could not hold a kernel's arrays."""


class JaxsmcWarning(UserWarning):
    """Something that may affect a result, such as a capped path or an ignored column."""


def warn_caller(texts: Iterable[str]) -> None:
    """Issue each warning at the line that called the public function."""
    for text in texts:
        warnings.warn(text, JaxsmcWarning, stacklevel=3)


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence proposing the known name nearest to `name`, or nothing."""
    by_folded = {option.casefold(): option for option in known if option != name}
    close = difflib.get_close_matches(name.casefold(), by_folded, n=1)
    return f" Did you mean '{by_folded[close[0]]}'?" if close else ""


def quote(text: object, width: int = 60) -> str:
    """User text made short and printable, for a message."""
    shown = str(text)
    return repr(shown if len(shown) <= width else shown[: width - 3] + "...")
