"""Posteriors by NUTS, against quadrature and closed forms."""

import numpy as np
import pytest
from scipy import special, stats

import jaxsmc
from jaxsmc.api import fitting
from jaxsmc.inference import verdict
from tests.common import warns

pytestmark = pytest.mark.slow
CENTRES, SPREADS = np.linspace(0.5, 3.5, 61), np.geomspace(1e-4, 2.5, 90)
NODES, NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(81)
ALIKE, APART = [[7, 8], [8, 6], [7, 7], [6, 8], [8, 7], [7, 7]], [[2, 1], [25, 31], [7, 9], [14, 12], [3, 5], [8, 6]]


def arrivals(size):
    """Each day's arrivals are hidden, and are seen with Poisson noise."""
    return jaxsmc.Model(
        "come: -> X[g]; rate[g]",
        **{"step": 1, "start": 0, "groups": {"g": size}, "initial": {"X": 0}},
        observe={"y[g]": "Poisson(count(come[g]) + 0.1)"},
        priors={"centre": "Normal(2, 0.5)", "spread": "HalfNormal(0.5)", "rate[g]": "LogNormal(centre, spread)"},
    )


def table_of(cells):
    return {"time": [1, 2]} | {f"y[{level}]": own for level, own in enumerate(cells, 1)}


def by_quadrature(cells):
    """The means and sds of the centre and the spread, and the log evidence."""
    rates, hidden = np.geomspace(0.02, 150, 1500), np.arange(200)
    by_rate = np.prod(
        stats.poisson.pmf(np.array(cells)[..., None], hidden + 0.1) @ stats.poisson.pmf(hidden[:, None], rates), 1
    )
    logs = CENTRES[:, None, None] + SPREADS[:, None] * NODES
    heights = sum(
        np.log(np.interp(logs, np.log(rates), own, 0, 0) @ NODE_WEIGHTS / NODE_WEIGHTS.sum() + 1e-300)
        for own in by_rate
    )
    heights += stats.norm.logpdf(CENTRES, 2, 0.5)[:, None] + stats.halfnorm.logpdf(SPREADS, scale=0.5) + np.log(SPREADS)
    weights, grids = special.softmax(heights), np.meshgrid(CENTRES, SPREADS, indexing="ij")
    means = [np.sum(weights * grid) for grid in grids]
    sds = [np.sqrt(np.sum(weights * (grid - mean) ** 2)) for grid, mean in zip(grids, means)]
    return means, sds, special.logsumexp(heights) + np.log(np.diff(CENTRES)[0] * np.log(SPREADS[1] / SPREADS[0]))


def assert_matches_quadrature(posterior, cells):
    means, sds, log_evidence = by_quadrature(cells)
    assert posterior.reliable and posterior.method == "exact" and posterior.chains["divergences"] == 0
    for name, mean, sd in zip(("centre", "spread"), means, sds):
        assert abs(posterior.mean[name] - mean) < 4 * posterior.mcse[name] < 0.25 * sd
        assert posterior.sd[name] == pytest.approx(sd, rel=0.15)
    assert abs(posterior.log_evidence - log_evidence) < 4 * posterior.log_evidence_se < 0.25


@pytest.mark.parametrize("cells", [ALIKE, pytest.param(APART, marks=pytest.mark.long)])
def test_a_hierarchy_matches_quadrature_whether_its_spread_is_near_zero_or_not(cells, tmp_path):
    posterior = jaxsmc.fit(0, arrivals(len(cells)), table_of(cells), out=tmp_path)
    assert_matches_quadrature(posterior, cells)
    assert jaxsmc.load(tmp_path).chains == posterior.chains and "0 divergences" in repr(posterior)


@pytest.mark.long
def test_a_fit_that_is_interrupted_resumes_with_the_same_draws(tmp_path, monkeypatch):
    given, draw = (arrivals(len(ALIKE)), table_of(ALIKE)), fitting._draw

    def interrupted(run, state, rounds, ess):
        if state.is_checked:
            run.save(state, force=True)
            raise KeyboardInterrupt
        draw(run, state, rounds, ess)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(fitting, "_draw", interrupted)
        jaxsmc.fit(0, *given, out=tmp_path)
    assert jaxsmc.fit(0, *given, out=tmp_path, resume=True).mean == pytest.approx(jaxsmc.fit(0, *given).mean)


@pytest.mark.long
def test_paths_an_update_and_the_moment_filter_alone():
    model = arrivals(len(APART))
    first = jaxsmc.fit(0, model, {name: cells[:1] for name, cells in table_of(APART).items()})
    assert_matches_quadrature(posterior := first.update(1, table_of(APART), ess=1500), APART)
    paths = jaxsmc.fit(0, model, table_of(APART)).trajectories(0, 500)
    assert paths.parameters["spread"].mean() == pytest.approx(
        posterior.mean["spread"], abs=0.25 * posterior.sd["spread"]
    )
    with warns("nothing was simulated"):
        rough = jaxsmc.fit(0, model, table_of(APART), likelihood="moments")
    assert rough.approximate and rough.mean["spread"] == pytest.approx(
        posterior.mean["spread"], abs=0.5 * posterior.sd["spread"]
    )


def drifts(size, law="Normal(0, 1)", rate="v[g]"):
    keywords = {"real": True, "start": 0, "groups": {"g": size}, "initial": {"X": 0}, "priors": {"v[g]": law}}
    return jaxsmc.Model(f"-> X[g]; {rate}", **keywords, observe={"y[g]": "Normal(X[g], 0.5)"})


@pytest.mark.long
def test_thirty_unknowns_have_honest_errors_and_the_true_maximum():
    cells = np.random.default_rng(0).normal(size=30)
    given = drifts(30), {"time": [1]} | {f"y[{level}]": [cell] for level, cell in enumerate(cells, 1)}
    fits = [jaxsmc.fit(seed, *given, ess=300) for seed in range(12)]
    misses = [(fit.log_evidence - stats.norm.logpdf(cells, 0, 1.25**0.5).sum()) / fit.log_evidence_se for fit in fits]
    assert 0.4 < np.sqrt(np.mean(np.square(misses))) < 1.8
    misses = [(np.array([*fit.mean.values()]) - 0.8 * cells) / [*fit.mcse.values()] for fit in fits]
    assert 0.75 < np.sqrt(np.mean(np.square(misses))) < 1.3
    found = jaxsmc.maximise(0, *given)
    assert [*found.values.values()] == pytest.approx(cells, abs=1e-3)
    assert found.profile(0, "v[1]").interval == pytest.approx(cells[0] + np.array([-0.98, 0.98]), abs=0.01)


@pytest.mark.long
def test_separate_modes_among_many_unknowns_are_flagged():
    table = {"time": [1]} | {f"y[{level}]": [4.0] for level in range(1, 23)}
    with pytest.warns(jaxsmc.JaxsmcWarning):
        posterior = jaxsmc.fit(0, drifts(22, "Normal(0, 2)", "v[g]^2"), table, ess=100, exact_budget=1)
    assert not posterior.reliable and "separate modes" in posterior.warnings[0]


@pytest.mark.parametrize(
    ("change", "reason"),
    [({"divergences": 30}, "3% of the chains' steps diverged"), ({"ess": 20}, "own ESS is only 20")],
)
def test_the_chains_own_signs_join_the_verdict(change, reason):
    sound = {"count": 4, "draws": 1000, "divergences": 1, "r_hat": 1.01, "ess": 400}
    assert not verdict.against_chains(sound) and reason in verdict.against_chains(sound | change)[0]
