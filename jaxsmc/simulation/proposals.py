"""The laws that paths are simulated from. Each knows its kernel, and what a step of it costs.

A proposal changes the cost of an estimate and never its mean, since every path is weighted by the model's density over
the proposal's.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

from jaxsmc.errors import InputError
from jaxsmc.kernels.programs import Variant
from jaxsmc.plain import storable
from jaxsmc.problem.system import System
from jaxsmc.simulation import costs
from jaxsmc.simulation.steering_rules import Steering, kernel_rule


class Proposal:
    name: ClassVar[str]  # as users give it, and as `steps` reports it
    coupled: bool = False  # whether one path stands for a window of speeds

    def kernel(self, plain: Variant, system: System, steering: Steering) -> Variant:
        """From the one that simulates the model as it is."""
        return plain._replace(coupled=self.coupled)

    def step_cost(self, plain: float, system: System) -> float:
        """From that of a step of the model as it is."""
        return plain * (costs.REWEIGHTED if self.coupled else 1)

    def path_cost(self, system: System, steps: Any) -> Any:
        """In modelled seconds."""
        return costs.path_cost(system, steps, self.step_cost(costs.step_cost(system), system))


@dataclass(frozen=True)
class Blind(Proposal):
    """The model itself, as in the bootstrap filter (Gordon, Salmond and Smith 1993)."""

    name = "blind"
    coupled: bool = False


@dataclass(frozen=True)
class Steered(Proposal):
    """The paper's: true waiting times, and a choice of reaction that leans towards the data."""

    name = "steered"
    coupled: bool = False

    def kernel(self, plain: Variant, system: System, steering: Steering) -> Variant:
        if not system.network.is_plain:
            raise InputError(
                "Steering needs constant rates, with no events, bursts, exact times or fixed steps. Use proposal "
                "guided or auto."
            )
        return plain._replace(steered=True, rule=kernel_rule(system, steering.rule), coupled=self.coupled)

    def step_cost(self, plain: float, system: System) -> float:
        return plain * costs.REWEIGHTED


@dataclass(frozen=True)
class Guided(Proposal):
    """Rates conditioned on the next row by the linear noise approximation (after Golightly and Sherlock 2019)."""

    name = "guided"

    def kernel(self, plain: Variant, system: System, steering: Steering) -> Variant:
        return plain._replace(guided=True)

    def step_cost(self, plain: float, system: System) -> float:
        return plain + costs.guiding_cost(system)


@dataclass(frozen=True)
class Tilted(Proposal):
    """Exponential tilting of each source of noise, by the slope of a filter's linear twisting function."""

    name = "tilted"

    def kernel(self, plain: Variant, system: System, steering: Steering) -> Variant:
        return plain._replace(tilted=True)

    def step_cost(self, plain: float, system: System) -> float:
        return plain + costs.tilting_cost(system)


@dataclass(frozen=True)
class Learnt(Tilted):
    """Tilts that were fitted to simulated paths, and a bridge to each exact count."""

    name = "learnt"

    def kernel(self, plain: Variant, system: System, steering: Steering) -> Variant:
        return plain._replace(tilted=True, tallied=True, bridged=bool(system.readouts.any()))


_KINDS = {kind.name: storable(kind) for kind in (Blind, Steered, Guided, Tilted, Learnt)}


def proposal_named(name: str) -> Proposal:
    return _KINDS[name]()
