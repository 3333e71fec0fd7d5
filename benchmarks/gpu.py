"""Everything to measure on a GPU, in under 8 minutes, with nothing from outside the project.

python -m benchmarks.gpu [--small]

Each part runs in a process of its own with a time limit, so one that hangs or crashes costs no other. With a GPU, a
second process does the same on the CPU meanwhile. Without one, only the CPU's column is filled.
"""

import argparse
import functools
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

import jaxsmc
from benchmarks.common import HERE, begin, example, row, timed
from benchmarks.measles import ESTIMATE
from benchmarks.scaling import SIR, epidemics
from benchmarks.speed import TRUTHS
from jaxsmc.api import selftest

Figures = Iterator[tuple[str, str]]
LOOPS = {"lotka-volterra": 40_000, "repressilator": 8_000, "measles": 2_000}  # paths for a CPU, in baseline.c's order
MORE_ON_A_GPU = 64
WEEKS = 1950 + np.arange(1, 209) * 7 / 365.25


def size(usual: int, is_small: bool, on_gpu: bool) -> int:
    return usual // 20 if is_small else usual * (MORE_ON_A_GPU if on_gpu else 1)


def self_test(is_small: bool) -> Figures:
    verdicts = [*selftest.verdicts()]
    failed = [f"{verdict.name} ({verdict.error or verdict.found})" for verdict in verdicts if not verdict.passed]
    yield "self-test", f"FAILED: {'; '.join(failed)}" if failed else f"all {len(verdicts)} pass"


def loops(is_small: bool) -> Figures:
    measles, on_gpu = jaxsmc.load_model(HERE / "measles.toml"), jax.default_backend() != "cpu"
    cases = jaxsmc.simulate(0, measles, ESTIMATE, WEEKS, observe=True).observed["cases"][0]
    runs = {name: functools.partial(jaxsmc.simulate, 0, example(name)[0], TRUTHS[name], [0, 10]) for name in TRUTHS} | {
        "measles": functools.partial(jaxsmc.simulate, 0, measles, ESTIMATE, WEEKS[[0, -1]])
    }
    for name, run in runs.items():
        seconds, paths = [timed(functools.partial(run, size(LOOPS[name], is_small, on_gpu))) for _ in range(2)][1]
        yield f"simulate {name}", f"{paths.events / seconds / 1e6:.0f} M/s"
    particles = size(LOOPS["measles"], is_small, on_gpu)
    run = functools.partial(jaxsmc.log_likelihood, 0, measles, {"time": WEEKS, "cases": cases}, ESTIMATE, particles)
    seconds = [timed(run)[0] for _ in range(2)][1]
    yield "log_likelihood measles, useful steps", f"{particles * 7 * len(WEEKS) / seconds / 1e6:.1f} M/s"


def whole_fit(name: str, is_small: bool) -> Figures:
    seconds, posterior = timed(lambda: jaxsmc.fit(0, *example("eyam" if is_small else name), 50 if is_small else 400))
    kind = "approximate" if posterior.approximate else "exact" if posterior.reliable else "unreliable"
    yield f"fit {name}", f"{seconds:.0f} s, {kind}, ESS {posterior.ess:.0f}, log evidence {posterior.log_evidence:.2f}"


def many(is_small: bool) -> Figures:
    tables = epidemics(2 if is_small else 64)
    seconds, fits = timed(lambda: jaxsmc.fit_many(0, SIR, tables, 50 if is_small else 1000, likelihood="simulated"))
    yield "fit_many", f"{seconds:.0f} s, {sum(not isinstance(fit, jaxsmc.FitError) for fit in fits)} of {len(fits)}"


PARTS = {  # with the seconds that each may take
    "self-test": (self_test, 130),
    "loops": (loops, 75),
    "eyam": (functools.partial(whole_fit, "eyam"), 30),
    "seasonal": (functools.partial(whole_fit, "seasonal"), 50),
    "repressilator": (functools.partial(whole_fit, "repressilator"), 120),
    "many": (many, 40),
}


def in_c(is_small: bool, on_gpu: bool) -> dict[str, str]:
    """CUDA C with a GPU, and otherwise one thread of the CPU."""
    compiler = ["nvcc", "-x", "cu", "-arch=native", "--use_fast_math"] if on_gpu else ["cc", "-march=native"]
    if not shutil.which(compiler[0]):
        return {}
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([*compiler, "-O3", HERE / "baseline.c", "-o", program := Path(folder, "run"), "-lm"], check=True)
        found = {
            name: subprocess.check_output([program, str(model), str(size(paths // 8, is_small, on_gpu) * 8**on_gpu)])
            for model, (name, paths) in enumerate(LOOPS.items())
        }
    return {f"simulate {name}": f"{np.divide(*map(float, text.split())) / 1e6:.0f} M/s" for name, text in found.items()}


def figures_of(process: subprocess.Popen, deadline: float, part: str) -> dict[str, str]:
    try:
        process.wait(deadline - time.monotonic())
    except subprocess.TimeoutExpired:
        process.kill()
    found = dict(map(json.loads, process.communicate()[0].splitlines()))
    trouble = "out of time" if time.monotonic() > deadline else f"FAILED with status {process.returncode}"
    return found | ({part: trouble} if process.returncode else {})


def main(parts: list[str], is_small: bool) -> int:
    # Three processes share the device, so none may claim most of its memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    begin()
    on_gpu, has_failed = jax.default_backend() != "cpu", False
    plain = in_c(is_small, on_gpu)
    row("", "CUDA C" if on_gpu else "C, one thread", "the GPU", "the CPU")
    for part in parts:
        command = [sys.executable, "-m", "benchmarks.gpu", "--within", part, *["--small"] * is_small]
        deadline, platforms = time.monotonic() + PARTS[part][1], [*[{}] * on_gpu, {"JAX_PLATFORMS": "cpu"}]
        processes = [
            subprocess.Popen(command, stdout=subprocess.PIPE, cwd=HERE.parent, env=os.environ | own)
            for own in platforms
        ]
        columns = [plain, *[{}] * (not on_gpu), *(figures_of(process, deadline, part) for process in processes)]
        for name in columns[1] | columns[2]:
            row(name, *(cells := [column.get(name, "") for column in columns]))
            has_failed |= any("FAILED" in cell for cell in cells)
    return int(has_failed)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=PARTS, help=f"of {', '.join(PARTS)}")
    parser.add_argument("--small", action="store_true", help="tiny sizes, to try the command itself")
    parser.add_argument("--within", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if not arguments.within:
        sys.exit(main(list(arguments.parts), arguments.small))
    for figure in PARTS[arguments.parts[0]][0](arguments.small):
        print(json.dumps(figure), flush=True)
