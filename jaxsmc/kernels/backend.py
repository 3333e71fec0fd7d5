"""Fitting the kernels to the hardware and to the XLA in use."""

import contextlib
import functools
import importlib
import operator
import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jaxlib
import numpy as np

from jaxsmc.compile_cache import keep_compiled_code


class Layout(NamedTuple):
    """How a kernel call is laid out. No path depends on it."""

    lanes: int  # paths in flight, if the call has room for so many
    tail_lanes: int  # the last few paths move to a loop this narrow; 0 for none
    stride: int | None  # steps between refills; None lets the loop adapt it
    jobs: int  # the most simulations in one call
    table_block: int  # guide tables built at once
    table_floats: int  # memory for the guide tables of one call
    on_cpu: bool
    fewest_jobs: int  # the room in the smallest call
    many_calls: bool  # whether calls are cheap and each fills one core, so that work is best cut into several

    def fitted(self, jobs: float) -> "Layout":
        """With no more room than so many jobs need. Each size is compiled apart, so the sizes are far apart."""
        room = self.fewest_jobs
        while room < min(jobs, self.jobs):
            room *= 8
        return self._replace(jobs=min(room, self.jobs))


CPU_LAYOUT = Layout(64, 16, None, 8192, 128, 1 << 21, True, 8192, True)  # the lanes stay in the first-level cache
_THREADS_PER_CORE = 2048  # that a GPU's multiprocessor holds


def gpu_layout(cores: int) -> Layout:
    """The lanes fill so many multiprocessors, and a fixed stride spares a wait on the host at each event."""
    lanes = 1 << (cores * _THREADS_PER_CORE).bit_length() - 1
    return Layout(lanes, 0, 16, max(1 << 18, 2 * lanes), 4096, 1 << 26, False, 32768, False)


def chosen_device() -> Any:
    """That of `jax.default_device`, in this thread, or None."""
    device = jax.config.values["jax_default_device"]
    return jax.local_devices(backend=device)[0] if isinstance(device, str) else device


def platform() -> str:
    """Where a call from this thread would run."""
    return str(device.platform if (device := chosen_device()) else jax.default_backend())


def default_layout() -> Layout:
    if platform() == "cpu":
        return CPU_LAYOUT
    return gpu_layout(getattr(chosen_device() or jax.local_devices()[0], "core_count", 16))


_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    # Each core has a call of its own, so sharing out one operation only costs time, as does cutting up a sum.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",
    # With the older emitter below, these three cut the time to compile by over a third.
    "xla_backend_optimization_level": 2,
    "xla_cpu_parallel_codegen_split_count": 4,
    "xla_llvm_disable_expensive_passes": True,
}
# XLA's older emitter compiles in two thirds of the time. But where a result takes an operand's place, its code is
# scalar, which can triple the time of a filter with many columns.
_OLDER_EMITTER = {"xla_cpu_use_fusion_emitters": False}
# Sums by atomic operations come in any order, so a key would not fix the result, nor a resumed fit repeat it.
GPU_OPTIONS = {"xla_gpu_exclude_nondeterministic_ops": True, "xla_gpu_enable_scatter_determinism_expander": True}


def _accepts(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda x: x, compiler_options=options).lower(np.float32(0)).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _target(static: Any) -> tuple[str, bool]:
    return platform(), getattr(static, "has_many_columns", False)


def compiler_options(static: Any = None) -> dict[str, Any]:
    """For a program that is specialised on `static`, the helpful options that this XLA accepts."""
    return _accepted_options(*_target(static))


@functools.cache
def _accepted_options(name: str, has_many_columns: bool) -> dict[str, Any]:
    """They come and go between versions."""
    keep_compiled_code()
    on_cpu = _CPU_OPTIONS if has_many_columns else _CPU_OPTIONS | _OLDER_EMITTER
    wanted: dict[str, Any] = on_cpu if name == "cpu" else GPU_OPTIONS
    return wanted if _accepts(wanted) else {name: value for name, value in wanted.items() if _accepts({name: value})}


# XLA aborts the process on a call that it cannot compile whole, so any other version is first tried in a child.
_KNOWN_TO_COMPILE_WHOLE = ("0.10.0", "0.10.1", "0.10.2", "0.12.1", "0.12.2")
_PROBE = """
import sys
sys.path.append(sys.argv[1])
import warnings, jax, jaxsmc, jaxsmc.kernels.backend as backend
from jaxsmc.compile_cache import is_cache_trouble
warnings.showwarning = lambda message, *_: is_cache_trouble(str(message))
jax.config.update("jax_platforms", "cpu")
backend._survives_whole_loops = lambda: True
model = jaxsmc.Model("X -> ; k*X")
found = jaxsmc.log_likelihood(0, model, {"time": [0, 1], "X": [9, 3]}, {"k": 1}, 2000, proposal="guided")
assert abs(found + 1.32) < 0.2
"""


@functools.cache
def _survives_whole_loops() -> bool:
    if jaxlib.__version__ in _KNOWN_TO_COMPILE_WHOLE:
        return True
    cache = jax.config.values["jax_compilation_cache_dir"]  # with it, only the first trial has to compile
    env = os.environ | ({"JAX_COMPILATION_CACHE_DIR": str(cache)} if cache else {})
    # Without -P, a file such as random.py in the user's folder would be run in place of the standard library's.
    command = [sys.executable, "-P", "-c", _PROBE, str(Path(__file__).parents[2])]
    try:
        return subprocess.run(command, capture_output=True, timeout=120, env=env).returncode == 0
    except (OSError, subprocess.TimeoutExpired):
        return False


def _call_annotator() -> Callable[..., Any] | None:
    if os.environ.get("JAXSMC_PLAIN_LOOP") or not _survives_whole_loops():
        return None
    for module in ("jax.experimental.xla_metadata", "jax.experimental.scheduling_groups"):
        with contextlib.suppress(ImportError, AttributeError):
            return importlib.import_module(module).xla_metadata_call
    return None


def compiles_loops_whole() -> bool:
    return _call_annotator() is not None


def run_as_one_cpu_function(loop: Callable[[Any], Any], carry: Any) -> Any:
    """Have XLA compile `loop` whole rather than dispatch its fusions one by one, if JAX offers a way.

    The loop must hold only elementwise arithmetic, gathers and slices.
    """
    annotate = _call_annotator()
    if annotate is None:
        return loop(carry)
    traced, outputs = jax.make_jaxpr(loop, return_shape=True)(carry)

    # XLA aborts on such a call if it finds a parameter unused, so every input is also handed back.
    def call(captured: list[Any], leaves: list[Any]) -> tuple[Any, ...]:
        return jax.core.eval_jaxpr(traced.jaxpr, captured, *leaves), captured, leaves

    # Nor may an input be a constant, which XLA would copy inside, leaving its parameter unused.
    inputs = jax.lax.optimization_barrier((traced.consts, jax.tree.leaves(carry)))
    results = annotate(call, xla_cpu_small_call="true", inlineable="false")(*inputs)[0]
    return jax.tree.unflatten(jax.tree.structure(outputs), results)


def with_usual_promotion(function: Callable[..., Any]) -> Callable[..., Any]:
    """The kernels and NumPyro mix types and ranks on purpose, whatever the user has JAX allow in other code."""

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return function(*arguments, **keywords)

    return call


def stage(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function(static, *arrays)` with the tuned options, or inline it in a caller's trace.

    JAX refuses compiler options on a nested jit, so the choice is made at each call.
    """
    function = with_usual_promotion(function)

    @functools.cache
    def compiled(target: tuple[str, bool]) -> Callable[..., Any]:
        return jax.jit(function, static_argnums=0, compiler_options=_accepted_options(*target))

    nested = jax.jit(function, static_argnums=0)

    @functools.wraps(function)
    def call(static: Any, *arrays: Any) -> Any:
        traced = any(issubclass(kind, jax.core.Tracer) for kind in set(map(type, jax.tree.leaves(arrays))))
        return (nested if traced else compiled(_target(static)))(static, *arrays)

    return call


class Pipeline:
    """Stages that hand their arrays on where they lie.

    `steps(call, static, arguments)` does no arithmetic, and runs each stage as `call(stage, static, arguments)`. So
    whoever maps it over many arguments can map each stage by itself, and compile none twice.
    """

    def __init__(self, steps: Callable[..., Any]) -> None:
        self.steps = steps

    def __call__(self, static: Any, arguments: Any) -> Any:
        return self.steps(operator.call, static, arguments)


def stage_on_host(function: Callable[..., Any]) -> Callable[..., Any]:
    """`stage`, for small work that stays on the CPU. A GPU would wait on the host at each call and each loop's turn."""
    staged = stage(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        with jax.default_device((platform() == "cpu" and chosen_device()) or _host_device()):
            return staged(*arguments)

    return call


@functools.cache
def _host_device() -> Any:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out
        return None


class Once:
    """Has XLA store a value instead of recomputing it in every fusion that uses it.

    On a CPU, XLA copies cheap arithmetic into each consumer and drops optimisation barriers before it does, but
    it never copies a division. So this divides by a one that the compiler cannot see.
    """

    def __init__(self, count: jax.Array) -> None:
        self.hidden_unit = (count >= 0).astype(np.float32)

    def __call__(self, value: jax.Array) -> jax.Array:
        return value / self.hidden_unit
