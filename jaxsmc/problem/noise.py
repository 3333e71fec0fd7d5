"""Observations given the state: draws, and their means."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from jaxsmc.errors import InputError, quote, warn_caller
from jaxsmc.kernels.densities import SUM_TOLERANCE, inner_laws
from jaxsmc.models.evaluation import evaluate
from jaxsmc.models.observations import Observation
from jaxsmc.problem.system import HAS_OVERSHOT
from jaxsmc.runtime.random_streams import Streams

_ROUNDED_COUNTS = np.arange(-40, 41)  # about its mean, beyond which a narrow rounded normal has no mass


def _trials(n: np.ndarray) -> np.ndarray:
    if not (np.abs(n - np.round(n)) <= 1e-6).all():
        raise ValueError("n is not a whole number")
    return np.round(n).astype(np.int64)


def _one_of(random: Any, *chances: np.ndarray) -> np.ndarray:
    edges = np.cumsum(chances, axis=0)
    for whole in edges[-1][~(np.abs(edges[-1] - 1) <= SUM_TOLERANCE)][:1]:
        raise ValueError(f"its chances sum to {whole:.6g}, and not to 1")
    if np.min(chances, initial=0) < -1e-9:
        raise ValueError("a chance is negative")
    return np.asarray(1 + (edges[:-1] <= random.random(edges.shape[1:]) * edges[-1]).sum(axis=0))


# NumPy's samplers work in double precision and compile nothing. Their seed comes from the user's key.
_SAMPLERS: dict[str | None, Callable[..., np.ndarray]] = {
    None: lambda _, value: value,
    "Poisson": lambda random, mean: random.poisson(mean),
    "Binomial": lambda random, n, p: random.binomial(_trials(n), np.where(np.abs(p - 1) < 1e-9, 1, p)),
    "NegativeBinomial2": lambda random, mean, concentration: random.poisson(
        random.gamma(concentration, mean / concentration)
    ),
    "Normal": lambda random, mean, sd: random.normal(mean, sd),
    "RoundedNormal": lambda random, mean, sd: np.maximum(np.floor(random.normal(mean, sd) + 0.5), 0),
    "LogNormal": lambda random, mu, sd: np.exp(random.normal(mu, sd)),
    "Bernoulli": lambda random, p: random.binomial(1, p),
    "BetaBinomial": lambda random, a, b, n: random.binomial(_trials(n), random.beta(a, b)),
    "OneOf": _one_of,
    "StudentT": lambda random, df, loc, scale: random.normal(loc, scale / np.sqrt(random.gamma(df / 2, 2 / df))),
}


def _rounded_mean(mean: Any, sd: Any) -> Any:
    """The sum over k ≥ 1 of the chance of k or more; for a wide law, by Euler and Maclaurin's formula."""
    mean, sd = np.broadcast_arrays(mean, np.maximum(sd, 1e-300))
    counts = np.round(mean)[..., None].clip(len(_ROUNDED_COUNTS) // 2 + 1) + _ROUNDED_COUNTS
    with np.errstate(all="ignore"):
        summed = counts[..., 0] - 1 + special.ndtr((mean[..., None] + 0.5 - counts) / sd[..., None]).sum(axis=-1)
        density = np.exp(-((mean / sd) ** 2) / 2) / np.sqrt(2 * np.pi)
        return np.where(sd < 5, summed, mean * special.ndtr(mean / sd) + (sd - 1 / (24 * sd)) * density)


_MEANS: dict[str | None, Callable[..., Any]] = {
    **dict.fromkeys((None, "Poisson", "NegativeBinomial2", "Normal", "Bernoulli"), lambda mean, *_: mean),
    "StudentT": lambda df, loc, scale: loc,
    "Binomial": lambda n, p: n * p,
    "RoundedNormal": _rounded_mean,
    "LogNormal": lambda mu, sd: np.exp(mu + sd**2 / 2),
    "BetaBinomial": lambda a, b, n: n * a / (a + b),
    "OneOf": lambda *chances: sum(position * chance for position, chance in enumerate(chances, 1)),
}


def _both_laws(family: str, of_law: Callable[..., Any], given: Sequence[Any]) -> tuple[Any, Any]:
    """Of a mixture's first and second laws, given the arguments after its chance. Zero inflation has 0 for a first."""
    (first, count), *second = inner_laws(family)
    found = of_law(first, *given[:count])
    return (found, of_law(second[0][0], *given[count:])) if second else (0, found)


def mean_of(family: str | None, *given: Any) -> Any:
    if family in _MEANS or family is None:
        return _MEANS[family](*given)
    first, second = _both_laws(family, mean_of, given[1:])
    return given[0] * first + (1 - given[0]) * second


def _draw(random: Any, family: str | None, *given: np.ndarray) -> np.ndarray:
    if family in _SAMPLERS or family is None:
        return _SAMPLERS[family](random, *given)
    return np.where(random.binomial(1, given[0]), *_both_laws(family, functools.partial(_draw, random), given[1:]))


class ByInversion:
    """NumPy's samplers, each from one uniform. So two scenarios with one key have alike noise."""

    def __init__(self, random: np.random.Generator, shown: np.ndarray) -> None:
        """The draws are for the places where `shown` holds."""
        self.generator, self.shown = random, shown

    def random(self, _: Any = None) -> np.ndarray:
        return self.generator.random(self.shown.shape)[self.shown].clip(1e-300)

    def _from(self, law: str, *arguments: Any, scale: Any = 1.0) -> np.ndarray:
        from scipy import stats

        found = getattr(stats, law).ppf(self.random(), *arguments) * scale
        if np.isnan(found).any() or np.any(scale < 0):
            raise ValueError("it is negative, or a chance above 1")
        return np.asarray(found)

    def poisson(self, mean: np.ndarray) -> np.ndarray:
        return self._from("poisson", mean)

    def binomial(self, n: Any, p: np.ndarray) -> np.ndarray:
        return self._from("binom", n, p)

    def gamma(self, shape: np.ndarray, scale: np.ndarray) -> np.ndarray:
        return self._from("gamma", shape, scale=scale)

    def beta(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return self._from("beta", a, b)

    def normal(self, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return np.asarray(mean + self._from("norm", scale=sd))


def _arguments(column: Observation, names: Mapping[str, Any], shape: tuple[int, ...]) -> list[np.ndarray]:
    return [np.broadcast_to(evaluate(tree, names), shape) for tree in column.arguments]


def expected_value(column: Observation, names: Mapping[str, Any], shape: tuple[int, ...]) -> np.ndarray:
    return np.array(mean_of(column.family, *_arguments(column, names, shape)), float)


def draw_observations(
    observations: Sequence[Observation],
    streams: Streams,
    names: Mapping[str, Any],
    shape: tuple[int, ...],
    by_inversion: bool = False,
) -> dict[str, np.ndarray]:
    """An array for each column; NaN where the path had been stopped, or has overshot so that the noise is invalid."""
    generator, columns = np.random.default_rng(streams.key()), {}

    def drawn(column: Observation, is_left_out: Any) -> np.ndarray:
        arguments, found = _arguments(column, names, shape), np.full(shape, np.nan)
        running = np.asarray(~(np.isnan(arguments).any(axis=0) | is_left_out))
        random = ByInversion(generator, running) if by_inversion else generator
        found[running] = _draw(random, column.family, *(argument[running] for argument in arguments))
        return found

    for column in observations:
        try:
            try:
                columns[column.column] = drawn(column, False)
            except ValueError:
                columns[column.column] = drawn(column, has_overshot := names.get(HAS_OVERSHOT, False))
                warn_caller(
                    [
                        f"{np.sum(has_overshot):,} draws of {quote(column.column)} are NaN, as a step took an amount "
                        "below zero. Shorten `step`."
                    ]
                    * bool(np.any(has_overshot))
                )
        except ValueError as error:
            raise InputError(
                f"[observe] {column.column}: an argument of {column.family} is out of range ({error})."
            ) from None
    return columns
