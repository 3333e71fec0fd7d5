"""What a search for the maximum found, and its profiles."""

import html
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsmc.data.table import Data
from jaxsmc.models.model import Model
from jaxsmc.results import tables
from jaxsmc.results.estimate import Summary, finite_or_none
from jaxsmc.results.quantities import with_derived

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Profile:
    """The highest log likelihood at each value of one unknown. `Maximum.profile` makes one.

    Attributes:
        name: The unknown.
        values: The values that were tried, in order.
        log_likelihoods: The highest log likelihood at each.
        interval: The 95% interval. An open end is that of the unknown's range, which may be infinite.
        open: For each end, whether the profile never fell far enough there.
        cutoff: The fall that marks the ends: 1.92, and an allowance for Monte Carlo error.
        standard_error: The Monte Carlo error of the height at the ends.
        warnings: Anything that may affect the interval.
    """

    name: str
    values: np.ndarray
    log_likelihoods: np.ndarray
    interval: tuple[float, float]
    open: tuple[bool, bool]
    cutoff: float
    standard_error: float
    warnings: list[str]

    def __repr__(self) -> str:
        low, high = (f"{end:.4g}" + " (open)" * is_open for end, is_open in zip(self.interval, self.open))
        return f"{self.name}: 95% profile interval from {low} to {high}"

    def plot(self) -> "Figure":
        """A Matplotlib figure of the profile, with its cutoff and interval."""
        from jaxsmc.results.figures import BLUE, GREY, ORANGE, add_legend, make_panels, plain

        figure, (axes,) = make_panels(["profile log likelihood"], plain(self.name))
        top = self.log_likelihoods.max()
        axes.plot(self.values, self.log_likelihoods, "o-", color=BLUE, markersize=3)
        axes.axhline(top - self.cutoff, color=GREY, linestyle=":", label="cutoff")
        axes.axvspan(*np.clip(self.interval, *self.values[[0, -1]]), color=ORANGE, alpha=0.15, label="95% interval")
        axes.set_ylim(top - 2.5 * self.cutoff, top + 0.2 * self.cutoff)
        axes.ticklabel_format(axis="y", useOffset=False)
        axes.set_xscale("log" if 0 < 50 * self.values[0] < self.values[-1] < 1e7 * self.values[0] else "linear")
        add_legend(figure)
        return figure


@dataclass(eq=False, repr=False)
class MaximumEstimate:
    """The stored part of a `Maximum`, which the folders below `api` can read."""

    model: Model
    data: tuple[Data, ...]
    settings: dict[str, Any]
    seed: list[int]
    values: dict[str, float]
    log_likelihood: float
    standard_error: float  # Monte Carlo, of the log likelihood
    reliable: bool
    warnings: list[str]
    likelihood: str
    on_bounds: list[str]
    flat: list[list[str]]  # the unknowns along each flat direction
    other_modes: list[dict[str, Any]]  # each with its `values` and `log_likelihood`
    simulations: int
    seconds: float
    search: dict[str, Any]  # what a profile starts from
    profiles: dict[str, Profile] = field(default_factory=dict)

    @property
    def aic(self) -> float:
        """Akaike's information criterion. Of models for the same data, the lowest is the best."""
        return 2 * len(self.values) - 2 * self.log_likelihood

    def summary(self) -> Summary:
        """Each value, with its interval if it has a profile, as a dict that prints as a table."""
        found = with_derived(self.model, np.array([[*self.values.values()]]))
        rows = {name: {"value": float(value[0])} for name, value in found.items()}
        for name, profile in self.profiles.items():
            rows[name] |= dict(zip(("low", "high"), profile.interval))
        notes = ["UNRELIABLE: do not use these numbers; the first warning says why"] * (not self.reliable)
        notes += [
            f"log likelihood: {self.log_likelihood:.3f} ± {self.standard_error:.3f}, AIC: {self.aic:.2f}",
            f"likelihood: {self.likelihood}; {self.simulations:,} simulations, {self.seconds:.1f} s",
        ]
        notes += ["low and high: the 95% profile interval"] * bool(self.profiles)
        notes += [f"{profile!r}" for profile in self.profiles.values() if any(profile.open)]
        return Summary(rows, notes)

    def to_dict(self) -> dict[str, Any]:
        """What `jaxsmc maximise --json` prints. A number that is not finite becomes None."""
        names = "values", "log_likelihood", "standard_error", "aic", "reliable", "likelihood", "on_bounds", "flat"
        found = {name: getattr(self, name) for name in (*names, "other_modes", "simulations", "seconds")}
        found["intervals"] = {name: list(profile.interval) for name, profile in self.profiles.items()}
        found["open_ends"] = {name: list(profile.open) for name, profile in self.profiles.items()}
        return dict(finite_or_none(found | {"warnings": self.all_warnings}))

    @property
    def all_warnings(self) -> list[str]:
        """With those of its profiles."""
        return self.warnings + [text for profile in self.profiles.values() for text in profile.warnings]

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_() + "".join(f"<p>⚠ {html.escape(text)}</p>" for text in self.all_warnings)

    def csv(self) -> str:
        return tables.as_csv(*self.summary().table())
