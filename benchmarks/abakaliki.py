"""The Abakaliki posterior by quadrature of the master equation, over a grid wide enough for both of its modes.

Besides the slow epidemic, there is a mode in which nearly everyone is infected early and removed slowly. A
quadrature centred on the first mode misses it. Nothing here uses jaxsmc's inference.
"""

import functools
from typing import Any

import numpy as np

from benchmarks.common import case_files

PEOPLE = 119
VALLEY = 0.016  # the value of gamma between the modes
LOG_BETA, LOG_GAMMA = np.linspace(-9.5, -3.5, 37), np.linspace(-7, -1, 43)


def log_likelihoods(beta: float, gamma: np.ndarray, removals: np.ndarray) -> np.ndarray:
    """By uniformisation. The state is [gamma, removals today, susceptibles]."""
    susceptible, total, removed = np.arange(PEOPLE), np.zeros(len(gamma)), 0
    law = np.tile(susceptible == PEOPLE - 1, (len(gamma), 1)).astype(float)
    for today in removals:
        infected = np.maximum(PEOPLE - susceptible - removed - np.arange(today + 1)[:, None], 0)
        infection, removal = beta * susceptible * infected, gamma[:, None, None] * infected
        clock = (infection + removal).max()
        term = np.zeros(removal.shape)
        term[:, 0] = law * np.exp(-clock)
        end = term
        for ticks in range(1, int(clock + 6 * np.sqrt(clock) + 12)):
            moved = term * (clock - infection - removal)
            moved[:, :, :-1] += (term * infection)[:, :, 1:]
            moved[:, 1:] += (term * removal)[:, :-1]
            term = moved / ticks
            end = end + term
        chance = end[:, today].sum(axis=1)
        law, total, removed = end[:, today] / chance[:, None], total + np.log(chance), removed + today
    return total


@functools.cache
def _masses() -> np.ndarray:
    removals = np.loadtxt(case_files("abakaliki")[1], delimiter=",", skiprows=1, dtype=int)[:, 1]
    likelihood = np.array([log_likelihoods(beta, np.exp(LOG_GAMMA), removals) for beta in np.exp(LOG_BETA)])
    prior = -((LOG_BETA[:, None] + 7) ** 2 + (LOG_GAMMA + 2.5) ** 2) / 2 - np.log(2 * np.pi)
    return np.exp(likelihood + prior) * np.diff(LOG_BETA)[0] * np.diff(LOG_GAMMA)[0]


def posterior(least_gamma: float = 0.0) -> dict[str, Any]:
    """In the layout of a case's exact.json."""
    masses = _masses() * (np.exp(LOG_GAMMA) > least_gamma)
    parameters = {}
    for name, values in (("beta", np.exp(LOG_BETA)[:, None]), ("gamma", np.exp(LOG_GAMMA))):
        mean = np.sum(masses * values) / masses.sum()
        parameters[name] = {
            "mean": float(mean),
            "sd": float(np.sqrt(np.sum(masses * (values - mean) ** 2) / masses.sum())),
        }
    return {"parameters": parameters, "log_evidence": float(np.log(masses.sum()))}


if __name__ == "__main__":
    print("whole posterior:", posterior())
    print(f"gamma > {VALLEY} only:", posterior(VALLEY))
