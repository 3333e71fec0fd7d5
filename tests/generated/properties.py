"""What must hold for any generated model: other spellings of a study tell the same story."""

import contextlib
import datetime
import functools
import io
import json
import re
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

import jaxsmc
from jaxsmc.cli import run
from tests.generated.trials import ERRORS, Trial, outcome_of

_ESS, _PATHS = 200, 2000
_TIMES, _LATER = np.arange(5.0), [5.0, 6.0, 7.0]
_CHECK_ERROR = 0.06  # of a tail probability, which rests on 400 particles
_EPOCH = datetime.datetime(2023, 12, 29)
_KINDS = {0: "none", 0.5: "low", 1: "usual", 2: "high"}


@dataclass(frozen=True)
class Spelling:
    keywords: dict
    tables: list
    time: Callable = float  # how it writes one
    name: Callable = str  # how it writes a species or a column
    covariate: tuple = "c", 1

    def story(self, seed):
        """Estimates and their errors by name, from each entry point; and whether the fit was reliable."""
        model, (*others, last), found = jaxsmc.Model(**self.keywords), self.tables, {}
        old, new = ({name: cells[rows] for name, cells in last.items()} for rows in (slice(-1), slice(-1, None)))
        earlier = jaxsmc.fit(seed, model, [*others, old], _ESS)
        posterior = earlier.update(seed + 1, new)
        for what, fitted in (("fit", earlier), ("update", posterior)):
            found[what] = fitted.mean["k"], fitted.mcse["k"]
            found[f"{what}'s evidence"] = fitted.log_evidence, fitted.log_evidence_se + 0.01
        later = [self.time(moment) for moment in _LATER]
        halved = {} if model.each or model.is_stationary else {"k": "k*where(time > cut, 0.5, 1)"}
        stories = {
            "forecast": (posterior.forecast(seed, later, 2 * _ESS, changes=halved), min(posterior.ess, _ESS) / 2)
        }
        if model.initial.keys() >= set(model.species):
            given = {"k": 1} | dict.fromkeys(model.free_names().keys() - {"kind", "c"}, 1)
            given |= dict([self.covariate]) if self.covariate[0] in model.free_names() else {}
            times = [self.time(moment) for moment in _TIMES]
            stories["simulate"] = jaxsmc.simulate(seed, model, given, times, _PATHS, observe=True), _PATHS
        for what, (paths, worth) in stories.items():
            for name in (name for name in (*paths, *paths.observed) if not name.startswith("Z")):
                for time, draws in enumerate(paths[name].T):
                    found[what, name, time] = draws.mean(), np.hypot(draws.std() / np.sqrt(worth), 2 / worth)
        if not (model.each or model.snapshots):
            checks = posterior.check(seed)
            for cell in checks.rows * (not checks.is_refitted and not checks.outliers):
                when = cell["time"] - posterior.data[cell["series"]].times[-1]
                found["check", cell["column"], cell["series"], round(when, 6)] = cell["p_value"], _CHECK_ERROR
        return found, earlier.reliable and posterior.reliable


class Properties:
    def __init__(self, seed):
        self.seed, self.trial = seed, Trial(seed, _TIMES)
        self.design, keywords = self.trial.design, self.trial.design.keywords()
        tables = [{name: list(cells) for name, cells in table.items()} for table in self.trial.given]
        is_noisy = all(noise != "exact" and noise not in ("binomial", "beta") for *_, noise in self.design.columns)
        if self.design.grouped and is_noisy:  # which the oracle cannot follow, and another spelling can
            keywords["reactions"] = [*keywords["reactions"], "A[g] -> A[to]; 0.2*A[g]; for to in g"]
        if self.design.staged and is_noisy and not self.design.timed and seed % 2:
            keywords["step"] = 0.5
        # Times are constants, so that dates in their place need nothing compiled again.
        keywords["constants"] = {"zero": 0, "cut": _LATER[0]}
        keywords["reactions"] = [line.replace("time", "(time - zero)") for line in keywords["reactions"]]
        if first := re.match(r"at ([0-9.]+)", keywords.get("events", "")):
            keywords["constants"]["first"], keywords["events"] = (
                float(first[1]),
                keywords["events"].replace(first[0], "at first"),
            )
        self.plain = Spelling(keywords, tables)

    @functools.cached_property
    def story(self):
        return self.plain.story(self.seed)

    def all(self):
        spellings = {
            "dates": self.with_dates(),
            "renamed levels": self.design.grouped and self.seed % 2 and self.with_other_levels(),
            "written out": self.design.grouped and not self.seed % 2 and self.written_out(),
            "empty row": self.with_an_empty_row(),
            "categories": self.design.factor == "covariate" and not self.design.grouped and self.with_categories(),
        }
        found = [
            outcome_of(what, functools.partial(self._compared, spelling))
            for what, spelling in spellings.items()
            if spelling
        ]
        if self.design.counted is not None and self.design.columns[-1][2] != "one of":
            found.append(outcome_of("long forecast", self._long_forecast))
        return [*found, outcome_of("command line", self._command_line), *self.trial.outlier()]

    def _compared(self, spelling):
        (ours, is_reliable), (theirs, is_too) = self.story, spelling.story(self.seed + 2)
        for key, (value, error) in ours.items():
            own = (key[0], spelling.name(key[1]), *key[2:]) if isinstance(key, tuple) else key
            if key[0] == "check" and not any(other[0] == "check" for other in theirs):
                continue  # it was judged by another fit
            if own not in theirs or not abs(value - theirs[own][0]) <= ERRORS * np.hypot(error, theirs[own][1]):
                return False, is_reliable and is_too, f"{key}: {value:.4g} ± {error:.2g} against {theirs.get(own)}"
        return True, is_reliable and is_too, ""

    def with_dates(self):
        def date(time):
            return (_EPOCH + datetime.timedelta(float(time))).isoformat(timespec="minutes").removesuffix("T00:00")

        dates = {name: date(time) for name, time in self.plain.keywords["constants"].items()}
        keywords = self.plain.keywords | {"constants": dates}
        keywords |= {"start": date(0)} if keywords.get("start") == 0 else {}
        if self.seed % 8 == 0:  # written in place
            keywords["reactions"] = [line.replace("zero", dates["zero"]) for line in keywords["reactions"]]
            keywords["events"] = keywords.get("events", "").replace("first", dates.get("first", ""))
        tables = [table | {"time": list(map(date, table["time"]))} for table in self.plain.tables]
        return Spelling(keywords, tables, time=date)

    def with_other_levels(self):
        def name(text):
            return text.replace("[1]", "[young]").replace("[2]", "[old]")

        keywords = self.plain.keywords | {"groups": self.plain.keywords["groups"] | {"g": ["old", "young"]}}
        return Spelling(keywords, [_renamed(table, name) for table in self.plain.tables], name=name)

    def written_out(self):
        def name(text):
            return re.sub(r"(?<!Z)\[([12])\]", r"_\1", text)

        def copies(text):
            if text.endswith("for to in g"):
                return [f"A_{level} -> A_{3 - level}; 0.2*A_{level}" for level in (1, 2)]
            # A staged wait keeps one label, by which its two copies are known for the same wait.
            text = re.sub(r"^(r\d):", r"\1[g]:", text) if "[g]" in text else text
            return [text.replace("[g]", f"_{level}") for level in (1, 2)] if "[g]" in text else [text]

        keywords, design = dict(self.plain.keywords), self.design
        if design.event == "when" or (design.staged and any("for to" in line for line in keywords["reactions"])):
            return None
        for key in ("reactions", "events"):
            lines = keywords.get(key, [])
            keywords[key] = [
                copied for line in ([lines] if isinstance(lines, str) else lines) for copied in copies(line)
            ]
        for key in ("initial", "observe"):
            pairs = keywords.get(key, {}).items()
            keywords[key] = {
                own: value.replace("[g]", own[-2:]) if isinstance(value, str) else value
                for name_, value in pairs
                for own in copies(name_)
            }
        keywords["stages"] = {f"r2_{level}": 2 for level in (1, 2)} if design.staged else {}
        keywords["groups"] = {group: levels for group, levels in keywords["groups"].items() if group != "g"}
        return Spelling(keywords, [_renamed(table, name) for table in self.plain.tables], name=name)

    def with_an_empty_row(self):
        design, step = self.design, self.plain.keywords.get("step")
        if (design.counted is not None and not design.accrues) or design.timed is not None or design.snapshots:
            return None
        if step and step >= 1:
            return None
        time, tables = 1 + 1 / np.ceil(1 / step) if step else 1.25, self.plain.tables
        longer = [
            {name: [*cells[:2], time if name == "time" else None, *cells[2:]] for name, cells in table.items()}
            for table in tables
        ]
        return replace(self.plain, tables=longer)

    def with_categories(self):
        keywords = self.plain.keywords | {
            "reactions": [re.sub(r"\*c\b", "*h[kind]", line) for line in self.plain.keywords["reactions"]],
            "groups": self.plain.keywords.get("groups", {}) | {"kind": list(_KINDS.values())},
            "constants": self.plain.keywords["constants"] | {"h[kind]": list(_KINDS)},
        }
        tables = [
            {name: cells for name, cells in table.items() if name != "c"} | {"kind": list(map(_KINDS.get, table["c"]))}
            for table in self.plain.tables
        ]
        return Spelling(keywords, tables, covariate=("kind", "usual"))

    @functools.cached_property
    def _fitted(self):
        return jaxsmc.fit(self.seed, jaxsmc.Model(**self.plain.keywords), self.plain.tables, _ESS)

    def _long_forecast(self):
        short, long = (
            self._fitted.forecast(0, times, _PATHS // (5 if self.design.delayed else 1))
            for times in (_LATER, _LATER[-1:])
        )
        for name in (name for name in long.observed if name.startswith(self.design.columns[-1][0])):
            whole, parts = long.observed[name][:, 0], short.observed[name].sum(axis=1)
            for power in (1, 2):
                gaps = (whole - whole.mean() * (power - 1)) ** power - (parts - parts.mean() * (power - 1)) ** power
                if not abs(gaps.mean()) <= ERRORS * gaps.std() / np.sqrt(len(gaps)) + 1e-9:
                    return False, True, f"{name}: moment {power} differs by {gaps.mean():.3g}"
        return True, True, ""

    def _command_line(self):
        """With one seed, the two give the very same numbers."""
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            Path("model.toml").write_text(_as_toml(self.plain.keywords))
            frames = [pd.DataFrame(table).assign(unit=f"u{number}") for number, table in enumerate(self.plain.tables)]
            pd.concat(frames).to_csv("data.csv", index=False)
            printed = _printed(f"fit model.toml data.csv --series unit --joint --ess {_ESS} --seed {self.seed} --json")
            self._fitted.save("run")
            forecast = _printed("forecast run --times 5:7:1 --paths 200 --seed 3")
        is_same = json.loads(printed)["parameters"]["k"] == self._fitted.summary()["k"]
        return is_same and forecast == self._fitted.forecast(3, _LATER, 200).summary_csv(), True, printed[:200]


def _renamed(table, name):
    return {name(header): cells for header, cells in table.items()}


def _as_toml(keywords):
    sections = {key: value for key, value in keywords.items() if isinstance(value, dict)}
    lines = [f"{key} = {json.dumps(value)}" for key, value in keywords.items() if key not in sections]
    for key, entries in sections.items():
        lines += [f"[{key}]", *(f"{json.dumps(name)} = {json.dumps(value)}" for name, value in entries.items())]
    return "\n".join(lines)


def _printed(line):
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()) as errors:
        if run(line.split()):
            raise jaxsmc.InputError(errors.getvalue())
    return out.getvalue()
