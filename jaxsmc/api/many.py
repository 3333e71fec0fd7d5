"""A separate fit for each of many data sets. Each process fits its share, and all end with every result."""

from collections.abc import Sequence
from typing import Any

import jax

from jaxsmc.api import fitting
from jaxsmc.api.posterior import Posterior, finish
from jaxsmc.api.run import Run, RunState
from jaxsmc.errors import FitError, InputError
from jaxsmc.models.model import Model
from jaxsmc.problem.binding import bind, check_model, tables_from
from jaxsmc.results import storage
from jaxsmc.runtime.interleaving import InterleavedWorkers
from jaxsmc.runtime.processes import exchange, require_same
from jaxsmc.runtime.progress import Progress
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.simulation.options import Options

Outcome = Posterior | FitError


def fit_each(model: Model, datasets: Sequence[Any], streams: Streams, options: Options, bar: Progress) -> list[Outcome]:
    require_same(
        lambda: {
            "model": check_model(model).description(),
            "data": len(datasets),
            "settings": options.to_plain(),
            "seed": streams.words.tolist(),
        }
    )
    workers, outcomes = InterleavedWorkers(), dict[int, Outcome]()
    own = range(jax.process_index(), len(datasets), jax.process_count())

    def fit_one(index: int) -> None:
        try:
            problem = bind(model, tables_from(model, datasets[index]), options.tolerance)
            run = Run.of(problem, streams.child("data set", index), options, workers, Progress(False), spare=0)
            outcomes[index] = finish(lambda: fitting.fit(run, RunState()))
        except FitError as error:
            outcomes[index] = error.with_traceback(None)
        except InputError as error:
            outcomes[index] = failure = FitError(str(error))
            failure.__cause__ = error.with_traceback(None)
        bar.reach(len(outcomes))

    bar.begin("Fitting", len(own), "data set")
    try:
        workers.interleave(fit_one, own)
    finally:
        bar.close()
    if jax.process_count() > 1:
        for share in exchange(lambda: [(index, _to_plain(outcomes[index])) for index in own]):
            outcomes.update((index, _from_plain(model, **plain)) for index, plain in share if index not in own)
    return [outcomes[index] for index in range(len(datasets))]


def _to_plain(outcome: Outcome) -> dict[str, Any]:
    posterior, error = (outcome.posterior, str(outcome)) if isinstance(outcome, FitError) else (outcome, None)
    return {"content": posterior and storage.to_plain(posterior), "error": error}


def _from_plain(model: Model, content: dict[str, Any] | None, error: str | None) -> Outcome:
    if content is None:
        return FitError(str(error))
    posterior = Posterior(**storage.from_plain(content, model).fields())
    return posterior if error is None else FitError(error, posterior)


def overview(outcomes: Sequence[Outcome]) -> list[str]:
    """Warnings about the whole list."""
    texts = []
    if failed := [index for index, outcome in enumerate(outcomes) if isinstance(outcome, FitError)]:
        texts.append(
            f"{len(failed)} of {len(outcomes)} data sets failed; the first is number {failed[0]}: {outcomes[failed[0]]}"
        )
    if warned := sum(isinstance(outcome, Posterior) and bool(outcome.warnings) for outcome in outcomes):
        texts.append(f"{warned} of {len(outcomes)} posteriors have warnings; see each one's `warnings`.")
    return texts
