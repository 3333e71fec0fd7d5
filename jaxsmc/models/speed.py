"""Finding the speed parameter (the paper's φ).

Coupling needs exponents u such that multiplying each parameter θ_j by c^u_j multiplies every propensity by c.
The degree of an expression in c is linear in u, so the conditions form a linear system.
"""

from collections.abc import Sequence

import numpy as np

from jaxsmc.models.evaluation import evaluate
from jaxsmc.models.expressions import Call, Expression, Name, names_in


def speed_exponents(rates: Sequence[Expression], scalable: Sequence[str]) -> dict[str, float] | None:
    """The exponent of each parameter that takes part, or None if there is no speed parameter."""
    none = np.zeros(len(scalable))
    must_vanish: list[np.ndarray] = []

    def degree(node: Expression) -> np.ndarray:
        if isinstance(node, Name) and node.name in scalable:
            return np.eye(len(scalable))[scalable.index(node.name)]
        if not isinstance(node, Call):
            return none
        degrees = [degree(argument) for argument in node.arguments]
        if node.function == "*":
            return sum(degrees, none)
        if node.function == "/":
            return degrees[0] - sum(degrees[1:], none)
        if node.function == "sqrt":
            return degrees[0] / 2
        if node.function == "^" and not names_in(node.arguments[1]):
            return degrees[0] * np.nan_to_num(evaluate(node.arguments[1], {}), posinf=0, neginf=0)
        if node.function in ("+", "-", "neg", "abs", "min", "max"):
            must_vanish.extend(other - degrees[0] for other in degrees[1:])
            return degrees[0]
        must_vanish.extend(degrees)
        return none

    if not scalable:
        return None
    system = np.array([degree(rate) for rate in rates] + must_vanish)
    wanted = np.arange(len(system)) < len(rates)
    exponents = np.linalg.lstsq(system, wanted.astype(float))[0].round(12)
    if not np.allclose(system @ exponents, wanted, atol=1e-9):
        return None
    return {name: float(exponent) for name, exponent in zip(scalable, exponents) if exponent}
