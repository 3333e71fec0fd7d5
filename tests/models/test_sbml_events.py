"""SBML's events and scopes: the specification's result, or a refusal by name."""

import numpy as np
import pytest

from jaxsmc import InputError, load_model, simulate
from jaxsmc.models.evaluation import evaluate
from tests.common import SHARED, needs_shared
from tests.models.test_sbml import amounts, math, small


def event(trigger, initially="true", persistent="true", from_trigger="true", **changes):
    body = "".join(
        f'<eventAssignment variable="{name}">{math(formula)}</eventAssignment>' for name, formula in changes.items()
    )
    return (
        f'<event useValuesFromTriggerTime="{from_trigger}"><trigger initialValue="{initially}" '
        f'persistent="{persistent}">{math(trigger)}</trigger><listOfEventAssignments>{body}</listOfEventAssignments></event>'
    )


def with_events(folder, *events, species=None, law="0*A*B*C"):
    rest = f"<listOfEvents>{''.join(events)}</listOfEvents>"
    return small(folder, law, amounts(A=1, B=2, C=0) | (species or {}), "ABC>", rest=rest, parameters={"T": 1, "N": 2})


@pytest.mark.parametrize(
    ("events", "counts"),
    [
        ([event("time > 1", A="7")], ["120", "120", "720", "720"]),
        ([event("time >= 0", A="7")], ["120"] * 4),
        ([event("time >= 0", "false", A="7")], ["720"] * 4),
        ([event("time >= T", C="C + 1", T="T + N")], ["120", "121", "121", "122"]),
        ([event("time >= T + N", A="5")], ["120", "120", "120", "520"]),
        ([event("time >= 1", A="B"), event("time >= 1", B="A")], ["120", "210", "210", "210"]),
        ([event("time >= 1", A="4"), event("time >= 1", from_trigger="false", C="B")], ["120", "422", "422", "422"]),
        ([event("B > 5", C="9"), event("A > 5", B="6"), event("time >= 2", A="6")], ["120", "120", "669", "669"]),
    ],
    ids=["strictly", "already", "at once", "repeats", "parameters", "swap", "later values", "chain"],
)
@pytest.mark.slow
def test_events_give_the_specification_s_counts(tmp_path, events, counts):
    paths = simulate(0, with_events(tmp_path, *events), {}, [0, 1, 2, 3])
    assert ["".join(f"{paths[name][0, row]:.0f}" for name in "ABC") for row in range(4)] == counts


def test_an_event_s_time_follows_its_parameter(tmp_path):
    paths = simulate(0, with_events(tmp_path, event("time >= T", A="7")), {"T": 2.5}, [0, 2, 3])
    assert paths["A"][0].tolist() == [1, 1, 7]


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "times", "counts"),
    [
        ("time_gt_0", [0, 1], {"X": [0, 100]}),
        ("repeat_dose", [5, 10, 15, 20], {"X": [10, 20, 30, 40]}),
        ("same_time", [5], {"X": [2], "Y": [1]}),
        ("not_persistent", [1, 2], {"X": [0, 0], "Y": [1, 1]}),
    ],
)
def test_the_published_event_files(name, times, counts):
    paths = simulate(0, load_model(SHARED / "inputs" / f"{name}.xml"), {}, times)
    assert {species: paths[species][0].tolist() for species in counts} == counts


@pytest.mark.parametrize(
    ("events", "message"),
    [
        ([event("time >= T", T="2*T")], "time of event"),
        ([event("A > 3", B="C"), event("A > 4", C="B")], "each read what the other sets"),
        ([event("time >= 1", c="2")], "assignment to 'c'"),
    ],
)
def test_other_events_are_refused_by_name(tmp_path, events, message):
    with pytest.raises(InputError, match=message):
        with_events(tmp_path, *events)


def test_a_boundary_species_keeps_its_amount_as_its_compartment_grows(tmp_path):
    source = {"S": 'initialConcentration="300" hasOnlySubstanceUnits="false" boundaryCondition="true"'}
    rule = f'<listOfRules><assignmentRule variable="c">{math("1 + time")}</assignmentRule></listOfRules>'
    model = small(tmp_path, "S", amounts(A=0) | source, ">A", rest=rule)
    assert simulate(0, model, {}, [0, 3], 400)["A"][:, 1].mean() == pytest.approx(300 * np.log(4), abs=4.1)


@pytest.mark.parametrize("name", ["N", "A", "c"])
def test_a_local_parameter_shadows_any_name(tmp_path, name):
    small(tmp_path, name, amounts(A=5), ">A")
    local = f'<listOfLocalParameters><localParameter id="{name}" value="7"/></listOfLocalParameters></kineticLaw>'
    (tmp_path / "m.xml").write_text((tmp_path / "m.xml").read_text().replace("</kineticLaw>", local))
    model = load_model(tmp_path / "m.xml")
    assert evaluate(model.reactions[0].rate, {**model.constants, "A": 5.0}) == 7


def test_an_unknown_package_is_refused_only_if_required(tmp_path):
    small(tmp_path, "N", amounts(A=5), ">A")
    text = (tmp_path / "m.xml").read_text()
    package = 'xmlns:odd="http://www.sbml.org/sbml/level3/version1/odd/version1" odd:required="{}" level="3"'
    (tmp_path / "m.xml").write_text(text.replace('level="3"', package.format("false")))
    assert len(load_model(tmp_path / "m.xml").reactions) == 1
    (tmp_path / "m.xml").write_text(text.replace('level="3"', package.format("true")))
    with pytest.raises(InputError, match="odd"):
        load_model(tmp_path / "m.xml")
