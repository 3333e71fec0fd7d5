"""Small problems with closed forms, which between them go through every kernel."""

import functools
import math
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxsmc.api.fit import fit, fit_many
from jaxsmc.api.log_likelihood import log_likelihood
from jaxsmc.api.posterior import Posterior
from jaxsmc.api.simulate import simulate
from jaxsmc.errors import JaxsmcWarning
from jaxsmc.likelihoods.moment_filter import MomentFilter
from jaxsmc.models.model import Model
from jaxsmc.problem.binding import bind, tables_from
from jaxsmc.runtime.workers import Workers

_ERRORS, _ROUNDING, _VAGUEST = 5, 2e-3, 0.15  # standard errors allowed; and the largest that still tells something
_PATHS, _TIMED_PATHS = 20_000, 100_000
_PRIOR = {"k": "Gamma(3, 2)"}

Found = tuple[float, float, float]  # the value, its standard error, and the truth


class Verdict(NamedTuple):
    """One problem's answer beside its closed form."""

    name: str
    passed: bool
    found: float
    standard_error: float
    expected: float
    seconds: float
    error: str | None  # if it raised one


def _poisson(count: Any, mean: Any) -> float:
    return float(np.sum(np.multiply(count, np.log(mean)) - mean - special.gammaln(np.add(count, 1))))


def _mean(draws: np.ndarray, truth: float) -> Found:
    return float(draws.mean()), float(draws.std() / math.sqrt(draws.size)), truth


def _queue(start: Any = 0, **changes: Any) -> Model:
    """From nothing, its count at any time is Poisson."""
    entries: dict[str, Any] = {"reactions": "in: -> X; 4*k\nout: X -> ; X", "priors": _PRIOR, "initial": {"X": 0}}
    return Model(**entries | changes, start=start)


def _load(time: float) -> float:
    return -6 * math.expm1(-time)


def _simulated(model: Model, name: str = "X") -> np.ndarray:
    return simulate(0, model, {"k": 1.5}, [1], _PATHS)[name][:, 0]


def _likelihood(model: Model, data: Any, truth: float, **options: Any) -> Found:
    found = log_likelihood(0, model, data, {"k": 1.5}, 4000, **{"likelihood": "simulated", **options})
    return float(found), found.standard_error if found.reliable else math.inf, truth


def _variance() -> Found:
    return _mean((_simulated(_queue()) - _load(1)) ** 2, _load(1))


def _season_and_event() -> Found:
    model = _queue(reactions="-> X; 4*k*(1 + sin(time))", events="at 1: X -> ; Binomial(X, 0.25)")
    return _mean(_simulated(model), 4.5 * (2 - math.cos(1)))


def _fixed_steps() -> Found:
    """Gamma noise with a shape of 2 makes each step's survival (1 + 0.75/2)⁻²."""
    entries = {"initial": {"X": 1000}, "step": 0.5, "random": {"W": "GammaNoise(0.5)"}}
    return _mean(_simulated(_queue(reactions="X -> ; k*W*X", **entries)) / 100, 10 * 1.375**-4)


def _division() -> Found:
    """The rate is exactly zero at the capacity."""
    model = _queue(reactions="-> X; 900*k*(1 - X/K) + 900*(1 - floor(X/K))", constants={"K": 41})
    return _mean(_simulated(model), 41)


def _matrix_form() -> Found:
    model = _queue(reactions="X[g] -> X[g + 1]; k*X[g]", groups={"g": 20}, initial={"X": 0, "X[1]": 9})
    return _mean(_simulated(model, "X[3]"), 9 * math.exp(_poisson(2, 1.5)))


def _noisy_rows() -> Found:
    """Thinned arrivals are Poisson."""
    model, seen = _queue(observe={"y": "Binomial(count(in), 0.5)"}), np.resize([3, 1, 6, 2], 24)
    return _likelihood(model, {"time": np.arange(1, 25), "y": seen}, _poisson(seen, 3))


def _repeatable() -> Found:
    return _noisy_rows()[0] - _noisy_rows()[0] != 0, 0, 0


def _exact_count(**options: Any) -> Found:
    return _likelihood(_queue(), {"time": [1], "X": [8]}, _poisson(8, _load(1)), **options)


def _stationary_law() -> Found:
    model = _queue(start="stationary", snapshots=True)
    return _likelihood(model, {"time": [0, 0], "X": [4, 9]}, _poisson([4, 9], 6), likelihood="master-equation")


def _snapshots() -> Found:
    model = _queue(snapshots=True, observe={"y": "Binomial(X, 0.5)"})
    return _likelihood(model, {"time": [1, 1], "y": [1, 3]}, _poisson([1, 3], _load(1) / 2))


def _moment_filter() -> Found:
    """Its mean and variance are exact for the queue, and so large a count is nearly normal."""
    model, mean = _queue(observe={"y": "Normal(X, 2)"}), 1000 * _load(1)
    problem = bind(model, tables_from(model, {"time": [1], "y": [mean + 60]}))
    found = MomentFilter(problem, Workers(alone=True), pieces=64).by_row(np.array([[1500.0]])).sum()
    return found, 0.01, -(60**2 / (mean + 4) + math.log(2 * math.pi * (mean + 4))) / 2


def _blocks() -> Found:
    model = _queue(reactions="in: -> X[g]; 4*k", groups={"g": 2}, observe={"y[g]": "Binomial(count(in[g]), 0.5)"})
    return _likelihood(model, {"time": [1], "y[1]": [2], "y[2]": [4]}, _poisson([2, 4], 3), likelihood="blocks")


def _timed_and_delayed() -> Found:
    """The one arrival's delay ends in the next period."""
    model = _queue(timed={"in": "came"}, observe={"y": "Poisson(delayed(in, Uniform(0.2, 0.5)))"})
    data = {"time": [0.2, 1], "came": [1, 0], "y": [0, 2]}
    return _likelihood(model, data, math.log(6) - 6 + _poisson(2, 1))


_ARRIVALS = {"time": [0, 1, 2], "X": [0, 5, 13]}


def _posterior_mean(many: bool = False, **options: Any) -> Found:
    model, options = Model("-> X; 4*k", priors=_PRIOR), {"likelihood": "simulated", "progress": False, **options}
    found = fit_many(0, model, [_ARRIVALS] * 2, **options)[1] if many else fit(0, model, _ARRIVALS, **options)
    if not isinstance(found, Posterior):
        raise found
    return found.mean["k"], found.mcse["k"], (3 + 13) / (2 + 8)


CHECKS: dict[str, Callable[[], Found]] = {
    "events at constant rates": _variance,
    "a season and an event": _season_and_event,
    "fixed steps with a random rate": _fixed_steps,
    "exact division": _division,
    "the matrix form": _matrix_form,
    "the twisted filter": _noisy_rows,
    "one key, one result": _repeatable,
    "the guided filter": functools.partial(_exact_count, proposal="guided"),
    "the block filter": _blocks,
    "an exact time and a delay": _timed_and_delayed,
    "snapshots": _snapshots,
    "the master equation": functools.partial(_exact_count, likelihood="master-equation"),
    "its stationary law": _stationary_law,
    "the moment filter": _moment_filter,
    "an exact fit by shared paths": _posterior_mean,
    "Liu-West, coupled and steered, under vmap": functools.partial(
        _posterior_mean, many=True, method="liu-west", proposal="steered"
    ),
}


def verdicts() -> Iterator[Verdict]:
    for name, check in CHECKS.items():
        started, message = time.perf_counter(), None
        try:
            with warnings.catch_warnings(action="ignore", category=JaxsmcWarning):
                found, error, truth = map(float, check())
        except Exception as failure:  # a kernel that cannot run has failed, and the others are still worth trying
            found, error, truth, message = math.nan, math.nan, math.nan, f"{type(failure).__name__}: {failure}"
        passed = error < _VAGUEST and abs(found - truth) <= _ERRORS * error + _ROUNDING * bool(truth % 1)
        yield Verdict(name, passed, found, error, truth, time.perf_counter() - started, message)


def events_per_second() -> float:
    """Of the queue, once compiled."""
    work = functools.partial(simulate, 0, _queue(), {"k": 1.5}, paths=_TIMED_PATHS, max_events=10_000)
    work([1])
    started = time.perf_counter()
    return work([200]).events / (time.perf_counter() - started)
