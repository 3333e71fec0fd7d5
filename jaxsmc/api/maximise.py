"""The entry point for maximum likelihood, and the result that users hold."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

import jax
import numpy as np

from jaxsmc.api import maximising
from jaxsmc.api.checkpoint import identity, kept_in
from jaxsmc.api.replicates import predictive_at
from jaxsmc.api.run import Run
from jaxsmc.errors import InputError, quote, suggest, warn_caller
from jaxsmc.models.model import Model
from jaxsmc.plain import fingerprints
from jaxsmc.problem.binding import bind, check_model, tables_from
from jaxsmc.results import storage
from jaxsmc.results.folders import claimed
from jaxsmc.results.maximum import MaximumEstimate, Profile
from jaxsmc.runtime.progress import Progress
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.runtime.workers import Workers
from jaxsmc.simulation.options import LikelihoodOptions, Options


class Maximum(MaximumEstimate):
    """The unknowns' values at the maximum, and the log likelihood there. `maximise` makes one.

    Attributes:
        values (dict[str, float]): Each unknown's value.
        log_likelihood (float): The log likelihood there.
        standard_error (float): Its Monte Carlo error, which is 0 where nothing is simulated.
        reliable (bool): False when the numbers should not be used. The first warning then says why.
        warnings (list[str]): Anything that may affect the result.
        likelihood (str): The likelihood that was really used.
        on_bounds (list[str]): The unknowns whose maximum is at an end of their prior's range.
        flat (list[list[str]]): The unknowns along each direction in which the likelihood is flat.
        other_modes (list[dict]): The `values` and `log_likelihood` of each other peak that was found.
        profiles (dict[str, Profile]): The profiles made so far.
    """

    def profile(self, key: Any, name: str, *, progress: bool | None = None) -> Profile:
        """The highest likelihood at each value of one unknown, and its 95% interval.

        Args:
            key: A JAX random key, or an integer seed. It fixes the result.
            name: The unknown.
            progress: Whether to show a progress bar; by default, in a terminal or a notebook.

        Returns:
            The profile, which is also kept in `profiles`.

        Raises:
            InputError: If `name` is not an unknown.

        Examples:
            >>> low, high = maximum.profile(1, "gamma").interval
            >>> bool(low < maximum.values["gamma"] < high)
            True
        """
        index, options = position_of(self.model, name), Options.from_keywords(self.settings)
        run = Run.of(
            bind(self.model, self.data, options.tolerance), Streams(key), options, Workers(), Progress(progress)
        )
        found = self.profiles[name] = maximising.profile(run, self, index)
        warn_caller(found.warnings)
        return found

    def report(self, key: Any = 0) -> str:
        """A self-contained HTML page: the verdict, the values, the model against the data, and any profiles."""
        from jaxsmc.results.report import maximum_report

        problem = bind(self.model, self.data, self.settings["tolerance"])
        try:
            return maximum_report(self, predictive_at(problem, Streams(key), np.array([*self.values.values()])).plot())
        except InputError as error:  # a report must not cost the search that it describes
            return maximum_report(self, str(error))

    def save(self, directory: str | os.PathLike[str], *, overwrite: bool = False, report: bool = False) -> None:
        """Write the maximum, with its profiles, to a folder that `jaxsmc.load` reads.

        Args:
            directory: The folder, which is made if need be.
            overwrite: Replace a run that is already there.
            report: Write `report.html` too.

        Raises:
            InputError: If the folder cannot be written, or holds a run and `overwrite` is false.

        Examples:
            >>> maximum.save("maximum")
        """
        with claimed(Path(directory)):
            storage.check_free(Path(directory), overwrite)
            storage.save_maximum(self, Path(directory), self.report() if report else None)


def position_of(model: Model, name: str) -> int:
    if name not in model.parameters:
        raise InputError(
            f"A profile is of an unknown, and {quote(name)} is not one.{suggest(str(name), model.parameters)} To "
            "profile a derived quantity, give it the prior, and derive one of the others from it."
        )
    return model.parameters.index(name)


def maximise(
    key: Any,
    model: Model,
    data: Any,
    *,
    progress: bool | None = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    **options: Unpack[LikelihoodOptions],
) -> Maximum:
    """The maximum of the likelihood. The priors give only each unknown's range, and the starting points.

    Where the likelihood is simulated, its value at the maximum comes from fresh filters.

    Args:
        key: A JAX random key, or an integer seed. It fixes the result.
        model: The model.
        data: A table, or several that share the unknowns, in any form that `fit` takes.
        progress: Whether to show a progress bar; by default, in a terminal or a notebook.
        out: A folder for the saved result and its report, and for checkpoints meanwhile.
        resume: Continue from the checkpoint in `out`.
        overwrite: Replace what is in `out`.
        **options: Those of `fit`, except `method`, `coupling`, `smoothing` and `max_simulations`.

    Returns:
        The maximum. Its warnings tell of other modes, a maximum on a bound, and flat directions.

    Raises:
        InputError: For a model, table or option that cannot be used.
        FitError: When the search cannot finish.

    Examples:
        >>> maximum = jaxsmc.maximise(0, model, data)
        >>> round(maximum.values["beta"], 2), round(maximum.values["gamma"])
        (0.02, 3)
    """
    settings = Options.from_keywords(options, LikelihoodOptions.__annotations__)
    model = check_model(model).as_written.with_expected_completeness()
    run = Run.of(
        bind(model, tables_from(model, data), settings.tolerance), Streams(key), settings, Workers(), Progress(progress)
    )
    if resume and out is not None and (finished := _finished(Path(out), run)):
        return finished
    with kept_in(out, run.problem, settings, run.streams, resume, overwrite, task="maximise") as (checkpoint, stored):
        run, state = run.kept_in(checkpoint, stored)
        found = Maximum(**vars(maximising.maximum(run, state)))
        if checkpoint and jax.process_index() == 0:
            storage.save_maximum(found, checkpoint.path.parent, found.report())
            checkpoint.remove()
    warn_caller(found.warnings)
    return found


def _finished(directory: Path, run: Run) -> Maximum | None:
    """This very search, if it ended there; its profiles may not have."""
    if not (path := directory / storage.MAXIMUM_FILE).exists() or (directory / storage.CHECKPOINT_FILE).exists():
        return None
    found = Maximum(**vars(storage.load_maximum(path, run.problem.model)))
    stored = (
        replace(run.problem, tables=found.data),
        Options.from_keywords(found.settings),
        Streams(np.array(found.seed, np.uint32)),
    )
    return (
        found
        if fingerprints(identity(*stored)) == fingerprints(identity(run.problem, run.options, run.streams))
        else None
    )
