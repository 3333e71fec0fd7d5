"""Handing a posterior to ArviZ, 0.23 or 1.x."""

from typing import Any

import numpy as np

from jaxsmc.errors import InputError
from jaxsmc.results.estimate import Estimate
from jaxsmc.version import __version__


def true_ess(estimate: Estimate) -> float:
    """The weights' ESS, or less where the standard errors show that draws share their noise."""
    sd = estimate.sd
    return float(
        np.nanmin([estimate.ess, *((sd[name] / error) ** 2 for name, error in estimate.mcse.items() if error > 0)])
    )


def to_arviz(estimate: Estimate, key: Any) -> Any:
    """ArviZ takes shuffled draws for independent ones, so it gets no more of them than the true ESS."""
    try:
        import arviz
    except ImportError:
        raise InputError("to_arviz needs ArviZ. Install jaxsmc with its 'arviz' extra.") from None
    ess = true_ess(estimate)
    draws = {name: values[None] for name, values in estimate.draws(key, max(4, int(ess))).items()}
    result = (
        arviz.from_dict(posterior=draws)
        if arviz.__version__.startswith("0.")
        else arviz.from_dict({"posterior": draws})
    )
    result["posterior"].attrs.update(
        inference_library="jaxsmc",
        inference_library_version=__version__,
        method=estimate.method,
        ess=ess,
        log_evidence=estimate.log_evidence,
        pareto_k=estimate.pareto_k,
    )
    return result
