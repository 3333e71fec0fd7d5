"""The container for saved runs and checkpoints: a zip of one JSON document and the NumPy arrays it refers to.

Nothing is pickled. The zip's checksums reveal damage, and a file is replaced only by a complete one.
"""

import contextlib
import io
import json
import os
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from jaxsmc import plain
from jaxsmc.errors import InputError
from jaxsmc.version import __version__

FORMAT_VERSION = 4
TEMPORARY = ".{name}.{mark}.tmp"
_DOCUMENT = "content.json"


def write_atomically(path: Path, content: bytes | memoryview) -> None:
    temporary = path.with_name(TEMPORARY.format(name=path.name, mark=uuid.uuid4().hex[:8]))
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with temporary.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot write the file ({error.strerror}). Choose another place.") from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def write_archive(path: Path, kind: str, content: dict[str, Any]) -> None:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:

        def keep(array: np.ndarray) -> str:
            name = f"arrays/{len(archive.filelist)}.npy"
            with archive.open(name, "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
            return name

        document = {
            "format": f"jaxsmc {kind}",
            "format_version": FORMAT_VERSION,
            "package_version": __version__,
            "content": plain.encode(content, keep),
        }
        archive.writestr(_DOCUMENT, json.dumps(document, allow_nan=False))
    write_atomically(path, buffer.getbuffer())


def read_archive(path: Path, kind: str) -> dict[str, Any]:
    """The content, and its `format_version`."""
    try:
        with zipfile.ZipFile(path) as archive:
            document = plain.decode(
                archive.read(_DOCUMENT), lambda name: np.load(io.BytesIO(archive.read(name)), allow_pickle=False)
            )
        found, newer = document["format"], document["format_version"] > FORMAT_VERSION
        content = dict(document["content"]) | {"format_version": document["format_version"]}
    except (OSError, ValueError, KeyError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"{path}: the {kind} is damaged ({error}). Restore it from a copy, or delete it and fit again."
        ) from None
    if found != f"jaxsmc {kind}":
        raise InputError(f"{path}: this is not a jaxsmc {kind}.")
    if newer:
        raise InputError(
            f"{path}: it was written by jaxsmc {document.get('package_version')} in a newer format. Upgrade jaxsmc."
        )
    return content
