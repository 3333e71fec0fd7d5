"""Plain values as JSON: dicts, lists, numbers, text and NumPy arrays. The caller keeps the arrays' contents."""

import hashlib
import json
import math
from collections.abc import Callable
from typing import Any

import numpy as np


def encode(value: Any, keep_array: Callable[[np.ndarray], Any]) -> Any:
    """What `json.dumps` accepts. Each array gives way to the reference that `keep_array` returns."""
    if isinstance(value, np.ndarray):
        return {"$array": keep_array(value)}
    if isinstance(value, dict):
        # A user's key cannot pass for a marker, as it gains one more "$".
        return {"$" + key if key.startswith("$") else key: encode(item, keep_array) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [encode(item, keep_array) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return {"$float": repr(value)} if isinstance(value, float) and not math.isfinite(value) else value


def fingerprints(parts: dict[str, Any]) -> dict[str, str]:
    """A hash of each JSON value. Checkpoints store them, so they must not change."""
    return {name: hashlib.sha256(json.dumps(part, sort_keys=True).encode()).hexdigest() for name, part in parts.items()}


def decode(text: bytes, fetch_array: Callable[[Any], np.ndarray]) -> Any:
    def restore(entries: dict[str, Any]) -> Any:
        if "$array" in entries:
            return fetch_array(entries["$array"])
        if "$float" in entries:
            return float(entries["$float"])
        return {key.removeprefix("$"): item for key, item in entries.items()}

    return json.loads(text, object_hook=restore)
