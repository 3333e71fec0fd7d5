"""The value of delayed(label, law): a convolution of each period's firings with the law.

A firing is uniform in its period (u₀, u₁]. With G the integral of the law's distribution function, its delay ends in
the period (a, b] with the chance

    [G(b - u₀) - G(b - u₁) - G(a - u₀) + G(a - u₁)] / (u₁ - u₀).
"""

from typing import Any

import numpy as np

from jaxsmc.errors import InputError, quote
from jaxsmc.models.delay_laws import integrated_chance
from jaxsmc.models.expressions import names_in
from jaxsmc.models.observations import Delay
from jaxsmc.problem.system import System

_ROUNDING = 1e-14  # of G, in double precision
_INSTANT = 1e-7  # of the series: the length given to a period that has none


def law_values(system: System, delay: Delay, values: np.ndarray, fixed: np.ndarray) -> dict[str, Any]:
    """By name, as [vector, 1]. `fixed` is [moment, name], within one series."""
    used = names_in(*(tree for _, tree in delay.law.arguments))
    for name in (name for name, cells in zip(system.fixed, fixed.T) if name in used and np.ptp(cells)):
        raise InputError(
            f"{delay.where}: the law of a delay cannot change within a series, but {quote(name)} does. Label the "
            "reaction's earlier and later firings apart, and give each its own delayed()."
        )
    return system.named(values[:, None] if set(used) & set(system.varying) else values[:1, None], fixed[0])


class Convolution:
    def __init__(self, system: System, delay: Delay, values: np.ndarray, fixed: np.ndarray, edges: np.ndarray) -> None:
        """`edges` are the times at which one series' periods begin and end."""
        span = edges[-1] - edges[0] or 1.0
        self.edges = np.append(min(edges[0], edges[1] - _INSTANT * span), edges[1:])
        lags = np.maximum(self.edges[None] - self.edges[:, None], 0)
        _, firsts, places = np.unique((lags / span).round(13), return_index=True, return_inverse=True)
        self.places = places.reshape(lags.shape)
        table = integrated_chance(
            delay.law, law_values(system, delay, values, fixed), lags.ravel()[firsts], delay.where
        )
        self.table = np.atleast_2d(table)

    def shares(self, period: int, most: int | None = None) -> np.ndarray:
        """[vector, this period and up to so many in all], for its firings. A law with no unknown has one vector."""
        ends = slice(period, most and period + most + 1)
        early, late = (self.table[:, self.places[one, ends]] for one in (period, period + 1))
        found = np.diff(early - late, axis=1)
        return np.where(found > _ROUNDING * early[:, 1:], found, 0) / (self.edges[period + 1] - self.edges[period])

    def of(self, firings: np.ndarray) -> np.ndarray:
        """Each as [path, period]."""
        found = np.zeros(firings.shape)
        for period in range(firings.shape[1]):
            found[:, period:] += firings[:, [period]] * self.shares(period)
        return found


def delayed_names(
    system: System, values: np.ndarray, fixed: np.ndarray, start: float, times: np.ndarray, states: np.ndarray
) -> dict[str, np.ndarray]:
    """Each delay's values [path, time], for whole paths from `start`. Rows at one time share a period."""
    (distinct, periods), found = np.unique(times, return_inverse=True), {}
    lasts = np.searchsorted(times, distinct, "right") - 1
    for delay, counter in zip(system.delays, system.network.delayed):
        convolution = Convolution(system, delay, values, fixed, np.append(start, distinct))
        found[delay.name] = convolution.of(states[:, lasts, counter])[:, periods]
    return found
