"""Many data sets, many processes, and growth with size. Name the parts to run, or none for all."""

import gc
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import jaxsmc
from benchmarks.common import begin, example, row, timed

SIR = jaxsmc.Model(
    "S + I -> 2 I; beta*S*I\nI -> ; gamma*I", priors={"beta": "LogNormal(-3.5, 1)", "gamma": "LogNormal(-0.7, 1)"}
)
QUEUE = jaxsmc.Model(
    "-> X; arrival\nX -> ; service*X", priors={"arrival": "LogNormal(3, 1)", "service": "LogNormal(0, 1)"}
)


def epidemics(count: int) -> list[dict[str, np.ndarray]]:
    times = np.arange(7.0)
    paths = jaxsmc.simulate(0, SIR, {"beta": 0.03, "gamma": 0.5, "S": 50, "I": 5}, times, count)
    return [{"time": times, "S": s, "I": i} for s, i in zip(paths["S"], paths["I"])]


def many() -> None:
    datasets = epidemics(64)
    ways = {
        "a loop over fit": lambda: [jaxsmc.fit(seed, SIR, one) for seed, one in enumerate(datasets)],
        "fit_many": lambda: jaxsmc.fit_many(0, SIR, datasets),
    }
    jaxsmc.fit(0, SIR, datasets[0]), jaxsmc.fit_many(0, SIR, datasets[:8])
    results = []
    for name, work in ways.items():
        before = time.process_time()
        seconds, fits = timed(work)
        results.append(fits)
        row(name, f"{seconds:.1f} s", f"{(time.process_time() - before) / seconds:.2f} cores busy")
    gaps = [
        (one.mean[name] - other.mean[name]) / np.hypot(one.mcse[name], other.mcse[name])
        for one, other in zip(*results)
        for name in SIR.parameters
    ]
    row(
        "their means differ by, in standard errors",
        f"rms {np.sqrt(np.mean(np.square(gaps))):.2f}",
        f"at most {np.abs(gaps).max():.1f}",
    )


PROCESS = """
import os, sys
os.sched_setaffinity(0, [int(sys.argv[4])])
import jax
if sys.argv[2] != "1":
    jax.distributed.initialize(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]), coordinator_bind_address=sys.argv[1])
import jaxsmc
from benchmarks.common import example
model, data = example("lotka-volterra")
for ess in (200, 4000):
    posterior = jaxsmc.fit(0, model, data, ess, method="liu-west", proposal="guided")
print(posterior.seconds, posterior.mean["alpha1"], posterior.mcse["alpha1"])
"""


def processes() -> None:
    cores = sorted(os.sched_getaffinity(0))
    for count in (1, 2):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            address = f"127.0.0.1:{probe.getsockname()[1]}"
        commands = [
            [sys.executable, "-W", "ignore", "-c", PROCESS, address, str(count), str(rank), str(cores[rank])]
            for rank in range(count)
        ]
        running = [subprocess.Popen(command, stdout=subprocess.PIPE, text=True) for command in commands]
        outputs = [process.communicate()[0] for process in running]
        seconds, mean, error = map(float, outputs[0].splitlines()[-1].split())
        row(f"{count} process(es), a core each", f"{seconds:.1f} s", f"alpha1 {mean:.5f} ± {error:.5f}")


def growth() -> None:
    def rows(count: int) -> dict[str, np.ndarray]:
        return {
            "time": np.arange(count + 1.0),
            "X": jaxsmc.simulate(0, QUEUE, {"arrival": 20, "service": 0.5, "X": 10}, np.arange(count + 1))["X"][0],
        }

    works = {
        "observations": lambda size: jaxsmc.fit(0, QUEUE, rows(20 * size), method="liu-west"),
        "ESS": lambda size: jaxsmc.fit(0, QUEUE, rows(20), 2000 * size, method="liu-west"),
        "data sets": lambda size: jaxsmc.fit_many(0, SIR, epidemics(12 * size), method="liu-west"),
    }
    for name, work in works.items():
        _, small, large = (timed(lambda size=size, work=work: work(size))[0] for size in (1, 1, 10))
        row(f"ten times the {name}", f"{small:.2f} s", f"{large:.2f} s", f"× {large / small:.1f}")


def memory() -> None:
    (model, data), sizes = example("eyam"), []
    for seed in range(101):
        jaxsmc.fit(seed, model, data, 300)
        if seed % 25 == 0:
            gc.collect()
            sizes.append(int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") >> 20)
    row("resident MB after 1, 26, 51, 76 and 101 fits", *sizes)


def network() -> None:
    """A ring of 30 species and 60 reactions."""
    lines = [
        line
        for n in range(30)
        for line in (
            f"X{n} -> X{(n + 1) % 30}; a*X{n}",
            f"X{n} + X{(n + 7) % 30} -> 2 X{(n + 7) % 30}; b*X{n}*X{(n + 7) % 30}",
        )
    ]
    model = jaxsmc.Model(
        lines, priors={"a": "LogNormal(0, 0.5)", "b": "LogNormal(-3, 0.5)"}, initial={f"X{n}": 10 for n in range(30)}
    )
    truth, times = {"a": 1, "b": 0.05}, np.arange(4) / 2
    seconds, paths = timed(lambda: jaxsmc.simulate(0, model, truth, times))
    row("30 species, 60 reactions: first simulate", f"{seconds:.0f} s")
    for observed in (3, 30):
        data = {"time": times, **{f"X{n}": paths[f"X{n}"][0] for n in range(observed)}}
        core = jaxsmc.Core(model, data, 128)
        row(
            f"first guided likelihood, {observed} species observed",
            f"{timed(lambda core=core, data=data: float(core.log_likelihood(0, truth, core.prepare(data))))[0]:.0f} s",
        )


PARTS = {"many": many, "processes": processes, "growth": growth, "memory": memory, "network": network}

if __name__ == "__main__":
    begin()
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
        print()
