"""Panels, where most of a row's likelihood has a closed form and simulation gives the rest."""

from unittest import mock

import numpy as np
import pytest
from scipy import linalg

from jaxsmc import Model, Steering
from jaxsmc.likelihoods import shared_paths
from jaxsmc.likelihoods.interface import Typical
from jaxsmc.likelihoods.shared_check import missed_rows
from jaxsmc.likelihoods.shared_paths import SharedPaths
from jaxsmc.problem.binding import bind, tables_from
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.runtime.workers import Workers
from jaxsmc.simulation.options import Options
from jaxsmc.simulation.simulator import Simulator
from tests.common import assert_unbiased

ILLNESS = Model(
    "A -> B; a*A\nB -> A; b*B\nB -> C; 0.5*B\nB -> C; 0.2*B\nA -> A; 0.3*A",
    priors={"a": "Gamma(2, 2)", "b": "Gamma(2, 2)"},
    observe={"state": "which(A, B, C)"},
)
VISITS = {"time": [0, 1, 1.5, 3, 3.4, 5, 6], "state": [1, 1, 2, 2, 1, 3, 3]}


def truth(a, b):
    generator, states = np.array([[-a, a, 0], [b, -b - 0.7, 0.7], [0, 0, 0]]), np.array(VISITS["state"]) - 1
    rows = zip(np.diff(VISITS["time"]), states, states[1:])
    return sum(np.log(linalg.expm(gap * generator)[start, end]) for gap, start, end in rows)


@pytest.mark.slow
def test_short_and_long_paths_add_up_to_the_likelihood():
    problem, vectors = bind(ILLNESS, tables_from(ILLNESS, VISITS)), np.array([[0.6, 0.9], [1.1, 0.4]])
    likelihood = SharedPaths(problem, Simulator(problem.system, Workers(), Steering()), Options.from_keywords({}))
    effort = likelihood.tune(None, Streams(0), Typical(vectors, np.zeros(2)), np.inf)
    values = np.tile(np.resize(vectors, (effort.block, 2)), (400, 1))
    found = likelihood.estimate(effort, Streams(1), values).log_likelihoods.reshape(400, -1)
    for index, vector in enumerate(vectors):
        assert_unbiased(found[:, index], truth(*vector))


@pytest.mark.slow
def test_a_large_panel_raises_no_false_alarm():
    """Each row has very few guided paths, whose noise is no sign of a miss."""
    random, tables = np.random.default_rng(0), []
    for _ in range(400):
        tables.append({"time": np.array(VISITS["time"][:5]) * random.uniform(0.1, 0.6), "state": [1, 1, 1, 2, 2]})
    problem, vectors = bind(ILLNESS, tables_from(ILLNESS, tables)), np.array([[0.6, 0.3], [0.7, 0.2]])
    likelihood = SharedPaths(problem, Simulator(problem.system, Workers(), Steering()), Options.from_keywords({}))
    with mock.patch.object(
        shared_paths, "missed_rows", side_effect=lambda *given: seen.append(missed_rows(*given)) or []
    ):
        seen = []
        likelihood.tune(None, Streams(0), Typical(vectors, np.zeros(2)), np.inf)
    assert seen
    assert not any(seen)
