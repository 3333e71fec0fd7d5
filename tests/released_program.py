"""A program written against commit 2cb1309. It uses every public name, member, option and flag of that release.

It must keep running unchanged: add to it for a later release, but alter nothing. Run it in an empty folder.
"""

import contextlib
import io
import json
import warnings
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist

import jaxsmc
from jaxsmc.cli import run

REACTIONS = "infection: S + I -> 2 I; beta*S*I\nremoval: I -> ; gamma*I"
PRIORS = {"beta": "LogNormal(-2.5, 0.7)", "gamma": "LogNormal(0, 0.7)"}
DATA = {"time": [0, 0.5, 1.3], "S": [20, 17, 11], "I": [3, 5, 7]}
THETA = {"beta": 0.08, "gamma": 1.0}
READER = {"time": "when", "delimiter": ";", "decimal": ",", "dayfirst": True, "encoding": "utf-8", "sheet": None}
TABLE = "tank;when;S;I\na;01/02/2024;20;3\na;02/02/2024;14;6\nb;01/02/2024;20;3\nb;03/02/2024;9;4\n"


def has(thing, names):
    missing = [name for name in names.split() if not hasattr(thing, name)]
    assert not missing, missing


def models():
    assert isinstance(jaxsmc.__version__, str) and issubclass(jaxsmc.JaxsmcWarning, UserWarning)
    assert issubclass(jaxsmc.InputError, ValueError) and jaxsmc.FitError("text", 1).posterior == 1
    model = jaxsmc.Model(
        ["make: -> X", "X -> ; step*pi*where*X"],
        priors={"top": dist.Gamma(2.0, 0.1), "pi": "Beta(2, 2)"},
        constants={"step": 2},
        initial={"X": dist.Poisson(3.0)},
        observe={"made": "Poisson(count(make))"},
        derived={"twice": "2*X", "half": "top/2"},
        start=0,
        rates={"make": lambda top: top},
        report=["step"],
    )
    has(model, "start constants priors derived reactions observations species initial uses with_open")
    assert (model.parameters, model.reported, list(model.free_names())) == (("top", "pi"), ("twice", "step"), ["where"])
    assert model.definition() is None and model.description()["start"] == 0
    covariates = {"time": [0], "where": [1]}
    paths = jaxsmc.simulate(
        key=0,
        model=model,
        params={"top": 9, "pi": 0.5},
        times=[1, 2],
        paths=400,
        covariates=covariates,
        observe=True,
        max_events=1000,
    )
    has(paths, "times counts events capped warnings observed series to_csv summary_csv plot")
    assert isinstance(paths, jaxsmc.Paths) and abs(paths["X"][:, 1].mean() - 9 + 6 * np.exp(-2)) < 0.6
    assert jaxsmc.Paths(paths.times, paths.counts, 0, 0, [], {}).to_csv().startswith("path,time,X")


def tables():
    Path("long.csv").write_text(TABLE)
    Path("short.csv").write_text(TABLE[: TABLE.index("b;")])
    table = jaxsmc.read_data(path="short.csv", columns=["S", "I"], **READER)
    has(table, "times columns rows source origin unreadable notices headers find place time_text followed_by")
    assert jaxsmc.Data.from_plain(table.to_plain())["S"].tolist() == [20, 14]
    assert len(jaxsmc.Data(np.array([0.0, 1.0]), {"S": np.array([2.0, 1.0])}, (1, 2), "mine", None, {}, ())) == 2
    assert list(jaxsmc.read_series(path="long.csv", by="tank", columns=None, **READER)) == ["a", "b"]


def fits():
    model, steering = jaxsmc.Model(REACTIONS, priors=PRIORS), jaxsmc.Steering("local-linear", 0.3, 2.0, True)
    has(steering, "rule strength power tune")
    options = {"method": "exact", "proposal": "auto", "coupling": True, "smoothing": 0.3, "steering": steering}
    options |= {"tolerance": {"I": 0}, "exact_budget": 100, "max_simulations": 10**6, "max_events": 10**5}
    posterior = jaxsmc.fit(
        key=jax.random.key(0),
        model=model,
        data=DATA,
        ess=100,
        progress=False,
        out="run",
        resume=False,
        overwrite=True,
        **options,
    )
    has(posterior, "model data settings seed approximate complete values states log_weights blocks log_evidence")
    has(posterior, "log_evidence_se mcse pareto_k exact_cost counts seconds warnings trail simulations events ess sd")
    has(posterior, "weighted to_arviz")
    assert posterior.method == "exact" and 0.05 < posterior.mean["beta"] < 0.13
    assert set(posterior.steps[0]) >= {"time", "series", "ess", "simulations", "events", "proposal", "mean", "sd"}
    assert jaxsmc.Posterior(**posterior.fields()).summary()["beta"]["q500"] > 0
    assert (
        len(posterior.draws(key=0, count=5)["beta"]) == 5 and len(posterior.hidden_states(level=0.5)["S"]["low"]) == 2
    )
    assert posterior.forecast(key=1, times=[2], paths=20, covariates=None).plot(posterior=posterior).axes
    has(posterior.check(key=0, paths=100), "rows surprises")
    for kind in ("data", "history", "marginals", "pairs", "states", "effort"):
        assert posterior.plot(kind=kind).axes
    later = posterior.update(key=2, new_rows={"time": [2], "S": [8], "I": [5]}, progress=False, ess=80, method="auto")
    later.save(directory="run", overwrite=True, report=False)
    assert jaxsmc.load(directory="run", model=model).to_dict() == later.to_dict() and "<html" in later.report(key=0)
    (one,) = jaxsmc.fit_many(key=0, model=model, datasets=[DATA], ess=50, progress=False, **options)
    assert isinstance(one, jaxsmc.Posterior)
    found = jaxsmc.log_likelihood(
        key=0,
        model=model,
        data=DATA,
        params=THETA,
        simulations=2000,
        proposal="guided",
        steering="local-linear",
        tolerance=0,
        max_events=1000,
    )
    has(found, "log_likelihood standard_error simulations events warnings")

    core = jaxsmc.Core(model=model, example=DATA, particles=2000, proposal="blind", smoothing=0.3, max_events=1000)
    series = core.prepare(data=DATA, length=3)
    state = core.init(key=jax.random.key(0), start=series.start)
    state, info = core.step(key=jax.random.key(1), state=state, row=jax.tree.map(lambda leaf: leaf[0], series.rows))
    has(state, "values states log_weights log_evidence")
    has(info, "log_likelihood ess stopped events")
    has(core, "model particles")
    assert abs(core.log_likelihood(key=jax.random.key(2), params=THETA, series=series) - found) < 1.5


def command(line):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        assert run(line.split()) == 0, line
    return output.getvalue()


def commands():
    priors = "".join(f'{name} = "{prior}"\n' for name, prior in PRIORS.items())
    Path("model.toml").write_text(f'reactions = """\n{REACTIONS}\n"""\n[priors]\n{priors}')
    Path("changes.csv").write_text("time,unused\n0,1\n")
    assert jaxsmc.load_model(path="model.toml").species == ("S", "I")
    assert "--distributed" in command("fit --help") and "--sheet" in command("loglik -h") and command("--version")
    command("example eyam eyam --overwrite")
    reader = "--time when --delimiter ; --decimal , --dayfirst --encoding utf-8"
    matching = "--proposal guided --steering local-linear --tolerance 0 --max-events 1e5 --seed 1"
    fitting = f"{reader} {matching} --ess 50 --exact-budget 9 --smoothing 0.3 --max-simulations 1e6 --json"
    fitted = json.loads(
        command(f"fit model.toml short.csv {fitting} --method auto --coupling --out cli --resume --no-progress")
    )
    keys = "parameters log_evidence log_evidence_se method approximate exact_cost complete ess pareto_k simulations"
    assert set(fitted) >= {*keys.split(), "events", "capped", "lane_use", "seconds", "warnings", "steps"}
    long = f"fit model.toml long.csv {fitting} --series tank --method liu-west --no-coupling"
    assert set(json.loads(command(f"{long} --out each --overwrite --progress"))["series"]) == {"a", "b"}
    assert jaxsmc.load("each/1-a").method == "liu-west"
    assert len(json.loads(command(f"{long} --joint --monthfirst --dayfirst"))["steps"]) == 2
    theta = "--set beta=0.08 --set gamma=1"
    found = json.loads(command(f"loglik model.toml short.csv {theta} {reader} {matching} --simulations 100 --json"))
    assert set(found) >= {"log_likelihood", "standard_error", "simulations", "events", "warnings"}
    output = "--times 1:2:1 --paths 2 --covariates changes.csv --seed 1 --out paths.csv --overwrite"
    command(f"simulate model.toml {theta} --set S=20 --set I=3 --observe --max-events 1000 {output}")
    assert Path("paths.csv").read_text().startswith("path,time,S,I\n0,1,20,3\n")
    command(f"forecast cli --each-path {output}")
    assert command("forecast cli --times 1,2").startswith(
        "time,name,kind,mean,sd,q025,q050,q500,q950,q975\n1,S,state,14,"
    )


PARTS = [models, tables, fits, commands]

if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxsmc.JaxsmcWarning)
    for part in PARTS:
        part()
