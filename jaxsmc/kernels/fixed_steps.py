"""The one fixed-step loop: the Euler-multinomial model, whose cost does not grow with the population.

All rates come from the state and time at a step's start. The reactions that lower a species compete for its heads,
and one that lowers nothing fires a Poisson number of times. A reaction that takes more than one head competes for
those of the first species that it lowers. It fires after the simple ones, in the model's order, and at most as often
as what they have left allows.

A flow moves its rate times the step, with compensated summation (Kahan 1965), so that float32 loses no small flow
beside a large amount. A caller that does not keep the residues has them rounded at random, which is right on average.

Every path takes the same steps, so the lanes need no queue: they go through the jobs a block at a time.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmc.kernels import draws, events, lanes, tilting
from jaxsmc.kernels.backend import Layout, Once, run_as_one_cpu_function
from jaxsmc.kernels.jobs import (
    BAD_BOUND,
    BAD_RATE,
    FINISHED,
    OVERFLOWED,
    Jobs,
    Proposal,
    Results,
    View,
    followed,
    propensities,
)
from jaxsmc.kernels.near_one import chance_of_any, log_near_one
from jaxsmc.kernels.network import Lanes, Network, combine, in_any, lane_total, total
from jaxsmc.kernels.path_weights import Tally
from jaxsmc.kernels.random_bits import Generator, Seed, two_words, uniform
from jaxsmc.kernels.stacks import columns, joined_rows, take

_SOARING = 1e18  # an amount whose square may overflow
_LARGEST_SHIFT = 1.0  # of a walk's step by a tilt, in sds
_STEEPEST_NOISE, _QUIETEST_SHAPE = 1.5, 1e4  # for tilting gamma noise


def exits(network: Network) -> dict[int | None, list[int]]:
    """For each species, the reactions that compete for its heads; under None, those that lower nothing."""
    found: dict[int | None, list[int]] = {}
    for reaction, lowers in enumerate(network.takes < 0):
        if network.jumps[reaction].any():
            found.setdefault(int(np.argmax(lowers)) if lowers.any() else None, []).append(reaction)
    return found


def _in_turn(
    draw: Callable[..., Any], generator: Generator, arguments: Sequence[tuple[Array, ...]]
) -> tuple[list[Array], Generator]:
    """A loop over the draws, so that a sampler is compiled once however many reactions use it."""
    if not arguments:
        return [], generator

    def draw_next(carry: tuple[Generator, Array], given: tuple[Array, ...]) -> tuple[tuple[Generator, Array], Array]:
        drawn, generator, left = draw(*carry, *given)
        return (generator, left), drawn

    start = generator, jnp.zeros(generator[0].shape, jnp.int32)
    (generator, _), drawn = lax.scan(draw_next, start, tuple(joined_rows(column) for column in zip(*arguments)))
    return list(drawn), generator


def share_out(generator: Generator, left: Array, heads: Array, *chance: Array) -> tuple[Array, Generator, Array]:
    """A species' leavers; or, with negative `heads`, one reaction's share of those that are left."""
    drawn, generator = draws.binomial(generator, jnp.where(heads < 0, left, heads), *chance)
    return drawn, generator, jnp.where(heads < 0, left - drawn, drawn)


def walk_step(
    generator: Generator, scale: Array, tilt: Any, length: Array, unguided: Any
) -> tuple[Array, Any, Generator]:
    """The step, and its log weight."""
    (change, generator), spread = draws.normal(generator), scale * jnp.sqrt(length)
    if tilt is None:
        return spread * change, 0, generator
    shift = jnp.clip(tilt * spread, -_LARGEST_SHIFT, _LARGEST_SHIFT)
    change = followed(unguided, change, change + shift)
    return spread * change, -shift * (change - shift / 2), generator


def _rounded_at_random(amounts: Array, residues: Array, draw: Array) -> Array:
    octaves = lax.bitcast_convert_type(lax.bitcast_convert_type(amounts, jnp.int32) & np.int32(255 << 23), jnp.float32)
    return amounts + jnp.where(residues == 0, 0, residues + (draw - 0.5) * octaves * np.float32(2.0**-23))


def gamma_noise(
    generator: Generator, scale: Array, tilt: Any, length: Array, unguided: Any
) -> tuple[Array, Any, Generator]:
    """The noise, and its log weight."""
    noise, generator = draws.unit_gamma(generator, shape := length / scale**2)
    if tilt is None:
        return noise, 0, generator
    # With next to no noise, the weight would be lost in rounding.
    mean = jnp.where(shape < _QUIETEST_SHAPE, tilting.factor(tilt * scale**2, _STEEPEST_NOISE), 1)
    noise = followed(unguided, noise, noise * mean)
    return noise, jnp.where(mean == 1, 0, shape * (jnp.log(mean) - noise / mean * (mean - 1))), generator


class Path(NamedTuple):
    """What the loop carries from step to step, for a batch of paths."""

    state: Lanes
    status: Array
    log_weight: Array
    tallies: tuple[Lanes, Lanes] | None  # as in `Tally`, if they are wanted
    noise: Lanes = ()  # each random rate's, added up over the interval
    unguided: Array | None = None
    residues: Lanes = ()  # of the rows that are `summed`


class Stepper:
    """Draws one step's firings and random rates."""

    def __init__(self, network: Network, layout: Layout, proposal: Proposal, jobs: Jobs) -> None:
        assert network.steps_at is not None
        self.network, self.proposal, self.jobs, self.once = network, proposal, jobs, Once(jobs.size)
        self.span, self.steps = jobs.durations.max(), jobs.fixed[network.steps_at].astype(jnp.int32)
        self.length, self.layout = self.span / jnp.maximum(self.steps, 1), layout
        self.moves = np.vstack([network.jumps * network.is_amount, *(network.flows[:1] if network.flows else ())])
        self.summed = np.flatnonzero(self.moves.any(axis=0))

    def each_row(self, draw: Callable[..., Any], generator: Generator, *rows: Any) -> tuple[Lanes, Any, Generator]:
        """A random rate's draw for each row of the arguments, and the sum of their log weights."""
        drawn, log_weight = list[Array](), 0
        for given in zip(*rows):
            value, gain, generator = draw(generator, *given)
            drawn, log_weight = [*drawn, value], log_weight + gain
        return tuple(drawn), log_weight, generator

    def exit_chances(
        self, heads: Array, means: Lanes, tilted: Lanes | None
    ) -> tuple[tuple[Array, Array], tuple[Array, Array], Array | int]:
        """A head's true chances to leave and to stay; a proposal's; and the log of what those were normalised by.

        A proposal multiplies the odds of each way out, which leaves the weight one log for each species.
        """
        hazard = total(means) / jnp.maximum(heads, 1)
        stays = jnp.exp(-hazard)
        leaves = chance_of_any(hazard, stays)
        true = leaves, stays
        if tilted is None:
            return true, true, 0
        change = self.once(leaves * total([new - old for new, old in zip(tilted, means)]) / (total(means) + 1e-37))
        leaves, stays = self.once(leaves * total(tilted) / (total(means) + 1e-37)), jnp.maximum(stays, 1e-37)
        whole = leaves + stays
        log_whole = jnp.where(jnp.abs(change) < 0.3, log_near_one(change), jnp.log(whole))
        return true, (leaves / whole, stays / whole), heads * log_whole

    def firings(
        self, view: View, true: Lanes, factors: Lanes | None, generator: Generator
    ) -> tuple[list[Array], list[Array], Array, Generator]:
        """`true` is each rate times the step. A species' leavers are drawn first, and then shared out in turn.

        Also gives the firings to be expected, and the log weight for a proposal that multiplies the rates by `factors`.
        """
        groups, chances, expected = exits(self.network), [], list(true)
        means = true if factors is None else tuple(mean * factor for mean, factor in zip(true, factors))
        sources, drawn_means = groups.pop(None, []), followed(view.unguided, true, means)
        terms: list[Any] = [jnp.zeros_like(true[0]), *(means[source] - true[source] for source in sources if factors)]
        for species, reactions in groups.items():
            heads, (plain, tilted) = (
                view.state[species or 0],
                (tuple(some[reaction] for reaction in reactions) for some in (true, means)),
            )
            truly, proposed, log_norm = self.exit_chances(heads, plain, factors and tilted)
            chances.append((heads, *followed(view.unguided, truly, proposed)))
            terms.append(log_norm)
            for move in reactions:
                expected[move] = heads * truly[0] * true[move] / (total(plain) + 1e-37)
            for position, move in enumerate(reactions[:-1], 1):
                later = total([drawn_means[other] for other in reactions[position:]])
                both = jnp.maximum(drawn_means[move] + later, 1e-37)
                chances.append((jnp.full_like(heads, -1), drawn_means[move] / both, later / both))

        arrivals, generator = _in_turn(
            lambda bits, left, mean: (*draws.poisson(bits, mean), left),
            generator,
            [(drawn_means[source],) for source in sources],
        )
        shares, generator = _in_turn(share_out, generator, chances)
        found = dict(zip(sources, arrivals))
        for reactions in groups.values():
            (leavers, *first), shares = shares[: len(reactions)], shares[len(reactions) :]
            found |= dict(zip(reactions, [*first, total([leavers, *(-share for share in first)])]))
        fired = [found.get(reaction, jnp.zeros_like(view.state[0])) for reaction in range(len(means))]
        terms += [jnp.where(count > 0, -count * jnp.log(factor), 0) for count, factor in zip(fired, factors or ())]
        return fired, expected, total(terms), generator

    def within_stock(self, state: Lanes, fired: list[Array]) -> list[Array]:
        is_simple, stock, fired = self.network.is_simple, list(state), list(fired)
        for reaction in np.argsort(~is_simple, kind="stable").tolist():
            taken = {index: -change for index, change in enumerate(self.network.takes[reaction].tolist()) if change < 0}
            if not is_simple[reaction]:
                most = [lax.div(stock[index], np.int32(each)) for index, each in taken.items()]
                fired[reaction] = functools.reduce(jnp.minimum, most, fired[reaction])
            for index, each in taken.items():
                stock[index] = stock[index] - each * fired[reaction]
        return fired

    def random_rates(
        self, index: Array, path: Path, generator: Generator, values: Lanes, memory: Any, seed: Seed
    ) -> tuple[Path, Generator, list[Array], tuple[np.ndarray, Lanes]]:
        """The path with this step's draws. Also gives whether each was valid; and the walks' places and next values."""
        network, elapsed, valid, walks = self.network, index * self.length, [], path.state
        positions = np.array([rate.position for rate in network.random], int)
        for number, (members, actions) in enumerate(network.rounds):
            scales = [
                jnp.broadcast_to(scale, noise.shape)
                for scale, noise in zip(network.random_scales(path.state, values, elapsed), path.noise)
            ]
            valid += [scale >= 0 for scale in lanes.picked(scales, members)]
            tilts: list[Any] = [
                self.proposal.random_tilt(memory, row, so_far, scale**2 * self.span, 1 - index / self.steps)
                for row, (so_far, scale) in enumerate(zip(path.noise, scales))
            ]
            for kind in ("walk", "gamma", "normal"):
                if not len(chosen := np.array([own for own in members if network.random[own].kind == kind], int)):
                    continue
                draw = functools.partial(
                    gamma_noise if kind == "gamma" else walk_step, length=self.length, unguided=path.unguided
                )
                own = lanes.picked(scales, chosen)
                drawn, gain, generator = self.each_row(
                    draw, generator, own, [None] * len(own) if tilts[0] is None else lanes.picked(tilts, chosen)
                )
                drawn, state = tuple(map(self.once, drawn)), path.state
                added = [(row - 1) * self.length for row in drawn] if kind == "gamma" else drawn
                if kind == "walk":
                    ends = lanes.plus(lanes.as_reals(lanes.picked(state, positions[chosen])), drawn)
                    walks = lanes.replaced(walks, positions[chosen], lanes.as_held(ends, state))
                else:
                    plain = drawn if kind == "gamma" else [row * lax.rsqrt(self.length) for row in drawn]
                    state = lanes.replaced(state, positions[chosen], lanes.as_held(plain, state))
                noise = lanes.replaced(path.noise, chosen, lanes.plus(lanes.picked(path.noise, chosen), added))
                path = path._replace(state=state, log_weight=path.log_weight + gain, noise=noise)
            for turn, action in enumerate(actions):
                state, fits = action.apply(path.state, values, elapsed, seed.child(number).child(turn))
                path, valid = path._replace(state=state), [*valid, fits]
        return path, generator, valid, (network.holds("walk"), walks)

    def moved(
        self, path: Path, fired: list[Array], values: Lanes, elapsed: Array, seed: Seed
    ) -> tuple[Lanes, Lanes, list[Array]]:
        """The state and the residues after the updates, the firings and the flows; and whether each was valid."""
        network, after, valid = self.network, path.state, list[Array]()
        for number, update in enumerate(network.updates):
            state, fits = update.apply(path.state, values, elapsed, seed.child(number))
            after, valid = lanes.either(update.changes, state, after), [*valid, fits]
        after = lanes.plus(after, lanes.product((network.jumps * np.array(network.is_count)).T, fired))
        if not len(self.summed):
            return after, (), valid
        moves = self.moves[:, self.summed].T
        changes = lanes.product(moves[:, : len(network.jumps)], [count.astype(jnp.float32) for count in fired])
        if network.flows:
            flowed = [self.once(rate * self.length) for rate in network.flows.rates(path.state, values, elapsed)]
            changes = lanes.plus(changes, lanes.product(moves[:, len(network.jumps) :], flowed))
            valid += [~jnp.isnan(amount) for amount in flowed]
        before, changes = lanes.as_reals(lanes.picked(after, self.summed)), lanes.plus(changes, path.residues)
        amounts = tuple(map(self.once, lanes.plus(before, changes)))
        residues = tuple(change - (new - old) for change, new, old in zip(changes, amounts, before))
        return lanes.replaced(after, self.summed, lanes.as_held(amounts, after)), residues, valid

    def arrivals(self, means: Lanes) -> Array:
        """The most that the reactions which lower nothing may be expected to add to any count."""
        gains = [mean * max(jump) for mean, jump in zip(means, self.network.takes.tolist()) if min(jump) >= 0]
        return total([0 * self.length, *gains])

    def for_simple(self, factors: Lanes) -> Lanes:
        """What a crowded reaction draws is not what it fires, so no proposal can know what it should draw."""
        return tuple(
            factor if is_simple else jnp.ones_like(factor) for factor, is_simple in zip(factors, self.network.is_simple)
        )

    def may_wrap(self, fired: list[Array]) -> Any:
        rises, floats = np.maximum(self.network.takes.T, 0), [count.astype(jnp.float32) for count in fired]
        # With a rise of at most two for each firing, a count cannot wrap round.
        wraps = [combine(rise, floats) > 2 * max(self.network.ceilings) for rise in rises if rise.sum() > 2]
        return functools.reduce(jnp.logical_or, wraps, jnp.bool_(False))

    def step(
        self, index: Array, carry: tuple[Path, Generator], values: Lanes, memory: Any, seed: Seed
    ) -> tuple[Path, Generator]:
        (path, generator), network, once, length = carry, self.network, self.once, self.length
        running, elapsed = path.status == FINISHED, index * length
        own_seed = seed.child(np.uint32(1 << 30)).child(index)
        drawn, generator, valid, walks = self.random_rates(index, path, generator, values, memory, own_seed.child(0))
        state = drawn.state
        rates = tuple(map(once, propensities(network, state, values, elapsed)))
        valid += [rate >= 0 for rate in rates]
        # A count may wrap round to a plausible one, so what a step adds is judged in floats.
        in_range = (self.arrivals(rates) * length <= max(network.ceilings)) & (lane_total(rates) < np.inf)
        checks = once(jnp.where(_all_hold(valid, running), np.float32(1), 0) + 2 * in_range)
        valid, in_range = [(checks == 1) | (checks == 3)], checks > 1
        active = running & (checks == 3)
        means = tuple(once(jnp.where(active, rate * length, 0)) for rate in rates)
        view = View(state, values, rates, self.span - elapsed, once, path.unguided)
        proposed = self.proposal.factors(self.proposal.seek(memory, view.remaining), view)
        factors = proposed and self.for_simple(proposed[0])
        fired, expected, gain, generator = self.firings(view, means, factors, generator)
        tallies, fired = path.tallies, self.within_stock(state, fired)
        if tallies is not None:
            variances = [scale**2 * length for scale in network.random_scales(state, values, elapsed)]
            moves = [new - old + variance for new, old, variance in zip(drawn.noise, path.noise, variances)]
            tallies = jax.tree.map(jnp.add, tallies, ((*fired, *moves), (*expected, *variances)))
        log_weight = jnp.where(active, drawn.log_weight + gain, path.log_weight)

        moved, residues, fits = self.moved(drawn, fired, values, elapsed, own_seed.child(1))
        moved, is_valid = lanes.either(*walks, moved), _all_hold([*valid, *fits], running)
        after, failure = events.triggered(network, state, elapsed, moved, elapsed + length, values, seed.child(index))
        if residues and any(event.condition for event in network.events):
            pairs = zip(residues, lanes.picked(moved, self.summed), lanes.picked(after, self.summed))
            residues = tuple(jnp.where(new == old, residue, 0) for residue, old, new in pairs)
        status = jnp.where(failure > 0, BAD_BOUND + failure, FINISHED)
        status = jnp.where(~in_range | self.may_wrap(fired) | network.has_overflowed(after), OVERFLOWED, status)
        if any(network.is_amount):  # NaN then comes of infinities, and is no fault of the model's
            amounts = lanes.as_reals(lanes.picked(state, np.flatnonzero(network.is_amount)))
            has_soared = ~is_valid & in_any([jnp.abs(amount) > _SOARING for amount in amounts])
            status, is_valid = jnp.where(has_soared, OVERFLOWED, status), is_valid | has_soared
        status = jnp.where(running, jnp.where(is_valid, status, BAD_RATE), path.status).astype(jnp.int32)
        state = tuple(
            jnp.where(active & is_valid & (status != OVERFLOWED), new, jnp.where(running, now, old))
            for new, now, old in zip(after, state, path.state)
        )
        return Path(state, status, log_weight, tallies, drawn.noise, path.unguided, residues), generator

    def block(self, width: int, number: Array, written: Path) -> Path:
        jobs, job = self.jobs, number * width + jnp.arange(width, dtype=jnp.int32)
        # Lanes past the end repeat the last job, so that they need no more attempts than it does.
        job = jnp.minimum(job, jobs.size - 1)
        owner, zeros = take(jobs.owner, job), jnp.zeros(width, jnp.int32)
        values = jobs._replace(owner=owner).values(self.network)
        idle = take(jobs.durations, job) < self.span
        state, nothing = (
            tuple(columns(rows, job) for rows in self.network.split(jobs.states)),
            zeros.astype(jnp.float32),
        )
        tallies, noise = (
            jax.tree.map(lambda _: nothing, written.tallies),
            self.network.split(jnp.zeros((len(self.network.random), width), jnp.float32)),
        )
        unguided = None if jobs.unguided is None else take(jobs.unguided, job)
        lost = jnp.zeros(jobs.states.shape, jnp.float32) if jobs.residues is None else jobs.residues
        residues = tuple(columns(row, job) for row in self.network.split(lost[self.summed]))
        start = Path(state, jnp.where(idle, -1, zeros), nothing, tallies, noise, unguided, residues)
        seed = Seed((jobs.key[0], jobs.key[1]), jobs.first_stream + job.astype(jnp.uint32))
        step = functools.partial(self.step, values=values, memory=self.proposal.begin(job, owner), seed=seed)
        path, generator = lax.fori_loop(np.int32(0), self.steps, step, (start, seed.generator()))
        if jobs.residues is None and residues:
            amounts, draw = lanes.as_reals(lanes.picked(path.state, self.summed)), uniform(two_words(generator)[0][0])
            rounded = lanes.as_held([_rounded_at_random(*pair, draw) for pair in zip(amounts, path.residues)], state)
            path = path._replace(state=lanes.replaced(path.state, self.summed, rounded), residues=())
        return jax.tree.map(
            lambda old, new: lax.dynamic_update_slice_in_dim(old, new, number * width, old.ndim - 1),
            written,
            path._replace(noise=(), unguided=None),
        )

    def run(self, tallied: bool) -> Results:
        """Each path's record is its log weight, or a `Tally`, and its events are its steps."""
        network, jobs, capacity = self.network, self.jobs, len(self.jobs.durations)
        width = min(self.layout.lanes, capacity)
        blocks, zeros = (jobs.size + width - 1) // width, jnp.zeros(-(-capacity // width) * width, jnp.int32)
        loop = functools.partial(lax.fori_loop, np.int32(0), blocks, functools.partial(self.block, width))
        by_source = (zeros.astype(jnp.float32),) * network.noise_sources
        states = network.split(jnp.zeros((len(jobs.states), len(zeros)), jnp.int32))
        lost = network.split(jnp.zeros((len(self.summed) * (jobs.residues is not None), len(zeros)), jnp.float32))
        blank = Path(states, zeros, by_source[0], (by_source, by_source) if tallied else None, residues=lost)
        whole = self.layout.on_cpu and network.elementwise and self.proposal.elementwise
        state, status, log_weight, tallies, *_, lost = jax.tree.map(
            lambda leaf: leaf[..., :capacity], run_as_one_cpu_function(loop, blank) if whole else loop(blank)
        )
        return Results(
            network.join(state),
            jnp.where((jnp.arange(capacity) < jobs.size) & (status >= 0), self.steps, 0),
            jnp.maximum(status, FINISHED),
            Tally(log_weight, *tallies) if tallied else log_weight,
            (blocks * width).astype(jnp.float32) * self.steps,
            jobs.residues.at[self.summed].set(network.join(lost), unique_indices=True)
            if lost and jobs.residues is not None
            else jobs.residues,
        )


def _all_hold(flags: Sequence[Array], like: Array) -> Array:
    return ~in_any([jnp.zeros_like(like), *(~flag for flag in flags)])
