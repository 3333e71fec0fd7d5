"""Reading users' files as text, whatever encoding they were saved in."""

import codecs
import itertools
from pathlib import Path

from jaxsmc.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(limit + 1)
    except (OSError, ValueError) as error:
        raise InputError(
            f"{path}: cannot read the file ({getattr(error, 'strerror', error)}). Check the path."
        ) from None
    if len(content) > limit:
        raise InputError(f"{path}: the file is larger than the limit of {limit // 1_000_000} MB.")
    return content


def decode(content: bytes, path: Path, encoding: str | None = None) -> str:
    encoding = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None) or _detect(content)
    try:
        text = content.decode(encoding)
    except (UnicodeError, LookupError):
        raise InputError(f"{path}: the file is not {encoding} text. Save it as UTF-8.") from None
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{path}: the file is not text. Save it as UTF-8 text, or a table as CSV or xlsx.")
    return text


def _detect(content: bytes) -> str:
    if content.count(0) > len(content) / 5:
        return "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        return _legacy_encoding(content)
    return "utf-8"


def _legacy_encoding(content: bytes) -> str:
    import charset_normalizer

    # A table of numbers gives a detector only a few letters, so prefer the commonest code page when the
    # other bytes stand alone, as accents in Latin words do.
    words = b"\n".join(line for line in content.splitlines() if not line.isascii())[:100_000]
    in_runs = sum(first > 127 and second > 127 for first, second in itertools.pairwise(words))
    if 3 * in_runs <= sum(byte > 127 for byte in words) and not set(content) & {0x81, 0x8D, 0x8F, 0x90, 0x9D}:
        return "cp1252"
    best = charset_normalizer.from_bytes(words, cp_exclusion=["utf_16", "utf_16_le", "utf_16_be", "utf_32"]).best()
    return best.encoding if best else "latin-1"
