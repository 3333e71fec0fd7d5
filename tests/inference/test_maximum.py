"""Maximum likelihood and profiles, against closed forms."""

import json
import math
import warnings

import numpy as np
import pytest
from scipy import optimize, stats

import jaxsmc
from jaxsmc import InputError, Model
from jaxsmc.api.checkpoint import Checkpoint
from jaxsmc.cli.program import run
from jaxsmc.inference.corrected import Correction, Evidence
from jaxsmc.inference.maximum.chart import Chart
from tests.common import warns

CUTOFF = stats.chi2.ppf(0.95, 1) / 2
TIMES, SEEN, SIZE = [0.5, 1, 2, 3], [9, 8, 7, 5], 60
DATA = {"time": TIMES, "seen": SEEN}
PRIORS = {"k": "LogNormal(-3, 0.2)", "p": "Beta(2, 8)"}  # far from the maximum, which they must not move


def reported(rate="k", priors=PRIORS, chance="p"):
    observe = {"seen": f"Binomial(count(death), {chance})"}
    return Model(f"death: X -> ; ({rate})*X", priors=priors, initial={"X": SIZE}, start=0, observe=observe)


def height(k, p):
    """Each individual is reported in one period, or never."""
    chances = -p * np.diff(np.exp(-k * np.append(0, TIMES)))
    return float(stats.multinomial.logpmf([*SEEN, SIZE - sum(SEEN)], SIZE, [*chances, 1 - chances.sum()]))


def best_p(k):
    return min(sum(SEEN) / SIZE / -math.expm1(-3 * k), 1)


def profile_of_k(k):
    return height(k, best_p(k))


BEST = optimize.minimize_scalar(lambda k: -profile_of_k(k), bounds=(0.1, 3), options={"xatol": 1e-8}).x
INTERVAL = [optimize.brentq(lambda k: profile_of_k(k) - profile_of_k(BEST) + CUTOFF, BEST, end) for end in (0.01, 5)]


@pytest.mark.slow
def test_an_exact_maximum_and_its_profiles(tmp_path):
    maximum = jaxsmc.maximise(0, reported(), DATA, likelihood="master-equation")
    assert maximum.values == pytest.approx({"k": BEST, "p": best_p(BEST)}, rel=2e-3)
    assert maximum.log_likelihood == pytest.approx(profile_of_k(BEST), abs=1e-4)
    assert maximum.aic == pytest.approx(4 - 2 * profile_of_k(BEST), abs=1e-3)
    assert (maximum.standard_error, maximum.reliable) == (0, True)
    maximum.save(tmp_path)
    profile = jaxsmc.load(tmp_path).profile(0, "k")
    assert profile.interval == pytest.approx(INTERVAL, rel=0.01)
    assert profile.log_likelihoods == pytest.approx([*map(profile_of_k, profile.values)], abs=0.02)
    with warns("upper end of the interval for p is open"):
        assert maximum.profile(0, "p").interval[1] == 1
    assert maximum.to_dict()["open_ends"] == {"p": [False, True]}


@pytest.mark.slow
def test_a_simulated_maximum_is_the_true_likelihood_s():
    maximum = jaxsmc.maximise(0, reported(), DATA, likelihood="simulated")
    assert maximum.reliable
    assert height(**maximum.values) > profile_of_k(BEST) - 0.02
    assert 0 < maximum.standard_error < 0.05
    assert abs(maximum.log_likelihood - height(**maximum.values)) < 4 * maximum.standard_error
    profile = maximum.profile(1, "k")
    assert profile.interval == pytest.approx(INTERVAL, rel=0.05)
    assert CUTOFF < profile.cutoff < CUTOFF + 0.1


ARRIVALS = {"time": [0, 1, 2, 3], "X": [0, 3, 5, 12]}


def arrivals(rate, **priors):
    return Model(f"-> X; {rate}", priors=priors)


def solved(model):
    return jaxsmc.maximise(0, model, ARRIVALS, likelihood="master-equation")


@pytest.mark.parametrize(("prior", "bound"), [("Uniform(0, 3)", 3), ("TruncatedNormal(9, 2, low=5)", 5)])
def test_a_maximum_on_a_bound(prior, bound):
    with warns(f"on a bound: k = {bound}"):
        maximum = solved(arrivals("k", k=prior))
    assert maximum.on_bounds == ["k"]
    assert maximum.log_likelihood == pytest.approx(stats.poisson.logpmf([3, 2, 7], bound).sum(), abs=1e-6)


@pytest.mark.slow
def test_a_simulated_maximum_on_a_bound_where_no_quadratic_fits():
    model = Model("-> X; k\nX -> ; d*X", priors={"k": "Gamma(2, 1)", "d": "Gamma(2, 4)"})
    with warnings.catch_warnings(action="ignore", category=jaxsmc.JaxsmcWarning):  # d may be found just off its bound
        maximum = jaxsmc.maximise(0, model, {"time": [0, 1, 2, 3], "X": [0, 4, 8, 12]}, likelihood="simulated")
    assert abs(maximum.log_likelihood - 3 * stats.poisson.logpmf(4, 4)) < 4 * maximum.standard_error + 0.02


@pytest.mark.slow
def test_a_flat_direction_has_open_ends():
    with warns("flat.*a combination of a, b"):
        maximum = solved(arrivals("a*b", a="LogNormal(0, 1)", b="LogNormal(0, 1)"))
    assert maximum.values["a"] * maximum.values["b"] == pytest.approx(4, rel=1e-3)
    assert not maximum.other_modes
    with warns("lower end .* is open", "upper end .* is open"):
        assert maximum.profile(0, "a").interval == (0, math.inf)
    assert maximum.to_dict()["intervals"] == {"a": [0, None]}


@pytest.mark.slow
def test_another_mode_is_reported():
    with warns("Another mode is only 0.00 lower"):
        maximum = solved(arrivals("k**2", k="Normal(0, 2)"))
    (other,) = maximum.other_modes
    assert sorted([maximum.values["k"], other["values"]["k"]]) == pytest.approx([-2, 2], rel=1e-3)
    with warns("outside this interval"):
        maximum.profile(0, "k")


def test_noise_that_varies_does_not_move_the_peak():
    """The logs' mean is lower by half their variance, which grows to the right."""
    random = np.random.default_rng(0)
    places = random.normal(size=(20_000, 1))
    variances = 0.8 + 0.6 * np.tanh(places[:, 0])
    estimates = -(places[:, 0] ** 2) / 2 + random.normal(-variances / 2, np.sqrt(variances))
    correction = Correction.fit(Evidence(places, 0 * estimates, estimates, np.arange(20_000)))
    across = np.diff(correction.terms(np.array([[-1.0], [1.0]]), np.zeros(2)), axis=0)[0]
    assert abs(across @ correction.coefficients) < 4 * np.sqrt(correction.variances(across)) < 0.15


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_flat_direction_is_found_by_simulation(seed):
    model = Model("X -> ; (a + b)*X", priors=dict.fromkeys("ab", "LogNormal(-2, 1)"))

    def log_likelihood(rate):
        return stats.binom.logpmf([30, 22], [40, 30], math.exp(-rate)).sum()

    best = -math.log(52 / 70)
    end = optimize.brentq(lambda rate: log_likelihood(rate) - log_likelihood(best) + CUTOFF, best, 2)
    with warns("flat.*a combination of a, b", "lower end .* is open"):
        maximum = jaxsmc.maximise(seed, model, {"time": [0, 1, 2], "X": [40, 30, 22]}, likelihood="simulated")
        assert maximum.profile(seed, "a").interval == pytest.approx((0, end), abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_plateau_is_found_by_simulation(seed):
    model = Model("X -> ; mu*X", priors={"mu": "LogNormal(-2, 1)"})
    with warns("flat.*along mu", "upper end .* is open"):
        maximum = jaxsmc.maximise(seed, model, {"time": [0, 1], "X": [20, 0]}, likelihood="simulated")
        low, high = maximum.profile(seed, "mu").interval
    assert low == pytest.approx(-math.log(-math.expm1(-CUTOFF / 20)), abs=0.1) and high == math.inf


@pytest.mark.slow
@pytest.mark.long
def test_a_change_point_under_a_step():
    cells = np.array([21, 17, 24, 19, 22, 18, 20, 9, 6, 8, 11, 7])
    priors = {"before": "LogNormal(2, 1)", "after": "LogNormal(2, 1)", "tau": "Uniform(0, 12)"}
    entries = {"observe": {"y": "count(come)"}, "initial": {"X": 0}, "start": 0, "step": 1}
    model = Model("come: -> X; where(time < tau, before, after)", priors=priors, **entries)
    maximum = jaxsmc.maximise(0, model, {"time": range(1, 13), "y": cells})
    means = np.repeat([cells[:7].mean(), cells[7:].mean()], [7, 5])
    assert 6 < maximum.values["tau"] <= 7.5 and not maximum.flat
    assert abs(maximum.log_likelihood - stats.poisson.logpmf(cells, means).sum()) < 4 * maximum.standard_error + 0.03


@pytest.mark.parametrize(("low", "high"), [(0, np.inf), (-np.inf, 2), (-1, 2), (-np.inf, np.inf)])
def test_a_chart_covers_its_range_and_inverts(low, high):
    chart = Chart.unwidened(*np.array([[low], [high], [1.5], [0.3]]))
    values = chart.values(np.random.default_rng(0).normal(0, 2, (200, 1)))
    assert ((values > low) & (values < high)).all()
    assert chart.values(chart.points(values)) == pytest.approx(values)


@pytest.mark.slow
def test_a_search_resumes_to_the_same_answer(tmp_path, monkeypatch):
    whole, write = jaxsmc.maximise(3, reported(), DATA, likelihood="simulated"), Checkpoint.write

    def interrupted(self, state):
        write(self, state)
        self.next_write = 0
        if (modes := state["run"]["modes"]) and modes[0]["rounds"]:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "write", interrupted)
        patch.setattr(Checkpoint, "is_due", True)
        with pytest.raises(KeyboardInterrupt):
            jaxsmc.maximise(3, reported(), DATA, likelihood="simulated", out=tmp_path)
    with pytest.raises(InputError, match="different settings"):
        jaxsmc.fit(3, reported(), DATA, likelihood="simulated", out=tmp_path, resume=True)
    resumed = jaxsmc.maximise(3, reported(), DATA, likelihood="simulated", out=tmp_path, resume=True)
    assert (resumed.values, resumed.log_likelihood) == (whole.values, whole.log_likelihood)


@pytest.mark.slow
def test_the_command(tmp_path, capsys):
    (tmp_path / "m.toml").write_text('reactions = "-> X; k"\n[priors]\nk = "Uniform(0, 30)"')
    (tmp_path / "d.csv").write_text("time,X\n0,0\n1,3\n2,5\n3,12\n")
    command = ["maximise", f"{tmp_path}/m.toml", f"{tmp_path}/d.csv", "--out", f"{tmp_path}/run", "--json"]
    command += ["--likelihood", "master-equation"]
    assert run([*command, "--profile", "kk"]) == 2
    assert run(command) == 0
    assert run([*command, "--resume", "--profile", "k"]) == 0
    found = json.loads(capsys.readouterr().out.splitlines()[-1])
    ends = [optimize.brentq(lambda k: 12 * math.log(k / 4) - 3 * (k - 4) + CUTOFF, 4, end) for end in (1, 9)]
    assert found["intervals"]["k"] == pytest.approx(ends, rel=0.005)
    assert "95% profile interval" in (tmp_path / "run" / "report.html").read_text()
    assert run(["forecast", f"{tmp_path}/run", "--times", "4"]) == 2
    assert "It holds a maximum" in capsys.readouterr().err
