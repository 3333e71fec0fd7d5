"""Learning the twisting function, and the tilts, from a filter's own particles.

It is the backward pass of the iterated auxiliary particle filter (Guarniero, Johansen and Lee 2017), fitted by cross
entropy. Going back from the last leg, let π be the particles' weights times ψ at the leg's end.

- ψ at the leg's start is the log-linear function under which the parents have the moments that π gives them.
- A source of noise's tilt is the regression, under π, of its firings less its exposure, over its exposure.

Both cover the mass that the particles found, and neither linearises the model. Each filter counts equally, so a pass
that is far from the rows still moves towards them.
"""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxsmc.approximations.learnt_twist import Basis, Fitted
from jaxsmc.filters.learnt_twisting import LearntTwisting
from jaxsmc.filters.population import Generation
from jaxsmc.filters.schedule import Schedule
from jaxsmc.weights import log_sum, normalise

_MOST_PAIRS = 200  # of variables; with more, ψ has only their squares
_MOST_STEPS, _SMALL_STEP = 8, 0.02  # of Newton's method; and a squared Hellinger distance
_DAMPING = 0.005  # the share of the weight that holds ψ where it was, wherever there are particles
_RIDGE = 8.0  # in particles
_SEEN_SHARE = 0.003  # of a variable's spread among all the particles, which is added to that under π
_LEVEL_SDS = 2.0, 0.15  # the prior sds of the levels' linear and quadratic terms
_LEAST_SHARE = 1e-3  # that is left to the extinct, or to the living
_EVIDENT = 3.0  # a squared t statistic, below which a tilt's coefficient is taken for noise


def learn(
    schedule: Schedule, values: np.ndarray, history: list[Generation], log_likelihoods: np.ndarray
) -> LearntTwisting:
    """`values` is [filter, parameter]. Legs that no filter lived through keep what they had."""
    earlier = schedule.twisting
    assert isinstance(earlier, LearntTwisting)
    tables, filters = jax.tree.map(np.copy, earlier.fitted), len(values)
    positions = earlier.positions.of(values.T.astype(np.float32))
    log_twist: Any = 0
    log_twisted = np.cumsum(log_likelihoods, axis=1)
    for index in reversed(range(1, len(history))):
        before, log_weights, log_twist = history[index - 1], history[index].log_weights + log_twist, 0
        alive = np.flatnonzero(log_weights.max(axis=1) > -np.inf)
        if len(alive) and schedule.legs[index].opening is None:
            assert before.variables is not None
            v = positions[..., None].repeat(before.chances.shape[1], axis=2)
            fitted = _Regression(
                before.of_filters(alive), history[index].of_filters(alive), log_weights[alive], v[:, alive]
            ).fit()
            variables, v = (rows.reshape(len(rows), before.chances.size) for rows in (before.variables[:-1], v))
            log_twist = fitted.log_value(variables, v).reshape(filters, -1)
            log_twisted[:, index - 1] += log_sum(before.log_weights + log_twist, axis=1)
            for table, own in zip(jax.tree.leaves(tables), jax.tree.leaves(fitted)):
                table[index] = own
    tables.levels[1:] = _levels(positions, log_twisted)
    return replace(earlier, fitted=tables)


def _levels(positions: np.ndarray, log_twisted: np.ndarray) -> np.ndarray:
    """[leg, parameter, 1 + parameter]. In a pool, they keep a vector from gaining because the early rows suit it.

    Each vector's log Σ w ψ is regressed on its position, about a straight line from the first leg to the last. That
    line is met by its log ratio, which joins its weight evenly.
    """
    size, legs = len(positions), log_twisted.shape[1]
    usable, found = np.isfinite(log_twisted).all(axis=1), np.zeros((legs, size, 1 + size))
    if usable.sum() <= size:
        return found
    v, heights = positions[:, usable], log_twisted[usable]
    gaps = heights[:, :1] + (heights[:, -1:] - heights[:, :1]) * np.linspace(0, 1, legs) - heights
    gaps -= np.median(gaps, axis=0)
    wander = np.mean(gaps**2, axis=1) + 1e-6
    weights = 1 / np.maximum(wander, np.median(wander))  # a filter that lost its way counts for little
    first, second = np.nonzero(~np.tri(size, 1 + size, dtype=bool) | (np.arange(1 + size) == 0))
    terms = np.vstack([v[first] * np.vstack([np.ones_like(v[:1]), v])[second], np.ones(len(weights))])
    precisions = np.append(np.where(second == 0, *_LEVEL_SDS) ** -2.0, 1e-9)
    found[:, first, second] = np.linalg.solve(terms * weights @ terms.T + np.diag(precisions), terms * weights @ gaps)[
        :-1
    ].T
    return found


def _odds_step(log_weights: np.ndarray, chosen: np.ndarray, wanted: np.ndarray) -> np.float32:
    """How far the chosen particles' log weights must move, for their mean share of a filter to be the wanted one."""
    inside, outside = (log_sum(np.where(side, log_weights, -np.inf), axis=1) for side in (chosen, ~chosen))
    if not (both := np.isfinite(inside + outside)).any():
        return np.float32(0)
    odds, share = (inside - outside)[both].astype(float), np.sum(wanted * chosen, axis=1)[both].mean()
    steps = np.sort(np.linspace(-8, 8, 33) - odds[:, None], axis=None)
    shares = np.mean(1 + np.tanh((odds + steps[:, None]) / 2), axis=1) / 2
    step = np.interp(np.clip(share, _LEAST_SHARE, 1 - _LEAST_SHARE), shares, steps)
    return np.float32(step * (abs(step) > 2))


class _Regression:
    """On the variables at one leg's start."""

    def __init__(self, before: Generation, after: Generation, log_weights: np.ndarray, positions: np.ndarray) -> None:
        assert after.parents is not None and after.noises is not None and before.variables is not None
        filters, each = self.shape = before.chances.shape
        self.before, self.noises, self.smoothed = before, after.noises, normalise(log_weights).ravel()
        self.parents = (after.parents + each * np.arange(filters)[:, None]).ravel()
        self.children, self.wanted = (
            np.bincount(self.parents, weights, filters * each).astype(np.float32) for weights in (None, self.smoothed)
        )
        variables, self.earlier = before.variables[:-1].reshape(-1, filters * each), before.variables[-1]
        self.v = positions.reshape(len(positions), filters * each)
        self.basis = self._basis(variables)
        self.u = self.basis.standardised(variables, self.v)
        self.extinct = self.basis.extinct(variables)[: len(before.states)]

    def fit(self) -> Fitted:
        size, terms = len(self.u), np.vstack([np.ones_like(self.u[0]), self.u, self.v])
        varies = np.count_nonzero(terms, axis=1) > 0
        # A filter's level is free, so the parameters do not count by themselves.
        counts = np.append(varies[1 : 1 + size], np.zeros(len(self.v), bool))
        first, second = np.indices((len(counts), len(terms)))
        used = np.outer(counts, varies) & ((second == 0) | (second > first))
        if used.sum() > _MOST_PAIRS:
            used &= (second == 0) | (second == first + 1)
        first, second = np.nonzero(used)
        slopes, log_twist = self._match_moments(
            np.vstack([terms[1 + first] * terms[second], np.maximum(self.u, 0) ** 2, self.extinct])
        )
        top = log_twist.ravel()[self.wanted > 0.1 / self.shape[1]].max()
        pairs, separate = np.zeros(used.shape, np.float32), np.zeros(2 * size, np.float32)
        pairs[used], separate[: len(slopes) - len(first)] = np.split(slopes, [len(first)])
        return Fitted(
            self.basis,
            self._tilts(),
            separate.reshape(2, size).T,
            pairs,
            top,
            np.zeros((len(self.v), 1 + len(self.v)), np.float32),
        )

    def _basis(self, variables: np.ndarray) -> Basis:
        shares, terms = self.wanted / self.shape[0], np.vstack([np.ones_like(variables[0]), self.v])
        ridge = np.diag(np.arange(len(terms)) > 0) / self.shape[0]
        centres = np.linalg.solve(terms * shares @ terms.T + ridge, terms * shares @ variables.T).T.astype(np.float32)
        left, seen = variables - centres @ terms, self.children > 0
        spreads = np.sqrt(left**2 @ (shares + _SEEN_SHARE * self.children / self.children.sum()))
        (low, least), (high, most) = (end([left[:, seen], variables[:, seen]], axis=2) for end in (np.min, np.max))
        scales = (most > least) / (spreads + 1e-7)
        return Basis(centres, scales, np.stack([low, high]) * scales)

    def _match_moments(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Newton's method, with a free level for each filter.

        The curvature is that under the mean of the weights that ψ gives and those that it should, which bounds a step.
        """
        features = features.reshape(-1, *self.shape)
        wanted, children = self.wanted.reshape(self.shape), self.children.reshape(self.shape)
        with np.errstate(divide="ignore", invalid="ignore"):
            log_weights = np.where(
                children > 0, np.log(children / self.before.chances) + self.before.log_weights, -np.inf
            )
        log_twist = self.earlier
        for extinct in self.extinct.reshape(-1, *self.shape) > 0:
            # Extinction may need a step far beyond that bound, so its odds are first matched outright.
            log_twist = log_twist + _odds_step(log_weights + log_twist, extinct, wanted) * extinct
        ridge = np.where(np.arange(len(features)) < len(features) - len(self.extinct), _RIDGE, _RIDGE / 1000)
        given, damping = normalise(log_weights + log_twist), _DAMPING * children / children[0].sum()
        for _ in range(_MOST_STEPS):
            weights = (given + wanted) / 2 + damping
            weights /= 1 + _DAMPING
            roots, response = np.sqrt(weights), log_twist + (wanted - given) / (weights + 1e-30)
            design = features - (features.swapaxes(0, 1) @ weights[..., None]).swapaxes(0, 1)
            design *= roots
            design = design.reshape(len(features), -1)
            gram = (design @ design.T).astype(float)
            gram += np.diag(1e-5 * np.diag(gram) + ridge * np.sum(weights**2) / len(weights))
            response = (response - np.sum(weights * response, axis=1, keepdims=True)) * roots
            slopes = np.linalg.solve(gram, design @ response.ravel()).astype(np.float32)
            log_twist, before = np.tensordot(slopes, features, 1), log_twist
            given, earlier = normalise(log_weights + log_twist), given
            change = log_twist - before - np.sum(weights * (log_twist - before), axis=1, keepdims=True)
            if max(
                np.sum((np.sqrt(given) - np.sqrt(earlier)) ** 2), np.sum(weights * change**2) / 20
            ) < _SMALL_STEP * len(given):
                break
        return slopes, log_twist

    def _tilts(self) -> np.ndarray:
        """In coordinates where their errors are independent, coefficients that noise alone would give are dropped."""
        terms = np.vstack([np.ones_like(self.u[0]), self.u, self.extinct, self.v]).take(self.parents, axis=1)
        shares = self.smoothed / self.shape[0]
        noises, exposures = self.noises.reshape(2, -1, len(shares)).astype(np.float32) * shares
        scales = exposures.sum(axis=1)[:, None] + 1e-30
        first, second = np.triu_indices(len(terms))
        grams = np.zeros((len(noises), len(terms), len(terms)))
        grams[:, first, second] = grams[:, second, first] = (exposures / scales) @ (terms[first] * terms[second]).T
        roots = np.linalg.cholesky(grams + np.eye(len(terms)) * (1e-2 + 1e-4 * grams))
        white: Any = np.linalg.solve(roots, (noises @ terms.T / scales)[..., None])
        white *= np.maximum(1 - _EVIDENT * (shares @ shares) / (scales[..., None] * white**2 + 1e-300), 0)
        return np.asarray(np.linalg.solve(roots.mT, white)[..., 0].clip(-1e12, 1e12))
