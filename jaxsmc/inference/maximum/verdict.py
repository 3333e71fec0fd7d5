"""What a user must be told about a maximum, or a profile."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsmc.inference.maximum.peaks import Peak
from jaxsmc.inference.maximum.search import Mode
from jaxsmc.results.maximum import Profile
from jaxsmc.simulation import faults

_LARGEST_ERROR = 0.5  # in log likelihood
_RIVAL = 5.0  # a mode that is no further below the best gets a warning


def against(mode: Mode) -> list[str]:
    assert mode.level is not None
    found = [faults.missed_mass(mode.effort.missed)] if mode.effort.missed else []
    found += mode.effort.unmet + faults.cut_off(mode.level.truncation)
    if mode.shortfall == np.inf:
        found.append("the search was still climbing when it stopped")
    elif mode.shortfall > _LARGEST_ERROR:
        found.append(f"the filter's noise may have left it {mode.shortfall:.1f} below the peak")
    return found + [f"its standard error is {mode.level.error:.2g}"] * (mode.level.error > _LARGEST_ERROR)


def unreliable(reasons: Sequence[str]) -> list[str]:
    remedy = "Raise exact_budget (--exact-budget), or centre the priors nearer the answer."
    return [f"UNRELIABLE: this may not be the maximum, because {'; and '.join(reasons)}. {remedy}"] * bool(reasons)


def bounded(peak: Peak, names: Sequence[str]) -> dict[str, float]:
    chart = peak.chart
    return {
        name: float(bound)
        for name, value, scale, *bounds in zip(names, peak.values, chart.scales, chart.low, chart.high)
        for bound in bounds
        if abs(value - bound) < 1e-7 * scale
    }


def flat(peak: Peak, names: Sequence[str]) -> list[list[str]]:
    """Directions that share no unknown are told apart."""
    shared, found = np.abs(peak.flat.T @ peak.flat) > 0.02, []
    for row in shared[np.diag(shared)]:
        found.append(tuple(name for name, is_linked in zip(names, shared[row].any(axis=0)) if is_linked))
    return [list(names) for names in dict.fromkeys(found)]


def shape(bounds: dict[str, float], flats: list[list[str]], modes: list[dict[str, Any]], best: float) -> list[str]:
    found = [
        f"The maximum is on a bound: {name} = {bound:g}. If that is not a natural limit, widen its prior's range."
        for name, bound in bounds.items()
    ]
    for names in flats:
        what = names[0] if len(names) == 1 else f"a combination of {', '.join(names)}"
        found.append(
            f"The likelihood is flat, or nearly, along {what}, so the data do not determine it. Make "
            f"{'it' if len(names) == 1 else 'one of them'} a constant, or see its profile."
        )
    for mode in (mode for mode in modes if mode["log_likelihood"] > best - _RIVAL):
        values = ", ".join(f"{name} = {value:.4g}" for name, value in mode["values"].items())
        found.append(f"Another mode is only {best - mode['log_likelihood']:.2f} lower in log likelihood, at {values}.")
    return found


def about_profile(profile: Profile, maximum: float, rivals: Sequence[float], missed: list[str]) -> list[str]:
    """`rivals` are its values at other modes within the cutoff."""
    name, (low, high), found = profile.name, profile.interval, []
    if missed or profile.standard_error > _LARGEST_ERROR:
        reason = faults.missed_mass(missed) if missed else f"its standard error is {profile.standard_error:.2g}"
        found.append(f"UNRELIABLE: the profile of {name} may be wrong, because {reason}.")
    for side, is_open, last in zip(("lower", "upper"), profile.open, profile.values[[0, -1]]):
        found += [
            f"The {side} end of the interval for {name} is open: as far as {last:.3g}, the profile does not fall to "
            "the cutoff."
        ] * is_open
    if (gain := profile.log_likelihoods.max() - maximum) > _LARGEST_ERROR:
        place = profile.values[np.argmax(profile.log_likelihoods)]
        found.append(f"The profile is {gain:.1f} above the maximum, at {name} = {place:.4g}. Search again from there.")
    outside = [f"{value:.4g}" for value in rivals if not low <= value <= high]
    return found + [
        f"Another mode is within the cutoff, but outside this interval: {name} = {', '.join(outside)}."
    ] * bool(outside)
