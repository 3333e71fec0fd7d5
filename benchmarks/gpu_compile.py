"""Compiles every kernel for an A100, with no device: the seconds, and what each turn of its loops would cost.

A launch is one kernel; a wait is a loop or a branch whose test the host must read. It fails if a loop holds a sort.

It needs `pip install --no-deps jax-cuda13-pjrt jax-cuda13-plugin` at jaxlib's version, and NVIDIA's `nvidia-cuda-nvcc`
and `nvidia-nvvm`. Set JAX_PLATFORMS=cpu and XLA_FLAGS=--xla_gpu_cuda_data_dir=.../site-packages/nvidia/cu13.
The kernels are those that the self-test calls, and the larger ones of the Repressilator and of seasonal fixed steps.
"""

import contextlib
import re
import sys
import time
from collections import Counter
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

import jaxsmc
from benchmarks.common import begin, example, row
from benchmarks.round_trips import GPU_LAYOUT, LAYOUT
from benchmarks.speed import TRUTHS
from jaxsmc.api import selftest
from jaxsmc.kernels.backend import GPU_OPTIONS, Layout, chosen_device
from jaxsmc.runtime import workers

A100 = """
platform_name: "CUDA"
device_description_str: "A100"
runtime_version { major: 13 }
dnn_version_info { major: 9 minor: 10 }
gpu_device_info {
  cuda_compute_capability { major: 8 }
  core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  registers_per_block_limit: 65536 registers_per_core_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912 shared_memory_per_core: 167936
  l2_cache_size: 41943040 device_memory_size: 42298834944 memory_bandwidth: 1555200000000
}
"""
QUICK = 1.0  # seconds; a kernel that takes less is only counted


def for_gpu(static: Any) -> Any:
    if isinstance(static, Layout):
        return GPU_LAYOUT._replace(jobs=static.jobs)
    if isinstance(static, tuple):
        return getattr(static, "_make", tuple)([for_gpu(part) for part in static])
    return static


class Catcher:
    """Stands for `jax.jit`. It compiles for the GPU each kernel that would run there, at its first call."""

    def __init__(self) -> None:
        device = topologies.get_topology_desc("a100", "cuda", target_config=A100, topology="1x1x1").devices[0]
        self.sharding, self.jit = jax.sharding.SingleDeviceSharding(device), jax.jit
        self.seen, self.seconds, self.sorts, self.case = set(), [], 0, ""

    def __call__(self, function: Any, **options: Any) -> Any:
        compiled = self.jit(function, **options)
        if not {"compiler_options", "static_argnums"} <= options.keys():
            return compiled

        def call(static: Any, *arrays: Any) -> Any:
            key = function, static, str(jax.tree.map(np.shape, arrays))
            if chosen_device() is None and key not in self.seen:
                self.seen.add(key)
                self.compile(function, static, arrays)
            return compiled(static, *arrays)

        return call

    def compile(self, function: Any, static: Any, arrays: Any) -> None:
        shapes = jax.tree.map(
            lambda array: jax.ShapeDtypeStruct(np.shape(array), jax.typeof(array).dtype, sharding=self.sharding), arrays
        )
        started = time.perf_counter()
        lowered = self.jit(function, static_argnums=0).lower(for_gpu(static), *shapes)
        text = lowered.compile(GPU_OPTIONS).as_text()
        self.seconds.append(seconds := time.perf_counter() - started)
        turns = sorted(loop_turns(text), key=lambda turn: turn["launches"])
        sums = re.findall(r"= f\d+\S* scatter\((?!.*unique_indices=true).*scatter-add", text)
        self.sorts += (sorts := sum(turn["sorts"] for turn in turns))
        if seconds > QUICK or sums or sorts:
            launches, waits = (", ".join(str(turn[kind]) for turn in turns[-4:]) for kind in ("launches", "waits"))
            row(self.case, function.__name__, f"{seconds:.1f}", len(turns), launches, waits, sorts, len(sums))


def loop_turns(text: str) -> list[Counter]:
    """For each loop in a compiled program: what one turn holds, with its branches but not its inner loops' turns."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%?([\w.-]+) [^\n]*\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL))

    def counted(name: str) -> Counter:
        found = Counter()
        for line in bodies[name].splitlines():
            if not (operation := re.search(r" = .*? ([a-z][a-z-]*)\(", line)):
                continue
            if operation[1] in ("conditional", "call"):
                for callee in set(re.findall(r"%([\w.-]+)", line.partition(operation[0])[2])) & bodies.keys():
                    found += counted(callee)
            fused = bodies.get((re.search(r"calls=%([\w.-]+)", line) or [0, ""])[1], "")
            found["sorts"] += operation[1] == "sort" or " sort(" in fused or "RadixSort" in line
            found["launches"] += operation[1] in ("fusion", "custom-call", "sort", "copy")
            found["waits"] += operation[1] == "conditional" or (operation[1] == "while" and "known_trip" not in line)
        return found

    return [counted(body) for body in re.findall(r" while\(.*body=%([\w.-]+)", text)]


def larger() -> dict[str, Any]:
    (model, data), (seasonal, weeks) = example("repressilator"), example("seasonal")
    truth, first = TRUTHS["repressilator"], data.up_to(data.times[1])
    middle = {
        name: float(np.median(prior.distribution({}).sample(jax.random.key(0), (99,))))
        for name, prior in seasonal.priors.items()
    }
    return {
        "Repressilator": lambda: jaxsmc.log_likelihood(0, model, first, truth),
        "Repressilator, guided": lambda: jaxsmc.log_likelihood(0, model, first, truth, proposal="guided"),
        "Repressilator, steered": lambda: jaxsmc.log_likelihood(0, model, first, truth, proposal="steered"),
        "Liu-West": lambda: jaxsmc.fit(0, *example("eyam"), 100, method="liu-west", proposal="steered"),
        "seasonal": lambda: jaxsmc.log_likelihood(0, seasonal, weeks.up_to(weeks.times[24]), middle),
    }


def main() -> None:
    begin()
    catcher, cases = Catcher(), selftest.CHECKS | larger()
    row(
        "case", "kernel", "seconds", "loops", "launches in a turn of the largest", "waits", "sorts", "atomic float sums"
    )
    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch.object(jax, "jit", catcher))
        stack.enter_context(mock.patch.multiple(workers, default_layout=lambda: LAYOUT, usable_cores=lambda: 1))
        for catcher.case in sys.argv[1:] or cases:
            cases[catcher.case]()
    print(f"\n{len(catcher.seconds)} kernels; the slowest took {max(catcher.seconds):.0f} s.")
    sys.exit(f"The loops hold {catcher.sorts} sorts." if catcher.sorts else 0)


if __name__ == "__main__":
    main()
