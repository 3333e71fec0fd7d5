"""Model files: TOML, or SBML by way of `sbml.py`."""

import os
import re
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxsmc import limits
from jaxsmc.errors import InputError, quote, suggest, warn_caller
from jaxsmc.models.group_tables import is_file
from jaxsmc.models.model import SECTIONS, Model
from jaxsmc.text_files import decode, read_bytes

_KEYS = (
    "start",
    "reactions",
    "sbml",
    "report",
    "events",
    "step",
    "snapshots",
    "real",
    "likelihood",
    "groups",
    *SECTIONS,
)
_STRINGS = r'"""(?:\\.|[^\\])*?"{3,5}', r"'''.*?'{3,5}", r'"(?:\\.|[^\\"\n])*"', r"'[^'\n]*'"
_TOKEN = re.compile("|".join([r"#[^\n]*", *_STRINGS, r"(?P<key>\w++)(?=[ \t]*=)|\w+"]), re.DOTALL)


def load_model(path: str | os.PathLike[str], *, real: bool | Sequence[str] | None = None) -> Model:
    """Read a model from a TOML or SBML file.

    Args:
        path: The file. Any files that it names are looked for beside it.
        real: In place of the file's own `real`. With true, the species are amounts, and a model with no `step` is a
            system of differential equations.

    Returns:
        The model.

    Raises:
        InputError: For a file that cannot be read, or a model that cannot be used.

    Examples:
        >>> jaxsmc.load_model("eyam/model.toml").parameters
        ('beta', 'gamma')
    """
    path, given = Path(path), {} if real is None else {"real": real}
    text = _text_of(path)
    try:
        is_sbml = text.lstrip().startswith("<")
        return Model(**(_read_sbml(text, real) | given if is_sbml else _read_toml(text, path.parent, given)))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _text_of(path: Path) -> str:
    text, notices = decode(read_bytes(path, limits.MAX_MODEL_BYTES), path)
    warn_caller(notices)
    return text


def _read_sbml(text: str, real: Any) -> dict[str, Any]:
    try:
        from jaxsmc.models.sbml import read_sbml
    except ImportError:
        raise InputError("reading SBML needs python-libsbml. Install jaxsmc with its 'sbml' extra.") from None
    return read_sbml(text, real is True)


def _read_toml(text: str, folder: Path, given: Mapping[str, Any]) -> dict[str, Any]:
    try:
        entries = tomllib.loads(_quote_unicode_keys(text)) | {**given}
    except (ValueError, RecursionError) as error:
        raise InputError(f"not valid TOML: {error}. Expressions and distributions go in straight quotes.") from None
    for key in entries:
        if key not in _KEYS:
            raise InputError(f"unknown key {quote(key)}.{suggest(key, _KEYS)} The keys are {', '.join(_KEYS)}.")
    if ("reactions" in entries) == ("sbml" in entries) and ("sbml" in entries or "update" not in entries):
        raise InputError("give either `reactions` or `sbml`, above the first [section].")
    for key, table in entries.items():
        if key in ("groups", *SECTIONS) and isinstance(table, dict):
            is_named = {
                name: is_file(value) or (key == "groups" and isinstance(value, str)) for name, value in table.items()
            }
            table |= {
                name: folder / value
                for name, value in table.items()
                if is_named[name] and (key == "groups" or "groups" in entries)
            }
    if "sbml" not in entries:
        return entries
    name = entries.pop("sbml")
    if not isinstance(name, str):
        raise InputError("`sbml` must be a file name in quotes.")
    return _overlay(_read_sbml(_text_of(folder / name), entries.get("real")), entries)


def _quote_unicode_keys(text: str) -> str:
    """TOML allows only ASCII in bare keys, but `β = ...` is what people write."""
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    return _TOKEN.sub(lambda match: f'"{match[0]}"' if match["key"] and not match[0].isascii() else match[0], text)


def _overlay(base: dict[str, Any], entries: Mapping[str, Any]) -> dict[str, Any]:
    """A TOML file's entries replace the SBML file's values of the same name."""
    tables = {key: value for key, value in entries.items() if key in SECTIONS and isinstance(value, dict)}
    replaced = {name for key in ("priors", "constants", "derived", "each", "random") for name in tables.get(key, {})}
    merged = {**base, **entries}
    if isinstance(entries.get("events"), str | list):
        merged["events"] = [
            *base["events"],
            *([entries["events"]] if isinstance(entries["events"], str) else entries["events"]),
        ]
    for key in SECTIONS:
        if key in tables or key not in entries:
            kept = {
                name: value for name, value in base.get(key, {}).items() if key == "initial" or name not in replaced
            }
            merged[key] = {**kept, **tables.get(key, {})}
    for name, count in tables.get("initial", {}).items():
        # A parameter worked out from this initial count must follow it.
        if base["initial"].get(name) == (constant := f"{name}_initial"):
            if not isinstance(count, int | float):
                raise InputError(f"[initial] {name}: the SBML file works out a parameter from it, so give a number.")
            merged["constants"][constant], merged["initial"][name] = count, constant
    return merged
