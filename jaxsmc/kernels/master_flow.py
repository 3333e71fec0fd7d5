"""Moving a law on in time under the master equation, in double precision. Laws are [state, batch].

Constant rates go by uniformisation, in which every term is positive, so small probabilities keep their digits. Rates
that change with time go slice by slice, by the commutator-free Magnus method of order four (Blanes and Moan 2006): two
uniformised half steps, each under a blend of the rates at the slice's two Gauss nodes.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmc.kernels.jobs import propensities
from jaxsmc.kernels.network import Burst, Network, total
from jaxsmc.kernels.reverse import permuted, repeated, while_loop
from jaxsmc.kernels.stacks import take

_GAUSS = 0.5 + np.array([-1, 1]) * np.sqrt(3) / 6
_NEAR, _FAR = 0.5 + np.array([1, -1]) * np.sqrt(3) / 3  # a half step's weights on the two nodes
_ENDS = 1e-9  # of a slice: how far within its ends the rates are tested, as one may jump or be infinite there
_SHORTEST = 1e-11  # of a row
_ROUGHEST = 1e-4  # at a coarseness of 1: how far two quadratures of a rate over a slice may differ


class Space(NamedTuple):
    """The real states come first, and then the sinks. The last stands for all the rest, and gets no flow."""

    states: Array  # int32[species, state]
    real: Array  # [state]
    matters: Array  # [state]: whether it is a sink from which mass could have come back to fit the data
    targets: Array  # [move, state]: where each reaction leads, and after those each burst's one product
    sources: Array  # [move, state]: and where it comes from
    resets: Array  # [pattern, state]: where each pattern of restarting counters leads


class Limits(NamedTuple):
    """How far the series for the matrix exponential may go."""

    most_terms: Array
    depth: Array  # each series is cut where its tail is under exp(-depth)
    coarseness: Array  # of the slices: about how much of itself a rate may change within one


def terms_needed(events: Array, depth: Array) -> Array:
    """For a Poisson tail under exp(-depth): Bernstein's bound, brought down towards Chernoff's by Newton's method."""
    mean = jnp.clip(events, 1e-300, 1e12)
    terms = mean + jnp.sqrt(2 * mean * depth) + depth
    for _ in range(2):
        terms = (terms - mean + depth) / jnp.log(terms / mean)
    return jnp.where(events > 0, terms, 0)


class _Jumps(NamedTuple):
    """The chain that moves at each tick of a Poisson clock."""

    clock: Array
    stay: Array
    flows: list[Array]


class Flow:
    """Run `backwards`, a law becomes the chance of reaching the given one."""

    def __init__(
        self,
        network: Network,
        space: Space,
        varying: Array,
        fixed: Array,
        backwards: bool = False,
        in_reverse: bool = False,
    ) -> None:
        self.network, self.space, self.backwards, self.in_reverse = network, space, backwards, in_reverse
        self.links, self.values = space.targets if backwards else space.sources, (*varying[:, None], *fixed)
        self.shape = len(space.real), varying.shape[1]
        self.state = tuple(jnp.broadcast_to(state.astype(jnp.float64)[:, None], self.shape) for state in space.states)
        self.bursts = [event.burst for event in network.events if event.burst]
        self.first_rates, self.invalid = self.rates(0.0)
        self.steady = self._jumps(self.first_rates) if network.rate_bounds is None else None

    def _argument(self, burst: Burst) -> tuple[Array, Array]:
        """[1, batch], and whether it is valid."""
        assert burst.argument is not None
        value = jnp.broadcast_to(burst.argument(self.values)[0], (1, self.shape[1]))
        is_valid = (value >= 0) & (value < np.inf) if burst.is_poisson else (value > 0) & (value <= 1)
        return jnp.where(is_valid, value, 1), is_valid

    def rates(self, elapsed: Any) -> tuple[list[Array], Array]:
        """[state, batch] for each reaction, and where one is invalid. Mass that gets there stays, and is noticed.

        A rate that overflows is valid, and only too fast to follow.
        """
        real = self.space.real[:, None]
        rates = propensities(self.network, self.state, self.values, elapsed, jnp.float64)
        flaws = [~(rate >= 0) for rate in rates]
        for burst in self.bursts:
            makers = np.flatnonzero(self.network.jumps[:, burst.counter])
            flaws += [(rates[maker] > 0) & ~self._argument(burst)[1] for maker in makers]
        invalid = real & (total(flaws) > 0)
        return [
            jnp.where(real & ~invalid & any(jump), jnp.minimum(rate, 1e200), 0)
            for rate, jump in zip(rates, self.network.jumps)
        ], invalid

    def _spread(self, law: Array, burst: Burst, link: Array) -> Array:
        """Σ P(n) Sⁿ law, where S makes one product. A geometric sum is the product of (1 + (qS)^(2^j)) over j."""
        argument = self._argument(burst)[0]
        if burst.is_poisson:

            def add_term(done: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
                moved, count = take(carry[0], link), done + 1
                log_chance = count * jnp.log(argument) - argument - lax.lgamma(count + 1.0)
                return moved, carry[1] + jnp.exp(log_chance) * moved

            last = jnp.minimum(terms_needed(argument, jnp.float64(60)).max(), len(law)).astype(jnp.int32)
            return repeated(last, add_term, (law, jnp.exp(-argument) * law), self.in_reverse)[1]

        def double(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            found, far, chance = carry
            return found + chance * take(found, far), take(far, far), chance * chance

        start: tuple[Array, ...] = argument * law, link, 1 - argument
        return lax.fori_loop(0, len(law).bit_length(), double, start)[0]

    def _moved(self, law: Array, flows: list[Array]) -> list[Array]:
        """By each reaction. Forwards, its flow is indexed by the state that it leads to."""
        found, reactions = [], len(self.network.jumps)
        for flow, link, onward, jump in zip(flows, self.links, self.space.targets, self.network.jumps):
            part = law if self.backwards else flow * permuted(law, link, onward)
            for burst, step in zip(self.bursts, self.links[reactions:]):
                part = self._spread(part, burst, step) if jump[burst.counter] else part
            found.append(flow * take(part, link) if self.backwards else part)
        return found

    def _flows(self, rates: list[Array]) -> list[Array]:
        return rates if self.backwards else list(map(permuted, rates, self.links, self.space.targets))

    def fired(self, law: Array, due: Array, elapsed: Array) -> tuple[Array, Array]:
        """After one firing of the reactions that are due, over their largest total rate; and that rate."""
        rates = self.first_rates if self.steady else self.rates(elapsed)[0]
        rates = [jnp.where(is_due, rate, 0) for rate, is_due in zip(rates, due)]
        largest = lax.stop_gradient(jnp.maximum(total(rates).max(axis=0), 1e-300))
        return total(self._moved(law, self._flows(rates))) / largest[None], largest

    def _jumps(self, rates: list[Array]) -> _Jumps:
        clock = lax.stop_gradient(jnp.maximum(total(rates).max(axis=0), 1e-300))
        return _Jumps(clock, 1 - total(rates) / clock[None], [flow / clock[None] for flow in self._flows(rates)])

    def _uniformised(
        self, law: Array, jumps: _Jumps, time: Array, fewest: Array, limits: Limits
    ) -> tuple[Array, Array]:
        needed = terms_needed(jumps.clock * time, limits.depth) + fewest
        events = jnp.where(needed <= limits.most_terms, jumps.clock * time, 0)
        log_events = jnp.log(events)

        def add_term(done: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            power, found, mass, log_weight = *carry[:3], carry[3] + log_events - jnp.log(done + 1.0)
            power, weight = total([jumps.stay * power, *self._moved(power, jumps.flows)]), jnp.exp(log_weight)
            return power, found + weight[None] * power, mass + weight, log_weight

        last = jnp.where(events > 0, needed, 0).max().astype(jnp.int32)
        start: tuple[Array, ...] = law, law * jnp.exp(-events)[None], jnp.exp(-events), -events
        _, found, mass, _ = repeated(last, add_term, start, self.in_reverse)
        # As in Fox and Glynn (1988). Otherwise the series' tail and rounding would pass for mass that left the box.
        return found * ((needed <= limits.most_terms) / mass)[None], needed

    def advance(
        self, law: Array, begin: Array, time: Array, fewest: Array, limits: Limits
    ) -> tuple[Array, Array, Array]:
        """The law `time` later, the terms that each vector needed, and where a rate was invalid.

        `begin` is the time elapsed already, and the series get `fewest` more terms than their tails ask for.
        """
        if self.steady:
            return *self._uniformised(law, self.steady, time, fewest, limits), self.invalid
        sign, origin = (-1, begin + time) if self.backwards else (1, begin)

        def take_slice(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            law, done, length, terms, invalid = carry
            here = (origin + sign * done)[None]
            length = lax.stop_gradient(
                self._smooth_length(here, sign * jnp.minimum(length, time - done), _SHORTEST * time, limits)
            )
            (first, flaw), (second, other) = (self.rates(here + sign * node * length[None]) for node in _GAUSS)

            def half_step(half: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
                weight = jnp.where(half == 0, _NEAR, _FAR)
                rates = [jnp.maximum(weight * early + (1 - weight) * two, 0) for early, two in zip(first, second)]
                law, needed = self._uniformised(carry[0], self._jumps(rates), length / 2, fewest, limits)
                return law, carry[1] + jnp.where(length > 0, needed, 0)

            invalid |= (flaw | other) & (length > 0)[None]
            law, terms = lax.fori_loop(0, 2, half_step, (law, terms))
            is_over = (length >= time - done) | (terms > limits.most_terms)
            return law, jnp.where(is_over, time, done + length), 2 * length, terms, invalid

        zeros = jnp.zeros(self.shape[1])
        start: tuple[Array, ...] = law, zeros, zeros + time, zeros, jnp.zeros(self.shape, bool)
        law, _, _, terms, invalid = while_loop(
            lambda carry: (carry[1] < time).any(), take_slice, start, self.in_reverse
        )
        return law * (terms <= limits.most_terms)[None], terms, invalid

    def _smooth_length(self, here: Array, signed: Array, shortest: Array, limits: Limits) -> Array:
        """Halve each vector's slice until no rate varies much in it, by interval arithmetic, or jumps or kinks."""
        assert self.network.rate_bounds is not None
        bounds, real, coarse = self.network.rate_bounds, self.space.real[:, None], limits.coarseness
        nodes = jnp.array([_ENDS, 0.5, 1 - _ENDS, *_GAUSS])
        weights = jnp.array([1 / 6, 2 / 3, 1 / 6, -0.5, -0.5])  # Simpson's rule, less Gauss's

        def is_degenerate(signed: Array) -> Array:
            ends, length = (here + signed[None] * share for share in (_ENDS, 1 - _ENDS)), jnp.abs(signed)[None]
            pairs = bounds(self.state, self.values, *jnp.sort(jnp.stack([*ends]), axis=0))
            lows, highs = (self.network.where_stocked(self.state, ends, jnp.float64) for ends in zip(*pairs))

            def add_node(node: Array, sums: list[Array]) -> list[Array]:
                rates = self.rates(here + signed[None] * nodes[node])[0]
                return [so_far + weights[node] * rate for so_far, rate in zip(sums, rates)]

            gaps, flaws = lax.fori_loop(0, len(nodes), add_node, [jnp.zeros(self.shape)] * len(lows)), []
            for low, high, gap in zip(lows, highs, gaps):
                slack = high - low.clip(0)
                varies = (slack > coarse * high) & (slack * length > coarse**2 / 30) | (high == np.inf)
                flaws += [varies, jnp.abs(gap) * length > _ROUGHEST * coarse**4 * jnp.maximum(0.01, high * length)]
            return (real & (total(flaws) > 0)).any(axis=0) & (length[0] > shortest)

        def halve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            rough = is_degenerate(carry[0])
            return jnp.where(rough, carry[0] / 2, carry[0]), rough.any()

        return jnp.abs(lax.while_loop(lambda carry: carry[1], halve, (signed, jnp.bool_(True)))[0])
