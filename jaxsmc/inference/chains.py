"""Draws from the smooth posterior by NUTS (Hoffman and Gelman 2014), for the true likelihood to weigh.

This is IS-MCMC (Vihola, Helske and Franks 2020). The chains stand in a mixture's place as the proposal. Their density
is known but for a constant, which comes by bridge sampling (Meng and Wong 1996).
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.infer.hmc import hmc
from numpyro.infer.util import ParamInfo
from scipy import special

from jaxsmc.inference.corrected import Correction
from jaxsmc.inference.frame import Frame, Landscape, log_target
from jaxsmc.kernels import opaque
from jaxsmc.kernels.backend import stage_on_host
from jaxsmc.kernels.stacks import store
from jaxsmc.likelihoods.strands import Gradient, traced
from jaxsmc.plain import storable
from jaxsmc.problem.priors import JointPrior
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.seeds import jax_key
from jaxsmc.weights import chain_ess

_TURNS, _DEEPEST = 32, 8  # of a chain in one call; and the doublings in a turn
_WINDOWS = 1, 1, 2, 1  # their draws, in units of the unknowns. The last tunes only the step
_ACCEPTED, _WARY = 0.8, 0.96  # the chance to aim for; and that once a turn has diverged


@storable
class Chains(NamedTuple):
    """Where each chain stands, and what it has adapted."""

    frame: Frame
    white: np.ndarray  # [chain, coordinate]: where they stand
    step: float = 0.0  # 0 until they have been adapted
    gradients: float = 0.0  # for each draw


class Turns(NamedTuple):
    """Each is [chain, turn, ...]."""

    white: Any
    heights: Any
    slopes: Any
    points: Any
    log_densities: Any  # at the points
    accepted: Any
    gradients: Any
    is_divergent: Any


@stage_on_host
def _turns(
    static: tuple[JointPrior, Any], bundles: Any, frame: Frame, step: Array, count: Array, *starts: Array
) -> Turns:
    likelihood = functools.partial(opaque.log_density, functools.partial(traced, static[1]), bundles)
    begin, advance = hmc(lambda white: -log_target(static[0], frame, likelihood, white[None])[0][0])

    def of_chain(white: Array, height: Array, slopes: Array, words: Array) -> Turns:
        def seen(state: Any) -> Turns:
            level, (points, rest) = log_target(static[0], frame, lambda _: jnp.zeros(1), state.z[None])
            found = -state.potential_energy, -state.z_grad, points[0], (rest - level)[0] - state.potential_energy
            return Turns(state.z, *found, state.accept_prob, state.num_steps, state.diverging)

        def turn(index: Array, carry: tuple[Any, Turns]) -> tuple[Any, Turns]:
            return (state := advance(carry[0])), store(carry[1], index, seen(state))

        fixed = {"adapt_step_size": False, "adapt_mass_matrix": False, "max_tree_depth": _DEEPEST}
        state = begin(ParamInfo(white, -height, -slopes), 0, step_size=step, rng_key=jax_key(words), **fixed)
        blank = jax.tree.map(lambda leaf: jnp.zeros((_TURNS, *leaf.shape), leaf.dtype), jax.eval_shape(seen, state))
        return lax.fori_loop(0, count, turn, (state, blank))[1]

    return jax.vmap(of_chain)(*starts)


@dataclass(frozen=True)
class Hamiltonian:
    """The smooth log posterior that the chains move on."""

    prior: JointPrior
    gradient: Gradient

    def landscape(self, frame: Frame) -> Landscape:
        return Landscape(self.prior, self.gradient, frame)

    @property
    def chains(self) -> int:
        return max(4, 2 * self.gradient.batch)

    def started(self, frames: list[Frame], streams: Streams) -> Chains:
        """In the first frame. Each of the peaks has its share of the chains, so R-hat shows if they are apart."""
        peaks = [self.landscape(frame).peak for frame in frames]
        white = np.array([*map(self.landscape(frames[0]).white, peaks)])[np.arange(self.chains) % len(frames)]
        return Chains(frames[0], white + 0.5 * streams.normal(*white.shape))

    def corrected(self, chains: Chains, correction: Correction, longest: float) -> tuple[Chains, float]:
        """Moved as a normal would be by the correction's slope; and how far that is beyond its noise, in sds."""
        believed = replace(correction, coefficients=correction.share * correction.coefficients, covariance=np.empty(0))
        frames = chains.frame._replace(correction=believed), chains.frame
        move = np.subtract(*(self.landscape(frame).with_slopes(chains.white)[1].mean(axis=0) for frame in frames))
        distance = float(np.sqrt(max(move @ move - correction.share**2 * correction.noise, 0)))
        frame = frames[0].moved(move * min(1, longest / (distance + 1e-9)), np.eye(len(move)))
        return chains._replace(frame=frame, step=chains.step * (distance < 1)), distance

    def run(self, chains: Chains, streams: Streams, count: int) -> tuple[Chains, Turns]:
        """So many turns of each."""
        gradient, keys = (
            self.gradient,
            np.array([[streams.key() for _ in chains.white] for _ in range(0, count, _TURNS)]),
        )
        starts = chains.white, *self.landscape(chains.frame).with_slopes(chains.white)

        def of_batch(first: int) -> Turns:
            own, parts = slice(first, first + gradient.batch), list[Turns]()
            for done, words in zip(range(0, count, _TURNS), keys):
                at = [array[:, -1] for array in parts[-1][:3]] if parts else [array[own] for array in starts]
                given = (
                    gradient.bundles,
                    chains.frame,
                    np.float64(chains.step),
                    (turns := np.minimum(_TURNS, count - done)),
                )
                with jax.enable_x64(True):
                    found = _turns((self.prior, gradient.forms), *given, *at, words[own])
                parts.append(Turns(*(np.asarray(array)[:, :turns] for array in found)))
            return Turns(*(np.concatenate(arrays, axis=1) for arrays in zip(*parts)))

        found = gradient.workers.on_cores(of_batch, range(0, self.chains, gradient.batch))
        turns = Turns(*map(np.concatenate, zip(*found)))
        return chains._replace(white=turns.white[:, -1]), turns

    def adapted(self, chains: Chains, streams: Streams, reach: Callable[[float], None]) -> Chains:
        """The step goes by Robbins-Monro. The frame is that which best matches the draws' gradients (Seyboldt 2022)."""
        size, aim = len(self.prior.priors), _ACCEPTED
        chains = chains._replace(step=0.7 * size**-0.25)
        for window, length in enumerate(_WINDOWS):
            if length > 1 and chains.step > 1.1 * size**-0.25:  # the posterior is all but round already
                continue
            parts = []
            for number in range(1, 6):
                chains, turns = self.run(chains, streams, math.ceil(length * max(size, 80) / 5 / self.chains))
                aim = _WARY if window and turns.is_divergent.any() else aim
                change = np.clip(np.log((1 - aim) / (1.001 - turns.accepted.mean())) / (1 + number), -1, 0.3)
                chains = chains._replace(
                    step=float(chains.step * np.exp(change)), gradients=float(turns.gradients.mean())
                )
                parts.append(turns)
                reach(100 * (sum(_WINDOWS[:window]) + length * number / 5) / sum(_WINDOWS))
            if window < len(_WINDOWS) - 1:
                kept = Turns(*(np.concatenate(arrays, axis=1) for arrays in zip(*parts[not window :])))
                centre, root = _matched(kept.white, kept.slopes)
                white = np.linalg.solve(root, (chains.white - centre).T).T
                chains = chains._replace(frame=chains.frame.moved(centre, root), white=white)
        return chains

    def log_evidence(self, frame: Frame, log_ratios: np.ndarray, streams: Streams) -> tuple[float, float]:
        """Of the chains' target, with its error (Frühwirth-Schnatter 2004). The bridge is to the frame's own normal.

        `log_ratios` is the target over that normal at the draws, as [chain, turn].
        """
        white = streams.normal(min(log_ratios.size, 2000), len(frame.centre))
        others = self.landscape(frame).heights(white) - log_normal(white)
        odds = np.log(chain_ess(log_ratios) / len(others))

        def shares(level: float) -> tuple[np.ndarray, np.ndarray]:
            return special.expit(others - level + odds), special.expit(level - log_ratios - odds)

        def excess(level: float) -> float:
            return float(shares(level)[0].mean() - np.exp(odds) * shares(level)[1].mean())

        from scipy import optimize  # slow to import

        every = np.append(others, log_ratios)
        level = optimize.brentq(excess, every.min() - 50, every.max() + 50, maxiter=1000)
        theirs, ours = shares(level)
        counts = len(others), float(chain_ess(ours))
        variance = sum(
            own.var() / own.mean() ** 2 / count if own.mean() > 1e-9 else np.inf
            for own, count in zip((theirs, ours), counts)
        )
        return float(level + np.linalg.slogdet(frame.root)[1]), float(np.sqrt(variance))


def log_normal(white: np.ndarray) -> np.ndarray:
    return np.asarray(-np.sum(white**2 + np.log(2 * np.pi), axis=-1) / 2)


def _matched(white: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The geometric mean of the draws' covariance within chains, and the inverse of their gradients'."""

    def covariance(draws: np.ndarray) -> np.ndarray:
        """Drawn towards 1, as few draws say little of many unknowns."""
        centred, size = np.concatenate(draws - draws.mean(axis=1, keepdims=True)), draws.shape[-1]
        return np.asarray((centred.T @ centred + size / 2 * np.eye(size)) / (len(centred) - len(draws) + size / 2))

    lower = np.linalg.cholesky(covariance(white))
    sizes, axes = np.linalg.eigh(lower.T @ covariance(slopes) @ lower)
    root = lower @ axes * sizes**-0.25
    return white.mean(axis=(0, 1)) + root @ root.T @ slopes.mean(axis=(0, 1)), root
