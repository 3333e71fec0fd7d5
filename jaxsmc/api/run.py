"""One fit's settings, which never change, and its state, which a checkpoint holds."""

import contextlib
import math
import time
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from jaxsmc.api.checkpoint import Checkpoint, identity
from jaxsmc.errors import InputError
from jaxsmc.inference.importance import Draws
from jaxsmc.inference.maximum.search import Mode
from jaxsmc.inference.mixture import Mixture
from jaxsmc.inference.sweep import Sweep
from jaxsmc.inference.updating import Weighed
from jaxsmc.inference.warm_up import WarmUp
from jaxsmc.likelihoods.choice import check_likelihood
from jaxsmc.plain import packed, storable, unpacked
from jaxsmc.problem.binding import Problem
from jaxsmc.runtime.processes import by_first_process, require_same
from jaxsmc.runtime.progress import Progress
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.runtime.workers import Workers
from jaxsmc.simulation.options import Options
from jaxsmc.simulation.simulator import Counts, Simulator


@storable
@dataclass
class RunState:
    """What a fit has done so far. A checkpoint holds it."""

    sweep: Sweep = field(default_factory=Sweep)  # Liu-West's
    choice: int = 0  # how many likelihoods have failed
    gave_up: str | None = None  # why the first that simulates did
    burn_in: float = 0.0  # where the result has called for a longer one
    warm: WarmUp | None = None
    draws: Draws = field(default_factory=Draws)
    is_checked: bool = False  # whether the first draws have passed
    modes: list[Mode] = field(default_factory=list)  # in a search for the maximum
    exact_cost: float | None = None
    may_go_further: bool = False  # with a larger budget
    notes: list[str] = field(default_factory=list)

    def start_again(self, choice: int) -> None:
        self.choice, self.sweep, self.warm, self.draws = choice, Sweep(), None, Draws()
        self.is_checked, self.modes, self.notes = False, [], []


@dataclass(frozen=True)
class Run:
    """What stays the same throughout a fit."""

    problem: Problem
    streams: Streams
    options: Options
    simulator: Simulator
    progress: Progress
    probes: np.ndarray  # parameter vectors from the prior, the most typical first
    spare: float  # modelled seconds that may go on more draws than were asked for
    started: float = field(default_factory=time.perf_counter)
    checkpoint: Checkpoint | None = None
    kept: Weighed | None = None  # the draws of the fit that this one updates, reweighted
    ess_share: float = 1.0  # to reach with those
    guess: Mixture | None = None  # from that fit, to start from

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
        if (problem.model.delays or problem.model.renewals) and options.method == "liu-west":
            raise InputError("Liu-West keeps no history of firings, which delayed() needs. Use method auto or exact.")
        check_likelihood(problem, options := options.with_default(problem.model.likelihood))
        drawn = problem.prior.sample(Streams(0), 99)
        probes = np.vstack([np.median(drawn, axis=0), drawn[:3]])
        problem.check_precision(probes[0])
        simulator = Simulator(problem.system, workers, options.steering)
        return cls(problem, streams, options, simulator, progress, probes, spare)

    @property
    def budget(self) -> float:
        return self.options.exact_budget if self.options.method == "auto" else math.inf

    def note(self) -> None:
        self.progress.note(self.simulator.counts.simulations)

    def save(self, state: RunState, force: bool = False) -> None:
        self.note()
        if self.checkpoint and (force or self.checkpoint.is_due):
            spent = {"counts": asdict(self.simulator.counts), "seconds": time.perf_counter() - self.started}
            self.checkpoint.write(spent | {"run": packed(replace(state, notes=[])), "budget": self.budget})

    def kept_in(self, checkpoint: Checkpoint | None, stored: dict[str, Any] | None) -> tuple["Run", RunState]:
        """With the state to go on from. What no longer loads is done again, as is what a smaller budget gave up."""
        run, state = replace(self, checkpoint=checkpoint), RunState()
        if stored:
            run = run.after(stored["counts"], stored["seconds"])
            with contextlib.suppress(KeyError, TypeError):
                state = unpacked(stored["run"])
            if state.may_go_further and run.budget > stored["budget"]:
                state = RunState() if state.gave_up or not state.draws else replace(state, may_go_further=False)
        by_first_process(lambda: run.save(state, force=True))
        return run, state

    def after(self, counts: dict[str, Any], seconds: float) -> "Run":
        """With earlier work counted as its own."""
        self.simulator.count(Counts(**counts))
        return replace(self, started=self.started - seconds)
