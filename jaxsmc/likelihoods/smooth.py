"""A smooth likelihood that serves as the true one, and a true one in a smooth one's place."""

import math
import zlib
from dataclasses import dataclass

import numpy as np

from jaxsmc.likelihoods.interface import Effort, Estimates, Likelihood, Smooth, Typical
from jaxsmc.likelihoods.strands import NoGradient, Strand
from jaxsmc.runtime.random_streams import Streams

_ROUGH_COST = 0.003  # modelled seconds


def log_likelihoods(smooth: Smooth, values: np.ndarray) -> np.ndarray:
    """For vectors along the last axis; some at a time, as a long table's terms would fill the memory."""
    flat = values.reshape(math.prod(values.shape[:-1]), values.shape[-1])  # there may be no unknown
    totals = [smooth.by_row(flat[first : first + 2048]).sum(axis=1) for first in range(0, len(flat), 2048)]
    return np.asarray(np.fmax(np.concatenate(totals), -1e15).reshape(values.shape[:-1]))


@dataclass(frozen=True)
class Smoothly:
    """A `Likelihood` with no noise, and no hidden states."""

    smooth: Smooth

    def tune(self, earlier: Effort | None, streams: Streams, typical: Typical, affordable: float) -> Effort:
        return Effort(self.smooth.cost)

    def estimate(
        self,
        effort: Effort,
        streams: Streams,
        values: np.ndarray,
        paths: bool = False,
        log_ratios: np.ndarray | None = None,
    ) -> Estimates:
        totals, states = log_likelihoods(self.smooth, values), np.zeros((len(values), 0), np.int32)
        return Estimates(np.where(totals > -1e11, totals, -np.inf), states, np.zeros(len(values)))


class Rough:
    """A `Smooth` for a model that has none: quick estimates, from a filter that is neither improved nor checked."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood, self.cost = likelihood, _ROUGH_COST / 10
        self.effort: Effort | None = None

    def by_row(self, values: np.ndarray) -> np.ndarray:
        if self.effort is None:
            self.refine(values)
        assert self.effort is not None
        found = self.likelihood.estimate(self.effort, self._streams(values), values)
        return found.log_likelihoods[:, None] if found.terms is None else found.terms

    def refine(self, values: np.ndarray) -> bool:
        tuned = self.likelihood.tune(self.effort, self._streams(values), Typical.among(values), affordable=0)
        effort = tuned.scaled(min(1 / 3, _ROUGH_COST / tuned.cost))
        has_grown = self.effort is None or effort.cost > 2 * self.cost
        if has_grown:
            self.effort, self.cost = effort, effort.cost
        return has_grown

    def strands(self) -> list[Strand]:
        raise NoGradient("the moment filter cannot follow an event with a `when`, or this many states")

    def _streams(self, values: np.ndarray) -> Streams:
        """From the vectors themselves, so that a fit which resumes draws the same."""
        return Streams(zlib.crc32(values.tobytes()))
