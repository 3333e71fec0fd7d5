"""The Euler-multinomial model and random rates, against closed forms."""

import numpy as np
import pytest
from scipy import stats

from jaxsmc import InputError, Model, fit, load_model, log_likelihood, simulate
from tests.common import SHARED, assert_mean, assert_unbiased, needs_shared, warns


@pytest.mark.parametrize("size", [30, 10**9])
def test_exits_compete_and_sources_are_poisson(size):
    model = Model("X -> A; X\nX -> B; 3*X*(time < 1)\n-> C; time*N/10", step=0.5, initial=dict.fromkeys("ABC", 0))
    paths = simulate(0, model, {"X": size, "N": size}, [0, 0.5004, 1.7], 20_000)
    first = 1 - np.exp(-4 * 0.5004)  # one step, by the allowance for rounding; then three of 0.39987
    assert_mean(paths["A"][:, 1], size * first / 4)
    assert_mean((paths["B"][:, 1] - size * first * 0.75) ** 2, size * first * 0.75 * (1 - first * 0.75))
    step = 1.1996 / 3
    assert_mean(paths["X"][:, 2], size * (1 - first) * np.exp(-9 * step))
    assert_mean(paths["C"][:, 2], size / 10 * step * (3 * 0.5004 + 3 * step))
    assert (paths["X"] + paths["A"] + paths["B"] == size).all()


def test_a_reaction_of_two_never_takes_more_than_is_there():
    model = Model(
        "A + B -> C; 50*A*B\n2 A -> D; 50*A*A\nB -> E; B", step=1, initial={"A": 9, "B": 4, "C": 0, "D": 0, "E": 0}
    )
    paths = simulate(0, model, {}, [0, 1, 2], 2000)
    assert min(paths[name].min() for name in "AB") == 0 and paths["C"].max() > 0 and paths["D"].max() > 0
    assert (paths["A"] + paths["C"] + 2 * paths["D"] == 9).all() and (paths["B"] + paths["C"] + paths["E"] == 4).all()


def test_random_rates_and_events_at_the_end_of_their_step():
    model = Model(
        "-> X; 10*W\n-> Y; 100*(time >= 0.5)*(K == 0)",
        step=0.25,
        random={"W": "GammaNoise(0.7)", "z": "RandomWalk(2)"},
        events="at 0.6: K = 1",
        initial={"X": 0, "Y": 0, "K": 0},
        derived={"rate": "exp(z)"},
    )
    paths = simulate(0, model, {}, [0, 2], 40_000)
    assert (paths["W"][0, 0], paths["z"][0, 0]) == (1, 0) and np.allclose(paths["rate"], np.exp(paths["z"]))
    assert stats.kstest(paths["z"][:, 1], stats.norm(0, 8**0.5).cdf).pvalue > 1e-3
    assert stats.kstest(paths["W"][:, 1], stats.gamma(0.25 / 0.49, scale=0.49 / 0.25).cdf).pvalue > 1e-3
    assert_mean((paths["X"][:, 1] - 20) ** 2, 20 + 100 * 0.49 * 2)
    assert_mean(paths["Y"][:, 1], 25)


EPIDEMIC = Model("S + I -> 2 I; b*S*I\nI -> ; I\n-> I; 0.5", step=0.5, priors={"b": "LogNormal(-2, 0.5)"})
OUTBREAK = {"time": [0, 1, 2.5], "S": [15, 8, 3], "I": [3, None, 4]}


def outbreak(b):
    """By the transition matrix of one step."""
    s, i = np.arange(16), np.arange(30)
    removed = stats.binom.pmf(i[None], i[:, None], np.exp(-0.5)) @ stats.poisson.pmf(i[None] - i[:, None], 0.25)
    law, total = np.zeros((16, 30)), 0.0
    law[15, 3] = 1
    for steps, row in ((2, (s == 8)[:, None]), (3, np.outer(s == 3, i == 4))):
        for _ in range(steps):
            moved = np.zeros((16, 45))
            for new in s:
                chances = stats.binom.pmf(new, s[:, None], 1 - np.exp(-b * i / 2))
                moved[: 16 - new, new : new + 30] += ((law * chances) @ removed)[new:]
            law = moved[:, :30]
        total += np.log((law * row).sum())
        law = law * row / (law * row).sum()
    return total


@pytest.mark.slow
def test_the_likelihood_is_that_of_the_discrete_model_and_the_guide_sharpens_it():
    spreads = {}
    for proposal in ("blind", "guided"):
        found = [log_likelihood(seed, EPIDEMIC, OUTBREAK, {"b": 0.15}, 4000, proposal=proposal) for seed in range(16)]
        assert_unbiased(found, outbreak(0.15))
        spreads[proposal] = np.mean([estimate.standard_error for estimate in found])
    assert spreads["guided"] < spreads["blind"]


@pytest.mark.slow
def test_the_posterior_and_what_half_the_step_does():
    grid = np.geomspace(0.03, 0.6, 40)
    weights = np.exp([outbreak(b) for b in grid]) * stats.norm.pdf(np.log(grid), -2, 0.5)
    posterior = fit(0, EPIDEMIC, OUTBREAK)
    assert abs(posterior.mean["b"] - grid @ weights / weights.sum()) < 4 * posterior.mcse["b"]
    check = posterior.check_step(1)
    assert check.halved.model.description()["step"] == "(0.5)/2" and "with half the step" in repr(check)
    assert check.shifts["b"] == (check.halved.mean["b"] - posterior.mean["b"]) / posterior.sd["b"]


@pytest.mark.slow
def test_a_random_walk_is_filtered_and_forecast_as_by_kalman():
    model = Model(
        "-> X; 0",
        step=1,
        random={"z": "RandomWalk(0.5)"},
        observe={"y": "Normal(z + m, 1)"},
        priors={"m": "Normal(0, 1)"},
        initial={"X": 0},
        start=0,
    )
    times, y = np.arange(1.0, 31), np.cumsum(np.random.default_rng(0).normal(0, 0.5, 30))
    walk = 0.25 * np.minimum.outer(times, times)
    covariance = walk + 1 + np.eye(30)
    posterior = fit(0, model, {"time": times, "y": y})
    truth = stats.multivariate_normal(cov=covariance).logpdf(y)
    assert abs(posterior.log_evidence - truth) < 4 * posterior.log_evidence_se < 0.2
    last = walk[-1] @ np.linalg.solve(covariance, y)
    assert posterior.forecast(1, [32], 4000)["z"].mean() == pytest.approx(last, abs=0.15)
    assert posterior.hidden_states()["z"]["mean"][-1] == pytest.approx(last, abs=0.5)
    found = log_likelihood(0, model, {"time": times, "y": y}, {"m": 0.3})
    assert abs(found - stats.multivariate_normal(np.full(30, 0.3), covariance - 1).logpdf(y)) < 4 * found.standard_error


@pytest.mark.parametrize(("mean", "sd"), [(3.2, 0), (0.2, 0), (3.2, 0.3), (-1, 2), (40, 5), (4000, 700), (3, 60)])
@pytest.mark.filterwarnings("ignore:.*(the ESS is only 2|no simulation matched):jaxsmc.JaxsmcWarning")
def test_the_rounded_normal(mean, sd):
    model = Model("-> X; 0", observe={"y": "RoundedNormal(mean, sd)"}, initial={"X": 0}, start=0)
    for y in (0, 3, 9, 4100):
        found = log_likelihood(0, model, {"time": [1], "y": [y]}, {"mean": mean, "sd": sd}, 2, proposal="blind")
        law = stats.norm(mean, max(sd, 1e-9))
        chance = law.cdf(0.5) if y == 0 else abs(np.diff((law.sf if y > mean else law.cdf)([y - 0.5, y + 0.5]))[0])
        assert found == pytest.approx(np.log(chance), abs=1e-3, rel=1e-4) if chance > 1e-200 else found < -400


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ({"reactions": "X -> ; X - 6"}, r"is negative \(-1\)"),
        ({"step": 0}, "above zero"),
        ({"step": 1e6}, "makes no sense"),
        ({"step": 1e-9}, "would take days"),
        ({"step": "X"}, "only constants"),
        ({"step": None, "random": {"z": "RandomWalk(1)"}}, "need fixed steps"),
        ({"random": {"z": "RandomWlk(1)"}}, "Did you mean 'RandomWalk'"),
        ({"random": {"z": "GammaNoise(-X)"}}, r"\[random\] z: its scale is -5"),
    ],
)
def test_mistakes_are_named(entries, message):
    with pytest.raises(InputError, match=message):
        simulate(0, Model(**{"reactions": "X -> ; X", "initial": {"X": 5}, "step": 0.1, **entries}), {}, [0, 3])


def test_overflow_is_counted_and_too_many_events_suggest_a_step():
    with warns("10 of 10 paths outgrew"):
        grown = simulate(0, Model("X -> 2 X; 9*X", step=1, initial={"X": 5}), {}, [0, 2, 40], 10)
    assert grown.capped == 10 and np.isnan(grown["X"][:, 2]).all() and not np.isnan(grown["X"][:, 1]).any()
    with warns("met the event cap", "consider fixed steps"):
        slow = simulate(0, Model("X -> ; 2*X", initial={"X": 10**8}), {}, [0, 1], max_events=1000)
    assert "step = 0.05" in slow.warnings[-1]


@needs_shared
@pytest.mark.slow
def test_the_published_consett_likelihood():
    folder, values = SHARED / "cases" / "consett_steps", {"Beta": 3.629251, "rho": 0.0556942, "eta": 0.6125641}
    found = log_likelihood(0, load_model(folder / "model.toml"), folder / "data.csv", values, 20_000)
    assert abs(found + 104.27) < 0.15 and found.standard_error < 0.05
