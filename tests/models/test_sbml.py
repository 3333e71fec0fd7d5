import numpy as np
import pytest

from benchmarks import dsmts
from jaxsmc import InputError, JaxsmcWarning, load_model, simulate
from jaxsmc.models.evaluation import evaluate
from tests.common import SHARED, needs_shared, warns

libsbml = pytest.importorskip("libsbml")


def math(formula):
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).partition("?>")[2]


def document(law="cell * hill(k, A) * Source", extra="", rule=""):
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version1/core" level="3" version="1"><model id="m">
<listOfFunctionDefinitions><functionDefinition id="hill">
{math("lambda(v, x, v * x^2 / (1 + x^2))")}</functionDefinition></listOfFunctionDefinitions>
<listOfCompartments><compartment id="cell" size="4" spatialDimensions="3"/></listOfCompartments>
<listOfSpecies>
<species id="A" compartment="cell" initialConcentration="2.5" hasOnlySubstanceUnits="false"/>
<species id="B" compartment="cell" hasOnlySubstanceUnits="true"/>
<species id="Source" compartment="cell" initialAmount="3" hasOnlySubstanceUnits="true" boundaryCondition="true"/>
</listOfSpecies>
<listOfParameters><parameter id="k" value="100"/><parameter id="decay" value="0.5"/>
<parameter id="twice" constant="false"/></listOfParameters>
<listOfInitialAssignments><initialAssignment symbol="B">{math("2 * A")}</initialAssignment></listOfInitialAssignments>
<listOfRules><assignmentRule variable="twice">{math("2 * B")}</assignmentRule>{rule}</listOfRules>
<listOfReactions>
<reaction id="convert">
<listOfReactants><speciesReference species="A"/><speciesReference species="Source"/></listOfReactants>
<listOfProducts><speciesReference species="B" stoichiometry="2"/></listOfProducts>
<kineticLaw>{math(law)}
<listOfLocalParameters><localParameter id="k" value="7"/></listOfLocalParameters></kineticLaw></reaction>
<reaction id="lose"><listOfReactants><speciesReference species="B"/></listOfReactants>
<kineticLaw>{math("decay * twice")}</kineticLaw></reaction>
</listOfReactions>{extra}</model></sbml>"""


def event(trigger, variable="B", value="0", extra="", initially="true"):
    assignment = f'<eventAssignment variable="{variable}">{math(value)}</eventAssignment>'
    return f"""<listOfEvents><event id="dose"><trigger initialValue="{initially}">{math(trigger)}</trigger>{extra}
<listOfEventAssignments>{assignment}</listOfEventAssignments></event></listOfEvents>"""


@pytest.mark.slow
def test_events_time_and_piecewise(tmp_path):
    def mean(law, times, *trigger, **options):
        model = small(tmp_path, law, amounts(B=0), ">B", rest=event(*trigger, **options) if trigger else "")
        return simulate(0, model, {}, times, 4000)["B"].mean(axis=0)

    assert mean("piecewise(N, time < 1, 0, time < 2, 2*time)", [0, 1.5, 3]) == pytest.approx([0, 100, 105], abs=0.7)
    assert mean("N", [0, 1, 2], "time >= 1", "N", "N/4") == pytest.approx([0, 100, 125], abs=0.7)
    assert mean("N", [0, 1, 1.5], "1 <= time", "B", "7") == pytest.approx([0, 7, 57], abs=0.5)
    assert mean("0*N", [0, 1], "B < 1", "B", "4", initially="false").tolist() == [4, 4]


def test_the_features_translate(tmp_path):
    (tmp_path / "m.xml").write_text(document())
    model = load_model(tmp_path / "m.xml")
    rates = [evaluate(reaction.rate, {**model.constants, "A": 8.0, "B": 3.0}) for reaction in model.reactions]
    assert rates == pytest.approx([4 * 7 * 4 / 5 * 3, 3])
    assert (model.reactions[0].reactants, model.reactions[0].products) == ((("A", 1),), (("B", 2),))
    paths = simulate(0, model, {}, [0, 1], paths=5)
    assert [paths[name][0, 0] for name in ("A", "B", "Source", "twice")] == [10, 5, 3, 10]
    assert np.array_equal(paths["twice"], 2 * paths["B"])


def test_a_toml_file_gives_priors_to_some_parameters(tmp_path):
    (tmp_path / "m.xml").write_text(document())
    (tmp_path / "m.toml").write_text('sbml = "m.xml"\n[priors]\nconvert_k = "LogNormal(0, 1)"\n[initial]\nA = 30')
    model = load_model(tmp_path / "m.toml")
    assert (model.parameters, model.constants["decay"], model.initial["A"].value) == (("convert_k",), 0.5, 30)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (document(extra=event("time > 1", extra=f"<delay>{math('2')}</delay>")), "delay of event 'dose'"),
        (document(extra=event("time > B")), "trigger of event 'dose'"),
        (document(extra=event("B > 3", "decay")), "assignment to 'decay' in event 'dose'"),
        (document(rule=f'<rateRule variable="decay">{math("1")}</rateRule>'), "rate rule for 'decay'"),
        (document(rule=f"<algebraicRule>{math('decay - 1')}</algebraicRule>"), "algebraic rule"),
        (document("delay(A, 2)"), "delay in reaction 'convert'"),
        (document("k * A - B"), "reaction 'convert' goes negative"),
        (document("tan(A)"), "function 'tan'"),
        (document()[:900], "not valid XML"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "entities"),
        ("<a>" * 300 + "</a>" * 300, "nested"),
        ("<html></html>", "SBML"),
    ],
    ids=lambda value: value[:25],
)
def test_what_cannot_be_simulated_is_refused_by_name(tmp_path, text, message):
    (tmp_path / "m.xml").write_text(text)
    with pytest.raises(InputError, match=message):
        load_model(tmp_path / "m.xml")


@needs_shared
@pytest.mark.parametrize("case", ["00002", "00011", "00019", "00024", "00034", "00028", "00033"])
@pytest.mark.slow
def test_a_subset_of_the_stochastic_test_suite(case):
    assert dsmts.judge(SHARED / "data" / "dsmts" / case).passed


@needs_shared
@pytest.mark.parametrize("name", ["BIOMD0000000012", "smfsb-ch06-lv", "smfsb-ch07-dimer-stoch"])
@pytest.mark.slow
def test_published_models_simulate(name):
    paths = simulate(0, load_model(SHARED / "data" / "sbml" / f"{name}.xml"), {}, [0, 1, 2], paths=20)
    assert paths.events > 100 and not paths.capped


def small(tmp_path, law, species, reaction, size=1, attributes="", rest="", reversible="false", parameters=None):
    """One compartment `c`, and one reaction."""
    declared = "".join(f'<species id="{name}" compartment="c" {given}/>' for name, given in species.items())
    values = "".join(f'<parameter id="{name}" value="{value}"/>' for name, value in (parameters or {"N": 100}).items())
    sides = "".join(
        f"<listOf{kind}>" + "".join(f'<speciesReference species="{name}"/>' for name in names) + f"</listOf{kind}>"
        for kind, names in zip(("Reactants", "Products"), reaction.split(">"))
        if names
    )
    (tmp_path / "m.xml").write_text(
        f"""<sbml xmlns="http://www.sbml.org/sbml/level3/version1/core" level="3" version="1"><model {attributes}>
<listOfCompartments><compartment id="c" size="{size}" spatialDimensions="3"/></listOfCompartments>
<listOfSpecies>{declared}</listOfSpecies><listOfParameters>{values}</listOfParameters>{rest}
<listOfReactions><reaction id="r" reversible="{reversible}">{sides}<kineticLaw>{math(law)}</kineticLaw></reaction>
</listOfReactions></model></sbml>"""
    )
    return load_model(tmp_path / "m.xml")


def amounts(**counts):
    return {name: f'initialAmount="{count}" hasOnlySubstanceUnits="true"' for name, count in counts.items()}


def test_a_net_rate_is_split_or_refused(tmp_path):
    with pytest.warns(JaxsmcWarning, match="split in two"):
        source = small(tmp_path, "10 - A", amounts(A=0), ">A", reversible="true")
    assert simulate(0, source, {}, [0, 1], 20_000)["A"][:, 1].var() == pytest.approx(6.32, rel=0.05)
    with warns("split in two"):
        enzyme = small(tmp_path, "c * 4 * (A - B / 2) / (1 + A + B)", amounts(A=5, B=0), "A>B", reversible="true")
    assert [evaluate(reaction.rate, {"c": 1, "A": 3, "B": 4}) for reaction in enzyme.reactions] == [1.5, 1]
    with pytest.raises(InputError, match="goes negative"):
        small(tmp_path, "10 - A - A^2", amounts(A=0), ">A", reversible="true")
    assert len(small(tmp_path, "N - A", amounts(A=0), ">A").reactions) == 1


def test_moles_become_molecules(tmp_path):
    species = {"A": 'initialConcentration="5e-7" hasOnlySubstanceUnits="false"'}
    with pytest.warns(JaxsmcWarning, match="in moles"):
        model = small(tmp_path, "c * 0.5 * A", species, "A>", 1e-15, 'substanceUnits="mole"')
    assert simulate(0, model, {}, [0, 2], 2000)["A"].mean(axis=0) == pytest.approx([301, 301 / np.e], rel=0.01)
    with pytest.raises(InputError, match="5e-22 is not a count"):
        small(tmp_path, "c * 0.5 * A", species, "A>", 1e-15, 'substanceUnits="item"')


def test_a_tiny_volume(tmp_path):
    species = dict.fromkeys("AB", 'initialAmount="100" hasOnlySubstanceUnits="false"')
    model = small(tmp_path, "c * k * A * B", species, "AB>", 1e-18, parameters={"k": 1e-21})
    assert simulate(0, model, {}, [0, 20], 2000)["A"][:, 1].mean() == pytest.approx(33.2, abs=0.5)


def test_initial_assignments_follow_a_count_that_is_set(tmp_path):
    def assigned(symbol, formula):
        assignment = f'<initialAssignment symbol="{symbol}">{math(formula)}</initialAssignment>'
        return small(
            tmp_path,
            "0*S*I*N",
            amounts(S=5, I=1),
            "S>I",
            rest=f"<listOfInitialAssignments>{assignment}</listOfInitialAssignments>",
        )

    assert simulate(0, assigned("S", "N - I"), {"I": 30}, [0])["S"] == 70
    assigned("N", "S + I")
    (tmp_path / "m.toml").write_text('sbml = "m.xml"\nreport = ["N"]\n[initial]\nS = 8')
    assert [simulate(0, load_model(tmp_path / "m.toml"), given, [0])["N"] for given in ({}, {"I": 30})] == [9, 38]


def test_a_rational_stoichiometry_is_refused(tmp_path):
    half = '<math xmlns="http://www.w3.org/1998/Math/MathML"><cn type="rational">1<sep/>2</cn></math>'
    (tmp_path / "m.xml").write_text(
        f"""<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model>
<listOfCompartments><compartment id="c"/></listOfCompartments>
<listOfSpecies><species id="B" compartment="c" initialAmount="0"/></listOfSpecies>
<listOfReactions><reaction id="r"><listOfProducts><speciesReference species="B">
<stoichiometryMath>{half}</stoichiometryMath></speciesReference></listOfProducts>
<kineticLaw>{math("1")}</kineticLaw></reaction></listOfReactions></model></sbml>"""
    )
    with pytest.raises(InputError, match="stoichiometry of 'B'"):
        load_model(tmp_path / "m.xml")


def test_the_amounts_are_those_at_time_zero(tmp_path):
    (tmp_path / "m.xml").write_text(document(law="0"))
    left = simulate(0, load_model(tmp_path / "m.xml"), {}, [1], 4000)["B"][:, 0]
    assert abs(left.mean() - 5 * np.exp(-1)) < 4 * left.std() / np.sqrt(4000)


def test_a_local_parameter_does_not_capture_a_species_reference(tmp_path):
    text = document().replace('<speciesReference species="B" s', '<speciesReference id="n" species="B" s')
    text = text.replace('<localParameter id="k" value="7"/>', '<localParameter id="n" value="7"/>')
    (tmp_path / "m.xml").write_text(text.replace(math("2 * A"), math("10 * n")))
    model = load_model(tmp_path / "m.xml")
    assert model.constants["convert_n"] == 7 and simulate(0, model, {}, [0])["B"].item() == 20
