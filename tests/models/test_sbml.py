import numpy as np
import pytest

from benchmarks import dsmts
from jaxsmc import InputError, load_model, simulate
from jaxsmc.models.evaluation import evaluate
from tests.common import SHARED, needs_shared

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


def test_the_features_translate(tmp_path):
    (tmp_path / "m.xml").write_text(document())
    model = load_model(tmp_path / "m.xml")
    rates = [evaluate(one.rate, {**model.constants, "A": 8.0, "B": 3.0}) for one in model.reactions]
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
        (
            document(
                extra=f'<listOfEvents><event id="dose"><trigger>{math("time > 1")}</trigger></event></listOfEvents>'
            ),
            "event 'dose'",
        ),
        (document(rule=f'<rateRule variable="decay">{math("1")}</rateRule>'), "rate rule for 'decay'"),
        (document(rule=f"<algebraicRule>{math('decay - 1')}</algebraicRule>"), "algebraic rule"),
        (document("delay(A, 2)"), "delay in reaction 'convert'"),
        (document("A * time"), "time in reaction 'convert'"),
        (document("k * A - B"), "reaction 'convert' goes negative"),
        (document("sin(A)"), "function 'sin'"),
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
@pytest.mark.parametrize("case", ["00002", "00011", "00019", "00024", "00034", "00028"])
def test_a_subset_of_the_stochastic_test_suite(case):
    assert dsmts.judge(SHARED / "data" / "dsmts" / case).passed


@needs_shared
@pytest.mark.parametrize("name", ["BIOMD0000000012", "smfsb-ch06-lv", "smfsb-ch07-dimer-stoch"])
def test_published_models_simulate(name):
    paths = simulate(0, load_model(SHARED / "data" / "sbml" / f"{name}.xml"), {}, [0, 1, 2], paths=20)
    assert paths.events > 100 and not paths.capped
