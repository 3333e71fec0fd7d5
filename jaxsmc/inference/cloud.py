"""Weighted draws of the parameters and the hidden state."""

from dataclasses import dataclass

import numpy as np

from jaxsmc.plain import storable


@storable
@dataclass(frozen=True)
class Cloud:
    values: np.ndarray  # [particle, parameter]
    states: np.ndarray  # [particle, species]
    log_weights: np.ndarray
