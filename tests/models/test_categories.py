"""A data column of levels picks each row's member; and a number in an index has one meaning."""

import numpy as np
import pytest

import jaxsmc
from jaxsmc import InputError, Model
from jaxsmc.problem.binding import bind, tables_from
from tests.common import warns

HABITS = ["never", "former", "current"]


def rates(rate, cells, column="smoke", levels=HABITS, **more):
    """The one individual's total rate of falling ill, in each of three intervals."""
    entries = {"groups": {"smoke": levels}, "constants": {"h[smoke]": [0.1, 0.2, 0.4]}} | more
    model = Model(f"well -> ill; ({rate})*well", observe={"state": "which(well, ill)"}, **entries)
    table = {"time": [0, 1, 2, 3], "state": [1] * 4} | ({column: [*cells, cells[-1]]} if cells else {})
    problem = bind(model, tables_from(model, table))
    start = problem.intervals[0].known_start[None]
    return [
        problem.system.propensities(np.empty((1, 0)), interval.fixed, start).sum() for interval in problem.intervals
    ]


@pytest.mark.parametrize(
    ("levels", "cells"),
    [
        (HABITS, ["current", "Never", "former"]),
        (["0", "1", "2"], [2, 0, 1]),
        (["0", "1", "2+"], ["2+", "0", "1"]),
        (["<5", "5-9", ">9"], [">9", "<5", "5-9"]),
        (["none", "mild", "severe"], ["severe", "none", "mild"]),
        (3, [3, 1, 2]),
    ],
)
@pytest.mark.parametrize("column", ["smoke", "habit"])
def test_a_column_picks_its_row_s_level(levels, cells, column):
    assert rates(f"h[{column}]", cells, column, levels) == pytest.approx([0.4, 0.1, 0.2])


def test_an_empty_cell_keeps_the_level_above():
    assert rates("h[smoke]", ["former", None, "never"]) == pytest.approx([0.2, 0.2, 0.1])


@pytest.mark.parametrize("column", ["smoke", "habit"])
def test_a_column_may_be_compared_with_a_level(column):
    assert rates(f"1 + ({column} == 'never')", HABITS, column) == [2, 1, 1]


def test_a_column_of_numbered_levels_keeps_its_numbers():
    assert rates("h[smoke]*smoke", [10, 0, 40], levels=[0, 10, 40]) == pytest.approx([2, 0, 16])


def test_a_derived_name_may_pick_too():
    assert rates("own", HABITS, derived={"own": "2*h[smoke]"}) == pytest.approx([0.2, 0.4, 0.8])


@pytest.mark.slow
def test_with_no_such_column_the_line_is_repeated():
    assert rates("h[smoke]", None) == pytest.approx([0.7] * 3)
    model = Model("-> X; h[smoke]", groups={"smoke": HABITS}, constants={"h[smoke]": [0, 0, 50]}, initial={"X": 0})
    with warns("no column 'smoke'"):
        assert jaxsmc.simulate(0, model, {}, [0, 1])["X"][0, 1] > 20
    assert jaxsmc.simulate(0, model, {"smoke": "former"}, [0, 1])["X"][0, 1] == 0


@pytest.mark.parametrize(
    ("rate", "cells", "message"),
    [
        ("h[smoke]", ["never", "fromer", "never"], "row 2, column 'smoke': 'fromer' is not a level.*'former'"),
        ("h[smoker]", None, "the index 'smoker' is free.*'smoke'"),
        ("well[j]", None, "the index 'j' is free"),
    ],
)
def test_mistakes(rate, cells, message):
    with pytest.raises(InputError, match=message):
        rates(rate, cells)


def test_an_observed_column_may_read_the_species_of_its_row_s_place():
    model = Model(
        "X[town] -> ; 0",
        groups={"town": ["port", "hill"]},
        initial={"X[town]": [3, 8]},
        start=0,
        observe={"y": "X[site]"},
    )
    table = {"time": [1, 2], "site": ["hill", "port"]}
    assert jaxsmc.log_likelihood(0, model, table | {"y": [8, 3]}, {}, likelihood="master-equation") == 0


def test_a_number_that_is_a_level_and_another_position_is_refused():
    def first(index, levels):
        entries = {"r[age]": [10, 100, 1000], "first": f"r[{index}]"}
        return Model("-> X[age]; r[age]", groups={"age": levels}, constants=entries).constants["first"]

    assert (first("'1'", [0, 1, 2]), first(0, [0, 1, 2]), first(1, [5, 6, 7]), first(6, [5, 6, 7])) == (
        100,
        10,
        10,
        100,
    )
    with pytest.raises(InputError, match="level '1' of age, or its position 1, which is '0'"):
        first(1, [0, 1, 2])


@pytest.mark.parametrize("level", ["none", "NA"])
def test_a_level_named_like_an_empty_cell_is_read_even_where_it_stands_alone(level):
    entries = {"groups": {"kind": [level, "high"]}, "constants": {"h[kind]": [0, 2]}, "initial": {"A": 0}, "start": 0}
    model = jaxsmc.Model("-> A; k*h[kind]", priors={"k": "Gamma(5, 1)"}, **entries)
    (table,) = tables_from(model, {"time": [0, 1], "A": [0, 0], "kind": [level, level]})
    assert table["kind"].tolist() == [1, 1] == tables_from(model, table)[0]["kind"].tolist()
