"""One fit's settings, which never change, and its state, which a checkpoint holds."""

import math
import time
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from jaxsmc.api.checkpoint import Checkpoint, identity
from jaxsmc.errors import InputError
from jaxsmc.inference.exact import ExactState
from jaxsmc.inference.route import WORTH_KEEPING
from jaxsmc.inference.sweep import Sweep
from jaxsmc.inference.updating import Weighed
from jaxsmc.likelihoods.choice import BLOCKS, check_blocks, may_take_blocks
from jaxsmc.likelihoods.moment_filter import has_moment_filter, is_long
from jaxsmc.likelihoods.shared_paths import shares_paths
from jaxsmc.problem.binding import Problem
from jaxsmc.problem.parts import independent_parts
from jaxsmc.runtime.processes import require_same
from jaxsmc.runtime.progress import Progress
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.runtime.workers import Workers
from jaxsmc.simulation.options import Options
from jaxsmc.simulation.simulator import Counts, Simulator

# Up to these sizes Liu-West is a good enough guide to the posterior, and needs no second opinion.
_FEW_UNKNOWNS, _FEW_ROWS = 3, 100


class Stored(Protocol):
    def to_plain(self) -> dict[str, Any]: ...


@dataclass
class RunState:
    sweep: Sweep = field(default_factory=Sweep)
    exact: ExactState | None = None
    simulates: bool = False  # whether the master equation has been ruled out
    pieces: int | None = None  # of the moment filter, if one is used
    burn_in: float = 0.0  # where the posterior has called for a longer one
    exact_cost: float | None = None
    gave_up: str | None = None  # why the exact method was left
    # These are found again by a fit that resumes.
    stopped_short: bool = False  # of the ESS, for want of budget
    notes: list[str] = field(default_factory=list)

    @property
    def may_go_further(self) -> bool:
        return bool(self.gave_up or self.stopped_short)

    def start_again(self, burn_in: float) -> None:
        self.sweep, self.exact, self.burn_in = Sweep(), None, burn_in
        self.gave_up, self.stopped_short, self.notes = None, False, []

    def to_plain(self) -> dict[str, Any]:
        plain = {name: getattr(self, name) for name in ("simulates", "pieces", "burn_in", "exact_cost", "gave_up")}
        return plain | {"sweep": self.sweep.to_plain(), "exact": self.exact and self.exact.to_plain()}

    @classmethod
    def from_plain(cls, plain: dict[str, Any], budget: float) -> "RunState":
        """From any stored format. A fit that gave up tries again if its `budget` has grown."""
        sweep, may_do_more = Sweep.from_plain(plain["sweep"]), budget > plain.get("budget", Options().exact_budget)
        return cls(
            sweep,
            ExactState.from_plain(plain.get("exact") or {}),
            plain.get("simulates", bool(sweep.steps)),
            plain.get("pieces"),
            plain.get("burn_in", 0.0),
            plain["exact_cost"],
            None if may_do_more else plain.get("gave_up"),
        )


@dataclass(frozen=True)
class Run:
    problem: Problem
    streams: Streams
    options: Options
    simulator: Simulator
    progress: Progress
    probes: np.ndarray  # parameter vectors from the prior, the most typical first
    shares_paths: bool
    spare: float  # modelled seconds that may go on more draws than were asked for
    started: float = field(default_factory=time.perf_counter)
    checkpoint: Checkpoint | None = None
    earlier: Sweep = field(default_factory=Sweep)  # of the fit that this one updates
    earlier_cost: float = 0.0
    kept: Weighed | None = None  # its draws, reweighted
    ess_share: float = 1.0  # to reach with those

    @classmethod
    def of(
        cls,
        problem: Problem,
        streams: Streams,
        options: Options,
        workers: Workers,
        progress: Progress,
        spare: float = 1.5,
    ) -> "Run":
        if not problem.model.parameters:
            raise InputError("The model has no unknown parameter. Give at least one a prior under [priors].")
        if workers.processes > 1:
            require_same(lambda: identity(problem, options, streams))
        if problem.model.each and options.method == "liu-west":
            raise InputError("Liu-West cannot integrate out the values in [each]. Use method auto or exact.")
        if problem.model.delays and options.method == "liu-west":
            raise InputError("Liu-West keeps no history of firings, which delayed() needs. Use method auto or exact.")
        check_blocks(problem, options)
        drawn = problem.prior.sample(Streams(0), 99)
        probes = np.vstack([np.median(drawn, axis=0), drawn[:3]])
        problem.check_precision(probes[0])
        simulator = Simulator(problem.system, workers, options.steering)
        return cls(problem, streams, options, simulator, progress, probes, shares_paths(problem), spare)

    @property
    def budget(self) -> float:
        return self.options.exact_budget if self.options.method == "auto" else math.inf

    @property
    def fresh_ess(self) -> int:
        wanted = self.ess_share * self.options.ess
        return math.ceil(max(wanted - (self.kept.ess if self.kept else 0), min(wanted, WORTH_KEEPING)))

    @property
    def is_sequential(self) -> bool:
        """Whether the rows can be taken in one by one."""
        return not (self.problem.model.snapshots or self.problem.model.each)

    @property
    def is_led_by_moments(self) -> bool:
        """Whether Liu-West cannot lead the way, for delays or the size of its guide. Exact counts need that guide."""
        system, is_blocked = self.problem.system, self.options.likelihood == BLOCKS
        if system.delays and self.is_sequential:
            return True
        if is_blocked or not (system.wide and self.is_sequential) or self.options.method == "liu-west":
            return is_blocked
        needs_guide = self.problem.has_exact_values and not independent_parts(self.problem)
        return not (system.can_unroll and (needs_guide or self.options.named_proposal))

    @property
    def takes_blocks(self) -> bool:
        """Whether the block filter stands in for Liu-West, or was asked for."""
        return self.options.likelihood == BLOCKS or (
            self.is_led_by_moments and may_take_blocks(self.problem, self.options)
        )

    @property
    def may_give_up(self) -> bool:
        """Whether there is something to fall back on, if the exact method costs too much."""
        has_liu_west = self.is_sequential and self.problem.system.can_unroll and not self.problem.model.delays
        return self.takes_blocks or (has_liu_west and self.options.method == "auto")

    @property
    def is_small(self) -> bool:
        return len(self.problem.model.parameters) <= _FEW_UNKNOWNS and len(self.problem.intervals) <= _FEW_ROWS

    @property
    def wants_moments(self) -> bool:
        """Whether the moment filter repays compiling, by finding the posterior or by twisting a long series."""
        is_needed = not (self.is_sequential and self.is_small) or is_long(self.problem)
        return is_needed and has_moment_filter(self.problem) and not self.problem.system.wide

    def note(self) -> None:
        self.progress.note(self.simulator.counts.simulations)

    def save(self, state: Stored, force: bool = False) -> None:
        if self.checkpoint and (force or self.checkpoint.is_due):
            spent = {"counts": asdict(self.simulator.counts), "seconds": time.perf_counter() - self.started}
            self.checkpoint.write(state.to_plain() | spent | {"budget": self.budget})

    def after(self, counts: dict[str, Any], seconds: float) -> "Run":
        """With earlier work counted as its own."""
        self.simulator.count(Counts(**counts))
        return replace(self, started=self.started - seconds)
