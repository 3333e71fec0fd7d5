"""Small random models that mix every feature, each as plain values and as the keywords of a `Model`."""

import re
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

SPECIES = "A", "B"
# Reactants and products, as counts of each species; and a rate constant that gives a few firings in a row.
_CLOSED = [((1, 0), (0, 1), 0.3), ((0, 1), (1, 0), 0.3), ((1, 1), (0, 2), 0.08), ((0, 1), (0, 0), 0.35)]
_CLOSED += [((1, 0), (0, 0), 0.15), ((2, 0), (0, 1), 0.04)]
_SINGLE = [((0,), (1,), 2.5), ((1,), (0,), 0.6)], [((1,), (2,), 0.15), ((0,), (3,), 0.3), ((2,), (0,), 0.03)]
_GENE = [((0, 0), (1, 0), 1.0), ((1, 0), (0, 0), 0.9), ((1, 0), (1, 1), 0.7), ((0, 1), (0, 0), 0.6)]
FACTORS = {"none": "1", "covariate": "c", "linear": "linear(c)", "season": "(1 + 0.8*sin(2*time))"}
# The text, and the law, of an observation of x.
NOISES = {
    "exact": ("{x}", lambda x: stats.randint(x, x + 1)),
    "poisson": ("Poisson(0.8*{x} + 0.1)", lambda x: stats.poisson(0.8 * x + 0.1)),
    "binomial": ("Binomial({x}, 0.7)", lambda x: stats.binom(x, 0.7)),
    "negative": ("NegativeBinomial2({x} + 0.2, 6)", lambda x: stats.nbinom(6, 6 / (6.2 + x))),
    "normal": ("Normal({x}, 0.7)", lambda x: stats.norm(x, 0.7)),
    "lognormal": ("LogNormal(log({x} + 1), 0.25)", lambda x: stats.lognorm(0.25, scale=x + 1)),
    "rounded": ("RoundedNormal({x}, 0.9)", lambda x: RoundedNormal(x, 0.9)),
}
FIRST_NOISES = "exact", *NOISES
NOISES |= {
    "bernoulli": ("Bernoulli(({x} + 0.5)/({x} + 3))", lambda x: stats.bernoulli((x + 0.5) / (x + 3))),
    "beta": ("BetaBinomial(5, 2, {x})", lambda x: stats.betabinom(x, 5, 2)),
    "inflated": ("ZeroInflated(0.2, Poisson({x} + 0.1))", lambda x: Tabled(0.2 + 0 * x, stats.poisson(x + 0.1))),
    "one of": ("OneOf(1/({x} + 2), 0.3, 0.7 - 1/({x} + 2))", lambda x: Tabled(None, (1 / (x + 2), 0.3))),
}
BURSTS = {"Geometric(0.5)": stats.nbinom(1, 0.5), "Poisson(1.3)": stats.poisson(1.3)}
DELAY = 0.4  # it is all but constant, and shorter than any period
# Of log(own), whose centre is log(k).
LAWS = {
    "normal": ("Normal(log(k), 0.3)", stats.norm(0, 0.3)),
    "heavy": ("StudentT(3, log(k), 0.2)", stats.t(3, 0, 0.2)),
}
PRIOR = "LogNormal(0, 0.5)", stats.norm(0, 0.5)


@dataclass
class RoundedNormal:
    mean: np.ndarray
    sd: float

    def cdf(self, count):
        return stats.norm.cdf(count + 0.5, self.mean, self.sd) * (count >= 0)

    def sf(self, count):
        return stats.norm.sf(count + 0.5, self.mean, self.sd) if count >= 0 else np.ones(np.shape(self.mean))

    def pmf(self, count):
        return np.where(count > self.mean, self.sf(count - 1) - self.sf(count), self.cdf(count) - self.cdf(count - 1))

    def rvs(self, random_state):
        return max(0, round(random_state.normal(self.mean, self.sd)))


@dataclass
class Tabled:
    """A law with extra zeros; or with none, the first two chances of the positions 1 to 3."""

    zeros: np.ndarray | None
    law: object

    def pmf(self, count):
        if self.zeros is None:
            return sum((count == n) * chance for n, chance in enumerate([*self.law, 1 - sum(self.law)], 1))
        return self.zeros * (count == 0) + (1 - self.zeros) * self.law.pmf(count)

    def cdf(self, count):
        return sum((self.pmf(value) for value in range(int(count) + 1)), 0 * self.pmf(0))

    def sf(self, count):
        return sum(self.pmf(value) for value in range(int(count) + 1, 200))

    def rvs(self, random_state):
        return np.searchsorted(np.cumsum([self.pmf(value) for value in range(200)]), random_state.random())


@dataclass(frozen=True)
class Design:
    reactions: tuple  # by mass action. The unknown k multiplies the first, and so does the factor
    most: tuple  # of each species; and of their sum
    factor: str
    start: tuple  # the counts; A's is the mean or the size of its law
    initial: str  # A's law: fixed, poisson, binomial; or row, where the first row gives every count
    columns: tuple  # (name, what it reads, noise)
    counted: int | None  # the reaction
    accrues: bool
    event: str | None  # set, thin, dose or when
    event_time: float
    step: float | None
    snapshots: bool
    stationary: bool
    each: str | None
    series: int
    grouped: bool = False  # whether the series are the levels of a group, in one table
    staged: bool = False  # whether A and B are written as the two stages of one species
    wide: bool = False  # whether idle species, which a rate reads, bring it to the matrix form
    ranges: bool = False  # whether some cells are
    burst: str | None = None  # the number of A that an arrival brings
    timed: int | None = None  # the reaction
    delayed: bool = False  # whether the counter's column is

    @property
    def species(self):
        return SPECIES[: len(self.start)]

    @property
    def is_open(self):
        return any(not any(reactants) for reactants, *_ in self.reactions)

    def bursts_at(self, index):
        return bool(self.burst) and self.reactions[index][:2] == ((0,), (1,))

    def keywords(self):
        found = self._written_out()
        found = _with_stages(found, self) if self.staged else found
        found = _by_level(found, self.series) if self.grouped else found
        if self.wide:
            first, *rest = found["reactions"]
            found["reactions"] = [f"{first}*(1 + sum(Z))", *rest, "Z[1] -> Z[idle]; Z[1]"]
            found["initial"], found["groups"] = (
                found.get("initial", {}) | {"Z": 0},
                found.get("groups", {}) | {"idle": 16},
            )
        return found

    def _written_out(self):
        found = {"reactions": [self._line(index) for index in range(len(self.reactions))], "priors": {"k": PRIOR[0]}}
        counter = f"{'accrued' if self.accrues else 'count'}(r{self.counted})"
        delayed = f"{'accrued' if self.accrues else 'delayed'}(r{self.counted}, Uniform({DELAY}, {DELAY + 1e-6}))"
        counter = delayed if self.delayed else counter
        found["observe"] = {
            name: NOISES[noise][0].format(x=counter if reads == "counter" else f"({reads})")
            for name, reads, noise in self.columns
            if name != reads
        }
        if self.initial != "row":
            first = {"poisson": f"Poisson({self.start[0]})", "binomial": f"Binomial({self.start[0]}, 0.6)"}
            found["initial"] = dict(zip(self.species, self.start)) | {"A": first.get(self.initial, self.start[0])}
            found["start"] = "stationary" if self.stationary else 0
        events = {
            "set": f"at {self.event_time}: A = 3",
            "thin": f"at {self.event_time} every 1.5: A -> ; Binomial(A, 0.4)",
            "dose": "at 1 every 1: -> A; dose",
            "when": f"when A >= {self.start[0] + 3}: A = 1",
        }
        optional = {
            "events": events.get(self.event),
            "step": self.step,
            "snapshots": self.snapshots,
            "timed": self.timed is not None and {f"r{self.timed}": "fired == 1"},
            "each": self.each and {"own": LAWS[self.each][0]},
        }
        return found | {name: value for name, value in optional.items() if value}

    def _line(self, index):
        *sides, constant = self.reactions[index]
        left, right = (" + ".join(f"{n} {name}" for n, name in zip(side, SPECIES) if n) for side in sides)
        terms = [str(constant), *(f"({name} - {n})" for name, need in zip(SPECIES, sides[0]) for n in range(need))]
        terms += ["exp(own)" if self.each else "k", FACTORS[self.factor]] * (index == 0)
        right = f"{self.burst} A" if self.bursts_at(index) else right
        return f"r{index}: {left} -> {right}; {'*'.join(terms)}"


def _with_stages(keywords, design):
    """The reactions are an arrival, the two stages, and an exit from each."""
    (arrival, *_), wait, exit_rate = keywords["reactions"], design.reactions[1][2] / 2, design.reactions[3][2]
    return keywords | {
        "reactions": [arrival, f"r2: A -> ; {wait}*A", f"A -> ; {exit_rate}*A"],
        "stages": {"r2": 2},
        "initial": {"A": sum(design.start)},
        "observe": {name: text.replace("A + B", "A") for name, text in keywords["observe"].items()},
    }


def _by_level(keywords, levels, more="dose"):
    def indexed(entry):
        if isinstance(entry, dict):
            return {indexed(key): indexed(value) for key, value in entry.items()}
        if isinstance(entry, list):
            return list(map(indexed, entry))
        return re.sub(rf"\b([ABc]|{more}|y\d|r\d(?=[),]))(?!\w)", r"\1[g]", entry) if isinstance(entry, str) else entry

    return indexed(keywords) | {"groups": {"g": levels}}


def random_design(rng, arriving=False):
    """The spelling has a stream of its own. So has the way that observations arrive."""
    design = _spelt_design(rng)
    return _as_they_arrive(design, rng.spawn(1)[0]) if arriving else design


def _as_they_arrive(design, rng):
    newer = [noise for noise in NOISES if noise not in FIRST_NOISES]
    columns = [
        (name, reads, str(rng.choice(newer)) if name != reads and rng.random() < 0.4 else noise)
        for name, reads, noise in design.columns
    ]
    design, (burst, timed, delayed) = replace(design, columns=tuple(columns), ranges=True), rng.random(3) < 0.6
    if burst and len(design.start) == 1 and not design.step and design.event != "when":
        design = replace(design, burst=str(rng.choice(list(BURSTS))))
    if timed and not (design.step or design.snapshots or design.stationary or design.staged or design.grouped):
        design = replace(design, timed=int(rng.integers(design.factor == "covariate", len(design.reactions))))
    if delayed and design.counted is not None and not (design.each or design.step):
        last = *columns[-1][:2], str(rng.choice(["poisson", "negative", "normal", "inflated"]))
        design = replace(design, columns=(*columns[:-1], last), delayed=True)
    return design


def _spelt_design(rng):
    design, (grouped, staged, wide) = _written_design(rng), rng.spawn(1)[0].random(3) < (0.3, 0.15, 0.25)
    if design.snapshots or design.stationary or design.each:
        return design
    if staged and not design.step:
        reactions = ((0, 0), (1, 0), 1.5), ((1, 0), (0, 1), 1.2), ((0, 1), (0, 0), 1.2)
        reactions += ((1, 0), (0, 0), 0.3), ((0, 1), (0, 0), 0.3)
        columns = ("y0", "A + B", design.columns[0][2]), ("y1", "counter", design.columns[-1][2])
        design = replace(design, reactions=reactions, most=(22, 22, 30), start=(2, 1), initial="fixed", counted=2)
        design = replace(design, columns=columns, event="dose" if design.event else None, staged=True)
    return replace(design, grouped=bool(grouped), series=2 if grouped else design.series, wide=bool(wide))


def _written_design(rng):
    def pick(*choices):
        return choices[rng.integers(len(choices))]

    def some(choices, count):
        return [choices[index] for index in rng.permutation(len(choices))[:count]]

    kind = pick("closed", "closed", "single", "single", "gene")
    if kind == "closed":
        reactions, start = [*some([_CLOSED[0], _CLOSED[2]], 1), *some([_CLOSED[1], *_CLOSED[3:]], 2)], (8, 2)
    elif kind == "single":
        reactions, start = _SINGLE[0] + some(_SINGLE[1], pick(0, 1)), (pick(1, 4),)
    else:
        reactions, start = _GENE, (1, 2)
    reactions = [
        (*reaction[:2], round(reaction[2] * rng.uniform(0.6, 1.5), 3)) for reaction in some(reactions, len(reactions))
    ]

    snapshots, stationary = rng.random() < 0.15, kind != "closed" and rng.random() < 0.15
    plain = snapshots or stationary
    step = pick(0.4, 1.0) if kind != "gene" and not stationary and rng.random() < 0.3 else None
    each = pick(*LAWS) if kind != "gene" and not plain and rng.random() < 0.2 else None
    event = None if stationary or rng.random() < 0.6 else pick("set", "thin", *["dose"] * (not plain), "when")
    initial = pick("fixed", "binomial", *["poisson"] * (kind != "closed" and event != "when"), *["row"] * (not plain))
    counted = int(rng.integers(len(reactions))) if kind != "gene" and not plain and rng.random() < 0.5 else None

    species, noises = SPECIES[: len(start)], FIRST_NOISES
    reads = some(
        [*species, *[" + ".join(species)] * (len(species) > 1)], pick(0, 1) if counted is not None else pick(1, 2)
    )
    columns = [
        (f"y{index}", read, pick(*noises)) for index, read in enumerate(reads + ["counter"] * (counted is not None))
    ]
    columns = [(read if noise == "exact" and read in species else name, read, noise) for name, read, noise in columns]
    return Design(
        tuple(reactions),
        {"closed": (10 + {"set": 3, "dose": 7}.get(event, 0),) * 3, "single": (80, 80), "gene": (25, 50, 75)}[kind],
        "none" if stationary else pick("none", "season") if snapshots else pick("none", "none", *FACTORS),
        start,
        initial,
        tuple(columns),
        counted,
        rng.random() < 0.3,
        event,
        pick(0.7, 1.0, 2.0),
        step,
        snapshots,
        stationary,
        each,
        1 if snapshots else pick(2, 3) if each else pick(1, 1, 2),
    )
