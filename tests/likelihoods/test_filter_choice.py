"""When a filter is suspect, and gives way to a costlier one."""

from types import SimpleNamespace

import numpy as np
import pytest

from jaxsmc.filters.allocation import Allocation
from jaxsmc.likelihoods import filter_tuner
from jaxsmc.likelihoods.filter_pilots import FilterPilots, Tuned
from jaxsmc.likelihoods.filter_tuner import FilterTuner
from jaxsmc.likelihoods.interface import Typical
from jaxsmc.simulation.options import Options


@pytest.mark.parametrize(
    ("squared_cv", "check", "had_doubts", "learnt_height", "is_suspect"),
    [
        (3, {"is_degenerate": True}, False, 0, False),
        (3, {"is_degenerate": True}, False, 3, True),
        (3, {"missed": (4,)}, False, 0, True),
        (50, {}, False, 0, True),
        (3, {}, True, 0, False),
        (3, {}, True, 3, True),
        (0.5, {}, True, 3, False),
    ],
)
def test_a_doubt_is_settled_by_what_a_learnt_filter_finds(
    monkeypatch, squared_cv, check, had_doubts, learnt_height, is_suspect
):
    def filters(count, height=0):
        totals = np.random.default_rng(count).normal(height, 0.3, count)
        return SimpleNamespace(log_totals=totals, squared_cv=np.ones((count, 5)))

    monkeypatch.setattr(filter_tuner, "run_filters", lambda *given: filters(len(given[-1])))
    monkeypatch.setattr(filter_tuner, "train", lambda *_, **__: (None, filters(32, learnt_height)))
    monkeypatch.setattr(FilterTuner, "_calls_for_learning", lambda *_: True)
    monkeypatch.setattr(FilterTuner, "_unlearnt", lambda *_: None)
    schedule = SimpleNamespace(legs=[SimpleNamespace(opening=None)] * 5)
    tuned = Tuned(schedule, np.full(5, squared_cv), Allocation(np.ones(5), 1, 0), True, False)._replace(**check)
    tuner = FilterTuner(FilterPilots(None, None, None, Typical.at(np.ones(2), 4), None, 0.6))
    assert tuner._searched(tuned, had_doubts).is_suspect is is_suspect


@pytest.mark.parametrize(("flaw", "is_kept"), [({}, True), ({"is_degenerate": True}, False), ({"missed": (4,)}, False)])
def test_only_a_suspect_filter_gives_way_however_long_the_fit(monkeypatch, flaw, is_kept):
    schedule = SimpleNamespace(is_learnt=False, is_twisted=False, twisting=None)
    linear = Tuned(schedule, np.full(5, 3.0), Allocation(np.ones(5), 1, 0), True, False, is_checked=True)
    linear, learnt = linear._replace(**flaw), linear._replace(allocation=Allocation(np.ones(5), 0.1, 0))
    monkeypatch.setattr(FilterPilots, "sized", lambda *_: linear)
    monkeypatch.setattr(FilterPilots, "checked", lambda _, tuned: tuned)
    monkeypatch.setattr(FilterTuner, "_training_cost", lambda *_: 1.0)
    monkeypatch.setattr(FilterTuner, "_unlearnt", lambda *_: None)
    monkeypatch.setattr(FilterTuner, "_learnt", lambda *_: learnt)
    counts = SimpleNamespace(system=SimpleNamespace(network=SimpleNamespace(is_count=(True,))))
    pilots = FilterPilots(counts, Options(), None, Typical.at(np.ones(2), 4), lambda _: 1e6, 0.6)
    assert FilterTuner(pilots).tune(schedule) is (linear if is_kept else learnt)
