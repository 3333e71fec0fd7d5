"""Which likelihood a problem gets."""

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from jaxsmc.errors import InputError
from jaxsmc.likelihoods.apart import FiltersApart, MomentsApart
from jaxsmc.likelihoods.block_filter import BlockFilter
from jaxsmc.likelihoods.delay_chain import DelayChain
from jaxsmc.likelihoods.hierarchy import Hierarchy, first_nodes
from jaxsmc.likelihoods.interface import NOISE, Likelihood, Smooth
from jaxsmc.likelihoods.master_equation import MasterEquation
from jaxsmc.likelihoods.moment_filter import MomentFilter, has_moment_filter, is_long
from jaxsmc.likelihoods.normal_states import NormalStates
from jaxsmc.likelihoods.ode import Ode
from jaxsmc.likelihoods.particle_filter import ParticleFilters
from jaxsmc.likelihoods.shared_paths import SharedPaths, shares_paths
from jaxsmc.likelihoods.smooth import Rough, Smoothly
from jaxsmc.likelihoods.snapshot_paths import SnapshotPaths
from jaxsmc.likelihoods.state_space import Unserved
from jaxsmc.likelihoods.strands import Gradient, NoGradient, Strand
from jaxsmc.likelihoods.unfolded import Unfolded, with_own_priors
from jaxsmc.problem.binding import Problem
from jaxsmc.problem.parts import independent_parts
from jaxsmc.problem.places import cut_along, default_cut
from jaxsmc.problem.priors import MANY_UNKNOWNS
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.runtime.workers import Workers
from jaxsmc.simulation.burn_in import NOT_MIXED, burn_in
from jaxsmc.simulation.options import Options
from jaxsmc.simulation.proposals import Guided, Tilted
from jaxsmc.simulation.simulator import Simulator

MASTER_EQUATION, SIMULATED, BLOCKS, MOMENTS = "master-equation", "simulated", "blocks", "moments"
ODE = "ode"
LONG_RUN = "the stationary law is reached by simulating for a long time"
# For a whole fit: the estimates made by simulation, and those from the master equation with its search for the peak.
_SIMULATED_DRAWS, _SOLVED_DRAWS = 2500, 8000
_CHEAP_ANYWAY = 2.2  # modelled seconds
_ROW_COST = 0.009  # of tuning a filter, in modelled seconds
_CLEARLY = 2  # times cheaper, and more in truth, since simulation has pilots too
_FEW_STATES = 1000
_COMPILING, _MOST_FORMS = 30.0, 6  # modelled seconds for a gradient; and the kernels in one, as each is compiled
_SHARED_VECTORS = 8  # of a hierarchy, in a block that shares paths

Purpose = Literal["search", "point", "paths"]  # to find a posterior or a peak; one value; or hidden paths


@dataclass(frozen=True)
class Choice:
    """A likelihood for a problem, with the smooth one that finds its posterior."""

    name: str
    problem: Problem  # with any burn-in that the likelihood needs
    likelihood: Likelihood
    smooth: Smooth  # a cheap likelihood that finds the posterior
    approximation: str | None = None  # why results are not exact, if they are not
    by_gradients: bool = False
    may_give_way: bool = False  # to the same likelihood without them, if the smooth one proves poor

    @property
    def is_noisy(self) -> bool:
        """Whether the smooth likelihood is."""
        return isinstance(self.smooth, Rough)

    @property
    def is_smooth(self) -> bool:
        """Whether the likelihood is the smooth one itself."""
        return self.name in (MASTER_EQUATION, ODE, MOMENTS) and not self.problem.model.each

    @functools.cached_property
    def gradient(self) -> Gradient | None:
        """Of the smooth likelihood."""
        return Gradient(self.smooth.strands(), Workers(alone=True), self.smooth.cost) if self.by_gradients else None

    def refine(self, values: np.ndarray) -> bool:
        """The smooth likelihood, and its gradient with it."""
        if has_changed := self.smooth.refine(values):
            vars(self).pop("gradient", None)
        return has_changed

    def by_moments(self, approximation: str = "it is the moment filter's, and nothing was simulated") -> "Choice":
        """With the smooth likelihood in the true one's place."""
        likelihood: Likelihood = Smoothly(self.smooth)
        if isinstance(self.smooth, MomentFilter) and self.smooth.has_normal_states:
            likelihood = NormalStates(self.smooth)
        elif isinstance(self.smooth, Hierarchy):
            inner = [Smoothly(smooth) for smooth in self.smooth.smooth if smooth]
            likelihood = type(self.smooth)(self.problem, self.smooth.smooth, lambda index, _: inner[index])
        return Choice(MOMENTS, self.problem, likelihood, self.smooth, approximation)


def choices(
    problem: Problem,
    simulator: Simulator,
    options: Options,
    probes: np.ndarray,
    purpose: Purpose = "search",
    burn_in: float = 0.0,
) -> Iterator[Choice]:
    """Each is for when those before it have failed. `probes` is a few parameter vectors, the most typical first."""
    if problem.model.is_ode:
        yield _integrated(problem, simulator, problem.completed(probes))
        return
    if options.likelihood != MOMENTS and not options.implies_simulation:
        if masters := _masters(problem, simulator, options, problem.completed(probes)):
            yield _solved(problem, simulator, masters)
        if options.likelihood == MASTER_EQUATION:
            return
    problem = with_burn_in(problem, probes if purpose == "paths" else probes[:1], burn_in)
    if options.likelihood == BLOCKS:
        yield _in_blocks(problem, simulator, options)
        return
    chosen = _simulated(problem, simulator, options, purpose, probes[0])
    if options.likelihood == MOMENTS:
        if chosen.is_noisy:
            raise InputError(
                "The moment filter cannot follow an event with a `when`, or this many states. Use likelihood auto."
            )
        yield chosen.by_moments()
        return
    if purpose == "search" and options.implies_simulation and not (problem.model.each or problem.model.is_stationary):
        # Simulation was asked for. Where counts are so small that the master equation is the quicker, it guides better.
        masters = _masters(problem, simulator, options, probes)
        yield from (replace(chosen, smooth=master) for master in masters if master.cost < chosen.smooth.cost)
    yield chosen
    if may_take_blocks(problem, options):
        yield _in_blocks(problem, simulator, options)
    if purpose == "search" and not chosen.is_noisy:
        yield replace(chosen, smooth=Rough(chosen.likelihood))


def with_gradients(chosen: Choice, will_sample: bool = False) -> list[Choice]:
    """By gradients first, where there are any and a mixture would not serve, or a lattice would be the dearer."""
    prior, problem, trial = chosen.problem.prior, chosen.problem, replace(chosen, by_gradients=True)
    is_large = len(prior.priors) > MANY_UNKNOWNS
    is_called_for = is_large or (will_sample and prior.has_funnel)
    if will_sample and isinstance(lattice := chosen.likelihood, Hierarchy) and not chosen.is_noisy:
        # A lattice grows threefold with each name, and a chain's draw costs about as much as that for three.
        is_dear = len(problem.model.each) > 2 and _SIMULATED_DRAWS * lattice.cost > _COMPILING
        is_called_for = (is_large or is_dear) and not (problem.model.snapshots or shares_paths(problem))
        if is_called_for:
            unfolded = Unfolded(problem, lattice.smooth, lattice.inner)
            trial = replace(trial, problem=with_own_priors(problem), likelihood=unfolded, smooth=unfolded)
    with contextlib.suppress(NoGradient):
        trial = replace(trial, may_give_way=not is_large)
        if is_called_for and trial.gradient and _is_of_use(trial.gradient, trial.problem):
            return [trial, *[chosen] * trial.may_give_way]
    return [chosen]


def _is_of_use(gradient: Gradient, problem: Problem) -> bool:
    """A user's expression may have a value and yet no slope, as at a cusp."""
    drawn = problem.prior.sample(Streams(0), 99)
    probes = np.median(drawn, axis=0), *drawn[:15]
    return len(gradient.forms) <= _MOST_FORMS and any(gradient(values)[1].any() for values in probes)


def differentiable(problem: Problem, simulator: Simulator, probes: np.ndarray) -> tuple[list[Strand], bool]:
    """A smooth likelihood for use at any values, with those in [each] given; and whether it is approximate."""
    probes, model = problem.completed(probes), problem.model
    if model.is_ode:
        return Ode(problem, simulator, probes).strands(), False
    with contextlib.suppress(Unserved, NoGradient):
        master = MasterEquation(problem, simulator.workers, probes)
        if master.space.is_whole and len(master.space.states) <= _FEW_STATES:
            master.most_terms, master.depth = 20 * master.most_terms, 2 * master.depth
            return master.strands(), False
    problem = with_burn_in(problem, probes[:1])
    chosen = _simulated(problem, simulator, Options(likelihood=MOMENTS), "paths", probes[0])
    strands = ((model.each and _moments(problem, simulator, "paths")) or chosen.smooth).strands()
    return [strand._replace(kernel=strand.kernel.following_nodes()) for strand in strands], True


def _masters(problem: Problem, simulator: Simulator, options: Options, probes: np.ndarray) -> list[MasterEquation]:
    """The master equation, for each series of a hierarchy, if it was asked for or is clearly the cheaper."""
    parts = problem.units if problem.model.each else [problem]
    if options.likelihood == MASTER_EQUATION:
        return [MasterEquation(part, simulator.workers, probes) for part in parts]
    is_special = problem.model.snapshots or problem.model.is_stationary
    rival = options.exact_budget * _CLEARLY if is_special else simulated_cost(problem, probes[0])
    with contextlib.suppress(Unserved):
        if rival > _CHEAP_ANYWAY:
            found = [MasterEquation(part, simulator.workers, probes) for part in parts]
            draws = _SIMULATED_DRAWS * first_nodes(problem) if problem.model.each else _SOLVED_DRAWS
            cost = draws * sum(master.cost for master in found)
            return found * bool(cost < min(rival / _CLEARLY, max(options.exact_budget, _CHEAP_ANYWAY)))
    return []


def simulated_cost(problem: Problem, values: np.ndarray) -> float:
    """Roughly, from the sizes alone: each of n rows needs about 2n particles, or far fewer if tilted or shared."""
    system, first, rows = problem.system, problem.intervals[0], len(problem.intervals)
    assert first.opening is not None
    state = np.round(first.opening.moments(values[None])[0].T)
    events = np.nansum(np.abs(system.propensities(values[None], first.fixed, state))) * np.mean(
        [row.duration for row in problem.intervals]
    )
    tilted = has_moment_filter(problem) and not problem.has_exact_values
    particles = (
        rows * (0.2 if tilted or shares_paths(problem) else 2) * (first_nodes(problem) if problem.model.each else 1)
    )
    each = (Tilted() if tilted else Guided()).path_cost(system, events + 10)
    return float(rows * (_ROW_COST + _SIMULATED_DRAWS * particles * each))


def with_burn_in(problem: Problem, values: np.ndarray, chosen: float = 0.0) -> Problem:
    """For a stationary start, with one that is long enough at these parameter vectors, unless one has been chosen."""
    if not problem.model.is_stationary:
        return problem
    time, mixes = burn_in(
        problem.openings, values if values.shape[1] == len(problem.system.varying) else problem.completed(values)
    )
    return replace(problem.after_burn_in(chosen or time), unmet=(NOT_MIXED,) * (not mixes))


def _solved(problem: Problem, simulator: Simulator, masters: list[MasterEquation]) -> Choice:
    if not problem.model.each:
        return Choice(MASTER_EQUATION, problem, masters[0], masters[0])
    # Locating a series' values takes more nodes than integrating over them, so the moment filter does it if it can.
    is_plain = not (problem.model.snapshots or problem.model.is_stationary or problem.system.wide)
    smooth = [(_moments(master.problem, simulator) if is_plain else None) or master for master in masters]
    hierarchy = Hierarchy(problem, smooth, lambda index, _: masters[index])
    return Choice(MASTER_EQUATION, problem, hierarchy, hierarchy)


def _integrated(problem: Problem, simulator: Simulator, probes: np.ndarray) -> Choice:
    odes = [Ode(part, simulator, probes) for part in (problem.units if problem.model.each else [problem])]
    likelihood = Hierarchy(problem, odes, lambda index, _: odes[index]) if problem.model.each else odes[0]
    return Choice(ODE, problem, likelihood, likelihood)


def _is_blind_to(problem: Problem) -> bool:
    """Whether the moment filter would leave out a part of the model."""
    return any(event.condition for event in problem.system.network.events)


def _moments(problem: Problem, simulator: Simulator, purpose: Purpose = "search") -> MomentFilter | None:
    """Only a search refines it, and only one vector needs so small a batch."""
    if _is_blind_to(problem) or not has_moment_filter(problem):
        return None
    pieces = 2 if purpose == "search" or problem.system.wide else 4
    return MomentFilter(problem, simulator.workers, pieces, 8 if purpose == "point" else None)


def _simulated(problem: Problem, simulator: Simulator, options: Options, purpose: Purpose, at: np.ndarray) -> Choice:
    model, parts = problem.model, problem.units if problem.model.each else [problem]
    purpose = "search" if model.each and purpose == "point" else purpose
    may_share = purpose == "search" and shares_paths(problem) and not problem.system.wide
    apart = [] if may_share else independent_parts(problem, at if purpose == "point" else None)
    moments = [_moments(own, simulator, purpose) for own in [part.problem for part in apart] or parts]
    # A short series gains too little from twisting to repay compiling the moment filter for that alone.
    is_twisted = purpose == "search" or bool(model.each) or (is_long(problem) and options.may_guide)
    twisting = [own if is_twisted else None for own in moments]

    def likelihood(index: int, nodes: int = 1) -> Likelihood:
        # A series' nodes average their noise, and the series add theirs up.
        part, noise = parts[index], NOISE * max(1, nodes / 2) / len(parts)
        if model.snapshots:
            return SnapshotPaths(part, simulator, options, noise)
        if purpose == "search" and shares_paths(part):
            return SharedPaths(
                part, simulator, options, (_SHARED_VECTORS * nodes, NOISE / len(parts)) if model.each else None
            )
        return ParticleFilters(part, simulator, options, twisting[index], (nodes, noise) if model.each else None)

    true: Likelihood
    smooth: Smooth | None
    if apart:
        true = FiltersApart(apart, simulator, options, twisting)
        smooth = MomentsApart(apart, [own for own in moments if own]) if all(moments) else None
    elif model.each:
        true = hierarchy = Hierarchy(problem, moments, likelihood)
        smooth = hierarchy if all(moments) else None
    else:
        has_chain = (
            model.delays and (purpose == "search" or options.likelihood == MOMENTS) and not _is_blind_to(problem)
        )
        true, smooth = likelihood(0), DelayChain.of(problem, simulator.workers, 2) if has_chain else moments[0]
    reasons = ["the snapshots share one set of simulated paths"] * model.snapshots + [LONG_RUN] * model.is_stationary
    return Choice(SIMULATED, problem, true, smooth or Rough(true), " and ".join(reasons) or None)


def _in_blocks(problem: Problem, simulator: Simulator, options: Options) -> Choice:
    cut = default_cut(problem, options.blocks) or cut_along(problem, options.blocks)
    likelihood = BlockFilter(problem, simulator, options, cut)
    reasons = [likelihood.approximation, *[LONG_RUN] * problem.model.is_stationary]
    return Choice(BLOCKS, problem, likelihood, _moments(problem, simulator) or Rough(likelihood), " and ".join(reasons))


def may_take_blocks(problem: Problem, options: Options) -> bool:
    """It is for counts, which may fade out. The moment filter follows amounts better than it would."""
    has_counts = any(problem.system.network.is_count)
    return options.may_fall_back_on_blocks and has_counts and default_cut(problem, options.blocks) is not None


def check_likelihood(problem: Problem, options: Options) -> None:
    """Before any work: that what was asked for can serve."""
    if options.likelihood == ODE and not problem.model.is_ode:
        raise InputError("The likelihood ode is for a model of flows with no `step`. Set real = true, or use auto.")
    if problem.model.is_ode and (options.implies_simulation or options.likelihood == MASTER_EQUATION):
        raise InputError(
            "This model is a system of differential equations, so nothing is simulated. Drop the method, likelihood, "
            "proposal and tolerance, or leave out `real`."
        )
    if options.blocks is not None or options.likelihood == BLOCKS:
        cut_along(problem, options.blocks)
