"""The values given for a simulation: each is one number for all the paths, or an array with a draw for each."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxsmc.errors import InputError, quote
from jaxsmc.models.expressions import Expression, Name, Number
from jaxsmc.models.groups import family_of
from jaxsmc.models.model import Model
from jaxsmc.problem.binding import split_overrides
from jaxsmc.problem.by_level import with_members


class PathValues(NamedTuple):
    model: Model  # with the derived names that were given left open
    values: dict[str, float]
    counts: dict[str, Expression]  # at the start
    draws: dict[str, np.ndarray]


def split_draws(model: Model, given: Any, paths: int) -> PathValues:
    """If one path was asked for, there are as many as draws."""
    arrays = _arrays(model, given) if isinstance(given, Mapping) else {}
    single = {key: value for key, value in given.items() if key not in arrays} if isinstance(given, Mapping) else given
    # A posterior's draws come with what is derived from them, and with the values of the series that were fitted.
    arrays = {
        key: array
        for key, array in arrays.items()
        if not (key in model.derived and set(model.derived[key].names) & arrays.keys())
        and not ("[" in key and family_of(key) in model.each)
    }
    model = model.with_open([*single, *arrays] if isinstance(single, Mapping) else ())
    values, counts = split_overrides(model, single)
    entries: dict[str, Expression] = {name: Number(count) for name, count in counts.items()}
    draws, lengths = {}, {paths} - {1}
    for key, array in arrays.items():
        lengths.add(len(array))
        if len(lengths) > 1 or not len(array):
            raise InputError(
                f"{quote(key)} has {len(array):,} draws, but there are {max(lengths - {len(array)}, default=1):,} "
                "paths. Give one for each path."
            )
        for ends in (array.min(axis=0), array.max(axis=0)):
            split_overrides(model, {key: ends.tolist()})
        places = with_members(model, {key: np.arange(array[0].size).reshape(array.shape[1:]).tolist()}, model.priors)
        for name, place in places.items():
            cells = array.reshape(len(array), -1)[:, int(place)]
            if name in model.species:
                for cell in cells[cells % 1 != 0][:1]:
                    model.check_start(name, cell, f"The initial count of {name}")
                holder = model.initial_constant(name) or f"{name} at the start"
                entries[name], draws[holder] = Name(holder), cells
            else:
                draws[name] = cells
    return PathValues(model, values, entries, draws)


def _arrays(model: Model, given: Mapping[Any, Any]) -> dict[str, np.ndarray]:
    """The values that have one more axis than their names have indexes."""
    found = {}
    for key, value in given.items():
        shape, inner = model.shapes.get(family_of(str(key)).strip(), ()), str(key).partition("[")[2].removesuffix("]")
        sizes = [len(model.groups[group]) for group in shape] * (not inner or inner.replace(" ", "") == ",".join(shape))
        try:
            array = np.asarray(value, float)
        except (TypeError, ValueError):
            continue
        is_shared = array.ndim == 1 and str(key) in (*model.priors, *model.constants)
        if array.ndim == len(sizes) + 1 or is_shared:
            found[str(key)] = array
    return found
