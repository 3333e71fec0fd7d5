"""`jaxsmc fit` on the named cases, as a whole process with an empty compilation cache.

Name the cases, or none for all; `NAME:SEED` gives another seed than 0.
"""

import json
import sys
import tempfile
from typing import NamedTuple

from benchmarks.common import begin, case_files, errors, row, whole_process

SIMULATED = "--likelihood", "simulated"
PATIENTS, TANKS = ("--series", "patient", "--joint"), ("--series", "tank")
RUNS = {
    **dict.fromkeys(("eyam", "lv_paper", "lv_perfect", "influenza", "abakaliki", "lv_paper_prey"), SIMULATED),
    **dict.fromkeys(("ebola_guinea", "consett", "covid", "covid_walk", "bursts", "repressilator"), ()),
    "switch": SIMULATED,
    "zika": (),
    "transplant": PATIENTS,
    "transplant/simulated": (*PATIENTS, *SIMULATED),
    **dict.fromkeys(("transplant_deaths", "transplant_errors", "arthritis"), PATIENTS),
    "stl1": (),
    "tanks": TANKS,
    "tanks/simulated": (*TANKS, *SIMULATED),
    **dict.fromkeys(("ages", "farms", "flu1957", "rotavirus"), ()),
    "measles_london": ("--ess", 400, "--method", "exact"),
}


class Result(NamedTuple):
    verdict: str
    seconds: float
    memory: float
    log_evidence: float
    accuracy: str


def measure(name: str, seed: str = "0", program: str | None = None) -> Result:
    model, data = case_files(name.split("/")[0])
    with tempfile.TemporaryDirectory() as cache:
        seconds, memory, found = whole_process(["fit", model, data, "--seed", seed, *RUNS[name]], cache, program)
    if (exact := model.with_name("exact.json")).exists():
        accuracy = "{:.2f} sd, {:.0%}, {:.2f}".format(*errors(found, json.loads(exact.read_text())))
    else:
        accuracy = ", ".join(
            f"{key} {one['q025']:.3g} to {one['q975']:.3g}" for key, one in found["parameters"].items()
        )
    verdict = f"{found['method']}, {found['likelihood']}" + ", unreliable" * (not found["reliable"])
    return Result(verdict, seconds, memory, found["log_evidence"], accuracy)


def run(name: str, seed: str = "0") -> None:
    verdict, seconds, memory, log_evidence, accuracy = measure(name, seed)
    row(name, seed, verdict, f"{seconds:.1f}", f"{memory:.0f}", f"{log_evidence:.2f}", accuracy)


if __name__ == "__main__":
    begin()
    row("case", "seed", "result", "seconds", "peak MB", "log evidence", "worst errors, or 95% intervals")
    for one in sys.argv[1:] or RUNS:
        run(*one.split(":"))
