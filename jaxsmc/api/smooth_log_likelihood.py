"""The smooth likelihood, for other libraries' samplers and optimisers."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsmc.api.run import Run
from jaxsmc.errors import InputError, quote, suggest, warn_caller
from jaxsmc.kernels import opaque
from jaxsmc.likelihoods import choice
from jaxsmc.likelihoods.strands import Gradient, NoGradient, traced
from jaxsmc.likelihoods.unfolded import own_unknowns
from jaxsmc.models.groups import family_of
from jaxsmc.models.model import Model
from jaxsmc.problem.binding import Problem, bind, tables_from
from jaxsmc.runtime.progress import Progress
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.runtime.workers import Workers
from jaxsmc.simulation.options import Options


class SmoothLogLikelihood:
    """See `smooth_log_likelihood`."""

    def __init__(self, problem: Problem, gradient: Gradient, approximate: bool) -> None:
        self.approximate, self._model, self._series = approximate, problem.model, len(problem.tables)

        def density(_: Any, values: Array, has_slopes: bool) -> tuple[Array, Array]:
            return traced(gradient.forms, gradient.bundles, values, has_slopes)

        self._of_vector = jax.jit(functools.partial(opaque.log_density, density, ()))

    def __call__(self, values: Mapping[str, Any]) -> Array:
        model, given = self._model, dict[str, Any]()
        known = [*model.parameters, *model.each]
        for name, value in values.items():
            members = model.members.get(name, np.array(name))
            if not set(members.flat) & {*known, *model.derived}:
                raise InputError(f"{quote(name)} has no prior, so it is not an unknown.{suggest(str(name), known)}")
            shape = (self._series,) * (members.flat[0] in model.each) + members.shape
            if jnp.shape(value := jnp.asarray(value)) not in ((), shape):
                raise InputError(f"The value of {quote(name)} must have the shape {shape}, not {jnp.shape(value)}.")
            columns = jnp.broadcast_to(value, shape).reshape(-1, members.size).astype(float).T
            given |= zip(members.flat, columns)
        for name in (name for name in known if name not in given and (name in model.each or model.is_read(name))):
            raise InputError(f"No value is given for the unknown {quote(family_of(name))}.")
        shared = [given.get(name, jnp.ones(1)) for name in model.parameters]
        own = [jnp.column_stack([given[name] for name in model.each]).ravel()] if model.each else []
        return self._of_vector(jnp.concatenate([*shared, *own]))


def smooth_log_likelihood(model: Model, data: Any) -> SmoothLogLikelihood:
    """The log likelihood as a pure JAX function, which works under `jit`, `vmap` and `grad`.

    The function takes a dict with a number for each unknown, an array for each indexed one, and an array over the
    series for each name in [each]. Unknowns that only other priors name may be left out. It leaves out the priors.
    It works in double precision whatever JAX's setting, and gives NaN where a solve fails.

    Args:
        model: The model.
        data: A table, or several, in any form that `fit` takes.

    Returns:
        The function. Its attribute `approximate` is false for differential equations, and for the master equation,
            which serves when the model has at most 1,000 states in all, as a panel has. Otherwise the function is
            the moment filter, and `approximate` is true.

    Raises:
        InputError: If the model has no such function. The message names the cause.

    Examples:
        >>> log_likelihood = jaxsmc.smooth_log_likelihood(model, data)
        >>> bool(jax.grad(log_likelihood)({"beta": 0.02, "gamma": 2.5})["gamma"] > 0)
        True
    """
    problem = bind(model, tables_from(model, data))
    if len(problem.model.each) > len(problem.model.own_names):
        raise NoGradient("its start is random. Give each random amount in [initial] a prior instead")
    run = Run.of(problem, Streams(0), Options(), Workers(alone=True), Progress(False))
    strands, approximate = choice.differentiable(problem, run.simulator, run.probes)
    if problem.model.each:
        strands = [strand._replace(unknowns=own_unknowns(problem, strand.series)) for strand in strands]
    warn_caller(problem.notices)
    return SmoothLogLikelihood(problem, Gradient(strands, run.simulator.workers, 0.0), approximate)
