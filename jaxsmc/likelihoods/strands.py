"""A smooth likelihood as one pure JAX function, with its gradient.

A strand is some rows that are independent of all the others: a place, a series, or a stretch between known states.
Strands of one form lie side by side along the last axis, and so do the parameter vectors.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmc.errors import InputError
from jaxsmc.kernels.backend import stage_on_host
from jaxsmc.models.expressions import COMPARISONS, TIME, Call, names_in, walk
from jaxsmc.problem.intervals import Interval, stacked, unseen
from jaxsmc.problem.priors import positions_by
from jaxsmc.problem.starts import Start
from jaxsmc.problem.system import System
from jaxsmc.runtime.workers import Workers

_LANES = 512  # strands at a time, to stay in cache
_SLOPES_COST = 8  # values


class NoGradient(InputError):
    """The model has something that cannot be differentiated. The message says what."""

    def __init__(self, reason: str) -> None:
        super().__init__(f"This model has no likelihood that can be differentiated, because {reason}.")


def require_fixed_jumps(system: System) -> None:
    """In continuous time, a solver's derivative would miss the effect of moving a jump."""
    moving = {*system.varying, *(name for name in system.state_names if system.network.is_ode)}
    for reaction in system.process.reactions:
        for node in walk(reaction.rate):
            is_jump = isinstance(node, Call) and node.function in (*COMPARISONS, "floor", "ceil", "round", "mod")
            if is_jump and moving.intersection(node.names) and (TIME in node.names or system.network.is_ode):
                raise NoGradient(f"the unknowns move a jump in {reaction.title}. Put a logistic curve in its place")
    if any(event.condition for event in system.events):
        raise NoGradient("it has an event with a `when`. Use `at`, or a rate that changes smoothly")


def require_known_delays(system: System) -> None:
    named = names_in(*(tree for delay in system.delays for tree in delay.law.trees))
    if system.process.memories or set(system.varying).intersection(named):
        raise NoGradient("the law of a delay has an unknown in it. Make that a constant, or use [stages]")


class Strand(NamedTuple):
    """Rows that one scan takes in order, for a batch of copies."""

    # From a start's function, the unknowns, its fixed values and the rows, to [row, lane]. Equal ones compile once.
    kernel: Any
    start: Start
    fixed: np.ndarray
    rows: list[Any]  # each has a `duration` and a `target`
    unknowns: np.ndarray  # their places in a parameter vector
    known: np.ndarray  # values that the kernel takes after those
    copies: int
    series: int

    @classmethod
    def of(cls, kernel: Any, system: System, first: Interval, rows: list[Any]) -> "Strand":
        drawn = first.opening if first.known_start is None or system.network.is_ode else None
        start, fixed = (drawn.start, drawn.fixed) if drawn else (Start(len(system.state_names)), first.fixed)
        return cls(kernel, start, fixed, rows, np.arange(len(system.varying)), np.empty(0), first.copies, first.series)


def independent_runs(intervals: Sequence[Interval]) -> Iterator[list[Interval]]:
    firsts = [index for index, own in enumerate(intervals) if own.opening or own.known_start is not None]
    return (list(intervals[first:end]) for first, end in zip(firsts, [*firsts[1:], len(intervals)]))


def _bundle(strands: list[Strand], starts: list[Start]) -> Any:
    """Their arrays as [chunk, ..., lane]. Those of like length go together, as a loop waits for its slowest lane."""
    strands = sorted(strands, key=lambda own: (len(own.rows), sum(row.duration for row in own.rows)))
    length, chunks = len(strands[-1].rows), -(-len(strands) // _LANES)
    strands += [strands[-1]._replace(copies=0)] * (-len(strands) % chunks)

    def padded(rows: list[Any]) -> list[Any]:
        return rows + [rows[-1]._replace(duration=0.0, target=unseen(rows[-1].target))] * (length - len(rows))

    def by_lane(array: np.ndarray, *leading: int) -> np.ndarray:
        return np.moveaxis(array.reshape(chunks, len(strands) // chunks, *leading, *array.shape[1:]), 1, -1)

    rows = stacked([row for own in strands for row in padded(own.rows)], 0)
    rest = stacked([(starts.index(own.start), own.fixed, own.unknowns, own.known, own.copies) for own in strands], 0)
    return jax.tree.map(lambda array: by_lane(array, length), rows), *map(by_lane, rest)


def _of_chunk(kernel: Any, starts: tuple[Start, ...], chunk: Any, values: Array) -> Array:
    rows, which, fixed, _, known, copies = jax.tree.map(lambda array: jnp.tile(array, len(values)), chunk)
    varying = jnp.concatenate([jnp.moveaxis(values[:, chunk[3]], 0, 1).reshape(len(chunk[3]), len(which)), known])

    def started(function: Callable[..., Any]) -> Any:
        each = [function(start, varying, fixed) for start in starts]
        return jax.tree.map(lambda *own: jnp.select([which == number for number in range(len(own))], own), *each)

    return jnp.where(copies > 0, copies * kernel(started, varying, rows).sum(axis=0), 0).reshape(len(values), -1).sum(1)


def traced(forms: Any, bundles: Any, values: Array, has_slopes: bool = True) -> tuple[Array, Array]:
    """The log likelihoods at [vector, unknown], and their gradients. It needs 64-bit arrays enabled."""

    def add_chunk(form: Any, sums: tuple[Array, Array], chunk: Any) -> tuple[tuple[Array, Array], None]:
        function = functools.partial(_of_chunk, form[0], form[1], chunk)
        heights, pull_back = jax.vjp(function, values) if has_slopes else (function(values), lambda _: [0])
        return (sums[0] + heights, sums[1] + pull_back(jnp.ones_like(heights))[0]), None

    sums = jnp.zeros(len(values)), jnp.zeros_like(values)
    for form, bundle in zip(forms, bundles):
        sums = lax.scan(functools.partial(add_chunk, form), sums, bundle)[0]
    return sums


@stage_on_host
def _compiled(static: tuple[Any, bool], bundles: Any, values: Array) -> tuple[Array, Array]:
    return traced(static[0], bundles, values, static[1])


class Gradient:
    def __init__(self, strands: list[Strand], workers: Workers, cost: float) -> None:
        """`cost` is that of one value."""
        groups = [[strands[place] for place in own] for own in positions_by(own.kernel for own in strands).values()]
        self.forms = tuple((group[0].kernel, tuple(dict.fromkeys(own.start for own in group))) for group in groups)
        self.bundles = [_bundle(group, list(starts)) for group, (_, starts) in zip(groups, self.forms)]
        self.chunks = [
            (form, jax.tree.map(operator.itemgetter(slice(number, number + 1)), bundle))
            for form, bundle in zip(self.forms, self.bundles)
            for number in range(len(bundle[-1]))
        ]
        self.workers, self.cost, self.batch = workers, _SLOPES_COST * cost, 4 if len(strands) < 8 else 1

    def __call__(self, values: np.ndarray, has_slopes: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """For vectors along the last axis. One that has no finite gradient is given no likelihood."""
        flat = values.reshape(-1, values.shape[-1])

        def of_chunk(task: tuple[int, tuple[Any, Any]]) -> np.ndarray:
            first, (form, chunk) = task
            with jax.enable_x64(True):
                members = np.minimum(first + np.arange(self.batch), len(flat) - 1)
                return np.column_stack(_compiled(((form,), has_slopes), [chunk], flat[members]))

        # A climb asks for one vector at a time, so the cores share out its chunks.
        parts = self.workers.on_cores(of_chunk, [*itertools.product(range(0, len(flat), self.batch), self.chunks)])
        found = np.reshape(parts, (-1, len(self.chunks), *parts[0].shape)).sum(axis=1)
        found = found.reshape(-1, found.shape[-1])[: len(flat)]
        found = np.where(np.isfinite(found).all(axis=1, keepdims=True), found, np.append(-1e15, 0 * flat[0]))
        return found[:, 0].reshape(values.shape[:-1]), found[:, 1:].reshape(values.shape)
