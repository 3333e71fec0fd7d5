"""`jaxsmc fit` on the named cases, as a whole process with an empty compilation cache.

Name the cases, or none for all; `NAME:SEED` gives another seed than 0. With `--against FOLDER`, another checkout
runs each case too.
"""

import argparse
import json
import math
import tempfile
from typing import NamedTuple

from benchmarks.common import OWN_EXAMPLES, NoResult, begin, case_files, errors, row, whole_process, yardstick

SIMULATED = "--likelihood", "simulated"
PATIENTS, TANKS = ("--series", "patient", "--joint"), ("--series", "tank")
RUNS = {
    **dict.fromkeys(("eyam", "lv_paper", "lv_perfect", "influenza", "abakaliki", "lv_paper_prey"), SIMULATED),
    **dict.fromkeys(("ebola_guinea", "consett", "covid", "covid_walk", "bursts", "ohio"), ()),
    **dict.fromkeys(("school", "new_zealand"), ()),
    "lv_paper/liu-west": ("--method", "liu-west"),
    "lv_vague": SIMULATED,
    "chain": (),
    "switch": SIMULATED,
    "zika": (),
    "transplant": PATIENTS,
    "transplant/simulated": (*PATIENTS, *SIMULATED),
    **dict.fromkeys(("transplant_deaths", "transplant_errors", "arthritis"), PATIENTS),
    "stl1": (),
    "tanks": TANKS,
    "tanks/simulated": (*TANKS, *SIMULATED),
    **dict.fromkeys((*OWN_EXAMPLES, "ages", "farms", "flu1957", "rotavirus"), ()),
    "measles_london": ("--ess", 400, "--method", "exact"),
    "repressilator": (),
}


class Result(NamedTuple):
    verdict: str
    seconds: float
    memory: float
    log_evidence: float
    accuracy: str


def measure(name: str, seed: str = "0", program: str | None = None, checkout: str | None = None) -> Result:
    model, data = case_files(name.split("/")[0])
    with tempfile.TemporaryDirectory() as cache:
        command = ["fit", model, data, "--seed", seed, *RUNS[name]]
        try:
            seconds, memory, found = whole_process(command, cache, program, checkout)
        except NoResult as failure:
            return Result(failure.reason, failure.seconds, math.nan, math.nan, "")
    if (exact := model.with_name("exact.json")).exists():
        accuracy = "{:.2f} sd, {:.0%}, {:.2f}".format(*errors(found, json.loads(exact.read_text())))
    else:
        accuracy = ", ".join(
            f"{key} {summary['mean']:.4g} ± {summary['sd']:.3g} ({summary['q025']:.3g} to {summary['q975']:.3g})"
            for key, summary in found["parameters"].items()
        )
    verdict = f"{found['method']}, {found['likelihood']}, ESS {found['ess']:.0f}, {found['simulations']:,} simulations"
    verdict += ", unreliable" * (not found["reliable"])
    return Result(verdict, seconds, memory, found["log_evidence"], accuracy)


def run(case: str, against: str | None) -> None:
    name, _, seed = case.partition(":")
    verdict, seconds, memory, log_evidence, accuracy = measure(name, seed or "0")
    row(case, verdict, f"{seconds:.1f}", f"{memory:.0f}", f"{log_evidence:.2f}", accuracy)
    if against:
        other = measure(name, seed or "0", checkout=against)
        times = f"{other.seconds:.1f}, a ratio of {seconds / other.seconds:.2f}"
        row(
            "the other checkout",
            other.verdict,
            times,
            f"{other.memory:.0f}",
            f"{other.log_evidence:.2f}",
            other.accuracy,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=RUNS)
    parser.add_argument("--against")
    arguments = parser.parse_args()
    begin()
    yardstick()
    row("case", "result", "seconds", "peak MB", "log evidence", "worst errors; or means, sds and 95% intervals")
    for named in arguments.cases:
        run(named, arguments.against)
