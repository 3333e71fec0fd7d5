"""A model of flows with no step, as differential equations: by Diffrax, in double precision, for a batch of vectors.

The solver never steps across a jump in the rates. Legs end at timed events and at steps in a covariate. Within a leg,
interval arithmetic finds the next time at which a rate switches, and bisection the time at which a condition does.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmc.kernels import events, lanes
from jaxsmc.kernels.backend import stage_on_host
from jaxsmc.kernels.jobs import BAD_BOUND, BAD_RATE, CAPPED, FINISHED, OVERFLOWED
from jaxsmc.kernels.linearisation import stack
from jaxsmc.kernels.network import LARGEST_AMOUNT, Lanes, Network, Target
from jaxsmc.kernels.random_bits import Seed
from jaxsmc.kernels.reverse import while_loop
from jaxsmc.kernels.stacks import fetch, store

_EXPLICIT, _IMPLICIT = (1e-8, 2_000), (1e-7, 50_000)  # the relative tolerance, and the most steps in a leg
_FLOOR, _FROM_NOTHING = 1e-14, 1e-10  # the absolute tolerance over the least amount at the start; that, if all are 0
_INSTANT = 2.0**-44  # of a leg
_RESIDUE = 1e-12  # of the most that an amount has been. One that is less far below zero is there by rounding


class Method(NamedTuple):
    """What fixes the compiled solver."""

    network: Network
    is_stiff: bool
    in_reverse: bool = False


class Legs(NamedTuple):
    """The stretches to solve over, for a batch of parameter vectors."""

    size: Array  # those in use
    durations: Array
    fixed: Array  # [leg, parameter]
    kept: Array  # [leg, state]
    longest_step: Array


class Solution(NamedTuple):
    """The batch is each array's first axis."""

    amounts: Array
    peaks: Array  # the most that each has been
    status: Array  # CAPPED where the solver gave up
    steps: Array
    stride: Array  # a length for the next step


class _Solver:
    """For one vector, in one leg."""

    def __init__(self, method: Method, values: Lanes, duration: Array, floor: Array) -> None:
        network, is_stiff, self.in_reverse = method
        assert network.flows is not None
        self.network, self.flows, self.values, self.duration = network, network.flows, values, duration
        self.is_stiff, self.floor, self.instant = is_stiff, floor, _INSTANT * duration
        self.tolerance, self.most_steps = _IMPLICIT if is_stiff else _EXPLICIT
        self.conditions = [event.condition for event in network.events if event.condition]
        self.seed = Seed((jnp.uint32(0), jnp.uint32(0)), jnp.zeros(1, jnp.uint32))  # no event here draws

    def lanes_of(self, amounts: Array) -> Lanes:
        return self.network.split(amounts[:, None])

    def slopes(self, time: Any, amounts: Array, span: tuple[Array, Array]) -> Array:
        """The time is held within the span, so that no stage of a step falls past a switch."""
        rates = self.flows.rates(self.lanes_of(amounts), self.values, jnp.clip(time, *span))
        return stack(lanes.product(self.flows.moves.T, rates), amounts[:, None])[:, 0]

    def holding(self, time: Array, amounts: Array) -> Array:
        found = [jnp.ravel(condition(self.lanes_of(amounts), self.values, time)) != 0 for condition in self.conditions]
        return jnp.concatenate([jnp.zeros(0, bool), *found])

    def next_switch(self, begin: Array, amounts: Array) -> Array:
        if self.flows.switches is None:
            return self.duration
        switches = functools.partial(self.flows.switches, self.lanes_of(amounts), self.values)

        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            is_level = jnp.array([jnp.all(low == high) for low, high in switches(begin + self.instant, middle)], bool)
            return jnp.where(is_level.all(), middle, ends[0]), jnp.where(is_level.all(), ends[1], middle)

        level_until = lax.fori_loop(0, 46, halve, (begin + 2 * self.instant, self.duration))[0]
        return jnp.where(level_until > self.duration - 2 * self.instant, self.duration, level_until)

    def integrate(self, begin: Array, end: Array, start: Solution, longest: Array) -> tuple[Array, Solution]:
        """It stops after any step that changes a condition, and gives the time reached."""
        import diffrax

        held = self.holding(begin, start.amounts)

        def stops(t: Array, y: Array, args: Any, **_: Any) -> Array:
            return (self.holding(t, y) != held).any() | ~(jnp.abs(y) < LARGEST_AMOUNT).all()

        controller = diffrax.PIDController(
            self.tolerance,
            self.floor,
            norm=lambda errors: jnp.abs(errors).max(),
            dtmin=1e-15 * self.duration,
            dtmax=longest,
            force_dtmin=False,
        )
        found = diffrax.diffeqsolve(
            diffrax.ODETerm(self.slopes),
            diffrax.Kvaerno5() if self.is_stiff else diffrax.Tsit5(),
            *(begin, end, start.stride, start.amounts, (begin + self.instant, end)),
            stepsize_controller=controller,
            adjoint=diffrax.RecursiveCheckpointAdjoint(16) if self.in_reverse else diffrax.ForwardMode(),
            event=diffrax.Event(stops) if self.conditions else None,
            max_steps=self.most_steps,
            throw=False,
        )
        assert found.ts is not None and found.ys is not None
        amounts, steps, taken = found.ys[0], start.steps + found.stats["num_steps"], found.stats["num_accepted_steps"]
        status = jnp.where(diffrax.is_okay(found.result) & (steps < self.most_steps), FINISHED, CAPPED)
        slopes = self.slopes(found.ts[0], amounts, (begin + self.instant, end))
        is_invalid = (status == CAPPED) & jnp.isnan(slopes).any()
        has_soared = (jnp.abs(amounts) > LARGEST_AMOUNT).any() | ((status == CAPPED) & jnp.isinf(slopes).any())
        status = jnp.where(has_soared, OVERFLOWED, jnp.where(is_invalid, BAD_RATE, status)).astype(jnp.int32)
        stride = jnp.where(taken > 1, (found.ts[0] - begin) / taken, start.stride)
        return found.ts[0], Solution(amounts, jnp.maximum(start.peaks, jnp.abs(amounts)), status, steps + 1, stride)

    def after_events(self, so_far: Solution, outcome: tuple[Lanes, Array]) -> Solution:
        status = jnp.where(outcome[1][0] > 0, BAD_BOUND + outcome[1][0], so_far.status)
        fired = so_far._replace(amounts=self.network.join(outcome[0])[:, 0], status=status)
        return jax.tree.map(functools.partial(jnp.where, so_far.status == FINISHED), fired, so_far)

    def run(self, start: Solution, longest: Array) -> Solution:
        def advance(carry: tuple[Array, Array, Solution]) -> tuple[Array, Array, Solution]:
            """A condition is known to change by the time `changed`."""
            time, changed, before = carry
            is_close = changed - time < 2 * self.instant
            end = jnp.minimum(
                self.next_switch(time, before.amounts), jnp.where(is_close, changed, (time + changed) / 2)
            )
            reached, after = self.integrate(time, end, before, longest)
            if not self.conditions:
                return end, changed, after
            has_changed = (self.holding(reached, after.amounts) != self.holding(time, before.amounts)).any()
            then, now = self.lanes_of(before.amounts), self.lanes_of(after.amounts)
            fired = events.triggered(self.network, then, time, now, reached, self.values, self.seed)
            again = time, reached, before._replace(steps=after.steps, status=after.status)
            onward = reached, jnp.where(is_close, np.inf, changed), self.after_events(after, fired)
            return jax.tree.map(functools.partial(jnp.where, has_changed & ~is_close), again, onward)

        first = jnp.zeros(()), jnp.asarray(np.inf), start._replace(steps=0 * start.steps)
        if self.in_reverse and self.flows.switches is None:  # one turn will do, and that compiles far sooner
            return advance(first)[2]
        return while_loop(
            lambda carry: (carry[0] < self.duration) & (carry[2].status == FINISHED), advance, first, self.in_reverse
        )[2]


def after_leg(method: Method, vector: Array, floor: Array, before: Solution, leg: Any) -> Solution:
    """For one vector. The leg is its duration, its fixed values, the states that it keeps, and its longest step."""
    network, (duration, fixed, kept, longest) = method.network, leg
    values = *network.split(vector[:, None]), *network.split(fixed)
    solver = _Solver(method, values, duration, floor)
    after = solver.run(before._replace(amounts=before.amounts * kept), longest)
    if network.event_at is not None:
        which, due, state = fixed[network.event_at].astype(jnp.int32), jnp.ones(1, bool), solver.lanes_of(after.amounts)
        after = solver.after_events(after, events.timed(network, which, due, state, values, duration, solver.seed))
    is_rounding = (after.amounts < 0) & (-after.amounts < _RESIDUE * after.peaks + 100 * floor)
    return after._replace(amounts=jnp.where(is_rounding, -after.amounts, after.amounts))


def at_start(amounts: Any, longest_leg: Any) -> tuple[Any, Solution]:
    """The absolute tolerance, and the solution, in NumPy or JAX. The states lie along the last axis."""
    xp = amounts.__array_namespace__()
    sizes, zeros = xp.abs(amounts), xp.zeros(amounts.shape[:-1], np.int32)
    least = xp.where(sizes.any(axis=-1), xp.where(sizes > 0, sizes, np.inf).min(axis=-1, initial=1), _FROM_NOTHING)
    return _FLOOR * least, Solution(amounts, sizes, zeros + FINISHED, zeros.astype(int), zeros + longest_leg / 16)


@stage_on_host
def solve(method: Method, legs: Legs, varying: Array, floors: Array, start: Solution) -> Solution:
    """After each leg, along the second axis. `floors` is the absolute tolerance."""

    def through_legs(vector: Array, floor: Array, start: Solution) -> Solution:
        def take_leg(index: Array, carry: tuple[Solution, Solution]) -> tuple[Solution, Solution]:
            after = after_leg(method, vector, floor, carry[0], (*fetch(legs[1:4], index), legs.longest_step))
            return after, store(carry[1], index, after)

        blank = jax.tree.map(lambda leaf: jnp.zeros((len(legs.durations), *leaf.shape), leaf.dtype), start)
        return lax.fori_loop(0, legs.size, take_leg, (start, blank))[1]

    return jax.vmap(through_legs)(varying, floors, start)


@stage_on_host
def row_densities(network: Network, amounts: Array, varying: Array, targets: Target) -> Array:
    """[row, vector], from amounts [row, state, vector]."""

    def of_row(row: tuple[Array, Target]) -> Array:
        values = network.split(varying) + network.split(row[1].fixed)
        return network.log_density(network.split(row[0]), values, row[1])

    return lax.map(of_row, (amounts, targets))
