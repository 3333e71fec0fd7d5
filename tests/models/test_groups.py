"""What a model with groups means, and how its mistakes are reported."""

import numpy as np
import pandas as pd
import pytest

from jaxsmc import InputError, Model, load_model, simulate
from jaxsmc.models.evaluation import evaluate

AGES = ["0-4", "5-9", "75+"]
CONTACTS = [[3.0, 1.0, 0.5], [2.0, 4.0, 0.0], [0.25, 0.0, 1.5]]
SPREAD = "infection: S[age] -> I[age]; S[age]*sum(C[age, j]*I[j]/people[j] for j in age)"


def by_age(reactions=SPREAD, **changes):
    constants = {"C[age, age]": CONTACTS, "people[age]": [10, 20, 40]}
    return Model(reactions, **{"groups": {"age": AGES}, "constants": constants} | changes)


def rates(model, **counts):
    names = dict(model.constants)
    for family, values in counts.items():
        names |= dict(zip(model.members[family].flat, np.ravel(values)))
    return [float(evaluate(reaction.rate, names)) for reaction in model.reactions]


def moves(model):
    return [(*dict(reaction.reactants), *dict(reaction.products)) for reaction in model.reactions]


def test_a_line_is_repeated_for_each_level():
    susceptible, infective = np.array([5, 6, 7]), np.array([1, 2, 3])
    assert rates(by_age(), S=susceptible, I=infective) == pytest.approx(
        susceptible * (CONTACTS @ (infective / [10, 20, 40]))
    )


def test_a_line_is_left_out_where_its_index_falls_off_the_end():
    model = by_age(["S[age] -> S[age + 1]; 1", "S['75+'] -> ; 1", "-> S[1]; 1"])
    assert moves(model) == [("S[0-4]", "S[5-9]"), ("S[5-9]", "S[75+]"), ("S[75+]",), ("S[0-4]",)]


def test_for_brings_another_index():
    model = Model(
        "X[town] -> X[to]; flow[town, to]*X[town]; for to in town",
        groups={"town": ["Leeds", "Hull"]},
        constants={"flow[town, town]": [[0, 2], [1, 0]]},
    )
    found = dict(zip(moves(model), rates(model, X=[10, 100])))
    assert (found["X[Leeds]", "X[Hull]"], found["X[Hull]", "X[Leeds]"]) == (20, 100)


def test_several_indexes_and_totals():
    model = Model(
        [
            "-> Y; sum(X)",
            "-> Y; sum(a*X[a, t] for a in age for t in town)",
            "X[age, town] -> ; sum(X[age, t] for t in town)",
        ],
        groups={"age": 2, "town": 3},
    )
    assert rates(model, X=[[1, 2, 3], [4, 5, 6]]) == [21, 6 + 2 * 15, 6, 6, 6, 15, 15, 15]


def test_the_more_specific_entry_wins_in_any_order():
    entries = {"I['5-9']": 3, "I[age]": 1, "S[age]": "people[age] - I[age]"}
    for initial in (entries, dict(reversed(entries.items()))):
        paths = simulate(0, by_age(initial=initial), {}, [0], 2)
        assert paths["I"].shape == (2, 1, 3)
        assert (paths["I"][0, 0].tolist(), paths["S[5-9]"][0, 0]) == ([1, 3, 1], 17)


def test_an_indexed_prior_is_an_unknown_for_each_level_and_a_plain_one_is_shared():
    line = "X[age] -> ; rho[age]*X[age]"
    assert by_age(line, priors={"rho[age]": "Beta(2, 2)"}).parameters == ("rho[0-4]", "rho[5-9]", "rho[75+]")
    assert by_age(line, priors={"rho": "Beta(2, 2)"}).parameters == ("rho",)


@pytest.mark.parametrize(
    "given",
    [{"k": [0, 1e9, 0]}, {"k[age]": "0,1e9,0"}, {"k": 0, "k[5-9]": 1e9}, {"k": {"75+": 0, "5-9": 1e9, "0-4": 0}}],
)
def test_values_are_given_by_name_or_by_level(given):
    model = by_age("X[age] -> ; k[age]*X[age]", priors={"k[age]": "Gamma(1, 1)"}, initial={"X": 4})
    assert simulate(0, model, given, [0, 1])["X"][0, 1].tolist() == [4, 0, 4]


def test_a_model_s_own_names_win():
    model = Model(["sum -> ; sum*for", "-> in; 2"], constants={"for": 3})
    assert float(evaluate(model.reactions[0].rate, {"sum": 2, "for": 3})) == 6


@pytest.mark.parametrize(
    "contacts",
    [
        np.array(CONTACTS),
        pd.DataFrame(CONTACTS, index=AGES, columns=AGES).iloc[[2, 0, 1], [1, 2, 0]],
        pd.DataFrame(CONTACTS, columns=AGES),
    ],
)
def test_arrays_and_frames_serve_as_files(contacts):
    people = pd.DataFrame({"age": AGES, "people": [10, 20, 40]})
    assert by_age(groups={"age": people}, constants={"C[age, age]": contacts}).constants == by_age().constants


def write_model(folder, people="age,people\n0-4,10\n5-9,20\n75+,40\n", contacts=None, extra=""):
    (folder / "people.csv").write_text(people)
    (folder / "contacts.csv").write_text(contacts or ",75+,0-4,5-9\n5-9,0,2,4\n0-4,0.5,3,1\n75+,1.5,0.25,0\n")
    (folder / "model.toml").write_text(
        f'reactions = "{SPREAD}"\n[groups]\nage = "people.csv"\n[constants]\n"C[age, age]" = "contacts.csv"\n{extra}'
    )
    return folder / "model.toml"


def test_files_are_found_beside_the_model_and_matched_by_name(tmp_path):
    assert load_model(write_model(tmp_path)).constants == by_age().constants


def test_an_entry_replaces_a_group_file_s_column(tmp_path):
    model = load_model(write_model(tmp_path, extra="[priors]\n\"people['5-9']\" = 'Gamma(20, 1)'"))
    assert (model.parameters, model.constants["people[0-4]"]) == (("people[5-9]",), 10)


def test_levels_that_look_like_numbers_dates_or_formulas_stay_text(tmp_path):
    levels = ["01", "1", "1-4", "75+", "1e3", "=2"]
    (tmp_path / "age.csv").write_text("\n".join(["age", *levels]))
    assert Model("X[age] -> ; 1", groups={"age": tmp_path / "age.csv"}).groups["age"] == tuple(levels)


@pytest.mark.parametrize(
    ("reaction", "message"),
    [
        ("S['5-8'] -> ; 1", r"line 2: '5-8' is not a level of age.*5-9"),
        ("S[age] -> S[to]; 1", "line 2: the index 'to' is free.*for to in GROUP"),
        ("S[age] -> ; S", r"line 2: 'S' has a member for each age. Write S\[age\], or sum\(S\)"),
        ("S[age] -> ; C[age]", r"line 2: 'C\[age\]' is C\[age,age\] elsewhere"),
        ("S[4] -> ; 1", "line 2: age has no position 4"),
        ("S[age] -> ; sum(I[j] for j in ages)", "line 2: 'ages' is not a group.*age"),
    ],
)
def test_a_mistake_names_its_line_and_the_remedy(reaction, message):
    with pytest.raises(InputError, match=message):
        by_age([SPREAD, reaction])


@pytest.mark.parametrize(
    ("contacts", "message"),
    [
        (",0-4,5-9\n0-4,1,1\n5-9,1,1\n75+,1,1\n", "across the top: the level '75\\+' of age is missing"),
        (",0-4,5-9,75+\n0-4,1,1,1\n5-9,1,1,1\n80+,1,1,1\n", "down the side: '80\\+' is not a level of age"),
        (",0-4,5-9,75+\n0-4,1,1,1\n5-9,1,,1\n75+,1,1,1\n", "row 3, column '5-9'.*not a number"),
    ],
)
def test_a_bad_matrix_is_refused(contacts, message, tmp_path):
    with pytest.raises(InputError, match=message):
        load_model(write_model(tmp_path, contacts=contacts))


def test_a_list_of_the_wrong_shape_is_refused():
    with pytest.raises(InputError, match="there are 2 × 2 values. Give 3 × 3"):
        by_age(constants={"C[age, age]": [[1, 2], [3, 4]], "people[age]": 1})


@pytest.mark.parametrize(
    ("reactions", "levels", "message"),
    [
        ("X[g] -> ; 1", 10**9, "from 1 to 2,000"),
        ("X[g] -> Y[g]; 1", 1001, "2,002 species; the limit is 2,000"),
        ("X[g] -> X[to]; 1; for to in g", 2000, "the limit"),
        ("X[g] -> ; sum(X[g]*X[j] for j in g)", 2000, "terms, which is the limit"),
    ],
)
def test_a_model_past_a_limit_is_refused(reactions, levels, message):
    with pytest.raises(InputError, match=message):
        Model(reactions, groups={"g": levels})


def test_reactions_that_share_a_label_are_counted_together():
    model = Model(["go: A -> ; 1e9*A", "go: B -> ; 1e9*B"], initial={"A": 2, "B": 3}, observe={"y": "count(go)"})
    assert simulate(0, model, {}, [0, 1], observe=True).observed["y"][0, 1] == 5


@pytest.mark.parametrize(
    ("event", "after"),
    [
        ("X[age] -> X[age + 1]; X[age]", [0, 1, 110]),
        ("X[age + 1] -> X[age]; X[age + 1]", [11, 100, 0]),
        ("X[age] = X[4 - age]", [100, 10, 1]),
        ("X[age] + D -> ; min(X[age], D)", [0, 6, 100]),
    ],
)
@pytest.mark.slow
def test_an_event_moves_a_head_by_one_level_and_shares_a_stock_in_the_levels_order(event, after):
    model = Model(
        "X[age] + D -> ; 0", groups={"age": 3}, initial={"X[age]": [1, 10, 100], "D": 5}, events=f"at 1: {event}"
    )
    assert simulate(0, model, {}, [0, 1])["X"][0, 1].tolist() == after


PAIRS = [[0, 70], [15, 0]]


@pytest.mark.parametrize(
    ("text", "levels"),
    [
        ("0,70\n15,0\n", ["port", "hill"]),
        ("0,70\n15,0\n", 2),
        ("Trips a day\n\n0,0;70,0\n15,0;0,0\n", ["port", "hill"]),
        ("0 70\n15 0\n", ["port", "hill"]),
        (",0,1\n0,0,70\n1,15,0\n", ["port", "hill"]),
        ('"","V1","V2"\n"1",0,70\n"2",15,0\n', ["port", "hill"]),
        ("V1,V2\n0,70\n15,0\n", ["port", "hill"]),
        (",2,1\n2,0,15\n1,70,0\n", 2),
        ("ori,dest,amount\nhill,port,15\nport,hill,70\n", ["port", "hill"]),
        ("hill,port,15\nport,hill,70\n", ["port", "hill"]),
        (",from,to,n\n0,hill,port,15\n1,port,hill,70\n", ["port", "hill"]),
        ("from,to,km,F\n2,1,9,15\n1,2,9,70\n", 2),
        ("from,to,trips,note\nhill,port,15,new\nport,hill,70,old\n", ["port", "hill"]),
        ("town,other,F\nhill,port,15\nport,hill,70\nport,port,0\n", ["port", "hill"]),
    ],
)
def test_a_matrix_with_no_labels_or_as_pairs(text, levels, tmp_path):
    (tmp_path / "m.csv").write_text(text)
    model = Model("-> X[town]; F[town, 1]", groups={"town": levels}, constants={"F[town, town]": tmp_path / "m.csv"})
    assert model.description()["constants"]["F[town, town]"] == PAIRS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,70,1\n15,0,1\n", "or else give just 2 × 2 numbers"),
        ("harbour,mount\n0,70\n15,0\n", "found no table that names town"),
        ("n,to,from\n70,hill,port\n15,port,hill\n", "'to' stands before 'from'"),
        ("a,b,n\nport,hill,NA\nhill,port,3\nhill,hill,0\n", "row 2, column 'n'"),
        ("a,b,n\nport,hill,70\nport,hill,3\n", "2 rows for port, hill"),
        ("a,b,n\nport,hill,70\nhill,port,3\nport,hil,3\n", "'hil' is not a level"),
    ],
)
def test_a_matrix_that_is_in_doubt_is_refused(text, message, tmp_path):
    (tmp_path / "m.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        Model(
            "-> X[town]; F[town, 1]", groups={"town": ["port", "hill"]}, constants={"F[town, town]": tmp_path / "m.csv"}
        )
