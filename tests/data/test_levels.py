"""Tables by level, long and wide."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

from jaxsmc import InputError, Model
from jaxsmc.problem.binding import tables_from

AGES = ["0-4", "5-9", "01"]
CASES = [[1, 2, 3], [4, np.nan, 6]]


def model(**changes):
    entries = {"groups": {"age": AGES}, "initial": {"X": 5}, "observe": {"cases[age]": "Poisson(X[age])"}, "start": 0}
    return Model(changes.pop("reactions", "X[age] -> ; X[age]"), **entries | changes)


def read(source, name="cases", **changes):
    (table,) = tables_from(model(**changes), source)
    return np.column_stack([table[f"{name}[{level}]"] for level in AGES])


def saved(folder, text):
    (folder / "data.csv").write_text(text)
    return folder / "data.csv"


@pytest.mark.parametrize(
    "text",
    [
        "time,age,cases\n1,0-4,1\n1,5-9,2\n1,01,3\n2,0-4,4\n2,5-9,\n2,01,6\n",
        "Age,time,cases\n01,1,3\n01,2,6\n5-9,1,2\n0-4,1,1\n0-4,2,4\n",
        "date,age,cases\n2020-01-01,0-4,1\n2020-01-01,5-9,2\n2020-01-01,01,3\n2020-01-02,0-4,4\n2020-01-02,01,6\n",
        "time,cases[0-4],cases[5-9],cases[01]\n1,1,2,3\n2,4,,6\n",
        "time,cases_01,cases_0-4,cases_5-9\n1,3,1,2\n2,6,4,\n",
        "time,0-4,5-9,01\n1,1,2,3\n2,4,,6\n",
    ],
)
def test_every_layout_gives_the_same_table(text, tmp_path):
    np.testing.assert_array_equal(read(saved(tmp_path, text)), CASES)


def test_frames_and_dicts():
    long = {"time": [1, 1, 1, 2, 2], "age": [*AGES, "0-4", "01"], "cases": [1, 2, 3, 4, 6]}
    for source in (long, pd.DataFrame(long), pd.DataFrame(CASES, columns=AGES).assign(time=[1, 2])):
        np.testing.assert_array_equal(read(source), CASES)


def test_a_level_that_a_spreadsheet_turned_into_a_date_or_a_number(tmp_path):
    book = openpyxl.Workbook()
    for row in (["time", "age", "cases"], [1, "0-4", 1], [1, datetime.date(2024, 5, 9), 2], [1, 1, 3]):
        book.active.append(row)
    book.save(tmp_path / "data.xlsx")
    assert read(tmp_path / "data.xlsx").tolist() == [[1, 2, 3]]


def test_covariates_come_the_same_way(tmp_path):
    source = saved(tmp_path, "time,age,cases,c,rain\n1,0-4,1,0.1,7\n1,5-9,2,0.2,7\n1,01,3,0.3,7\n")
    assert read(source, "c", reactions="X[age] -> ; rain*c[age]*X[age]").tolist() == [[0.1, 0.2, 0.3]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,age,cases\n1,0-4,1\n1,5-9,2\n", "no row has the level '01' of age. Add its rows"),
        ("time,age,cases\n1,0-4,1\n1,5-8,2\n1,01,3\n", "row 3.*'5-8' is not a level of age"),
        ("time,age,cases\n1,0-4,1\n1,5-9,2\n1,01,3\n2,,3\n", "row 5.*has no level"),
        ("time,cases\n1,6\n", "has a value for each age. Add a column 'age'"),
        ("time,cases[0-4],cases[5-8],cases[01]\n1,1,2,3\n", "'5-8' is not a level of age"),
        ("time,cases[0-4],cases_0-4,cases[5-9],cases[01]\n1,1,1,2,3\n", r"two columns stand for cases\[0-4\]"),
    ],
)
def test_mistakes(text, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read(saved(tmp_path, text))


@pytest.mark.parametrize(
    ("name", "totals"), [("00+", (1, 1)), ("0-99", (1, 1)), ("Insgesamt", (6, 10)), ("US", (6, 11))]
)
def test_a_row_for_all_the_levels_is_left_out_by_its_name_or_its_sum(name, totals, tmp_path):
    rows = f"1,{name},{totals[0]}\n1,0-4,1\n1,5-9,2\n1,01,3\n2,{name},{totals[1]}\n2,0-4,4\n2,01,6\n"
    np.testing.assert_array_equal(read(saved(tmp_path, "time,age,cases\n" + rows)), CASES)


def test_a_further_level_is_not_taken_for_a_total(tmp_path):
    with pytest.raises(InputError, match="'10-14' is not a level"):
        read(saved(tmp_path, "time,age,cases\n1,0-4,1\n1,5-9,2\n1,01,3\n1,10-14,2\n"))
