"""Taking in one row: simulate until the ESS is reached, or plainly cannot be."""

import math
from copy import copy
from dataclasses import replace

import numpy as np

from jaxsmc.inference.liu_west import failures
from jaxsmc.inference.liu_west.candidates import PriorSource
from jaxsmc.inference.liu_west.pool import Pool
from jaxsmc.inference.liu_west.row import PATIENCE, Row
from jaxsmc.simulation.event_cap import event_cap, is_tight
from jaxsmc.simulation.proposals import Blind, Guided, Steered

_FIRST_BATCH, _LARGEST_BATCH, _LONGEST_BATCH = 128, 1 << 18, 0.5  # candidates; and modelled seconds
_HOPELESS = 200_000  # simulations without one match
_WILD_SIMULATIONS, _WILD_ESS = 10_000, 8


class _CapTooLow(Exception):
    """The event cap may be stopping paths that matter."""


def assimilate(row: Row) -> Pool:
    """The row starts again with a higher event cap whenever that could matter."""
    if not row.interval.duration or row.interval.ends_in_event:  # there is nothing to guide towards, and no speed
        row = replace(row, proposal=Blind(), speed=None)
    if isinstance(row.source, PriorSource) and row.may_guide and row.source.can_scout:
        row.source.scout(row.simulator, row.streams)
    likely = 2 * max(row.longest_path, np.nansum(np.abs(row.interval.observed)))
    row = replace(row, cap=event_cap(row.options.max_events, likely), before=replace(row.simulator.counts))
    while True:
        try:
            return _fill(row)
        except _CapTooLow:
            row = replace(row, cap=row.higher_cap)


def _fill(row: Row) -> Pool:
    proposal, target = row.proposal or Guided(), row.options.ess
    if isinstance(proposal, Blind | Steered):
        proposal = replace(proposal, coupled=row.speed is not None)
    size: float = _FIRST_BATCH if row.may_guide else target
    pool, is_reachable = Pool(row, proposal), False
    while True:
        _grow(pool, size)
        if pool.ess >= target:
            return pool
        if _is_wild(pool):
            pool.temper(target / 2)
            return pool
        done = pool.counts.simulations
        if not pool.ess and not is_reachable:
            failures.refuse_if_unreachable(row)
            is_reachable = True
        if not pool.ess and (done > _HOPELESS or pool.counts.cost > PATIENCE):
            _give_up_on(pool)
        if done > row.budget / 50 and done * target / max(pool.ess, 3) > 20 * row.budget:
            raise failures.over_budget(row, pool)
        size = max(min(3 * done, done * (1.05 * (target / max(pool.ess, 1e-9) - 1) + 0.02)), _FIRST_BATCH / 2)


def _grow(pool: Pool, size: float) -> None:
    """By one batch, which is short enough to notice trouble."""
    row, counts = pool.row, pool.counts
    if (left := row.budget - row.spent.simulations) <= 0:
        raise failures.over_budget(row, pool)
    # Until the cost is known, suppose that every path is the longest so far, or runs to the cap.
    worst = pool.proposal.path_cost(row.simulator.system, row.longest_path or row.cap)
    each = counts.cost / counts.simulations if counts.simulations else worst
    pool.add(row.streams, math.ceil(min(size, left, _LARGEST_BATCH, max(_FIRST_BATCH / 2, _LONGEST_BATCH / each))))
    row.on_batch()
    is_stifled = not pool.ess and 2 * counts.capped > counts.simulations
    if row.cap < row.higher_cap and (is_stifled or (counts.capped and is_tight(row.cap, pool.longest_path))):
        raise _CapTooLow
    if is_stifled and counts.cost > PATIENCE:
        raise failures.unmatched(row)


def _is_wild(pool: Pool) -> bool:
    """Whether the row is possible, through its noise, but too unlikely for any affordable number of paths."""
    row, is_costly = pool.row, pool.counts.cost > PATIENCE or pool.is_far_out
    has_tried = pool.counts.simulations > (_WILD_SIMULATIONS if is_costly else _HOPELESS)
    return has_tried and 0 < pool.ess < (row.options.ess / 4 if row.after_wild else _WILD_ESS) and row.is_noisy


def _give_up_on(pool: Pool) -> None:
    """With no match yet. A proposal that was named may go on, if the guide says that it can find enough."""
    row = pool.row
    if row.cap < row.higher_cap and 50 * pool.counts.capped > pool.counts.simulations:
        raise _CapTooLow
    if row.may_guide:
        raise failures.unmatched(row)
    if pool.chance is None:
        brief = replace(row, proposal=Guided(), source=copy(row.source), options=replace(row.options, ess=10))
        pool.chance = math.exp(assimilate(brief).log_likelihood)
    gain = 2500 if pool.proposal.coupled or isinstance(pool.proposal, Steered) else 3  # generous guesses
    if gain * pool.chance * row.budget < row.options.ess:
        raise failures.over_budget(row, pool)
