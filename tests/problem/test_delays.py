"""delayed(), against quadrature and enumeration."""

import functools

import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxsmc
from jaxsmc import InputError, Model
from jaxsmc.models.delay_laws import DELAY_LAWS, DelayLaw, integrated_chance
from jaxsmc.models.expressions import parse

LAWS = {
    "Beta(2, 3)": stats.beta(2, 3),
    "BetaProportion(0.4, 5)": stats.beta(2, 3),
    "Chi2(3)": stats.chi2(3),
    "Exponential(2)": stats.expon(scale=0.5),
    "Gamma(2.5, 2)": stats.gamma(2.5, scale=0.5),
    "HalfCauchy(2)": stats.halfcauchy(scale=2),
    "HalfNormal(2)": stats.halfnorm(scale=2),
    "InverseGamma(0.7, 2)": stats.invgamma(0.7, scale=2),
    "Kumaraswamy(1, 3)": stats.beta(1, 3),
    "LogNormal(0.3, 0.6)": stats.lognorm(0.6, scale=np.exp(0.3)),
    "LogUniform(0.5, 3)": stats.loguniform(0.5, 3),
    "Pareto(0.5, 1)": stats.pareto(1, scale=0.5),
    "TruncatedCauchy(0, 2, low=0)": stats.halfcauchy(scale=2),
    "TruncatedNormal(1, 2, low=0.5, high=3)": stats.truncnorm(-0.25, 1, 1, 2),
    "Uniform(0.5, 2)": stats.uniform(0.5, 1.5),
    "Weibull(2, 1.5)": stats.weibull_min(1.5, scale=2),
}


@pytest.mark.parametrize("family", DELAY_LAWS)
def test_each_law_against_quadrature(family):
    (text,) = (law for law in LAWS if law.startswith(f"{family}("))
    lags = np.array([0, 0.3, 0.9, 2.5, 7])
    found = integrated_chance(DelayLaw.read(parse(text, ""), ""), {}, lags, "")[0]
    assert found == pytest.approx([integrate.quad(LAWS[text].cdf, 0, lag, limit=200)[0] for lag in lags], abs=1e-6)


def due(times, edges, mean):
    """[..., period]: the chance that the delay of a firing at each of these times ends in it."""
    return np.diff(stats.gamma(2, scale=mean / 2).cdf(np.subtract(edges, np.asarray(times)[..., None])), axis=-1)


def delay_model(deaths="Poisson(3*delayed(arrival, Gamma(2, 2/wait)))", rate="k"):
    return Model(
        f"arrival: -> X; {rate}",
        constants={"k": 2},
        priors={"wait": "LogNormal(0.3, 0.5)"},
        initial={"X": 0},
        start=0,
        observe={"deaths": deaths},
    )


MODEL, ACCRUED = delay_model(), delay_model("Poisson(3*accrued(arrival, Gamma(2, 2/wait)))")
EDGES, DATA = [0, 1, 2, 3, 4, 5], {"time": [1, 2, 3], "deaths": [1, 6, 11]}
NODES, WEIGHTS = np.polynomial.legendre.leggauss(24)


def over(first, last):
    """Nodes and weights for an integral, in unit pieces."""
    times = (np.arange(first, last)[:, None] + (NODES + 1) / 2).ravel()
    return times, np.tile(WEIGHTS / 2, last - first)


def chance(wait, deaths, edges=EDGES[:4], periods=slice(None)):
    """Of these counts, from their generating function. Each firing brings a Poisson number to each period."""
    times, weights = over(0, edges[-1])
    roots = np.stack(np.meshgrid(*[np.exp(2j * np.pi * np.arange(40) / 40)] * len(deaths), indexing="ij"), axis=-1)
    logs = 2 * (np.exp(3 * (roots - 1) @ due(times, edges, wait).T[periods]) - 1) @ weights
    return float(np.mean(np.exp(logs) / np.prod(roots ** np.array(deaths), axis=-1)).real)


@pytest.mark.parametrize("times", [[30, 31, 37], [*range(1, 32), 37]], ids=["a long gap", "daily rows"])
@pytest.mark.parametrize(("wait", "step"), [(14, None), (1.5, None), (14, 0.25)])
def test_a_delay_does_not_depend_on_where_the_rows_fall(times, wait, step):
    model = delay_model(rate="k*exp(0.2*time)").with_step(step)
    found = jaxsmc.simulate(0, model, {"wait": wait}, times, 40).expected("deaths")[:, -2:]
    moments, weights = over(0, 37)
    rates = 2 * np.exp(0.2 * (moments // step * step if step else moments))
    truth = 3 * (rates * weights) @ due(moments, [30, 31, 37], wait)
    assert (np.abs(found.mean(axis=0) - truth) < 4 * found.std(axis=0) / np.sqrt(40) + 0.006 * truth).all()


@pytest.mark.parametrize(
    ("model", "deaths", "truth"),
    [
        (MODEL, [1, 6, 11], lambda: chance(1.5, [1, 6, 11])),
        (MODEL, [None, 6, 11], lambda: chance(1.5, [6, 11], [1, 2, 3])),
        (MODEL, [1, None, 11], lambda: chance(1.5, [1, 11], periods=[0, 2])),
        (ACCRUED, [1, None, 11], lambda: chance(1.5, [1, 11], [0, 1, 3])),
        (ACCRUED, [None, 6, None], lambda: chance(1.5, [6], [0, 2])),
    ],
)
def test_the_likelihood_sums_over_the_hidden_firings(model, deaths, truth):
    found = jaxsmc.log_likelihood(0, model, DATA | {"deaths": deaths}, {"wait": 1.5}, 10_000)
    assert found.standard_error < 0.05
    assert abs(found - np.log(truth())) < 4 * found.standard_error


@pytest.mark.parametrize(
    ("deaths", "remedy"),
    [
        ("delayed(arrival, Exponential(1/wait))", r"accrued\(arrival, ...\)"),
        ("wait*count(arrival)", r"accrued\(arrival\)"),
    ],
)
def test_weekly_values_among_daily_rows_are_refused(deaths, remedy):
    weekly = {"time": range(1, 29), "deaths": [None] * 6 + [9] + ([None] * 6 + [7]) * 3}
    with pytest.raises(InputError, match=f"period is in doubt.*{remedy}"):
        jaxsmc.fit(0, delay_model(f"Poisson({deaths})"), weekly)


@pytest.mark.slow
def test_a_long_series_forgets_nothing_that_is_still_due():
    """With the firings seen, and a delay of just ten periods, the likelihood is a product."""
    observe = {"deaths": "Poisson(0.1 + 3*accrued(arrival, Uniform(10, 10.000001)))", "new": "count(arrival)"}
    model = Model("arrival: -> X; 2", initial={"X": 0}, start=0, step=1, observe=observe)
    rng = np.random.default_rng(0)
    new, is_reported = rng.poisson(2, 400), rng.random(400) < 0.6
    means = 0.1 + 3 * np.diff(np.append(np.zeros(10), new.cumsum())[:400][is_reported], prepend=0)
    deaths = np.full(400, np.nan)
    deaths[is_reported] = rng.poisson(means)
    truth = stats.poisson.logpmf(new, 2).sum() + stats.poisson.logpmf(deaths[is_reported], means).sum()
    found = jaxsmc.log_likelihood(0, model, {"time": range(1, 401), "new": new, "deaths": deaths}, {}, 8000)
    assert found.standard_error < 0.5
    assert abs(found - truth) < 4 * found.standard_error + 0.01


@functools.cache
def fitted():
    return jaxsmc.fit(0, MODEL, {name: cells[:2] for name, cells in DATA.items()}, 200).update(1, DATA, ess=1000)


@functools.cache
def truth():
    """The posterior mean of the wait; and of what is due, and what is still to come, in the next two periods.

    The second is by importance sampling from the prior, with each firing at its exact time.
    """
    rng, count = np.random.default_rng(0), 100_000
    waits, times = rng.lognormal(0.3, 0.5, (count, 1)), rng.exponential(0.5, (count, 20)).cumsum(axis=1)
    lags = 2 * np.maximum(np.array(EDGES)[:, None, None] - times, 0) / waits
    ending = 3 * np.diff(1 - np.exp(-lags) * (1 + lags), axis=0)
    weights = special.softmax(stats.poisson.logpmf(np.c_[DATA["deaths"]], ending[:3].sum(axis=-1)).sum(axis=0))
    return weights @ waits[:, 0], *((ending[3:] * chosen).sum(axis=-1) @ weights for chosen in (times <= 3, times > 3))


@pytest.mark.slow
def test_the_posterior_of_a_delay_s_mean():
    assert fitted().method == "exact"
    assert abs(fitted().mean["wait"] - truth()[0]) < 4 * fitted().mcse["wait"]


@pytest.mark.slow
def test_a_forecast_includes_what_is_on_its_way(tmp_path):
    fitted().save(tmp_path)
    saved, (_, on_its_way, coming) = jaxsmc.load(tmp_path), truth()
    for changes, mean in (({}, on_its_way + coming), ({"k": 0}, on_its_way)):
        found = saved.forecast(0, [4, 5], 1000, changes=changes).expected("deaths")
        assert (np.abs(found.mean(axis=0) - mean) < 4 * found.std(axis=0) * np.sqrt(2 / 1000)).all()
    assert "<html" in saved.report()


@pytest.mark.slow
def test_a_delayed_column_is_checked_against_the_earlier_rows_alone():
    """The delay is one period, so each cell is Poisson(20), though the hidden paths would follow it anywhere."""
    observe = {"y": "Normal(delayed(a, Uniform(1, 1.000001)), sd)"}
    model = Model(
        "a: -> X; 20", priors={"sd": "Uniform(0.5, 0.51)"}, initial={"X": 0}, start=0, step=1, observe=observe
    )
    counts = np.array([0, 20, 12, 26, 18])
    rows = jaxsmc.fit(0, model, {"time": range(1, 6), "y": counts}, 100).check(0).rows
    below = np.array([stats.poisson.pmf(range(60), 20) @ stats.norm.cdf(count, range(60), 0.5) for count in counts[1:]])
    assert [row["p_value"] for row in rows] == pytest.approx(2 * np.minimum(below, 1 - below), abs=0.15)
    assert rows[1]["p_value"] < 0.12


def test_liu_west_and_the_master_equation_refuse_delays():
    with pytest.raises(InputError, match="delayed"):
        jaxsmc.fit(0, MODEL, DATA, method="liu-west")
    with pytest.raises(InputError, match="delays"):
        jaxsmc.fit(0, MODEL, DATA, likelihood="master-equation")
