"""Several devices and several processes. Each simulation has its own stream, so they give one device's answer."""

import json
import os
import socket
import subprocess
import sys

import numpy as np

from jaxsmc import fit
from tests.common import ROOT, SIR_DATA, python, sir

SCRIPT = """
import json, sys, jax
if sys.argv[1:]:
    jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1])
import jaxsmc
from tests.common import SIR_DATA, sir
posterior = jaxsmc.fit(0, sir(), SIR_DATA, ess=500, proposal="guided")
many = jaxsmc.fit_many(0, sir(), [SIR_DATA] * 2, ess=100, proposal="guided", method="liu-west")
print(json.dumps({"devices": jax.device_count(), "many": [one.mean["beta"] for one in many], **posterior.to_dict()}))
"""


def assert_agrees_with_one_device(output):
    found, alone = json.loads(output.splitlines()[-1]), fit(0, sir(), SIR_DATA, ess=500, proposal="guided")
    assert found["devices"] == 2
    assert found["steps"][0]["simulations"] == alone.steps[0]["simulations"]
    np.testing.assert_allclose(found["steps"][0]["log_likelihood"], alone.steps[0]["log_likelihood"], atol=1e-3)
    for name, row in found["parameters"].items():
        assert abs(row["mean"] - alone.mean[name]) < 4 * np.hypot(row["mcse"], alone.mcse[name])
    assert found["many"][0] != found["many"][1]
    return found


def test_two_devices():
    done = python("-c", SCRIPT, cwd=ROOT, env={**os.environ, "JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"})
    assert done.returncode == 0, done.stderr
    assert_agrees_with_one_device(done.stdout)


def test_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    plain = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")} | {
        "JAX_PLATFORMS": "cpu"
    }
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    processes = [
        subprocess.Popen([sys.executable, "-c", SCRIPT, address, str(rank)], cwd=ROOT, env=plain, **pipes)
        for rank in (0, 1)
    ]
    try:
        outputs = [process.communicate(timeout=300) for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0, 0], outputs
    first, second = (assert_agrees_with_one_device(output) for output, _ in outputs)
    assert first["parameters"] == second["parameters"]
