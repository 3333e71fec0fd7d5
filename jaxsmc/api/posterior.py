"""The posterior that users hold: an `Estimate`, with the methods that simulate or store."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from jaxsmc.api import prediction
from jaxsmc.api.run import Run
from jaxsmc.errors import FitError, InputError, warn_caller
from jaxsmc.models.model import Model
from jaxsmc.problem.binding import Problem, bind, tables_from
from jaxsmc.results import storage
from jaxsmc.results.checks import Checks
from jaxsmc.results.estimate import Estimate
from jaxsmc.results.paths import Paths
from jaxsmc.results.step_check import StepCheck
from jaxsmc.runtime.progress import Progress
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.runtime.workers import Workers
from jaxsmc.simulation.options import FitOptions, Options

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Posterior(Estimate):
    """Weighted draws of the parameters and the final hidden state, with their diagnostics."""

    def _problem(self) -> Problem:
        return bind(self.model, self.data, self.settings["tolerance"])

    def forecast(self, key: Any, times: Any, paths: int = 2000, *, covariates: Any = None) -> Paths:
        """Paths from the joint posterior of the parameters and the hidden state, at times from the last row on.

        `result["I"]` is the process itself, and `result.observed["cases"]` a column with its noise. Covariates
        keep their last values unless a table of them is given. Of replicates, the last series is forecast.
        """
        result = prediction.forecast(self._problem(), self, Streams(key), times, paths, covariates)
        warn_caller(result.warnings)
        return result

    def check(self, key: Any, paths: int = 2000) -> Checks:
        """Each observation against its prediction from the rows before it."""
        return prediction.check(self._problem(), self, Streams(key), paths)

    def update(
        self,
        key: Any,
        new_rows: Any,
        *,
        ess: int | None = None,
        progress: bool | None = None,
        **options: Unpack[FitOptions],
    ) -> "Posterior":
        """The posterior after later rows, without redoing the earlier ones. `options` override the fit's.

        Exact draws are reweighted, and stay exact, while they keep half the ESS. Otherwise Liu-West takes in the
        new rows, and the exact method is run afresh if the fit's `method` calls for it.
        """
        if not self.complete:
            raise InputError(
                "This posterior stopped before the end of its data, so it cannot be updated. Fit the corrected data "
                "instead."
            )
        if "tolerance" in options:
            raise InputError("An update cannot change the tolerance. Fit all the data again instead.")
        settings, (later, *others) = (
            Options.from_keywords({**self.settings, **options} | ({} if ess is None else {"ess": ess})),
            tables_from(self.model, new_rows),
        )
        if others:
            raise InputError("update takes one table of new rows, which continue the last series.")
        problem = bind(self.model, (*self.data[:-1], self.data[-1].followed_by(later)), settings.tolerance)
        if len(problem.intervals) == len(self.steps):
            raise InputError("The new rows hold no observation. Check their column names and values.")
        run = Run(problem, Streams(key), settings, Workers(), Progress(progress))
        updated = finish(lambda: run.update(self))
        warn_caller(updated.warnings)
        return updated

    def check_step(self, key: Any, *, progress: bool | None = None) -> StepCheck:
        """Fit again with half the model's `step`, and show how far each mean moves."""
        if self.model.step is None:
            raise InputError("This model has no `step` to halve: it is simulated event by event.")
        model = self.model.with_step(f"({self.model.description()['step']})/2")
        settings = Options.from_keywords({**self.settings, "method": self.method})
        run = Run(bind(model, self.data, settings.tolerance), Streams(key), settings, Workers(), Progress(progress))
        return StepCheck(self, finish(run.fit))

    def plot(self, kind: str = "pairs") -> "Figure":
        """One of "data", "history", "marginals", "pairs", "states" and "effort"."""
        from jaxsmc.results.plots import plot

        return plot(self, kind)

    def to_arviz(self, key: Any = 0) -> Any:
        """An ArviZ object with as many draws as the posterior is really worth. It needs the `arviz` extra."""
        from jaxsmc.results.arviz_export import to_arviz

        return to_arviz(self, key)

    def report(self, key: Any = 0) -> str:
        """A self-contained HTML page: the summary, the diagnostics and the plots."""
        from jaxsmc.results.report import report

        return report(self, self.check(key))

    def save(self, directory: str | os.PathLike[str], *, overwrite: bool = False, report: bool = False) -> None:
        """Write the run to a folder that `jaxsmc.load` reads, with CSVs of the summary and of draws."""
        storage.check_free(Path(directory), overwrite)
        storage.save(
            self, Path(directory), self.draws(0, max(1000, round(self.ess))), self.report() if report else None
        )


def finish(work: Callable[[], Estimate]) -> Posterior:
    """The result of `work` as a `Posterior`, and likewise the partial result of its failure."""
    try:
        return Posterior(**work().fields())
    except FitError as error:
        error.posterior = error.posterior and Posterior(**error.posterior.fields())
        raise


def load(directory: str | os.PathLike[str], *, model: Model | None = None) -> Posterior:
    """A saved run. Pass `model` if it holds Python functions or custom distributions, which are not stored."""
    return Posterior(**storage.load(Path(directory), model).fields())
