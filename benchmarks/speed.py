"""Events per second, beside scalar C, vectorised C, jax-smfsb and rebop. It runs unchanged on a GPU.

Under XLA_FLAGS=--xla_cpu_max_isa=AVX2, the C programs are held to AVX2 too.
"""

import functools
import importlib.util
import math
import tempfile
from collections.abc import Callable
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxsmc
from benchmarks.common import SHARED, begin, c_program, example, row, timed
from jaxsmc.inference.liu_west.ancestors import Candidates
from jaxsmc.inference.liu_west.propagator import Propagator
from jaxsmc.kernels.jobs import propensities
from jaxsmc.problem.binding import bind
from jaxsmc.problem.compiling import system_for
from jaxsmc.problem.system import System
from jaxsmc.runtime import workers
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.runtime.workers import Workers
from jaxsmc.simulation.proposals import Blind, Guided, Proposal, Steered
from jaxsmc.simulation.simulator import Simulator

INTERVALS, REPEATS = 10, 3
PATHS = {"lotka-volterra": 40_000, "repressilator": 8_000}
KERNEL_PATHS = {"lotka-volterra": 160_000, "repressilator": 8_000}
CEILING = SHARED / "vector_baseline.c"
TRUTHS = {
    "lotka-volterra": {"beta1": 1 / 0.6, "beta2": 0.005 / 0.6, "alpha3": 0.6},
    "repressilator": {"alpha1": 1000, "alpha2": 1, "alpha3": 5, "alpha4": 1, "omega": 2},
}
Runner = Callable[[int], float]  # from a seed to the events simulated


def in_c(folder: Path, source: str, *arguments: int) -> Runner:
    program = c_program(folder, Path(__file__).with_name(source))
    return lambda seed: program(*arguments)


def c_ceiling(folder: Path) -> Runner:
    """It prints events a second, keeps no path's result and checks nothing."""
    program = c_program(folder, CEILING, "-ffast-math")
    return lambda seed: math.prod(timed(program))


def smfsb(system: System, values: list[float], start: np.ndarray, paths: int, events_per_path: float) -> Runner:
    """Its own stepper under vmap. It does not count events, so the mean count of a path stands in."""
    import jsmfsb

    def hazard(state: jax.Array, _: float) -> jax.Array:
        return jnp.stack(propensities(system.network, tuple(state), tuple(system.packed(np.array(values)))))

    needs = np.array(system.network.needs)
    step = jsmfsb.Spn(
        list(system.species), list(range(len(needs))), needs, needs + system.jumps, hazard, start.astype(float)
    ).step_gillespie()
    advance = jax.jit(jax.vmap(lambda key: step(key, jnp.asarray(start, jnp.float32), 0, INTERVALS)))
    return lambda seed: (
        len(advance(jax.random.split(jax.random.key(seed), paths)).block_until_ready()) * events_per_path
    )


def rebop(name: str) -> Runner:
    """One long path, so that Python's call does not count. The events are the integral of the total rate."""
    import rebop

    system = rebop.Gillespie()
    if name == "lotka-volterra":
        # Near its fixed point, in a volume 100 times as large, so that neither species dies out.
        start, span = {"x": 12_000, "y": 20_000}, 150
        for rate, reactants, products in ((1.0, "x", "xx"), (0.00005, "xy", "yy"), (0.6, "y", "")):
            system.add_reaction(rate, list(reactants), list(products))
    else:
        start, span = {"p1": 2, "p2": 1, "p3": 3}, 600
        for gene, repressor in ((1, 3), (2, 1), (3, 2)):
            m, p = f"m{gene}", f"p{gene}"
            for rate, reactants, products in (
                (f"1000 / (1 + p{repressor} ^ 2) + 1", [], [m]),
                (1.0, [m], []),
                (5.0, [m], [m, p]),
                (5.0, [p], []),
            ):
                system.add_reaction(rate, reactants, products)

    def run(seed: int) -> float:
        path = {key: series.to_numpy() for key, series in system.run(start, tmax=span, nb_steps=2000, rng=seed).items()}
        if name == "lotka-volterra":
            return span * np.mean(path["x"] + 0.00005 * path["x"] * path["y"] + 0.6 * path["y"])
        genes = [(path[f"m{gene}"], path[f"p{gene}"]) for gene in (1, 2, 3)]
        return span * sum(np.mean(1000 / (1 + p**2.0) + 1 + 6 * m + 5 * p) for m, p in genes)

    return run


def inference_kernel(name: str, plan: Proposal) -> Runner:
    model, data = example(name)
    problem, count = bind(model, [data]), KERNEL_PATHS[name]
    values = np.array([[TRUTHS[name][parameter] for parameter in model.parameters]])
    starts = np.tile(problem.intervals[0].known_start, (count, 1))
    widths = np.full(count, 0.02) if plan.coupled else None
    copies = Candidates(values.repeat(count, axis=0), starts, np.zeros(count), half_widths=widths)
    propagator = Propagator(
        Simulator(problem.system, Workers(), jaxsmc.Steering()), problem.intervals[0], plan, copies, 10**6
    )
    return lambda seed: propagator.advance(Streams(seed), copies).counts.events


def guided_filter(name: str) -> Runner:
    """Its particles share one table at each row. The call's pilot and check are counted too."""
    model, data = example(name)
    return lambda seed: jaxsmc.log_likelihood(seed, model, data, TRUTHS[name], 8000, proposal="guided").events


def compare(name: str, folder: Path) -> None:
    model, truth, times = example(name)[0], TRUTHS[name], np.arange(INTERVALS + 1)
    jax.clear_caches()
    runners: dict[str, Runner] = {
        "scalar C": in_c(folder, "baseline.c", int(name == "repressilator"), PATHS[name] // 8),
        "jaxsmc.simulate": lambda seed: jaxsmc.simulate(seed, model, truth, times, PATHS[name]).events,
    }
    first = {label: timed(functools.partial(runner, 0)) for label, runner in runners.items()}
    runners["the same, on one core"] = mock.patch.object(workers, "usable_cores", lambda: 1)(runners["jaxsmc.simulate"])
    per_path, system = first["jaxsmc.simulate"][1] / PATHS[name], system_for(model, ())
    start = np.array([path[0, 0] for path in jaxsmc.simulate(0, model, truth, [0]).values()], int)
    if name == "lotka-volterra":
        runners["vectorised C"] = in_c(folder, "vector.c", 2_000_000)
        runners["a whole guided filter"] = guided_filter(name)
        runners |= {CEILING.name: c_ceiling(folder)} if CEILING.exists() else {}
    if importlib.util.find_spec("jsmfsb"):
        runners["jax-smfsb"] = smfsb(
            system, [truth[parameter] for parameter in system.fixed], start, PATHS[name] // 50, per_path
        )
    if importlib.util.find_spec("rebop"):
        runners["rebop"] = rebop(name)
    for label, plan in (
        ("plain", Blind()),
        ("coupled and steered", Steered(coupled=True)),
        ("guided", Guided()),
    ):
        runners[f"kernel, {label}"] = inference_kernel(name, plan)
    first |= {label: timed(functools.partial(runner, 0)) for label, runner in runners.items() if label not in first}
    # The contenders take turns, so that a noisy spell hits them all.
    rounds = [
        {label: timed(functools.partial(runner, seed)) for label, runner in runners.items()}
        for seed in range(1, REPEATS + 1)
    ]
    rates = {label: np.median([timings[label][1] / timings[label][0] for timings in rounds]) for label in runners}
    for label, rate in rates.items():
        compiling = max(0.0, first[label][0] - first[label][1] / rate)
        row(name, label, f"{rate / 1e6:.1f}", f"{rate / rates['scalar C']:.2f}", f"{compiling:.1f}")


def main() -> None:
    begin()
    row("model", "simulator", "million events/s", "× scalar C", "compile, s")
    with tempfile.TemporaryDirectory() as folder:
        for name in PATHS:
            compare(name, Path(folder))


if __name__ == "__main__":
    main()
