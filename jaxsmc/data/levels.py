"""Matching cells to the levels of a group. A level is text, whatever a spreadsheet has made of it."""

import calendar
import datetime
import functools
import math
import re
from collections.abc import Sequence
from typing import Any

from jaxsmc.data.cells import is_number, to_number
from jaxsmc.data.words import normal

_MONTHS = {name.casefold(): number for number, name in enumerate(calendar.month_abbr) if name}
_DATE_PART = re.compile(r"[0-9]+|[^\W\d]+")


def as_level(cell: Any) -> str:
    """Without the apostrophe that keeps a spreadsheet's cell text."""
    text = normal(cell.date() if isinstance(cell, datetime.datetime) else cell)
    return text.removeprefix("'") if "'" not in text[1:] else text


def _loosely(text: str) -> str:
    return re.sub(r"\s*[-‐–—]\s*", "-", text.casefold().replace("_", " "))


def _before_it_became_a_date(text: str) -> set[tuple[int, int]]:
    """A spreadsheet turns 5-9 into the 5th of September or the 9th of May, and 10-14 into October 2014."""
    words = _DATE_PART.findall(text)
    if not (len(words) == 3 or (len(words) == 2 and not all(map(str.isdigit, words)))):
        return set()
    parts = [int(word) % 100 if word.isdigit() else _MONTHS.get(word[:3].casefold(), -1) for word in words]
    if len(parts) == 2:
        return {(min(parts), max(parts))}
    year = parts.pop(0 if len(words[0]) == 4 else 2)
    return {(min(parts), max(parts)), *([(max(parts), year)] if 1 in parts else [])}


def _ages(text: str) -> tuple[float, float] | None:
    """The ends of a band such as 5-9, 65+ or <5."""
    found = re.fullmatch(r"\D*?(<=?|≤)? ?([0-9]+)(?:-\D?([0-9]+)|( ?\+))?\D*", _loosely(text))
    if found is None:
        return None
    return 0 if found[1] else int(found[2]), math.inf if found[4] else int(found[3] or found[2])


def spans_all(text: str, levels: Sequence[str]) -> bool:
    """Whether it names a band, such as 0-99, that has every level's lower end within it."""
    whole, *bands = map(_ages, (text, *levels))
    return whole is not None and len(bands) > 1 and all(band and whole[0] <= band[0] <= whole[1] for band in bands)


@functools.lru_cache(maxsize=4096)
def level_position(text: str, levels: Sequence[str]) -> int | None:
    """From 0. A text that is not a level as it stands must be a likeness of just one."""
    if text in levels:
        return levels.index(text)
    number, pairs = to_number(text, ".") if is_number(text) else None, _before_it_became_a_date(text)

    def is_alike(level: str) -> bool:
        ends = re.fullmatch(r"([0-9]+)-([0-9]+)", _loosely(level))
        if ends and (int(ends[1]), int(ends[2])) in pairs:
            return True
        return _loosely(level) == _loosely(text) or (number is not None and to_number(level, ".") == number)

    alike = [position for position, level in enumerate(levels) if is_alike(level)]
    return alike[0] if len(alike) == 1 else None
