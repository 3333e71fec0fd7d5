"""Hidden paths against forward-backward smoothing of the master equation."""

import numpy as np
import pytest
from scipy import linalg, stats

from jaxsmc import Model, fit
from tests.common import warns

X = np.arange(45)
GRID = np.geomspace(1.5, 20, 30)
CASES = {
    "exact": ({"y": "(X >= 6)"}, [0, 1, None, 1, 0], lambda y: ((X >= 6) == y)[None] * np.ones((len(X), 1))),
    "noisy": ({"y": "Poisson(X)"}, [2, 9, None, 11, 3], lambda y: stats.poisson.pmf(y, X)[None] * np.ones((len(X), 1))),
    "incidence": ({"y": "count(arrive)"}, [1, 6, None, 5, 0], None),
}


def steps(rate, case, cells):
    """For each row, the chance of each move from one count to the next together with what was seen."""
    survive, kept = stats.binom.pmf(X[None], X[:, None], np.exp(-0.5)), 2 * (1 - np.exp(-0.5))
    generator = np.diag(np.full(44, rate), 1) + np.diag(X[1:], -1) - np.diag(rate + X)
    free = linalg.expm(0.5 * generator)
    if case == "incidence":
        arrive = [
            y if y is None else stats.poisson.pmf(y, rate / 2) * stats.binom.pmf(X[None] - X[:, None], y, kept)
            for y in cells
        ]
        return [free if law is None else survive @ law for law in arrive]
    return [free if y is None else free * CASES[case][2](y) for y in cells]


def smoothed(case, cells):
    """The mean and sd of X at each row, the start included."""
    joint = np.zeros((len(cells) + 1, len(X)))
    for rate in GRID:
        moves, forward, backward = steps(rate, case, cells), [stats.poisson.pmf(X, 3)], [np.ones(len(X))]
        for ahead, behind in zip(moves, moves[::-1]):
            forward.append(forward[-1] @ ahead)
            backward.insert(0, behind @ backward[0])
        joint += stats.norm.pdf(np.log(rate), 1.7, 0.4) * np.array(forward) * np.array(backward)
    laws = joint / joint.sum(axis=1, keepdims=True)
    return laws @ X, np.sqrt(laws @ X**2 - (laws @ X) ** 2)


def model(observe):
    reactions, priors = "arrive: -> X; rate\nX -> ; X", {"rate": "LogNormal(1.7, 0.4)"}
    return Model(
        reactions, priors=priors, initial={"X": "Poisson(3)"}, observe=observe, derived={"load": "X/rate + time"}
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("error:overflow encountered")
@pytest.mark.parametrize("likelihood", ["simulated", "master-equation"])
@pytest.mark.parametrize("case", CASES)
def test_mean_and_spread_at_every_row(case, likelihood):
    observe, cells, _ = CASES[case]
    times = np.arange(6) / 2
    with warns(*["is empty"] * (case == "incidence")):
        posterior = fit(0, model(observe), {"time": times, "y": [None, *cells]}, ess=300, likelihood=likelihood)
    count = 1000 if (case, likelihood) == ("incidence", "master-equation") else 4000  # a counter squares the states
    paths, (mean, sd) = posterior.trajectories(1, count), smoothed(case, cells)
    assert paths.times.tolist() == times.tolist()
    assert (np.abs(paths["X"].mean(axis=0) - mean) < 4 * sd * np.sqrt(2 / count)).all()
    assert paths["X"].std(axis=0) == pytest.approx(sd, rel=4.4 / np.sqrt(count))
    np.testing.assert_allclose(paths["load"], paths["X"] / paths.parameters["rate"][:, None] + times)
    if case == "incidence":
        assert (paths["count(arrive)"][:, [1, 2, 4, 5]] == [1, 6, 5, 0]).all()


@pytest.mark.slow
def test_the_early_rows_of_a_long_series_keep_their_variety():
    """`benchmarks.sizes paths` has 700 rows."""
    rng = np.random.default_rng(0)
    data = {"time": np.arange(100) / 2, "y": rng.poisson(rng.poisson(6, 100))}
    posterior = fit(0, model({"y": "Poisson(X)"}), data, ess=100, likelihood="simulated")
    assert len(np.unique(posterior.trajectories(1, 400)["X"][:, :12], axis=0)) > 250


@pytest.mark.parametrize("method", ["exact", "liu-west"])
@pytest.mark.slow
def test_firings_between_known_states_are_drawn_too(method):
    """Survivors and arrivals give X; given both, the arrivals that came and went are Poisson."""
    model = Model(
        "come: -> X; a\nX -> ; X", priors={"a": "Gamma(40000, 10000)"}, observe={"seen": "Normal(count(come), 1000)"}
    )
    data = {"time": [0, 1], "X": [3, 4], "seen": [None, 4]}
    firings = fit(0, model, data, 300, method=method, likelihood="simulated").trajectories(1, 1000)["count(come)"][
        :, -1
    ]
    survivors, staying = np.arange(4), 4 * (1 - np.exp(-1))
    chances = stats.binom.pmf(survivors, 3, np.exp(-1)) * stats.poisson.pmf(4 - survivors, staying)
    assert firings.mean() == pytest.approx(np.average(4 - survivors, weights=chances) + 4 - staying, abs=0.2)
    assert firings.std() > 1
