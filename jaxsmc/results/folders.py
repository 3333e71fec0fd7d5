"""Claiming a folder for one writer at a time."""

import contextlib
import errno
import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from jaxsmc.errors import InputError
from jaxsmc.results.archive import TEMPORARY


@contextlib.contextmanager
def claimed(directory: Path) -> Iterator[None]:
    """Make the folder, see that it can be written, and keep other writers out. The claim ends with the process."""
    if directory.exists() and not directory.is_dir():
        raise InputError(f"{directory} is a file. Name a folder.")
    with contextlib.ExitStack() as stack:
        try:
            directory.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=directory).close()
            is_free = _lock(directory, stack)
        except OSError as error:
            raise InputError(f"{directory}: cannot write there ({error.strerror}). Choose another place.") from None
        if not is_free:
            raise InputError(f"{directory} is in use by another fit. Wait for it to end, or choose another folder.")
        for left in directory.glob(TEMPORARY.format(name="*", mark="[0-9a-f]" * 8)):  # by a writer that was killed
            left.unlink(missing_ok=True)
        yield


def _lock(directory: Path, stack: contextlib.ExitStack) -> bool:
    """In a way that leaves no file behind."""
    try:
        if sys.platform == "win32":
            stack.callback(os.close, os.open(directory / ".lock", os.O_CREAT | os.O_EXCL | os.O_TEMPORARY))
        else:
            import fcntl

            stack.callback(os.close, descriptor := os.open(directory, os.O_RDONLY))
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:  # some network file systems have no locks, and are then written without one
        return error.errno not in (errno.EEXIST, errno.EAGAIN, errno.EACCES)
    return True
