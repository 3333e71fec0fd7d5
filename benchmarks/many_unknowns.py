"""Fits by gradients. Name the parts, or none for all: regions, places, panel.

Each fit is a whole process with an empty compilation cache.
"""

import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import jaxsmc
from benchmarks.common import case, case_files, errors, row, run_parts, whole_process

RATES = {"12": 0.128, "14": 0.043, "21": 0.225, "23": 0.343, "24": 0.04, "32": 0.131, "34": 0.306}


def write_places(folder, count, seed=0):
    """The model of the case `regions`, on so many places. Gives the true values."""
    random, names = np.random.default_rng(seed), [f"r{number:03}" for number in range(count)]
    people = 1000 * random.integers(500, 5000, count)
    pd.DataFrame({"region": names, "people": people}).to_csv(folder / "regions.csv", index=False)
    (folder / "model.toml").write_text(Path(case_files("regions")[0]).read_text())
    truth = {"k": 25, "wave": random.normal(0, 0.1, 8), "own": random.normal(-0.9, 0.06, count)}
    truth |= {"rho": random.lognormal(-4.6, 0.4, count), "seed": random.lognormal(5.2, 0.5, count)}
    truth = {name: np.asarray(value).tolist() for name, value in truth.items()}
    model, times = jaxsmc.load_model(folder / "model.toml"), np.arange(7, 183, 7)
    seen = jaxsmc.simulate(seed, model, truth, times, observe=True).observed
    tables = [pd.DataFrame({"time": times, "region": name, "admitted": seen[f"admitted[{name}]"][0]}) for name in names]
    pd.concat(tables).to_csv(folder / "data.csv", index=False)
    return {
        f"{family}[{name}]": value for family in ("own", "rho", "seed") for name, value in zip(names, truth[family])
    }


def write_panel(folder, patients, seed=0):
    """Yearly visits and exactly timed deaths, with three covariates on each of seven rates. Gives the true values."""
    random, covariates = np.random.default_rng(seed), ["age", "sex", "donor"]
    effects = {pair: random.normal(0, 0.2, 3) for pair in RATES}
    lines, priors, rows, truth = [], [], [], {}
    for pair, rate in RATES.items():
        power = " + ".join(f"{name}{pair}*{name}" for name in covariates)
        lines.append(f"{'death: ' * (pair[1] == '4')}X{pair[0]} -> X{pair[1]}; q{pair}*exp({power})*X{pair[0]}")
        priors += [f'q{pair} = "LogNormal(-2, 1.5)"', *(f'{name}{pair} = "Normal(0, 1)"' for name in covariates)]
        truth |= {f"q{pair}": rate} | {name + pair: effect for name, effect in zip(covariates, effects[pair])}
    for patient in range(patients):
        own = [round(random.normal(), 3), random.integers(2), round(random.normal(), 3)]
        rates = {pair: rate * np.exp(effects[pair] @ own) for pair, rate in RATES.items()}
        visits, time, state = [0, *np.cumsum(random.uniform(0.7, 2, random.integers(2, 8))).round(3)], 0, "1"
        while visits and state != "4":
            waits = {pair[1]: random.exponential(1 / rate) for pair, rate in rates.items() if pair[0] == state}
            time += min(waits.values())
            while visits and visits[0] < time:
                rows.append([patient, visits.pop(0), state, *own])
            state = min(waits, key=waits.get)
        rows += [[patient, time, state, *own]] * bool(visits)
    pd.DataFrame(rows, columns=["patient", "time", "state", *covariates]).to_csv(folder / "data.csv", index=False)
    rest = ["[timed]", 'death = "state == 4"', "[observe]", 'state = "which(X1, X2, X3, X4)"']
    (folder / "model.toml").write_text("\n".join([f"reactions = {json.dumps(lines)}", "[priors]", *priors, *rest]))
    return truth


def cold(*arguments):
    with tempfile.TemporaryDirectory() as cache:
        seconds, memory, found = whole_process(list(arguments), cache)
    return [f"{seconds:.0f} s", f"{memory:.0f} MB", f"reliable: {found['reliable']}"], found


def from_truth(found, truth):
    scores = [
        (found["parameters"][name]["mean"] - value) / found["parameters"][name]["sd"] for name, value in truth.items()
    ]
    return f"{found['method']}, ESS {found['ess']:.0f}", f"z-scores' sd {np.std(scores):.2f}", str(found["chains"])


def regions():
    for seed in range(3):
        cells, found = cold("fit", *case_files("regions"), f"--seed={seed}")
        exact = {"log_evidence": np.nan} | case("regions")[2]
        row(f"seed {seed}", *cells, "{:.2f} sd, {:.0%}".format(*errors(found, exact)), f"{found['log_evidence']:.2f}")


def places():
    for count in (50, 10):
        with tempfile.TemporaryDirectory() as name:
            truth = write_places(folder := Path(name), count)
            cells, found = cold("fit", folder / "model.toml", folder / "data.csv")
        row(f"{count} places", *cells, *from_truth(found, truth))


def panel():
    with tempfile.TemporaryDirectory() as name:
        truth = write_panel(folder := Path(name), 2000)
        given = folder / "model.toml", folder / "data.csv", "--series=patient"
        cells, found = cold("maximise", *given)
        row("maximum", *cells, f"{found['log_likelihood']:.4f}")
        cells, found = cold("fit", *given, "--joint")
        row("posterior", *cells, *from_truth(found, truth))


if __name__ == "__main__":
    run_parts({"regions": regions, "places": places, "panel": panel})
