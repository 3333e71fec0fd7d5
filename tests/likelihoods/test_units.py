"""Snapshots, stationary starts and hierarchies, against closed forms."""

import numpy as np
import pytest
from scipy import stats

from jaxsmc import InputError, Model, fit, load, log_likelihood, simulate
from tests.common import assert_mean, warns

TELEGRAPH = "off -> on; kon*off\non -> off; koff*on\non -> on + rna; ksyn*on\nrna -> ; rna"
GENE = Model(TELEGRAPH, initial={"off": 1, "on": 0, "rna": 0}, start="stationary", snapshots=True)
RATES = {"kon": 0.8, "koff": 1.5, "ksyn": 25}
CELLS = Model("-> X; a\nX -> ; X", priors={"a": "Gamma(2, 0.2)"}, initial={"X": 0}, snapshots=True, start=0)
TABLE = {"time": [2, 0.5, 2, 0.5, 2], "X": [7, 3, 11, 5, 7], "copies": [2, 4, 1, 1, 3]}


def beta_poisson(counts):
    levels = stats.beta.ppf((np.arange(20_000) + 0.5) / 20_000, RATES["kon"], RATES["koff"])
    return np.log(stats.poisson.pmf(np.array(counts)[:, None], RATES["ksyn"] * levels).mean(axis=1)).sum()


def test_the_stationary_telegraph_gene_is_beta_poisson():
    counts = [0, 0, 3, 9, 9, 17, 30]
    found = log_likelihood(0, GENE, {"rna": counts}, RATES)
    assert found.likelihood == "master-equation" and found == pytest.approx(beta_poisson(counts), abs=1e-3)


@pytest.mark.slow
def test_stationary_snapshots_by_simulation_are_labelled():
    with warns("approximate"):
        found = log_likelihood(0, GENE, {"rna": [0, 0, 3, 9, 9, 17]}, RATES, 4000, likelihood="simulated")
    assert abs(found - beta_poisson([0, 0, 3, 9, 9, 17])) < 4 * found.standard_error < 0.3
    assert "approximate" in found.warnings[-1]
    assert_mean(simulate(0, GENE, RATES, [0], 20_000)["rna"][:, 0], 25 * 0.8 / 2.3)


@pytest.mark.parametrize("likelihood", ["master-equation", pytest.param("simulated", marks=pytest.mark.slow)])
def test_a_stationary_series_counts_its_first_row(likelihood):
    with warns(*["approximate"] * (likelihood == "simulated")):
        model = Model("in: -> X; 4\nX -> ; X", initial={"X": 30}, start="stationary", observe={"new": "count(in)"})
        found = log_likelihood(
            0, model, {"time": [0, 1], "X": [3, None], "new": [None, 6]}, {}, 8000, likelihood=likelihood
        )
    assert abs(found - stats.poisson.logpmf([3, 6], 4).sum()) < 4 * found.standard_error + 1e-4


def test_the_stationary_law_is_the_one_reached_from_the_start():
    model = Model("A -> B; A\nA -> C; 3*A", initial={"A": 5, "B": 1, "C": 0}, start="stationary", snapshots=True)
    assert log_likelihood(0, model, {"B": [1, 3]}, {}) == pytest.approx(stats.binom.logpmf([0, 2], 5, 0.25).sum())


@pytest.mark.parametrize("reactions", ["-> X; k", pytest.param("-> X; k\nX -> ; 0.1*(X > 0)", marks=pytest.mark.slow)])
@pytest.mark.long
def test_a_process_with_no_stationary_law_is_refused_by_name(reactions):
    with pytest.raises(InputError, match="no stationary law, as X keeps growing"):
        model = Model(reactions, priors={"k": "Gamma(20, 10)"}, initial={"X": 0}, start="stationary", snapshots=True)
        fit(0, model, {"X": [3, 4]})


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"likelihood": "simulated"}, {"method": "liu-west", "ess": 8000}])
def test_snapshots_at_several_times(options, tmp_path):
    """At an ESS of 1,000, Liu-West's sd would vary by 5% over seeds, which is half the tolerance."""
    exposure, total = np.dot(TABLE["copies"], 1 - np.exp(-np.array(TABLE["time"]))), np.dot(TABLE["copies"], TABLE["X"])
    truth = stats.gamma(2 + total, scale=1 / (0.2 + exposure))
    with warns(*["approximate"] * ("likelihood" in options)):
        posterior = fit(0, CELLS, TABLE, **options)
    assert (
        abs(posterior.mean["a"] - truth.mean()) < 0.15 * truth.std() and abs(posterior.sd["a"] / truth.std() - 1) < 0.1
    )
    assert (posterior.approximate, posterior.likelihood == "simulated") == (bool(options),) * 2
    assert posterior.forecast(0, [1], 8000)["X"].mean() == pytest.approx(truth.mean() * (1 - np.exp(-1)), rel=0.03)
    posterior.save(tmp_path, report=True)
    for ask in (posterior.hidden_states, lambda: posterior.check(0), lambda: posterior.trajectories(0)):
        with pytest.raises(InputError, match="snapshot"):
            ask()
    if not options:
        more = load(tmp_path).update(1, {"time": [1, 1], "X": [20, 22]})
        assert more.mean["a"] == pytest.approx((44 + total) / (0.2 + exposure + 2 - 2 / np.e), rel=0.01)


TANKS = Model(
    "arrive: -> X; rate",
    priors={"typical": "Gamma(4, 1)"},
    each={"rate": "Gamma(3, 3/(typical*dose))"},
    initial={"X": 0},
    start=0,
)
TOTALS, DOSES = np.array([3, 19, 8, 0]), np.array([1, 2, 1, 0.5])
UNITS = [{"time": [2], "X": [total], "dose": [dose]} for total, dose in zip(TOTALS, DOSES)]


def marginal(typical):
    return stats.nbinom.logpmf(TOTALS, 3, 3 / (3 + 2 * np.multiply.outer(typical, DOSES))).sum(axis=-1)


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", ["master-equation", "simulated"])
def test_a_hierarchy_is_gamma_poisson(likelihood, tmp_path):
    found = log_likelihood(0, TANKS, UNITS, {"typical": 3}, likelihood=likelihood)
    assert abs(found - marginal(3)) < 4 * found.standard_error + 1e-3 and found.standard_error < 0.1

    grid = np.linspace(0.05, 20, 2000)
    weights = np.exp(marginal(grid)) * stats.gamma.pdf(grid, 4)
    evidence, weights = np.log(weights.sum() * (grid[1] - grid[0])), weights / weights.sum()
    own = weights @ ((3 + TOTALS) / (3 / np.outer(grid, DOSES) + 2))
    fit(0, TANKS, UNITS, likelihood=likelihood).save(tmp_path, report=True)
    posterior = load(tmp_path)
    for name, truth in {"typical": weights @ grid, "rate[1]": own[1], "rate[3]": own[3]}.items():
        assert abs(posterior.mean[name] - truth) < 4 * posterior.mcse[name] < 0.25 * posterior.sd[name]
    assert abs(posterior.log_evidence - evidence) < 4 * posterior.log_evidence_se + 0.01
    assert posterior.forecast(0, [3], 4000, series=1)["X"].mean() == pytest.approx(19 + own[1], abs=0.4)
    assert posterior.forecast(0, [1], 8000, series=1, new=True)["X"].mean() == pytest.approx(
        2 * weights @ grid, rel=0.06
    )
    assert len(posterior.plot("series").axes[0].lines[0].get_ydata()) == 4
    with pytest.raises(InputError, match=r"does not apply to a model with \[each\]"):
        posterior.plot("history")


@pytest.mark.slow
def test_two_values_for_each_series_and_hidden_counts():
    each = {"rate": "Gamma(3, 1)", "seen": "Beta(2, 2)"}
    model = Model("-> X; k*rate", each=each, observe={"y": "Binomial(X, seen)"}, initial={"X": 0}, start=0)
    seen, data = stats.beta.ppf((np.arange(4000) + 0.5) / 4000, 2, 2), [{"time": [1], "y": [y]} for y in (1, 6)]
    truth = np.log(stats.nbinom.pmf([[1], [6]], 3, 1 / (1 + 2 * seen)).mean(axis=1)).sum()
    for likelihood in ("master-equation", "simulated"):
        found = log_likelihood(0, model, data, {"k": 2}, likelihood=likelihood)
        assert abs(found - truth) < 4 * found.standard_error + 1e-3 and found.standard_error < 0.1


@pytest.mark.slow
def test_simulated_series_draw_their_own_values():
    paths = simulate(0, TANKS, {"typical": 3, "dose": 2}, [2], 20_000)
    assert_mean((paths["X"][:, 0] - 12) ** 2, 12 + 144 / 3)
    assert_mean(paths["rate"][:, 0], 6)
    assert_mean((simulate(0, TANKS, {"rate": 6}, [2], 20_000)["X"][:, 0] - 12) ** 2, 12)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Model("-> X; r", each={"r": "Gamma(X, 1)"}), "cannot depend on 'X'"),
        (lambda: Model("-> X; r", each={"r": "Uniform(0, top)"}), "bounds of its law must be numbers"),
        (lambda: Model("-> X; time", start="stationary"), "needs constant rates"),
        (lambda: fit(0, TANKS, UNITS, method="liu-west"), "Liu-West cannot integrate"),
        (lambda: fit(0, CELLS, {"X": [1, 2]}), "Snapshots need no time only if"),
        (lambda: fit(0, CELLS, {**TABLE, "copies": [1, 1, 0.5, 1, 1]}), "row 3, column 'copies'"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.mark.slow
def test_snapshot_paths_that_meet_the_event_cap_are_reported():
    options = {"likelihood": "simulated", "max_events": 22}
    with warns("event cap", "approximate"):
        assert any(
            "met the event cap" in text for text in log_likelihood(0, CELLS, TABLE, {"a": 9}, **options).warnings
        )
        posterior = fit(0, CELLS, TABLE, 100, **options)
    assert not posterior.reliable and "event cap" in posterior.warnings[0]
