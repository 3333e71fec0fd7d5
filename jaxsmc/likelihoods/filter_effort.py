"""How a tuned particle filter works."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxsmc.ensembles.filtering import Defence
from jaxsmc.filters.learnt_twisting import LearntTwisting
from jaxsmc.filters.schedule import SEARCHING, Schedule, Twisting
from jaxsmc.filters.stages import in_stages
from jaxsmc.likelihoods.interface import Effort
from jaxsmc.likelihoods.staged_twisting import StagedTwisting
from jaxsmc.problem.intervals import Interval
from jaxsmc.problem.system import System
from jaxsmc.simulation.proposals import Proposal, proposal_named


@dataclass(frozen=True, kw_only=True)
class FilterEffort(Effort):
    """Most fields are those of a `Schedule`."""

    proposal: Proposal
    particles: np.ndarray
    events: np.ndarray
    max_events: int
    defence: Sequence[float]
    pool_particles: np.ndarray | None  # of a filter that serves a whole block, where those are pooled
    stage_ends: Sequence[Sequence[float]] | None
    learnt: list[np.ndarray] | None
    reference: np.ndarray | None = None  # of a twisting function that all the filters share
    path: list[np.ndarray] | None = None  # about which it is built

    @classmethod
    def of(cls, schedule: Schedule, **common: Any) -> "FilterEffort":
        names = "proposal", "particles", "events", "max_events", "defence", "stage_ends"
        learnt = schedule.twisting.to_plain() if isinstance(schedule.twisting, LearntTwisting) else None
        if isinstance(staged := schedule.twisting, StagedTwisting):
            common |= {"reference": staged.reference, "path": staged.path and staged.path.to_plain()}
        return cls(**common, **{name: getattr(schedule, name) for name in names}, learnt=learnt)

    def schedule(self, system: System, legs: Sequence[Interval], linear: Twisting | None) -> Schedule:
        found = Schedule(legs, self.proposal, self.particles, self.events, self.max_events, linear)
        found = replace(found, defence=Defence(*self.defence))
        if self.stage_ends is None:
            return found
        stages = in_stages(system, legs, self.stage_ends)
        twisting = linear if self.learnt is None else LearntTwisting.from_plain(stages, self.learnt)
        return replace(found, legs=stages, twisting=twisting, stage_ends=self.stage_ends)

    def searching(self) -> "FilterEffort | None":
        """A pool gives its poorer vectors low estimates by design."""
        return replace(self, defence=SEARCHING) if self.block == 1 else None

    def _nested_to_plain(self) -> dict[str, Any]:
        return {"proposal": self.proposal.to_plain()}

    @staticmethod
    def _nested_from_plain(fields: dict[str, Any]) -> dict[str, Any]:
        return {"proposal": proposal_named(**fields["proposal"])}
