"""Exchanging results between the processes of `jax.distributed`. All must make the same exchanges, in order."""

import functools
import json
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsmc import plain
from jaxsmc.errors import FitError, InputError

_FIRST_FRAME = 1 << 15  # bytes; most messages fit, and so take one collective
_LENGTH = 8  # bytes
_FAILURES = {kind.__name__: kind for kind in (InputError, FitError)}


def exchange(work: Callable[[], Any]) -> list[Any]:
    """The plain result of `work` in each process, in process order. If it fails in one, it fails in all."""
    try:
        outcome = {"result": work()}
    except (InputError, FitError) as error:
        outcome = {"failure": type(error).__name__, "message": str(error)}
    outcomes = [_unpack(message) for message in _gather_messages(_pack(outcome))]
    for outcome in outcomes:
        if "failure" in outcome:
            raise _FAILURES[outcome["failure"]](outcome["message"])
    return [outcome["result"] for outcome in outcomes]


def by_first_process(work: Callable[[], Any]) -> Any:
    """The plain result of `work`, which only process 0 does."""
    if jax.process_count() == 1:
        return work()
    return exchange(work if jax.process_index() == 0 else lambda: None)[0]


def require_same(describe: Callable[[], dict[str, Any]]) -> None:
    """Processes that were asked different things would silently mix their particles."""
    if jax.process_count() == 1:
        return
    first, *others = exchange(lambda: plain.fingerprints(describe()))
    for rank, other in enumerate(others, 1):
        if differing := [name for name in first if other.get(name) != first[name]]:
            raise InputError(
                f"Processes 0 and {rank} were given different {differing[0]}. They share out one job, so every process "
                "must make the same call."
            )


def _pack(content: Any) -> bytes:
    """A line of JSON, and then the arrays' bytes."""
    payload = bytearray()

    def keep(array: np.ndarray) -> list[Any]:
        start = len(payload)
        payload.extend(array.tobytes())
        return [array.dtype.str, array.shape, start, len(payload)]

    return json.dumps(plain.encode(content, keep)).encode() + b"\n" + payload


def _unpack(message: bytes) -> Any:
    text, _, payload = message.partition(b"\n")

    def fetch(reference: list[Any]) -> np.ndarray:
        dtype, shape, start, stop = reference
        return np.frombuffer(memoryview(payload)[start:stop], dtype).reshape(shape).copy()

    return plain.decode(text, fetch)


def _gather_messages(message: bytes) -> list[bytes]:
    framed = (_LENGTH + len(message)).to_bytes(_LENGTH) + message
    frames = _gather_frames(framed[:_FIRST_FRAME], _FIRST_FRAME)
    lengths = [int.from_bytes(frame[:_LENGTH]) for frame in frames]
    if (rest := max(lengths) - _FIRST_FRAME) > 0:
        # Each size of frame compiles once, so there are few.
        size = max(_FIRST_FRAME, 1 << rest.bit_length())
        frames = [first + second for first, second in zip(frames, _gather_frames(framed[_FIRST_FRAME:], size))]
    return [frame[_LENGTH:length] for frame, length in zip(frames, lengths)]


def _gather_frames(content: bytes, size: int) -> list[bytes]:
    by_process, replicate = _collective()
    local = np.frombuffer(content.ljust(size, b"\0"), np.uint8)[None]
    return [row.tobytes() for row in np.asarray(replicate(jax.make_array_from_process_local_data(by_process, local)))]


@functools.cache
def _collective() -> tuple[NamedSharding, Callable[[jax.Array], jax.Array]]:
    first_devices = [jax.local_devices(process)[0] for process in range(jax.process_count())]
    mesh = Mesh(np.array(first_devices), ("processes",))
    replicate = jax.jit(lambda frames: frames, out_shardings=NamedSharding(mesh, PartitionSpec()))
    return NamedSharding(mesh, PartitionSpec("processes")), replicate
