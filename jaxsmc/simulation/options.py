"""The settings of a fit, checked once."""

import dataclasses
import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, TypedDict, get_args

from jaxsmc import limits
from jaxsmc.errors import InputError, quote, suggest
from jaxsmc.simulation.proposals import Guided, Proposal, proposal_named
from jaxsmc.simulation.steering_rules import Steering, SteeringRule

Method = Literal["auto", "liu-west", "exact"]
ProposalName = Literal["auto", "blind", "steered", "guided"]
LikelihoodName = Literal["auto", "simulated", "master-equation", "blocks", "moments", "ode"]
METHODS, PROPOSALS, LIKELIHOODS = map(get_args, (Method, ProposalName, LikelihoodName))


class LikelihoodOptions(TypedDict, total=False):
    """Those of `fit`'s keywords that `maximise` takes too."""

    likelihood: LikelihoodName
    blocks: str | None
    proposal: ProposalName
    steering: Steering | SteeringRule | str
    tolerance: float | Mapping[str, float]
    exact_budget: float
    max_events: int | None


class FitOptions(LikelihoodOptions, total=False):
    """The keywords that `fit`, `fit_many`, `update` and `backtest` share. `fit` describes them."""

    method: Method
    coupling: bool
    smoothing: float | None
    max_simulations: int | None


def check_whole(name: str, value: Any, least: int, most: float) -> int:
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not least <= float(value) <= most
        or float(value) % 1
    ):
        raise InputError(f"{name} must be a whole number from {least:,} to {most:,.0f}, not {quote(value)}.")
    return int(float(value))


@dataclass(frozen=True)
class Options:
    """See `jaxsmc.fit`."""

    ess: int = 1000
    method: str = "auto"
    proposal: str = "auto"
    coupling: bool = True
    smoothing: float | None = None
    steering: Steering = field(default_factory=Steering)
    tolerance: float | Mapping[str, float] = 0.0
    exact_budget: float = 300.0
    max_simulations: int | None = None
    max_events: int | None = None
    likelihood: str = "auto"
    blocks: str | None = None

    def __post_init__(self) -> None:
        for name, choices in (("method", METHODS), ("proposal", PROPOSALS), ("likelihood", LIKELIHOODS)):
            if (value := getattr(self, name)) not in choices:
                raise InputError(
                    f"Unknown {name} {quote(value)}.{suggest(str(value), choices)} Choose from {', '.join(choices)}."
                )
        for name, least, most in (("ess", 10, 1e7), ("max_simulations", 1, 1e15), ("max_events", 1, limits.MAX_EVENTS)):
            if name == "ess" or getattr(self, name) is not None:
                object.__setattr__(self, name, check_whole(name, getattr(self, name), least, most))
        if self.smoothing is not None and not (isinstance(self.smoothing, numbers.Real) and 0 < self.smoothing <= 1):
            raise InputError(f"smoothing must be above 0 and at most 1, not {quote(self.smoothing)}.")
        if not (isinstance(self.exact_budget, numbers.Real) and 0 <= self.exact_budget < math.inf):
            raise InputError(f"exact_budget must be a number of seconds, zero or more, not {quote(self.exact_budget)}.")
        if not isinstance(self.steering, Steering):
            object.__setattr__(self, "steering", Steering(self.steering))
        if self.likelihood in ("master-equation", "moments") and self.implies_simulation:
            raise InputError(
                "Liu-West, a proposal and a tolerance are for the simulated likelihood. Drop them, or the likelihood "
                f"{self.likelihood}."
            )
        if self.likelihood == "blocks" and (self.method == "liu-west" or self.proposal not in ("auto", "blind")):
            raise InputError(
                "The block filter simulates blindly, under the exact method. Drop the method and proposal."
            )

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any], allowed: Iterable[str] = ()) -> "Options":
        """By default every option is allowed."""
        names = list(allowed) or [setting.name for setting in dataclasses.fields(cls)]
        for name in keywords:
            if name not in names:
                raise InputError(
                    f"Unknown option {quote(name)}.{suggest(name, names)} The options are {', '.join(names)}."
                )
        given = dict(keywords)
        if isinstance(given.get("steering"), Mapping):
            given["steering"] = Steering(**given["steering"])
        return cls(**given)

    def with_default(self, likelihood: str | None) -> "Options":
        """With a model's own likelihood, unless the caller has asked for something that bears on the choice."""
        is_open = (self.likelihood, self.method) == ("auto", "auto") and not self.implies_simulation
        return dataclasses.replace(self, likelihood=likelihood) if likelihood and is_open else self

    def to_plain(self) -> dict[str, Any]:
        """JSON values that `from_keywords` accepts. A user's steering function is recorded as the default rule."""
        rule = self.steering.rule if isinstance(self.steering.rule, str) else Steering().rule
        tolerance = (
            {name: float(width) for name, width in self.tolerance.items()}
            if isinstance(self.tolerance, Mapping)
            else float(self.tolerance)
        )
        steering = {
            "rule": rule,
            "strength": float(self.steering.strength),
            "power": float(self.steering.power),
            "tune": bool(self.steering.tune),
        }
        return {
            **vars(self),
            "steering": steering,
            "tolerance": tolerance,
            "smoothing": self.smoothing and float(self.smoothing),
        }

    @property
    def implies_simulation(self) -> bool:
        widths = self.tolerance.values() if isinstance(self.tolerance, Mapping) else [self.tolerance]
        is_named = self.likelihood in ("simulated", "blocks")
        return is_named or self.method == "liu-west" or self.proposal != "auto" or any(widths)

    @property
    def may_fall_back_on_blocks(self) -> bool:
        return (self.likelihood, self.method, self.proposal) == ("auto",) * 3

    @property
    def named_proposal(self) -> Proposal | None:
        """None if the choice is ours."""
        return None if self.proposal == "auto" else proposal_named(self.proposal)

    @property
    def may_guide(self) -> bool:
        return isinstance(self.named_proposal, Guided | None)

    def row_budget(self, is_guided: bool) -> int:
        """The most simulations for one row."""
        return self.max_simulations or self.ess * (20_000 if is_guided else 1_000_000)
