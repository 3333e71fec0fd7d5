"""Independent truth: likelihoods and posteriors from the master equation. It uses nothing from jaxsmc."""

import numpy as np
from scipy import sparse


def advanced(matrix, law):
    """exp(matrix) @ law, by Taylor's series over short steps. SciPy's `expm_multiply` takes ten times as long."""
    shift = -matrix.diagonal().min()
    steps = int(shift // 200) + 1
    matrix, shift = sparse.csr_array(matrix + shift * sparse.identity(len(law))) / steps, shift / steps
    for _ in range(steps):
        term = law = law * np.exp(-shift)
        for order in range(1, int(shift + 10 * np.sqrt(shift)) + 30):
            term = matrix @ term / order
            law = law + term
    return law


class Chain:
    """The states reachable from `starts`, up to `most` of each species. `rates` takes the state, then theta."""

    def __init__(self, jumps, rates, starts, most=60):
        self.jumps, self.rates = np.array(jumps), rates
        found, queue = dict.fromkeys(map(tuple, starts)), [tuple(start) for start in starts]
        while queue:
            for state in map(tuple, np.array(queue.pop()) + self.jumps):
                if state not in found and min(state) >= 0 and np.all(np.array(state) <= most):
                    found[state] = None
                    queue.append(state)
        self.index = {state: number for number, state in enumerate(found)}
        self.states = np.array(list(found))
        self.ends = [
            np.array([self.index.get(tuple(state), -1) for state in self.states + jump]) for jump in self.jumps
        ]

    def generator(self, theta):
        size, total = len(self.states), 0
        for jump, ends, rate in zip(self.jumps, self.ends, self.rates(self.states.T.astype(float), *theta)):
            rate = np.where((self.states + jump >= 0).all(axis=1), rate, 0)
            inside = np.flatnonzero(ends >= 0)
            total = total + sparse.csc_matrix((rate[inside], (ends[inside], inside)), (size, size)) - sparse.diags(rate)
        return total

    def point(self, state):
        return (self.states == state).all(axis=1).astype(float)

    def filter(self, theta, start, rows, counter=None):
        """`rows` holds (duration, the row's probability given states). Gives the log likelihood and last law."""
        generator, law, total = self.generator(theta), start, 0.0
        for duration, probability in rows:
            if counter is not None:
                reset = self.states.copy()
                reset[:, counter] = 0
                held = np.flatnonzero(law > 0)
                law = np.bincount([self.index[tuple(state)] for state in reset[held]], law[held], len(law))
            law = advanced(generator * duration, law) * probability(self.states.T)
            if not law.sum():
                return -np.inf, law
            total, law = total + np.log(law.sum()), law / law.sum()
        return total, law


def exactly(*counts):
    """The row in which the first species have these counts; None is "not observed"."""
    return lambda states: np.all([states[i] == count for i, count in enumerate(counts) if count is not None], axis=0)


def quadrature(log_posterior, *axes):
    """Means, sds and log evidence on a grid that is even in the logs. `log_posterior` is a density of the values."""
    grids = [grid.ravel() for grid in np.meshgrid(*axes, indexing="ij")]
    logs = np.array([log_posterior(*point) for point in zip(*grids)]) + np.log(grids).sum(axis=0)
    weights = np.exp(logs - logs.max())
    evidence = logs.max() + np.log(weights.sum()) + sum(np.log(np.log(axis[1] / axis[0])) for axis in axes)
    weights /= weights.sum()
    means = [weights @ grid for grid in grids]
    return means, [np.sqrt(weights @ (grid - mean) ** 2) for grid, mean in zip(grids, means)], evidence
