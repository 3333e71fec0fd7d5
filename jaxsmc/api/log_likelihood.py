"""The likelihood at one parameter vector, with a standard error from the filter's own genealogy."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxsmc.api.checkpoint import identity
from jaxsmc.errors import InputError, quote, warn_caller
from jaxsmc.likelihoods.one_point import at_one_point
from jaxsmc.models.model import Model
from jaxsmc.problem.binding import bind, split_overrides, tables_from
from jaxsmc.runtime.processes import require_same
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.runtime.workers import Workers
from jaxsmc.simulation.options import LikelihoodName, Options, ProposalName, check_whole
from jaxsmc.simulation.simulator import Simulator
from jaxsmc.simulation.steering_rules import Steering, SteeringRule


class LogLikelihood(float):
    """A float, the log of an unbiased estimate, that also carries how it was found.

    Attributes:
        standard_error: Its Monte Carlo error, with the bias of the log.
        reliable: False if the filter may have missed rare paths, or a limit cut into them.
        warnings: Anything that may affect the value.
        likelihood: The likelihood that was really used.
        lost_mass: Under the master equation, a bound on the share of the likelihood cut off.
        simulations: How many simulations were started, pilots included.
        events: How many events, or fixed steps, they took.
    """

    standard_error: float
    simulations: int
    events: int
    warnings: list[str]
    reliable: bool
    likelihood: str
    lost_mass: float | None

    @property
    def log_likelihood(self) -> float:
        return float(self)

    def __repr__(self) -> str:
        return f"{float(self):.4f} ± {self.standard_error:.4f}"

    def __str__(self) -> str:
        return repr(float(self))


def parameter_vector(model: Model, params: Mapping[str, Any]) -> np.ndarray:
    """One that only other priors name may be left out, as nothing reads it."""
    parents = {name: 1.0 for prior in model.priors.values() for name in prior.parents if not model.is_read(name)}
    values = parents | dict.fromkeys(model.completeness_errors, 0.0) | split_overrides(model, params)[0]
    for name in model.parameters:
        if name not in values:
            raise InputError(
                f"No value is given for the parameter {quote(name)}. Pass it in the parameters, or with --set "
                f"{name}=VALUE."
            )
    return np.array([values[name] for name in model.parameters])


def log_likelihood(
    key: Any,
    model: Model,
    data: Any,
    params: Mapping[str, Any],
    simulations: int = 1000,
    *,
    proposal: ProposalName = "auto",
    steering: Steering | SteeringRule | str = "local-linear",
    tolerance: float | Mapping[str, float] = 0.0,
    max_events: int | None = None,
    likelihood: LikelihoodName = "auto",
    blocks: str | None = None,
) -> LogLikelihood:
    """The log of an unbiased estimate of the likelihood, from a particle filter.

    Where the master equation serves instead, the value is exact. Where rare paths matter, the filter learns a better
    proposal, and may use more particles.

    Args:
        key: A JAX random key, or an integer seed. It fixes the result.
        model: The model. Any values in [each] are integrated out.
        data: A table in any form that `fit` takes. A list of tables gives the sum over them.
        params: A value for every unknown. It may also replace constants and initial counts.
        simulations: How many particles to use for each row.
        proposal: As in `fit`.
        steering: As in `fit`.
        tolerance: As in `fit`.
        max_events: As in `fit`.
        likelihood: As in `fit`.
        blocks: As in `fit`.

    Returns:
        A float that also has `standard_error`, `reliable` and `warnings`. It is -inf, with a warning, when no
            simulation matches some row. The error is infinite if the filter collapsed.

    Raises:
        InputError: For a model, table, value or option that cannot be used.

    Examples:
        >>> value = jaxsmc.log_likelihood(0, model, data, {"beta": 0.02, "gamma": 3.2})
        >>> -41 < value < -40, value.reliable
        (True, True)
    """
    count = check_whole("simulations", simulations, 2, 1e7)
    options = Options(
        proposal=proposal,
        steering=steering if isinstance(steering, Steering) else Steering(steering),
        tolerance=tolerance,
        max_events=max_events,
        likelihood=likelihood,
        blocks=blocks,
    )
    tables, options = tables_from(model, data), options.with_default(model.likelihood)
    model = model.as_written.with_open(params if isinstance(params, Mapping) else ())
    problem = bind(model, tables, tolerance, params)
    values, streams = parameter_vector(model, params), Streams(key)
    require_same(
        lambda: (
            identity(problem, options, streams)
            | {"parameters": list(split_overrides(model, params)), "simulations": count}
        )
    )
    problem.check_precision(values)
    simulator = Simulator(problem.system, Workers(), options.steering)
    name, found = at_one_point(problem, simulator, streams, options, values, count)
    result, counts = LogLikelihood(found.value), simulator.counts
    result.standard_error, result.simulations, result.events = found.error, counts.simulations, counts.events
    result.warnings, result.likelihood, result.lost_mass = problem.notices + found.warnings, name, found.lost_mass
    result.reliable = found.reliable
    warn_caller(result.warnings)
    return result
