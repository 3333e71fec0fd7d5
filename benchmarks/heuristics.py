"""What each heuristic buys: a whole fit with it and without it. Name some as `NAME[:SEED]`, or none for all.

The two run side by side on a core each, so that a noisy spell hits both. The second is stopped at twice the time.
"""

import dataclasses
import math
import os
import signal
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from threading import Thread
from typing import Any
from unittest import mock

import numpy as np

from benchmarks import studies
from benchmarks.common import begin, row
from jaxsmc.cli import main
from jaxsmc.filters.allocation import allocate


def evenly(simulator: Any, schedule: Any, squared_cv: np.ndarray, noise: float) -> Any:
    same = dataclasses.replace(schedule, events=np.full_like(schedule.events, schedule.events.mean()))
    return allocate(simulator, same, np.full_like(squared_cv, squared_cv.mean()), noise)


def nothing(*_: Any, **__: Any) -> None:
    return None


# The case in which it matters most, and what to replace so as to switch it off.
SWITCHES = {
    "shared_paths": ("lv_perfect", {"likelihoods.shared_paths.can_share": nothing}),
    "shared_in_liu_west": ("lv_paper/liu-west", {"inference.liu_west.pool.can_share": lambda *_: False}),
    "twisting": ("covid", {"likelihoods.particle_filter.ParticleFilters._linear": nothing}),
    "allocation": ("covid", {"likelihoods.filter_pilots.allocate": evenly}),
    "first_row": ("lv_vague", {"inference.liu_west.candidates.PriorSource.scout": nothing}),
    "blind_pilot": ("covid", {"inference.pilot_run._tries_blind": nothing}),
    "ridges": ("chain", {"inference.scouting.Scout.follow_ridges": lambda _, peaks: peaks}),
    "transport": ("chain", {"inference.scouting._FEW": math.inf}),
    "correction": ("measles_london", {"inference.exact._WORTH_CORRECTING": math.inf}),
    "short_paths": ("transplant/simulated", {"likelihoods.shared_pilots.has_short_paths": lambda *_: False}),
    "master_leads": ("transplant/simulated", {"api.leading._by_cheap_master_equation": nothing}),
    "in_turn": ("eyam", {"likelihoods.shared_paths._MANY_ROWS": 0}),
    "survey": ("switch", {"inference.survey.ResponseSurface.observe": lambda *_: False}),
    "odds_step": ("switch", {"filters.learning._odds_step": lambda *_: np.float32(0)}),
    "pool_term": ("repressilator", {"filters.learning._levels": lambda *_: 0}),
    "compiling": (
        "eyam",
        {
            "runtime.workers.Workers.compile_ahead": nothing,
            "runtime.workers.Workers.compile_stages_ahead": nothing,
            "likelihoods.shared_paths._MANY_ROWS": 0,
        },
    ),
}
NEEDS_BOTH_CORES = {"compiling"}


def child(name: str, is_off: bool, stop: str) -> None:
    """The command line. It ends itself once the file `stop` exists."""

    def watch() -> None:
        while not Path(stop).exists():
            time.sleep(0.5)
        os.kill(os.getpid(), signal.SIGKILL)

    for target, value in SWITCHES[name][1].items() if is_off else ():
        mock.patch(f"jaxsmc.{target}", value).start()
    Thread(target=watch, daemon=True).start()
    main()


def compare(name: str, seed: str, stop: Path) -> list[studies.Result]:
    def measure(is_off: bool) -> studies.Result:
        core = sorted(os.sched_getaffinity(0))[is_off]
        pin = "" if name in NEEDS_BOTH_CORES else f"import os; os.sched_setaffinity(0, [{core}]); "
        program = f"{pin}import benchmarks.heuristics as h; h.child({name!r}, {is_off}, {str(stop)!r})"
        return studies.measure(SWITCHES[name][0], seed, program)

    if name in NEEDS_BOTH_CORES:
        return [measure(False), measure(True)]
    with ThreadPoolExecutor() as threads:
        off, on = threads.submit(measure, True), measure(False)
        wait([off], on.seconds)
        stop.touch()
        return [on, off.result()]


if __name__ == "__main__":
    begin()
    row("heuristic", "case", "seconds", "without it", "ratio", "result", "result without it", "its errors")
    for asked in sys.argv[1:] or SWITCHES:
        name, _, seed = asked.partition(":")
        with tempfile.TemporaryDirectory() as folder:
            on, off = compare(name, seed or "0", Path(folder, "stop"))
        times = f"{on.seconds:.1f}", f"{off.seconds:.1f}", f"{off.seconds / on.seconds:.2f}"
        row(asked, SWITCHES[name][0], *times, on.verdict, off.verdict, off.accuracy[:40])
