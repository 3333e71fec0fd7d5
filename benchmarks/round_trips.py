"""What a default fit would ask of a GPU: calls, bytes moved and lanes filled under its layout. It runs on a CPU too."""

import sys
from unittest import mock

import jax

import jaxsmc
from benchmarks.common import begin, example, row
from jaxsmc.kernels.backend import GPU_LAYOUT
from jaxsmc.runtime import workers

# The calls are cut as for a GPU. Their lanes are a CPU's, which changes no result and keeps the run short.
LAYOUT = workers.default_layout()._replace(jobs=GPU_LAYOUT.jobs, table_floats=GPU_LAYOUT.table_floats)


def megabytes(arrays: object) -> float:
    return sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(arrays)) / 1e6


def count(name: str) -> None:
    calls, run = [], workers.Workers.run_locally

    def counted(self, program, variant, tasks):
        def call(variant, arguments):
            outputs = program(variant, arguments)
            calls.append((megabytes(arguments), megabytes(outputs)))
            return outputs

        return run(self, call, variant, tasks)

    with (
        mock.patch.multiple(workers, default_layout=lambda: LAYOUT, usable_cores=lambda: 1),
        mock.patch.object(workers.Workers, "run_locally", counted),
    ):
        posterior = jaxsmc.fit(0, *example(name), likelihood="simulated")
    filled = posterior.simulations / len(calls) / GPU_LAYOUT.lanes
    row(name, len(calls), *(f"{sum(column):.0f}" for column in zip(*calls)), f"{filled:.0%}")


if __name__ == "__main__":
    begin()
    row("example", "round trips", "MB to the device", "MB back", "simulations in a call, over the lanes")
    for example_name in sys.argv[1:] or ("eyam", "lotka-volterra"):
        count(example_name)
