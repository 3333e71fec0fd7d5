"""Words for a row that cannot be taken in."""

from jaxsmc.errors import FitError
from jaxsmc.inference.liu_west.pool import Pool
from jaxsmc.inference.liu_west.row import Row
from jaxsmc.simulation import faults

_STARTS_TRIED = 4096
_TELLING_SHARE = 0.1  # of the paths; when more than this met a limit, the limit is the likely cause


def refuse_if_unreachable(row: Row) -> None:
    drawn = row.source.sample(row.streams, _STARTS_TRIED)
    if reason := faults.why_unreachable(row.simulator.system, row.interval, drawn.values, drawn.starts):
        raise unmatched(row, reason)


def unmatched(row: Row, reason: str | None = None) -> FitError:
    spent, remedy = row.spent, None
    if reason is None and spent.overflowed > _TELLING_SHARE * spent.simulations:
        reason = f"{spent.overflowed:,} of {spent.simulations:,} paths outgrew the largest count or rate that can be "
        reason, remedy = reason + "simulated", faults.OVERFLOW_REMEDY
    elif reason is None and spent.capped > _TELLING_SHARE * spent.simulations:
        reason = f"{spent.capped:,} of {spent.simulations:,} paths met the cap of {row.cap:,} events"
        remedy = "If the process is not explosive, raise max_events (--max-events); otherwise narrow the priors."
    elif reason is None:
        reason = (
            f"none of {spent.simulations:,} simulations matched, so it is impossible or nearly so under the model "
            "and its priors"
        )
    return FitError(faults.cannot_reach(row.simulator.system, row.interval, reason, remedy))


def over_budget(row: Row, pool: Pool) -> FitError:
    options = row.options
    remedies = ["raise max_simulations (--max-simulations)", "lower ess (--ess)"]
    remedies += ["use proposal auto"] if options.named_proposal else []
    values = faults.observed_values(row.simulator.system, row.interval)
    return FitError(
        f"{row.interval.place}: the budget of {row.budget:,} simulations for one row cannot reach an ESS of "
        f"{options.ess:,}; {row.spent.simulations:,} gave {pool.ess:.1f}. The row ({values}) may be an outlier "
        f"under the model: check it, or widen the noise or the priors. Otherwise {', or '.join(remedies)}."
    )
