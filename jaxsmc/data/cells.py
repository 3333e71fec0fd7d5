"""Reading one cell: a number, in whichever convention its file uses, or a mark for "not observed"."""

import math
import numbers
import re
from collections.abc import Iterable
from typing import Any

from jaxsmc.errors import InputError, quote

_MISSING = {
    "",
    "na",
    "n/a",
    "n.a.",
    "nan",
    "null",
    "none",
    "missing",
    "#n/a",
    "#na",
    "<na>",
    "nat",
    "-",
    "--",
    "–",
    "—",
    ".",
    "?",
}
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\ufeff"))
_TO_ASCII = str.maketrans("０１２３４５６７８９．，－\u2212", "0123456789.,--")
_SPACED_GROUPS = re.compile(r"[-+]?[0-9]{1,3}([ '’\u00a0\u202f\u2009][0-9]{3})+([.,][0-9]+)?")
_CENSORED = re.compile(r"([<>≤≥])(=?) *(.+)")
_RANGE = re.compile(r"(-?[0-9][^ ]*?) *(?:\.\.|(?<![eE])[-–—]| to ) *(-?[0-9][^ ]*)")
_EITHER = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")


def _number_pattern(decimal: str) -> re.Pattern[str]:
    point, group = (r"\.", ",") if decimal == "." else (",", r"\.")
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+)"
    return re.compile(rf"[-+]?(?:{whole}(?:{point}[0-9]*)?|{point}[0-9]+)(?:[eE][-+]?[0-9]+)?")


_NUMBER = {mark: _number_pattern(mark) for mark in ".,"}


def clean(cell: Any) -> Any:
    """Text without stray spaces, quotes and invisible marks. An empty cell is ''."""
    if cell is None:
        return ""
    if not isinstance(cell, str):
        return cell
    text = cell.translate(_INVISIBLE).strip()
    if len(text) > 2 and text.startswith('="') and text.endswith('"'):
        text = text[1:]
    if len(text) > 1 and text[0] == text[-1] and text[0] in "\"'":
        text = text[1:-1].strip()
    return text


def is_missing(cell: Any) -> bool:
    if isinstance(cell, numbers.Real):
        return cell != cell
    return str(cell).casefold() in _MISSING


def _plain(text: str) -> str:
    text = text.translate(_TO_ASCII).removeprefix("'")
    return re.sub(r"[^-+0-9.,]", "", text) if _SPACED_GROUPS.fullmatch(text) else text


def to_number(cell: Any, decimal: str) -> float | None:
    """The cell's finite value, NaN if it is marked missing, or None if it is not a number."""
    if is_missing(cell):
        return math.nan
    if isinstance(cell, str):
        text = _plain(cell)
        if not _NUMBER[decimal].fullmatch(text):
            return None
        cell = text.replace("," if decimal == "." else ".", "").replace(",", ".")
    try:
        value = float(cell)
    except (TypeError, ValueError, OverflowError):
        return None
    return value if math.isfinite(value) else None


def to_range(cell: Any, decimal: str) -> tuple[float, float] | None:
    """The lowest and highest values that a cell such as <5, >=100, 3-7 or 3..7 allows."""
    if ends := _RANGE.fullmatch(cell) if isinstance(cell, str) else None:
        low, high = (to_number(end, decimal) for end in ends.groups())
        is_padded = re.match("0[0-9]", ends[1]) or re.match("0[0-9]", ends[2])  # as a date's parts are
        return (low, high) if low is not None and high is not None and low <= high and not is_padded else None
    match = _CENSORED.fullmatch(cell) if isinstance(cell, str) else None
    bound = to_number(match[3], decimal) if match else None
    if not match or bound is None or math.isnan(bound):
        return None
    side = -math.inf if match[1] in "<≤" else math.inf
    bound = bound if match[2] or match[1] in "≤≥" else math.nextafter(bound, side)
    return min(bound, side), max(bound, side)


def is_number(cell: Any) -> bool:
    return not is_missing(cell) and any(to_number(cell, mark) is not None for mark in ".,")


def infer_decimal(columns: Iterable[tuple[str, list[Any]]], delimiter: str | None, source: str) -> str:
    """The decimal mark, from cells that can be read only one way; failing those, from the separator."""
    votes = {".": 0, ",": 0}
    unsettled: list[tuple[str, str, bool]] = []
    for header, cells in columns:
        parts = (
            (ends.groups() if (ends := _RANGE.fullmatch(cell)) else [cell]) for cell in cells if isinstance(cell, str)
        )
        texts = [_plain(number.lstrip("<>≤≥= ")) for some in parts for number in some]
        for text in texts:
            fits = [mark for mark in ".," if _NUMBER[mark].fullmatch(text)] if "." in text or "," in text else []
            if len(fits) == 1:
                votes[fits[0]] += 1
        either = next((text for text in texts if _EITHER.fullmatch(text)), None)
        if either:
            unsettled.append((header, either, any(text.isdigit() and len(text) > 1 for text in texts)))
    if any(votes.values()):
        return "." if votes["."] >= votes[","] else ","
    guesses = set()
    for header, text, beside_whole_numbers in unsettled:
        if "." in text:
            guess = None if delimiter == ";" or (delimiter == "\t" and beside_whole_numbers) else "."
        elif delimiter == ",":
            guess = "." if beside_whole_numbers else None
        else:
            guess = "," if delimiter == ";" and not beside_whole_numbers else None
        guesses.add(guess)
        if guess is None or len(guesses) > 1:
            raise InputError(
                f"{source}, column {quote(header)}: {quote(text)} is ambiguous; the mark may be a decimal or a "
                "thousands "
                "separator. Give the decimal mark with --decimal (in Python, decimal='.' or decimal=',')."
            )
    return guesses.pop() if guesses else "."  # type: ignore[return-value]
