"""Keeping compiled code between commands. The cache only saves time, so its troubles are not the user's."""

import contextlib
import os
import re
import sys
from pathlib import Path

import jax

_TROUBLE = re.compile(r"Error (reading|writing) persistent compilation cache entry for '([\w.<>-]*)")


def keep_compiled_code() -> None:
    """Turn on JAX's persistent compilation cache, unless the user has chosen a place for it or none is writable."""
    if not os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        try:
            ours = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxsmc"
            ours.mkdir(parents=True, exist_ok=True, mode=0o700)
            # JAX compresses its entries with what this Python has, so another version may be unable to read them.
            (folder := ours / sys.implementation.cache_tag).mkdir(exist_ok=True)
        except (OSError, RuntimeError):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def is_cache_trouble(warning: str) -> bool:
    """JAX never replaces an entry that it cannot read, so that function's entries are removed here."""
    found, folder = _TROUBLE.match(warning), jax.config.values["jax_compilation_cache_dir"]
    if found and found[1] == "reading" and found[2] and folder:
        with contextlib.suppress(OSError):
            for entry in Path(folder).glob(f"{found[2]}-*-cache"):
                entry.unlink()
    return bool(found)
