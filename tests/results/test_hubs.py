"""A hub's table, and each of its rules broken in turn."""

import copy
import datetime

import numpy as np
import pytest

from jaxsmc import InputError, Model, simulate
from jaxsmc.data.clock import Clock
from jaxsmc.results.scores import HUB_LEVELS, baseline_quantiles
from tests.common import SHARED, needs_shared

TASK = {
    "task_ids": {
        "origin_date": {"required": None, "optional": ["2024-01-13"]},
        "target": {"required": ["wk inc flu hosp"]},
        "horizon": {"optional": [0, 1]},
        "location": {"required": ["01"], "optional": ["02"]},
        "target_end_date": {"optional": ["2024-01-13", "2024-01-20"]},
    },
    "output_type": {
        "quantile": {"output_type_id": {"required": [0.1, 0.5, 0.9]}, "is_required": True, "value": {"minimum": 0}},
        "sample": {
            "output_type_id_params": {"type": "character", "max_length": 3, "compound_taskid_set": ["location"]}
            | {"min_samples_per_task": 100, "max_samples_per_task": 100},
            "value": {"type": "integer"},
        },
    },
    "target_metadata": [
        {"target_id": "wk inc flu hosp", "target_keys": {"target": "wk inc flu hosp"}, "time_unit": "week"}
    ],
}
ASKED = {"reference_date": "2024-01-13", "target": "wk inc flu hosp", "samples": 100}


def paths_of(noise="Poisson(X[location])"):
    model = Model(
        "X[location] -> ; 0.1*X[location]",
        groups={"location": ["01", "02"]},
        initial={"X": 50},
        start=0,
        observe={"y[location]": noise},
    )
    paths = simulate(0, model, {}, [7, 14], 200, observe=True)
    paths.clock = Clock(datetime.datetime(2024, 1, 6))
    return paths


def tasks_with(place=(), value=None):
    part = task = copy.deepcopy(TASK)
    for key in place[:-1]:
        part = part[key]
    part.update({place[-1]: value} if place else {})
    return {"rounds": [{"round_id_from_variable": True, "round_id": "origin_date", "model_tasks": [task]}]}


def test_a_table_takes_the_hub_s_columns_and_levels():
    table = (paths := paths_of()).to_hub(**ASKED, tasks=tasks_with())
    assert list(table) == [*TASK["task_ids"], "output_type", "output_type_id", "value"] and len(table) == 4 * 103
    quantiles = table.query("location == '02' and horizon == 1 and output_type == 'quantile'")
    assert quantiles["value"].tolist() == np.quantile(paths["y[02]"][:, 1], [0.1, 0.5, 0.9]).round().tolist()
    samples = table.query("output_type == 'sample'").groupby("output_type_id")
    assert set(samples["location"].nunique()) == {1} and set(samples.size()) == {2}
    assert {tuple(own) for _, own in samples["value"]} <= {*map(tuple, paths["y[01]"]), *map(tuple, paths["y[02]"])}


@pytest.mark.parametrize(
    ("asked", "place", "value", "reason"),
    [
        ({"target": None}, (), None, "no target 'y'"),
        ({"reference_date": "2024-01-06"}, (), None, "the origin_date '2024-01-06' is not one of its own"),
        ({"samples": 50}, (), None, "from 100 to 100 samples, and not 50"),
        ({"columns": {"model": "ours"}}, (), None, "it has no column 'model'"),
        ({}, ("task_ids", "horizon"), {"optional": [0]}, "the horizon '1' is not"),
        ({}, ("task_ids", "location"), {"optional": ["01"]}, "the location '02' is not"),
        ({}, ("task_ids", "location"), {"required": ["01", "02", "US"]}, "it requires the location 'US'"),
        ({}, ("task_ids", "target_end_date"), {"optional": ["2024-01-13"]}, "the target_end_date '2024-01-20'"),
        ({}, ("task_ids", "age"), {"optional": ["young", "old"]}, "it needs a column 'age'"),
        ({}, ("target_metadata", 0, "time_unit"), "day", "its horizons count days"),
        ({"samples": 0}, ("output_type", "sample", "is_required"), True, "requires the output type 'sample'"),
        ({}, ("output_type",), {"quantile": TASK["output_type"]["quantile"]}, "it takes no samples"),
        ({}, ("output_type", "quantile", "value"), {"maximum": 1}, "outside its range"),
        ({}, ("output_type", "sample", "output_type_id_params", "max_length"), 2, "only 2 characters"),
    ],
)
def test_each_rule_is_kept(asked, place, value, reason):
    with pytest.raises(InputError, match=f"The hub would refuse.*{reason}"):
        paths_of().to_hub(**ASKED | asked, tasks=tasks_with(place, value))


def test_samples_that_are_not_whole_are_refused_where_counts_are_wanted():
    with pytest.raises(InputError, match="must be whole"):
        paths_of("LogNormal(log(X[location] + 1), 0.1)").to_hub(**ASKED, tasks=tasks_with())


@needs_shared
def test_flusight_s_own_rules():
    table = paths_of().to_hub(**ASKED, tasks=SHARED / "data/flusight/tasks.json")
    assert len(table) == 4 * 123 and list(table)[:3] == ["reference_date", "target", "horizon"]


def test_the_baseline_is_a_random_walk_of_the_past_changes_with_both_signs():
    found = baseline_quantiles(np.array([0, 3, 6, np.nan]), 1)
    assert [found[HUB_LEVELS.index(level)] for level in (0.1, 0.3, 0.5, 0.7, 0.9)] == [0, 6, 6, 6, 12]
