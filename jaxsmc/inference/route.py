"""What the exact method will cost, and when it goes on, stops short, or gives way to Liu-West.

That rests on what has been spent and won, and not on a forecast near the budget. So luck in a pilot changes the ESS
that is reached by a little, and not the method.
"""

import enum
from typing import NamedTuple

import numpy as np

from jaxsmc.inference.exact import ExactState, Target, surrogate_cost
from jaxsmc.likelihoods.interface import PROPOSAL_EFFICIENCY

LONGEST_ROUND = 30.0  # modelled seconds, so that checkpoints come often enough
_FEWEST_BLOCKS = 40  # enough for their spread to give a standard error
_MOST_BEYOND = 12  # times the ESS asked for
WORTH_KEEPING = 100  # an exact ESS that is better than Liu-West's answer
_OVERRUN = 2  # budgets that may go on reaching it
_HOPELESS = 5  # budgets, by a forecast for reaching it


class Forecast(NamedTuple):
    """Costs are in modelled seconds."""

    is_finished: bool
    draws: float  # still to be made
    price: float  # of each further unit of ESS
    total: float  # of all the rounds, done and to come


def forecast(target: Target, state: ExactState, ess: int, spare: float) -> Forecast:
    """Tails and sds need more draws than means, so a likelihood with no noise may use `spare` seconds for them."""
    effort, draws = state.effort, state.draws
    assert effort is not None
    cheap = 0 if effort.noise else np.clip(spare / effort.cost * PROPOSAL_EFFICIENCY, ess, _MOST_BEYOND * ess)
    goal, efficiency = max(ess, effort.least_ess, cheap), state.efficiency or effort.efficiency
    left = max((goal - draws.ess) / efficiency, _FEWEST_BLOCKS * effort.block - len(draws), 0)
    each = effort.cost + surrogate_cost(target, effort)
    return Forecast(not left, left, each / efficiency, state.spent + each * left)


class Route(enum.Enum):
    GO_ON = enum.auto()
    STOP_SHORT = enum.auto()
    GIVE_UP = enum.auto()


def route(
    spent: float, budget: float, ess: float, price: float, may_give_up: bool, trusted: float = 0, best_ess: float = 0
) -> Route:
    """For an exact method that has not finished.

    `price` is the modelled seconds for each further unit of ESS, and `trusted` the least ESS of a reliable result.
    """
    if WORTH_KEEPING <= ess < trusted and spent < _OVERRUN * budget:
        return Route.GO_ON
    if ess >= WORTH_KEEPING or not may_give_up:
        return Route.STOP_SHORT if spent >= budget and ess else Route.GO_ON
    # Where rare paths matter, Liu-West would do worse still. And one heavy weight spoils a forecast only for a while.
    if ess and (best_ess >= WORTH_KEEPING or (trusted and spent >= _OVERRUN * budget)):
        return Route.GO_ON if spent < _OVERRUN * budget else Route.STOP_SHORT
    within_reach = spent < _OVERRUN * budget and spent + (WORTH_KEEPING - ess) * price < _HOPELESS * budget
    return Route.GO_ON if within_reach else Route.GIVE_UP
