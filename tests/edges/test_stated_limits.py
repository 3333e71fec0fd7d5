"""Each limit in the manual, at the figure that it gives."""

import time

import numpy as np
import pytest

from jaxsmc import InputError, JaxsmcWarning, Model, fit, load_model, log_likelihood, read_data, simulate


def decay(**more):
    return Model(["X -> ; X"], **{"initial": {"X": 1}, **more})


def species(count):
    return Model([f"X{index} -> ; 1" for index in range(count)])


def nested(depth):
    return Model([f"-> X; {'exp(' * (depth - 1)}X{')' * (depth - 1)}"])


@pytest.mark.parametrize(
    ("make", "limit", "message"),
    [
        (species, 2000, "2,001 species; the limit is 2,000"),
        (lambda count: Model(["-> X; 1"] * count), 10_000, "more than 10,000 reactions"),
        (nested, 100, "100 levels deep"),
        (lambda count: Model([f"-> X; max({', '.join('X' * (count - 1))})"]), 10_000, "10,000 terms"),
        (lambda count: decay(initial={"X": count}), 10**9, "from 0 to 1,000,000,000"),
        (lambda count: decay(events="at 1: X = 1\n" * count), 200, "more than 200 events"),
        (lambda count: simulate(0, decay(), {}, [0, 1], max_events=count), 2 * 10**9, "max_events"),
    ],
)
@pytest.mark.slow
def test_a_limit_may_be_met_but_not_passed(make, limit, message):
    make(limit)
    with pytest.raises(InputError, match=message):
        make(limit + 1)


def test_files_that_are_too_large(tmp_path):
    for name, size, read in (("m.toml", 5_000_001, load_model), ("d.csv", 50_000_001, read_data)):
        with (tmp_path / name).open("wb") as file:
            file.truncate(size)
        with pytest.raises(InputError, match=f"{size // 10**6} MB"):
            read(tmp_path / name)
    (tmp_path / "d.csv").write_text(f"time,{','.join(f'c{n}' for n in range(2000))}\n{','.join('1' * 2001)}\n")
    with pytest.raises(InputError, match="2,000 columns"):
        read_data(tmp_path / "d.csv")


@pytest.mark.parametrize(
    ("keywords", "message"),
    [({"events": "at 0 every 1e-5: X = 1"}, "over 100,000 times"), ({"step": 1e-7}, "limit is 10,000,000")],
)
def test_too_many_firings_or_steps(keywords, message):
    with pytest.raises(InputError, match=message):
        simulate(0, decay(**keywords), {}, [0, 1.01])


@pytest.mark.parametrize(("rate", "most"), [("200", 10**9), ("200*(N - X)/N", 2**24)])
def test_a_count_past_its_limit_is_reported(rate, most):
    model = Model([f"-> X; {rate}"], constants={"N": 3e7}, initial={"X": most - 5})
    with pytest.warns(JaxsmcWarning, match="Counts may reach"):
        assert np.isnan(simulate(0, model, {}, [0, 1], 4)["X"][:, 1]).all()


@pytest.mark.slow
def test_the_default_event_cap():
    model = Model(["-> X; 1e7"], initial={"X": 0})
    with pytest.warns(JaxsmcWarning, match="max_events|fixed steps"):
        counts = simulate(0, model, {}, [0, 1.9, 4])["X"][0]
    assert counts[1] == pytest.approx(1.9e7, rel=0.01) and np.isnan(counts[2])


def test_the_master_equation_s_states():
    model = Model(["-> X; 1", "-> Y; 1", "X -> ; X", "Y -> ; Y"])
    with pytest.raises(InputError, match="over 40,000"):
        log_likelihood(0, model, {"time": [0, 1], "X": [0, 200], "Y": [0, 200]}, {}, likelihood="master-equation")


def test_liu_west_s_snapshots():
    model = Model(["-> X; k"], priors={"k": "Gamma(1, 1)"}, initial={"X": 0}, start=0, snapshots=True)
    with pytest.raises(InputError, match="at most 5,000"):
        fit(0, model, {"time": [1], "X": [1], "copies": [5001]}, method="liu-west")


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        (
            {
                "reactions": [*(f"w: {name} -> ; {name}" for name in "ABC"), "A + B + C -> ; A*B*C"],
                "stages": {"w": 100},
            },
            "more than 10,000 reactions.*A . B . C",
        ),
        ({"observe": {"y[a, b]": "Poisson(X*a*b)"}}, r"\[observe\] has 250,000 entries"),
        ({"priors": {"k[a, b]": "Gamma(1, 1)"}}, r"\[priors\] has 250,000 entries"),
        ({"reactions": "-> X; sum(Y)", "initial": {"Y[a, b]": "a + b"}}, "250,001 species"),
        ({"derived": {f"{name}[a, b]": "a*b + 1" for name in "pqrs"}}, "over 2,000,000 terms"),
        ({"reactions": ["-> X[a]; sum(j*a for j in b)", "-> X[a]; b; for b in b"]}, "more than 10,000 reactions"),
        ({"groups": {"a": 10**30}}, "from 1 to 2,000"),
    ],
)
def test_a_model_past_a_limit_is_refused_before_it_is_written_out(entries, message):
    started = time.process_time()
    with pytest.raises(InputError, match=message):
        Model(**{"reactions": "-> X; 1", "groups": {"a": 500, "b": 500}} | entries)
    assert time.process_time() - started < 2
