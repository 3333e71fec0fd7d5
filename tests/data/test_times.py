"""Time columns and layouts: the right intervals, or a clear refusal."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xlsxwriter
from hypothesis import given
from hypothesis import strategies as st

from jaxsmc import InputError, Model, log_likelihood, read_data
from jaxsmc.data.grids import read_text
from jaxsmc.data.parsing import tables_in
from jaxsmc.data.reading import as_data
from jaxsmc.data.written import Written


def read(text, time=None, needed=None):
    (data,) = tables_in(read_text(text.replace(" / ", "\n"), "d", time, None), Written(time), needed)
    if data.not_a_series:
        raise InputError(data.not_a_series)
    return data


def table(header, *times):
    return " / ".join([f"{header},X", *(f"{time},{row}" for row, time in enumerate(times))])


@pytest.mark.parametrize(
    ("text", "gaps", "notice"),
    [
        (table("week", 202052, 202053, 202101, 202102), [1, 1, 1], "weeks"),
        (table("epiweek", 201951, 201952, 202001), [1, 1], "weeks"),
        (table("MMWR week", 201452, 201453, 201501), [1, 1], "weeks"),
        (table("time", 202051, 202052, 202053, 202101), [1, 1, 1], "weeks"),
        (table("week", "2021-01", "2021-02", "2021-04"), [1, 2], "weeks"),
        (table("date", "2020-W53", "2021-W01"), [1], "weeks"),
        (table("week", "Week 52 2021", "Week 2 2022"), [2], "weeks"),
        (table("week", "W3", "W5"), [2], None),
        (table("YEAR,WEEK", "2021,51", "2021,52", "2022,1"), [1, 1], "weeks"),
        (table("year,epi_week", "2020,52", "2021,1"), [2], "weeks"),
        (table("year,week,day", "2021,1,1", "2021,1,5", "2021,2,3"), [4, 5], "days"),
        (table("year,month", "2020,11", "2021,2"), [3], "months"),
        (table("Year,Month", "2020,Dec", "2021,January"), [1], "months"),
        (table("month", 202011, 202102), [3], "months"),
        (table("month", "2021-01", "2021-03"), [59], "days"),
        (table("month", "Dec-20", "Jan-21", "Feb-21"), [31, 31], "days"),
        (table("month", "January 2021", "February 2021"), [31], "days"),
        (table("quarter", "2021Q1", "2021Q2"), [90], "days"),
        (table("year,month,day", "2020,2,28", "2020,3,1"), [2], "days"),
        (table("date", "2024-01-02 Tue", "2024-01-03 Wed"), [1], None),
        (table("date", "Tuesday 2 January 2024", "Wed 3 Jan 2024"), [1], None),
        (table("date", "2024-Jan-02", "2024-Jan-03"), [1], None),
        (table("Week Ending Date", "2024-01-06", "2024-01-13"), [7], None),
        (table("when", "2024-01-06", "2024-01-13"), [7], None),
        (table("date,year,week", "2023-12-30,2023,52", "2024-01-06,2024,1"), [7], None),
        (table("date,time", "2024-01-01,18:00", "2024-01-02,06:00", "2024-01-02,18:00"), [0.5, 0.5], "days"),
        (table("date,hour", "2024-01-01,6", "2024-01-03,18"), [2.5], "days"),
        (table("day,hour", "1,6", "2,18", "4,18"), [1.5, 2], "days"),
        (table("day,time", "1,06:00", "2,18:00"), [1.5], "days"),
        (table("hour,minute", "1,0", "2,30"), [1.5], "hours"),
        (table("time", "0:00:00", "12:30:00", "36:00:00"), [12.5, 23.5], "hours"),
        (table("time", "11:30 AM", "1:00 PM"), [1.5], "hours:minutes"),
        (table("time (min)", "0:30", "2:00"), [1.5], "minutes:seconds"),
        (table("time", "0 days 12:00:00", "1 days 12:00:00"), [24], "hours"),
        (table("year", 1950.25, 1951.12), [0.87], None),
        (table("day", 1, 2, 4, "Total"), [1, 2], "sums up"),
    ],
    ids=lambda value: value[:40] if isinstance(value, str) else "",
)
def test_spellings_of_time(text, gaps, notice):
    data = read(text)
    assert np.diff(data.times) == pytest.approx(gaps) and data["X"].tolist() == list(range(len(gaps) + 1))
    assert notice in data.notices[-1] if notice else not data.notices


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        (table("week", 51, 52, 1, 2), "add a column for the year"),
        (table("week", 52, 1), "add a column for the year"),
        (table("time", "22:00", "23:00", "01:00"), "add a column for the date"),
        (table("date,time", "2024-01-01,6", "2024-01-02,18", "2024-01-09,20"), "combine them"),
        ("place,2020-01-22,2020-01-23 / here,1,2", "Transpose"),
        ("time,0,1,2 / X,5,6,7", "Transpose"),
    ],
    ids=lambda value: value[:40],
)
def test_what_cannot_be_read_gets_advice_that_works(text, advice):
    with pytest.raises(InputError, match=advice):
        read(text)


DAY_FORMATS = {
    "date": ["%Y-%m-%d", "%Y/%m/%d %a", "%a %d %b %Y", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y %A", "%Y%m%d", "%B %d %Y"],
    "Week Ending Date": ["%Y-%m-%dT00:00:00", "%d-%b-%Y", "%G-W%V-%u"],
    "year,month,day": ["%Y,%m,%d", "%Y,%b,%d"],
    "year,day of year": ["%Y,%j"],
    "date,time": ["%Y-%m-%d,08:00"],
}
WEEK_FORMATS = {"iso_week": ["%G%V", "%G-%V", "%GW%V", "W%V/%G"], "week": ["%G-W%V"], "ISO_YEAR,ISO_WEEK": ["%G,%V"]}
FORMATS = [
    (header, form, days)
    for days, formats in ((1, DAY_FORMATS), (7, WEEK_FORMATS))
    for header, forms in formats.items()
    for form in forms
]


@given(
    st.dates(datetime.date(1990, 1, 1), datetime.date(2040, 1, 1)),
    st.lists(st.integers(1, 30), min_size=2, max_size=8),
    st.sampled_from(FORMATS),
    st.sampled_from(["plain", "newest first", "long", "with a total"]),
)
def test_one_series_in_many_formats_and_layouts(first, weeks, format_, layout):
    header, form, days = format_
    times = [(first + datetime.timedelta(weeks=int(week))).strftime(form) for week in np.cumsum([0, *weeks])]
    rows = [f"{time},{'X,' * (layout == 'long')}{row}" for row, time in enumerate(times)]
    rows = rows[::-1] if layout == "newest first" else rows
    rows += ["Total," + "," * header.count(",") + "99"] * (layout == "with a total")
    try:
        data = read(" / ".join([f"{header},{'variable,value' if layout == 'long' else 'X'}", *rows]))
    except InputError as error:
        assert "--dayfirst" in str(error)
        return
    assert (days * np.diff(data.times)).tolist() == [7 * week for week in weeks]
    assert data["X"].tolist() == list(range(len(times)))


def test_a_long_table_in_any_order():
    data = read("time,variable,value / 0,S,9 / 1,S,8 / 0,I,1 / 2,I,3 / 2,I,4")
    assert data.times.tolist() == [0, 1, 2, 2]
    np.testing.assert_array_equal([data["S"], data["I"]], [[9, 8, np.nan, np.nan], [1, np.nan, 3, 4]])


def test_frames_of_every_kind():
    dates = [datetime.date(2021, 3, 1), datetime.date(2021, 3, 8)]
    for frame in (
        pd.DataFrame({"T": [30, 40]}, pd.Index([0, 7], name="time")),
        pd.DataFrame({"T": [30, 40]}, pd.to_datetime(dates)),
        pd.DataFrame({"T": [30, 40]}, pd.period_range("2021-03-01", periods=2, freq="W")),
        pd.DataFrame({"T": [30, 40]}, pd.to_timedelta([0, 168], "h")),
        pd.DataFrame({"T": [30, 40], "date": pd.to_datetime(dates).tz_localize("UTC")}),
        pl.DataFrame({"date": dates, "T": [30, 40]}),
        {"time": [np.datetime64(date, "ns") for date in dates], "T": [30, 40]},
        {"time": [np.timedelta64(days, "D").astype("m8[ns]") for days in (0, 7)], "T": [30, 40]},
    ):
        data = as_data(frame, ["T"])
        assert (data.times.tolist(), data["T"].tolist()) == ([0, 7], [30, 40])
    with pytest.raises(InputError, match="no header row with a time column"):
        log_likelihood(0, Model("T -> ; T"), {"T": [30, 40]}, {})


def test_workbook_durations_and_formulas_never_calculated(tmp_path):
    def written(formula_values):
        with xlsxwriter.Workbook(tmp_path / "a.xlsx") as book:
            page = book.add_worksheet()
            page.write_row(0, 0, ["time", "a", "b", "X"])
            for row, (days, form) in enumerate([(0.25, "h:mm"), (1.5, "[h]:mm"), (2.5, "h:mm")], 1):
                page.write_number(row, 0, days, book.add_format({"num_format": form}))
                page.write_row(row, 1, [row - 1, 0])
                page.write_formula(row, 3, f"=B{row + 1}+C{row + 1}", None, *formula_values[row - 1 : row])
        return tmp_path / "a.xlsx"

    with pytest.raises(InputError, match=r"row 2, column 'X': the formula '=B2\+C2' was never calculated. Open"):
        read_data(written([]))
    data = read_data(written([0, 1, 2]))
    assert (data.times.tolist(), data["X"].tolist()) == ([6, 36, 60], [0, 1, 2])


def test_serial_numbers_under_a_date_header_come_with_a_notice(tmp_path):
    for first, notices in ((44564, 1), (3, 0)):
        (path := tmp_path / "data.csv").write_text(f"date,cases\n{first},3\n{first + 7},5\n")
        data = read_data(path)
        assert data.times.tolist() == [first, first + 7]
        assert ["serial dates" in notice for notice in data.notices] == [True] * notices
