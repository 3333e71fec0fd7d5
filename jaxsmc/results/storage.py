"""Saved runs. `posterior.zip` or `maximum.zip` holds everything; the CSVs and the report are for people."""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxsmc.data.table import Data
from jaxsmc.errors import InputError, warn_caller
from jaxsmc.models.model import Model
from jaxsmc.models.objects import first_difference
from jaxsmc.results import tables
from jaxsmc.results.archive import read_archive, write_archive, write_atomically
from jaxsmc.results.estimate import Estimate
from jaxsmc.results.maximum import MaximumEstimate, Profile
from jaxsmc.results.migrations import (
    changed_meanings,
    migrated_model,
    migrated_posterior,
    migrated_search,
    migrated_table,
)
from jaxsmc.weights import normalise

POSTERIOR_FILE, MAXIMUM_FILE, CHECKPOINT_FILE = "posterior.zip", "maximum.zip", "checkpoint.zip"
SCORES_FILE, REPORT_FILE = "scores.csv", "report.html"
_FILES = (POSTERIOR_FILE, MAXIMUM_FILE, "summary.csv", "draws.csv", SCORES_FILE, REPORT_FILE)
_KIND = "posterior"


def check_free(directory: Path, overwrite: bool) -> None:
    taken = [name for name in _FILES if (directory / name).exists()]
    if taken and not overwrite:
        raise InputError(
            f"{directory} already holds {taken[0]}. Choose another folder, or use --overwrite (overwrite=True)."
        )


def to_plain(estimate: Estimate) -> dict[str, Any]:
    """Everything but the model."""
    content = estimate.fields() | {"data": [table.to_plain() for table in estimate.data]}
    del content["model"]
    return content


def from_plain(content: dict[str, Any], model: Model) -> Estimate:
    fields: dict[str, Any] = migrated_posterior(content) | {
        "data": tuple(Data.from_plain(migrated_table(table)) for table in content["data"])
    }
    return Estimate(model=model.for_data(fields["data"][0].clock, fields["data"]), **fields)


def _model_to_plain(model: Model) -> dict[str, Any]:
    return {
        "model": model.description(),
        "model_is_whole": model.definition() is not None,
        "signatures": model.signatures(),
    }


def replace_files(directory: Path, texts: Mapping[str, str | None], kept: str | None = None) -> None:
    """Our other files there would describe the run that has just been replaced."""
    for name in _FILES:
        if (text := texts.get(name)) is not None:
            write_atomically(directory / name, text.encode())
        elif name != kept:
            (directory / name).unlink(missing_ok=True)


def save(estimate: Estimate, directory: Path, draws: dict[str, np.ndarray]) -> None:
    save_archive(estimate, directory)
    replace_files(directory, tables_of(estimate, draws), POSTERIOR_FILE)


def save_archive(estimate: Estimate, directory: Path) -> None:
    write_archive(directory / POSTERIOR_FILE, _KIND, to_plain(estimate) | _model_to_plain(estimate.model))


def tables_of(estimate: Estimate, draws: dict[str, np.ndarray]) -> dict[str, str]:
    """The text of each CSV file."""
    return {
        "summary.csv": tables.as_csv(*estimate.summary().table()),
        "draws.csv": tables.as_csv(list(draws), np.column_stack(list(draws.values())).tolist()),
    }


def save_maximum(maximum: MaximumEstimate, directory: Path, report: str | None) -> None:
    nested = {"data": [table.to_plain() for table in maximum.data], "profiles": [*map(vars, maximum.profiles.values())]}
    write_archive(directory / MAXIMUM_FILE, "maximum", vars(maximum) | nested | _model_to_plain(maximum.model))
    replace_files(directory, {"summary.csv": maximum.csv(), REPORT_FILE: report}, MAXIMUM_FILE)


def load_maximum(path: Path, model: Model | None) -> MaximumEstimate:
    content = read_archive(path, "maximum")
    with _damage_named(path):
        (model, _), data = _model_from(content, model, path), tuple(map(Data.from_plain, content["data"]))
        model, content["search"] = model.for_data(data[0].clock, data), migrated_search(content["search"])
        profiles = [
            Profile(**plain | {name: tuple(plain[name]) for name in ("interval", "open")})
            for plain in content["profiles"]
        ]
        return replace(
            MaximumEstimate(model=model, **content), data=data, profiles={profile.name: profile for profile in profiles}
        )


def save_report(directory: Path, report: str) -> None:
    write_atomically(directory / REPORT_FILE, report.encode())


def load(directory: Path, model: Model | None) -> Estimate:
    path = directory if directory.is_file() else directory / POSTERIOR_FILE
    if not path.exists():
        hint = (
            "The fit there is unfinished; continue it with --resume."
            if (directory / CHECKPOINT_FILE).exists()
            else "It holds a maximum; this needs a posterior, from `jaxsmc fit --out`."
            if (directory / MAXIMUM_FILE).exists()
            else "Make one with `jaxsmc fit --out`."
        )
        raise InputError(f"{directory} holds no saved run ({POSTERIOR_FILE}). {hint}")
    content = read_archive(path, _KIND)
    with _damage_named(path):
        stored = content["model"].get("derived")
        found, is_outdated = _model_from(content, model, path)
        estimate = from_plain(content | {"outdated": is_outdated or content.get("outdated", False)}, found)
        return estimate if model is None or model.description().get("derived") == stored else _with_new_errors(estimate)


@contextlib.contextmanager
def _damage_named(path: Path) -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError) as error:
        raise InputError(
            f"{path}: the {path.stem} is damaged ({error!r}). Restore it from a copy, or fit again."
        ) from None


def _model_from(content: dict[str, Any], given: Model | None, path: Path) -> tuple[Model, bool]:
    """Takes the model's entries out of `content`. Also says whether its fit is outdated, and then warns."""
    version, described = content.pop("format_version"), content["model"]
    content["model"] = described if given else migrated_model(described, version)
    model = _stored_model(content, given, path)
    reasons = changed_meanings(model, described, version)
    warn_caller(f"{path}: when this was fitted, {reason}. Fit it again; see the changelog." for reason in reasons)
    return model, bool(reasons)


def _stored_model(content: dict[str, Any], given: Model | None, path: Path) -> Model:
    described, whole, signatures = content.pop("model"), content.pop("model_is_whole"), content.pop("signatures", None)
    if given is None and not whole:
        raise InputError(
            f"{path}: the model used Python objects, which are not stored. Pass the same model: jaxsmc.load(path, "
            "model=...)."
        )
    if given is None:
        return Model(**described)
    ours, theirs = ({**entries, "derived": None, "report": None} for entries in (given.description(), described))
    if ours != theirs:
        raise InputError(f"{path}: the model given is not the one that was fitted.")
    if given.description() != described and not given.reads_as_with(described.get("derived", {})):
        raise InputError(
            f"{path}: the model given is not the one that was fitted: a rate, event, count or column reads an entry of "
            "[derived] that differs."
        )
    if name := first_difference(signatures, given.signatures()):
        raise InputError(f"{path}: the model given is not the one that was fitted: {name} differs.")
    return given


def _with_new_errors(estimate: Estimate) -> Estimate:
    """For what is newly derived. Under Liu-West each is given the parameters' largest share of its sd."""
    draws, weights = estimate.weighted
    blocks, mean, sd = estimate.blocks[normalise(estimate.log_weights) > 0], estimate.mean, estimate.sd
    share = max(estimate.mcse[name] / (sd[name] or 1) for name in estimate.model.parameters)
    for name in estimate.model.derived.keys() & draws.keys():
        by_block = np.bincount(blocks, weights * (draws[name] - mean[name]))
        estimate.mcse[name] = float(np.linalg.norm(by_block)) if estimate.method != "liu-west" else share * sd[name]
    return estimate
