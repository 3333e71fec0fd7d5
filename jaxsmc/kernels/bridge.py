"""The bridge: the last few events before an exact count, with no table and no linearisation.

Let a column rise at rate U and fall at rate D, with a gap g to close in time τ. If those rates held, its change would
have a Skellam law, and the conditioned process would rise at rate

    √(UD) I(|g - 1|, z) / I(|g|, z),    z = 2τ√(UD),

and fall likewise, where I is the modified Bessel function. For D = 0 that is g/τ, the Poisson bridge. The columns, and
then the ratchets, take turns to rescale the rates so. It holds for any counts and rates, but only over a short time.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsmc.kernels.jobs import View
from jaxsmc.kernels.network import Lanes, Network, Target, combine, exact_gaps, total
from jaxsmc.kernels.tilting import Tilt, Tilts, bounded

_SHRINK = 0.7  # of the time that remains, from one renewal of the rates to the next
_SHORTEST = 1e-3  # of the leg
_QUIET = 0.1  # events; a path that is on target, and expects fewer, needs no more renewals
_LEAST_RETURN = 0.02  # of U + D, for a direction that is shut now and may open


def _skellam_rate(gap: Array, both: Array, left: Array) -> Array:
    """Of steps up. `both` is √(UD). Amos' (1974) bounds give the Bessel functions' ratio."""
    z, order = 2 * left * both, jnp.where(gap > 0, gap - 1, -gap)
    below = order + 0.5 + jnp.sqrt((order + 1.2) ** 2 + z * z)
    # With z = 0 the ratio is known, and the bounds would be a sixth too low.
    return jnp.where(gap > 0, jnp.where(z > 0, below, 2 * gap) / (2 * left), both * z / below)


class Bridge(Tilt):
    """Reactions that move no such column keep their tilts."""

    def __init__(self, network: Network, tilts: Tilts, target: Target, duration: Array) -> None:
        super().__init__(network, tilts)
        self.network, self.target, self.shortest = network, target, _SHORTEST * duration
        columns = [
            column
            for column, readout in zip(np.eye(len(network.readouts), dtype=int), network.readouts)
            if any(readout)
        ]
        ratchets = [np.array(ratchet) for ratchet in network.ratchets if np.count_nonzero(ratchet) > 1]
        effects = np.array(network.readouts) @ np.array(network.jumps).T
        self.sums = [(column, column @ effects) for column in (*columns, *ratchets) if (column @ effects).any()]

    def factors(self, memory: Any, view: View) -> tuple[Lanes, Array]:
        target, rates, gaps = self.target, view.propensities, exact_gaps(self.network, view.state, self.target)
        left = view.remaining * (1 if self.network.steps_at is not None else (1 + _SHRINK) / 2) + 1e-30
        factors, is_quiet = list(memory[0]), jnp.ones(rates[0].shape, bool)
        for columns, effects in self.sums:
            live = jnp.all(target.seen[np.flatnonzero(columns)])
            factors = [jnp.where(live, 1, factor) if moves else factor for factor, moves in zip(factors, effects)]
        for columns, effects in self.sums:
            live, unit = jnp.all(target.seen[np.flatnonzero(columns)]), np.abs(effects).max()
            gap, slack = jnp.asarray(combine(columns.tolist(), gaps), jnp.float32), np.abs(columns) @ target.tolerance
            gap = (gap - jnp.clip(gap, -slack, slack)) / unit
            live &= (slack == 0) | (gap != 0)
            sides = [np.maximum(sign * effects / unit, 0).tolist() for sign in (1, -1)]
            up, down = (
                combine(side, [rate * factor for rate, factor in zip(rates, factors)]) + 0 * gap for side in sides
            )
            both = view.once(
                jnp.sqrt(up * down + _LEAST_RETURN * (up + down) ** 2 * all(map(any, sides)) * (up * down == 0))
            )
            for sign, side, now in zip((1, -1), sides, (up, down)):
                change = view.once(jnp.where(live & (now > 0), _skellam_rate(sign * gap, both, left) / now, 1))
                factors = [factor * change if moves else factor for factor, moves in zip(factors, side)]
            is_quiet &= ~live | ((gap == 0) & (total([up, down]) * left < _QUIET))
        renewal = jnp.where(is_quiet | (view.remaining < self.shortest), 0, _SHRINK * view.remaining)
        return tuple(map(bounded, factors)), renewal
