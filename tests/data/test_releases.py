"""Tables of releases: what counts, and how complete a young cell is."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxsmc
from jaxsmc import InputError, read_data
from jaxsmc.api.extending import extended
from jaxsmc.problem.binding import bind, tables_from
from jaxsmc.problem.nowcasts import completed
from jaxsmc.problem.revisions import completeness_by_row
from jaxsmc.runtime.random_streams import Streams
from tests.common import warns

TEXT = """published,date,place,cases,note
2024-01-20,2024-01-06,01,9,
2024-01-20,2024-01-20,01,2,
2024-01-20,2024-01-20,02,<5,
2024-01-13,2024-01-06,01,4,late
2024-01-13,2024-01-06,02,7,
2024-01-13,2024-01-13,01,1,
2024-01-13,2024-01-13,02,3,
2024-01-20,2024-01-13,02,NA,
"""
BY_PLACE = jaxsmc.Model("-> X[place]; 1", groups={"place": ["01", "02"]}, observe={"cases[place]": "Poisson(X[place])"})
ARRIVALS = {
    "reactions": "come: -> X; rate",
    "start": 0,
    "step": 1,
    "initial": {"X": 0},
    "priors": {"rate": "Gamma(2, 0.02)"},
}


@pytest.fixture
def path(tmp_path):
    (path := tmp_path / "data.csv").write_text(TEXT)
    return path


def cells(table):
    return np.nan_to_num([table["cases[01]"], table["cases[02]"]], nan=-1).tolist()


def test_the_latest_release_counts_and_any_earlier_one_can_be_had(path):
    (table,) = tables_from(BY_PLACE, read_data(path, released="published"))
    assert cells(table) == [[9, 1, 2], [7, -1, -1]] and table.limits("cases[02]")[2, 1] < 5
    (then,) = tables_from(BY_PLACE, read_data(path, released="published", as_of="2024-01-19"))
    assert cells(then) == cells(table.as_of(13)) == [[4, 1], [7, 3]] and table.as_of(6) is None
    assert cells(jaxsmc.Data.from_plain(table.to_plain()).as_of(7)) == cells(then)
    series = jaxsmc.read_series(path, "place", released="published")
    assert series["01"]["cases"].tolist() == [9, 1, 2] and series["01"].as_of(7)["cases"].tolist() == [4, 1]


def test_a_later_release_alone_joins_the_earlier_ones(path):
    header, *rows = TEXT.replace("published", "as_of").splitlines()
    path.write_text("\n".join([header, *rows[3:7]]))
    earlier = tables_from(BY_PLACE, path)
    path.write_text("\n".join([header, *rows[:3]]))
    (table,), revised = extended(BY_PLACE, earlier, path)
    assert cells(table) == [[9, 1, 2], [7, 3, -1]] and cells(table.as_of(7)) == cells(earlier[0]) and revised


@pytest.mark.parametrize(
    ("old", "new", "options", "message"),
    [
        ("", "", {"as_of": "2024-01-01"}, "the first release is"),
        ("", "", {"released": "issue"}, "there is no column 'issue'"),
        ("2024-01-20,2024-01-06", ",2024-01-06", {}, "row 2, column 'published'"),
        ("2024-01-13,02,3", "2024-01-13,01,3", {}, "one release has two rows for the same time"),
        ("published,date", "published,code", {"time": "published"}, "is not the time it is for"),
    ],
)
def test_releases_that_cannot_be_read_are_refused(path, old, new, options, message):
    path.write_text(TEXT.replace(old, new))
    with pytest.raises(InputError, match=message):
        read_data(path, **{"released": "published"} | options)


def releases(rng, means, shares=(0.4, 0.75, 0.95), jitter=0.0):
    """A release at each time, of what has come in by then; and the final counts."""
    finals, rows = rng.poisson(means), []
    for time, final in enumerate(finals, 1):
        own = np.array(shares) ** np.exp(jitter * rng.normal())
        so_far = rng.multinomial(final, np.diff([0, *own, 1])).cumsum()
        rows += [(time + age, time, count) for age, count in enumerate(so_far) if time + age <= len(finals)]
    return pd.DataFrame(rows, columns=["as_of", "time", "y"]), finals


def test_each_series_has_its_own_shares_where_they_differ():
    model, rng = (
        jaxsmc.Model(**ARRIVALS, observe={"y": "Poisson(completeness(y)*count(come))"}),
        np.random.default_rng(0),
    )
    shares = np.array([0.4, 0.75, 0.95]) ** np.array([[0.8], [1.25]])
    tables = tables_from(model, [releases(rng, np.full(30, 2000), own)[0] for own in shares])
    for found, own in zip(completeness_by_row(model, tables)[0], shares):
        assert np.exp(-found["shortfall of y"][::-1][:5]) == pytest.approx([*own, 1, 1], abs=0.03)


@pytest.mark.slow
def test_a_fit_allows_for_what_is_still_to_come_and_a_nowcast_is_complete(tmp_path):
    model = jaxsmc.Model(**ARRIVALS, observe={"y": "Poisson(completeness(y)*count(come))"})
    table, finals = releases(np.random.default_rng(0), np.full(10, 100))
    jaxsmc.fit(0, model, table, 300, out=tmp_path)
    posterior = jaxsmc.load(tmp_path)
    assert abs(posterior.mean["rate"] - finals.mean()) < posterior.sd["rate"]
    paths = posterior.forecast(0, [8, 9, 10, 11], 500)
    assert paths.expected("y").mean(axis=0) == pytest.approx([*finals[-3:], finals.mean()], rel=0.15)
    assert paths.observed["y"][:, 2].min() >= posterior.data[0]["y"][-1]
    assert paths.to_hub()["horizon"].unique().tolist() == [-2, -1, 0, 1]
    with warns("fewer than two releases"):
        found = jaxsmc.log_likelihood(0, model, {"time": [1], "y": [3]}, {"rate": 3}, 5000)
    hidden = np.arange(40)
    assert found == pytest.approx(np.log(stats.poisson.pmf(3, hidden) @ stats.poisson.pmf(hidden, 3)), abs=0.05)
    assert list(jaxsmc.maximise(0, model, table).values) == ["rate"]


@pytest.mark.slow
def test_a_backtest_sees_no_later_release_but_knows_what_it_is_told():
    model = jaxsmc.Model(**ARRIVALS, observe={"y": "Poisson(completeness(y)*open*count(come))"})
    table = releases(np.random.default_rng(0), np.repeat([100, 10], [8, 2]))[0]
    table["open"] = np.where(table["time"] > 8, 0.1, 1)
    altered = table.assign(y=table["y"] + 50 * (table["as_of"] > 8))
    plain, other = (
        jaxsmc.backtest(0, model, own, [7, 8], [1, 2], 100, known=["open"]).scores for own in (table, altered)
    )
    same = ["q025", "q500", "q975"]
    assert plain[same].equals(other[same]) and (other["observed"] == plain["observed"] + 50).all()
    assert plain["q500"].tolist() == pytest.approx([100, 10, 10, 10], rel=0.25)


@pytest.mark.parametrize(
    ("noise", "mean", "variance"),
    [
        ("Poisson(completeness(y)*100)", 40, 40),
        ("Binomial(200, completeness(y)/2)", 130 * 2 / 7, 130 * 2 / 7 * 5 / 7),
        ("NegativeBinomial2(completeness(y)*100, 10)", 40 * 8 / 7, 40 * 8 / 7 + (40 * 8 / 7) ** 2 / 80),
        ("Mixture(0.5, Poisson(completeness(y)*100), Poisson(completeness(y)*10*100))", 40, 40),
        ("ZeroInflated(0.5, Poisson(completeness(y)*100))", 40, 40),
    ],
)
def test_a_nowcast_adds_the_rest_to_what_has_been_reported(noise, mean, variance):
    """70 have been reported, at a completeness of 0.6."""
    model = jaxsmc.Model(**ARRIVALS, observe={"y": noise.replace("100", "(100 + 0*X)")})
    system = (problem := bind(model, tables_from(model, {"time": [1], "y": [70]}))).system
    fixed = dict.fromkeys(system.fixed, 0.0) | {"shortfall of y": -np.log(0.6)}
    row = replace(problem.intervals[0], fixed_after=np.array([*fixed.values()]))
    names = dict.fromkeys((*system.fixed, *system.varying, "X"), 0.0)
    drawn = completed({"y": np.zeros((20_000, 2))}, system, [row], Streams(0), names, np.array([1.0, 2.0]))["y"]
    assert drawn[:, 0].mean() - 70 == pytest.approx(mean, abs=4 * np.sqrt(variance / len(drawn)))
    assert drawn[:, 0].var() == pytest.approx(variance, rel=0.05)
    assert not drawn[:, 1].any()
