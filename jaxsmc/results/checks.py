"""One-step-ahead predictive checks."""

import functools
import html
import itertools
import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from scipy import special

from jaxsmc.errors import quote
from jaxsmc.results import tables

_SURPRISE = 0.01
_SHORTEST_RUN, _MOST_NAMED = 4, 3
_GROSS = 0.002  # the chance of so odd a cell anywhere in the table
_STANDS_OUT = 2.5  # times the typical cell's log tail probability


def _side(row: dict[str, Any]) -> int:
    return int(row["observed"] > row["q500"]) - int(row["observed"] < row["q500"])


def _run_chance(p_values: list[float]) -> float:
    """Of a run so long, or so long and so far out, at a given cell. Each side has a chance of at most a half."""
    by_length = 0.5 ** len(p_values)
    both = max(by_length * float(special.chdtrc(2 * len(p_values), -2 * sum(map(math.log, p_values)))), 1e-300)
    return 2 * min(by_length, both * (1 - math.log(both)))


def stands_out(cell: dict[str, Any], cells: Sequence[dict[str, Any]]) -> bool:
    """Where most cells are as odd, the fault is the model's."""
    return math.log(cell["p_value"]) < _STANDS_OUT * math.log(
        statistics.median_high(other["p_value"] for other in cells)
    )


def outliers_among(cells: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """Worst first."""
    found = (cell for cell in cells if cell["p_value"] * len(cells) < _GROSS and stands_out(cell, cells))
    return sorted(found, key=lambda cell: cell["p_value"])


@dataclass(frozen=True, repr=False)
class Checks:
    """For each observed cell, its prediction from the earlier rows and a two-sided tail probability."""

    rows: list[dict[str, Any]]
    is_refitted: bool = False  # whether the predictions are from a fit that left out the worst outliers
    moved: dict[str, tuple[float, float]] = field(default_factory=dict)  # means that this moved: before and after

    @functools.cached_property
    def outliers(self) -> list[dict[str, Any]]:
        """The cells that lie far beyond both their predictions and the other cells, worst first."""
        return outliers_among(self.rows)

    @property
    def surprises(self) -> list[dict[str, Any]]:
        """The cells with a tail probability under 1%, worst first."""
        return sorted((row for row in self.rows if row["p_value"] < _SURPRISE), key=lambda row: row["p_value"])

    @functools.cached_property
    def runs(self) -> list[dict[str, Any]]:
        """Stretches of one column that keep to one side of their predictions, worst first.

        Chance gives such a run, anywhere in the table, under 1% of the time.
        """
        found, by_column = [], sorted(self.rows, key=lambda row: (row["series"], row["column"]))
        for (series, column, side), group in itertools.groupby(
            by_column, lambda row: (row["series"], row["column"], _side(row))
        ):
            cells = list(group)
            chance = len(self.rows) * _run_chance([cell["p_value"] for cell in cells])
            if side and len(cells) >= _SHORTEST_RUN and chance < _SURPRISE:
                where = {"series": series, "column": column, "first_row": cells[0]["row"], "last_row": cells[-1]["row"]}
                found.append({**where, "side": "above" if side > 0 else "below", "p_value": chance})
        return sorted(found, key=lambda run: run["p_value"])

    @property
    def passed(self) -> bool:
        """False if no cell could be judged, or there is an outlier, a run, or more surprises than chance allows."""
        count = len(self.surprises)
        has_too_many = count and special.bdtrc(count - 1, len(self.rows), _SURPRISE) < _SURPRISE
        return bool(self.rows) and not (self.runs or self.outliers or has_too_many)

    def _verdict(self) -> str:
        if not self.rows:
            return "Nothing was checked, since no cell after the first row could be predicted."
        runs = (
            f" There {'is a run' if len(self.runs) == 1 else f'are {len(self.runs)} runs'} on one side of the "
            "predictions, which shows something that the model lacks."
        )
        outliers = "".join(
            f" The {cell['observed']:.10g} in row {cell['row']} of {quote(cell['column'])} is an outlier: check it."
            for cell in self.outliers[:_MOST_NAMED]
        )
        moves = ", ".join(f"{name} moves from {old:.3g} to {new:.3g}" for name, (old, new) in self.moved.items())
        refitted = f" These predictions come from a fit that leaves out the worst{', in which ' * bool(moves)}{moves}."
        return (
            f"{len(self.surprises)} of {len(self.rows)} observations lie outside their 99% prediction interval. "
            f"Even a model that is right would have about {_SURPRISE * len(self.rows):.1f} there."
            f"{runs * bool(self.runs)}{outliers}{refitted * self.is_refitted}"
        )

    def _tables(self) -> list[tuple[list[str], list[list[Any]]]]:
        series = ["series"] * any(row["series"] for row in self.rows)
        parts = (
            (["column", "row", "time", "observed", "q050", "q500", "q950", "p_value", *series], self.surprises),
            (["column", "first_row", "last_row", "side", "p_value", *series], self.runs),
        )
        return [(header, [[row[name] for name in header] for row in rows]) for header, rows in parts if rows]

    def __repr__(self) -> str:
        return "\n".join([self._verdict(), *(tables.as_text(*table) for table in self._tables())])

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(self._verdict())}</p>" + "".join(tables.as_html(*table) for table in self._tables())
