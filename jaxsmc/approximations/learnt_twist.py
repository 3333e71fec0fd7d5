"""A twisting function, and tilts, that were fitted to simulated paths. `filters/learning.py` fits them.

A particle's variables are the logs of its counts, its random rates, and for each column the next row's gap in sds, were
the rates to stay as they are. With u those standardised, and v the standardised parameters,

    log ψ = a·[max(u, 0)², x = 0] + [u, v]ᵀ H [1, u, v],

and the tilt of each source of noise is linear in [1, u, x = 0, v].
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsmc.kernels.backend import Once
from jaxsmc.kernels.jobs import Jobs, mean_propensities
from jaxsmc.kernels.lanes import either
from jaxsmc.kernels.linearisation import ROUNDING_VARIANCE, stack, with_jacobian
from jaxsmc.kernels.network import Network, Target, combine, total
from jaxsmc.kernels.reverse import finite
from jaxsmc.kernels.stacks import columns, joined_rows, picked_rows
from jaxsmc.kernels.tilting import Tilts

_NEAR = 3.0  # sds, beyond which u grows only as a square root, so that ψ has heavy tails
_REACH = 4.0  # sds of a parameter, beyond which a regression is not trusted
_TINY = 1e-37
_LEAST_FACTOR = 0.25  # of a rate; a path that outgrew a much lowered one would get a huge weight


class Outlook(NamedTuple):
    """What lies ahead at a leg's start."""

    kept: Any
    restart: Any
    fixed: Any
    time: Any  # until the next row
    target: Target

    def variables(self, network: Network, varying: list[Array], states: Array, once: Once) -> Array:
        """[state and then column, particle]."""
        states, values = jnp.where(self.kept[:, None], states, self.restart[:, None]), (*varying, *self.fixed)
        counts = network.as_floats(states)
        firings = [once(rate * self.time) for rate in mean_propensities(network, tuple(states), values, 0.0)]
        ahead = network.drifted(network.with_mean_noise(counts, values, 0.0), values, 0.0, self.time)
        ends = [level + combine(jumps, firings) for level, jumps in zip(ahead, zip(*network.jumps))]
        ends = [jnp.maximum(end, 1e-3) if is_count else end for end, is_count in zip(ends, network.is_count)]
        gaps, slopes = with_jacobian(
            network, lambda point: network.misfit(point, values, self.target)[0], joined_rows(ends)
        )
        spreads = [
            fired * combine(jump, list(slopes.swapaxes(0, 1))) ** 2 for fired, jump in zip(firings, network.jumps)
        ]
        variances = total([stack(network.misfit(tuple(ends), values, self.target)[1], gaps), *spreads])
        rounding = np.where(network.smooth, 1e-12, ROUNDING_VARIANCE).astype(np.float32)[:, None]
        gaps = jnp.where(self.target.seen[:, None], finite(gaps / jnp.sqrt(variances + rounding)), 0)
        amounts = either(network.is_positive, [jnp.log(jnp.maximum(level, _TINY)) for level in counts], counts)
        levels = either(network.is_count, [jnp.log(count + 1) for count in counts], amounts)
        return once(picked_rows([once(row) for row in (*levels, *gaps)]))


class Basis(NamedTuple):
    """How the variables between two legs are standardised. It takes NumPy or JAX arrays."""

    centres: Any  # [variable, 1 + parameter]: its regression on v
    scales: Any  # [variable]: one over the sd that is left; 0 if it does not vary
    bounds: Any  # [2, variable]: in sds, beyond which nothing was seen

    def standardised(self, variables: Any, positions: Any) -> Any:
        xp = variables.__array_namespace__()
        away = (variables - _mix(self.centres, positions)) * self.scales[:, None]
        away = xp.clip(away, self.bounds[0][:, None], self.bounds[1][:, None])
        return away / xp.sqrt(xp.sqrt(1 + (away / _NEAR) ** 2))

    def extinct(self, variables: Any) -> Any:
        return ((variables == 0) & (self.scales[:, None] > 0)).astype(variables.dtype)


def _mix(coefficients: Any, features: Any) -> Any:
    """coefficients @ [1, features]. For XLA it goes term by term, as its products over so short an axis are slow."""
    if isinstance(coefficients, np.ndarray) and len(features):
        return coefficients[:, :1] + coefficients[:, 1:] @ np.asarray(features)
    return sum(
        (column[:, None] * feature[None] for column, feature in zip(coefficients.T[1:], features)), coefficients[:, :1]
    )


class Fitted(NamedTuple):
    """At a leg's start."""

    basis: Basis
    tilts: Any  # [source of noise, 1 + variable + state + parameter]
    separate: Any  # [variable, 2]: a
    pairs: Any  # [variable + parameter, 1 + variable + parameter]: H
    top: Any  # the most that log ψ may be, so that it cannot soar where nothing was seen
    levels: Any  # [parameter, 1 + parameter]: a further quadratic in v, which holds a pool's vectors to their spread

    def log_value(self, variables: Any, positions: Any, once: Callable[[Any], Any] = lambda same: same) -> Any:
        xp, u = variables.__array_namespace__(), once(self.basis.standardised(variables, positions))
        upper, zero = (column[:, None] for column in self.separate.T)
        both = np.stack([*u, *positions]) if xp is np else once(picked_rows([*u, *positions]))
        terms = sum(once(both * _mix(self.pairs, both))) + sum(
            once(upper * xp.maximum(u, 0) ** 2 + zero * self.basis.extinct(variables))
        )
        return xp.minimum(terms, self.top) + sum(both[len(u) :] * _mix(self.levels, both[len(u) :]))


class Positions(NamedTuple):
    """Parameter vectors on a scale fit for regression. It takes NumPy or JAX arrays."""

    logged: Any  # [parameter]
    centres: Any
    scales: Any  # one over the sd; 0 for a parameter that does not vary

    @classmethod
    def around(cls, values: np.ndarray) -> "Positions":
        """`values` is [vector, parameter]."""
        logged = (values > 0).all(axis=0)
        levels = np.where(logged, np.log(np.maximum(values, _TINY)), values)
        varies = np.ptp(levels, axis=0) > 0
        return cls(
            logged, levels.mean(axis=0).astype(np.float32), (varies / (levels.std(axis=0) + ~varies)).astype(np.float32)
        )

    def of(self, varying: Any) -> Any:
        """v, from [parameter, particle]."""
        xp = varying.__array_namespace__()
        levels = xp.where(self.logged[:, None], xp.log(xp.maximum(varying, _TINY)), varying)
        return xp.clip((levels - self.centres[:, None]) * self.scales[:, None], -_REACH, _REACH)


class Learnt(NamedTuple):
    """For one leg. For several, there is a first axis too."""

    positions: Positions
    start: tuple[Outlook, Fitted]
    end: tuple[Outlook, Fitted]  # the next leg's start

    def for_filters(self, select: Callable[[Any], Any]) -> "Learnt":
        return self

    def _own(self, jobs: Jobs, once: Once) -> tuple[list[Array], list[Array]]:
        varying = once(columns(jobs.varying, jobs.owner))
        return list(varying), list(once(self.positions.of(varying)))

    def variables(self, network: Network, jobs: Jobs, states: Array, once: Once) -> Array:
        """At the leg's end."""
        return self.end[0].variables(network, self._own(jobs, once)[0], states, once)

    def log_value(self, network: Network, jobs: Jobs, states: Array, once: Once) -> Array:
        return self.end[1].log_value(self.variables(network, jobs, states, once), self._own(jobs, once)[1], once)

    def tilt(self, network: Network, jobs: Jobs, once: Once) -> Tilts:
        (outlook, fitted), (varying, v) = self.start, self._own(jobs, once)
        variables = outlook.variables(network, varying, jobs.states, once)
        u, extinct = once(fitted.basis.standardised(variables, v)), fitted.basis.extinct(variables)[: len(jobs.states)]
        tilts = once(_mix(fitted.tilts, [*u, *extinct, *v]))
        reactions, random = jnp.split(tilts, [len(network.jumps)])
        return Tilts(jnp.maximum(1 + reactions, _LEAST_FACTOR), random, jnp.zeros_like(random))
