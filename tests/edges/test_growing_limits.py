"""A limit that was sized at one point must grow where it is used, or make the result unreliable."""

import numpy as np
import pytest
from scipy import special, stats

from jaxsmc import JaxsmcWarning, Model, fit, log_likelihood, simulate

TWO_MODES = {
    "reactions": ["-> P; basal + 150*P^4/(70^4 + P^4)", "P -> ; P"],
    "priors": {"basal": "LogNormal(2, 1)"},
    "initial": {"P": 0},
    "snapshots": True,
    "start": "stationary",
}


def two_modes_log_law(basal):
    counts = np.arange(600.0)
    heights = np.append(0, np.cumsum(np.log((basal + 150 * counts**4 / (70**4 + counts**4)) / (counts + 1))))
    return heights - special.logsumexp(heights)


@pytest.mark.slow
def test_a_stationary_law_keeps_a_mode_that_no_cell_shows():
    cells, law = [18, 22, 25], two_modes_log_law(20)
    assert np.exp(law[100:]).sum() > 0.9
    found = log_likelihood(0, Model(**TWO_MODES), {"P": cells}, {"basal": 20})
    assert found == pytest.approx(law[cells].sum(), abs=1e-3)


@pytest.mark.slow
def test_a_burn_in_that_cannot_cross_between_modes_says_so():
    with pytest.warns(JaxsmcWarning) as caught:
        found = log_likelihood(0, Model(**TWO_MODES), {"P": [7, 9]}, {"basal": 8}, likelihood="simulated")
    assert not found.reliable and any("two modes" in str(warning.message) for warning in caught)


@pytest.mark.slow
@pytest.mark.long
def test_a_burn_in_grows_to_what_the_posterior_needs():
    model = Model(
        ["-> X; 4*turnover", "X -> ; turnover*X"],
        priors={"turnover": "LogNormal(0, 2.5)"},
        initial={"X": 0},
        start="stationary",
        observe={"y": "Normal(X, 0.3)"},
    )
    data = {"time": range(0, 40, 5), "y": [5, 5, 5, 5, 6, 6, 6, 6]}
    truth = fit(0, model, data, likelihood="master-equation")
    with pytest.warns(JaxsmcWarning, match="approximate"):
        found = fit(0, model, data, 400, likelihood="simulated")
    assert truth.mean["turnover"] < 0.02 and found.reliable
    assert found.log_evidence == pytest.approx(truth.log_evidence, abs=4 * found.log_evidence_se + 0.03)


def test_a_snapshot_far_outside_the_first_box():
    model = Model(["-> M; 1.5", "M -> ; 0.4*M"], snapshots=True, start=0, initial={"M": 0})
    data = {"time": [3, 3, 3], "M": [2, 3, 75], "copies": [400, 300, 1]}
    truth = stats.poisson.logpmf(data["M"], 1.5 / 0.4 * -np.expm1(-1.2)) @ data["copies"]
    assert log_likelihood(0, model, data, {}) == pytest.approx(truth, abs=1e-3)


def test_a_reaction_that_one_row_s_covariate_switches_on():
    model = Model(["-> X; 5*pulse", "X -> ; 0.05*heat*X"], initial={"X": 0})
    heat = np.linspace(1, 2, 41)
    data = {"time": range(41), "heat": heat, "pulse": np.arange(41) == 33, "X": [None] * 40 + [3]}
    mean = 5 * -np.expm1(-0.05 * heat[33]) / (0.05 * heat[33]) * np.exp(-0.05 * heat[34:40].sum())
    found = log_likelihood(0, model, data, {}, likelihood="master-equation")
    assert found == pytest.approx(stats.poisson.logpmf(3, mean), abs=1e-4)


@pytest.mark.parametrize(("cell", "truth"), [(">19", stats.poisson(3).logsf(19)), ("<1", -3)])
@pytest.mark.slow
def test_a_censored_cell_beyond_the_first_box(cell, truth):
    model = Model(["-> X; 6"], start=0, initial={"X": 0}, observe={"y": "Binomial(X, 0.5)"})
    found = log_likelihood(0, model, {"time": [1], "y": [cell]}, {}, likelihood="master-equation")
    assert found == pytest.approx(truth, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "density"),
    [("Normal(centre, 0.2)", stats.norm(0, 0.2)), ("StudentT(3, centre, 0.1)", stats.t(3, 0, 0.1))],
)
@pytest.mark.parametrize("count", [9, 140])
def test_a_series_anywhere_in_its_each_law(law, density, count):
    model = Model(["-> X; exp(own)"], each={"own": law}, priors={"centre": "Normal(0, 1)"})
    own, width = np.linspace(-6, 6, 12001, retstep=True)
    truth = special.logsumexp(density.logpdf(own) + stats.poisson.logpmf(count, 8 * np.exp(own)), b=width)
    found = log_likelihood(0, model, [{"time": [0, 8], "X": [0, count]}], {"centre": 0}, 4000)
    assert found.reliable and found.standard_error < 0.1
    assert found == pytest.approx(truth, abs=4 * found.standard_error + 0.002)


@pytest.mark.slow
def test_heavy_tails_in_each_do_not_stop_a_fit():
    model = Model(["X -> ; exp(own)*X"], each={"own": "Cauchy(centre, 0.15)"}, priors={"centre": "Normal(-1, 1)"})
    left, own, centre = np.array([41, 37, 44, 2]), np.linspace(-30, 4, 6801), np.linspace(-3.5, 1, 226)
    each = stats.cauchy.pdf(own, centre[:, None], 0.15) @ stats.binom.pmf(left, 50, np.exp(-np.exp(own))[:, None])
    weights = each.prod(axis=1) * stats.norm.pdf(centre, -1, 1)
    found = fit(0, model, [{"time": [0, 1], "X": [50, count]} for count in left], 400)
    assert found.mean["centre"] == pytest.approx(weights @ centre / weights.sum(), abs=4 * found.mcse["centre"])


@pytest.mark.slow
@pytest.mark.parametrize(("observe", "column"), [({}, "X"), ({"y": "Poisson(X)"}, "y")])
@pytest.mark.parametrize("method", ["exact", "liu-west"])
@pytest.mark.long
def test_an_event_cap_that_cuts_the_posterior_is_unreliable_and_stays_so(observe, column, method):
    model = Model(["-> X; 12*k", "X -> ; k*X"], priors={"k": "LogNormal(0, 0.5)"}, initial={"X": 12}, observe=observe)
    data = {"time": range(4), column: [12, 9, 14, 12]}
    with pytest.warns(JaxsmcWarning):
        cut = fit(0, model, data, 300, likelihood="simulated", max_events=22, method=method)
        updated = cut.update(1, {"time": [4], column: [11]})
    assert not cut.reliable and not updated.reliable and "max_events" in updated.warnings[0]


@pytest.mark.parametrize("reaction", ["I -> 900 V; 40*I", "I -> I + V; 2000*I"])
def test_a_count_that_overflows_in_a_step_is_reported(reaction):
    model = Model([reaction], initial={"I": 4_000_000, "V": 0}, step=1)
    with pytest.warns(JaxsmcWarning, match="Counts may reach"):
        paths = simulate(0, model, {}, [0, 1], 3)
    assert np.isnan(paths["V"][:, 1]).all()
