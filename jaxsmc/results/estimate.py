"""What a fit found: weighted draws, and everything that can be read from them without simulating."""

import dataclasses
import functools
import html
import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsmc.data.table import Data
from jaxsmc.errors import InputError
from jaxsmc.models.amounts import state_values
from jaxsmc.models.model import Model
from jaxsmc.results import tables
from jaxsmc.results.by_level import ByLevel
from jaxsmc.results.quantities import by_series, with_derived
from jaxsmc.seeds import key_words
from jaxsmc.weights import effective_size, normalise, quantiles

_COLUMNS = ("mean", "sd", "q025", "q500", "q975", "mcse")
_MOST_SERIES_SHOWN = 24
_ASTRAY = 2.0  # posterior sds


class Summary(dict[str, dict[str, float]]):
    """A dict of statistics for each quantity, which prints as a table."""

    def __init__(self, rows: dict[str, dict[str, float]], notes: list[str], heading: str = "parameter") -> None:
        super().__init__(rows)
        self.notes, self.heading = notes, heading

    def table(self) -> tuple[list[str], list[list[Any]]]:
        columns = list(dict.fromkeys(name for row in self.values() for name in row))
        return [self.heading, *columns], [[name, *map(row.get, columns)] for name, row in self.items()]

    def _shown(self) -> tuple[list[str], list[list[Any]]]:
        """Of the values for many series or levels, only the lowest, the middle and the highest."""
        header, rows = self.table()
        shown: list[list[Any]] = []
        for name, group in itertools.groupby(rows, lambda row: row[0].partition("[")[0]):
            own = list(group)
            if len(own) > _MOST_SERIES_SHOWN:
                own.sort(key=lambda row: row[1])
                own = [
                    *own[:2],
                    own[len(own) // 2],
                    *own[-2:],
                    [f"({len(own) - 5} more {name})", *[None] * len(header[1:])],
                ]
            shown += own
        return header, shown

    def __repr__(self) -> str:
        return "\n".join([tables.as_text(*self._shown()), "", *self.notes])

    def _repr_pretty_(self, printer: Any, _: bool) -> None:
        printer.text(repr(self))

    def _repr_html_(self) -> str:
        return tables.as_html(*self._shown()) + "<p>" + "<br>".join(map(html.escape, self.notes)) + "</p>"


@dataclass(eq=False, repr=False)
class Estimate:
    """The stored part of a `Posterior`, which the folders below `api` can read."""

    model: Model
    data: tuple[Data, ...]
    settings: dict[str, Any]
    seed: list[int]
    method: str  # the one really used: "exact", "moments" or "liu-west"
    approximate: bool
    complete: bool  # False when the fit stopped before the last row
    values: np.ndarray  # [draw, parameter]
    states: np.ndarray  # [draw, species], at the last row taken in; the moment filter may give none
    log_weights: np.ndarray
    blocks: np.ndarray  # draws in different blocks are independent
    log_evidence: float
    log_evidence_se: float
    mcse: dict[str, float]  # Monte Carlo standard errors of the means
    pareto_k: float
    exact_cost: float | None  # predicted, in modelled seconds on two cores
    counts: dict[str, Any]
    seconds: float
    warnings: list[str]
    history: dict[str, Any] | None  # `steps` and `trail`; None until something asks for them
    likelihood: str = "simulated"  # the one really used: "simulated", "master-equation", "ode", "blocks" or "moments"
    reliable: bool = True  # False when the diagnostics say that the numbers should not be used
    lost_mass: float | None = None  # under the master equation: a bound on the share of the likelihood cut off
    # Under [each]: every series' own values [draw, series, name], and its state at its last row.
    unit_values: np.ndarray | None = None
    unit_states: np.ndarray | None = None
    outdated: bool = False  # whether the version that fitted it read the model in another way
    # From NUTS: the chains' `count`, `draws`, `divergences`, worst `r_hat`, least `ess` and `bridge_se`.
    chains: dict[str, Any] | None = None
    log_ratios: np.ndarray | None = None  # with those: each draw's log weight, less its log likelihood

    def fields(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def _history(self) -> dict[str, Any]:
        return self.history or {"steps": [], "trail": []}

    @property
    def steps(self) -> list[dict[str, Any]]:
        """Row by row: the mean and sd so far, and what the row took."""
        return list(self._history()["steps"])

    @property
    def trail(self) -> list[dict[str, np.ndarray]]:
        """The particles after each of those rows."""
        return list(self._history()["trail"])

    @property
    def liu_west_steps(self) -> list[dict[str, Any]]:
        return self.steps if self.method == "liu-west" else []

    @property
    def simulations(self) -> int:
        """How many simulations were started, pilots included."""
        return int(self.counts["simulations"])

    @property
    def events(self) -> int:
        """How many events, or fixed steps, those simulations took."""
        return int(self.counts["events"])

    @property
    def ess(self) -> float:
        """The effective sample size: how many independent draws the weighted ones are worth."""
        return effective_size(self.log_weights)

    @functools.cached_property
    def weighted(self) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The draws with positive weight, by name, and their weights."""
        weights = normalise(self.log_weights)
        quantities = with_derived(self.model, self.values) | by_series(self.model, self.data, self.unit_values)
        return {name: values[weights > 0] for name, values in quantities.items()}, weights[weights > 0]

    def require_history(self, what: str) -> None:
        self.require_rows(what)
        if not self.steps:
            raise InputError(f"{what} needs a history of learning, which this model is too large for. Use plot('fit').")

    def require_rows(self, what: str) -> None:
        if self.model.snapshots or self.model.each:
            kind = (
                "snapshots, each of which is seen only once"
                if self.model.snapshots
                else "a model with [each], or differential equations with a random start, which are integrated out"
            )
            raise InputError(
                f"{what} follows a fit row by row, so it does not apply to {kind}. Use "
                f"plot('fit'){', or trajectories' * (not self.model.snapshots)}."
            )

    @property
    def history_warnings(self) -> list[str]:
        """An exact fit's history of learning comes from a rough pass, which may have gone astray."""
        if self.method == "liu-west" or not self.steps:
            return []
        last, mean, sd = self.steps[-1]["mean"], self.mean, self.sd
        gap, name = max((abs(last[name] - mean[name]) / (sd[name] + 1e-300), name) for name in self.model.parameters)
        return [
            f"The history of learning, and `steps`, come from a rough pass, which ended {gap:.0f} sd from the "
            f"exact posterior of {name}. Nothing else rests on it."
        ] * (gap > _ASTRAY)

    @property
    def mean(self) -> dict[str, float]:
        """The posterior mean of each unknown and each derived quantity."""
        draws, weights = self.weighted
        return {name: float(weights @ values) for name, values in draws.items()}

    @property
    def sd(self) -> dict[str, float]:
        """The posterior standard deviation of each unknown and each derived quantity."""
        draws, weights = self.weighted
        return {name: float(np.sqrt(weights @ (draws[name] - mean) ** 2)) for name, mean in self.mean.items()}

    def draws(self, key: Any, count: int = 1000) -> dict[str, np.ndarray]:
        """Equally weighted draws. They are resampled, so however many you take, they hold only `ess` worth.

        Args:
            key: A JAX random key, or an integer seed. It fixes the result.
            count: How many.

        Returns:
            An array for each unknown and each derived quantity, by name.

        Examples:
            >>> posterior.draws(1, 500)["beta"].shape
            (500,)
        """
        if not isinstance(count, int | np.integer) or count < 1:
            raise InputError(f"The number of draws must be a whole number above 0, not {count!r}.")
        draws, weights = self.weighted
        chosen = np.random.default_rng(np.asarray(key_words(key))).choice(len(weights), count, p=weights)
        return ByLevel({name: values[chosen] for name, values in draws.items()}, self.model.members)

    def summary(self) -> Summary:
        """The mean, sd, quantiles and Monte Carlo error of each quantity, as a dict that prints as a table."""
        (draws, weights), mean, sd = self.weighted, self.mean, self.sd
        rows = {
            name: dict(
                zip(
                    _COLUMNS,
                    [mean[name], sd[name], *quantiles(values, weights, [0.025, 0.5, 0.975]).tolist(), self.mcse[name]],
                )
            )
            for name, values in draws.items()
        }
        if self.method == "exact":
            method = (
                "exact for an approximate likelihood, so approximate; see the warnings"
                if self.approximate
                else "exact (Monte Carlo error only)"
            )
        else:
            method = f"{self.method} (approximate; mcse leaves out its bias)"
        if self.method != "exact" and self.exact_cost is not None:
            method += f"; exact would cost about {tables.duration(self.exact_cost)} on two cores"
        notes = [
            f"method: {method}",
            (
                f"log evidence: {self.log_evidence:.2f} ± {self.log_evidence_se:.2f}, ESS: {self.ess:,.0f}, Pareto "
                f"k: {self.pareto_k:.2f}"
            ),
            f"{self.simulations:,} simulations, {self.events:,} events, {self.seconds:.1f} s"
            if self.lost_mass is None
            else f"likelihood: the master equation, with at most {self.lost_mass:.1g} of it cut off; "
            f"{self.seconds:.1f} s",
        ]
        if self.chains:
            text = "NUTS: {count} chains, {divergences:,} divergences, worst R-hat {r_hat:.3f}, least ESS {ess:,.0f}"
            notes.insert(2, text.format(**self.chains))
        if not self.reliable:
            notes.insert(0, "UNRELIABLE: do not use these numbers; the first warning says why")
        if not self.complete:
            notes.insert(0, f"INCOMPLETE: this covers the rows up to time {self.steps[-1]['time']:g} only")
        return Summary(rows, notes)

    def filtered(self) -> list[dict[str, Any]]:
        """After each row, equally weighted `values` and `states`; and its `time` and `series`."""
        return [cloud | {"time": step["time"], "series": step["series"]} for cloud, step in zip(self.trail, self.steps)]

    def hidden_states(self, level: float = 0.9) -> dict[str, dict[str, np.ndarray]]:
        """Each species and random rate at each row, given the rows up to it and the posterior's parameters.

        Args:
            level: The probability between `low` and `high`.

        Returns:
            For each name, the arrays `time`, `series`, `mean`, `low`, `median` and `high`.

        Raises:
            InputError: For snapshots or [each], which have no order of rows to follow.

        Examples:
            >>> float(posterior.hidden_states()["S"]["median"][-1])
            83.0
        """
        self.require_rows("hidden_states")
        if not 0 < level < 1:
            raise InputError("level must be between 0 and 1.")
        filtered = self.filtered()
        model = self.model
        shown = {name: (place, name not in model.real) for place, name in enumerate(model.species)}
        for place, rate in enumerate(model.random, -len(model.random)):
            shown |= {} if rate.is_hidden else {rate.name: (place, rate.kind == "count")}
        places, is_count = zip(*shown.values())
        states = state_values(np.stack([then["states"] for then in filtered])[..., places], is_count)
        bands = np.quantile(states, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=1)
        where = {name: np.array([then[name] for then in filtered]) for name in ("time", "series")}
        return {
            name: {
                **where,
                "mean": states[:, :, index].mean(axis=1),
                **dict(zip(("low", "median", "high"), bands[:, :, index])),
            }
            for index, name in enumerate(shown)
        }

    def to_dict(self) -> dict[str, Any]:
        """What `jaxsmc fit --json` prints. A number that is not finite becomes None."""
        names = (
            "log_evidence",
            "log_evidence_se",
            "method",
            "likelihood",
            "reliable",
            "lost_mass",
            "approximate",
            "exact_cost",
            "complete",
            "ess",
            "pareto_k",
            "chains",
            "simulations",
            "events",
        )
        counts = {
            "capped": self.counts["capped"] + self.counts["overflowed"],
            "lane_use": self.counts["useful_steps"] / (self.counts["lane_steps"] or math.nan),
        }
        rest = {"seconds": self.seconds, "warnings": self.warnings, "steps": self.steps}
        return dict(
            finite_or_none(
                {"parameters": dict(self.summary()), **{name: getattr(self, name) for name in names}, **counts, **rest}
            )
        )

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_() + "".join(f"<p>⚠ {html.escape(text)}</p>" for text in self.warnings)


def finite_or_none(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {key: finite_or_none(item) for key, item in value.items()}
    if isinstance(value, list):
        return [finite_or_none(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
