"""What each piece of work costs.

Costs are in modelled seconds on two CPU cores. They come from counts, never from the clock, so that a seed
fixes every choice.
"""

from typing import Any

from jaxsmc.kernels.linear_noise import Grid
from jaxsmc.problem.system import System

_SECONDS = 0.65e-9  # on two cores of a Zen 3, for each unit of the counts below
REWEIGHTED = 1.9  # times a plain step, for one that is coupled or steered


def steps_in(grid: Grid | None, events: float) -> float:
    """A path's steps: one for each event, and for each of its guide's cells."""
    return events + (1 if grid is None else int(grid.cells))


def step_cost(system: System) -> float:
    """Of the model as it is. This and the next two are in the units of `_SECONDS`."""
    if system.network.steps_at is not None:
        return 22.0 * (system.network.noise_sources - (not system.jumps.any())) + 0.3 * system.real_terms
    network, is_pooled = system.wide or system.network, system.wide and system.wide.pools
    terms = system.rate_terms if system.wide and not is_pooled else 0
    return (3.5 + 0.6 * network.choices + 0.08 * terms) * (1 if system.network.rate_bounds is None else 3)


def guiding_cost(system: System) -> float:
    (reactions, species), columns = system.jumps.shape, len(system.observations)
    factors = 0.7 * columns * (species + 1) + 0.3 * reactions * (columns + 2)
    return float(min(step_cost(system), 3.5 + 2 * reactions) + factors)


def tilting_cost(system: System) -> float:
    return 2 + 0.3 * (system.wide or system.network).choices


def path_cost(system: System, steps: Any, step: Any) -> Any:
    return _SECONDS * (200 + step * (steps + 3 * (system.network.steps_at is None)))


def table_cost(system: System, cells: int) -> float:
    """One guide table."""
    reactions, species = system.jumps.shape
    size = species + len(system.observations)
    return _SECONDS * cells * (80 + 0.7 * species * size * (size + reactions))


def filter_row_cost(system: System, capacity: int) -> float:
    """Resampling and weighing one row of one call of the filters, however full it is."""
    states, each = len(system.state_names), 100 + 60 * len(system.delays)
    if system.wide:
        return _SECONDS * capacity * (each + (states + system.wide.choices) * (12 + states / 40))
    return _SECONDS * capacity * (each + (states + 1) * (states + system.network.noise_sources))


def learning_cost(system: System) -> float:
    """For one particle at one leg of a pass."""
    variables = len(system.state_names) + len(system.observations)
    return _SECONDS * (600 + 15 * min(variables * (3 + variables / 2 + len(system.varying)), 250))


def moments_cost(system: System, rows: int, pieces: int) -> float:
    """The moment filter at one parameter vector, with so many pieces in all its rows."""
    states, network = len(system.state_names), system.network
    each = 1.5 * states**2 * (states * (6 if network.steps_at is None else 1) + network.noise_sources)
    each, column = (15_000 + each / 24, 10_000 + states**2 / 2) if system.wide else (each, 600)
    return _SECONDS * (pieces * each + column * rows * len(system.observations))


def solving_cost(system: System, rows: int, steps: float) -> float:
    """The differential equations at one parameter vector."""
    return _SECONDS * (steps * (100 + 6 * system.real_terms) + 100 * rows * (1 + len(system.observations)))


def sharing_cost(system: System, block: int) -> float:
    """Weighing one path at every parameter vector of its block."""
    return _SECONDS * block * (2 + 0.1 * len(system.jumps))


def piece_cost(system: System, capacity: int) -> float:
    """Setting up one queue of shared paths, however full it is."""
    return _SECONDS * capacity * (40 + 3 * sum(system.jumps.shape))


def master_cost(system: System, states: int, terms: float) -> float:
    """The master equation at one parameter vector, with so many terms in all its series."""
    return _SECONDS * 0.46 * states * terms * (3 + len(system.jumps))
