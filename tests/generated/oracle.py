"""A design's law, likelihood and posterior, from the manual's words. It uses nothing from jaxsmc.

A law is an array [state of the species, counter]. An operator is a list of matrices, one for each rise of the counter.
"""

import itertools
import math

import numpy as np
from scipy import interpolate, sparse, special, stats
from scipy.sparse import linalg

from tests.generated.designs import BURSTS, DELAY, LAWS, NOISES, PRIOR

_MOST_COUNTED = 70
_PIECES = 16  # in a unit of time, where a rate varies smoothly
_KNOTS, _SCALES = np.linspace(-2.75, 2.75, 19), np.linspace(-2.75, 2.75, 221)  # log k, or log(own)


def _apply(operator, law):
    found = operator[0] @ law
    for rise, matrix in enumerate(operator[1 : law.shape[1]], 1):
        found[:, rise:] += matrix @ law[:, :-rise]
    return found


class Oracle:
    def __init__(self, design):
        self.design = design
        grid = np.array(list(itertools.product(*(range(most + 1) for most in design.most[:-1]))))
        self.states = grid[grid.sum(axis=1) <= design.most[-1]]
        self.numbers = np.full(np.add(design.most[:-1], 1), -1)
        self.numbers[tuple(self.states.T)] = np.arange(len(self.states))
        self.counts = np.arange(1 if design.counted is None else _MOST_COUNTED)
        self.jumps = np.array([np.subtract(after, before) for before, after, _ in design.reactions])
        self.moves = []
        for index, jump in enumerate(self.jumps):
            sizes = BURSTS[design.burst].pmf(np.arange(60)) if design.bursts_at(index) else [0, 1]
            sources, rates = np.arange(len(self.states)), self.rates(1)[index]
            self.moves.append(
                sum(self._matrix(sources, self.states + n * jump, p * rates) for n, p in enumerate(sizes))
            )

    def rates(self, scale):
        """[reaction, state]."""
        found = [
            reaction[2] * special.perm(self.states, reaction[0]).prod(axis=1) for reaction in self.design.reactions
        ]
        return np.array([scale * found[0], *found[1:]])

    def _matrix(self, sources, ends, weights):
        """Mass that leaves the box is lost."""
        if self.design.event == "when":
            ends = np.column_stack([np.where(ends[:, 0] >= self.design.start[0] + 3, 1, ends[:, 0]), ends[:, 1:]])
        inside = ((ends >= 0) & (ends < self.numbers.shape)).all(axis=1)
        targets = np.where(inside, self.numbers[tuple((ends * inside[:, None]).T)], -1)
        kept = (targets >= 0) & (weights > 0)
        return sparse.csr_array((weights[kept], (targets[kept], sources[kept])), (len(self.states),) * 2)

    def flow(self, law, scale, duration):
        """By uniformisation, in which nothing is subtracted."""
        total, moves = self.rates(scale).sum(axis=0), [scale * self.moves[0], *self.moves[1:]]
        moves = [move * (n != self.design.timed) for n, move in enumerate(moves)]
        clock, counted = total.max() + 1e-9, self.design.counted
        stay = sum((move for n, move in enumerate(moves) if n != counted), sparse.diags_array(clock - total))
        operator, mean = (
            [matrix / clock for matrix in (stay, *([] if counted is None else [moves[counted]]))],
            clock * duration,
        )
        found = 0
        for weight in stats.poisson.pmf(np.arange(int(mean + 7 * math.sqrt(mean) + 8 + 30 * min(duration, 1))), mean):
            found, law = found + weight * law, _apply(operator, law)
        return found

    def step(self, law, scale, length):
        """Through every way in which one Euler-multinomial step can go."""
        rates, lowers = self.rates(scale), self.jumps < 0
        owners = [np.argmax(lowered) if lowered.any() else None for lowered in lowers]
        masses = law.sum(axis=1)
        sources, chances = np.flatnonzero(masses), np.ones(np.count_nonzero(masses))
        heads, fired = self.states[sources], np.zeros((len(sources), len(rates)), int)
        taken = np.zeros(self.states.shape)  # the chance that a head has gone by an earlier reaction
        for index, owner in enumerate(owners):
            counts = np.arange(max(self.design.most) + 1)[:, None]
            if owner is None:
                weights = stats.poisson.pmf(counts, rates[index] * length)[:, sources]
            else:
                total = rates[[other == owner for other in owners]].sum(axis=0) + 1e-300
                share = -np.expm1(-length * total / np.maximum(self.states[:, owner], 1)) * rates[index] / total
                chance = np.clip(share / np.maximum(1 - taken[:, owner], 1e-300), 0, 1)
                pairs, places = np.unique(sources * len(counts) + heads[:, owner], return_inverse=True)
                weights = stats.binom.pmf(counts, pairs % len(counts), chance[pairs // len(counts)])[:, places]
                taken[:, owner] += share
            count, earlier = np.nonzero(weights * (chances * masses[sources]) > 1e-20)
            sources, chances = sources[earlier], chances[earlier] * weights[count, earlier]
            heads, fired = heads[earlier], fired[earlier]
            fired[:, index] = count
            if owner is not None:
                heads[:, owner] -= count
        takes = -np.minimum(self.jumps, 0)
        greedy = takes.sum(axis=1) > 1
        left = self.states[sources] - fired[:, ~greedy] @ takes[~greedy]
        for index in np.flatnonzero(greedy):
            fired[:, index] = np.minimum(
                fired[:, index], (left[:, lowers[index]] // takes[index, lowers[index]]).min(1)
            )
            left = left - fired[:, [index]] * takes[index]
        ends = self.states[sources] + fired @ self.jumps
        rises = 0 * sources if self.design.counted is None else fired[:, self.design.counted]
        operator = [
            self._matrix(*(array[rises == n] for array in (sources, ends, chances))) for n in range(rises.max() + 1)
        ]
        return _apply(operator, law)

    def fire(self, law, table, time):
        sources, event = np.arange(len(self.states)), self.design.event
        first = np.eye(self.states.shape[1], dtype=int)[0]
        if event == "thin":
            gone, sources = np.nonzero(np.arange(self.states.max() + 1)[:, None] <= self.states[:, 0])
            chances = stats.binom.pmf(gone, self.states[sources, 0], 0.4)
            return self._matrix(sources, self.states[sources] - gone[:, None] * first, chances) @ law
        added = 3 - self.states[:, :1] if event == "set" else int(_held(table, "dose", time))
        return self._matrix(sources, self.states + added * first, np.ones(len(sources))) @ law

    def fire_timed(self, law, scale, table, row):
        index = self.design.timed
        if index is None or not table["fired"][row]:
            return law
        move = self.moves[index] * (1 if index else scale * self.factor(table, table["time"][row]))
        return _apply([0 * move, move] if index == self.design.counted else [move], law)

    def event_times(self, begin, end):
        first = self.design.event_time
        times = {"set": [first], "thin": first + 1.5 * np.arange(9), "dose": range(1, 9)}.get(self.design.event, [])
        return [time for time in times if begin + 1e-9 < time <= end + 1e-9]

    def factor(self, table, time):
        if self.design.factor == "linear":
            known = ~np.isnan(table["c"])
            return np.interp(time, table["time"][known], table["c"][known])
        if self.design.factor == "covariate":
            return _held(table, "c", time)
        return 1 + 0.8 * math.sin(2 * time) if self.design.factor == "season" else 1.0

    def advance(self, law, scale, table, begin, end):
        design = self.design
        if design.step:
            edges = np.linspace(begin, end, 1 + math.ceil((end - begin) / design.step - 1e-6))
        else:
            edges = np.unique([begin, *self.event_times(begin, end), end])
        for early, late in itertools.pairwise(edges):
            if design.step:
                law = self.step(law, scale * self.factor(table, early), late - early)
            else:
                pieces = math.ceil(_PIECES * (late - early)) if design.factor in ("linear", "season") else 1
                for middle in early + (np.arange(pieces) + 0.5) / pieces * (late - early):
                    law = self.flow(law, scale * self.factor(table, middle), (late - early) / pieces)
            for time in self.event_times(early, late):
                law = self.fire(law, table, time)
        return law

    def first_law(self, scale):
        design, counts = self.design, self.states[:, 0]
        laws = {"poisson": stats.poisson(design.start[0]), "binomial": stats.binom(design.start[0], 0.6)}
        first = laws[design.initial].pmf(counts) if design.initial in laws else counts == design.start[0]
        law = np.outer(first * (self.states[:, 1:] == design.start[1:]).all(axis=1), self.counts == 0).astype(float)
        return self._stationary(scale) if design.stationary else law

    def _stationary(self, scale):
        """A linear solver loses the tails to rounding, so a short run fills them in."""
        flows = sum(self.moves[1:], scale * self.moves[0])
        balance = sparse.lil_array(flows - sparse.diags_array(flows.sum(axis=0)))
        balance[0] = 1
        law = linalg.spsolve(balance.tocsc(), np.arange(len(self.states)) == 0)
        return self.flow(np.where(law > 1e-12, law, 0)[:, None], scale, 6.0)

    def read(self, reads):
        if reads == "counter":
            return self.counts[None]
        return sum(self.states[:, ["AB".index(name)]] for name in reads.split(" + "))

    def moments(self, table, row):
        """The times at which the row's columns are read. A delayed count is that of a period so much earlier."""
        end, columns = table["time"][row], self.design.columns
        return [(end - DELAY, columns[-1:]), (end, columns[:-1])] if self.design.delayed and end else [(end, columns)]

    def chance(self, reads, noise, cell):
        """Of a cell, for each state and counter."""
        law = NOISES[noise][1](self.read(reads))
        if isinstance(cell, str) and ".." in cell:
            low, high = map(float, cell.split(".."))
            if noise in ("normal", "lognormal"):
                return np.where(law.median() < low, law.sf(low) - law.sf(high), law.cdf(high) - law.cdf(low))
            return sum(law.pmf(value) for value in np.arange(low, high + 1))
        if isinstance(cell, str):
            return law.cdf(float(cell[2:])) if cell.startswith("<=") else law.sf(float(cell[1:]))
        return law.pdf(cell) if noise in ("normal", "lognormal") else law.pmf(cell)

    def restarted(self, law, table, row):
        """With the counter as the next row finds it."""
        if self.design.accrues and table[self.design.columns[-1][0]][row] is None:
            return law
        return np.outer(law.sum(axis=1), self.counts == 0)

    def series_log_likelihood(self, scale, table):
        design, total, time = self.design, 0.0, 0.0
        law = first = self.first_law(scale)
        for row, end in enumerate(table["time"]):
            for moment, columns in self.moments(table, row):
                law = self.advance(
                    *((first, scale, table, 0.0) if design.snapshots else (law, scale, table, time)), moment
                )
                law, time = self.fire_timed(law, scale, table, row) if moment == end else law, moment
                if design.timed is not None:  # the mass that is left is the chance of no other firing
                    if not (mass := law.sum()):
                        return -np.inf
                    total, law = total + np.log(mass), law / mass
                cells = [(*entry, table[name][row]) for name, *entry in columns if table[name][row] is not None]
                for reads, noise, cell in sorted(cells, key=lambda entry: entry[1] != "exact"):
                    law = law * self.chance(reads, noise, cell)
                    if not (mass := law.sum()):
                        return -np.inf
                    is_given = noise == "exact" and end == 0 and not (design.snapshots or design.stationary)
                    total, law = total + np.log(mass) * (not is_given), law / mass
                law = self.restarted(law, table, row) if design.columns[-1] in columns else law
        return total

    def _on_the_grid(self, table):
        heights = [max(self.series_log_likelihood(np.exp(log), table), -700) for log in _KNOTS]
        top = np.flatnonzero(heights > np.max(heights) - 30)  # below which the tails' rounding would bend the spline
        near = slice(max(top[0] - 1, 0), top[-1] + 2)
        inside = (_KNOTS[near][0] <= _SCALES) & (_KNOTS[near][-1] >= _SCALES)
        spline = interpolate.CubicSpline(_KNOTS[near], heights[near])
        return np.where(inside, spline(_SCALES), np.interp(_SCALES, _KNOTS, heights))

    def _integrated(self, log_k, heights):
        """Over the [each] law. The grid's ends stand for the tails beyond them."""
        law, width = LAWS[self.design.each][1], _SCALES[1] - _SCALES[0]
        weights = law.pdf(_SCALES - log_k) * width
        weights[[0, -1]] += law.sf(np.abs(_SCALES[[0, -1]] - log_k) + width / 2)
        return special.logsumexp(heights, b=weights, axis=1).sum()

    def log_likelihood(self, tables, k=1.0):
        if self.design.each:
            return self._integrated(np.log(k), [self._on_the_grid(table) for table in tables])
        return sum(self.series_log_likelihood(k, table) for table in tables)

    def profile(self, tables):
        """log k, and the log likelihood there."""
        heights = np.array([self._on_the_grid(table) for table in tables])
        totals = [self._integrated(log, heights) for log in _SCALES] if self.design.each else heights.sum(axis=0)
        return _SCALES, np.array(totals)

    def posterior(self, tables):
        """The mean and sd of k."""
        totals = self.profile(tables)[1]
        weights = special.softmax(totals + PRIOR[1].logpdf(_SCALES))
        mean = weights @ np.exp(_SCALES)
        return mean, np.sqrt(weights @ (np.exp(_SCALES) - mean) ** 2)


def _held(table, column, time):
    known = ~np.isnan(table[column])
    return table[column][known][max(np.searchsorted(table["time"][known], time + 1e-9) - 1, 0)]
