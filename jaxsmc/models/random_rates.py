"""Values that change at random from one fixed step to the next."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from jaxsmc.errors import InputError, suggest
from jaxsmc.models.expressions import Call, Expression, bind_arguments, called_name, check_functions, parse, substitute

_ARGUMENTS = {"GammaNoise": "sigma", "RandomWalk": "sd"}


@dataclass(frozen=True)
class RandomRate:
    name: str
    is_walk: bool  # else gamma noise, new in each step
    scale: Expression


def read_random(name: str, text: object, definitions: Mapping[str, Expression]) -> RandomRate:
    where = f"[random] {name}"
    call = parse(text, where) if isinstance(text, str) else None
    family = called_name(call) if call else None
    if family not in _ARGUMENTS or not isinstance(call, Call):
        raise InputError(f'{where}: write "GammaNoise(sigma)" or "RandomWalk(sd)".{suggest(family or "", _ARGUMENTS)}')
    (scale,) = bind_arguments(call, [_ARGUMENTS[family]], 1, where).values()
    return RandomRate(name, family == "RandomWalk", substitute(check_functions(scale, where), definitions, where))


def state_values(states: np.ndarray, random_rates: int) -> np.ndarray:
    """States as floats. In an integer state, the last entries hold the bits of the random rates' float32."""
    values = np.asarray(states, float)
    if random_rates and states.dtype.kind == "i":
        values[..., -random_rates:] = states[..., -random_rates:].astype(np.int32).view(np.float32)
    return values
