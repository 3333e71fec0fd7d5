"""[each] with nothing integrated out: every series' own values follow the shared ones, as further unknowns."""

from dataclasses import replace

import numpy as np

from jaxsmc.likelihoods.apart import PartsEffort, tuned_apart
from jaxsmc.likelihoods.hierarchy import Hierarchy
from jaxsmc.likelihoods.interface import Effort, Estimates, Smooth, Typical
from jaxsmc.likelihoods.strands import Strand
from jaxsmc.models.distributions import Prior, Written
from jaxsmc.models.expressions import Number, substitute
from jaxsmc.problem.binding import Problem
from jaxsmc.problem.priors import JointPrior
from jaxsmc.runtime.random_streams import Streams


def with_own_priors(problem: Problem) -> Problem:
    priors = list(problem.prior.priors)
    for position, unit in enumerate(problem.units):
        known = {name: Number(float(value)) for name, value in zip(problem.system.fixed, unit.intervals[0].fixed)}
        for name, own in problem.model.each.items():
            arguments = tuple((key, substitute(tree, known, name)) for key, tree in own.law.arguments)
            priors.append(
                Prior(f"{name} of series {position}", "", Written(own.law.family, arguments), own.low, own.high)
            )
    return replace(problem, prior=JointPrior(priors))


def own_unknowns(problem: Problem, position: int) -> np.ndarray:
    """Where a series' vector lies among all the unknowns."""
    shared, names = len(problem.model.parameters), len(problem.model.each)
    return np.append(np.arange(shared), shared + position * names + np.arange(names))


class Unfolded(Hierarchy):
    @property
    def _each(self) -> list[tuple[Smooth, np.ndarray]]:
        return [(smooth, own_unknowns(self.problem, position)) for position, smooth in enumerate(self.smooth) if smooth]

    @property
    def cost(self) -> float:
        return sum(smooth.cost for smooth, _ in self._each)

    def by_row(self, values: np.ndarray) -> np.ndarray:
        return np.column_stack([smooth.by_row(values[:, own]).sum(axis=1) for smooth, own in self._each])

    def refine(self, values: np.ndarray) -> bool:
        return any([smooth.refine(values[:, own]) for smooth, own in self._each])  # noqa: C419

    def strands(self) -> list[Strand]:
        return [strand._replace(unknowns=own) for smooth, own in self._each for strand in smooth.strands()]

    def tune(self, earlier: Effort | None, streams: Streams, typical: Typical, affordable: float) -> Effort:
        parts = [(self.inner(position, 1), own) for position, (_, own) in enumerate(self._each)]
        return tuned_apart(parts, earlier, streams, typical, affordable)

    def estimate(
        self,
        effort: Effort,
        streams: Streams,
        values: np.ndarray,
        paths: bool = False,
        log_ratios: np.ndarray | None = None,
    ) -> Estimates:
        assert isinstance(effort, PartsEffort)
        root, shared = Streams(streams.key()), len(self.problem.model.parameters)
        found = [
            self.inner(position, 1).estimate(inner, root.child("series", position), values[:, own])
            for position, ((_, own), inner) in enumerate(zip(self._each, effort.efforts))
        ]
        totals, states, truncations = (np.stack(arrays, axis=1) for arrays in zip(*(own[:3] for own in found)))
        units = values[:, shared:].reshape(len(values), len(found), -1), states
        return Estimates(totals.sum(axis=1), states[:, -1], truncations.max(axis=1), None, units)
