"""A smooth likelihood for a model with delays: the moment filter of a Markov stand-in.

Each delay becomes a chain of exponential stages with its mean, and as nearly as the stages allow its variance (Tijms
2003). Only proposals rest on it, unless the moment filter is asked for by name.
"""

from dataclasses import replace

import numpy as np

from jaxsmc.likelihoods.moment_filter import MomentFilter, has_moment_filter
from jaxsmc.likelihoods.strands import Strand, require_known_delays
from jaxsmc.models.delay_laws import integrated_chance
from jaxsmc.models.distributions import read_prior
from jaxsmc.models.expressions import Call, Expression, Name, Number, substitute
from jaxsmc.models.model import Model
from jaxsmc.models.observations import Counter, Delay
from jaxsmc.models.reactions import Reaction
from jaxsmc.problem.binding import Problem, bind
from jaxsmc.problem.delays import law_values
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.runtime.workers import Workers

_MOST_STAGES, _NODES = 6, 129


class DelayChain:
    def __init__(self, problem: Problem, workers: Workers, pieces: int) -> None:
        self.problem, legs = problem, problem.units[0].legs
        self.horizon, at = sum(leg.duration for leg in legs), problem.system.network.steps_at
        self.step = 0.0 if at is None else self.horizon / sum(leg.fixed[at] for leg in legs)
        self.stages = [_MOST_STAGES] * len(problem.system.delays)
        shapes = self._with_chains(problem.prior.sample(Streams(0), 32))[:, len(problem.model.priors) + 1 :: 2]
        self.stages = np.ceil(np.quantile(shapes, 0.75, axis=0) - 0.05).astype(int).tolist()
        widths = zip(problem.system.observations, legs[-1].target.tolerance.tolist())
        tolerance = {column.column: width for column, width in widths if width}
        stand_in = bind(_stand_in(problem.model, self.stages), problem.tables, tolerance, problem.overrides)
        self.moments = MomentFilter(stand_in, workers, pieces)

    @classmethod
    def of(cls, problem: Problem, workers: Workers, pieces: int) -> "DelayChain | None":
        found = cls(problem, workers, pieces)
        return found if has_moment_filter(found.moments.problem) else None

    @property
    def cost(self) -> float:
        return self.moments.cost

    def by_row(self, values: np.ndarray) -> np.ndarray:
        chained, refused = self.problem.wild.sparing(self.problem.system, values, self._with_chains)
        return np.where(refused[:, None], -np.inf, self.moments.by_row(chained))

    def refine(self, values: np.ndarray) -> bool:
        return self.moments.refine(self.problem.wild.sparing(self.problem.system, values, self._with_chains)[0])

    def strands(self) -> list[Strand]:
        require_known_delays(self.problem.system)
        size = len(self.problem.system.varying)
        known = self._with_chains(np.ones((1, size)))[0, size:]
        return [strand._replace(unknowns=strand.unknowns[:size], known=known) for strand in self.moments.strands()]

    def _with_chains(self, values: np.ndarray) -> np.ndarray:
        """With each chain's rate, and its mean number of stages."""
        chains = [self._chain(values, *pair) for pair in zip(self.problem.system.delays, self.stages)]
        return np.column_stack([values, *(np.broadcast_to(part, len(values)) for pair in chains for part in pair)])

    def _chain(self, values: np.ndarray, delay: Delay, most: int) -> tuple[np.ndarray, np.ndarray]:
        lags, step = np.linspace(0, self.horizon, _NODES), self.step
        names = law_values(self.problem.system, delay, values, self.problem.legs[0].fixed[None])
        limited = lags - integrated_chance(delay.law, names, lags, delay.where)  # E min(T, lag)
        mean = np.maximum(limited[:, -1], 1e-6 * self.horizon)
        variance = 2 * (self.horizon * mean - np.trapezoid(limited, lags)) - mean**2 - lags[1] ** 2 / 6
        # Under fixed steps, a stage lasts a geometric number of them.
        stages = np.clip(mean**2 / (np.maximum(variance, 1e-9 * mean**2) + mean * step), 1, most)
        chances = np.minimum(stages * step / mean, 0.95)
        hazards = chances if _flows(self.problem.model, delay) else -np.log1p(-chances)
        return hazards / step if step else stages / mean, stages


def _flows(model: Model, delay: Delay) -> bool:
    return any(reaction.is_flow and delay.counter.label in reaction.counted_as for reaction in model.reactions)


def _stand_in(model: Model, stages: list[int]) -> Model:
    twin, reactions, added = model.detached(), list(model.reactions), list[str]()
    counters, priors = (
        {delay.name: Counter(f"end of {delay.name}", delay.column) for delay in model.delays},
        dict(model.priors),
    )
    for delay, count in zip(model.delays, stages):
        names = [f"stage {number} of {delay.name}" for number in range(1, count + 1)]
        is_real = _flows(model, delay)
        rate, shape = f"rate of {delay.name}", f"shape of {delay.name}"
        priors |= {name: read_prior(name, "Exponential(1)", {}, (), {}) for name in (rate, shape)}  # never drawn from
        reactions = [
            replace(reaction, products=(*reaction.products, (names[0], 1)))
            if delay.counter.label in reaction.counted_as
            else reaction
            for reaction in reactions
        ]
        for number, name in enumerate(names, 1):
            onward: Expression = Call("min", (Call("-", (Name(shape), Number(float(number)))), Number(1.0)))
            onward = Call("max", (onward, Number(0.0)))
            ways = [(Call("-", (Number(1.0), onward)), (), (counters[delay.name].label,))]
            ways += [(onward, ((later, 1),), ()) for later in names[number : number + 1]]  # type: ignore[misc]
            for share, products, labels in ways:
                propensity = Call("*", (Name(rate), share, Name(name)))
                reactions.append(Reaction(None, name, ((name, 1),), products, propensity, labels, is_flow=is_real))
        added += names
        twin.real = twin.real.union(names * is_real)
    ends: dict[str, Expression] = {name: Name(counter.name) for name, counter in counters.items()}
    twin.observations = tuple(
        replace(
            column,
            arguments=(arguments := tuple(substitute(tree, ends, "") for tree in column.arguments)),
            counters=tuple(
                own
                for own in (*column.counters, *counters.values())
                if any(own.name in tree.names for tree in arguments)
            ),
            delays=(),
        )
        for column in model.observations
    )
    twin.reactions, twin.priors, twin.delays = tuple(reactions), priors, ()
    twin.counted, twin.initial = (*model.counted, *added), model.initial | dict.fromkeys(added, Number(0.0))
    return twin
