"""One row to take in: what its pools have in common, and the limits on their growth."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxsmc import limits
from jaxsmc.inference.liu_west.ancestors import Candidates
from jaxsmc.inference.liu_west.candidates import Source
from jaxsmc.problem.intervals import Interval
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.simulation.event_cap import event_cap
from jaxsmc.simulation.options import Options
from jaxsmc.simulation.proposals import Guided, Proposal
from jaxsmc.simulation.simulator import Counts, Simulator
from jaxsmc.simulation.steering_tuner import SteeringTuner

_TYPICAL = 32
PATIENCE = 1.3  # modelled seconds of simulation without one match, before asking why


@dataclass(frozen=True, eq=False)
class Row:
    simulator: Simulator
    interval: Interval
    source: Source
    streams: Streams
    options: Options
    proposal: Proposal | None = None  # None for the guide
    longest_path: int = 0  # the last row's, which sets the first event cap to try
    speed: np.ndarray | None = None  # the direction of coupling
    tuner: SteeringTuner | None = None
    after_wild: bool = False  # an earlier row was tempered, so the result is unreliable whatever is spent on this
    on_batch: Callable[[], None] = lambda: None
    cap: int = limits.DEFAULT_MAX_EVENTS
    before: Counts | None = None  # the simulator's counts when the row began

    @functools.cached_property
    def typical(self) -> Candidates:
        return self.source.sample(self.streams.child("typical"), _TYPICAL)

    @property
    def may_guide(self) -> bool:
        return isinstance(self.proposal, Guided | None)

    @property
    def budget(self) -> int:
        return self.options.row_budget(self.may_guide)

    @property
    def higher_cap(self) -> int:
        """The same, if it cannot rise."""
        return event_cap(self.options.max_events, self.cap)

    @property
    def is_noisy(self) -> bool:
        """Whether no cell must be matched exactly."""
        return all(
            column.family or not seen
            for column, seen in zip(self.simulator.system.observations, self.interval.target.seen)
        )

    @property
    def spent(self) -> Counts:
        return self.simulator.counts.since(self.before or Counts())
