"""Models fitted to the same data, by their evidence."""

import html
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsmc.results import tables
from jaxsmc.results.estimate import Estimate

_COLUMNS = ("log_evidence", "log_evidence_se", "difference", "probability", "probability_se", "method")


@dataclass(frozen=True, repr=False)
class Comparison:
    """`rows` maps each name to its figures, the best first. The probabilities take the models as equally likely."""

    rows: dict[str, dict[str, Any]]
    warnings: list[str]

    @classmethod
    def of(cls, fits: dict[str, Estimate]) -> "Comparison":
        evidence, errors = np.array([(fit.log_evidence, fit.log_evidence_se) for fit in fits.values()]).T
        chances = np.exp(evidence - evidence.max())
        chances /= chances.sum()
        spreads = chances * np.sqrt((np.eye(len(fits)) - chances) ** 2 @ errors**2)
        methods = [
            fit.method + ", approximate" * fit.approximate + ", unreliable" * (not fit.reliable)
            for fit in fits.values()
        ]
        figures = zip(
            *(column.tolist() for column in (evidence, errors, evidence - evidence.max(), chances, spreads)), methods
        )
        rows = sorted(zip(fits, (dict(zip(_COLUMNS, row)) for row in figures)), key=lambda row: -row[1]["log_evidence"])
        doubtful = [name for name, fit in fits.items() if fit.approximate or not fit.reliable]
        warning = f"The evidence of {', '.join(doubtful)} may be off by more than its error. Fit with method exact."
        return cls(dict(rows), [warning] * bool(doubtful))

    def table(self) -> tuple[list[str], list[list[Any]]]:
        rows = [
            [name, *(f"{value:.2f}" for value in list(row.values())[:3]), *list(row.values())[3:]]
            for name, row in self.rows.items()
        ]
        return ["model", "log evidence", "±", "difference", "probability", "±", "method"], rows

    def __repr__(self) -> str:
        return tables.as_text(*self.table())

    def _repr_html_(self) -> str:
        return tables.as_html(*self.table()) + "".join(f"<p>⚠ {html.escape(text)}</p>" for text in self.warnings)
