"""The transport, the smooth likelihood and the warm-up change where draws fall, and must change no answer."""

import numpy as np
import pytest
from scipy import stats

from jaxsmc import JaxsmcWarning
from jaxsmc.inference.mixture import fit_mixture
from jaxsmc.inference.transport import fit_transport
from jaxsmc.likelihoods.interface import Effort
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.weights import effective_size, log_sum, normalise
from tests.inference.stand_ins import Noisy, Smooth, assert_normal, normal, routed


def ridge(points):
    """Normalised: two wide coordinates, and three narrow ones that curve with them."""
    x, y = points[:, :2].T
    centres = np.column_stack([0 * x, 0 * x, 0.2 * x * y, 0.15 * x * x, -0.1 * y * y])
    return stats.norm.logpdf(points, centres, [1.5, 1.1, 0.05, 0.05, 0.05]).sum(axis=1)


def test_a_transport_map_follows_a_ridge_and_keeps_the_density_normalised():
    x, y, *noise = np.random.default_rng(0).normal(0, [1.5, 1.1, 0.05, 0.05, 0.05], (3000, 5)).T
    points = np.column_stack([x, y, *(np.array([0.2 * x * y, 0.15 * x * x, -0.1 * y * y]) + noise)])
    transport = fit_transport(points, np.zeros(3000), np.ones(5))
    assert transport.curve(transport.straighten(points)) == pytest.approx(points, abs=1e-9)
    proposal = fit_mixture(points, np.zeros(3000), transport=transport)
    drawn = proposal.sample(Streams(0), 20_000)
    log_weights = ridge(drawn) - proposal.log_density(drawn)
    assert (size := effective_size(log_weights)) > 8000
    assert log_sum(log_weights) - np.log(20_000) == pytest.approx(0, abs=4 / np.sqrt(size))


def test_the_draws_follow_ridges_that_curve_more_than_the_smooth_ones():
    def ridges(bend):
        return lambda values: stats.norm.logpdf(values[:, 4:], bend * (values[:, :4] ** 2 - 1), 0.15).sum(axis=1)

    wide = np.linspace(-8, 8, 1601)
    truth = 4 * np.log(0.01 * stats.norm.pdf(wide) @ stats.norm.pdf(0.3 * (wide**2 - 1), 0, np.hypot(1, 0.15)))
    likelihood = Noisy(ridges(0.3))
    for seed in range(3):
        posterior = routed(likelihood, Smooth(ridges(0.1)), 8, seed=seed)
        assert abs(posterior.log_evidence - truth) < 4 * posterior.log_evidence_se
    assert likelihood.used < 60_000  # with the smooth posterior's curve, three fits take about 175,000


@pytest.mark.parametrize("sd", [0.2, 0.09])
def test_a_smooth_likelihood_biases_nothing_even_if_it_misleads(sd):
    assert_normal(routed(Noisy(normal(1, 0.2)), Smooth(normal(0.9, sd)), ess=3000), 1, 0.2)


@pytest.mark.parametrize("unknowns", [2, 6])
def test_the_warm_up_moves_a_smooth_posterior_that_is_eight_sds_off(unknowns):
    likelihood = Noisy(normal(1, 0.2), noise=0.8)
    assert_normal(routed(likelihood, Smooth(normal(1 - 1.6 / unknowns**0.5, 0.2)), unknowns, ess=400), 1, 0.2)
    assert likelihood.used < 3000  # the noise alone asks for 890


@pytest.mark.parametrize("seed", range(3))
def test_a_smooth_likelihood_that_is_broken_over_half_the_posterior(seed):
    smooth = Smooth(lambda values: normal(1, 0.2)(values) - 38 * (values[:, 0] > 1 / 1.04))
    assert_normal(routed(Noisy(normal(1, 0.2)), smooth, 4, seed=seed), 1, 0.2)


def test_a_smooth_likelihood_that_is_of_no_use_gives_way_to_rough_estimates():
    assert_normal(routed(Noisy(normal(1, 0.02)), Smooth(normal(-1, 0.02))), 1, 0.02)


def test_a_costly_smooth_likelihood_is_climbed_instead():
    calls = []
    smooth = Smooth(lambda values: calls.append(len(values)) or normal(1, 0.05)(values), cost=0.1)
    assert_normal(routed(Noisy(normal(1, 0.05)), smooth, 3), 1, 0.05)
    assert sum(calls) < 400


def bananas(values):
    """Two curved ridges in the first two of eight coordinates, one with twice the other's mass."""
    x, y = np.abs(values[:, 0]) - 2, values[:, 1]
    ridges = -((x / 0.3) ** 2) / 2 - ((y - 3 * x**2) / 0.05) ** 2 / 2 + np.log(2) * (values[:, 0] > 0)
    return ridges + normal(1, 0.1)(values[:, 2:])


@pytest.mark.filterwarnings("ignore:The importance weights are heavy-tailed")
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2))])
def test_two_modes_are_kept_and_their_ridges_followed(seed):
    posterior = routed(Noisy(bananas), Smooth(bananas), 8, "Normal(0, 3)", seed, ess=600)
    assert posterior.ess >= 600
    assert normalise(posterior.log_weights) @ (posterior.values[:, 0] > 0) == pytest.approx(2 / 3, abs=4 * 0.02)


class MostlyZero(Noisy):
    """One estimate in 200 carries all the weight, much as in a pool. Its pilots report the given noise."""

    def estimate(self, effort, streams, values, paths=False, log_ratios=None):
        found = super().estimate(Effort(0, 0.25), streams, values)
        kept = np.where(streams.uniform(len(values)) < 1 / 200, np.log(200), -np.inf)
        return found._replace(log_likelihoods=found.log_likelihoods + kept) if log_ratios is not None else found


def test_weights_are_degenerate_only_if_far_worse_than_the_pilots_said():
    truth, smooth = normal(1, 0.2), Smooth(normal(1, 0.2))
    assert_normal(routed(MostlyZero(truth, 1e-5, noise=4), smooth, ess=200, method="exact"), 1, 0.2)
    with pytest.warns(JaxsmcWarning) as caught:
        assert routed(MostlyZero(truth, 1e-5), smooth, ess=200, method="exact").ess < 200
    assert any("stay degenerate" in str(warning.message) for warning in caught)
