"""Reading models of real amounts: splines, laws, SBML, and what is refused."""

import numpy as np
import pytest
from scipy import interpolate, stats

import jaxsmc
from jaxsmc import InputError, Model
from jaxsmc.models.continuous import continuous_quantiles
from jaxsmc.models.delay_laws import DelayLaw, integrated_chance
from jaxsmc.models.distributions import PRIOR_FAMILIES, read_call
from jaxsmc.models.evaluation import evaluate
from jaxsmc.models.expressions import TIME, parse
from jaxsmc.problem.compiling import system_for
from tests.common import CONTINUOUS_LAWS

DECAY = {"reactions": "d: X -> ; k*X", "real": True, "initial": {"X": 5}, "priors": {"k": "LogNormal(0, 1)"}}
DATA = {"time": [0, 1, 2.5], "y": [None, 2, 1]}


def curve(text, coefficients, times):
    model = Model(
        "-> X; f", groups={"knot": len(coefficients)}, constants={"b[knot]": coefficients}, derived={"f": text}
    )
    return evaluate(model.derived["f"], model.constants | {TIME: times})


@pytest.mark.parametrize("count", [4, 7])
def test_a_spline_is_scipy_s(count):
    coefficients, times = np.random.default_rng(count).normal(size=count), np.linspace(0, 12, 97)
    knots = 2 + (np.arange(count + 4) - 3) * 8 / (count - 3)
    truth = interpolate.BSpline(knots, coefficients, 3)(times.clip(2, 10))
    assert curve("spline(b, time, 2, 10)", coefficients.tolist(), times) == pytest.approx(truth)


@pytest.mark.parametrize("count", [2, 6])
def test_a_periodic_spline_is_scipy_s(count):
    coefficients, times = np.random.default_rng(count).normal(size=count), np.linspace(-7, 12, 97)
    peaks = np.arange(-1, count + 2)
    truth = interpolate.BSpline(np.arange(-3, count + 4) * 5 / count, coefficients[peaks % count], 3)(times % 5)
    assert curve("periodic_spline(b, time, 5)", coefficients.tolist(), times) == pytest.approx(truth)


@pytest.mark.parametrize("family", PRIOR_FAMILIES)
def test_each_law_s_quantiles_are_scipy_s(family):
    (text,), normals = (text for text in CONTINUOUS_LAWS if text.startswith(f"{family}(")), np.linspace(-4, 4, 9)
    found = continuous_quantiles(read_call(parse(text, ""), PRIOR_FAMILIES, ""), {}, normals)
    assert found == pytest.approx(CONTINUOUS_LAWS[text].ppf(stats.norm.cdf(normals)), rel=1e-6, abs=1e-9)


@pytest.mark.parametrize(
    ("text", "cdf"),
    [
        ("2.5", lambda lags: 1.0 * (lags > 2.5)),
        ("1 + Gamma(3, 1) + Gamma(1.5, 1)", stats.gamma(4.5, 1).cdf),
        ("Table(0.25, 0, 0.75) + Exponential(2)", lambda lags: [0.25, 0.75] @ stats.expon([[0], [2]], 0.5).cdf(lags)),
        ("Table(0.5, 0.5) + Table(0.5, 0.5)", lambda lags: stats.binom(2, 0.5).cdf(lags)),
    ],
)
def test_sums_and_tables_of_delays(text, cdf):
    lags, middles = np.arange(0, 20, 0.7), (np.arange(200_000) + 0.5) / 10_000
    truth = np.append(0, np.cumsum(cdf(middles)) / 10_000)[np.round(lags * 10_000).astype(int)]
    assert integrated_chance(DelayLaw.read(parse(text, ""), ""), {}, lags, "")[0] == pytest.approx(truth, abs=2e-5)


def test_which_amounts_are_taken_to_stay_positive():
    model = Model(
        ["S -> I; b*exp(z)*S*I", "I -> ; I", "-> x; v", "-> v; W - x"],
        real=True,
        step=1,
        update={"N": "r*N*exp(-N + z)", "z": "Normal(z/2, 1)"},
        random={"W": "WhiteNoise(1)"},
    )
    system = system_for(model, ("b", "r"))
    assert [name for name, mark in zip(system.state_names, system.network.is_positive) if mark] == ["S", "I", "N"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"real": ["x"]}, "real: 'x' is not a species"),
        ({"real": "X"}, "real must be true, false, or a list"),
        ({"reactions": ["X -> ; k*X", "-> Y; 1"], "real": ["X"]}, "is a jump. Give the model a `step`"),
        ({"update": {"Y": "Y + 1"}}, r"\[update\] Y: an update happens once a step"),
        ({"step": 1, "update": {"X": "X/2"}}, "reaction 'd' changes it too"),
        ({"step": 1, "real": ["X"], "update": {"Y": "Normal(0, 1)"}}, "not a law of counts"),
        ({"step": 1, "random": {"e": "Normal(e, 1)"}}, "cannot read its own last value"),
        ({"step": 1, "random": {"e": "Normal(f, 1)", "f": "Normal(e, 1)"}}, "in a circle"),
        ({"step": 1, "random": {"e": "Normal(0, -1)"}}, "scale is out of range"),
        ({"observe": {"y": "2*X"}}, "X is real, so it is observed only with noise"),
        ({"observe": {"y": "Binomial(count(d), 0.5)"}}, "Binomial needs a whole number"),
        ({"observe": {"y": "Mixture(0.9, Poisson(X), Normal(X, 1))"}}, "both of counts or both continuous"),
        ({"observe": {"y": "Poisson(delayed(d, Gamma(2, 1) - Gamma(1, 1)))"}}, "not subtract"),
        ({"events": "at 1: X -> ; Poisson(2)"}, "has no chance in it"),
        ({"timed": {"d": True}}, "a flow has no firings to time"),
        ({"start": "stationary"}, "does not serve real species"),
        ({"reactions": "-> Poisson(2) X; k"}, "not made in bursts"),
        ({"reactions": "d: -> X; k*delayed(d, 2)"}, "in a rate needs fixed steps"),
        ({"step": 1, "reactions": "d: -> X; k*delayed(d, X)"}, "cannot depend on 'X'"),
        ({"reactions": "X -> ; k*spline(b, time, 0, 1)"}, "takes a name with levels"),
        ({"groups": {"g": 3}, "constants": {"b[g]": 1}, "reactions": "X -> ; k*spline(b, X, 0, 1)"}, "4 coefficients"),
    ],
)
def test_a_bad_model_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        Model(**DECAY | changes)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"observe": {}, "reactions": "y -> ; k*y", "initial": {"y": 5}}, {}, "'y' is a real species"),
        ({"step": 1, "update": {"Y": "Y"}, "initial": {"X": 5, "Y": 0}}, {}, "From 1 to 2.5 is 1.5 steps"),
        ({"step": 0.5, "reactions": "d: -> X; k*delayed(d, Table(0.5, 0.4))"}, {}, "sum to 1"),
        ({}, {"method": "liu-west"}, "nothing is simulated"),
        ({"step": 1}, {"likelihood": "ode"}, "for a model of flows with no `step`"),
    ],
)
def test_a_bad_use_is_named(changes, options, message):
    with pytest.raises(InputError, match=message):
        jaxsmc.fit(0, Model(**DECAY | {"observe": {"y": "Poisson(X)"}} | changes), DATA, **options)


def test_half_a_step_is_another_map():
    with pytest.raises(InputError, match="another model"):
        Model(step=1, update={"X": "X + 1"}).with_half_step()


def test_sbml_as_real_keeps_its_units_its_net_rates_and_its_rate_rules(tmp_path):
    pytest.importorskip("libsbml")
    mathematics = '<math xmlns="http://www.w3.org/1998/Math/MathML"><apply>{}</apply></math>'.format
    species = '<species id="{}" compartment="c" initialConcentration="{}" boundaryCondition="false"/>'.format
    (tmp_path / "m.xml").write_text(
        '<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model>'
        '<listOfCompartments><compartment id="c" size="2"/></listOfCompartments>'
        f"<listOfSpecies>{species('A', 0.1)}{species('B', 0.4)}{species('C', 1)}</listOfSpecies>"
        '<listOfParameters><parameter id="p" value="3" constant="false"/></listOfParameters><listOfRules>'
        f'<rateRule variable="p">{mathematics("<minus/><ci>p</ci>")}</rateRule>'
        f'<rateRule variable="C">{mathematics("<times/><ci>p</ci><cn>1</cn>")}</rateRule></listOfRules>'
        '<listOfReactions><reaction id="r" reversible="true">'
        '<listOfReactants><speciesReference species="A"/></listOfReactants>'
        '<listOfProducts><speciesReference species="B"/></listOfProducts>'
        f"<kineticLaw>{mathematics('<minus/><ci>A</ci><ci>B</ci>')}</kineticLaw></reaction></listOfReactions>"
        "</model></sbml>"
    )
    paths, left = jaxsmc.simulate(0, jaxsmc.load_model(tmp_path / "m.xml", real=True), {}, [1]), np.exp(-1)
    assert [paths[name][0, 0] for name in "ApC"] == pytest.approx([0.5 - 0.3 * left, 3 * left, 2 + 6 * (1 - left)])
