"""A written distribution of counts on the host: in double precision, and with nothing to compile."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import special

from jaxsmc import limits
from jaxsmc.models.distributions import Written, check_arguments
from jaxsmc.models.evaluation import evaluate


def _whole(value: Any) -> np.ndarray:
    return np.round(np.minimum(value, 1e18)).astype(np.int64)


def _poisson(random: Any, mean: Any) -> np.ndarray:
    return random.poisson(np.minimum(mean, 1000 * limits.MAX_COUNT))


_SAMPLERS: dict[str, Callable[..., np.ndarray]] = {
    "Bernoulli": lambda random, probs: random.binomial(1, probs),
    "BetaBinomial": lambda random, concentration1, concentration0, total_count=1: random.binomial(
        _whole(total_count), random.beta(concentration1, concentration0)
    ),
    "Binomial": lambda random, probs, total_count=1: random.binomial(_whole(total_count), probs),
    "DiscreteUniform": lambda random, low=0, high=1: random.integers(_whole(low), _whole(high), endpoint=True),
    "GammaPoisson": lambda random, concentration, rate=1.0: _poisson(random, random.gamma(concentration, 1 / rate)),
    "Geometric": lambda random, probs: random.geometric(probs) - 1,
    "NegativeBinomial2": lambda random, mean, concentration: _poisson(
        random, random.gamma(concentration, mean / concentration)
    ),
    "Poisson": lambda random, rate: _poisson(random, rate),
}


def _beta_binomial_moments(concentration1: Any, concentration0: Any, total_count: Any = 1) -> tuple[Any, Any]:
    both = concentration1 + concentration0
    mean = total_count * concentration1 / both
    return mean, mean * concentration0 / both * (both + total_count) / (both + 1)


MOMENTS: dict[str, Callable[..., tuple[Any, Any]]] = {
    "Bernoulli": lambda probs: (probs, probs * (1 - probs)),
    "BetaBinomial": _beta_binomial_moments,
    "Binomial": lambda probs, total_count=1: (total_count * probs, total_count * probs * (1 - probs)),
    "DiscreteUniform": lambda low=0, high=1: ((low + high) / 2, ((high - low + 1) ** 2 - 1) / 12),
    "GammaPoisson": lambda concentration, rate=1.0: (concentration / rate, concentration * (1 + rate) / rate**2),
    "Geometric": lambda probs: (1 / probs - 1, (1 - probs) / probs**2),
    "NegativeBinomial2": lambda mean, concentration: (mean, mean + mean**2 / concentration),
    "Poisson": lambda rate: (rate, rate),
}


def _with_probs(arguments: dict[str, Any], xp: Any = np) -> dict[str, Any]:
    if "logits" in arguments:
        arguments["probs"] = xp.exp(-xp.logaddexp(0, -arguments.pop("logits")))
    return arguments


def draw_counts(written: Written, random: Any, names: Mapping[str, Any], size: int, where: str) -> np.ndarray:
    arguments = {
        name: np.broadcast_to(value, size)
        for name, value in _with_probs(check_arguments(written, names, where)).items()
    }
    if not arguments:
        arguments = {"low": np.zeros(size)}
    return _SAMPLERS[written.family](random, **arguments)


def _unchecked(written: Written, names: Mapping[str, Any], xp: Any = np) -> dict[str, Any]:
    return _with_probs({name: evaluate(tree, names, xp) for name, tree in written.arguments}, xp)


def count_moments(written: Written, names: Mapping[str, Any], xp: Any = np) -> tuple[Any, Any]:
    """The mean and variance, smoothly in the arguments."""
    with np.errstate(all="ignore"):
        return MOMENTS[written.family](**_unchecked(written, names, xp))


_SCIPY_LAWS: dict[str, Callable[..., tuple[Any, ...]]] = {
    "Bernoulli": lambda probs: ("binom", 1, probs),
    "BetaBinomial": lambda concentration1, concentration0, total_count=1: (
        *("betabinom", np.round(total_count)),
        *(concentration1, concentration0),
    ),
    "Binomial": lambda probs, total_count=1: ("binom", np.round(total_count), probs),
    "DiscreteUniform": lambda low=0, high=1: ("randint", np.round(low), np.round(high) + 1),
    "GammaPoisson": lambda concentration, rate=1.0: ("nbinom", concentration, rate / (1 + rate)),
    "Geometric": lambda probs: ("geom", probs, -1),
    "NegativeBinomial2": lambda mean, concentration: ("nbinom", concentration, concentration / (concentration + mean)),
    "Poisson": lambda rate: ("poisson", rate),
}


def _by_scipy(method: str, written: Written, points: np.ndarray, names: Mapping[str, Any]) -> np.ndarray:
    from scipy import stats

    with np.errstate(all="ignore"):
        law, *arguments = _SCIPY_LAWS[written.family](**_unchecked(written, names))
        return np.asarray(getattr(getattr(stats, law), method)(points, *arguments))


def count_probabilities(written: Written, counts: np.ndarray, names: Mapping[str, Any]) -> np.ndarray:
    """NaN where an argument is out of range."""
    return _by_scipy("pmf", written, counts, names)


def count_quantiles(written: Written, names: Mapping[str, Any], normals: Any) -> np.ndarray:
    """At the chances that a standard normal is below these."""
    return _by_scipy("ppf", written, special.ndtr(np.clip(normals, -7, 7)), names)
