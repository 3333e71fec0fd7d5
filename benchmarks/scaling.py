"""Many data sets, many processes, and growth with size. Name the parts to run, or none for all."""

import contextlib
import functools
import gc
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np

import jaxsmc
from benchmarks.common import example, row, run_parts, timed

ROUNDS = 5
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
    for method in ("auto", "liu-west"):
        ways = [
            lambda sets, method=method: [
                jaxsmc.fit(seed, SIR, table, method=method) for seed, table in enumerate(sets)
            ],
            lambda sets, method=method: jaxsmc.fit_many(0, SIR, sets, method=method),
        ]
        results = [way(datasets) for way in ways]
        seconds = np.array([[timed(functools.partial(way, datasets))[0] for way in ways] for _ in range(ROUNDS)])
        gaps = [
            (looped.mean[name] - other.mean[name]) / np.hypot(looped.mcse[name], other.mcse[name])
            for looped, other in zip(*results)
            for name in SIR.parameters
        ]
        row(
            f"64 epidemics, method {method}",
            "a loop {:.1f} s, fit_many {:.1f} s".format(*np.median(seconds, axis=0)),
            f"ratio {spread(seconds[:, 1] / seconds[:, 0])}",
            f"the means differ by rms {np.sqrt(np.mean(np.square(gaps))):.2f} standard errors",
        )


def spread(ratios: np.ndarray) -> str:
    return f"{np.median(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f})"


PROCESS = """
import os, sys
address, count, rank, core = sys.argv[1], *map(int, sys.argv[2:])
os.sched_setaffinity(0, [core])
import jax
if count > 1:
    jax.distributed.initialize(address, count, rank, coordinator_bind_address=address)
from benchmarks.scaling import JOBS, timed
for name in sys.stdin:
    seconds, posterior = timed(JOBS[name.strip()])
    print("timed", seconds, next(iter(posterior.mean.values())), flush=True)
"""
JOBS = {
    "Lotka-Volterra, exact": lambda: jaxsmc.fit(0, *example("lotka-volterra")),
    "Liu-West, ESS 1,000": lambda: jaxsmc.fit(0, *example("lotka-volterra"), method="liu-west"),
    "Liu-West, ESS 4,000": lambda: jaxsmc.fit(0, *example("lotka-volterra"), 4000, method="liu-west"),
    "32 epidemics": lambda: jaxsmc.fit_many(0, SIR, epidemics(32))[1],
}


def launch(count: int, running: contextlib.ExitStack) -> list[subprocess.Popen]:
    """Processes with a core each, which time the jobs named on their standard input."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        command = [sys.executable, "-W", "ignore", "-c", PROCESS, f"127.0.0.1:{probe.getsockname()[1]}", str(count)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    cores = sorted(os.sched_getaffinity(0))[:count]
    group = [subprocess.Popen([*command, str(rank), str(core)], **pipes) for rank, core in enumerate(cores)]
    # They leave together, so every input must close before any is waited for.
    for process in group:
        running.enter_context(process)
    for process in group:
        running.callback(process.stdin.close)
    return group


def run_job(group: list[subprocess.Popen], name: str) -> list[float]:
    for process in group:
        print(name, file=process.stdin, flush=True)
    lines = [next(line for line in process.stdout if line.startswith("timed")) for process in group]
    return [float(word) for word in lines[0].split()[1:]]


def processes() -> None:
    with contextlib.ExitStack() as running:
        groups = [launch(count, running) for count in (1, 2)]
        for name in JOBS:
            found = np.array([[run_job(group, name) for group in groups] for _ in range(1 + 3)])
            seconds = found[1:, :, 0]  # the first round compiles
            row(
                name,
                "one process {:.1f} s, two {:.1f} s".format(*np.median(seconds, axis=0)),
                f"× {spread(seconds[:, 0] / seconds[:, 1])}",
                "first mean {:.6g} and {:.6g}".format(*found[-1, :, 1]),
            )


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
        seconds, _ = timed(lambda core=core, data=data: float(core.log_likelihood(0, truth, core.prepare(data))))
        row(f"first guided likelihood by the core, {observed} species observed", f"{seconds:.0f} s")
    data = {name: data[name] for name in ("time", "X0", "X1", "X2")}
    first, second = (timed(lambda: jaxsmc.fit(0, model, data, 100, method="liu-west"))[0] for _ in range(2))
    row("first fit less the second, 3 species observed", f"{first - second:.0f} s")


PARTS = {"many": many, "processes": processes, "growth": growth, "memory": memory, "network": network}

if __name__ == "__main__":
    run_parts(PARTS)
