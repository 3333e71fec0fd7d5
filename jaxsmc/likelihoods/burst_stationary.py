"""The stationary law where bursts join every state to many others, by a dense solve for each parameter vector."""

import numpy as np
from scipy import linalg

from jaxsmc.likelihoods.state_space import StateSpace
from jaxsmc.models.counts import count_probabilities
from jaxsmc.models.distributions import Written
from jaxsmc.problem.system import System

MOST_STATES = 2000
_RESTART = 1e-13  # of the fastest rate


def stationary_with_bursts(
    system: System, space: StateSpace, values: np.ndarray, fixed: np.ndarray, given: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """As `master.stationary`. The mass on the edge is the share of the moves that would leave the states."""
    arrays, size, reactions = space.arrays, len(space.states), len(system.jumps)
    own = np.flatnonzero(arrays.resets[0][:size] == np.arange(size))  # those whose counters are empty
    places = np.full(len(arrays.real), len(own))  # the last is for all that is outside
    places[own] = np.arange(len(own))
    links = [np.append(places[arrays.resets[0][link[own]]], len(own)) for link in np.asarray(arrays.targets)]
    bursts = [event for event in system.events if event.counter]
    chains = [_chain(link) for link in links[reactions:]]
    law, on_edge, sources = np.zeros(given.shape), np.zeros(len(values)), np.arange(len(own))
    for vector, own_values in enumerate(values):
        rates, names = system.propensities(own_values[None], fixed, space.states[own]), system.named(own_values, fixed)
        moves = np.zeros((len(own), len(own) + 1))
        for rate, link, jump in zip(np.fmax(rates, 0).T, links, system.jumps):
            ends, flows = link[None, :-1], rate[None]
            for event, chain in zip(bursts, chains):
                if event.counter and jump[system.state_names.index(event.counter.name)]:
                    sizes = event.actions[0].amount
                    assert isinstance(sizes, Written)
                    chances = np.nan_to_num(count_probabilities(sizes, np.arange(len(chain)), names))
                    chances[-1] += max(1 - chances.sum(), 0)
                    ends, flows = (
                        array.reshape(-1, len(own)) for array in (chain[:, ends], chances[:, None, None] * flows)
                    )
            moves += np.bincount((sources * moves.shape[1] + ends).ravel(), flows.ravel(), moves.size).reshape(
                moves.shape
            )
        moves[sources, sources] = 0
        leaving = moves[:, :-1].sum(axis=1)
        restart = _RESTART * max(leaving.max(), 1e-30)
        found = linalg.lu_solve(
            linalg.lu_factor(np.diag(leaving + restart) - moves[:, :-1].T), restart * given[own, vector]
        )
        law[own, vector] = found = np.abs(found) / max(np.abs(found).sum(), 1e-300)
        on_edge[vector] = found @ (moves[:, -1] / np.maximum(moves.sum(axis=1), 1e-300))
    return law, on_edge


def _chain(link: np.ndarray) -> np.ndarray:
    """[number made, state]: where each leads, until all lead outside."""
    found = [np.arange(len(link))]
    while (found[-1] != link[-1]).any():
        found.append(link[found[-1]])
    return np.array(found)
