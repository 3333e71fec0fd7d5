"""How the filters treat each leg, and what that costs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from jaxsmc.approximations.linear_twist import LinearTwist
from jaxsmc.ensembles.filtering import Defence, Twist
from jaxsmc.kernels.programs import Variant
from jaxsmc.plain import storable
from jaxsmc.problem.intervals import Interval
from jaxsmc.problem.system import System
from jaxsmc.simulation.proposals import Learnt, Proposal
from jaxsmc.simulation.simulator import Simulator

Twisting = Callable[[np.ndarray], Twist]  # from parameter vectors to the twisting function of every leg


@dataclass(frozen=True)
class Untwisted:
    """A linear twisting function of zeros, which spares compiling the filter a second time."""

    system: System
    legs: int

    def __call__(self, values: np.ndarray) -> LinearTwist:
        return LinearTwist.flat(self.legs, len(self.system.state_names), self.system.network.noise_sources, len(values))


USUAL = storable(Defence)(unguided=0.06, exploring=0.0)
WARY = Defence(unguided=0.04, exploring=0.03)  # where rare paths are known to matter
SEARCHING = Defence(unguided=0.3, exploring=0.2)  # to find what another filter may have missed


@storable
@dataclass(frozen=True, eq=False)
class Schedule:
    legs: Sequence[Interval]
    proposal: Proposal
    particles: np.ndarray
    events: np.ndarray  # of a typical path, which sets how fine the guide's grid is
    max_events: int
    twisting: Twisting | None = None
    defence: Defence = USUAL
    learning: bool = False  # whether each path's noise is recorded, with all the filters in one wave
    gradual: bool = False  # whether a pool's log ratios join the weights evenly over the legs, or all at the first
    stage_ends: Sequence[Sequence[float]] | None = None  # by which the legs were cut, if they were
    capacity: int | None = None  # of a call, if less than the usual will do
    twisting_cost: float = 0.0  # for each filter

    @property
    def whole_legs(self) -> np.ndarray:
        """The last stage of each leg that was cut, and each that was not."""
        return np.flatnonzero([not leg.is_stage for leg in self.legs])

    @property
    def is_twisted(self) -> bool:
        return self.twisting is not None and not isinstance(self.twisting, Untwisted)

    @property
    def is_learnt(self) -> bool:
        return isinstance(self.proposal, Learnt)

    def variant(self, simulator: Simulator) -> Variant:
        found = simulator.variant(self.proposal)
        return found._replace(tilted=found.tilted and self.twisting is not None)
