"""Reading users' files as text."""

from pathlib import Path

import chardet

from jaxsmc.errors import InputError

_UNICODE = "ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"
# A table of numbers has few letters to go by. Offered more code pages, the detector takes French for Chinese.
_CODE_PAGES = "cp1252", "cp1251", "cp932"


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(limit + 1)
    except (OSError, ValueError) as error:
        raise InputError(
            f"{path}: cannot read the file ({getattr(error, 'strerror', error)}). Check the path."
        ) from None
    if len(content) > limit:
        raise InputError(
            f"{path}: the file is larger than the limit of {limit // 1_000_000} MB. Keep only what is needed."
        )
    return content


def decode(content: bytes, path: Path, encoding: str | None = None) -> tuple[str, tuple[str, ...]]:
    """The text, and a notice if its encoding had to be guessed."""
    name = encoding or _detected(content)
    try:
        text = content.decode(name).lstrip("\ufeff").rstrip("\x1a\0")
    except (UnicodeError, LookupError):
        raise InputError(f"{path}: the file is not {name} text. Save it as UTF-8.") from None
    if "\0" in text:
        raise InputError(f"{path}: the file is not text. Save it as UTF-8 text, or a table as CSV or xlsx.")
    notice = (
        f"{path}: the file is not UTF-8, so its encoding was guessed to be {name}. If any name looks wrong, save it as "
        "UTF-8, or give a data table's with --encoding (encoding=)."
    )
    return text, () if encoding or name.casefold().startswith(("ascii", "utf")) else (notice,)


def _detected(content: bytes) -> str:
    found = chardet.detect(content, max_bytes=len(content) + 1, include_encodings=_UNICODE + _CODE_PAGES)
    return found["encoding"] or "utf-8"
