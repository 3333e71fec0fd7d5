"""How far a posterior moves when the model's fixed step is halved."""

import html
import math
from dataclasses import dataclass
from typing import Any

from jaxsmc.results import tables
from jaxsmc.results.estimate import Estimate

_NOTABLE = 0.3  # sds


@dataclass(frozen=True, repr=False)
class StepCheck:
    """A posterior, `original`, beside the one at half its step, `halved`. It prints as a table."""

    original: Estimate
    halved: Estimate

    @property
    def shifts(self) -> dict[str, float]:
        """Of each mean, in the original's sds."""
        before, after, sd = self.original.mean, self.halved.mean, self.original.sd
        return {name: (after[name] - before[name]) / (sd[name] or math.nan) for name in before}

    def table(self) -> tuple[list[str], list[list[Any]]]:
        first, second = self.original, self.halved
        before, after, sd = first.mean, second.mean, first.sd
        errors = {name: math.hypot(first.mcse[name], second.mcse[name]) / (sd[name] or math.nan) for name in sd}
        rows = [[name, before[name], after[name], shift, errors[name]] for name, shift in self.shifts.items()]
        return ["parameter", "mean", "with half the step", "shift in sds", "its error"], rows

    def _verdict(self) -> str:
        moved = [name for name, *_, shift, error in self.table()[1] if abs(shift) > max(_NOTABLE, 3 * error)]
        evidence = f"The log evidence changes by {self.halved.log_evidence - self.original.log_evidence:+.2f}."
        if self.halved.method != self.original.method or not self.halved.reliable:
            return (
                "The fit at half the step ran out of budget or is unreliable, so these shifts may not be the step's. "
                "Fit with a larger exact_budget, and check again."
            )
        if not moved:
            return f"No mean moves clearly by over {_NOTABLE} sd. {evidence}"
        return f"The step matters to {', '.join(moved)}: shorten it, unless it is part of your model. {evidence}"

    def __repr__(self) -> str:
        return f"{tables.as_text(*self.table())}\n\n{self._verdict()}"

    def _repr_html_(self) -> str:
        return f"{tables.as_html(*self.table())}<p>{html.escape(self._verdict())}</p>"
