"""`smooth_log_likelihood` and its gradient, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions, factor, sample
from numpyro.infer import MCMC, NUTS
from scipy import linalg, stats

import jaxsmc
from tests.common import SHARED, needs_shared

PATIENTS = [
    {"time": [0, 1, 2.5, 2.9], "state": [1, 1, 2, 3], "age": [0.5] * 4},
    {"time": [0, 0.4, 3], "state": [2, 1, 1], "age": [-1, -1, 2]},
]
PANEL = jaxsmc.Model(
    ["A -> B; up*exp(effect*age)*A", "B -> A; 0.4*B", "death: B -> D; 0.3*B"],
    priors={"up": "LogNormal(0, 1)", "effect": "Normal(0, 1)"},
    timed={"death": "state == 3"},
    observe={"state": "which(A, B, D)"},
)


def assert_follows(smooth, truth, at, within=1e-5):
    """In value and in slope, under JAX's default precision."""
    found, slopes = jax.jit(jax.value_and_grad(smooth))(at)
    assert found == pytest.approx(truth(**at), rel=within)
    for name, value in at.items():
        for place in np.ndindex(np.shape(value)):
            (nudge := np.zeros(np.shape(value)))[place] = 1e-5
            rise = (truth(**at | {name: value + nudge}) - truth(**at | {name: value - nudge})) / 2e-5
            assert slopes[name][place] == pytest.approx(rise, rel=10 * within, abs=10 * within)


def panel_truth(up, effect):
    total = 0.0
    for rows in PATIENTS:
        for gap, age, before, after in zip(np.diff(rows["time"]), rows["age"], rows["state"], rows["state"][1:]):
            rate = up * np.exp(effect * age)
            chances = linalg.expm(gap * np.array([[-rate, rate], [0.4, -0.7]]))[before - 1]
            total += np.log(0.3 * chances[1] if after == 3 else chances[after - 1])
    return total


@pytest.mark.slow
def test_a_panel_s_is_the_matrix_exponential_s():
    smooth = jaxsmc.smooth_log_likelihood(PANEL, PATIENTS)
    assert not smooth.approximate
    assert_follows(smooth, panel_truth, {"up": 0.7, "effect": -0.3})
    found = jax.vmap(smooth, ({"up": 0, "effect": None},))({"up": jnp.array([0.2, 300, -1]), "effect": 0.1})
    assert found[:2] == pytest.approx([panel_truth(0.2, 0.1), panel_truth(300, 0.1)], rel=1e-5) and np.isnan(found[2])


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"up": 1}, "No value is given for the unknown 'effect'"),
        ({"up": 1, "effect": 0, "upp": 1}, "Did you mean 'up'"),
        ({"up": [1, 2], "effect": 0}, r"must have the shape \(\)"),
    ],
)
def test_values_that_do_not_fit_are_named(values, message):
    with pytest.raises(jaxsmc.InputError, match=message):
        jaxsmc.smooth_log_likelihood(PANEL, PATIENTS)(values)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"reactions": "X -> ; where(time > k, 1, 2)*X"}, "the unknowns move a jump"),
        ({"events": "when X < 5: X = 9"}, "an event with a `when`"),
        ({"initial": {"X": "Normal(9, 1)"}}, "its start is random"),
        ({"observe": {"y": "Poisson(delayed(out, Exponential(k)))"}}, "the law of a delay has an unknown"),
    ],
)
def test_a_gradient_that_would_be_wrong_is_refused(changes, message):
    given = {"reactions": "out: X -> ; k*X", "initial": {"X": 9}, "observe": {"y": "Poisson(X)"}} | changes
    model = jaxsmc.Model(**given, real=True, start=0, priors={"k": "LogNormal(0, 1)"})
    with pytest.raises(jaxsmc.InputError, match=message):
        jaxsmc.smooth_log_likelihood(model, {"time": [1, 2], "y": [4, 1]})


@pytest.mark.slow
def test_differential_equations_with_an_event_and_values_for_each_series():
    model = jaxsmc.Model(
        "X -> ; k*X",
        **{"real": True, "start": 0, "initial": {"X": "first"}, "events": "at 1.5: X = X + 4"},
        **{"priors": {"k": "LogNormal(0, 1)"}, "each": {"first": "LogNormal(2, 1)"}, "observe": {"y": "Poisson(X)"}},
    )
    tables = [{"time": np.array([0, 1, 2, 3]), "y": [8, 4, 6, 2]}, {"time": np.array([0.5, 2.2]), "y": [3, 5]}]

    def truth(k, first):
        means = [
            own * np.exp(-k * rows["time"]) + 4 * np.exp(-k * (rows["time"] - 1.5)) * (rows["time"] > 1.5)
            for own, rows in zip(first, tables)
        ]
        return sum(stats.poisson.logpmf(rows["y"], own).sum() for own, rows in zip(means, tables))

    smooth = jaxsmc.smooth_log_likelihood(model, tables)
    assert not smooth.approximate
    assert_follows(smooth, truth, {"k": 0.6, "first": np.array([7.0, 5.0])})


@pytest.mark.slow
def test_the_moment_filter_s_is_the_kalman_filter_s_over_places_and_a_branch_that_is_not_taken():
    model = jaxsmc.Model(
        **{"real": True, "step": 1, "start": 0, "groups": {"g": 3}, "initial": {"x[g]": "Normal(0, sd)"}},
        update={"x[g]": "Normal(where(sd > 5, sqrt(sd - 5), phi[g])*x[g], sd)"},
        observe={"y[g]": "Normal(x[g], 0.5)"},
        priors={"phi[g]": "Uniform(-1, 1)", "sd": "LogNormal(0, 1)"},
    )
    times, cells = np.array([1, 2, 4, 5]), np.random.default_rng(0).normal(size=(3, 4)).round(2)

    def truth(phi, sd):
        lags = times[:, None] - np.arange(6)
        roots = [sd * own ** np.abs(lags) * (lags >= 0) for own in phi]
        return sum(
            stats.multivariate_normal.logpdf(own, cov=root @ root.T + np.eye(4) / 4) for own, root in zip(cells, roots)
        )

    smooth = jaxsmc.smooth_log_likelihood(model, {"time": times} | {f"y[{g}]": own for g, own in enumerate(cells, 1)})
    assert smooth.approximate
    assert_follows(smooth, truth, {"phi": np.array([0.8, -0.3, 0.5]), "sd": 0.7}, within=3e-3)


@pytest.mark.slow
@pytest.mark.long
def test_a_power_and_a_root_of_an_amount_that_starts_at_zero():
    model = jaxsmc.Model(
        ["-> X; k", "-> Y; X^n + sqrt(X)"],
        **{"real": True, "start": 0, "initial": {"X": 0, "Y": 0}, "observe": {"y": "Normal(Y, 1)"}},
        priors={"k": "LogNormal(0, 1)", "n": "LogNormal(1, 0.2)"},
    )
    smooth = jaxsmc.smooth_log_likelihood(model, {"time": [1], "y": [3]})
    assert_follows(smooth, lambda k, n: stats.norm.logpdf(3, k**n / (n + 1) + k**0.5 / 1.5), {"k": 1.3, "n": 2.5}, 1e-4)


@needs_shared
@pytest.mark.slow
@pytest.mark.long
def test_numpyro_agrees_with_fit_on_the_school():
    model, data = jaxsmc.load_model(SHARED / "cases/school/model.toml"), SHARED / "cases/school/data.csv"
    smooth, posterior = jaxsmc.smooth_log_likelihood(model, data), jaxsmc.fit(0, model, data)
    priors = {
        "beta": distributions.TruncatedNormal(2, 1, low=0),
        "gamma": distributions.TruncatedNormal(0.4, 0.5, low=0),
    }
    priors[model.parameters[2]] = distributions.Exponential(5)
    chains = MCMC(
        NUTS(lambda: factor("rows", smooth({name: sample(name, law) for name, law in priors.items()}))),
        num_warmup=200,
        num_samples=1200,
        progress_bar=False,
    )
    chains.run(jax.random.key(0))
    for name, draws in chains.get_samples().items():
        assert draws.mean() == pytest.approx(posterior.mean[name], abs=0.2 * posterior.sd[name])
        assert draws.std() == pytest.approx(posterior.sd[name], rel=0.2)


@pytest.mark.parametrize("places", [1, 20])
@pytest.mark.slow
def test_the_moment_filter_follows_both_peaks_of_a_mixture(places):
    """As the prediction moves off the reading, the narrow law hands over to the wide one."""
    model = jaxsmc.Model(
        real=True,
        start=0,
        step=1,
        groups={"place": places},
        priors={"centre": "Normal(0, 1)"},
        initial={"x": 0},
        update={"x[place]": "Normal(centre, 0.3)"},
        observe={"y[place]": "Mixture(0.97, Normal(x[place], 0.03), Normal(x[place], 2))"},
    )
    log_likelihood = jaxsmc.smooth_log_likelihood(model, {"time": [1], **{f"y[{i + 1}]": [0.0] for i in range(places)}})
    centres = np.linspace(0, 1.5, 31)
    narrow, wide = (stats.norm.pdf(centres, scale=np.hypot(0.3, sd)) for sd in (0.03, 2))
    found = [float(log_likelihood({"centre": centre})) / places for centre in centres]
    assert found == pytest.approx(np.log(0.97 * narrow + 0.03 * wide), abs=0.01)
