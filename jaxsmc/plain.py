"""Plain values as JSON: dicts, lists, numbers, text and NumPy arrays. The caller keeps the arrays' contents."""

import dataclasses
import hashlib
import json
import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

_Kind = TypeVar("_Kind", bound=type)
_STORABLE: dict[str, Any] = {}


def storable(kind: _Kind) -> _Kind:
    """Lets a dataclass or a named tuple into a checkpoint. No other class is ever built from a file."""
    _STORABLE[kind.__name__] = kind
    return kind


def packed(value: Any) -> Any:
    """With each storable object as a dict of its fields."""
    if _STORABLE.get(name := type(value).__name__) is type(value):
        fields = getattr(value, "_fields", None) or [field.name for field in dataclasses.fields(value)]
        return {"$kind": name} | {field: packed(getattr(value, field)) for field in fields}
    if isinstance(value, dict):
        return {key: packed(item) for key, item in value.items()}
    return list(map(packed, value)) if isinstance(value, list | tuple) else value


def unpacked(value: Any) -> Any:
    """The inverse of `packed`. A class that has gone or changed since gives a KeyError or a TypeError."""
    if isinstance(value, dict):
        fields = {key: unpacked(item) for key, item in value.items()}
        return _STORABLE[fields.pop("$kind")](**fields) if "$kind" in fields else fields
    return list(map(unpacked, value)) if isinstance(value, list) else value


def encode(value: Any, keep_array: Callable[[np.ndarray], Any]) -> Any:
    """What `json.dumps` accepts. Each array gives way to the reference that `keep_array` returns."""
    if isinstance(value, np.ndarray):
        return {"$array": keep_array(value)}
    if isinstance(value, dict):
        # A user's key cannot pass for a marker, as it gains one more "$".
        return {"$" + key if key.startswith("$") else key: encode(item, keep_array) for key, item in value.items()}
    if isinstance(value, list) and _are_alike(value):  # an array for each key, as thousands would be slow to store
        return {"$rows": encode({key: np.stack([row[key] for row in value]) for key in value[0]}, keep_array)}
    if isinstance(value, list | tuple):
        return [encode(item, keep_array) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return {"$float": repr(value)} if isinstance(value, float) and not math.isfinite(value) else value


def _are_alike(rows: list[Any]) -> bool:
    """Whether they are dicts of arrays, with the same keys, shapes and types."""
    if not all(
        isinstance(row, dict) and row and all(type(value) is np.ndarray for value in row.values()) for row in rows
    ):
        return False
    return len({tuple((key, array.shape, array.dtype) for key, array in row.items()) for row in rows}) == 1


def fingerprints(parts: dict[str, Any]) -> dict[str, str]:
    """A hash of each JSON value. Checkpoints store them, so they must not change."""
    return {name: hashlib.sha256(json.dumps(part, sort_keys=True).encode()).hexdigest() for name, part in parts.items()}


def decode(text: bytes, fetch_array: Callable[[Any], np.ndarray]) -> Any:
    def restore(entries: dict[str, Any]) -> Any:
        if "$array" in entries:
            return fetch_array(entries["$array"])
        if "$rows" in entries:
            return [dict(zip(entries["$rows"], map(np.asarray, row))) for row in zip(*entries["$rows"].values())]
        if "$float" in entries:
            return float(entries["$float"])
        return {key.removeprefix("$"): item for key, item in entries.items()}

    return json.loads(text, object_hook=restore)
