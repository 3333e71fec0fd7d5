"""The whole route on likelihoods with closed forms, which simulate nothing."""

from unittest import mock

import numpy as np
from scipy import stats

import jaxsmc
from jaxsmc.likelihoods import choice
from jaxsmc.likelihoods.interface import Effort, Estimates
from jaxsmc.likelihoods.smooth import Rough


def normal(centre, sd):
    return lambda values: stats.norm.logpdf(values, centre, sd).sum(axis=1)


class Noisy:
    """A log likelihood with noise of mean one. It counts its estimates."""

    def __init__(self, truth, cost=1e-3, noise=0.25):
        self.truth, self.effort, self.used = truth, Effort(cost, noise), 0

    def tune(self, earlier, streams, typical, affordable):
        return self.effort

    def estimate(self, effort, streams, values, paths=False, log_ratios=None):
        self.used += len(values)
        found = self.truth(values) + np.sqrt(effort.noise) * streams.normal(len(values)) - effort.noise / 2
        return Estimates(found, np.zeros((len(values), 1), np.int32), np.zeros(len(values)))


class Smooth:
    def __init__(self, heights, cost=1e-5):
        self.heights, self.cost = heights, cost

    def by_row(self, values):
        return self.heights(values)[:, None]

    def refine(self, values):
        return False


def routed(likelihood, smooth, unknowns=2, prior="Normal(0, 1)", seed=0, **options):
    names = [f"x{index}" for index in range(unknowns)]
    model = jaxsmc.Model(f"-> X; exp({' + '.join(names)})", priors=dict.fromkeys(names, prior))

    def choices(problem, *_, **__):
        yield choice.Choice(choice.SIMULATED, problem, likelihood, smooth)
        yield choice.Choice(choice.SIMULATED, problem, likelihood, Rough(likelihood))

    with mock.patch.object(choice, "choices", choices):
        return jaxsmc.fit(seed, model, {"time": [0, 1], "X": [0, 1]}, **options)


def assert_normal(posterior, centre, sd):
    """For a normal likelihood under standard normal priors."""
    means, errors = (np.array(list(found.values())) for found in (posterior.mean, posterior.mcse))
    assert np.all(np.abs(means - centre / (1 + sd**2)) < 4 * errors) and np.all(errors < 0.1 * sd)
    truth = len(means) * stats.norm.logpdf(centre, 0, np.sqrt(1 + sd**2))
    assert abs(posterior.log_evidence - truth) < 4 * posterior.log_evidence_se
