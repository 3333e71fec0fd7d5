"""Clocks, calendars and panels, as people write them."""

import unicodedata

import numpy as np
import pytest
import xlsxwriter
from scipy import stats

from jaxsmc import InputError, JaxsmcWarning, Model, load_model, log_likelihood, read_data, read_series

WEAR = "new -> old; 0.3*new*(1 + damp)", "old -> gone; 0.6*old"


@pytest.fixture
def table(tmp_path):
    def write(text):
        (tmp_path / "table.csv").write_text(text.replace(" / ", "\n"))
        return tmp_path / "table.csv"

    return write


@pytest.mark.parametrize(
    ("header", "times", "gaps"),
    [
        ("date", ["Mon 02/06/2023", "Wed 02/08/2023"], [2]),
        ("date", ["Friday 02/06/2023", "Wednesday 02/08/2023"], [61]),
        ("month", ["Nov-20", "Dec-20", "Jan-21"], [30, 31]),
        ("date", ["2024-10-26 12:00 UTC+2", "2024-10-27 11:00 UTC+1"], [1]),
        ("date", ["2024-01-01 18:00 GMT-6", "2024-01-03T00:00Z"], [1]),
        ("date", ["2024-05-01T12:00+09:00", "2024-05-03"], [1.5]),
        ("week", ["2026-W52", "2026-W53", "2027-W01"], [1, 1]),
        ("week", ["2026-W52", "2027-W01"], [2]),
        ("week", [202652, 202701], [2]),
        ("year,week", ["2026,52", "2027,1"], [2]),
        ("MMWR year,MMWR week", ["2026,52", "2027,1"], [1]),
        ("MMWR year,MMWR week", ["2025,52", "2026,1"], [2]),
    ],
)
def test_times_have_the_right_gaps(table, header, times, gaps):
    data = read_data(table(" / ".join([f"{header},X", *(f"{time},1" for time in times)])))
    assert np.diff(data.times) == pytest.approx(gaps)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("week,X / 2023-W52,1 / 2023-W53,2", "row 3.*2023 has no ISO week 53"),
        ("year,week,X / 2022,52,1 / 2022,53,2", "row 3.*2022 has no"),
        ("MMWR week,X / 202652,1 / 202653,2", "row 3.*no MMWR week 53.*ISO"),
        ("date,X / Mon 06/02/2023,1 / Mon 07/02/2023,2", "row 3"),
        ("time,X", "no rows"),
    ],
)
def test_what_cannot_be_is_refused(table, text, message):
    with pytest.raises(InputError, match=message):
        read_data(table(text))


def test_a_two_digit_year_first_is_never_read_as_years_apart(table):
    try:
        assert np.diff(read_data(table("date,X / 22/05/02,1 / 22/05/09,2 / 22/05/16,3")).times).tolist() == [7, 7]
    except InputError as error:
        assert "year" in str(error)


@pytest.mark.parametrize("date_1904", [False, True])
def test_durations_in_a_workbook(tmp_path, date_1904):
    with xlsxwriter.Workbook(tmp_path / "d.xlsx", {"date_1904": date_1904}) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["time", "X"])
        for row, (hours, form) in enumerate([(0, "h:mm"), (12, "h:mm"), (36, "[h]:mm"), (60, "h:mm")], 1):
            sheet.write_number(row, 0, hours / 24, book.add_format({"num_format": form}))
            sheet.write_number(row, 1, row)
    assert read_data(tmp_path / "d.xlsx").times == pytest.approx([0, 12, 36, 60])


def test_a_quoted_line_break_keeps_the_lines_numbers(table):
    text = 'time,X,note / 0,5,"one / # two /  / 3,4" / 1,{},'
    assert read_data(table(text.format(4)))["X"].tolist() == [5, 4]
    with pytest.raises(InputError, match="row 6"):
        read_data(table(text.format("4o") + " / 2,3, / 3,3,"))["X"]


def test_a_comment_may_hold_any_quotes(tmp_path):
    (tmp_path / "m.toml").write_text("# the ''' and \"\"\" marks\nreactions = 'X -> ; β*X' # '''\n[constants]\nβ = 2")
    assert load_model(tmp_path / "m.toml").constants == {"β": 2}


@pytest.mark.parametrize(
    "times",
    [
        ("2023-12-30", "2024-01-02", "2024-01-09"),
        ("2020-W52", "2021-W02", "2021-W09"),
        ("30/12/2023", "02/01/2024", "09/01/2024"),
    ],
)
def test_series_share_one_clock(table, times):
    found = read_series(table("site,date,X / a,{0},1 / a,{1},1 / b,{1},1 / b,{2},1".format(*times)), "site")
    assert np.diff([*found["a"].times, *found["b"].times]).tolist() == [3, 0, 7]


@pytest.mark.parametrize(
    ("header", "weeks"), [("MMWR week", [202553, 202601, 202602]), ("ISO week", [202601, 202602, 202603])]
)
@pytest.mark.parametrize("event", ["at 2026-01-15", "after 2026-01-08", "at '15 Jan 2026'", "at 2026-01-08 + 1"])
@pytest.mark.slow
def test_a_dated_event_is_at_the_week_that_holds_it(table, header, weeks, event):
    model = Model(["-> X; 0"], initial={"X": 0}, events=f"{event}: X = 9", observe={"y": "Normal(X, 1)"})
    with pytest.warns(JaxsmcWarning, match="weeks"):
        found = log_likelihood(0, model, table("{},y / {},0 / {},0 / {},9".format(header, *weeks)), {})
    assert found == pytest.approx(3 * stats.norm.logpdf(0), abs=1e-4)


def wear_likelihood(path, **options):
    model = Model(WEAR, observe={"state": "which(new, old, gone)"})
    return log_likelihood(0, model, read_series(path, "id"), {}, **options)


@pytest.mark.parametrize("likelihood", ["master-equation", "simulated"])
@pytest.mark.parametrize(
    "rows",
    [
        "a,0,1,1 / a,2,1,1 / b,0,2,0 / b,1,3,0",
        "a,0,new,TRUE / a,2,New,TRUE / b,0,old,FALSE / b,1,gone,FALSE",
        "a,0,1,yes / a,2,1,yes / c,5,2,no / b,0,2,no / b,1,3,no",
        "a,-1,,1 / a,0,1,1 / a,2,1,1 / b,0,2,0 / b,1,3,0 / c,0,,0 / c,1,1,0",
    ],
    ids=["numbers", "words", "one visit", "no first state"],
)
@pytest.mark.filterwarnings("ignore:.*the state is unknown:jaxsmc.JaxsmcWarning")
@pytest.mark.slow
def test_a_panel_s_likelihood(table, rows, likelihood):
    found = wear_likelihood(table(f"id,time,state,damp / {rows}"), likelihood=likelihood)
    assert found == pytest.approx(-1.2 + np.log(-np.expm1(-0.6)), abs=4 * found.standard_error + 1e-5)


def test_two_words_are_coded_alike_in_every_series(table):
    with pytest.warns(JaxsmcWarning, match="'dry' is 0 and 'wet' is 1"):
        found = wear_likelihood(table("id,time,state,damp / a,0,1,wet / a,2,1,wet / b,0,1,dry / b,1,1,dry"))
    assert found == pytest.approx(-1.5, abs=4 * found.standard_error + 1e-5)


def test_an_error_names_the_series_and_the_row(table):
    with pytest.raises(InputError, match=r"(?s)(?=.*'b')(?=.*row 5).*'odl' is not one of new, old, gone"):
        wear_likelihood(table("id,time,state,damp / a,0,new,0 / a,1,old,0 / b,0,new,0 / b,1,odl,0"))


def test_two_columns_name_a_series(table):
    found = read_series(table("farm,pen,day,X / n,1,0,5 / n,2,0,6 / s,1,0,7 / n,1,1,4"), "farm+pen")
    assert {name: table["X"].tolist() for name, table in found.items()} == {"n / 1": [5, 4], "n / 2": [6], "s / 1": [7]}


def test_labels_that_differ_by_case_or_unicode_form(table):
    other = unicodedata.normalize("NFD", "Zürich")
    assert len(read_series(table(f"town,day,X / Zürich,0,5 / {other},1,4"), "town")) == 1
    (joined,) = read_series(table("town,day,X / Bern,0,5 / BERN,1,4"), "town").values()
    assert "one series" in joined.notices[0]
    apart = read_series(table("allele,day,X / A,0,5 / a,0,4"), "allele")
    assert list(apart) == ["A", "a"] and "two series" in apart["a"].notices[0]


@pytest.mark.parametrize("total", ["Total,0,11 / Total,1,7", "Total,,18"])
def test_a_total_is_not_a_series(table, total):
    found = read_series(table(f"site,day,X / a,0,5 / a,1,4 / b,0,6 / b,1,3 / {total}"), "site")
    assert list(found) == ["a", "b"] and "sums up" in " ".join(found["a"].notices)


def test_petab_s_long_table(table):
    rows = "y,c0,5,0 / z,c0,1,0 / y,c0,4,2 / y,c0,6,2 / y,c1,9,0 / z,c1,2,1"
    path = table(f"observableId,simulationConditionId,measurement,time / {rows}")
    found = read_series(path, "simulationConditionId")
    assert (found["c0"].times.tolist(), found["c0"]["y"].tolist()) == ([0, 2, 2], [5, 4, 6])
    with pytest.raises(InputError, match="--series simulationConditionId"):
        read_data(path)
