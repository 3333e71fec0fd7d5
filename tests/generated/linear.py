"""Small random models of real amounts. They are linear, so the Kalman filter gives their exact likelihood."""

import functools

import numpy as np
from scipy import linalg, stats

import jaxsmc
from tests.generated.designs import PRIOR, _by_level
from tests.generated.properties import Properties, Spelling
from tests.generated.trials import Trial, outcome_of

REAL = 2000  # the first seed of these
_TIMES, _SD, _LAGS = np.arange(5.0), 0.6, 12
_DELAYS = {
    "1.5": lambda lags: 1.0 * (lags >= 1.5),
    "Table(0.2, 0.5, 0.3)": lambda lags: 0.2 * (lags >= 0) + 0.5 * (lags >= 1) + 0.3 * (lags >= 2),
    "Gamma(2, 1.5)": stats.gamma(2, scale=1 / 1.5).cdf,
    "0.5 + Exponential(2) + Gamma(2, 2)": stats.gamma(3, 0.5, 0.5).cdf,
}
_A, _B, _Z, _COUNT, _UNIT, _PAST = range(6)  # the state ends with the amounts that flowed in each earlier step


class Linear:
    """A flows into B, which decays. It is also its own oracle."""

    def __init__(self, rng):
        def sometimes(chance=0.5):
            return bool(rng.random() < chance)

        self.step = None if sometimes(0.4) else float(rng.choice([0.5, 1]))
        self.has_noise, self.has_update = (sometimes() and bool(self.step) for _ in range(2))
        self.delay = str(rng.choice(list(_DELAYS))) if self.step and sometimes() else None
        self.has_event, self.has_covariate, self.is_counted, self.has_switch = (sometimes() for _ in range(4))
        self.has_random_start, self.grouped, self.wide = (sometimes(0.3) for _ in range(3))
        self.decay = round(rng.uniform(0.2, 0.7), 2)

    def keywords(self):
        inflow = [
            "2",
            *["W"] * self.has_noise,
            *["B2"] * self.has_update,
            *["where(time < 1.5, 3, 0)"] * self.has_switch,
        ]
        inflow += [f"0.5*delayed(r0, {self.delay})"] * bool(self.delay)
        found = {
            "real": True,
            "start": 0,
            "reactions": [
                f"r0: A -> B; 0.4*k*A{'*c' * self.has_covariate}",
                f"B -> ; {self.decay}*B",
                f"-> A; {' + '.join(inflow)}",
            ],
            "priors": {"k": PRIOR[0]},
            "initial": {"A": "Normal(8, 1)" if self.has_random_start else 8, "B": 1.5},
            "observe": {"y0": f"Normal({'count(r0)' if self.is_counted else 'B'}, {_SD})"},
        }
        found |= {"step": self.step} if self.step else {}
        found |= {"events": "at 2: B -> A; B/4"} if self.has_event else {}
        found |= {"random": {"W": "WhiteNoise(0.8)"}} if self.has_noise else {}
        if self.has_update:
            found |= {"update": {"B2": "Normal(0.6*B2 + 0.1*B, 0.5)"}, "initial": found["initial"] | {"B2": 0}}
        found = _by_level(found, 2, "W|B2") if self.grouped else found
        if self.wide:
            found["reactions"] += ["Z[1] -> Z[idle]; Z[1]"]
            found["reactions"][1] += "*(1 + sum(Z))"
            found |= {"initial": found["initial"] | {"Z": 0}, "groups": found.get("groups", {}) | {"idle": 16}}
        return found

    def _slopes(self, k, time):
        slopes = np.zeros((_PAST + _LAGS,) * 2)
        slopes[[_A, _B, _COUNT], _A] = 0.4 * k * np.array([-1, 1, 1])
        slopes[_B, _B], slopes[_A, _Z] = -self.decay, 1
        slopes[_A, _UNIT] = 2 + 3 * (self.has_switch and time < 1.5)
        return slopes

    def _moves(self, k, begin):
        """Over one unit of time: the matrices, each with the variances that it adds."""
        for time in np.arange(begin, begin + 1, step := self.step or 0.5):
            slopes, added = self._slopes(k, time), np.zeros(_PAST + _LAGS)
            if not self.step:
                yield linalg.expm(slopes * step), added
                continue
            move = np.eye(len(slopes)) + slopes * step
            move[_PAST:, _PAST:], move[_PAST, _A] = np.eye(_LAGS, k=-1), 0.4 * k * step
            if self.delay:
                left = step * (np.arange(2, _LAGS + 2)[:, None] - (np.arange(400) + 0.5) / 400)
                move[_A, _PAST:] = 0.5 * np.diff(_DELAYS[self.delay](left).mean(axis=1), prepend=0)
            move[_Z, [_Z, _B]] = np.multiply([0.6, 0.1], self.has_update)
            added[[_A, _Z]] = 0.8**2 * step * self.has_noise, 0.5**2 * self.has_update
            yield move, added

    def filter(self, k, table, rng=None):
        """The log likelihood, and the last mean. With `rng`, it first fills in the table."""
        mean, covariance, total = np.zeros(_PAST + _LAGS), np.zeros((_PAST + _LAGS,) * 2), 0.0
        mean[[_A, _B, _UNIT]], covariance[_A, _A] = (8, 1.5, 1), self.has_random_start
        read = _COUNT if self.is_counted else _B
        for row, time in enumerate(table["time"][1:], 1):
            mean[_COUNT] = covariance[_COUNT] = covariance[:, _COUNT] = 0
            moves = list(self._moves(k * table["c"][row - 1] if self.has_covariate else k, time - 1))
            event = np.eye(len(mean))
            event[[_A, _B], _B] = 0.25, 0.75
            for move, added in moves + [(event, 0 * mean)] * bool(self.has_event and time == 2):
                mean, covariance = move @ mean, move @ covariance @ move.T + np.diag(added)
            law = stats.norm(mean[read], np.sqrt(variance := covariance[read, read] + _SD**2))
            if rng is not None:
                table["y0"][row] = float(law.rvs(random_state=rng))
            if (cell := table["y0"][row]) is not None:
                gain, total = covariance[read] / variance, total + law.logpdf(cell)
                mean, covariance = mean + gain * (cell - mean[read]), covariance - np.outer(gain, gain) * variance
        return total, mean

    def log_likelihood(self, tables, k=1.0):
        return sum(self.filter(k, table)[0] for table in tables)

    def profile(self, tables):
        scales = np.linspace(-2.5, 2.5, 251)
        return scales, np.array([self.log_likelihood(tables, k) for k in np.exp(scales)])

    def posterior(self, tables):
        scales, heights = self.profile(tables)
        weights = np.exp(heights - heights.max()) * PRIOR[1].pdf(scales)
        mean = np.average(np.exp(scales), weights=weights)
        return mean, np.sqrt(np.average((np.exp(scales) - mean) ** 2, weights=weights))


class LinearTrial(Trial):
    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.seed, self.design = seed, Linear(rng)
        self.oracle, self.model, self.tables = self.design, jaxsmc.Model(**self.design.keywords()), []
        for _ in range(1 + self.design.grouped):
            table = {"time": _TIMES, "y0": [None] * len(_TIMES)}
            table |= {"c": rng.choice([0.5, 1, 2], len(_TIMES))} if self.design.has_covariate else {}
            self.design.filter(rng.choice([1, 1, 0.5, 2]), table, rng)
            self.tables.append(table)

    def _with_plain_gaps(self, table):
        return table

    def likelihoods(self):
        return [self.likelihood(likelihood="auto")]

    def scenario(self):
        """The mean of a new series, with k changed."""
        truth = self.design.filter(0.5, self.tables[0] | {"y0": [None] * len(_TIMES)})[1][_A]

        def judge():
            paths = jaxsmc.fit(self.seed, self.model, self.given, 100).forecast(
                0, [4], 4000, changes={"k": 0.5}, new=True
            )
            amounts = paths["A[1]" if self.design.grouped else "A"][:, -1]
            is_near = abs(amounts.mean() - truth) < 4.5 * amounts.std() / np.sqrt(len(amounts)) + 1e-3
            return is_near, True, f"{amounts.mean():.4f}, truth {truth:.4f}"

        return [outcome_of("scenario", judge)]


class LinearProperties(Properties):
    def __init__(self, seed):
        self.seed, self.trial = seed, LinearTrial(seed)
        self.design, keywords = self.trial.design, self.trial.design.keywords() | {"constants": {"zero": 0, "cut": 5}}
        keywords["reactions"] = [line.replace("time", "(time - zero)") for line in keywords["reactions"]]
        self.plain = Spelling(keywords, [{name: list(cells) for name, cells in self.trial.given[0].items()}])

    def all(self):
        spellings = {"dates": self.with_dates()} | (
            {"renamed levels": self.with_other_levels()} if self.design.grouped else {}
        )
        found = [outcome_of(what, functools.partial(self._compared, spelling)) for what, spelling in spellings.items()]
        return [*found, outcome_of("command line", self._command_line)]
