"""Handing a posterior to ArviZ, 0.23 or 1.x."""

from typing import Any, NamedTuple

import numpy as np

from jaxsmc.errors import InputError
from jaxsmc.models.groups import family_of
from jaxsmc.results.by_level import ByLevel
from jaxsmc.results.estimate import Estimate
from jaxsmc.results.quantities import series_names
from jaxsmc.version import __version__

Arrays = dict[str, np.ndarray]


def true_ess(estimate: Estimate) -> float:
    """The weights' ESS, or less where the standard errors show that draws share their noise."""
    sd = estimate.sd
    return float(
        np.nanmin([estimate.ess, *((sd[name] / error) ** 2 for name, error in estimate.mcse.items() if error > 0)])
    )


class Cell(NamedTuple):
    """One observed value, with its replicates and log densities over the draws."""

    column: str
    series: str
    time: float
    value: float
    replicates: np.ndarray
    log_densities: np.ndarray | None  # None for an exact cell


def require_arviz() -> Any:
    try:
        import arviz
    except ImportError:
        raise InputError("to_arviz needs ArviZ. Install jaxsmc with its 'arviz' extra.") from None
    return arviz


def to_arviz(
    estimate: Estimate, posterior: Arrays, prior: Arrays, cells: list[Cell], by_series: np.ndarray | None
) -> Any:
    """The log likelihood is one variable, as `arviz.loo` wants. It is by series if that is given, and else by cell."""
    arviz, model, dims, coords = require_arviz(), estimate.model, dict[str, list[str]](), dict[str, list[Any]]()

    def by_family(draws: Arrays) -> Arrays:
        draws = ByLevel(draws, model.members)
        families = {own: name for name, members in draws.members.items() for own in members.flat}
        for name in set(families.values()):
            shape = model.shapes[name]
            dims[name] = [group + "_2" * shape[:axis].count(group) for axis, group in enumerate(shape)]
            coords.update({dim: list(model.groups[group]) for dim, group in zip(dims[name], shape)})
        return {name: draws[name][None] for name in dict.fromkeys(families.get(own, own) for own in draws)}

    def named(name: str, own: list[Cell]) -> str:
        """Its cells are labelled by whatever tells them apart."""
        fields = [field for field in ("column", "series") if len({getattr(cell, field) for cell in own}) > 1]
        labels = [", ".join([*(getattr(cell, field) for field in fields), f"{cell.time:g}"]) for cell in own]
        times = [cell.time for cell in own]
        dims[name], is_unique = [f"{name}_cell"], len(set(labels)) == len(own)
        coords[dims[name][0]] = (labels if fields else times) if is_unique else list(range(len(own)))
        return name

    groups: dict[str, Arrays] = {"posterior": by_family(posterior), "prior": by_family(prior)}
    for family in dict.fromkeys(family_of(cell.column) for cell in cells):
        own = [cell for cell in cells if family_of(cell.column) == family]
        name = named(family + "_observed" * (family in groups["posterior"]), own)
        groups.setdefault("observed_data", {})[name] = np.array([cell.value for cell in own])
        groups.setdefault("posterior_predictive", {})[name] = np.column_stack([cell.replicates for cell in own])[None]
    if by_series is not None:
        groups["log_likelihood"], dims["by_series"] = {"by_series": by_series[None]}, ["series"]
        coords |= {} if model.snapshots else {"series": series_names(estimate.data)}
    elif noisy := [cell for cell in cells if cell.log_densities is not None]:
        families = {family_of(cell.column) for cell in noisy}
        name = named(families.pop() if len(families) == 1 else "cells", noisy)
        groups["log_likelihood"] = {name: np.array([cell.log_densities for cell in noisy]).T[None]}
    for terms in groups.get("log_likelihood", {}).values():  # counts make ties, at which ArviZ 1 refuses to fit a tail
        terms += np.random.default_rng(0).uniform(0, 1e-9, terms.shape)
    is_old = arviz.__version__.startswith("0.")
    result = arviz.from_dict(*[groups] * (not is_old), **groups if is_old else {}, coords=coords, dims=dims)
    result["posterior"].attrs.update(
        inference_library="jaxsmc",
        inference_library_version=__version__,
        method=estimate.method,
        ess=true_ess(estimate),
        log_evidence=estimate.log_evidence,
        pareto_k=estimate.pareto_k,
        **{f"nuts_{name}": value for name, value in (estimate.chains or {}).items()},
    )
    return result
