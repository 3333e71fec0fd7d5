"""Taking in one row: choose a plan from pilots, then simulate until the ESS is reached or plainly cannot be.

Pilot simulations are counted and then thrown away, so the choice does not bias what is kept.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxsmc import limits
from jaxsmc.errors import FitError
from jaxsmc.inference import faults
from jaxsmc.inference.options import Options
from jaxsmc.inference.plans import Plan, best_repeats, simulation_cost, table_cost
from jaxsmc.inference.pool import Pool
from jaxsmc.inference.problem import Interval
from jaxsmc.inference.simulator import Counts, Simulator
from jaxsmc.inference.sources import Source
from jaxsmc.inference.streams import Streams

_GOOD_EFFICIENCY = 0.03  # a guide this good is not worth racing against
_EASY_EFFICIENCY = 0.45
_LEAST_PILOT_ESS, _TRUSTED_ESS = 10, 40
_COUPLING_GAIN = 50  # a generous guess at what coupling with steering gains over blind simulation
_LARGEST_BATCH, _LONGEST_BATCH = 1 << 18, 1.0  # candidates; modelled seconds
_PATIENCE = 3.0  # modelled seconds of pilots without one match
_DEAR_ROW = 3.0  # modelled seconds
_CAP_MARGIN = 8  # the event cap must be this many times the longest path that matters


class _CapTooLow(Exception):
    pass


def _value(pool: Pool) -> float:
    """Effective samples for the cost."""
    return pool.ess / max(pool.counts.cost, 1e-12)


def _scores(pools: list[Pool]) -> list[float]:
    """Values, marked down where a pilot is likely to flatter.

    A plan that has not yet met its rare heavy weights looks efficient, but its likelihood falls short. And
    where there is a race at all, a guide that runs the whole way is the likeliest to hide such weights.
    """
    believed = max((pool.log_likelihood for pool in pools if pool.ess >= 5), default=-np.inf)
    return [
        _value(pool)
        * math.exp(2 * min(0, pool.log_likelihood - believed))
        / (4 if pool.plan.guided and not pool.plan.blind_lead else 1)
        if pool.ess
        else 0.0
        for pool in pools
    ]


def _same_paths(plan: Plan, other: Plan | None) -> bool:
    return other is not None and replace(plan, repeats=other.repeats, screened=other.screened) == other


class Assimilation:
    def __init__(
        self,
        simulator: Simulator,
        interval: Interval,
        source: Source,
        streams: Streams,
        options: Options,
        speed: np.ndarray | None = None,
        on_batch: Callable[[], None] = lambda: None,
    ) -> None:
        self.simulator, self.system, self.interval, self.source = simulator, simulator.system, interval, source
        self.streams, self.options, self.speed, self.on_batch = streams, options, speed, on_batch
        self.before = replace(simulator.counts)
        self.hard_cap = options.max_events or limits.DEFAULT_MAX_EVENTS
        self.cap, self.longest_path = self.hard_cap, 0
        self.guide_suspect = False  # set it to race the guide even when its pilot looks good
        self.pilot_size = max(128, options.ess // 8)

    @property
    def spent(self) -> Counts:
        return Counts(
            **{name: value - getattr(self.before, name) for name, value in vars(self.simulator.counts).items()}
        )

    def run(self, longest_path: int) -> Pool:
        """A pool with the ESS asked for. `longest_path` is the last row's, and sets the first event cap to try."""

        def attempt() -> Pool:
            pilot = self.choose()
            return self.fill(self.plan_from(pilot), pilot)

        return self.with_rising_cap(longest_path, attempt)

    def pilot(self, longest_path: int, ess: float) -> Pool:
        """The best pilot, grown towards this ESS."""

        def attempt() -> Pool:
            pool = self.choose()
            if pool is None:
                return self.fill(self.plan_from(None), None)
            # Where the data fix the state there is no cloud to carry on, and an easy row shows itself at once.
            evident = self.interval.known_end is not None and pool.ess > _EASY_EFFICIENCY * pool.counts.simulations
            if pool.ess < ess and not evident:
                self.grow(pool, pool.counts.simulations * min(ess / pool.ess - 1, 20))
            return pool

        return self.with_rising_cap(longest_path, attempt)

    def with_rising_cap(self, longest_path: int, attempt: Callable[[], Pool]) -> Pool:
        """Under a vague prior a few hopeless paths would take nearly all the time. So unless the user fixed the
        event cap, it starts low, and the row starts again with a higher one whenever it could matter.
        """
        self.longest_path = longest_path
        if self.options.max_events is None:
            scale = np.nansum(np.abs(self.interval.observed))
            self.cap = int(min(self.hard_cap, max(20_000, 3 * _CAP_MARGIN * longest_path, 20 * scale)))
        while True:
            try:
                return attempt()
            except _CapTooLow:
                self.cap = min(self.hard_cap, 10 * self.cap)

    def new_pool(self, plan: Plan) -> Pool:
        return Pool(self.simulator, self.interval, self.source, plan, self.speed, self.cap, 8 * self.options.ess)

    def grow(self, pool: Pool, simulations: float, enough: float = math.inf, pilot: Pool | None = None) -> None:
        """Add about so many simulations, or until the ESS is `enough`, in batches short enough to notice trouble.

        `pilot` is given for the pool that is kept.
        """
        goal = pool.counts.simulations + simulations
        while (done := pool.counts.simulations) < goal:
            left = self.options.row_budget - self.spent.simulations
            if left <= 0:
                raise self.over_budget(pool)
            if done:
                wanted = (
                    min(goal - done, left, max(64, _LONGEST_BATCH * done / pool.counts.cost)) * pool.candidates / done
                )
            else:
                # Until the cost is known, suppose that every path is the longest so far, or runs to the cap.
                affordable = max(
                    32, _LONGEST_BATCH / simulation_cost(self.system, pool.plan, self.longest_path or self.cap)
                )
                wanted = min(goal, left, affordable) / pool.plan.repeats
                if pilot is not None and pool.plan.screened and not pool.plan.blind_lead:
                    wanted /= max(pilot.promising_share, 0.1)
            pool.add(self.streams, min(_LARGEST_BATCH // pool.plan.repeats, math.ceil(wanted)))
            self.on_batch()
            if pool.counts.capped and (_CAP_MARGIN * pool.longest_path > self.cap or not pool.ess):
                hopeless = not pool.ess and 2 * pool.counts.capped > pool.counts.simulations
                if self.cap < self.hard_cap and (pool.ess or hopeless):
                    raise _CapTooLow
                if hopeless and pool.counts.cost > _PATIENCE:
                    raise self.unmatched(None)
            # One freak weight can hold a dear row back for as long again as the whole fit.
            dear = pilot is not None and pool.plan.guided and pool.counts.cost > _DEAR_ROW and pool.ess < enough
            if (dear and pool.trim(enough)) or pool.counts.simulations > 0.9 * goal or pool.ess >= enough:
                break

    def choose(self) -> Pool | None:
        """The best pilot, or None when the options leave no choice."""
        if not self.options.may_guide:
            return None
        pilot = self.new_pool(Plan("guided", screened=self.source.varies))
        self.grow(pilot, self.pilot_size, enough=self.pilot_size / 5)
        if 0 < pilot.ess < _LEAST_PILOT_ESS and self.interval.known_end is not None:
            # With nothing hidden this is usually bad luck, and a race may have to compile more kernels.
            self.grow(pilot, 3 * self.pilot_size)
        if self.guide_suspect or pilot.ess < max(_LEAST_PILOT_ESS, _GOOD_EFFICIENCY * pilot.counts.simulations):
            self.refuse_if_unreachable(pilot)
            pilot = self.race(4 * self.pilot_size)
        return pilot

    def blind_value(self, pool: Pool) -> float:
        events = pool.counts.events / pool.counts.simulations
        return pool.blind_efficiency / simulation_cost(self.system, Plan("blind"), events)

    def plan_from(self, pilot: Pool | None) -> Plan:
        if pilot is None:
            return Plan(self.options.proposal, coupled=self.speed is not None)
        if not pilot.plan.guided:
            return pilot.plan
        if self.options.proposal == "auto" and self.blind_value(pilot) > _value(pilot):
            return Plan("blind")
        if pilot.plan.blind_lead:
            return pilot.plan
        counts = pilot.counts
        simulation = simulation_cost(self.system, pilot.plan, counts.useful_steps / counts.simulations)
        repeats = best_repeats(pilot.ess / counts.simulations, table_cost(self.system, pilot.cells), simulation)
        return replace(pilot.plan, repeats=repeats, screened=pilot.promising_share < 0.6)

    def race(self, size: float, besides: Plan | None = None) -> Pool:
        """Pilot several plans at doubling sizes, dropping the laggards, until the leader can be believed."""
        usual = Plan("guided", repeats=4, screened=self.source.varies)
        leads = [Plan("guided", repeats=6, blind_lead=lead, screened=True) for lead in (0.6, 0.8)]
        plans = [usual, replace(usual, caution=0.02), *(leads if self.source.varies else [replace(usual, caution=8.0)])]
        unguided = [Plan("blind"), Plan("steered", coupled=self.speed is not None)]
        pools = [self.new_pool(plan) for plan in plans if not _same_paths(plan, besides)]
        reserves = [plan for plan in unguided if self.options.proposal == "auto" and not _same_paths(plan, besides)]
        while True:
            for pool in pools:
                self.grow(pool, size - pool.counts.simulations)
            scores = _scores(pools)
            leader = pools[int(np.argmax(scores))]
            if reserves and (not leader.ess or _COUPLING_GAIN * self.blind_value(leader) > _value(leader)):
                pools, reserves = pools + [self.new_pool(plan) for plan in reserves], []
                continue
            if leader.ess >= _TRUSTED_ESS or (leader.ess and size >= 16 * max(self.options.ess, 250)):
                return leader
            if leader.ess >= 8:
                pools = [pool for pool, score in zip(pools, scores) if score > max(scores) / 4]
            elif not leader.ess and (sum(pool.counts.cost for pool in pools) > _PATIENCE or size > 200_000):
                if besides is not None:
                    return leader
                if self.cap < self.hard_cap and any(50 * pool.counts.capped > size for pool in pools):
                    raise _CapTooLow
                raise self.unmatched(None)
            size *= 2

    def fill(self, plan: Plan, pilot: Pool | None) -> Pool:
        target, budget, pool = self.options.ess, self.options.row_budget, self.new_pool(plan)
        efficiency = 1.0
        if pilot is not None:
            same = plan.proposal == pilot.plan.proposal
            efficiency = pilot.ess / pilot.counts.simulations if same else pilot.blind_efficiency
            if same and pilot.plan.screened and not plan.screened:
                efficiency *= pilot.promising_share**0.75  # screening had spared the least promising candidates
        size, review, probed = 0.95 * target / efficiency, 3 * target / efficiency, False
        while True:
            self.grow(pool, max(size, 64), target, pilot)
            done = pool.counts.simulations
            if pool.ess >= target or pool.trimmed:
                return pool
            if not pool.ess and not probed and (done > 200_000 or pool.counts.cost > _PATIENCE):
                probed = self.probe(pool)
            if done > budget / 50 and done * target / max(pool.ess, 3) > 20 * budget:
                raise self.over_budget(pool)
            if pilot is not None and done > review and pool.ess < target / 3:
                # The pilot flattered this plan. A rival must promise to beat even the best case for carrying on,
                # in which one heavy weight is to blame and the ESS grows as the square of the work.
                rival, review = self.race(min(done / 16, 8 * target), besides=plan), 3 * done
                rest = pool.counts.cost * (math.sqrt(target / max(pool.ess, 1)) - 1)
                if _value(rival) * rest > (3 if plan.blind_lead else 1) * target:
                    plan, pilot = self.plan_from(rival), rival
                    pool, size = self.new_pool(plan), target * rival.counts.simulations / rival.ess
                    continue
            size = min(done, done * (1.05 * (target / max(pool.ess, 1e-9) - 1) + 0.02))

    def probe(self, pool: Pool) -> bool:
        """With no match yet, ask the guide whether there can be one, and how long finding enough would take."""
        self.refuse_if_unreachable(pool)
        guided = Assimilation(
            self.simulator, self.interval, self.source, self.streams, replace(self.options, proposal="guided")
        )
        efficiency = guided.pilot(self.cap // (3 * _CAP_MARGIN), 0).blind_efficiency
        gain = _COUPLING_GAIN**2 if pool.plan != Plan("blind") else 3
        if gain * efficiency * self.options.row_budget < self.options.ess:
            raise self.over_budget(pool)
        return True

    def refuse_if_unreachable(self, pool: Pool) -> None:
        if not pool.ess:
            drawn = self.source.draw(self.streams, 4096, None)
            if reason := faults.why_unreachable(self.system, self.interval, drawn.values, drawn.starts):
                raise self.unmatched(reason)

    def unmatched(self, reason: str | None) -> FitError:
        spent, remedy = self.spent, "Check that row and the reactions, or allow for noise in [observe]."
        if reason is None and 10 * spent.overflowed > spent.simulations:
            reason = (
                f"{spent.overflowed:,} of {spent.simulations:,} paths outgrew the largest count or rate that can be "
                "simulated"
            )
            remedy = faults.OVERFLOW_REMEDY
        elif reason is None and 10 * spent.capped > spent.simulations:
            reason = f"{spent.capped:,} of {spent.simulations:,} paths met the cap of {self.cap:,} events"
            remedy = "If the process is not explosive, raise max_events (--max-events); otherwise narrow the priors."
        elif reason is None:
            reason = (
                f"none of {spent.simulations:,} simulations matched, so it is impossible or nearly so under the model "
                "and its priors"
            )
        return FitError(
            f"{self.interval.place}: cannot reach {faults.observed_values(self.system, self.interval)}: {reason}. "
            f"{remedy}"
        )

    def over_budget(self, pool: Pool) -> FitError:
        options = self.options
        remedies = ["raise max_simulations (--max-simulations)", "lower ess (--ess)"]
        remedies += [] if options.proposal == "auto" else ["use proposal auto"]
        return FitError(
            f"{self.interval.place}: the budget of {options.row_budget:,} simulations for one row cannot reach an ESS "
            "of "
            f"{options.ess:,}; {self.spent.simulations:,} gave {pool.ess:.1f}. The row "
            f"({faults.observed_values(self.system, self.interval)}) "
            "may be an outlier under the model: check it, or widen the noise or the priors. Otherwise "
            f"{', or '.join(remedies)}."
        )
