"""Running kernel calls on the hardware at hand.

A task builds one call's arguments and digests its outputs. Since every simulation has its own random stream,
how tasks are spread over threads, devices or processes changes no result.
"""

import functools
import os
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from jaxsmc.kernels.backend import Layout, Pipeline, chosen_device, compiler_options, default_layout, platform
from jaxsmc.kernels.programs import queued_under_vmap
from jaxsmc.runtime.memory import memory_named
from jaxsmc.runtime.processes import exchange

Program = Callable[[Any, Any], Any]  # of what it is specialised on, which has a `layout`, and its arguments
Arrays = dict[str, np.ndarray]


class Task(NamedTuple):
    arguments: Callable[[], Any]
    digest: Callable[[Any], Arrays]
    wanted: Callable[[Any], Any] = lambda outputs: outputs  # the rest stay on the device


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def usable_devices() -> tuple[Any, ...]:
    return (device,) if (device := chosen_device()) else tuple(jax.local_devices())


def _as_here(function: Callable[..., Any]) -> Callable[..., Any]:
    """For another thread, which would not know this one's `jax.default_device`."""
    device = chosen_device()

    def call(*arguments: Any) -> Any:
        with jax.default_device(device), memory_named():
            return function(*arguments)

    return call


@functools.cache
def _threads() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(usable_cores(), thread_name_prefix="jaxsmc")


@functools.lru_cache(maxsize=256)
def _stacked(
    layout: Layout, devices: tuple[Any, ...], program: Program, variant: Hashable
) -> Callable[[np.ndarray, Any], Any]:
    """`program` vmapped over a leading axis, which is sharded over the devices."""
    call = functools.partial(program, variant)

    def if_wanted(wanted: jax.Array, arguments: Any) -> Any:
        # Side by side, a call of all zeros has no jobs and costs nothing. In turn, it is best skipped.
        if not layout.on_cpu:
            return call(arguments)
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(call, arguments))
        return lax.cond(wanted, call, lambda _: blank, arguments)

    mapped = jax.vmap(queued_under_vmap(if_wanted, layout))
    if len(devices) > 1:
        calls = PartitionSpec("calls")
        mesh = Mesh(np.array(devices), ("calls",))
        mapped = jax.shard_map(mapped, mesh=mesh, in_specs=calls, out_specs=calls, check_vma=False)
    return jax.jit(mapped, compiler_options=compiler_options(variant))


class Stack:
    """Up to `size` tasks as one vmapped call, which starts at once and runs in the background."""

    def __init__(self, program: Program, variant: Any, tasks: Sequence[Task], size: int) -> None:
        self.tasks = tasks
        calls, structures = zip(*(jax.tree.flatten(task.arguments()) for task in tasks))
        stacks = [np.zeros((size, *leaf.shape), leaf.dtype) for leaf in calls[0]]
        for index, leaves in enumerate(calls):
            for stack, leaf in zip(stacks, leaves):
                stack[index] = leaf
        wanted, arguments = np.arange(size) < len(tasks), jax.tree.unflatten(structures[0], stacks)

        def call(stage: Program, static: Hashable, arrays: Any) -> Any:
            return _stacked(variant.layout, usable_devices(), stage, static)(wanted, arrays)

        run = (
            functools.partial(program.steps, call)
            if isinstance(program, Pipeline)
            else functools.partial(call, program)
        )
        # JAX's own background calls would run one after another.
        self.outputs = _threads().submit(_as_here(lambda: jax.block_until_ready(run(variant, arguments))))

    def digests(self) -> list[Arrays]:
        leaves, structure = jax.tree.flatten(self.outputs.result())
        by_task = zip(self.tasks, *map(np.asarray, leaves))
        return [task.digest(jax.tree.unflatten(structure, own)) for task, *own in by_task]


class Workers:
    """A thread for each core on one CPU device; sharding over several devices; a share for each process."""

    def __init__(self, alone: bool = False) -> None:
        """`alone` leaves the other processes out."""
        self.devices, self.processes = len(usable_devices()), 1 if alone else jax.process_count()
        self.threads = usable_cores() if self.devices == 1 and platform() == "cpu" else 1
        self.layout = default_layout()
        # Processes may differ in cores, yet must split the work alike.
        local = self.devices * self.threads
        self.width = local if self.processes == 1 else _widest_process(local) * self.processes

    @property
    def ways(self) -> int:
        """The least calls to cut work into. On a CPU it ignores the cores, so that no result depends on them."""
        return 2 if self.layout.on_cpu else self.width

    def run_each(self, program: Program, variant: Any, tasks: Sequence[Task]) -> list[Arrays]:
        if self.processes == 1:
            return self.run_locally(program, variant, tasks)
        shares = exchange(lambda: self.run_locally(program, variant, own_share(tasks)))
        return [digest for share in shares for digest in share]

    def run(self, program: Program, variant: Any, tasks: Sequence[Task]) -> Arrays:
        """The tasks' digests, joined in order."""
        return join(self.run_each(program, variant, tasks))

    def overlap(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """Map over independent pieces of work, so that one's host arithmetic hides behind another's kernels."""
        if self.processes > 1 or self.width == 1 or len(items) <= 1:
            return [function(item) for item in items]
        threads = ThreadPoolExecutor(min(len(items), max(2, self.threads // 2, self.devices)))
        try:
            return list(threads.map(_as_here(function), items))
        finally:
            threads.shutdown(cancel_futures=True)

    def keep(self, arrays: Any) -> Any:
        """Arrays that many calls will take, moved to the device once. A stack is put together on the host."""
        return jax.device_put(arrays) if self.devices == 1 else arrays

    def on_threads(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """Map within this process, over work that makes its own kernel calls."""
        return self.on_cores(function, items) if self.threads > 1 else list(map(_as_here(function), items))

    def on_cores(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """Likewise for work whose kernels stay on the host, whatever the devices."""
        return list((map if usable_cores() == 1 or len(items) <= 1 else _threads().map)(_as_here(function), items))

    def run_locally(self, program: Program, variant: Any, tasks: Sequence[Task]) -> list[Arrays]:
        if self.devices > 1:
            groups = [tasks[start : start + self.devices] for start in range(0, len(tasks), self.devices)]
            return [digest for group in groups for digest in Stack(program, variant, group, self.devices).digests()]

        def run_one(task: Task) -> Arrays:
            return task.digest(jax.tree.map(np.asarray, task.wanted(program(variant, task.arguments()))))

        return self.on_threads(run_one, tasks)


def own_share(items: Sequence[Any]) -> Sequence[Any]:
    """This process's run of the items."""
    rank, processes = jax.process_index(), jax.process_count()
    return items[len(items) * rank // processes : len(items) * (rank + 1) // processes]


def join(parts: Sequence[Arrays]) -> Arrays:
    return parts[0] if len(parts) == 1 else {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


@functools.cache
def _widest_process(local: int) -> int:
    return max(exchange(lambda: local))
