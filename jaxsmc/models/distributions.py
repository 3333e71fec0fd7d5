"""Priors and initial distributions, named as in `numpyro.distributions`."""

import inspect
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpyro import distributions as numpyro_distributions

from jaxsmc.errors import InputError, quote, suggest
from jaxsmc.models.evaluation import evaluate
from jaxsmc.models.expressions import (
    DEFAULTS,
    Call,
    Expression,
    Number,
    bind_arguments,
    called_name,
    check_functions,
    names_in,
    parse,
    substitute,
)
from jaxsmc.models.objects import support

PRIOR_FAMILIES = (
    *("Beta", "BetaProportion", "Cauchy", "Chi2", "Exponential", "Gamma", "Gumbel", "HalfCauchy", "HalfNormal"),
    *("InverseGamma", "Kumaraswamy", "Laplace", "Logistic", "LogNormal", "LogUniform", "Normal", "Pareto"),
    *("StudentT", "TruncatedCauchy", "TruncatedNormal", "Uniform", "Weibull"),
)
COUNT_FAMILIES = (
    *("Bernoulli", "BetaBinomial", "Binomial", "DiscreteUniform", "GammaPoisson", "Geometric"),
    *("NegativeBinomial2", "Poisson"),
)
# (lowest, highest, whether those are allowed) for each argument; the rest must be positive.
_POSITIVE = 0, math.inf, False
_RANGES: dict[Any, tuple[float, float, bool]] = {
    **dict.fromkeys(("loc", "low", "high", "logits"), (-math.inf, math.inf, True)),
    **dict.fromkeys(("total_count", ("Poisson", "rate"), ("NegativeBinomial2", "mean")), (0, math.inf, True)),
    "probs": (0, 1, True),
    ("BetaProportion", "mean"): (0, 1, False),
    ("LogUniform", "low"): _POSITIVE,
}
_ON_THE_LINE = ("Cauchy", "Gumbel", "Laplace", "Logistic", "Normal", "StudentT", "TruncatedCauchy", "TruncatedNormal")
_ON_THE_UNIT = ("Beta", "BetaProportion", "Kumaraswamy", "Uniform")


def is_count_argument(family: str, name: str) -> bool:
    return name == "total_count" or family == "DiscreteUniform"


def argument_range(family: str, name: str) -> tuple[float, float, bool]:
    return _RANGES.get((family, name)) or _RANGES.get(name, _POSITIVE)


@dataclass(frozen=True)
class Written:
    """A distribution as written in text. Its arguments may hold names."""

    family: str
    arguments: tuple[tuple[str, Expression], ...]

    def build(self, values: Mapping[str, Any], xp: Any = np) -> Any:
        arguments = {name: evaluate(argument, values, xp) for name, argument in self.arguments}
        for name in arguments:
            if is_count_argument(self.family, name):
                arguments[name] = xp.round(arguments[name]).astype(xp.int32)
        return getattr(numpyro_distributions, self.family)(**arguments, validate_args=False)


def is_distribution(value: Any) -> bool:
    return isinstance(value, numpyro_distributions.Distribution)


def read_call(call: Expression, families: tuple[str, ...], where: str) -> Written:
    family = called_name(call)
    if family not in families or not isinstance(call, Call):
        problem = (
            f"{quote(family)} is not available here.{suggest(family, families)}"
            if family
            else "a distribution is needed."
        )
        raise InputError(f"{where}: {problem} Choose from {', '.join(families)}.")
    maker = getattr(numpyro_distributions, family)
    signature = inspect.signature(maker.__init__ if inspect.isclass(maker) else maker).parameters.values()
    accepted = [argument for argument in signature if argument.name not in ("self", "validate_args", "is_sparse")]
    required = sum(argument.default is argument.empty for argument in accepted)
    bound = bind_arguments(call, [argument.name for argument in accepted], required, where)
    return Written(family, tuple((name, check_functions(tree, where)) for name, tree in bound.items()))


def check_arguments(written: Written, values: Mapping[str, Any], where: str) -> dict[str, np.ndarray]:
    """The arguments, once known to be in range. No distribution is built, since that may start JAX's backend."""
    numbers = dict(
        zip(dict(written.arguments), np.broadcast_arrays(*(evaluate(tree, values) for _, tree in written.arguments)))
    )

    def require(holds: Any, complaint: str) -> None:
        for index in np.flatnonzero(~np.asarray(holds))[:1]:
            shown = ", ".join(f"{name}={np.ravel(value)[index]:g}" for name, value in numbers.items())
            raise InputError(f"{where}: in {written.family}({shown}), {complaint}.")

    if written.family in ("Bernoulli", "Binomial", "Geometric") and ("probs" in numbers) == ("logits" in numbers):
        raise InputError(f"{where}: {written.family} needs either probs or logits.")
    for name, value in numbers.items():
        require(np.isfinite(value), f"{name} must be finite")
        if is_count_argument(written.family, name):
            require(np.abs(value - np.round(value)) <= 1e-6, f"{name} must be one of the whole numbers")
        low, high, closed = argument_range(written.family, name)
        inside = (value >= low) & (value <= high) if closed else (value > low) & (value < high)
        require(inside, f"{name} is out of range. See numpyro.distributions.{written.family}")
    require(written.family != "Geometric" or numbers.get("probs", 1) > 0, "probs is out of range")
    uniform = written.family in ("Uniform", "DiscreteUniform")
    least, most = numbers.get("low", 0 if uniform else -np.inf), numbers.get("high", 1 if uniform else np.inf)
    require(least <= most if written.family == "DiscreteUniform" else least < most, "low must be below high")
    return numbers


def as_text(distribution: Any) -> str | None:
    """Text that rebuilds a NumPyro object, if it is one of the named families."""
    name = type(distribution).__name__.removesuffix("Probs")
    if name not in PRIOR_FAMILIES + COUNT_FAMILIES or not type(distribution).__module__.startswith("numpyro."):
        return None
    try:
        names = [
            key
            for key in inspect.signature(type(distribution).__init__).parameters
            if key in distribution.arg_constraints
        ]
        return f"{name}({', '.join(f'{name}={float(getattr(distribution, name))!r}' for name in names)})"
    except (AttributeError, TypeError):
        return None


@dataclass(frozen=True, eq=False)
class Prior:
    name: str
    text: str
    source: Any  # a `Written` in numbers and other unknowns, or a NumPyro object; equal for equal priors
    low: float
    high: float

    @property
    def parents(self) -> list[str]:
        """The other unknowns that it names."""
        return names_in(*dict(self.source.arguments).values()) if isinstance(self.source, Written) else []

    def distribution(self, unknowns: Mapping[str, Any], xp: Any = np) -> Any:
        return self.source.build(unknowns, xp) if isinstance(self.source, Written) else self.source


def support_of(family: str, numbers: Mapping[str, Any]) -> tuple[float, float]:
    low = numbers.get("scale") if family == "Pareto" else -math.inf if family in _ON_THE_LINE else 0.0
    return float(numbers.get("low", low)), float(numbers.get("high", 1.0 if family in _ON_THE_UNIT else math.inf))


def read_prior(
    name: str,
    given: Any,
    constants: Mapping[str, float],
    unknowns: Collection[str],
    definitions: Mapping[str, Expression],
) -> Prior:
    where = f"[priors] {name}"
    if isinstance(given, str):
        law = read_call(substitute(parse(given, where), definitions, where), PRIOR_FAMILIES, where)
        known = {**DEFAULTS, **constants}
        used = [used for used in names_in(*dict(law.arguments).values()) if used not in unknowns]
        for stray in (stray for stray in used if stray not in known):
            raise InputError(
                f"{where}: {quote(stray)} is neither a constant nor an unknown with a prior of its own."
                f"{suggest(stray, [*constants, *unknowns])}"
            )
        if any(math.isnan(known[constant]) for constant in used):
            return Prior(name, str(given), law, math.nan, math.nan)  # until its dates are placed on a clock
        numbers = {constant: Number(known[constant]) for constant in used}
        trees = {key: substitute(tree, numbers, where) for key, tree in law.arguments}
        trees |= {key: Number(float(evaluate(tree, {}))) for key, tree in trees.items() if not tree.names}
        source = Written(law.family, tuple(trees.items()))
        return Prior(name, str(given), source, *_fixed_support(source, where))
    if not is_distribution(given):
        raise InputError(
            f'{where}: write a distribution in quotes, such as "LogNormal(0, 1)". A known value belongs in [constants].'
        )
    if given.shape() != () or given.is_discrete:
        raise InputError(f"{where}: a prior must be a continuous distribution of one number.")
    return Prior(name, type(given).__name__, given, *support(given, where))


@dataclass(frozen=True)
class Law:
    """The distribution of a value that each series has its own of. The bounds hold whatever the unknowns are."""

    law: Written
    low: float
    high: float


def read_law(name: str, given: Any, definitions: Mapping[str, Expression]) -> Law:
    where = f"[each] {name}"
    if not isinstance(given, str):
        raise InputError(f'{where}: write a distribution in quotes, such as "LogNormal(log(typical), spread)".')
    law = read_call(substitute(parse(given, where), definitions, where), PRIOR_FAMILIES, where)
    return Law(law, *_fixed_support(law, where))


def _fixed_support(law: Written, where: str) -> tuple[float, float]:
    numbers = {key: float(evaluate(tree, {})) for key, tree in law.arguments if not names_in(tree)}
    if len(numbers) == len(law.arguments):
        check_arguments(law, {}, where)
    bounding = {"scale"} if law.family == "Pareto" else {"low", "high"}
    if bounding & set(dict(law.arguments)) - set(numbers):
        raise InputError(
            f"{where}: the bounds of its law must be numbers. Draw a value between 0 and 1 instead, and scale it in "
            "[derived]."
        )
    return support_of(law.family, numbers)
