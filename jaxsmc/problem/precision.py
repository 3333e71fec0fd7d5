"""Checking that the kernels' float32 gives a model's true rates."""

from collections import defaultdict
from typing import Any

import numpy as np

from jaxsmc.errors import InputError
from jaxsmc.problem.system import System
from jaxsmc.problem.vectorising import Inputs

_RELATIVE_ERROR = 1e-3
_NEAR_ZERO = 1e-5  # of the reaction's largest rate; a rate such as 1 - X/K must lose digits where it ends
_NO_MATTER = 1e-6  # firings over the whole series
_MOST_STATES = 64


def _as_a_kernel_would(value: Any) -> np.ndarray:
    single = np.asarray(value, np.float32)
    return np.where(np.abs(single) < np.finfo(np.float32).tiny, np.float32(0), single)


def check_precision(system: System, values: np.ndarray, fixed: np.ndarray, states: np.ndarray, span: float) -> None:
    """Refuse a rate that float32 gets wrong near these states, at one vector of `values`."""
    states = system.reals(states)
    states = states[~np.isnan(states).any(axis=1)]
    counted = np.array(system.network.is_count)
    states = states[:: 1 + len(states) // _MOST_STATES]
    states = np.concatenate(
        [states, *(np.where(counted, trial, states) for trial in (np.maximum(states, 1), states // 2 + 10))]
    )
    states = states[((states <= system.network.ceilings) | ~counted).all(axis=1)]
    true = system.propensities(values[None], fixed, states)
    with np.errstate(all="ignore"):
        given = states.T, system.with_weights(values)[:, None], system.packed(fixed)[:, None]
        inputs = Inputs([_as_a_kernel_would(array) for array in given], np, np.float32(0), _as_a_kernel_would)
        is_judged, largest = (true > 0) & (true < np.finfo(np.float32).max), defaultdict[str, float](float)
        for reaction, own in zip(system.reactions, np.where(is_judged, true, 0).max(axis=0, initial=0)):
            key = reaction.title + reaction.equation  # which the parts of a staged reaction share
            largest[key] = max(largest[key], own)
        for reaction, found, rates, judged in zip(system.reactions, system.kernel_rates(inputs), true.T, is_judged.T):
            near_zero = _NEAR_ZERO * largest[reaction.title + reaction.equation]
            allowed = _RELATIVE_ERROR * rates + near_zero + _NO_MATTER / max(span, 1e-300)
            for row in np.flatnonzero(judged & ~(np.abs(found - rates) <= allowed))[:1]:
                state = ", ".join(f"{name} = {count:.0f}" for name, count in zip(system.species, states[row]))
                raise InputError(
                    f"The propensity of {reaction.title} is {rates[row]:.6g} at {state}, but comes to {found[row]:.6g} "
                    "in the float32 that simulation uses. Rewrite it so that no part is outside 1e-37 to 1e37 and no "
                    "near-equal numbers are subtracted: choose other units, or write X^n/(K^n + X^n) as "
                    "1/(1 + (K/X)^n)."
                )
