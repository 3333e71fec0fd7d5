"""Models of real amounts. Name the parts, or none for all: nuts, cholera, maximum, ricker, walk.

Each fit is a whole process with an empty compilation cache.
"""

import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats

import jaxsmc
from benchmarks.common import case, case_files, errors, row, run_parts, whole_process

RICKER = """
real = true
start = 0
step = 1
update = {N = "r*N*exp(-N + e)"}
random = {e = "Normal(0, sigma)"}
initial = {N = 7}
observe = {y = "Poisson(phi*N)"}
priors = {r = "LogNormal(3.5, 0.7)", sigma = "LogNormal(-1, 0.7)", phi = "LogNormal(2, 0.7)"}
"""
WALK = """
start = 0
step = 0.25
reactions = ["infection: S -> E; b*exp(z)*S*I/1e6", "E -> I; E/3", "I -> ; I/4"]
random = {z = "RandomWalk(s)"}
initial = {S = 1000000, E = 100, I = 100}
observe = {y = "NegativeBinomial2(0.3*count(infection), k)"}
priors = {b = "LogNormal(-1, 0.3)", s = "LogNormal(-3, 0.5)", k = "LogNormal(3, 0.5)"}
"""
# Four chains side by side, with the same solver and tolerance.
NUTS = """
import json, sys, diffrax, jax, jax.numpy as jnp, numpy as np, numpyro, numpyro.distributions as dist
from numpyro.diagnostics import summary
numpyro.enable_x64()
times, cells = np.loadtxt(sys.argv[1], delimiter=",", skiprows=1).T
def model():
    beta = numpyro.sample("beta", dist.TruncatedNormal(2, 1, low=0))
    gamma = numpyro.sample("gamma", dist.TruncatedNormal(0.4, 0.5, low=0))
    dispersion = numpyro.sample("dispersion", dist.Exponential(5))
    slopes = lambda t, y, _: jnp.stack([-beta*y[0]*y[1]/763, beta*y[0]*y[1]/763 - gamma*y[1]])
    path = diffrax.diffeqsolve(
        diffrax.ODETerm(slopes), diffrax.Tsit5(), 0, times[-1], 0.1, jnp.array([762.0, 1]), throw=False, max_steps=512,
        saveat=diffrax.SaveAt(ts=times), stepsize_controller=diffrax.PIDController(1e-8, 1e-8))
    numpyro.sample("y", dist.NegativeBinomial2(path.ys[:, 1], 1/dispersion), obs=cells)
chains = numpyro.infer.MCMC(
    numpyro.infer.NUTS(model), num_warmup=500, num_samples=500, num_chains=4, chain_method="vectorized",
    progress_bar=False)
chains.run(jax.random.key(0))
found = summary(chains.get_samples(True))
parameters = {name: {"mean": float(own["mean"]), "sd": float(own["std"])} for name, own in found.items()}
ess = min(float(own["n_eff"]) for own in found.values())
print(json.dumps({"parameters": parameters, "ess": ess, "log_evidence": float("nan")}))
"""


def cold(*arguments, program=None):
    with tempfile.TemporaryDirectory() as cache:
        seconds, _, found = whole_process(list(arguments), cache, program)
    return f"{seconds:.1f} s", found


def fitted(text, table):
    with tempfile.TemporaryDirectory() as folder:
        (model := Path(folder, "model.toml")).write_text(text)
        pd.DataFrame(table).to_csv(data := Path(folder, "data.csv"), index=False)
        return cold("fit", model, data)


def simulated(text, values):
    with tempfile.TemporaryDirectory() as folder:
        (model := Path(folder, "model.toml")).write_text(text)
        paths = jaxsmc.simulate(1, jaxsmc.load_model(model), values, times := np.arange(1, 101), observe=True)
    return {"time": times, "y": paths.observed["y"][0]}


def nuts():
    files, exact = case_files("school"), case("school")[2]
    for name, (seconds, found) in {"jaxsmc": cold("fit", *files), "NumPyro": cold(files[1], program=NUTS)}.items():
        row(name, seconds, f"ESS {found['ess']:.0f}", "{:.2f} sd, {:.0%}, {:.2f}".format(*errors(found, exact)))


def cholera():
    point = case("dacca")[2]["log_likelihood"]
    settings = [f"--set={name}={value}" for name, value in point["at"].items()]
    for seed in range(3):
        seconds, found = cold("loglik", *case_files("dacca"), *settings, "--seed", seed)
        row(seconds, f"{found['log_likelihood']:.2f} ± {found['standard_error']:.2f}", point["value"])


def maximum():
    seconds, found = cold("maximise", *case_files("dacca"))
    row(seconds, json.dumps(found))


def on_a_grid(cells, r, sigma, phi):
    """The Ricker map's log likelihood, by a filter over the log of its state."""
    logs, total = np.arange(-45, 4.6, 0.04), 0
    moves = 0.04 * stats.norm.pdf(logs[:, None], np.log(r) + logs - np.exp(logs), sigma)
    law = 0.04 * stats.norm.pdf(logs, np.log(7 * r) - 7, sigma)
    for chances in stats.poisson.pmf(cells[:, None], phi * np.exp(logs)):
        total, law = total + np.log(law @ chances), moves @ (law * chances) / (law @ chances)
    return total


def ricker():
    seconds, found = fitted(RICKER, table := simulated(RICKER, {"r": 44.7, "sigma": 0.3, "phi": 10}))
    means, sds = np.array([(own["mean"], own["sd"]) for own in found["parameters"].values()]).T
    proposal = stats.multivariate_t(np.log(means), np.diag((1.1 * sds / means) ** 2), 8, seed=0)
    logs = proposal.rvs(600)
    log_weights = stats.norm([3.5, -1, 2], 0.7).logpdf(logs).sum(axis=1) - proposal.logpdf(logs)
    log_weights += [on_a_grid(table["y"], *values) for values in np.exp(logs)]
    weights = special.softmax(log_weights)
    truths = zip(found["parameters"], (mean := weights @ np.exp(logs)), np.sqrt(weights @ (np.exp(logs) - mean) ** 2))
    exact = {"parameters": {name: {"mean": mean, "sd": sd} for name, mean, sd in truths}}
    exact["log_evidence"] = special.logsumexp(log_weights) - np.log(len(logs))
    accuracy = "{:.2f} sd, {:.0%}, {:.2f}".format(*errors(found, exact))
    row(seconds, found["method"], found["reliable"], accuracy, f"against an ESS of {1 / (weights @ weights):.0f}")


def walk():
    table = simulated(WALK, {"b": 0.4, "s": 0.05, "k": 20})
    for name, text in (("counts", WALK), ("flows", f"real = true{WALK}")):
        seconds, found = fitted(text, table)
        row(name, seconds, found["method"], found["reliable"], f"{found['log_evidence']:.2f}")


if __name__ == "__main__":
    run_parts({part.__name__: part for part in (nuts, cholera, maximum, ricker, walk)})
