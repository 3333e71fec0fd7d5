import dataclasses
import re

import numpy as np
import pytest
from scipy import stats

from jaxsmc import InputError, Model, Posterior, compare, fit, prior_predictive
from jaxsmc.results.plots import PLOTS
from jaxsmc.weights import effective_size, pareto_k, quantiles, resample
from tests.common import assert_mean, sir, sir_data


@pytest.fixture(scope="module")
def posterior():
    return fit(0, sir(derived={"R0": "20*beta/gamma"}), sir_data(hidden=True), ess=400)


def test_draws_follow_the_weights(posterior):
    draws = posterior.draws(0, 40_000)
    assert abs(draws["beta"].mean() - posterior.mean["beta"]) < 4 * posterior.sd["beta"] / 200
    np.testing.assert_allclose(draws["R0"], 20 * draws["beta"] / draws["gamma"])


@pytest.mark.parametrize("kind", sorted({*PLOTS, "fit"} - {"series"}))
def test_each_plot_draws_something_in_every_panel(posterior, kind):
    figure = posterior.plot(kind)
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert all(axes.has_data() for axes in figure.axes)


def test_the_history_plot_shows_the_recorded_means(posterior):
    assert list(posterior.plot("history").axes[0].lines[0].get_ydata()) == [
        step["mean"]["beta"] for step in posterior.steps
    ]
    assert [axes.get_title() for axes in posterior.forecast(0, [3.5, 4, 5]).plot(posterior).axes] == ["S", "I"]
    with pytest.raises(InputError, match="Did you mean 'pairs'"):
        posterior.plot("pair")


def test_the_report_is_self_contained_and_escapes_users_text(posterior):
    table = dataclasses.replace(posterior.data[0], source="folder/<script>alert(1)")
    hostile = Posterior(**{**posterior.fields(), "data": (table,), "warnings": ["<img src=x>"]})
    page = hostile.report()
    assert "folder" not in page and "<script" not in page and "<img src=x" not in page + hostile._repr_html_()
    assert [source[:5] for source in re.findall(r'src="([^"]*)"', page)] == ["data:"] * 5
    assert (
        page.index("passes its checks")
        < page.index("mcse")
        < page.index("against the data")
        < page.index("Hidden paths")
    )


def test_arviz_gets_no_more_draws_than_the_true_ess(posterior):
    arviz = pytest.importorskip("arviz")
    import matplotlib

    matplotlib.use("agg")
    exported = posterior.to_arviz()
    assert exported["posterior"]["beta"].size <= exported["posterior"].attrs["ess"] <= posterior.ess
    assert (
        abs(float(arviz.summary(exported, kind="stats", round_to=5).loc["gamma", "mean"]) - posterior.mean["gamma"])
        < 0.3 * posterior.sd["gamma"]
    )
    assert arviz.plot_pair(exported) is not None


@pytest.mark.parametrize("shape", [0.1, 0.5, 0.9])
def test_pareto_k_recovers_the_tail_shape(shape):
    assert abs(pareto_k(np.log(stats.genpareto.rvs(shape, size=200_000, random_state=0))) - shape) < 0.15


def test_weight_arithmetic():
    assert effective_size(np.array([-2000.0, -2000.0, -np.inf])) == pytest.approx(2)
    assert resample(np.array([[1.0, 0, 3], [0, 2, 0]]), 4, np.array([0.3, 0.9])).tolist() == [
        [0, 2, 2, 2],
        [4, 4, 4, 4],
    ]
    assert quantiles(np.array([3.0, 1.0, 9.0]), np.array([0.5, 0.5, 0]), [0.5, 1]).tolist() == [2, 3]


def test_the_fit_plot_shows_the_data_under_dates_with_no_legend_over_them():
    dated = {"date": ["2024-01-01", "2024-01-02", "2024-01-04"], "S": [20, 13, 7], "I": [3, 6, 2]}
    figure = fit(0, sir(), dated, ess=100).plot("fit")
    assert [axes.get_title() for axes in figure.axes] == ["S", "I"]
    dots = figure.axes[0].lines[-1]
    assert (str(dots.get_xdata()[1])[:10], list(dots.get_ydata())) == ("2024-01-02", [20, 13, 7])
    figure.draw_without_rendering()
    assert not any(figure.legends[0].get_window_extent().overlaps(axes.get_tightbbox()) for axes in figure.axes)


def test_the_prior_predictive_is_the_priors_own_law():
    model = Model("-> X; k", priors={"k": "Gamma(3, 0.5)"}, initial={"X": 0}, start=0)
    result = prior_predictive(0, model, {"time": [1, 2], "X": [5, 400]}, 20_000)
    assert_mean((result.panels[0].runs[:, 1] - 12) ** 2, 12 + 48)
    assert result.table()[1][0][-1] == "50%" and result.plot().axes[0].has_data()


def test_comparing_fits_of_the_same_data(posterior, tmp_path):
    rival = Posterior(**{**posterior.fields(), "log_evidence": posterior.log_evidence + np.log(3)})
    rival.save(tmp_path)
    rows = compare({"a": posterior, "b": tmp_path}).rows
    assert [(name, round(row["probability"], 6)) for name, row in rows.items()] == [("b", 0.75), ("a", 0.25)]
    assert rows["a"]["probability_se"] == pytest.approx(0.1875 * 2**0.5 * posterior.log_evidence_se)
    other = dataclasses.replace(posterior.data[0], columns={**posterior.data[0].columns, "I": np.full(5, 3.0)})
    with pytest.raises(InputError, match="explain different data.*has i = 3 at time 0.5"):
        compare([posterior, Posterior(**{**posterior.fields(), "data": (other,)})])
