from types import SimpleNamespace

import numpy as np
import pytest

from jaxsmc.inference.diagnostics import outliers
from jaxsmc.inference.sweep import Step, Sweep

ROWS = [-5.0, -200.0, -90.0, -6.0]


@pytest.mark.parametrize(
    ("log_evidence", "named"), [(-np.inf, -200), (-310, -200), (-251, -150), (-171, -80), (-51, None)]
)
def test_a_row_is_not_blamed_for_what_a_pilot_run_missed(log_evidence, named):
    intervals = [SimpleNamespace(place=f"row {one}") for one in range(len(ROWS))]
    problem = SimpleNamespace(intervals=intervals, system=SimpleNamespace(observations=["X"]))
    steps = [Step(ess=100, proposal="guided", log_likelihood=one, candidates=100) for one in ROWS]
    found = outliers(problem, Sweep(None, sum(ROWS), steps), log_evidence)
    assert [one.split(",")[0] for one in found] == [f"row 1: this row's log likelihood is {named}"] * bool(named)
