"""Models with age groups and places: compiling, simulation, likelihoods and size. Name some parts, or none for all."""

import numpy as np

import jaxsmc
from benchmarks.common import case_files, row, run_parts, timed

ROTAVIRUS = {"beta": [11.29833, 0.267465, 0.433430], "season": 0.148230, "phase": 0.084966}
ROTAVIRUS |= {"od": 0.111351, "sigma": 0.090778}


def seir(levels: int) -> jaxsmc.Model:
    """Half of each group's contacts are within it."""
    return jaxsmc.Model(
        [
            "S[g] -> E[g]; beta*S[g]*sum(C[g, j]*I[j] for j in g)/20000",
            "onset: E[g] -> I[g]; E[g]/1.5",
            "I[g] -> ; I[g]/1.5",
        ],
        groups={"g": levels},
        constants={"C[g, g]": (np.eye(levels) + 1 / levels) / 2},
        priors={"beta": "LogNormal(0, 0.3)", "q": "Beta(8, 12)"},
        initial={"S": 20000, "E": 0, "I": 5},
        observe={"cases[g]": "Binomial(count(onset[g]), q)"},
        start=0,
        step=1,
    )


def compiling() -> None:
    row("groups", "seconds for the first simulate")
    for levels in (3, 4, 64):  # the first only warms JAX up
        seconds, _ = timed(lambda levels=levels: jaxsmc.simulate(0, seir(levels), {"beta": 1, "q": 0.4}, [0, 7]))
        row(levels, f"{seconds:.2f}")


def simulation() -> None:
    def rate(model: jaxsmc.Model, params: dict, times: np.ndarray, paths: int) -> float:
        jaxsmc.simulate(0, model, params, times, paths)
        seconds, found = timed(lambda: jaxsmc.simulate(1, model, params, times, paths))
        return found.events / seconds / 1e6

    row("model", "million a second")
    ages, farms = (jaxsmc.load_model(case_files(name)[0]) for name in ("ages", "farms"))
    row("ages, binomial draws", f"{48 * rate(ages, {'beta': 0.85, 'q': 0.4}, np.arange(0, 99, 7), 8000):.0f}")
    row("farms, events", f"{rate(farms, {'arrive': 10, 'move': 0.4, 'sell': 0.3}, np.arange(21), 4000):.0f}")
    for places in (20, 80):
        model = jaxsmc.Model(
            "X[g] -> X[to]; flow[g, to]*X[g]; for to in g",
            groups={"g": places},
            constants={"flow[g, g]": np.random.default_rng(0).random((places, places)) / places},
            initial={"X": 3200 // places},
        )
        row(f"{places} places that all exchange, events", f"{rate(model, {}, np.array([0, 10]), 1000):.1f}")


def likelihood(name: str, params: dict, particles: int, **options: str) -> None:
    model, data = case_files(name)
    seconds, found = timed(
        lambda: jaxsmc.log_likelihood(0, jaxsmc.load_model(model), data, params, particles, **options)
    )
    row(name, params.get("g", ""), particles, found.likelihood, repr(found), found.reliable, f"{seconds:.0f}")
    print(*found.warnings, sep="\n")


def rotavirus() -> None:
    likelihood("rotavirus", ROTAVIRUS, 1000)


def towns() -> None:
    likelihood("measles_towns", {"g": 0, "scale": 1}, 3000)


def blocks() -> None:
    for coupling in (100, 1, 0):
        likelihood("measles_towns", {"g": coupling, "scale": 1}, 1000, likelihood="blocks")


def size() -> None:
    row("groups", "states", "log likelihood", "seconds", "warm")
    for levels in (8, 32, 128):
        model, truth, times = seir(levels), {"beta": 0.9, "q": 0.4}, np.arange(0, 99, 7)
        cases = jaxsmc.simulate(0, model, truth, times, observe=True).observed["cases"][0, 1:]
        data = {"time": times[1:], **{str(level): column for level, column in enumerate(cases.T, 1)}}
        runs = [timed(lambda: jaxsmc.log_likelihood(0, model, data, truth)) for _ in range(2)]  # noqa: B023
        row(levels, 4 * levels, repr(runs[0][1]), *(f"{seconds:.1f}" for seconds, _ in runs))


if __name__ == "__main__":
    run_parts({part.__name__: part for part in (compiling, simulation, rotavirus, towns, blocks, size)})
