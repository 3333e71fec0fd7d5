"""Simulating a model at given parameter values."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxsmc import limits
from jaxsmc.api.labelling import label, means
from jaxsmc.data.cells import is_number
from jaxsmc.data.clock import Clock
from jaxsmc.data.dates import to_date
from jaxsmc.data.frames import cells_of
from jaxsmc.data.table import Data
from jaxsmc.data.time_cells import from_dates
from jaxsmc.errors import InputError, quote, suggest, warn_caller
from jaxsmc.models.expressions import DEFAULTS, Name, names_in
from jaxsmc.models.model import Model
from jaxsmc.problem.binding import check_model
from jaxsmc.problem.compiling import system_for
from jaxsmc.problem.delays import Periods
from jaxsmc.problem.initial_state import InitialState
from jaxsmc.problem.laws import Laws
from jaxsmc.problem.legs import is_about_time
from jaxsmc.problem.noise import draw_observations
from jaxsmc.problem.path_values import split_draws
from jaxsmc.problem.precision import check_precision
from jaxsmc.problem.renewal import misremembered, with_memories
from jaxsmc.results.paths import Paths
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.simulation.burn_in import burnt_in
from jaxsmc.simulation.options import check_whole
from jaxsmc.simulation.timeline import make_timeline, read_covariates, read_times
from jaxsmc.simulation.whole_paths import run_paths


def _clock(covariates: Data | None, times: Any) -> Clock:
    """Dates count in days from the covariates' first row, or else from the first time asked for."""
    if covariates is not None and covariates.origin:
        return covariates.clock
    first = cells_of("times", [times] if np.ndim(times) == 0 else times[:1])
    date = to_date(first[0], True) if first and not is_number(first[0]) else None
    return from_dates([date], ()).clock if date else Clock()


def simulate(
    key: Any,
    model: Model,
    params: Mapping[str, Any] | None,
    times: Any,
    paths: int = 1,
    *,
    covariates: Any = None,
    observe: bool = False,
    max_events: int = limits.DEFAULT_MAX_EVENTS,
) -> Paths:
    """Exact paths of the model at given values.

    Args:
        key: A JAX random key, or an integer seed. It fixes the result.
        model: The model.
        params: The unknowns' values. It may also give initial counts and replace constants. A value may be an array
            of draws, one for each path.
        times: The times or dates to record. The paths start at the first, unless the model gives `start`.
        paths: How many paths.
        covariates: A table of the step functions that the rates read.
        observe: Also draw each [observe] column, into the result's `observed`.
        max_events: The most events between two times. A path that takes more is NaN from there on, and is counted
            in the result's `capped`.

    Returns:
        The paths: `result["I"]` is an array [paths, times].

    Raises:
        InputError: For a value that is missing or invalid, or a rate that turns negative or NaN.

    Examples:
        >>> values = {"beta": 0.02, "gamma": 3.2, "S": 254, "I": 7}
        >>> jaxsmc.simulate(0, model, values, [0, 1, 2], paths=100)["I"].shape
        (100, 3)
    """
    check_model(model)
    count, streams = check_whole("paths", paths, 1, limits.MAX_SIMULATED_VALUES), Streams(key)
    model, given, counts, draws = split_draws(model.as_written, {} if params is None else params, count)
    count = len(next(iter(draws.values()))) if draws else count
    table, notices = read_covariates(model, covariates)
    clock = _clock(table, times)
    model = model.for_data(clock, [table] if table else [], {*given, *draws})
    first = min(0, read_times(times, clock)[0]) if model.snapshots else read_times(times, clock)[0]
    start = first if model.start is None or model.is_stationary else clock.read(model.start, "start")
    times, model = read_times(times, clock, start), with_memories(model, model.constants | given, draws)
    system, constants = (
        system_for(model, (*draws, *model.each), counters=model.derived_counters),
        dict.fromkeys(model.completeness_errors, 0.0) | model.constants | given,
    )
    for reason in misremembered(model, draws, times[-1] - start):
        raise InputError(f"The paths cannot be simulated, because {reason}.")

    needed = {
        name for name, place in model.uses().items() if observe or not place.startswith(("[observe]", "[derived]"))
    }
    needed |= set(names_in(*(model.derived.get(name, Name(name)) for name in model.reported)))
    unknown = set[str]()
    for name in system.fixed:
        if not is_about_time(name) and name not in constants and not (table and table.find(name, system.fixed)):
            if name in needed and name not in DEFAULTS:
                raise InputError(
                    f"{model.uses()[name]}: no value is given for {quote(name)}.{suggest(name, constants)} Pass it in "
                    f"the parameters, or with --set {name}=VALUE."
                )
            constants[name] = DEFAULTS.get(name, 1.0)
            unknown |= {name} - DEFAULTS.keys()
    entries = counts | {name: entry for name, entry in model.initial.items() if name not in counts}
    for name in system.species:
        if name not in entries:
            raise InputError(
                f"The initial count of {quote(name)} is not given. Add it under [initial] or to the parameters (--set "
                f"{name}=COUNT)."
            )

    timeline = make_timeline(model, system, start, times, constants, table, clock)
    values = np.column_stack([np.empty((count, 0)), *draws.values()])
    if model.each:
        values = np.column_stack([values, Laws(model, system).draw(streams, values, timeline.fixed[0])])
    has_laws = all(unknown.isdisjoint(tree.names) for delay in model.delays for tree in delay.law.trees)
    if model.delays and has_laws:
        timeline = make_timeline(model, system, start, times, constants, table, clock, values=values)
    opening = InitialState(system, entries, timeline.fixed[0])
    starts = burnt_in(opening, streams, values) if model.is_stationary else opening.draw_values(streams, values)
    check_precision(system, values[0], timeline.fixed[0], starts[:8], times[-1] - start)
    states, result, firings = run_paths(
        system, streams, values, starts, timeline, check_whole("max_events", max_events, 1, limits.MAX_EVENTS)
    )
    check_precision(system, values[0], timeline.fixed[-1], states[:8, -1], times[-1] - start)
    names = system.named(values[:, None], timeline.fixed_at, states)
    for index, delay in enumerate(system.delays * has_laws):
        names[delay.name] = firings.ending_in(index, Periods.ending_at(times, times))
    label(result, model, system, names, states.shape[:2])
    readable = names.keys() - unknown
    known = [column for column in system.columns if readable.issuperset(names_in(*column.arguments))]
    result.times, result.clock, result.warnings = times, clock, notices + model.notices + result.warnings
    result.means, result.parameters = means(known, names, states.shape[:2]), draws
    if observe:
        result.observed = draw_observations(system.observations, streams, names, states.shape[:2])
    warn_caller(result.warnings)
    return result.indexed_as(model)
