"""The posterior that users hold: an `Estimate`, with the methods that simulate or store."""

import contextlib
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from jaxsmc.api import fitting, prediction, updating
from jaxsmc.api.exporting import exported
from jaxsmc.api.extending import extended, keeps_the_past
from jaxsmc.api.forecasting import Request, forecast
from jaxsmc.api.outliers import check
from jaxsmc.api.refiltering import history_of, refiltering
from jaxsmc.api.replicates import posterior_predictive
from jaxsmc.api.run import Run, RunState
from jaxsmc.api.trajectories import Drawn
from jaxsmc.errors import FitError, InputError, quote, suggest, warn_caller
from jaxsmc.inference.mixture import fit_mixture
from jaxsmc.models.model import Model
from jaxsmc.problem.binding import Problem, bind
from jaxsmc.results import storage
from jaxsmc.results.archive import write_atomically
from jaxsmc.results.checks import Checks
from jaxsmc.results.estimate import Estimate
from jaxsmc.results.folders import claimed
from jaxsmc.results.paths import Paths
from jaxsmc.results.scores import Backtest
from jaxsmc.results.step_check import StepCheck
from jaxsmc.runtime.progress import Progress
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.runtime.workers import Workers
from jaxsmc.simulation.options import FitOptions, Options, check_whole

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PICTURED_PATHS, _PICTURED_RUNS, _CHECKED_PATHS = 200, 400, 400_000


class Posterior(Estimate):
    """Weighted draws of the parameters and the last hidden state, with their diagnostics. `fit` makes one.

    Attributes:
        mcse (dict[str, float]): The Monte Carlo standard error of each mean.
        log_evidence (float): The log of the probability of the data under the model and its priors.
        log_evidence_se (float): Its Monte Carlo standard error.
        reliable (bool): False when the numbers should not be used. The first warning then says why.
        warnings (list[str]): Anything that may affect the result.
        method (str): The method that was really used: "exact", "moments" or "liu-west".
        likelihood (str): The likelihood that was really used.
        approximate (bool): False when only Monte Carlo error remains.
        complete (bool): False when the fit stopped before the last row.
        pareto_k (float): The shape of the weights' tail. Above 0.7, the errors may be too small.
        chains (dict | None): NUTS's own diagnostics, where it made the draws.
        lost_mass (float | None): Under the master equation, a bound on the share of the likelihood cut off.
        exact_cost (float | None): The exact method's predicted work, in modelled seconds.
        seconds (float): How long the fit took.
        values (ndarray): The draws, as [draw, parameter].
        states (ndarray): Each draw's state at the last row, as [draw, species].
        log_weights (ndarray): The draws' log weights.
        unit_values (ndarray | None): Under [each], every series' own values, as [draw, series, name].
        unit_states (ndarray | None): Under [each], every series' state at its last row.
    """

    def _problem(self) -> Problem:
        return bind(self.model, self.data, self.settings["tolerance"])

    def _history(self) -> dict[str, Any]:
        self.history = self.history or history_of(self._problem(), self)
        return self.history

    def filtered(self) -> list[dict[str, Any]]:
        """Liu-West has its own particles. Any other fit is filtered again at its draws."""
        if self.method == "liu-west":
            return super().filtered()
        by_row = refiltering(self).filtered
        return [
            by_row[row.series, row.row] | {"time": row.time, "series": row.series} for row in self._problem().intervals
        ]

    def forecast(
        self,
        key: Any,
        times: Any,
        paths: int = 2000,
        *,
        covariates: Any = None,
        series: str | int | None = None,
        new: bool = False,
        changes: Mapping[str, Any] | None = None,
        events: str | Sequence[str] | None = None,
        since: Any = None,
    ) -> Paths:
        """Paths from the joint posterior of the parameters and the hidden state, at times from the last row on.

        With one key, each path has the same parameters and start in every scenario, so take differences path by path.
        For snapshots, the paths are always of new copies.

        Args:
            key: A JAX random key, or an integer seed. It fixes the result.
            times: The times or dates to record.
            paths: How many paths.
            covariates: A table of the covariates' later values. Without it they keep their last ones.
            series: Of several series, the name or position of one; by default the last.
            new: Forecast a series not yet seen, which starts as that one did and draws its own values from [each].
            changes: A scenario's new values, such as `{"beta": "0.7*beta"}`.
            events: A scenario's further events.
            since: When the scenario applies from: by default the last row, and otherwise any row's time. The paths
                then begin from the hidden state there, given all the data.

        Returns:
            The paths. `result["I"]` is the process itself, and `result.observed["cases"]` a column with its noise.

        Raises:
            InputError: For times, a series or a scenario that cannot be used.

        Examples:
            >>> posterior.forecast(1, [4.5, 5], paths=500, changes={"beta": "0.7*beta"})["S"].shape
            (500, 2)
        """
        request = Request(times, paths, covariates, series, new, changes, events, since)
        result = forecast(self._problem(), self, Streams(key), request)
        warn_caller(result.warnings)
        return result

    def trajectories(self, key: Any, count: int = 1000, *, series: str | int | None = None) -> Paths:
        """Whole hidden paths at the rows' times, drawn given all the data. They are exact when the posterior is.

        Args:
            key: A JAX random key, or an integer seed. It fixes the result.
            count: How many paths. A thousand cost about as much as the fit did.
            series: Of several series, the name or position of one; by default the last.

        Returns:
            The species, the random rates, the derived quantities, and each counter, as `count(label)`.

        Raises:
            InputError: For a series that the fit does not have.

        Examples:
            >>> posterior.trajectories(1, 100)["I"].shape
            (100, 8)
        """
        position, streams = prediction.series_position(self, series), Streams(key)
        drawn = prediction.hidden_paths(self, streams, check_whole("count", count, 1, 1e6))
        result = prediction.trajectories_of(drawn, streams, position)
        warn_caller(result.warnings)
        return result

    def check(self, key: Any, paths: int = 2000) -> Checks:
        """Set each observation against its prediction from the rows before it, under the posterior's parameters.

        A cell that stands out from the rest is judged again by a short fit that leaves it out, since it may have
        dragged the posterior towards itself.

        Args:
            key: A JAX random key, or an integer seed. It fixes the result.
            paths: How many paths make each prediction.

        Returns:
            The verdict, as `passed`, with the `surprises`, `runs` and `outliers` behind it, and all the `rows`.

        Raises:
            InputError: For snapshots or [each], which have no order of rows to follow.

        Examples:
            >>> posterior.check(1).passed
            True
        """
        return check(self._problem(), self, Streams(key), paths)

    def update(
        self,
        key: Any,
        new_rows: Any,
        *,
        ess: int | None = None,
        progress: bool | None = None,
        **options: Unpack[FitOptions],
    ) -> "Posterior":
        """The posterior after later rows, without redoing the earlier ones where that can be avoided.

        Exact draws are reweighted, and stay exact. If they keep under half the ESS, fresh ones bring it back over
        that. A Liu-West fit carries on through the new rows. Fits by the master equation, of snapshots, or with [each]
        are made again; so is one that was unreliable, or whose past the new rows change.

        Args:
            key: A JAX random key, or an integer seed. It fixes the result.
            new_rows: The later rows, or the whole extended table. If an old row was revised, it fits again. Rows that
                are named for a series, as by `read_series`, join that series. Others continue the last.
            ess: The effective sample size; by default the fit's.
            progress: Whether to show a progress bar; by default, in a terminal or a notebook.
            **options: Those of `fit`, in place of the ones that it was given.

        Returns:
            A new posterior. This one is unchanged.

        Raises:
            InputError: For rows or an option that cannot be used.
            FitError: When the new rows cannot be taken in.

        Examples:
            >>> updated = jaxsmc.fit(0, model, early).update(1, data)
            >>> abs(updated.mean["gamma"] - posterior.mean["gamma"]) < 0.1
            True
        """
        if not self.complete:
            raise InputError(
                "This posterior stopped before the end of its data, so it cannot be updated. Fit the corrected data "
                "instead."
            )
        if "tolerance" in options:
            raise InputError("An update cannot change the tolerance. Fit all the data again instead.")
        settings = Options.from_keywords({**self.settings, **options} | ({} if ess is None else {"ess": ess}))
        tables, revised = extended(self.model, self.data, new_rows)
        earlier, problem = self._problem(), bind(self.model, tables, settings.tolerance)
        is_same = sum(row.copies for row in problem.intervals) == sum(row.copies for row in earlier.intervals)
        if is_same and not revised and keeps_the_past(earlier, problem):
            raise InputError("The new rows hold no observation. Check their column names and values.")
        if revised and not any(table.versions for table in tables):
            others = f" So were rows of {len(revised) - 1} more series." * (len(revised) > 1)
            problem.notices.append(f"{revised[0]}: an old row was revised, so all the rows were fitted again.{others}")
        run = Run.of(problem, Streams(key), settings, Workers(), Progress(progress))
        updated = carried_on(run, self)
        warn_caller(updated.warnings)
        return updated

    def check_step(self, key: Any, *, progress: bool | None = None) -> StepCheck:
        """Fit again with half the model's `step`, and show how far each mean moves.

        Args:
            key: A JAX random key, or an integer seed. It fixes the result.
            progress: Whether to show a progress bar; by default, in a terminal or a notebook.

        Returns:
            A table. Its `shifts` has each mean's move in sds, and its `halved` is the new posterior.

        Raises:
            InputError: If the model has no `step`, or one that cannot be halved, as a map's cannot.

        Examples:
            >>> stepped = jaxsmc.Model("X -> ; mu*X", priors={"mu": "Gamma(2, 4)"}, step=1)
            >>> shifts = jaxsmc.fit(0, stepped, {"time": [0, 2], "X": [50, 20]}).check_step(1).shifts
            >>> abs(shifts["mu"]) < 0.2
            True
        """
        model = self.model.with_half_step()
        # Under "auto" the budget holds, as it did for the fit.
        alike = {"method": self.method} if self.method == "liu-west" else {}
        alike |= {"likelihood": self.likelihood} if self.likelihood == "blocks" else {}
        settings = Options.from_keywords(self.settings | alike)
        run = Run.of(bind(model, self.data, settings.tolerance), Streams(key), settings, Workers(), Progress(progress))
        return StepCheck(self, finish(lambda: fitting.fit(run, RunState())))

    def _some_paths(self, streams: Streams) -> Drawn | str:
        """Enough for a picture, in a fraction of the fit's time; or why there are none."""
        try:
            return prediction.hidden_paths(self, streams, _PICTURED_PATHS, least_seconds=3.0, share=0.1)
        except (InputError, FitError) as error:
            return str(error)

    def _plot_fit(self, streams: Streams, drawn: Drawn | str) -> "Figure":
        fitted = None if isinstance(drawn, str) else drawn
        return posterior_predictive(self._problem(), self, streams, _PICTURED_RUNS, fitted).plot()

    def plot(self, kind: str = "pairs") -> "Figure":
        """Draw the posterior, or the model beside the data.

        Args:
            kind: "fit", "data", "history", "marginals", "pairs", "states", "effort" or "series".

        Returns:
            A Matplotlib figure that belongs to no window. Show it in a notebook, or call its `savefig`.

        Raises:
            InputError: For a kind that this fit does not have.

        Examples:
            >>> posterior.plot("marginals").savefig("marginals.png")
        """
        from jaxsmc.results.plots import PLOTS

        if kind == "fit":
            noisy = any(column.family for column in self.model.observations)
            return self._plot_fit(Streams(0), self._some_paths(Streams(1)) if noisy else "")
        if kind not in PLOTS:
            kinds = ["fit", *PLOTS]
            raise InputError(f"Unknown plot {quote(kind)}.{suggest(str(kind), kinds)} Choose from {', '.join(kinds)}.")
        warn_caller(self.history_warnings * (kind == "history"))
        return PLOTS[kind](self)

    def to_arviz(self, key: Any = 0) -> Any:
        """Hand the posterior to ArviZ, with as many draws as it is really worth.

        Drawing the hidden paths may take as long as the fit did.

        Args:
            key: A JAX random key, or an integer seed. It fixes the result.

        Returns:
            The groups `posterior`, `prior`, `observed_data`, `posterior_predictive` and `log_likelihood`. The last is
                each noisy cell's density given the draw's hidden path; for several series with exact cells, and for
                snapshots, it is each series' own. One series of exact cells has none.

        Raises:
            InputError: Without the `arviz` extra.

        Examples:
            >>> "beta" in posterior.to_arviz().posterior
            True
        """
        return exported(self, Streams(key), key)

    def report(self, key: Any = 0, *, backtest: Backtest | None = None) -> str:
        """A self-contained HTML page: the verdict, the summary, the model against the data, and the diagnostics.

        Args:
            key: A JAX random key, or an integer seed. It fixes the result.
            backtest: Scores of past forecasts, for the page to lead with.

        Returns:
            The page's text.

        Examples:
            >>> _ = Path("report.html").write_text(posterior.report(), encoding="utf-8")
        """
        from jaxsmc.results.report import report

        streams = Streams(key)
        drawn = self._some_paths(streams.child("paths"))
        try:
            fit: Figure | str = self._plot_fit(streams.child("runs"), drawn)
        except InputError as error:  # a report must not cost the fit that it describes
            fit = str(error)
        paths: Figure | str | None = None if self.model.snapshots else drawn if isinstance(drawn, str) else None
        if not isinstance(drawn, str) and np.ptp(drawn.states, axis=0).any():
            hidden = prediction.trajectories_of(drawn, streams, prediction.series_position(self, None))
            paths = replace(hidden, observed={}).plot(self)
        checks = None
        if not (self.model.each or self.model.snapshots):
            with contextlib.suppress(FitError):
                checks = self.check(key, max(200, min(2000, _CHECKED_PATHS // sum(map(len, self.data)))))
        return report(self, fit, paths, checks, backtest)

    def save(self, directory: str | os.PathLike[str], *, overwrite: bool = False, report: bool = False) -> None:
        """Write the run to a folder that `jaxsmc.load` reads, with CSVs of the summary and of draws.

        Args:
            directory: The folder, which is made if need be.
            overwrite: Replace a run that is already there.
            report: Write `report.html` too.

        Raises:
            InputError: If the folder cannot be written, or holds a run and `overwrite` is false.

        Examples:
            >>> posterior.save("run")
        """
        with claimed(Path(directory)):
            storage.check_free(Path(directory), overwrite)
            write_run(self, Path(directory), report)


def write_run(posterior: Posterior, directory: Path, report: bool) -> None:
    """Into a folder that has been claimed."""
    storage.save(posterior, directory, _saved_draws(posterior))
    if report:
        storage.save_report(directory, posterior.report())


def replace_run(posterior: Posterior, directory: Path, report: str) -> None:
    """In a folder that has been claimed. The run itself goes last, so that an interruption leaves the old one whole."""
    texts = storage.tables_of(posterior, _saved_draws(posterior)) | {storage.REPORT_FILE: report}
    for name, text in texts.items():
        write_atomically(directory / name, text.encode())
    storage.save_archive(posterior, directory)


def _saved_draws(posterior: Posterior) -> dict[str, np.ndarray]:
    return posterior.draws(0, max(1000, round(posterior.ess)))


def finish(work: Callable[[], Estimate]) -> Posterior:
    """The result of `work` as a `Posterior`, and likewise the partial result of its failure."""
    try:
        return Posterior(**work().fields())
    except FitError as error:
        error.posterior = error.posterior and Posterior(**error.posterior.fields())
        raise


def carried_on(run: Run, earlier: Posterior | None) -> Posterior:
    """From a sound earlier posterior: by its draws if the run's rows begin with its own, or else as a guess."""
    if not (earlier and earlier.reliable and not earlier.outdated):
        return finish(lambda: fitting.fit(run, RunState()))
    points = run.problem.prior.scale.to_free(earlier.values)
    started = replace(run, guess=fit_mixture(points, earlier.log_weights, widen=1.2))
    if keeps_the_past(past := earlier._problem(), run.problem):
        return finish(lambda: updating.update(started, earlier, len(past.intervals)))
    return finish(lambda: fitting.fit(started, RunState()))


def load_posterior(directory: str | os.PathLike[str], model: Model | None = None) -> Posterior:
    return Posterior(**storage.load(Path(directory), model).fields())
