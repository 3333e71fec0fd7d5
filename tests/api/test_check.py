"""What `check` must not let pass."""

import numpy as np
import pytest

import jaxsmc
from jaxsmc import Model


def checked(noise, cells, **priors):
    model = Model(
        "a: -> X; lam", priors={"lam": "Gamma(2, 0.1)"} | priors, initial={"X": 0}, start=0, observe={"y": noise}
    )
    return jaxsmc.fit(0, model, {"time": range(1, len(cells) + 1), "y": cells}, 300).check(0)


@pytest.mark.parametrize(
    ("cells", "passes"),
    [
        (["1-2", "19-23"] * 4, False),
        (["<3", ">18"] * 4, False),
        (["7-11", ">5", "<12"] * 3, True),
    ],
)
@pytest.mark.slow
def test_ranges_and_limits_are_judged(cells, passes):
    found = checked("Binomial(count(a), 0.5)", cells)
    assert (len(found.rows), found.passed) == (len(cells) - 1, passes)


def test_it_does_not_pass_on_no_cells():
    found = checked("Binomial(count(a), 0.5)", ["7-11"])
    assert not found.passed and "Nothing was checked" in repr(found)


@pytest.mark.slow
@pytest.mark.parametrize("row", [0, 5])
def test_it_names_an_outlier_that_has_dragged_the_noise_wide(row):
    cells = np.array([21, 17, 24, 19, 15, 22, 20, 26, 18, 23])
    arguments = "NegativeBinomial2(count(a), k)", cells
    assert checked(*arguments, k="LogNormal(3, 1.5)").passed
    cells[row] = 150
    found = checked(*arguments, k="LogNormal(3, 1.5)")
    assert not found.passed and [cell["observed"] for cell in found.outliers] == [150]
    assert found.moved["k"][1] > 5 * found.moved["k"][0] and f"The 150 in row {row + 1} of 'y'" in repr(found)


@pytest.mark.slow
def test_it_serves_a_model_with_a_count_that_only_derived_reads():
    model = Model("d: X -> ; k*X", priors={"k": "Gamma(3, 10)"}, derived={"died": "count(d)"})
    assert len(jaxsmc.fit(0, model, {"time": [0, 1, 2, 3], "X": [40, 30, 22, 16]}, 100).check(0).rows) == 2
