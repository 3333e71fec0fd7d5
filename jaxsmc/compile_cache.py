"""Keeping compiled code between processes. The cache only saves time, so its troubles are not the user's."""

import contextlib
import functools
import os
import re
import sys
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

_THRESHOLD = "jax_persistent_cache_min_compile_time_secs"
_TROUBLE = re.compile(r"Error (reading|writing) persistent compilation cache entry for '([\w.<>-]*)")


@functools.cache
def keep_compiled_code() -> None:
    """Turn on JAX's persistent compilation cache, unless the user has chosen a place for it or none is writable."""
    if not jax.config.values["jax_compilation_cache_dir"]:
        try:
            ours = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxsmc"
            ours.mkdir(parents=True, exist_ok=True, mode=0o700)
            # JAX compresses its entries with what this Python has, so another version may be unable to read them.
            (folder := ours / sys.implementation.cache_tag).mkdir(exist_ok=True)
        except (OSError, RuntimeError):
            return
        compilation_cache.set_cache_dir(str(folder))
        compilation_cache.reset_cache()
    if jax.config.values[_THRESHOLD] == 1:  # JAX's default, which most kernels would fall short of
        jax.config.update(_THRESHOLD, 0.02)


def is_cache_trouble(warning: str) -> bool:
    """JAX never replaces an entry that it cannot read, so that function's entries are removed here."""
    found, folder = _TROUBLE.match(warning), jax.config.values["jax_compilation_cache_dir"]
    if found and found[1] == "reading" and found[2] and folder:
        with contextlib.suppress(OSError):
            for entry in Path(folder).glob(f"{found[2]}-*-cache"):
                entry.unlink()
    return bool(found)
