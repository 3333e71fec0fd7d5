"""Bayesian inference for Markov jump processes, from counts taken at discrete times."""

from jaxsmc.collection import uncollected

with uncollected():
    from jaxsmc.api.backtest import backtest
    from jaxsmc.api.compare import compare
    from jaxsmc.api.core import Core
    from jaxsmc.api.fit import fit, fit_many
    from jaxsmc.api.load import load
    from jaxsmc.api.log_likelihood import log_likelihood
    from jaxsmc.api.maximise import Maximum, maximise
    from jaxsmc.api.posterior import Posterior
    from jaxsmc.api.replicates import prior_predictive
    from jaxsmc.api.simulate import simulate
    from jaxsmc.api.smooth_log_likelihood import smooth_log_likelihood
    from jaxsmc.data.reading import read_data, read_series
    from jaxsmc.data.table import Data
    from jaxsmc.errors import FitError, InputError, JaxsmcWarning
    from jaxsmc.models.files import load_model
    from jaxsmc.models.model import Model
    from jaxsmc.results.maximum import Profile
    from jaxsmc.results.paths import Paths
    from jaxsmc.results.scores import Backtest
    from jaxsmc.simulation.steering_rules import Steering
    from jaxsmc.version import __version__

__all__ = [
    "Backtest",
    "Core",
    "Data",
    "FitError",
    "InputError",
    "JaxsmcWarning",
    "Maximum",
    "Model",
    "Paths",
    "Posterior",
    "Profile",
    "Steering",
    "__version__",
    "backtest",
    "compare",
    "fit",
    "fit_many",
    "load",
    "load_model",
    "log_likelihood",
    "maximise",
    "prior_predictive",
    "read_data",
    "read_series",
    "simulate",
    "smooth_log_likelihood",
]
