"""The paper's coupling, carried over to every rate at once.

Where each propensity is α_k(θ) ρ_k(x), a path's density at any θ is Π α_k^n_k × exp(-Σ α_k ∫ρ_k dt), up to a
factor free of θ. When the data also fix the state at every row, the intervals are independent, so paths
simulated at one θ serve all the others.

Parameter vectors come in blocks. Each one simulates a few paths, and each path is shared out over its block by
the balance heuristic (Veach and Guibas). Every estimate is unbiased. If the vectors are too far apart to share,
each is simply left with its own paths.
"""

from collections.abc import Sequence

import numpy as np

from jaxsmc.inference.particle_filter import Stage
from jaxsmc.inference.problem import Problem
from jaxsmc.inference.simulator import Simulator, Work
from jaxsmc.inference.streams import Streams
from jaxsmc.models.evaluation import evaluate
from jaxsmc.models.expressions import Call, Expression, Number, names_in

_MOST_PATHS_AT_ONCE = 1 << 18


def parameter_factors(problem: Problem) -> list[Expression] | None:
    """Each reaction's α(θ), or None if paths cannot be shared."""
    system = problem.system
    unknowns, species = set(system.varying), set(system.state_names)

    def factor(tree: Expression) -> Expression | None:
        names = set(names_in(tree))
        if not names & unknowns:
            return Number(1.0)
        if not names & species:
            return tree
        if not isinstance(tree, Call) or tree.function not in ("*", "/", "neg"):
            return None
        parts = tuple(part for argument in tree.arguments if (part := factor(argument)))
        return Call(tree.function, parts) if len(parts) == len(tree.arguments) else None

    observed = names_in(*(tree for one in system.observations for tree in one.arguments))
    if unknowns & set(observed) or any(one.known_start is None or one.known_end is None for one in problem.intervals):
        return None
    factors = [found for one in system.reactions if (found := factor(one.rate))]
    return factors if len(factors) == len(system.reactions) else None


def shared_log_likelihoods(
    problem: Problem,
    simulator: Simulator,
    streams: Streams,
    values: np.ndarray,
    stages: Sequence[Stage],
    paths: Sequence[int],
    factors: Sequence[Expression],
    block: int,
) -> np.ndarray:
    """A log likelihood for each row of `values`, whose number is a multiple of `block`."""
    totals = np.zeros(len(values))
    for interval, stage, count in zip(problem.intervals, stages, paths):
        assert interval.known_start is not None
        names = problem.system.named(values, interval.fixed)
        rates = np.abs(np.stack([np.broadcast_to(evaluate(one, names), len(values)) for one in factors], axis=1))
        rates = np.clip(np.nan_to_num(rates), 1e-300, 1e300)
        at_once = block * max(1, _MOST_PATHS_AT_ONCE // (block * count))
        for first in range(0, len(values), at_once):
            some = values[first : first + at_once]
            owner = np.repeat(np.arange(len(some)), count)
            starts = np.broadcast_to(interval.known_start, (len(owner), len(interval.known_start)))
            work = Work(some, starts[: len(some)], owner, starts)
            accepted = simulator.advance(interval, stage.plan, work, streams.key(), stage.max_events, tallied=True)
            owner = first + owner[accepted.job]
            tallies = np.hstack([accepted.extras["firings"], accepted.extras["exposures"] / rates[owner]])
            for start in range(first, first + len(some), block):
                own, members = slice(*np.searchsorted(owner, [start, start + block])), slice(start, start + block)
                totals[members] += _share_out(accepted.log_weight[own], tallies[own], rates[members]) - np.log(count)
    return totals


def _share_out(log_weights: np.ndarray, tallies: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Split each path's weight among the block, in proportion to the path's density under each member."""
    if not len(log_weights):
        return np.full(len(rates), -np.inf)
    log_densities = np.hstack([np.log(rates), -rates]) @ tallies.T
    shares = np.exp(log_densities - log_densities.max(axis=0))
    with np.errstate(divide="ignore"):
        return np.log(shares @ (np.exp(log_weights - log_weights.max()) / shares.sum(axis=0))) + log_weights.max()
