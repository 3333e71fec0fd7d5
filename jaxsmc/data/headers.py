"""What a column's name says of it."""

import functools
import re
from typing import Any

UNITS = ("year", "quarter", "month", "week", "day", "hour", "minute", "second")  # coarse to fine
_WORDS = {
    **{unit + plural: unit for unit in UNITS for plural in ("", "s")},
    **{"yr": "year", "wk": "week", "doy": "day", "hr": "hour", "hrs": "hour", "mins": "minute", "secs": "second"},
    **dict.fromkeys(("epiweek", "isoweek", "yearweek", "mmwrweek", "weeknum", "weekno", "yyyyww"), "week"),
    **dict.fromkeys(("woche", "kalenderwoche", "meldewoche", "semaine", "semana", "settimana"), "week"),
    **dict.fromkeys(("epiyear", "isoyear", "mmwryear", "jahr", "meldejahr", "année", "año", "anno"), "year"),
    **dict.fromkeys(("yearmonth", "yyyymm"), "month"),
    **dict.fromkeys(("date", "dates", "datetime", "timestamp"), "date"),
    **dict.fromkeys(("time", "times", "timepoint", "t"), "time"),
}
_SYMBOLS = {"d": "day", "h": "hour", "min": "minute", "s": "second", "sec": "second"}
_QUALIFIERS = re.compile(
    r"epi\w*|iso|mmwr|cdc|calendar|end|end(?:ing|ed)|start|starting|beginning|commencing|of|in|rep|report\w*|onset"
    r"|sampl\w+|specimen|collect\w+|observation|obs|visit|number|num|no|nr|elapsed|clock|point|study|utc|local"
)
_PLAIN_NAME = re.compile(
    r"(?:t|(?:time|day|date|week|year|month|hour|minute)s?|datetime|timestamp)(?:_*[(\[].*[)\]])?|time_\w{1,8}"
)


@functools.lru_cache(maxsize=1 << 14)
def fold(header: str) -> str:
    return header.casefold().replace(" ", "_")


def _words(header: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header).casefold())


def is_plain_time_name(header: str) -> bool:
    """As `day` is and `onset day` is not. Where both stand, the plain one is the table's time."""
    return bool(_PLAIN_NAME.fullmatch(fold(header)))


def is_release_name(header: str) -> bool:
    """Whether the column says when a value was published, and not what time it is for."""
    return "".join(word for word in _words(header) if word not in ("date", "data")) == "asof"


def time_kind(header: Any) -> str | None:
    """One of `UNITS`, "date" or "time"; None if the name is not a time's, as `cases per week` is not."""
    if not isinstance(header, str):
        return None
    words = _words(re.sub(r"[(\[].*", "", header))
    kinds = [_WORDS[word] for word in words if word in _WORDS]
    if not kinds or not (is_plain_time_name(header) or all(w in _WORDS or _QUALIFIERS.fullmatch(w) for w in words)):
        return None
    if "of" in words and set(kinds) <= set(UNITS):  # week of year
        return kinds[0]
    return next((kind for kind in ("date", "time", *reversed(UNITS)) if kind in kinds), None)


def stated_unit(header: str) -> str | None:
    """The unit in a name such as `hours` or `time (min)`."""
    units = [_WORDS.get(word) or _SYMBOLS.get(word) for word in _words(header)]
    return next((unit for unit in reversed(units) if unit in UNITS), None)


def time_headers(headers: list[Any], time: str | None) -> list[str]:
    """The columns that `time` names, with + between several; or, without it, those named like a time."""
    return [header for header in headers if time_kind(header)] if time is None else headers_named(headers, time)


def headers_named(headers: list[Any], names: str) -> list[str]:
    """With + between several names. It is empty if one is missing."""
    texts = [header for header in headers if isinstance(header, str)]

    def named(name: str) -> list[str]:
        return [text for text in texts if text == name] or [text for text in texts if fold(text) == fold(name)]

    parts = [named(part.strip()) for part in names.split("+")]
    return named(names) or ([header for part in parts for header in part] if all(parts) else [])
