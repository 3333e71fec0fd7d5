"""One-step-ahead predictive checks."""

from dataclasses import dataclass
from typing import Any

from jaxsmc.results import tables

_SURPRISE = 0.01


@dataclass(frozen=True, repr=False)
class Checks:
    """For each observed cell, its prediction from the earlier rows and a two-sided tail probability."""

    rows: list[dict[str, Any]]

    @property
    def surprises(self) -> list[dict[str, Any]]:
        """The cells with a tail probability under 1%, worst first."""
        return sorted((row for row in self.rows if row["p_value"] < _SURPRISE), key=lambda row: row["p_value"])

    def _verdict(self) -> str:
        return (
            f"{len(self.surprises)} of {len(self.rows)} observations lie outside their 99% prediction interval; "
            f"by chance, up to about {_SURPRISE * len(self.rows):.1f} would."
        )

    def _table(self) -> tuple[list[str], list[list[Any]]]:
        header = ["column", "row", "time", "observed", "q050", "q500", "q950", "p_value"]
        header += ["series"] if any(row["series"] for row in self.rows) else []
        return header, [[row[name] for name in header] for row in self.surprises]

    def __repr__(self) -> str:
        return self._verdict() + ("\n" + tables.as_text(*self._table()) if self.surprises else "")

    def _repr_html_(self) -> str:
        return f"<p>{self._verdict()}</p>" + (tables.as_html(*self._table()) if self.surprises else "")
