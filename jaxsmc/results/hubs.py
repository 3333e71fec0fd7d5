"""A forecast hub's rules, from its tasks.json (the hubverse's schema)."""

import itertools
import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxsmc import limits
from jaxsmc.errors import InputError, quote, suggest
from jaxsmc.results.scores import HUB_LEVELS
from jaxsmc.text_files import read_bytes

_OUTPUTS = ["output_type", "output_type_id", "value"]
_DAYS = {"day": 1, "week": 7}


def _allowed(rule: Mapping[str, Any] | None) -> list[Any]:
    return [*(rule.get("required") or ()), *(rule.get("optional") or ())] if rule else []


def _refused(reason: str) -> InputError:
    return InputError(f"The hub would refuse this table: {reason}.")


class Hub:
    def __init__(self, given: Any) -> None:
        """From the file, or its parsed content."""
        try:
            is_file = isinstance(given, str | os.PathLike)
            rounds = (json.loads(read_bytes(Path(given), limits.MAX_MODEL_BYTES)) if is_file else given)["rounds"]
            self.tasks = [
                task | {"round": own["round_id"] if own.get("round_id_from_variable") else None}
                for own in rounds
                for task in own["model_tasks"]
                if task["task_ids"] and task["output_type"]
            ]
        except (json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError) as error:
            raise InputError(f"tasks: this is no hub's tasks.json, with rounds of model_tasks ({error}).") from None

    def _of_target(self, target: str) -> list[tuple[dict[str, Any], dict[str, Any]]]:
        """The tasks that have it, each with what they say of it. A hub with one target may give it no column."""
        every = [(task, own) for task in self.tasks for own in task.get("target_metadata") or [{}]]
        names = [own.get("target_id") or target for _, own in every]
        found = [pair for pair, name in zip(every, names) if name == target or not pair[1].get("target_keys")]
        if not found:
            listed = ", ".join(map(quote, dict.fromkeys(names)))
            raise _refused(f"it has no target {quote(target)}. Give target (--target) as one of {listed}")
        return found

    def levels(self, target: str) -> list[float]:
        rules = [task["output_type"].get("quantile", {}).get("output_type_id") for task, _ in self._of_target(target)]
        return sorted(_allowed(rules[-1])) or list(HUB_LEVELS)

    def submission(self, frame: pd.DataFrame) -> pd.DataFrame:
        """With the hub's columns, if it passes the rules of one of each target's tasks."""
        parts = []
        for target, own in frame.groupby("target", sort=False):
            trials = [(_in_its_columns(own, *pair), *pair) for pair in self._of_target(str(target))]
            reasons = [list(itertools.islice(breaches(*trial), 1)) for trial in trials]
            if all(reasons):
                raise _refused(reasons[-1][0])
            parts.append(trials[reasons.index([])][0])
        table = pd.concat(parts, ignore_index=True)
        for task in self.tasks:
            for name, rule in task["task_ids"].items():
                is_open = not task["round"] or str(table[task["round"]][0]) in _allowed(task["task_ids"][task["round"]])
                for value in (rule.get("required") or ()) if is_open and name != task["round"] else ():
                    if name not in table or str(value) not in set(table[name].astype(str)):
                        raise _refused(f"it requires the {name} {quote(value)}")
        return table


def _in_its_columns(frame: pd.DataFrame, task: dict[str, Any], target: dict[str, Any]) -> pd.DataFrame:
    rules = task["task_ids"]
    dated = [name for name in rules if name != task["round"] and "date" in name]
    names = {"reference_date": task["round"], "target_end_date": dated[0] if len(dated) == 1 else None}
    names["horizon"] = next((name for name in rules if "horizon" in name), None)
    frame = frame.rename(columns={own: name for own, name in names.items() if name and own not in rules})
    frame = frame.assign(**target.get("target_keys") or {})
    frame = frame.drop(columns=[own for own in (*names, "target") if own in frame and own not in rules])
    for name, rule in rules.items():
        allowed = {str(value): value for value in _allowed(rule)}
        if name in frame:  # a level such as 06 may have been read as a number
            by_number = {text.lstrip("0"): value for text, value in allowed.items()} | allowed
            frame[name] = [by_number.get(str(cell), cell) if allowed else None for cell in frame[name]]
        elif len(allowed) < 2:
            frame[name] = next(iter(allowed.values()), None)
    if (is_sample := frame["output_type"] == "sample").any():
        rule = task["output_type"].get("sample", {}).get("output_type_id_params", {})
        apart = [name for name in rule.get("compound_taskid_set") or () if name in frame]
        units = frame.groupby(apart, sort=False, dropna=False).ngroup() if apart else 0
        numbers = frame["output_type_id"] + units * frame["output_type_id"][is_sample].max()
        ids = [int(number) if own else level for own, number, level in zip(is_sample, numbers, frame["output_type_id"])]
        frame["output_type_id"] = list(map(str, ids)) if rule.get("type") == "character" else ids
    return frame[
        [
            *(name for name in rules if name in frame),
            *(name for name in frame if name not in (*rules, *_OUTPUTS)),
            *_OUTPUTS,
        ]
    ]


def breaches(frame: pd.DataFrame, task: dict[str, Any], target: dict[str, Any]) -> Iterator[str]:
    """Of one task's rules. Each is found on the premise that there is none before it."""
    rules, outputs, names = task["task_ids"], task["output_type"], list(task["task_ids"])
    for name in (name for name in frame if name not in (*rules, *_OUTPUTS)):
        yield f"it has no column {quote(name)}.{suggest(name, rules)} Its columns are {', '.join(rules)}"
    for name, rule in rules.items():
        if name not in frame:
            yield f"it needs a column {quote(name)}. Give it with columns (--hub-column {name}=VALUE)"
        allowed = _allowed(rule)
        for cell in frame[name][~frame[name].isin(allowed)][: int(bool(allowed))]:
            shown = ", ".join(map(str, allowed if len(allowed) < 8 else [*allowed[:3], "...", *allowed[-2:]]))
            yield f"the {name} {quote(cell)} is not one of its own, which are {shown}"
    if frame.duplicated([*names, *_OUTPUTS[:2]]).any():
        yield "its columns do not tell two of the rows apart"
    if (days := _DAYS.get(target.get("time_unit", ""))) and {task["round"], "horizon", "target_end_date"} <= set(rules):
        ahead = (pd.to_datetime(frame["target_end_date"]) - pd.to_datetime(frame[task["round"]])).dt.days
        if (ahead != days * frame["horizon"]).any():
            yield f"its horizons count {target['time_unit']}s, and the data's periods are not those"
    for kind in {kind for kind, rule in outputs.items() if rule.get("is_required")} - set(frame["output_type"]):
        yield f"it requires the output type {quote(kind)}" + ". Give samples (--samples)" * (kind == "sample")
    for kind, own in frame.groupby("output_type"):
        if kind not in outputs:
            yield f"it takes no {kind}s for this target, but only {', '.join(outputs)}"
        rule, values = outputs[kind].get("value", {}), own["value"]
        for value in values[~values.between(rule.get("minimum", -np.inf), rule.get("maximum", np.inf))][:1]:
            yield f"a {kind} is {value:g}, which is outside its range"
        if rule.get("type") == "integer" and (values % 1).any():
            yield f"its {kind}s must be whole numbers"
        if kind == "sample":
            rule, count = outputs[kind]["output_type_id_params"], own.groupby(names, dropna=False).size().max()
            least, most = rule.get("min_samples_per_task", 1), rule.get("max_samples_per_task", np.inf)
            if not least <= count <= most:
                yield f"it takes from {least} to {most} samples, and not {count}"
            if own["output_type_id"].astype(str).str.len().max() > rule.get("max_length", np.inf):
                yield f"its samples' names may have only {rule['max_length']} characters"
