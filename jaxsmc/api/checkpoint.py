"""Checkpoints of a fit in progress. Resuming from one ends in the same result as an unbroken run."""

import contextlib
import os
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax

from jaxsmc.errors import InputError
from jaxsmc.models.objects import first_difference
from jaxsmc.plain import fingerprints
from jaxsmc.problem.binding import Problem
from jaxsmc.results import storage
from jaxsmc.results.archive import read_archive, write_archive
from jaxsmc.results.folders import claimed
from jaxsmc.results.migrations import changed_meanings, migrated_checkpoint
from jaxsmc.runtime.processes import by_first_process
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.simulation.options import Options

_KIND = "checkpoint"
_SHARE_OF_TIME = 0.05  # the most of a fit's time to spend writing


def identity(problem: Problem, options: Options, streams: Streams, task: Any = None) -> dict[str, Any]:
    """What makes two fits the same, apart from the budget of simulations."""
    settings = {name: value for name, value in options.to_plain().items() if name != "max_simulations"}
    if options.likelihood == "auto":  # as in format 1, which had no choice
        del settings["likelihood"]
    if options.blocks is None:
        del settings["blocks"]
    settings |= {"task": task} if task else {}
    tables = [
        {name: value for name, value in table.to_plain().items() if name not in ("source", "rows", "name", "reading")}
        for table in problem.tables
    ]
    return {"model": problem.model.description(), "data": tables, "settings": settings, "seed": streams.words.tolist()}


class Checkpoint:
    def __init__(
        self, path: str | os.PathLike[str], problem: Problem, options: Options, streams: Streams, task: Any = None
    ) -> None:
        """`task` is plain values that tell other work from a fit."""
        self.path, self.next_write, self.signatures = Path(path), 0.0, problem.model.signatures()
        self.model, self.rows, self.is_liu_west = (
            problem.model,
            sum(map(len, problem.tables)),
            options.method == "liu-west",
        )
        # A fit that ran out may be resumed with more, so its budget is left out. Stored formats 1 and 2 kept it in.
        method = "auto" if options.method == "exact" else options.method
        self.identity, *self.older = (
            fingerprints(identity(problem, replace(options, method=alike, exact_budget=budget), streams, task))
            for alike in (method, options.method)
            for budget in (Options().exact_budget, options.exact_budget)
        )

    def read(self, resume: bool) -> dict[str, Any] | None:
        """The stored state, or None if there is none to carry on from."""
        if not self.path.exists():
            return None
        if not resume:
            raise InputError(
                f"{self.path} holds an unfinished fit. Continue it with --resume (resume=True), or start again with "
                "--overwrite."
            )
        stored = read_archive(self.path, _KIND)
        for name, digest in self.identity.items():
            if stored["identity"][name] not in (digest, *(older[name] for older in self.older)):
                raise InputError(
                    f"{self.path}: this checkpoint is for a fit with different {name}. Use the same {name}, or delete "
                    "it to start again."
                )
        if part := first_difference(stored.get("signatures"), self.signatures):
            raise InputError(
                f"{self.path}: this checkpoint is for a fit with a different model: {part} differs. Use the same "
                "model, or delete it to start again."
            )
        is_outdated = changed_meanings(self.model, self.model.description(), stored["format_version"])
        return None if is_outdated else migrated_checkpoint(stored["state"], self.is_liu_west)

    def is_overtaken(self) -> bool:
        """Whether the run beside it has since been updated with more rows."""
        saved = self.path.with_name(storage.POSTERIOR_FILE)
        if not saved.exists() or saved.stat().st_mtime_ns < self.path.stat().st_mtime_ns:
            return False
        return sum(len(table["times"]) for table in read_archive(saved, "posterior")["data"]) > self.rows

    @property
    def is_due(self) -> bool:
        return jax.process_index() == 0 and time.monotonic() >= self.next_write

    def write(self, state: dict[str, Any]) -> None:
        started = time.monotonic()
        write_archive(self.path, _KIND, {"identity": self.identity, "signatures": self.signatures, "state": state})
        self.next_write = started + (time.monotonic() - started) / _SHARE_OF_TIME

    def remove(self) -> None:
        if jax.process_index() == 0:
            self.path.unlink(missing_ok=True)


@contextlib.contextmanager
def kept_in(
    out: str | os.PathLike[str] | None,
    problem: Problem,
    options: Options,
    streams: Streams,
    resume: bool,
    overwrite: bool,
    task: Any = None,
) -> Iterator[tuple[Checkpoint | None, dict[str, Any] | None]]:
    """Claims the folder, if there is one. Gives its checkpoint, and any state to resume from."""
    if out is None:
        if resume:
            raise InputError("To resume, give the folder of the unfinished fit with --out (out=).")
        yield None, None
        return
    checkpoint = Checkpoint(Path(out) / storage.CHECKPOINT_FILE, problem, options, streams, task)

    def make_room() -> None:
        claim.enter_context(claimed(Path(out)))
        if not (resume and checkpoint.path.exists()) or checkpoint.is_overtaken():
            storage.check_free(Path(out), overwrite)
        if overwrite and not resume:
            checkpoint.remove()

    with contextlib.ExitStack() as claim:
        by_first_process(make_room)
        yield checkpoint, by_first_process(lambda: checkpoint.read(resume))
