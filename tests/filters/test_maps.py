"""Filters of real amounts, against the Kalman filter and a filter on a grid."""

import numpy as np
import pytest
from scipy import stats

import jaxsmc
from jaxsmc import Model, log_likelihood
from tests.common import assert_matches, assert_mean

TIMES = np.arange(1, 31)
NOISE = np.random.default_rng(0).normal(size=(2, len(TIMES)))


def kalman(cells, phi, level, sd, noise):
    """Of z' = level + phi z + sd e, from z = 0, seen with this noise. Also gives the last mean."""
    mean = variance = total = 0
    for cell in cells:
        mean, variance = level + phi * mean, phi**2 * variance + sd**2
        total = total + stats.norm.logpdf(cell, mean, np.sqrt(variance + noise**2))
        gain = variance / (variance + noise**2)
        mean, variance = mean + gain * (cell - mean), variance * (1 - gain)
    return total, mean


def series(phi, level, sd, noise):
    return np.convolve(level + sd * NOISE[0], phi ** np.arange(len(TIMES)))[: len(TIMES)] + noise * NOISE[1]


def assert_near(found, truth):
    assert found.reliable and abs(found - truth) < 4 * found.standard_error < 0.6


@pytest.mark.slow
def test_gompertz_in_tiny_units():
    update = {"X": "1e-9*2^(1 - exp(-r))*(X/1e-9)^exp(-r)*e"}
    parts = {"random": {"e": "LogNormal(0, 0.2)"}, "initial": {"X": 1e-9}, "observe": {"y": "LogNormal(log(X), 0.1)"}}
    model = Model(real=True, step=1, start=0, update=update, **parts)
    given = np.exp(-0.3), (1 - np.exp(-0.3)) * np.log(2), 0.2, 0.1
    cells = 1e-9 * np.exp(logs := series(*given))
    truth = kalman(logs, *given)[0] - np.log(cells).sum()
    assert_near(log_likelihood(0, model, {"time": TIMES, "y": cells}, {"r": 0.3}, 4000), truth)


@pytest.mark.slow
def test_an_autoregression_s_posterior_update_and_forecast():
    parts = {"initial": {"z": 0}, "priors": {"phi": "Uniform(-1, 1)"}, "observe": {"y": "Normal(z, 0.5)"}}
    model, cells = Model(real=["z"], step=1, start=0, update={"z": "Normal(phi*z, 1)"}, **parts), series(0.5, 0, 1, 0.5)
    heights, lasts = kalman(cells, grid := np.linspace(-1, 1, 2001), 0, 1, 0.5)
    mean = np.average(grid, weights=(weights := np.exp(heights)))
    truth = [mean], [np.sqrt(np.average((grid - mean) ** 2, weights=weights))], np.log(weights.mean())
    earlier = jaxsmc.fit(0, model, {"time": TIMES[:-2], "y": cells[:-2]})
    posterior = earlier.update(1, {"time": TIMES[-2:], "y": cells[-2:]})
    assert_matches(posterior, truth)
    assert_mean(posterior.forecast(2, [31], 300)["z"][:, 0], np.average(grid * lasts, weights=weights))
    assert posterior.check(3).passed


@pytest.mark.slow
def test_a_chaotic_map_against_a_filter_on_a_grid():
    parts = {"random": {"e": "Normal(0, 0.3)"}, "initial": {"N": 7}, "observe": {"y": "Poisson(10*N)"}}
    model, times = Model(real=True, step=1, start=0, update={"N": "r*N*exp(-N + e)"}, **parts), np.arange(1, 101)
    cells = jaxsmc.simulate(1, model, {"r": 44.7}, times, observe=True).observed["y"][0]
    logs, truth = np.arange(-40, 4.5, 0.02), 0
    moves = 0.02 * stats.norm.pdf(logs[:, None], np.log(44.7) + logs - np.exp(logs), 0.3)
    law = 0.02 * stats.norm.pdf(logs, np.log(44.7 * 7) - 7, 0.3)
    for cell in cells:
        law = law * stats.poisson.pmf(cell, 10 * np.exp(logs))
        truth, law = truth + np.log(law.sum()), moves @ law / law.sum()
    assert_near(log_likelihood(0, model, {"time": times, "y": cells}, {"r": 44.7}, 20_000), truth)


@pytest.mark.slow
@pytest.mark.long
def test_a_renewal_model_with_every_case_seen_and_an_unknown_delay():
    priors = {"rate": "LogNormal(-0.5, 0.3)"}
    reactions = "a: -> I; 1.2*delayed(a, Gamma(2, rate)) + 10*(time < 1)"
    model = Model(reactions, step=1, start=0, initial={"I": 0}, priors=priors, observe={"y": "count(a)"})
    cells, rates = np.array([12, 5, 4, 6, 3, 7, 5, 8, 4, 9]), np.linspace(0.1, 2.5, 481)[:, None]
    ended = stats.gamma(2, scale=1 / rates[..., None]).cdf(np.arange(1, 10)[:, None] + np.linspace(0.005, 0.995, 100))
    chances = np.diff(ended.mean(axis=2), prepend=0)
    means = np.transpose([10 + 0 * rates[:, 0], *(1.2 * chances[:, :day] @ cells[:day][::-1] for day in range(1, 10))])
    weights = stats.poisson.pmf(cells, means).prod(axis=1) * stats.lognorm(0.3, scale=np.exp(-0.5)).pdf(rates[:, 0])
    mean = np.average(rates[:, 0], weights=weights)
    truth = [mean], [np.sqrt(np.average((rates[:, 0] - mean) ** 2, weights=weights))], np.log(weights.sum() * 0.005)
    assert_matches(jaxsmc.fit(0, model, {"time": np.arange(1, 11), "y": cells}), truth)
