"""Forecasts from past origins, each from the rows that were known by then."""

import contextlib
import os
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, Unpack

import jax
import numpy as np

from jaxsmc.api.checkpoint import kept_in
from jaxsmc.api.forecasting import Request, forecast
from jaxsmc.api.periods import report_times
from jaxsmc.api.posterior import Posterior, carried_on, write_run
from jaxsmc.api.run import Run
from jaxsmc.data.table import Data
from jaxsmc.errors import FitError, InputError, quote, suggest, warn_caller
from jaxsmc.models.expressions import DEFAULTS
from jaxsmc.models.groups import family_of
from jaxsmc.models.model import Model
from jaxsmc.problem.binding import Problem, bind, tables_from
from jaxsmc.results import storage
from jaxsmc.results.archive import write_atomically
from jaxsmc.results.quantities import series_names
from jaxsmc.results.scores import Backtest, baseline_quantiles, scored
from jaxsmc.runtime.progress import Progress
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.runtime.workers import Workers
from jaxsmc.simulation.options import FitOptions, Options, check_whole
from jaxsmc.simulation.timeline import read_times


def backtest(
    key: Any,
    model: Model,
    data: Any,
    origins: Any,
    horizons: int | Sequence[int],
    ess: int = 400,
    *,
    paths: int = 2000,
    known: Sequence[str] = (),
    progress: bool | None = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    **options: Unpack[FitOptions],
) -> Backtest:
    """Forecast from each origin, and score the forecasts against the rows that came later.

    A forecast sees no later row and no later release, and is scored against the latest release. Each origin's fit
    starts from the last posterior.

    Args:
        key: A JAX random key, or an integer seed. It fixes the result.
        model: The model to fit.
        data: The whole table, in any form that `fit` takes.
        origins: The times or dates to forecast from.
        horizons: How many rows after each origin to score; one number or several.
        ess: The effective sample size of each fit.
        paths: How many paths each forecast has.
        known: The covariates whose later values were known in advance. Any other keeps its last value.
        progress: Whether to show a progress bar; by default, in a terminal or a notebook.
        out: A folder for the last origin's run, `scores.csv`, and a report that shows both.
        resume: Carry on from the last origin that was done in `out`.
        overwrite: Replace what is in `out`.
        **options: Those of `fit`.

    Returns:
        The scores of each forecast, beside those of a baseline.

    Raises:
        InputError: For a model, table, origin or option that cannot be used.
        FitError: When the fit at an origin cannot finish.

    Examples:
        >>> result = jaxsmc.backtest(0, model, data, origins=[1.5, 2], horizons=[1, 2])
        >>> bool(result.scores["wis"].mean() < result.scores["baseline_wis"].mean())
        True
    """
    settings, streams, started = Options.from_keywords({"ess": ess, **options}), Streams(key), time.perf_counter()
    whole = bind(model, tables_from(model, data), settings.tolerance)
    times, steps = (
        _origins(whole, origins),
        sorted({check_whole("A horizon", given, 1, 1e6) for given in np.ravel(horizons)}),
    )
    if not steps:
        raise InputError("Give at least one horizon, such as [1, 2, 3, 4].")
    task: dict[str, Any] = {"origins": times, "horizons": steps, "paths": check_whole("paths", paths, 100, 1e7)}
    known, covariates = (
        [known] if isinstance(known, str) else list(known),
        sorted(set(map(family_of, whole.model.free_names())) - set(DEFAULTS)),
    )
    for name in (name for name in known if name not in covariates):
        raise InputError(f"known: the model has no covariate {quote(name)}.{suggest(name, covariates)}")
    task |= {"known": known} if known else {}
    with (
        kept_in(out, whole, settings, streams, resume, overwrite, task) as (checkpoint, stored),
        contextlib.closing(bar := Progress(progress)),
    ):
        done, rows, warnings = (stored["done"], stored["rows"], stored["warnings"]) if stored else (0, [], [])
        posterior = Posterior(**storage.from_plain(stored["posterior"], model).fields()) if stored else None
        bar.begin("Backtest", len(times), "origin", done)
        for number, origin in list(enumerate(times))[done:]:
            own, when = streams.child("origin", number), whole.tables[0].time_text(origin)
            problem = bind(model, _known(whole.tables, origin), settings.tolerance)
            try:
                if posterior is None or [*map(Data.to_plain, problem.tables)] != [*map(Data.to_plain, posterior.data)]:
                    posterior = carried_on(Run.of(problem, own, settings, Workers(), Progress(False)), posterior)
            except FitError as error:
                raise FitError(f"From the origin {when}: {error}", error.posterior) from None
            notes = [text for text in posterior.warnings if text not in problem.notices]
            notes = notes[:1] * (not posterior.reliable or posterior.approximate)
            rows.extend(_scores(whole, problem, posterior, own.child("forecast"), origin, steps, paths, known, notes))
            warnings += [f"From the origin {when}: {note}" for note in dict.fromkeys(notes)]
            if checkpoint and checkpoint.is_due:
                state = {"done": number + 1, "rows": rows, "warnings": warnings}
                checkpoint.write(state | {"posterior": storage.to_plain(posterior)})
            bar.reach(number + 1)
        if not rows:
            raise InputError("No cell is filled at those horizons after any origin, so there is nothing to score.")
        held = ", ".join(quote(name) for name in covariates if name not in known)
        warnings += [f"Each forecast holds {held} at the value that it had at the origin."] * bool(held)
        result = Backtest(rows, whole.tables, whole.notices + warnings, time.perf_counter() - started)
        if checkpoint and posterior and jax.process_index() == 0:
            write_run(posterior, directory := checkpoint.path.parent, report=False)
            write_atomically(directory / storage.SCORES_FILE, result.to_csv().encode())
            storage.save_report(directory, posterior.report(backtest=result))
            checkpoint.remove()
    warn_caller(result.warnings)
    return result


def _origins(whole: Problem, given: Any) -> list[float]:
    if whole.model.snapshots:
        raise InputError("A backtest follows series through time, so it does not apply to snapshots.")
    if len({table.origin for table in whole.tables}) > 1:
        raise InputError("A backtest needs one clock. Put the series in one table, and name the column (--series).")
    first, last = min(table.times[0] for table in whole.tables), max(table.times[-1] for table in whole.tables)
    times, text = read_times(given, whole.tables[0].clock, name="origins"), whole.tables[0].time_text
    for origin in times[(times < first) | (times >= last)][:1]:
        raise InputError(
            f"origins: {text(origin)} needs rows both up to it and after it. The rows run from {text(first)} to "
            f"{text(last)}."
        )
    return list(times.tolist())


def _known(tables: Sequence[Data], origin: float) -> list[Data]:
    """Each keeps its name, though some may not have begun."""
    named = (
        [replace(table, name=name) for table, name in zip(tables, series_names(tables))] if len(tables) > 1 else tables
    )
    if not (found := [then for table in named if (then := table.as_of(origin + 1e-12 * abs(origin)))]):
        first = tables[0].time_text(min(table.released[0] for table in tables))
        raise InputError(
            f"origins: nothing had been released by {tables[0].time_text(origin)}. Begin at {first} or later."
        )
    return found


def _scores(
    whole: Problem,
    problem: Problem,
    posterior: Posterior,
    streams: Streams,
    origin: float,
    horizons: list[int],
    paths: int,
    known: list[str],
    warnings: list[str],
) -> Iterator[dict[str, Any]]:
    """A column that accrues over its empty cells is forecast at its own rows."""
    names, fitted = series_names(whole.tables), [table.name for table in problem.tables]
    for series, table in enumerate(whole.tables):
        if len(names) > 1 and names[series] not in fitted:
            continue
        position = fitted.index(names[series]) if len(names) > 1 else 0
        then, by_times = problem.tables[position], {}
        scored_times = np.unique(table.times[table.times > origin + 1e-12 * abs(origin)])[: horizons[-1]]
        later = np.unique(
            table.times[(table.times > then.times[-1]) & (table.times <= scored_times.max(initial=origin))]
        )
        given = {
            name: table[name] for name in whole.model.free_names() if family_of(name) in known and table.find(name)
        }
        covariates = Data(table.times, given, table.rows, table.source) if given else None
        for column in (column for column in whole.system.columns if table.find(column.column)):
            cells, reported = table[column.column], report_times(table, column)
            if not len(times := later[np.isin(later, reported)]):
                continue
            if times.tobytes() not in by_times:
                request = Request(times, paths, covariates, position, are_rows=True)
                by_times[times.tobytes()] = forecast(problem, posterior, Streams(streams.words), request)
            found, past = by_times[times.tobytes()], then[column.column][np.isin(then.times, reported)]
            warnings += found.warnings
            for row in np.flatnonzero(np.isin(table.times, np.intersect1d(times, scored_times)) & ~np.isnan(cells)):
                draws = found.observed[column.column][:, (ahead := int(np.searchsorted(times, table.times[row])))]
                horizon = int(np.searchsorted(scored_times, table.times[row])) + 1
                if horizon in horizons and not np.isnan(draws).all():
                    where = {"origin": origin, "horizon": horizon, "column": column.column, "series": series}
                    score = scored(draws[~np.isnan(draws)], float(cells[row]), baseline_quantiles(past, ahead + 1))
                    own = {**where, "time": float(table.times[row]), **score}
                    yield own | {
                        group + "_2" * (group in own): level for group, level in found.levels_of(column.column)
                    }
