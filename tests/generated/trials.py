"""Data for a random design, from typical to far out, and what jaxsmc makes of them beside the truth."""

import copy
import functools
import itertools
import warnings
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

import jaxsmc
from tests.generated.designs import NOISES, random_design
from tests.generated.oracle import Oracle

ERRORS = 4.5  # standard errors, which chance alone passes once in 150,000 times
_ORACLE_ERROR = 0.01  # from its pieces of time, and its grid
_ESS = 300
ARRIVING = 1000  # the first seed whose models may have delays, exact times, bursts, ranges and misread states


class Outcome(NamedTuple):
    """`verdict` is right, flagged (it said that it is unreliable), refused or wrong."""

    what: str
    verdict: str
    details: str


def random_table(oracle, rng, scale, same_times=None):
    design, rows = oracle.design, rng.integers(3, 6)
    times = np.cumsum([0, *rng.choice([0.5, 1, 1, 1.5], rows - 1)])
    if design.snapshots:
        times = np.sort(rng.choice(times[1:], 3 * rows))
    elif design.initial != "row" and rng.random() < 0.4:
        times = times + 0.5
    times = times if same_times is None else same_times
    table = {"time": times, **{name: [] for name, *_ in design.columns}}
    if design.factor in ("covariate", "linear"):
        table["c"] = np.append(1, rng.choice([0, 0.5, 1, 2, np.nan], len(times) - 1))
    if design.event == "dose":
        table["dose"] = rng.integers(0, 2, len(times)).astype(float)

    if design.timed is not None:
        table["fired"] = (rng.random(len(times)) < 0.5) * (times > 0) * 1.0

    law = first = oracle.first_law(scale)
    time = 0.0
    for row, end in enumerate(times):
        for moment, columns in oracle.moments(table, row):
            law = oracle.advance(
                *((first, scale, table, 0.0) if design.snapshots else (law, scale, table, time)), moment
            )
            if moment == end and not oracle.fire_timed(law, scale, table, row).any():
                table["fired"][row] = 0
            law, time = oracle.fire_timed(law, scale, table, row) if moment == end else law, moment
            if design.is_open:  # so keep well inside the oracle's box, and what that cuts off is negligible
                law = law * (oracle.states <= np.multiply(design.most[:-1], 0.6)).all(axis=1)[:, None]
            law = (law := law * (oracle.counts < 40)).ravel() / law.sum()
            law = (np.arange(law.size) == rng.choice(law.size, p=law)).reshape(first.shape).astype(float)
            for name, reads, noise in columns:
                cell = NOISES[noise][1](int(np.sum(law * oracle.read(reads)))).rvs(random_state=rng)
                if noise not in ("exact", "bernoulli") and rng.random() < 0.12:
                    cell = f"<={int(cell) + 1}" if cell < 2 else f">{int(cell) - 1}"
                elif design.ranges and end and cell >= 1 and rng.random() < 0.25:
                    cell = f"{int(cell) - (noise != 'one of')}..{int(cell) + (noise != 'bernoulli')}"
                is_empty = (rng.random() < 0.15 and row < len(times) - 1) or (reads == "counter" and end == 0)
                table[name].append(None if is_empty else cell if isinstance(cell, str) else float(cell))
            law = oracle.restarted(law, table, row) if end and design.columns[-1] in columns else law
    if design.initial == "row":
        for name, count in zip(design.species, design.start):
            table[name] = [count, *table.get(name, [None] * len(times))[1:]]
    return table


class Trial:
    """The likelihood is judged at k = 1, and the data come from k up to five times that, or a fifth."""

    def __init__(self, seed, times=None):
        rng = np.random.default_rng(seed)
        self.seed, self.design = seed, random_design(rng, arriving=seed >= ARRIVING)
        self.oracle, self.model = Oracle(self.design), jaxsmc.Model(**self.design.keywords())
        scales = rng.choice([1, 1, 1, 0.5, 2, 0.2, 5], self.design.series if self.design.each else 1)
        self.tables, given_times = [], times
        for scale in np.resize(scales, self.design.series):
            times = self.tables[0]["time"] if self.design.grouped and self.tables else given_times
            self.tables.append(random_table(self.oracle, rng, scale, times))

    @property
    def given(self):
        """The tables as the model takes them."""
        tables = list(map(self._with_plain_gaps, self.tables))
        if not self.design.grouped:
            return tables
        levels = enumerate(tables, 1)
        cells = {f"{name}[{level}]": table[name] for level, table in levels for name in table if name != "time"}
        return [{"time": self.tables[0]["time"], **cells}]

    def _with_plain_gaps(self, table):
        """Where many reports are missing, their cells say so, as the manual asks."""
        name = self.design.columns[-1][0]
        if not self.design.delayed or self.design.accrues:
            return table
        gaps = [cell is None and time > 0 for time, cell in zip(table["time"], table[name])]
        is_doubtful = 2 * sum(gaps) >= sum(cell is not None for cell in table[name])
        return table | {name: [">=0" if gap and is_doubtful else cell for gap, cell in zip(gaps, table[name])]}

    @functools.cached_property
    def truth(self):
        return self.oracle.log_likelihood(self.tables)

    def likelihood(self, **options):
        def judge():
            found = jaxsmc.log_likelihood(self.seed, self.model, self.given, {"k": 1}, 4000, **options)
            is_near = abs(found - self.truth) < ERRORS * found.standard_error + _ORACLE_ERROR
            return is_near, found.reliable, f"{found:.3f} ± {found.standard_error:.3f}, truth {self.truth:.3f}"

        return outcome_of(" ".join(options.values()), judge)

    def likelihoods(self):
        """By each kind that the manual says serves this model."""
        design = self.design
        is_solved = not (design.step or design.event or design.delayed or design.grouped)  # a group's states multiply
        return [self.likelihood(likelihood=kind) for kind in ("simulated", *["master-equation"] * is_solved)]

    def fits(self, **options):
        """A fresh fit, and one whose last row came as an update."""
        *others, last = self.given
        old, new = ({name: cells[rows] for name, cells in last.items()} for rows in (slice(-1), slice(-1, None)))

        def updated():
            return jaxsmc.fit(self.seed, self.model, [*others, old], _ESS, **options).update(1, new)

        return [self.fit(**options), outcome_of("update", lambda: self._judged(updated()))]

    def fit(self, **options):
        return outcome_of("fit", lambda: self._judged(jaxsmc.fit(self.seed, self.model, self.given, _ESS, **options)))

    def _judged(self, posterior):
        (mean, sd), found, error = self.oracle.posterior(self.tables), posterior.mean["k"], posterior.mcse["k"]
        is_near = abs(found - mean) < ERRORS * error + 2 * _ORACLE_ERROR * sd
        return is_near, posterior.reliable, f"{found:.3f} ± {error:.3f}, truth {mean:.3f} with sd {sd:.3f}"

    def gradient(self):
        """The smooth likelihood's, against its own differences; and its value, where that is meant to be exact."""

        def judge():
            smooth = jaxsmc.smooth_log_likelihood(self.model, self.given)
            with jax.enable_x64(True):
                at = {"k": np.array([1 - 1e-5, 1, 1 + 1e-5])} | {name: np.zeros(3) for name in self.model.each}
                (below, found, above), slopes = jax.tree.map(np.asarray, jax.vmap(jax.value_and_grad(smooth))(at))
            is_near = smooth.approximate or bool(self.model.each) or abs(found - self.truth) < _ORACLE_ERROR
            slope, rise = slopes["k"][1], (above - below) / 2e-5
            details = f"{found:.3f}, truth {self.truth:.3f}; slope {slope:.5f}, by differences {rise:.5f}"
            return is_near and abs(slope - rise) < 1e-4 * (1 + abs(rise)), True, details

        return [outcome_of("gradient", judge)]

    def pooled_fit(self):
        """The prior's spread is made an unknown that is all but fixed. That keeps the truth, and calls for chains."""
        twin, priors = copy.copy(self), {"k": "LogNormal(0, width)", "width": "Uniform(0.499, 0.501)"}
        twin.model = jaxsmc.Model(**self.design.keywords() | {"priors": priors})
        return [twin.fit()._replace(what="pooled fit")]

    def outlier(self):
        """A whole fit by simulation, with one noisy cell made far too large."""
        noises = {name: noise for name, _, noise in self.design.columns}
        cells = [
            (name, row)
            for name in (name for name in noises if noises[name] in ("poisson", "negative", "lognormal", "inflated"))
            for row, cell in enumerate(self.tables[0][name])
            if isinstance(cell, float)
        ]
        if not cells or self.design.each or self.design.snapshots or self.design.stationary:
            return []
        name, row = cells[np.random.default_rng(self.seed).integers(len(cells))]
        spoilt = copy.deepcopy(self)
        spoilt.tables[0][name][row] = (2 if noises[name] == "lognormal" else 3) * self.tables[0][name][row] + 12
        if self.design.is_open and spoilt.tables[0][name][row] > sum(self.design.most[:-1]):
            return []  # the oracle's box would cut off the paths that explain it
        return [spoilt.fit(likelihood="simulated")._replace(what="fit with an outlier")]

    def maximum(self):
        """Where the true peak lies well within the oracle's grid."""
        scales, heights = self.oracle.profile(self.tables)

        def judge():
            found = jaxsmc.maximise(
                self.seed, self.model, self.given, likelihood="auto" if self.model.is_ode else "simulated"
            )
            there = np.interp(np.log(found.values["k"]), scales, heights)
            truth = self.oracle.log_likelihood(self.tables, found.values["k"])  # the grid's spline may be 0.1 off
            is_near = abs(found.log_likelihood - truth) < ERRORS * found.standard_error + 2 * _ORACLE_ERROR
            details = f"{found.log_likelihood:.3f} at {found.values['k']:.3f}, truth {truth:.3f} of {heights.max():.3f}"
            is_wrongly_flat = bool(found.flat) and heights[[0, -1]].max() < heights.max() - 0.5
            return is_near and there > heights.max() - 0.05 and not is_wrongly_flat, found.reliable, details

        return [outcome_of("maximum", judge)] if abs(scales[heights.argmax()]) < 2 else []

    def scenario(self):
        """The first series run again from its start, with k changed."""
        design, table = replace(self.design, timed=None), self.tables[0]
        if design.initial != "fixed" or design.each or design.snapshots or design.stationary or design.staged:
            return []
        oracle, times = Oracle(design), np.unique([0, *table["time"]])
        law = oracle.first_law(0.5)
        for begin, end in itertools.pairwise(times):
            law = oracle.advance(law, 0.5, table, begin, end)
        truth = law.sum(axis=1) @ oracle.states[:, 0]

        def judge():
            posterior = jaxsmc.fit(self.seed, self.model, self.given, _ESS)
            paths = posterior.forecast(0, times[1:], 20_000, changes={"k": 0.5}, series=0, new=True)
            counts = paths["A[1]" if design.grouped else "A"][:, -1]
            is_near = abs(counts.mean() - truth) < ERRORS * counts.std() / np.sqrt(len(counts)) + _ORACLE_ERROR
            return is_near, True, f"{counts.mean():.3f}, truth {truth:.3f}"

        return [outcome_of("scenario", judge)]


def outcome_of(what, judge):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxsmc.JaxsmcWarning)
        try:
            is_near, reliable, details = judge()
        except (jaxsmc.InputError, jaxsmc.FitError) as error:
            return Outcome(what, "refused", str(error))
    return Outcome(what, "flagged" if not reliable else "right" if is_near else "wrong", details)
