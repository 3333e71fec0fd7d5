"""The transport, the surrogate and the correction change where draws fall, and must change no answer."""

import numpy as np
import pytest
from scipy import stats

from jaxsmc import FitError, Model
from jaxsmc.inference.exact import ExactState, Target
from jaxsmc.inference.exact_tuning import ExactMethod
from jaxsmc.inference.mixture import Mixture, fit_mixture
from jaxsmc.inference.transport import fit_transport
from jaxsmc.likelihoods.interface import Effort, Estimates
from jaxsmc.problem.binding import bind, tables_from
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.weights import effective_size, log_sum, normalise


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


class Narrow:
    """Normal(1, 0.2) in each of two unknowns, with noise of mean one. It counts its estimates."""

    used = 0

    def tune(self, earlier, streams, typical, affordable):
        return Effort(1e-3, 0.25)

    def estimate(self, effort, streams, values, paths=False, log_ratios=None):
        self.used += len(values)
        found = stats.norm.logpdf(values, 1, 0.2).sum(axis=1) + 0.5 * streams.normal(len(values)) - 0.125
        return Estimates(found, np.zeros((len(values), 1), int), np.zeros(len(values)))


class MostlyZero(Narrow):
    """One estimate in 200 carries all the weight, much as in a pool. Its pilots report the given noise."""

    def __init__(self, noise):
        self.noise = noise

    def tune(self, earlier, streams, typical, affordable):
        return Effort(1e-5, self.noise)

    def estimate(self, effort, streams, values, paths=False, log_ratios=None):
        found = super().estimate(effort, streams, values)
        kept = np.where(streams.uniform(len(values)) < 1 / 200, np.log(200), -np.inf)
        return found._replace(log_likelihoods=found.log_likelihoods + kept)


class Surrogate:
    cost = 1e-5

    def __init__(self, centre, sd=0.2):
        self.centre, self.sd = centre, sd

    def by_row(self, values):
        return stats.norm.logpdf(values, self.centre, self.sd)


def sample_exactly(source, surrogate, ess, likelihood=None):
    """The final state, and the estimates made, once the answer has been checked."""
    model = Model("-> X; abs(a*b)", priors=dict.fromkeys("ab", "Normal(0, 1)"), initial={"X": 0})
    prior, likelihood = bind(model, tables_from(model, {"time": [0, 1], "X": [0, 1]})).prior, likelihood or Narrow()
    method = ExactMethod(Target(prior, likelihood, surrogate), Streams(0), ess, np.inf)
    *_, state = method.states(ExactState([source], [1.0]))
    draws, error = state.draws, 4 / np.sqrt(ess)
    assert normalise(draws.log_weights) @ draws.points == pytest.approx([1 / 1.04] * 2, abs=0.2 * error)
    evidence = log_sum(draws.log_weights) - np.log(len(draws))
    assert evidence == pytest.approx(2 * stats.norm.logpdf(1, 0, np.sqrt(1.04)), abs=error)
    return state, likelihood.used


def around(centre, sd):
    return Mixture(np.ones(1), np.full((1, 2), centre), sd * np.eye(2)[None])


@pytest.mark.parametrize("sd", [0.2, 0.09])
def test_a_surrogate_biases_nothing_even_if_it_misleads(sd):
    state, used = sample_exactly(around(0.7, 0.5), Surrogate(1.0, sd), 4000)
    assert used == len(state.draws)


def test_the_correction_moves_a_smooth_posterior_that_is_five_sds_off():
    state, used = sample_exactly(around(0.3 / 1.04, 0.2 / np.sqrt(1.04)), Surrogate(0.3), 400)
    assert state.correction.moved.means[0] == pytest.approx([1 / 1.04] * 2, abs=0.03)
    assert used < 1100  # the noise alone asks for 515


def test_weights_are_degenerate_only_if_far_worse_than_the_pilots_said():
    state, _ = sample_exactly(around(1 / 1.04, 0.2), None, 800, MostlyZero(noise=3.5))
    assert state.draws.ess >= 800 and state.efficiency < 0.005
    with pytest.raises(FitError, match="stay degenerate"):
        sample_exactly(around(1 / 1.04, 0.2), None, 200, MostlyZero(noise=0.25))
