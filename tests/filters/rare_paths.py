"""Data whose likelihood rests on rare paths, with the truth from the master equation."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import stats

from jaxsmc import Model
from tests.master_equation import Chain


class Case(NamedTuple):
    model: Model
    cells: list
    params: dict
    chain: Chain
    density: object  # of a cell, given the states
    counter: int | None = None

    @property
    def data(self):
        return {"time": np.arange(1.0, len(self.cells) + 1), "y": self.cells}

    def truth(self, *theta):
        rows = [(1, functools.partial(self.density, y)) for y in self.cells]
        start = self.chain.point(self.chain.states[0])
        return self.chain.filter(theta or tuple(self.params.values()), start, rows, self.counter)[0]


def outbreak(noise, infected):
    return Model(
        "I -> 2 I; b*I\nremove: I -> ; I\n-> I; e",
        priors={"b": "LogNormal(0, 0.3)", "e": "LogNormal(-16, 0.5)"},
        initial={"I": infected},
        observe={"y": noise},
        start=0,
    )


def outbreak_rates(x, b, e):
    return [b * x[0], x[0], e + 0 * x[0]]


def prevalence(infected, cells):
    chain = Chain([(1,), (-1,), (1,)], outbreak_rates, [(infected,)], most=200)
    params = {"b": 1.1, "e": 1e-7 if not infected else 1e-12}
    return Case(
        outbreak("Poisson(0.8*I + 0.2)", infected),
        cells,
        params,
        chain,
        lambda y, x: stats.poisson.pmf(y, 0.8 * x[0] + 0.2),
    )


def resurgence():
    """Were the outbreak over, the background could explain its return, at a far lower likelihood."""
    return prevalence(4, [3, 2, *[0] * 12, 4, 7, 11])


def resurgence_in_reports():
    chain = Chain([(1, 0), (-1, 1), (1, 0)], outbreak_rates, [(3, 0), *((count, 0) for count in range(71))], most=70)
    model, cells = outbreak("Binomial(count(remove), 0.9)", 3), [2, 1, *[0] * 12, 2, 5, 6]
    return Case(model, cells, {"b": 1.1, "e": 1e-12}, chain, lambda y, x: stats.binom.pmf(y, x[1], 0.9), 1)


def late_introduction():
    return prevalence(0, [0, 1, 0, 0, 0, 1, 3, 5, 9, 12])


def escape():
    """From a stable state near 2 to one near 60, over a barrier that is crossed once in a million rows."""
    model = Model(
        "-> X; k + 65*X^4/(26^4 + X^4)\nX -> ; 1*X", initial={"X": 2}, observe={"y": "Poisson(X + 1)"}, start=0
    )
    chain = Chain([(1,), (-1,)], lambda x, k: [k + 65 * x[0] ** 4 / (26**4 + x[0] ** 4), x[0]], [(2,)], most=160)
    return Case(
        model,
        [3, 2, 4, None, None, None, 55, 62],
        {"k": 2},
        chain,
        lambda y, x: 1 if y is None else stats.poisson.pmf(y, x[0] + 1),
    )


def slow_promoter():
    model = Model(
        "off -> on; k*off\non -> off; 2*on\n-> M; 4 + 90*on\nM -> ; M",
        initial={"off": 1, "on": 0, "M": 4},
        observe={"y": "M"},
        start=0,
    )
    jumps = [(0, -1, 1), (0, 1, -1), (1, 0, 0), (-1, 0, 0)]
    chain = Chain(jumps, lambda x, k: [k * x[1], 2 * x[2], 4 + 90 * x[2], x[0]], [(4, 1, 0)], most=130)
    return Case(model, [5, 3, 21, 10, 6], {"k": 1e-5}, chain, lambda y, x: x[0] == y)


def outlying_row():
    model = Model("-> X; k\nX -> ; X", initial={"X": 30}, observe={"y": "Normal(X, 3)"}, start=0)
    chain = Chain([(1,), (-1,)], lambda x, k: [k + 0 * x[0], x[0]], [(30,)], most=200)
    return Case(model, [33, 28, 85, 47, 35], {"k": 30}, chain, lambda y, x: stats.norm.pdf(y, x[0], 3))


REPRESSOR = "-> M; top/(1 + P^2) + 1\nM -> ; M\n-> P; 20\nP -> ; 5*P"


@functools.cache
def repressor_chain():
    def rates(x, top):
        return [top / (1 + x[1] ** 2) + 1, x[0], 20 + 0 * x[0], 5 * x[1]]

    return Chain([(1, 0), (-1, 0), (0, 1), (0, -1)], rates, [(40, 4)], most=(330, 18))


def scarce_repressor():
    model = Model(
        REPRESSOR, priors={"top": "LogNormal(6.5, 0.4)"}, initial={"M": 40, "P": 4}, observe={"y": "M"}, start=0
    )
    return Case(model, [45, 170, 90, 50, 150], {"top": 700}, repressor_chain(), lambda y, x: x[0] == y)


CASES = [resurgence, resurgence_in_reports, late_introduction, escape, slow_promoter, outlying_row, scarce_repressor]
