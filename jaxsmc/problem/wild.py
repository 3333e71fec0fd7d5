"""A sampler's own wild draws. Its heavy tails reach values at which a rate overflows or a count is negative.

Such a draw has weight zero, and is counted. It is the user's error only where the prior has real mass.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import numpy as np
from scipy import special

from jaxsmc.errors import InputError
from jaxsmc.problem.priors import JointPrior
from jaxsmc.problem.system import System
from jaxsmc.runtime.random_streams import Streams

_PRIOR_DRAWS = 2048  # whose range is where each unknown has real mass
_MOST_TRIES = 20  # where a vector fails only by chance
_TAIL = 1e-3  # of the joint prior

_Result = TypeVar("_Result")


class WildDraws:
    def __init__(self, prior: JointPrior | None = None) -> None:
        """Without a prior, as for values that a user gives, nothing is excused."""
        self.prior, self.excused = prior, set[bytes]()

    @functools.cached_property
    def _sorted_draws(self) -> dict[str, np.ndarray]:
        if self.prior is None or not self.prior.priors:
            return {}
        draws = np.sort(self.prior.sample(Streams(0), _PRIOR_DRAWS), axis=0)
        return {prior.name: own for prior, own in zip(self.prior.priors, draws.T)}

    def _known(self, system: System, values: np.ndarray) -> dict[str, np.ndarray]:
        return {name: own for name, own in zip(system.varying, values.T) if name in self._sorted_draws}

    def are_wild(self, system: System, values: np.ndarray) -> np.ndarray:
        known = self._known(system, values)
        shares = [np.searchsorted(self._sorted_draws[name], own) / _PRIOR_DRAWS for name, own in known.items()]
        squares = np.sum(special.ndtri(np.reshape(shares, (-1, len(values)))) ** 2, axis=0)
        return np.asarray(squares > special.chdtri(max(len(known), 1), _TAIL))

    def excuses(self, system: System, vector: np.ndarray) -> bool:
        """For a vector at which the model is invalid: whether that is no fault of the user's."""
        if is_wild := bool(self.are_wild(system, vector[None])[0]):
            self.excused.add(np.array([*self._known(system, vector[None]).values()], np.float32).tobytes())
        return is_wild

    def sparing(
        self, system: System, values: np.ndarray, work: Callable[[np.ndarray], _Result]
    ) -> tuple[_Result, np.ndarray]:
        """`work` at these vectors [vector, parameter], with a typical one in place of each wild one that it refuses.

        Also gives which those are.
        """
        refused, tried = np.zeros(len(values), bool), values
        for _ in range(_MOST_TRIES):
            try:
                return work(tried), refused
            except InputError:
                if not (are_wild := self.are_wild(system, tried)).any():
                    raise
            if not are_wild.all():
                work(tried[~are_wild])
            refused |= self._refused(system, tried, are_wild, work)
            typical = [np.median(self._sorted_draws.get(name, own)) for name, own in zip(system.varying, values.T)]
            tried = np.where(refused[:, None], typical, values)
        return work(tried), refused

    def _refused(
        self, system: System, values: np.ndarray, suspects: np.ndarray, work: Callable[[np.ndarray], object]
    ) -> np.ndarray:
        """By bisection. A vector may stand in several rows, and fail in only some of them."""
        kinds = np.unique(values, axis=0, return_inverse=True)[1]
        refused, waiting = np.zeros(len(values), bool), [np.unique(kinds[suspects])]
        while waiting:
            own = np.isin(kinds, some := waiting.pop())
            try:
                work(values[own])
            except InputError:
                waiting += np.array_split(some, 2) if len(some) > 1 else []
                refused |= own & (len(some) == 1 and self.excuses(system, values[own][0]))
        return refused

    @property
    def warnings(self) -> list[str]:
        return [
            f"The model is invalid at {len(self.excused):,} of the values that were tried, all far out in the priors' "
            "tails, so those were given no weight."
        ] * bool(self.excused)
