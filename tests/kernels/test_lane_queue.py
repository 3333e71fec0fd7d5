"""The queue alone, on jobs that only count down."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsmc.kernels.backend import CPU_LAYOUT
from jaxsmc.kernels.lane_queue import run_queue
from jaxsmc.kernels.stacks import take
from tests.common import GPU_LAYOUT

CAPACITY = 300


class Lanes(NamedTuple):
    job: jax.Array
    left: jax.Array
    taken: jax.Array


class Countdown:
    def __init__(self, lengths, size, elementwise):
        self.lengths, self.size, self.elementwise = lengths, size, elementwise

    def load(self, job):
        real = job < self.size
        return Lanes(jnp.where(real, job, -1), jnp.where(real, take(self.lengths, jnp.where(real, job, 0)), 0), 0 * job)

    def advance(self, lanes, stride):
        steps = jnp.minimum(lanes.left, stride)
        return Lanes(lanes.job, lanes.left - steps, lanes.taken + steps)

    def is_done(self, lanes):
        return (lanes.left == 0) & (lanes.job >= 0)

    def outputs(self, lanes):
        return {"job": lanes.job + 1, "taken": lanes.taken.astype(jnp.float32)}


@pytest.mark.parametrize(
    ("layout", "elementwise", "plain"),
    [
        (CPU_LAYOUT, True, ""),
        (CPU_LAYOUT, False, ""),
        (CPU_LAYOUT, True, "1"),
        (GPU_LAYOUT._replace(lanes=32), True, ""),
    ],
)
def test_every_job_runs_once_and_to_its_end(layout, elementwise, plain, monkeypatch):
    monkeypatch.setenv("JAXSMC_PLAIN_LOOP", plain)
    run = jax.jit(lambda lengths, size: run_queue(Countdown(lengths, size, elementwise), layout, size, CAPACITY))
    random = np.random.default_rng(0)
    for size in (0, 1, 15, 16, 17, 63, 64, 65, CAPACITY, *random.integers(CAPACITY, size=20)):
        lengths = np.exp(random.uniform(-1, random.uniform(0, 9), CAPACITY)).astype(np.int32)
        outputs, lane_steps = run(lengths, np.int32(size))
        real = np.arange(CAPACITY) < size
        assert np.array_equal(outputs["job"], real * np.arange(1, CAPACITY + 1))
        assert np.array_equal(outputs["taken"], real * lengths)
        assert lane_steps >= lengths[:size].sum()
