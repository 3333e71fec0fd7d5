"""What a default fit would ask of a GPU, and of the host. It runs on a CPU too.

Calls are cut as for a GPU, and every compiled call that would run there is counted. Each waits on the host, and so does
each turn of its queue; those turns are estimated from the steps that the lanes took. The host's share is the time
that Python and NumPy take in a second fit with one worker, under the CPU's own layout.
"""

import sys
import time
from collections import Counter
from unittest import mock

import jax
import numpy as np

import jaxsmc
from benchmarks.common import SHARED, begin, case, case_files, example, row
from jaxsmc.kernels.backend import gpu_layout
from jaxsmc.runtime import workers

GPU_LAYOUT = gpu_layout(108)  # an A100's
# The lanes are a CPU's, which changes no result and keeps the run short.
LAYOUT = workers.default_layout()._replace(
    **{name: getattr(GPU_LAYOUT, name) for name in ("jobs", "fewest_jobs", "table_floats", "many_calls")}
)
totals = Counter()  # of trips, megabytes sent and returned, and lanes
in_a_task = False


def megabytes(arrays: object) -> float:
    """Of those on the host."""
    return sum(leaf.nbytes for leaf in jax.tree.leaves(arrays) if isinstance(leaf, np.ndarray | np.generic)) / 1e6


class CountingWorkers(workers.Workers):
    """A task's stages hand their arrays on within the device, so it is one trip."""

    def run_locally(self, program, variant, tasks):
        def counted(task):
            def arguments():
                global in_a_task
                given, in_a_task = task.arguments(), True
                totals.update(trips=1, sent=megabytes(given), lanes=min(GPU_LAYOUT.lanes, variant.layout.jobs))
                return given

            def digest(outputs):
                global in_a_task
                in_a_task = False
                totals.update(returned=megabytes(outputs))
                return task.digest(outputs)

            return task._replace(arguments=arguments, digest=digest)

        return super().run_locally(program, variant, list(map(counted, tasks)))

    def keep(self, arrays):
        totals.update(sent=megabytes(arrays))
        return super().keep(arrays)


def counting_jit(function, jit=jax.jit, **options):
    """For compiled calls outside any task, but for those that stay on the host."""
    compiled = jit(function, **options)
    if "compiler_options" not in options or "static_argnums" not in options:
        return compiled

    def call(static, *arrays):
        outputs = compiled(static, *arrays)
        if not in_a_task and jax.config.jax_default_device is None:
            totals.update(trips=1, sent=megabytes(arrays), returned=megabytes(jax.device_get(outputs)))
        return outputs

    return call


def count(name: str) -> None:
    model, data = case(name)[:2] if (SHARED / "cases" / name).is_dir() else example(name)
    is_panel = name.startswith("transplant")
    data, likelihood = (jaxsmc.read_series(case_files(name)[1], "patient"), "auto") if is_panel else (data, "simulated")
    totals.clear()
    with (
        mock.patch.object(workers, "default_layout", lambda: LAYOUT),
        mock.patch("jaxsmc.api.fit.Workers", CountingWorkers),
    ):
        posterior = jaxsmc.fit(0, model, data, likelihood=likelihood)
    figures = [round(totals[name]) for name in ("trips", "sent", "returned")]
    filled = posterior.simulations / max(totals["lanes"], 1)
    # A call lasts as long as its longest path, or its share of all the steps.
    longest = np.mean([step["longest_path"] for step in posterior.steps]) * bool(posterior.simulations)
    turns = totals["trips"] * longest + posterior.counts["lane_steps"] / GPU_LAYOUT.lanes
    figures.insert(1, round(totals["trips"] + turns / GPU_LAYOUT.stride))
    for _ in range(2):
        started, on_host = time.perf_counter(), time.thread_time()
        jaxsmc.fit(0, model, data, likelihood=likelihood)
    seconds, on_host = time.perf_counter() - started, time.thread_time() - on_host
    row(name, *figures, f"{filled:.0%}", f"{on_host / seconds:.0%} of {seconds:.0f} s")


if __name__ == "__main__":
    begin()
    row("example", "round trips", "waits on the host", "MB to the device", "MB back", "simulations over lanes", "host")
    with mock.patch.object(jax, "jit", counting_jit), mock.patch.object(workers, "usable_cores", lambda: 1):
        for example_name in sys.argv[1:] or ("eyam", "lotka-volterra", *["transplant"] * SHARED.is_dir()):
            count(example_name)
