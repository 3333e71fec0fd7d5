"""Models that many tests share, so that each is compiled once."""

import contextlib
import functools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import jaxsmc
from jaxsmc.inference.liu_west.ancestors import Candidates
from jaxsmc.kernels.backend import gpu_layout
from tests.master_equation import Chain, exactly, quadrature

GPU_LAYOUT = gpu_layout(16)
ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the folder ../shared, with the public data, is absent")

SIR = "infection: S + I -> 2 I; beta*S*I\nremoval: I -> ; gamma*I"
SIR_PRIORS = {"beta": "LogNormal(-2.5, 0.7)", "gamma": "LogNormal(0, 0.7)"}
SIR_DATA = {"time": [0, 0.5, 1.3, 2, 3.5], "S": [20, 17, 11, 8, 6], "I": [3, 5, 7, 5, 2]}
SIR_CHAIN = Chain([(-1, 1), (0, -1)], lambda x, beta, gamma: [beta * x[0] * x[1], gamma * x[1]], [(20, 3)])


def sir(**changes):
    return jaxsmc.Model(SIR, **{"priors": SIR_PRIORS, **changes})


def sir_filter(beta, gamma, data=SIR_DATA):
    rows = [(gap, exactly(s, i)) for gap, s, i in zip(np.diff(data["time"]), data["S"][1:], data["I"][1:])]
    return SIR_CHAIN.filter((beta, gamma), SIR_CHAIN.point((20, 3)), rows)


def sir_log_prior(beta, gamma):
    return stats.lognorm.logpdf(beta, 0.7, scale=np.exp(-2.5)) + stats.lognorm.logpdf(gamma, 0.7)


def sir_data(hidden=False):
    return {**SIR_DATA, "I": [3, None, None, None, None]} if hidden else SIR_DATA


@functools.cache
def sir_posterior(hidden=False):
    def log_posterior(beta, gamma):
        return sir_filter(beta, gamma, sir_data(hidden))[0] + sir_log_prior(beta, gamma)

    return quadrature(log_posterior, np.geomspace(0.01, 0.5, 19), np.geomspace(0.05, 8, 21))


def assert_matches(posterior, truth, mean=0.15, sd=0.1, evidence=0.2):
    means, sds, log_evidence = truth
    for name, true_mean, true_sd in zip(posterior.model.parameters, means, sds):
        assert abs(posterior.mean[name] - true_mean) < mean * true_sd
        assert abs(posterior.sd[name] / true_sd - 1) < sd
    assert abs(posterior.log_evidence - log_evidence) < evidence


def assert_unbiased(log_estimates, log_truth, precision=0.05):
    """The mean is within 4 standard errors of the truth, and those are small enough for that to mean something."""
    ratios = np.exp(np.array(log_estimates) - log_truth)
    error = ratios.std(ddof=1) / np.sqrt(len(ratios))
    assert error < precision
    assert abs(ratios.mean() - 1) < 4 * error + 1e-4


def python(*arguments, **options):
    return subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, timeout=400, **options
    )


def assert_mean(samples, truth):
    assert abs(samples.mean() - truth) <= 4 * samples.std() / np.sqrt(len(samples)) + 2e-7 * abs(truth)


def copies_of(values, start, count, half_width=None):
    widths = None if half_width is None else np.full(count, half_width)
    return Candidates(np.tile(values, (count, 1)), np.tile(start, (count, 1)), np.zeros(count), half_widths=widths)


@contextlib.contextmanager
def warns(*patterns):
    """Each pattern must match a warning, and any other warning fails the test."""
    with contextlib.ExitStack() as stack:
        for pattern in patterns:
            stack.enter_context(pytest.warns(jaxsmc.JaxsmcWarning, match=pattern))
        yield


CONTINUOUS_LAWS = {
    "Beta(0.7, 3)": stats.beta(0.7, 3),
    "BetaProportion(0.25, 8)": stats.beta(2, 6),
    "Cauchy(1, 2)": stats.cauchy(1, 2),
    "Chi2(3)": stats.chi2(3),
    "Exponential(4)": stats.expon(scale=0.25),
    "Gamma(0.6, 2)": stats.gamma(0.6, scale=0.5),
    "Gumbel(1, 2)": stats.gumbel_r(1, 2),
    "HalfCauchy(2)": stats.halfcauchy(scale=2),
    "HalfNormal(2)": stats.halfnorm(scale=2),
    "InverseGamma(3, 2)": stats.invgamma(3, scale=2),
    "Kumaraswamy(1, 3)": stats.beta(1, 3),
    "Laplace(1, 2)": stats.laplace(1, 2),
    "Logistic(1, 2)": stats.logistic(1, 2),
    "LogNormal(0.3, 0.6)": stats.lognorm(0.6, scale=np.exp(0.3)),
    "LogUniform(0.5, 3)": stats.loguniform(0.5, 3),
    "Normal(1, 2)": stats.norm(1, 2),
    "Pareto(0.5, 3)": stats.pareto(3, scale=0.5),
    "StudentT(4, 1, 2)": stats.t(4, 1, 2),
    "TruncatedCauchy(0, 2, low=0)": stats.halfcauchy(scale=2),
    "TruncatedNormal(1, 2, low=11, high=13)": stats.truncnorm(5, 6, 1, 2),
    "Uniform(0.5, 2)": stats.uniform(0.5, 1.5),
    "Weibull(2, 1.5)": stats.weibull_min(1.5, scale=2),
}
