"""Where a sampler can go wrong with nothing to show it: its own wild draws, an outlier, and many unknowns."""

import json

import numpy as np
import pytest
from scipy import special, stats

import jaxsmc
from jaxsmc import InputError, Model
from jaxsmc.likelihoods import choice
from jaxsmc.likelihoods.interface import Effort, Typical
from jaxsmc.likelihoods.moment_filter import MomentFilter
from jaxsmc.problem.binding import bind, tables_from
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.runtime.workers import Workers
from jaxsmc.simulation.options import Options
from jaxsmc.simulation.simulator import Simulator
from tests.common import SHARED, needs_shared
from tests.inference.stand_ins import Noisy, Smooth, assert_normal, normal, routed


def problem_of(model, data):
    return bind(model, tables_from(model, data))


@pytest.mark.slow
def test_the_log_evidence_is_unbiased_with_fourteen_unknowns():
    fits = [routed(Noisy(normal(0.3, 0.5)), Smooth(normal(0.25, 0.5), 0.1), 14, seed=seed) for seed in range(20)]
    errors = [fit.log_evidence - 14 * stats.norm.logpdf(0.3, 0, np.sqrt(1.25)) for fit in fits]
    reported = np.mean([fit.log_evidence_se for fit in fits])
    assert abs(np.mean(errors)) < 3 * reported / np.sqrt(20)
    assert 0.6 < np.std(errors, ddof=1) / reported < 1.5


class Searching(Effort):
    def searching(self):
        return Searching(self.cost, self.noise, block=1, least_ess=1)


class HalfBroken(Noisy):
    """Far too low where the first unknown is above its mean, unless it searches or was tuned there."""

    def tune(self, earlier, streams, typical, affordable):
        return Searching(1e-2, 0.25, least_ess=int(typical.values[:, 0].min() > 0.24))

    def estimate(self, effort, streams, values, paths=False, log_ratios=None):
        found = super().estimate(effort, streams, values)
        return found._replace(
            log_likelihoods=found.log_likelihoods - 20 * (values[:, 0] > 0.24) * (not effort.least_ess)
        )


@pytest.mark.parametrize("seed", range(3))
def test_the_check_reaches_the_draws_whose_estimates_are_low(seed):
    """As where a filter's twisting function comes from a smooth likelihood that is broken there."""
    smooth = Smooth(lambda values: normal(0.3, 0.5)(values) - 38 * (values[:, 0] > 0.24))
    assert_normal(routed(HalfBroken(normal(0.3, 0.5)), smooth, seed=seed), 0.3, 0.5)


@pytest.mark.parametrize(
    ("noise", "law"),
    [
        ("NegativeBinomial2(X, 1.2)", lambda x: stats.nbinom(1.2, 1.2 / (1.2 + x))),
        pytest.param("Poisson(X)", stats.poisson, marks=pytest.mark.slow),
    ],
)
def test_the_moment_filter_weighs_an_outlier(noise, law):
    """Against quadrature over the log-normal that it takes the count to have."""
    model = Model(
        "X -> ; 0*k", priors={"k": "Gamma(1, 1)"}, initial={"X": "Poisson(15)"}, start=0, observe={"y": noise}
    )
    found = MomentFilter(problem_of(model, {"time": [1], "y": [229]}), Workers()).by_row(np.ones((1, 1))).sum()
    spread, logs = np.log1p(15 / 15.5**2), np.linspace(-2, 4, 6001)
    terms = stats.norm.logpdf(logs, -spread / 2, np.sqrt(spread)) + law(15.5 * np.exp(logs) - 0.5).logpmf(229)
    assert found == pytest.approx(special.logsumexp(terms) + np.log(1e-3), abs=0.02)


DYING = {"time": [0, 1, 2], "X": [20, 12, 7]}
SEEN = {"start": 0, "initial": {"X": 20}}, {"time": [1, 2], "y": [12, 7]}
INVALID = {
    "shared paths": ("X -> ; k*X", {}, DYING),
    "a filter": ("X -> ; k*X", SEEN[0] | {"observe": {"y": "Poisson(X)"}}, SEEN[1]),
    "a count": ("X -> ; 0.5*X", SEEN[0] | {"initial": {"X": "round(40*k)"}, "observe": {"y": "Poisson(X)"}}, SEEN[1]),
    "noise": ("X -> ; 0.5*X", SEEN[0] | {"observe": {"y": "Normal(X, k)"}}, SEEN[1]),
    "a delay": ("d: X -> ; X", SEEN[0] | {"observe": {"y": "Poisson(delayed(d, Exponential(k)))"}}, SEEN[1]),
    "snapshots": ("X -> ; k*X", SEEN[0] | {"observe": {"y": "Poisson(X)"}, "snapshots": True}, SEEN[1]),
}


@pytest.mark.parametrize(
    "where",
    [pytest.param(place, marks=[pytest.mark.slow] * (place != "a count")) for place in (*INVALID, "master equation")],
)
@pytest.mark.slow
def test_a_wild_draw_has_no_weight_and_one_with_prior_mass_is_an_error(where):
    reactions, entries, data = INVALID.get(where, INVALID["shared paths"])

    def estimates(prior):
        problem, options = problem_of(Model(reactions, priors={"k": prior}, **entries), data), Options()
        simulator, usual = Simulator(problem.system, Workers(), options.steering), np.linspace(0.45, 0.55, 32)[:, None]
        options = Options(likelihood="master-equation" if where == "master equation" else "simulated")
        likelihood = next(choice.choices(problem, simulator, options, usual[:4])).likelihood
        effort = likelihood.tune(None, Streams(0), Typical.among(usual), np.inf)
        usual[5] = -0.1
        return likelihood.estimate(effort, Streams(1), usual).log_likelihoods, problem.wild.warnings

    found, warnings = estimates("Normal(0.5, 0.1)")
    assert found[5] == -np.inf and np.isfinite(found).sum() > 25 and "invalid at 1 of" in warnings[0]
    with pytest.raises(InputError):
        estimates("Normal(0.5, 0.25)")


@needs_shared
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The model is invalid at")
@pytest.mark.long
def test_a_real_table_with_a_reporting_error():
    folder = SHARED / "cases" / "ohio"
    exact, model = json.loads((folder / "exact.json").read_text()), jaxsmc.load_model(folder / "model.toml")
    for seed in (1, 2):
        posterior = jaxsmc.fit(seed, model, folder / "data.csv")
        assert posterior.reliable and abs(posterior.log_evidence - exact["log_evidence"]) < 0.3
        assert all(
            abs(posterior.mean[name] - truth["mean"]) < 0.3 * truth["sd"] for name, truth in exact["parameters"].items()
        )
    assert [cell["observed"] for cell in posterior.check(0).outliers] == [229]
