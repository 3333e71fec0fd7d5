"""The export's groups, against densities worked out by hand."""

import matplotlib
import numpy as np
import pytest
from scipy import stats

import jaxsmc
from tests.common import SIR_DATA, sir, sir_filter, warns

arviz = pytest.importorskip("arviz")
matplotlib.use("agg")
pytestmark = pytest.mark.slow
TIMES, CELLS = np.array([0, 1, 2, 2, 3, 4]), [21, 11, 6, 8, None, "<=2"]


def decay(noise):
    keywords = {"real": True, "initial": {"X": 20}, "priors": {"k": "LogNormal(-0.5, 0.5)"}, "observe": {"y": noise}}
    with warns("repeated measurements"):
        return jaxsmc.fit(0, jaxsmc.Model("X -> ; k*X", **keywords), {"time": TIMES, "y": CELLS}).to_arviz()


@pytest.mark.long
def test_each_noisy_cell_has_its_density_and_its_replicates():
    exported = decay("Poisson(X)")
    means = 20 * np.exp(-exported["posterior"]["k"].values[0][:, None] * TIMES[[0, 1, 2, 3, 5]])
    truth = np.column_stack([stats.poisson.logpmf(CELLS[:4], means[:, :4]), stats.poisson.logcdf(2, means[:, 4])])
    assert exported["log_likelihood"]["y"].values[0] == pytest.approx(truth, abs=1e-4)
    assert exported["observed_data"]["y"].values.tolist() == [21, 11, 6, 8, 2]
    scores = (exported["posterior_predictive"]["y"].values[0] - means) / np.sqrt(means)
    assert stats.ttest_1samp(scores.ravel(), 0).pvalue > 1e-3 and scores.std() == pytest.approx(1, abs=0.1)
    assert stats.kstest(np.log(exported["prior"]["k"].values[0]), stats.norm(-0.5, 0.5).cdf).pvalue > 1e-3
    assert len(arviz.summary(exported)) == 1
    assert arviz.compare({"wide": decay("Poisson(X + 5)"), "right": exported}).index[0] == "right"
    plot = arviz.plot_ppc if arviz.__version__.startswith("0.") else arviz.plot_ppc_dist
    assert plot(exported) is not None


def test_series_of_exact_cells_each_have_their_own_likelihood():
    tables = [SIR_DATA, {name: cells[:3] for name, cells in SIR_DATA.items()}]
    exported = jaxsmc.fit(0, sir(), tables, ess=100, likelihood="master-equation").to_arviz()
    beta, gamma = (float(exported["posterior"][name][0, 0]) for name in ("beta", "gamma"))
    truth = [sir_filter(beta, gamma, table)[0] for table in tables]
    assert exported["log_likelihood"]["by_series"].values[0, 0] == pytest.approx(truth, abs=1e-3)
    assert exported["posterior_predictive"]["I"].values.std(axis=1).min() > 0
    assert arviz.loo(exported) is not None
