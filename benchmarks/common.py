"""What the benchmarks share."""

import json
import os
import platform
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax

import jaxsmc
from jaxsmc.api.examples import example_files
from jaxsmc.runtime.workers import usable_cores

HERE = Path(__file__).parent
SHARED = HERE.parent.parent / "shared"
EXAMPLES = Path(jaxsmc.__file__).with_name("example_files")
PUBLIC_DATA = {
    "eyam": "data/eyam.csv",
    "lv_perfect": "data/lv/LVperfect.csv",
    "influenza": "data/influenza.csv",
    "abakaliki": "data/abakaliki.csv",
    "lv_vague": "cases/lv_paper/data.csv",
    "zika": "data/csv/zika_girardot_2015.csv",
}
OWN_EXAMPLES = "delays", "line-list"
HELD_TO_AVX2 = "xla_cpu_max_isa=AVX2" in os.environ.get("XLA_FLAGS", "")


def instruction_set() -> str:
    described = Path("/proc/cpuinfo")
    flags = described.read_text() if described.exists() else ""
    return "AVX-512" if "avx512f" in flags and not HELD_TO_AVX2 else "AVX2" if "avx2" in flags else platform.machine()


def c_program(folder: Path, source: Path, *flags: str) -> Callable[..., float]:
    """From its arguments to the first number that it prints."""
    target, program = "-march=x86-64-v3" if HELD_TO_AVX2 else "-march=native", folder / source.stem
    subprocess.run(["cc", "-O3", target, *flags, source, "-o", program, "-lm"], check=True)
    return lambda *given: float(subprocess.check_output([program, *map(str, given)]).split()[0])


def yardstick() -> None:
    """Seconds from another machine scale by this."""
    with tempfile.TemporaryDirectory() as folder:
        program = c_program(Path(folder), HERE / "baseline.c")
        seconds, events = min(timed(lambda: program(0, 5000)) for _ in range(3))
    print(f"Scalar C does {events / seconds / 1e6:.0f} million Lotka-Volterra events a second.\n")


def run_parts(parts: dict[str, Callable[[], None]]) -> None:
    begin()
    for name in sys.argv[1:] or parts:
        parts[name]()
        print()


def begin() -> None:
    warnings.simplefilter("ignore", jaxsmc.JaxsmcWarning)
    sys.stdout.reconfigure(line_buffering=True)
    print(
        f"Python {platform.python_version()}, JAX {jax.__version__}, {jax.devices()[0].device_kind}, {usable_cores()} "
        f"cores, {instruction_set()}\n"
    )


def row(*cells: Any) -> None:
    print("| " + " | ".join(map(str, cells)) + " |")


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    started = time.perf_counter()
    result = work()
    return time.perf_counter() - started, result


def case_files(name: str) -> tuple[Path, Path]:
    if name in OWN_EXAMPLES:
        return EXAMPLES / name / "model.toml", EXAMPLES / name / "data.csv"
    model, data = HERE / f"{name}.toml", HERE / f"{name}.csv"
    if not (data.exists() or SHARED.is_dir()):
        sys.exit("This benchmark needs the folder ../shared, which holds the cases and their exact answers.")
    return (
        model if model.exists() else SHARED / "cases" / name / "model.toml",
        data if data.exists() else SHARED / PUBLIC_DATA.get(name, f"cases/{name}/data.csv"),
    )


def case(name: str) -> tuple[jaxsmc.Model, jaxsmc.Data, dict[str, Any] | None]:
    model, data = case_files(name)
    exact = model.with_name("exact.json")
    return jaxsmc.load_model(model), jaxsmc.read_data(data), json.loads(exact.read_text()) if exact.exists() else None


def example(name: str) -> tuple[jaxsmc.Model, jaxsmc.Data]:
    with tempfile.TemporaryDirectory() as folder:
        for file, text in example_files(name).items():
            Path(folder, file).write_text(text)
        return jaxsmc.load_model(Path(folder, "model.toml")), jaxsmc.read_data(Path(folder, "data.csv"))


def errors(found: dict[str, Any], exact: dict[str, Any]) -> tuple[float, float, float]:
    """The worst error of a mean in exact sds, the worst relative error of an sd, and the log evidence's error."""
    known = exact["parameters"].items()
    return (
        max(abs(found["parameters"][name]["mean"] - truth["mean"]) / truth["sd"] for name, truth in known),
        max(abs(found["parameters"][name]["sd"] / truth["sd"] - 1) for name, truth in known),
        abs(found["log_evidence"] - exact["log_evidence"]),
    )


@dataclass
class NoResult(Exception):
    reason: str
    seconds: float


def whole_process(
    arguments: list[Any], cache: str, program: str | None = None, checkout: str | None = None
) -> tuple[float, float, dict[str, Any]]:
    """Seconds, peak megabytes and JSON output of one `jaxsmc` command, with its compilation cache in `cache`.

    `program` is Python to run in its place, and `checkout` the folder of another version.
    """
    started = time.perf_counter()
    command = [sys.executable, *(("-c", program) if program else ("-m", "jaxsmc")), *map(str, arguments), "--json"]
    with subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        cwd=checkout,
        env={**os.environ, "JAX_COMPILATION_CACHE_DIR": cache},
    ) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - started
    if not output:
        raise NoResult("stopped" if os.WIFSIGNALED(status) else f"failed with status {os.WEXITSTATUS(status)}", seconds)
    return seconds, usage.ru_maxrss / 1024, json.loads(output)
