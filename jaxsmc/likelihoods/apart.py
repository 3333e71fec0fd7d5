"""The likelihood of a model whose parts do not interact: a filter for each, and their product."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from jaxsmc.likelihoods.interface import NOISE, Effort, Estimates, Likelihood, Typical
from jaxsmc.likelihoods.moment_filter import MomentFilter
from jaxsmc.likelihoods.particle_filter import ParticleFilters
from jaxsmc.likelihoods.strands import Strand
from jaxsmc.problem.parts import Part
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.simulation.options import Options
from jaxsmc.simulation.simulator import Simulator


@dataclass(frozen=True, kw_only=True)
class PartsEffort(Effort):
    efforts: list[Effort]

    def searching(self) -> "PartsEffort":
        return replace(self, efforts=[effort.searching() or effort for effort in self.efforts])

    def scaled(self, factor: float) -> Self:
        efforts = [effort.scaled(factor) for effort in self.efforts]
        return self.times(sum(effort.cost for effort in efforts) / self.cost, efforts=efforts)


def tuned_apart(
    parts: Sequence[tuple[Likelihood, np.ndarray]],
    earlier: Effort | None,
    streams: Streams,
    typical: Typical,
    affordable: float,
) -> PartsEffort:
    """Each likelihood comes with the places of its unknowns."""
    before, efforts = earlier.efforts if isinstance(earlier, PartsEffort) else [None] * len(parts), []
    for number, (likelihood, unknowns) in enumerate(parts):
        own = Typical(typical.values[:, unknowns], typical.log_ratios, typical.around[:, unknowns])
        efforts.append(likelihood.tune(before[number], streams.child("part", number), own, affordable))
    return PartsEffort(
        cost=sum(effort.cost for effort in efforts),
        noise=float(np.mean([effort.noise for effort in efforts])),  # each is given as if its share were the whole
        most_truncation=min(effort.most_truncation for effort in efforts),
        missed=list(dict.fromkeys(place for effort in efforts for place in effort.missed)),
        efforts=efforts,
    )


@dataclass(frozen=True)
class MomentsApart:
    """A moment filter for each part."""

    parts: Sequence[Part]
    moments: Sequence[MomentFilter]

    @property
    def cost(self) -> float:
        return sum(moment.cost for moment in self.moments)

    def by_row(self, values: np.ndarray) -> np.ndarray:
        return np.sum(
            [moment.by_row(values[:, part.unknowns]) for part, moment in zip(self.parts, self.moments)], axis=0
        )

    def refine(self, values: np.ndarray) -> bool:
        changes = [moment.refine(values[:, part.unknowns]) for part, moment in zip(self.parts, self.moments)]
        return any(changes)

    def strands(self) -> list[Strand]:
        pairs = zip(self.parts, self.moments)
        return [strand._replace(unknowns=part.unknowns) for part, own in pairs for strand in own.strands()]


class FiltersApart:
    """A particle filter for each part."""

    def __init__(
        self, parts: Sequence[Part], simulator: Simulator, options: Options, moments: Sequence[MomentFilter | None]
    ) -> None:
        self.parts = parts
        self.filters = [
            ParticleFilters(part.problem, simulator.of(part.problem.system), options, own, (1, NOISE / len(parts)))
            for part, own in zip(parts, moments)
        ]

    def tune(self, earlier: Effort | None, streams: Streams, typical: Typical, affordable: float) -> Effort:
        parts = [(filters, part.unknowns) for part, filters in zip(self.parts, self.filters)]
        return tuned_apart(parts, earlier, streams, typical, affordable)

    def _joined(self, states: Sequence[Any]) -> np.ndarray:
        order = np.argsort(np.concatenate([part.states for part in self.parts]))
        return np.concatenate(states, axis=-1)[..., order]

    def _each(
        self, effort: Effort, streams: Streams, values: np.ndarray
    ) -> list[tuple[ParticleFilters, tuple[Effort, Streams, np.ndarray]]]:
        assert isinstance(effort, PartsEffort)
        return [
            (filters, (own, streams.child("part", number), values[:, part.unknowns]))
            for number, (part, filters, own) in enumerate(zip(self.parts, self.filters, effort.efforts))
        ]

    def estimate(
        self,
        effort: Effort,
        streams: Streams,
        values: np.ndarray,
        paths: bool = False,
        log_ratios: np.ndarray | None = None,
    ) -> Estimates:
        found = [
            part.estimate(*given, paths=paths) for part, given in self._each(effort, Streams(streams.key()), values)
        ]
        return Estimates(
            np.sum([part.log_likelihoods for part in found], axis=0),
            self._joined([part.states for part in found]),
            np.max([part.truncations for part in found], axis=0),
            self._joined([part.paths for part in found]) if paths else None,
            terms=np.sum([part.terms for part in found if part.terms is not None], axis=0),
        )

    def filtered(
        self, effort: Effort, streams: Streams, values: np.ndarray, each: int
    ) -> tuple[np.ndarray, np.ndarray]:
        alive, states = zip(*(part.filtered(*given, each=each) for part, given in self._each(effort, streams, values)))
        return np.all(alive, axis=0), self._joined(states)
