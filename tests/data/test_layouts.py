"""Tables whose shape could be misread. Python, which reads them with no model, must agree with the command line."""

import datetime
import zoneinfo

import numpy as np
import pandas as pd
import pytest

from jaxsmc import Model, read_data, read_series
from jaxsmc.data.reading import as_data
from jaxsmc.problem.binding import bind, tables_from, wanted_headers

GENE = Model(["-> X; 2", "X -> ; X"], initial={"X": 0}, observe={"Sox2": "X"}, snapshots=True, start="stationary")


@pytest.fixture
def saved(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "data.csv").write_text(text.replace(" / ", "\n"), encoding=encoding)
        return tmp_path / "data.csv"

    return write


@pytest.mark.parametrize("corner", [",", "gene,", "name,", ""])
def test_genes_down_the_side(saved, corner):
    path = saved(f"{corner}c1,c2,c3,c4 / Nanog,1.0,5.0,0.0,0.0 / Sox2,3.0,,7.0,2.0 / Klf4,4.0,0.0,1.0,0.0")
    for given in (path, read_data(path), pd.read_csv(path, index_col=0)):
        np.testing.assert_array_equal(tables_from(GENE, given)[0]["Sox2"], [3, np.nan, 7, 2])


def test_cells_down_the_side_stay_as_they_are(saved):
    assert tables_from(GENE, saved(",Nanog,Sox2 / c1,1,3 / c2,5,7 / c3,0,2"))[0]["Sox2"].tolist() == [3, 7, 2]


@pytest.mark.parametrize("seasons", [("2011/12",) * 3, ("2011-12",) * 3, ("2011/12", "2011/12", "2012/13")])
@pytest.mark.parametrize("header", ["Kalenderwoche", "týden"])
def test_a_season_is_not_the_time(saved, seasons, header):
    rows = " / ".join(f"{season},{week},4" for season, week in zip(seasons, ("2011-W52", "2012-W01", "2012-W40")))
    assert np.diff(read_data(saved(f"Saison,{header},Faelle / {rows}")).times).tolist() == [1, 39]


@pytest.mark.parametrize("by", ["location", None])
def test_a_second_label_does_not_hide_the_values(saved, by):
    rows = "AK,2024-11-09,14,02 / AK,2024-11-16,11,02" + " / AL,2024-11-09,90,01 / AL,2024-11-16,83,01" * bool(by)
    path = saved(f"state,target_end_date,value,location / {rows}")
    model = Model("-> X; 1", initial={"X": 0}, observe={"value": "Poisson(X + 1)"})
    for columns in (None, wanted_headers(model)):
        table = read_series(path, by, columns=columns)["02"] if by else read_data(path, columns=columns)
        assert tables_from(model, table)[0]["value"].tolist() == [14, 11]


def test_a_long_table_of_one_variable_gives_no_notice(saved):
    model = Model("-> X; 1")
    assert not bind(model, tables_from(model, read_data(saved("time,variable,value / 0,X,1 / 1,X,3")))).notices


@pytest.mark.parametrize("header", ["as_of", "As of", "as_of_date"])
def test_a_release_date_is_never_the_time(saved, header):
    rows = f"{header},target_end_date,y / 2025-01-22,2025-01-04,30 / 2025-01-22,2025-01-11,50"
    assert read_data(saved(rows)).times.tolist() == [0, 7]
    assert read_data(saved(f"{rows} / 2025-01-29,2025-01-11,55"))["y"].tolist() == [30, 55]


def test_zoned_columns_keep_their_dates_whatever_holds_them():
    polars, _ = map(pytest.importorskip, ("polars", "pyarrow"))
    midnights = [datetime.datetime(2024, 1, day, tzinfo=zoneinfo.ZoneInfo("Asia/Tokyo")) for day in (6, 13)]
    frame = polars.DataFrame({"date": midnights, "y": [3, None]})
    table = frame.to_arrow()
    for given in (frame, frame.to_dict(), table, table.to_batches()[0], dict(zip(table.column_names, table.columns))):
        data = as_data(given)
        assert [data.time_text(time) for time in data.times] == ["2024-01-06", "2024-01-13"]
        np.testing.assert_array_equal(data["y"], [3, np.nan])


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("décès", "cp1252"), ("Größe", "cp1252"), ("больные", "cp1251"), ("感染者数", "cp932"), ("≤β₁", "utf-8")],
)
def test_a_guess_at_the_encoding_is_named(saved, name, encoding):
    data = read_data(path := saved(f"time,{name} / 0,1 / 1,2", encoding))
    assert data.headers == [name]
    assert ["guessed" in notice for notice in data.notices] == [True] * (encoding != "utf-8")
    assert not read_data(path, encoding=encoding).notices
