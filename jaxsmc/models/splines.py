"""Cubic B-splines with even knots, written out as sums of their basis functions."""

from collections.abc import Sequence

from jaxsmc.errors import InputError
from jaxsmc.models.evaluation import evaluate
from jaxsmc.models.expressions import BELL, DEFAULTS, Call, Expression, Number

SPLINES = {"spline": ["b", "x", "low", "high"], "periodic_spline": ["b", "x", "period"]}


def spline(coefficients: Sequence[Expression], where: str, x: Expression, **ends: Expression) -> Expression:
    """Between `low` and `high`, beyond which x is held; or else round a `period`."""
    count, is_periodic = len(coefficients), "period" in ends
    span = ends["period"] if is_periodic else Call("-", (ends["high"], ends["low"]))
    if DEFAULTS.keys() >= set(span.names) and not evaluate(span, {}) > 0:
        raise InputError(f"{where}: a spline needs {'a period above 0' if is_periodic else 'low below high'}.")
    if is_periodic:
        place = Call("*", (Call("mod", (x, span)), Call("/", (Number(float(count)), span))))
        peaks = {peak: coefficients[peak % count] for peak in range(-1, count + 2)}
    elif count < 4:
        raise InputError(f"{where}: a cubic spline needs 4 coefficients or more, but its group has {count} levels.")
    else:
        place = Call("*", (Call("-", (x, ends["low"])), Call("/", (Number(count - 3.0), span))))
        place = Call("min", (Call("max", (place, Number(0.0))), Number(count - 3.0)))
        peaks = dict(enumerate(coefficients, -1))
    # Every term has one shape, so that a large model finds the repeats.
    place = Call("+", (place, Number(2.0)))
    bells = [Call(BELL, (Call("-", (place, Number(peak + 2.0))),)) for peak in peaks]
    return Call("+", tuple(Call("*", pair) for pair in zip(peaks.values(), bells)))
