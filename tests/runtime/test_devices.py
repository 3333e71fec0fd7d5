"""Several devices and several processes. Each simulation has its own stream, so they give one device's answer."""

import json
import os
import socket
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from jaxsmc import fit, load
from tests.common import ROOT, SIR, SIR_DATA, SIR_PRIORS, assert_matches, python, sir, sir_posterior
from tests.runtime.on_devices import ESS

MODULE = "tests.runtime.on_devices"


@pytest.fixture
def folder(tmp_path):
    priors = "\n".join(f'{name} = "{prior}"' for name, prior in SIR_PRIORS.items())
    (tmp_path / "model.toml").write_text(f'reactions = """\n{SIR}\n"""\n[priors]\n{priors}\n')
    pd.DataFrame(SIR_DATA).to_csv(tmp_path / "data.csv", index=False)
    return tmp_path


def check(output, folder, processes):
    """What each process found, once it is seen to agree with one device and to draw no stream twice."""
    fitted, alone = json.loads(output), fit(0, sir(), SIR_DATA, ess=ESS, proposal="guided")
    assert fitted["steps"][0]["simulations"] == alone.steps[0]["simulations"]
    np.testing.assert_allclose(fitted["steps"][0]["log_likelihood"], alone.steps[0]["log_likelihood"], atol=1e-3)
    for name, row in fitted["parameters"].items():
        assert abs(row["mean"] - alone.mean[name]) < 4 * np.hypot(row["mcse"], alone.mcse[name])

    found = [json.loads((folder / f"{rank}.json").read_text()) for rank in range(processes)]
    keys = [tuple(key) for process in found for key, _ in process["streams"]]
    sizes = [sum(size for _, size in process["streams"]) for process in found]
    assert len(keys) == len(set(keys)) and min(sizes) > 0.8 * sum(sizes) / processes
    for reported in found:
        first, impossible, second, unreadable = reported["many"]
        assert (reported["code"], reported["devices"]) == (0, 2)
        assert first.keys() == second.keys() == SIR_PRIORS.keys() and first != second
        assert "cannot reach" in impossible and "row 2, column 'S'" in unreadable
    return found


@pytest.mark.slow
@pytest.mark.long
def test_two_devices(folder):
    done = python(
        "-m", MODULE, folder, cwd=ROOT, env={**os.environ, "JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    )
    assert done.returncode == 0, done.stderr
    check(done.stdout, folder, 1)


@pytest.mark.slow
@pytest.mark.long
def test_two_processes_launched_as_by_slurm(folder):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launch = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")} | {
        "JAX_PLATFORMS": "cpu",
        "JAX_COORDINATOR_PORT": str(port),
        "JAX_COORDINATOR_BIND_ADDRESS": f"127.0.0.1:{port}",
        "SLURM_JOB_ID": "1",
        "SLURM_STEP_NODELIST": "127.0.0.1",
        "SLURM_NTASKS": "2",
        "SLURM_LOCALID": "0",
    }
    command = [sys.executable, "-m", MODULE, str(folder), "--distributed", "--out", str(folder / "run")]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    processes = [subprocess.Popen(command, cwd=ROOT, env=launch | {"SLURM_PROCID": rank}, **pipes) for rank in "01"]
    try:
        outputs = [process.communicate(timeout=300) for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0, 0], outputs
    assert outputs[1][0] == ""
    first, second = check(outputs[0][0], folder, 2)
    assert (first["many"], first["mean"]) == (second["many"], second["mean"])
    for reported in (first, second):
        assert "different seed" in reported["different seeds"] and reported["one failure"] == "only here"
    assert (folder / "run" / "report.html").exists()
    assert_matches(load(folder / "run"), sir_posterior())
