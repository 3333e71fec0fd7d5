"""How long to simulate before a path has forgotten its start, and whether other starts lead elsewhere."""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsmc import limits
from jaxsmc.errors import InputError, warn_caller
from jaxsmc.models.structure import no_stationary_law
from jaxsmc.problem.initial_state import InitialState
from jaxsmc.problem.system import System
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.simulation.timeline import Timeline
from jaxsmc.simulation.whole_paths import run_paths

_PATHS = 1000
_LIFETIMES = 5.0  # of the longest-lived species, for a first try. Twice the time that shows no drift is used
_MOST_DOUBLINGS, _MOST_EVENTS = 9, 300_000
_EXTRA = 1.5  # times the burn-in, where it is paid only once
_DRIFT, _APART = 3.5, 4.5  # standard errors
_FAR, _NEAR, _FAR_PATHS = 30_000, 5, 64  # the counts at which other starts lie; and the paths from each
_MOST_OPENINGS = 3
NOT_MIXED = (
    "the process stays near where it starts for too long for simulation to reach its stationary law, as one with two "
    "modes does (use likelihood master-equation, or give a time to start from)"
)


class BurnIn(NamedTuple):
    time: float
    mixes: bool  # whether paths from far starts had joined the rest by then


def _one_leg(opening: InitialState, time: float) -> Timeline:
    fixed = opening.fixed[None]
    return Timeline(np.array([time]), fixed, opening.system.kept[None], np.zeros(1, int), fixed, np.array([0, time]))


def _first_time(opening: InitialState, values: np.ndarray, states: np.ndarray) -> float:
    system = opening.system
    stocked = np.maximum(states, system.needs.max(axis=0).clip(1))
    hazards = np.nan_to_num(system.propensities(values, opening.fixed, stocked)) @ (system.jumps < 0) / stocked
    slowest = np.quantile(np.where(hazards > 0, hazards, np.inf).min(axis=1), 0.1, method="lower")
    return float(_LIFETIMES / slowest) if slowest < np.inf else 1.0


def _extremes(openings: Sequence[InitialState], values: np.ndarray) -> list[InitialState]:
    """Of many, the slowest, the fastest and the middle one."""
    if len(openings) <= _MOST_OPENINGS:
        return list(openings)
    order = np.argsort([_first_time(opening, values, opening.draw(Streams(0), values)[0]) for opening in openings])
    return [openings[int(order[place])] for place in np.linspace(0, len(order) - 1, _MOST_OPENINGS).astype(int)]


def _is_linear(system: System, values: np.ndarray, fixed: np.ndarray) -> bool:
    """Such a process has no basin from which it cannot drift back."""
    steps = np.arange(1, 1 + len(system.kept)) * np.array([0, 1, 2, 100, 10_000])[:, None]
    rates = system.propensities(values[:1], fixed, system.needs.max(axis=0).clip(1) + steps)
    return bool(np.allclose(rates, rates[0] + np.outer(steps[:, 0], rates[1] - rates[0]), 1e-6, 0))


def _far_starts(system: System, state: np.ndarray) -> np.ndarray:
    """States that the jumps lead to, with as many or as few as can be of one species, or of all."""
    from scipy.optimize import LinearConstraint, milp

    size, found = len(system.species), []
    jumps, counts, ones = system.jumps[:, :size], state[:size], np.ones(len(system.jumps))
    within = LinearConstraint(jumps.T, np.minimum(counts, _NEAR) - counts, _FAR)
    for wish in np.vstack([sign * np.vstack([np.eye(size), np.ones(size)]) for sign in (1, -1)]):
        best = milp(jumps @ (1e-3 - wish) + 1e-6, constraints=within, integrality=ones, options={"node_limit": 100})
        found.append(state * system.kept + (0 if best.x is None else np.round(best.x) @ system.jumps * system.kept))
    return np.unique(found, axis=0).astype(np.int32)


def _far_ends(opening: InitialState, values: np.ndarray, time: float) -> np.ndarray:
    """[start, path, state], after this time. Path i has vector i. One that meets a limit stays at its start."""
    system, streams, found = opening.system, Streams(0).child("far starts"), []
    if not _is_linear(system, values, opening.fixed):
        values = values[np.arange(_FAR_PATHS) % len(values)]
        for start in _far_starts(system, opening.draw(streams, values[:1])[0][0]):
            starts = np.tile(start, (_FAR_PATHS, 1))
            with contextlib.suppress(InputError):  # a rate is invalid there, so the process never goes so far
                ends = run_paths(system, streams, values, starts, _one_leg(opening, time), 10 * _MOST_EVENTS)[0][:, 0]
                found.append(np.where(np.isnan(ends), starts, ends) * system.kept)
    return np.array(found, int).reshape(-1, _FAR_PATHS, len(system.kept))


def other_modes(openings: Sequence[InitialState], values: np.ndarray) -> np.ndarray:
    """[path, state]: where paths from far starts settle."""
    ends = [
        _far_ends(opening, values, 4 * _first_time(opening, values, opening.draw(Streams(0), values)[0]))
        for opening in _extremes(openings, values)
    ]
    return np.concatenate(ends).reshape(-1, len(openings[0].system.kept))


def burn_in(openings: Sequence[InitialState], values: np.ndarray) -> BurnIn:
    """One that serves all these starts and parameter vectors."""
    times, mixes = zip(*(_until_mixed(opening, values) for opening in _extremes(openings, values)))
    return BurnIn(max(times), all(mixes))


def _until_mixed(opening: InitialState, values: np.ndarray) -> BurnIn:
    time, states = _until_settled(opening, values)
    for longer in (1, 2, 4):
        signs = np.sign(_far_ends(opening, values, longer * time) - states[:_FAR_PATHS] * opening.system.kept)
        if not (np.abs(signs.sum(axis=1)) > _APART * np.sqrt(_FAR_PATHS)).any():
            return BurnIn(longer * time, True)
    return BurnIn(time, False)


def _until_settled(opening: InitialState, values: np.ndarray) -> tuple[float, np.ndarray]:
    """Double the time until the species' means and mean squares stop moving. Gives the states reached too."""
    system, streams = opening.system, Streams(0).child("burn-in")
    values = values[np.arange(_PATHS) % len(values)]
    states, size = opening.draw(streams, values)[0], len(system.species)
    time, earlier, drift = _first_time(opening, values, states), None, np.ones(size)
    for _ in range(_MOST_DOUBLINGS):
        reached, stopped, _ = run_paths(system, streams, values, states, _one_leg(opening, time), _MOST_EVENTS)
        if stopped.capped > _PATHS / 10:
            drift = drift if earlier is not None else np.ones(size) * (system.jumps[:, :size] > 0).any(axis=0)
            break
        states = np.where(np.isnan(reached[:, 0]), states, reached[:, 0]).astype(np.int32)
        now = np.log1p(states[:, :size]) ** np.array([1, 2])[:, None, None]
        if earlier is not None:
            changes = now - earlier
            drift = np.max(np.abs(changes.mean(axis=1)) / (changes.std(axis=1) / np.sqrt(_PATHS) + 1e-12), axis=0)
            if drift.max() < _DRIFT:
                return 2 * time, states
            time *= 2
        earlier = now
    name = system.species[int(np.argmax(drift))]
    raise InputError(f"{no_stationary_law(name)} If it only settles very slowly, narrow the priors.")


def burnt_in(opening: InitialState, streams: Streams, values: np.ndarray) -> np.ndarray:
    """A state from the stationary law for each parameter vector."""
    time, mixes = burn_in([opening], values)
    warn_caller([f"The paths may not be stationary, because {NOT_MIXED}."] * (not mixes))
    system, leg = opening.system, _one_leg(opening, _EXTRA * time)
    reached, stopped, _ = run_paths(
        system, streams, values, opening.draw(streams, values)[0], leg, limits.DEFAULT_MAX_EVENTS
    )
    if stopped.capped:
        raise InputError(
            f'start = "stationary": {stopped.capped:,} paths never settled. The process may have no stationary law.'
        )
    return (reached[:, 0] * system.kept).astype(np.int32)
