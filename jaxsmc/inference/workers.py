"""Running kernel calls on the hardware at hand.

A task builds one call's arguments and digests its outputs. Since every simulation has its own random stream,
how tasks are spread over threads, devices or processes changes no result.
"""

import functools
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxsmc.kernels.backend import compiler_options
from jaxsmc.kernels.programs import Variant

Program = Callable[[Variant, Any], Any]
Arrays = dict[str, np.ndarray]


class Task(NamedTuple):
    arguments: Callable[[], Any]
    digest: Callable[[Any], Arrays]


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _threads() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(usable_cores(), thread_name_prefix="jaxsmc")


@functools.lru_cache(maxsize=256)
def _stacked(program: Program, variant: Variant) -> Callable[[Any], Any]:
    """`program` vmapped over a leading axis, which is sharded over the local devices."""
    mapped = jax.vmap(functools.partial(program, variant))
    if jax.local_device_count() > 1:
        calls = PartitionSpec("calls")
        mesh = Mesh(np.array(jax.local_devices()), ("calls",))
        mapped = jax.shard_map(mapped, mesh=mesh, in_specs=calls, out_specs=calls, check_vma=False)
    return jax.jit(mapped, compiler_options=compiler_options())


def _run_stacked(program: Program, variant: Variant, tasks: Sequence[Task], size: int) -> list[Arrays]:
    arguments = [task.arguments() for task in tasks]
    # A call of all zeros has no jobs, so it pads the stack at almost no cost.
    arguments += [jax.tree.map(np.zeros_like, arguments[0])] * (size - len(tasks))
    outputs = jax.device_get(_stacked(program, variant)(jax.tree.map(lambda *leaves: np.stack(leaves), *arguments)))
    return [
        task.digest(jax.tree.map(lambda leaf, index=index: leaf[index], outputs)) for index, task in enumerate(tasks)
    ]


class Workers:
    """A thread for each core on one CPU device; sharding over several devices; a share for each process."""

    def __init__(self) -> None:
        self.devices, self.processes = jax.local_device_count(), jax.process_count()
        self.threads = usable_cores() if self.devices == 1 and jax.default_backend() == "cpu" else 1
        self.cancelled = False
        # Processes may differ in cores, yet must split the work alike.
        local = self.devices * self.threads
        self.width = local if self.processes == 1 else _widest_process(local) * self.processes

    def run(self, program: Program, variant: Variant, tasks: Sequence[Task]) -> Arrays:
        """The tasks' digests, joined in order."""
        if self.processes == 1:
            return _join(self.run_locally(program, variant, tasks))
        # Every process needs a task, if only to learn the shapes of the arrays to exchange.
        share = np.array_split(np.arange(len(tasks)), self.processes)[jax.process_index()]
        digests = _join(self.run_locally(program, variant, [tasks[index] for index in share] or [tasks[0]]))
        return _gather({name: array if len(share) else array[:0] for name, array in digests.items()})

    def overlap(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """Map over independent pieces of work, so that one's host arithmetic hides behind another's kernels."""
        if self.processes > 1 or self.width == 1 or len(items) == 1:
            return [function(item) for item in items]
        threads = ThreadPoolExecutor(min(len(items), max(2, self.threads // 2)))
        try:
            return list(threads.map(function, items))
        finally:
            threads.shutdown(cancel_futures=True)

    def run_locally(self, program: Program, variant: Variant, tasks: Sequence[Task]) -> list[Arrays]:
        if self.devices > 1:
            groups = [tasks[start : start + self.devices] for start in range(0, len(tasks), self.devices)]
            return [digest for group in groups for digest in _run_stacked(program, variant, group, self.devices)]

        def run_one(task: Task) -> Arrays:
            return task.digest(jax.tree.map(np.asarray, program(variant, task.arguments())))

        return list(map(run_one, tasks) if self.threads == 1 or len(tasks) == 1 else _threads().map(run_one, tasks))


class SharedWorkers(Workers):
    """For many fits at once, each in its own thread. Waiting calls of one program go out as one vmapped call."""

    def __init__(self, calls_per_device: int) -> None:
        super().__init__()
        self.size, self.width = calls_per_device * self.devices, 1
        self._waiting: list[tuple[tuple[Program, Variant], Task, Future[Arrays]]] = []
        self._lock = threading.Lock()
        self._slots = threading.Semaphore(self.threads)

    def run_locally(self, program: Program, variant: Variant, tasks: Sequence[Task]) -> list[Arrays]:
        # One stack's worth at a time, so that a hard data set cannot crowd out the others.
        digests: list[Arrays] = []
        for start in range(0, len(tasks), self.size * self.threads):
            if self.cancelled:
                raise InterruptedError
            entries = [
                ((program, variant), task, Future[Arrays]()) for task in tasks[start : start + self.size * self.threads]
            ]
            with self._lock:
                self._waiting += entries
            for _ in entries:
                _threads().submit(self._serve)
            digests += [future.result() for _, _, future in entries]
        return digests

    def _serve(self) -> None:
        with self._slots:
            with self._lock:
                group = [entry for entry in self._waiting if entry[0] == self._waiting[0][0]][: self.size]
                self._waiting = [entry for entry in self._waiting if not any(entry is taken for taken in group)]
            if not group:
                return
            try:
                digests = _run_stacked(*group[0][0], [task for _, task, _ in group], self.size)
            except BaseException as error:  # it is raised again in each waiting fit
                for _, _, future in group:
                    future.set_exception(error)
            else:
                for (_, _, future), digest in zip(group, digests):
                    future.set_result(digest)


def _join(digests: Sequence[Arrays]) -> Arrays:
    return (
        digests[0]
        if len(digests) == 1
        else {name: np.concatenate([one[name] for one in digests]) for name in digests[0]}
    )


def _all_gather(array: np.ndarray) -> np.ndarray:
    from jax.experimental import multihost_utils

    return np.asarray(multihost_utils.process_allgather(array))


@functools.cache
def _widest_process(local: int) -> int:
    return int(_all_gather(np.array([local], np.int32)).max())


def _gather(local: Arrays) -> Arrays:
    """Every process's rows, in process order. They travel as bytes, padded to a few sizes to spare recompiles."""
    rows = _all_gather(np.array([len(array) for array in local.values()], np.int32))
    row_bytes = np.array([array.itemsize * int(np.prod(array.shape[1:])) for array in local.values()])
    content = b"".join(array.tobytes() for array in local.values())
    padded = 4 ** int(np.ceil(np.log(max((rows @ row_bytes).max(), 4096)) / np.log(4) + 1e-9))
    everyone = _all_gather(np.frombuffer(content.ljust(padded, b"\0"), np.uint8))
    digests = []
    for received, counts in zip(everyone, rows):
        pieces = np.split(received, np.cumsum(counts * row_bytes))
        digests.append(
            {
                name: np.frombuffer(piece.tobytes(), like.dtype).reshape(count, *like.shape[1:])
                for (name, like), piece, count in zip(local.items(), pieces, counts)
            }
        )
    return _join(digests)
