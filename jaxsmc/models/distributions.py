"""Priors and initial distributions, named as in `numpyro.distributions`."""

import inspect
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from numpyro import distributions as numpyro_distributions

from jaxsmc.errors import InputError, quote, suggest
from jaxsmc.models.evaluation import evaluate
from jaxsmc.models.expressions import (
    Call,
    Expression,
    bind_arguments,
    called_name,
    check_functions,
    names_in,
    parse,
)

PRIOR_FAMILIES = (
    *("Beta", "BetaProportion", "Cauchy", "Chi2", "Exponential", "Gamma", "Gumbel", "HalfCauchy", "HalfNormal"),
    *("InverseGamma", "Kumaraswamy", "Laplace", "Logistic", "LogNormal", "LogUniform", "Normal", "Pareto"),
    *("StudentT", "TruncatedCauchy", "TruncatedNormal", "Uniform", "Weibull"),
)
COUNT_FAMILIES = (
    *("Bernoulli", "BetaBinomial", "Binomial", "DiscreteUniform", "GammaPoisson", "Geometric"),
    *("NegativeBinomial2", "Poisson"),
)
_INTEGER_ARGUMENTS = ("total_count",)


@dataclass(frozen=True)
class Written:
    """A distribution as written in text. Its arguments may hold names."""

    family: str
    arguments: tuple[tuple[str, Expression], ...]

    def build(self, values: Mapping[str, Any], xp: Any = np) -> Any:
        arguments = {name: evaluate(argument, values, xp) for name, argument in self.arguments}
        for name in arguments:
            if name in _INTEGER_ARGUMENTS or self.family == "DiscreteUniform":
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
    accepted = [one for one in signature if one.name not in ("self", "validate_args", "is_sparse")]
    required = sum(one.default is one.empty for one in accepted)
    bound = bind_arguments(call, [one.name for one in accepted], required, where)
    return Written(family, tuple((name, check_functions(tree, where)) for name, tree in bound.items()))


def checked(written: Written, values: Mapping[str, float], where: str) -> Any:
    """The NumPyro distribution, once its arguments are known to be in range."""
    numbers = {name: float(evaluate(tree, values)) for name, tree in written.arguments}
    shown = f"{written.family}({', '.join(f'{name}={value:g}' for name, value in numbers.items())})"
    whole = [name for name in numbers if name in _INTEGER_ARGUMENTS or written.family == "DiscreteUniform"]
    if not all(map(math.isfinite, numbers.values())) or any(numbers[name] % 1 for name in whole):
        raise InputError(f"{where}: {shown} needs finite arguments, and whole numbers where they are counts.")
    low, high = numbers.get("low", -math.inf), numbers.get("high", math.inf)
    if low > high or (low == high and written.family != "DiscreteUniform"):
        raise InputError(f"{where}: in {shown}, low must be below high.")
    try:
        with np.errstate(all="ignore"):
            distribution = written.build(values)
    except (ValueError, TypeError) as error:
        raise InputError(f"{where}: {shown} is not valid: {error}") from None
    for name, value in numbers.items():
        constraint = distribution.arg_constraints.get(name)
        limited = constraint is not None and not numpyro_distributions.constraints.is_dependent(constraint)
        if (limited and not constraint(np.float64(value))) or (name == "scale" and value <= 0):
            raise InputError(
                f"{where}: in {shown}, {name} is out of range. See numpyro.distributions.{written.family}."
            )
    return distribution


def as_text(distribution: Any) -> str | None:
    """Text that rebuilds a NumPyro object, if it is one of the named families."""
    name = type(distribution).__name__.removesuffix("Probs")
    if name not in PRIOR_FAMILIES + COUNT_FAMILIES or not type(distribution).__module__.startswith("numpyro."):
        return None
    try:
        names = [
            one
            for one in inspect.signature(type(distribution).__init__).parameters
            if one in distribution.arg_constraints
        ]
        return f"{name}({', '.join(f'{one}={float(getattr(distribution, one))!r}' for one in names)})"
    except (AttributeError, TypeError):
        return None


@dataclass(frozen=True, eq=False)
class Prior:
    name: str
    text: str
    distribution: Any
    low: float
    high: float
    signature: Any  # equal for priors that are the same distribution


def read_prior(name: str, given: Any, constants: Mapping[str, float]) -> Prior:
    where = f"[priors] {name}"
    if isinstance(given, str):
        written = read_call(parse(given, where), PRIOR_FAMILIES, where)
        for used in names_in(*(tree for _, tree in written.arguments)):
            if used not in constants:
                raise InputError(
                    f"{where}: {quote(used)} is not a constant. A prior's arguments are numbers or constants."
                )
        distribution, text = checked(written, constants, where), given
        numbers = {key: float(evaluate(tree, constants)) for key, tree in written.arguments}
        signature: Any = (written.family, tuple(numbers.items()))
    elif is_distribution(given):
        if given.shape() != () or given.is_discrete:
            raise InputError(f"{where}: a prior must be a continuous distribution of one number.")
        distribution, text, numbers, signature = given, type(given).__name__, {}, given
    else:
        raise InputError(
            f'{where}: write a distribution in quotes, such as "LogNormal(0, 1)". A known value belongs in [constants].'
        )
    with jax.ensure_compile_time_eval():
        support = distribution.support
    low = numbers.get("low", float(getattr(support, "lower_bound", -math.inf)))
    high = numbers.get("high", float(getattr(support, "upper_bound", math.inf)))
    return Prior(name, text, distribution, low, high, signature)
