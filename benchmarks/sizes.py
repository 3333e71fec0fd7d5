"""Many unknowns, rows, heads, cells and units, on simulated data. Name the parts to run, or none for all."""

import functools
import resource
from collections.abc import Callable
from typing import Any

import numpy as np

import jaxsmc
from benchmarks.common import case, example, row, run_parts, timed

GENE = "off -> on; kon*off\non -> off; koff*on\non -> on + rna; ksyn*on\nrna -> ; decay*rna"
GENE_START = {"off": 1, "on": 0, "rna": 0}
GENE_PRIORS = {"kon": "LogNormal(0, 1)", "koff": "LogNormal(0, 1)", "ksyn": "LogNormal(3, 0.7)"}


def describe(label: str, work: Callable[[], jaxsmc.Posterior], truth: dict[str, float]) -> float:
    seconds, found = timed(work)
    gap = max(abs(found.mean[name] - value) / found.sd[name] for name, value in truth.items())
    verdict = f"{found.method}, {found.likelihood}" + ", unreliable" * (not found.reliable)
    row(label, f"{seconds:.1f} s", verdict, f"the truth is within {gap:.1f} sd")
    return seconds


def tenfold(label: str, fit_for: Callable[[int], Callable[[], jaxsmc.Posterior]], size: int, truth: Any) -> None:
    """The first fit compiles. The ratio is of the other two."""
    _, small, large = (describe(f"{count:,} {label}", fit_for(count), truth) for count in (size, size, 10 * size))
    row(f"ten times the {label}", f"× {large / small:.1f}")


def unknowns() -> None:
    model, data, _ = case("chain")
    truth = {"in": 4, "out": 0.2, "on": 0.15}
    truth = {name: truth[name[:-1]] for name in model.parameters if name[:-1] in truth} | {"sd0": 4, "sd1": 5}
    describe("13 unknowns", functools.partial(jaxsmc.fit, 0, model, data), truth)


def observed(model: jaxsmc.Model, truth: dict[str, float], count: int) -> dict[str, np.ndarray]:
    times = np.arange(1.0, count + 1)
    columns = jaxsmc.simulate(0, model, truth, times, observe=True).observed
    return {"time": times} | {name: values[0] for name, values in columns.items()}


def rows() -> None:
    truth, priors = {"a": 10, "b": 0.5}, {"a": "LogNormal(2, 1)", "b": "LogNormal(0, 1)"}
    model = jaxsmc.Model("-> X; a\nX -> ; b*X", priors=priors, initial={"X": 5}, observe={"y": "Poisson(X)"}, start=0)
    fit = functools.partial(jaxsmc.fit, 0, model, likelihood="simulated")
    tenfold("rows", lambda count: functools.partial(fit, observed(model, truth, count)), 30, truth)


def paths() -> None:
    priors = {"a": "LogNormal(1.7, 0.4)"}
    model = jaxsmc.Model("-> X; a\nX -> ; X", priors=priors, initial={"X": 5}, observe={"y": "Normal(X, 6)"}, start=0)
    posterior = jaxsmc.fit(0, model, observed(model, {"a": 6}, 700), 100, likelihood="simulated")
    early = posterior.trajectories(1, 400)["X"][:, :12]
    row("distinct paths, of 400, over the first 12 of 700 rows", len(np.unique(early, axis=0)))


def population() -> None:
    """The fixed-step kernel, warm."""
    model = jaxsmc.Model("S -> I; 0.3*S*I/N\nI -> R; I/7\nR -> S; R/100", step=1, initial={"R": 0})

    def seconds(heads: int) -> float:
        given = {"N": heads, "S": heads - heads // 100, "I": heads // 100}
        return min(timed(lambda: jaxsmc.simulate(0, model, given, [0, 200], 8192))[0] for _ in range(3))

    row("seconds for 10⁴, 10⁶ and 10⁸ heads", *(f"{seconds(10**power):.2f}" for power in (4, 6, 8)))


def cells() -> None:
    truth, times = {"kon": 0.8, "koff": 1.5, "ksyn": 20, "decay": 0.7}, [0.5, 1, 2, 4]
    priors = GENE_PRIORS | {"decay": "LogNormal(0, 0.7)"}
    model = jaxsmc.Model(GENE, priors=priors, initial=GENE_START, start=0, snapshots=True)

    def fit_for(count: int) -> Callable[[], jaxsmc.Posterior]:
        rna = jaxsmc.simulate(0, jaxsmc.Model(GENE, initial=GENE_START, start=0), truth, times, count)["rna"]
        seen = np.arange(count) % 4
        return functools.partial(jaxsmc.fit, 0, model, {"time": np.take(times, seen), "rna": rna[range(count), seen]})

    tenfold("cells", fit_for, 10_000, truth)


def genes() -> None:
    model, random = example("cells")[0], np.random.default_rng(0)
    levels = random.lognormal(3, 0.3, (200, 1)) * random.beta(*random.lognormal(0, 0.5, (2, 200, 1)), (200, 28))
    seconds, fits = timed(lambda: jaxsmc.fit_many(0, model, [{"mRNA": counts} for counts in random.poisson(levels)]))
    good = sum(isinstance(fit, jaxsmc.Posterior) and fit.reliable and not fit.approximate for fit in fits)
    row("200 genes of 28 cells", f"{seconds:.0f} s", f"{good} are exact and reliable")


def patients() -> None:
    """Run it alone, as the peak memory is the process's."""
    truth, random = {"fall": 0.3, "mend": 0.5, "die": 0.2}, np.random.default_rng(0)
    model = jaxsmc.Model(
        ["well -> ill; fall*well", "ill -> well; mend*ill", "ill -> dead; die*ill"],
        priors=dict.fromkeys(truth, "LogNormal(-1, 1)"),
        observe={"state": "which(well, ill, dead)"},
    )
    times = np.arange(400) / 50
    paths = jaxsmc.simulate(0, model, truth | {"well": 1, "ill": 0, "dead": 0}, times, 5000)
    visits = np.column_stack([np.zeros(5000, int), random.integers(20, 80, (5000, 4)).cumsum(axis=1)])
    tables = [
        {"time": times[own], "state": 1 + states[own]} for own, states in zip(visits, paths["ill"] + 2 * paths["dead"])
    ]
    del paths
    describe("5,000 patients", lambda: jaxsmc.fit(0, model, tables), truth)
    row("peak MB", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024)


def units() -> None:
    truth, times = {"typical": 0.5, "spread": 0.4}, np.arange(4.0)
    model = jaxsmc.Model(
        "X -> ; mu*X",
        priors={"typical": "LogNormal(0, 1)", "spread": "LogNormal(-1, 0.5)"},
        each={"mu": "LogNormal(log(typical), spread)"},
    )

    def fit_for(count: int) -> Callable[[], jaxsmc.Posterior]:
        counts = jaxsmc.simulate(0, model, truth | {"X": 20}, times, count)["X"]
        return functools.partial(jaxsmc.fit, 0, model, [{"time": times, "X": column} for column in counts])

    tenfold("units", fit_for, 10, truth)


if __name__ == "__main__":
    run_parts({part.__name__: part for part in (unknowns, rows, paths, population, cells, genes, patients, units)})
