"""Drawing observations, given the state."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxsmc.errors import InputError
from jaxsmc.models.evaluation import evaluate
from jaxsmc.models.observations import Observation
from jaxsmc.runtime.random_streams import Streams


def _trials(n: np.ndarray) -> np.ndarray:
    if not (np.abs(n - np.round(n)) <= 1e-6).all():
        raise ValueError("n is not a whole number")
    return np.round(n).astype(np.int64)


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
    "LogNormal": lambda random, mu, sd: random.lognormal(mu, sd),
}


def draw_observations(
    observations: Sequence[Observation], streams: Streams, names: Mapping[str, Any], shape: tuple[int, ...]
) -> dict[str, np.ndarray]:
    """An array for each column; NaN where the path had been stopped."""
    random, columns = np.random.default_rng(streams.key()), {}
    for one in observations:
        arguments = [np.broadcast_to(evaluate(tree, names), shape) for tree in one.arguments]
        running = ~np.isnan(arguments).any(axis=0)
        columns[one.column] = np.full(shape, np.nan)
        try:
            columns[one.column][running] = _SAMPLERS[one.family](random, *(argument[running] for argument in arguments))
        except ValueError as error:
            raise InputError(
                f"[observe] {one.column}: an argument of {one.family} is out of range ({error})."
            ) from None
    return columns
