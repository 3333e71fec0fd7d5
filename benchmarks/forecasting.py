"""A forecaster's week. Name the parts, or none for all: season, places, nowcasts, update."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import jaxsmc
from benchmarks.common import row, run_parts, whole_process
from jaxsmc.api.examples import example_files
from tests.common import SHARED
from tests.data.test_releases import ARRIVALS, releases

FLUSIGHT = SHARED / "data" / "flusight"


def model_file(folder, table):
    places = pd.read_csv(FLUSIGHT / "locations.csv", dtype=str)[["location", "population"]]
    places[places["location"].isin(pd.read_csv(table, dtype=str)["location"])].to_csv(
        Path(folder, "locations.csv"), index=False
    )
    (path := Path(folder, "model.toml")).write_text(example_files("flusight")["model.toml"])
    return path


def season(every=1):
    hub = pd.read_csv(FLUSIGHT / "2023_scores.csv", dtype={"location": str})
    hub = hub.rename(columns={"origin": "origin_date", "target_end_date": "date"})
    with tempfile.TemporaryDirectory() as folder:
        model = jaxsmc.load_model(model_file(folder, table := FLUSIGHT / "2023.csv"))
    found = jaxsmc.backtest(0, model, table, sorted(set(hub["origin_date"]))[::every], [1, 2, 3, 4])
    means = found.scores.merge(hub)[["wis", "baseline_wis", "ensemble", "baseline", "covered_95"]].mean()
    ratios = [f"{name} {means[name] / means['baseline']:.2f}" for name in ("wis", "ensemble", "baseline_wis")]
    row("over the hub's baseline", *ratios, f"95% cover {means['covered_95']:.1%}", f"{found.seconds:.0f} s")


def places():
    with tempfile.TemporaryDirectory() as folder:
        table, run, cache = FLUSIGHT / "all.csv", Path(folder, "run"), str(Path(folder, "cache"))
        seconds, memory, found = whole_process(["fit", model_file(folder, table), table, "--out", run], cache)
        began, paths = (
            time.perf_counter(),
            jaxsmc.load(run).forecast(0, pd.date_range("2024-01-06", periods=5, freq="7D")),
        )
        frame = paths.to_hub("2024-01-13", "wk inc flu hosp", samples=100, tasks=FLUSIGHT / "tasks.json")
    row(
        "52 places",
        f"{seconds:.0f} s and {time.perf_counter() - began:.0f} s",
        f"{memory:.0f} MB",
        found["reliable"],
        f"{len(frame):,} rows",
    )


def nowcasts():
    """Each week's delays differ a little."""
    held = []
    drifting = {"reactions": "come: -> X; rate*exp(z)", "random": {"z": "RandomWalk(0.15)"}, "real": True}
    model = jaxsmc.Model(**ARRIVALS | drifting, observe={"y": "Poisson(completeness(y)*count(come))"})
    for seed in range(50):
        rng = np.random.default_rng(seed)
        table, finals = releases(rng, rng.gamma(2, 50) * np.exp(np.cumsum(rng.normal(0, 0.15, 20))), jitter=0.15)
        low, high = np.quantile(jaxsmc.fit(seed, model, table, 300).forecast(seed, [20]).observed["y"], [0.05, 0.95])
        held.append(low <= finals[-1] <= high)
    row("90% nowcasts cover", f"{np.mean(held):.0%}")


def update():
    with tempfile.TemporaryDirectory() as folder:
        model = jaxsmc.load_model(model_file(folder, table := FLUSIGHT / "2023.csv"))
    before, after = (jaxsmc.read_data(table, as_of=date) for date in ("2023-12-02", "2023-12-09"))
    posterior, seconds = jaxsmc.fit(0, model, before), []
    for work in (lambda: posterior.update(1, after), lambda: jaxsmc.fit(1, model, after)):
        began = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - began)
    row("an update; a fit", *(f"{own:.0f} s" for own in seconds))


if __name__ == "__main__":
    run_parts({part.__name__: part for part in (season, places, nowcasts, update)})
