"""Coordinates in which a posterior with many unknowns, or with funnels, is nearly a standard normal.

An unknown whose prior names others is measured from its mean given those, in its sds given those (Kleppe 2019). Both
come from its prior and a normal stand-in for the likelihood. So it is centred where the data outweigh the prior, and
non-centred where they do not, and passes from one form to the other as the spread changes. A linear map then takes
out the correlations.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmc.inference.ascent import Sloped, summit
from jaxsmc.inference.corrected import Correction
from jaxsmc.kernels.backend import stage_on_host
from jaxsmc.likelihoods.strands import Gradient
from jaxsmc.plain import storable
from jaxsmc.problem.priors import JointPrior, Scale

_BLOCK = 8  # vectors in a call


@storable
class Frame(NamedTuple):
    precisions: Any  # of the stand-in, along each unconstrained coordinate
    shifts: Any  # those times its peak
    centre: Any
    root: Any
    correction: Correction  # of the smooth likelihood

    def moved(self, centre: np.ndarray, root: np.ndarray) -> "Frame":
        """To a centre and a root that are given in its own coordinates."""
        return self._replace(centre=self.centre + self.root @ centre, root=self.root @ root)


def _prior_normals(prior: JointPrior, points: Array) -> tuple[Array, Array]:
    """Roughly each prior's mean and precision on the unconstrained scale; or 0 and 1, if it names no unknown."""
    values, means, precisions = prior.scale.from_free(points), jnp.zeros_like(points), jnp.ones_like(points)
    for places in prior.alike:
        if not (first := prior.priors[places[0]]).parents:
            continue
        law, scale = prior.laws(places, values), Scale(((first.low, first.high),))
        law = getattr(law, "base_dist", law) if first.source.family.startswith("Truncated") else law
        width = law.scale if hasattr(law, "scale") else jnp.sqrt(law.variance)
        mean = law.loc if hasattr(law, "loc") else first.low + width if hasattr(law, "scale") else law.mean
        if first.source.family != "LogNormal":
            margin = jnp.minimum(width, first.high - first.low) / 4 * (not hasattr(law, "concentration1"))
            mean = scale.to_free(jnp.clip(mean, first.low + margin, first.high - margin))
            width = width / jnp.exp(scale.log_slopes(mean))
        is_usable = jnp.isfinite(mean + width)  # a law may have no moments
        means = means.at[:, places].set(jnp.where(is_usable, mean, 0))
        precisions = precisions.at[:, places].set(jnp.where(is_usable, width, 1) ** -2)
    return means, precisions


def log_target(prior: JointPrior, frame: Frame, likelihood: Callable[[Array], Array], white: Array) -> Any:
    """The log posterior at [vector, coordinate]; with the unconstrained points, and its density there."""
    points = standard = frame.centre + white @ frame.root.T
    sds = jnp.ones_like(points)
    for _ in range(max(prior.depths.values())):
        means, precisions = _prior_normals(prior, points)
        sds = lax.rsqrt(precisions + frame.precisions)
        points = sds * (standard + sds * (precisions * means + frame.shifts))
    heights = likelihood(values := prior.scale.from_free(points))
    heights += frame.correction(points, heights) + prior.traced_log_density(values) + prior.scale.log_jacobian(points)
    return heights + jnp.log(sds).sum(axis=1), (points, heights)


@stage_on_host
def _on_tangent(prior: JointPrior, frame: Frame, white: Array, heights: Array, slopes: Array) -> tuple[Array, ...]:
    """Given the likelihood's own heights and slopes, so that it need not be compiled again."""

    def total(white: Array) -> Any:
        found, more = log_target(
            prior, frame, lambda at: heights + (slopes * (at - lax.stop_gradient(at))).sum(1), white
        )
        return found.sum(), (found, *more)

    gradient, (found, points, _) = jax.grad(total, has_aux=True)(white)
    return found, gradient, points


_normals = stage_on_host(_prior_normals)


class Landscape(NamedTuple):
    """The smooth posterior in a frame. Its heights leave out the determinant of the frame's root."""

    prior: JointPrior
    gradient: Gradient
    frame: Frame
    power: float = 1.0  # of the likelihood

    def _given(self, white: np.ndarray, heights: Any, slopes: Any) -> list[np.ndarray]:
        blocks = np.minimum(np.arange(len(white) + -len(white) % _BLOCK), len(white) - 1).reshape(-1, _BLOCK)
        with jax.enable_x64(True):
            found = [_on_tangent(self.prior, self.frame, white[own], heights[own], slopes[own]) for own in blocks]
        return [np.concatenate(arrays)[: len(white)] for arrays in zip(*found)]

    def points(self, white: np.ndarray) -> np.ndarray:
        return self._given(white, np.zeros(len(white)), white)[2]

    @property
    def peak(self) -> np.ndarray:
        return np.asarray(self.points(np.zeros((1, len(self.frame.centre))))[0])

    def _normals_at(self, point: np.ndarray) -> list[np.ndarray]:
        with jax.enable_x64(True):
            return [np.asarray(array)[0] for array in _normals(self.prior, point[None])]

    def white(self, point: np.ndarray) -> np.ndarray:
        """The inverse of `points`, for one."""
        (means, own), frame = self._normals_at(point), self.frame
        standard = (point * (own + frame.precisions) - own * means - frame.shifts) / np.sqrt(own + frame.precisions)
        return np.asarray(np.linalg.solve(frame.root, standard - frame.centre))

    def heights(self, white: np.ndarray) -> np.ndarray:
        return self.with_slopes(white, False)[0]

    def with_slopes(self, white: np.ndarray, has_slopes: bool = True) -> tuple[np.ndarray, np.ndarray]:
        found = self.gradient(self.prior.scale.from_free(self.points(white)), has_slopes)
        heights, slopes = self._given(white, *(self.power * array for array in found))[:2]
        is_possible = np.isfinite(heights + slopes.sum(axis=1))
        return np.where(is_possible, heights, -1e15), np.where(is_possible[:, None], slopes, 0)

    def climbed(self, is_last: bool) -> tuple[Frame, float]:
        """The frame of the Laplace approximation, and its log evidence; or else one that is fit for another climb."""
        frame, size, is_child = self.frame, len(self.frame.centre), self.prior.is_child
        surface = Sloped(self.heights, self.with_slopes)
        top = summit(surface, np.zeros(size), np.zeros(size, bool), 0.01 if is_last else size / 10)
        if is_last:
            sizes, axes = np.linalg.eigh(top.information)
            frame = frame.moved(top.point, axes / np.sqrt(np.maximum(np.abs(sizes), 0.1)))
            return frame, top.height + np.linalg.slogdet(frame.root)[1]
        inverse, (means, own) = np.linalg.inv(frame.root), self._normals_at(point := self.points(top.point[None])[0])
        curvatures = np.abs(np.sum(top.information @ inverse * inverse, axis=0))
        precisions = np.maximum(curvatures * (own + frame.precisions) - own, 0) * is_child
        shifts = (point * (own + precisions) - own * means) * is_child
        widths = np.where(is_child, 1, (curvatures + self.prior.spread**-2) ** -0.5)
        return Frame(precisions, shifts, point * ~is_child, np.diag(widths), frame.correction), top.height


def laplace(prior: JointPrior, gradient: Gradient, start: np.ndarray) -> tuple[Frame, float]:
    """Above this point. The likelihood comes in by degrees, so that the first steps heed its broad shape."""
    is_child, zeros = prior.is_child, np.zeros(len(start))
    frame = Frame(
        zeros, zeros, start * ~is_child, np.diag(np.where(is_child, 1, prior.spread)), Correction.nothing(len(start))
    )
    for power in (0.01, 0.1, 1.0)[: 2 + is_child.any()]:
        frame = Landscape(prior, gradient, frame, power).climbed(False)[0]
    return Landscape(prior, gradient, frame).climbed(True)
