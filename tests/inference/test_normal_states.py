import numpy as np
import pytest

import jaxsmc
from tests.common import warns


@pytest.mark.slow
def test_the_moment_filter_s_paths_are_those_of_the_gaussian_process():
    """x is an integrated random walk, so the states and the rows are jointly normal."""
    model = jaxsmc.Model(
        step=1,
        start=0,
        real=True,
        likelihood="moments",
        priors={"sd": "LogNormal(log(0.5), 0.001)"},
        initial={"x": "Normal(0, 2)", "slope": 0},
        update={"x": "x + slope", "slope": "Normal(slope, sd)"},
        observe={"y": "Normal(x, 1)"},
    )
    times, rows = np.arange(1, 7), np.array([1.0, 0.5, 2.5, 4.0, 3.5, 7.0])
    loadings = np.column_stack([np.full(6, 2.0), 0.5 * np.maximum(times[:, None] - times, 0)])
    prior = loadings @ loadings.T
    gain = prior @ np.linalg.inv(prior + np.eye(6))
    with warns("approximate"):
        posterior = jaxsmc.fit(0, model, {"time": times, "y": rows}, 100)
    assert (posterior.likelihood, posterior.approximate) == ("moments", True)
    paths = posterior.trajectories(0, 4000)["x"]
    assert paths.mean(axis=0) == pytest.approx(gain @ rows, abs=0.06)
    assert np.cov(paths.T) == pytest.approx(prior - gain @ prior, abs=0.06)
    third = posterior.filtered()[2]["states"][:, 0].view(np.float32)
    assert third.mean() == pytest.approx(prior[2, :3] @ np.linalg.solve(prior[:3, :3] + np.eye(3), rows[:3]), abs=0.15)
    assert jaxsmc.log_likelihood(0, model, {"time": times, "y": rows}, {"sd": 0.5}, likelihood="simulated").simulations
